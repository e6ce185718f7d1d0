"""The rewards that `reward=` names, and the cost that a reward may leave out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.support.validation import choice, returned_numbers
from mxl_gym.world import World

REWARDS = ("loss", "score", "regret", "power")
COST = "cost"  # its key in an info


class Reward:
    """What an interface pays for a frame.

    - "loss": the task's own.
    - "score": the frame's score, negated where a lower one is better.
    - "regret": -scale x knee x asinh(regret / knee), for the score's regret against the task's oracle.
    - "power": minus the power over the nominal power, and for a team the mean of that.

    Args:
        name: one of those above.
        world: whose task it is for.

    Attributes:
        name: as it was given.
        has_cost: whether it leaves out the task's `constraint_cost`, which an info then holds.
        scale: of the "regret" reward.
        knee: beyond this, the regret counts logarithmically, so that rare bad actions do not dominate.
    """

    scale, knee = 10.0, 0.3

    def __init__(self, name: str, world: World) -> None:
        self.name, self._task = choice(name, REWARDS, "reward"), world.task_object
        self._connections, self._focal, task = world.connections, world.settings.focal, self._task
        if self.name == "regret" and not task.defines("oracle"):
            raise InputError(
                f"the {task.name} task has no oracle for each frame, so no regret; try reward='score'"
            )
        if self.name == "regret" and (
            world.settings.station_power_w or world.settings.sinr_cap_db is not None
        ):
            raise InputError(
                "the oracle does not allow for station_power_w or sinr_cap_db; try reward='score'"
            )
        if self.name == "power" and not task.defines("constraint_cost"):
            raise InputError(
                f"the {task.name} task has no constraint_cost, so with reward='power' silence would be best"
            )
        self.has_cost = task.defines("constraint_cost") and (self.name == "power" or not task.penalises_cost)

    def __call__(self, info: Mapping[str, Any], connection: int | None = None) -> Numbers:
        """That for a step's `info` or a batch's. In a game, say which `connection` it is of."""
        task = self._task
        if self.name == "loss":
            return task.reward(info)
        if self.name == "score":
            return task.score(info) if task.higher_is_better else -task.score(info)
        if self.name == "power":
            shares = info["power_w"] / info["nominal_power_w"]
            return -shares.mean(axis=-1) if task.team else -shares
        best = task.oracle(info, self._connections[self._focal if connection is None else connection])
        regret = np.where(info.get("active", True), info["loss"] - best.loss, 0.0) / task.score_divisor(info)
        return -self.scale * self.knee * np.arcsinh(regret / self.knee)

    def cost(self, frame: Mapping[str, Array]) -> Array:
        """The `constraint_cost` of a `frame` in E episodes, (E,). A team's is its connections' mean."""
        shape, what = frame["loss"].shape, f"the constraint_cost of the {self._task.name} task"
        costs = returned_numbers(self._task.constraint_cost(frame), [shape, shape[:1]], what)
        return costs.reshape(shape[0], -1).mean(axis=1)
