"""Interference prices: the harm that one connection's power does to the others."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import TWO, add_congruence, add_sandwich, clear, gram, set_identity, whiten
from mxl_gym.compiled.packs import Pack, copysign, maximum, real, reciprocal, repeated
from mxl_gym.control import checks
from mxl_gym.control.interference import Sharing, gather_any, hear, own_ends
from mxl_gym.control.rate import checked_network
from mxl_gym.control.stations import Stations
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, common_shape


def price_scratch(rx_antennas: int, tx_antennas: int) -> Array:
    """The working space of `write_prices`."""
    side = max(rx_antennas, tx_antennas)
    return packs.zeros((5, side, side))


@inlined
def inverse_root(a: Array, out: Array, n: int) -> None:
    """out = L^-1, where A = L L^H >= I. It overwrites A's lower triangle."""
    set_identity(out, repeated(1.0), n)
    whiten(a, out, out, n, n)


@inlined
def _is_within_cap(without: Array, received: Array, sinr_cap: float, n: int) -> Pack:
    """1 or 0, from the diagonals that `whiten` left: 1 + SINR is the ratio of the two determinants."""
    root = repeated(1.0)
    for i in range(n):
        root = root * real(without[i, i]) * reciprocal(received[i, i])
    return maximum(copysign(1.0, 1.0 + sinr_cap - root * root), 0.0)


@inlined
def _write_harm(
    without: Array,
    link: Array,
    played: Array,
    cost: float,
    sinr_cap: float,
    out: Array,
    scratch: Array,
    n: int,
    m: int,
) -> None:
    """out = cost x (W^-1 - (W + H Q H^H)^-1), what interference costs. It overwrites W, `without`."""
    received, root, row = scratch[1], scratch[2], scratch[4, 0]
    for i in range(n):
        for j in range(i + 1):
            received[i, j] = without[i, j]
    add_congruence(received, link, played, row, n, m)
    inverse_root(without, root, n)
    gram(root, out, n, n)
    inverse_root(received, root, n)
    costs = repeated(cost)
    if sinr_cap < math.inf:  # more interference costs a capped rate nothing
        costs = costs * _is_within_cap(without, received, sinr_cap, n)
    gram(root, received, n, n)
    for i in range(n):
        for j in range(n):
            out[i, j] = (out[i, j] - received[i, j]) * costs


@inlined
def _write_prices(
    links: Array,
    covariances: Array,
    noise: Array,
    costs: Array,
    sinr_cap: float,
    out: Array,
    scratch: Array,
    n: int,
    m: int,
) -> None:
    without, harm, row = scratch[0], scratch[3], scratch[4, 0]
    for user in range(len(out)):
        clear(out[user])
    for victim in range(len(links)):
        for group in range(links.shape[2]):
            set_identity(without, real(noise[victim, group, 0, 0]), n)
            for other in range(len(links)):
                if other != victim:
                    add_congruence(without, links[victim, other, group], covariances[other, group], row, n, m)
            link, played = links[victim, victim, group], covariances[victim, group]
            _write_harm(without, link, played, costs[victim], sinr_cap, harm, scratch, n, m)
            for other in range(len(links)):
                if other != victim:
                    add_sandwich(out[other, group], links[victim, other, group], harm, row, n, m)


@helper
def write_prices(
    links: Array,
    covariances: Array,
    noise: Array,
    sharing: Sharing | None,
    costs: Array,
    sinr_cap: float,
    out: Array,
    scratch: Array,
) -> None:
    """`interference_prices` of one network, on blocks as `suppress_interference` takes them."""
    n, m = links.shape[3:]
    if sharing is None:
        if n == 2 and m == 2:
            _write_prices(links, covariances, noise, costs, sinr_cap, out, scratch, TWO, TWO)
        else:
            _write_prices(links, covariances, noise, costs, sinr_cap, out, scratch, n, m)
    else:
        hear(links, covariances, noise, sharing, scratch[4, 0])
        for u in range(len(out)):
            for group in range(links.shape[2]):
                link, played = links[own_ends(sharing, u)][group], covariances[u, group]
                without, harm = sharing.heard[u, group], sharing.sent[u, group]
                _write_harm(without, link, played, costs[u], sinr_cap, harm, scratch, n, m)
        gather_any(links, sharing.sent, sharing, np.bool_(True), out, scratch[4, 0])


@kernel
def _price_all(
    links: Array,
    covariances: Array,
    noise: Array,
    sharing: Sharing | None,
    costs: Array,
    out: Array,
    scratch: Array,
) -> None:
    for index in range(len(links)):
        played = covariances[index % len(covariances)]
        write_prices(links[index], played, noise, sharing, costs[index], math.inf, out[index], scratch)


def interference_prices(
    links: ArrayLike,
    covariances: ArrayLike,
    nat_costs: ArrayLike,
    noise: ArrayLike = 1.0,
    *,
    stations: Stations | None = None,
) -> Array:
    r"""Minus the gradient of the others' weighted rates, with respect to each connection's covariance.

    .. math::

        \Pi_u = -\frac{\partial}{\partial Q_u} \sum_{v \ne u} y_v R_v
        = \sum_{v \ne u} y_v H_{vu}^H \left(W_v^{-1} - (W_v + S_v)^{-1}\right) H_{vu}

    :math:`W_v` is the noise plus interference at receiver v, and :math:`S_v` its own signal.

    Args:
        links: H, (T, receiver, transmitter, K, N, M), for T frames of U connections.
        covariances: Q, (U, K, M, M) or (T, U, K, M, M), in W.
        nat_costs: y, what a nat is worth to each: one number, (U,) or (T, U).
        noise: one number, or one for each receiver. Scale the links so that it is 1 or more.
        stations: the seat's, if they serve several connections.

    Returns:
        (T, U, K, M, M), in y's unit times nats/W.
    """
    (frames, users, count, n, m), blocks, played, floors = checked_network(
        links, covariances, noise, stations
    )
    costs = np.empty((frames, users))
    given = checks.amounts("nat_costs", nat_costs)
    if common_shape(links=costs.shape, nat_costs=np.shape(given)) != costs.shape:
        raise InputError(f"nat_costs must have at most the shape {costs.shape}, not {np.shape(given)}")
    costs[...], out = given, packs.zeros((frames, users, packs.groups(count), m, m))
    _price_all(blocks, played, floors, Sharing.of(stations, count, n, m), costs, out, price_scratch(n, m))
    return packs.from_blocks(out, count)
