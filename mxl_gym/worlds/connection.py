"""The fixed facts of each connection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mxl_gym.control.scheduling import top_sinr
from mxl_gym.control.stations import Stations
from mxl_gym.control.utility import Utility
from mxl_gym.errors import InputError
from mxl_gym.settings import Settings
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import Validated

_SET_BY_A_TASK = (
    "queue",
    "task_entries",
    "state_shapes",
    "weight",
    "csi",
    "reports_rate_gradient",
    "service",
)


class Queue(NamedTuple):
    """What a transmitter knows of its buffer, in the queue task.

    Attributes:
        load: the mean number of packets per frame. A packet holds `target_nats`.
        buffer_frames: it holds this many packets.
        holding_cost: what a nat costs for each frame that it waits, as a share of the tolerance.
        frame_duration_s: turns frames into a delay.
    """

    load: float
    buffer_frames: float
    holding_cost: float
    frame_duration_s: float


class Service(NamedTuple):
    """How the stations serve their users, in the cells task.

    Attributes:
        control: the kind of action: "power", "schedule" or "covariances".
        link: "mcs" or "shannon".
        csi: the links that they see: a "forecast", the "last" report, or the "current" ones.
        mcs_table: 1 or 2, as for `mxl_gym.control.mcs_table`.
        target_bler: the share of failed blocks that the outer loop aims at.
        outer_step_db: how far a failed block lowers its user's offset.
        frame_duration_s: turns a throughput into bits.
        file_bits: the size of a file; None where buffers are always full.
        places: how many users a station has room for, if they hand over; otherwise None.
    """

    control: str
    link: str
    csi: str
    mcs_table: int
    target_bler: float
    outer_step_db: float
    frame_duration_s: float
    file_bits: int | None = None
    places: int | None = None

    @property
    def sinr_cap(self) -> float:
        """The SINR whose Shannon rate is that of the highest MCS, as a ratio; infinite without an MCS."""
        return top_sinr(self.mcs_table if self.link == "mcs" else None)


@dataclass(frozen=True)
class Connection:
    """What a transmitter knows of itself before any episode."""

    SPACE_FIELDS: ClassVar[tuple[str, ...]] = ("subcarriers", "tx_antennas", "feedback", "projection")

    index: int
    subcarriers: int
    rx_antennas: int
    tx_antennas: int
    max_power_w: float
    target_nats: float
    utility: str | Utility
    subcarrier_caps_w: tuple[float, ...] | None
    subcarrier_spacing_hz: float
    projection: str
    feedback: str
    feedback_delay_frames: int
    gradient_noise: float = 0.0
    estimation_error: float = 0.0
    network_tx_antennas: tuple[int, ...] = ()
    queue: Queue | None = None
    task_entries: tuple[str, ...] = ()
    gradient_of: str | None = None
    task_settings: Validated | None = None
    sinr_cap_db: float | None = None
    weight: float = 1.0
    csi: str | None = None
    reports_rate_gradient: bool = False
    stations: Stations | None = None
    service: Service | None = None
    state_shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()

    def in_task(self, gradient_of: str | None, task_settings: Validated | None) -> Self:
        """A copy with a new task's `gradient_of` and `task_settings`, and nothing of an earlier task."""
        of_no_task = {name: getattr(Connection, name) for name in _SET_BY_A_TASK}
        return replace(self, gradient_of=gradient_of, task_settings=task_settings, **of_no_task)

    @property
    def has_links(self) -> bool:
        """Whether its observations hold the links into its receiver, or its handset's to each station."""
        return self.feedback == "links" or self.csi is not None

    @property
    def hands_over(self) -> bool:
        """Whether its network has shared stations that hand over."""
        return bool(self.stations and self.stations.hands_over)

    @property
    def seen_ends(self) -> int:
        """How many links it can see, which is one for each connection, or else for each station."""
        return self.stations.count if self.stations else len(self.network_tx_antennas)

    @property
    def dimensions(self) -> int:
        """K x M, the number of eigenmodes that a covariance has."""
        return self.subcarriers * self.tx_antennas

    @property
    def caps_w(self) -> Array | None:
        """The spectral mask as (K,) in W, or None."""
        return None if self.subcarrier_caps_w is None else np.array(self.subcarrier_caps_w)

    @property
    def space_meaning(self) -> dict[str, Any]:
        """The settings that decide what its actions and observations mean, in plain Python types."""
        meaning = {name: getattr(self, name) for name in self.SPACE_FIELDS}
        return meaning | {"task_entries": list(self.task_entries), "gradient_of": self.gradient_of}


def build_connections(
    settings: Settings,
    subcarriers: int,
    rx: Sequence[int],
    tx: Sequence[int],
    max_w: Array,
    targets_nats: Array,
    stations: Stations | None,
) -> list[Connection]:
    """The connections, from each one's antenna counts, power limit in W and target."""
    count = len(tx)
    utilities, delays = settings.each("utility", count), settings.each("feedback_delay_frames", count)
    caps_w = settings.caps_w(count, subcarriers)
    if settings.sinr_cap_db is not None and (streams := np.minimum(rx, tx)).max() > 1:
        u = int(streams.argmax())
        raise InputError(
            f"sinr_cap_db is for links with one stream, and connection {u} is {rx[u]}x{tx[u]} MIMO, which "
            "has no single SINR; set sinr_cap_db=None, or give one end a single antenna"
        )
    if stations and len(set(rx if stations.is_uplink else tx)) > 1:
        name = "rx_antennas" if stations.is_uplink else "tx_antennas"
        raise InputError(f"{name} are those of the stations, which must all have as many; give one number")
    noises, errors = settings.each("gradient_noise", count), settings.each("estimation_error", count)
    network_tx_antennas = tuple(map(int, tx))
    for utility, target_nats in zip(utilities, targets_nats, strict=True):
        if isinstance(utility, Utility):
            utility.check(4.0 * target_nats)
    return [
        Connection(
            index=u,
            subcarriers=subcarriers,
            rx_antennas=int(rx[u]),
            tx_antennas=int(tx[u]),
            max_power_w=float(max_w[u]),
            target_nats=float(targets_nats[u]),
            utility=utilities[u],
            subcarrier_caps_w=caps_w[u],
            subcarrier_spacing_hz=settings.subcarrier_spacing_hz,
            projection=settings.projection,
            feedback=settings.feedback,
            feedback_delay_frames=delays[u],
            gradient_noise=float(noises[u]),
            sinr_cap_db=settings.sinr_cap_db,
            network_tx_antennas=network_tx_antennas,
            estimation_error=float(errors[u]),
            stations=stations,
        )
        for u in range(count)
    ]
