"""Water-filling on a forecast: the strongest classical agents for a rate target, alone and in a team."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, rows, spread, where, zero_blocks
from mxl_agents.baselines.cooperative import require_built_in
from mxl_agents.baselines.flat_model import log_sinr
from mxl_agents.baselines.margins import ErrorTracker, RateErrors, aim_nats, filling_for
from mxl_agents.baselines.tracking import ChannelForecast, ChannelTracker
from mxl_agents.baselines.wiener import WienerBank, as_coordinates, modes_of
from mxl_gym import Feedback, Seat
from mxl_gym.control import Objective, from_spectrum, identity, mode_powers, priced_water_fill, spectrum
from mxl_gym.support import Array, Numbers

# Chosen on validation seeds. A weight is that of the newest report.
_ERROR_WEIGHT, _TEAM_ERROR_WEIGHT = 0.04, 0.2
_NEED_SMOOTHING = 0.95
_TEAM_LAGS, _TEAM_EXPONENT = 10, 0.25
_PRICE_EXPONENT = 0.93  # the highest prices last the least
_MOST_LOG = 60.0
_PRICE_WEIGHT, _USE_WEIGHT = 0.3, 0.2  # in the running means of the price and of the covariance
_USE_FLOOR = 0.3  # of a mode's even share, so that an unused direction stays within reach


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
        estimates: as for `ChannelTracker`.
    """

    def __init__(
        self,
        seat: Seat,
        margin: Numbers = -0.1,
        smoothing: Numbers = 0.8,
        seed: int = 0,
        estimates: bool | None = None,
    ) -> None:
        super().__init__(seat, seed)
        self.margin, self.smoothing = margin, smoothing
        self._channel = ChannelTracker(seat, WienerBank("channel", seat, smoothing), estimates)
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
        rate_nats = aim_nats(feedback, filling, errors, self.margin)
        return Outlook(channel, errors, rate_nats, channel.gains, channel.vectors)

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        seat, objective = self.seat, self.objective(feedback, outlook)
        powers_w = mode_powers(outlook.gains, objective, seat.max_power_w, seat.caps_w)
        return from_spectrum(powers_w, outlook.directions)


class ForecastPricing(ForecastRule):
    """Water-fills on forecasts of both the channel and the metric C = I + nominal power x price.

    Args:
        seat: the connection that it plays.
        margin: as for `ForecastWaterFilling`.
        trend: how much of the predicted change of the channel, and of log C, it believes.
        weight: of the forecast price.
        opening: the share of the nominal power that it plays until a report arrives.
        smoothing: as for `ForecastWaterFilling`.
        seed: unused.
        patience: how far it moves the forecast price towards the price's running mean.
        habit: how much more a direction costs that it has used little of late.
        inertia: the share of the last covariance that it keeps.

    The last three make a connection predictable to its neighbours. That pays where forecasts fail: at
    speed, and with late reports.
    """

    needs = "prices"

    def __init__(
        self,
        seat: Seat,
        margin: Numbers = -0.4,
        trend: Numbers = 0.8,
        weight: Numbers = 1.1,
        opening: Numbers = 0.06,
        smoothing: Numbers = 0.9,
        seed: int = 0,
        patience: Numbers = 0.0,
        habit: Numbers = 0.0,
        inertia: Numbers = 0.0,
    ) -> None:
        super().__init__(seat, seed)
        require_built_in(seat)
        self.margin, self.trend, self.weight = margin, trend, weight
        self.opening, self.smoothing = opening, smoothing
        self.patience, self.habit, self.inertia = patience, habit, inertia
        channel_bank, self._prices = (
            WienerBank(name, seat, smoothing, trend, _TEAM_LAGS) for name in ("channel", "metric")
        )
        self._channel = ChannelTracker(seat, channel_bank, exponent=_TEAM_EXPONENT)
        self._errors = ErrorTracker(seat, _TEAM_ERROR_WEIGHT)

    def start(self, feedback: Feedback) -> Memory:
        prices = self._prices.start(len(feedback.frames))
        if np.any(self.patience) or np.any(self.habit):
            prices |= dict.fromkeys(("usual_price", "usual_use"), zero_blocks(self.seat, feedback))
            prices["prices_heard"] = np.zeros(len(feedback.frames))
        return self._channel.start(feedback) | self._errors.start(feedback) | prices

    def _steadied(self, feedback: Feedback, memory: Memory, price: Array) -> tuple[Array, Array]:
        """The spectrum of the metric for this forecast `price`, under `patience` and `habit`."""
        unit = identity(self.seat.tx_antennas)
        memory["prices_heard"] = heard = memory["prices_heard"] + feedback.fresh
        weight = rows(feedback.fresh * np.maximum(_PRICE_WEIGHT, 1 / np.maximum(heard, 1)))
        memory["usual_price"] = (1 - weight) * memory["usual_price"] + weight * (feedback.metric - unit)
        use = feedback.covariance * rows(self.seat.dimensions / (feedback.power_w + 1e-100))
        memory["usual_use"] = (1 - _USE_WEIGHT) * memory["usual_use"] + _USE_WEIGHT * use

        metric = unit + price + rows(self.patience) * (memory["usual_price"] - price)
        uses, axes = spectrum(memory["usual_use"])
        root = from_spectrum((uses + _USE_FLOOR) ** (-np.reshape(self.habit, (-1, 1, 1)) / 2), axes)
        costs, axes = spectrum(root @ metric @ root)
        return np.maximum(costs, 1.0), axes

    def _metric(self, feedback: Feedback, memory: Memory) -> tuple[Array, Array]:
        costs, axes = feedback.metric_modes
        forecast = self._prices.predict(memory, as_coordinates(np.log(costs), axes), feedback.fresh)
        logs, axes = modes_of(forecast.ahead, self.seat.tx_antennas)
        prices = np.reshape(self.weight, (-1, 1, 1)) * np.expm1(logs.clip(0.0, _MOST_LOG)) ** _PRICE_EXPONENT
        if "usual_price" in memory:
            return self._steadied(feedback, memory, from_spectrum(prices, axes))
        return 1.0 + prices, axes

    def outlook(self, feedback: Feedback, memory: Memory) -> Outlook:
        channel, (costs, axes) = self._channel.forecast(feedback, memory), self._metric(feedback, memory)
        errors = self._errors.update(feedback, memory, channel.gains, channel.vectors)
        gains, directions = modes_in_metric(channel.gains, channel.vectors, costs, axes)
        rate_nats = aim_nats(feedback, filling_for(gains, feedback.target_nats), errors, self.margin)
        return Outlook(channel, errors, rate_nats, gains, directions, (costs, axes))

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        assert outlook.metric
        gram = from_spectrum(outlook.channel.gains, outlook.channel.vectors)
        metric, objective = from_spectrum(*outlook.metric), self.objective(feedback, outlook)
        best = priced_water_fill(gram, metric, objective, self.seat.max_power_w, self.seat.caps_w)
        return best + rows(self.inertia) * (feedback.covariance - best)


def modes_in_metric(gains: Array, vectors: Array, costs: Array, axes: Array) -> tuple[Array, Array]:
    """The eigenvalues of C^-1/2 G C^-1/2, and C^-1/2 times its eigenvectors, from the spectra of G and C."""
    root = from_spectrum(costs**-0.5, axes)
    own_gains, own_vectors = spectrum(from_spectrum(gains, root @ vectors))
    return np.maximum(own_gains, 0.0), root @ own_vectors
