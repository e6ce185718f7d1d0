"""Matrix exponential learning and its regret bound.

Y(n) = Y(n-1) - V(n),    Q(n+1) = P exp(S) / (1 + tr exp(S)),    S = eta n^(-1/2) Y(n) + prior I
"""

import math
from typing import Any

import numpy as np

from mxl_gym.arrays import Array
from mxl_gym.compiled.jit import helper
from mxl_gym.control.projection import EXPONENTIAL, project_matrices


@helper
def compiled_learning_rate(eta: Any, updates: Any, exponent: float) -> Any:
    """eta / n^exponent after n updates. Before the first, Y is zero and any rate will do."""
    return eta / (updates + (updates == 0)) ** exponent


learning_rate = compiled_learning_rate.py_func


def warm_prior(nominal_power_w: Any, max_power_w: Any, dimensions: Any) -> Any:
    """The log-prior that starts MXL at the nominal power, and never above its cold start (a prior of 0)."""
    return -np.log(np.maximum(dimensions * (max_power_w / nominal_power_w - 1.0), 1.0))


def mxl_covariance(score: Array, max_power_w: Any, caps_w: Array | None = None) -> Array:
    """P exp(S) / (1 + tr exp(S)) for Hermitian S (..., K, M, M), without overflow at any size."""
    return project_matrices(EXPONENTIAL, score, max_power_w, caps_w)


def regret_bound(
    frames: Any, max_power_w: Any, dimensions: int, eta: float, gradient_norm: Any, *, corrected: bool = True
) -> Any:
    """The bound on cold MXL's average regret in W, with dimensions = K M and V = gradient_norm.

    (P log(1 + KM) / eta + c eta P V^2) / sqrt(T) + c eta P V^2 / (2 T)

    The paper prints c = 1/2. The exponential map is P-Lipschitz, so c = 1 is what holds. For noisy
    feedback (Theorem 2), V is the largest root-mean-square norm of the observed gradient.
    """
    drift = (1.0 if corrected else 0.5) * eta * max_power_w * gradient_norm**2
    return (max_power_w * math.log1p(dimensions) / eta + drift) / np.sqrt(frames) + drift / (2 * frames)


def bound_minimising_eta(dimensions: int, gradient_norm: float = 1.0, *, corrected: bool = True) -> float:
    """The eta that minimises the leading term of `regret_bound`."""
    return math.sqrt((1.0 if corrected else 2.0) * math.log1p(dimensions)) / gradient_norm
