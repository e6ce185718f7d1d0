"""`learned-queue`: a small network chooses the water level, on a forecast of the channel."""

import math
from collections.abc import Mapping

import numpy as np

from mxl_agents.agent import Agent, Memory, editable
from mxl_agents.baselines.batches import composed, coordinate_norms
from mxl_agents.baselines.flat_model import elasticity_nats, log_sinr
from mxl_agents.baselines.margins import filled_w, mask_w
from mxl_agents.baselines.one_call import OneCallAgent, suits_one_call
from mxl_agents.baselines.opportunistic import (
    LEAST_LOAD,
    LOG_RANGE,
    Opportunistic,
    QueueMemory,
    QueueOutlook,
    QueueRule,
    queue_outlook,
)
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.learned import history
from mxl_agents.learned.layout import LINK_DEVIATIONS
from mxl_agents.learned.network import flat_outputs
from mxl_agents.learned.queue_features import (
    GUIDED_WIDTH,
    PLAIN_WIDTH,
    Past,
    Problem,
    View,
    guided_view,
    view_on,
)
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_product, compiled_sigmoid, compiled_spectrum
from mxl_gym.codec import Codec, Reports, codec_of, compiled_decode, compiled_encode, reports_of
from mxl_gym.compiled import agent_helper, agent_kernel, copied, shared_kernel
from mxl_gym.control import from_spectrum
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
def _powers_w(problem: Problem, reports: Reports, heard: Array, gains: Array, levels_w: Array) -> Array:
    """Along modes with these `gains`, (E, K, M). Until a report is `heard`, the nominal power, evenly."""
    is_known, openings_w = np.empty(len(gains), np.bool_), np.empty(len(gains))
    for row in range(len(gains)):
        is_known[row] = heard[row] > 0
        openings_w[row] = reports.nominal_power_w[row] * (reports.backlog_nats[row] > 0)
    aim = reports.backlog_nats, levels_w
    return filled_w(gains, is_known, aim, openings_w, problem.max_power_w, problem.caps_w)


@shared_kernel
def _decide(layers: Layers, problem: Problem, past: Past, reports: Reports, outlook: QueueOutlook) -> Array:
    """The covariances, (E, K, M, M) in W, at the levels of `level_w`."""
    view = guided_view(problem, past, reports, outlook)
    corrections, levels_w = _corrections(layers, view.features), np.empty(len(view.gains))
    for row in range(len(levels_w)):
        factor = math.exp(min(max(corrections[row, 0], -MOST_CORRECTION), MOST_CORRECTION))
        levels_w[row] = min(view.start_level_w[row] * factor, reports.tolerance[row])
    return composed(_powers_w(problem, reports, past.reports, view.gains, levels_w), view.vectors)


@agent_kernel
def _play_guided(
    constants: tuple[Codec, QueueRule, Problem, Layers], before: tuple[QueueMemory, Past], seen: Array
) -> tuple[Array, QueueMemory, Past]:
    (codec, rule, problem, layers), rule_past, past = constants, copied(before[0]), copied(before[1])
    reports = compiled_decode(codec, seen)
    outlook = queue_outlook(rule, rule_past, reports, np.empty(0))
    covariances = _decide(layers, problem, past, reports, outlook)
    return compiled_encode(codec, covariances, reports.nominal_power_w), rule_past, past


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
        self._codec = codec_of(seat)

    def _no_past(self, count: int) -> Past:
        arrivals = np.full(count, self._problem.load, float)
        return Past(np.zeros((count, LINK_DEVIATIONS)), np.zeros(count), np.zeros(count), arrivals)

    def start(self, feedback: Feedback) -> Memory:
        count = len(feedback.frames)
        return {"policy": self._no_past(count), "fit": history.no_fit(self.seat, count)}

    def _frame(self, feedback: Feedback, memory: Memory) -> tuple[Problem, Past, Reports]:
        """The first arguments of a view."""
        return self._problem, editable(memory, "policy"), reports_of(self._codec, feedback)

    def view_of(self, feedback: Feedback, memory: Memory) -> View:
        """The network's inputs for this `feedback`. It also updates `memory`."""
        m, fresh = self.seat.tx_antennas, feedback.fresh
        newest = history.as_matrices(*feedback.modes, feedback.nominal_power_w)
        sample = history.Sample(newest, memory["policy"].reports + fresh, fresh)
        forecast = history.forecast_matrices(editable(memory, "fit"), sample, fresh, coordinate_norms(m))
        nats, vectors = compiled_spectrum(forecast.matrices, m)
        gains = np.expm1(nats.clip(0.0, 200.0)) / mode_share_w(self.seat, feedback)
        return view_on(*self._frame(feedback, memory), feedback.modes[0], (gains, vectors), PLAIN_WIDTH)

    def level_w(self, feedback: Feedback, view: View, corrections: Array) -> Array:
        """The water level for the network's `corrections`, (E,). It is at most the tolerance."""
        level_w = view.start_level_w * np.exp(corrections.clip(-MOST_CORRECTION, MOST_CORRECTION))
        return np.minimum(level_w, feedback.tolerance)

    def action_for(self, feedback: Feedback, memory: Memory, view: View, level_w: Array) -> Array:
        """The environment's actions, (E, action size), for these water levels."""
        reports, heard = reports_of(self._codec, feedback), memory["policy"].reports
        covariances = from_spectrum(
            _powers_w(self._problem, reports, heard, view.gains, level_w), view.vectors
        )
        return self.seat.encode(covariances, feedback.nominal_power_w, check=False)

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        view = self.view_of(feedback, memory)
        corrections = flat_outputs(self.weights, view.features, "tanh")[:, 0]
        return self.action_for(feedback, memory, view, self.level_w(feedback, view, corrections))


class GuidedQueueAgent(QueueAgent, OneCallAgent):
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
        self._constants = self._codec, self._rule.compiled, self._problem, self._layers
        self._is_one_call = type(self) is GuidedQueueAgent and suits_one_call(seat)

    def start(self, feedback: Feedback) -> Memory:
        return self._rule.start(feedback) | {"policy": self._no_past(len(feedback.frames))}

    def view_of(self, feedback: Feedback, memory: Memory) -> View:
        return guided_view(*self._frame(feedback, memory), self._rule.outlook(feedback, memory))

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        covariances = _decide(
            self._layers, *self._frame(feedback, memory), self._rule.outlook(feedback, memory)
        )
        return self.seat.encode(covariances, feedback.nominal_power_w, check=False)

    def _play(self, memory: Memory, seen: Array) -> Memory:
        actions, rule, policy = _play_guided(self._constants, (memory["rule"], memory["policy"]), seen)
        return {"rule": rule, "policy": policy, "actions": actions}


def is_guided(first_layer: Array) -> bool:
    """Whether a network whose `first_layer` is (inputs, outputs) corrects the rule."""
    return len(first_layer) == GUIDED_WIDTH


def queue_agent(seat: Seat, weights: Mapping[str, Array]) -> QueueAgent:
    """The agent whose features these `weights` read."""
    return (GuidedQueueAgent if is_guided(weights["weight_0"]) else QueueAgent)(seat, weights)
