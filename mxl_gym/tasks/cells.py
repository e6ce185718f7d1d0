"""The cells task: base stations schedule their users and share out their power, for proportional fairness."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv
from mxl_gym.envs.vector import PowerControlVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.presets import PRESETS
from mxl_gym.simulator.cells.state import INFO_KEYS
from mxl_gym.simulator.needs import Needs
from mxl_gym.support.arrays import Numbers
from mxl_gym.support.validation import Name, Validated
from mxl_gym.task import Info, Task
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.connection import Connection, Service

_OF_TARGETS = (
    "target_nats",
    "tolerance",
    "tolerance_factor",
    "target_swing",
    "target_hold_frames",
    "utility",
)
_NOT_MODELLED = (
    "subcarrier_cap_w",
    "jammer_to_noise_db",
    "mean_off_frames",
    "update_probability",
    "gradient_noise",
    "max_power_w",
    "sinr_cap_db",
)
_OF_MCS = ("mcs_table", "target_bler", "outer_step_db")
_SUBBANDS = ("feedback", "subcarrier_spacing_hz", "frame_duration_s")


class CellSettings(Validated):
    control: Name[Literal["power", "schedule", "covariances"]] = Field(
        default="power", description="cells task: the action is a power, a schedule or covariances"
    )
    link: Name[Literal["mcs", "shannon"]] = Field(
        default="mcs", description="cells task: mcs for link adaptation with block errors, or shannon"
    )
    csi: Name[Literal["forecast", "last", "current"]] = Field(
        default="forecast",
        description="cells task: the links seen are a forecast, the last report, or current",
    )
    mcs_table: int = Field(
        default=2, ge=1, le=2, description="cells task: 1 ends at 64-QAM, and 2 at 256-QAM"
    )
    target_bler: float = Field(
        default=0.03,
        ge=1e-4,
        le=0.9,
        description="cells task: the share of failed blocks that the outer loop aims at",
    )
    outer_step_db: float = Field(
        default=0.5, ge=0, le=10, description="cells task: how far a failed block lowers the offset, in dB"
    )


class CellsTask(Task):
    """A user's loss is minus the increase of log(1 + its bits so far). `CellsEnv` has the model."""

    name = preset = "cells"
    team = higher_is_better = True
    has_targets = False
    info_keys = INFO_KEYS
    trace_defaults: ClassVar[dict[str, Any]] = {name: PRESETS["cells"].settings[name] for name in _SUBBANDS}
    settings: CellSettings = CellSettings()

    def prepare(self, world: Channels) -> list[Connection]:
        settings, given = self.settings, world.settings.changed()
        if not (world.stations and world.stations.has_budget):
            raise InputError(
                "the cells task needs a downlink whose stations share their power; start from the preset "
                "'cells', or give station_power_w with layout='downlink' and users_per_cell (on a trace, "
                "with station_of)"
            )
        if unmodelled := [name for name in _NOT_MODELLED if name in given]:
            raise InputError(f"the cells task does not model {unmodelled[0]}; leave it out")
        if world.settings.feedback != "rate" and "feedback" in given:
            raise InputError("the cells task does not model feedback; csi says what its stations see")
        if (frame_duration_s := dict(world.settings)["frame_duration_s"]) is None:
            raise InputError("the cells task counts the bits in a frame; set frame_duration_s")
        self.unused_settings = (*_OF_TARGETS, "focal", "calibration", "nominal_power_w")
        self.unused_settings += ("projection",) * (settings.control != "covariances")
        self.unused_settings += ("estimation_error",) * (settings.csi == "current")
        if settings.link == "shannon" and (idle := [name for name in _OF_MCS if name in settings.changed()]):
            raise InputError(f"{idle[0]} has no effect with link='shannon'; leave it out")
        self._bits_a_mbps = 1e6 * frame_duration_s
        service = Service(**dict(settings), frame_duration_s=frame_duration_s)
        return [replace(connection, service=service, feedback="rate") for connection in world.connections]

    def needs(self, world: Channels, seated: list[int]) -> Needs:
        return Needs()

    def is_random(self, world: Channels) -> bool:
        return self.settings.link == "mcs"

    def score_divisor(self, frame: Info) -> float:
        return self._bits_a_mbps

    def score(self, frame: Info) -> Numbers:
        """What the frame adds to the geometric mean of the users' bits; its mean is that in Mbit/s."""
        after = np.log1p(frame["delivered_bits"]).mean(axis=-1)
        return -np.exp(after) * np.expm1(frame["loss"].mean(axis=-1)) / self._bits_a_mbps


class CellsEnv(PowerControlEnv):
    """Base stations choose their powers, their users or their covariances, for proportional fairness.

    ## Description

    A downlink of S stations and U users on K subbands, by default the preset "cells". In each frame a user
    that is served gets one transport block. Its station picks the modulation and coding scheme (MCS) from the
    links that it sees, with an outer loop on the acknowledgements. Reports and acknowledgements are
    `feedback_delay_frames` late. The attribute `seat` is a `Cells`, which has `encode` and `decode`.

    ## Action space

    Each station's action, concatenated.

    | `control` | a station's action |
    |---|---|
    | "power" | K levels in [-1, 1]: -1 is silence, 0 an even share of its power and 1 all of it |
    | "schedule" | K whole numbers: 0 for nobody, or one of its users from 1, who gets an even share |
    | "covariances" | for each of its users, the 1 + K M^2 numbers of `PowerControlEnv` |

    A station that asks for more than it has is scaled down. Under "power" it schedules proportionally fairly.
    Under "power" and "schedule" it beams to the user's strongest mode.

    ## Observation space

    float32. For each station, 1 / sqrt(1 + frames played), and then these entries for each of its users. The
    stations are listed from the user's own on, and p is a station's even share.

    | entries | content |
    |---|---|
    | 1 | log of (1 + its bits so far) over the symbols that the band has had, with one more frame |
    | 1 | its outer loop's offset, in units of 10 dB |
    | S | asinh of sqrt(p x the variance of each link's entries around what is expected) |
    | 2 S K N M | asinh of Re and Im of sqrt(p) x each expected link; S K magnitudes if N = M = 1 |

    ## Rewards

    The increase of the users' mean of log(1 + bits delivered). `info` is as in `TeamEnv`, with Shannon rates
    in `rate_nats` and `rate_bps`. For each user it adds `throughput_bps`, `delivered_bits` (so far), `mcs`
    (-1 without a block) and `acknowledged`.

    ## Starting state and episode end

    As in `PowerControlEnv`. No link is known until its first report arrives.

    ## Arguments

    `control` ("power"), `link` ("mcs"), `csi` ("forecast"), `mcs_table`, `target_bler` and `outer_step_db`;
    and `scenario`, `render_mode` and the `settings` of `TeamEnv`.

    ## Version history

    - v0: the first.
    """

    task = "cells"


class CellsVectorEnv(PowerControlVectorEnv):
    """The vector form of `CellsEnv`. Its infos have the environment axis first, and then the users'.

    `num_envs`, `scenario`, `autoreset_mode`, `threads`, `max_episode_steps`, `render_mode` and the `settings`
    are as for `PowerControlVectorEnv`.
    """

    task = "cells"


TASK = CellsTask()
register_built_in(TASK, "MXLPowerControlCells-v0", CellsEnv, CellsVectorEnv)
