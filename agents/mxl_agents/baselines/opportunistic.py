"""The strongest classical agent of the queue task."""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, by_row, rows, spread, where
from mxl_agents.baselines.margins import filling_for, mask_w
from mxl_agents.baselines.tracking import ChannelForecast, ChannelTracker
from mxl_agents.baselines.wiener import WienerBank
from mxl_gym import Feedback, Seat
from mxl_gym.control import Objective, from_spectrum, mode_powers
from mxl_gym.support import Array, Numbers

LEAST_LOAD = 0.01  # in packets a frame
_BACKLOG_OFFSET = 0.1  # in packets
_USUAL_LEVEL = 0.15  # of lambda
_LOG_RANGE = 6.0
_SMOOTHING = 0.9
_ARRIVAL_WEIGHT = 0.35  # of the newest frame, in the running mean


class QueueOutlook(NamedTuple):
    """What the rule expects of the next frame. Levels are (E,), as shares of lambda."""

    channel: ChannelForecast
    steady_level: Array  # for an episode that never ends
    draining_level: Array  # is added to it


def frames_left(seat: Seat, feedback: Feedback) -> Array:
    """(E,), counting the next. Infinite if the length is unknown, or the episode has outlasted it."""
    left = (seat.episode_frames or 0) - feedback.frames
    return np.where(left > 0, left, np.inf)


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
        traffic = {"last_backlog_nats": feedback.backlog_nats, "extra_load": np.zeros(len(feedback.frames))}
        return self._channel.start(feedback) | traffic

    def _extra_load(self, feedback: Feedback, memory: Memory) -> Array:
        """In packets a frame. What has arrived is the backlog beyond what the reported rate would leave."""
        left_nats = np.maximum(memory["last_backlog_nats"] - feedback.rate_nats, 0.0)
        arrived = np.maximum(feedback.backlog_nats - left_nats, 0.0) / feedback.target_nats
        extra_load = memory["extra_load"] + _ARRIVAL_WEIGHT * (arrived - self._load - memory["extra_load"])
        memory["last_backlog_nats"], memory["extra_load"] = feedback.backlog_nats, extra_load
        return extra_load

    def outlook(self, feedback: Feedback, memory: Memory) -> QueueOutlook:
        """Take this frame's `feedback` into `memory`."""
        channel = self._channel.forecast(feedback, memory)
        level_w = filling_for(channel.gains, by_row(self._load_nats), mask_w(self.seat)).level_w
        need = np.log(level_w / (_USUAL_LEVEL * feedback.tolerance)).clip(-_LOG_RANGE, _LOG_RANGE)
        packets = feedback.backlog_nats / feedback.target_nats + _BACKLOG_OFFSET
        hurry = (self.rush * self._extra_load(feedback, memory)).clip(-_LOG_RANGE, _LOG_RANGE)
        steady = self.weight * packets**self.steepness * np.exp(self.sensitivity * need + hurry)
        return QueueOutlook(channel, steady, self.drain / frames_left(self.seat, feedback))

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
