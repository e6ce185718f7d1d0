"""Energy efficiency: the rate over the circuit power plus the transmit power."""

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.control import checks
from mxl_gym.control.hermitian import from_spectrum
from mxl_gym.control.utility import Objective
from mxl_gym.control.waterfilling import Allocation, eigenmodes, mode_powers, power_and_rate
from mxl_gym.support.arrays import Array

_ANY_RATE_NATS = 1e9  # a target out of reach, so that the tolerance alone sets the water level
_MOST_ROUNDS = 100
_RELATIVE_GAIN = 1e-12


def efficient_powers(
    gains: ArrayLike, circuit_power_w: float, max_power_w: ArrayLike, caps_w: ArrayLike | None = None
) -> Array:
    r"""The eigenmodes' powers with the most rate for each watt, by Dinkelbach's iteration.

    .. math::

        \arg\max_p \frac{\sum_i \log(1 + g_i p_i)}{P_c + \sum_i p_i}

    Each round water-fills to the level :math:`1 / e`, where e is the last round's efficiency.

    Args:
        gains: g, (..., K, M) in 1/W.
        circuit_power_w: :math:`P_c`.
        max_power_w: a number or (...).
        caps_w: a spectral mask, (K,).

    Returns:
        p, (..., K, M) in W.
    """
    gains = np.maximum(checks.finite("gains", gains, ("...", "K", "M"), real=True), 0.0)
    circuit_w = checks.one_amount("circuit_power_w", circuit_power_w, positive=True)
    efficiency = np.zeros(gains.shape[:-2])
    for _ in range(_MOST_ROUNDS):
        level_w = 1 / np.maximum(efficiency, 1e-90)
        powers_w = mode_powers(gains, Objective(_ANY_RATE_NATS, level_w), max_power_w, caps_w)
        power_w, rate_nats = power_and_rate(gains, powers_w)
        before, efficiency = efficiency, rate_nats / (circuit_w + power_w)
        if (efficiency - before <= _RELATIVE_GAIN * efficiency).all():
            break
    return powers_w


def most_efficient(
    gram: ArrayLike, circuit_power_w: float, max_power_w: ArrayLike, caps_w: ArrayLike | None = None
) -> Allocation:
    r"""The covariance that maximises :math:`R / (P_c + \operatorname{tr} Q)`: the efficiency task's oracle.

    Args:
        gram: :math:`H^H H`, (..., K, M, M) in 1/W, such as `Feedback.gram`.
        circuit_power_w: :math:`P_c`.
        max_power_w: a number or (...).
        caps_w: a spectral mask, (K,).

    Returns:
        The covariance, with its power and rate. Its loss is minus the efficiency, in nats/W.
    """
    gains, vectors = eigenmodes(gram)
    powers_w = efficient_powers(gains, circuit_power_w, max_power_w, caps_w)
    power_w, rate_nats = power_and_rate(gains, powers_w)
    loss = -rate_nats / (circuit_power_w + power_w)
    return Allocation(from_spectrum(powers_w, vectors), power_w, rate_nats, loss)
