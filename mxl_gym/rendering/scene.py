"""What `render` shows of one network, in whatever form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.compiled.packs import from_blocks
from mxl_gym.control.stations import Stations
from mxl_gym.simulator.cells.network import CellNetwork
from mxl_gym.simulator.needs import TaskState
from mxl_gym.simulator.network import Network
from mxl_gym.support.arrays import Array
from mxl_gym.world import World
from mxl_gym.worlds.channels import Channels

HISTORY_FRAMES = 200
FRAMES_A_SECOND = 10


class Moment(NamedTuple):
    """What is kept of a past frame."""

    rate_ratios: Array  # (U,) over the targets, NaN while a connection is away
    focal_power_w: float
    of_task: dict[str, Array]  # its `Task.info_keys`
    team_score: float  # NaN for a task of one connection
    positions_m: Array | None  # if handsets move


def moment_of(world: World, network: Network, env: int) -> Moment:
    status = network.state.status[env]
    ratios = np.where(status["active"], status["rate_nats"] / status["target_nats"], np.nan)
    focal = world.settings.focal
    of_task = network.task_state.info(env) if network.task_state else {}
    task = world.task_object
    is_scored = task.team and not isinstance(network, CellNetwork)  # whose score is of all frames together
    return Moment(
        rate_ratios=ratios,
        focal_power_w=float(status["power_w"][focal]),
        of_task=of_task,
        team_score=float(task.score(status)) if is_scored else np.nan,
        positions_m=network.channels.positions_m(env),
    )


class Scene(NamedTuple):
    world: World
    channels: Channels  # with the settings of its episode
    env: int  # the network's place in its batch
    frame: int  # how many have been played
    status: Array  # (U,) STATUS
    mode_powers_w: Array  # (K, M) of the focal connection, strongest first
    subcarrier_powers_w: Array  # (U, K)
    rate_ratios: Array  # (recent frames, U), NaN while a connection is away
    peak_power_w: float  # of the focal connection in the recent frames
    of_task: dict[str, Array]  # each of its `Task.info_keys`, (recent frames,)
    team_scores: Array  # (recent frames,)
    task_state: TaskState | None  # which shows `of_task`
    own_state: dict[str, Any]  # that of a user's task: the team's, or the focal connection's
    is_served: Array  # (U, K), in the cells task
    mean_mbps: Array | None  # (U,) each user's throughput so far, if that is the task
    backlog_kbit: Array | None  # (U,) if its users have traffic
    trails_m: Array  # (recent frames, U, 2) of the handsets; no frames unless they move
    motion: dict[str, Array]  # what movement adds to an info

    @property
    def focal(self) -> int | None:
        """The connection that stands out; in a team, none does."""
        return None if self.world.task_object.team else self.world.settings.focal

    @property
    def stations(self) -> Stations | None:
        """The shared ones, as they served in the last frame."""
        return self.world.stations and self.world.stations.serving(self.status["station"])

    @property
    def team_score(self) -> float:
        if self.mean_mbps is not None:
            return float(np.exp(np.log(self.mean_mbps).mean())) if self.mean_mbps.all() else 0.0
        return float(self.world.task_object.score(self.status))


def scene_of(world: World, network: Network, env: int, recent: Sequence[Moment]) -> Scene:
    """The last frame of network `env`, after the `recent` ones."""
    state, held = network.state, network.own_state
    focal = world.connections[world.settings.focal]
    padded = from_blocks(state.covariances[env], focal.subcarriers)
    covariance = padded[focal.index, :, : focal.tx_antennas, : focal.tx_antennas]
    state_keys = world.task_object.info_keys if network.task_state else ()
    is_served, mean_mbps, backlog_kbit = np.zeros((0, 0), bool), None, None
    if isinstance(network, CellNetwork):
        is_served = network.cells.layers[env] > 0
        seconds = max(state.frames[env], 1) * network.link.frame_duration_s
        mean_mbps = (info := network.info(env))["delivered_bits"] / seconds / 1e6
        backlog_kbit = info["backlog_bits"] / 1e3 if "backlog_bits" in info else None
    trails_m = [moment.positions_m[:, -2:] for moment in recent if moment.positions_m is not None]
    return Scene(
        world=world,
        channels=network.episode_channels(env),
        env=env,
        frame=int(state.frames[env]),
        status=state.status[env],
        mode_powers_w=np.linalg.eigvalsh(covariance)[:, ::-1].clip(0.0),
        subcarrier_powers_w=np.einsum("ukii->uk", padded).real.clip(0.0),
        rate_ratios=np.reshape([moment.rate_ratios for moment in recent], (-1, len(world.connections))),
        peak_power_w=max((moment.focal_power_w for moment in recent), default=0.0),
        of_task={key: np.array([own.of_task[key] for own in recent]) for key in state_keys},
        team_scores=np.array([moment.team_score for moment in recent]),
        task_state=network.task_state,
        own_state=held.info(env, None if world.task_object.team else focal.index) if held else {},
        is_served=is_served,
        mean_mbps=mean_mbps,
        backlog_kbit=backlog_kbit,
        trails_m=np.reshape(trails_m, (-1, len(world.connections), 2)),
        motion=network.motion_info(env),
    )
