"""Which of a trace's receivers and transmitters make each connection."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.control.stations import Stations
from mxl_gym.errors import AmbiguousInput, InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import MAX_CONNECTIONS
from mxl_gym.traces.settings import TraceSettings, selected


class Ends(NamedTuple):
    """What is played, by the file's own numbers."""

    connections: Array
    receivers: Array
    transmitters: Array
    stations: Stations | None = None


def _paired(settings: TraceSettings, receivers: int, transmitters: int) -> Ends:
    """Each connection gets both ends to itself. An end that there is only one of is repeated."""
    serving = settings.serving
    if serving is None and receivers != transmitters and 1 not in (receivers, transmitters):
        raise AmbiguousInput(
            f"it has {receivers} receivers and {transmitters} transmitters, so its gain matrices are not "
            "square; check axes, or pair them with station_of or serving"
        )
    count = max(receivers, transmitters) if serving is None else transmitters
    chosen = selected("connections", settings.connections, count, MAX_CONNECTIONS)
    served_by = chosen % receivers if serving is None else np.array(serving)[chosen]
    return Ends(chosen, served_by, chosen % transmitters)


def _is_uplink(settings: TraceSettings, receivers: int, transmitters: int, is_exported: bool) -> bool:
    if settings.serving is not None or settings.decoding == "successive":
        return True
    if settings.station_power_w is not None or is_exported:
        return False
    if receivers == transmitters > 1:
        raise AmbiguousInput(
            "its gain matrices are square, so the stations of station_of could be either end; for a "
            "downlink give station_power_w too, and for an uplink give serving instead"
        )
    return len(settings.station_of or ()) == transmitters != receivers


def _shared(settings: TraceSettings, receivers: int, transmitters: int, is_exported: bool) -> Ends:
    """Every station stays, so that it keeps the file's number."""
    is_uplink = _is_uplink(settings, receivers, transmitters, is_exported)
    count, handsets = (receivers, transmitters) if is_uplink else (transmitters, receivers)
    axis, handset_axis = ("receiver", "transmitter") if is_uplink else ("transmitter", "receiver")
    of = settings.station_of if settings.serving is None else settings.serving
    if of is None and count > 1:
        asking = "decoding='successive'" if is_uplink else "station_power_w"
        raise AmbiguousInput(
            f"{asking} makes its {count} {axis}s the stations; give each {handset_axis}'s with station_of, "
            "or check axes"
        )
    of = (0,) * handsets if of is None else of
    if len(of) != handsets or max(of) >= count:
        raise InputError(
            f"station_of must name one of the {count} {axis}s for each of {handsets} {handset_axis}s"
        )
    may_be_labels = count == handsets and max(of) + 1 == len(set(of)) < count
    if may_be_labels and not is_exported and settings.serving is None:
        raise AmbiguousInput(
            f"station_of names only the first {max(of) + 1} of {count} {axis}s; if each connection has a "
            f"copy of its station, name the first copy, and otherwise leave the idle {axis}s out"
        )
    chosen = selected("connections", settings.connections, handsets, MAX_CONNECTIONS)
    stations = settings.stations_with(np.array(of)[chosen].tolist(), count, is_uplink)
    if is_uplink:
        return Ends(chosen, np.arange(count), chosen, stations)
    return Ends(chosen, chosen, np.arange(count), stations)


def played_ends(
    settings: TraceSettings, receivers: int, transmitters: int, carried: Mapping[str, Any]
) -> Ends:
    """Of a trace with so many of each. `carried` are the settings in an exported episode's file."""
    serving = settings.serving
    if serving is not None and (len(serving) != transmitters or max(serving) >= receivers):
        raise InputError(
            f"serving must name one of the {receivers} receivers for each of {transmitters} transmitters"
        )
    if settings.shares_stations or "serving" in carried:
        return _shared(settings, receivers, transmitters, bool(carried))
    return _paired(settings, receivers, transmitters)
