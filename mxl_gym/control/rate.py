"""Interference, rate and gradient. Channels are scaled so that the noise power is 1."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import TWO, add_congruence, gram, set_identity, whiten
from mxl_gym.compiled.packs import LANES, lane, read, real, repeated, write
from mxl_gym.control import checks
from mxl_gym.control.hermitian import from_coordinates, spectrum, write_coordinates
from mxl_gym.control.interference import Sharing, hear, own_ends
from mxl_gym.control.stations import Stations, connection_count
from mxl_gym.control.utility import Objective, leading_shape
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, common_shape


def scratch_matrices(rx_antennas: int, tx_antennas: int) -> Array:
    """The working space of `suppress_interference` and `measure_rate`."""
    side = max(rx_antennas, tx_antennas)
    return packs.zeros((2, side, side))


@inlined
def _suppress(
    links: Array, covariances: Array, own: int, noise: Array, out: Array, scratch: Array, n: int, m: int
) -> None:
    received, row = scratch[0], scratch[1, 0]
    for group in range(len(out)):
        set_identity(received, real(noise[group, 0, 0]), n)
        for other in range(len(links)):
            if other != own:
                add_congruence(received, links[other, group], covariances[other, group], row, n, m)
        whiten(received, links[own, group], out[group], n, m)


@helper
def suppress_interference(
    links: Array, covariances: Array, noise: Array, sharing: Sharing | None, out: Array, scratch: Array
) -> None:
    """out[u] = W^(-1/2) H_u, with W = its receiver's noise x I + the sum of C Q C^H over the cross links C.

    `links` are (receiver, transmitter) blocks, `noise` (receiver,), and `covariances` and `out` (U,).
    """
    n, m = links.shape[3:]
    if sharing is None:
        for u in range(len(out)):
            if n == 2 and m == 2:  # constant sizes unroll into the closed form
                _suppress(links[u], covariances, u, noise[u], out[u], scratch, TWO, TWO)
            else:
                _suppress(links[u], covariances, u, noise[u], out[u], scratch, n, m)
    else:
        hear(links, covariances, noise, sharing, scratch[1, 0])
        for u in range(len(out)):
            for group in range(out.shape[1]):
                whiten(sharing.heard[u, group], links[own_ends(sharing, u)][group], out[u, group], n, m)


@inlined
def _measure(channel: Array, covariance: Array, gradient: Array, scratch: Array, n: int, m: int) -> float:
    received, whitened = scratch[0], scratch[1]
    rate_nats = 0.0
    for group in range(len(channel)):
        set_identity(received, repeated(1.0), n)
        add_congruence(received, channel[group], covariance[group], whitened[0], n, m)
        whiten(received, channel[group], whitened, n, m)
        gram(whitened, gradient[group], n, m)
        for i in range(n):
            product = 1.0
            for index in range(LANES):
                product *= lane(received[i, i], index)
            rate_nats -= 2.0 * math.log(product)
    return rate_nats


@helper
def measure_rate(channel: Array, covariance: Array, gradient: Array, scratch: Array) -> float:
    """Return R = sum_k log det(I + H Q H^H) in nats, and set gradient = H^H (I + H Q H^H)^-1 H."""
    _, n, m = channel.shape
    if n == 2 and m == 2:
        return _measure(channel, covariance, gradient, scratch, TWO, TWO)
    return _measure(channel, covariance, gradient, scratch, n, m)


@helper
def measure_capped_rate(
    channel: Array, covariance: Array, sinr_cap: float, gradient: Array, scratch: Array
) -> float:
    """As `measure_rate`, for one stream whose SINR on each subcarrier counts up to `sinr_cap`, or inf."""
    rate_nats, (groups, n, m) = measure_rate(channel, covariance, gradient, scratch), channel.shape
    if sinr_cap == math.inf:
        return rate_nats
    for k in range(LANES * groups):
        sinr = 0.0
        for i in range(n):
            for p in range(m):
                for q in range(m):
                    beam = read(channel, k, i, p) * read(covariance, k, p, q)
                    sinr += (beam * read(channel, k, i, q).conjugate()).real
        if sinr > sinr_cap:
            rate_nats -= math.log((1.0 + sinr) / (1.0 + sinr_cap))
            for p in range(m):
                for q in range(m):
                    write(gradient, k, p, q, 0.0)
    return rate_nats


def sinr_cap_of(sinr_cap_db: float | None) -> float:
    """As a ratio of powers; infinite where there is none."""
    return math.inf if sinr_cap_db is None else 10 ** (sinr_cap_db / 10)


@kernel
def _measure_all(
    channels: Array,
    chosen: Array,
    covariances: Array,
    rates: Array,
    slopes: Array,
    work: Array,
    scratch: Array,
) -> None:
    m = channels.shape[4]
    for row in range(len(chosen)):
        for frame in range(channels.shape[1]):
            rates[row, frame] = measure_rate(channels[chosen[row], frame], covariances[row], work, scratch)
            write_coordinates(work, slopes[row, frame], slopes.shape[2] // (m * m), m)


@kernel
def _suppress_all(
    links: Array, covariances: Array, noise: Array, sharing: Sharing | None, out: Array, scratch: Array
) -> None:
    for index in range(len(links)):
        played = covariances[index % len(covariances)]
        suppress_interference(links[index], played, noise, sharing, out[index], scratch)


class ChannelSequences:
    """Effective channels (E, T, K, N, M), laid out once for many evaluations."""

    def __init__(self, channels: Array) -> None:
        self.shape = *_, self._count, n, self._m = channels.shape
        self._blocks = packs.to_blocks(channels)
        self._work = packs.zeros((packs.groups(self._count), self._m, self._m))
        self._scratch = scratch_matrices(n, self._m)

    def measure(self, chosen: Array, covariances: Array) -> tuple[Array, Array]:
        """Rates (C, T) and their gradients' coordinates (C, T, K, M, M).

        `chosen`, (C,), numbers the sequences, and each has one of the `covariances`, (C, K, M, M).
        """
        shape, count, m = (len(chosen), self.shape[1]), self._count, self._m
        if covariances.shape != (len(chosen), count, m, m):
            raise InputError(f"covariances {covariances.shape} do not fit channels {self.shape}")
        rates, slopes = np.empty(shape), np.empty((*shape, count * m * m))
        blocks = packs.to_blocks(covariances)
        _measure_all(self._blocks, chosen, blocks, rates, slopes, self._work, self._scratch)
        return rates, slopes.reshape(*shape, count, m, m)


def total_power_w(covariance: ArrayLike) -> Array:
    r"""The total power :math:`\sum_k \operatorname{tr} Q_k`, (...) in W, of a `covariance` (..., K, M, M)."""
    return np.einsum("...kii->...", checks.shaped("covariance", covariance, ("...", "K", "M", "M"))).real


def rate_and_gradient(channel: ArrayLike, covariance: ArrayLike) -> tuple[Array, Array]:
    r"""The Shannon rate and its gradient.

    .. math::

        R = \sum_k \log\det(I + H_k Q_k H_k^H), \qquad
        \frac{\partial R}{\partial Q_k} = H_k^H (I + H_k Q_k H_k^H)^{-1} H_k

    Args:
        channel: the effective channel H, (..., K, N, M), for a noise power of 1.
        covariance: Q, (..., K, M, M) in W. The leading axes of both broadcast.

    Returns:
        R, (...) in nats, and its gradient, (..., K, M, M) in nats/W.
    """
    channel = checks.finite("channel", channel, ("...", "K", "N", "M"))
    covariance = checked_covariance("covariance", covariance)
    count, _, m = channel.shape[-3:]
    if covariance.shape[-3:] != (count, m, m):
        raise InputError(
            f"covariance must have shape (..., {count}, {m}, {m}) for a channel of shape {channel.shape}, "
            f"not {covariance.shape}"
        )
    batch = common_shape(channel=channel.shape[:-3], covariance=covariance.shape[:-3])
    channels, covariances = (
        np.broadcast_to(x, batch + x.shape[-3:]).reshape(-1, *x.shape[-3:]) for x in (channel, covariance)
    )
    rates_nats, slopes = ChannelSequences(channels[:, None]).measure(np.arange(len(channels)), covariances)
    return rates_nats.reshape(batch), from_coordinates(slopes).reshape(batch + slopes.shape[2:])


def checked_covariance(name: str, value: ArrayLike) -> Array:
    """The kernels count on I + H Q H^H >= I, and would give a plausible number otherwise."""
    blocks = checks.hermitian(name, value)
    powers_w, _ = spectrum(blocks)
    if powers_w.min(initial=0.0) < -checks.ROUNDING * powers_w.max(initial=0.0):
        raise InputError(f"{name} is not positive semidefinite")
    return blocks


def loss_and_gradient(channel: ArrayLike, covariance: ArrayLike, objective: Objective) -> tuple[Array, Array]:
    r"""A frame's loss and its gradient, which is what MXL is fed back.

    .. math::

        \ell = \operatorname{tr} Q - \varphi(R), \qquad V_k = I - \varphi'(R) \, \partial R / \partial Q_k

    Args:
        channel: the effective channel H, (..., K, N, M), for a noise power of 1.
        covariance: Q, (..., K, M, M) in W.
        objective: :math:`\varphi`. Its values and the leading axes of the others broadcast.

    Returns:
        The loss, (...) in W, and V, (..., K, M, M), which has no unit.
    """
    rate_nats, rate_gradient = rate_and_gradient(channel, covariance)
    leading_shape(objective, channel=rate_nats.shape)
    value_w, slope = objective(rate_nats)
    gradient = np.eye(rate_gradient.shape[-1]) - np.asarray(slope)[..., None, None, None] * rate_gradient
    return total_power_w(covariance) - value_w, gradient


def checked_links(links: ArrayLike, stations: Stations | None) -> tuple[Array, int]:
    """As an array, with the number of connections."""
    links = checks.finite("links", links, ("T", "receiver", "transmitter", "K", "N", "M"))
    return links, connection_count(stations, links.shape[1:3])


def checked_network(
    links: ArrayLike, covariances: ArrayLike, noise: ArrayLike, stations: Stations | None
) -> tuple[tuple[int, ...], Array, Array, Array]:
    """(T, U, K, N, M), and the blocks of the links, the covariances (1 or T, U) and each receiver's noise."""
    links, connections = checked_links(links, stations)
    covariances = checked_covariance("covariances", covariances)
    noise = np.reshape(checks.amounts("noise", noise, positive=True), (-1, 1, 1, 1))
    frames, receivers, _, count, n, m = links.shape
    each = (connections, count, m, m)
    if covariances.shape not in (each, (frames, *each)):
        raise InputError(f"covariances {covariances.shape} do not fit links {links.shape}")
    if len(noise) not in (1, receivers):
        raise InputError(f"noise has {len(noise)} values for {receivers} receivers")
    floors = packs.to_blocks(noise * np.ones((receivers, count, 1, 1)))
    played = packs.to_blocks(covariances.reshape(-1, *each))
    return (frames, connections, count, n, m), packs.to_blocks(links), played, floors


def effective_channels(
    links: ArrayLike, covariances: ArrayLike, noise: ArrayLike = 1.0, *, stations: Stations | None = None
) -> Array:
    r"""Each connection's channel, whitened against noise and the others' interference.

    .. math::

        \tilde H_u = L_u^{-1} H_{uu}, \qquad L_u L_u^H = \sigma_u^2 I + \sum_{v \ne u} H_{uv} Q_v H_{uv}^H

    Args:
        links: H, (T, receiver, transmitter, K, N, M), for T frames of U connections.
        covariances: Q, (U, K, M, M) or (T, U, K, M, M), in W.
        noise: :math:`\sigma^2`, one number or one for each receiver. Scale the links so that it is 1 or more.
        stations: the seat's, if they serve several connections.

    Returns:
        (T, U, K, N, M), for a noise power of 1.
    """
    (frames, connections, count, n, m), blocks, played, floors = checked_network(
        links, covariances, noise, stations
    )
    out = packs.zeros((frames, connections, packs.groups(count), n, m))
    _suppress_all(blocks, played, floors, Sharing.of(stations, count, n, m), out, scratch_matrices(n, m))
    return packs.from_blocks(out, count)
