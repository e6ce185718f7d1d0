"""Calling any object that has `predict`, on many episodes at once."""

import copy
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Any

import numpy as np

from mxl_gym.envs.seat import Seat
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.users import is_maker, parameters_of
from mxl_gym.world import World

_KEYWORDS = ("state", "episode_start", "deterministic")


def _is_stateless(agent: object) -> bool:
    """Whether the caller holds all that it remembers, and it takes batches: a Stable-Baselines3 model."""
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(agent).__mro__)


def own_copy(agent: Any) -> Any:
    """A copy of `agent` with its own memory. A Stable-Baselines3 model has none, and stays itself."""
    try:
        return agent if _is_stateless(agent) else copy.deepcopy(agent)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"the agent may mix up the frames of several connections, and cannot be copied ({error}); "
            "give a separate one for each"
        ) from None


class Caller:
    """Calls an agent's `predict` frame after frame, with those of Stable-Baselines3's keywords that it takes.

    Args:
        agent: any object with `predict`, which returns an action, or an action and a state.

    Attributes:
        agent: the one that was given.
        batched: whether it takes many episodes at once. That is so for a Stable-Baselines3 model, and for an
            agent with `batched = True`.
    """

    def __init__(self, agent: Any) -> None:
        if not callable(getattr(agent, "predict", None)):
            raise InputError(f"an agent needs a predict method, and {type(agent).__name__} has none")
        self.agent, self._state = agent, None
        self.batched = bool(getattr(agent, "batched", False)) or _is_stateless(agent)
        parameters = parameters_of(agent.predict)
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._keywords = [name for name in _KEYWORDS if takes_any or name in parameters]
        self._of_rows: list[Caller] = []

    def reseed(self, episode_seeds: Sequence[int]) -> None:
        """Pass the `episode_seeds` on to an agent that has a method of this name."""
        if hasattr(self.agent, "reseed"):
            self.agent.reseed(episode_seeds)

    def call(self, observation: Any, episode_start: Array) -> Any:
        """The agent's action for an unchanged `observation`. `episode_start` marks new episodes."""
        offered = {"state": self._state, "episode_start": episode_start, "deterministic": True}
        answer = self.agent.predict(observation, **{name: offered[name] for name in self._keywords})
        action, self._state = answer if isinstance(answer, tuple) else (answer, None)
        return action

    def call_rows(self, observations: Array, episode_starts: Array) -> Any:
        """Actions for E `observations` and `episode_starts`. An unbatched agent is copied for each row."""
        if self.batched:
            return self.call(observations, episode_starts)
        self._of_rows += [Caller(own_copy(self.agent)) for _ in observations[len(self._of_rows) :]]
        return np.array(
            [
                caller.call(observations[row], episode_starts[row : row + 1])
                for row, caller in enumerate(self._of_rows[: len(observations)])
            ]
        )


def _from_agents(name: str) -> Any:
    """A function that mxl_agents registers. This package never imports that one."""
    return entry_points(group="mxl_gym")[name].load()


def other_agent(world: World, seat: Seat) -> Any:
    """Who plays this seat, by `world.others`."""
    given: Any = world.others.get(seat.index) if isinstance(world.others, dict) else world.others
    if isinstance(given, str):
        return _from_agents("make_agent")(given, world, seat.index)
    agent = given(world, seat.index) if is_maker(given) else own_copy(given)
    needs_check = _is_stateless(agent) or hasattr(agent, "seat")
    return _from_agents("seat_other")(agent, seat) if needs_check else agent


def other_indices(world: World, seated: Sequence[int]) -> list[int]:
    """The connections that `world.others` plays."""
    if world.others is None:
        return []
    chosen = world.others if isinstance(world.others, dict) else range(len(world.connections))
    return [index for index in range(len(world.connections)) if index in chosen and index not in seated]
