"""A variable read as frames of links: (time, receiver, transmitter, subcarrier, rx, tx)."""

import math
from collections.abc import Iterator

import numpy as np

from mxl_gym.arrays import Array
from mxl_gym.errors import AmbiguousInput, InputError
from mxl_gym.limits import MAX_ANTENNAS, MAX_CONNECTIONS, MAX_FRAMES, MAX_SUBCARRIERS, require_memory
from mxl_gym.traces.axes import CANONICAL, PARTS, resolve_axes
from mxl_gym.traces.settings import TraceSettings, selected
from mxl_gym.traces.sources import Source, choose_variable, reading
from mxl_gym.traces.variables import from_parts

BLOCK_BYTES = 16 << 20
_MOST_NAMED_FRAMES = 8


def _covering(indices: Array) -> tuple[slice, Array | None]:
    """A slice that holds the indices, and their places in it unless they are all of it."""
    first, last = int(indices.min()), int(indices.max())
    step = max(int(np.gcd.reduce(indices - first)), 1)
    places = (indices - first) // step
    return slice(first, last + 1, step), None if np.array_equal(places, np.arange(len(places))) else places


def _ends(settings: TraceSettings, receivers: int, transmitters: int) -> tuple[Array, Array]:
    """The receiver and the transmitter of each connection. An end that there is only one of is shared."""
    serving = settings.serving
    if serving is None and receivers != transmitters and 1 not in (receivers, transmitters):
        raise AmbiguousInput(
            f"it has {receivers} receivers and {transmitters} transmitters; pair them with serving"
        )
    if serving is not None and (len(serving) != transmitters or max(serving) >= receivers):
        raise InputError(
            f"serving must name one of the {receivers} receivers for each of {transmitters} transmitters"
        )
    count = max(receivers, transmitters) if serving is None else transmitters
    chosen = selected("connections", settings.connections, count, MAX_CONNECTIONS)
    return chosen % receivers if serving is None else np.array(serving)[chosen], chosen % transmitters


def _antennas(settings: TraceSettings, name: str, found: int, connections: int) -> list[int]:
    counts = settings.each(name, connections, [found])
    if max(counts) > MAX_ANTENNAS:
        raise InputError(
            f"it has {found:,} {name} and the limit is {MAX_ANTENNAS}; check axes, or set {name}"
        )
    if max(counts) > found:
        raise InputError(f"{name} = {max(counts)}: the trace has {found}")
    return counts


class Trace:
    """Unscaled, and read a block at a time, so a file may be far larger than the memory."""

    def __init__(self, source: Source, settings: TraceSettings) -> None:
        self.name = source.name
        with reading(self.name):
            self.key, self.variable = choose_variable(source, settings.key)
            self.axes = resolve_axes(source, self.key, self.variable, settings.axes)
            self._select(settings)

    def _select(self, settings: TraceSettings) -> None:
        lengths = dict.fromkeys((*CANONICAL, "batch"), 1) | dict(
            zip(map(str, self.axes), self.variable.shape, strict=True)
        )
        batch = settings.batch or 0
        if batch >= lengths["batch"] or (settings.batch is None and lengths["batch"] > 1):
            raise AmbiguousInput(f"it holds a batch of {lengths['batch']}; choose one with batch, from 0")
        self.frames = selected("frames", settings.frames, lengths["time"], MAX_FRAMES)
        subcarriers = selected("subcarriers", settings.subcarriers, lengths["subcarrier"], MAX_SUBCARRIERS)
        receivers, transmitters = _ends(settings, lengths["receiver"], lengths["transmitter"])
        self.rx_antennas = _antennas(settings, "rx_antennas", lengths["rx"], len(receivers))
        self.tx_antennas = _antennas(settings, "tx_antennas", lengths["tx"], len(receivers))
        picks = [
            receivers,
            transmitters,
            subcarriers,
            np.arange(max(self.rx_antennas)),
            np.arange(max(self.tx_antennas)),
        ]
        self.frame_shape = tuple(map(len, picks))
        self._covers = dict(zip(CANONICAL[1:], map(_covering, picks), strict=True))
        self._batch = slice(batch, batch + 1)
        covered = [len(range(lengths[name])[cover]) for name, (cover, _) in self._covers.items()]
        self.frame_bytes = 16 * math.prod(map(max, covered, self.frame_shape))
        self.block_frames = max(BLOCK_BYTES // self.frame_bytes, 1)
        require_memory(8 * self.frame_bytes, "one frame", "check axes, or select subcarriers or connections")

    def __len__(self) -> int:
        return len(self.frames)

    def read(self, places: slice | Array) -> Array:
        """Some of the selected frames, in double precision."""
        with reading(self.name):
            links = self._read(self.frames[places])
        for index, (n, m) in enumerate(zip(self.rx_antennas, self.tx_antennas, strict=True)):
            links[:, index, :, :, n:], links[:, :, index, :, :, m:] = 0.0, 0.0
        return links

    def _read(self, frames: Array) -> Array:
        cover, places = _covering(frames)
        if places is not None:
            return np.concatenate([self._read(half) for half in np.array_split(frames, 2)])
        slices = {name: cover for name, (cover, _) in self._covers.items()} | {
            "time": cover,
            "batch": self._batch,
        }
        data = self.variable.read(tuple(slices.get(str(name), slice(None)) for name in self.axes))
        axes = list(self.axes)
        if PARTS in axes:
            data = from_parts(*np.moveaxis(data, axes.index(PARTS), 0))
            axes.remove(PARTS)
        axes += [name for name in CANONICAL if name not in axes]
        data = data.reshape(data.shape + (1,) * (len(axes) - data.ndim))
        data = np.moveaxis(data, [axes.index(name) for name in CANONICAL], range(len(CANONICAL)))
        data = np.array(data.reshape(data.shape[: len(CANONICAL)]), complex, order="C")
        for axis, (_, places) in enumerate(self._covers.values(), start=1):
            if places is not None:
                data = data.take(places, axis)
        return data

    def blocks(self) -> Iterator[Array]:
        for first in range(0, len(self), self.block_frames):
            yield self.read(slice(first, first + self.block_frames))

    def mean_gains(self) -> Array:
        """Mean |h|^2 of each connection's own link. Refuses frames that are not finite."""
        sums, finite = np.zeros(self.frame_shape[0]), []
        for links in self.blocks():
            numbers = links.reshape(*links.shape[:3], -1).view(float)
            energies = np.einsum("trsi,trsi->trs", numbers, numbers)
            finite.append(np.isfinite(energies).all(axis=(1, 2)))
            sums += np.einsum("tuu->u", energies)
        if len(bad := self.frames[~np.concatenate(finite)]):
            named = ", ".join(map(str, bad[:_MOST_NAMED_FRAMES]))
            more = f" and {len(bad) - _MOST_NAMED_FRAMES} more" * (len(bad) > _MOST_NAMED_FRAMES)
            raise InputError(
                f"{self.name}: NaN or infinite values in frame{'s' * (len(bad) > 1)} {named}{more} (from 0); "
                f"select the others with frames, as in ':{bad[0]},{bad[0] + 1}:'"
            )
        if not sums.all():
            raise InputError(f"{self.name}: the channel of connection {sums.argmin()} is zero throughout")
        return sums / (len(self) * self.frame_shape[2] * np.multiply(self.rx_antennas, self.tx_antennas))
