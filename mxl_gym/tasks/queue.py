"""The queue task: packets wait in the focal connection's buffer."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.compiled.jit import CheckedOnce, kernel
from mxl_gym.control.utility import LINEAR
from mxl_gym.envs.observations import observation_size
from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv
from mxl_gym.envs.vector import PowerControlVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.network.capacity import warn_of_overload
from mxl_gym.network.connection import Connection
from mxl_gym.network.simulator import Network
from mxl_gym.network.state import Share, State
from mxl_gym.network.task import Info, TaskState
from mxl_gym.network.traffic import QUEUE_SETTINGS, Queue, Source, queue_of, refuse_rising_counts
from mxl_gym.network.world import World
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.tasks.single import SingleTask

QUEUE_MEASURES = ("arrived_nats", "served_nats", "dropped_nats", "backlog_nats")
_RECORD = np.dtype([(name, np.float64) for name in QUEUE_MEASURES])
_BLOCK_FRAMES = 256


class Buffers(NamedTuple):
    connection: int
    seat: int
    column: int  # of the backlog, in an observation
    packet_nats: float
    size_nats: float
    holding_cost: float
    records: Array  # (E,) of the last frame
    packets: Array  # (E, a block of frames), drawn ahead


@kernel
def _serve(buffers: Buffers, state: State, playing: Array, share: Share) -> None:
    for env in range(share.first, share.stop):
        if playing[env]:
            status, record = state.status[env, buffers.connection], buffers.records[env]
            packets = buffers.packets[env, (state.frames[env] - 1) % _BLOCK_FRAMES]
            record.arrived_nats = packets * status.target_nats
            record.served_nats = min(status.rate_nats, record.backlog_nats)
            waiting_nats = record.backlog_nats - record.served_nats + record.arrived_nats
            record.backlog_nats = min(waiting_nats, buffers.size_nats)
            record.dropped_nats = waiting_nats - record.backlog_nats
            charged_nats = buffers.holding_cost * record.backlog_nats + record.dropped_nats
            status.loss = status.power_w + status.tolerance * charged_nats


@kernel
def _write_backlogs(buffers: Buffers, observations: Array, chosen: Array, share: Share) -> None:
    """It is the transmitter's own, so never late or lost."""
    for env in range(share.first, share.stop):
        if chosen[env]:
            packets = buffers.records[env].backlog_nats / buffers.packet_nats
            observations[env, buffers.seat, buffers.column] = math.asinh(packets)


class Queues(TaskState):
    """Each starts its episode empty. What arrives in a frame can be sent from the next one on."""

    def __init__(self, network: Network, focal: Connection, queue: Queue) -> None:
        self.buffers = Buffers(
            connection=focal.index,
            seat=network.seated.index(focal.index),
            column=observation_size(focal) - 1,
            packet_nats=focal.target_nats,
            size_nats=queue.buffer_frames * focal.target_nats,
            holding_cost=queue.holding_cost,
            records=np.zeros(network.envs, _RECORD),
            packets=np.zeros((network.envs, _BLOCK_FRAMES)),
        )
        # It has no target, and needs dR/dQ at every rate.
        network.rules.users["utility"][focal.index] = LINEAR
        self._settings = network.world.settings
        self._serve, self._write_backlogs = CheckedOnce(_serve), CheckedOnce(_write_backlogs)
        self._sources: dict[int, Source] = {}
        self._drawn_until = np.zeros(network.envs, np.int64)
        self._covered_frames = 0  # that every network can still play, so that most steps check nothing

    def start(self, env: int, episode_key: int) -> None:
        self.buffers.records[env] = 0
        self._sources[env] = Source(self._settings, episode_key)
        self._drawn_until[env] = self._covered_frames = 0

    def before_frame(self, played_frames: Array) -> None:
        if not self._covered_frames:
            for env in np.flatnonzero(played_frames == self._drawn_until).tolist():
                self.buffers.packets[env] = self._sources[env].packets(_BLOCK_FRAMES)
                self._drawn_until[env] += _BLOCK_FRAMES
            self._covered_frames = int((self._drawn_until - played_frames).min())
        self._covered_frames -= 1

    def after_frame(self, state: State, playing: Array, share: Share) -> None:
        self._serve(self.buffers, state, playing, share)

    def observe(self, observations: Array, chosen: Array, share: Share) -> None:
        self._write_backlogs(self.buffers, observations, chosen, share)

    def info(self, env: int | slice, connection: int) -> dict[str, Any]:
        if connection != self.buffers.connection:
            return {}
        record = self.buffers.records[env]
        values = [record[name].copy() for name in QUEUE_MEASURES] if isinstance(env, slice) else record.item()
        return dict(zip(QUEUE_MEASURES, values, strict=True))


class QueueTask(SingleTask):
    """`QueueEnv` has its model."""

    name = "queue"
    scenario_settings = QUEUE_SETTINGS
    info_keys = QUEUE_MEASURES

    def final_loss(self, frame: Info) -> Numbers:
        """What is left costs as much as if it were dropped."""
        return frame["tolerance"] * frame["backlog_nats"] if "backlog_nats" in frame else 0.0

    def prepare(self, world: World) -> list[Connection]:
        focal = world.connections[world.settings.focal]
        if focal.utility != "target":
            raise InputError(
                "a queue has a loss of its own, so its connection's utility must stay 'target'; "
                "give a list to set the others'"
            )
        if world.settings.arrivals is not None and not world.is_exported:
            refuse_rising_counts(world.settings.arrivals)
        queue = queue_of(world.settings, world.episode_frames)
        warn_of_overload(queue.load, world.samples(), world.connections, focal)
        return [replace(c, queue=queue, extra_entries=1) if c is focal else c for c in world.connections]

    def new_state(self, network: Network) -> Queues | None:
        focal = network.world.connections[network.world.settings.focal]
        return Queues(network, focal, focal.queue) if focal.queue and focal.index in network.seated else None

    def is_random(self, world: World) -> bool:
        return world.settings.arrivals is None

    def settings_in_effect(self, world: World) -> dict[str, Any]:
        assert world.queue
        return world.queue._asdict() | {"traffic": world.settings.traffic or "poisson"}


class QueueEnv(PowerControlEnv):
    """Packets wait in the focal connection's buffer: it may send now, or wait for a better channel.

    ## Description

    The network of `PowerControlEnv`. Packets of `target_nats` arrive at a mean of `load` per frame. With
    backlog b, rate R, arrivals a and a buffer of B = `buffer_frames` x `target_nats`:

        served = min(R, b)
        dropped = max(b - served + a - B, 0)
        b' = b - served + a - dropped

    ## Action space

    As in `PowerControlEnv`.

    ## Observation space

    That of `PowerControlEnv`, and one more entry: asinh(b' / target_nats). There is no target to meet, so
    the gradient in it is I - tolerance x dR/dQ in every frame.

    ## Rewards

    Minus the loss tr Q + tolerance x (`holding_cost` x b' + dropped), in W. `info` adds `arrived_nats`,
    `served_nats`, `dropped_nats` and `backlog_nats` (b'). An evaluation also charges the tolerance for each
    nat that is left at the end; the reward does not, since the episode is only truncated.

    ## Starting state and episode end

    As in `PowerControlEnv`, with an empty buffer: a seed has the same drop and fading in both. The arrivals
    depend on the seed alone.

    ## Arguments

    `scenario`, `render_mode` and the `settings` of `PowerControlEnv` or `TraceEnv`, among which `load`,
    `buffer_frames`, `holding_cost`, `traffic`, `burst_frames`, `burst_share` and `arrivals` are this task's.

    ## Version history

    - v0: the first.
    """

    task = "queue"
    is_bare = True


class QueueVectorEnv(PowerControlVectorEnv):
    """The vector form of `QueueEnv`.

    `num_envs`, `scenario`, `autoreset_mode`, `threads`, `max_episode_steps`, `render_mode` and the `settings`
    are as for `PowerControlVectorEnv`.
    """

    task = "queue"
    is_bare = True


TASK = QueueTask()
register_built_in(TASK, "MXLPowerControlQueue-v0", QueueEnv, QueueVectorEnv)
