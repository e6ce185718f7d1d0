"""What the simulator needs from a source of channels, and the connections that live in it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.errors import InputError
from mxl_gym.network.capacity import Sample
from mxl_gym.network.connection import Connection
from mxl_gym.network.idle import idle_settings, refuse_idle_settings
from mxl_gym.network.registry import DEFAULT_TASK, refuse_foreign_settings, task_named
from mxl_gym.network.task import Task
from mxl_gym.network.traffic import Queue
from mxl_gym.radio.drop import Drop, DropLike
from mxl_gym.radio.fading import Fading
from mxl_gym.settings import Settings
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import setting_names
from mxl_gym.traces.trace import Reading


class Shape(NamedTuple):
    """The size of a network. Antenna counts are the largest that any connection has."""

    connections: int
    subcarriers: int
    rx_antennas: int
    tx_antennas: int


def jammer_to_noise(settings: Settings, connections: int) -> Array:
    """The jammer's power at each receiver, as a mean over the subcarriers."""
    ratios = np.zeros(connections)
    if settings.jammer_to_noise_db is not None:
        ratios[settings.focal] = 10 ** (settings.jammer_to_noise_db / 10)
    return ratios


class World(OwnsArrays, ABC):
    """What an environment's settings describe: its connections, and where their channels come from.

    `build_world` makes one, and `world_of` finds an environment's. A function that needs only an
    environment's settings accepts a world too.

    Attributes:
        settings: a `Scenario`, or a `TraceSettings`.
        connections: the fixed facts of each connection, as in its `Seat`.
        episode_frames: the length of an episode.
        pinned_drop: the drop of every episode, if one was given.
        task: the name of its `task_object`.
        others: the agents of the connections that you do not control; None for MXL.
        trace_frames: the frames of its trace that episodes come from; None for simulated channels.
    """

    settings: Settings
    connections: list[Connection]
    episode_frames: int
    pinned_drop: Drop | None = None
    task: str = DEFAULT_TASK
    others: Any = None
    trace_frames: range | None = None
    _task_object: Task | None = None
    _most_frames: int | None = None  # where it was shortened
    # Channels for E networks at a noise power of 1, with antennas padded to the largest count. A world has
    # either `fading`, which the simulator evaluates, or `links`, which `load` fills.
    fading: Fading
    links: Array  # (E, receiver, transmitter, K, N, M)

    @property
    def repeats(self) -> bool:
        """Whether every episode is the same, whatever the seed."""
        return False

    @property
    def task_object(self) -> Task:
        """Its own copy of its `Task`, with the values of that task's settings."""
        return self._task_object or task_named(self.task)

    @property
    def trace_path(self) -> Path | None:
        """The file that its channels are read from, if there is one."""
        return None

    @property
    def idle_settings(self) -> list[str]:
        """Those that its preset or file has changed, and that have no effect in it."""
        return list(idle_settings(self.settings, self.task_object, self.others))

    @property
    def is_exported(self) -> bool:
        """Whether it replays a file from `export_episode`."""
        return False

    @property
    def exported_task_settings(self) -> dict[str, Any]:
        """For an exported episode, the settings of the task that it was played in."""
        return {}

    @property
    def queue(self) -> Queue | None:
        """The focal connection's `Queue`, in the queue task."""
        return self.connections[self.settings.focal].queue

    @property
    def is_plain(self) -> bool:
        """True unless it is shortened or varied, or has a fixed drop or `others`."""
        return self._most_frames is None and self.pinned_drop is None and self.others is None

    @property
    def reading(self) -> Reading | None:
        """How the channels were read from their file or array; None where they are simulated."""
        return None

    def checksum(self) -> str | None:
        """A checksum of the trace up to the end of `episode_span`, or None for simulated channels."""
        return None

    def connection_number(self, index: int) -> int:
        """The user's own number for the connection at `index`: in a trace, that before any selection."""
        return index

    @property
    def shape(self) -> Shape:
        """U, K and the largest N and M."""
        return Shape(
            connections=len(self.connections),
            subcarriers=self.connections[0].subcarriers,
            rx_antennas=max(c.rx_antennas for c in self.connections),
            tx_antennas=max(c.tx_antennas for c in self.connections),
        )

    def trace_starts(self) -> Array | None:
        """(E,) the frames at which the running episodes began, if they are parts of one recording."""
        return None

    def shortened(self, most_frames: int) -> "World":
        """The same world, with episodes of at most `most_frames`."""
        world = copy.copy(self)
        if most_frames < self.episode_frames:
            world.episode_frames = world._most_frames = most_frames
        return world

    def part(self, frames: range, episode_frames: int) -> "World":
        """These `frames` of its trace, with its scale and targets, in episodes of up to `episode_frames`."""
        raise InputError("simulated channels are kept apart by their seeds, and have no parts")

    def varied(self, *, hold_targets: bool | None = True, **changes: Any) -> "World":
        """The world with the settings in `changes`, in which each seed keeps its drop and its fading.

        Admission would pick other drops for another target or power limit, and hide what the change does.

        Default rate targets grow with the sizes, and on a trace with the SNR. They are held at their present
        values, unless `hold_targets=False` lets them move as in a new world with these settings.
        """
        changes = setting_names(changes)
        of_task = {name: changes.pop(name) for name in dict(self.task_object.settings) if name in changes}
        refuse_foreign_settings(self.task_object, list(changes))
        world, targets_nats = self._changed(changes), [c.target_nats for c in self.connections]
        is_set = {"target_nats", "connections"} & changes.keys() or "target_kbps" in world.settings.chosen()
        have_moved = not is_set and targets_nats != [c.target_nats for c in world.connections]
        if have_moved and hold_targets is not False:
            world = self._changed(changes | {"target_nats": targets_nats})
        world.others = self.others
        refuse_idle_settings(changes, world.settings, self.task_object, self.others)
        return world.shortened(self._most_frames or world.episode_frames).for_task(
            self.task_object, **of_task
        )

    def for_task(self, task: str | Task, **settings: Any) -> "World":
        """The same world in a `task`, given by name or as an object, with the task's own `settings`."""
        is_same = task == self.task or task is self._task_object
        chosen = self.task_object if is_same else task_named(task)
        if chosen.team and self.others is not None:
            raise InputError("the team plays every connection, so there are no others")
        refuse_foreign_settings(chosen, [name for name, value in self.settings if value is not None])
        if self.settings.sinr_cap_db is not None and not (chosen.takes_sinr_cap or self.is_exported):
            raise InputError(
                f"the oracle and the agents of the {chosen.name} task do not allow for sinr_cap_db; "
                "set sinr_cap_db=None, or play the sum-rate task"
            )
        world = copy.copy(self)
        if is_same and self._task_object and not settings:
            return world
        world.task, world._task_object = chosen.name, (own := copy.copy(chosen))
        own.settings = own.settings.replace(**settings) if settings else own.settings
        told: dict[str, Any] = {
            "gradient_of": own.name if own.has_slopes else None,
            "task_settings": own.settings if dict(own.settings) else None,
        }
        of_no_task: dict[str, Any] = {"queue": None, "extra_entries": 0, "weight": 1.0, "csi": None}
        world.connections = [replace(c, **of_no_task, **told) for c in self.connections]
        world.connections = own.prepare(world)
        return world

    def samples(self) -> Iterable[Sample]:
        """Channels from a few episodes, enough to tell roughly what full power carries."""
        return ()

    def _changed(self, changes: dict[str, Any]) -> "World":
        """As `varied`, with just these changes."""
        raise InputError(f"a {type(self).__name__} cannot be varied")

    def drop(self, env: int) -> Drop | None:
        """A copy of the drop that network `env` plays; None for a trace, or before an episode."""
        return None

    def checked_drop(self, drop: DropLike) -> Drop:
        """The `Drop` for a `drop` or its file. One that does not fit this world is refused."""
        raise InputError("a trace has no drop: its channels fix the gains")

    def allocate(self, envs: int) -> None:
        """For the simulator: make room for the channels of `envs` networks."""
        users, count, n, m = self.shape
        self.fading = Fading.allocate(0, [], 0, 0, 0)
        self.links = np.zeros((envs, users, users, count, n, m), complex)

    def require_reachable(self) -> None:
        """For the simulator, after `allocate`: refuse targets that no episode could be drawn for."""

    def bytes_per_env(self) -> int:
        """The memory that one network's channels take."""
        users, count, n, m = self.shape
        return 16 * users * users * count * n * m

    @abstractmethod
    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> tuple[Array, Array]:
        """For the simulator: begin an episode in network `env`, drawing only from `rng`.

        A `drop`, which `checked_drop` gave, takes the place of the one that is drawn.

        Returns:
            Each connection's nominal power and its calibrated water level, both (U,) in W.
        """

    @abstractmethod
    def load(self, env: int, frame: int) -> None:
        """For the simulator: put the channels of network `env` in this `frame` into `links`."""

    def load_all(self, chosen: Array, frames: Array) -> None:
        """For the simulator: `load` each of the `chosen` networks' `frames`; both are (E,)."""
        for env in np.flatnonzero(chosen).tolist():
            self.load(env, int(frames[env]))
