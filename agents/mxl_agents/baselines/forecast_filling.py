"""Water-filling on a forecast: the strongest classical agent for a rate target, and the base of its kin."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, by_row, editable, spread, where
from mxl_agents.baselines.batches import composed, of_row
from mxl_agents.baselines.flat_model import compiled_log_sinr, usable_modes
from mxl_agents.baselines.margins import (
    RateErrors,
    Tally,
    aim_nats,
    count_errors,
    empty_tally,
    filled_w,
    filling_for,
    mask_w,
)
from mxl_agents.baselines.one_call import OneCallAgent, suits_one_call
from mxl_agents.baselines.tracking import ChannelForecast, ChannelTracker, Track, Tracker, forecast_channel
from mxl_agents.baselines.wiener import Bank, Series, empty_series, predict_series, wiener_bank
from mxl_gym import Feedback, Seat
from mxl_gym.codec import Codec, Reports, compiled_decode, compiled_encode
from mxl_gym.compiled import agent_helper, agent_kernel, copied, shared_kernel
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


class FillingRule(NamedTuple):
    """`ForecastWaterFilling` as kernels take it."""

    tracker: Tracker
    max_power_w: float
    caps_w: Array  # a `mask_w`
    margins: Array  # `by_row`, like the next
    corrections: Array
    follows_rate: bool  # the needed power has its own forecast
    need_bank: Bank
    usable_modes: int
    base_target_nats: float


class FillingMemory(NamedTuple):
    """What it remembers of E episodes."""

    track: Track
    tally: Tally
    needs: Series | None  # wherever the channel is estimated, so that all such seats share their code


@agent_helper
def _follow_rate(rule: FillingRule, needs: Series | None, reports: Reports, channel: ChannelForecast) -> None:
    """Noise makes the matrices' forecast lag. The rate is exact, so the needed power gets its own forecast.

    The `channel`'s gains are scaled until they need just that.
    """
    if needs is None or not rule.follows_rate:
        return
    gains, modes, (count, subcarriers, m) = channel.gains, rule.usable_modes, channel.gains.shape
    shifts, reported = np.empty(count), np.empty((count, 1, 1))
    base = compiled_log_sinr(modes, rule.base_target_nats)
    for row in range(count):
        shifts[row] = compiled_log_sinr(modes, reports.target_nats[row]) - base  # a jump is no fading
        reported[row, 0, 0] = channel.reported.need[row] - shifts[row]
    ahead = predict_series(rule.need_bank, needs, reported, reports.fresh).ahead
    unscaled_w = filling_for(gains, reports.target_nats, np.empty(0)).power_w
    for row in range(count):
        needed_w = reports.nominal_power_w[row] * math.exp(ahead[row, 0, 0] + shifts[row])
        for k in range(subcarriers):
            for i in range(m):
                gains[row, k, i] *= unscaled_w[row] / needed_w


@shared_kernel
def filling_outlook(rule: FillingRule, past: FillingMemory, reports: Reports, other_slopes: Array) -> Outlook:
    """Call it once a frame, with what `ChannelTracker.hear` gives. It edits the `past`."""
    errors = count_errors(past.tally, past.track.expected, reports, _ERROR_WEIGHT)
    channel = forecast_channel(rule.tracker, past.track, reports, other_slopes)
    _follow_rate(rule, past.needs, reports, channel)
    filling = filling_for(channel.gains, reports.target_nats, rule.caps_w)
    aims_nats = aim_nats(reports, filling, errors.rms_nats, rule.margins)
    for row in range(len(aims_nats)):
        expected_error = of_row(rule.corrections, row) * errors.newest_nats[row]
        aims_nats[row] = max(aims_nats[row] - expected_error, 0.0)
    return Outlook(channel, errors, aims_nats, channel.gains, channel.vectors, None)


@agent_kernel
def _play_filling(
    codec: Codec, rule: FillingRule, before: FillingMemory, seen: Array
) -> tuple[Array, FillingMemory]:
    reports, past = compiled_decode(codec, seen), copied(before)
    outlook, nominal_w = filling_outlook(rule, past, reports, np.empty(0)), reports.nominal_power_w
    aim, is_known = (outlook.aim_nats, reports.tolerance), outlook.channel.is_known
    powers_w = filled_w(outlook.gains, is_known, aim, nominal_w, rule.max_power_w, rule.caps_w)
    return compiled_encode(codec, composed(powers_w, outlook.directions), nominal_w), past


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


class ForecastWaterFilling(ForecastRule, OneCallAgent):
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
        self.tracker = ChannelTracker(seat, wiener_bank(seat, smoothing), estimates, linearity)
        self._need_bank = wiener_bank(replace(seat, tx_antennas=1), _NEED_SMOOTHING)
        is_noisy = seat.estimation_error > 0 or (seat.feedback == "gradient" and seat.gradient_noise > 0)
        self._follows_rate = self.tracker.estimates and is_noisy and seat.utility == "target"
        self._is_one_call = type(self) is ForecastWaterFilling and suits_one_call(seat)

    @property
    def compiled(self) -> FillingRule:
        """With its present parameters."""
        return FillingRule(
            tracker=self.tracker.compiled,
            max_power_w=self.seat.max_power_w,
            caps_w=mask_w(self.seat),
            margins=by_row(self.margin),
            corrections=by_row(self.correction),
            follows_rate=self._follows_rate,
            need_bank=self._need_bank,
            usable_modes=usable_modes(self.seat),
            base_target_nats=self.seat.target_nats,
        )

    def start(self, feedback: Feedback) -> Memory:
        needs = empty_series(self._need_bank, len(feedback.frames), 1) if self.tracker.estimates else None
        return {"rule": FillingMemory(self.tracker.start(feedback), empty_tally(self.seat, feedback), needs)}

    def outlook(self, feedback: Feedback, memory: Memory) -> Outlook:
        past = editable(memory, "rule")
        return filling_outlook(self.compiled, past, *self.tracker.hear(feedback, past.track))

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        seat, objective = self.seat, self.objective(feedback, outlook)
        powers_w = mode_powers(outlook.gains, objective, seat.max_power_w, seat.caps_w)
        return from_spectrum(powers_w, outlook.directions)

    def _play(self, memory: Memory, seen: Array) -> Memory:
        actions, rule = _play_filling(self.tracker.codec, self.compiled, memory["rule"], seen)
        return {"rule": rule, "actions": actions}
