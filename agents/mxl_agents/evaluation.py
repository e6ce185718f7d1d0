"""Playing agents on seeded episodes."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from mxl_agents.agent import Agent, Policy
from mxl_agents.recorder import MOST_KEPT_BYTES, Recorder, channel_bytes
from mxl_agents.result import Result
from mxl_gym import InputError, PowerControlEnv, Seat
from mxl_gym.arrays import Array
from mxl_gym.envs.batch import Batch, checked_actions
from mxl_gym.network.world import World
from mxl_gym.validation import whole_number

Advance = Callable[[float], None]  # hears how many more episodes are done
_MOST_ROWS = 256
_BATCH_BYTES = 192 << 20


def ignore(_: float) -> None:
    pass


def world_of(env: Any) -> World:
    """The world behind any of the faces, wrapped or not."""
    world = env if isinstance(env, World) else getattr(getattr(env, "unwrapped", env), "world", None)
    if not isinstance(world, World):
        raise InputError(f"expected an environment of mxl_gym, not {type(env).__name__}")
    return world


def seat_of(world: World, index: int | None = None) -> Seat:
    return Seat(**vars(world.connections[world.settings.focal if index is None else index]))


class _Player:
    """Calls any `predict` with those of Stable-Baselines3's arguments that it takes."""

    def __init__(self, agent: Any, seeds: Sequence[int]) -> None:
        if not callable(getattr(agent, "predict", None)):
            raise InputError(f"an agent needs a predict method, and {type(agent).__name__} has none")
        if isinstance(agent, Agent):
            agent.reseed(seeds)
        self._predict, self._state = agent.predict, None
        self._starts = np.ones(len(seeds), bool)
        parameters = inspect.signature(agent.predict).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._keywords = [
            name for name in ("state", "episode_start", "deterministic") if takes_any or name in parameters
        ]

    def __call__(self, observation: Array) -> Any:
        offered = {"state": self._state, "episode_start": self._starts, "deterministic": True}
        answer = self._predict(observation, **{name: offered[name] for name in self._keywords})
        action, self._state = answer if isinstance(answer, tuple) else (answer, None)
        self._starts = np.zeros_like(self._starts)
        return action


def _takes_batches(agent: Any) -> bool:
    origins = [kind.__module__ for kind in type(agent).__mro__]
    return getattr(agent, "batched", False) or any(
        origin.startswith("stable_baselines3.") for origin in origins
    )


def _checked_seeds(seeds: Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable) or not (
        checked := [whole_number("seed", s, 2**63 - 1, least=0) for s in seeds]
    ):
        raise InputError("seeds must hold at least one seed, as in range(100)")
    return checked


def play_batch(
    agents: Mapping[int, Any], world: World, seeds: Sequence[int], comparators: int, advance: Advance = ignore
) -> list[Result]:
    """All these episodes at once, with an agent in each of the given connections."""
    batch, everything = Batch(world, list(agents), len(seeds)), slice(None)
    players = [_Player(agent, seeds) for agent in agents.values()]
    recorders = [Recorder(seat, seeds, world.episode_frames, comparators) for seat in batch.seats]
    batch.start({row: np.random.default_rng(seed) for row, seed in enumerate(seeds)})
    playing_share = 0.2 if comparators == 2 else 1.0
    for _ in range(world.episode_frames):
        for place, (agent, player) in enumerate(zip(agents.values(), players, strict=True)):
            observations, size = batch.observations(everything, place), batch.action_sizes[place]
            actions = player(observations) if _takes_batches(agent) else [player(observations[0])]
            batch.network.actions[:, place, :size] = checked_actions(actions, (len(seeds), size))
        batch.play(batch.everyone)
        for place, recorder in enumerate(recorders):
            recorder.add(batch.info(everything, place) | {"active": batch.status(place)["active"].copy()})
        advance(playing_share * len(seeds) / world.episode_frames)
    rest = (1 - playing_share) * len(seeds) / len(recorders)
    return [recorder.result(lambda share: advance(share * rest)) for recorder in recorders]


def batch_rows(world: World, kept_seats: int = 0) -> int:
    """How many episodes to play at once."""
    seat = seat_of(world)
    kept_bytes = kept_seats * min(channel_bytes(seat, world.episode_frames), MOST_KEPT_BYTES)
    working_bytes = world.bytes_per_env() + channel_bytes(seat, 50 + 10 * len(world.connections))
    return int(np.clip(_BATCH_BYTES // (working_bytes + kept_bytes), 1, _MOST_ROWS))


def _play(
    agents: Mapping[int, Any], world: World, seeds: list[int], comparators: int, advance: Advance
) -> list[Result]:
    count = (
        batch_rows(world, len(agents) * (comparators == 2))
        if all(map(_takes_batches, agents.values()))
        else 1
    )
    parts = [
        play_batch(agents, world, seeds[i : i + count], comparators, advance)
        for i in range(0, len(seeds), count)
    ]
    return [Result.joined(list(results)) for results in zip(*parts, strict=True)]


def _play_through(agent: Any, env: Any, seed: int, comparators: int, advance: Advance) -> Result:
    """One episode through the user's own wrappers."""
    world, player = world_of(env), _Player(agent, [seed])
    recorder = Recorder(seat_of(world), [seed], world.episode_frames, comparators)
    observation, ended = env.reset(seed=seed)[0], False
    while not ended:
        observation, _, terminated, truncated, info = env.step(player(observation))
        recorder.add(info)
        ended = terminated or truncated
    return recorder.result(advance)


def _is_bare(env: Any) -> bool:
    while type(env) in (OrderEnforcing, PassiveEnvChecker):
        env = env.env
    if type(env).__name__ == "VecMonitor":
        env = env.venv
    return type(env).__module__.startswith(("mxl_gym.", "mxl_agents."))


def evaluate(
    agent: Policy,
    env: Any,
    seeds: Iterable[int] = range(100),
    *,
    best_fixed: bool = True,
    progress: Advance = ignore,
) -> Result:
    """Play one episode for each seed, and measure it against both comparators on the channels it had.

    `agent` is any object with `predict`. Built-in agents, Stable-Baselines3 models and objects with
    `batched = True` play all episodes at once, unless `env` is wrapped. `best_fixed=False` skips the
    slower comparator.
    """
    world, checked, comparators = world_of(env), _checked_seeds(seeds), 1 + bool(best_fixed)
    if _is_bare(env) and (_takes_batches(agent) or not isinstance(env, gymnasium.Env)):
        index = (
            agent.seat.index if isinstance(agent, Agent) and hasattr(env, "seats") else world.settings.focal
        )
        return _play({index: agent}, world, checked, comparators, progress)[0]
    if not isinstance(env.unwrapped, PowerControlEnv):
        raise InputError("evaluate cannot play through vector wrappers; wrap a gym.make environment instead")
    return Result.joined([_play_through(agent, env, seed, comparators, progress) for seed in checked])


def evaluate_game(agents: Sequence[Policy], env: Any, seeds: Iterable[int] = range(100)) -> list[Result]:
    """As `evaluate` without the best fixed profile, with one agent for each connection."""
    world = world_of(env)
    if len(agents) != len(world.connections) or len(set(map(id, agents))) != len(agents):
        raise InputError(f"give {len(world.connections)} separate agents, one for each connection")
    return _play(dict(enumerate(agents)), world, _checked_seeds(seeds), 1, ignore)
