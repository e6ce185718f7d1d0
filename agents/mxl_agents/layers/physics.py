"""What covariances spend and what they achieve."""

import math

import torch
from torch import Tensor

from mxl_agents.layers.tensors import (
    TensorLike,
    diagonals,
    identity_like,
    require_blocks,
    sandwich,
    tensors,
)
from mxl_gym import InputError
from mxl_gym.control import Stations, checked_sinr_cap, end_counts
from mxl_gym.support import common_shape


def power(covariance: TensorLike) -> Tensor:
    """The total power tr Q in W, (...), of a `covariance` (..., K, M, M)."""
    (blocks,) = tensors(covariance=covariance)
    require_blocks("covariance", blocks)
    return diagonals(blocks).sum((-2, -1))


def cost(covariance: TensorLike, metric: TensorLike) -> Tensor:
    """tr(C Q) in W, (...): the power of a `covariance` Q and the price of its interference.

    Both are (..., K, M, M), and the `metric` C is that of `mxl_gym.Feedback`.
    """
    blocks, weights = tensors(covariance=covariance, metric=metric)
    require_blocks("covariance", blocks)
    if weights.shape[-3:] != blocks.shape[-3:]:
        raise InputError(f"metric {tuple(weights.shape)} does not fit covariance {tuple(blocks.shape)}")
    common_shape(covariance=blocks.shape[:-3], metric=weights.shape[:-3])
    return (weights.mT * blocks).real.sum((-3, -2, -1))


def _received(channels: Tensor, blocks: Tensor) -> Tensor:
    """H Q H^H. Single precision would lose the noise beside a strong signal in another direction."""
    if channels.shape[-2] > 1 and channels.device.type != "mps":  # which has no double precision
        channels = channels.to(torch.complex128 if channels.is_complex() else torch.float64)
    return sandwich(channels, blocks)


def _capacity(received: Tensor) -> Tensor:
    """log det(I + X), (..., K), for (..., K, N, N)."""
    if received.shape[-1] == 1:
        return received.real.log1p()[..., 0, 0]
    return torch.linalg.slogdet(identity_like(received) + received).logabsdet


def rate(channel: TensorLike, covariance: TensorLike) -> Tensor:
    r"""One connection's rate, :math:`R = \sum_k \log\det(I + H_k Q_k H_k^H)`.

    Args:
        channel: H, (..., K, N, M), whitened against noise and interference: a step's `effective_channel`.
        covariance: Q, (..., K, M, M) in W.

    Returns:
        (...) in nats per channel use.
    """
    channels, blocks = tensors(channel=channel, covariance=covariance)
    require_blocks("covariance", blocks)
    count, m = blocks.shape[-3:-1]
    if channels.ndim < 3 or (channels.shape[-3], channels.shape[-1]) != (count, m):
        raise InputError(f"channel must have shape (..., {count}, N, {m}), not {tuple(channels.shape)}")
    common_shape(channel=channels.shape[:-3], covariance=blocks.shape[:-3])
    return _capacity(_received(channels, blocks)).sum(-1).to(blocks.dtype.to_real())


def _apart(links: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Each connection's signal and interference, both (..., U, K, N, N)."""
    received = _received(links, blocks.unsqueeze(-5))
    is_own = torch.eye(blocks.shape[-4], dtype=torch.bool, device=received.device)[..., None, None, None]
    return received.diagonal(dim1=-5, dim2=-4).movedim(-1, -4), torch.where(is_own, 0, received).sum(-4)


def _sums(is_counted: Tensor, matrices: Tensor) -> Tensor:
    """For each row of `is_counted`, (rows, U), the sum of those of the `matrices`, (..., U, K, A, A)."""
    return torch.einsum("ru,...ukij->...rkij", is_counted.to(matrices.dtype), matrices)


def _at_stations(stations: Stations, links: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """As `_apart`."""
    of = torch.tensor(stations.of, device=links.device)
    users = torch.arange(len(of), device=links.device)
    serves = torch.arange(stations.count, device=links.device)[:, None] == of  # (S, U)
    are_mates = serves[of] & (users[:, None] < users if stations.is_successive else users[:, None] != users)
    if stations.is_uplink:
        received = _received(links, blocks.unsqueeze(-5))  # (..., S, U, K, N, N)
        signal = received[..., of, users, :, :, :]
        foreign = torch.where(serves[..., None, None, None], 0, received)
        return signal, _sums(are_mates, signal) + foreign.sum(-4)[..., of, :, :, :]
    own, received = links[..., users, of, :, :, :], _received(links, _sums(serves, blocks).unsqueeze(-5))
    foreign = torch.where(serves.T[..., None, None, None], 0, received).sum(-4)
    return _received(own, blocks), _received(own, _sums(are_mates, blocks)) + foreign


def rates(
    links: TensorLike,
    covariances: TensorLike,
    sinr_cap_db: float | None = None,
    *,
    stations: Stations | None = None,
) -> Tensor:
    r"""Every connection's rate, with the others' signals as noise.

    .. math::

        R_u = \sum_k \log\det(W_{uk} + H_{uuk} Q_{uk} H_{uuk}^H) - \log\det W_{uk}, \quad
        W_{uk} = I + \sum_{v \ne u} H_{uvk} Q_{vk} H_{uvk}^H

    Args:
        links: H, (..., receiver, transmitter, K, N, M) at a noise power of 1, as `export_episode` has them.
        covariances: Q, (..., U, K, M, M) in W.
        sinr_cap_db: the scenario's: above this SINR a subcarrier's rate grows no further. Not for MIMO links.
        stations: the seat's, if they serve several connections. They say how signals are decoded, too.

    Returns:
        (..., U) in nats per channel use.
    """
    channels, blocks = tensors(links=links, covariances=covariances)
    require_blocks("covariances", blocks)
    if blocks.ndim < 4:
        raise InputError(f"covariances must have shape (..., U, K, M, M), not {tuple(blocks.shape)}")
    users, count, m = blocks.shape[-4:-1]
    if not isinstance(stations, Stations | None) or (stations and len(stations.of) != users):
        raise InputError(f"stations must be the `stations` of a team of {users} connections, or None")
    if stations:
        stations.require_fixed()
    receivers, transmitters = end_counts(stations, users)
    if (*channels.shape[-5:-2], *channels.shape[-1:]) != (receivers, transmitters, count, m):
        expected = f"(..., {receivers}, {transmitters}, {count}, N, {m})"
        advice = "; if stations are shared, give the team's as `stations`" * (stations is None)
        raise InputError(f"links must have shape {expected}, not {tuple(channels.shape)}{advice}")
    common_shape(links=channels.shape[:-5], covariances=blocks.shape[:-4])
    signal, interference = _at_stations(stations, channels, blocks) if stations else _apart(channels, blocks)
    with_signal, without = _capacity(signal + interference), _capacity(interference)
    if sinr_cap_db is None:
        return (with_signal.sum(-1) - without.sum(-1)).to(blocks.dtype.to_real())
    may_be_mimo = min(channels.shape[-2:]) > 1  # or the second antennas are padding
    most_nats = math.log1p(
        checked_sinr_cap(sinr_cap_db, channels.numpy(force=True) if may_be_mimo else None, stations)
    )
    return (with_signal - without).clamp(max=most_nats).sum(-1).to(blocks.dtype.to_real())
