"""What a task asks of the simulator. The task only answers, and the simulator does the writing."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.simulator.buffers import NewSource
from mxl_gym.support.arrays import Array

Shapes = dict[str, tuple[int, ...]]  # of the entries of a user's state


class OwnLoss(NamedTuple):
    """A `Task` with a loss in NumPy, which is evaluated between the two halves of a compiled frame."""

    task: Any  # whose class is in a higher layer
    is_users: bool  # so its slopes are checked, and that it keeps no state of its own

    @property
    def name(self) -> str:
        return self.task.name

    @property
    def is_of_team(self) -> bool:
        """It is given all connections at once."""
        return self.task.team

    @property
    def shapes(self) -> Shapes:
        return self.task.state_shapes


class TaskState(OwnsArrays, ABC):
    """What a task keeps from frame to frame for one connection, in each of E networks."""

    connection: int

    @property
    @abstractmethod
    def entries(self) -> Array:
        """(E, that connection's `task_entries`), each as asinh(nats / target_nats)."""

    @abstractmethod
    def start(self, env: int, episode_key: int, drawn: dict[str, Any]) -> None:
        """Begin an episode that has `drawn` these settings. Random numbers must follow from `episode_key`."""

    @abstractmethod
    def advance(self, status: Array, frames: Array, playing: Array) -> Array:
        """Take in the `status` (E, U) of a frame that `frames` (E,) has counted. Returns the losses, (E,)."""

    @abstractmethod
    def info(self, env: int | slice) -> dict[str, Any]:
        """The last frame's `Task.info_keys`: Python floats for one network, arrays for a slice of them."""

    @abstractmethod
    def describe(self, recent: Mapping[str, Array]) -> str:
        """A line for the rendered text, from each of the info keys in the `recent` frames."""

    @abstractmethod
    def draw(self, axes: Any, frames: Array, recent: Mapping[str, Array], colour: str) -> None:
        """Likewise a panel of the rendered picture, over the numbers of those `frames`."""


class Needs(NamedTuple):
    """Without any of these, a connection's loss is its power minus the utility of its rate."""

    own_loss: OwnLoss | None = None
    weighs_rates: bool = False  # the loss, the gradient and the prices are of minus each `weight` x rate
    new_state: Callable[[int], TaskState] | None = None  # for E networks
    new_files: NewSource | None = None  # each user's in the cells task
