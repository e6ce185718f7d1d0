"""The compiled part of `dual_link`. It works on factors of the covariances, which keeps them definite."""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import TWO, accumulate, clear, gram, squared_norm, total, unpack_matrices, whiten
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
from mxl_gym.control.interference import Sharing, gather, own_ends, transmitter_of
from mxl_gym.control.weighted_sum import Problem, take_links
from mxl_gym.support.arrays import Array

MOMENTUM, EXPONENT, HARM, NOISE = range(4)  # the columns of a table of steps
_LEAST_COST_SHARE = 1e-5  # of the mean rate: what a transmitter's whole power costs at least
TINY = 1e-150


class Constants(NamedTuple):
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


class Work(NamedTuple):
    """Blocks, unless they are said to be numbers. A connection has L = min(N, M) streams."""

    links: Array
    precoders: Array  # (U,) V^H, L x M, so that Q is their Gram matrix; like the next three
    responses: Array  # without the momentum
    mixed: Array  # the best start's on each subcarrier
    best: Array
    filters: Array  # (U,) L x N, likewise of the dual covariance D
    sent: Array  # (U,) Q or D
    heard: Array  # (U,) W - I or B - mu I
    costs: Array  # (U,) mu, what a W costs on each subcarrier
    shares: Array  # (U,) of the weight, which is under 1 where the SINR cap holds
    spreads: Array  # (U,) det(I + SINR)^(-1/2)
    gains: Array  # (U,) the SINR for each W
    powers_w: Array  # (U,)
    own_costs: Array  # (U,) numbers: mu where no mask holds
    asked_w: Array  # (U,) numbers
    station_costs: Array  # (transmitter,) numbers, like the next
    station_asked_w: Array
    mixed_nats: Array  # (subcarriers,) numbers
    scratch: Array

    @classmethod
    def allocate(cls, problem: Problem) -> "Work":
        (_, receivers, transmitters, count, n, m), users = problem.links.shape, len(problem.weights)
        each, streams, side = (users, packs.groups(count)), min(n, m), max(n, m)
        return cls._make(
            [
                packs.zeros((receivers, transmitters, each[1], n, m)),
                *packs.zeros((4, *each, streams, m)),
                packs.zeros((*each, streams, n)),
                *packs.zeros((2, *each, side, side)),
                *packs.zeros((5, *each, 1, 1)),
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
    work: Work, sharing: Sharing | None, weights: Array, is_reverse: bool, scale: float, n: int, m: int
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
            heeded = unit * scale if is_reverse else unit
            for i in range(size):
                for j in range(i + 1):
                    work.scratch[0, i, j] = work.heard[u, group, i, j] * heeded
                work.scratch[0, i, i] += 1.0
            root, source = sqrt(unit), work.scratch[2]
            for s in range(min(n, m)):
                for j in range(other):
                    source[s, j] = sources[u, group, s, j] * root
            gain = root * sqrt(work.shares[u, group, 0, 0] * weights[u])
            link = work.links[own_ends(sharing, u)][group]
            spread = _respond(link, is_reverse, source, gain, outs[u, group], work.scratch, size, other)
            if not is_reverse:
                work.spreads[u, group, 0, 0] = spread


@helper
def _receive(work: Work, sharing: Sharing | None, given: Constants, noise: float) -> float:
    """Find the filters, and return the precoders' weighted sum rate at this `noise`."""
    n, m = work.links.shape[3:]
    if n == 2 and m == 2:
        _half_step(work, sharing, given.weights, np.bool_(False), noise, TWO, TWO)
    else:
        _half_step(work, sharing, given.weights, np.bool_(False), noise, n, m)
    nats, least = 0.0, 1.0 / math.sqrt(1.0 + given.sinr_cap)
    for u in range(len(given.weights)):
        for group in range(work.spreads.shape[1]):
            spread, product = maximum(work.spreads[u, group, 0, 0], least), 1.0
            for index in range(LANES):
                product *= lane(spread, index)
                if product < TINY or index == LANES - 1:
                    nats, product = nats - 2.0 * given.weights[u] * math.log(product), 1.0
    return nats


@helper
def _transmit(work: Work, sharing: Sharing | None, given: Constants, harm: float) -> None:
    n, m = work.links.shape[3:]
    if n == 2 and m == 2:
        _half_step(work, sharing, given.weights, np.bool_(True), harm, TWO, TWO)
    else:
        _half_step(work, sharing, given.weights, np.bool_(True), harm, n, m)


@inlined
def _scale(factor: Array, scale: Pack) -> None:
    for s in range(factor.shape[0]):
        for j in range(factor.shape[1]):
            factor[s, j] = factor[s, j] * scale


@helper
def _keep_limits(work: Work, sharing: Sharing | None, given: Constants) -> None:
    """Note what is asked, and scale the precoders into the masks, the own limits and the stations'."""
    for station in range(len(given.budgets_w)):
        work.station_asked_w[station] = TINY
    for u in range(len(given.weights)):
        masked_w = repeated(0.0)
        for group in range(work.costs.shape[1]):
            power_w = work.powers_w[u, group, 0, 0] = squared_norm(work.precoders[u, group])
            masked_w += power_w * reciprocal(maximum(power_w * given.inverse_caps[u, group, 0, 0], 1.0))
        work.asked_w[u] = total(masked_w) + TINY
        work.station_asked_w[transmitter_of(sharing, u)] += min(work.asked_w[u], given.max_power_w[u])
    for u in range(len(given.weights)):
        station = transmitter_of(sharing, u)
        excess = max(work.asked_w[u] / given.max_power_w[u], 1.0)
        excess *= max(work.station_asked_w[station] / given.budgets_w[station], 1.0)
        for group in range(work.costs.shape[1]):
            over_mask = maximum(work.powers_w[u, group, 0, 0] * given.inverse_caps[u, group, 0, 0], 1.0)
            _scale(work.precoders[u, group], reciprocal(sqrt(over_mask * excess)))


@helper
def _open_costs(work: Work, sharing: Sharing | None, given: Constants) -> None:
    """At an optimum, the costs of all power add up to tr D."""
    for station in range(len(given.budgets_w)):
        work.station_costs[station] = 0.0
    for u in range(len(given.weights)):
        station, worth = transmitter_of(sharing, u), TINY
        for group in range(work.costs.shape[1]):
            worth += total(squared_norm(work.filters[u, group]))
        work.own_costs[u] = worth / given.max_power_w[u]
        work.station_costs[station] += worth / given.budgets_w[station]
    for u in range(len(given.weights)):
        work.own_costs[u] = max(work.own_costs[u], work.station_costs[transmitter_of(sharing, u)])
        for group in range(work.costs.shape[1]):
            work.costs[u, group, 0, 0] = repeated(work.own_costs[u])


@helper
def _adapt_costs(work: Work, sharing: Sharing | None, given: Constants, exponent: float, nats: float) -> None:
    """Each limit's mu follows what was asked of it. A mask's is at least the own, and that the station's."""
    least_nats = _LEAST_COST_SHARE * nats / len(given.weights) + TINY
    for station in range(len(given.budgets_w)):
        budget_w = given.budgets_w[station]
        if budget_w < math.inf:
            cost = work.station_costs[station] * (work.station_asked_w[station] / budget_w) ** exponent
            work.station_costs[station] = max(cost, least_nats / budget_w)
    for u in range(len(given.weights)):
        least = max(work.station_costs[transmitter_of(sharing, u)], least_nats / given.max_power_w[u])
        cost = work.own_costs[u] = max(
            work.own_costs[u] * (work.asked_w[u] / given.max_power_w[u]) ** exponent, least
        )
        for group in range(work.costs.shape[1]):
            over_mask = work.powers_w[u, group, 0, 0] * given.inverse_caps[u, group, 0, 0]
            work.costs[u, group, 0, 0] = maximum(work.costs[u, group, 0, 0] * sqrt(over_mask), cost)


@helper
def _transmit_within_cap(work: Work, sharing: Sharing | None, given: Constants, harm: float) -> None:
    """No power goes beyond the one that would reach the SINR cap.

    A power is proportional to its share of the weight, which moves halfway to the one for this power.
    """
    for u in range(len(work.shares)):
        for group in range(work.shares.shape[1]):
            sinr = maximum(reciprocal(work.spreads[u, group, 0, 0] * work.spreads[u, group, 0, 0]) - 1.0, 0.0)
            work.gains[u, group, 0, 0] = sinr * reciprocal(squared_norm(work.precoders[u, group]) + TINY)
    _transmit(work, sharing, given, harm)
    for u in range(len(work.shares)):
        for group in range(work.shares.shape[1]):
            share, precoder = work.shares[u, group, 0, 0], work.precoders[u, group]
            sinr = work.gains[u, group, 0, 0] * squared_norm(precoder) + TINY
            wanted = minimum(share * reciprocal(sinr) * given.sinr_cap, 1.0)
            _scale(precoder, sqrt(wanted * reciprocal(share)))
            work.shares[u, group, 0, 0] = (share + wanted) * 0.5


@helper
def _copy(source: Array, out: Array) -> None:
    for u in range(len(out)):
        clear(out[u])
        accumulate(out[u], 1.0, source[u], out.shape[2], out.shape[3])


@helper
def _add_momentum(work: Work, momentum: float) -> None:
    users, groups, streams, m = work.precoders.shape
    for u in range(users):
        for group in range(groups):
            for s in range(streams):
                for j in range(m):
                    response = work.precoders[u, group, s, j]
                    work.precoders[u, group, s, j] += (response - work.responses[u, group, s, j]) * momentum
                    work.responses[u, group, s, j] = response


@helper
def _iterate(work: Work, sharing: Sharing | None, given: Constants, steps: Array, best_nats: float) -> float:
    """From the precoders. It is not monotone, so any that beat `best_nats` are kept. Returns the new best."""
    _keep_limits(work, sharing, given)
    _copy(work.precoders, work.responses)
    for number in range(len(steps) + 1):
        noise = steps[number, NOISE] if number < len(steps) else 1.0
        nats = _receive(work, sharing, given, noise)
        if noise == 1.0 and nats > best_nats:
            best_nats = nats
            _copy(work.precoders, work.best)
        if number == len(steps):
            break
        if number == 0:
            _open_costs(work, sharing, given)
        if given.sinr_cap < math.inf:
            _transmit_within_cap(work, sharing, given, steps[number, HARM])
        else:
            _transmit(work, sharing, given, steps[number, HARM])
        _keep_limits(work, sharing, given)
        _adapt_costs(work, sharing, given, steps[number, EXPONENT], nats)
        if given.sinr_cap == math.inf:  # or momentum would overshoot it
            _add_momentum(work, steps[number, MOMENTUM])
            _keep_limits(work, sharing, given)
    return best_nats


@helper
def _start(work: Work, sharing: Sharing | None, given: Constants, start: int) -> None:
    """The beams that leak least into this start's filters, at its powers."""
    _copy(given.first_filters[start], work.filters)
    for u in range(len(given.weights)):
        for group in range(work.costs.shape[1]):
            work.costs[u, group, 0, 0] = repeated(given.first_costs[u])
            work.shares[u, group, 0, 0] = repeated(1.0)
    _transmit(work, sharing, given, 1.0)
    for u in range(len(given.weights)):
        for group in range(work.costs.shape[1]):
            inverse = reciprocal(squared_norm(work.precoders[u, group]) + TINY)
            _scale(work.precoders[u, group], sqrt(given.first_powers_w[start, u, group, 0, 0] * inverse))


@helper
def _keep_better_subcarriers(work: Work, given: Constants) -> None:
    users, _, streams, m = work.precoders.shape
    least = 1.0 / math.sqrt(1.0 + given.sinr_cap)
    for k in range(len(work.mixed_nats)):
        nats = 0.0
        for u in range(users):
            nats -= 2.0 * given.weights[u] * math.log(max(read(work.spreads[u], k, 0, 0).real, least))
        if nats > work.mixed_nats[k]:
            work.mixed_nats[k] = nats
            for u in range(users):
                for s in range(streams):
                    for j in range(m):
                        write(work.mixed[u], k, s, j, read(work.precoders[u], k, s, j))


@kernel
def solve_all(links: Array, sharing: Sharing | None, given: Constants, work: Work, out: Array) -> None:
    users, groups, streams, m = work.precoders.shape
    for frame in range(len(links)):
        take_links(links[frame], work.links)
        best_nats = -1.0
        for k in range(len(work.mixed_nats)):
            work.mixed_nats[k] = -1.0
        for start in range(len(given.first_filters)):
            _start(work, sharing, given, start)
            best_nats = _iterate(work, sharing, given, given.steps[frame % len(given.steps)], best_nats)
            _keep_better_subcarriers(work, given)
        if len(given.last_steps):
            _copy(work.mixed, work.precoders)
            best_nats = _iterate(work, sharing, given, given.last_steps, best_nats)
        for u in range(users):
            for group in range(groups):
                gram(work.best[u, group], work.sent[u, group], streams, m)
            unpack_matrices(work.sent[u], out[frame, u])
