"""From a scenario to its stations and its path loss, with a warning where it leaves the model's range."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mxl_gym.control.stations import Stations
from mxl_gym.errors import InputError, InputWarning
from mxl_gym.radio.cells import mast_positions_m, sector_gains_db
from mxl_gym.radio.drops import serving_cells
from mxl_gym.radio.path_loss import (
    BY_DISTANCE,
    CARRIER_RANGE_HZ,
    DISTANCE_RANGE_M,
    HANDSET_RANGE_M,
    MODELS,
    POWER_LAW,
    UMA,
    UMI,
    URBAN_MODELS,
    Propagation,
    power_law,
)
from mxl_gym.radio.placement import Layout
from mxl_gym.scenario import Scenario


def propagation_of(scenario: Scenario) -> Propagation:
    model, given_db = MODELS[scenario.path_loss], scenario.shadowing_db
    law = power_law(
        scenario.path_loss, scenario.carrier_hz, scenario.mast_height_m, scenario.handset_height_m
    )
    is_drawn = scenario.line_of_sight is None and scenario.path_loss in URBAN_MODELS
    return Propagation(
        model={"uma": UMA, "umi": UMI}.get(scenario.path_loss, POWER_LAW),
        carrier_hz=scenario.carrier_hz,
        mast_height_m=scenario.mast_height_m,
        handset_height_m=scenario.handset_height_m,
        sight=BY_DISTANCE if is_drawn else float(bool(scenario.line_of_sight)),
        shadowing_db=model.shadowing_db if given_db is None else given_db,
        sighted_shadowing_db=model.sighted_shadowing_db if given_db is None else given_db,
        lossless_gain_db=scenario.antenna_gain_db - (scenario.noise_dbm - 30.0),
        gain_at_1km_db=scenario.antenna_gain_db - law.loss_at_1km_db - (scenario.noise_dbm - 30.0),
        decay_db=law.decay_db,
        breakpoint_m=law.breakpoint_m,
    )


def stations_of(scenario: Scenario) -> Stations | None:
    """At given positions, a handset's station is the nearest mast's sector that faces it."""
    if not scenario.shares_stations:
        return None
    count, sectors = scenario.cell_count * scenario.sectors, scenario.sectors
    of = np.arange(count).repeat(scenario.users_per_cell or 0)
    if scenario.positions_m is not None:
        masts_m = mast_positions_m(scenario.cell_count, scenario.cell_radius_m)
        points_m, least_m = np.array(scenario.positions_m), MODELS[scenario.path_loss].least_distance_m
        masts = serving_cells(masts_m, scenario.cell_radius_m, least_m, points_m)
        of = sectors * masts + sector_gains_db(points_m - masts_m[masts], 0.0, sectors).argmax(axis=1)
    stations = scenario.stations_with(of.tolist(), count, scenario.layout == "uplink")
    return replace(stations, hands_over=scenario.hands_over)


def layout_of(scenario: Scenario, stations: Stations | None) -> Layout:
    return Layout(
        kind=scenario.layout,
        area_side_m=scenario.area_side_m,
        pair_distance_m=scenario.pair_distance_m,
        antenna_gain_db=scenario.antenna_gain_db,
        direct_gain_db=scenario.direct_gain_db,
        sectors=scenario.sectors,
        stations=stations,
    )


def _reach_m(scenario: Scenario) -> float:
    """The length of the links that matter: within a cell, and from the middle of the next."""
    if scenario.layout == "pairs":
        return scenario.pair_distance_m[1]
    if scenario.positions_m is None:
        return scenario.cell_radius_m * (math.sqrt(3) if scenario.connections > 1 else 1)
    masts_m = mast_positions_m(scenario.cell_count, scenario.cell_radius_m)
    return float(np.linalg.norm(np.array(scenario.positions_m)[:, None] - masts_m, axis=-1).min(axis=1).max())


def _departures(scenario: Scenario) -> Iterator[str]:
    mast_m = MODELS[scenario.path_loss].mast_height_m
    checks = (
        ("carriers", "GHz", np.divide(CARRIER_RANGE_HZ, 1e9), "carrier_hz", scenario.carrier_hz / 1e9),
        ("base station heights", "m", (mast_m, mast_m), "mast_height_m", scenario.mast_height_m),
        ("handset heights", "m", HANDSET_RANGE_M, "handset_height_m", scenario.handset_height_m),
        ("distances", "m", DISTANCE_RANGE_M, "cell_radius_m", round(_reach_m(scenario))),
    )
    for what, unit, (least, most), setting, value in checks:
        if not least <= value <= most:
            span = f"{least:g}" + (f" to {most:g}" if most != least else "")
            yield f"{what} of {span} {unit}, and {setting} gives {value:g} {unit}"


def refuse_other_units(scenario: Scenario) -> None:
    """Positions in degrees, and tap powers that are not in dB."""
    points, powers_db = np.array(scenario.positions_m or [[0.0, 0.0]]), scenario.tap_powers_db or (0.0,)
    if 0 < np.ptp(points, axis=0).max() < 1 and np.abs(points).max() <= 360:
        raise InputError(
            "positions_m puts all handsets within a metre of one another; give latitudes and longitudes in "
            "degrees as positions_deg, with the central base station's as mast_deg"
        )
    if 0 < min(powers_db) < max(powers_db) / 2 and max(powers_db) <= 1:
        raise InputError(
            "tap_powers_db all lie between 0 and 1, as linear powers do; give 10 log10 of them, or if they "
            "are in dB, make the strongest 0"
        )


def warn_outside_range(scenario: Scenario) -> None:
    """The power laws get no warning: papers use them outside their ranges."""
    if scenario.path_loss not in URBAN_MODELS:
        return
    for departure in _departures(scenario):
        warnings.warn(f"path_loss='{scenario.path_loss}' holds for {departure}", InputWarning, stacklevel=2)
