"""The queue task: packets wait in the focal connection's buffer."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.compiled.jit import CheckedOnce, kernel
from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv
from mxl_gym.envs.vector import PowerControlVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.settings import Settings
from mxl_gym.simulator.buffers import BLOCK_FRAMES, BUFFER, BUFFER_MEASURES, DrawnPackets, serve
from mxl_gym.simulator.needs import Needs, TaskState
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.task import Info
from mxl_gym.tasks.single import PowerTask
from mxl_gym.tasks.traffic import QUEUE_SETTINGS, queue_arrivals, queue_of, warn_of_overload
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.connection import Connection

QUEUE_MEASURES = tuple(f"{name}_nats" for name in BUFFER_MEASURES)


class Buffers(NamedTuple):
    """Those of E networks."""

    connection: int
    packet_nats: float
    size_nats: float
    holding_cost: float
    records: Array  # (E,) BUFFER, in nats
    losses: Array  # (E,) of the last frame
    entries: Array  # (E, 1)


@kernel
def _serve(buffers: Buffers, packets: Array, statuses: Array, frames: Array, playing: Array) -> None:
    for env in range(len(playing)):
        if playing[env]:
            status, record = statuses[env, buffers.connection], buffers.records[env]
            arrived_nats = packets[env, (frames[env] - 1) % BLOCK_FRAMES] * status.target_nats
            serve(record, status.rate_nats, arrived_nats, buffers.size_nats)
            charged_nats = buffers.holding_cost * record.backlog + record.dropped
            buffers.losses[env] = status.power_w + status.tolerance * charged_nats
            buffers.entries[env, 0] = math.asinh(record.backlog / buffers.packet_nats)


class Queues(TaskState):
    """Each starts its episode empty."""

    def __init__(self, settings: Settings, focal: Connection, envs: int) -> None:
        assert focal.queue
        self.connection, self._queue = focal.index, focal.queue
        self._buffers = Buffers(
            connection=focal.index,
            packet_nats=focal.target_nats,
            size_nats=focal.queue.buffer_frames * focal.target_nats,
            holding_cost=focal.queue.holding_cost,
            records=np.zeros(envs, BUFFER),
            losses=np.zeros(envs),
            entries=np.zeros((envs, 1), np.float32),
        )
        self._serve = CheckedOnce(_serve)
        self._arrivals = DrawnPackets(envs, (), partial(queue_arrivals, settings, focal.queue.load))

    @property
    def entries(self) -> Array:
        return self._buffers.entries

    def start(self, env: int, episode_key: int, drawn: dict[str, Any]) -> None:
        self._buffers.records[env] = self._buffers.losses[env] = self._buffers.entries[env] = 0
        self._arrivals.start(env, episode_key, drawn)

    def advance(self, status: Array, frames: Array, playing: Array) -> Array:
        self._arrivals.draw(frames, playing)
        self._serve(self._buffers, self._arrivals.packets, status, frames, playing)
        return self._buffers.losses

    def info(self, env: int | slice) -> dict[str, Any]:
        record = self._buffers.records[env]
        values = (
            [record[name].copy() for name in BUFFER_MEASURES] if isinstance(env, slice) else record.item()
        )
        return dict(zip(QUEUE_MEASURES, values, strict=True))

    def _in_packets(self, recent: Mapping[str, Array]) -> list[Array]:
        return [recent[name] / self._buffers.packet_nats for name in QUEUE_MEASURES]

    def describe(self, recent: Mapping[str, Array]) -> str:
        # The sum is 0 before the first frame.
        arrived, served, dropped, backlog = (values[-1:].sum() for values in self._in_packets(recent))
        return (
            f"* backlog {backlog:.2f} of {self._queue.buffer_frames:g} packets; "
            f"{arrived:.2f} arrived, {served:.2f} sent, {dropped:.2f} dropped"
        )

    def draw(self, axes: Any, frames: Array, recent: Mapping[str, Array], colour: str) -> None:
        _, served, dropped, backlog = self._in_packets(recent)
        axes.fill_between(frames, backlog, step="mid", color="#c3c8d0", linewidth=0, label="backlog")
        axes.plot(frames, served, color=colour, label="sent")
        if (overflowed := dropped > 0).any():
            axes.plot(
                frames[overflowed], backlog[overflowed], "x", color="C3", markersize=4, label="overflow"
            )
        title = f"{backlog[-1:].sum():.1f} packets wait in a buffer of {self._queue.buffer_frames:g}"
        axes.set(xlabel="frame", ylabel="packets", title=title, ylim=(0.0, 1.3 * backlog.max(initial=1.0)))
        axes.legend(loc="upper right", ncols=3, frameon=False, fontsize=9)


class QueueTask(PowerTask):
    """`QueueEnv` has its model."""

    name = "queue"
    scenario_settings = QUEUE_SETTINGS
    info_keys = QUEUE_MEASURES

    def final_loss(self, frame: Info) -> Numbers:
        """What is left costs as much as if it were dropped."""
        return frame["tolerance"] * frame["backlog_nats"] if "backlog_nats" in frame else 0.0

    def constraint_cost(self, frame: Mapping[str, Array]) -> Array:
        """What the loss charges for waiting and dropping, in packets. Other connections have targets."""
        if "backlog_nats" not in frame:
            return super().constraint_cost(frame)
        return (frame["loss"] - frame["power_w"]) / (frame["tolerance"] * frame["target_nats"])

    def prepare(self, world: Channels) -> list[Connection]:
        focal = world.connections[world.settings.focal]
        if focal.utility != "target":
            raise InputError(
                "a queue has a loss of its own, so its connection's utility must stay 'target'; "
                "give a list to set the others'"
            )
        queue = queue_of(world)
        warn_of_overload(queue.load, world, focal)
        queued = replace(focal, queue=queue, task_entries=("backlog_nats",), reports_rate_gradient=True)
        return [queued if c is focal else c for c in world.connections]

    def needs(self, world: Channels, seated: list[int]) -> Needs:
        focal = world.connections[world.settings.focal]
        return Needs(new_state=partial(Queues, world.settings, focal) if focal.index in seated else None)

    def is_random(self, world: Channels) -> bool:
        return world.settings.arrivals is None

    def settings_in_effect(self, world: Channels) -> dict[str, Any]:
        queue = world.connections[world.settings.focal].queue
        assert queue
        source = {name: getattr(world.settings, name) for name in QUEUE_SETTINGS}
        return source | queue._asdict() | {"traffic": world.settings.traffic or "poisson"}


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


class QueueVectorEnv(PowerControlVectorEnv):
    """The vector form of `QueueEnv`.

    `num_envs`, `scenario`, `autoreset_mode`, `threads`, `max_episode_steps`, `render_mode` and the `settings`
    are as for `PowerControlVectorEnv`.
    """

    task = "queue"


TASK = QueueTask()
register_built_in(TASK, "MXLPowerControlQueue-v0", QueueEnv, QueueVectorEnv)
