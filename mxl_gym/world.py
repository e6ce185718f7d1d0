"""A source of channels in a task: all that an environment's settings describe."""

import copy
from collections.abc import Collection
from typing import Any

from mxl_gym.control.stations import Stations
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop, DropLike
from mxl_gym.settings import Settings
from mxl_gym.simulator.cells.network import cell_bytes
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import setting_names
from mxl_gym.task import Task, refuse_foreign_settings, task_named, with_state
from mxl_gym.traces.trace import Reading
from mxl_gym.units import STORED_AS
from mxl_gym.worlds.channels import Channels, Shape
from mxl_gym.worlds.connection import Queue
from mxl_gym.worlds.draws import drawing


class World:
    """What an environment's settings describe: its connections, their channels, its task and the others.

    `build_world` makes one, and `world_of` finds an environment's. A function that needs only an
    environment's settings accepts a world too.

    Args:
        channels: their source, with the connections as the task has prepared them.
        task: its `task_object`.
        others: as below.
        most_frames: where it was `shortened`.

    Attributes:
        settings: a `Scenario`, or a `TraceSettings`.
        connections: the fixed facts of each connection, as in its `Seat`.
        episode_frames: the length of an episode.
        pinned_drop: the drop of every episode, if one was given.
        task: the name of its `task_object`.
        others: the agents of the connections that you do not control; None for MXL.
        trace_frames: the frames of its trace that episodes come from; None for simulated channels.
    """

    def __init__(
        self, channels: Channels, task: Task, others: Any = None, most_frames: int | None = None
    ) -> None:
        self.channels, self._task, self.others, self._most_frames = channels, task, others, most_frames
        self.settings, self.connections, self.task = channels.settings, channels.connections, task.name
        self.episode_frames, self.trace_frames = channels.episode_frames, channels.trace_frames
        self.pinned_drop = channels.pinned_drop

    @property
    def task_object(self) -> Task:
        """Its own copy of its `Task`, with the values of that task's settings."""
        return self._task

    @property
    def shape(self) -> Shape:
        """U, K and the largest N and M."""
        return self.channels.shape

    @property
    def stations(self) -> Stations | None:
        """Who serves whom, or None where each connection has both ends to itself."""
        return self.channels.stations

    @property
    def hands_over(self) -> bool:
        """Whether handsets change their stations during an episode."""
        return self.channels.hands_over

    @property
    def link_shape(self) -> tuple[int, int, int, int, int]:
        """The receivers, the transmitters, K, N and M of a frame's links."""
        return self.channels.link_shape

    @property
    def repeats(self) -> bool:
        """Whether every episode is the same, whatever the seed."""
        return self.channels.repeats and not self._task.is_random(self.channels)

    @property
    def idle_settings(self) -> list[str]:
        """Those that its preset or file has changed, and that have no effect in it."""
        return list(idle_settings(self.settings, self._task, self.others))

    @property
    def queue(self) -> Queue | None:
        """The focal connection's `Queue`, in the queue task."""
        return self.connections[self.settings.focal].queue

    @property
    def is_plain(self) -> bool:
        """True unless it is shortened or varied, or has a fixed drop or `others`."""
        return (
            not (self._most_frames or self.channels.is_variation or self.pinned_drop) and self.others is None
        )

    @property
    def reading(self) -> Reading | None:
        """How the channels were read from their file or array; None where they are simulated."""
        return self.channels.reading

    @property
    def exported_task_settings(self) -> dict[str, Any]:
        """For an exported episode, the settings of the task that it was played in."""
        return dict(self.channels.exported_task_settings)

    def checksum(self) -> str | None:
        """A checksum of the trace up to the end of `episode_span`, or None for simulated channels."""
        return self.channels.checksum()

    def identity(self) -> list[Any]:
        """Values to hash: two worlds that have the same give the same episodes, unless their code differs."""
        return [self.channels.identity(), self.task, dict(self._task.settings), self.others]

    def connection_number(self, index: int) -> int:
        """The user's own number for the connection at `index`: in a trace, that before any selection."""
        return self.channels.connection_number(index)

    def trace_starts(self) -> Array | None:
        """(E,) the frames at which the running episodes began, if they are parts of one recording."""
        return self.channels.trace_starts()

    def drop(self, env: int) -> Drop | None:
        """A copy of the drop that network `env` plays; None for a trace, or before an episode."""
        return self.channels.drop(env)

    def checked_drop(self, drop: DropLike) -> Drop:
        """The `Drop` for a `drop` or its file. One that does not fit this world is refused."""
        return self.channels.checked_drop(drop)

    def bytes_per_env(self) -> int:
        """The memory that one network's channels and their reports take."""
        return self.channels.bytes_per_env() + cell_bytes(self.channels)

    def on(self, channels: Channels) -> "World":
        """The same world on a copy or a part of its `channels`."""
        return World(channels, self._task, self.others, self._most_frames)

    def shortened(self, most_frames: int) -> "World":
        """The same world, with episodes of at most `most_frames`."""
        if most_frames >= self.episode_frames:
            return self
        channels = copy.copy(self.channels)
        channels.episode_frames = most_frames
        return World(channels, self._task, self.others, most_frames)

    def part(self, frames: range, episode_frames: int) -> "World":
        """These `frames` of its trace, with its scale and targets, in episodes of up to `episode_frames`."""
        return self.on(self.channels.part(frames, episode_frames))

    def varied(self, *, hold_targets: bool | None = True, **changes: Any) -> "World":
        """The world with the settings in `changes`, in which each seed keeps its drop and its fading.

        Admission would pick other drops for another target or power limit, and hide what the change does.

        Default rate targets grow with the sizes, and on a trace with the SNR. They are held at their present
        values, unless `hold_targets=False` lets them move as in a new world with these settings.
        """
        changes = setting_names(changes)
        of_task = {name: changes.pop(name) for name in dict(self._task.settings) if name in changes}
        refuse_foreign_settings(self._task, list(changes))
        if (drawn := self.channels.draws.given).keys() & of_task:
            changes.setdefault("episode_settings", drawn.without([*of_task, *changes]))
        given = {STORED_AS.get(name, name) for name, value in changes.items() if value is not None}
        is_first_budget = "station_power_w" in given and self.settings.station_power_w is None
        if is_first_budget and self.settings.max_power_w is not None and "max_power_w" not in changes:
            raise InputError(
                "each connection would keep its max_power_w under station_power_w; make the environment "
                "with a station_power_w, and then vary it"
            )
        channels, targets_nats = self.channels.changed(changes), [c.target_nats for c in self.connections]
        is_set = "target_nats" in changes or "connections" in changes
        is_set |= len(channels.connections) != len(targets_nats)
        is_set |= "target_kbps" in channels.settings.chosen()
        have_moved = not is_set and targets_nats != [c.target_nats for c in channels.connections]
        if have_moved and hold_targets is not False:
            channels = self.channels.changed(changes | {"target_nats": targets_nats})
        refuse_idle_settings(changes, channels.settings, self._task, self.others)
        unprepared = World(channels, self._task, self.others).shortened(
            self._most_frames or channels.episode_frames
        )
        return unprepared.prepared(self._task, of_task)

    def for_task(self, task: str | Task, **settings: Any) -> "World":
        """The same world in a `task`, given by name or as an object, with the task's own `settings`."""
        if task == self.task or task is self._task:
            return self.prepared(self._task, settings) if settings else self
        return self.prepared(task_named(task), settings)

    def prepared(self, task: Task, settings: dict[str, Any]) -> "World":
        """As `for_task` with this `task` and its `settings`, which always checks and prepares anew."""
        if task.team and self.others is not None:
            raise InputError("the team plays every connection, so there are no others")
        drawn = self.channels.draws.given
        refuse_foreign_settings(task, [*(name for name, value in self.settings if value is not None), *drawn])
        settings = settings | {
            name: own for name, own in drawn.typical().items() if name in dict(task.settings)
        }
        if self.settings.sinr_cap_db is not None and not (task.takes_sinr_cap or self.channels.is_exported):
            raise InputError(
                f"the oracle and the agents of the {task.name} task do not allow for sinr_cap_db; "
                "set sinr_cap_db=None, or play the sum-rate task"
            )
        own, channels = copy.copy(task), copy.copy(self.channels)
        own.settings = own.settings.replace(**settings) if settings else own.settings
        gradient_of = own.name if own.has_slopes else None
        task_settings = own.settings if dict(own.settings) else None
        channels.connections = [c.in_task(gradient_of, task_settings) for c in self.connections]
        channels.connections = with_state(own, own.prepare(channels))
        _require_drawable(channels, own, self.others)
        return World(channels, own, self.others, self._most_frames)


def _require_drawable(channels: Channels, task: Task, others: Any) -> None:
    """Each extreme of the `episode_settings` must suit the task, and each setting must have an effect."""
    draws = channels.draws
    for name in draws.given:
        for place, value in enumerate(draws.given.extremes(name)):
            own, extreme = copy.copy(task), channels
            with drawing({name: value}):
                if name in draws.extremes:
                    extreme = channels.rebuilt(draws.extremes[name][place])
                else:
                    own.settings = own.settings.replace(**{name: value})
                own.prepare(extreme)
            if extreme.stations != channels.stations:
                raise InputError(
                    f"episode_settings: {name} cannot be drawn, since it decides who serves whom"
                )
            if reason := idle_settings(extreme.settings, own, others).get(name):
                raise InputError(f"episode_settings: {name} has no effect {reason}; leave it out")


def idle_settings(settings: Settings, task: Task, others: Any) -> dict[str, str]:
    """Those that can change nothing here, with the reason."""
    changed = settings.changed()
    has_no_background = task.team or not isinstance(others, dict | None)
    layout, fading = changed.get("layout", "uplink"), changed.get("fading", "jakes")
    is_moving = "moving" in changed
    is_placed_otherwise = changed.keys() & {"positions_m", "layout", "users_per_cell"}
    is_admitting = getattr(settings, "admission", True) and not is_placed_otherwise
    of_taps = ["profile", "delay_spread_s", "tap_delays_s", "tap_powers_db"]
    of_path_loss = [
        "path_loss",
        "mast_height_m",
        "handset_height_m",
        "noise_density_dbm_hz",
        "noise_figure_db",
    ]
    reasons = [
        (["tolerance_factor"], "tolerance" in changed, "beside tolerance"),
        (["gradient_noise_tails"], "gradient_noise" not in changed, "without gradient_noise"),
        (["mean_on_frames"], "mean_off_frames" not in changed, "without mean_off_frames"),
        (["target_hold_frames"], "target_swing" not in changed, "without target_swing"),
        (["headroom_db"], not is_admitting, "without admission"),
        (of_taps, fading != "jakes", f"with fading='{fading}'"),
        (
            ["speed_kmh", "random_speeds"],
            fading == "independent" and not is_moving,
            "with fading='independent'",
        ),
        (["handover_margin_db", "handover_time_s"], not is_moving, "without moving=True"),
        (["handover_margin_db", "handover_time_s"], layout != "downlink", "without layout='downlink'"),
        ([*of_taps, "fading"], "channel_model" in changed, "beside channel_model"),
        (["area_side_m", "pair_distance_m"], layout != "pairs", "without layout='pairs'"),
        (["cells", "cell_radius_m"], layout in ("pairs", "symmetric"), f"with layout='{layout}'"),
        (of_path_loss, layout == "symmetric", "with layout='symmetric', where antenna_gain_db is the SNR"),
        (
            ["background", "background_eta", "background_exponent"],
            has_no_background,
            "where nobody else runs MXL",
        ),
        (list(task.unused_settings), True, f"in the {task.name} task"),
    ]
    return {name: reason for names, holds, reason in reasons if holds for name in names if name in changed}


def refuse_idle_settings(given: Collection[str], settings: Settings, task: Task, others: Any) -> None:
    """Only those `given` as keywords: a preset or a file may well hold some that are overridden."""
    for name in given:
        if STORED_AS.get(name, name) in (settings.episode_settings or ()):
            raise InputError(f"{name} has no effect, since episode_settings draws it; leave one of them out")
    for name, reason in idle_settings(settings, task, others).items():
        if name in map(STORED_AS.get, given, given):
            raise InputError(f"{name} has no effect {reason}; leave it out")
