"""The play loop. Evaluation, tuning, the paper's experiments and direct training all run on it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from mxl_agents.agent import Policy
from mxl_agents.comparator import channel_bytes
from mxl_agents.evaluation.seating import SeatedAgent
from mxl_agents.evaluation.stages import Stage
from mxl_agents.support.threads import stop_if_asked
from mxl_gym import Frame, InputError, World, seat_of

Row = TypeVar("Row")
_MOST_ROWS = 128  # more no longer fit in the processor's cache
_BATCH_BYTES = 192 << 20


def batch_rows(world: World, kept_bytes: int = 0) -> int:
    """How many episodes to play at once, when the caller keeps `kept_bytes` of each."""
    working_bytes = world.bytes_per_env() + channel_bytes(seat_of(world), 50 + 10 * len(world.connections))
    return int(np.clip(_BATCH_BYTES // (working_bytes + kept_bytes), 1, _MOST_ROWS))


def even_batches(rows: list[Row], most: int) -> list[list[Row]]:
    """As few as have at `most` so many `rows` each, and about as large as one another."""
    size = math.ceil(len(rows) / math.ceil(len(rows) / most))
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def play(
    agents: Sequence[Policy],
    stage: Stage,
    seeds: Sequence[int],
    show: Callable[[list[Any]], None] | None = None,
) -> Iterator[Frame]:
    """Play one episode for each seed, all at once.

    Args:
        agents: an object with `predict` for each of the stage's seats, or one for its team.
        stage: where to play.
        seeds: E seeds; one, unless the stage and every agent take batches.
        show: is given the agents' observations before each step.

    Yields:
        Each frame as it is played, with E rows. `playing` is False for the episodes that have ended.
    """
    count = len(seeds)
    row_seeds = [*seeds, *[seeds[-1]] * ((stage.rows or count) - count)]  # spare rows play, and do not count
    observations = stage.reset(row_seeds)
    seated = [
        SeatedAgent(agent, stage, place, row_seeds, observations[place]) for place, agent in enumerate(agents)
    ]
    running, played = np.ones(count, bool), np.zeros(count, int)
    while running.any():
        stop_if_asked()
        if show:
            show(observations)
        step = stage.step([agent(seen) for agent, seen in zip(seated, observations, strict=True)])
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
    )
