"""Water-filling on a forecast: the strongest classical agent for a rate target, and the base of its kin."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, spread, where
from mxl_agents.baselines.flat_model import log_sinr
from mxl_agents.baselines.margins import ErrorTracker, RateErrors, aim_nats, filling_for
from mxl_agents.baselines.tracking import ChannelForecast, ChannelTracker
from mxl_agents.baselines.wiener import WienerBank
from mxl_gym import Feedback, Seat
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
        self._errors = ErrorTracker(seat, _ERROR_WEIGHT)
        self._needs = WienerBank("need", replace(seat, subcarriers=1, tx_antennas=1), _NEED_SMOOTHING)
        is_noisy = seat.estimation_error > 0 or (seat.feedback == "gradient" and seat.gradient_noise > 0)
        self._follows_rate = self._channel.estimates and is_noisy and seat.utility == "target"

    def start(self, feedback: Feedback) -> Memory:
        needs = self._needs.start(len(feedback.frames)) if self._follows_rate else {}
        return self._channel.start(feedback) | self._errors.start(feedback) | needs

    def _scaled_to_rate(
        self, feedback: Feedback, memory: Memory, channel: ChannelForecast
    ) -> ChannelForecast:
        """Noise makes the matrices' forecast lag. The rate is exact, so the needed power gets its own."""
        assert channel.estimate
        seat = self.seat
        shift = log_sinr(seat, feedback.target_nats) - log_sinr(seat, seat.target_nats)  # a jump is no fading
        reported = (channel.estimate.need - shift)[:, None, None]
        need = self._needs.predict(memory, reported, feedback.fresh).ahead[:, 0, 0] + shift
        needed_w = filling_for(channel.gains, feedback.target_nats).power_w
        scale = needed_w / (feedback.nominal_power_w * np.exp(need))
        return channel._replace(gains=channel.gains * scale[:, None, None])

    def outlook(self, feedback: Feedback, memory: Memory) -> Outlook:
        channel = self._channel.forecast(feedback, memory)
        if self._follows_rate:
            channel = self._scaled_to_rate(feedback, memory, channel)
        errors = self._errors.update(feedback, memory, channel.gains, channel.vectors)
        filling = filling_for(channel.gains, feedback.target_nats, self.seat.caps_w)
        rate_nats = aim_nats(feedback, filling, errors, self.margin) - self.correction * errors.newest_nats
        return Outlook(channel, errors, np.maximum(rate_nats, 0.0), channel.gains, channel.vectors)

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        seat, objective = self.seat, self.objective(feedback, outlook)
        powers_w = mode_powers(outlook.gains, objective, seat.max_power_w, seat.caps_w)
        return from_spectrum(powers_w, outlook.directions)
