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
    if objective.utility != "target":
        return _mode_powers(gains, objective, max_w, caps_w)
    powers_w, demands, rows = np.empty(shape + gains.shape[-2:]), np.empty((3, *shape)), math.prod(shape)
    powers_w[...], (count, m) = gains, gains.shape[-2:]
    masks_w = np.empty((*shape, 0)) if caps_w is None else np.broadcast_to(caps_w, (*shape, count)).copy()
    demands[0] = objective.target_nats
    demands[1] = objective.tolerance
    demands[2] = max_w
    masks_w = masks_w.reshape(rows, masks_w.shape[-1])
    _fill_all(powers_w.reshape(rows, count, m), demands.reshape(3, rows), masks_w, np.empty((2, count * m)))
    return powers_w


@helper
def _pour(floors: Array, level: float, most_w: float, powers_w: Array) -> float:
    """Fill one subcarrier to a `level`. Returns what that would take, and scales it down to `most_w`."""
    power_w = 0.0
    for i in range(len(floors)):
        powers_w[i] = max(level - floors[i], 0.0)
        power_w += powers_w[i]
    if power_w > most_w:  # with weak channels, level - floor rounds coarsely enough to pass a limit
        for i in range(len(floors)):
            powers_w[i] *= most_w / power_w
    return power_w


@helper
def fill_for_target(
    modes: Array, target_nats: float, tolerance: float, max_w: float, caps_w: Array, scratch: Array
) -> None:
    """The `modes`, (K, M), turn from gains into powers.

    A subcarrier that passes its cap is filled to just that and closed, which raises the others' level.
    """
    (count, m), floors, log_floors = modes.shape, scratch[0], scratch[1]
    for k in range(count):
        for i in range(m):
            floors[k * m + i] = 1.0 / max(modes[k, i], _LEAST_GAIN)
            log_floors[k * m + i] = math.log(floors[k * m + i])
    left_w, left_nats, spent_w, is_closing = max_w, target_nats, 0.0, True
    while is_closing:
        log_level = min(compiled_level(log_floors, left_nats), math.log(tolerance))
        level, spent_w, is_closing = min(compiled_level(floors, left_w), math.exp(log_level)), 0.0, False
        for k in range(count):
            own, cap_w = floors[k * m : (k + 1) * m], caps_w[k] if len(caps_w) else math.inf
            if own[0] < math.inf and _pour(own, level, cap_w, modes[k]) > cap_w:
                _pour(own, compiled_level(own, cap_w), cap_w, modes[k])
                for i in range(m):
                    left_w, left_nats = left_w - modes[k, i], left_nats - math.log1p(modes[k, i] / own[i])
                    own[i] = log_floors[k * m + i] = math.inf
                is_closing = True
            for i in range(m):
                spent_w += modes[k, i]
    if spent_w > max_w:
        for k in range(count):
            for i in range(m):
                modes[k, i] *= max_w / spent_w


@kernel
def _fill_all(modes: Array, demands: Array, caps_w: Array, scratch: Array) -> None:
    for row in range(len(modes)):
        fill_for_target(modes[row], demands[0, row], demands[1, row], demands[2, row], caps_w[row], scratch)


def _mode_powers(gains: Array, objective: Objective, max_power_w: Numbers, caps_w: Array | None) -> Array:
    """For any other utility, by halving the level's logarithm."""
    floors = 1.0 / np.maximum(gains, _LEAST_GAIN)
    ceilings = None
    if caps_w is not None:
        caps_w = np.minimum(caps_w, 2.0 * np.max(max_power_w))
        ceilings = np.maximum(floors, open_level(floors, caps_w)[..., None])

    def powers_at(level: Array) -> Array:
        surfaces = np.maximum(level[..., None, None], floors)
        return (surfaces if ceilings is None else np.minimum(surfaces, ceilings)) - floors

    level = _level(floors, ceilings, max_power_w)
    low = floors.min(axis=(-2, -1))
    high = level if ceilings is None else np.minimum(level, ceilings.max(axis=(-2, -1)))
    for _ in range(64):
        middle = np.sqrt(low * high)
        worthwhile = objective(np.log1p(powers_at(middle) / floors).sum(axis=(-2, -1)))[1] >= middle
        low, high = np.where(worthwhile, middle, low), np.where(worthwhile, high, middle)
    powers_w = powers_at(low)
    # With weak channels, level - floor rounds coarsely enough to pass a limit.
    if caps_w is not None:
        powers_w *= np.minimum(1.0, caps_w / np.maximum(powers_w.sum(-1), 1e-200))[..., None]
    spent_w = np.maximum(powers_w.sum(axis=(-2, -1)), max_power_w)
    return powers_w * (max_power_w / spent_w)[..., None, None]


def eigenmodes(gram: ArrayLike) -> tuple[Array, Array]:
    """The gains, (..., K, M) in 1/W, and the vectors of a user's `gram`, (..., K, M, M)."""
    return _unchecked_modes(checks.hermitian("gram", gram))


def _unchecked_modes(gram: Array) -> tuple[Array, Array]:
    gains, vectors = spectrum(gram)
    return np.where(gains > 1e-15 * gains[..., -1:], gains, 0.0), vectors  # the rest is rounding


def power_and_rate(gains: Array, powers_w: Array) -> tuple[Array, Array]:
    """In W and in nats, (...), of modes with these `gains` and `powers_w`, (..., K, M)."""
    return powers_w.sum(axis=(-2, -1)), np.log1p(powers_w * gains).sum(axis=(-2, -1))


def _allocation(
    modes: tuple[Array, Array], objective: Objective, max_power_w: ArrayLike, caps_w: ArrayLike | None
) -> Allocation:
    gains, vectors = modes
    powers_w = mode_powers(gains, objective, max_power_w, caps_w)
    power_w, rate_nats = power_and_rate(gains, powers_w)
    return Allocation(
        from_spectrum(powers_w, vectors), power_w, rate_nats, objective.loss(power_w, rate_nats)
    )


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
    return _allocation(eigenmodes(gram), objective, max_power_w, caps_w)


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
    return _allocation(_unchecked_modes(gram_matrices(channel)), objective, max_power_w, caps_w)
