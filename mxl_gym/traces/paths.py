"""Impulse responses: path gains with their delays, or evenly spaced taps, as a frequency response."""

from typing import NamedTuple

import numpy as np

from mxl_gym.errors import AmbiguousInput, InputError
from mxl_gym.support.arrays import Array
from mxl_gym.traces.axes import PARTS, Axes
from mxl_gym.traces.settings import TraceSettings
from mxl_gym.traces.sources import Source, named_variable
from mxl_gym.traces.variables import COMPLEX, REAL, InMemory, Variable, is_delays_name, shape_text

# The axes that delays may lack, because all entries along them share one delay. The fewest come first.
_SHARED = (
    (),
    ("time",),
    ("rx", "tx"),
    ("rx", "tx", "time"),
    ("batch", "receiver", "transmitter", "rx", "tx"),
    ("batch", "receiver", "transmitter", "rx", "tx", "time"),
)


class Delays(NamedTuple):
    variable: Variable
    axes: Axes  # among the gains' own; the paths lie along "subcarrier"


def _fitted(delays: Variable, axes: Axes, shape: tuple[int, ...]) -> Delays | None:
    """Axes of length one are ignored, since MATLAB adds and drops them."""
    own = [length for length in delays.shape if length > 1]
    for shared in _SHARED:
        kept = {
            axis: n for axis, n in zip(axes, shape, strict=True) if n > 1 and axis not in (*shared, PARTS)
        }
        if delays.kind == REAL and list(kept.values()) == own and 0 not in delays.shape:
            names = iter(kept)
            return Delays(delays, tuple(next(names) if length > 1 else None for length in delays.shape))
    return None


def _delays_beside(source: Source, key: str) -> dict[str, Variable]:
    """The variables with a name such as `tau`, in the same struct or group as `key`."""

    def place(name: str) -> str:
        return name.replace("/", ".").strip(".").rpartition(".")[0]

    return {
        name: variable
        for name, variable in source.variables.items()
        if is_delays_name(name) and place(name) == place(key.partition(",")[0])
    }


def find_delays(
    source: Source,
    key: str,
    shape: tuple[int, ...],
    axes: Axes,
    given: str | tuple[float, ...] | None,
    used_cells: Array,
) -> Delays | None:
    """Those that are `given`, or else that lie beside the gains and fit them."""
    if given is None:
        candidates = list(_delays_beside(source, key).values())
    elif isinstance(given, str):
        candidates = [named_variable(source.variables, given)]
    else:
        candidates = [InMemory(np.array(given))]
    for variable in candidates:
        if delays := _fitted(variable.among(used_cells, largest=True), axes, shape):
            return delays._replace(variable=padded_paths(*delays, np.nan))
    if given is not None:
        raise InputError(
            f"delays is {shape_text(variable.shape)} {variable.kind}, and {key} is {shape_text(shape)}; it "
            "must be real, with the same axes in the same order, or without those of the antennas or of time"
        )
    return None


def padded_paths(variable: Variable, axes: Axes, filler: float) -> Variable:
    """The entries of a cell may have different numbers of paths."""
    return variable.padded(axes.index("subcarrier"), filler) if "subcarrier" in axes else variable


def unused_delays(source: Source, key: str, shape: tuple[int, ...], axes: Axes) -> str | None:
    """The name of delays that fit what is read as a frequency response, and no other variable."""
    readings = [axes]
    if axes[-2:] == ("time", "subcarrier"):  # where Sionna's paths have path and time
        readings.append((*axes[:-2], "subcarrier", "time"))
    others = [v.shape for name, v in source.variables.items() if v.kind == COMPLEX and name != key]
    for name, delays in _delays_beside(source, key).items():

        def fits(gains: tuple[int, ...], delays: Variable = delays) -> bool:
            found = (_fitted(delays, reading, gains) for reading in readings if len(reading) == len(gains))
            return any(one and "subcarrier" in one.axes for one in found)

        if fits(shape) and not any(map(fits, others)):
            return name
    return None


def band_offsets_hz(settings: TraceSettings, taps: int | None) -> Array:
    """Of the subcarriers from the carrier. `taps` is their number, unless the paths have delays."""
    count = settings.band_subcarriers or taps
    if count is None:
        raise AmbiguousInput(
            "it holds paths and their delays; say at which frequencies to play them, with band_subcarriers "
            f"and subcarrier_spacing_hz (now {settings.subcarrier_spacing_hz:g})"
        )
    return (np.arange(count) - count // 2) * settings.subcarrier_spacing_hz


def frequency_response(gains: Array, delays_s: Array, offsets_hz: Array) -> Array:
    """The sum over the paths of gain x exp(-2 pi i f delay).

    Args:
        gains: (time, receiver, transmitter, path, rx, tx).
        delays_s: the same, or with length one along any other axis than the paths'.
        offsets_hz: (K,), whose axis takes the place of the paths'.
    """
    if np.isnan(gains).any() or np.isnan(delays_s).any():
        # Padding has a delay of NaN, -1 or 0. Where a path does have one, a NaN gain is a missing value.
        is_first = np.arange(gains.shape[3])[:, None, None] == 0
        has_delay = (delays_s > 0) | (is_first & (delays_s == 0))
        gains = np.where(np.isnan(gains) & ~has_delay, 0.0, gains)
        delays_s = np.where(gains != 0, delays_s, 0.0)
    response = np.zeros((*gains.shape[:3], len(offsets_hz), *gains.shape[4:]), complex)
    for path in range(gains.shape[3]):
        cycles = offsets_hz[:, None, None] * delays_s[:, :, :, path, None]
        response += gains[:, :, :, path, None] * np.exp(-2j * np.pi * cycles)
    return response
