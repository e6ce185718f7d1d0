"""From any kind of report to a forecast of the next frame's channel.

What is forecast is log(I + q G), with q a mode's share of the nominal power: the nats that q would carry.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, by_row, editable, require_papers_gradient
from mxl_agents.baselines import estimation
from mxl_agents.baselines.batches import as_coordinates, of_row
from mxl_agents.baselines.estimation import ChannelEstimate
from mxl_agents.baselines.wiener import Bank, Prediction, Series, WienerBank, predict_series
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_spectrum
from mxl_gym.compiled import agent_kernel
from mxl_gym.support import Array, Numbers

_MOST_NATS = 200.0  # of one mode


class Reports(NamedTuple):
    """What kernels need of a `Feedback`, with the reported channel's modes or their estimate."""

    gains: Array  # (E, K, M) in 1/W
    vectors: Array  # (E, K, M, M)
    covariance: Array  # (E, K, M, M) in W
    fresh: Array  # (E,), like the rest
    rate_nats: Array
    target_nats: Array
    tolerance: Array
    nominal_power_w: Array


class ChannelForecast(NamedTuple):
    """Of E episodes."""

    gains: Array  # (E, K, M) in 1/W
    vectors: Array  # (E, K, M, M)
    is_known: Array  # (E,): whether a report has arrived. Until then, the gains are 0
    reported: tuple[Array, Array]  # the newest report's gains and vectors
    prediction: Prediction  # the bank's


class Expected(NamedTuple):
    """What a tracker remembers of its last forecast."""

    gains: Array  # as in a `ChannelForecast`, like the next two
    vectors: Array
    is_known: Array
    report: Array  # (E, K, M^2): the coordinates that the next report should have


class Track(NamedTuple):
    """A `ChannelTracker` and its memory, as kernels take them."""

    bank: Bank
    linearities: Array  # `by_row`
    series: Series
    expected: Expected


def mode_share_w(seat: Seat, feedback: Feedback) -> Array:
    """q, as (E, 1, 1)."""
    return feedback.nominal_power_w[:, None, None] / seat.dimensions


@agent_kernel
def compressed(gains: Array, vectors: Array, nominal_w: Array, linearities: Array) -> Array:
    """The coordinates, (E, K, M^2), of what is forecast of channels with these modes."""
    (count, subcarriers, m), values = gains.shape, np.empty(gains.shape)
    for row in range(count):
        share_w, linearity = nominal_w[row] / (subcarriers * m), of_row(linearities, row)
        for k in range(subcarriers):
            for i in range(m):
                nats = math.log1p(share_w * gains[row, k, i])
                values[row, k, i] = math.expm1(linearity * nats) / linearity if linearity else nats
    return as_coordinates(values, vectors)


@agent_kernel
def _expand(coordinates: Array, nominal_w: Array, linearities: Array, gains: Array, vectors: Array) -> None:
    """The inverse of `compressed`, into the `gains` and `vectors`."""
    count, subcarriers, m = gains.shape
    for row in range(count):
        share_w, linearity = nominal_w[row] / (subcarriers * m), of_row(linearities, row)
        values, axes = compiled_spectrum(coordinates[row].reshape(subcarriers * m * m), m)
        for k in range(subcarriers):
            for i in range(m):
                value = max(values[k, i], 0.0)
                nats = math.log1p(linearity * value) / linearity if linearity else value
                gains[row, k, i] = math.expm1(min(nats, _MOST_NATS)) / share_w
                for j in range(m):
                    vectors[row, k, j, i] = axes[k, j, i]


@agent_kernel
def forecast_channel(track: Track, reports: Reports) -> ChannelForecast:
    """Call it once a frame. It edits the `track`."""
    expected, nominal_w, linearities = track.expected, reports.nominal_power_w, track.linearities
    newest = compressed(reports.gains, reports.vectors, nominal_w, linearities)
    prediction = predict_series(track.bank, track.series, newest, reports.fresh)
    _expand(prediction.ahead, nominal_w, linearities, expected.gains, expected.vectors)
    report = track.series.due if track.bank.delay_frames else prediction.ahead
    for row in range(len(report)):
        expected.is_known[row] |= reports.fresh[row]
        for k in range(report.shape[1]):
            for entry in range(report.shape[2]):
                expected.report[row, k, entry] = report[row, k, entry]
    reported = reports.gains, reports.vectors
    return ChannelForecast(expected.gains, expected.vectors, expected.is_known, reported, prediction)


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
        self._seat, self._bank, self._linearities = seat, bank, by_row(linearity)
        self.estimates = estimation.is_needed(seat) if estimates is None else estimates
        if self.estimates and seat.feedback == "gradient":
            require_papers_gradient(seat)

    def start(self, feedback: Feedback) -> Memory:
        """The memory of episodes that have heard nothing."""
        seat, count = self._seat, len(feedback.frames)
        modes = count, seat.subcarriers, seat.tx_antennas
        memory = self._bank.start(count) | {
            "expected_gains": np.zeros(modes),
            "expected_vectors": np.zeros((*modes, seat.tx_antennas), complex),
            "expected_is_known": np.zeros(count, bool),
            "expected_report": np.zeros((count, seat.subcarriers, seat.tx_antennas**2)),
        }
        return memory | estimation.empty_memory(seat, feedback) if self.estimates else memory

    def _estimate(self, feedback: Feedback, memory: Memory) -> ChannelEstimate:
        gains, vectors = np.empty_like(memory["expected_gains"]), np.empty_like(memory["expected_vectors"])
        _expand(memory["expected_report"], feedback.nominal_power_w, self._linearities, gains, vectors)
        snrs = mode_share_w(self._seat, feedback) * gains
        estimation.expect(memory, snrs, vectors, memory["expected_is_known"])
        return estimation.estimate(self._seat, feedback, memory, self._seat.reports_rate_gradient)

    def hear(self, feedback: Feedback, memory: Memory) -> tuple[Track, Reports, ChannelEstimate | None]:
        """What `forecast_channel` takes, and the estimate if there is one. Call it once a frame."""
        estimate = self._estimate(feedback, memory) if self.estimates else None
        gains, vectors = (estimate.gains, estimate.vectors) if estimate else feedback.modes
        reports = Reports(
            gains,
            vectors,
            feedback.covariance,
            feedback.fresh,
            feedback.rate_nats,
            feedback.target_nats,
            feedback.tolerance,
            feedback.nominal_power_w,
        )
        expected = editable(Expected, memory, "expected_")
        return (
            Track(self._bank.compiled, self._linearities, self._bank.series(memory), expected),
            reports,
            estimate,
        )

    def forecast(self, feedback: Feedback, memory: Memory) -> ChannelForecast:
        """`hear`, and then `forecast_channel`."""
        return forecast_channel(*self.hear(feedback, memory)[:2])
