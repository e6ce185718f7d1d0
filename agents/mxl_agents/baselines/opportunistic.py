"""The strongest classical agent of the queue task."""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, by_row, editable
from mxl_agents.baselines.batches import composed, of_row
from mxl_agents.baselines.margins import filled_w, filling_for, mask_w
from mxl_agents.baselines.one_call import OneCallAgent, suits_one_call
from mxl_agents.baselines.tracking import ChannelForecast, ChannelTracker, Track, Tracker, forecast_channel
from mxl_agents.baselines.wiener import wiener_bank
from mxl_gym import Feedback, Seat
from mxl_gym.codec import Codec, Reports, compiled_decode, compiled_encode, reports_of
from mxl_gym.compiled import agent_kernel, copied, lean_helper, shared_kernel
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
    """Those of `Opportunistic` that its kernels read, `by_row`."""

    weight: Array
    steepness: Array
    sensitivity: Array
    drain: Array
    rush: Array
    margin: Array


class QueueRule(NamedTuple):
    """`Opportunistic` as kernels take it."""

    tracker: Tracker
    own: _Parameters
    load: float  # in packets a frame
    load_nats: Array  # `by_row`
    max_power_w: float
    caps_w: Array  # a `mask_w`
    episode_frames: int  # 0 where that is unknown


class QueueMemory(NamedTuple):
    """What it remembers of E episodes."""

    track: Track
    last_backlog_nats: Array  # (E,), like the next
    extra_load: Array  # the arrivals' running mean minus the load, in packets a frame


@lean_helper
def arrived_nats(last_backlog_nats: float, rate_nats: float, backlog_nats: float) -> float:
    """The backlog beyond what the rate would leave. It is exact without a delay and without drops."""
    return max(backlog_nats - max(last_backlog_nats - rate_nats, 0.0), 0.0)


@lean_helper
def in_log_range(value: float) -> float:
    """The logarithm of a level, cut to the range in which it matters."""
    return min(max(value, -LOG_RANGE), LOG_RANGE)


@shared_kernel
def queue_outlook(rule: QueueRule, past: QueueMemory, reports: Reports, other_slopes: Array) -> QueueOutlook:
    """Call it once a frame, with what `ChannelTracker.hear` gives. It edits the `past`."""
    own, count = rule.own, len(reports.fresh)
    channel = forecast_channel(rule.tracker, past.track, reports, other_slopes)
    levels_w = filling_for(channel.gains, rule.load_nats, rule.caps_w).level_w
    steady, draining, frames_left = np.empty(count), np.empty(count), np.empty(count)
    for row in range(count):
        backlog_nats, packet_nats = reports.backlog_nats[row], reports.target_nats[row]
        new_nats = arrived_nats(past.last_backlog_nats[row], reports.rate_nats[row], backlog_nats)
        past.last_backlog_nats[row] = backlog_nats
        past.extra_load[row] += _ARRIVAL_WEIGHT * (new_nats / packet_nats - rule.load - past.extra_load[row])
        need = in_log_range(math.log(levels_w[row] / (_USUAL_LEVEL * reports.tolerance[row])))
        hurry = in_log_range(of_row(own.rush, row) * past.extra_load[row])
        pressure = (backlog_nats / packet_nats + _BACKLOG_OFFSET) ** of_row(own.steepness, row)
        steady[row] = (
            of_row(own.weight, row) * pressure * math.exp(of_row(own.sensitivity, row) * need + hurry)
        )
        left = rule.episode_frames - reports.frames[row]
        frames_left[row] = left if left > 0 else math.inf
        draining[row] = of_row(own.drain, row) / frames_left[row]
    return QueueOutlook(channel, steady, draining, frames_left)


@agent_kernel
def _covariances(rule: QueueRule, reports: Reports, outlook: QueueOutlook) -> Array:
    channel, count = outlook.channel, len(reports.fresh)
    rates_nats, levels_w, openings_w = np.empty(count), np.empty(count), np.empty(count)
    for row in range(count):
        backlog_nats = reports.backlog_nats[row]
        level = outlook.steady_level[row] + outlook.draining_level[row]
        rates_nats[row] = (1 + of_row(rule.own.margin, row)) * backlog_nats
        levels_w[row] = min(max(level, 1e-12), 1.0) * reports.tolerance[row]
        openings_w[row] = reports.nominal_power_w[row] * (backlog_nats > 0)
    aim = rates_nats, levels_w
    powers_w = filled_w(channel.gains, channel.is_known, aim, openings_w, rule.max_power_w, rule.caps_w)
    return composed(powers_w, channel.vectors)


@agent_kernel
def _play_queue(codec: Codec, rule: QueueRule, before: QueueMemory, seen: Array) -> tuple[Array, QueueMemory]:
    reports, past = compiled_decode(codec, seen), copied(before)
    covariances = _covariances(rule, reports, queue_outlook(rule, past, reports, np.empty(0)))
    return compiled_encode(codec, covariances, reports.nominal_power_w), past


class Opportunistic(OneCallAgent):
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
        self._load_nats = by_row(max(seat.queue.load, LEAST_LOAD) * seat.target_nats)
        self.tracker = ChannelTracker(seat, wiener_bank(seat, _SMOOTHING))
        self._is_one_call = type(self) is Opportunistic and suits_one_call(seat)

    @property
    def compiled(self) -> QueueRule:
        """With its present parameters."""
        own = _Parameters(*[by_row(getattr(self, name)) for name in _Parameters._fields])
        return QueueRule(
            tracker=self.tracker.compiled,
            own=own,
            load=self._load,
            load_nats=self._load_nats,
            max_power_w=self.seat.max_power_w,
            caps_w=mask_w(self.seat),
            episode_frames=self.seat.episode_frames or 0,
        )

    def start(self, feedback: Feedback) -> Memory:
        track = self.tracker.start(feedback)
        return {"rule": QueueMemory(track, feedback.backlog_nats, np.zeros(len(feedback.frames)))}

    def outlook(self, feedback: Feedback, memory: Memory) -> QueueOutlook:
        """Take this frame's `feedback` into `memory`."""
        past = editable(memory, "rule")
        return queue_outlook(self.compiled, past, *self.tracker.hear(feedback, past.track))

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        reports = reports_of(self.tracker.codec, feedback)
        return _covariances(self.compiled, reports, self.outlook(feedback, memory))

    def _play(self, memory: Memory, seen: Array) -> Memory:
        actions, rule = _play_queue(self.tracker.codec, self.compiled, memory["rule"], seen)
        return {"rule": rule, "actions": actions}
