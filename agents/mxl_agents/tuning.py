"""Choosing the baselines' parameters on validation seeds."""

import inspect
import itertools

import numpy as np

from mxl_agents.catalogue import BASELINES
from mxl_agents.evaluation import batch_rows, play_batch, seat_of
from mxl_agents.result import VALIDATION_SEEDS_FROM
from mxl_agents.tuned import stored_parameters
from mxl_gym.arrays import Array
from mxl_gym.network.world import World

Point = tuple[int, ...]  # a rung on each parameter's ladder
_MOST_FRAMES = 2000  # longer episodes are tuned on a part
_DEFAULT_WORK = 200 * 4 * 4 * 8 * 2 * 2  # frames x link entries of a default episode


def affordable_episodes(world: World, usual: int) -> int:
    """Fewer where episodes cost more than the default one, and one where all are the same."""
    users, count, n, m = world.shape
    share = _DEFAULT_WORK / (world.episode_frames * users * users * count * n * m)
    return 1 if world.repeats else int(np.clip(usual * share, max(usual // 32, 1), usual))


def _scores(name: str, world: World, settings: dict[str, Array], episodes: int) -> Array:
    """The mean score of each candidate. All share the seeds, and a batch holds many candidates."""
    seat, count = seat_of(world), len(next(iter(settings.values())))
    candidates, seeds = np.divmod(np.arange(count * episodes), episodes)
    scores, step = [], batch_rows(world)
    for first in range(0, len(seeds), step):
        chosen = slice(first, first + step)
        agent = BASELINES[name].kind(
            seat, **{key: values[candidates[chosen]] for key, values in settings.items()}
        )
        batch_seeds = (VALIDATION_SEEDS_FROM + seeds[chosen]).tolist()
        scores.append(play_batch({seat.index: agent}, world, batch_seeds, comparators=0)[0].score)
    return np.concatenate(scores).reshape(count, episodes).mean(axis=1)


def tune(name: str, world: World, episodes: int) -> dict[str, float]:
    """Walk the parameters' ladders from the stored values until no neighbouring point scores lower."""
    kind, parameters = BASELINES[name]
    ladders = {
        key: np.array(parameter.ladder, float) for key, parameter in parameters.items() if parameter.ladder
    }
    if not ladders:
        return {}
    defaults = {key: parameter.default for key, parameter in inspect.signature(kind).parameters.items()}
    defaults |= stored_parameters(world.settings, world.settings.focal)[0].get(name, {})
    best: Point = tuple(int(np.abs(ladder - defaults[key]).argmin()) for key, ladder in ladders.items())
    world = world.shortened(_MOST_FRAMES)
    episodes = -(-episodes // len(ladders))  # more parameters mean many more points
    moves = np.array(list(itertools.product((0, -1, 1), repeat=len(ladders))))
    moves = moves[np.count_nonzero(moves, axis=1) <= (2 if len(ladders) == 2 else 1)]
    moves = np.vstack([moves, *(size * np.eye(len(ladders), dtype=int) for size in (-4, 4))])  # over plateaus
    tops = [len(ladder) - 1 for ladder in ladders.values()]
    scores: dict[Point, float] = {}
    while points := [
        p for p in dict.fromkeys(map(tuple, np.clip(best + moves, 0, tops).tolist())) if p not in scores
    ]:
        settings = {
            key: ladder[rungs]
            for (key, ladder), rungs in zip(ladders.items(), np.transpose(points), strict=True)
        }
        scores |= dict(zip(points, _scores(name, world, settings, episodes), strict=True))
        best = min(scores, key=scores.__getitem__)
    return {key: float(ladder[rung]) for (key, ladder), rung in zip(ladders.items(), best, strict=True)}
