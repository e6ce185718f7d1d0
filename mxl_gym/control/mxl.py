"""Matrix exponential learning and its regret bound.

Y(n) = Y(n-1) - V(n),    Q(n+1) = P exp(S) / (1 + tr exp(S)),    S = eta n^(-1/2) Y(n) + prior I
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.jit import helper
from mxl_gym.control import checks
from mxl_gym.control.projection import EXPONENTIAL, project_matrices
from mxl_gym.support.arrays import Array, Numbers, common_shape


@helper
def compiled_learning_rate(eta: Numbers, updates: Numbers, exponent: Numbers) -> Numbers:
    """Before the first update, Y is zero and any rate will do."""
    return eta / (updates + (updates == 0)) ** exponent


def learning_rate(eta: ArrayLike, updates: ArrayLike, exponent: ArrayLike = 0.5) -> Numbers:
    r"""MXL's step :math:`\eta / \max(n, 1)^a`.

    Args:
        eta: :math:`\eta`.
        updates: n, the number of gradients taken in so far.
        exponent: a; the paper's is 0.5.

    Returns:
        The step, in the shape that the arguments broadcast to.
    """
    if type(eta) is type(exponent) is float and 0 <= eta < math.inf and 0 <= exponent < math.inf:  # as usual
        return compiled_learning_rate.py_func(eta, checks.amounts("updates", updates), exponent)
    return compiled_learning_rate.py_func(*_amounts(eta=eta, updates=updates, exponent=exponent))


def _amounts(positive: bool = False, **values: ArrayLike) -> list[Numbers]:
    checked = {name: checks.amounts(name, value, positive) for name, value in values.items()}
    common_shape(**{name: getattr(value, "shape", ()) for name, value in checked.items()})
    return list(checked.values())


def warm_prior(nominal_power_w: ArrayLike, max_power_w: ArrayLike, dimensions: ArrayLike) -> Array:
    r"""The number :math:`\pi` for which the score matrix :math:`\pi I` gives the nominal power.

    .. math::

        \pi = -\log \max(KM \, (P / P_\text{nominal} - 1), 1)

    It is never above 0, the paper's cold start.

    Args:
        nominal_power_w: the power to start at.
        max_power_w: the power limit P.
        dimensions: K x M.

    Returns:
        The prior, in the shape that the arguments broadcast to.
    """
    nominal_w, max_w, modes = _amounts(
        True, nominal_power_w=nominal_power_w, max_power_w=max_power_w, dimensions=dimensions
    )
    return unchecked_warm_prior(nominal_w, max_w, modes)


def unchecked_warm_prior(nominal_power_w: Numbers, max_power_w: Numbers, dimensions: Numbers) -> Array:
    """`warm_prior` for the simulator, whose resets would notice the checks."""
    return -np.log(np.maximum(dimensions * (max_power_w / nominal_power_w - 1.0), 1.0))


def mxl_covariance(score: ArrayLike, max_power_w: ArrayLike, caps_w: ArrayLike | None = None) -> Array:
    r"""MXL's exponential map, without overflow at any size.

    .. math::

        Q = P \, \frac{\exp S}{1 + \operatorname{tr} \exp S}

    Args:
        score: the Hermitian score matrix S, (..., K, M, M): the learning rate times minus the sum of the
            gradients.
        max_power_w: P, a number or (...).
        caps_w: a spectral mask, (K,). Q is then the entropic projection onto it.

    Returns:
        Q, (..., K, M, M) in W.
    """
    budget_w = checks.amounts("max_power_w", max_power_w)
    return project_matrices(EXPONENTIAL, checks.hermitian("score", score), budget_w, caps_w)


def _entropy_range(dimensions: int) -> float:
    """log(1 + K M)."""
    return math.log1p(checks.one_amount("dimensions", dimensions, positive=True))


def regret_bound(
    frames: ArrayLike,
    max_power_w: ArrayLike,
    dimensions: int,
    eta: float,
    gradient_norm: ArrayLike,
    *,
    corrected: bool = True,
) -> Array:
    r"""The bound of Theorems 1 and 2 on cold MXL's average regret.

    .. math::

        \frac{P \log(1 + KM) / \eta + c \eta P V^2}{\sqrt T} + \frac{c \eta P V^2}{2T}

    Args:
        frames: their number T.
        max_power_w: the power limit P.
        dimensions: K x M.
        eta: :math:`\eta`.
        gradient_norm: V, the largest absolute eigenvalue of any gradient. For noisy feedback, the largest
            root-mean-square norm of the observed gradient.
        corrected: c = 1, which holds because the exponential map is P-Lipschitz. The paper prints c = 1/2.

    Returns:
        The bound in W, in the shape that the arguments broadcast to.
    """
    count, max_w, step, norm = _amounts(
        frames=frames, max_power_w=max_power_w, eta=eta, gradient_norm=gradient_norm
    )
    checks.amounts("eta", step, positive=True)
    drift = (1.0 if corrected else 0.5) * step * max_w * norm**2
    return (max_w * _entropy_range(dimensions) / step + drift) / np.sqrt(count) + drift / (2 * count)


def bound_minimising_eta(dimensions: int, gradient_norm: float = 1.0, *, corrected: bool = True) -> float:
    r"""The step :math:`\eta = \sqrt{\log(1 + KM) / c} \, / \, V` that minimises `regret_bound`'s first term.

    Args:
        dimensions: K x M.
        gradient_norm: V, as for `regret_bound`.
        corrected: c = 1; otherwise the paper's 1/2.
    """
    gradient_norm = checks.one_amount("gradient_norm", gradient_norm, positive=True)
    return math.sqrt((1.0 if corrected else 2.0) * _entropy_range(dimensions)) / gradient_norm
