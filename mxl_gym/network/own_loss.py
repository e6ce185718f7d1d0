"""A task's loss in NumPy, which is evaluated between the two halves of a compiled frame."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mxl_gym.compiled.packs import from_blocks
from mxl_gym.errors import InputError
from mxl_gym.network.connection import Connection
from mxl_gym.network.state import MEASURES, State
from mxl_gym.network.world import Shape, World
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import returned_numbers

_KEYS = (*MEASURES, "covariance", "effective_channel", "active")


class _Frame(Mapping[str, Array]):
    """What `Task.loss` is given. Each value is a copy, and is made only when it is asked for."""

    def __init__(self, state: State, place: tuple[Any, Any], sizes: Connection | Shape) -> None:
        self._state, self._place, self._sizes = state, place, sizes
        self._status = state.status[place]

    def __getitem__(self, key: str) -> Array:
        status, sizes = self._status, self._sizes
        if key == "active":
            return status["active"] != 0
        if key == "loss":
            return np.where(status["active"], status["power_w"] - status["utility_w"], 0.0)
        if key in MEASURES:
            return status[key].copy()
        blocks, rows = {
            "covariance": (self._state.covariances, sizes.tx_antennas),
            "effective_channel": (self._state.channels, sizes.rx_antennas),
        }[key]
        return from_blocks(blocks[self._place], sizes.subcarriers)[..., :rows, : sizes.tx_antennas]

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)


def apply_own_loss(world: World, state: State, seated: list[int], playing: Array) -> None:
    """Write the loss, and any slopes, of the `seated` connections in the networks that are `playing`."""
    task, rows = world.task_object, np.flatnonzero(playing)
    groups = [(slice(None), world.shape)] if task.team else [(u, world.connections[u]) for u in seated]
    for connections, sizes in groups if len(rows) else ():
        place = rows, connections
        frame = _Frame(state, place, sizes)
        is_active = frame["active"]
        loss = returned_numbers(task.loss(frame), [is_active.shape], f"the loss of the {task.name} task")
        state.status["loss"][place] = loss if task.team else np.where(is_active, loss, 0.0)
        if task.has_slopes:
            given, what = task.slopes(frame), f"a slope of the {task.name} task"
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise InputError(f"the slopes of the {task.name} task must be a pair: by power and by rate")
            for field, slope in zip(("power_slope", "rate_slope"), given, strict=True):
                state.status[field][place] = returned_numbers(slope, [is_active.shape, ()], what)
