"""A drop's nominal powers under a spectral mask or an SINR cap, where no one SINR meets a target."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.jit import allocating_helper, allocating_kernel
from mxl_gym.radio.nominal import sampled_gains
from mxl_gym.support.arrays import Array

_LEAST_LOG_SINR, _LOG_STEP, _POINTS = -20.0, 0.1, 600  # of a table of rates: from -87 to 173 dB
_MOST_ROUNDS = 20_000


@lru_cache(maxsize=64)
def mean_rates_nats(n: int, m: int, correlation: str, direct_share: float, sinr_cap: float) -> Array:
    """A subcarrier's mean rate under uniform power, at mean SINRs that rise in equal steps of dB."""
    gains = sampled_gains(n, m, correlation, direct_share) / m
    sinrs = np.exp(_LEAST_LOG_SINR + _LOG_STEP * np.arange(_POINTS))
    return np.array([np.log1p(np.minimum(sinr * gains, sinr_cap)).sum() / len(gains) for sinr in sinrs])


class Limits(NamedTuple):
    rates_nats: Array  # (U, points): each connection's `mean_rates_nats`
    targets_nats: Array  # (U,)
    modes: Array  # (U,) over all subcarriers
    caps_w: Array  # (U, K)
    most_shares_w: Array  # (U,) the `even_share_w` of each power limit
    noise: Array  # (U,)


@allocating_helper
def _looked_up(rates_nats: Array, sinr: float) -> float:
    if sinr <= math.exp(_LEAST_LOG_SINR):  # where a rate is proportional to the SINR
        return rates_nats[0] * sinr / math.exp(_LEAST_LOG_SINR)
    place = (math.log(sinr) - _LEAST_LOG_SINR) / _LOG_STEP
    below = min(int(place), _POINTS - 2)
    return rates_nats[below] + (place - below) * (rates_nats[below + 1] - rates_nats[below])


@allocating_kernel
def raise_shares(limits: Limits, gains: Array, shares_w: Array, sinrs: Array) -> None:
    """Raise each connection's power on its free subcarriers until it meets its target, or its limit.

    Args:
        limits: of the U connections.
        gains: the drop's, (U, U).
        shares_w: (U,) each one's `even_share_w`, which must start too low or right.
        sinrs: (U,) gets the best mean SINR among each one's subcarriers.
    """
    users, count = limits.caps_w.shape
    for _ in range(_MOST_ROUNDS):
        is_moving = False
        for u in range(users):
            rate_nats = sinrs[u] = 0.0
            for k in range(count):
                noise = limits.noise[u]
                for other in range(users):
                    if other != u:
                        noise += gains[u, other] * min(shares_w[other], limits.caps_w[other, k])
                sinr = gains[u, u] * min(shares_w[u], limits.caps_w[u, k]) / noise
                rate_nats += _looked_up(limits.rates_nats[u], sinr)
                sinrs[u] = max(sinrs[u], sinr)
            # Neither the modes nor the target is less than d rate / d log power, so a step never overshoots.
            step = (limits.targets_nats[u] - rate_nats) / min(limits.modes[u], limits.targets_nats[u])
            share_w = min(shares_w[u] * math.exp(min(step, 1.0)), limits.most_shares_w[u])
            is_moving |= abs(share_w - shares_w[u]) > 1e-7 * share_w
            shares_w[u] = share_w
        if not is_moving:
            return
