"""The least mean score on a grid of parameters, when every score costs episodes.

1. The first guess leads. It races the other guesses, and the best of some points spread over the whole grid.
2. The leader races its neighbours, and the winner does so in turn until none gains. This walk plays a part of
   the episodes, and a second one plays all.
3. The leader must beat the guesses on all episodes. With a rare blow-up it loses to a more careful neighbour.

In a race all play the same episodes, a few at first. A rival that cannot hope to gain is dropped.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mxl_gym.support import Array

Point = tuple[int, ...]  # a rung on each parameter's ladder
Scorer = Callable[[list[tuple[Point, int]]], Array]  # the score of each (point, episode number)

# All were chosen on validation seeds.
_SPREAD_BITS, _SPREAD_RIVALS = 5, 2  # of up to 32 points, the best two
_FIRST_WALK_SHARE = 1 / 4  # of the episodes
_NEAR_RUNGS, _FAR_RUNGS = (1, 3), 7  # the longer moves cross plateaus
_FIRST_HEAT, _GROWTH = 4, 3  # its episodes, and their factor from one heat of a race to the next
_DOUBT = 2.0  # a rival hopes for its mean gain plus so many standard errors
_GUESS_DOUBT = 4.0  # and a guess so many, in the last check
_KEPT_SHARE, _LEAST_KEPT = 0.5, 2  # of the rivals, after each heat
_LEAST_GAIN = 3e-4  # of the score on all episodes: less is not worth them
_BLOW_UP = 0.01  # of the score, that a neighbour gains in one episode alone
_FAILED = 1e100  # stands for a score that is not finite


def _along_one(dimensions: int, *distances: int) -> Array:
    """The moves of so many rungs along one ladder."""
    ladders = np.eye(dimensions, dtype=int)
    return np.vstack([rungs * sign * ladders for rungs in distances for sign in (-1, 1)])


def _along_two(dimensions: int) -> Array:
    """One rung along the first ladder and one other. Only the step or the margin interacts much."""
    first, *others = np.eye(dimensions, dtype=int)
    moves = [up * first + sign * other for other in others for up in (-1, 1) for sign in (-1, 1)]
    return np.reshape(moves, (-1, dimensions)).astype(int)


class _Races:
    """On a grid of these `sizes`, with so many `episodes` in all. No point plays an episode twice."""

    def __init__(self, scorer: Scorer, sizes: Sequence[int], episodes: int) -> None:
        self._scorer, self._sizes, self._episodes = scorer, np.array(sizes), episodes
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

        count = 2 ** min(self._episodes + 2, _SPREAD_BITS)  # few episodes are costly ones
        sobol = qmc.Sobol(len(self._sizes), scramble=False)
        shares = sobol.random(2 * count)[1 : count + 1]  # the first is a corner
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
        least_gain = _LEAST_GAIN * self._episodes / episodes
        heat = min(_FIRST_HEAT, episodes)
        while rivals := [point for point in dict.fromkeys(rivals) if point != leader]:
            gains = self._hopeful(leader, rivals, heat, _DOUBT if heat < episodes else 0.0, least_gain)
            if heat == episodes and not adds_bolder:
                return next(iter(gains), leader)
            kept = list(gains)[: max(math.ceil(_KEPT_SHARE * len(rivals)), _LEAST_KEPT)]
            rivals = kept + self._bolder(leader, gains) if adds_bolder and gains else kept
            heat, adds_bolder = min(_GROWTH * heat, episodes), False
        return leader

    def walk(self, leader: Point, tiers: Sequence[Array], others: list[Point], episodes: int) -> Point:
        """Where the races end. A tier of moves is tried only where those before it fail."""
        for moves in tiers:
            winner = self.winner(
                leader, [*self._on_grid(leader + moves), *others], episodes, adds_bolder=True
            )
            if winner != leader:
                return self.walk(winner, tiers, others, episodes)
        return leader

    def checked(self, leader: Point, guesses: Sequence[Point]) -> Point:
        """The best on all episodes of the `leader` and of those `guesses` that are not far behind it."""
        # At once, since a batch costs little more than its part.
        self._scores([leader], range(self._episodes))
        heat = min(_GROWTH * _FIRST_HEAT, self._episodes)
        close = self._hopeful(leader, guesses, heat, _GUESS_DOUBT, _LEAST_GAIN)
        return self._ranked([*close, leader], self._episodes)[0]

    def steadied(self, leader: Point) -> Point:
        """A race may drop a neighbour before the `leader`'s blow-up, so all try its worst episode."""
        while True:
            own = self._scores([leader], range(self._episodes))[0]
            near = self._on_grid(leader + _along_one(len(leader), *_NEAR_RUNGS))
            gains = own.max() - self._scores(near, [int(own.argmax())])[:, 0]
            rivals = [near[place] for place in np.flatnonzero(gains > _BLOW_UP * abs(own.sum()))]
            if (winner := self._ranked([leader, *rivals], self._episodes)[0]) == leader:
                return leader
            leader = winner


def search(scorer: Scorer, sizes: Sequence[int], episodes: int, guesses: Sequence[Point]) -> Point:
    """The point with the least mean score that the three steps find.

    Args:
        scorer: plays the episodes that it is asked for.
        sizes: the number of rungs on each ladder.
        episodes: how many validation episodes decide the final choice.
        guesses: the likeliest first.
    """
    races, dimensions = _Races(scorer, sizes, episodes), len(sizes)
    few = max(math.ceil(_FIRST_WALK_SHARE * episodes), min(_FIRST_HEAT, episodes))
    near = _along_one(dimensions, *_NEAR_RUNGS)
    wide = np.vstack([_along_two(dimensions), _along_one(dimensions, _FAR_RUNGS)])
    others = [*guesses, *races.best_of_spread()]
    leader = races.walk(races.winner(guesses[0], others, few), [near, wide], others, few)
    leader = races.walk(leader, [near, wide] if dimensions <= 2 else [near], others, episodes)
    return races.steadied(races.checked(leader, guesses))
