"""Base stations that serve several connections: which link is whose, and what they share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.control import checks
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import whole_number


@dataclass(frozen=True)
class Stations:
    """Which station serves each of U connections. The other end of a connection is a handset of its own.

    Links are (receiver, transmitter): (U, S) in a downlink, and (S, U) in an uplink. Wherever this may be
    None, each connection has both ends to itself, and links are (U, U). An environment's is `seat.stations`.

    Attributes:
        of: each connection's station, from 0.
        count: S. A station that serves nobody is silent.
        is_uplink: the stations receive.
        is_successive: in an uplink, a station decodes its connections in the order of their numbers, and
            subtracts each. Otherwise all others are noise.
        power_w: in a downlink, what a station may spend on all its connections together.
        hands_over: connections change stations as they move, and `of` says only where they start. Functions
            of links then take those of one frame, from `serving`.
    """

    of: tuple[int, ...]
    count: int
    is_uplink: bool = False
    is_successive: bool = False
    power_w: float = math.inf
    hands_over: bool = False

    def __post_init__(self) -> None:
        numbers = checks.shaped("of", self.of, ("U",), real=True)
        if numbers.dtype.kind not in "iu" or not 0 <= numbers.min() <= numbers.max() < self.count:
            raise InputError(f"of must give each connection's station, from 0 to {self.count - 1}")
        if self.is_successive and not self.is_uplink:
            raise InputError("is_successive needs is_uplink: a handset decodes only its own connection")
        checks.amounts("power_w", self.power_w, positive=True, unbounded=True)
        if self.has_budget and self.is_uplink:
            raise InputError("power_w is for a downlink: in an uplink the stations do not send")
        object.__setattr__(self, "of", tuple(numbers.tolist()))

    @property
    def has_budget(self) -> bool:
        """Whether `power_w` is a limit."""
        return self.power_w < math.inf

    @cached_property
    def _numbers(self) -> Array:
        return np.array(self.of, np.intp)

    @cached_property
    def places(self) -> Array:
        """Each connection's number among those of its station, (U,) from 0."""
        return np.tril(self._numbers[:, None] == self._numbers, -1).sum(axis=1)

    def serving(self, of: ArrayLike) -> "Stations":
        """The same stations while they serve as `of`, (U,), says: a step's `info["station"]`, for one."""
        if np.shape(of) != (len(self.of),):
            raise InputError(f"of must give the station of each of {len(self.of)} connections")
        return replace(self, of=tuple(np.asarray(of).tolist()), hands_over=False)

    def require_fixed(self) -> None:
        """Refuse them if they hand over, since `of` may then be out of date."""
        if self.hands_over:
            raise InputError(
                "these stations hand over, so who serves whom differs by frame; "
                'give stations.serving(info["station"]), or set moving=False'
            )

    def totals(self, values: Array) -> Array:
        """The sums (..., S) of `values` (..., U) over each station's connections."""
        sums = np.zeros((*values.shape[:-1], self.count))
        np.add.at(sums.T, self._numbers, values.T)
        return sums

    def shares(self, asked_w: Array) -> Array:
        """What each connection gets of the power `asked_w`, (..., U): 1, or less if its station runs out."""
        return np.minimum(self.power_w / np.maximum(self.totals(asked_w), 1e-200), 1.0)[..., self._numbers]


def _require_stations(stations: object, connections: int | None = None) -> None:
    if not isinstance(stations, Stations | None):
        raise InputError(f"stations must be a seat's `stations` or None, not {type(stations).__name__}")
    if stations and connections not in (None, len(stations.of)):
        raise InputError(f"these stations serve {len(stations.of)} connections, not {connections}")


def ends_of(stations: Stations | None, connections: int) -> tuple[Array, Array]:
    """The receiver and the transmitter of each of so many `connections` at these `stations`, both (U,)."""
    own = np.arange(whole_number("connections", connections, 2**31))
    _require_stations(stations, connections)
    if stations is None:
        return own, own
    return (np.array(stations.of), own) if stations.is_uplink else (own, np.array(stations.of))


def end_counts(stations: Stations | None, connections: int) -> tuple[int, int]:
    """How many receivers and transmitters so many `connections` at these `stations` have."""
    _require_stations(stations, whole_number("connections", connections, 2**31))
    if stations is None:
        return connections, connections
    return (stations.count, connections) if stations.is_uplink else (connections, stations.count)


def connection_count(stations: Stations | None, ends: tuple[int, ...]) -> int:
    """U, for links between so many receivers and transmitters. Any that do not fit are refused."""
    _require_stations(stations)
    if stations:
        stations.require_fixed()
    connections = ends[0] if stations is None else len(stations.of)
    if stations is None and ends[0] != ends[1]:
        raise InputError(
            f"links must have as many receivers as transmitters, not {ends[0]} and {ends[1]}; where a "
            "station serves several connections, give the seat's `stations`"
        )
    if (expected := end_counts(stations, connections)) != tuple(ends):
        raise InputError(f"these stations have {expected} receivers and transmitters, and the links {ends}")
    return connections


def full_powers_w(stations: Stations | None, max_power_w: ArrayLike) -> Array:
    """What the connections get from their `stations` if all ask for their `max_power_w`, (U,)."""
    asked_w = checks.shaped("max_power_w", checks.amounts("max_power_w", max_power_w), ("U",))
    _require_stations(stations, len(asked_w))
    return asked_w if stations is None else asked_w * stations.shares(asked_w)


def by_connection(stations: Stations | None, links: Array) -> Array:
    """Links (T, receiver, transmitter, ...) as (T, U, U, ...), with zeros for what decoding subtracts."""
    if stations is None:
        return links
    receivers, transmitters = ends_of(stations, len(stations.of))
    square = links[:, receivers[:, None], transmitters]
    if stations.is_successive:
        square[:, np.tril(receivers[:, None] == receivers, -1)] = 0.0
    return square


def end_antennas(
    stations: Stations | None, rx: Sequence[int], tx: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Those of each receiver and of each transmitter, from those of each connection."""
    if stations is None:
        return list(rx), list(tx)
    if stations.is_uplink:
        return [rx[0]] * stations.count, list(tx)
    return list(rx), [tx[0]] * stations.count
