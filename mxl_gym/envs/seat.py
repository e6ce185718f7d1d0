"""A connection as an agent meets it: its spaces and its two codecs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike

from mxl_gym.envs import actions
from mxl_gym.envs.observations import PARTS, Feedback, is_observation, observation_bounds, observation_size
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.worlds.connection import Connection

_Space = TypeVar("_Space", bound=Space[Any])
FEEDBACK_KINDS = tuple(PARTS)  # each holds all that those before it do


def checked_actions(actions: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The actions as an array of finite real numbers, or an error that says what is wrong with them."""
    try:
        array = np.asarray(actions)
    except (TypeError, ValueError):
        raise InputError(f"an action must be an array of shape {shape}") from None
    if array.dtype.kind not in "fiu":
        hint = "; `encode` turns a covariance into an action" if array.dtype.kind == "c" else ""
        raise InputError(f"an action must hold real numbers, not {array.dtype}{hint}")
    if array.shape != shape:
        raise InputError(f"an action must have shape {shape}, not {array.shape}")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise InputError(
            f"the action is NaN or infinite at index {np.argwhere(~np.isfinite(array))[0].tolist()}"
        )
    return array


def marked(space: _Space, connections: Sequence[Connection]) -> _Space:
    """The space, with each connection's `space_meaning` as `mxl_gym_seats`.

    A saved Stable-Baselines3 model keeps its spaces, and nothing else of its environment.
    """
    vars(space)["mxl_gym_seats"] = [own.space_meaning for own in connections]
    return space


@dataclass(frozen=True)
class Seat(Connection):
    """One connection as its agent sees it: its sizes and limits, with `encode` and `decode`.

    It holds nothing about an episode except its length, so it tells an agent nothing about the channel. Get
    it from `seat_of(env)` or `env.unwrapped.seat`.

    Attributes:
        index: the connection's number, from 0.
        subcarriers: K, their number.
        rx_antennas: N, the number of receive antennas.
        tx_antennas: M, the number of transmit antennas.
        max_power_w: the power limit.
        target_nats: the rate target, before any change by `target_swing`.
        utility: "target", "linear", "log" or a `Utility`.
        subcarrier_caps_w: the spectral mask as K numbers, or None.
        subcarrier_spacing_hz: a rate in bit/s is nats times this over ln 2.
        projection: how an action becomes a covariance.
        feedback: one of `FEEDBACK_KINDS`.
        feedback_delay_frames: extra frames before a report arrives.
        gradient_noise: the rms spectral norm of the noise on its gradient.
        estimation_error: the rms error of its channel estimates, over the channel's rms.
        network_tx_antennas: every connection's M, which gives the shape of the observed links.
        queue: its `Queue` in the queue task, and otherwise None.
        task_entries: the names of what its task adds at the end of an observation, one for each number.
        gradient_of: the task whose `slopes` give its gradient, or None for the single task's gradient.
        task_settings: its `Task.settings`, or None if the task has none.
        sinr_cap_db: above this SINR a subcarrier's rate grows no further; or None.
        weight: of its rate, in the sum-rate task.
        csi: in the sum-rate task, whether it sees the "current" or the "last" links; otherwise None.
        reports_rate_gradient: its reports hold dR/dQ at every rate, and not only below a target.
        stations: the network's `mxl_gym.control.Stations`, or None where each connection has both ends to
            itself. A station that runs out of power scales down all that its connections ask for.
        service: the stations' `Service` in the cells task, and otherwise None.
        state_shapes: the name and the shape of each entry that it sees of a task's `initial_state`.
        episode_frames: the length of an episode, or None if it is unknown. Only `seat_of(env)` sees the step
            limit of a `TimeLimit` wrapper.
    """

    episode_frames: int | None = None

    @property
    def seats(self) -> "list[Seat]":
        """Itself alone, so that it reads as a `Team` does."""
        return [self]

    @property
    def name(self) -> str:
        """As an agent of the PettingZoo game."""
        return f"connection_{self.index}"

    @property
    def action_size(self) -> int:
        """1 + K M^2."""
        return 1 + self.dimensions * self.tx_antennas

    @property
    def observation_size(self) -> int:
        """8, plus K M^2 for each matrix that it observes, plus any links and `task_entries`."""
        return observation_size(self)

    def new_observation_space(self) -> Box:
        """A float32 box of `observation_size`."""
        bounds = observation_bounds(self)
        return marked(Box(-bounds, bounds, dtype=np.float32), [self])

    def new_action_space(self) -> Box:
        """A float32 box of `action_size`, from -1 to 1."""
        return marked(Box(-1.0, 1.0, (self.action_size,), np.float32), [self])

    def checked_action(self, action: ArrayLike, rows: tuple[int, ...] = ()) -> Array:
        """An `action`, or so many `rows` of them, as an array; or an error that says what is wrong."""
        return checked_actions(action, (*rows, self.action_size))

    def gave(self, observation: Array) -> bool:
        """Whether an `observation`, or a batch, looks raw: not normalised or stacked by a wrapper."""
        return is_observation(self, observation)

    def decode(self, observation: ArrayLike) -> Feedback:
        """An `observation`, (..., observation size), in physical units."""
        return Feedback(self, observation)

    def encode(self, covariance: ArrayLike, nominal_power_w: Numbers, check: bool = True) -> Array:
        """The actions that play these covariances.

        Args:
            covariance: (..., K, M, M) in W.
            nominal_power_w: the episode's, from `Feedback`: a number or (...).
            check: refuse a covariance that is not feasible. It is quicker without.

        Returns:
            float32 (..., action size).
        """
        covariance = actions.checked_covariance(self, covariance) if check else np.asarray(covariance)
        return actions.encode(self, covariance, nominal_power_w)
