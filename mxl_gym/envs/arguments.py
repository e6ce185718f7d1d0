"""From the arguments that every interface takes to the world that they describe."""

from collections.abc import Mapping
from typing import Any, TypeAlias
from weakref import WeakSet

from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from mxl_gym.envs.cells import seat_at, seat_count, team_from
from mxl_gym.envs.fixed import refuse_assignments, refuse_long_limit
from mxl_gym.envs.rewards import Reward
from mxl_gym.envs.seat import Seat
from mxl_gym.envs.team import Team
from mxl_gym.errors import InputError, UnknownSetting
from mxl_gym.radio.drop import DropLike
from mxl_gym.scenario_files import ScenarioLike, load_scenario, split_off
from mxl_gym.settings import changed_by
from mxl_gym.support.stored import VERSION_KEY
from mxl_gym.support.users import local_members, wrapper_layers
from mxl_gym.support.validation import setting_names, whole_number, whole_number_or_text
from mxl_gym.task import DEFAULT_TASK, TASK_IDS, Task, refuse_foreign_settings, task_named
from mxl_gym.traces.settings import TraceSettings
from mxl_gym.traces.sources import TraceLike
from mxl_gym.units import STORED_AS, overridden
from mxl_gym.world import World, refuse_idle_settings
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.loaded import simulated_channels
from mxl_gym.worlds.recorded import recorded_channels

# Any interface, wrapped or not, or a `World`. The wrappers of the three ecosystems share no base class.
EnvLike: TypeAlias = Any

ANY_TASK = ""  # that of an interface which takes its task as an argument
_FACE_KEYWORDS = {"scenario", "trace", "drop", "others", "render_mode", "reward"}
_alike: WeakSet[SyncVectorEnv] = WeakSet()  # each is checked once, since that reads any trace
_SIZES = ("connections", "subcarriers", "band_subcarriers")  # which mean something else in a trace


def build_world(
    scenario: ScenarioLike | TraceSettings | World | None = None,
    trace: TraceLike | None = None,
    drop: DropLike | None = None,
    others: Any = None,
    task: str | Task | None = None,
    **settings: Any,
) -> World:
    """The world of an environment with these arguments, without the environment.

    Args:
        scenario: a preset's name, a `Scenario`, a mapping or a file's path; by default the task's. With a
            trace, it may set only the problem and the feedback, or be a `TraceSettings`. A `World` is taken
            as it is.
        trace: recorded channels, as for `TraceEnv`.
        drop: a `Drop` or its file, which every episode then plays.
        others: who plays the other connections in place of MXL, as for `PowerControlEnv`.
        task: one of `registered_tasks`, or a `Task`; by default "single".
        **settings: fields of `Scenario`, or with a trace of `TraceSettings`, and the task's own.
    """
    if isinstance(scenario, World):
        if trace is not None or drop is not None or others is not None or settings:
            raise InputError("a World takes no other settings; use its method `varied`")
        return scenario.for_task(task or scenario.task)
    chosen, settings = task_named(task or DEFAULT_TASK), setting_names(settings)
    own_names = dict(chosen.settings).keys()
    is_unset = scenario is None
    scenario, of_task = split_off(_with_defaults(scenario, chosen, trace is not None), own_names)
    keywords = list(settings)
    of_task |= {name: settings.pop(name) for name in own_names & settings.keys()}
    try:
        if trace is None:
            channels: Channels = simulated_channels(load_scenario(scenario, **settings))
        else:
            inherited = _of_trace(scenario)  # an export's own settings win over the task's defaults
            given, defaults = ({}, inherited) if is_unset else (inherited, {})
            channels = recorded_channels(trace, changed_by(given, settings), defaults)
    except UnknownSetting as error:
        refuse_foreign_settings(chosen, [error.name])
        if error.name not in settings:
            raise
        # In Python's own words, which tools such as TorchRL look for before they try without it.
        raise UnknownSetting(f"{error} (unexpected keyword argument {error.name!r})") from None
    if drop is not None:
        channels.pinned_drop = channels.checked_drop(drop)
    world = World(channels, chosen, _checked_others(others, len(channels.connections)))
    exported = {name: value for name, value in world.exported_task_settings.items() if name in own_names}
    refuse_idle_settings(keywords, world.settings, chosen, world.others)
    world = world.prepared(chosen, exported | of_task)
    refuse_idle_settings(settings, world.settings, world.task_object, world.others)  # under its own settings
    return world


def _with_defaults(scenario: Any, task: Task, is_trace: bool) -> ScenarioLike:
    if scenario is None:
        return task.trace_defaults if is_trace else task.preset
    if is_trace or not isinstance(scenario, Mapping):
        return scenario
    names_its_own = {"preset", VERSION_KEY} & setting_names(scenario).keys()
    return scenario if names_its_own else {"preset": task.preset, **scenario}


def _checked_others(others: Any, connections: int) -> Any:
    if others is None:
        return None
    if isinstance(others, Mapping):
        others = {
            whole_number_or_text("a key of others", key, connections - 1, least=0): given
            for key, given in others.items()
        }
    for given in others.values() if isinstance(others, dict) else [others]:
        if not (isinstance(given, str) or callable(given) or hasattr(given, "predict")):
            raise InputError(
                "others must be an agent's name, an object with predict, a function of the environment and "
                f"a connection's number, or a dict of these by number; not {type(given).__name__}"
            )
    return others


def _of_trace(scenario: ScenarioLike | TraceSettings) -> dict[str, Any]:
    """The settings that a trace takes from its scenario."""
    if isinstance(scenario, TraceSettings):
        return dict(scenario)
    problem, shared = load_scenario(scenario), TraceSettings.model_fields
    if foreign := [name for name in problem.changed() if name not in shared or name in _SIZES]:
        raise InputError(f"the scenario sets {', '.join(foreign)}, which a trace's channels already fix")
    return {name: value for name, value in problem.chosen().items() if STORED_AS.get(name, name) in shared}


def env_arguments(
    scenario: Any, render_mode: str | None, settings: dict[str, Any], task: str
) -> tuple[World, str | None, str]:
    """An environment's world, render mode and reward. RLlib puts all keywords in the first argument."""
    if isinstance(scenario, Mapping) and _FACE_KEYWORDS & scenario.keys():
        settings = overridden(scenario, settings)
        scenario, render_mode = settings.pop("scenario", None), settings.pop("render_mode", render_mode)
    if task != ANY_TASK and "task" in settings:
        raise InputError(f"the id says which task it is; choose from {', '.join(sorted(TASK_IDS.values()))}")
    reward = settings.pop("reward", "loss")
    return build_world(scenario, **{"task": task} | settings), render_mode, reward


def played_connections(world: World) -> list[int]:
    """The seats that the world's task gives to the agent."""
    return list(range(seat_count(world.connections))) if world.task_object.team else [world.settings.focal]


def _facts(member: EnvLike) -> list[Any]:
    """What the members of a vector environment must share."""
    world, wrappers = world_of(member), list(map(type, wrapper_layers(member)))
    drop, others = world.pinned_drop and world.pinned_drop.gains.tobytes(), world.others
    played = world.task, world.task_object.settings, world.settings, episode_frames_of(member)
    return [*played, world.checksum(), drop, others if isinstance(others, str) else type(others), wrappers]


def _require_alike(members: SyncVectorEnv) -> None:
    if members not in _alike:
        first, *rest = map(_facts, members.envs)
        if any(facts != first for facts in rest):
            raise InputError(
                "the members of this vector environment differ in their settings or wrappers; pass one of "
                "them, or let a single environment draw its episode_settings"
            )
        _alike.add(members)


def interface_of(env: EnvLike) -> Any:
    """Ours, beneath all wrappers. In one of Gymnasium's own vector environments, it is the first member."""
    base = getattr(env, "unwrapped", env)
    if members := local_members(base):
        _require_alike(members)
        base = members.envs[0].unwrapped
    if not isinstance(getattr(base, "world", None), World):
        raise InputError(
            f"expected an environment of mxl_gym, not {type(env).__name__}; "
            "pass one from gym.make, gym.make_vec or mxl_agents.make_vec_env"
        )
    return base


def world_of(env: EnvLike) -> World:
    """The world behind `env`, which is any environment of mxl_gym, wrapped or not, or a world."""
    return env if isinstance(env, World) else interface_of(env).world


def reward_of(env: EnvLike) -> Reward:
    """The `Reward` that `env` pays, beneath any wrappers; for a world, its task's own."""
    if isinstance(env, World):
        return Reward("loss", env)
    interface = interface_of(env)  # Stable-Baselines3's works its rewards out by itself
    return getattr(interface, "own_reward", interface.batch.reward)


def episode_frames_of(env: EnvLike) -> int:
    """After every step limit. A vector environment's is in its batch, and not in a wrapper."""
    layers = list(wrapper_layers(env))
    refuse_assignments(layers)
    limits = [layer._max_episode_steps for layer in layers if isinstance(layer, TimeLimit)]
    frames = getattr(layers[-1], "batch", world_of(env)).episode_frames
    refuse_long_limit(min(limits, default=None), frames)
    return min([frames, *limits])


def seat_of(env: EnvLike, index: int | None = None) -> Seat:
    """The `Seat` of connection `index` of `env`, an environment or a world; by default the focal one.

    In the cells task it is the `StationSeat` of that station, by default the first.
    """
    connections = world_of(env).connections
    if index is None:
        index = 0 if connections[0].service else world_of(env).settings.focal
    index = whole_number("seat", index, seat_count(connections) - 1, least=0)
    return seat_at(connections, index, episode_frames_of(env))


def team_of(env: EnvLike) -> Team:
    """The `Team` of all connections of `env`, an environment or a world; in the cells task, its `Cells`."""
    return team_from([seat_of(env, index) for index in range(seat_count(world_of(env).connections))])


def controller_of(env: EnvLike) -> Seat | Team:
    """What the agent controls in `env`, an environment or a world: the focal `Seat`, or the `Team`."""
    return team_of(env) if world_of(env).task_object.team else seat_of(env)


def require_trace(trace: Any) -> TraceLike:
    if trace is None:
        raise InputError("MXLPowerControlTrace-v0 needs trace=, a file's path or an array of channels")
    return trace
