"""Settings in other units or forms. They are converted as they are read, and stored in ours."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import MAX_FRAMES
from mxl_gym.support.validation import OneListOrEach, OneOrEach, Validated, as_rows, is_table, setting_names

STORED_AS = {
    "max_power_dbm": "max_power_w",
    "station_power_dbm": "station_power_w",
    "target_kbps": "target_nats",
    "arrival_times_s": "arrivals",
    "positions_deg": "positions_m",
    "mast_deg": "positions_m",
}
_EQUATOR_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_99e-3  # of WGS 84
_LEAST_LIKELY_LOAD = 0.01  # in packets a frame
_Place = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=360)]]


class RadioUnits(Validated):
    """Other units for `max_power_w`, `station_power_w`, `target_nats`, `arrivals` and `positions_m`.

    Args:
        **values: any of the fields.
    """

    max_power_dbm: OneOrEach[Annotated[float, Field(ge=-120, le=180)]] | None = Field(
        default=None, description="power limit in dBm, instead of max_power_w"
    )
    station_power_dbm: Annotated[float, Field(ge=-120, le=180)] | None = Field(
        default=None, description="a base station's power limit in dBm, instead of station_power_w"
    )
    target_kbps: OneOrEach[Annotated[float, Field(ge=1e-9, le=1e12)]] | None = Field(
        default=None, description="rate target in kbit/s, instead of target_nats"
    )
    arrival_times_s: OneListOrEach[float] | None = Field(
        default=None, description="each packet's or file's time in s, or its date, instead of arrivals"
    )
    positions_deg: tuple[_Place, ...] | None = Field(
        default=None, description="[latitude, longitude] of each handset, instead of positions_m"
    )
    mast_deg: _Place | None = Field(
        default=None, description="[latitude, longitude] of the central base station, for positions_deg"
    )

    def _check(self) -> None:
        if (self.positions_deg is None) != (self.mast_deg is None):
            raise InputError("positions_deg and mast_deg go together, each as [latitude, longitude]")


def kbps_per_nat(subcarrier_spacing_hz: float) -> float:
    return subcarrier_spacing_hz / math.log(2) / 1e3


def watts_of(dbm: float) -> float:
    return 10 ** (dbm / 10 - 3)


def for_each(function: Callable[[float], float], value: Any) -> Any:
    """Of a setting that is unset, one number, or one for each connection."""
    if value is None:
        return None
    return tuple(map(function, value)) if isinstance(value, tuple) else function(value)


def _resolution_s(times_s: Array) -> float:
    """The finest step that the type in which these were stored has at the largest of them."""
    with np.errstate(over="ignore"):
        single = times_s.astype(np.float32)
    return float(np.spacing(np.abs(single if (single == times_s).all() else times_s).max()))


def _packets_by_frame(given_s: Any, frame_duration_s: float) -> list[Any]:
    """From one list of times, or one for each user. Frame 0 begins with the first packet of all."""
    rows = [np.array(row) for row in as_rows(given_s)]
    times_s = np.sort(np.concatenate(rows))
    falls = np.concatenate([np.flatnonzero(np.diff(row) < 0) for row in rows])
    if falls.size or not times_s.size or times_s[-1] == times_s[0]:
        where = f"falls at packet {falls[0] + 1} (from 0)" if falls.size else "never rises"
        raise InputError(f"arrival_times_s {where}; sort times in order, or give the cumulative sum of gaps")
    span_s, resolution_s = times_s[-1] - times_s[0], _resolution_s(times_s)
    are_whole_seconds = frame_duration_s < 1 and not ((times_s - times_s[0]) % 1).any()
    if are_whole_seconds or resolution_s > frame_duration_s / 10:
        raise InputError(
            f"arrival_times_s has {'whole numbers' if are_whole_seconds else 'too few digits'}, so it is too "
            f"coarse for frames of {frame_duration_s:g} s; give seconds in float64, or counts as arrivals"
        )
    if not span_s / frame_duration_s < min(MAX_FRAMES, len(times_s) / _LEAST_LIKELY_LOAD):
        raise InputError(
            f"arrival_times_s has {len(times_s):,} packets in {span_s / frame_duration_s:,.0f} frames; check "
            f"that they are in seconds, and give at most {MAX_FRAMES:,} frames, or sparse counts as arrivals"
        )

    def frames_of(own_s: Array) -> Array:
        frames = (own_s - times_s[0] + resolution_s) / frame_duration_s + 1e-6  # an edge must not round down
        return frames.astype(int)

    counts = [np.bincount(frames_of(row), minlength=frames_of(times_s[-1]) + 1).tolist() for row in rows]
    return counts if is_table(given_s) else counts[0]


def _east_and_north_m(places_deg: Sequence[_Place], origin_deg: _Place) -> list[list[float]]:
    """On the plane that touches the ellipsoid at the origin."""
    latitude = math.radians(origin_deg[0])
    flatness = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    parallel_radius_m = _EQUATOR_RADIUS_M * math.cos(latitude) / math.sqrt(flatness)
    meridian_radius_m = _EQUATOR_RADIUS_M * (1 - _ECCENTRICITY_SQUARED) / flatness**1.5
    north, east = np.radians((np.reshape(places_deg, (-1, 2)) - origin_deg + 180) % 360 - 180).T
    return np.column_stack([parallel_radius_m * east, meridian_radius_m * north]).tolist()


def in_stored_units(
    values: Mapping[str, Any], given: RadioUnits, subcarrier_spacing_hz: float, frame_duration_s: float | None
) -> dict[str, Any]:
    """The same settings, with those of them that are `given` as `RadioUnits` converted."""
    converted = {
        "max_power_dbm": for_each(watts_of, given.max_power_dbm),
        "station_power_dbm": for_each(watts_of, given.station_power_dbm),
        "target_kbps": for_each(lambda kbps: kbps / kbps_per_nat(subcarrier_spacing_hz), given.target_kbps),
    }
    if given.arrival_times_s is not None:
        if frame_duration_s is None:
            raise InputError(
                "arrival_times_s needs the time between the trace's frames; give frame_duration_s"
            )
        converted["arrival_times_s"] = _packets_by_frame(given.arrival_times_s, frame_duration_s)
    if given.positions_deg is not None and given.mast_deg:
        converted["positions_deg"] = _east_and_north_m(given.positions_deg, given.mast_deg)
    stored = {name: value for name, value in values.items() if name not in STORED_AS}
    for name, value in converted.items():
        if value is not None:
            if stored.get(STORED_AS[name]) is not None:
                raise InputError(f"give {STORED_AS[name]} or {name}, not both")
            stored[STORED_AS[name]] = value
    return stored


def overridden(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` under `changes`, each of which replaces the same setting in either unit."""
    changes = setting_names(changes)
    given = {name for name, value in changes.items() if value is not None}
    replaced = {STORED_AS.get(name) for name in given} | {
        name for name in STORED_AS if STORED_AS[name] in given
    }
    if "users_per_cell" in given:  # which decides their number
        replaced.add("connections")
    return {name: value for name, value in settings.items() if name not in replaced} | changes
