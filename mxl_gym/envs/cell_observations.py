"""The observations of the cells task: their layout, the kernel that writes them, and their decoding.

`CellsEnv`'s docstring has the layout as a table.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.compiled.elementary import asinh
from mxl_gym.compiled.jit import CheckedOnce, helper, inlined, kernel
from mxl_gym.compiled.linalg import unpack_matrices
from mxl_gym.compiled.packs import LANES, conj, read, real
from mxl_gym.control.hermitian import adjoint, spectrum
from mxl_gym.control.scheduling import NOBODY, SHANNON_GAP_DB
from mxl_gym.control.stations import Stations
from mxl_gym.envs.observations import CLOCK
from mxl_gym.envs.observing import Outputs
from mxl_gym.envs.seat import Seat
from mxl_gym.errors import InputError
from mxl_gym.simulator.cells.network import CellNetwork
from mxl_gym.simulator.cells.state import CellState, LinkRules
from mxl_gym.simulator.stages import Stage
from mxl_gym.simulator.state import Share, State
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.connection import Connection

_EFFICIENCY, _OFFSET, _BACKLOG = range(3)  # among a user's entries, before the S variances and the links
_OFFSET_UNIT_DB = 10.0


def user_entries(seat: Connection) -> tuple[str, ...]:
    """The names of those that open a user's part."""
    assert seat.service
    return (
        "known_bits",
        "offset_db",
        *["backlog_bits"] * bool(seat.service.file_bits),
        *["user"] * seat.hands_over,
    )


def _link_shape(seat: Connection) -> tuple[int, ...]:
    """With one antenna at each end no phase matters, so a link is its magnitudes."""
    n, m = seat.rx_antennas, seat.tx_antennas
    return seat.subcarriers, n, m, 1 if n * m == 1 else 2


def observation_size(seat: Connection, users: int) -> int:
    """Of a station with so many `users`."""
    return 1 + users * (len(user_entries(seat)) + seat.seen_ends * (1 + math.prod(_link_shape(seat))))


class Places(NamedTuple):
    """Where each user's numbers lie in an observation."""

    clocks: Array  # one for each station that it holds
    firsts: Array  # (U,)
    variances: Array  # (U, S)
    links: Array  # (U, S, K, N, M, 1 or 2)
    numbers: Array  # of the users in the network, unless they hand over
    rx_antennas: Array  # by those numbers

    def holds(self, values: Array) -> bool:
        """Whether `values` could have come from the simulator, with nothing scaled or shifted since."""
        clocks = values[..., self.clocks].astype(float)
        if not (((clocks > 0) & (clocks <= 1.001)).all() and np.isfinite(values.sum())):
            return False
        frames = clocks**-2
        return bool((np.abs(frames - np.rint(frames)) < 1e-3 * frames).all())


def seen_users(
    seat: Connection, counts: Sequence[int], users: Array, numbers: Array, rx_antennas: Sequence[int]
) -> Places:
    """For stations with these `counts` of users, which decoding numbers as `users` says."""
    entries = len(user_entries(seat))
    stations, shape, part = seat.seen_ends, _link_shape(seat), observation_size(seat, 1) - 1
    own, order = np.repeat(np.arange(len(counts)), counts), users.argsort()
    firsts = (1 + own + part * np.arange(len(own)))[order]
    turns = (np.arange(stations) - own[order, None]) % stations  # a user's own station comes first
    links = firsts[:, None] + entries + stations + turns * math.prod(shape)
    return Places(
        clocks=np.arange(len(counts)) + part * (np.cumsum(counts) - counts),
        firsts=firsts,
        variances=firsts[:, None] + entries + turns,
        links=links[:, :, None, None, None, None] + np.arange(math.prod(shape)).reshape(shape),
        numbers=numbers,
        rx_antennas=np.array(rx_antennas, int),
    )


class CellFeedback:
    """Observations of the cells task in physical units, as `Cells.decode` gives them.

    Each attribute has the observations' leading axes (...). For one station, U counts its own users, and it
    is station 0. With handovers, U counts places, and an empty one has no links and no weight.

    Args:
        seat: any station's.
        stations: who serves whom.
        places: the layout.
        observation: (..., observation size).

    Attributes:
        frames: how many have been played.
        stations: as they were given.
        known_bits: (..., U), what each user has got so far as its station knows it. A block whose outcome is
            still under way counts with its expected bits.
        offsets_db: (..., U), what the outer loop adds to each user's expected SINR.
        nominal_power_w: a station's even power on one subband.
        users: (..., U), each one's number in the network, as in a step's `info`; -1 in an empty place.
        backlog_bits: (..., U), what its station has still to send, as far as it knows: a failed block counts
            again when its acknowledgement is due. It is infinite where buffers are always full.
    """

    def __init__(self, seat: Connection, stations: Stations, places: Places, observation: Array) -> None:
        assert seat.service
        self.stations, self._places, self._values = stations, places, np.array(observation, np.float32)
        self.nominal_power_w, self._has_mcs = stations.power_w / seat.subcarriers, seat.service.link == "mcs"
        self.frames = np.rint(self._values[..., CLOCK].astype(float) ** -2 - 1).astype(np.int64)
        symbols = seat.subcarriers * seat.subcarrier_spacing_hz * seat.service.frame_duration_s
        efficiencies = np.exp(self._values[..., places.firsts + _EFFICIENCY].astype(float))
        self.known_bits = np.maximum(efficiencies * symbols * (1 + self.frames[..., None]) - 1, 0.0)
        self.offsets_db = _OFFSET_UNIT_DB * self._values[..., places.firsts + _OFFSET].astype(float)
        if seat.hands_over:
            shares = self._values[..., places.firsts + user_entries(seat).index("user")]
            self.users = np.rint(shares * len(places.rx_antennas)).astype(np.intp) - 1
        else:
            self.users = np.broadcast_to(places.numbers, self.known_bits.shape)
        self.backlog_bits = np.where(self.users >= 0, np.inf, 0.0)
        if file_bits := seat.service.file_bits:
            files = np.sinh(self._values[..., places.firsts + _BACKLOG].astype(float))
            self.backlog_bits = np.rint(files * file_bits)

    @cached_property
    def _amplitudes(self) -> Array:
        """Every entry, as if it were a link's."""
        amplitudes = np.exp(self._values)  # NumPy's sinh takes ten times as long
        amplitudes -= 1 / amplitudes
        amplitudes *= np.float32(0.5 / math.sqrt(self.nominal_power_w))
        return amplitudes

    @property
    def weights(self) -> Array:
        """(..., U), the stations' own, which are 1 / (1 + `known_bits`), or 0 without a backlog."""
        return (self.backlog_bits > 0) / (1 + self.known_bits)

    @cached_property
    def has_links(self) -> Array:
        """(..., U), whether anything is known of each user's links yet."""
        return np.asarray(self._values.take(self._places.links[:, :, 0, 0, 0, 0], axis=-1).any(axis=-1))

    @cached_property
    def links(self) -> Array:
        """The expected channels, (..., U, S, K, N, M) at a noise power of 1. Scalar ones have no phase."""
        parts = self._amplitudes.take(self._places.links, axis=-1).astype(float)
        return parts[..., 0].astype(complex) if parts.shape[-1] == 1 else parts.view(complex)[..., 0]

    @cached_property
    def variances(self) -> Array:
        """(..., U, S), that of each entry of `links` around its expected value."""
        return self._amplitudes.take(self._places.variances, axis=-1) ** 2

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """The gain (..., U, K) of the strongest mode of each user's own link, and its beam (..., U, K, M)."""
        own = self.links[..., np.arange(len(self.stations.of)), self.stations.of, :, :, :]
        gains, vectors = spectrum(adjoint(own) @ own)
        return gains[..., -1], vectors[..., -1]

    @property
    def trust(self) -> Array:
        """(..., U), the factor on a SINR after which its Shannon rate is about what the MCS will carry."""
        return 10 ** ((self.offsets_db - SHANNON_GAP_DB * self._has_mcs) / 10)

    def gains(self, margin_db: Array | float = 0.0) -> Array:
        """What the stations schedule on, as `CellModel` takes it: (..., U, S, K) in 1/W, in single precision.

        From its own station a user has its strongest mode, times its `trust`, less `margin_db`, which is a
        number or (...). From any other it has the mean gain of the link's entries. Both add the variance.
        """
        places, station_of = self._places, np.array(self.stations.of[: len(self._places.firsts)], np.intp)
        factors = self.trust * 10 ** (-np.asarray(margin_db)[..., None] / 10)
        if factors.shape != self.known_bits.shape:
            raise InputError(f"margin_db must be one number or of shape {self.frames.shape}")
        if places.links.shape[-1] == 1:
            gains = np.empty((*self.frames.shape, *places.links.shape[:3]), np.float32)
            rows = (
                own.reshape(self.frames.size, *own.shape[self.frames.ndim :])
                for own in (self._amplitudes, factors, gains)
            )
            _read_scalar_gains(
                places.variances.copy(),
                places.links[:, :, 0, 0, 0, 0].copy(),
                station_of,
                *map(np.ascontiguousarray, rows),
            )
            return gains
        own, entries = (
            (..., np.arange(len(station_of)), station_of, slice(None)),
            places.rx_antennas[self.users] * places.links.shape[-2],
        )
        squares = (self.links.real**2 + self.links.imag**2).sum(axis=(-2, -1))
        gains = (squares / entries[..., None, None]).astype(np.float32)
        gains[own] = self.modes[0]
        gains += self.variances[..., None]
        gains[own] *= factors[..., None]
        return gains


@kernel
def _read_scalar_gains(
    variances_at: Array, links_at: Array, station_of: Array, amplitudes: Array, factors: Array, out: Array
) -> None:
    """`CellFeedback.gains` with one antenna at each end, where NumPy would take longer than a decision."""
    rows, users, stations, count = out.shape
    for row in range(rows):
        for u in range(users):
            for station in range(stations):
                spread, link = (
                    amplitudes[row, variances_at[u, station]],
                    amplitudes[row, links_at[u, station] :],
                )
                for k in range(count):
                    out[row, u, station, k] = link[k] * link[k] + spread * spread
            for k in range(count):
                out[row, u, station_of[u], k] *= factors[row, u]


@helper
def _write_magnitudes(blocks: Array, even_w: float, out: Array) -> None:
    """Of a scalar link, (K,)."""
    for group in range(len(blocks)):
        snr = real(blocks[group, 0, 0] * conj(blocks[group, 0, 0])) * even_w
        values = packs.log(packs.sqrt(snr) + packs.sqrt(snr + 1.0))  # asinh
        for index in range(min(LANES, len(out) - LANES * group)):
            out[LANES * group + index] = packs.lane(values, index)


@helper
def _write_parts(blocks: Array, even_w: float, row: Array, out: Array) -> None:
    """Of any other link, (K, N, M, 2). `row` is scratch, so that the asinh is one loop."""
    _, n, m = blocks.shape
    for k in range(len(out) // (2 * n * m)):
        for i in range(n):
            for j in range(m):
                entry, place = read(blocks, k, i, j), 2 * ((k * n + i) * m + j)
                row[place], row[place + 1] = entry.real, entry.imag
    for index in range(len(out)):
        out[index] = asinh(math.sqrt(even_w) * row[index])


class _Entries(NamedTuple):
    """Which `user_entries` there are."""

    size: int
    file_bits: float  # 0 without a backlog
    has_number: bool


@inlined
def _write_user(
    link: LinkRules,
    cells: CellState,
    entries: _Entries,
    env: int,
    u: int,
    frames: int,
    row: Array,
    out: Array,
) -> None:
    user, (users, stations, _, n, m), count = cells.users[env, u], cells.seen.shape[1:], cells.layers.shape[2]
    out[_EFFICIENCY] = math.log((1.0 + user.known_bits) / ((1 + frames) * count * link.symbols))
    out[_OFFSET], even_w, own = user.offset_db / _OFFSET_UNIT_DB, link.power_w / count, cells.stations[env, u]
    if entries.file_bits:
        out[_BACKLOG] = asinh(user.sendable_bits / entries.file_bits)
    if entries.has_number:
        out[entries.size - 1] = (u + 1) / users
    for station in range(stations):
        turn = station - own + (stations if station < own else 0)
        out[entries.size + turn] = asinh(math.sqrt(even_w * cells.variances[env, u, station]))
        first = entries.size + stations + turn * len(row)
        if n * m == 1:
            _write_magnitudes(cells.seen[env, u, station], even_w, out[first : first + len(row)])
        else:
            _write_parts(cells.seen[env, u, station], even_w, row, out[first : first + len(row)])


@kernel
def _write_outputs(
    state: State,
    link: LinkRules,
    cells: CellState,
    entries: _Entries,
    outputs: Outputs,
    chosen: Array,
    share: Share,
    row: Array,
) -> None:
    _, stations, places = cells.holders.shape
    size = entries.size + stations * (1 + len(row))
    for env in range(share.first, share.stop):
        if not chosen[env]:
            continue
        frames, observations = state.frames[env], outputs.observations[env]
        for station in range(stations):
            observations[station, CLOCK] = 1.0 / math.sqrt(1.0 + frames)
            for place in range(places):
                u, out = cells.holders[env, station, place], observations[station, 1 + place * size :]
                if u != NOBODY:
                    _write_user(link, cells, entries, env, u, frames, row, out)
                elif out[entries.size - 1]:  # its user has left
                    for index in range(size):
                        out[index] = 0.0
        for u in range(cells.users.shape[1]):
            unpack_matrices(state.covariances[env, u], outputs.covariances[env, u])
            unpack_matrices(state.channels[env, u], outputs.channels[env, u])


class CellObserver(OwnsArrays):
    """As `Observer`. Its `outputs` have the observations by station, and the matrices by user."""

    def __init__(self, network: CellNetwork, seats: Sequence[Seat]) -> None:
        sizes = [seat.observation_size for seat in seats]
        (users, count, n, m), envs = network.channels.shape, network.envs
        self.sizes, self._network, self._write_outputs = sizes, network, CheckedOnce(_write_outputs)
        first, self._row_size = seats[0], math.prod(_link_shape(seats[0]))
        assert first.service
        self._entries = _Entries(
            len(user_entries(first)), float(first.service.file_bits or 0), first.hands_over
        )
        self.outputs = Outputs(
            observations=np.zeros((envs, len(sizes), max(sizes)), np.float32),
            covariances=np.zeros((envs, users, count, m, m), complex),
            channels=np.zeros((envs, users, count, n, m), complex),
        )

    def stages(self, is_opening: bool) -> list[Stage]:
        return [Stage(self._write, is_split=True)]

    def _write(self, chosen: Array, share: Share) -> None:
        network, row = self._network, np.empty(self._row_size)
        self._write_outputs(
            network.state, network.link, network.cells, self._entries, self.outputs, chosen, share, row
        )
