"""The weighted sum rate of an interference channel, its gradient, and a greedy choice of who sends."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.compiled.linalg import accumulate, clear, pack_matrices, scale_and_shift, unpack_matrices
from mxl_gym.control import checks, scalar_solvers
from mxl_gym.control.prices import price_scratch, write_prices
from mxl_gym.control.rate import (
    checked_covariance,
    checked_links,
    measure_capped_rate,
    sinr_cap_of,
    suppress_interference,
)
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

_LEAST_SHARE = 1e-9  # of the sum, which a switch must add: rounding must not make it go back and forth


def for_each_connection(name: str, value: ArrayLike, users: int) -> Array:
    """(U,) amounts, from one or one for each."""
    amounts = np.asarray(checks.amounts(name, value), float)
    if amounts.shape not in ((), (users,)):
        raise InputError(f"{name} must be one number or {users} (the connections), not {amounts.shape}")
    return amounts * np.ones(users)


class Problem(NamedTuple):
    """The checked arguments that all sum-rate functions share."""

    links: Array  # complex (T, receiver, transmitter, K, N, M)
    weights: Array  # (U,)
    sinr_cap: float

    @classmethod
    def of(cls, links: ArrayLike, weights: ArrayLike, sinr_cap_db: float | None) -> "Problem":
        channels = np.require(checked_links(links), complex, ["C", "A", "W", "E"])
        each = for_each_connection("weights", weights, channels.shape[1])
        return cls(channels, each, checked_sinr_cap(sinr_cap_db, channels))

    @property
    def is_scalar(self) -> bool:
        return self.links.shape[3:] == (1, 1, 1)

    def covariances(self, name: str, value: ArrayLike) -> Array:
        """A checked copy, (1 or T, U, K, M, M)."""
        blocks, (frames, users, _, count, _, m) = checked_covariance(name, value), self.links.shape
        if blocks.shape not in ((users, count, m, m), (frames, users, count, m, m)):
            raise InputError(f"{name} {blocks.shape} do not fit links {self.links.shape}")
        return blocks.reshape(-1, users, count, m, m)


def checked_sinr_cap(sinr_cap_db: float | None, links: Array | None = None) -> float:
    """The cap `sinr_cap_db` as a ratio of powers, or infinity for None.

    It is refused if an own link in `links`, (..., receiver, transmitter, K, N, M), has more than one antenna
    at both ends. Antennas whose entries are all zero do not count.
    """
    if sinr_cap_db is None:
        return math.inf
    checks.finite("sinr_cap_db", [sinr_cap_db], ("one",), real=True)
    if links is not None and min(links.shape[-2:]) > 1:
        is_used = np.einsum("tuuknm->tuknm", links.reshape(-1, *links.shape[-5:])).any(axis=(0, 2))
        if (np.minimum(is_used.any(axis=2).sum(axis=1), is_used.any(axis=1).sum(axis=1)) > 1).any():
            raise InputError("sinr_cap_db is for links with one stream, and a MIMO link has no single SINR")
    return sinr_cap_of(sinr_cap_db)


class Blocks(NamedTuple):
    """One frame of a `Problem`, as the kernels hold it."""

    links: Array  # (U, U)
    noise: Array  # (U,), like the next four: all ones
    covariances: Array
    channels: Array  # whitened
    gradients: Array  # of each one's own rate
    prices: Array
    scratch: Array

    @classmethod
    def allocate(cls, problem: Problem) -> "Blocks":
        _, users, _, count, n, m = problem.links.shape
        each = (users, packs.groups(count))
        noise, (covariances, gradients, prices) = packs.zeros((*each, 1, 1)), packs.zeros((3, *each, m, m))
        noise["real"] = 1.0
        links, channels = packs.zeros((users, *each, n, m)), packs.zeros((*each, n, m))
        return cls(links, noise, covariances, channels, gradients, prices, price_scratch(n, m))


@helper
def take_links(links: Array, blocks: Blocks) -> None:
    for receiver in range(len(links)):
        for user in range(len(links)):
            pack_matrices(links[receiver, user], blocks.links[receiver, user])


@helper
def measure_sum(blocks: Blocks, weights: Array, sinr_cap: float) -> float:
    """The weighted sum rate of the blocks' covariances. It fills in their channels and gradients."""
    total = 0.0
    for u in range(len(weights)):
        channel, scratch = blocks.channels[u], blocks.scratch
        suppress_interference(blocks.links[u], blocks.covariances, u, blocks.noise[u], channel, scratch)
        rate_nats = measure_capped_rate(
            channel, blocks.covariances[u], sinr_cap, blocks.gradients[u], scratch
        )
        total += weights[u] * rate_nats
    return total


@helper
def price(blocks: Blocks, weights: Array, sinr_cap: float) -> None:
    write_prices(
        blocks.links, blocks.covariances, blocks.noise, weights, sinr_cap, blocks.prices, blocks.scratch
    )


class SumRate(NamedTuple):
    """What `sum_rate` found for T frames. The gradient of the sum is `benefit` - `harm`.

    Attributes:
        nats: the weighted sum rate, (T,).
        benefit: the gradient of each connection's own weighted rate by its covariance, (T, U, K, M, M).
        harm: minus the gradient of the others' weighted rates. Both have this shape, in nats/W.
    """

    nats: Array
    benefit: Array
    harm: Array


@kernel
def _measure_all(problem: Problem, covariances: Array, blocks: Blocks, out: SumRate) -> None:
    weights, m = problem.weights, covariances.shape[-1]
    for frame in range(len(problem.links)):
        take_links(problem.links[frame], blocks)
        for u in range(len(weights)):
            pack_matrices(covariances[frame % len(covariances), u], blocks.covariances[u])
        out.nats[frame] = measure_sum(blocks, weights, problem.sinr_cap)
        price(blocks, weights, problem.sinr_cap)
        for u in range(len(weights)):
            scale_and_shift(blocks.gradients[u], weights[u], 0.0, blocks.gradients[u], m)
            unpack_matrices(blocks.gradients[u], out.benefit[frame, u])
            unpack_matrices(blocks.prices[u], out.harm[frame, u])


def sum_rate(
    links: ArrayLike, covariances: ArrayLike, weights: ArrayLike = 1.0, sinr_cap_db: float | None = None
) -> SumRate:
    r"""The weighted sum rate, with the others' signals as noise, and its gradient.

    .. math::

        \sum_u w_u \sum_k \log\det(I + H_{uuk} Q_{uk} H_{uuk}^H W_{uk}^{-1}), \quad
        W_{uk} = I + \sum_{v \ne u} H_{uvk} Q_{vk} H_{uvk}^H

    Args:
        links: H, (T, receiver, transmitter, K, N, M) at a noise power of 1.
        covariances: Q, (U, K, M, M) or (T, U, K, M, M), in W.
        weights: w, one number or (U,).
        sinr_cap_db: above this SINR a subcarrier's rate grows no further; not for MIMO links.
    """
    problem = Problem.of(links, weights, sinr_cap_db)
    played, frames = problem.covariances("covariances", covariances), len(problem.links)
    found = SumRate(np.empty(frames), *np.empty((2, frames, *played.shape[1:]), complex))
    if problem.is_scalar:
        slopes = (own.reshape(frames, -1) for own in found[1:])
        channel = scalar_solvers.Channel.allocate(problem.weights, problem.weights)
        powers_w = played.real.reshape(len(played), -1).copy()
        scalar_solvers.measure(
            problem.links[..., 0, 0, 0], powers_w, problem.sinr_cap, channel, found.nats, *slopes
        )
    else:
        _measure_all(problem, played, Blocks.allocate(problem), found)
    return found


@helper
def _set_power(blocks: Blocks, sent: Array, u: int, is_on: bool) -> None:
    clear(blocks.covariances[u])
    accumulate(blocks.covariances[u], 1.0 if is_on else 0.0, sent[u], sent.shape[-1], sent.shape[-1])


@kernel
def _switch_all(problem: Problem, sent: Array, blocks: Blocks, are_on: Array) -> None:
    users = len(problem.weights)
    for frame in range(len(problem.links)):
        take_links(problem.links[frame], blocks)
        is_on, total = are_on[frame], 0.0
        for u in range(users):
            _set_power(blocks, sent, u, False)
        for _ in range(users * users):
            best, best_total = 0, -math.inf
            for u in range(users):
                _set_power(blocks, sent, u, not is_on[u])
                tried = measure_sum(blocks, problem.weights, problem.sinr_cap)
                _set_power(blocks, sent, u, is_on[u])
                if tried > best_total:
                    best, best_total = u, tried
            if not best_total > total * (1.0 + _LEAST_SHARE):
                break
            is_on[best], total = not is_on[best], best_total
            _set_power(blocks, sent, best, is_on[best])


def greedy_switching(
    links: ArrayLike, covariances: ArrayLike, weights: ArrayLike = 1.0, sinr_cap_db: float | None = None
) -> Array:
    """From silence, switch on or off the one connection that raises `sum_rate` most, until none does.

    Args:
        links: (T, receiver, transmitter, K, N, M) at a noise power of 1.
        covariances: what each sends while it is on, (U, K, M, M) in W.
        weights: one number or (U,).
        sinr_cap_db: as for `sum_rate`.

    Returns:
        Covariances (T, U, K, M, M), each as given or zero.
    """
    problem = Problem.of(links, weights, sinr_cap_db)
    sent = problem.covariances(
        "covariances", checks.shaped("covariances", covariances, ("U", "K", "M", "M"))
    )[0]
    is_on = np.zeros(problem.links.shape[:2], bool)
    if problem.is_scalar:
        channel = scalar_solvers.Channel.allocate(problem.weights, sent.real.ravel())
        scalar_solvers.switch(problem.links[..., 0, 0, 0], problem.sinr_cap, _LEAST_SHARE, channel, is_on)
    else:
        _switch_all(problem, packs.to_blocks(sent), Blocks.allocate(problem), is_on)
    return np.where(is_on[..., None, None, None], sent, 0.0)
