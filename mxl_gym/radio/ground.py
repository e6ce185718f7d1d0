"""Where handsets may go: hexagonal cells or a square, whose border turns them or wraps around."""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.jit import helper, inlined
from mxl_gym.support.arrays import Array

_MOST_WRAPS = 8  # a step is far shorter than the grid is wide


class Ground(NamedTuple):
    """Equal tiles. Points and directions are complex numbers, with the east as the real axis."""

    centres_m: Array
    normals: Array  # one for each pair of a tile's opposite edges
    reach_m: float  # from a tile's centre to its edges
    shifts_m: Array  # of the ground's images; more than one if it wraps around

    @classmethod
    def of_cells(cls, masts_m: Array, radius_m: float, shifts_m: Array) -> "Ground":
        normals = np.exp(1j * np.radians([30.0, 90.0, 150.0]))
        return cls(as_points(masts_m), normals, math.sqrt(0.75) * radius_m, as_points(shifts_m))

    @classmethod
    def of_square(cls, side_m: float) -> "Ground":
        return cls(np.zeros(1, complex), np.array([1.0, 1.0j]), side_m / 2, np.zeros(1, complex))


def as_points(positions_m: Array) -> Array:
    """(..., 2) as complex (...)."""
    return positions_m[..., 0] + 1j * positions_m[..., 1]


@inlined
def _square(way: complex) -> float:
    return way.real**2 + way.imag**2


@inlined
def _along(way: complex, normal: complex) -> float:
    return way.real * normal.real + way.imag * normal.imag


@inlined
def from_nearest(point_m: complex, others_m: Array) -> complex:
    """The way to a point from the nearest of some others."""
    way_m = point_m - others_m[0]
    for index in range(1, len(others_m)):
        if _square(point_m - others_m[index]) < _square(way_m):
            way_m = point_m - others_m[index]
    return way_m


@helper
def _beyond(ground: Ground, point_m: complex) -> tuple[float, complex]:
    """How far a point lies beyond the nearest tile, or 0 within it; and the normal of that edge."""
    way_m, excess_m, crossed = from_nearest(point_m, ground.centres_m), 0.0, 0j
    for normal in ground.normals:
        if abs(_along(way_m, normal)) - ground.reach_m > excess_m:
            excess_m, crossed = abs(_along(way_m, normal)) - ground.reach_m, normal
    return excess_m, crossed


@helper
def wrapped(ground: Ground, point_m: complex) -> complex:
    """The same point, or if it lies on an image of the ground, the one that it is an image of."""
    for _ in range(_MOST_WRAPS if len(ground.shifts_m) > 1 else 0):
        if _beyond(ground, point_m)[0] == 0.0:
            break
        image_m, least_m2 = point_m, math.inf
        for shift_m in ground.shifts_m:
            square_m2 = _square(from_nearest(point_m - shift_m, ground.centres_m))
            if square_m2 < least_m2:
                image_m, least_m2 = point_m - shift_m, square_m2
        point_m = image_m
    return point_m


@helper
def turned(ground: Ground, point_m: complex, way_m: complex) -> complex:
    """The `way_m` from a point, mirrored at any border that it would cross. In a corner it leads back."""
    allowed_m = _beyond(ground, point_m)[0]  # a position that the user gave may lie outside
    excess_m, normal = _beyond(ground, point_m + way_m)
    if excess_m <= allowed_m or len(ground.shifts_m) > 1:
        return way_m
    mirrored_m = way_m - 2.0 * _along(way_m, normal) * normal
    return mirrored_m if _beyond(ground, point_m + mirrored_m)[0] <= allowed_m else -way_m
