"""Water-filling on forecasts of the channel and the prices: the strongest classical agent of a team."""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, by_row, editable, rows, zero_blocks
from mxl_agents.baselines.batches import Spectra, as_coordinates, composed, multiplied, of_row
from mxl_agents.baselines.cooperative import require_built_in
from mxl_agents.baselines.forecast_filling import ForecastRule, Outlook
from mxl_agents.baselines.margins import Tally, aim_nats, count_errors, empty_tally, filling_for
from mxl_agents.baselines.tracking import ChannelTracker, Track, Tracker, forecast_channel
from mxl_agents.baselines.wiener import Bank, Series, empty_series, predict_series, wiener_bank
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_spectrum
from mxl_gym.codec import Reports
from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper, shared_kernel
from mxl_gym.control import from_spectrum, identity, priced_water_fill, spectrum, to_coordinates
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


class _Parameters(NamedTuple):
    """Those of `ForecastPricing` that its kernel reads, `by_row`."""

    margin: Array
    weight: Array
    patience: Array
    ease: Array
    spill: Array
    relief: Array


class _Habits(NamedTuple):
    """Without `patience` or `habit`, both have no rows."""

    usual_metric: Array  # (E, K, M^2)
    root: Array  # (E, K, M, M): of the factor by which a direction costs more


_NO_HABITS = _Habits(np.empty((0, 0, 0)), np.empty((0, 0, 0, 0), complex))


class PricingRule(NamedTuple):
    """`ForecastPricing` as kernels take it. The tracker's bank forecasts the metric too."""

    tracker: Tracker
    own: _Parameters
    habits: _Habits  # as of this frame


class PricingMemory(NamedTuple):
    """What it remembers of E episodes."""

    track: Track
    tally: Tally
    log_metrics: Series
    strain: Array  # (E,): the running mean of the power, from 0 to 1


@lean_helper
def _easing(own: _Parameters, frames: Array, row: int) -> float:
    return of_row(own.ease, row) * math.exp(-frames[row] / _SETTLING_FRAMES)


@agent_helper
def _forecast_metric(
    own: _Parameters, bank: Bank, series: Series, strain: Array, reports: Reports
) -> Spectra:
    """It edits the `series` and the `strain`."""
    (costs, axes), (count, subcarriers, m, _) = reports.metric_modes, reports.covariance.shape
    forecast = predict_series(bank, series, as_coordinates(np.log(costs), axes), reports.fresh)
    costs, axes = compiled_spectrum(forecast.ahead, m)  # their logarithms, at first
    for row in range(count):
        newest = min(reports.power_w[row] / (_FULL_STRAIN * reports.nominal_power_w[row]), 1.0)
        strain[row] += _STRAIN_WEIGHT * (newest - strain[row])
        change = _EASED_LOG_PRICE * _easing(own, reports.frames, row) - of_row(own.relief, row) * strain[row]
        weight = of_row(own.weight, row) * math.exp(change)
        for k in range(subcarriers):
            lowest = math.inf
            for i in range(m):
                price = weight * math.expm1(min(max(costs[row, k, i], 0.0), _MOST_LOG)) ** _PRICE_EXPONENT
                lowest = min(lowest, price)  # which is the first
                costs[row, k, i] = 1 + price + of_row(own.spill, row) * lowest
    return costs, axes


@agent_helper
def _sandwiched(root: Array, modes: Spectra, least: float) -> Spectra:
    """Of R A R for a Hermitian `root` R and the A with these `modes`. No eigenvalue is under the `least`."""
    values, vectors = compiled_spectrum(as_coordinates(modes[0], multiplied(root, modes[1])), root.shape[-1])
    return np.maximum(values, least), vectors


@agent_helper
def _steadied(metric: Spectra, patience: Array, habits: _Habits) -> Spectra:
    mixed, usual = as_coordinates(*metric), habits.usual_metric
    for row in range(len(mixed)):
        for k in range(mixed.shape[1]):
            for entry in range(mixed.shape[2]):
                mixed[row, k, entry] += of_row(patience, row) * (usual[row, k, entry] - mixed[row, k, entry])
    return _sandwiched(habits.root, compiled_spectrum(mixed, habits.root.shape[-1]), 1.0)


@agent_kernel
def modes_in_metric(channel: Spectra, metric: Spectra) -> Spectra:
    """The eigenvalues of C^-1/2 G C^-1/2, and C^-1/2 times its eigenvectors, from the spectra of G and C."""
    root = composed(1 / np.sqrt(metric[0]), metric[1])
    gains, vectors = _sandwiched(root, channel, 0.0)
    return gains, multiplied(root, vectors)


@shared_kernel
def pricing_outlook(rule: PricingRule, past: PricingMemory, reports: Reports, other_slopes: Array) -> Outlook:
    """Call it once a frame, with what `ChannelTracker.hear` gives. It edits the `past`."""
    own, errors = rule.own, count_errors(past.tally, past.track.expected, reports, _ERROR_WEIGHT)
    channel = forecast_channel(rule.tracker, past.track, reports, other_slopes)
    metric = _forecast_metric(own, rule.tracker.bank, past.log_metrics, past.strain, reports)
    if len(rule.habits.root):
        metric = _steadied(metric, own.patience, rule.habits)
    gains, directions = modes_in_metric((channel.gains, channel.vectors), metric)
    filling = filling_for(gains, reports.target_nats, np.empty(0))
    aims_nats = aim_nats(reports, filling, errors.rms_nats, own.margin)
    for row in range(len(aims_nats)):
        aims_nats[row] *= 1 - _EASED_AIM * _easing(own, reports.frames, row)
    return Outlook(channel, errors, aims_nats, gains, directions, metric)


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
        bank = wiener_bank(seat, smoothing, trend, _LAGS)
        self.tracker = ChannelTracker(seat, bank, linearity=_LINEARITY, prices=True)

    @property
    def compiled(self) -> PricingRule:
        """With its present parameters, and without habits."""
        own = _Parameters(*[by_row(getattr(self, name)) for name in _Parameters._fields])
        return PricingRule(self.tracker.compiled, own, _NO_HABITS)

    def start(self, feedback: Feedback) -> Memory:
        seat, count = self.seat, len(feedback.frames)
        track, tally = self.tracker.start(feedback), empty_tally(seat, feedback)
        log_metrics = empty_series(self.tracker.compiled.bank, count, seat.subcarriers)
        memory: Memory = {"rule": PricingMemory(track, tally, log_metrics, np.zeros(count))}
        if np.any(self.patience) or np.any(self.habit):
            memory |= dict.fromkeys(("usual_price", "usual_use"), zero_blocks(seat, feedback))
            memory["prices_heard"] = np.zeros(count)
        return memory

    def _habits(self, feedback: Feedback, memory: Memory) -> _Habits:
        """Take this frame's `feedback` into the running means."""
        unit = identity(self.seat.tx_antennas)
        memory["prices_heard"] = heard = memory["prices_heard"] + feedback.fresh
        weight = rows(feedback.fresh * np.maximum(_PRICE_WEIGHT, 1 / np.maximum(heard, 1)))
        memory["usual_price"] = (1 - weight) * memory["usual_price"] + weight * (feedback.metric - unit)
        use = feedback.covariance * rows(self.seat.dimensions / (feedback.power_w + 1e-100))
        memory["usual_use"] = (1 - _USE_WEIGHT) * memory["usual_use"] + _USE_WEIGHT * use
        uses, axes = spectrum(memory["usual_use"])
        root = from_spectrum((uses + _USE_FLOOR) ** (-np.reshape(self.habit, (-1, 1, 1)) / 2), axes)
        return _Habits(to_coordinates(unit + memory["usual_price"]).reshape(*uses.shape[:2], -1), root)

    def outlook(self, feedback: Feedback, memory: Memory) -> Outlook:
        rule, past = self.compiled, editable(memory, "rule")
        if "usual_price" in memory:
            rule = rule._replace(habits=self._habits(feedback, memory))
        return pricing_outlook(rule, past, *self.tracker.hear(feedback, past.track))

    def fill(self, feedback: Feedback, memory: Memory, outlook: Outlook) -> Array:
        assert outlook.metric
        gram = from_spectrum(outlook.channel.gains, outlook.channel.vectors)
        metric, objective = from_spectrum(*outlook.metric), self.objective(feedback, outlook)
        best = priced_water_fill(gram, metric, objective, self.seat.max_power_w, self.seat.caps_w)
        return best + rows(self.inertia) * (feedback.covariance - best)
