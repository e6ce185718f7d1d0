"""The sum-rate task: one controller plays every connection, for the highest weighted sum of their rates."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv
from mxl_gym.envs.vector import PowerControlVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.simulator.needs import Needs
from mxl_gym.support.arrays import Numbers
from mxl_gym.support.validation import Name, OneOrEach, Validated
from mxl_gym.task import Info, Task
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.connection import Connection


class SumRateSettings(Validated):
    weights: OneOrEach[Annotated[float, Field(ge=0, le=1e9)]] = Field(
        default=1.0, description="sum-rate task: what a nat of each connection counts for"
    )
    csi: Name[Literal["current", "last"]] = Field(
        default="current",
        description="sum-rate task: the links observed are of the current frame, or of the last",
    )


class SumRateTask(Task):
    """A connection's loss is minus its weighted rate, and the score is the weighted sum in bit/s/Hz."""

    name = "sum-rate"
    team = higher_is_better = has_slopes = True
    has_targets = False
    unused_settings = ("utility", "tolerance", "tolerance_factor", "target_swing", "target_hold_frames")
    preset = "dense"
    trace_defaults: ClassVar[dict[str, Any]] = {"feedback": "rate"}
    settings: SumRateSettings = SumRateSettings()

    def prepare(self, world: Channels) -> list[Connection]:
        users, given = len(world.connections), self.settings.weights
        weights = given if isinstance(given, tuple) else (given,) * users
        if len(weights) != users:
            raise InputError(
                f"weights has {len(weights)} values for {users} connections; give one, or one each"
            )
        if any(c.utility != "target" for c in world.connections) and not world.is_exported:
            raise InputError(
                "the sum-rate task adds the rates themselves, so utility has no effect; give weights, or "
                "register a task of your own"
            )
        if not any(weights):
            raise InputError("weights are all 0, so no rate would count")
        self._score_divisor = world.shape.subcarriers * math.log(2) / users  # scores are means over a team
        return [replace(c, weight=weights[c.index], csi=self.settings.csi) for c in world.connections]

    def needs(self, world: Channels, seated: list[int]) -> Needs:
        return Needs(weighs_rates=True)

    def settings_in_effect(self, world: Channels) -> dict[str, Any]:
        return {"weights": [c.weight for c in world.connections], "csi": self.settings.csi}

    def reward(self, frame: Info) -> Numbers:
        return -frame["loss"].sum(axis=-1)

    def score_divisor(self, frame: Info) -> float:
        return self._score_divisor


class SumRateEnv(PowerControlEnv):
    """One controller chooses the covariances of every connection, for the highest weighted sum rate.

    ## Description

    The network of `TeamEnv`, by default on the preset "dense". The presets "gaussian-ic", "downlink" and
    "d2d" are the standard settings of the literature.

    ## Action space

    As in `TeamEnv`. With one antenna and one subcarrier, the first of a connection's two numbers sets its
    power, and the second has no effect.

    ## Observation space

    As in `TeamEnv`, but each connection's part ends with the links into its receiver, for any `feedback`.

    | `csi` | the links are those of |
    |---|---|
    | "current" | the frame about to be played, with zeros for a transmitter that has left the network |
    | "last" | the frame of the newest report, and zero until there is one |

    The observed gradient is that of minus the connection's weighted rate. The price is the gradient of minus
    the other connections' weighted rates.

    ## Rewards

    The sum of `weights` x `rate_nats`. `info` is as in `TeamEnv`, and its `loss` is minus each connection's
    weighted rate.

    ## Starting state and episode end

    As in `PowerControlEnv`: a seed has the same drop and fading in both.

    ## Arguments

    `weights` (1), `csi` ("current"), and `scenario`, `render_mode` and the `settings` of `TeamEnv`.

    ## Version history

    - v0: the first.
    """

    task = "sum-rate"


class SumRateVectorEnv(PowerControlVectorEnv):
    """The vector form of `SumRateEnv`. Its infos have the environment axis first, and then the connections'.

    `num_envs`, `scenario`, `autoreset_mode`, `threads`, `max_episode_steps`, `render_mode` and the `settings`
    are as for `PowerControlVectorEnv`.
    """

    task = "sum-rate"


TASK = SumRateTask()
register_built_in(TASK, "MXLPowerControlSumRate-v0", SumRateEnv, SumRateVectorEnv)
