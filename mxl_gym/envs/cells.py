"""The stations of the cells task as agents meet them: their spaces, and their actions and observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete, Space
from numpy.typing import ArrayLike

from mxl_gym.control import checks
from mxl_gym.control.stations import Stations
from mxl_gym.envs.actions import require_station_budgets
from mxl_gym.envs.cell_observations import CellFeedback, Places, observation_size, seen_users, user_entries
from mxl_gym.envs.observations import LOG_LIMIT
from mxl_gym.envs.seat import Seat, checked_actions, marked
from mxl_gym.envs.team import Team
from mxl_gym.errors import InputError
from mxl_gym.simulator.cells.state import even_shares_w
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.worlds.connection import Connection, Service

_SLACK = 1e-5  # of a station's power: how far rounding may take it over its budget


@dataclass(frozen=True)
class StationSeat(Seat):
    """The `Seat` of a base station in the cells task. Its `index` is the station's, and `max_power_w` too.

    It sees only its own users, and it numbers the stations from itself on, so all stations look alike.
    With handovers it has a fixed number of *places*, each of which is empty or holds a user.

    Attributes:
        network_rx_antennas: those of each user in the network. `rx_antennas` is the most of them.
    """

    SPACE_FIELDS: ClassVar[tuple[str, ...]] = (
        *Seat.SPACE_FIELDS,
        "rx_antennas",
        "control",
        "user_count",
        "seen_ends",
    )

    network_rx_antennas: tuple[int, ...] = ()

    @classmethod
    def of(cls, connections: Sequence[Connection], station: int, episode_frames: int) -> "StationSeat":
        """That of a `station`, from all `connections` of the network and its `episode_frames`."""
        own: dict[str, Any] = {
            "index": station,
            "rx_antennas": max(connection.rx_antennas for connection in connections),
            "network_rx_antennas": tuple(connection.rx_antennas for connection in connections),
            "task_entries": user_entries(connections[0]),
        }
        return cls(**vars(connections[0]) | own, episode_frames=episode_frames)

    @property
    def name(self) -> str:
        """As an agent of the PettingZoo game."""
        return f"station_{self.index}"

    @cached_property
    def users(self) -> tuple[int, ...]:
        """The numbers of the connections that it serves when an episode starts."""
        assert self.stations
        return tuple(u for u, station in enumerate(self.stations.of) if station == self.index)

    @property
    def user_count(self) -> int:
        """How many it serves; with handovers, its places."""
        assert self.service
        return self.service.places or len(self.users)

    def own_info(self, info: dict[str, Array]) -> dict[str, Array]:
        """Of a step's `info`, whose arrays are (U, ...) or (E, U, ...), the part for its users.

        With handovers it is for its places. An empty one has zeros, and `user` is each one's number, or -1.
        """
        axis = info["station"].ndim - 1
        if not self.hands_over:
            return {key: values.take(np.array(self.users, np.intp), axis) for key, values in info.items()}
        *rows, users = chosen = np.nonzero(info["station"] == self.index)
        places, shape = (*rows, info["place"][chosen]), (*info["station"].shape[:-1], self.user_count)
        own = {
            key: np.zeros((*shape, *values.shape[axis + 1 :]), values.dtype) for key, values in info.items()
        }
        for key, values in info.items():
            own[key][places] = values[chosen]
        own["user"] = np.full(shape, -1)
        own["user"][places] = users
        return own

    @property
    def control(self) -> str:
        """The kind of action."""
        assert self.service
        return self.service.control

    @property
    def action_size(self) -> int:
        """K, or with control="covariances" 1 + K M^2 for each user."""
        return self.user_count * super().action_size if self.control == "covariances" else self.subcarriers

    @property
    def observation_size(self) -> int:
        """The clock, and a part for each user."""
        return observation_size(self, self.user_count)

    def new_observation_space(self) -> Box:
        """A float32 box of `observation_size`."""
        bounds = np.full(self.observation_size, LOG_LIMIT, np.float32)
        bounds[0] = 1.0
        return marked(Box(-bounds, bounds, dtype=np.float32), [self])

    def new_action_space(self) -> Any:
        """A float32 box from -1 to 1, or with control="schedule" a `MultiDiscrete`."""
        return self._alone.new_action_space()

    @cached_property
    def _alone(self) -> "Cells":
        return Cells([self])

    def checked_action(self, action: ArrayLike, rows: tuple[int, ...] = ()) -> Array:
        """An `action`, or so many `rows` of them, as an array; or an error that says what is wrong."""
        return self._alone.checked_action(action, rows)

    def gave(self, observation: Array) -> bool:
        """Whether an `observation`, or a batch, looks raw: not normalised or stacked by a wrapper."""
        return self._alone.gave(observation)

    def decode(self, observation: ArrayLike) -> Any:
        """An `observation`, (..., observation size), as the `CellFeedback` of its own users."""
        return self._alone.decode(observation)

    def encode(self, covariance: ArrayLike, nominal_power_w: Numbers = 0.0, check: bool = True) -> Array:
        """As `Cells.encode`, for a `covariance` or other choice that has no axis of stations.

        A schedule counts its own users from 0. `nominal_power_w` is unused, and `check` is as there.
        """
        choice = checks.numbers("the choice", covariance)
        has_stations = self.control != "covariances" and choice.ndim
        return self._alone.encode(choice[..., None, :] if has_stations else choice, check=check)


class Cells(Team):
    """The `Team` of the cells task. Its seats are the S stations, and it sees all U users.

    Args:
        seats: each station's `StationSeat`, in order.

    Attributes:
        service: the `Service` that the stations give.
        stations: who serves whom, by the numbers that `encode` and `decode` use. With handovers, those number
            the places, station after station, so U is their count and this never changes.
    """

    stations: Stations

    def __init__(self, seats: Sequence[StationSeat]) -> None:
        super().__init__(seats)
        first, counts = seats[0], [seat.user_count for seat in seats]
        assert first.service
        self.service: Service = first.service
        self._station_seats, self._counts = list(seats), np.array(counts)
        whole = self.stations
        is_alone = len(seats) < whole.count and counts[0]  # one station, which comes first in its own view
        if first.hands_over or is_alone:
            of = np.repeat(range(len(seats)), counts)
            self.stations = Stations(tuple(of.tolist()), whole.count, power_w=whole.power_w)
        self._users = np.argsort(self.stations.of, kind="stable")[: sum(counts)]  # station by station
        shares_w = even_shares_w(whole)
        self._nominal_w = np.roll(shares_w, -first.index)[list(self.stations.of)]

    @cached_property
    def places(self) -> Places:
        """Where each user's numbers lie in an observation."""
        first = self._station_seats[0]
        numbers = np.array([u for seat in self._station_seats for u in seat.users], np.intp)
        return seen_users(
            first, self._counts.tolist(), self._users, np.sort(numbers), first.network_rx_antennas
        )

    def new_action_space(self) -> Space[Any]:
        """A float32 box from -1 to 1, or with control="schedule" a `MultiDiscrete`."""
        if self.service.control != "schedule":
            return super().new_action_space()
        return marked(MultiDiscrete(np.repeat(self._counts + 1, self.seats[0].subcarriers)), self.seats)

    def checked_action(self, action: ArrayLike, rows: tuple[int, ...] = ()) -> Array:
        """An `action`, or so many `rows` of them, as an array; or an error that says what is wrong."""
        array = checked_actions(action, (*rows, self.action_size))
        if self.service.control == "schedule":
            most = np.repeat(self._counts, self.seats[0].subcarriers)
            if (wrong := (array < 0) | (array > most) | (array % 1 != 0)).any():
                place = np.argwhere(wrong)[0].tolist()
                raise InputError(
                    f"the action is {array[*place]} at index {place}; a schedule has 0 for nobody, or "
                    f"one of the station's users from 1 to {most[place[-1]]}"
                )
        return array

    def by_seat(self, info: dict[str, Array]) -> dict[str, Array]:
        """The arrays (E, U, ...) of a step's `info`, as each `StationSeat.own_info`: (E, S, users, ...)."""
        if not self.seats[0].hands_over:
            return {key: values[:, self._users.reshape(len(self.seats), -1)] for key, values in info.items()}
        parts = [seat.own_info(info) for seat in self._station_seats]
        return {key: np.stack([part[key] for part in parts], axis=1) for key in parts[0]}

    def gave(self, observation: Array) -> bool:
        """Whether an `observation`, or a batch, looks raw: not normalised or stacked by a wrapper."""
        return observation.shape[-1:] == (self.observation_size,) and self.places.holds(observation)

    def decode(self, observation: ArrayLike) -> Any:
        """An `observation`, (..., observation size), as a `CellFeedback`."""
        values = checks.numbers("an observation", observation, real=True)
        if values.shape[-1:] != (self.observation_size,):
            raise InputError(
                f"an observation here has {self.observation_size} numbers; got shape {values.shape}"
            )
        if not self.places.holds(values):
            raise InputError("this is not an observation as the environment gave it; was it normalised?")
        return CellFeedback(self.seats[0], self.stations, self.places, values)

    def encode(self, covariance: ArrayLike, nominal_power_w: Numbers = 0.0, check: bool = True) -> Array:
        """The actions that play a choice.

        Args:
            covariance: the choice, by the kind of `control`. For "power", the powers (..., S, K) in W. For
                "schedule", the users (..., S, K) by their numbers, with -1 for nobody. For "covariances",
                (..., U, K, M, M) in W.
            nominal_power_w: unused, since it is a station's even share in every episode.
            check: refuse a choice that is not feasible.

        Returns:
            (..., action size).
        """
        control, (count, m) = self.service.control, (self.seats[0].subcarriers, self.seats[0].tx_antennas)
        shape = (len(self._users), count, m, m) if control == "covariances" else (len(self.seats), count)
        choice = checks.numbers(
            f"the choice under control='{control}'", covariance, real=control != "covariances"
        )
        if choice.shape[-len(shape) :] != shape:
            raise InputError(
                f"under control='{control}', a choice must have shape {shape}, not {choice.shape}"
            )
        encoders = {"power": self._levels, "schedule": self._own_numbers, "covariances": self._blocks}
        return encoders[control](choice, check).reshape(*choice.shape[: -len(shape)], -1)

    def _levels(self, powers_w: Array, check: bool) -> Array:
        count, budget_w = powers_w.shape[-1], self.stations.power_w
        spent_w = np.sum(checks.amounts("the powers", powers_w), axis=-1).max() if check else 0.0
        if spent_w > budget_w * (1 + _SLACK):
            raise InputError(f"a station would spend {spent_w:.6g} W; station_power_w is {budget_w:.6g}")
        ratios = (powers_w * (count / budget_w)).astype(np.float32)
        above = np.log(np.maximum(ratios, 1.0)) / math.log(max(count, 2))
        return np.minimum(np.minimum(ratios, 1.0) - 1.0 + above, 1.0)

    def _own_numbers(self, users: Array, check: bool) -> Array:
        station_of = np.array(self.stations.of)
        if check and not np.isin(users, range(-1, len(self._users))).all():
            raise InputError(f"a schedule holds the users' numbers up to {len(self._users) - 1}, or -1")
        users = users.astype(np.intp)
        if check and ((users >= 0) & (station_of[users] != np.arange(len(self.seats))[:, None])).any():
            raise InputError("the schedule has a station serve another's user")
        return np.where(users >= 0, self.stations.places[users] + 1, 0)

    def _blocks(self, covariances: Array, check: bool) -> Array:
        actions = Seat.encode(self.seats[0], covariances, self._nominal_w, check)
        if check:
            require_station_budgets(self.stations, covariances)
        return actions[..., self._users, :]


def team_from(seats: Sequence[Seat]) -> Team:
    """The `Team` of these `seats`, which are all that a network has; for stations, their `Cells`."""
    stations = [seat for seat in seats if isinstance(seat, StationSeat)]
    return Cells(stations) if stations else Team(seats)


def seat_count(connections: Sequence[Connection]) -> int:
    """One for each connection, or in the cells task for each station."""
    return connections[0].seen_ends if connections[0].service else len(connections)


def seat_at(connections: Sequence[Connection], index: int, episode_frames: int) -> Seat:
    if connections[0].service:
        return StationSeat.of(connections, index, episode_frames)
    return Seat(**vars(connections[index]), episode_frames=episode_frames)
