"""Scheduling on scalar gains, compiled: each station serves one of its users on each subband.

Arrays end in an axis of subbands that is padded with zeros to whole packs, and `k` is the first of a pack.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined
from mxl_gym.compiled.packs import LANES, Pack, load, minimum, reciprocal, repeated, store, where_above
from mxl_gym.control.mcs import mcs_table
from mxl_gym.support.arrays import Array

NOBODY = -1
# An MCS carries about log2(1 + SINR) bits a symbol at this much more SINR.
SHANNON_GAP_DB = 2.0


def top_sinr(table: int | None) -> float:
    """Above this, a higher SINR brings nothing in an MCS table. None stands for Shannon rates."""
    if table is None:
        return math.inf
    symbol_bits, code_rates = mcs_table(table)
    return float(2 ** (symbol_bits[-1] * code_rates[-1]) - 1)


def padded_count(subbands: int) -> int:
    return LANES * packs.groups(subbands)


class Gains(NamedTuple):
    """One network's, over the noise, in 1/W."""

    direct: Array  # (U, K)
    cross: Array  # (U, S, K), zero from a user's own station
    weights: Array  # (U,)
    station_of: Array  # (U,)
    sinr_cap: float


class Picks(NamedTuple):
    """Of each station on each subband, all (S, K)."""

    users: Array  # as doubles; NOBODY at a station with no user that has a weight
    values: Array  # that user's weighted rate
    noises: Array  # its noise plus interference

    @classmethod
    def allocate(cls, stations: int, subbands: int) -> "Picks":
        return cls(*np.zeros((3, stations, padded_count(subbands))))


@inlined
def noise_at(gains: Gains, u: int, powers_w: Array, k: int) -> Pack:
    """1 plus what the other stations' `powers_w`, (S, K), bring to user u."""
    noise = repeated(1.0)
    for station in range(len(powers_w)):
        noise += load(gains.cross[u, station], k) * load(powers_w[station], k)
    return noise


@inlined
def weighted_rate(gains: Gains, u: int, power_w: Pack, noise: Pack, k: int) -> Pack:
    sinr = load(gains.direct[u], k) * power_w * reciprocal(noise)
    return packs.log(minimum(sinr, gains.sinr_cap) + 1.0) * gains.weights[u]


@helper
def pick_users(gains: Gains, powers_w: Array, least_w: float, picks: Picks) -> None:
    """Each station picks the user with the highest weighted rate, as if it spent `least_w` or more."""
    for k in range(0, powers_w.shape[1], LANES):
        for station in range(len(powers_w)):
            store(picks.users[station], k, repeated(NOBODY))
            store(picks.values[station], k, repeated(-1.0))
            store(picks.noises[station], k, repeated(1.0))
        for u in range(len(gains.weights)):
            if not gains.weights[u]:
                continue
            own, noise = gains.station_of[u], noise_at(gains, u, powers_w, k)
            value = weighted_rate(gains, u, packs.maximum(load(powers_w[own], k), least_w), noise, k)
            best = load(picks.values[own], k)
            store(picks.users[own], k, where_above(value, best, u, load(picks.users[own], k)))
            store(picks.noises[own], k, where_above(value, best, noise, load(picks.noises[own], k)))
            store(picks.values[own], k, packs.maximum(value, best))
