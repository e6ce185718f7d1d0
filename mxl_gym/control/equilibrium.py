"""Iterated water-filling: where selfish connections settle when each meets its target with least power."""

from typing import NamedTuple

import numpy as np

from mxl_gym.control.hermitian import adjoint, from_spectrum, product, spectrum
from mxl_gym.control.rate import effective_channels
from mxl_gym.control.stations import Stations
from mxl_gym.control.utility import Objective
from mxl_gym.control.waterfilling import mode_powers
from mxl_gym.support.arrays import Array

# Under strong interference the powers creep, by a hundredth of their remaining distance in a round.
_MOST_ROUNDS = 600
_RELATIVE_CHANGE = 5e-5
_UNDAMPED_ROUNDS = 50  # a frame that still moves after these may be in a cycle, which half steps end
_ANY_PRICE = 1e30


class Equilibrium(NamedTuple):
    """One value for each (frame, connection)."""

    power_w: Array
    level_w: Array  # the water level: what one more nat would cost


def equilibrium(
    links: Array,
    targets_nats: Array,
    max_power_w: Array,
    caps_w: Array | None,
    noise: Array,
    stations: Stations | None = None,
) -> Equilibrium:
    """Let all connections water-fill against one another until none moves, in each frame by itself.

    Args:
        links: complex (T, receiver, transmitter, K, N, M), at a noise power of 1.
        targets_nats: (U,). A connection that cannot reach its target plays its maximum power.
        max_power_w: (U,).
        caps_w: (U, K) spectral masks, or None.
        noise: at each receiver, at least 1.
        stations: who serves whom. Their power is left to `max_power_w`.
    """
    (frames, _, _, count, _, m), users = links.shape, len(targets_nats)
    covariances, power_w = np.zeros((frames, users, count, m, m), complex), np.zeros((frames, users))
    level_w, moving = np.zeros((frames, users)), np.arange(frames)
    for rounds in range(_MOST_ROUNDS):
        channels = effective_channels(links[moving], covariances[moving], noise, stations=stations)
        gains, vectors = spectrum(product(adjoint(channels), channels))
        powers_w = mode_powers(gains, Objective(targets_nats, _ANY_PRICE), max_power_w, caps_w)
        step = 1.0 if rounds < _UNDAMPED_ROUNDS else 0.5
        covariances[moving] += step * (from_spectrum(powers_w, vectors) - covariances[moving])

        surfaces_w = np.where(powers_w > 0, powers_w + 1 / np.maximum(gains, 1e-100), 0.0)
        level_w[moving] = surfaces_w.max(axis=(-2, -1))
        before_w, after_w = power_w[moving], powers_w.sum(axis=(-2, -1))
        power_w[moving] = after_w
        moving = moving[(np.abs(after_w - before_w) > step * _RELATIVE_CHANGE * after_w).any(axis=1)]
        if not moving.size:
            break
    return Equilibrium(power_w, level_w)
