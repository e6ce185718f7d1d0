"""`learned-queue`: a small network corrects the water level of `opportunistic`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.opportunistic import Opportunistic, frames_left
from mxl_agents.learned import history
from mxl_agents.learned.queueing import QueueAgent, View
from mxl_gym import Feedback, Seat
from mxl_gym.support import Array


class Guidance(NamedTuple):
    """What the rule knows, each (E,). These follow `queueing.Features`, and are part of the policy format."""

    level: Array  # the logarithm of its water level over lambda
    draining: Array  # the share of that level that is due to the episode's end
    ending: Array  # rises to 1 over the last tens of frames
    matrix_error: Array  # the logarithm of the forecast's


class GuidedQueueAgent(QueueAgent):
    """With outputs of zero, it plays as `opportunistic` does. Takes the arguments of `QueueAgent`."""

    needs = "rate"
    relies_on = (*QueueAgent.relies_on, "episode_frames")
    feature_count = QueueAgent.feature_count + len(Guidance._fields)

    def __init__(self, seat: Seat, weights: Mapping[str, Array]) -> None:
        super().__init__(seat, weights)
        # These parameters are part of the policy format, and are never tuned. The best level grows about as
        # the root of the holding cost.
        weight = 0.11 * max(80 * self._queue.holding_cost, 1e-3) ** 0.5
        self._rule = Opportunistic(seat, weight=weight, steepness=0.7, sensitivity=0.4, drain=1.0)

    def start(self, feedback: Feedback) -> Memory:
        return super().start(feedback) | self._rule.start(feedback)

    def view_of(self, feedback: Feedback, memory: Memory) -> View:
        history.count_report(memory, feedback.fresh)
        channel, steady_level, draining_level = self._rule.outlook(feedback, memory)
        view = self._view_on(feedback, memory, channel.reported[0], channel.gains, channel.vectors)
        level = np.minimum(steady_level + draining_level, 1.0)
        guidance = Guidance(
            level=np.log(level) + 2,
            draining=2 * draining_level / (steady_level + draining_level),
            ending=np.exp(-frames_left(self.seat, feedback) / 15),
            matrix_error=np.log(channel.prediction.error.mean(axis=1) + 1e-4) / 3 + 1,
        )
        features = np.column_stack([view.features, *guidance]).astype(np.float32)
        return view._replace(features=features, start_level_w=level * feedback.tolerance)


def is_guided(first_layer: Array) -> bool:
    """Whether a network whose `first_layer` is (inputs, outputs) corrects the rule."""
    return len(first_layer) == GuidedQueueAgent.feature_count


def queue_agent(seat: Seat, weights: Mapping[str, Array]) -> QueueAgent:
    """The agent whose features these `weights` read."""
    return (GuidedQueueAgent if is_guided(weights["weight_0"]) else QueueAgent)(seat, weights)
