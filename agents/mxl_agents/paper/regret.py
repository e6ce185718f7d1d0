"""One connection's average regret after every number of frames, from few hindsight problems.

Any fixed covariance gives a lower bound on the regret of every prefix, and the per-frame oracle an upper
bound. A prefix is solved only where the two leave a question open.
"""

import numpy as np

from mxl_agents.paper.experiments import Experiment
from mxl_gym.control import Objective, best_fixed, rate_and_gradient, regret_bound, total_power_w
from mxl_gym.support import Array

_RELATIVE_GAP = 1e-3


class Regret:
    def __init__(self, experiment: Experiment, drop: int, connection: int) -> None:
        own = drop, connection
        self._channels, self._loss = experiment.channels[own], experiment.loss[own]
        self._objective = Objective(experiment.target_nats[own], experiment.tolerance[own])
        self._max_power_w, self._norm = experiment.max_power_w[connection], experiment.gradient_norm[own]
        self._eta = experiment.settings.background_eta
        self.frames = np.arange(1, len(self._loss) + 1)
        self.lower = np.full(len(self._loss), -np.inf)
        self.upper = np.cumsum(self._loss - experiment.oracle_loss[own]) / self.frames
        self._solved = np.zeros(len(self._loss), bool)
        self.against_whole_run = self.solve(len(self._loss))

    def solve(self, frames: int) -> Array:
        """Find the best profile for the first frames, and return the average regret against it."""
        best = best_fixed(
            self._channels[:frames], self._objective.first(frames), self._max_power_w, None, _RELATIVE_GAP
        )
        rates_nats = rate_and_gradient(self._channels, best.covariance)[0]
        regret = (
            np.cumsum(self._loss - self._objective.loss(total_power_w(best.covariance), rates_nats))
            / self.frames
        )
        self.lower = np.maximum(self.lower, regret)
        self.upper[frames - 1], self._solved[frames - 1] = regret[frames - 1] + best.gap, True
        return regret

    def bound(self, corrected: bool) -> Array:
        _, count, _, m = self._channels.shape
        return regret_bound(
            self.frames, self._max_power_w, count * m, self._eta, self._norm, corrected=corrected
        )

    def largest_share_of_bound(self, corrected: bool) -> float:
        """An upper bound on max(regret / bound), which is over 1 only if the regret itself is."""
        bound = self.bound(corrected)
        for frames in self.frames[(self.upper > bound) & ~self._solved]:
            self.solve(frames)
        return float((self.upper / bound).max())

    def first_negative(self) -> float:
        """The first prefix whose regret against its own best profile is negative; infinite if none is."""
        while len(open_frames := self.frames[self.lower < 0]):
            if self._solved[open_frames[0] - 1]:
                return float(open_frames[0])
            self.solve(open_frames[0])
        return np.inf
