"""All connections as one controller meets them: their spaces and codecs, side by side."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike

from mxl_gym.control.stations import Stations
from mxl_gym.envs.actions import encode_scaled, require_station_budgets
from mxl_gym.envs.observations import (
    CLOCK,
    FRESH,
    HEADROOM,
    Feedback,
    read_headers,
    read_links,
    read_stations,
)
from mxl_gym.envs.seat import Seat, checked_actions, marked
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers


def _whole(values: ArrayLike, sizes: list[int], what: str) -> Array:
    array = np.asarray(values)
    if array.shape[-1:] != (sum(sizes),):
        is_of_one = array.ndim > 0 and array.shape[-1] in sizes
        advice = "; mxl_agents.TeamAgent gives each connection a copy of an agent for one" * is_of_one
        raise InputError(f"{what} of this team has {sum(sizes)} numbers; got shape {array.shape}{advice}")
    return array


def _parts(values: ArrayLike, sizes: list[int], what: str) -> list[Array]:
    array = _whole(values, sizes, what)
    return [array[..., first:stop] for first, stop in pairwise(accumulate(sizes, initial=0))]


class TeamFeedback:
    """A team's observations in physical units, as `Team.decode` gives them.

    Args:
        connections: each connection's `Feedback`.
        stations: the team's.

    Attributes:
        frames: how many have been played, with the observations' leading axes (...).
        nominal_power_w: (..., U).
        fresh: (..., U), whether a report has just arrived.
    """

    def __init__(self, connections: list[Feedback], stations: Stations | None = None) -> None:
        self._connections, self.frames, self._stations = connections, connections[0].frames, stations
        self.nominal_power_w, self.fresh = self.stacked("nominal_power_w"), self.stacked("fresh")

    @cached_property
    def connections(self) -> list[Feedback]:
        """Each one's `Feedback`."""
        return self._connections

    def stacked(self, name: str) -> Array:
        """The number `name` of each connection's `Feedback`, such as "rate_nats", as (..., U)."""
        return np.stack([getattr(own, name) for own in self.connections], axis=-1)

    @cached_property
    def own_links(self) -> Array:
        """Each connection's `Feedback.links`, (..., U, other end, K, N, M), padded to the most antennas."""
        rows = [own.links for own in self.connections]
        *batch, ends, count, _, m = rows[0].shape
        links = np.zeros((*batch, len(rows), ends, count, max(row.shape[-2] for row in rows), m), complex)
        for u, row in enumerate(rows):
            links[..., u, :, :, : row.shape[-2], :] = row
        return links

    @property
    def links(self) -> Array:
        """(..., receiver, transmitter, K, N, M) at a noise power of 1, padded to the most antennas."""
        return self.as_links(self.own_links)

    @cached_property
    def station_of(self) -> Array:
        """Each connection's `Feedback.station`, (..., U), for `Stations.serving`."""
        return self.stacked("station")

    def as_links(self, own_links: Array) -> Array:
        """Values in the order of `own_links`, in that of `links`. Only a shared uplink's differ."""
        return own_links.swapaxes(-5, -4) if self._stations and self._stations.is_uplink else own_links


class _AlikeFeedback(TeamFeedback):
    """Of connections with the same antennas. It decodes all at once, and each one's own only if asked."""

    def __init__(self, seats: list[Seat], values: Array, scales: Array) -> None:
        self._seats, self._values = seats, values  # (..., U, observation size)
        self._stations = seats[0].stations
        header = read_headers(values, scales, seats[0].dimensions)
        self.frames, self.fresh = header[CLOCK, ..., 0].astype(np.int64), header[FRESH] > 0.5
        self.nominal_power_w = header[HEADROOM]

    @cached_property
    def connections(self) -> list[Feedback]:
        return [seat.decode(self._values[..., u, :]) for u, seat in enumerate(self._seats)]

    @cached_property
    def own_links(self) -> Array:
        return read_links(self._seats[0], self._values, self.nominal_power_w)

    @cached_property
    def station_of(self) -> Array:
        first = self._seats[0]
        return read_stations(first, self._values) if first.hands_over else self.stacked("station")


class Team:
    """The `Seat` of every connection. A team's observation and action are theirs, concatenated.

    Args:
        seats: of all connections, in order.

    Attributes:
        seats: as they were given.
        feedback: the kind that they all have.
        has_links: whether their observations hold the links.
        stations: who serves whom, as in each seat.
        observation_size: the sum of the connections' sizes.
        action_size: the sum of the connections' sizes.
    """

    def __init__(self, seats: Sequence[Seat]) -> None:
        self.seats, self.feedback = list(seats), seats[0].feedback
        self._observation_sizes = [seat.observation_size for seat in seats]
        self._action_sizes = [seat.action_size for seat in seats]
        self.observation_size, self.action_size = sum(self._observation_sizes), sum(self._action_sizes)
        self.has_links, self.stations = seats[0].has_links, seats[0].stations
        sizes = {(seat.rx_antennas, seat.tx_antennas, seat.observation_size) for seat in seats}
        self._are_alike = len(sizes) == 1
        self._scales = np.array([(seat.max_power_w, seat.target_nats) for seat in seats], float)

    def new_observation_space(self) -> Box:
        """A float32 box of `observation_size`."""
        bounds = np.concatenate([seat.new_observation_space().high for seat in self.seats])
        return marked(Box(-bounds, bounds, dtype=np.float32), self.seats)

    def new_action_space(self) -> Space[Any]:
        """A float32 box of `action_size`, from -1 to 1."""
        return marked(Box(-1.0, 1.0, (self.action_size,), np.float32), self.seats)

    def split_observation(self, observation: ArrayLike) -> list[Array]:
        """Each connection's part of an `observation`, (..., observation size)."""
        return _parts(observation, self._observation_sizes, "an observation")

    def split_action(self, action: ArrayLike) -> list[Array]:
        """Each connection's part of an `action`, (..., action size)."""
        return _parts(action, self._action_sizes, "an action")

    def checked_action(self, action: ArrayLike, rows: tuple[int, ...] = ()) -> Array:
        """An `action`, or so many `rows` of them, as an array; or an error that says what is wrong."""
        return checked_actions(action, (*rows, self.action_size))

    def by_seat(self, info: dict[str, Array]) -> dict[str, Array]:
        """The arrays (E, U, ...) of a step's `info`, as (E, seats, ...)."""
        return info

    def gave(self, observation: Array) -> bool:
        """Whether an `observation`, or a batch, looks raw: not normalised or stacked by a wrapper."""
        if observation.shape[-1:] != (self.observation_size,):
            return False
        return all(map(Seat.gave, self.seats, self.split_observation(observation)))

    def decode(self, observation: ArrayLike) -> TeamFeedback:
        """An `observation`, (..., observation size), in physical units."""
        if not self._are_alike:
            return TeamFeedback(
                list(map(Seat.decode, self.seats, self.split_observation(observation))), self.stations
            )
        values = np.array(_whole(observation, self._observation_sizes, "an observation"), float, order="C")
        return _AlikeFeedback(
            self.seats, values.reshape(*values.shape[:-1], len(self.seats), -1), self._scales
        )

    def encode(self, covariance: ArrayLike, nominal_power_w: Numbers, check: bool = True) -> Array:
        """The actions that play these covariances.

        Args:
            covariance: (..., U, K, M, M) in W, padded with zeros to the most antennas.
            nominal_power_w: the episode's, (..., U).
            check: refuse covariances that are not feasible, alone or together at a station. Stations that
                hand over are not checked, and scale down what they cannot afford.

        Returns:
            float32 (..., action size).
        """
        m = max(seat.tx_antennas for seat in self.seats)
        shape, actions = (len(self.seats), self.seats[0].subcarriers, m, m), []
        try:
            blocks = np.asarray(covariance, complex)
            nominal_w = np.broadcast_to(nominal_power_w, blocks.shape[:-3])
        except (TypeError, ValueError):
            blocks = np.zeros(0)
        if blocks.shape[-4:] != shape:
            raise InputError(f"a team's covariances must have shape {shape}, with a nominal power for each")
        if self._are_alike and self.seats[0].projection == "scaled" and not check:
            return encode_scaled(blocks, self._scales[:, 0].copy(), nominal_w).reshape(*blocks.shape[:-4], -1)
        for u, seat in enumerate(self.seats):
            own, m = blocks[..., u, :, :, :], seat.tx_antennas
            try:
                if check and (own[..., m:, :].any() or own[..., m:].any()):
                    raise InputError(f"it has {m} antennas, and the covariance is not zero beyond them")
                actions.append(seat.encode(own[..., :m, :m], nominal_w[..., u], check))
            except InputError as error:
                raise InputError(f"connection {u}: {error}") from None
        if check and self.stations and not self.stations.hands_over:
            require_station_budgets(self.stations, blocks)
        return np.concatenate(actions, axis=-1)
