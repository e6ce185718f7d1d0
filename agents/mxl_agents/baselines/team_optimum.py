"""The team's comparator: the best local optimum that a few starts find on each true frame."""

import numpy as np

from mxl_agents.agent import where
from mxl_gym.control import Coordination, Objective, coordinate
from mxl_gym.support import Array, Numbers

_KEPT_SHARE = 0.6  # of the subcarriers, in the thinned start


class TeamOptimum:
    """Runs `coordinate` frame after frame, for E episodes.

    Its answer to the last frame is a good start, but stays in a basin that the fading has made a poor one.
    So it also starts from silence, and from that answer with some subcarriers silenced, both without the old
    prices. The best end is the next frame's start, so on a slow channel the starts of many frames add up.

    Args:
        max_power_w: the limits, (U,).
        caps_w: the spectral masks, (U, K) or None.
    """

    def __init__(self, max_power_w: Array, caps_w: Array | None) -> None:
        self._limits_w = max_power_w, caps_w
        self._last: Coordination | None = None
        self._rng = np.random.default_rng(0)  # shared by the episodes, so each is the same in any batch

    def _starts(self) -> list[tuple[Array, Numbers] | None]:
        if self._last is None:
            return [None]
        covariances, nat_costs = self._last.covariances, self._last.nat_costs
        is_kept = self._rng.random((covariances.shape[2], 1, 1)) < _KEPT_SHARE
        return [(covariances, nat_costs), None, (np.where(is_kept, covariances, 0.0), 0.0)]

    def solve(self, links: Array, objective: Objective, nominal_power_w: Array) -> Coordination:
        """The next frame's optimum, for arguments as `coordinate` takes them."""
        best, *others = (
            coordinate(links, objective, nominal_power_w, *self._limits_w, start=start)
            for start in self._starts()
        )
        for other in others:
            is_better = ((other.loss - best.loss) / nominal_power_w).sum(axis=1) < 0
            best = Coordination(*(where(is_better, new, old) for new, old in zip(other, best, strict=True)))
        self._last = best
        return best
