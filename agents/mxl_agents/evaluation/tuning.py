"""Choosing the baselines' parameters on validation seeds."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mxl_agents.baselines.parameters import BASELINES, PAPER_EXPONENT, PIVOT_UPDATES, Baseline
from mxl_agents.baselines.tuned import Parameters, world_parameters
from mxl_agents.catalogue import checked_parameters, for_task, is_agent_name, limited_world, made_by
from mxl_agents.evaluation.loop import batch_rows, even_batches, play
from mxl_agents.evaluation.search import Point, search
from mxl_agents.evaluation.seating import takes_batches
from mxl_agents.evaluation.sharing import (
    in_processes,
    is_our_name,
    is_our_world,
    link_entries,
    processes_pay,
    run_jobs,
)
from mxl_agents.evaluation.stages import task_stage
from mxl_agents.result import VALIDATION_SEEDS_FROM
from mxl_agents.suite import suite_of
from mxl_agents.team import alike_seats
from mxl_gym import EnvLike, Frame, InputError, Seat, Task, World, team_of
from mxl_gym.support import Array, canonical_name, suggest, whole_number

Trial = tuple[dict[str, Any], int]  # parameters, and a seed
TUNING_EPISODES = 64
_MOST_LISTED_POINTS = 16  # a user's grid of up to so many is played whole
_MOST_FRAMES = 2000  # longer episodes are tuned on a part
_FULL_SEARCH_COST = 16  # in default episodes; where one costs more, the search is narrower
_LEAST_REPORTED = 16
_FEW_EPISODES, _CHECKING_EPISODES = 48, 64
_CENTRAL_COST = 12  # of an episode of `central`, over another agent's
_CENTRAL_SAVING = 2  # so it plays this many times fewer
_DEFAULT_WORK = 200 * 4 * 4 * 8 * 2 * 2  # frames x link entries of a default episode


def _cheapness(world: World) -> float:
    """How many episodes of this world cost as much as a default one."""
    return _DEFAULT_WORK / (world.episode_frames * link_entries(world))


def affordable_episodes(world: World, usual: int) -> int:
    """Fewer than `usual` where episodes cost more than the default one, and one where all are the same."""
    return 1 if world.repeats else int(np.clip(usual * _cheapness(world), max(usual // 32, 1), usual))


def reported_episodes(world: World, usual: int) -> int:
    """For a table: `usual`, unless an episode costs more than four default ones."""
    return 1 if world.repeats else min(max(affordable_episodes(world, 4 * usual), _LEAST_REPORTED), usual)


def tuning_episodes(world: World, usual: int) -> int:
    """As `affordable_episodes`, with a lower floor because each is played for many candidates."""
    return min(affordable_episodes(world, usual), max(int(usual * _cheapness(world)), usual // 64, 1))


def _rung(ladder: tuple[Any, ...], value: Any) -> int:
    """That of the value, or of the nearest number."""
    if value in ladder:
        return ladder.index(value)
    if not all(isinstance(one, int | float) for one in (value, *ladder)):
        return len(ladder) // 2
    return int(np.abs(np.array(ladder, float) - min(value, ladder[-1])).argmin())


class _Grid:
    """A baseline's ladders. The step's holds its size at the pivot, so that the exponent moves by itself."""

    def __init__(self, name: str) -> None:
        self._name, self._baseline = name, BASELINES[name]
        self.ladders = {key: one.ladder for key, one in self._baseline.parameters.items() if one.ladder}

    def values(self, point: Point) -> dict[str, Any]:
        values = {key: ladder[rung] for (key, ladder), rung in zip(self.ladders.items(), point, strict=True)}
        if step := self._baseline.step:
            values[step] = f"{values[step] * self._decay(values):.2g}"
        return values if self._baseline.is_users else {key: float(value) for key, value in values.items()}

    def nearest(self, given: dict[str, float]) -> Point:
        values = self._baseline.defaults() | given
        if step := self._baseline.step:
            values[step] /= self._decay(values)
        return tuple(_rung(ladder, values[key]) for key, ladder in self.ladders.items())

    def guesses(self, world: World) -> list[Point]:
        stored, sizes = world_parameters(world)[0].get(self._name, {}), list(map(len, self.ladders.values()))
        is_small = self._baseline.is_users and np.prod(sizes) <= _MOST_LISTED_POINTS
        guesses = [self.nearest(values) for values in (stored, *self._baseline.alternatives)]
        return guesses + list(np.ndindex(*sizes)) if is_small else guesses

    @staticmethod
    def _decay(values: dict[str, float]) -> float:
        return PIVOT_UPDATES ** values.get("exponent", PAPER_EXPONENT)


def _agent_for_rows(baseline: Baseline, world: World, trials: list[Trial]) -> Any:
    """A built-in one, with an array for each parameter: one value for each trial."""
    columns = {key: [values[key] for values, _ in trials] for key in trials[0][0]}

    def one(seat: Any) -> Any:
        is_shared = world.task_object.team and isinstance(seat, Seat)
        seats = len(alike_seats(team_of(world), seat)) if is_shared else 1
        return baseline.kind(seat, **{key: np.tile(values, seats) for key, values in columns.items()})

    return for_task(world, one, baseline.is_central)


def _batches(baseline: Baseline, world: World, trials: list[Trial]) -> Iterator[Callable[[], Array]]:
    """Jobs that each score trials at once. Only a built-in agent has several settings in a batch."""
    rows = batch_rows(world)

    def scores_of(batch: list[Trial]) -> Array:
        return _batch_scores(world, _agent_for_rows(baseline, world, batch), [seed for _, seed in batch])

    if not baseline.is_users:
        yield from (partial(scores_of, batch) for batch in even_batches(trials, rows))
        return
    for values, alike in itertools.groupby(trials, lambda trial: trial[0]):
        agent, seeds = made_by(baseline.kind, world, values), [seed for _, seed in alike]
        for batch in even_batches(seeds, rows if takes_batches(agent) else 1):
            yield partial(_batch_scores, world, agent, batch)


def _frame_costs(task: Task, frames: Iterator[Frame]) -> Iterator[Array]:
    """Each seat's loss in each frame and at the end, in units of the score."""
    for frame in frames:
        yield from (info["loss"] / task.score_divisor(info) for info in frame.infos)
    yield from (np.divide(task.final_loss(info), task.score_divisor(info)) for info in frame.infos)


def _batch_scores(world: World, agent: Any, seeds: list[int]) -> Array:
    stage = task_stage(world)
    costs = sum(_frame_costs(world.task_object, play([agent], stage, seeds)))
    return np.divide(costs, stage.episode_frames * len(stage.seats))


def episode_scores(name: str, world: World, trials: list[Trial]) -> Array:
    """The score of the baseline `name` in each trial; minus that where a higher one is better."""
    jobs = _batches(BASELINES[name], world, trials)
    return np.concatenate(run_jobs(jobs, is_our_name(name) and is_our_world(world)))


def _before_span(world: World) -> World:
    """On a trace whose span starts after 0, the frames before it; otherwise the world itself."""
    frames = world.trace_frames
    return world.part(range(frames.start), world.episode_frames) if frames and frames.start else world


def held_out(world: World) -> tuple[World, World]:
    """Where to tune, and where to score. Seeds keep simulated episodes apart, and time those of a trace."""
    frames = world.trace_frames
    if not frames or frames.start or len(frames) == 1:
        return _before_span(world), world
    quarter = max(round(len(frames) / 4), 1)
    if len(frames) - quarter < world.episode_frames < len(frames):
        raise InputError(
            f"the trace's first {quarter} frames are for tuning, which leaves too few for episodes of "
            f"{world.episode_frames}; lower episode_frames, or give tune=False (--no-tune)"
        )
    return world.part(frames[:quarter], world.episode_frames), world.part(
        frames[quarter:], world.episode_frames
    )


def tune(name: str, env: EnvLike, episodes: int = TUNING_EPISODES) -> dict[str, Any]:
    """Search all parameters of an agent jointly, on validation seeds.

    Args:
        name: of a classical agent, or of one that you gave to `register`.
        env: any environment of mxl_gym, or its `World`. Its step limit holds, and no other wrapper. On a
            trace whose `episode_span` starts after 0, the frames before the span are played.
        episodes: how many validation episodes decide the final choice.

    Returns:
        The parameters with the best mean score, as `make` takes them.
    """
    if not is_agent_name(name) or (name := canonical_name(name)) not in BASELINES:
        raise InputError(f"{name!r} is no classical or registered agent; {suggest(name, BASELINES)}")
    grid, baseline, world = _Grid(name), BASELINES[name], _before_span(limited_world(env))
    if not grid.ladders:
        return {}
    guesses, world = grid.guesses(world), world.shortened(_MOST_FRAMES)
    cheapness = _cheapness(world)
    episodes = min(whole_number("episodes", episodes, 10**6), baseline.most_tuning_episodes)
    if baseline.needs_links and not world.connections[0].csi:  # which has the links with any feedback
        world, cheapness = world.varied(feedback="links"), cheapness / _CENTRAL_COST
        episodes = -(-episodes // _CENTRAL_SAVING)

    def scorer(wanted: list[tuple[Point, int]]) -> Array:
        trials = [(grid.values(point), VALIDATION_SEEDS_FROM + episode) for point, episode in wanted]
        return episode_scores(name, world, trials)

    sizes, breadth = [len(ladder) for ladder in grid.ladders.values()], cheapness * _FULL_SEARCH_COST
    return grid.values(search(scorer, sizes, episodes, guesses, min(breadth, 1.0)))


def confirmed(name: str, world: World, found: dict[str, Any], episodes: int) -> dict[str, Any]:
    """What was `found` on too few `episodes`, unless one of the search's guesses wins on further ones."""
    suite = suite_of(world)
    # An agent that was made for another loss collapses in rare episodes, which misleads a longer search too.
    is_sure = episodes >= _FEW_EPISODES and not (suite.tunes_guests and name in suite.guests)
    if not found or is_sure or world.reading or BASELINES[name].is_central:
        return found
    grid = _Grid(name)
    candidates = [found, *(values for values in map(grid.values, grid.guesses(world)) if values != found)]
    if len(candidates) == 1:
        return found
    first = VALIDATION_SEEDS_FROM + episodes
    seeds = range(first, first + min(8 * episodes, _CHECKING_EPISODES))
    trials = [(values, seed) for values in candidates for seed in seeds]
    scores = episode_scores(name, world.shortened(_MOST_FRAMES), trials).reshape(len(candidates), -1)
    return candidates[scores.mean(axis=1).argmin()]


def _tuned_and_confirmed(name: str, world: World) -> dict[str, Any]:
    episodes = tuning_episodes(world, TUNING_EPISODES)
    return confirmed(name, world, tune(name, world, episodes), episodes)


def tuned_in_processes(
    tuner: Callable[[str, World], dict[str, Any]], names: Iterable[str], world: World
) -> Parameters:
    """What `tuner` finds for the built-in baselines among `names`; nothing unless processes are quicker."""
    built_in = [name for name in dict.fromkeys(names) if name in BASELINES and is_our_name(name)]
    tunable = [name for name in built_in if _Grid(name).ladders]
    if not processes_pay(world, len(tunable)):
        return {}
    return dict(zip(tunable, in_processes([partial(tuner, name, world) for name in tunable]), strict=True))


def _frames_text(frames: range) -> str:
    return f"frames {frames[0]} to {frames[-1]}" if len(frames) > 1 else f"frame {frames[0]}"


def _tuning_note(exact: bool, validation: World | None, world: World) -> str:
    if exact:
        return "Baselines use the parameters tuned for this preset on validation seeds."
    if validation is None:
        return "Baselines use the nearest preset's parameters; they are not tuned for this case."
    if not (validation.trace_frames and world.trace_frames):
        return "Baselines are tuned for this case on validation seeds."
    if validation is world:
        return "Baselines are tuned on this static channel."
    earlier, later = map(_frames_text, (validation.trace_frames, world.trace_frames))
    return f"Baselines are tuned on the trace's {earlier}, and all agents are scored on its later {later}."


class TunedBaselines:
    """The baselines' parameters for one world. Each is tuned when first asked for, and only once.

    Args:
        world: where they will play. A preset's parameters are the stored ones.
        validation: where to tune for any other world; None takes the nearest preset's parameters.
    """

    def __init__(self, world: World, validation: World | None) -> None:
        self.stored, is_preset = world_parameters(world)
        self.note = _tuning_note(is_preset, validation, world)
        self._validation = validation
        suite = suite_of(world)
        built_in = [name for name, baseline in BASELINES.items() if not baseline.is_users]
        # Those whose stored parameters are for just this case.
        self._settled = (suite.baselines if suite.tunes_guests else built_in) if is_preset else ()
        self._found: Parameters = {}

    def parameters(self, name: str) -> dict[str, float]:
        """Those of the baseline `name`."""
        if self._validation is None or name in self._settled:
            return self.stored.get(name, {})
        if name not in self._found:
            self._found[name] = _tuned_and_confirmed(name, self._validation)
        return self._found[name]

    def tune_together(self, names: Iterable[str]) -> None:
        """Tune these baselines now in several processes, where that is quicker. Other names are ignored."""
        if self._validation is not None:
            waiting = [name for name in names if name not in self._settled and name not in self._found]
            self._found |= tuned_in_processes(_tuned_and_confirmed, waiting, self._validation)

    def completed(self, kind: str | Path, given: dict[str, Any]) -> dict[str, Any]:
        """An agent's `given` parameters and the rest. A baseline that is given any is not tuned anew."""
        if not isinstance(kind, str) or kind not in BASELINES:
            return {}
        tuned = self.stored.get(kind, {}) if given else self.parameters(kind)
        defaults = BASELINES[kind].defaults() if BASELINES[kind].is_users else {}
        return defaults | BASELINES[kind].completed(checked_parameters(kind, given), tuned)
