"""Two ascents to a local optimum of the weighted sum rate."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import TWO, accumulate, diagonalise, gram, pack_matrices, unpack_matrices
from mxl_gym.compiled.packs import conj, read, repeated, write
from mxl_gym.control import scalar_solvers
from mxl_gym.control.hermitian import from_spectrum, spectrum
from mxl_gym.control.interference import Sharing
from mxl_gym.control.stations import Stations, ends_of
from mxl_gym.control.weighted_sum import Blocks, Limits, Problem, measure_sum, price, take_links
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import require_memory
from mxl_gym.support.validation import whole_number

MOST_ITERATIONS, MOST_STARTS = 1_000_000, 10_000
_QUIET_SHARE = 0.01  # chosen on validation seeds
_RANK_FLOOR = 1e-12  # of A's largest eigenvalue: under it, a direction is rounding error


class _Work(NamedTuple):
    """Blocks, and the eigenmodes of each A. A *row* is one subcarrier of one connection."""

    roots: Array  # (U,) the precoders' conjugate transposes V^H, so that Q is their Gram matrix
    vectors: Array  # (U,) A's eigenvectors
    turned: Array  # (U,) (H^H U W)^H in their basis
    gram: Array  # of one connection, like the next
    spare: Array
    places: Array  # (U,) the rows of a connection begin at K x this, so that a station's lie together
    values: Array  # (rows, M)
    masses: Array  # (rows, M) the unregularised precoder's power in each mode, times the eigenvalue's square
    multipliers: Array  # (rows,), like the next
    is_capped: Array

    @classmethod
    def allocate(cls, problem: Problem, stations: Stations | None) -> "_Work":
        _, users, count, _, m = problem.sizes
        size, places = (packs.groups(count), m, m), np.argsort(np.argsort(ends_of(stations, users)[1]))
        blocks = *packs.zeros((3, users, *size)), *packs.zeros((2, *size))
        rows = *np.zeros((2, users * count, m)), np.zeros(users * count), np.zeros(users * count, bool)
        return cls._make([*blocks, places, *rows])


@inlined
def _multiply_sized(left: Array, right: Array, out: Array, m: int) -> None:
    for group in range(len(out)):
        for i in range(m):
            for j in range(m):
                entry = repeated(0.0)
                for inner in range(m):
                    entry += left[group, i, inner] * right[group, inner, j]
                out[group, i, j] = entry


@helper
def _multiply(left: Array, right: Array, out: Array) -> None:
    if out.shape[1] == 2:
        _multiply_sized(left, right, out, TWO)
    else:
        _multiply_sized(left, right, out, out.shape[1])


@helper
def _multiplier(work: _Work, first: int, stop: int, budget_w: float) -> float:
    """The least mu at which those rows first..stop that are not capped keep to a budget."""
    mu = 0.0
    for _ in range(100):  # Newton's method on 1 / sqrt(power), which is concave and nearly straight
        power_w = slope = 0.0
        for k in range(first, stop):
            if not work.is_capped[k]:
                for i in range(work.values.shape[1]):
                    inverse = 1.0 / (work.values[k, i] + mu)
                    mode_w = work.masses[k, i] * inverse * inverse
                    power_w, slope = power_w + mode_w, slope + mode_w * inverse
        if power_w <= budget_w * (1.0 + 1e-12):
            break
        if budget_w <= 0.0:
            return math.inf
        mu += power_w / slope * (math.sqrt(power_w / budget_w) - 1.0)
    return mu


@helper
def _row_power_w(work: _Work, row: int) -> float:
    power_w = 0.0
    for i in range(work.values.shape[1]):
        power_w += work.masses[row, i] / (work.values[row, i] + work.multipliers[row]) ** 2
    return power_w


@helper
def _raise_multipliers(work: _Work, first: int, stop: int, budget_w: float) -> None:
    """To one level at which the rows first..stop keep to a budget. Those that are higher stay."""
    mu, is_capping = math.inf, True
    while is_capping:
        # It only falls, unless rounding leaves nothing of the budget.
        mu, is_capping = min(mu, _multiplier(work, first, stop, budget_w)), False
        for row in range(first, stop):
            if work.multipliers[row] > mu and not work.is_capped[row]:
                work.is_capped[row] = is_capping = True
                budget_w -= _row_power_w(work, row)
    for row in range(first, stop):
        work.multipliers[row], work.is_capped[row] = max(work.multipliers[row], mu), False


@helper
def _find_modes(blocks: Blocks, work: _Work, u: int, weight: float, limits: Limits) -> None:
    """Those of A, with the multipliers of the connection's own limits.

    With G the whitened Gram matrix, H^H U W is G V, and the own term of A is G - dR/dQ.
    """
    count, m = limits.caps_w.shape[1], work.values.shape[1]
    channel, harm = blocks.channels[u], blocks.prices[u]
    first, turned = work.places[u] * count, work.turned[u]
    for group in range(len(channel)):
        gram(channel[group], work.gram[group], channel.shape[1], m)
    accumulate(harm, weight, work.gram, m, m)
    accumulate(harm, -weight, blocks.gradients[u], m, m)
    diagonalise(harm, work.vectors[u], m)
    _multiply(work.roots[u], work.gram, work.spare)
    _multiply(work.spare, work.vectors[u], turned)
    for k in range(count):
        row, cap_w, largest = first + k, limits.caps_w[u, k], 1e-50
        for j in range(m):
            largest = max(largest, read(harm, k, j, j).real)
        for j in range(m):
            mass = 0.0
            for i in range(m):
                mass += read(turned, k, i, j).real ** 2 + read(turned, k, i, j).imag ** 2
            work.values[row, j] = max(read(harm, k, j, j).real, _RANK_FLOOR * largest)
            work.masses[row, j] = weight * weight * mass if mass > 1e-150 else 0.0
        work.multipliers[row] = _multiplier(work, row, row + 1, cap_w) if cap_w < math.inf else 0.0
    _raise_multipliers(work, first, first + count, limits.max_power_w[u])


@helper
def _raise_for_stations(sharing: Sharing | None, work: _Work, count: int) -> None:
    if sharing is None or sharing.power_w == math.inf:
        return
    first = np.intp(0)
    for station in range(len(sharing.totals)):
        stop = first
        for serving in sharing.station_of:
            stop += count * (serving == station)
        _raise_multipliers(work, first, stop, sharing.power_w)
        first = stop


@helper
def _update_precoder(work: _Work, u: int, weight: float, count: int) -> None:
    m, turned = work.values.shape[1], work.turned[u]
    for k in range(count):
        row = work.places[u] * count + k
        for j in range(m):
            factor = weight / (work.values[row, j] + work.multipliers[row]) if work.masses[row, j] else 0.0
            for i in range(m):
                write(turned, k, i, j, factor * read(turned, k, i, j))
    for group in range(len(turned)):
        for i in range(m):
            for j in range(m):
                work.spare[group, i, j] = conj(work.vectors[u, group, j, i])
    _multiply(turned, work.spare, work.roots[u])


@helper
def _take_precoders(blocks: Blocks, roots: Array) -> None:
    for u in range(len(roots)):
        for group in range(roots.shape[1]):
            gram(roots[u, group], blocks.covariances[u, group], roots.shape[2], roots.shape[2])


@kernel
def _iterate(
    problem: Problem, limits: Limits, starts: Array, iterations: int, blocks: Blocks, work: _Work, out: Array
) -> None:
    weights, count = problem.weights, limits.caps_w.shape[1]
    for frame in range(len(out)):
        take_links(problem.links[frame], blocks.links)
        best = -math.inf
        for start in range(starts.shape[1]):
            for u in range(len(weights)):
                pack_matrices(starts[frame % len(starts), start, u], work.roots[u])
            _take_precoders(blocks, work.roots)
            for _ in range(iterations):
                measure_sum(blocks, weights, math.inf)
                price(blocks, weights, math.inf)
                for u in range(len(weights)):
                    _find_modes(blocks, work, u, weights[u], limits)
                _raise_for_stations(blocks.sharing, work, count)
                for u in range(len(weights)):
                    _update_precoder(work, u, weights[u], count)
                _take_precoders(blocks, work.roots)
            total = measure_sum(blocks, weights, problem.sinr_cap)
            if total > best:
                best = total
                for u in range(len(weights)):
                    unpack_matrices(blocks.covariances[u], out[frame, u])


def _starting_roots(
    problem: Problem, limits: Limits, first: ArrayLike | None, starts: int, seed: int
) -> Array:
    """V^H for each start, (1 or T, S, U, K, M, M). The random ones are the same in every frame."""
    starts, seed = whole_number("starts", starts, MOST_STARTS), whole_number("seed", seed, 2**64, least=0)
    m = problem.links.shape[-1]
    full = np.sqrt(limits.even_w / m)[..., None, None]
    if first is None:
        roots = (full * np.eye(m, dtype=complex))[None]
    else:
        powers_w, vectors = spectrum(problem.covariances("first", first))
        roots = from_spectrum(np.sqrt(np.maximum(powers_w, 0.0)), vectors)
    if starts == 1:
        return np.ascontiguousarray(roots[:, None])
    require_memory(
        2 * starts * roots.nbytes, f"an ascent from {starts} starts", "give fewer starts or frames"
    )
    # Each start's numbers lie together, so more starts only add to fewer.
    parts = np.random.default_rng(seed).uniform(-1, 1, (starts - 1, *roots.shape[1:], 3))
    loudness = parts[..., :1, :1, 2] ** 2  # many optima silence some links, so those start all but silent
    loudness[::2] = 1.0  # but only in every other start, since a large network does better with none
    drawn = full * loudness * (parts[..., 0] + 1j * parts[..., 1]) / math.sqrt(2 * m)
    return np.concatenate([roots[:, None], np.broadcast_to(drawn, (len(roots), *drawn.shape))], axis=1)


def _checked_iterations(iterations: int) -> int:
    return whole_number("iterations", iterations, MOST_ITERATIONS)


def _scalar_ascent(problem: Problem, limits: Limits, roots: Array, iterations: int, is_wmmse: bool) -> Array:
    channel = scalar_solvers.Channel.allocate(problem.weights, limits.even_w[:, 0])
    links, starts_w = problem.links[..., 0, 0, 0], np.abs(roots[..., 0, 0, 0]) ** 2
    powers_w = np.zeros(links.shape[:2])
    scalar_solvers.iterate(links, starts_w, iterations, is_wmmse, problem.sinr_cap, channel, powers_w)
    return powers_w[..., None, None, None].astype(complex)


def wmmse(
    links: ArrayLike,
    max_power_w: ArrayLike,
    weights: ArrayLike = 1.0,
    caps_w: ArrayLike | None = None,
    *,
    iterations: int = 100,
    starts: int = 1,
    first: ArrayLike | None = None,
    sinr_cap_db: float | None = None,
    seed: int = 0,
    stations: Stations | None = None,
) -> Array:
    r"""The weighted minimum mean square error iteration of Shi, Razaviyayn, Luo and He (2011).

    On each subcarrier, with :math:`Q_u = V_u V_u^H` and the least :math:`\mu_u` that keeps to the limits:

    .. math::

        U_u = \Big(I + \sum_v H_{uv} Q_v H_{uv}^H\Big)^{-1} H_{uu} V_u, \qquad
        W_u = (I - U_u^H H_{uu} V_u)^{-1}

        V_u = w_u (A_u + \mu_u I)^{-1} H_{uu}^H U_u W_u, \qquad A_u = \sum_v w_v H_{vu}^H U_v W_v U_v^H H_{vu}

    Args:
        links: H, (T, receiver, transmitter, K, N, M) at a noise power of 1.
        max_power_w: the limits, one number or (U,).
        weights: w, one number or (U,).
        caps_w: the spectral masks, (K,) or (U, K).
        iterations: from each start.
        starts: how many; all but the first are random.
        first: the first start's covariances, (U, K, M, M) or (T, U, K, M, M); by default full power, spread
            evenly.
        sinr_cap_db: the best start is judged under this cap. As published, the iteration ignores it.
        seed: of the random starts.
        stations: the seat's, if they serve several connections. Each keeps to its power.

    Returns:
        The covariances with the highest weighted sum rate over all starts, (T, U, K, M, M) in W.
    """
    problem = Problem.of(links, weights, sinr_cap_db, stations)
    limits, iterations = Limits.of(problem, max_power_w, caps_w, stations), _checked_iterations(iterations)
    roots = _starting_roots(problem, limits, first, starts, seed)
    if problem.is_scalar:
        return _scalar_ascent(problem, limits, roots, iterations, is_wmmse=True)
    frames, users, count, _, m = problem.sizes
    out = np.zeros((frames, users, count, m, m), complex)
    _iterate(problem, limits, roots, iterations, Blocks.of(problem), _Work.allocate(problem, stations), out)
    return out


def ratio_ascent(
    links: ArrayLike,
    max_power_w: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    iterations: int = 100,
    starts: int = 1,
    sinr_cap_db: float | None = None,
    seed: int = 0,
) -> Array:
    r"""From 1% of full power, keep multiplying each power by the benefit / harm of `sum_rate`.

    .. math::

        p_u \leftarrow \min\Big(P_u, \; p_u \frac{w_u \, \partial R_u / \partial p_u}
        {-\sum_{v \ne u} c_v w_v \, \partial R_v / \partial p_u}\Big)

    It has the fixed points of `wmmse`, whose steps become short at a high SINR, but it need not rise in
    every step. Under a cap, no power goes beyond the one that reaches it. c is the multiplier of that
    constraint. Each step moves it halfway to 1, or halfway to harm / benefit if the cap has just limited that
    link.

    Args:
        links: (T, receiver, transmitter, 1, 1, 1) at a noise power of 1: one antenna and one subcarrier.
        max_power_w: P, one number or (U,).
        weights: w, one number or (U,).
        iterations: from each start.
        starts: how many; all but the first are random.
        sinr_cap_db: above this SINR a rate grows no further.
        seed: of the random starts.

    Returns:
        The powers with the highest weighted sum rate among all its steps, as (T, U, 1, 1, 1) in W.
    """
    problem = Problem.of(links, weights, sinr_cap_db, None)
    if not problem.is_scalar:
        raise InputError(
            f"links must have one antenna at each end and one subcarrier, not {problem.links.shape}"
        )
    limits, iterations = Limits.of(problem, max_power_w, None, None), _checked_iterations(iterations)
    roots = math.sqrt(_QUIET_SHARE) * _starting_roots(problem, limits, None, starts, seed)
    return _scalar_ascent(problem, limits, roots, iterations, is_wmmse=False)
