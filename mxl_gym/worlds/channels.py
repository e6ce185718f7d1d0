"""What the simulator needs from a source of channels."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.control.stations import Stations, end_counts, ends_of
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop, DropLike
from mxl_gym.radio.fading import Fading
from mxl_gym.settings import Settings
from mxl_gym.support.arrays import Array
from mxl_gym.traces.trace import Reading
from mxl_gym.worlds.connection import Connection
from mxl_gym.worlds.draws import Draws


class Shape(NamedTuple):
    """The size of a network. Antenna counts are the largest that any connection has."""

    connections: int
    subcarriers: int
    rx_antennas: int
    tx_antennas: int


def jammer_to_noise(settings: Settings, stations: Stations | None, connections: int) -> Array:
    """The jammer's power at each receiver, as a mean over the subcarriers."""
    ratios = np.zeros(end_counts(stations, connections)[0])
    if settings.jammer_to_noise_db is not None:
        ratios[ends_of(stations, connections)[0][settings.focal]] = 10 ** (settings.jammer_to_noise_db / 10)
    return ratios


class Sample(NamedTuple):
    """Some frames of one episode."""

    links: Array  # (frames, receiver, transmitter, K, N, M)
    nominal_power_w: Array  # (U,)
    noise: Array  # (receiver,)


class Channels(OwnsArrays, ABC):
    """A source of channels, with the connections that use them. `World` describes what it shares with that.

    The simulator plays a copy, to which `allocate` gives the channels of E networks at a noise power of 1,
    with antennas padded to the largest count. They are in `fading`, which the simulator evaluates, or else
    in `links`, which `load` fills.
    """

    settings: Settings
    draws: Draws[Any]
    connections: list[Connection]
    episode_frames: int
    pinned_drop: Drop | None = None
    is_variation = False  # its episodes are drawn as another's are
    reading: Reading | None = None
    trace_frames: range | None = None
    trace_path: Path | None = None
    hands_over = False  # its connections change stations during an episode
    moves = False  # `move` must follow each frame
    is_exported = False  # it replays a file from `export_episode`
    exported_task_settings: Mapping[str, Any] = {}
    fading: Fading
    links: Array  # (E, receiver, transmitter, K, N, M)
    next_stations: Array  # (E, U): each connection's in the frame to come

    @property
    def shape(self) -> Shape:
        """U, K and the largest N and M."""
        return Shape(
            connections=len(self.connections),
            subcarriers=self.connections[0].subcarriers,
            rx_antennas=max(c.rx_antennas for c in self.connections),
            tx_antennas=max(c.tx_antennas for c in self.connections),
        )

    @property
    def stations(self) -> Stations | None:
        return self.connections[0].stations

    @property
    @abstractmethod
    def targets_nats(self) -> list[float]:
        """Each connection's. In an episode that has drawn them, they differ from those that it is told."""

    @property
    def most_delay_frames(self) -> int:
        """Of any connection's reports, in any episode."""
        return max(int(np.max(own.feedback_delay_frames)) for own in self.draws.all_settings)

    @property
    def first_stations(self) -> Stations | None:
        """The `stations` as they serve when an episode starts."""
        return self.stations and self.stations.serving(self.stations.of)

    @property
    def link_shape(self) -> tuple[int, int, int, int, int]:
        users, count, n, m = self.shape
        return *end_counts(self.stations, users), count, n, m

    @property
    def link_bytes(self) -> int:
        """The memory that a frame's links take."""
        return 16 * math.prod(self.link_shape)

    @property
    def most_served(self) -> int:
        """The most connections that one of its `stations` is known to serve at once."""
        return int(np.bincount(self.stations.of).max()) if self.stations else 1

    def positions_m(self, env: int | slice) -> Array | None:
        """Where they move, the handsets' in the last frame, as in a `Drop`."""
        return None

    @property
    def repeats(self) -> bool:
        """Whether the channels and the disturbances are the same in every episode."""
        return False

    def checksum(self) -> str | None:
        return None

    def identity(self) -> list[Any]:
        """All that decides its episodes, and nothing of those that it is playing."""
        spans = self.episode_frames, self.trace_frames
        return [dict(self.settings), self.connections, spans, self.pinned_drop, self.reading, self.checksum()]

    def connection_number(self, index: int) -> int:
        return index

    def trace_starts(self) -> Array | None:
        return None

    def part(self, frames: range, episode_frames: int) -> "Channels":
        raise InputError("simulated channels are kept apart by their seeds, and have no parts")

    def drop(self, env: int) -> Drop | None:
        return None

    def checked_drop(self, drop: DropLike) -> Drop:
        raise InputError("a trace has no drop: its channels fix the gains")

    @abstractmethod
    def changed(self, changes: dict[str, Any]) -> "Channels":
        """With other settings, under which each seed keeps its drop and its fading."""

    @abstractmethod
    def rebuilt(self, settings: Any) -> "Channels":
        """Those of the same source with these `settings`, made anew."""

    def in_episode(self, episode_key: int, drawn: dict[str, Any]) -> Self:
        """After `allocate`: the same networks, with what an episode has `drawn`. That copy must start it."""
        return self.under(self.draws.settings_with(drawn)) if drawn else self

    def under(self, settings: Any) -> Self:
        """The same networks with `settings` that may have been drawn. What seats are told stays."""
        episode = copy.copy(self)
        episode.settings = settings
        return episode

    @abstractmethod
    def samples(self) -> Iterable[Sample]:
        """Channels from a few episodes, enough to tell roughly what full power carries."""

    def bytes_per_env(self) -> int:
        return self.link_bytes

    def allocate(self, envs: int) -> None:
        """Make room for the channels of `envs` networks."""
        self.fading = Fading.allocate(0, 0, 0, (0,) * 5, 0, is_downlink=False)
        serving = self.stations.of if self.stations else range(len(self.connections))
        self.next_stations = np.tile(serving, (envs, 1))
        self.links = np.zeros((envs, *self.link_shape), complex)

    def require_reachable(self) -> None:
        """After `allocate`: refuse targets that no episode could be drawn for."""

    @abstractmethod
    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> tuple[Array, Array]:
        """Begin an episode in network `env`, drawing only from `rng`.

        A `drop`, which `checked_drop` gave, takes the place of the one that is drawn.

        Returns:
            Each connection's nominal power and its calibrated water level, both (U,) in W.
        """

    @abstractmethod
    def load(self, env: int, frame: int) -> None:
        """Put the channels of network `env` in this `frame` into `links`."""

    def move(self, playing: Array, frames: Array, first: int, stop: int) -> None:
        """Get ready for the next `frames` of the networks from `first` to `stop` that are `playing`, (E,)."""

    def load_all(self, chosen: Array, frames: Array) -> None:
        """`load` each of the `chosen` networks' `frames`; both are (E,)."""
        for env in np.flatnonzero(chosen).tolist():
            self.load(env, int(frames[env]))
