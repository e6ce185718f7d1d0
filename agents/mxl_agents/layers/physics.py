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
from mxl_gym.control import checked_sinr_cap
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


def rates(links: TensorLike, covariances: TensorLike, sinr_cap_db: float | None = None) -> Tensor:
    r"""Every connection's rate, with the others' signals as noise.

    .. math::

        R_u = \sum_k \log\det(W_{uk} + H_{uuk} Q_{uk} H_{uuk}^H) - \log\det W_{uk}, \quad
        W_{uk} = I + \sum_{v \ne u} H_{uvk} Q_{vk} H_{uvk}^H

    Args:
        links: H, (..., receiver, transmitter, K, N, M) at a noise power of 1, as `export_episode` has them.
        covariances: Q, (..., U, K, M, M) in W.
        sinr_cap_db: the scenario's: above this SINR a subcarrier's rate grows no further. Not for MIMO links.

    Returns:
        (..., U) in nats per channel use.
    """
    channels, blocks = tensors(links=links, covariances=covariances)
    require_blocks("covariances", blocks)
    if blocks.ndim < 4:
        raise InputError(f"covariances must have shape (..., U, K, M, M), not {tuple(blocks.shape)}")
    users, count, m = blocks.shape[-4:-1]
    if (*channels.shape[-5:-2], *channels.shape[-1:]) != (users, users, count, m):
        expected = f"(..., {users}, {users}, {count}, N, {m})"
        raise InputError(f"links must have shape {expected}, not {tuple(channels.shape)}")
    common_shape(links=channels.shape[:-5], covariances=blocks.shape[:-4])
    received = _received(channels, blocks.unsqueeze(-5))
    is_own = torch.eye(users, dtype=torch.bool, device=received.device)[..., None, None, None]
    interference = torch.where(is_own, 0, received).sum(-4)
    with_signal, without = _capacity(received.sum(-4)), _capacity(interference)
    if sinr_cap_db is None:
        return (with_signal.sum(-1) - without.sum(-1)).to(blocks.dtype.to_real())
    may_be_mimo = min(channels.shape[-2:]) > 1  # or the second antennas are padding
    most_nats = math.log1p(checked_sinr_cap(sinr_cap_db, channels.numpy(force=True) if may_be_mimo else None))
    return (with_signal - without).clamp(max=most_nats).sum(-1).to(blocks.dtype.to_real())
