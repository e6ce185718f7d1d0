"""From any kind of report to a forecast of the next frame's channel.

What is forecast is log(I + q G), with q a mode's share of the nominal power: the nats that q would carry.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import by_row, require_papers_gradient
from mxl_agents.baselines import estimation
from mxl_agents.baselines.batches import Spectra, as_coordinates, of_row, overwrite
from mxl_agents.baselines.estimation import (
    ChannelEstimate,
    Estimator,
    Sent,
    estimate_channel,
    exact_channel,
    expect,
)
from mxl_agents.baselines.wiener import Bank, Prediction, Series, empty_series, predict_series
from mxl_gym import Feedback, InputError, Seat
from mxl_gym.arithmetic import compiled_spectrum
from mxl_gym.codec import Reports, codec_of, reports_of
from mxl_gym.compiled import agent_helper, agent_kernel
from mxl_gym.support import Array, Numbers

_MOST_NATS = 200.0  # of one mode


class ChannelForecast(NamedTuple):
    """Of E episodes."""

    gains: Array  # (E, K, M) in 1/W
    vectors: Array  # (E, K, M, M)
    is_known: Array  # (E,): whether a report has arrived. Until then, the gains are 0
    reported: ChannelEstimate  # the channel in the newest report
    prediction: Prediction  # the bank's


class Expected(NamedTuple):
    """What a tracker remembers of its last forecast."""

    gains: Array  # as in a `ChannelForecast`, like the next two
    vectors: Array
    is_known: Array
    report: Array  # (E, K, M^2): the coordinates that the next report should have


class Track(NamedTuple):
    """All that a tracker remembers of E episodes."""

    series: Series
    expected: Expected
    sent: Sent | None  # where it estimates the channel


class Tracker(NamedTuple):
    """A `ChannelTracker` as kernels take it."""

    bank: Bank
    linearities: Array  # `by_row`
    estimator: Estimator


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


@agent_helper
def _expanded(coordinates: Array, m: int, nominal_w: Array, linearities: Array) -> Spectra:
    """The inverse of `compressed`."""
    (gains, vectors), subcarriers = compiled_spectrum(coordinates, m), coordinates.shape[1]
    for row in range(len(gains)):
        share_w, linearity = nominal_w[row] / (subcarriers * m), of_row(linearities, row)
        for k in range(subcarriers):
            for i in range(m):
                value = max(gains[row, k, i], 0.0)
                nats = math.log1p(linearity * value) / linearity if linearity else value
                gains[row, k, i] = math.expm1(min(nats, _MOST_NATS)) / share_w
    return gains, vectors


@agent_helper
def _reported(
    tracker: Tracker, expected: Expected, sent: Sent | None, reports: Reports, other_slopes: Array
) -> ChannelEstimate:
    if sent is None:  # numba then compiles none of the rest
        return exact_channel(reports.modes)
    if not len(reports.modes[0]):
        nominal_w, m = reports.nominal_power_w, expected.gains.shape[2]
        gains, vectors = _expanded(expected.report, m, nominal_w, tracker.linearities)
        expect(sent, gains, vectors, nominal_w, expected.is_known)
    return estimate_channel(tracker.estimator, sent, reports, other_slopes)


@agent_kernel
def forecast_channel(
    tracker: Tracker, track: Track, reports: Reports, other_slopes: Array
) -> ChannelForecast:
    """Call it once a frame, with what `ChannelTracker.hear` gives. It edits the `track`."""
    expected, nominal_w, linearities = track.expected, reports.nominal_power_w, tracker.linearities
    reported = _reported(tracker, expected, track.sent, reports, other_slopes)
    newest = compressed(reported.gains, reported.vectors, nominal_w, linearities)
    prediction = predict_series(tracker.bank, track.series, newest, reports.fresh)
    gains, vectors = _expanded(prediction.ahead, expected.gains.shape[2], nominal_w, linearities)
    overwrite(expected.gains, gains)
    overwrite(expected.vectors, vectors)
    overwrite(expected.report, track.series.due if tracker.bank.delay_frames else prediction.ahead)
    for row in range(len(gains)):
        expected.is_known[row] |= reports.fresh[row]
    return ChannelForecast(expected.gains, expected.vectors, expected.is_known, reported, prediction)


class ChannelTracker:
    """Estimates each reported channel if need be, and forecasts the next.

    Args:
        seat: whose channel it is.
        bank: forecasts it.
        estimates: whether to estimate the channel; by default, unless it is reported exactly.
        linearity: above 0, ((I + q G)^linearity - I) / linearity is forecast in place of the logarithm.
        prices: whether its reports hold the metric too.
    """

    def __init__(
        self,
        seat: Seat,
        bank: Bank,
        estimates: bool | None = None,
        linearity: Numbers = 0.0,
        prices: bool = False,
    ) -> None:
        self.estimates = estimation.is_needed(seat) if estimates is None else estimates
        if self.estimates and seat.feedback == "gradient":
            require_papers_gradient(seat)
        if not (self.estimates or estimation.has_channel(seat)):
            raise InputError(f"feedback='{seat.feedback}' does not hold the channel")
        estimator = Estimator(float(seat.gradient_noise), seat.reports_rate_gradient)
        self._seat, self.codec = seat, codec_of(seat, prices)
        self.compiled = Tracker(bank, by_row(linearity), estimator)

    def start(self, feedback: Feedback) -> Track:
        """Of episodes that have heard nothing."""
        seat, count = self._seat, len(feedback.frames)
        modes = count, seat.subcarriers, seat.tx_antennas
        expected = Expected(
            gains=np.zeros(modes),
            vectors=np.zeros((*modes, seat.tx_antennas), complex),
            is_known=np.zeros(count, bool),
            report=np.zeros((count, seat.subcarriers, seat.tx_antennas**2)),
        )
        sent = estimation.nothing_sent(seat, feedback) if self.estimates else None
        return Track(empty_series(self.compiled.bank, count, seat.subcarriers), expected, sent)

    def hear(self, feedback: Feedback, track: Track) -> tuple[Reports, Array]:
        """This frame's `feedback` as kernels take it: the reports, and the `estimation.other_slopes`."""
        return reports_of(self.codec, feedback), estimation.other_slopes(self._seat, feedback, track.sent)

    def forecast(self, feedback: Feedback, track: Track) -> ChannelForecast:
        """`forecast_channel` of decoded observations."""
        return forecast_channel(self.compiled, track, *self.hear(feedback, track))
