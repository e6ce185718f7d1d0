"""The rate to aim at on a forecast: the target, plus the margin that its errors make worthwhile."""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_helper, agent_kernel
from mxl_gym.control import Objective, mode_powers
from mxl_gym.support import Array, Numbers

UNLIMITED = 1e30  # a tolerance, or a power limit, that never binds
_FIRST_DEVIATION = 0.04  # of the target
_LEAST_DEVIATIONS, _MOST_DEVIATIONS = -3.0, 5.0
_NEWTON_STEPS = 8


class RateErrors(NamedTuple):
    """The reported rate minus what the played covariance would have had on the forecast. Each is (E,)."""

    rms_nats: Array  # sigma
    newest_nats: Array  # 0 without a new report


class _Tally(NamedTuple):
    """What an `ErrorTracker` remembers of E episodes, beside its last forecast."""

    expected_nats: Array  # (E, delay + 1): of the frames whose reports are to come; 0 without a forecast
    rate_errors: Array  # (E,): how many have been seen
    rate_variance: Array  # (E,)


@agent_helper
def _rate_nats(gains: Array, vectors: Array, covariance: Array, work: Array) -> float:
    """Of one subcarrier: log det(I + diag(gains) U^H Q U), by elimination. `work` is (M + 1, M)."""
    m, rate_nats = len(gains), 0.0
    for j in range(m):
        for i in range(m):
            work[m, i] = 0.0
            for p in range(m):
                work[m, i] += covariance[i, p] * vectors[p, j]
        for i in range(m):
            work[i, j] = 1.0 if i == j else 0.0
            for p in range(m):
                work[i, j] += gains[i] * vectors[p, i].conjugate() * work[m, p]
    for p in range(m):
        pivot = work[p, p].real
        rate_nats += math.log(abs(pivot))
        for i in range(p + 1, m):
            for j in range(p + 1, m):
                work[i, j] -= work[i, p] * work[p, j] * (1 / pivot)
    return rate_nats


@agent_kernel
def _count_errors(
    tally: _Tally,
    forecast: tuple[Array, Array],
    played: Array,
    reported: tuple[Array, Array],
    least_weight: float,
    work: Array,
    errors: Array,
) -> None:
    """The `forecast` is its gains and vectors; what is `reported`, which rows are fresh and their rates."""
    (gains, vectors), (fresh, rates_nats) = forecast, reported
    for row in range(len(errors)):
        expected_nats, errors[row] = tally.expected_nats[row], 0.0
        for lag in range(len(expected_nats) - 1, 0, -1):
            expected_nats[lag] = expected_nats[lag - 1]
        expected_nats[0] = 0.0
        for k in range(gains.shape[1]):
            expected_nats[0] += _rate_nats(gains[row, k], vectors[row, k], played[row, k], work)
        if fresh[row] and expected_nats[-1] > 0:
            errors[row] = rates_nats[row] - expected_nats[-1]
            tally.rate_errors[row] += 1
            weight = max(least_weight, 1 / (tally.rate_errors[row] + 1))
            tally.rate_variance[row] += weight * (errors[row] ** 2 - tally.rate_variance[row])


class ErrorTracker:
    """The running rms of a `seat`'s rate errors, in which the newest has at least this `weight`."""

    def __init__(self, seat: Seat, weight: float) -> None:
        self._seat, self._weight = seat, weight

    def start(self, feedback: Feedback) -> Memory:
        """The memory of episodes that have heard nothing."""
        seat, count = self._seat, len(feedback.frames)
        return {
            "expected_gains": np.zeros(modes := (count, seat.subcarriers, seat.tx_antennas)),
            "expected_vectors": np.zeros((*modes, seat.tx_antennas), complex),
            "expected_nats": np.zeros((count, seat.feedback_delay_frames + 1)),
            "rate_errors": np.zeros(count),
            "rate_variance": (_FIRST_DEVIATION * feedback.target_nats) ** 2,
        }

    def update(self, feedback: Feedback, memory: Memory, gains: Array, vectors: Array) -> RateErrors:
        """Call it once a frame, with the `gains` and `vectors` of the forecast for the next."""
        tally, m = _Tally(*[memory[name].copy() for name in _Tally._fields]), self._seat.tx_antennas
        forecast = (memory["expected_gains"], memory["expected_vectors"])
        reported = (feedback.fresh, feedback.rate_nats)
        work, errors = np.empty((m + 1, m), complex), np.empty(len(gains))
        _count_errors(tally, forecast, feedback.covariance, reported, self._weight, work, errors)
        memory.update(tally._asdict(), expected_gains=gains, expected_vectors=vectors)
        return RateErrors(np.sqrt(tally.rate_variance), errors)


class Filling(NamedTuple):
    """Water-filling for a rate. Each is (E,)."""

    level_w: Array  # what one more nat costs
    power_w: Array
    active_modes: Array  # at least 1


@agent_kernel
def _read_filling(gains: Array, powers_w: Array, filling: Array) -> None:
    """Of (E, K M) modes, into (3, E). Where none is active, the water stands at the lowest floor."""
    for row in range(len(gains)):
        level_w, power_w, active, most_gain = 0.0, 0.0, 0.0, 1e-100
        for mode in range(gains.shape[1]):
            most_gain = max(most_gain, gains[row, mode])
            if powers_w[row, mode] > 0:
                level_w = max(level_w, powers_w[row, mode] + 1 / max(gains[row, mode], 1e-100))
                power_w, active = power_w + powers_w[row, mode], active + 1
        filling[0, row] = max(level_w, 1 / most_gain)
        filling[1, row] = power_w
        filling[2, row] = max(active, 1.0)


def filling_for(gains: Array, rate_nats: Numbers, caps_w: Array | None = None) -> Filling:
    """Where the water stands when `gains`, (E, K, M) in 1/W, carry `rate_nats` at whatever power."""
    powers_w, count = mode_powers(gains, Objective(rate_nats, UNLIMITED), UNLIMITED, caps_w), len(gains)
    _read_filling(gains.reshape(count, -1), powers_w.reshape(count, -1), filling := np.empty((3, count)))
    return Filling(*filling)


@agent_helper
def best_margin(log_price: float, slope: float) -> float:
    """The z at which log price + slope z = log Phi(-z). Newton's method converges, as log Phi is concave."""
    z = 0.0
    for _ in range(_NEWTON_STEPS):
        tail = 0.5 * math.erfc(z / math.sqrt(2))
        hazard = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / tail
        z -= (log_price + slope * z - math.log(tail)) / (slope + hazard)
        z = min(max(z, _LEAST_DEVIATIONS), _MOST_DEVIATIONS)
    return z


@agent_kernel
def _solve_margins(
    level_w: Array, active_modes: Array, tolerance: Array, rms_nats: Array, out: Array
) -> None:
    for row in range(len(out)):
        out[row] = best_margin(math.log(level_w[row] / tolerance[row]), rms_nats[row] / active_modes[row])


def aim_nats(feedback: Feedback, filling: Filling, errors: RateErrors, margin: Numbers) -> Array:
    """R* + (z + `margin`) sigma, (E,), where `filling` meets R* on the forecast at the level mu.

    At z, one more nat costs what it saves if the errors are Gaussian:
    mu exp(z sigma / active modes) = lambda Phi(-z).
    """
    deviations = np.empty(len(filling.level_w))
    _solve_margins(filling.level_w, filling.active_modes, feedback.tolerance, errors.rms_nats, deviations)
    return np.maximum(feedback.target_nats + (deviations + margin) * errors.rms_nats, 0.0)
