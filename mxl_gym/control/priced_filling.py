"""Water-filling where power has a price that depends on its direction."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.elementary import log
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import (
    TWO,
    add_congruence,
    add_sandwich,
    compose,
    diagonalise,
    fill_upper,
    pack_matrices,
    set_identity,
    trace,
    unpack_matrices,
)
from mxl_gym.compiled.packs import LANES, maximum, read, real, reciprocal, repeated, store, where_above, write
from mxl_gym.control import checks
from mxl_gym.control.prices import inverse_root
from mxl_gym.control.utility import LINEAR, TARGET, UTILITIES, Objective, built_in_utility, leading_shape
from mxl_gym.control.waterfilling import compiled_level
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

_LEAST_GAIN = 1e-100
_HALVINGS = 26
_MASK_ROUNDS = 60
_MASK_SLACK = 1e-4
_MOST_SURCHARGE = 1e15

# One connection's problem.
DEMAND = np.dtype(
    [("utility", np.int64), ("target_nats", float), ("tolerance", float), ("max_power_w", float)]
)


class Filling(NamedTuple):
    """Working space for one connection."""

    roots: Array  # blocks: L^-1, where the metric is L L^H
    modes: Array  # blocks: the Gram matrices in that metric, then their eigenvalues, then the powers
    vectors: Array
    whitened: Array  # blocks: the covariance in that metric
    surcharges: Array  # 1 x 1 blocks: each subcarrier's multiplier, for its cap
    scratch: Array
    log_floors: Array  # of the modes, the spare lanes' too

    @classmethod
    def allocate(cls, subcarriers: int, m: int) -> "Filling":
        groups = packs.groups(subcarriers)
        roots, modes, vectors, whitened = packs.zeros((4, groups, m, m))
        surcharges, scratch = packs.zeros((groups, 1, 1)), packs.zeros((2, m, m))
        return cls(roots, modes, vectors, whitened, surcharges, scratch, np.zeros(groups * LANES * m))


@helper
def _level_w(demand: Any, log_floors: Array) -> float:
    """Where the water's level equals the utility's slope."""
    if demand["utility"] == LINEAR or demand["tolerance"] == 0.0:
        return demand["tolerance"]
    high = math.log(demand["tolerance"])
    if demand["utility"] == TARGET:
        return math.exp(min(compiled_level(log_floors, demand["target_nats"]), high))
    low = high - 30.0
    for _ in range(2 * _HALVINGS):
        middle, rate_nats = 0.5 * (low + high), 0.0
        for floor in log_floors:
            rate_nats += max(middle - floor, 0.0)
        slope = built_in_utility(demand["utility"], rate_nats, demand["target_nats"], demand["tolerance"])[1]
        low, high = (middle, high) if slope >= math.exp(middle) else (low, middle)
    return math.exp(low)


@inlined
def _fill_sized(
    grams: Array, metrics: Array, surcharge: float, demand: Array, work: Filling, out: Array, m: int
) -> float:
    metric, row = work.scratch[0], work.scratch[1, 0]
    for group in range(len(grams)):
        for i in range(m):
            for j in range(i + 1):
                metric[i, j] = metrics[group, i, j]
            metric[i, i] += real(work.surcharges[group, 0, 0]) + surcharge
        inverse_root(metric, work.roots[group], m)
        set_identity(work.modes[group], repeated(0.0), m)
        add_congruence(work.modes[group], work.roots[group], grams[group], row, m, m)
        fill_upper(work.modes[group], m)
    diagonalise(work.modes, work.vectors, m)
    for group in range(len(grams)):
        strongest = repeated(_LEAST_GAIN)
        for i in range(m):
            strongest = maximum(strongest, work.modes[group, i, i])
        for i in range(m):
            gain = work.modes[group, i, i]
            floor = work.modes[group, i, i] = reciprocal(
                where_above(gain, strongest * 1e-14, gain, _LEAST_GAIN)
            )
            store(work.log_floors, (group * m + i) * LANES, floor)
    for mode in range(len(work.log_floors)):
        work.log_floors[mode] = log(work.log_floors[mode])
    level_w = _level_w(demand, work.log_floors)
    for group in range(len(grams)):
        for i in range(m):
            work.modes[group, i, i] = maximum(level_w - work.modes[group, i, i], 0.0)
    compose(work.modes, work.vectors, work.whitened, m)
    for group in range(len(grams)):
        set_identity(out[group], repeated(0.0), m)
        add_sandwich(out[group], work.roots[group], work.whitened[group], row, m, m)
    return level_w


@inlined
def _fill(grams: Array, metrics: Array, surcharge: float, demand: Array, work: Filling, out: Array) -> float:
    """With no limits, in the metric plus the surcharges times I. Returns the level."""
    if grams.shape[1] == 2:
        return _fill_sized(grams, metrics, surcharge, demand, work, out, TWO)
    return _fill_sized(grams, metrics, surcharge, demand, work, out, grams.shape[1])


@helper
def _power_w(blocks: Array, k: int) -> float:
    power_w = 0.0
    for i in range(blocks.shape[1]):
        power_w += read(blocks, k, i, i).real
    return power_w


@inlined
def _fill_within_budget(grams: Array, metrics: Array, demand: Array, work: Filling, out: Array) -> float:
    """The power limit's multiplier is a surcharge, found by halving its logarithm."""
    low, high, middle, level_w = 0.0, math.log(_MOST_SURCHARGE), 0.0, 0.0
    for halvings in range(_HALVINGS + 2):  # first with none, and last with one that is high enough
        level_w = _fill(grams, metrics, math.expm1(middle), demand, work, out)
        low, high = (middle, high) if trace(out, out.shape[1]) > demand["max_power_w"] else (low, middle)
        if high == 0.0:
            break
        middle = 0.5 * (low + high) if halvings < _HALVINGS else high
    return level_w


@helper
def _revise_surcharges(metrics: Array, caps_w: Array, work: Filling, out: Array) -> bool:
    """Raise those of subcarriers over their caps and lower the others. True if none had to move."""
    is_settled, corner = True, np.intp(0)
    for k in range(len(caps_w)):
        surcharge = read(work.surcharges, k, corner, corner).real
        excess = (_power_w(out, k) + 1e-200) / (caps_w[k] + 1e-200)
        if excess > 1.0 + _MASK_SLACK or (surcharge > 0.0 and excess < 1.0 - _MASK_SLACK):
            base = _power_w(metrics, k) / metrics.shape[1]
            revised = (base + surcharge) * math.sqrt(min(max(excess, 0.25), 16.0)) - base
            write(work.surcharges, k, corner, corner, min(max(revised, 0.0), _MOST_SURCHARGE))
            is_settled = False
    return is_settled


@inlined
def respond(grams: Array, metrics: Array, demand: Array, caps_w: Array, work: Filling, out: Array) -> float:
    """`priced_water_fill` on blocks. Returns the level: what one more nat would cost, in W."""
    for group in range(len(grams)):
        work.surcharges[group, 0, 0] = repeated(0.0)
    level_w, least_cap_w = 0.0, math.inf
    for cap_w in caps_w:
        least_cap_w = min(least_cap_w, cap_w)
    for _ in range(_MASK_ROUNDS):
        level_w = _fill_within_budget(grams, metrics, demand, work, out)
        if least_cap_w == math.inf:
            return level_w
        if _revise_surcharges(metrics, caps_w, work, out):
            break
    for k in range(len(caps_w)):  # what the rounds left over a cap
        power_w = _power_w(out, k)
        if power_w > caps_w[k]:
            for i in range(out.shape[1]):
                for j in range(out.shape[1]):
                    write(out, k, i, j, read(out, k, i, j) * (caps_w[k] / power_w))
    return level_w


@kernel
def _respond_all(
    grams: Array, metrics: Array, demands: Array, caps_w: Array, work: Filling, blocks: Array
) -> None:
    """The covariances take the place of the `grams`."""
    for index in range(len(grams)):
        pack_matrices(grams[index], blocks[0])
        pack_matrices(metrics[index], blocks[1])
        respond(blocks[0], blocks[1], demands[index], caps_w, work, blocks[2])
        unpack_matrices(blocks[2], grams[index])


def demands_of(objective: Objective, max_power_w: ArrayLike, shape: tuple[int, ...]) -> Array:
    """One `DEMAND` for each leading index."""
    max_w = checks.amounts("max_power_w", max_power_w)
    if leading_shape(objective, channel=shape, max_power_w=np.shape(max_w)) != shape:
        raise InputError(f"the objective and max_power_w must have at most the leading shape {shape}")
    if not isinstance(objective.utility, str):
        raise InputError("pricing knows the built-in utilities only, and not a Utility")
    demands = np.empty(shape, DEMAND)
    demands["utility"], demands["max_power_w"] = UTILITIES.index(objective.utility), max_w
    demands["target_nats"], demands["tolerance"] = objective.target_nats, objective.tolerance
    return demands


def priced_water_fill(
    gram: ArrayLike,
    metric: ArrayLike,
    objective: Objective,
    max_power_w: ArrayLike,
    caps_w: ArrayLike | None = None,
) -> Array:
    r"""The feasible covariance that minimises the loss, when its power is weighed by a metric.

    .. math::

        \arg\min_Q \sum_k \operatorname{tr} (C_k Q_k) - \varphi(R)

    Args:
        gram: :math:`H^H H`, (..., K, M, M) in 1/W.
        metric: :math:`C \succeq I`, of the same shape, such as `Feedback.metric`.
        objective: :math:`\varphi`, with a built-in utility.
        max_power_w: a number or (...).
        caps_w: a spectral mask, (K,).

    Returns:
        Q, (..., K, M, M) in W.
    """
    grams, metrics = checks.hermitian("gram", gram), checks.hermitian("metric", metric)
    if grams.shape != metrics.shape:
        raise InputError(f"metric must have the shape of gram, {grams.shape}, not {metrics.shape}")
    if np.einsum("...ii->...i", metrics).real.min(initial=1.0) < 1 - checks.ROUNDING:
        raise InputError("metric must be at least I: add the power's own cost to the price")
    count, m = grams.shape[-3:-1]
    demands, flat = demands_of(objective, max_power_w, grams.shape[:-3]), (-1, count, m, m)
    work, blocks = Filling.allocate(count, m), packs.zeros((3, packs.groups(count), m, m))
    mask_w = checks.one_mask(caps_w, count)
    _respond_all(grams.reshape(flat), metrics.reshape(flat), demands.reshape(-1), mask_w, work, blocks)
    return grams
