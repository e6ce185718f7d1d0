"""What it takes to meet a rate target on average with uniform power, also under a mask or an SINR cap."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.jit import allocating_helper, allocating_kernel
from mxl_gym.radio.fading import CORRELATIONS, correlation_root
from mxl_gym.support.arrays import Array, Numbers

_SAMPLED_MODES = 40_000
_LARGEST_LOG_SCALE = 200.0
_LEAST_LOG_SINR, _LOG_STEP, _POINTS = -20.0, 0.1, 600  # of a table of rates: from -87 to 173 dB
_MOST_ROUNDS = 20_000


def uniform_scale(gains: Array, nats_per_mode: float) -> float:
    """The x at which mean(log(1 + x gains)) is the given rate; about 1e87 where no x reaches it."""
    gains = np.maximum(gains, 0.0)
    if not gains.any():
        return float(np.exp(_LARGEST_LOG_SCALE))
    log_scale = np.log(np.expm1(min(nats_per_mode, _LARGEST_LOG_SCALE)) / gains.mean())
    for _ in range(100):  # Newton's method on a convex, increasing function of log x
        snr = np.exp(log_scale) * gains
        step = (nats_per_mode - np.log1p(snr).mean()) / (snr / (1.0 + snr)).mean()
        previous, log_scale = log_scale, min(log_scale + step, _LARGEST_LOG_SCALE)
        if abs(log_scale - previous) < 1e-12:
            break
    return float(np.exp(log_scale))


@lru_cache(maxsize=64)
def sampled_gains(n: int, m: int, correlation: str, direct_share: float) -> Array:
    """Eigenmode gains of a fixed sample of channels, so that every process gets the same nominal powers."""
    samples = max(_SAMPLED_MODES // (min(n, m) * max(n, m, 2) // 2), 8)
    rng = np.random.default_rng(0)
    white = rng.standard_normal((samples, n, m, 2)).view(complex)[..., 0]
    left, right = map(correlation_root, CORRELATIONS[correlation], (n, m))
    channels = left @ (white / np.sqrt(np.mean(np.abs(white) ** 2))) @ right
    if direct_share:
        phases = rng.random((samples, n, 1)) + rng.random((samples, 1, m))
        channels = np.sqrt(1 - direct_share) * channels + np.sqrt(direct_share) * np.exp(2j * np.pi * phases)
    return np.linalg.svd(channels, compute_uv=False) ** 2


@lru_cache(maxsize=1024)
def nominal_sinr(
    nats_per_subcarrier: float, n: int, m: int, correlation: str = "low", direct_share: float = 0.0
) -> float:
    """The g with E log det(I + (g / M) H H^H) = the given rate, under Rayleigh or Rician fading."""
    return m * uniform_scale(sampled_gains(n, m, correlation, direct_share), nats_per_subcarrier / min(n, m))


def water_level_w(nominal_power_w: Numbers, sinr: Numbers, subcarriers: int, n: Numbers, m: Numbers) -> Array:
    """A mode's share of the nominal power plus its mean noise floor: P / (K M) x (1 + 2 / g) for 2x2."""
    modes = np.minimum(n, m)
    return nominal_power_w / (subcarriers * modes) * (1.0 + modes**2 / (np.maximum(n, m) * sinr))


def even_share_w(total_w: float, caps_w: Array) -> float:
    """The power on each subcarrier that its cap does not hold back, when `total_w` is spread evenly.

    That is the p with sum(min(p, `caps_w`)) = `total_w`, or the largest cap if there is none.
    """
    steps_w = np.concatenate([[0.0], np.sort(caps_w)])
    totals_w = np.cumsum(steps_w) + steps_w * np.arange(len(caps_w), -1, -1)
    return float(np.interp(total_w, totals_w, steps_w))


@lru_cache(maxsize=64)
def mean_rates_nats(n: int, m: int, correlation: str, direct_share: float, sinr_cap: float) -> Array:
    """A subcarrier's mean rate under uniform power, at mean SINRs that rise in equal steps of dB."""
    gains = sampled_gains(n, m, correlation, direct_share) / m
    sinrs = np.exp(_LEAST_LOG_SINR + _LOG_STEP * np.arange(_POINTS))
    return np.array([np.log1p(np.minimum(sinr * gains, sinr_cap)).sum() / len(gains) for sinr in sinrs])


def tabled_sinr(nats_per_subcarrier: float, n: int, m: int, correlation: str, direct_share: float) -> float:
    """`nominal_sinr` to about 0.03%, for a target that is new each time. It takes microseconds."""
    rates_nats = mean_rates_nats(n, m, correlation, direct_share, math.inf)
    point = int(rates_nats.searchsorted(nats_per_subcarrier))
    if not 0 < point < _POINTS:
        return nominal_sinr(nats_per_subcarrier, n, m, correlation, direct_share)
    below, above = rates_nats[point - 1 : point + 1].tolist()
    share = math.log(nats_per_subcarrier / below) / math.log(above / below)
    return math.exp(_LEAST_LOG_SINR + _LOG_STEP * (point - 1 + share))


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
