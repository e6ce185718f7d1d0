"""The least mean score on a grid of parameters, when every score costs episodes.

1. The first guess leads. It races the other guesses, and the best of some points spread over the whole grid.
2. The leader races its neighbours, and the winner does so in turn until none gains. These walks play more and
   more episodes, and the last plays all.
3. The leader must beat the guesses on all episodes. With a rare blow-up it loses to a more careful neighbour.

In a race all play the same episodes, a few at first. A rival that cannot hope to gain is dropped.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mxl_gym.support import Array

Point = tuple[int, ...]  # a rung on each parameter's ladder
Scorer = Callable[[list[tuple[Point, int]]], Array]  # the score of each (point, episode number)

# All were chosen on validation seeds.
_SPREAD_RIVALS = 2
_GROWTH, _LEAST_KEPT = 3, 2  # of the episodes and the rivals, from one heat of a race to the next
_LEAST_GAIN = 3e-4  # of the score on all episodes: less is not worth them
_GUESS_DOUBT = 4.0  # as `Effort.doubt`, in the last check
_BLOW_UP = 0.01  # of the score, that a neighbour gains in one episode alone
_FAR_WALKS, _FAR_RUNGS = 2, 3  # the first walks also move so far, to cross a plateau
_FAILED = 1e100  # stands for a score that is not finite


class Effort(NamedTuple):
    """How thorough a search is."""

    spread_points: int
    shares: tuple[int, ...]  # each walk plays this many times fewer episodes than the last
    first_heat: int  # its episodes
    doubt: float  # a rival hopes for its mean gain plus so many standard errors
    kept_share: float  # of the rivals, after each heat
    moves_pairs: bool  # the first walk also moves two parameters at once, as all do where there are only two


QUICK = Effort(16, (16, 4, 1), first_heat=3, doubt=1.0, kept_share=0.4, moves_pairs=False)
CAREFUL = Effort(32, (4, 1), first_heat=4, doubt=2.0, kept_share=0.5, moves_pairs=True)


def _moves(dimensions: int, far: bool = False, pairs: bool = False) -> Array:
    """One rung along one ladder; with `far` also several, and with `pairs` also along two ladders."""
    ladders = np.eye(dimensions, dtype=int)
    singles = np.vstack([-ladders, ladders[::-1]])
    others = singles[1:-1]  # only the first parameter, the step or the margin, interacts much with the others
    return np.vstack(
        [singles, *[others - ladders[0], others + ladders[0]] * pairs, *[_FAR_RUNGS * singles] * far]
    )


class _Races:
    """On a grid of these `sizes`, with so many `episodes` in all. No point plays an episode twice."""

    def __init__(self, scorer: Scorer, sizes: Sequence[int], episodes: int, effort: Effort) -> None:
        self._scorer, self._sizes, self._episodes, self._effort = scorer, np.array(sizes), episodes, effort
        self._known: dict[tuple[Point, int], float] = {}

    def _scores(self, points: Sequence[Point], episodes: Sequence[int]) -> Array:
        """(points, episodes)."""
        pairs = [(point, episode) for point in points for episode in episodes]
        if wanted := [pair for pair in dict.fromkeys(pairs) if pair not in self._known]:
            found = self._scorer(wanted)
            self._known.update(zip(wanted, np.where(np.isfinite(found), found, _FAILED), strict=True))
        return np.reshape([self._known[pair] for pair in pairs], (len(points), -1))

    def _ranked(self, points: Sequence[Point], episodes: int) -> list[Point]:
        """By their first `episodes`, the best first."""
        means = self._scores(points, range(episodes)).mean(axis=1)
        return [points[place] for place in means.argsort(kind="stable")]

    def _on_grid(self, places: Array) -> list[Point]:
        return list(map(tuple, np.clip(places, 0, self._sizes - 1).astype(int).tolist()))

    def best_of_spread(self) -> list[Point]:
        from scipy.stats import qmc  # slow to import

        count = self._effort.spread_points
        shares = qmc.Sobol(len(self._sizes), scramble=False).random(2 * count)[
            1 : count + 1
        ]  # not the corner
        return self._ranked(list(dict.fromkeys(self._on_grid(shares * self._sizes))), 1)[:_SPREAD_RIVALS]

    def _hopeful(
        self, leader: Point, rivals: Sequence[Point], episodes: int, doubt: float, least_gain: float
    ) -> dict[Point, float]:
        """With their mean gains over the `leader` in the first `episodes`, the largest first."""
        scores = self._scores([leader, *rivals], range(episodes))
        gains = scores[0] - scores[1:]
        means = gains.mean(axis=1)
        hopes = means + doubt * gains.std(axis=1) / math.sqrt(max(episodes - 1, 1))
        is_hopeful = hopes > least_gain * abs(scores[0].mean())
        return {rivals[place]: means[place] for place in (-means).argsort(kind="stable") if is_hopeful[place]}

    def _bolder(self, leader: Point, gains: dict[Point, float]) -> list[Point]:
        """The better half of the moves that gain, made at once; all of them; and the best move twice."""
        moves, sums = np.subtract(list(gains), leader), [np.zeros(len(leader), int)]
        for move, gain in zip(moves, gains.values(), strict=True):
            if gain > 0 and not (sums[-1] * move).any():
                sums.append(sums[-1] + move)
        half = sums[min((len(sums) + 1) // 2, len(sums) - 1)]
        return self._on_grid(leader + np.array([half, sums[-1], 2 * moves[0]]))

    def winner(
        self, leader: Point, rivals: Sequence[Point], episodes: int, adds_bolder: bool = False
    ) -> Point:
        """The `leader`, unless a rival gains on it over so many `episodes`. Few show only a large gain."""
        effort, least_gain = self._effort, _LEAST_GAIN * self._episodes / episodes
        heat = min(effort.first_heat, episodes)
        while rivals := [point for point in dict.fromkeys(rivals) if point != leader]:
            gains = self._hopeful(leader, rivals, heat, effort.doubt if heat < episodes else 0.0, least_gain)
            if heat == episodes and not adds_bolder:
                return next(iter(gains), leader)
            kept = list(gains)[: max(math.ceil(effort.kept_share * len(rivals)), _LEAST_KEPT)]
            rivals = kept + self._bolder(leader, gains) if adds_bolder and gains else kept
            heat, adds_bolder = min(_GROWTH * heat, episodes), False
        return leader

    def walk(self, leader: Point, moves: Array, others: list[Point], episodes: int) -> Point:
        """Where the races end. In each, the `others` run beside the leader's neighbours."""
        while True:
            winner = self.winner(
                leader, [*self._on_grid(leader + moves), *others], episodes, adds_bolder=True
            )
            if winner == leader:
                return leader
            leader = winner

    def checked(self, leader: Point, guesses: Sequence[Point]) -> Point:
        """The best on all episodes of the `leader` and of those `guesses` that are not far behind it."""
        self._scores(
            [leader], range(self._episodes)
        )  # at once, since a batch costs little more than its part
        heat = min(_GROWTH * self._effort.first_heat, self._episodes)
        close = self._hopeful(leader, guesses, heat, _GUESS_DOUBT, _LEAST_GAIN)
        return self._ranked([*close, leader], self._episodes)[0]

    def steadied(self, leader: Point) -> Point:
        """A race may drop a neighbour before the `leader`'s blow-up, so all try its worst episode."""
        while True:
            own, near = (
                self._scores([leader], range(self._episodes))[0],
                self._on_grid(leader + _moves(len(leader))),
            )
            gains = own.max() - self._scores(near, [int(own.argmax())])[:, 0]
            rivals = [near[place] for place in np.flatnonzero(gains > _BLOW_UP * abs(own.sum()))]
            if (winner := self._ranked([leader, *rivals], self._episodes)[0]) == leader:
                return leader
            leader = winner


def search(
    scorer: Scorer, sizes: Sequence[int], episodes: int, guesses: Sequence[Point], effort: Effort
) -> Point:
    """The point with the least mean score that the three steps find.

    Args:
        scorer: plays the episodes that it is asked for.
        sizes: the number of rungs on each ladder.
        episodes: how many validation episodes decide the final choice.
        guesses: the likeliest first.
        effort: `QUICK` will do near a good guess, where episodes agree on what is better.
    """
    races = _Races(scorer, sizes, episodes, effort)
    counts = [max(-(-episodes // share), min(effort.first_heat, episodes)) for share in effort.shares]
    others = [*guesses, *races.best_of_spread()]
    leader = races.winner(guesses[0], others, counts[0])
    for number, count in enumerate(counts):
        moves = _moves(
            len(sizes), far=number < _FAR_WALKS, pairs=len(sizes) == 2 or (effort.moves_pairs and number == 0)
        )
        leader = races.walk(leader, moves, others, count)
    return races.steadied(races.checked(leader, guesses))
