"""`learned-queue`: a small network chooses the water level, on the forecast that `learned` uses too.

A *level* here is the logarithm of a water level over the one that carries the load on an average channel.
A channel's *need* is the level at which it carries the load, so it is high in a fade. This is the policy of
format 2; `guided_queueing` builds today's on its features.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Memory, rows, spread, where
from mxl_agents.baselines.flat_model import elasticity_nats, log_sinr
from mxl_agents.baselines.margins import UNLIMITED
from mxl_agents.baselines.opportunistic import LEAST_LOAD, Opportunistic, frames_left
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.baselines.wiener import coordinate_norms, modes_of
from mxl_agents.learned import history
from mxl_agents.learned.network import flat_outputs
from mxl_gym import Feedback, Seat
from mxl_gym.control import Objective, from_spectrum, mode_powers
from mxl_gym.support import Array

MOST_CORRECTION = 3.0  # of the level
_LEVEL_RANGE = 6.0
_SETTLED_REPORTS = 40
_ARRIVAL_WEIGHT = 0.25  # of the newest frame


class Features(NamedTuple):
    """The network's inputs, each (E,) and of about size 1. Their order is part of the policy format."""

    # The queue, in packets.
    log_backlog: Array
    backlog: Array
    fullness: Array  # of the buffer
    rush: Array  # recent arrivals, minus the load
    emptying: Array  # the level that would send the whole backlog
    # The channel's needs.
    long_run: Array  # a slow running mean
    forecast: Array
    newest: Array
    slope: Array
    bend: Array
    shortly_before: Array
    long_before: Array
    recent: Array  # a quicker running mean
    inexperience: Array
    # The problem.
    log_load: Array
    holding: Array  # its cost, as a level
    tolerance: Array  # likewise
    stiffness: Array  # how the level rises for one more packet
    headroom: Array  # of the power limit, over the power that carries the load


class View(NamedTuple):
    features: Array  # (E, features)
    gains: Array  # (E, K, M) in 1/W, of the forecast
    vectors: Array  # (E, K, M, M)
    usual_level_w: Array  # (E,): carries the load on an average channel
    start_level_w: Array  # (E,): what the network corrects
    load_power_w: Array  # (E,): that would have carried the load in the reported frame


class QueueAgent(Agent):
    """Water-fills to the level that the network chooses, or for the backlog if that takes less.

    Args:
        seat: the connection that it plays, of any size.
        weights: the layers of a flat network with tanh activations.
    """

    needs = "channel"
    reads = ("backlog_nats",)
    feature_count = len(Features._fields)

    def __init__(self, seat: Seat, weights: Mapping[str, Array]) -> None:
        super().__init__(seat)
        assert seat.queue
        self.weights, self._queue = weights, seat.queue
        self._load = max(seat.queue.load, LEAST_LOAD)
        load_nats = self._load * seat.target_nats
        power_share = np.exp(
            np.minimum(log_sinr(seat, load_nats) - log_sinr(seat, seat.target_nats), _LEVEL_RANGE)
        )
        self._level_per_watt = power_share / elasticity_nats(seat, load_nats)  # of nominal power

    def start(self, feedback: Feedback) -> Memory:
        count = len(feedback.frames)
        queue = {"backlog_nats": np.zeros(count), "arrivals": np.full(count, self._load)}
        return history.empty_memory(self.seat, count) | queue

    def _forecast(self, feedback: Feedback, memory: Memory) -> tuple[Array, Array]:
        """The next frame's gains and eigenvectors."""
        m, (gains, vectors) = self.seat.tx_antennas, feedback.modes
        share_w = mode_share_w(self.seat, feedback)
        sample = history.Sample(
            history.as_matrices(share_w * gains, vectors), memory["reports"], feedback.fresh
        )
        matrices = history.forecast_matrices(memory, sample, feedback.fresh, coordinate_norms(m)).matrices
        nats, vectors = modes_of(matrices, m)
        return np.expm1(nats.clip(0.0, 200.0)) / share_w, vectors

    def _recent_arrivals(self, feedback: Feedback, memory: Memory) -> Array:
        """In packets a frame. It is exact where the rate is reported at once and nothing is dropped."""
        left_nats = np.maximum(memory["backlog_nats"] - feedback.rate_nats, 0.0)
        arrived = np.maximum(feedback.backlog_nats - left_nats, 0.0) / self.seat.target_nats
        weight = _ARRIVAL_WEIGHT * (feedback.frames > 0)
        memory["backlog_nats"] = feedback.backlog_nats
        memory["arrivals"] = memory["arrivals"] + weight * (arrived - memory["arrivals"])
        return memory["arrivals"]

    def view_of(self, feedback: Feedback, memory: Memory) -> View:
        """The network's inputs for this `feedback`. It also updates `memory`."""
        history.count_report(memory, feedback.fresh)
        return self._view_on(feedback, memory, feedback.modes[0], *self._forecast(feedback, memory))

    def _view_on(
        self, feedback: Feedback, memory: Memory, newest: Array, forecast: Array, vectors: Array
    ) -> View:
        """From the `newest` reported gains, and the `forecast` ones with their `vectors`."""
        seat, queue, packets = self.seat, self._queue, feedback.backlog_nats / self.seat.target_nats
        usual_level_w = feedback.nominal_power_w * self._level_per_watt
        gains = np.array([newest, forecast, forecast])
        rates_nats = seat.target_nats * np.array(np.broadcast_arrays(self._load, self._load, packets))
        powers_w = mode_powers(gains, Objective(rates_nats, UNLIMITED), 1e4 * seat.max_power_w)
        levels_w = powers_w.max(axis=(-2, -1)) + 1 / np.maximum(gains.max(axis=(-2, -1)), 1e-100)
        reported, expected, emptying = np.log(levels_w / usual_level_w).clip(-_LEVEL_RANGE, _LEVEL_RANGE)
        needs = history.remember(memory, "needs", reported, memory["reports"], feedback.fresh)
        load_power_w = powers_w[0].sum(axis=(-2, -1))
        tolerance = np.log(feedback.tolerance / usual_level_w)

        features = Features(
            log_backlog=np.log(packets + 0.2),
            backlog=np.arcsinh(packets / 3) - 1,
            fullness=2 * packets / queue.buffer_frames,
            rush=np.arcsinh(2 * (self._recent_arrivals(feedback, memory) - self._load)),
            emptying=np.tanh(0.5 * emptying),
            long_run=np.arcsinh(2 * needs[:, -1]),
            forecast=np.arcsinh(2 * expected),
            newest=np.arcsinh(2 * needs[:, 0]),
            slope=np.arcsinh(20 * (needs[:, 0] - needs[:, 1])),
            bend=np.arcsinh(60 * (needs[:, 0] - 2 * needs[:, 1] + needs[:, 2])),
            shortly_before=np.arcsinh(2 * needs[:, 5]),
            long_before=np.arcsinh(2 * needs[:, 12]),
            recent=np.arcsinh(3 * needs[:, -2]),
            inexperience=np.maximum(1 - memory["reports"] / _SETTLED_REPORTS, 0.0),
            log_load=np.full_like(packets, np.arcsinh(2 * np.log(self._load / 0.6))),
            holding=(tolerance + np.log(queue.holding_cost + 1e-4) + 3).clip(-4.0, 4.0),
            tolerance=np.tanh(0.5 * tolerance - 0.75),
            stiffness=np.arcsinh(
                np.log(seat.target_nats / 4 / np.count_nonzero(powers_w[1], axis=(1, 2)).clip(1))
            ),
            headroom=np.tanh(0.5 * np.log(seat.max_power_w / (load_power_w + 1e-100))),
        )
        start_level_w = usual_level_w * np.sqrt(packets / 2 + 0.1)
        return View(
            np.column_stack(features).astype(np.float32),
            forecast,
            vectors,
            usual_level_w,
            start_level_w,
            load_power_w,
        )

    def level_w(self, feedback: Feedback, view: View, corrections: Array) -> Array:
        """The water level for the network's `corrections`, (E,). It is at most the tolerance."""
        level_w = view.start_level_w * np.exp(corrections.clip(-MOST_CORRECTION, MOST_CORRECTION))
        return np.minimum(level_w, feedback.tolerance)

    def action_for(self, feedback: Feedback, memory: Memory, view: View, level_w: Array) -> Array:
        """The environment's actions, (E, action size), for these water levels."""
        seat = self.seat
        powers_w = mode_powers(
            view.gains, Objective(feedback.backlog_nats, level_w), seat.max_power_w, seat.caps_w
        )
        covariances = from_spectrum(powers_w, view.vectors)
        if not memory["reports"].all():
            covariances = where(memory["reports"] > 0, covariances, spread(seat, feedback.nominal_power_w))
        return seat.encode(
            covariances * rows(feedback.backlog_nats > 0), feedback.nominal_power_w, check=False
        )

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        view = self.view_of(feedback, memory)
        corrections = flat_outputs(self.weights, view.features, "tanh")[:, 0]
        return self.action_for(feedback, memory, view, self.level_w(feedback, view, corrections))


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
