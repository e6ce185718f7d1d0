"""Choosing the baselines' parameters on validation seeds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mxl_agents.baselines.parameters import EVERY_BASELINE, PAPER_EXPONENT, PIVOT_UPDATES
from mxl_agents.baselines.tuned import world_parameters
from mxl_agents.catalogue import for_task
from mxl_agents.evaluation.loop import batch_rows, play
from mxl_agents.evaluation.search import Point, search
from mxl_agents.evaluation.stages import task_stage
from mxl_agents.result import VALIDATION_SEEDS_FROM
from mxl_agents.team import alike_seats
from mxl_gym import Frame, Seat, World, team_of
from mxl_gym.support import Array, parameters_of

_MOST_FRAMES = 2000  # longer episodes are tuned on a part
_FULL_SEARCH_COST = 16  # in default episodes; where one costs more, the search is narrower
_LEAST_REPORTED = 16
_FEW_EPISODES, _CHECKING_EPISODES = 48, 64
_CENTRAL_COST = 12  # of an episode of `central`, over another agent's
_CENTRAL_SAVING = 2  # so it plays this many times fewer
_DEFAULT_WORK = 200 * 4 * 4 * 8 * 2 * 2  # frames x link entries of a default episode


def _cheapness(world: World) -> float:
    """How many episodes of this world cost as much as a default one."""
    users, count, n, m = world.shape
    return _DEFAULT_WORK / (world.episode_frames * users * users * count * n * m)


def affordable_episodes(world: World, usual: int) -> int:
    """Fewer than `usual` where episodes cost more than the default one, and one where all are the same."""
    return 1 if world.repeats else int(np.clip(usual * _cheapness(world), max(usual // 32, 1), usual))


def reported_episodes(world: World, usual: int) -> int:
    """For a table: `usual`, unless an episode costs more than four default ones."""
    return 1 if world.repeats else min(max(affordable_episodes(world, 4 * usual), _LEAST_REPORTED), usual)


def tuning_episodes(world: World, usual: int) -> int:
    """As `affordable_episodes`, with a lower floor because each is played for many candidates."""
    return min(affordable_episodes(world, usual), max(int(usual * _cheapness(world)), usual // 64, 1))


class _Grid:
    """A baseline's ladders. The step's holds its size at the pivot, so that the exponent moves by itself."""

    def __init__(self, name: str) -> None:
        self._baseline = EVERY_BASELINE[name]
        self.ladders = {
            key: np.array(p.ladder, float) for key, p in self._baseline.parameters.items() if p.ladder
        }

    def values(self, point: Point) -> dict[str, float]:
        values = {
            key: float(ladder[rung]) for (key, ladder), rung in zip(self.ladders.items(), point, strict=True)
        }
        if step := self._baseline.step:
            values[step] = float(f"{values[step] * self._decay(values):.2g}")
        return values

    def nearest(self, values: dict[str, float]) -> Point:
        defaults = parameters_of(self._baseline.kind)
        values = {key: values.get(key, defaults[key].default) for key in self.ladders}
        if step := self._baseline.step:
            values[step] /= self._decay(values)
        return tuple(
            int(np.abs(ladder - min(values[key], ladder[-1])).argmin())
            for key, ladder in self.ladders.items()
        )

    def guesses(self, stored: dict[str, float]) -> list[Point]:
        return [self.nearest(values) for values in (stored, *self._baseline.alternatives)]

    @staticmethod
    def _decay(values: dict[str, float]) -> float:
        return PIVOT_UPDATES ** values.get("exponent", PAPER_EXPONENT)


def _trial_agent(name: str, world: World, columns: dict[str, Array]) -> Any:
    """With one value of each parameter for each episode."""
    baseline = EVERY_BASELINE[name]

    def one(seat: Any) -> Any:
        seats = (
            len(alike_seats(team_of(world), seat)) if world.task == "team" and isinstance(seat, Seat) else 1
        )
        return baseline.kind(seat, **{key: np.tile(values, seats) for key, values in columns.items()})

    return for_task(world, one, baseline.is_central)


def _frame_scores(frames: Iterator[Frame]) -> Iterator[Array]:
    """Each seat's in each frame, and at the end the charge for what a queue still holds."""
    for frame in frames:
        yield from (info["loss"] / info["nominal_power_w"] for info in frame.infos)
    for info in frame.infos:
        yield info["tolerance"] * info.get("backlog_nats", 0.0) / info["nominal_power_w"]


def episode_scores(name: str, world: World, trials: list[tuple[dict[str, float], int]]) -> Array:
    """The score of the baseline `name` for each (parameters, seed). A batch holds many different trials."""
    stage, rows, scores = task_stage(world), batch_rows(world), []
    for first in range(0, len(trials), rows):
        settings, seeds = zip(*trials[first : first + rows], strict=True)
        columns = {key: np.array([setting[key] for setting in settings]) for key in settings[0]}
        scores.append(sum(_frame_scores(play([_trial_agent(name, world, columns)], stage, seeds))))
    return np.concatenate(scores) / (stage.episode_frames * len(stage.seats))


def tune(name: str, world: World, episodes: int) -> dict[str, float]:
    """All parameters of the baseline `name`, searched jointly. The choice rests on `episodes` of `world`."""
    grid = _Grid(name)
    if not grid.ladders:
        return {}
    guesses = grid.guesses(world_parameters(world)[0].get(name, {}))
    world, cheapness = world.shortened(_MOST_FRAMES), _cheapness(world.shortened(_MOST_FRAMES))
    episodes = min(episodes, EVERY_BASELINE[name].most_tuning_episodes)
    if EVERY_BASELINE[name].is_central:
        world, cheapness = world.varied(feedback="links"), cheapness / _CENTRAL_COST
        episodes = -(-episodes // _CENTRAL_SAVING)

    def scorer(wanted: list[tuple[Point, int]]) -> Array:
        trials = [(grid.values(point), VALIDATION_SEEDS_FROM + episode) for point, episode in wanted]
        return episode_scores(name, world, trials)

    sizes, breadth = [len(ladder) for ladder in grid.ladders.values()], cheapness * _FULL_SEARCH_COST
    return grid.values(search(scorer, sizes, episodes, guesses, min(breadth, 1.0)))


def confirmed(name: str, world: World, found: dict[str, float], episodes: int) -> dict[str, float]:
    """What was `found` on few `episodes`, unless one of the search's guesses wins on further ones."""
    grid = _Grid(name)
    guesses = map(grid.values, grid.guesses(world_parameters(world)[0].get(name, {})))
    candidates = [found, *(values for values in guesses if values != found)]
    if (
        not found
        or len(candidates) == 1
        or episodes >= _FEW_EPISODES
        or world.reading
        or EVERY_BASELINE[name].is_central
    ):
        return found
    first = VALIDATION_SEEDS_FROM + episodes
    seeds = range(first, first + min(8 * episodes, _CHECKING_EPISODES))
    trials = [(values, seed) for values in candidates for seed in seeds]
    scores = episode_scores(name, world.shortened(_MOST_FRAMES), trials).reshape(len(candidates), -1)
    return candidates[scores.mean(axis=1).argmin()]
