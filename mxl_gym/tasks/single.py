"""The paper's task: the focal connection meets a rate target with little power."""

from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv, TraceEnv
from mxl_gym.envs.vector import PowerControlVectorEnv, TraceVectorEnv
from mxl_gym.simulator.needs import Needs
from mxl_gym.support.arrays import Numbers
from mxl_gym.task import Info, Task
from mxl_gym.worlds.channels import Channels


class SingleTask(Task):
    """Its loss is tr Q - phi(R), in W. The score is that over the nominal power, so drops weigh alike."""

    name = "single"
    takes_sinr_cap = False

    def needs(self, world: Channels, seated: list[int]) -> Needs:
        return Needs()

    def score_divisor(self, frame: Info) -> Numbers:
        return frame["nominal_power_w"]


TASK = SingleTask()
register_built_in(TASK, "MXLPowerControl-v0", PowerControlEnv, PowerControlVectorEnv)
register_built_in(TASK, "MXLPowerControlTrace-v0", TraceEnv, TraceVectorEnv)
