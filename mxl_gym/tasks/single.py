"""The paper's task: the focal connection meets a rate target with little power."""

from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv, TraceEnv
from mxl_gym.envs.vector import PowerControlVectorEnv, TraceVectorEnv
from mxl_gym.network.task import Info, Task
from mxl_gym.support.arrays import Numbers


class SingleTask(Task):
    """Its loss is tr Q - phi(R), in W. The score is that over the nominal power, so drops weigh alike."""

    name = "single"
    is_compiled = True
    takes_sinr_cap = False

    def score_divisor(self, frame: Info) -> Numbers:
        return frame["nominal_power_w"]


TASK = SingleTask()
register_built_in(TASK, "MXLPowerControl-v0", PowerControlEnv, PowerControlVectorEnv)
register_built_in(TASK, "MXLPowerControlTrace-v0", TraceEnv, TraceVectorEnv)
