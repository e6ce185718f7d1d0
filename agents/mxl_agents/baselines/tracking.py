"""From any kind of report to a forecast of the next frame's channel.

What is forecast is log(I + q G), with q a mode's share of the nominal power: the nats that q would carry.
"""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, require_papers_gradient
from mxl_agents.baselines import estimation
from mxl_agents.baselines.estimation import ChannelEstimate
from mxl_agents.baselines.wiener import Prediction, WienerBank, as_coordinates, modes_of
from mxl_gym import Feedback, Seat
from mxl_gym.support import Array, Numbers

_MOST_NATS = 200.0  # of one mode
_LEAST_LINEARITY = 1e-12  # which is the logarithm, to rounding


class ChannelForecast(NamedTuple):
    """Of E episodes."""

    gains: Array  # (E, K, M) in 1/W
    vectors: Array  # (E, K, M, M)
    is_known: Array  # (E,): whether a report has arrived. Until then, the gains are 0
    reported: tuple[Array, Array]  # the newest report's gains and vectors
    prediction: Prediction  # the bank's
    estimate: ChannelEstimate | None  # where the reports lack the exact channel


def mode_share_w(seat: Seat, feedback: Feedback) -> Array:
    """q, as (E, 1, 1)."""
    return feedback.nominal_power_w[:, None, None] / seat.dimensions


class ChannelTracker:
    """Estimates each reported channel if need be, and forecasts the next.

    Args:
        seat: whose channel it is.
        bank: forecasts it.
        estimates: whether to estimate the channel; by default, unless it is reported exactly.
        linearity: above 0, ((I + q G)^linearity - I) / linearity is forecast in place of the logarithm.
    """

    def __init__(
        self, seat: Seat, bank: WienerBank, estimates: bool | None = None, linearity: Numbers = 0.0
    ) -> None:
        self._seat, self._bank = seat, bank
        self._linearity = (
            np.maximum(linearity, _LEAST_LINEARITY).reshape(-1, 1, 1) if np.any(linearity) else None
        )
        self.estimates = estimation.is_needed(seat) if estimates is None else estimates
        if self.estimates and seat.feedback == "gradient":
            require_papers_gradient(seat)

    def start(self, feedback: Feedback) -> Memory:
        """The memory of episodes that have heard nothing."""
        count = len(feedback.frames)
        memory = self._bank.start(count) | {"is_known": np.zeros(count, bool)}
        return memory | estimation.empty_memory(self._seat, feedback) if self.estimates else memory

    def _compressed(self, snrs: Array, vectors: Array) -> Array:
        nats = np.log1p(snrs)
        return as_coordinates(
            nats if self._linearity is None else np.expm1(self._linearity * nats) / self._linearity, vectors
        )

    def _expanded(self, coordinates: Array) -> tuple[Array, Array]:
        values, vectors = modes_of(coordinates, self._seat.tx_antennas)
        values = np.maximum(values, 0.0)
        nats = values if self._linearity is None else np.log1p(self._linearity * values) / self._linearity
        return np.expm1(np.minimum(nats, _MOST_NATS)), vectors

    def forecast(self, feedback: Feedback, memory: Memory) -> ChannelForecast:
        """Call it once a frame."""
        seat, share_w, estimate = self._seat, mode_share_w(self._seat, feedback), None
        if self.estimates:
            estimate = estimation.estimate(seat, feedback, memory, seat.reports_rate_gradient)
        gains, vectors = reported = (estimate.gains, estimate.vectors) if estimate else feedback.modes
        memory["is_known"] = is_known = memory["is_known"] | feedback.fresh
        prediction = self._bank.predict(memory, self._compressed(share_w * gains, vectors), feedback.fresh)
        snrs, vectors = due = self._expanded(prediction.ahead)
        if estimate:
            if seat.feedback_delay_frames:
                due = self._expanded(prediction.next_report)
            estimation.expect(memory, *due, is_known)
        return ChannelForecast(snrs / share_w, vectors, is_known, reported, prediction, estimate)
