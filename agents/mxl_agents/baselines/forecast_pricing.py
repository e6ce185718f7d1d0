"""Water-filling on forecasts of the channel and the prices: the strongest classical agent of a team."""

import numpy as np

from mxl_agents.agent import Memory, by_row, editable, rows, zero_blocks
from mxl_agents.baselines.cooperative import require_built_in
from mxl_agents.baselines.forecast_filling import ForecastRule, Outlook
from mxl_agents.baselines.margins import Tally, aim_nats, count_errors, empty_tally, filling_for
from mxl_agents.baselines.tracking import ChannelTracker, forecast_channel
from mxl_agents.baselines.wiener import WienerBank, as_coordinates, modes_of
from mxl_gym import Feedback, Seat
from mxl_gym.control import from_spectrum, identity, priced_water_fill, spectrum
from mxl_gym.support import Array, Numbers

# Chosen on validation seeds. A weight is that of the newest report.
_ERROR_WEIGHT = 0.2
_LAGS, _LINEARITY = 10, 0.25
_PRICE_EXPONENT = 0.93  # the highest prices last the least
_MOST_LOG = 60.0
_PRICE_WEIGHT, _USE_WEIGHT = 0.3, 0.2  # in the running means of the price and of the covariance
_USE_FLOOR = 0.3  # of a mode's even share, so that an unused direction stays within reach
_SETTLING_FRAMES = 4.0  # the time constant of the start
_EASED_AIM, _EASED_LOG_PRICE = 0.09, 0.55  # how far an `ease` of 1 moves each at first
_STRAIN_WEIGHT, _FULL_STRAIN = 0.1, 0.5  # the latter as a share of the nominal power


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
        ease: how far it aims lower and heeds prices more in the first frames, until the team has settled.
        spill: the share of a subcarrier's lowest price that is added to all its directions.
        relief: how much less a connection heeds prices if it has needed much power of late.

    Patience, habit and inertia make a connection predictable to its neighbours. That pays where forecasts
    fail: at speed, and with late reports.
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
        ease: Numbers = 0.0,
        spill: Numbers = 0.0,
        relief: Numbers = 0.0,
    ) -> None:
        super().__init__(seat, seed)
        require_built_in(seat)
        self.margin, self.trend, self.weight = margin, trend, weight
        self.opening, self.smoothing = opening, smoothing
        self.patience, self.habit, self.inertia = patience, habit, inertia
        self.ease, self.spill, self.relief = ease, spill, relief
        channel_bank, self._prices = (
            WienerBank(name, seat, smoothing, trend, _LAGS) for name in ("channel", "metric")
        )
        self._channel = ChannelTracker(seat, channel_bank, linearity=_LINEARITY)

    def start(self, feedback: Feedback) -> Memory:
        prices = self._prices.start(len(feedback.frames)) | {"strain": np.zeros(len(feedback.frames))}
        if np.any(self.patience) or np.any(self.habit):
            prices |= dict.fromkeys(("usual_price", "usual_use"), zero_blocks(self.seat, feedback))
            prices["prices_heard"] = np.zeros(len(feedback.frames))
        return self._channel.start(feedback) | empty_tally(self.seat, feedback) | prices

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

    def _easing(self, feedback: Feedback) -> Array:
        return self.ease * np.exp(-feedback.frames / _SETTLING_FRAMES)

    def _price_weight(self, feedback: Feedback, memory: Memory) -> Array:
        """(E, 1, 1)."""
        strain = np.minimum(feedback.power_w / (_FULL_STRAIN * feedback.nominal_power_w), 1.0)
        memory["strain"] = memory["strain"] + _STRAIN_WEIGHT * (strain - memory["strain"])
        change = _EASED_LOG_PRICE * self._easing(feedback) - self.relief * memory["strain"]
        return (self.weight * np.exp(change))[:, None, None]

    def _metric(self, feedback: Feedback, memory: Memory) -> tuple[Array, Array]:
        costs, axes = feedback.metric_modes
        forecast = self._prices.predict(memory, as_coordinates(np.log(costs), axes), feedback.fresh)
        logs, axes = modes_of(forecast.ahead, self.seat.tx_antennas)
        prices = self._price_weight(feedback, memory) * np.expm1(logs.clip(0.0, _MOST_LOG)) ** _PRICE_EXPONENT
        prices += np.reshape(self.spill, (-1, 1, 1)) * prices.min(axis=-1, keepdims=True)
        if "usual_price" in memory:
            return self._steadied(feedback, memory, from_spectrum(prices, axes))
        return 1.0 + prices, axes

    def outlook(self, feedback: Feedback, memory: Memory) -> Outlook:
        track, reports, _ = self._channel.hear(feedback, memory)
        errors = count_errors(editable(Tally, memory), track.expected, reports, _ERROR_WEIGHT)
        channel, (costs, axes) = forecast_channel(track, reports), self._metric(feedback, memory)
        gains, directions = modes_in_metric(channel.gains, channel.vectors, costs, axes)
        filling = filling_for(gains, feedback.target_nats, np.empty(0))
        rate_nats = aim_nats(reports, filling, errors.rms_nats, by_row(self.margin))
        rate_nats *= 1 - _EASED_AIM * self._easing(feedback)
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
