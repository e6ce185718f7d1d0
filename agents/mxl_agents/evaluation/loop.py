"""The play loop. Evaluation, tuning, the paper's experiments and direct training all run on it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from mxl_agents.catalogue import parse_agent
from mxl_agents.comparator import channel_bytes
from mxl_agents.evaluation.arenas import Arena
from mxl_agents.evaluation.players import Offer, Player
from mxl_agents.tunable import BASELINES
from mxl_gym import TASKS, Caller, Frame, InputError, World, seat_of

Row = TypeVar("Row")
_MOST_ROWS = 128  # more no longer fit in the processor's cache
_BATCH_BYTES = 192 << 20


def batch_rows(world: World, kept_bytes: int = 0) -> int:
    """How many episodes to play at once, when the caller keeps `kept_bytes` of each."""
    working_bytes = world.bytes_per_env() + channel_bytes(seat_of(world), 50 + 10 * len(world.connections))
    return int(np.clip(_BATCH_BYTES // (working_bytes + kept_bytes), 1, _MOST_ROWS))


def is_thread_safe(world: World) -> bool:
    """Whether it has no task, utility, channel model or other agents of the user's."""
    baseline = BASELINES.get(str(parse_agent(world.others)[0])) if isinstance(world.others, str) else None
    return (
        isinstance(world.others, str | None)
        and (baseline is None or baseline.is_thread_safe)
        and world.task in TASKS
        and all(isinstance(connection.utility, str) for connection in world.connections)
        and getattr(world.settings, "channel_model", None) is None
    )


def even_batches(rows: list[Row], most: int) -> list[list[Row]]:
    """As few as have at `most` so many `rows` each, and about as large as one another."""
    size = math.ceil(len(rows) / math.ceil(len(rows) / most))
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _first_row(observations: Any) -> Any:
    if isinstance(observations, Mapping):
        return {name: _first_row(part) for name, part in observations.items()}
    return tuple(map(_first_row, observations)) if isinstance(observations, tuple) else observations[0]


class _Seated:
    """Calls a player through one batch of episodes, at its `place` among the arena's agents."""

    def __init__(self, player: Player, arena: Arena, place: int, seeds: Sequence[int], opening: Any) -> None:
        controller, actions = arena.controller(place), arena.action_space(place)
        offer = Offer(controller, opening, arena.batched, actions, arena.normalisers, arena.episode_frames)
        self._caller = Caller(player.seated(offer))
        # An agent that takes one observation plays the first row, and the others copy it.
        self._copies = len(seeds) if arena.batched and not self._caller.batched else 0
        self._starts = np.ones(1 if self._copies else len(seeds), bool)
        if player.is_native or self._caller.agent is not player.agent:  # a user's `reseed` may mean anything
            self._caller.reseed(seeds[: len(self._starts)])

    def __call__(self, observations: Any) -> Any:
        actions = self._caller.call(_first_row(observations) if self._copies else observations, self._starts)
        self._starts = np.zeros_like(self._starts)
        return np.array([actions] * self._copies) if self._copies else actions


def play(
    players: Sequence[Player],
    arena: Arena,
    seeds: Sequence[int],
    show: Callable[[list[Any]], None] | None = None,
) -> Iterator[Frame]:
    """Play one episode for each seed, all at once.

    Args:
        players: one for each of the arena's seats, or one for its team.
        arena: where to play.
        seeds: E seeds; one, unless the arena and every player take batches.
        show: is given the agents' observations before each step.

    Yields:
        Each frame as it is played, with E rows. `playing` is False for the episodes that have ended.
    """
    count = len(seeds)
    row_seeds = [*seeds, *[seeds[-1]] * ((arena.rows or count) - count)]  # spare rows play, and do not count
    observations = arena.reset(row_seeds)
    seated = [
        _Seated(player, arena, place, row_seeds, observations[place]) for place, player in enumerate(players)
    ]
    running, played = np.ones(count, bool), np.zeros(count, int)
    while running.any():
        if show:
            show(observations)
        step = arena.step([agent(seen) for agent, seen in zip(seated, observations, strict=True)])
        for frame in step.frames:
            frame = _first_rows(frame, running)
            if (frame.played <= played)[frame.playing].any():
                raise InputError("a wrapper started another episode without ending the one that is evaluated")
            played = np.where(frame.playing, frame.played, played)
            yield frame
        observations, running = step.observations, running & ~step.ended[:count]


def _first_rows(frame: Frame, running: np.ndarray) -> Frame:
    rows = slice(len(running))
    return Frame(
        infos=[{name: values[rows] for name, values in info.items()} for info in frame.infos],
        playing=frame.playing[rows] & running,
        played=frame.played[rows],
        trace_starts=None if frame.trace_starts is None else frame.trace_starts[rows],
        links=None if frame.links is None else frame.links[rows],
        drawn_settings=frame.drawn_settings[rows],
        ended=None if frame.ended is None else frame.ended[rows],
    )
