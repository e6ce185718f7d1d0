"""The efficiency task: the focal connection sends as many bits as it can for each joule."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from mxl_gym.control.efficiency import most_efficient
from mxl_gym.control.waterfilling import Allocation
from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv
from mxl_gym.envs.vector import PowerControlVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import Validated
from mxl_gym.task import Info, Task
from mxl_gym.units import kbps_per_nat
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.connection import Connection


class EfficiencySettings(Validated):
    circuit_power_w: float = Field(
        default=0.1,
        ge=1e-9,
        le=1e9,
        description="efficiency task: what the transmitter's circuits draw, in W",
    )


class EfficiencyTask(Task):
    """Its loss is minus the efficiency in nats/W, and its score is the efficiency in Mbit/J."""

    name = "efficiency"
    higher_is_better = True
    takes_sinr_cap = False
    settings: EfficiencySettings = EfficiencySettings()

    def loss(self, frame: Mapping[str, Array]) -> Array:
        return -frame["rate_nats"] / (self.settings.circuit_power_w + frame["power_w"])

    def slopes(self, frame: Mapping[str, Array]) -> tuple[Array, Array]:
        spent_w = self.settings.circuit_power_w + frame["power_w"]
        return frame["rate_nats"] / spent_w**2, -1 / spent_w

    def oracle(self, frame: Mapping[str, Any], connection: Connection) -> Allocation:
        channels = frame["effective_channel"]
        circuit_w = dict(connection.task_settings or ())["circuit_power_w"]
        return most_efficient(
            channels.conj().mT @ channels, circuit_w, connection.max_power_w, connection.caps_w
        )

    def prepare(self, world: Channels) -> list[Connection]:
        if world.connections[world.settings.focal].utility != "target" and not world.is_exported:
            raise InputError(
                "the efficiency has no utility, so that of its connection must stay 'target'; "
                "give a list to set the others'"
            )
        self._nats_per_mbit_s = 1e3 / kbps_per_nat(world.settings.subcarrier_spacing_hz)
        return world.connections

    def score_divisor(self, frame: Info) -> float:
        return self._nats_per_mbit_s


class EfficiencyEnv(PowerControlEnv):
    """The focal connection chooses its covariances to send the most bits for each joule.

    ## Description

    The network of `PowerControlEnv`. The transmitter's circuits always draw Pc = `circuit_power_w`.

    ## Action space

    As in `PowerControlEnv`.

    ## Observation space

    As in `PowerControlEnv`. The gradient in it is that of this task's loss: R / (Pc + tr Q)^2 x I minus
    dR/dQ / (Pc + tr Q).

    ## Rewards

    The energy efficiency R / (Pc + tr Q), in nats/W. `info["loss"]` is minus that.

    ## Starting state and episode end

    As in `PowerControlEnv`: a seed has the same drop and fading in both.

    ## Arguments

    `circuit_power_w` (0.1), and `scenario`, `render_mode` and the `settings` of `PowerControlEnv` or
    `TraceEnv`.

    ## Version history

    - v0: the first.
    """

    task = "efficiency"


class EfficiencyVectorEnv(PowerControlVectorEnv):
    """The vector form of `EfficiencyEnv`.

    `num_envs`, `scenario`, `autoreset_mode`, `threads`, `max_episode_steps`, `render_mode` and the `settings`
    are as for `PowerControlVectorEnv`.
    """

    task = "efficiency"


TASK = EfficiencyTask()
register_built_in(TASK, "MXLPowerControlEfficiency-v0", EfficiencyEnv, EfficiencyVectorEnv)
