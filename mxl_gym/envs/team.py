"""All connections as one controller meets them: their spaces and codecs, side by side."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from mxl_gym.envs.observations import Feedback
from mxl_gym.envs.seat import Seat, marked
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers


def _parts(values: ArrayLike, sizes: list[int], what: str) -> list[Array]:
    array = np.asarray(values)
    if array.shape[-1:] != (sum(sizes),):
        is_of_one = array.ndim > 0 and array.shape[-1] in sizes
        advice = "; mxl_agents.TeamAgent gives each connection a copy of an agent for one" * is_of_one
        raise InputError(f"{what} of this team has {sum(sizes)} numbers; got shape {array.shape}{advice}")
    return [array[..., first:stop] for first, stop in pairwise(accumulate(sizes, initial=0))]


class TeamFeedback:
    """A team's observations in physical units, as `Team.decode` gives them.

    Args:
        connections: each one's own.

    Attributes:
        connections: each one's `Feedback`.
        frames: how many have been played, with the observations' leading axes (...).
        nominal_power_w: (..., U).
    """

    def __init__(self, connections: list[Feedback]) -> None:
        self.connections, self.frames = connections, connections[0].frames
        self.nominal_power_w = self.stacked("nominal_power_w")

    def stacked(self, name: str) -> Array:
        """The number `name` of each connection's `Feedback`, such as "rate_nats", as (..., U)."""
        return np.stack([getattr(own, name) for own in self.connections], axis=-1)

    @cached_property
    def links(self) -> Array:
        """(..., receiver, transmitter, K, N, M) at a noise power of 1, padded to the most antennas."""
        rows = [own.links for own in self.connections]
        *batch, users, count, _, m = rows[0].shape
        links = np.zeros((*batch, users, users, count, max(row.shape[-2] for row in rows), m), complex)
        for receiver, row in enumerate(rows):
            links[..., receiver, :, :, : row.shape[-2], :] = row
        return links


class Team:
    """What a `Seat` is to one connection. Observations and actions are the connections' own, concatenated.

    Args:
        seats: of all connections, in order.

    Attributes:
        seats: likewise.
        feedback: the kind that they all have.
        observation_size: the sum of theirs.
        action_size: likewise.
    """

    def __init__(self, seats: Sequence[Seat]) -> None:
        self.seats, self.feedback = list(seats), seats[0].feedback
        self._observation_sizes = [seat.observation_size for seat in seats]
        self._action_sizes = [seat.action_size for seat in seats]
        self.observation_size, self.action_size = sum(self._observation_sizes), sum(self._action_sizes)

    def new_observation_space(self) -> Box:
        """A float32 box of `observation_size`."""
        bounds = np.concatenate([seat.new_observation_space().high for seat in self.seats])
        return marked(Box(-bounds, bounds, dtype=np.float32), self.seats)

    def new_action_space(self) -> Box:
        """A float32 box of `action_size`, from -1 to 1."""
        return marked(Box(-1.0, 1.0, (self.action_size,), np.float32), self.seats)

    def split_observation(self, observation: ArrayLike) -> list[Array]:
        """Each connection's part of an `observation`, (..., observation size)."""
        return _parts(observation, self._observation_sizes, "an observation")

    def split_action(self, action: ArrayLike) -> list[Array]:
        """Each connection's part of an `action`, (..., action size)."""
        return _parts(action, self._action_sizes, "an action")

    def gave(self, observation: Array) -> bool:
        """Whether an `observation`, or a batch, looks as this team gives them: not normalised or stacked."""
        if observation.shape[-1:] != (self.observation_size,):
            return False
        return all(map(Seat.gave, self.seats, self.split_observation(observation)))

    def decode(self, observation: ArrayLike) -> TeamFeedback:
        """An `observation`, (..., observation size), in physical units."""
        return TeamFeedback(list(map(Seat.decode, self.seats, self.split_observation(observation))))

    def encode(self, covariance: ArrayLike, nominal_power_w: Numbers, check: bool = True) -> Array:
        """The actions that play these covariances.

        Args:
            covariance: (..., U, K, M, M) in W, padded with zeros to the most antennas.
            nominal_power_w: the episode's, (..., U).
            check: refuse a covariance that is not feasible.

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
        for u, seat in enumerate(self.seats):
            own, m = blocks[..., u, :, :, :], seat.tx_antennas
            try:
                if check and (own[..., m:, :].any() or own[..., m:].any()):
                    raise InputError(f"it has {m} antennas, and the covariance is not zero beyond them")
                actions.append(seat.encode(own[..., :m, :m], nominal_w[..., u], check))
            except InputError as error:
                raise InputError(f"connection {u}: {error}") from None
        return np.concatenate(actions, axis=-1)
