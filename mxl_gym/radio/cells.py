"""Hexagonal cells: their masts, their wrap-around, and their sectors' antennas."""

import math
from functools import lru_cache

import numpy as np

from mxl_gym.compiled.jit import formula
from mxl_gym.support.arrays import Array, Numbers

WRAPPED_RINGS = {7: 1, 19: 2}  # by the number of cells
BORESIGHTS_DEG = (30.0, 150.0, 270.0)  # from the x axis, so that each sector faces a neighbouring mast
# Table 7.3-1 of TR 38.901.
_BEAMWIDTH_DEG, _MOST_ATTENUATION_DB, _ELEMENT_GAIN_DBI = 65.0, 30.0, 8.0


def _lattice(q: Array, r: Array) -> Array:
    """(..., 2) in cell radii, from a hexagon's axial coordinates."""
    return np.stack([1.5 * q, math.sqrt(3) * (r + q / 2)], axis=-1)


@lru_cache(maxsize=16)
def _unit_masts(cells: int) -> Array:
    rings = math.ceil(math.sqrt(cells / 3))
    q, r = np.mgrid[-rings : rings + 1, -rings : rings + 1].reshape(2, -1)
    x, y = _lattice(q, r).T
    order = np.lexsort((np.arctan2(y, x), np.abs([q, r, q + r]).max(axis=0)))[:cells]
    return _lattice(q[order], r[order])


def mast_positions_m(cells: int, radius_m: float) -> Array:
    """(cells, 2): the central mast, then ring after ring. A cell has a corner on its x axis."""
    return radius_m * _unit_masts(cells)


def image_shifts_m(cells: int, radius_m: float, wrap_around: bool) -> Array:
    """(images, 2): where the whole grid stands, and with `wrap_around` its six copies around it."""
    if not wrap_around:
        return np.zeros((1, 2))
    places, q, r = [(0, 0)], 2 * WRAPPED_RINGS[cells] + 1, -WRAPPED_RINGS[cells]
    for _ in range(6):
        places.append((q, r))
        q, r = -r, q + r  # a turn of 60 degrees
    return radius_m * _lattice(*np.array(places).T)


def from_masts_m(positions_m: Array, masts_m: Array, shifts_m: Array) -> Array:
    """(handset, mast, 2): the way to each of the `positions_m` from each mast's nearest image."""
    ways_m = positions_m[:, None] - masts_m
    nearest_m = ways_m
    for shift_m in shifts_m[1:]:
        is_nearer = ((ways_m - shift_m) ** 2).sum(axis=-1) < (nearest_m**2).sum(axis=-1)
        nearest_m = np.where(is_nearer[..., None], ways_m - shift_m, nearest_m)
    return nearest_m


@formula
def pattern_db(east_m: Numbers, north_m: Numbers, drop_m: float, boresight_deg: Numbers) -> Numbers:
    """A sector's gain towards a handset that stands so far from its mast, and `drop_m` below its antenna."""
    aside_deg = (np.degrees(np.arctan2(north_m, east_m)) - boresight_deg + 180) % 360 - 180
    below_deg = np.degrees(np.arctan2(drop_m, np.hypot(east_m, north_m)))
    attenuation_db = 12 * (aside_deg**2 + below_deg**2) / _BEAMWIDTH_DEG**2
    return _ELEMENT_GAIN_DBI - np.minimum(attenuation_db, _MOST_ATTENUATION_DB)


def sector_gains_db(ways_m: Array, drop_m: float, sectors: int) -> Array:
    """(..., sectors), along `ways_m` (..., 2) to handsets `drop_m` below the antennas. There is no tilt.

    A lone sector is omnidirectional.
    """
    if sectors == 1:
        return np.zeros((*ways_m.shape[:-1], 1))
    return pattern_db(ways_m[..., :1], ways_m[..., 1:], drop_m, np.array(BORESIGHTS_DEG))
