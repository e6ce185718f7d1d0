"""Where the play loop plays: on `Episodes` for a bare environment, and otherwise through its wrappers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import ActionWrapper, vector, wrappers
from gymnasium.spaces import Space
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from mxl_agents.catalogue import limited_world
from mxl_agents.evaluation.normalisers import normalises
from mxl_agents.support.optional import (
    OUR_VEC_ENV,
    PARALLEL_ENV,
    VEC_ENV,
    VEC_MONITOR,
    VEC_NORMALIZE,
    is_game,
)
from mxl_gym import (
    EnvLike,
    Episodes,
    Frame,
    InputError,
    PowerControlEnv,
    PowerControlVectorEnv,
    Seat,
    Team,
    World,
    team_from,
    watch,
    world_of,
)
from mxl_gym.support import Array, local_members, wrapper_layers

_PLAYING_METHODS = {"step", "reset", "step_async", "step_wait"}
# By their modules, like the next.
_OUR_INTERFACES = ("mxl_gym.envs.", "mxl_gym.tasks.", "mxl_gym.world", "mxl_agents.sb3")
# They pass an action on as it is, once, except for those that follow. Clipping is ours too.
_PASSING_ON = (
    *_OUR_INTERFACES,
    "mxl_gym.wrappers",
    "gymnasium.",
    "pettingzoo.utils.env",
    "stable_baselines3.common.",
)
_ACTING = (ActionWrapper, vector.VectorActionWrapper, wrappers.MaxAndSkipObservation)
_CLIPPING = (wrappers.ClipAction, wrappers.vector.ClipAction)


def _layers(env: EnvLike) -> list[Any]:
    """The wrappers and the subclass that do more than check or log."""

    def is_plain(layer: Any) -> bool:
        kind = type(layer)
        is_known = kind in (
            OrderEnforcing,
            PassiveEnvChecker,
            SyncVectorEnv,
            AsyncVectorEnv,
            VEC_MONITOR.loaded(),
        )
        return (is_known or kind.__module__.startswith(_OUR_INTERFACES)) and not vars(
            layer
        ).keys() & _PLAYING_METHODS

    return [layer for layer in wrapper_layers(env) if not is_plain(layer)]


def wrappers_of(env: EnvLike) -> list[str]:
    """The names of the wrappers, or of the subclass, that do more than `limited_world` says."""
    return [type(layer).__name__ for layer in _layers(env) if type(layer) is not TimeLimit]


def may_act(layer: Any) -> bool:
    """Whether a wrapper or a subclass may change what an action does."""
    if isinstance(layer, _ACTING) or vars(layer).keys() & _PLAYING_METHODS:
        return type(layer) not in _CLIPPING
    owners = [kind for kind in type(layer).__mro__ if vars(kind).keys() & _PLAYING_METHODS]
    return not all(kind.__module__.startswith(_PASSING_ON) for kind in owners)


class Step(NamedTuple):
    observations: list[Any]  # for each seat
    frames: list[Frame]  # usually one, but a wrapper may repeat an action
    ended: Array  # (rows,)


class Arena(ABC):
    """Seeded episodes in which agents take `seats`."""

    seats: list[Seat]
    team: Team | None = None  # where one agent plays all the seats
    episode_frames: int  # at most
    rows: int | None = None  # how many episodes run at once, where that is fixed
    measured_rows: int | None = None  # how many of them count, likewise
    batched = True  # whether observations and actions have a first axis of rows
    normalisers: Sequence[Any] = ()  # the wrappers that scale observations by running statistics
    is_bare = True  # so any number of threads can each have one

    def action_space(self, place: int) -> Space | None:
        """That of the agent at this place, where wrappers may have changed it."""
        return None

    def controller(self, place: int) -> Seat | Team:
        """Whose observations and actions the agent at this place has."""
        return self.team or self.seats[place]

    @abstractmethod
    def reset(self, seeds: Sequence[int]) -> list[Any]:
        """Each seat's first observations."""

    @abstractmethod
    def step(self, actions: list[Any]) -> Step:
        """Play each seat's actions."""


class BareArena(Arena):
    """Any number of episodes at once, with no wrapper in the way. Takes the arguments of `Episodes`."""

    def __init__(self, *arguments: Any) -> None:
        self.episodes = Episodes(*arguments)
        self.seats, self.episode_frames = self.episodes.seats, self.episodes.episode_frames

    def reset(self, seeds: Sequence[int]) -> list[Any]:
        return self.episodes.reset(seeds)

    def step(self, actions: list[Any]) -> Step:
        observations, frame = self.episodes.step(actions)
        ended = np.full(len(frame.playing), not self.episodes.running)
        return Step(observations, [frame], ended if frame.ended is None else ended | frame.ended.all(axis=1))


class TeamArena(BareArena):
    """A bare arena on which one agent plays the whole team."""

    team: Team

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.team = team_from(self.seats)

    def reset(self, seeds: Sequence[int]) -> list[Any]:
        return [np.concatenate(super().reset(seeds), axis=-1)]

    def step(self, actions: list[Any]) -> Step:
        step = super().step(self.team.split_action(actions[0]))
        return step._replace(observations=[np.concatenate(step.observations, axis=-1)])


def task_arena(world: World, most_frames: int | None = None, with_links: bool = False) -> BareArena:
    """The bare arena for the one agent that plays the world's task."""
    return (TeamArena if world.task_object.team else BareArena)(world, None, most_frames, with_links)


class _WrappedArena(Arena):
    """Agents meet the user's wrappers, while the measurements come from the simulator beneath them."""

    is_bare = False

    def __init__(self, env: EnvLike, seats: list[Seat], watched: list[Frame]) -> None:
        self.env, self.seats, self._watched = env, seats, watched
        # Not a TimeLimit's, which may count the steps of a wrapper that repeats actions.
        interface = _gymnasium_interface(env)
        self.episode_frames = getattr(interface, "episode_frames", interface.world.episode_frames)
        self.normalisers = list(filter(normalises, wrapper_layers(env)))
        self.rows = env.num_envs if self.batched else 1
        self.measured_rows = 1 if local_members(env.unwrapped) else self.rows  # only the first is watched

    def action_space(self, place: int) -> Space | None:
        return getattr(self.env, "single_action_space" if isinstance(self.env, VectorEnv) else "action_space")

    @abstractmethod
    def _step(self, actions: list[Any]) -> tuple[list[Any], Any]:
        """Each seat's observations, and whether each episode has ended."""

    def step(self, actions: list[Any]) -> Step:
        self._watched.clear()
        observations, ended = self._step(actions)
        return Step(observations, list(self._watched), np.reshape(ended, -1).astype(bool))


class _Single(_WrappedArena):
    batched = False

    def reset(self, seeds: Sequence[int]) -> list[Any]:
        return [self.env.reset(seed=seeds[0])[0]]

    def _step(self, actions: list[Any]) -> tuple[list[Any], Any]:
        observation, _, terminated, truncated, _ = self.env.step(actions[0])
        return [observation], terminated or truncated


class _Vector(_WrappedArena):
    def reset(self, seeds: Sequence[int]) -> list[Any]:
        return [self.env.reset(seed=list(seeds))[0]]

    def _step(self, actions: list[Any]) -> tuple[list[Any], Any]:
        observations, _, terminated, truncated, _ = self.env.step(actions[0])
        ended = np.logical_or(terminated, truncated)
        needs_resets = self.env.metadata.get("autoreset_mode") == AutoresetMode.DISABLED
        if needs_resets and ended.any() and not ended.all():
            observations, _ = self.env.reset(options={"reset_mask": ended.copy()})  # so that the rest play on
        return [observations], ended


class _SB3Vector(_WrappedArena):
    def reset(self, seeds: Sequence[int]) -> list[Any]:
        self.env.unwrapped.seed_each(seeds)
        return [self.env.reset()]

    def _step(self, actions: list[Any]) -> tuple[list[Any], Any]:
        observations, _, ended, _ = self.env.step(actions[0])
        return [observations], ended


class _Game(_WrappedArena):
    batched = False

    def action_space(self, place: int) -> Space | None:
        return self.env.action_space(self.env.possible_agents[place])

    def reset(self, seeds: Sequence[int]) -> list[Any]:
        self._seen = self.env.reset(seed=seeds[0])[0]
        return self._in_order()

    def _step(self, actions: list[Any]) -> tuple[list[Any], Any]:
        by_name = dict(zip(self.env.possible_agents, actions, strict=True))
        names = list(self.env.agents)
        observations, _, terminated, truncated, _ = self.env.step({name: by_name[name] for name in names})
        ended = [name for name in names if terminated.get(name, True) or truncated.get(name, True)]
        if ended == names or not self.env.agents:
            return [], True
        if by_wrapper := [name for name in ended if name in self.env.unwrapped.agents]:
            raise InputError(f"a wrapper ended the episode of {by_wrapper[0]} before the others'")
        self._seen = self._seen | observations  # one that the task has ended keeps its last
        return self._in_order(), False

    def _in_order(self) -> list[Any]:
        names = self.env.possible_agents
        if len(names) != len(self.seats) or set(names) - set(self._seen):
            raise InputError("a wrapper hides some of the game's connections, so they cannot all be played")
        return [self._seen[name] for name in names]


def _watched(env: EnvLike) -> EnvLike:
    """That whose frames are measured: of Gymnasium's own vector environments, the first member."""
    members = local_members(env.unwrapped)
    return members.envs[0] if members else env


def _gymnasium_interface(env: EnvLike) -> EnvLike:
    """The Stable-Baselines3 interface is a shell around a Gymnasium vector environment."""
    interface = _watched(env).unwrapped
    return interface.vector if OUR_VEC_ENV.has_instance(interface) else interface


def _in_this_process(env: EnvLike) -> EnvLike:
    """Gymnasium's own vector environments play as their first member, unless they have vector wrappers."""
    if not (members := local_members(env.unwrapped)):
        return env
    if env is env.unwrapped:
        return members.envs[0]
    outermost = layer = copy.copy(env)
    while layer.env is not env.unwrapped:
        layer.env = copy.copy(layer.env)
        layer = layer.env
    layer.env = members
    return outermost


def _wrapped_kind(env: EnvLike) -> type[_WrappedArena]:
    base = env.unwrapped
    if isinstance(env, gymnasium.Env) and isinstance(base, PowerControlEnv):
        return _Single
    if isinstance(env, VectorEnv) and isinstance(base, PowerControlVectorEnv | SyncVectorEnv):
        return _Vector
    if VEC_ENV.has_instance(env) and OUR_VEC_ENV.has_instance(base):
        return _SB3Vector
    if PARALLEL_ENV.has_instance(env) and is_game(base):
        return _Game
    raise InputError(
        f"cannot play through {type(env).__name__}, which turns {type(base).__name__} into another kind of "
        "environment; pass the environment that it wraps"
    )


@contextmanager
def _statistics_held(layer: EnvLike) -> Iterator[None]:
    """Test episodes must not move a normaliser's statistics, nor one episode change what the next sees."""
    if VEC_NORMALIZE.has_instance(layer):
        switch = "training"
    elif hasattr(type(layer), "update_running_mean"):
        switch = "update_running_mean"
    else:
        yield
        return
    before = getattr(layer, switch)
    setattr(layer, switch, False)
    try:
        yield
    finally:
        setattr(layer, switch, before)


def _wrapped_seats(env: EnvLike, seats: Sequence[int] | None) -> list[Seat]:
    """Those that its wrappers are for, if they are the ones that `arena_for` was asked for."""
    interface = _gymnasium_interface(env)
    is_for_team = isinstance(getattr(interface, "seat", None), Team)
    if seats is None and not is_for_team:
        raise InputError(
            "these wrappers are for one connection at a time; evaluate on MXLPowerControlTeam-v0, where "
            "each connection gets the model with its VecNormalize, or use evaluate_game"
        )
    if seats is None:
        return interface.seat.seats
    is_of_game = _wrapped_kind(env) is _Game
    if world_of(env).task_object.team and not is_of_game:
        raise InputError(
            "the wrappers of this environment are for the whole team; use evaluate with one agent"
        )
    offered = list(interface.seats.values()) if is_of_game else [interface.seat]
    if [seat.index for seat in offered] != list(seats):
        remedy = "evaluate_game, with an agent for each" if is_of_game else "mxl_gym.parallel_env"
        raise InputError(
            f"the wrappers of this environment are for {len(offered)} of the connections, "
            f"not {len(seats)}; use {remedy}"
        )
    return offered


@contextmanager
def arena_for(env: EnvLike, seats: Sequence[int] | None, with_links: bool = False) -> Iterator[Arena]:
    """`env` with its wrappers and step limit. Each of `seats` has an agent; None is a team."""
    if not _layers(env):
        kind = TeamArena if seats is None else BareArena
        yield kind(world_of(env), seats, limited_world(env).episode_frames, with_links)
        return
    frames = limited_world(env).episode_frames  # which a TimeLimit hides from the interface's own seats
    env = _in_this_process(env)
    offered = [replace(seat, episode_frames=frames) for seat in _wrapped_seats(env, seats)]
    with ExitStack() as stack:
        for layer in wrapper_layers(env):
            stack.enter_context(_statistics_held(layer))
        arena = _wrapped_kind(env)(env, offered, stack.enter_context(watch(_watched(env), with_links)))
        arena.team = team_from(offered) if seats is None else None
        yield arena
