"""The dual-link iteration for the weighted sum rate, on factors of the covariances."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import TWO, accumulate, clear, gram, total, unpack_matrices, whiten
from mxl_gym.compiled.packs import (
    LANES,
    Pack,
    conj,
    lane,
    maximum,
    minimum,
    read,
    real,
    reciprocal,
    repeated,
    sqrt,
    write,
)
from mxl_gym.control import checks
from mxl_gym.control.ascent import MOST_ITERATIONS, MOST_STARTS
from mxl_gym.control.interference import Sharing, gather, own_ends, transmitter_of
from mxl_gym.control.stations import Stations
from mxl_gym.control.weighted_sum import Limits, Problem, take_links
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import require_memory
from mxl_gym.support.validation import whole_number

MOMENTUM, EXPONENT, HARM, NOISE = range(4)  # the columns of a table of steps
# These were chosen on validation seeds.
_MOMENTA, _EXPONENT = (0.5, 1.1), 1.2  # short and long steps in turn, as the learned layers take them
_FIRST_HARM, _RISING_SHARE = 0.6, 0.6  # the harm counts in full only after this share of a start's iterations
_ITERATIONS_A_START = 20
_LOUDNESS_EXPONENT = 4  # many optima silence some links, so most random starts have some all but silent
_LEAST_COST_SHARE = 1e-5  # of the mean rate: what a transmitter's whole power costs at least
_TINY = 1e-150


class _Task(NamedTuple):
    """What is the same in every frame. Numbers for each subcarrier are blocks of 1 x 1."""

    weights: Array  # (U,)
    sinr_cap: float
    max_power_w: Array  # (U,)
    inverse_caps: Array  # (U,) blocks, in 1/W
    budgets_w: Array  # (transmitter,)
    first_costs: Array  # (U,) the mu of regularised zero-forcing
    first_filters: Array  # (starts, U) blocks
    first_powers_w: Array  # (starts, U) blocks
    steps: Array  # (1 or T, iterations of each start, 4)
    last_steps: Array  # (iterations from the best of all starts, 4)


class _Work(NamedTuple):
    """Blocks, unless they are said to be numbers. A connection has D = min(N, M) streams."""

    links: Array
    precoders: Array  # (U,) V^H, D x M, so that Q is their Gram matrix; like the next three
    responses: Array  # without the momentum
    mixed: Array  # the best start's on each subcarrier
    best: Array
    filters: Array  # (U,) D x N, likewise of the dual covariance D
    sent: Array  # (U,) Q or D
    heard: Array  # (U,) W - I or B - mu I
    costs: Array  # (U,) mu, what a W costs on each subcarrier
    shares: Array  # (U,) of the weight, which is under 1 where the SINR cap holds
    spreads: Array  # (U,) det(I + SINR)^(-1/2)
    powers_w: Array  # (U,)
    own_costs: Array  # (U,) numbers: mu where no mask holds
    asked_w: Array  # (U,) numbers
    station_costs: Array  # (transmitter,) numbers, like the next
    station_asked_w: Array
    mixed_nats: Array  # (subcarriers,) numbers
    scratch: Array

    @classmethod
    def allocate(cls, problem: Problem) -> "_Work":
        (_, receivers, transmitters, count, n, m), users = problem.links.shape, len(problem.weights)
        each, streams, side = (users, packs.groups(count)), min(n, m), max(n, m)
        return cls._make(
            [
                packs.zeros((receivers, transmitters, each[1], n, m)),
                *packs.zeros((4, *each, streams, m)),
                packs.zeros((*each, streams, n)),
                *packs.zeros((2, *each, side, side)),
                *packs.zeros((4, *each, 1, 1)),
                *np.zeros((2, users)),
                *np.zeros((2, transmitters)),
                np.zeros(count),
                packs.zeros((3, side, side)),
            ]
        )


@inlined
def _respond(
    link: Array, is_reverse: bool, sent: Array, gain: Pack, out: Array, scratch: Array, size: int, other: int
) -> Pack:
    """out^H out = gain^2 [A^-1 - (A + X X^H)^-1], with A = scratch[0] and X = `link` x `sent`^H.

    That is A^-1 X (I + X^H A^-1 X)^-1 X^H A^-1. A has `size` rows, and the link `other` antennas at its
    other end. Returns det(I + X^H A^-1 X)^(-1/2).
    """
    a, x, inner, streams = scratch[0], scratch[1], scratch[2], min(size, other)
    for i in range(size):
        for s in range(streams):
            entry = repeated(0.0)
            for j in range(other):
                entry += (conj(link[j, i]) if is_reverse else link[i, j]) * conj(sent[s, j])
            x[i, s] = entry
    whiten(a, x, x, size, streams)
    gram(x, inner, size, streams)
    for s in range(streams):
        inner[s, s] += 1.0
        for i in range(size - 1, -1, -1):  # back substitution with the factor that `whiten` left in A
            entry = x[i, s]
            for k in range(i + 1, size):
                entry -= conj(a[k, i]) * x[k, s]
            x[i, s] = entry * real(a[i, i])
            out[s, i] = conj(x[i, s]) * gain
    whiten(inner, out, out, streams, size)
    spread = repeated(1.0)
    for s in range(streams):
        spread = spread * real(inner[s, s])
    return spread


@inlined
def _half_step(
    work: _Work, sharing: Sharing | None, weights: Array, is_reverse: bool, scale: float, n: int, m: int
) -> None:
    """Filters from precoders, at `scale` times the noise; or the reverse, at that times the harm."""
    sources, outs = (work.filters, work.precoders) if is_reverse else (work.precoders, work.filters)
    size, other = (m, n) if is_reverse else (n, m)
    for u in range(len(weights)):
        for group in range(sources.shape[1]):
            gram(sources[u, group], work.sent[u, group], min(n, m), other)
    gather(work.links, work.sent, sharing, is_reverse, work.heard, work.scratch[0, 0], n, m)
    for u in range(len(weights)):
        for group in range(sources.shape[1]):
            # Everything is divided by the noise, or by mu, so that A >= I.
            unit = reciprocal(work.costs[u, group, 0, 0]) if is_reverse else repeated(1.0 / scale)
            for i in range(size):
                for j in range(i + 1):
                    work.scratch[0, i, j] = work.heard[u, group, i, j] * (
                        unit * scale if is_reverse else unit
                    )
                work.scratch[0, i, i] += 1.0
            root, source = sqrt(unit), work.scratch[2]
            for s in range(min(n, m)):
                for j in range(other):
                    source[s, j] = sources[u, group, s, j] * root
            gain, link = (
                root * sqrt(work.shares[u, group, 0, 0] * weights[u]),
                work.links[own_ends(sharing, u)],
            )
            spread = _respond(
                link[group], is_reverse, source, gain, outs[u, group], work.scratch, size, other
            )
            if not is_reverse:
                work.spreads[u, group, 0, 0] = spread


@helper
def _receive(work: _Work, sharing: Sharing | None, task: _Task, noise: float) -> float:
    """Find the filters, and return the precoders' weighted sum rate at this `noise`."""
    n, m = work.links.shape[3:]
    if n == 2 and m == 2:
        _half_step(work, sharing, task.weights, np.bool_(False), noise, TWO, TWO)
    else:
        _half_step(work, sharing, task.weights, np.bool_(False), noise, n, m)
    nats, least = 0.0, 1.0 / math.sqrt(1.0 + task.sinr_cap)
    for u in range(len(task.weights)):
        for group in range(work.spreads.shape[1]):
            spread, product = maximum(work.spreads[u, group, 0, 0], least), 1.0
            for index in range(LANES):
                product *= lane(spread, index)
                if product < _TINY or index == LANES - 1:
                    nats, product = nats - 2.0 * task.weights[u] * math.log(product), 1.0
    return nats


@helper
def _transmit(work: _Work, sharing: Sharing | None, task: _Task, harm: float) -> None:
    n, m = work.links.shape[3:]
    if n == 2 and m == 2:
        _half_step(work, sharing, task.weights, np.bool_(True), harm, TWO, TWO)
    else:
        _half_step(work, sharing, task.weights, np.bool_(True), harm, n, m)


@inlined
def _power(factor: Array) -> Pack:
    power = repeated(0.0)
    for s in range(factor.shape[0]):
        for j in range(factor.shape[1]):
            power += real(factor[s, j] * conj(factor[s, j]))
    return power


@inlined
def _scale(factor: Array, scale: Pack) -> None:
    for s in range(factor.shape[0]):
        for j in range(factor.shape[1]):
            factor[s, j] = factor[s, j] * scale


@helper
def _keep_limits(work: _Work, sharing: Sharing | None, task: _Task) -> None:
    """Note what is asked, and scale the precoders into the masks, the own limits and the stations'."""
    for station in range(len(task.budgets_w)):
        work.station_asked_w[station] = _TINY
    for u in range(len(task.weights)):
        masked_w = repeated(0.0)
        for group in range(work.costs.shape[1]):
            power_w = work.powers_w[u, group, 0, 0] = _power(work.precoders[u, group])
            masked_w += power_w * reciprocal(maximum(power_w * task.inverse_caps[u, group, 0, 0], 1.0))
        work.asked_w[u] = total(masked_w) + _TINY
        work.station_asked_w[transmitter_of(sharing, u)] += min(work.asked_w[u], task.max_power_w[u])
    for u in range(len(task.weights)):
        station = transmitter_of(sharing, u)
        excess = max(work.asked_w[u] / task.max_power_w[u], 1.0)
        excess *= max(work.station_asked_w[station] / task.budgets_w[station], 1.0)
        for group in range(work.costs.shape[1]):
            over_mask = maximum(work.powers_w[u, group, 0, 0] * task.inverse_caps[u, group, 0, 0], 1.0)
            _scale(work.precoders[u, group], reciprocal(sqrt(over_mask * excess)))


@helper
def _open_costs(work: _Work, sharing: Sharing | None, task: _Task) -> None:
    """At an optimum, the costs of all power add up to tr D."""
    for station in range(len(task.budgets_w)):
        work.station_costs[station] = 0.0
    for u in range(len(task.weights)):
        station, worth = transmitter_of(sharing, u), _TINY
        for group in range(work.costs.shape[1]):
            worth += total(_power(work.filters[u, group]))
        work.own_costs[u] = worth / task.max_power_w[u]
        work.station_costs[station] += worth / task.budgets_w[station]
    for u in range(len(task.weights)):
        work.own_costs[u] = max(work.own_costs[u], work.station_costs[transmitter_of(sharing, u)])
        for group in range(work.costs.shape[1]):
            work.costs[u, group, 0, 0] = repeated(work.own_costs[u])


@helper
def _adapt_costs(work: _Work, sharing: Sharing | None, task: _Task, exponent: float, nats: float) -> None:
    """Each limit's mu follows what was asked of it. A mask's is at least the own, and that the station's."""
    least_nats = _LEAST_COST_SHARE * nats / len(task.weights) + _TINY
    for station in range(len(task.budgets_w)):
        budget_w = task.budgets_w[station]
        if budget_w < math.inf:
            cost = work.station_costs[station] * (work.station_asked_w[station] / budget_w) ** exponent
            work.station_costs[station] = max(cost, least_nats / budget_w)
    for u in range(len(task.weights)):
        least = max(work.station_costs[transmitter_of(sharing, u)], least_nats / task.max_power_w[u])
        cost = work.own_costs[u] = max(
            work.own_costs[u] * (work.asked_w[u] / task.max_power_w[u]) ** exponent, least
        )
        for group in range(work.costs.shape[1]):
            over_mask = work.powers_w[u, group, 0, 0] * task.inverse_caps[u, group, 0, 0]
            work.costs[u, group, 0, 0] = maximum(work.costs[u, group, 0, 0] * sqrt(over_mask), cost)


@helper
def _adapt_shares(work: _Work, sinr_cap: float) -> None:
    """A rate counts for less while its SINR is over the cap."""
    for u in range(len(work.shares)):
        for group in range(work.shares.shape[1]):
            change = sqrt(work.spreads[u, group, 0, 0] * math.sqrt(1.0 + sinr_cap))
            work.shares[u, group, 0, 0] = minimum(work.shares[u, group, 0, 0] * change, 1.0)


@helper
def _copy(source: Array, out: Array) -> None:
    for u in range(len(out)):
        clear(out[u])
        accumulate(out[u], 1.0, source[u], out.shape[2], out.shape[3])


@helper
def _add_momentum(work: _Work, momentum: float) -> None:
    users, groups, streams, m = work.precoders.shape
    for u in range(users):
        for group in range(groups):
            for s in range(streams):
                for j in range(m):
                    response = work.precoders[u, group, s, j]
                    work.precoders[u, group, s, j] += (response - work.responses[u, group, s, j]) * momentum
                    work.responses[u, group, s, j] = response


@helper
def _iterate(work: _Work, sharing: Sharing | None, task: _Task, steps: Array, best_nats: float) -> float:
    """From the precoders. It is not monotone, so any that beat `best_nats` are kept. Returns the new best."""
    _keep_limits(work, sharing, task)
    _copy(work.precoders, work.responses)
    for number in range(len(steps) + 1):
        noise = steps[number, NOISE] if number < len(steps) else 1.0
        nats = _receive(work, sharing, task, noise)
        if noise == 1.0 and nats > best_nats:
            best_nats = nats
            _copy(work.precoders, work.best)
        if number == len(steps):
            break
        if number == 0:
            _open_costs(work, sharing, task)
        if task.sinr_cap < math.inf:
            _adapt_shares(work, task.sinr_cap)
        _transmit(work, sharing, task, steps[number, HARM])
        _keep_limits(work, sharing, task)
        _adapt_costs(work, sharing, task, steps[number, EXPONENT], nats)
        _add_momentum(work, steps[number, MOMENTUM])
        _keep_limits(work, sharing, task)
    return best_nats


@helper
def _start(work: _Work, sharing: Sharing | None, task: _Task, start: int) -> None:
    """The beams that leak least into this start's filters, at its powers."""
    _copy(task.first_filters[start], work.filters)
    for u in range(len(task.weights)):
        for group in range(work.costs.shape[1]):
            work.costs[u, group, 0, 0] = repeated(task.first_costs[u])
            work.shares[u, group, 0, 0] = repeated(1.0)
    _transmit(work, sharing, task, 1.0)
    for u in range(len(task.weights)):
        for group in range(work.costs.shape[1]):
            inverse = reciprocal(_power(work.precoders[u, group]) + _TINY)
            _scale(work.precoders[u, group], sqrt(task.first_powers_w[start, u, group, 0, 0] * inverse))


@helper
def _keep_better_subcarriers(work: _Work, task: _Task) -> None:
    users, _, streams, m = work.precoders.shape
    least = 1.0 / math.sqrt(1.0 + task.sinr_cap)
    for k in range(len(work.mixed_nats)):
        nats = 0.0
        for u in range(users):
            nats -= 2.0 * task.weights[u] * math.log(max(read(work.spreads[u], k, 0, 0).real, least))
        if nats > work.mixed_nats[k]:
            work.mixed_nats[k] = nats
            for u in range(users):
                for s in range(streams):
                    for j in range(m):
                        write(work.mixed[u], k, s, j, read(work.precoders[u], k, s, j))


@kernel
def _solve_all(links: Array, sharing: Sharing | None, task: _Task, work: _Work, out: Array) -> None:
    users, groups, streams, m = work.precoders.shape
    for frame in range(len(links)):
        take_links(links[frame], work.links)
        best_nats = -1.0
        for k in range(len(work.mixed_nats)):
            work.mixed_nats[k] = -1.0
        for start in range(len(task.first_filters)):
            _start(work, sharing, task, start)
            best_nats = _iterate(work, sharing, task, task.steps[frame % len(task.steps)], best_nats)
            _keep_better_subcarriers(work, task)
        if len(task.last_steps):
            _copy(work.mixed, work.precoders)
            best_nats = _iterate(work, sharing, task, task.last_steps, best_nats)
        for u in range(users):
            for group in range(groups):
                gram(work.best[u, group], work.sent[u, group], streams, m)
            unpack_matrices(work.sent[u], out[frame, u])


def _starting_points(problem: Problem, limits: Limits, starts: int, seed: int) -> tuple[Array, Array]:
    """The filters and the powers of each start, as blocks. The random ones are the same in every frame."""
    _, users, count, n, m = problem.sizes
    streams = min(n, m)
    require_memory(
        64 * starts * users * (count + LANES) * streams * n,
        f"an ascent from {starts} starts",
        "give fewer starts or iterations",
    )
    # Each start's numbers lie together, so more starts only add to fewer.
    luck = np.random.default_rng(seed).random((starts, users, count, streams, n, 2))
    luck[0, ..., 0] = np.outer(np.arange(streams), np.arange(n)) / n  # full rank on any first antennas
    loudness = luck[..., :1, :1, 1] ** _LOUDNESS_EXPONENT
    loudness[0] = 1.0
    filters = np.exp(2j * np.pi * luck[..., 0]) / math.sqrt(n)
    return packs.to_blocks(filters), packs.to_blocks(loudness * limits.even_w[..., None, None])


def _plain_steps(iterations: int) -> Array:
    steps = np.ones((iterations, NOISE + 1))
    steps[:, MOMENTUM], steps[:, EXPONENT] = np.resize(_MOMENTA, iterations), _EXPONENT
    return steps


def dual_link_steps(iterations: int) -> Array:
    """The table (`iterations`, 4) that `dual_link` follows from a start.

    Its columns are the momentum, the exponent of mu's update, and the factors on the harm in B and on the
    noise in W. The harm does not count in full at first, or links would be silenced before their beams have
    turned.
    """
    steps = _plain_steps(whole_number("iterations", iterations, MOST_ITERATIONS))
    rising = round(_RISING_SHARE * iterations)
    steps[:rising, HARM] = np.linspace(_FIRST_HARM, 1.0, rising, endpoint=False)
    return steps


def _checked_steps(steps: ArrayLike, frames: int) -> Array:
    table = np.array(
        checks.finite("steps", steps, ("...", "iterations", "four"), real=True), float, order="C"
    )
    if table.shape[-1] != NOISE + 1 or table.shape[:-2] not in ((), (frames,)):
        raise InputError(
            f"steps must have shape (iterations, 4) or ({frames}, iterations, 4), not {table.shape}"
        )
    if (table[..., HARM:] <= 0).any() or np.abs(table).max() > 1e6 or np.abs(table[..., EXPONENT]).max() > 2:
        raise InputError("steps must have exponents from -2 to 2, positive factors, and nothing over 1e6")
    return table.reshape(-1, *table.shape[-2:])


def dual_link(
    links: ArrayLike,
    max_power_w: ArrayLike,
    weights: ArrayLike = 1.0,
    caps_w: ArrayLike | None = None,
    *,
    iterations: int = 100,
    starts: int | None = None,
    steps: ArrayLike | None = None,
    sinr_cap_db: float | None = None,
    seed: int = 0,
    stations: Stations | None = None,
) -> Array:
    r"""The dual-link iteration of Li and Liu, with momentum and restarts.

    On each subcarrier, with C the cross links:

    .. math::

        D_u = w_u \big[W_u^{-1} - (W_u + H_u Q_u H_u^H)^{-1}\big], \qquad W_u = I + \sum C Q C^H

        Q_u = w_u \big[B_u^{-1} - (B_u + H_u^H D_u H_u)^{-1}\big], \qquad B_u = \mu_u I + \sum C^H D C

    Then :math:`\mu` follows tr Q over its limit, and Q is scaled into the limits. It has the
    fixed points of `wmmse`, but does not creep at a high SINR. The first start is from the beams that leak
    least, and the others are random. The last iterations go on from the best start of each subcarrier.

    Args:
        links: H, (T, receiver, transmitter, K, N, M) at a noise power of 1.
        max_power_w: the limits, one number or (U,).
        weights: w, one number or (U,).
        caps_w: the spectral masks, (K,) or (U, K).
        iterations: in all. Several starts, and the last iterations, each get an equal share.
        starts: how many; by default as many as leave each 20 iterations.
        steps: a table like `dual_link_steps`, or one for each frame. It takes the place of `iterations` and
            `starts`, and is followed from the first start alone.
        sinr_cap_db: above this SINR a subcarrier's rate grows no further; not for MIMO links.
        seed: of the random starts.
        stations: the seat's, if they serve several connections. Each keeps to its power.

    Returns:
        The covariances with the highest weighted sum rate among all its steps, (T, U, K, M, M) in W.
    """
    problem = Problem.of(links, weights, sinr_cap_db, stations)
    limits, (frames, users, count, n, m) = Limits.of(problem, max_power_w, caps_w, stations), problem.sizes
    iterations, seed = (
        whole_number("iterations", iterations, MOST_ITERATIONS),
        whole_number("seed", seed, 2**64, least=0),
    )
    if starts is None:
        starts = min(max(iterations // _ITERATIONS_A_START - 1, 1), MOST_STARTS)
    starts = whole_number("starts", starts, MOST_STARTS) if steps is None else 1
    each = iterations if starts == 1 else iterations // (starts + 1)
    if not each:
        raise InputError(f"{iterations} iterations are too few for {starts} starts")
    task = _Task(
        problem.weights,
        problem.sinr_cap,
        np.maximum(limits.max_power_w, _TINY),
        packs.to_blocks(1 / np.maximum(limits.caps_w, _TINY)[..., None, None]),
        np.full(problem.links.shape[2], math.inf if stations is None else float(stations.power_w)),
        count * min(n, m) / np.maximum(limits.even_w.sum(axis=1), _TINY),
        *_starting_points(problem, limits, starts, seed),
        steps=dual_link_steps(each)[None] if steps is None else _checked_steps(steps, frames),
        last_steps=_plain_steps(iterations - starts * each),
    )
    out = np.zeros((frames, users, count, m, m), complex)
    _solve_all(problem.links, problem.sharing, task, _Work.allocate(problem), out)
    return out
