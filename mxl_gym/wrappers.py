"""Wrappers for trainers that want named observations or discrete actions.

Each takes a single or a vector environment of Gymnasium, in any task.
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorObservationWrapper
from gymnasium.vector.utils import batch_space

from mxl_gym.envs.arguments import interface_of
from mxl_gym.envs.entries import PADDING, entry_places
from mxl_gym.envs.seat import Seat, checked_actions, marked
from mxl_gym.envs.team import Team
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import whole_number

__all__ = ["DictObservation", "DiscretePower"]

_MOST_LEVELS = 1_000_000


def _controller(env: Any, wrapper: str) -> Seat | Team:
    if not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(
            f"{wrapper} wraps an environment from gym.make or gym.make_vec, not {type(env).__name__}"
        )
    return interface_of(env).seat


class _Entries:
    """Turns observations (..., size) into dicts."""

    def __init__(self, env: Any, space: Any) -> None:
        controller = _controller(env, "DictObservation")
        if space.shape != (controller.observation_size,):
            raise InputError(
                "DictObservation needs the entries in their places; put it beneath the other wrappers"
            )
        self._places = entry_places(controller)
        lows, highs = self._split(space.low, -1.0), self._split(space.high, 1.0)
        boxes: dict[str, Any] = {
            name: Box(lows[name], highs[name], dtype=space.dtype) for name in self._places
        }
        self.space = marked(Dict(boxes), controller.seats)

    def _split(self, values: Array, padding: float) -> dict[str, Array]:
        padded = np.insert(values, values.shape[-1], padding, axis=PADDING)
        return {name: padded.take(places, axis=-1) for name, places in self._places.items()}

    def __call__(self, observations: Array) -> dict[str, Array]:
        return self._split(observations, 0.0)


class _Levels:
    """Turns levels into the environment's own actions."""

    def __init__(self, env: Any, space: Any, levels: int) -> None:
        controller = _controller(env, "DiscretePower")
        seats, self._count = controller.seats, whole_number("levels", levels, _MOST_LEVELS, least=2)
        control = seats[0].service.control if seats[0].service else "covariances"
        if control == "schedule":
            raise InputError("control='schedule' is discrete already; for DiscretePower take control='power'")
        if control == "covariances" and seats[0].projection != "scaled":
            raise InputError("DiscretePower chooses the covariances itself; leave projection out")
        if space != controller.new_action_space():
            raise InputError(
                "DiscretePower needs the environment's own actions; put it beneath the other wrappers"
            )
        # Of the numbers that set a power. Zeros in the others spread it evenly.
        sets_power = [
            np.arange(seat.action_size)
            % (1 + seat.dimensions * seat.tx_antennas if control == "covariances" else 1)
            == 0
            for seat in seats
        ]
        self._places, self._size = np.flatnonzero(np.concatenate(sets_power)), controller.action_size
        is_one = isinstance(controller, Seat) and not controller.service
        choices: Any = Discrete(levels) if is_one else MultiDiscrete([levels] * len(self._places))
        self.space = marked(choices, seats)

    def __call__(self, levels: Any, rows: tuple[int, ...] = ()) -> Array:
        chosen = checked_actions(levels, (*rows, *self.space.shape))
        if (wrong := (chosen < 0) | (chosen >= self._count) | (chosen % 1 != 0)).any():
            raise InputError(
                f"a level must be a whole number from 0 to {self._count - 1}, not {chosen[wrong][0]}"
            )
        actions = np.zeros((*rows, self._size), np.float32)
        actions[..., self._places] = chosen.reshape(*rows, -1) * (2.0 / (self._count - 1)) - 1.0
        return actions


class DictObservation(gymnasium.ObservationWrapper, RecordConstructorArgs):
    """The same numbers as a dict of entries by name, each in its own shape.

    A number has the shape (1,). In a team the connections' axis comes first, with zeros beyond each one's
    antennas. In the cells task that axis runs over the users, and for `clock` over the stations.

    Args:
        env: from `gym.make`, or from `gym.make_vec`, which gives a vector wrapper.
    """

    def __new__(cls, env: Any = None, *_: Any, **__: Any) -> Any:
        """That for a vector `env` is of another class."""
        return VectorDictObservation(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        self._entries = _Entries(env, getattr(env, "observation_space", None))
        RecordConstructorArgs.__init__(self)
        gymnasium.ObservationWrapper.__init__(self, env)
        self.observation_space = self._entries.space

    def observation(self, observation: Array) -> dict[str, Array]:
        """The entries of an `observation`, (size,)."""
        return self._entries(observation)


class VectorDictObservation(VectorObservationWrapper):
    def __init__(self, env: VectorEnv) -> None:
        self._entries = _Entries(env, env.single_observation_space)
        gymnasium.vector.VectorWrapper.__init__(self, env)  # its own base refuses same-step autoresets
        self.single_observation_space = self._entries.space
        self.observation_space = batch_space(self._entries.space, env.num_envs)

    def observations(self, observations: Array) -> dict[str, Array]:
        return self._entries(observations)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = super().step(actions)
        for row in np.flatnonzero(infos.get("_final_obs", ())).tolist():
            infos["final_obs"][row] = self._entries(infos["final_obs"][row])
        return observations, rewards, terminated, truncated, infos


class DiscretePower(gymnasium.ActionWrapper, RecordConstructorArgs):
    """An action is a level of power, which is spread evenly over the subcarriers and antennas.

    Level 0 is silence and the last is full power. The lower half rises in equal steps to the nominal power,
    and the upper half in equal steps of dB from there. The space is `Discrete` for one connection, and
    `MultiDiscrete` for a team. Under control="power", each subband of each station has a level.

    Args:
        env: from `gym.make`, or from `gym.make_vec`, which gives a vector wrapper.
        levels: how many there are. With an odd number, the middle one is the nominal power.
    """

    def __new__(cls, env: Any = None, levels: int = 10, *_: Any, **__: Any) -> Any:
        """That for a vector `env` is of another class, with the same `levels`."""
        return VectorDiscretePower(env, levels) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any, levels: int = 10) -> None:
        self._levels = _Levels(env, getattr(env, "action_space", None), levels)
        RecordConstructorArgs.__init__(self, levels=int(levels))
        gymnasium.ActionWrapper.__init__(self, env)
        self.action_space = self._levels.space

    def action(self, action: Any) -> Array:
        """The environment's own action for the level, or the levels, in `action`."""
        return self._levels(action)


class VectorDiscretePower(VectorActionWrapper):
    def __init__(self, env: VectorEnv, levels: int) -> None:
        self._levels = _Levels(env, env.single_action_space, levels)
        super().__init__(env)
        self.single_action_space = self._levels.space
        self.action_space = batch_space(self._levels.space, env.num_envs)

    def actions(self, actions: Any) -> Array:
        return self._levels(actions, (self.num_envs,))
