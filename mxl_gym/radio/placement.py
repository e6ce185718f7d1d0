"""Drops without admission: a downlink, pairs in a square, links without a place, and shared stations.

A seed has the same luck under any propagation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mxl_gym.control.stations import Stations, end_counts
from mxl_gym.radio.cells import from_masts_m, sector_gains_db
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.drops import DropRules, serving_cells
from mxl_gym.radio.first_order import Sites
from mxl_gym.radio.path_loss import sight_probability
from mxl_gym.radio.rescaling import mean_gains_db, shadowing_deviations_db
from mxl_gym.support.arrays import Array

LEAST_DISTANCE_M = 1.0  # a path loss holds no closer, so a nearer interferer counts as this far


class Layout(NamedTuple):
    """A scenario's settings of these names."""

    kind: str  # its `layout`
    area_side_m: float
    pair_distance_m: tuple[float, float]
    antenna_gain_db: float
    direct_gain_db: float
    sectors: int
    stations: Stations | None

    @property
    def is_papers_uplink(self) -> bool:
        return self.kind == "uplink" and not self.stations

    def sites(self, cells: Array) -> Sites:
        if self.stations:
            return Sites(*map(np.arange, end_counts(self.stations, len(cells))))
        own = np.arange(len(cells))
        if self.kind in ("pairs", "symmetric"):
            return Sites(own, own)
        masts = np.unique(cells, return_inverse=True)[1]
        return Sites(own, masts) if self.kind == "downlink" else Sites(masts, own)

    def distances_m(self, rules: DropRules, cells: Array, positions_m: Array) -> Array:
        """(receiver, transmitter), of a drop's `cells` and `positions_m`."""
        if self.kind == "symmetric":
            return np.zeros((len(cells), len(cells)))
        if self.kind == "pairs":
            others_m = positions_m[:, 2:]
        else:
            others_m = rules.masts_m.repeat(self.sectors, axis=0) if self.stations else rules.masts_m[cells]
        distances_m = _lengths_m(from_masts_m(positions_m[:, :2], others_m, rules.shifts_m))
        return distances_m.T if self.kind == "uplink" else distances_m


def _lengths_m(ways_m: Array) -> Array:
    return np.maximum(np.sqrt(ways_m[..., 0] ** 2 + ways_m[..., 1] ** 2), LEAST_DISTANCE_M)


def _until_all_fit(draw: Callable[[], Array], fits: Callable[[Array], Array]) -> Array:
    """Points (U, 2), each the first of its draws that fits."""
    points = draw()
    while not (is_placed := fits(points)).all():
        points = np.where(is_placed[:, None], points, draw())
    return points


def _in_cells(rules: DropRules, cells: Array, rng: np.random.Generator) -> Array:
    radius_m, root = rules.cell_radius_m, math.sqrt(3)

    def fits(points_m: Array) -> Array:
        east_m, north_m = np.abs(points_m.T)
        return (root * (radius_m - east_m) >= north_m) & (np.hypot(east_m, north_m) >= rules.least_distance_m)

    sides_m = radius_m * np.array([2.0, root])
    return rules.masts_m[cells] + _until_all_fit(lambda: sides_m * (rng.random((len(cells), 2)) - 0.5), fits)


def _in_pairs(layout: Layout, users: int, rng: np.random.Generator) -> Array:
    """(U, 4). The distance is uniform, and is drawn again with the direction until the square holds both."""
    transmitters_m = layout.area_side_m * (rng.random((users, 2)) - 0.5)

    def draw() -> Array:
        offsets_m = rng.uniform(*layout.pair_distance_m, users) * np.exp(2j * np.pi * rng.random(users))
        return transmitters_m + np.column_stack([offsets_m.real, offsets_m.imag])

    receivers_m = _until_all_fit(
        draw, lambda points_m: np.abs(points_m).max(axis=1) <= layout.area_side_m / 2
    )
    return np.hstack([receivers_m, transmitters_m])


def placed_drop(
    layout: Layout, rules: DropRules, rng: np.random.Generator, positions_m: Array | None = None
) -> Drop:
    """A drop whose nominal powers are still to be found. A downlink may be given `positions_m`."""
    users, ways = len(rules.demands), rules.propagation
    cells, shadows = np.arange(users), rng.standard_normal((users, users))
    if layout.kind == "symmetric":
        positions_m, sighted = np.zeros((users, 2)), np.zeros((users, users), bool)
        gains_db = layout.antenna_gain_db + ways.shadowing_db * shadows
    else:
        sight_luck, ground_luck = rng.random((2, users, users))
        if layout.kind == "pairs":
            positions_m = _in_pairs(layout, users, rng)
        elif positions_m is None:
            cells = (rng.random(users) * len(rules.masts_m)).astype(np.intp)
            positions_m = _in_cells(rules, cells, rng)
        else:
            cells = serving_cells(rules.masts_m, rules.cell_radius_m, rules.least_distance_m, positions_m)
        distances_m = layout.distances_m(rules, cells, positions_m)
        masts = layout.sites(cells).transmitters
        sighted = sight_luck[:, masts] < sight_probability(ways, distances_m)
        gains_db = mean_gains_db(ways, distances_m, sighted, ground_luck[:, masts])
        gains_db += shadowing_deviations_db(ways, sighted) * shadows[:, masts]
    gains = np.exp((gains_db + layout.direct_gain_db * np.eye(users)) * (math.log(10) / 10), order="C")
    return Drop(cells, positions_m, gains, np.zeros(users), np.ascontiguousarray(sighted))


def _station_gains(
    layout: Layout, rules: DropRules, positions_m: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Gains and lines of sight, both (handset, station). A mast's sectors differ only by their pattern."""
    ways, ways_m = rules.propagation, from_masts_m(positions_m, rules.masts_m, rules.shifts_m)
    distances_m = _lengths_m(ways_m)
    shadows = rng.standard_normal(distances_m.shape)
    sight_luck, ground_luck = rng.random((2, *distances_m.shape))
    sighted = sight_luck < sight_probability(ways, distances_m)
    gains_db = mean_gains_db(ways, distances_m, sighted, ground_luck)
    gains_db = gains_db + shadowing_deviations_db(ways, sighted) * shadows
    pattern_db = sector_gains_db(ways_m, ways.mast_height_m - ways.handset_height_m, layout.sectors)
    gains_db = gains_db[..., None] + pattern_db  # (handset, mast, sector)
    return 10 ** (gains_db.reshape(len(positions_m), -1) / 10), sighted.repeat(layout.sectors, axis=1)


def _strongest_users(layout: Layout, rules: DropRules, of: Array, rng: np.random.Generator) -> list[Array]:
    """Positions, gains and lines of sight of handsets, drawn anywhere until each station has its own."""
    wanted, drawn = np.bincount(of), []
    while (wanted > 0).any():
        cells = rng.integers(len(rules.masts_m), size=len(of))
        positions_m = _in_cells(rules, cells, rng)
        gains, sighted = _station_gains(layout, rules, positions_m, rng)
        strongest, taken = gains.argmax(axis=1), []
        for handset, station in enumerate(strongest.tolist()):
            wanted[station] -= 1
            if wanted[station] >= 0:
                taken.append(handset)
        drawn.append([values[taken] for values in (strongest, positions_m, gains, sighted)])
    strongest, *found = map(np.concatenate, zip(*drawn, strict=True))
    return [values[np.argsort(strongest, kind="stable")] for values in found]


def shared_drop(
    layout: Layout, rules: DropRules, rng: np.random.Generator, positions_m: Array | None
) -> Drop:
    """As `placed_drop`, for the layout's `stations`."""
    assert layout.stations
    of = np.array(layout.stations.of)
    if positions_m is None:
        positions_m, *links = _strongest_users(layout, rules, of, rng)
    else:
        links = list(_station_gains(layout, rules, positions_m, rng))
    gains, sighted = (np.ascontiguousarray(own.T if layout.kind == "uplink" else own) for own in links)
    return Drop(of, positions_m, gains, np.zeros(len(of)), sighted)
