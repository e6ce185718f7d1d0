"""Choosing the baselines' parameters on validation seeds."""

import itertools
import math
import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from joblib import parallel_config

from mxl_agents.catalogue import is_agent_name, limited_world, make, own_world
from mxl_agents.evaluation.arenas import task_arena
from mxl_agents.evaluation.entrants import AgentLike, Entrant, entrant_of, player_of
from mxl_agents.evaluation.loop import batch_rows, even_batches, is_thread_safe, play
from mxl_agents.evaluation.players import Player
from mxl_agents.evaluation.search import Point, search
from mxl_agents.evaluation.tuning_cache import TuningCache
from mxl_agents.results.result import VALIDATION_SEEDS_FROM
from mxl_agents.suite import SUITES, suite_of
from mxl_agents.support.parallel import in_threads, results_of, thread_count
from mxl_agents.support.progress import Advance, Progress, advancing
from mxl_agents.team import alike_seats
from mxl_agents.tunable import BASELINES, PAPER_EXPONENT, PIVOT_UPDATES, Baseline
from mxl_agents.tuned import Parameters, is_tuned_for, stored_parameters
from mxl_gym import EnvLike, Frame, InputError, Seat, Task, World, team_of
from mxl_gym.support import Array, canonical_name, suggest, whole_number

Trial = tuple[dict[str, Any], int]  # parameters, and a seed
TUNING_EPISODES = 64
_SETTING_EPISODES = 32
_MOST_LISTED_POINTS = 16  # a user's grid of up to so many is raced whole
_MOST_FRAMES = 2000  # longer episodes are tuned on a part
_LEAST_REPORTED = 16
_FEW_EPISODES, _CHECKING_EPISODES = 48, 64
_CENTRAL_SAVING = 2  # `central` is slow, so it plays this many times fewer episodes
_LEAST_FRAMES_FOR_PROCESSES = 50  # fewer do not repay the two seconds in which they start
_DEFAULT_WORK = 200 * 4 * 4 * 8 * 2 * 2  # frames x link entries of a default episode


def _cheapness(world: World) -> float:
    """How many episodes of this world cost as much as a default one."""
    return _DEFAULT_WORK / (world.episode_frames * math.prod(world.link_shape))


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

    def __init__(self, name: str, world: World) -> None:
        self._name, self._baseline, self._world = name, BASELINES[name], world
        parameters = self._baseline.parameters.items()
        self.ladders = {key: one.ladder for key, one in parameters if one.ladder and one.matters(world)}

    def values(self, point: Point) -> dict[str, Any]:
        values = {key: ladder[rung] for (key, ladder), rung in zip(self.ladders.items(), point, strict=True)}
        if step := self._baseline.step:
            values[step] = f"{values[step] * self._decay(values):.2g}"
        return {key: float(value) for key, value in values.items()} if self._baseline.takes_arrays else values

    def nearest(self, given: dict[str, float]) -> Point:
        values = self._baseline.defaults() | given
        if step := self._baseline.step:
            values[step] /= self._decay(values)
        return tuple(_rung(ladder, values[key]) for key, ladder in self.ladders.items())

    def guesses(self) -> list[Point]:
        stored = stored_parameters(self._world).get(self._name, {})
        sizes = list(map(len, self.ladders.values()))
        is_small = not self._baseline.takes_arrays and np.prod(sizes) <= _MOST_LISTED_POINTS
        guesses = [self.nearest(values) for values in (stored, *self._baseline.alternatives)]
        return guesses + list(np.ndindex(*sizes)) if is_small else guesses

    @staticmethod
    def _decay(values: dict[str, float]) -> float:
        return PIVOT_UPDATES ** values.get("exponent", PAPER_EXPONENT)


def _frame_costs(task: Task, frames: Iterator[Frame]) -> Iterator[Array]:
    """Each seat's loss in each frame and at the end, in units of the score."""
    for frame in frames:
        yield from (frame.playing * info["loss"] / task.score_divisor(info) for info in frame.infos)
    yield from (np.divide(task.final_loss(info), task.score_divisor(info)) for info in frame.infos)


def _batch_scores(world: World, player: Player, seeds: list[int]) -> Array:
    arena = task_arena(world)
    if scores := suite_of(world).scoring.scores:
        losses = np.zeros((len(seeds), len(world.connections)))
        frames = np.full(len(seeds), arena.episode_frames)
        for frame in play([player], arena, seeds):
            losses += np.column_stack([info["loss"] for info in frame.infos])
        sign = -1 if world.task_object.higher_is_better else 1
        divisors = np.full(losses.shape, sign * world.task_object.score_divisor(frame.infos[0]))
        return sign * scores(losses / arena.episode_frames, divisors, frames)
    costs = sum(_frame_costs(world.task_object, play([player], arena, seeds)))
    return np.divide(costs, arena.episode_frames * len(arena.seats))


def _scores_side_by_side(baseline: Baseline, world: World, trials: list[Trial]) -> Array:
    """In one batch, with an array for each parameter."""

    def parameters_at(seat: Any) -> dict[str, Array]:
        is_shared = world.task_object.team and isinstance(seat, Seat)  # its rows are then seat after seat
        seats = len(alike_seats(team_of(world), seat)) if is_shared else 1
        return {key: np.tile([values[key] for values, _ in trials], seats) for key in trials[0][0]}

    player = player_of(baseline.made(world, None, parameters_at))
    return _batch_scores(world, player, [seed for _, seed in trials])


def _scores_in_turn(name: str, world: World, trials: list[Trial]) -> Iterator[Array]:
    for values, alike in itertools.groupby(trials, lambda trial: trial[0]):
        player, seeds = player_of(make(name, world, **values)), [seed for _, seed in alike]
        for batch in even_batches(seeds, batch_rows(world) if player.batched else 1):
            yield _batch_scores(world, player, batch)


def episode_scores(name: str, world: World, trials: list[Trial]) -> Array:
    """The score of the baseline `name` in each trial; minus that where a higher one is better."""
    if not BASELINES[name].takes_arrays:
        return np.concatenate(list(_scores_in_turn(name, world, trials)))
    batches = even_batches(trials, batch_rows(world))
    jobs = [partial(_scores_side_by_side, BASELINES[name], world, batch) for batch in batches]
    return np.concatenate(in_threads(jobs) if is_thread_safe(world) else [job() for job in jobs])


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


def tune(
    name: str, env: EnvLike, episodes: int = TUNING_EPISODES, *, progress: Advance | bool | None = None
) -> dict[str, Any]:
    """Search all parameters of an agent jointly, on validation seeds.

    Args:
        name: of a classical agent, or of one that you gave to `register`.
        env: any environment of mxl_gym, or its `World`. Its step limit holds, and no other wrapper. On a
            trace whose `episode_span` starts after 0, the frames before the span are played.
        episodes: how many validation episodes decide the final choice.
        progress: as for `evaluate`.

    Returns:
        The parameters with the best mean score, as `make` takes them.
    """
    if not is_agent_name(name) or (name := canonical_name(name)) not in BASELINES:
        raise InputError(f"{name!r} is no classical or registered agent; {suggest(name, BASELINES)}")
    world = _before_span(limited_world(env))
    grid, baseline = _Grid(name, world), BASELINES[name]
    if not grid.ladders:
        return {}
    guesses, world = grid.guesses(), world.shortened(_MOST_FRAMES)
    episodes = min(whole_number("episodes", episodes, 10**6), baseline.most_tuning_episodes)
    if baseline.needs_links and not world.connections[0].csi:  # which has the links with any feedback
        world, episodes = world.varied(feedback="links"), -(-episodes // _CENTRAL_SAVING)

    def scorer(wanted: list[tuple[Point, int]]) -> Array:
        trials = [(grid.values(point), VALIDATION_SEEDS_FROM + episode) for point, episode in wanted]
        scores = episode_scores(name, world, trials)
        advance(len(trials))
        return scores

    sizes = list(map(len, grid.ladders.values()))
    with advancing(progress, f"tuning {name}", None) as advance:
        return grid.values(search(scorer, sizes, episodes, guesses))


def tune_settings(
    agent: AgentLike,
    env: EnvLike,
    episodes: int = _SETTING_EPISODES,
    *,
    progress: Advance | bool | None = None,
) -> dict[str, float]:
    """Search the link adaptation of the cells task for one agent, on validation seeds.

    Args:
        agent: as for `compare`. A baseline plays with the nearest preset's parameters, unless it has its own.
        env: as for `tune`.
        episodes: how many validation episodes decide the final choice.
        progress: as for `evaluate`.

    Returns:
        `target_bler` and `outer_step_db` as keywords of `gym.make`; nothing without link adaptation.
    """
    world = _before_span(limited_world(env)).shortened(_MOST_FRAMES)
    ladders, entrant = suite_of(world).roster.setting_ladders(world), entrant_of(agent)
    if entrant.env is not None:
        raise InputError("give one agent here, without an environment of its own")

    def values(point: Point) -> dict[str, float]:
        return {name: ladder[rung] for (name, ladder), rung in zip(ladders.items(), point, strict=True)}

    def scores_at(point: Point, seeds: list[int]) -> Array:
        own = own_world(entrant.name, world.for_task(world.task, **values(point)))
        player = entrant.player(own)
        batches = even_batches(seeds, batch_rows(own) if player.batched else 1)
        scores = np.concatenate([_batch_scores(own, player, batch) for batch in batches])
        advance(len(seeds))
        return scores

    def scorer(wanted: list[tuple[Point, int]]) -> Array:
        alike = itertools.groupby(wanted, lambda pair: pair[0])
        return np.concatenate(
            [scores_at(point, [VALIDATION_SEEDS_FROM + one for _, one in pairs]) for point, pairs in alike]
        )

    present = tuple(
        _rung(ladder, getattr(world.task_object.settings, name)) for name, ladder in ladders.items()
    )
    sizes, episodes = list(map(len, ladders.values())), whole_number("episodes", episodes, 10**6)
    with advancing(progress, "tuning the link adaptation", None) as advance:
        return values(search(scorer, sizes, episodes, [present])) if ladders else {}


def confirmed(name: str, world: World, found: dict[str, Any], episodes: int) -> dict[str, Any]:
    """What was `found` on too few `episodes`, unless one of the search's guesses wins on further ones."""
    roster = suite_of(world).roster
    # An agent that was made for another loss collapses in rare episodes, which misleads a longer search too.
    is_sure = episodes >= _FEW_EPISODES and not (
        roster.tunes_guests and name in set(roster.agents) - set(roster.baselines)
    )
    if not found or is_sure or world.reading or BASELINES[name].is_central:
        return found
    grid = _Grid(name, world)
    candidates = [found, *(values for values in map(grid.values, grid.guesses()) if values != found)]
    if len(candidates) == 1:
        return found
    first = VALIDATION_SEEDS_FROM + episodes
    seeds = range(first, first + min(8 * episodes, _CHECKING_EPISODES))
    trials = [(values, seed) for values in candidates for seed in seeds]
    scores = episode_scores(name, world.shortened(_MOST_FRAMES), trials).reshape(len(candidates), -1)
    return candidates[scores.mean(axis=1).argmin()]


def tune_each(
    names: Iterable[str], world: World, tuner: Callable[[str, World], dict[str, Any]]
) -> Parameters:
    """What `tuner` finds for each of these baselines: in processes where that is quicker and allowed."""
    distinct = list(dict.fromkeys(names))
    apart = [name for name in distinct if BASELINES[name].is_thread_safe and _Grid(name, world).ladders]
    has_cores = thread_count() > 1 and multiprocessing.parent_process() is None  # a worker starts none
    found: Parameters = {}
    if (
        len(apart) > 1
        and has_cores
        and world.episode_frames >= _LEAST_FRAMES_FOR_PROCESSES
        and is_thread_safe(world)
    ):
        with (
            # On this machine, whatever backend joblib is set to.
            parallel_config("loky", n_jobs=min(thread_count(), len(apart))),
            Progress(None).bar("of the baselines tuned", len(apart)) as bar,
        ):
            jobs = [partial(tuner, name, world) for name in apart]
            found |= zip(apart, results_of(jobs, bar.advance), strict=True)
    return {name: found[name] if name in found else tuner(name, world) for name in distinct}


def _tuned_and_kept(cache: TuningCache, name: str, world: World) -> dict[str, Any]:
    episodes = tuning_episodes(world, round(suite_of(world).roster.tuning_effort * TUNING_EPISODES))
    cache.write(name, found := confirmed(name, world, tune(name, world, episodes), episodes))
    return found


def _tuned_once(names: list[str], world: World) -> Parameters:
    """Only those that have parameters, and that the cache lacks, are tuned."""
    known: Parameters = {name: {} for name in names if not _Grid(name, world).ladders}
    if known.keys() == set(names):
        return known
    cache = TuningCache(world)
    known |= {name: found for name in names if (found := cache.read(name)) is not None}
    return known | tune_each(
        [name for name in names if name not in known], world, partial(_tuned_and_kept, cache)
    )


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


class Tuning:
    """The table of the baselines' parameters for one world. Each is tuned when first asked for.

    Args:
        world: where they will play. A preset's parameters are the stored ones.
        validation: where to tune for any other world; None takes the nearest preset's parameters.
    """

    def __init__(self, world: World, validation: World | None) -> None:
        self._stored, self._validation, is_exact = stored_parameters(world), validation, is_tuned_for(world)
        self.note = _tuning_note(is_exact, validation, world)
        suite = suite_of(world)
        homes = [suite] if suite.roster.tunes_guests else SUITES.values()
        settled = [name for home in homes for name in home.roster.baselines if is_exact]
        self._table = {name: self._stored.get(name, {}) for name in settled}

    def parameters(self, entrants: Mapping[str, Entrant]) -> Parameters:
        """By their labels. A baseline that is given any is not tuned anew, and other agents have none."""
        names = {label: one.name for label, one in entrants.items() if one.name in BASELINES and one.name}
        waiting = [
            name for label, name in names.items() if not entrants[label].given and name not in self._table
        ]
        if waiting and self._validation is not None:
            self._table |= _tuned_once(waiting, self._validation)
        found: Parameters = {label: {} for label in entrants}
        for label, name in names.items():
            given = entrants[label].given
            tuned = self._stored if given else self._stored | self._table
            found[label] = BASELINES[name].completed(given, tuned.get(name, {}))
        return found
