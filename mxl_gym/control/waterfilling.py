"""Water-filling: the covariance that minimises one frame's loss."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.control import checks
from mxl_gym.control.hermitian import from_spectrum, gram_matrices, spectrum
from mxl_gym.control.utility import Objective, leading_shape
from mxl_gym.support.arrays import Array, Numbers

_LEAST_GAIN = 1e-100


class Allocation(NamedTuple):
    """The best covariance for each leading index (...) of the channels.

    Attributes:
        covariance: Q, (..., K, M, M) in W.
        power_w: its total power, (...).
        rate_nats: its rate, (...).
        loss: its loss, (...) in W.
    """

    covariance: Array
    power_w: Array
    rate_nats: Array
    loss: Array


@helper
def compiled_level(floors: Array, volume: float) -> float:
    """`open_level` of one set of vessels. Each round drops those that the last level left dry."""
    lowest = floors[0]
    for floor in floors:
        lowest = min(lowest, floor)
    level, wet_before = lowest + volume, len(floors) + 1
    while True:
        wet, filled = 0, volume
        for floor in floors:
            if floor <= level:
                wet, filled = wet + 1, filled + floor
        if not 0 < wet < wet_before:
            return level
        level, wet_before = filled / wet, wet


@kernel
def _find_levels(floors: Array, levels: Array) -> None:
    """`levels` come in as the volumes."""
    for row in range(len(floors)):
        levels[row] = compiled_level(floors[row], levels[row])


def open_level(floors: Array, volume: Numbers) -> Array:
    """The level at which sum([level - floor]+) over the last axis equals the volume."""
    levels = np.array(volume + np.zeros(floors.shape[:-1]), order="C")
    own_floors = np.empty((*levels.shape, floors.shape[-1]))
    own_floors[...] = floors
    _find_levels(own_floors.reshape(levels.size, floors.shape[-1]), levels.reshape(-1))
    return levels


def _level(floors: Array, ceilings: Array | None, volume: Numbers) -> Array:
    """As `open_level` over the last two axes, when each vessel may have a lid. Infinite if all fill up."""
    floors = floors.reshape(*floors.shape[:-2], -1)
    if ceilings is None:
        return open_level(floors, volume)
    edges = np.concatenate([floors, ceilings.reshape(floors.shape)], axis=-1)
    order = np.argsort(edges, axis=-1, kind="stable")
    edges = np.take_along_axis(edges, order, -1)
    width = np.cumsum(np.where(order < floors.shape[-1], 1, -1), axis=-1)
    filled = np.cumulative_sum(width[..., :-1] * np.diff(edges), axis=-1, include_initial=True)
    last = np.maximum((filled < np.asarray(volume)[..., None]).sum(-1, keepdims=True) - 1, 0)
    edge, below, open_width = (np.take_along_axis(x, last, -1)[..., 0] for x in (edges, filled, width))
    return np.where(open_width > 0, edge + (volume - below) / np.maximum(open_width, 1), np.inf)


def mode_powers(
    gains: ArrayLike, objective: Objective, max_power_w: ArrayLike, caps_w: ArrayLike | None = None
) -> Array:
    r"""Water-filling over eigenmodes: the powers that minimise the loss.

    .. math::

        p_i = \max(\mu - 1 / g_i, 0)

    The level :math:`\mu` equals :math:`\varphi'(R)`, or spends the maximum power if that is lower. For the
    target utility the former is the lower of :math:`\lambda` and the level that meets the target.

    Args:
        gains: g, (..., K, M) in 1/W.
        objective: :math:`\varphi`.
        max_power_w: a number or (...).
        caps_w: a spectral mask, (K,) or (..., K).

    Returns:
        p, (..., K, M) in W.
    """
    gains = checks.finite("gains", gains, ("...", "K", "M"), real=True)
    max_w, caps_w = checks.amounts("max_power_w", max_power_w), checks.caps(caps_w, gains.shape[-2])
    masks = () if caps_w is None else caps_w.shape[:-1]
    shape = leading_shape(objective, channel=gains.shape[:-2], max_power_w=np.shape(max_w), caps_w=masks)
    if caps_w is not None or objective.utility != "target":
        return _mode_powers(gains, objective, max_w, caps_w)
    powers_w, demands = np.empty(shape + gains.shape[-2:]), np.empty((3, *shape))
    powers_w[...] = gains
    demands[0] = objective.target_nats
    demands[1] = objective.tolerance
    demands[2] = max_w
    modes = gains.shape[-2] * gains.shape[-1]
    _fill_for_targets(powers_w.reshape(-1, modes), demands.reshape(3, -1), np.empty(modes))
    return powers_w


@kernel
def _fill_for_targets(modes: Array, demands: Array, log_floors: Array) -> None:
    """`_mode_powers` in the usual case, with no mask. Each row of `modes` turns from gains into powers."""
    for row in range(len(modes)):
        own, target_nats, tolerance, max_w = modes[row], demands[0, row], demands[1, row], demands[2, row]
        for mode in range(len(own)):
            own[mode] = 1.0 / max(own[mode], _LEAST_GAIN)
            log_floors[mode] = math.log(own[mode])
        log_level = min(compiled_level(log_floors, target_nats), math.log(tolerance))
        level, spent_w = min(compiled_level(own, max_w), math.exp(log_level)), 0.0
        for mode in range(len(own)):
            own[mode] = max(level - own[mode], 0.0)
            spent_w += own[mode]
        if spent_w > max_w:
            for mode in range(len(own)):
                own[mode] *= max_w / spent_w


def _mode_powers(gains: Array, objective: Objective, max_power_w: Numbers, caps_w: Array | None) -> Array:
    floors = 1.0 / np.maximum(gains, _LEAST_GAIN)
    ceilings = log_ceilings = None
    if caps_w is not None:
        caps_w = np.minimum(caps_w, 2.0 * np.max(max_power_w))
        ceilings = np.maximum(floors, open_level(floors, caps_w)[..., None])
        log_ceilings = np.log(ceilings)

    def powers_at(level: Array) -> Array:
        surfaces = np.maximum(level[..., None, None], floors)
        return (surfaces if ceilings is None else np.minimum(surfaces, ceilings)) - floors

    level = _level(floors, ceilings, max_power_w)
    if objective.utility == "target":
        log_level = _level(np.log(floors), log_ceilings, objective.target_nats)
        level = np.minimum(level, np.exp(np.minimum(log_level, np.log(objective.tolerance))))
    else:
        low = floors.min(axis=(-2, -1))
        high = level if ceilings is None else np.minimum(level, ceilings.max(axis=(-2, -1)))
        for _ in range(64):
            middle = np.sqrt(low * high)
            worthwhile = objective(np.log1p(powers_at(middle) / floors).sum(axis=(-2, -1)))[1] >= middle
            low, high = np.where(worthwhile, middle, low), np.where(worthwhile, high, middle)
        level = low
    powers_w = powers_at(level)
    # With weak channels, level - floor rounds coarsely enough to pass a limit.
    if caps_w is not None:
        powers_w *= np.minimum(1.0, caps_w / np.maximum(powers_w.sum(-1), 1e-200))[..., None]
    spent_w = np.maximum(powers_w.sum(axis=(-2, -1)), max_power_w)
    return powers_w * (max_power_w / spent_w)[..., None, None]


def eigenmodes(gram: ArrayLike) -> tuple[Array, Array]:
    """The gains, (..., K, M) in 1/W, and the vectors of a user's `gram`, (..., K, M, M)."""
    gains, vectors = spectrum(checks.hermitian("gram", gram))
    return np.where(gains > 1e-15 * gains[..., -1:], gains, 0.0), vectors  # the rest is rounding


def power_and_rate(gains: Array, powers_w: Array) -> tuple[Array, Array]:
    """In W and in nats, (...), of modes with these `gains` and `powers_w`, (..., K, M)."""
    return powers_w.sum(axis=(-2, -1)), np.log1p(powers_w * gains).sum(axis=(-2, -1))


def water_fill(
    gram: ArrayLike, objective: Objective, max_power_w: ArrayLike, caps_w: ArrayLike | None = None
) -> Allocation:
    r"""The covariance that minimises the loss on a channel that is known by its Gram matrices.

    .. math::

        Q_k = U_k \operatorname{diag}(p_k) U_k^H \quad \text{for} \quad
        H_k^H H_k = U_k \operatorname{diag}(g_k) U_k^H

    with the powers p of `mode_powers`.

    Args:
        gram: :math:`H^H H`, (..., K, M, M) in 1/W, such as `Feedback.gram`.
        objective: the target, tolerance and utility.
        max_power_w: a number or (...).
        caps_w: a spectral mask, (K,).

    Returns:
        The covariance, with its power, rate and loss.
    """
    gains, vectors = eigenmodes(gram)
    powers_w = mode_powers(gains, objective, max_power_w, caps_w)
    power_w, rate_nats = power_and_rate(gains, powers_w)
    return Allocation(
        from_spectrum(powers_w, vectors), power_w, rate_nats, objective.loss(power_w, rate_nats)
    )


def oracle(
    channel: ArrayLike, objective: Objective, max_power_w: ArrayLike, caps_w: ArrayLike | None = None
) -> Allocation:
    r"""The best covariance of each frame, known in advance: :math:`\arg\min_Q \ell(Q; H)`.

    Args:
        channel: the effective channel H, (..., K, N, M), such as a step's `info["effective_channel"]`.
        objective: the target, tolerance and utility.
        max_power_w: a number or (...).
        caps_w: a spectral mask, (K,).

    Returns:
        The covariance, with its power, rate and loss.
    """
    channel = checks.finite("channel", channel, ("...", "K", "N", "M"))
    return water_fill(gram_matrices(channel), objective, max_power_w, caps_w)
