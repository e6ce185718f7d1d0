"""The rate to aim at on a forecast: the target, plus the margin that its errors make worthwhile."""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.baselines.batches import of_row, overwrite
from mxl_agents.baselines.tracking import Expected
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_mode_powers
from mxl_gym.codec import Reports
from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper
from mxl_gym.support import Array

UNLIMITED = 1e30  # a tolerance, or a power limit, that never binds
OUT_OF_REACH_NATS = 1e9  # likewise a rate
_FIRST_DEVIATION = 0.04  # of the target
_LEAST_DEVIATIONS, _MOST_DEVIATIONS = -3.0, 5.0
_NEWTON_STEPS = 8


class RateErrors(NamedTuple):
    """The reported rate minus what the played covariance would have had on the forecast. Each is (E,)."""

    rms_nats: Array  # sigma
    newest_nats: Array  # 0 without a new report


class Tally(NamedTuple):
    """What is remembered of E episodes' rate errors."""

    expected_nats: Array  # (E, delay + 1): of the frames whose reports are to come; 0 without a forecast
    rate_errors: Array  # (E,): how many have been seen
    rate_variance: Array  # (E,)


@lean_helper
def _rate_nats(gains: Array, vectors: Array, covariance: Array, work: Array) -> float:
    """Of one episode: the sum of log det(I + diag(gains) U^H Q U), by elimination. `work` is (M + 1, M)."""
    m, rate_nats = gains.shape[1], 0.0
    for k in range(len(gains)):
        for j in range(m):
            for i in range(m):
                work[m, i] = 0.0
                for p in range(m):
                    work[m, i] += covariance[k, i, p] * vectors[k, p, j]
            for i in range(m):
                work[i, j] = 1.0 if i == j else 0.0
                for p in range(m):
                    work[i, j] += gains[k, i] * vectors[k, p, i].conjugate() * work[m, p]
        for p in range(m):
            pivot = work[p, p].real
            rate_nats += math.log(abs(pivot))
            for i in range(p + 1, m):
                for j in range(p + 1, m):
                    work[i, j] -= work[i, p] * work[p, j] * (1 / pivot)
    return rate_nats


def empty_tally(seat: Seat, feedback: Feedback) -> Tally:
    """For episodes that have heard nothing."""
    count, variance = len(feedback.frames), (_FIRST_DEVIATION * feedback.target_nats) ** 2
    return Tally(np.zeros((count, seat.feedback_delay_frames + 1)), np.zeros(count), variance)


@agent_kernel
def count_errors(tally: Tally, expected: Expected, reports: Reports, least_weight: float) -> RateErrors:
    """Call it once a frame, before the next forecast. The newest error has at least the `least_weight`."""
    count, _, m = expected.gains.shape
    rms_nats, errors, work = np.empty(count), np.empty(count), np.empty((m + 1, m), np.complex128)
    gains, vectors, played = expected.gains, expected.vectors, reports.covariance
    for row in range(count):
        expected_nats, errors[row] = tally.expected_nats[row], 0.0
        for lag in range(len(expected_nats) - 1, 0, -1):
            expected_nats[lag] = expected_nats[lag - 1]
        expected_nats[0] = _rate_nats(gains[row], vectors[row], played[row], work)
        if reports.fresh[row] and expected_nats[-1] > 0:
            errors[row] = reports.rate_nats[row] - expected_nats[-1]
            tally.rate_errors[row] += 1
            weight = max(least_weight, 1 / (tally.rate_errors[row] + 1))
            tally.rate_variance[row] += weight * (errors[row] ** 2 - tally.rate_variance[row])
        rms_nats[row] = math.sqrt(tally.rate_variance[row])
    return RateErrors(rms_nats, errors)


class Filling(NamedTuple):
    """Water-filling for a rate. Each is (E,)."""

    level_w: Array  # what one more nat costs
    power_w: Array
    active_modes: Array  # at least 1


def mask_w(seat: Seat) -> Array:
    """The spectral mask as kernels take it: (K,), or empty where there is none."""
    return np.array(seat.subcarrier_caps_w or (), float)


@agent_kernel
def filling_for(gains: Array, rates_nats: Array, caps_w: Array) -> Filling:
    """Where the water stands when `gains`, (E, K, M) in 1/W, carry `rates_nats`, `by_row`, at whatever power.

    Where no mode is active, it stands at the lowest floor. `caps_w` is a `mask_w`.
    """
    count, subcarriers, m = gains.shape
    levels_w, totals_w, active_modes = np.empty(count), np.empty(count), np.empty(count)
    for row in range(count):
        rate_nats = of_row(rates_nats, row)
        powers_w = compiled_mode_powers(gains[row], rate_nats, UNLIMITED, UNLIMITED, caps_w)
        level_w, power_w, active, most_gain = 0.0, 0.0, 0.0, 1e-100
        for k in range(subcarriers):
            for i in range(m):
                most_gain = max(most_gain, gains[row, k, i])
                if powers_w[k, i] > 0:
                    level_w = max(level_w, powers_w[k, i] + 1 / max(gains[row, k, i], 1e-100))
                    power_w, active = power_w + powers_w[k, i], active + 1
        levels_w[row], totals_w[row] = max(level_w, 1 / most_gain), power_w
        active_modes[row] = max(active, 1.0)
    return Filling(levels_w, totals_w, active_modes)


@agent_kernel
def filled_w(
    gains: Array, is_known: Array, aim: tuple[Array, Array], openings_w: Array, max_w: float, caps_w: Array
) -> Array:
    """Water-filling, (E, K, M), on the `gains`. The `aim` is the rates and the highest levels, each (E,).

    Where the gains are not known yet, it spreads the `openings_w` evenly. `caps_w` is a `mask_w`.
    """
    powers_w, even = np.zeros(gains.shape), np.zeros(gains.shape[1:])
    for row in range(len(gains)):
        own, rate_nats, level_w, most_w = gains[row], aim[0][row], aim[1][row], max_w
        if not is_known[row]:
            own, rate_nats, level_w, most_w = even, OUT_OF_REACH_NATS, UNLIMITED, min(openings_w[row], most_w)
            even.fill(even.size / most_w)
        if rate_nats > 0 and most_w > 0:
            overwrite(powers_w[row], compiled_mode_powers(own, rate_nats, level_w, most_w, caps_w))
    return powers_w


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
def aim_nats(reports: Reports, filling: Filling, rms_nats: Array, margins: Array) -> Array:
    """R* + (z + margin) sigma, (E,), where `filling` meets R* on the forecast at the level mu.

    The `margins` are `by_row`. At z, one more nat costs what it saves if the errors are Gaussian:
    mu exp(z sigma / active modes) = lambda Phi(-z).
    """
    aims_nats = np.empty(len(rms_nats))
    for row in range(len(aims_nats)):
        log_price = math.log(filling.level_w[row] / reports.tolerance[row])
        deviations = best_margin(log_price, rms_nats[row] / filling.active_modes[row])
        margin_nats = (deviations + of_row(margins, row)) * rms_nats[row]
        aims_nats[row] = max(reports.target_nats[row] + margin_nats, 0.0)
    return aims_nats
