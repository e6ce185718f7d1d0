"""The weighted sum rate of an interference channel, its gradient, and a greedy choice of who sends."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.arguments import to_read
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.compiled.linalg import pack_matrices, scale_and_shift, unpack_matrices
from mxl_gym.control import checks, scalar_solvers
from mxl_gym.control.interference import Sharing, keep_budgets
from mxl_gym.control.prices import price_scratch, write_prices
from mxl_gym.control.rate import (
    checked_covariance,
    checked_links,
    measure_capped_rate,
    sinr_cap_of,
    suppress_interference,
    total_power_w,
)
from mxl_gym.control.stations import Stations, connection_count, ends_of, full_powers_w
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
    sharing: Sharing | None

    @classmethod
    def of(
        cls, links: ArrayLike, weights: ArrayLike, sinr_cap_db: float | None, stations: Stations | None
    ) -> "Problem":
        given, users = checked_links(links, stations)
        channels = to_read(given, complex)
        each = for_each_connection("weights", weights, users)
        cap = checked_sinr_cap(sinr_cap_db, channels, stations)
        return cls(channels, each, cap, Sharing.of(stations, *channels.shape[3:]))

    @property
    def is_scalar(self) -> bool:
        """Whether `scalar_solvers` can take it."""
        return self.links.shape[3:] == (1, 1, 1) and self.sharing is None

    @property
    def sizes(self) -> tuple[int, ...]:
        """T, U, K, N and M."""
        return len(self.links), len(self.weights), *self.links.shape[3:]

    def covariances(self, name: str, value: ArrayLike) -> Array:
        """A checked copy, (1 or T, U, K, M, M)."""
        blocks, (frames, users, count, _, m) = checked_covariance(name, value), self.sizes
        if blocks.shape not in ((users, count, m, m), (frames, users, count, m, m)):
            raise InputError(f"{name} {blocks.shape} do not fit links {self.links.shape}")
        return blocks.reshape(-1, users, count, m, m)


class Limits(NamedTuple):
    """Each connection's own."""

    max_power_w: Array  # (U,)
    caps_w: Array  # (U, K), infinite where there is no mask
    even_w: Array  # (U, K): its full power in equal parts, each within its cap

    @classmethod
    def of(
        cls, problem: Problem, max_power_w: ArrayLike, caps_w: ArrayLike | None, stations: Stations | None
    ) -> "Limits":
        _, users, count, _, _ = problem.sizes
        masks_w = checks.caps(np.inf if caps_w is None else caps_w, count)
        assert masks_w is not None
        if masks_w.shape not in ((count,), (users, count)):
            raise InputError(f"caps_w must have shape ({count},) or ({users}, {count}), not {masks_w.shape}")
        max_w, masks_w = for_each_connection("max_power_w", max_power_w, users), masks_w * np.ones((users, 1))
        return cls(max_w, masks_w, np.minimum(full_powers_w(stations, max_w)[:, None] / count, masks_w))


def checked_sinr_cap(
    sinr_cap_db: float | None, links: Array | None = None, stations: Stations | None = None
) -> float:
    """The cap `sinr_cap_db` as a ratio of powers, or infinity for None.

    It is refused if an own link in `links`, (..., receiver, transmitter, K, N, M), has more than one antenna
    at both ends. Antennas whose entries are all zero do not count. `stations` say which links are own.
    """
    if sinr_cap_db is None:
        return math.inf
    checks.finite("sinr_cap_db", [sinr_cap_db], ("one",), real=True)
    if links is not None and min(links.shape[-2:]) > 1:
        ends = ends_of(stations, connection_count(stations, links.shape[-5:-3]))
        is_used: Array = np.asarray(links.reshape(-1, *links.shape[-5:])[:, *ends].any(axis=(0, 2)))
        if (np.minimum(is_used.any(axis=2).sum(axis=1), is_used.any(axis=1).sum(axis=1)) > 1).any():
            raise InputError("sinr_cap_db is for links with one stream, and a MIMO link has no single SINR")
    return sinr_cap_of(sinr_cap_db)


class Blocks(NamedTuple):
    """One frame of a `Problem`, as the kernels hold it."""

    links: Array  # (receiver, transmitter)
    noise: Array  # (receiver,): all ones
    covariances: Array  # (U,), like the next three
    channels: Array  # whitened
    gradients: Array  # of each one's own rate
    prices: Array
    scratch: Array
    sharing: Sharing | None

    @classmethod
    def allocate(cls, links_shape: tuple[int, ...], users: int, sharing: Sharing | None) -> "Blocks":
        _, receivers, transmitters, count, n, m = links_shape
        groups = packs.groups(count)
        noise = packs.zeros((receivers, groups, 1, 1))
        noise["real"] = 1.0
        covariances, gradients, prices = packs.zeros((3, users, groups, m, m))
        links = packs.zeros((receivers, transmitters, groups, n, m))
        channels = packs.zeros((users, groups, n, m))
        return cls(links, noise, covariances, channels, gradients, prices, price_scratch(n, m), sharing)

    @classmethod
    def of(cls, problem: Problem) -> "Blocks":
        return cls.allocate(problem.links.shape, len(problem.weights), problem.sharing)


@helper
def take_links(links: Array, out: Array) -> None:
    """One frame's, (receiver, transmitter, K, N, M), as blocks."""
    for receiver in range(len(links)):
        for transmitter in range(links.shape[1]):
            pack_matrices(links[receiver, transmitter], out[receiver, transmitter])


@helper
def measure_sum(blocks: Blocks, weights: Array, sinr_cap: float) -> float:
    """The weighted sum rate of the blocks' covariances. It fills in their channels and gradients."""
    total, channels, scratch = 0.0, blocks.channels, blocks.scratch
    suppress_interference(blocks.links, blocks.covariances, blocks.noise, blocks.sharing, channels, scratch)
    for u in range(len(weights)):
        rate_nats = measure_capped_rate(
            channels[u], blocks.covariances[u], sinr_cap, blocks.gradients[u], scratch
        )
        total += weights[u] * rate_nats
    return total


@helper
def price(blocks: Blocks, weights: Array, sinr_cap: float) -> None:
    links, covariances, noise = blocks.links, blocks.covariances, blocks.noise
    write_prices(links, covariances, noise, blocks.sharing, weights, sinr_cap, blocks.prices, blocks.scratch)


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
        take_links(problem.links[frame], blocks.links)
        for u in range(len(weights)):
            pack_matrices(covariances[frame % len(covariances), u], blocks.covariances[u])
        out.nats[frame] = measure_sum(blocks, weights, problem.sinr_cap)
        price(blocks, weights, problem.sinr_cap)
        for u in range(len(weights)):
            scale_and_shift(blocks.gradients[u], weights[u], 0.0, blocks.gradients[u], m)
            unpack_matrices(blocks.gradients[u], out.benefit[frame, u])
            unpack_matrices(blocks.prices[u], out.harm[frame, u])


def sum_rate(
    links: ArrayLike,
    covariances: ArrayLike,
    weights: ArrayLike = 1.0,
    sinr_cap_db: float | None = None,
    *,
    stations: Stations | None = None,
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
        stations: the seat's, if they serve several connections.
    """
    problem = Problem.of(links, weights, sinr_cap_db, stations)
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
        _measure_all(problem, played, Blocks.of(problem), found)
    return found


@helper
def _switched_sum(problem: Problem, sent: Array, is_on: Array, blocks: Blocks) -> float:
    for u in range(len(sent)):
        scale_and_shift(sent[u], 1.0 if is_on[u] else 0.0, 0.0, blocks.covariances[u], sent.shape[-1])
    keep_budgets(blocks.sharing, blocks.covariances)
    return measure_sum(blocks, problem.weights, problem.sinr_cap)


@kernel
def _switch_all(problem: Problem, sent: Array, blocks: Blocks, are_on: Array) -> None:
    users = len(problem.weights)
    for frame in range(len(problem.links)):
        take_links(problem.links[frame], blocks.links)
        is_on, total = are_on[frame], 0.0
        for _ in range(users * users):
            best, best_total = 0, -math.inf
            for u in range(users):
                is_on[u] = not is_on[u]
                tried = _switched_sum(problem, sent, is_on, blocks)
                is_on[u] = not is_on[u]
                if tried > best_total:
                    best, best_total = u, tried
            if not best_total > total * (1.0 + _LEAST_SHARE):
                break
            is_on[best], total = not is_on[best], best_total


def greedy_switching(
    links: ArrayLike,
    covariances: ArrayLike,
    weights: ArrayLike = 1.0,
    sinr_cap_db: float | None = None,
    *,
    stations: Stations | None = None,
) -> Array:
    """From silence, switch on or off the one connection that raises `sum_rate` most, until none does.

    Args:
        links: (T, receiver, transmitter, K, N, M) at a noise power of 1.
        covariances: what each sends while it is on, (U, K, M, M) in W.
        weights: one number or (U,).
        sinr_cap_db: as for `sum_rate`.
        stations: likewise. One that runs out of power scales down all that it sends.

    Returns:
        Covariances (T, U, K, M, M), each as given, scaled down or zero.
    """
    problem = Problem.of(links, weights, sinr_cap_db, stations)
    sent = problem.covariances(
        "covariances", checks.shaped("covariances", covariances, ("U", "K", "M", "M"))
    )[0]
    is_on = np.zeros(problem.sizes[:2], bool)
    if problem.is_scalar:
        channel = scalar_solvers.Channel.allocate(problem.weights, sent.real.ravel())
        scalar_solvers.switch(problem.links[..., 0, 0, 0], problem.sinr_cap, _LEAST_SHARE, channel, is_on)
    else:
        _switch_all(problem, packs.to_blocks(sent), Blocks.of(problem), is_on)
    shares = 1.0 if stations is None else stations.shares(is_on * total_power_w(sent))
    return (is_on * shares)[..., None, None, None] * sent
