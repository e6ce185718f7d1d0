"""Optimistic MXL: it steps along the gradient that the forecast predicts for the next frame.

MXL sets the covariance's shape, with a discount. The forecast sets the power.
"""

import numpy as np

from mxl_agents.agent import Memory, rows, where, zero_blocks
from mxl_agents.baselines.estimation import log_scale_for, received
from mxl_agents.baselines.forecast_filling import ForecastRule, ForecastWaterFilling, Outlook
from mxl_agents.baselines.forecast_pricing import ForecastPricing
from mxl_agents.baselines.metric_mxl import rms_eigenvalue
from mxl_gym import Feedback, Seat
from mxl_gym.control import from_spectrum, identity, project_scaled, spectrum, total_power_w
from mxl_gym.support import Array, Numbers

_CEILING_ROUNDS = 4
_TINY = 1e-100


class _ShapedByMXL(ForecastRule):
    """With C the forecast metric (I without prices), G the forecast channel and Q the last covariance,

    A = C^-1/2 (I + G Q)^-1 G C^-1/2        D = I - A tr(C Q) / tr((I + G Q)^-1 G Q)
    Y <- (1 - discount) Y - D / rms(D)      shape = C^-1/2 exp(eta Y) C^-1/2
    """

    eta: Numbers
    discount: Numbers

    def start(self, feedback: Feedback) -> Memory:
        return super().start(feedback) | {"sum": zero_blocks(self.seat, feedback)}

    def _shape(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        """One whose cost, tr(C shape), is the nominal power."""
        channel, unit, played = outlook.channel, identity(self.seat.tx_antennas), feedback.covariance
        costs, axes = outlook.metric or (np.ones_like(channel.gains), channel.vectors)
        gram, root = from_spectrum(channel.gains, channel.vectors), from_spectrum(costs**-0.5, axes)
        slopes = np.linalg.solve(unit + gram @ played, gram)
        cost_w = total_power_w(from_spectrum(costs, axes) @ played)
        nat_cost_w = cost_w / (total_power_w(slopes @ played) + _TINY)
        gradient = unit - rows(nat_cost_w) * (root @ slopes @ root)
        stepped = rows(1 - self.discount) * memory["sum"] - gradient / rows(rms_eigenvalue(gradient) + _TINY)
        memory["sum"] = where(channel.is_known, stepped, memory["sum"])
        scores, vectors = spectrum(rows(self.eta) * memory["sum"])
        shares = np.exp(scores - scores.max(axis=(1, 2), keepdims=True))
        shares *= (feedback.nominal_power_w / shares.sum(axis=(1, 2)))[:, None, None]
        return from_spectrum(shares, root @ vectors)

    def _power_w(self, feedback: Feedback, outlook: Outlook, shape: Array) -> Array:
        """At which the `shape` carries the rate that is aimed at."""
        sinrs = np.maximum(received((outlook.channel.gains, outlook.channel.vectors), shape)[0], 0.0)
        scale = np.exp(log_scale_for(sinrs, outlook.aim_nats))
        for _ in range(_CEILING_ROUNDS):  # down to where a nat costs no more than lambda
            elasticity_nats = (1 - 1 / (1 + scale[:, None, None] * sinrs)).sum(axis=(1, 2))
            scale = np.minimum(scale, feedback.tolerance * elasticity_nats / feedback.nominal_power_w)
        return np.minimum(scale * total_power_w(shape), self.seat.max_power_w)

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        shape = self._shape(feedback, memory, outlook)
        if self.seat.utility == "target":
            power_w = self._power_w(feedback, outlook, shape)
        else:  # as much as water-filling would spend
            power_w = total_power_w(super().fill(feedback, memory, outlook))
        return project_scaled(shape, power_w, self.seat.caps_w)


class ForecastMXL(_ShapedByMXL, ForecastWaterFilling):
    """On the forecast and with the margin of `ForecastWaterFilling`."""

    def __init__(
        self,
        seat: Seat,
        eta: Numbers = 0.2,
        discount: Numbers = 0.05,
        margin: Numbers = -0.1,
        smoothing: Numbers = 0.8,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, margin, smoothing, seed)
        self.eta, self.discount = eta, discount


class ForecastMetricMXL(_ShapedByMXL, ForecastPricing):
    """On the forecasts and with the margin of `ForecastPricing`."""

    def __init__(
        self,
        seat: Seat,
        eta: Numbers = 0.5,
        discount: Numbers = 0.1,
        margin: Numbers = -0.4,
        opening: Numbers = 0.06,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, margin, opening=opening, seed=seed)
        self.eta, self.discount = eta, discount
