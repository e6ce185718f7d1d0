"""The rate to aim at on a forecast: the target, plus the margin that its errors make worthwhile."""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, pushed
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_kernel
from mxl_gym.control import Objective, from_spectrum, identity, mode_powers
from mxl_gym.support import Array, Numbers

UNLIMITED = 1e30  # a price of rate, or a power limit, that never binds
_FIRST_DEVIATION = 0.04  # of the target
_LEAST_DEVIATIONS, _MOST_DEVIATIONS = -3.0, 5.0
_NEWTON_STEPS = 8


class RateErrors(NamedTuple):
    """The reported rate minus what the played covariance would have had on the forecast. Each is (E,)."""

    rms_nats: Array  # sigma
    newest_nats: Array  # 0 without a new report


class ErrorTracker:
    """The running rms of a `seat`'s rate errors, in which the newest has at least this `weight`."""

    def __init__(self, seat: Seat, weight: float) -> None:
        self._seat, self._weight = seat, weight

    def start(self, feedback: Feedback) -> Memory:
        """The memory of episodes that have heard nothing."""
        seat, count = self._seat, len(feedback.frames)
        return {
            "expected_gram": np.zeros((count, seat.subcarriers, seat.tx_antennas, seat.tx_antennas), complex),
            # Of the frames whose reports are still to come, the newest first; 0 where there was no forecast.
            "expected_nats": np.zeros((count, seat.feedback_delay_frames + 1)),
            "rate_errors": np.zeros(count),
            "rate_variance": (_FIRST_DEVIATION * feedback.target_nats) ** 2,
        }

    def update(self, feedback: Feedback, memory: Memory, gains: Array, vectors: Array) -> RateErrors:
        """Call it once a frame, with the `gains` and `vectors` of the forecast for the next."""
        signal = identity(self._seat.tx_antennas) + memory["expected_gram"] @ feedback.covariance
        memory["expected_nats"] = pushed(memory["expected_nats"], np.linalg.slogdet(signal)[1].sum(axis=1))
        memory["expected_gram"], expected_nats = from_spectrum(gains, vectors), memory["expected_nats"][:, -1]
        is_news = feedback.fresh & (expected_nats > 0)
        memory["rate_errors"] = count = memory["rate_errors"] + is_news
        error = np.where(is_news, feedback.rate_nats - expected_nats, 0.0)
        weight = np.where(is_news, np.maximum(self._weight, 1 / (count + 1)), 0.0)
        memory["rate_variance"] = memory["rate_variance"] + weight * (error**2 - memory["rate_variance"])
        return RateErrors(np.sqrt(memory["rate_variance"]), error)


class Filling(NamedTuple):
    """Water-filling for a rate. Each is (E,)."""

    level_w: Array  # what one more nat costs
    power_w: Array
    active_modes: Array  # at least 1


def filling_for(gains: Array, rate_nats: Numbers, caps_w: Array | None = None) -> Filling:
    """Where the water stands when `gains`, (E, K, M) in 1/W, carry `rate_nats` at whatever power."""
    powers_w = mode_powers(gains, Objective(rate_nats, UNLIMITED), UNLIMITED, caps_w)
    floors_w, is_active = 1 / np.maximum(gains, 1e-100), powers_w > 0
    surfaces_w = np.where(is_active, powers_w + floors_w, floors_w.min(axis=(1, 2), keepdims=True))
    return Filling(
        surfaces_w.max(axis=(1, 2)), powers_w.sum(axis=(1, 2)), np.maximum(is_active.sum(axis=(1, 2)), 1)
    )


@agent_kernel
def _solve_margins(log_prices: Array, slopes: Array, margins: Array) -> None:
    """The z at which log price + slope z = log Phi(-z). Newton's method converges, as log Phi is concave."""
    for row in range(len(margins)):
        z = 0.0
        for _ in range(_NEWTON_STEPS):
            tail = 0.5 * math.erfc(z / math.sqrt(2))
            hazard = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / tail
            z -= (log_prices[row] + slopes[row] * z - math.log(tail)) / (slopes[row] + hazard)
            z = min(max(z, _LEAST_DEVIATIONS), _MOST_DEVIATIONS)
        margins[row] = z


def aim_nats(feedback: Feedback, filling: Filling, errors: RateErrors, margin: Numbers) -> Array:
    """R* + (z + `margin`) sigma, (E,), where `filling` meets R* on the forecast at the level mu.

    At z, one more nat costs what it saves if the errors are Gaussian:
    mu exp(z sigma / active modes) = lambda Phi(-z).
    """
    deviations = np.empty(len(filling.level_w))
    _solve_margins(
        np.log(filling.level_w / feedback.tolerance), errors.rms_nats / filling.active_modes, deviations
    )
    return np.maximum(feedback.target_nats + (deviations + margin) * errors.rms_nats, 0.0)
