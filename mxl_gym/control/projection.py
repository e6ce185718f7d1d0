"""The three maps from Hermitian blocks onto {Q >= 0, tr Q <= P, tr Q_k <= cap_k}.

Each keeps the eigenvectors and replaces the eigenvalues. `envs.actions` holds their inverses.
"""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import (
    compose,
    diagonalise,
    pack_matrices,
    scale_and_shift,
    total,
    unpack_matrices,
)
from mxl_gym.compiled.packs import (
    LANES,
    exp,
    load,
    maximum,
    minimum,
    read,
    real,
    repeated,
    store,
    where_above,
    write,
)
from mxl_gym.control import checks
from mxl_gym.control.hermitian import read_coordinates
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers

PROJECTIONS = ("scaled", "euclidean", "exponential")
SCALED, EUCLIDEAN, EXPONENTIAL = range(3)
EXPONENT_RANGE = 12.0  # the exponential map's score for a coordinate of 1


class Spectrum(NamedTuple):
    """Working space for one connection."""

    blocks: Array  # to project
    vectors: Array  # their eigenvectors
    # The rest have a number for each subcarrier and spare lane.
    masses: Array  # its sum of eigenvalues
    log_weights: Array  # the logarithm of a factor on that
    weights: Array  # that factor, over the largest
    scales: Array  # what its eigenvalues are multiplied by; always 0 in a spare lane

    @classmethod
    def allocate(cls, subcarriers: int, m: int) -> "Spectrum":
        blocks, vectors = packs.zeros((2, packs.groups(subcarriers), m, m))
        return cls(blocks, vectors, *np.zeros((4, LANES * len(blocks))))


@inlined
def _share(work: Spectrum, budget_w: float, unused_log_weight: float, caps_w: Array, m: int) -> None:
    """Scale nonnegative eigenvalues so that subcarrier k gets a share of the budget, up to its cap.

    Its weight is masses[k] x exp(log_weights[k]); leaving power unused has a weight as well.
    """
    blocks, mass, log_weight, scale = work.blocks, work.masses, work.log_weights, work.scales
    count = len(caps_w)
    for k in range(count):
        scale[k] = 0.0
    capping = True
    while capping:
        top = unused_log_weight
        for k in range(count):
            if mass[k] > 0.0 and log_weight[k] > top:
                top = log_weight[k]
        for first in range(0, count, LANES):
            store(work.weights, first, exp(minimum(load(log_weight, first) - top, 0.0)))
        weights = math.exp(unused_log_weight - top)
        for k in range(count):
            weights += work.weights[k] * mass[k]
        unit_w = budget_w / weights
        capping = False
        for k in range(count):
            if mass[k] > 0.0:
                scale[k] = work.weights[k] * unit_w
                if scale[k] * mass[k] > caps_w[k]:
                    scale[k], mass[k], capping = caps_w[k] / mass[k], 0.0, True
                    budget_w = max(budget_w - caps_w[k], 0.0)
    for group in range(len(blocks)):
        for i in range(m):
            blocks[group, i, i] = real(blocks[group, i, i]) * load(scale, group * LANES)


@inlined
def _power_above(blocks: Array, k: int, threshold: float, m: int) -> float:
    power_w = 0.0
    for i in range(m):
        power_w += max(read(blocks, k, i, i).real - threshold, 0.0)
    return power_w


@helper
def _threshold(blocks: Array, first: int, stop: int, budget_w: float, caps_w: Array, m: int) -> float:
    """The least cut in the eigenvalues of subcarriers first..stop that brings them within a budget."""
    low = high = 0.0
    for k in range(first, stop):
        high = max(high, _power_above(blocks, k, low, m))
    middle = low
    for _ in range(80):
        power_w = 0.0
        for k in range(first, stop):
            block_w = _power_above(blocks, k, middle, m)
            power_w += min(block_w, caps_w[k]) if stop - first > 1 else block_w
        if power_w > budget_w:
            low = middle
        else:
            high = middle
        middle = 0.5 * (low + high)
        if not low < middle < high:
            break
    return high


@inlined
def _cut_eigenvalues(blocks: Array, budget_w: float, caps_w: Array, m: int) -> None:
    """Lower all by one amount to fit the budget, and a subcarrier's further to fit its cap."""
    common = _threshold(blocks, np.intp(0), len(caps_w), budget_w, caps_w, m)
    for k in range(len(caps_w)):
        cut = max(common, _threshold(blocks, k, k + 1, caps_w[k], caps_w, m))
        for i in range(m):
            write(blocks, k, i, i, max(read(blocks, k, i, i).real - cut, 0.0))


@inlined
def _weigh_eigenvalues(kind: int, work: Spectrum, count: int, m: int) -> None:
    """Replace each by its exponential or its positive part, and fill in the masses and log weights."""
    blocks, everything = work.blocks, 0.0
    for group in range(len(blocks)):
        top = mass = repeated(0.0)
        if kind == EXPONENTIAL:  # shifted by the block's largest eigenvalue, so nothing overflows
            top = blocks[group, 0, 0]
            for i in range(1, m):
                top = maximum(top, blocks[group, i, i])
        for i in range(m):
            value = blocks[group, i, i]
            blocks[group, i, i] = (
                exp(value - top) if kind == EXPONENTIAL else where_above(value, 1e-100, value, 0.0)
            )
            mass += blocks[group, i, i]
        store(work.masses, group * LANES, mass)
        store(work.log_weights, group * LANES, top)
        everything += total(mass)
    if everything == 0.0:  # no direction is preferred, so the power is spread evenly
        for k in range(count):
            work.masses[k] = m
            for i in range(m):
                write(blocks, k, i, i, 1.0)


@helper
def project(kind: int, work: Spectrum, budget_w: float, caps_w: Array, out: Array, m: int) -> None:
    """Map work.blocks = A to a feasible covariance, overwriting them.

    SCALED: the nearest positive semidefinite blocks, scaled to spend the budget.
    EUCLIDEAN: the nearest feasible point.
    EXPONENTIAL: budget x exp(A) / (1 + tr exp(A)); under caps, its entropic projection.
    """
    blocks, count = work.blocks, len(caps_w)
    diagonalise(blocks, work.vectors, m)
    for k in range(count, LANES * len(blocks)):  # the spare lanes
        for i in range(m):
            write(blocks, k, i, i, 0.0)
    if kind == EUCLIDEAN:
        _cut_eigenvalues(blocks, budget_w, caps_w, m)
    else:
        _weigh_eigenvalues(kind, work, count, m)
        _share(work, budget_w, 0.0 if kind == EXPONENTIAL else -math.inf, caps_w, m)
    compose(blocks, work.vectors, out, m)


@inlined
def scaled_power_w(level: float, nominal_w: float, max_w: float) -> float:
    """What a `level` in [-1, 1] spends: linear up to the nominal power at 0, and in dB from there."""
    factor = 1.0 + level if level <= 0.0 else math.exp(level * math.log(max_w / nominal_w))
    return min(nominal_w * factor, max_w)


@inlined
def load_action(
    kind: int, action: Array, nominal_w: float, max_w: float, blocks: Array, count: int, m: int
) -> float:
    """Turn an action, clipped in place, into the blocks to `project`. Returns the budget in W."""
    for index in range(1 + count * m * m):
        action[index] = min(max(action[index], -1.0), 1.0)
    level = action[0]
    read_coordinates(action[1:], blocks, count, m)
    if kind == SCALED:
        scale, shift, budget_w = 1.0, 1.0, scaled_power_w(level, nominal_w, max_w)
    elif kind == EUCLIDEAN:
        scale, shift, budget_w = max_w, max_w * level / (count * m), max_w
    else:
        scale, shift, budget_w = EXPONENT_RANGE, EXPONENT_RANGE * level, max_w
    scale_and_shift(blocks, scale, shift, blocks, m)
    return budget_w


@kernel
def _project_all(
    kind: int, matrices: Array, budgets_w: Array, caps_w: Array, work: Spectrum, out: Array
) -> None:
    for index in range(len(matrices)):
        pack_matrices(matrices[index], work.blocks)
        project(kind, work, budgets_w[index], caps_w, out, matrices.shape[2])
        unpack_matrices(out, matrices[index])


@lru_cache(maxsize=16)
def _working_space(count: int, m: int, thread: int) -> tuple[Spectrum, Array]:
    """Allocating it costs more than a projection. Kernels run in parallel, so each `thread` has its own."""
    return Spectrum.allocate(count, m), packs.zeros((packs.groups(count), m, m))


def project_matrices(kind: int, blocks: Array, budget_w: Numbers, caps_w: ArrayLike | None) -> Array:
    """`project` in place, for what `checks.hermitian` gave, with one budget or one for each leading index."""
    batch, (count, m) = blocks.shape[:-3], blocks.shape[-3:-1]
    budgets_w = np.empty(batch)
    try:
        budgets_w[...] = budget_w
    except ValueError:
        raise InputError(
            f"the power must be one number or of shape {batch}, not {np.shape(budget_w)}"
        ) from None
    work, projected = _working_space(count, m, threading.get_ident())
    flat, mask_w = blocks.reshape(-1, count, m, m), checks.one_mask(caps_w, count)
    _project_all(kind, flat, budgets_w.reshape(-1), mask_w, work, projected)
    return blocks


def project_euclidean(matrices: ArrayLike, max_power_w: ArrayLike, caps_w: ArrayLike | None = None) -> Array:
    r"""The feasible covariance that is nearest in the Frobenius norm.

    .. math::

        \arg\min_Q \|Q - A\|_F \quad \text{with} \quad
        Q_k \succeq 0, \; \operatorname{tr} Q \le P, \; \operatorname{tr} Q_k \le c_k

    Args:
        matrices: Hermitian A, (..., K, M, M) in W.
        max_power_w: P, a number or (...).
        caps_w: the spectral mask c, (K,).

    Returns:
        Q, (..., K, M, M) in W.
    """
    budget_w = checks.amounts("max_power_w", max_power_w, unbounded=True)
    return project_matrices(EUCLIDEAN, checks.hermitian("matrices", matrices), budget_w, caps_w)


def project_scaled(matrices: ArrayLike, power_w: ArrayLike, caps_w: ArrayLike | None = None) -> Array:
    r"""The covariance that has a given shape and spends a given power.

    .. math::

        Q = P \, A_+ / \operatorname{tr} A_+

    :math:`A_+` is A without its negative eigenvalues, or I if nothing is left. Power that a cap cuts off
    goes to the other subcarriers.

    Args:
        matrices: Hermitian A, (..., K, M, M), in any unit.
        power_w: P, a number or (...).
        caps_w: the spectral mask, (K,).

    Returns:
        Q, (..., K, M, M) in W.
    """
    budget_w = checks.amounts("power_w", power_w)
    return project_matrices(SCALED, checks.hermitian("matrices", matrices), budget_w, caps_w)
