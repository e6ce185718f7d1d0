"""`learned-queue`: a small network chooses the water level, on a forecast of the channel."""

import math
from collections.abc import Mapping

import numpy as np

from mxl_agents.agent import Agent, Memory, editable, rows, spread, where
from mxl_agents.baselines.batches import coordinate_norms, modes_of
from mxl_agents.baselines.flat_model import elasticity_nats, log_sinr
from mxl_agents.baselines.margins import mask_w
from mxl_agents.baselines.opportunistic import LEAST_LOAD, LOG_RANGE, Opportunistic, QueueOutlook
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.learned import history
from mxl_agents.learned.network import flat_outputs
from mxl_agents.learned.queue_features import (
    GUIDED_WIDTH,
    PLAIN_WIDTH,
    Past,
    Problem,
    Queued,
    View,
    guided_view,
    view_on,
)
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_mode_powers, compiled_product, compiled_sigmoid
from mxl_gym.compiled import agent_helper, agent_kernel
from mxl_gym.control import Objective, from_spectrum, mode_powers
from mxl_gym.support import Array

MOST_CORRECTION = 3.0  # of the level's logarithm

Layers = tuple[tuple[Array, Array], ...]  # each one's weight, and its bias as a row


@agent_helper
def _corrections(layers: Layers, features: Array) -> Array:
    """`flat_outputs` with tanh activations."""
    values = compiled_product(features, *layers[0])
    for place in range(1, len(layers)):
        flat = values.reshape(values.size)
        for entry in range(len(flat)):
            flat[entry] = 2 * compiled_sigmoid(2 * flat[entry]) - 1
        values = compiled_product(values, *layers[place])
    return values


@agent_kernel
def _decide(layers: Layers, frame: Queued, outlook: QueueOutlook) -> Array:
    """The powers along the `outlook`'s modes, (E, K, M) in W, as `level_w` and `action_for` have them."""
    problem, view = frame.problem, guided_view(frame, outlook)
    corrections, powers_w = _corrections(layers, view.features), np.empty(view.gains.shape)
    for row in range(len(powers_w)):
        factor = math.exp(min(max(corrections[row, 0], -MOST_CORRECTION), MOST_CORRECTION))
        level_w = min(view.start_level_w[row] * factor, frame.tolerance[row])
        own_w = compiled_mode_powers(
            view.gains[row], frame.backlog_nats[row], level_w, problem.max_power_w, problem.caps_w
        )
        for k in range(len(own_w)):
            for i in range(own_w.shape[1]):
                powers_w[row, k, i] = own_w[k, i]
    return powers_w


class QueueAgent(Agent):
    """Water-fills to the level that the network chooses, or for the backlog if that takes less.

    This is the policy of format 2, on a least-squares forecast. `GuidedQueueAgent` is that of format 3.

    Args:
        seat: the connection that it plays, of any size.
        weights: the layers of a flat network with tanh activations.
    """

    needs = "channel"
    reads = ("backlog_nats",)
    feature_count = PLAIN_WIDTH

    def __init__(self, seat: Seat, weights: Mapping[str, Array]) -> None:
        super().__init__(seat)
        assert seat.queue
        self.weights, load = weights, max(seat.queue.load, LEAST_LOAD)
        load_nats = load * seat.target_nats
        power_share = np.exp(
            np.minimum(log_sinr(seat, load_nats) - log_sinr(seat, seat.target_nats), LOG_RANGE)
        )
        self._problem = Problem(
            packet_nats=seat.target_nats,
            load=load,
            buffer_frames=seat.queue.buffer_frames,
            holding_cost=seat.queue.holding_cost,
            level_per_watt=float(power_share / elasticity_nats(seat, load_nats)),
            max_power_w=seat.max_power_w,
            caps_w=mask_w(seat),
        )

    def start(self, feedback: Feedback) -> Memory:
        count = len(feedback.frames)
        queue = {"backlog_nats": np.zeros(count), "arrivals": np.full(count, self._problem.load, float)}
        return history.empty_memory(self.seat, count) | queue

    def _frame(self, feedback: Feedback, memory: Memory) -> Queued:
        """Count this frame's report. Call it first in each frame."""
        history.count_report(memory, feedback.fresh)
        return Queued(
            self._problem,
            editable(Past, memory),
            feedback.frames,
            feedback.fresh,
            memory["reports"],
            feedback.backlog_nats,
            feedback.rate_nats,
            feedback.tolerance,
            feedback.nominal_power_w,
        )

    def view_of(self, feedback: Feedback, memory: Memory) -> View:
        """The network's inputs for this `feedback`. It also updates `memory`."""
        frame, m, fresh = self._frame(feedback, memory), self.seat.tx_antennas, feedback.fresh
        newest = history.as_matrices(*feedback.modes, feedback.nominal_power_w)
        sample = history.Sample(newest, memory["reports"], fresh)
        nats, vectors = modes_of(
            history.forecast_matrices(memory, sample, fresh, coordinate_norms(m)).matrices, m
        )
        gains = np.expm1(nats.clip(0.0, 200.0)) / mode_share_w(self.seat, feedback)
        return view_on(frame, feedback.modes[0], gains, vectors, PLAIN_WIDTH)

    def level_w(self, feedback: Feedback, view: View, corrections: Array) -> Array:
        """The water level for the network's `corrections`, (E,). It is at most the tolerance."""
        level_w = view.start_level_w * np.exp(corrections.clip(-MOST_CORRECTION, MOST_CORRECTION))
        return np.minimum(level_w, feedback.tolerance)

    def action_for(self, feedback: Feedback, memory: Memory, view: View, level_w: Array) -> Array:
        """The environment's actions, (E, action size), for these water levels."""
        aim = Objective(feedback.backlog_nats, level_w)
        powers_w = mode_powers(view.gains, aim, self.seat.max_power_w, self.seat.caps_w)
        return self._encoded(feedback, memory, powers_w, view.vectors)

    def _encoded(self, feedback: Feedback, memory: Memory, powers_w: Array, vectors: Array) -> Array:
        covariances = from_spectrum(powers_w, vectors)
        if not memory["reports"].all():
            covariances = where(
                memory["reports"] > 0, covariances, spread(self.seat, feedback.nominal_power_w)
            )
        covariances *= rows(feedback.backlog_nats > 0)
        return self.seat.encode(covariances, feedback.nominal_power_w, check=False)

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        view = self.view_of(feedback, memory)
        corrections = flat_outputs(self.weights, view.features, "tanh")[:, 0]
        return self.action_for(feedback, memory, view, self.level_w(feedback, view, corrections))


class GuidedQueueAgent(QueueAgent):
    """With outputs of zero, it plays as `opportunistic` does. Takes the arguments of `QueueAgent`."""

    needs = "rate"
    relies_on = (*QueueAgent.relies_on, "episode_frames")
    feature_count = GUIDED_WIDTH

    def __init__(self, seat: Seat, weights: Mapping[str, Array]) -> None:
        super().__init__(seat, weights)
        # These parameters are part of the policy format, and are never tuned. The best level grows about as
        # the root of the holding cost.
        weight = 0.11 * max(80 * self._problem.holding_cost, 1e-3) ** 0.5
        self._rule = Opportunistic(seat, weight=weight, steepness=0.7, sensitivity=0.4, drain=1.0)
        self._layers = tuple(
            (
                np.array(weights[f"weight_{layer}"], float, order="C"),
                np.array([weights[f"bias_{layer}"]], float),
            )
            for layer in range(sum(name.startswith("bias_") for name in weights))
        )

    def start(self, feedback: Feedback) -> Memory:
        return super().start(feedback) | self._rule.start(feedback)

    def view_of(self, feedback: Feedback, memory: Memory) -> View:
        return guided_view(self._frame(feedback, memory), self._rule.outlook(feedback, memory))

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        frame, outlook = self._frame(feedback, memory), self._rule.outlook(feedback, memory)
        return self._encoded(feedback, memory, _decide(self._layers, frame, outlook), outlook.channel.vectors)


def is_guided(first_layer: Array) -> bool:
    """Whether a network whose `first_layer` is (inputs, outputs) corrects the rule."""
    return len(first_layer) == GUIDED_WIDTH


def queue_agent(seat: Seat, weights: Mapping[str, Array]) -> QueueAgent:
    """The agent whose features these `weights` read."""
    return (GuidedQueueAgent if is_guided(weights["weight_0"]) else QueueAgent)(seat, weights)
