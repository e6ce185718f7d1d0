"""The paper's task: the focal connection meets a rate target with little power."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mxl_gym.control.utility import Objective
from mxl_gym.control.waterfilling import Allocation, oracle
from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv, TraceEnv
from mxl_gym.envs.vector import PowerControlVectorEnv, TraceVectorEnv
from mxl_gym.simulator.needs import Needs
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.task import Info, Task
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.connection import Connection


class PowerTask(Task):
    """Its loss is tr Q - phi(R), in W. The score is that over the nominal power, so drops weigh alike."""

    takes_sinr_cap = False
    penalises_cost = True

    def needs(self, world: Channels, seated: list[int]) -> Needs:
        return Needs()

    def score_divisor(self, frame: Info) -> Numbers:
        return frame["nominal_power_w"]

    def constraint_cost(self, frame: Mapping[str, Array]) -> Array:
        """The share of the target that was missed."""
        return np.maximum(1.0 - frame["rate_nats"] / frame["target_nats"], 0.0) * frame["active"]


class SingleTask(PowerTask):
    name = "single"

    def oracle(self, frame: Mapping[str, Any], connection: Connection) -> Allocation:
        objective = Objective(frame["target_nats"], frame["tolerance"], connection.utility)
        return oracle(frame["effective_channel"], objective, connection.max_power_w, connection.caps_w)


TASK = SingleTask()
register_built_in(TASK, "MXLPowerControl-v0", PowerControlEnv, PowerControlVectorEnv)
register_built_in(TASK, "MXLPowerControlTrace-v0", TraceEnv, TraceVectorEnv)
