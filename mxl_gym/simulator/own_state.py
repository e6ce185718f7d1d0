"""The state of a user's task in E networks, and the check that the task keeps none of its own."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.errors import InputError
from mxl_gym.simulator.needs import OwnLoss, Shapes
from mxl_gym.simulator.state import MEASURES
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import returned_numbers

_STREAM = 2  # among the random numbers that follow from an episode's key; the arrivals have 1
# Infos, frames and tables of frames have these too.
_OTHER_NAMES = """
    covariance effective_channel active station cost positions_m handovers episode final_obs final_info
    terminal_observation links playing played oracle_loss oracle_power_w rate_ratio outage regret agent run
    seed frame connection
"""
_TAKEN_NAMES = {*MEASURES, *_OTHER_NAMES.split()}


def _parts(value: Any) -> Iterator[Any]:
    """What a container holds, however deep. An array gives its bytes."""
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple | set | deque):
        for item in value:
            yield from _parts(item)
    else:
        yield value.tobytes() if isinstance(value, np.ndarray) else value


def _holdings(task: object, is_thorough: bool) -> dict[str, list[Any]]:
    held = {**vars(type(task)), **vars(task)}
    kept = (name for name in held if not isinstance(getattr(type(task), name, None), cached_property))
    return {
        name: list(_parts(held[name])) if is_thorough else [held[name]]
        for name in kept
        if not name.startswith("__")
    }


def _are_same(ours: list[Any], theirs: list[Any]) -> bool:
    return len(ours) == len(theirs) and all(
        one is other or (isinstance(one, bytes) and one == other)
        for one, other in zip(ours, theirs, strict=True)
    )


@contextmanager
def unchanged(task: Any, is_thorough: bool) -> Iterator[None]:
    """A context that refuses a `task` that assigns to itself; if `is_thorough`, also in a container."""
    before = _holdings(task, is_thorough)
    yield
    for name, parts in _holdings(task, is_thorough).items():
        if name not in before or not _are_same(parts, before[name]):
            raise InputError(
                f"the {task.name} task changes self.{name} while it plays, which all episodes share "
                "and no reset undoes; keep it in initial_state and next_state, and end in terminated"
            )


def first_state(task: Any, rng: np.random.Generator, is_thorough: bool = True) -> dict[str, Array]:
    """What its `initial_state` gives, as arrays of real numbers."""
    with unchanged(task, is_thorough):
        given = task.initial_state(rng)
    if not isinstance(given, Mapping):
        raise InputError(f"initial_state of the {task.name} task must return a dict, as {{'charge_j': 0.05}}")
    state = {}
    for name, value in given.items():
        if not (isinstance(name, str) and name.isidentifier() and name[0] != "_") or name in _TAKEN_NAMES:
            raise InputError(
                f"the {task.name} task's state cannot have an entry named {name!r}; choose another"
            )
        shape = np.asarray(value, object).shape
        state[name] = returned_numbers(value, [shape], f"the initial {name} of the {task.name} task")
    return state


def seen_shapes(shapes: Shapes, is_of_team: bool) -> Shapes:
    """Of what one connection sees: in a team, a number is everybody's, and an array has a row for each."""
    return {name: shape[1:] for name, shape in shapes.items()} if is_of_team else shapes


class OwnState(OwnsArrays):
    """A *holder* is the team, or else one of the `seated` connections. Each has a state, and may end.

    Attributes:
        ended: (E, holders), whose episodes the task has ended.
    """

    def __init__(self, own: OwnLoss, seated: list[int], envs: int) -> None:
        self._own, self._seated = own, seated
        holders = 1 if own.is_of_team else len(seated)
        stops = np.cumsum([0, *map(math.prod, own.shapes.values())])
        self._places = {name: slice(*stops[place : place + 2]) for place, name in enumerate(own.shapes)}
        self._values, self.ended = np.zeros((envs, holders, stops[-1])), np.zeros((envs, holders), bool)

    def holder_of(self, connection: int) -> int:
        return 0 if self._own.is_of_team else self._seated.index(connection)

    def start(self, env: int, episode_key: int) -> None:
        self.ended[env] = False
        for holder, connection in enumerate(self._seated[: self.ended.shape[1]] if self._own.shapes else ()):
            rng = np.random.default_rng([episode_key, _STREAM, 0 if self._own.is_of_team else connection])
            state = first_state(self._own.task, rng, is_thorough=False)
            if {name: value.shape for name, value in state.items()} != self._own.shapes:
                raise InputError(f"initial_state of the {self._own.name} task must keep its names and shapes")
            self.put(env, holder, state)

    def of(self, env: int | slice | Array, holder: int) -> dict[str, Array]:
        """Copies of its entries, with the axis of any several networks first."""
        values = self._values[env, holder]
        return {
            name: values[..., self._places[name]].reshape((*values.shape[:-1], *shape)).copy()
            for name, shape in self._own.shapes.items()
        }

    def put(self, env: int | Array, holder: int, state: Mapping[str, Array]) -> None:
        for name, values in state.items():
            self._values[env, holder, self._places[name]] = values.reshape(*np.shape(env), -1)

    def info(self, env: int | slice, connection: int | None = None) -> dict[str, Any]:
        """What a `connection` sees, or with None the whole team's. For one network, a number is a float."""
        state = self.of(env, 0 if connection is None else self.holder_of(connection))
        if self._own.is_of_team and connection is not None:
            axis = int(isinstance(env, slice))
            state = {
                name: own.take(connection, axis) if own.ndim > axis else own for name, own in state.items()
            }
        return {name: own if own.ndim else float(own) for name, own in state.items()}

    def entries(self, connection: int) -> Array:
        """Its `task_entries` in every network, (E, their number)."""
        parts = self.info(slice(None), connection).values()
        return np.concatenate([own.reshape(len(own), -1) for own in parts], axis=1)
