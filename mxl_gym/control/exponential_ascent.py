"""Matrix exponential learning on the gradient of the weighted sum rate, within one frame."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.compiled.linalg import (
    accumulate,
    compose,
    diagonalise,
    mean_square,
    pack_matrices,
    scale_and_shift,
    unpack_matrices,
)
from mxl_gym.compiled.packs import LANES, read, write
from mxl_gym.control import checks, scalar_solvers
from mxl_gym.control.ascent import MOST_ITERATIONS
from mxl_gym.control.projection import EXPONENTIAL, Spectrum, project
from mxl_gym.control.stations import Stations
from mxl_gym.control.weighted_sum import (
    Blocks,
    Limits,
    Problem,
    for_each_connection,
    measure_sum,
    price,
    take_links,
)
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import whole_number

_MOST_LOG = 300.0  # of a power that is asked for, in W


class _Work(NamedTuple):
    """A *group* is a station with a budget, or else one connection."""

    antennas: Array  # (U,) each one's M
    group_of: Array  # (U,)
    sums: Array  # (U,) blocks: Y, like the next two
    scores: Array  # S, or its eigenvalues
    vectors: Array  # its eigenvectors
    log_masses: Array  # (U, K) log tr exp S
    levels: Array  # (3, groups): the log of the W for each unit of mass, and scratch
    squares: Array  # (groups, 2): the sums of the mean square eigenvalues of the benefit and the harm
    members: Array  # (groups,) how many connections each has
    spectrum: Spectrum


@helper
def _raise_levels(work: _Work, limits: Limits, budget_w: float) -> bool:
    """Share what the masks and the own limits leave of each budget, by mass. True if any level has risen."""
    log_levels, held_w, log_free = work.levels[0], work.levels[1], work.levels[2]
    for group in range(len(log_levels)):
        held_w[group] = log_free[group] = 0.0  # leaving power unused has a mass of 1
    for u in range(len(work.group_of)):
        group, masked_w, free_w, log_mass = work.group_of[u], 0.0, 0.0, -math.inf
        for k in range(limits.caps_w.shape[1]):
            asked_w = math.exp(min(work.log_masses[u, k] + log_levels[group], _MOST_LOG))
            if asked_w > limits.caps_w[u, k]:
                masked_w += limits.caps_w[u, k]
            else:
                free_w, log_mass = free_w + asked_w, np.logaddexp(log_mass, work.log_masses[u, k])
        if masked_w + free_w > limits.max_power_w[u]:
            held_w[group] += limits.max_power_w[u]
        else:
            held_w[group] += masked_w
            log_free[group] = np.logaddexp(log_free[group], log_mass)
    has_risen = False
    for group in range(len(log_levels)):
        log_level = math.log(max(budget_w - held_w[group], 1e-200)) - log_free[group]
        if log_level > log_levels[group]:
            log_levels[group], has_risen = log_level, True
    return has_risen


@helper
def _share_out(work: _Work, limits: Limits, budget_w: float, out: Array) -> None:
    """Each station's exponential map. Power that a mask or an own limit cuts off goes to the rest."""
    count, m = limits.caps_w.shape[1], out.shape[2]
    for u in range(len(out)):
        diagonalise(work.scores[u], work.vectors[u], m)
        work.levels[0, work.group_of[u]] = -math.inf
        for k in range(count):
            work.log_masses[u, k] = -math.inf
            for i in range(m):
                work.log_masses[u, k] = np.logaddexp(
                    work.log_masses[u, k], read(work.scores[u], k, i, i).real
                )
    while _raise_levels(work, limits, budget_w):
        pass
    for u in range(len(out)):
        values, total_w = work.scores[u], 1e-200
        for k in range(count):
            log_mass = work.log_masses[u, k]
            power_w = min(
                math.exp(min(log_mass + work.levels[0, work.group_of[u]], _MOST_LOG)), limits.caps_w[u, k]
            )
            total_w += power_w
            for i in range(m):
                write(values, k, i, i, power_w * math.exp(read(values, k, i, i).real - log_mass))
        for k in range(count, LANES * len(values)):  # the spare lanes
            for i in range(m):
                write(values, k, i, i, 0.0)
        scale_and_shift(values, min(limits.max_power_w[u] / total_w, 1.0), 0.0, values, m)
        compose(values, work.vectors[u], out[u], m)


@helper
def _play(work: _Work, limits: Limits, budget_w: float, eta: float, quiet: float, out: Array) -> None:
    for u in range(len(out)):
        m = work.antennas[u]
        if budget_w < math.inf:
            scale_and_shift(work.sums[u], eta, -quiet, work.scores[u], m)
        else:
            scale_and_shift(work.sums[u], eta, -quiet, work.spectrum.blocks, m)
            project(np.intp(EXPONENTIAL), work.spectrum, limits.max_power_w[u], limits.caps_w[u], out[u], m)
    if budget_w < math.inf:
        _share_out(work, limits, budget_w, out)


@helper
def _add_gradient(work: _Work, blocks: Blocks, weights: Array, count: int) -> None:
    for group in range(len(work.squares)):
        work.squares[group, 0] = work.squares[group, 1] = 0.0
    for u in range(len(weights)):
        m, group = work.antennas[u], work.group_of[u]
        work.squares[group, 0] += m * weights[u] ** 2 * mean_square(blocks.gradients[u], count, m, m)
        work.squares[group, 1] += m * mean_square(blocks.prices[u], count, m, m)
    for u in range(len(weights)):
        m, group = work.antennas[u], work.group_of[u]
        norms = math.sqrt(work.squares[group, 0]) + math.sqrt(work.squares[group, 1])
        size = norms / math.sqrt(work.members[group])
        accumulate(work.sums[u], weights[u] / (size + 1e-200), blocks.gradients[u], m, m)
        accumulate(work.sums[u], -1.0 / (size + 1e-200), blocks.prices[u], m, m)


@kernel
def _ascend_all(
    problem: Problem,
    limits: Limits,
    budget_w: float,
    steps: Array,
    iterations: int,
    blocks: Blocks,
    work: _Work,
    sums: Array,
    out: Array,
) -> None:
    """`steps` is each frame's eta and quiet, (2, T)."""
    for frame in range(len(out)):
        take_links(problem.links[frame], blocks.links)
        for u in range(len(problem.weights)):
            pack_matrices(sums[frame, u], work.sums[u])
        for number in range(iterations + 1):
            _play(work, limits, budget_w, steps[0, frame], steps[1, frame], blocks.covariances)
            if number < iterations:
                measure_sum(blocks, problem.weights, problem.sinr_cap)
                price(blocks, problem.weights, problem.sinr_cap)
                _add_gradient(work, blocks, problem.weights, limits.caps_w.shape[1])
        for u in range(len(problem.weights)):
            unpack_matrices(work.sums[u], sums[frame, u])
            unpack_matrices(blocks.covariances[u], out[frame, u])


def mxl_ascent(
    links: ArrayLike,
    max_power_w: ArrayLike,
    weights: ArrayLike = 1.0,
    caps_w: ArrayLike | None = None,
    *,
    eta: ArrayLike = 3.0,
    quiet: ArrayLike = 4.0,
    iterations: int = 100,
    sums: ArrayLike | None = None,
    tx_antennas: ArrayLike | None = None,
    sinr_cap_db: float | None = None,
    stations: Stations | None = None,
) -> tuple[Array, Array]:
    r"""MXL on the weighted sum rate. With the gradient's parts from `sum_rate`, an iteration is

    .. math::

        Y \leftarrow Y + \frac{\text{benefit} - \text{harm}}{\|\text{benefit}\| + \|\text{harm}\|}, \qquad
        Q = \frac{P \exp S}{1 + \operatorname{tr} \exp S}, \qquad S = \eta Y - \text{quiet} \, I

    The norms are a connection's rms eigenvalues, so that one step suits gains 100 dB apart. At a station with
    a budget, the norms and the trace are over all its connections, and P is the station's.

    Args:
        links: (T, receiver, transmitter, K, N, M) at a noise power of 1.
        max_power_w: P, one number or (U,).
        weights: one number or (U,).
        caps_w: the spectral masks, (K,) or (U, K).
        eta: the step, one number or (T,).
        quiet: how far below full power it starts, likewise.
        iterations: how many.
        sums: Y at the start, (T, U, K, M, M); by default zero.
        tx_antennas: each connection's, (U,), if `links` are padded.
        sinr_cap_db: above this SINR a subcarrier's rate grows no further; not for MIMO links.
        stations: the seat's, if they serve several connections. Each keeps to its power.

    Returns:
        Q in W and Y after the last iteration, both (T, U, K, M, M).
    """
    problem = Problem.of(links, weights, sinr_cap_db, stations)
    limits, (frames, users, count, _, m) = Limits.of(problem, max_power_w, caps_w, stations), problem.sizes
    budget_w = math.inf if stations is None else float(stations.power_w)
    antennas = for_each_connection("tx_antennas", m if tx_antennas is None else tx_antennas, users)
    if not np.isin(antennas, range(m if budget_w < math.inf else 1, m + 1)).all():
        raise InputError(
            f"tx_antennas must be whole numbers up to {m}, and at a station with a budget all {m}"
        )
    steps, (own_sums, out) = np.empty((2, frames)), np.zeros((2, frames, users, count, m, m), complex)
    try:
        steps[0], steps[1] = checks.amounts("eta", eta), checks.finite("quiet", quiet, ("...",), real=True)
        own_sums[...] = 0.0 if sums is None else checks.hermitian("sums", sums)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"eta, quiet and sums must fit {frames} frames of covariances {out.shape[1:]}"
        ) from None
    iterations = whole_number("iterations", iterations, MOST_ITERATIONS)
    if problem.is_scalar:
        channel = scalar_solvers.Channel.allocate(problem.weights, limits.max_power_w)
        both = np.zeros((2, frames, users))  # Y and Q
        both[0] = own_sums.real[..., 0, 0, 0]
        scalar_solvers.learn(
            problem.links[..., 0, 0, 0],
            limits.caps_w.ravel(),
            problem.sinr_cap,
            steps,
            iterations,
            channel,
            *both,
        )
        own_sums[..., 0, 0, 0], out[..., 0, 0, 0] = both
        return out, own_sums
    group_of = np.array(stations.of if stations and budget_w < math.inf else range(users))
    groups = group_of.max() + 1
    blocks = packs.zeros((3, users, packs.groups(count), m, m))
    work = _Work._make(
        [
            antennas.astype(np.intp),
            group_of,
            *blocks,
            np.zeros((users, count)),
            np.zeros((3, groups)),
            np.zeros((groups, 2)),
            np.bincount(group_of),
            Spectrum.allocate(count, m),
        ]
    )
    _ascend_all(problem, limits, budget_w, steps, iterations, Blocks.of(problem), work, own_sums, out)
    return out, own_sums
