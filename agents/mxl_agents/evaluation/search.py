"""The least mean score on a grid of parameters, when every score costs episodes.

1. Points spread over the whole grid play a few episodes, so that no basin is missed.
2. The best of them, kept apart from one another, each walk downhill.
3. The best end walks on with more episodes, and at last with all. A setting that only now shows a rare
   blow-up loses to a more careful neighbour.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mxl_gym.support import Array

Point = tuple[int, ...]  # a rung on each parameter's ladder
Scorer = Callable[[list[tuple[Point, int]]], Array]  # the score of each (point, episode number)

_SPREAD_POINTS = (32, 64, 128)  # for one, two, and more parameters
_LEAST_SPREAD_POINTS = 8
_SHARES = (64, 32, 8)  # the rounds before the last play this many times fewer episodes
_WALKS = 3
_LEAST_DISTANCE = 0.2  # between two walks' starts, as a share of some ladder
_LEAST_GAIN = 1e-4  # of the score: less is not worth another round


class _Scores:
    """Mean scores over the first episodes. No point plays an episode twice."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._known: dict[Point, list[float]] = {}

    def ranked(self, points: Iterable[Point], episodes: int) -> list[Point]:
        """The distinct points, best first."""
        distinct = list(dict.fromkeys(points))
        wanted = [
            (point, episode)
            for point in distinct
            for episode in range(len(self._known.setdefault(point, [])), episodes)
        ]
        if wanted:
            for (point, _), score in zip(wanted, self._scorer(wanted), strict=True):
                self._known[point].append(score if math.isfinite(score) else math.inf)
        return sorted(distinct, key=lambda point: self.mean(point, episodes))

    def mean(self, point: Point, episodes: int) -> float:
        return float(np.mean(self._known[point][:episodes]))


def _spread(sizes: Array, breadth: float) -> list[Point]:
    from scipy.stats import qmc  # slow to import

    count = _SPREAD_POINTS[min(len(sizes), len(_SPREAD_POINTS)) - 1]
    places = qmc.Sobol(len(sizes), scramble=False).random(count)
    places = places[: max(round(breadth * count), _LEAST_SPREAD_POINTS)]
    return list(map(tuple, (places * sizes).astype(int).tolist()))


def _apart(ranked: list[Point], sizes: Array) -> list[Point]:
    starts: list[Point] = []
    for point in ranked:
        if all((np.abs(np.subtract(point, start)) / sizes).max() >= _LEAST_DISTANCE for start in starts):
            starts.append(point)
    return starts


def _moves(dimensions: int, wide: bool) -> Array:
    """One rung along one ladder; if `wide`, also along two at once, and three rungs to cross a plateau."""
    ladders = np.eye(dimensions, dtype=int)
    singles = np.vstack([-ladders, ladders[::-1]])
    if not wide:
        return singles
    # Only the first parameter, the step or the margin, interacts much with the others.
    others = singles[1:-1]
    near = np.vstack([singles, others - ladders[0], others + ladders[0]])
    return np.vstack([np.unique(near, axis=0), 3 * singles])  # sorted, since the order settles ties


def _around(point: Point, sizes: Array, wide: bool) -> list[Point]:
    """The point, and then its neighbours."""
    return [point, *map(tuple, np.clip(point + _moves(len(sizes), wide), 0, sizes - 1).tolist())]


def _walk(scores: _Scores, starts: list[Point], sizes: Array, episodes: int, wide: bool) -> list[Point]:
    """Where each of the `starts` ends. They step together, since a batch costs little more than its part."""
    places, walking = list(starts), list(range(len(starts)))
    while walking:
        near = [_around(places[walk], sizes, wide) for walk in walking]
        scores.ranked(itertools.chain(*near), episodes)
        for walk, points in zip(list(walking), near, strict=True):
            before, places[walk] = scores.mean(places[walk], episodes), scores.ranked(points, episodes)[0]
            if not before - scores.mean(places[walk], episodes) > _LEAST_GAIN * min(abs(before), 1.0):
                walking.remove(walk)
    return places


def search(
    scorer: Scorer, sizes: Sequence[int], episodes: int, guesses: Sequence[Point], breadth: float = 1.0
) -> Point:
    """The point with the least mean score that the three steps find.

    Args:
        scorer: plays the episodes that it is asked for.
        sizes: the number of rungs on each ladder.
        episodes: how many validation episodes decide the final choice.
        guesses: the best of them is carried to the last step, so the result is no worse.
        breadth: under 1, the share of the usual points and walks, for episodes that cost much.
    """
    scores, lengths = _Scores(scorer), np.array(sizes)
    guess = scores.ranked(guesses, episodes)[0] if len(guesses) > 1 else guesses[0]
    fewest, few, more = (-(-episodes // share) for share in _SHARES)
    starts = _apart(scores.ranked([guess, *_spread(lengths, breadth)], fewest), lengths)
    ends = _walk(scores, starts[: math.ceil(breadth * _WALKS)], lengths, few, wide=True)
    best = _walk(scores, scores.ranked([guess, *ends], more)[:1], lengths, more, wide=True)
    return _walk(scores, scores.ranked([guess, *best], episodes)[:1], lengths, episodes, wide=False)[0]
