"""From the arguments that every face takes to the world that they describe."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from gymnasium.wrappers import TimeLimit

from mxl_gym.envs.ignored import warn_of_assignments, warn_of_idle_settings, warn_of_long_limit
from mxl_gym.envs.seat import Seat
from mxl_gym.envs.team import Team
from mxl_gym.errors import InputError, UnknownSetting
from mxl_gym.network.recorded import recorded_world
from mxl_gym.network.simulated import simulated_world
from mxl_gym.network.world import TASKS, World
from mxl_gym.radio.drop import DropLike
from mxl_gym.scenario_files import ScenarioLike, load_scenario
from mxl_gym.support.stored import VERSION_KEY
from mxl_gym.support.validation import choice, setting_names, whole_number, whole_number_or_text
from mxl_gym.support.wrappers import wrapper_layers
from mxl_gym.traces.settings import TraceSettings
from mxl_gym.traces.sources import TraceLike
from mxl_gym.units import STORED_AS, overridden

# Any face, wrapped or not, or a `World`. The wrappers of the three ecosystems share no base class.
EnvLike: TypeAlias = Any

TEAM_PRESET = "dense"
_FACE_KEYWORDS = {"scenario", "trace", "drop", "others", "render_mode"}
_SIZES = ("connections", "subcarriers", "band_subcarriers")  # which mean something else in a trace


def build_world(
    scenario: ScenarioLike | World | None = None,
    trace: TraceLike | None = None,
    drop: DropLike | None = None,
    others: Any = None,
    task: str | None = None,
    **settings: Any,
) -> World:
    """The world of an environment with these arguments, without the environment.

    Args:
        scenario: a preset's name, a `Scenario`, a mapping or a file's path; by default "mobile". With a
            trace, it may set only the problem and the feedback. A `World` is taken as it is.
        trace: recorded channels, as for `TraceEnv`.
        drop: a `Drop` or its file, which every episode then plays.
        others: who plays the other connections in place of MXL, as for `PowerControlEnv`.
        task: "single" (the default), "queue", or "team", whose default scenario is "dense".
        **settings: fields of `Scenario`, or with a trace of `TraceSettings`.
    """
    task = None if task is None else choice(task, TASKS, "task")
    if isinstance(scenario, World):
        if trace is not None or drop is not None or others is not None or settings:
            raise InputError("a world takes no other settings; use its method `varied`")
        return scenario.for_task(task or scenario.task)
    if task == "team":
        scenario = _team_scenario(scenario, is_trace=trace is not None)
    try:
        world = _simulated(scenario, settings) if trace is None else _recorded(scenario, trace, settings)
    except UnknownSetting as error:
        if error.name not in settings:
            raise
        # In Python's own words, which tools such as TorchRL look for before they try without it.
        raise UnknownSetting(f"{error} (unexpected keyword argument {error.name!r})") from None
    if drop is not None:
        world.pinned_drop = world.checked_drop(drop)
    world.others = _checked_others(others, world)
    world = world.for_task(task or "single")
    warn_of_idle_settings(world, setting_names(settings))
    return world


def _team_scenario(scenario: ScenarioLike | None, is_trace: bool) -> ScenarioLike:
    if scenario is None:
        return {"feedback": "prices"} if is_trace else TEAM_PRESET
    names_none = (
        isinstance(scenario, Mapping) and not {"preset", VERSION_KEY} & setting_names(scenario).keys()
    )
    return {"preset": TEAM_PRESET, **scenario} if names_none and not is_trace else scenario  # type: ignore[dict-item]


def _checked_others(others: Any, world: World) -> Any:
    if isinstance(others, Mapping):
        others = {
            whole_number_or_text("a key of others", key, len(world.connections) - 1, least=0): given
            for key, given in others.items()
        }
    for given in others.values() if isinstance(others, dict) else [others] * (others is not None):
        if not (isinstance(given, str) or callable(given) or hasattr(given, "predict")):
            raise InputError(
                "others must be an agent's name, an object with predict, a function of the environment and "
                f"a connection's number, or a dict of these by number; not {type(given).__name__}"
            )
    return others


def _simulated(scenario: ScenarioLike | None, settings: dict[str, Any]) -> World:
    return simulated_world(load_scenario("mobile" if scenario is None else scenario, **settings))


def _recorded(scenario: ScenarioLike | None, trace: TraceLike, settings: dict[str, Any]) -> World:
    problem, shared = load_scenario("mobile" if scenario is None else scenario), TraceSettings.model_fields
    if foreign := [name for name in problem.changed() if name not in shared or name in _SIZES]:
        raise InputError(f"the scenario sets {', '.join(foreign)}, which a trace's channels already fix")
    inherited = {
        name: value for name, value in problem.chosen().items() if STORED_AS.get(name, name) in shared
    }
    return recorded_world(trace, overridden(inherited, settings))


def face_arguments(
    scenario: Any, render_mode: str | None, settings: dict[str, Any], task: str | None
) -> tuple[World, str | None]:
    """A face's world and render mode. As RLlib does, a caller may put all keywords in the first argument."""
    if isinstance(scenario, Mapping) and _FACE_KEYWORDS & scenario.keys():
        settings = overridden(scenario, settings)
        scenario, render_mode = settings.pop("scenario", None), settings.pop("render_mode", render_mode)
    if "task" in settings:
        raise InputError(
            "the id says which task it is: "
            "MXLPowerControl-v0, MXLPowerControlTeam-v0 or MXLPowerControlQueue-v0"
        )
    return build_world(scenario, task=task, **settings), render_mode


def played_connections(world: World) -> list[int]:
    """Those that the world's task gives to the agent."""
    return list(range(len(world.connections))) if world.task == "team" else [world.settings.focal]


def world_of(env: EnvLike) -> World:
    """The world behind `env`, which is any environment of mxl_gym, wrapped or not, or a world."""
    world = env if isinstance(env, World) else getattr(getattr(env, "unwrapped", env), "world", None)
    if not isinstance(world, World):
        raise InputError(
            f"expected an environment of mxl_gym, not {type(env).__name__}; "
            "pass one from gym.make, gym.make_vec or mxl_agents.make_vec_env"
        )
    return world


def _episode_frames(env: EnvLike) -> int:
    """After every step limit. A vector environment's is in its batch, and not in a wrapper."""
    layers = list(wrapper_layers(env))
    warn_of_assignments(layers)
    limits = [layer._max_episode_steps for layer in layers if isinstance(layer, TimeLimit)]
    frames = getattr(layers[-1], "batch", world_of(env)).episode_frames
    warn_of_long_limit(min(limits, default=None), frames)
    return min([frames, *limits])


def seat_of(env: EnvLike, index: int | None = None) -> Seat:
    """The seat of connection `index` of `env`, an environment or a world; by default the focal one."""
    world = world_of(env)
    if index is None:
        index = world.settings.focal
    connection = world.connections[whole_number("seat", index, len(world.connections) - 1, least=0)]
    return Seat(**vars(connection), episode_frames=_episode_frames(env))


def team_of(env: EnvLike) -> Team:
    """All seats of `env`, an environment or a world, as the team task's controller meets them."""
    return Team([seat_of(env, index) for index in range(len(world_of(env).connections))])


def require_trace(trace: Any) -> TraceLike:
    if trace is None:
        raise InputError("MXLPowerControlTrace-v0 needs trace=, a file's path or an array of channels")
    return trace
