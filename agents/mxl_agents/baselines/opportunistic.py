"""The strongest classical agent of the queue task."""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, by_row, editable, rows, spread, where
from mxl_agents.baselines.batches import of_row
from mxl_agents.baselines.margins import filling_for, mask_w
from mxl_agents.baselines.tracking import ChannelForecast, ChannelTracker, Reports, Track, forecast_channel
from mxl_agents.baselines.wiener import WienerBank
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_kernel, lean_helper
from mxl_gym.control import Objective, from_spectrum, mode_powers
from mxl_gym.support import Array, Numbers

LEAST_LOAD = 0.01  # in packets a frame
_BACKLOG_OFFSET = 0.1  # in packets
_USUAL_LEVEL = 0.15  # of lambda
LOG_RANGE = 6.0  # of a level
_SMOOTHING = 0.9
_ARRIVAL_WEIGHT = 0.35  # of the newest frame, in the running mean


class QueueOutlook(NamedTuple):
    """What the rule expects of the next frame. Levels are (E,), as shares of lambda."""

    channel: ChannelForecast
    steady_level: Array  # for an episode that never ends
    draining_level: Array  # is added to it
    frames_left: Array  # (E,), counting the next; infinite if the length is unknown or has been outlasted


class _Parameters(NamedTuple):
    """Those of `Opportunistic` that its kernel reads, `by_row`."""

    weight: Array
    steepness: Array
    sensitivity: Array
    drain: Array
    rush: Array


class _Queue(NamedTuple):
    """The seat, and E episodes' queues in one frame."""

    load: float  # in packets a frame
    load_nats: Array  # `by_row`
    caps_w: Array  # a `mask_w`
    backlog_nats: Array  # (E,), like the next
    frames_left: Array  # 0 or less where that is unknown


class _Traffic(NamedTuple):
    """What is remembered of the arrivals. Each is (E,)."""

    last_backlog_nats: Array
    extra_load: Array  # their running mean minus the load, in packets a frame


@lean_helper
def arrived_nats(last_backlog_nats: float, rate_nats: float, backlog_nats: float) -> float:
    """The backlog beyond what the rate would leave. It is exact without a delay and without drops."""
    return max(backlog_nats - max(last_backlog_nats - rate_nats, 0.0), 0.0)


@lean_helper
def in_log_range(value: float) -> float:
    """The logarithm of a level, cut to the range in which it matters."""
    return min(max(value, -LOG_RANGE), LOG_RANGE)


@agent_kernel
def _outlook(
    own: _Parameters, queue: _Queue, traffic: _Traffic, track: Track, reports: Reports
) -> QueueOutlook:
    """It edits the `traffic` and the `track`."""
    channel, count = forecast_channel(track, reports), len(reports.fresh)
    levels_w = filling_for(channel.gains, queue.load_nats, queue.caps_w).level_w
    steady, draining, frames_left = np.empty(count), np.empty(count), np.empty(count)
    for row in range(count):
        backlog_nats, packet_nats = queue.backlog_nats[row], reports.target_nats[row]
        new_nats = arrived_nats(traffic.last_backlog_nats[row], reports.rate_nats[row], backlog_nats)
        traffic.last_backlog_nats[row] = backlog_nats
        traffic.extra_load[row] += _ARRIVAL_WEIGHT * (
            new_nats / packet_nats - queue.load - traffic.extra_load[row]
        )
        need = in_log_range(math.log(levels_w[row] / (_USUAL_LEVEL * reports.tolerance[row])))
        hurry = in_log_range(of_row(own.rush, row) * traffic.extra_load[row])
        pressure = (backlog_nats / packet_nats + _BACKLOG_OFFSET) ** of_row(own.steepness, row)
        steady[row] = (
            of_row(own.weight, row) * pressure * math.exp(of_row(own.sensitivity, row) * need + hurry)
        )
        frames_left[row] = queue.frames_left[row] if queue.frames_left[row] > 0 else math.inf
        draining[row] = of_row(own.drain, row) / frames_left[row]
    return QueueOutlook(channel, steady, draining, frames_left)


class Opportunistic(Agent):
    """Water-fills on a forecast, to a level that rises with the backlog and towards the episode's end.

    With b the backlog in packets, n = log(the level that carries the load on the forecast / 0.15 lambda), and
    a the recent arrivals a frame minus the load, the level over lambda is

        min(1, weight (b + 0.1)^steepness exp(sensitivity n + rush a) + drain / frames left)

    A `sensitivity` of 1 keeps the rate the same on any channel, and one of 0 sends only on good ones. It
    never fills for more than (1 + `margin`) times the backlog. `rush` pays where packets come in bursts.
    """

    reads = ("backlog_nats",)
    relies_on = (*Agent.relies_on, "feedback_delay_frames", "episode_frames")

    def __init__(
        self,
        seat: Seat,
        weight: Numbers = 0.12,
        steepness: Numbers = 0.7,
        sensitivity: Numbers = 0.4,
        drain: Numbers = 0.8,
        margin: Numbers = 0.0,
        seed: int = 0,
        rush: Numbers = 0.0,
    ) -> None:
        super().__init__(seat, seed)
        assert seat.queue
        self.weight, self.steepness, self.sensitivity = weight, steepness, sensitivity
        self.drain, self.margin, self.rush, self._load = drain, margin, rush, seat.queue.load
        self._load_nats = max(seat.queue.load, LEAST_LOAD) * seat.target_nats
        self._channel = ChannelTracker(seat, WienerBank("channel", seat, _SMOOTHING))

    def start(self, feedback: Feedback) -> Memory:
        traffic = _Traffic(feedback.backlog_nats, np.zeros(len(feedback.frames)))
        return self._channel.start(feedback) | traffic._asdict()

    def outlook(self, feedback: Feedback, memory: Memory) -> QueueOutlook:
        """Take this frame's `feedback` into `memory`."""
        track, reports, _ = self._channel.hear(feedback, memory)
        own = _Parameters(*[by_row(getattr(self, name)) for name in _Parameters._fields])
        frames_left = (self.seat.episode_frames or 0) - feedback.frames
        queue = _Queue(
            self._load, by_row(self._load_nats), mask_w(self.seat), feedback.backlog_nats, frames_left
        )
        return _outlook(own, queue, editable(_Traffic, memory), track, reports)

    def fill(self, feedback: Feedback, channel: ChannelForecast, level: Array) -> Array:
        """The covariances for a water `level`, (E,), as a share of lambda."""
        seat, backlog_nats = self.seat, feedback.backlog_nats
        aim = Objective((1 + self.margin) * backlog_nats, np.clip(level, 1e-12, 1.0) * feedback.tolerance)
        covariances = from_spectrum(
            mode_powers(channel.gains, aim, seat.max_power_w, seat.caps_w), channel.vectors
        )
        if not channel.is_known.all():
            covariances = where(channel.is_known, covariances, spread(seat, feedback.nominal_power_w))
        return covariances * rows(backlog_nats > 0)

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        outlook = self.outlook(feedback, memory)
        return self.fill(feedback, outlook.channel, outlook.steady_level + outlook.draining_level)
