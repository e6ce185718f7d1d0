"""Water-filling on a forecast: the strongest classical agent for a rate target, and the base of its kin."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, by_row, editable, spread, where
from mxl_agents.baselines.batches import of_row
from mxl_agents.baselines.estimation import ChannelEstimate
from mxl_agents.baselines.flat_model import log_sinr
from mxl_agents.baselines.margins import (
    RateErrors,
    Tally,
    aim_nats,
    count_errors,
    empty_tally,
    filling_for,
    mask_w,
)
from mxl_agents.baselines.tracking import ChannelForecast, ChannelTracker, Reports, Track, forecast_channel
from mxl_agents.baselines.wiener import WienerBank
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_kernel
from mxl_gym.control import Objective, from_spectrum, mode_powers
from mxl_gym.support import Array, Numbers

# Chosen on validation seeds. A weight is that of the newest report.
_ERROR_WEIGHT = 0.04
_NEED_SMOOTHING = 0.95


class Outlook(NamedTuple):
    """What a rule expects of the next frame in E episodes, and the rate that it therefore aims at."""

    channel: ChannelForecast
    errors: RateErrors
    aim_nats: Array  # (E,)
    # The forecast's modes. Under prices, a direction's length makes a watt along it cost the team one watt.
    gains: Array  # (E, K, M) in 1/W
    directions: Array  # (E, K, M, M), as columns
    metric: tuple[Array, Array] | None = None  # the forecast's eigenvalues and eigenvectors, under prices


class _Aiming(NamedTuple):
    """How `ForecastWaterFilling` sets its aim in one frame."""

    caps_w: Array  # a `mask_w`
    margins: Array  # `by_row`, like the next
    corrections: Array
    needed_w: Array  # (E,): the power that the target will need, where that has its own forecast; or (0,)


@agent_kernel
def _outlook(rule: _Aiming, track: Track, tally: Tally, reports: Reports) -> Outlook:
    """It edits the `track` and the `tally`."""
    needed_w, corrections = rule.needed_w, rule.corrections
    errors = count_errors(tally, track.expected, reports, _ERROR_WEIGHT)
    channel = forecast_channel(track, reports)
    gains = channel.gains
    if len(needed_w):  # scale the forecast until it needs just that
        unscaled_w = filling_for(gains, reports.target_nats, np.empty(0)).power_w
        for row in range(len(gains)):
            for k in range(gains.shape[1]):
                for i in range(gains.shape[2]):
                    gains[row, k, i] *= unscaled_w[row] / needed_w[row]
    filling = filling_for(gains, reports.target_nats, rule.caps_w)
    aims_nats = aim_nats(reports, filling, errors.rms_nats, rule.margins)
    for row in range(len(gains)):
        expected_error = of_row(corrections, row) * errors.newest_nats[row]
        aims_nats[row] = max(aims_nats[row] - expected_error, 0.0)
    return Outlook(channel, errors, aims_nats, gains, channel.vectors, None)


class ForecastRule(Agent):
    """Forecasts the next frame, sets the rate to aim at, and fills for it. Subclasses say how."""

    relies_on = (*Agent.relies_on, "feedback_delay_frames")
    opening: Numbers = 1.0  # the share of the nominal power that it plays until a report arrives

    def outlook(self, feedback: Feedback, memory: Memory) -> Outlook:
        """Take this frame's `feedback` into `memory`."""
        raise NotImplementedError

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        """The covariances, (E, K, M, M) in W."""
        raise NotImplementedError

    def objective(self, feedback: Feedback, outlook: Outlook) -> Objective:
        """Only the target utility has a kink to keep clear of."""
        has_target = self.seat.utility == "target"
        return Objective(outlook.aim_nats, feedback.tolerance) if has_target else feedback.objective

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        outlook = self.outlook(feedback, memory)
        covariances, is_known = self.fill(feedback, memory, outlook), outlook.channel.is_known
        if is_known.all():
            return covariances
        return where(is_known, covariances, spread(self.seat, self.opening * feedback.nominal_power_w))


class ForecastWaterFilling(ForecastRule):
    """Water-fills on a forecast of the channel, which it estimates where the report lacks it.

    Args:
        seat: the connection that it plays.
        margin: is added to the best Gaussian margin, in rms rate errors.
        smoothing: the weight that the predictors' past errors keep at each report.
        seed: unused.
        estimates: as for `ChannelTracker`, like the next.
        linearity: from 0, which forecasts the logarithm of the channel, to 1, which forecasts the channel.
        correction: the share of the newest rate error that it expects again, and takes off its aim.
    """

    def __init__(
        self,
        seat: Seat,
        margin: Numbers = -0.1,
        smoothing: Numbers = 0.8,
        seed: int = 0,
        estimates: bool | None = None,
        linearity: Numbers = 0.0,
        correction: Numbers = 0.0,
    ) -> None:
        super().__init__(seat, seed)
        self.margin, self.smoothing = margin, smoothing
        self.linearity, self.correction = linearity, correction
        self._channel = ChannelTracker(seat, WienerBank("channel", seat, smoothing), estimates, linearity)
        self._needs = WienerBank("need", replace(seat, subcarriers=1, tx_antennas=1), _NEED_SMOOTHING)
        is_noisy = seat.estimation_error > 0 or (seat.feedback == "gradient" and seat.gradient_noise > 0)
        self._follows_rate = self._channel.estimates and is_noisy and seat.utility == "target"

    def start(self, feedback: Feedback) -> Memory:
        needs = self._needs.start(len(feedback.frames)) if self._follows_rate else {}
        return self._channel.start(feedback) | empty_tally(self.seat, feedback) | needs

    def _needed_w(self, feedback: Feedback, memory: Memory, estimate: ChannelEstimate) -> Array:
        """Noise makes the matrices' forecast lag. The rate is exact, so the needed power gets its own."""
        seat = self.seat
        shift = log_sinr(seat, feedback.target_nats) - log_sinr(seat, seat.target_nats)  # a jump is no fading
        reported = (estimate.need - shift)[:, None, None]
        need = self._needs.predict(memory, reported, feedback.fresh).ahead[:, 0, 0] + shift
        return feedback.nominal_power_w * np.exp(need)

    def outlook_and_estimate(
        self, feedback: Feedback, memory: Memory
    ) -> tuple[Outlook, ChannelEstimate | None]:
        """`outlook`, and the reported channel's estimate if it needs one."""
        track, reports, estimate = self._channel.hear(feedback, memory)
        needed_w = (
            self._needed_w(feedback, memory, estimate) if estimate and self._follows_rate else np.empty(0)
        )
        rule = _Aiming(mask_w(self.seat), by_row(self.margin), by_row(self.correction), needed_w)
        return _outlook(rule, track, editable(Tally, memory), reports), estimate

    def outlook(self, feedback: Feedback, memory: Memory) -> Outlook:
        return self.outlook_and_estimate(feedback, memory)[0]

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        seat, objective = self.seat, self.objective(feedback, outlook)
        powers_w = mode_powers(outlook.gains, objective, seat.max_power_w, seat.caps_w)
        return from_spectrum(powers_w, outlook.directions)
