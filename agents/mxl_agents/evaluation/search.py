"""The least mean score on a grid of parameters, when every score costs episodes.

1. The first guess leads. It races the other guesses, and the best of some points spread over the whole grid.
2. The leader races its neighbours, and the winner does so in turn until none gains. These walks play more and
   more episodes, and the last plays all.
3. A leader that has a rare blow-up loses to a more careful neighbour.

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
_GROWTH = 3  # of the episodes, from one heat of a race to the next
_LEAST_GAIN = 3e-4  # of the score: less is not worth more episodes
_BLOW_UP = 0.01  # of the score, that a neighbour gains in one episode alone
_GUESS_DOUBT = 4.0
_FAR_RUNGS = 3  # to cross a plateau
_FAILED = 1e100  # stands for a score that is not finite


class Effort(NamedTuple):
    """How thorough a search is."""

    spread_points: int
    shares: tuple[int, ...]  # each walk plays this many times fewer episodes than the last
    first_heat: int  # its episodes
    doubt: float  # a rival hopes for its mean gain plus so many standard errors
    kept_share: float  # of the rivals, after each heat
    moves_pairs: bool  # the first walk also moves two parameters at once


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
    """No point plays an episode twice."""

    def __init__(self, scorer: Scorer, sizes: Sequence[int], effort: Effort) -> None:
        self._scorer, self._sizes, self._effort = scorer, np.array(sizes), effort
        self._known: dict[tuple[Point, int], float] = {}

    def scores(self, points: Sequence[Point], episodes: Sequence[int]) -> Array:
        """(points, episodes)."""
        pairs = [(point, episode) for point in points for episode in episodes]
        if wanted := [pair for pair in dict.fromkeys(pairs) if pair not in self._known]:
            found = self._scorer(wanted)
            self._known.update(zip(wanted, np.where(np.isfinite(found), found, _FAILED), strict=True))
        return np.reshape([self._known[pair] for pair in pairs], (len(points), -1))

    def ranked(self, points: Sequence[Point], episodes: Sequence[int]) -> list[Point]:
        """Best first."""
        return [points[place] for place in self.scores(points, episodes).mean(axis=1).argsort(kind="stable")]

    def spread(self) -> list[Point]:
        from scipy.stats import qmc  # slow to import

        places = qmc.Sobol(len(self._sizes), scramble=False).random(2 * self._effort.spread_points)
        # The first is a corner.
        return list(dict.fromkeys(self.moved(0, places[1 : self._effort.spread_points + 1] * self._sizes)))

    def moved(self, point: Point | int, moves: Array) -> list[Point]:
        return list(map(tuple, np.clip(np.add(point, moves), 0, self._sizes - 1).astype(int).tolist()))

    def hopeful(self, leader: Point, rivals: list[Point], episodes: int, doubt: float) -> dict[Point, float]:
        """With their mean gains over the `leader` in the first `episodes`, the largest first."""
        scores = self.scores([leader, *rivals], range(episodes))
        gains = scores[0] - scores[1:]
        means = gains.mean(axis=1)
        hopes = means + doubt * gains.std(axis=1) / math.sqrt(max(episodes - 1, 1))
        is_hopeful = hopes > _LEAST_GAIN * abs(scores[0].mean())
        return {rivals[place]: means[place] for place in (-means).argsort(kind="stable") if is_hopeful[place]}

    def _bolder(self, leader: Point, gains: dict[Point, float]) -> list[Point]:
        """The best move twice, and the better half and all of the gaining moves at once."""
        moves, sums = np.subtract(list(gains), leader), [np.zeros(len(leader), int)]
        for move, gain in zip(moves, gains.values(), strict=True):
            if gain > 0 and not (sums[-1] * move).any():
                sums.append(sums[-1] + move)
        return self.moved(leader, np.array([sums[(len(sums) + 1) // 2 % len(sums)], sums[-1], 2 * moves[0]]))

    def winner(self, leader: Point, rivals: Sequence[Point], episodes: int, is_walk: bool = False) -> Point:
        """The `leader`, unless a rival gains on it over so many `episodes`."""
        effort, heat = self._effort, min(self._effort.first_heat, episodes)
        while rivals := [point for point in dict.fromkeys(rivals) if point != leader]:
            gains = self.hopeful(leader, rivals, heat, effort.doubt * (heat < episodes))
            if heat == episodes and not is_walk:
                return next(iter(gains), leader)
            kept = list(gains)[: max(math.ceil(effort.kept_share * len(rivals)), 2)]
            rivals = kept + self._bolder(leader, gains) if is_walk and gains else kept
            heat, is_walk = min(_GROWTH * heat, episodes), False
        return leader

    def walk(self, leader: Point, moves: Array, others: list[Point], episodes: int) -> Point:
        """Where the races end. In each, the `others` run beside the leader's neighbours."""
        rivals = [*self.moved(leader, moves), *others]
        while (winner := self.winner(leader, rivals, episodes, is_walk=True)) != leader:
            leader, rivals = winner, [*self.moved(winner, moves), *others]
        return leader

    def steadied(self, leader: Point, episodes: int) -> Point:
        """A race may drop a neighbour before the `leader`'s blow-up, so all try its worst episode."""
        while True:
            own, near = self.scores([leader], range(episodes))[0], self.moved(leader, _moves(len(leader)))
            gains = own.max() - self.scores(near, [int(own.argmax())])[:, 0]
            rivals = [near[place] for place in np.flatnonzero(gains > _BLOW_UP * abs(own.sum()))]
            if (winner := self.ranked([leader, *rivals], range(episodes))[0]) == leader:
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
        guesses: the likeliest first. The result is no worse than any of them on those episodes.
        effort: `QUICK` will do near a good guess, where episodes agree on what is better.
    """
    races, leader = _Races(scorer, sizes, effort), guesses[0]
    others = [*guesses, *races.ranked(races.spread(), [0])[:_SPREAD_RIVALS]]
    for number, share in enumerate(effort.shares):
        count = max(-(-episodes // share), min(effort.first_heat, episodes))
        moves = _moves(len(sizes), far=number < 2, pairs=effort.moves_pairs and number == 0)
        leader = races.walk(leader if number else races.winner(leader, others, count), moves, others, count)
    # A guess that is not far behind may have been dropped by chance.
    close = races.hopeful(leader, list(guesses), min(_GROWTH * effort.first_heat, episodes), _GUESS_DOUBT)
    return races.steadied(races.ranked([*close, leader], range(episodes))[0], episodes)
