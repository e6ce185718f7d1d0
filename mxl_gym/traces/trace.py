"""A variable read as frames of links: (time, receiver, transmitter, subcarrier, rx, tx)."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mxl_gym.control.stations import end_antennas, ends_of
from mxl_gym.errors import AmbiguousInput, InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import (
    MAX_ANTENNAS,
    MAX_CONNECTIONS,
    MAX_DELAY_S,
    MAX_FRAMES,
    MAX_SUBCARRIERS,
    require_memory,
)
from mxl_gym.support.stored import reading
from mxl_gym.traces.axes import (
    CANONICAL,
    IMPULSE_AXES,
    PARTS,
    Axes,
    leading_axes,
    names_impulse_response,
    resolve_axes,
)
from mxl_gym.traces.ends import played_ends
from mxl_gym.traces.forms import SILENCE, as_complex, require_form, require_real_and_imaginary
from mxl_gym.traces.paths import (
    Delays,
    band_offsets_hz,
    find_delays,
    frequency_response,
    padded_paths,
    unused_delays,
)
from mxl_gym.traces.settings import TraceSettings, selected, selection_text, spanned
from mxl_gym.traces.sources import (
    EXPORT_STATIONS_KEY,
    Source,
    choose_variable,
    exported_settings,
    holding_only,
)
from mxl_gym.traces.variables import (
    COMPLEX,
    REAL,
    InMemory,
    Pair,
    UnevenEntry,
    Variable,
    from_parts,
    named_pairs,
    shape_text,
)

BLOCK_BYTES = 16 << 20
_EXAMINED_BYTES = 1 << 20
_MOST_NAMED_FRAMES = 8
_MOST_SELECTION_CHARACTERS = 200
_ANTENNA_SETTINGS = {"rx": "rx_antennas", "tx": "tx_antennas"}


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


class Reading(NamedTuple):
    """How a trace was read. The counts are those that are played, after any selection.

    Attributes:
        file: its path, or "trace" for an array.
        format: of the file.
        variable: the name of the channel in it.
        shape: of the variable.
        axes: the meaning of each of its axes.
        frames: the number of frames.
        subcarriers: K, their number.
        rx_antennas: N, the most that a connection has.
        tx_antennas: M, the most that a connection has.
        connections: U, their number.
    """

    file: str
    format: str
    variable: str
    shape: tuple[int, ...]
    axes: tuple[str, ...]
    frames: int
    subcarriers: int
    rx_antennas: int
    tx_antennas: int
    connections: int

    def text(self) -> str:
        """A summary in two lines, so that you can check how the trace was read."""
        return (
            f"Reading {self.variable} ({shape_text(self.shape)}) as ({', '.join(self.axes)}):\n"
            f"{_counted(self.frames, 'frame')}, {_counted(self.subcarriers, 'subcarrier')}, "
            f"{self.rx_antennas} rx x {self.tx_antennas} tx antennas, "
            f"{_counted(self.connections, 'connection')}"
        )


def _covering(indices: Array) -> tuple[slice, Array | None]:
    """A slice that holds the indices, and their places in it unless they are all of it."""
    first, last = int(indices.min()), int(indices.max())
    step = max(int(np.gcd.reduce(indices - first)), 1)
    places = (indices - first) // step
    return slice(first, last + 1, step), None if np.array_equal(places, np.arange(len(places))) else places


def _antennas(settings: TraceSettings, name: str, found: int, connections: int) -> list[int]:
    counts = settings.each(name, connections, [found])
    if max(counts) > MAX_ANTENNAS:
        raise InputError(
            f"it has {found:,} {name} and the limit is {MAX_ANTENNAS}; check axes, or set {name}"
        )
    if max(counts) > found:
        raise InputError(f"{name} = {max(counts)}: the trace has {found}")
    return counts


def _used_cells(settings: TraceSettings, cells: tuple[int, ...]) -> Array:
    """Which entries of a cell or struct array the settings select. The others may hold anything."""
    picks = [np.arange(length) for length in cells]
    for axis, (name, length) in enumerate(zip(leading_axes(settings.axes), cells, strict=False)):
        if name == "time":
            frames = selected("frames", settings.frames, length, MAX_FRAMES)
            picks[axis] = frames[: spanned(settings, len(frames)).stop]
        elif name == "batch" and settings.batch is not None:
            picks[axis] = picks[axis][settings.batch :][:1]
        elif settings.shares_stations:  # every station stays, and either end may be theirs
            continue
        elif name == "transmitter" or (name == "receiver" and settings.serving is None):
            picks[axis] = selected("connections", settings.connections, length, MAX_CONNECTIONS)
    used = np.zeros(cells, bool)
    used[np.ix_(*picks)] = True
    return used


class Trace:
    """Unscaled, and read a block at a time, so a file may be far larger than the memory.

    Attributes:
        span: those of the selected frames that lie within `episode_span`. No later one is ever read.
        stations_by_frame: (selected frames, U), in an exported episode whose stations hand over.
    """

    def __init__(self, source: Source, settings: TraceSettings) -> None:
        self.name, self.path, self.carried = source.name, source.path, exported_settings(source)
        with reading(self.name):
            self.key, whole = choose_variable(source, settings.key)
            self._source = holding_only(source, [self.key, *self.key.split(","), str(settings.delays)])
            used_cells = _used_cells(settings, whole.cells)
            self.variable = whole.among(used_cells, largest=names_impulse_response(settings.axes))
            self._named_axes = resolve_axes(source, self.key, self.variable, settings.axes)
            self.axes = tuple("subcarrier" if axis in IMPULSE_AXES else axis for axis in self._named_axes)
            self._stored_shape = self.variable.shape
            self._delays = self._found_delays(settings, used_cells)
            if self._is_impulse_response:
                self.variable = padded_paths(self.variable, self.axes, SILENCE.get(settings.form or "", 0.0))
            self._crop_antennas(settings)
            self._select(settings)
        if settings.form is None and self._real_parts == 2 and self.key not in named_pairs(source.variables):
            stride = math.ceil(self.span.stop * self.frame_bytes / _EXAMINED_BYTES)
            sample = self._read_places(slice(None, None, stride), self._stored)
            with reading(self.name):
                require_real_and_imaginary(self.key, sample)

    @property
    def _is_impulse_response(self) -> bool:
        return self.axes != self._named_axes

    @property
    def _real_parts(self) -> int:
        """How many real arrays the file has for the channel; 0 if it is of a complex type."""
        is_two = isinstance(self.variable, Pair) or PARTS in self.axes
        return 2 if is_two else 0 if self.variable.kind == COMPLEX else 1

    def _found_delays(self, settings: TraceSettings, used_cells: Array) -> Delays | None:
        stored = self._source, self.key, self._stored_shape, self.axes
        if not self._is_impulse_response:
            is_confirmed = settings.form == "complex" or settings.delays is not None
            if not is_confirmed and (name := unused_delays(*stored)):
                raise AmbiguousInput(
                    f"{self.key} fits the delays in {name}, as path gains do; for paths, give axes as "
                    "sionna-paths or quadriga-paths, or name their axis path; for a frequency response, "
                    "give delays as []"
                )
            return None
        delays = None if settings.delays == () else find_delays(*stored, settings.delays, used_cells)
        if delays is None and "path" in self._named_axes:
            raise AmbiguousInput(
                "its paths need their delays; give delays, as numbers or a variable's name, or if they are "
                "evenly spaced, name the axis tap"
            )
        return delays

    def reselected(self, settings: TraceSettings) -> "Trace":
        """The same variable, with the selections of these settings."""
        return Trace(self._source, settings)

    @property
    def is_exported(self) -> bool:
        """Whether its file carries the settings of an exported episode."""
        return bool(self.carried)

    def _crop_antennas(self, settings: TraceSettings) -> None:
        """Packets may differ in antennas that the user has left out."""
        for axis, setting in _ANTENNA_SETTINGS.items():
            if axis in self.axes and (counts := getattr(settings, setting)):
                self.variable = self.variable.cropped(self.axes.index(axis), int(np.max(counts)))

    def _require_settings_of_its_form(self, settings: TraceSettings) -> None:
        if settings.form is None and self._real_parts == 1:
            require_form(self.key)
        if settings.form not in (None, "complex") and not self._real_parts:
            raise InputError(f"form = '{settings.form}' is for real values, and {self.key} is complex")
        if settings.phase_unit and self._real_parts != 2:
            raise InputError("phase_unit needs a phase: a second variable in key, or an axis named complex")
        for name in ("delays", "delay_unit_s", "band_subcarriers"):
            if getattr(settings, name) and not self._is_impulse_response:
                raise InputError(f"{name} is for an impulse response; name its path or tap in axes")

    def _select(self, settings: TraceSettings) -> None:
        lengths = dict.fromkeys((*CANONICAL, "batch"), 1) | dict(
            zip(map(str, self.axes), self.variable.shape, strict=True)
        )
        batch = settings.batch or 0
        if batch >= lengths["batch"] or (settings.batch is None and lengths["batch"] > 1):
            raise AmbiguousInput(f"it holds a batch of {lengths['batch']}; choose one with batch, from 0")
        self.frames = selected("frames", settings.frames, lengths["time"], MAX_FRAMES)
        self.span = spanned(settings, len(self.frames))
        self._require_settings_of_its_form(settings)
        self._settings, stored_count = settings, lengths["subcarrier"]
        if self._is_impulse_response:
            band_hz = band_offsets_hz(settings, None if self._delays else stored_count)
            lengths["subcarrier"] = len(band_hz)
        subcarriers = selected("subcarriers", settings.subcarriers, lengths["subcarrier"], MAX_SUBCARRIERS)
        self.connection_numbers, receivers, transmitters, self.stations = played_ends(
            settings, lengths["receiver"], lengths["transmitter"], self.carried
        )
        self.stations_by_frame = self._exported_stations(settings, lengths)
        users = len(self.connection_numbers)
        self.rx_antennas = _antennas(settings, "rx_antennas", lengths["rx"], users)
        self.tx_antennas = _antennas(settings, "tx_antennas", lengths["tx"], users)
        picks = [
            receivers,
            transmitters,
            subcarriers,
            np.arange(max(self.rx_antennas)),
            np.arange(max(self.tx_antennas)),
        ]
        self.frame_shape = tuple(map(len, picks))
        self._covers = dict(zip(CANONICAL[1:], map(_covering, picks), strict=True))
        if self._is_impulse_response:  # every path adds to every subcarrier
            self._covers["subcarrier"], lengths["subcarrier"] = (slice(None), None), stored_count
            self._offsets_hz = band_hz[subcarriers]
            tap_s = 1 / (len(band_hz) * settings.subcarrier_spacing_hz)
            self._delay_unit_s = settings.delay_unit_s or (1.0 if self._delays else tap_s)
        self._batch = slice(batch, batch + 1)
        covered = [len(range(lengths[name])[cover]) for name, (cover, _) in self._covers.items()]
        self.frame_bytes = 16 * math.prod(map(max, covered, self.frame_shape))
        self.block_frames = max(BLOCK_BYTES // self.frame_bytes, 1)
        require_memory(8 * self.frame_bytes, "one frame", "check axes, or select subcarriers or connections")

    def _exported_stations(self, settings: TraceSettings, lengths: dict[str, int]) -> Array | None:
        variable = self._source.variables.get(EXPORT_STATIONS_KEY)
        if variable is None or not self.is_exported:
            return None
        if self.stations is None or settings.station_of != tuple(self.carried.get("station_of", ())):
            raise InputError("its stations hand over, so it says who serves whom; leave station_of out")
        is_table = variable.kind == REAL and variable.shape == (lengths["time"], lengths["receiver"])
        stations = variable.read((slice(None),) * 2) if is_table else np.array(np.nan)
        if not np.isin(stations, range(self.stations.count)).all():
            raise InputError(
                f"damaged: {EXPORT_STATIONS_KEY} must hold a station for each frame and receiver"
            )
        return stations[np.ix_(self.frames, self.connection_numbers)].astype(np.intp)

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def reading(self) -> Reading:
        _, _, subcarriers, n, m = self.frame_shape
        return Reading(
            file=self.name,
            format=self._source.format,
            variable=self.key,
            shape=tuple(map(int, self._stored_shape)),
            axes=tuple(axis or "unused" for axis in self._named_axes),
            frames=len(self),
            subcarriers=subcarriers,
            rx_antennas=n,
            tx_antennas=m,
            connections=len(self.connection_numbers),
        )

    def checksum(self) -> str:
        """Of the selected channels and the settings that the file carries, however the file stores them."""
        digest = hashlib.sha256(json.dumps([self.frame_shape, self.carried], sort_keys=True).encode())
        for links in self.blocks():
            digest.update(np.ascontiguousarray(links, "<c16").data)
        if self.stations_by_frame is not None:
            digest.update(self.stations_by_frame[: self.span.stop].astype("<i8").tobytes())
        return digest.hexdigest()

    def read(self, places: slice | Array) -> Array:
        """Some of the selected frames, in double precision."""
        links = self._read_places(places, self._links)
        rx_antennas, tx_antennas = end_antennas(self.stations, self.rx_antennas, self.tx_antennas)
        for receiver, n in enumerate(rx_antennas):
            links[:, receiver, :, :, n:] = 0.0
        for transmitter, m in enumerate(tx_antennas):
            links[:, :, transmitter, :, :, m:] = 0.0
        return links

    def _antenna_advice(self, uneven_axes: tuple[int, ...]) -> str:
        settings = [_ANTENNA_SETTINGS.get(str(self.axes[axis]), "") for axis in uneven_axes]
        return f", or set {' and '.join(settings)} to the fewest that any has" if all(settings) else ""

    def _read_places(self, places: slice | Array, read_span: Callable[[slice], Array]) -> Array:
        def read(frames: Array) -> Array:
            span, gaps = _covering(frames)
            return (
                read_span(span)
                if gaps is None
                else np.concatenate(list(map(read, np.array_split(frames, 2))))
            )

        with reading(self.name):
            try:
                return read(self.frames[: self.span.stop][places])
            except UnevenEntry as error:
                raise InputError(f"{error}{self._antenna_advice(error.axes)}") from None

    def _arranged(self, variable: Variable, own_axes: Axes, span: slice) -> Array:
        """The selected part of a variable in canonical order, with length one where it lacks an axis."""
        slices = {name: cover for name, (cover, _) in self._covers.items()}
        slices |= {"time": span, "batch": self._batch}
        data = variable.read(tuple(slices.get(str(name), slice(None)) for name in own_axes))
        axes = [*own_axes]
        if PARTS in axes:
            data = from_parts(*np.moveaxis(data, axes.index(PARTS), 0))
            axes.remove(PARTS)
        axes += [name for name in CANONICAL if name not in axes]
        data = data.reshape(data.shape + (1,) * (len(axes) - data.ndim))
        data = np.moveaxis(data, [axes.index(name) for name in CANONICAL], range(len(CANONICAL)))
        data = np.array(data.reshape(data.shape[: len(CANONICAL)]), complex, order="C")
        for axis, (_, places) in enumerate(self._covers.values(), start=1):
            if places is not None:
                data = data.take(places if data.shape[axis] > 1 else 0 * places, axis)
        return data

    def _stored(self, span: slice) -> Array:
        return self._arranged(self.variable, self.axes, span)

    def _links(self, span: slice) -> Array:
        gains = as_complex(self._stored(span), self._settings.form, self._settings.phase_unit)
        if not self._is_impulse_response:
            return gains
        delays = self._delays or Delays(InMemory(np.arange(gains.shape[3])), ("subcarrier",))
        delays_s = self._arranged(*delays, span).real * self._delay_unit_s
        if (delays_s > MAX_DELAY_S).any() and (self._delays or self._settings.delay_unit_s):
            raise InputError(
                f"the delays reach {np.nanmax(delays_s):.4g} s, which no radio channel has; "
                "set delay_unit_s, to 1e-9 if they are in ns"
            )
        return frequency_response(gains, delays_s, self._offsets_hz)

    def blocks(self) -> Iterator[Array]:
        for first in range(0, self.span.stop, self.block_frames):
            yield self.read(slice(first, first + self.block_frames))

    def mean_gains(self, frames: int) -> Array:
        """Mean |h|^2 of each connection's own link in the first `frames`. Refuses any frame with a gap."""
        own: list[Array] = []  # each block's sums
        finite, ends = [], ends_of(self.stations, len(self.connection_numbers))
        for links in self.blocks():
            numbers = links.reshape(*links.shape[:3], -1).view(float)
            energies = np.einsum("trsi,trsi->trs", numbers, numbers)
            finite.append(np.isfinite(energies).all(axis=(1, 2)))
            own.append(energies[: max(frames - len(own) * self.block_frames, 0), *ends].sum(axis=0))
        self._require_finite(np.concatenate(finite))
        sums = np.sum(own, axis=0)
        if not sums.all():
            number = self.connection_numbers[sums.argmin()]
            advice = "; select others with connections" * bool(sums.any())
            where = " the frames that set its scale" * (frames < len(self))
            raise InputError(
                f"{self.name}: the channel of connection {number} is zero throughout{where}{advice}"
            )
        return sums / (frames * self.frame_shape[2] * np.multiply(self.rx_antennas, self.tx_antennas))

    def _require_finite(self, finite: Array) -> None:
        if finite.all():
            return
        bad = self.frames[: len(finite)][~finite]
        others = selection_text(self.frames[~np.isin(self.frames, bad)])
        named = ", ".join(map(str, bad[:_MOST_NAMED_FRAMES]))
        more = f" and {len(bad) - _MOST_NAMED_FRAMES} more" * (len(bad) > _MOST_NAMED_FRAMES)
        advice = "; select the others with frames" * bool(others)
        if 0 < len(others) <= _MOST_SELECTION_CHARACTERS:
            advice += f", as in '{others}'"
        raise InputError(
            f"{self.name}: missing, NaN or infinite values in frame{'s' * (len(bad) > 1)} {named}{more} "
            f"(from 0){advice}"
        )
