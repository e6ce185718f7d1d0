"""The cells task: base stations schedule their users and share out their power, for proportional fairness."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv
from mxl_gym.envs.vector import PowerControlVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.presets import PRESETS
from mxl_gym.settings import Settings
from mxl_gym.simulator.cells.state import FILE_KEYS, INFO_KEYS
from mxl_gym.simulator.needs import Needs
from mxl_gym.support.arrays import Numbers
from mxl_gym.support.limits import MAX_CONNECTIONS
from mxl_gym.support.validation import Name, Validated
from mxl_gym.task import Info, Task
from mxl_gym.tasks.traffic import Arrivals, file_loads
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
_OF_FILES = {"load_mbps": 16.0, "file_kbit": 200.0}  # with their defaults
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
    load_mbps: Annotated[float, Field(ge=1e-6, le=1e6)] | None = Field(
        default=None, description="cells task, with files: what each cell is offered in Mbit/s; unset: 16"
    )
    file_kbit: Annotated[float, Field(ge=0.001, le=1e9)] | None = Field(
        default=None, description="cells task, with files: the size of each in kbit; unset: 200"
    )
    most_users_per_cell: Annotated[int, Field(ge=1, le=MAX_CONNECTIONS)] | None = Field(
        default=None,
        description="cells task, with handovers: a station's places; unset: twice its first users, and two",
    )


def _has_files(world: Channels, settings: CellSettings) -> bool:
    traffic, has_arrivals = world.settings.traffic, world.settings.arrivals is not None
    if traffic not in (None, "files"):
        raise InputError(f"traffic='{traffic}' is for the queue task; the cells task has 'files'")
    if has_arrivals and settings.load_mbps is not None:
        raise InputError("give arrivals or load_mbps, not both")
    if not (traffic or has_arrivals) and (idle := [name for name in _OF_FILES if name in settings.changed()]):
        raise InputError(f"{idle[0]} needs traffic='files'")
    return bool(traffic or has_arrivals)


def _places(world: Channels, given: int | None) -> int | None:
    if not world.hands_over:
        if given is not None:
            raise InputError("most_users_per_cell has no effect without moving=True; leave it out")
        return None
    most_served = world.most_served
    if given is not None and given < most_served:
        raise InputError(f"most_users_per_cell = {given}: a station has {most_served} users")
    assert world.stations
    usual = 2 * int(np.bincount(world.stations.of).max()) + 2
    return min(given or max(usual, most_served), len(world.connections))


class CellsTask(Task):
    """A user's loss is minus the increase of log(1 + its bits so far), or with traffic its waiting files.

    `CellsEnv` has the model.
    """

    name = preset = "cells"
    team = higher_is_better = True
    has_targets = False
    info_keys: tuple[str, ...] = INFO_KEYS
    scenario_settings = ("traffic", "arrivals")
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
        if "traffic" in world.draws.given:
            raise InputError(
                "episode_settings: traffic cannot be drawn here, since files add to an observation"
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
        service = Service(
            **{name: value for name, value in settings if name in Service._fields},
            frame_duration_s=frame_duration_s,
            file_bits=self._prepare_traffic(world, frame_duration_s),
            places=_places(world, settings.most_users_per_cell),
        )
        return [replace(connection, service=service, feedback="rate") for connection in world.connections]

    def _prepare_traffic(self, world: Channels, frame_duration_s: float) -> int | None:
        """Settle what depends on it. Returns the bits of a file, if there are any."""
        has_files = _has_files(world, self.settings)
        self._divisor = 1e6 * frame_duration_s  # the bits of a frame at 1 Mbit/s
        self.higher_is_better, self.score_variant = not has_files, "files" * has_files
        self.info_keys, self._loads = (*INFO_KEYS, *(FILE_KEYS if has_files else ())), None
        if not has_files:
            return None
        sizes = _OF_FILES | self.settings.changed()
        file_bits = round(1e3 * sizes["file_kbit"])
        self._loads = file_loads(world, 1e6 * sizes["load_mbps"] * frame_duration_s / file_bits)
        self._divisor = self._loads.mean() / (1e3 * frame_duration_s)  # a user's files in a ms
        return file_bits

    def needs(self, world: Channels, seated: list[int]) -> Needs:
        return Needs(new_files=None if self._loads is None else partial(self._arrivals, world.settings))

    def _arrivals(self, settings: Settings, episode_key: int, drawn: dict[str, Any]) -> Arrivals:
        assert self._loads is not None
        usual_mbps = _OF_FILES["load_mbps"]
        factor = (
            (drawn["load_mbps"] or usual_mbps) / (self.settings.load_mbps or usual_mbps)
            if "load_mbps" in drawn
            else 1.0
        )
        return Arrivals(settings, factor * self._loads, episode_key)

    def is_random(self, world: Channels) -> bool:
        return self.settings.link == "mcs" or (self._loads is not None and world.settings.arrivals is None)

    def settings_in_effect(self, world: Channels) -> dict[str, Any]:
        service = world.connections[0].service
        assert service
        of_files = (_OF_FILES | self.settings.changed() | {"traffic": "files"}) if service.file_bits else {}
        source = {name: getattr(world.settings, name) for name in self.scenario_settings}
        return dict(self.settings) | source | of_files | {"most_users_per_cell": service.places}

    def score_divisor(self, frame: Info) -> float:
        return self._divisor

    def score(self, frame: Info) -> Numbers:
        """What the frame adds to the geometric mean of the users' bits; its mean is that in Mbit/s.

        With traffic, the waiting files over those that are expected in a ms. By Little's law, its mean is
        about the delay in ms.
        """
        if self._loads is not None:
            return super().score(frame)
        after = np.log1p(frame["delivered_bits"]).mean(axis=-1)
        return -np.exp(after) * np.expm1(frame["loss"].mean(axis=-1)) / self._divisor

    def reward(self, frame: Info) -> Numbers:
        return super().reward(frame) if self._loads is None else -frame["loss"].sum(axis=-1)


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
    | 1 | with traffic: asinh of what its station has still to send, in files |
    | 1 | with handovers: (its number + 1) / U |
    | S | asinh of sqrt(p x the variance of each link's entries around what is expected) |
    | 2 S K N M | asinh of Re and Im of sqrt(p) x each expected link; S K magnitudes if N = M = 1 |

    With `moving=True`, a station has `most_users_per_cell` places. Observations and actions then have a part
    for each place where they had one for each user, and an empty place has zeros.

    ## Rewards

    The increase of the users' mean of log(1 + bits delivered). `info` is as in `TeamEnv`, with Shannon rates
    in `rate_nats` and `rate_bps`. For each user it adds `throughput_bps`, `delivered_bits` (so far), `mcs`
    (-1 without a block) and `acknowledged`; with handovers, its `place` too.

    With `traffic="files"`, the reward is minus the number of files that wait, and a user's loss is the number
    of its own. `info` adds `arrived_bits` and `backlog_bits`.

    ## Starting state and episode end

    As in `PowerControlEnv`. No link is known until its first report arrives.

    ## Arguments

    `control` ("power"), `link` ("mcs"), `csi` ("forecast"), `mcs_table`, `target_bler` and `outer_step_db`;
    `traffic`, `load_mbps`, `file_kbit`, `arrivals` and `most_users_per_cell`; and `scenario`,
    `render_mode` and the `settings` of `TeamEnv`.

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
