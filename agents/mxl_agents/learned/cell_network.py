"""`learned-cells`: a graph network whose nodes are the subbands of each station, for NumPy and torch arrays.

In each round a node picks its user, and hears two sums along the graph's edges: the interference that this
user gets, and the price that the other stations' users put on the node's power. A small network, which all
nodes share, then moves that power. So the numbers of stations, users and subbands are free.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.cells import Model, QueueAware, without_weak_subbands
from mxl_agents.learned.graph_network import NumpyGraphOps
from mxl_agents.learned.network import Tensor
from mxl_gym import CellFeedback, Team
from mxl_gym.support import Array

ROUNDS = 3
_FEATURES, _STATE, _WIDTH = 7, 4, 16
CELL_LAYERS = {
    f"{name}_{number}": shape
    for number in range(ROUNDS)
    for name, shape in {"hidden": (_WIDTH, _FEATURES + _STATE), "out": (1 + _STATE, _WIDTH)}.items()
}
_WAKING_SHARE = 0.05  # of the even power, which each node gains between two frames, so that none stays silent
_LOG_RANGE = (-12.0, 6.0)  # of a power over the even one
# From powers over the even one, (B, S, K): the last four fields of `Schedule`, with weights whose mean is 1
# and with slopes by that ratio.
Measure = Callable[[Tensor], tuple[Tensor, ...]]


def initial_cell_weights(rng: np.random.Generator) -> dict[str, Array]:
    """With its output layers near zero, the network starts by keeping the even power."""
    weights = {}
    for name, (outputs, inputs) in CELL_LAYERS.items():
        scale = (0.06 if name.startswith("out") else 0.6) / np.sqrt(inputs)
        weights[f"{name}_weight"] = rng.normal(0.0, scale, (outputs, inputs)).astype(np.float32)
        weights[f"{name}_bias"] = np.zeros(outputs, np.float32)
    return weights


def _features(shares: Tensor, measure: Measure, ops: Any) -> list[Tensor]:
    """Two groups of (B, features, S, K), of the order of 1."""
    sinrs, weighted_nats, benefits, prices = measure(shares)
    logs = ops.log(ops.stack([shares, sinrs, benefits, prices], 1) + 1e-3) / 3
    return [logs, ops.stack([weighted_nats / 2, benefits * shares, prices * shares], 1).clip(0.0, 5.0)]


def power_shares(
    weights: Mapping[str, Tensor], shares: Tensor, measure: Measure, ops: Any = NumpyGraphOps
) -> Tensor:
    """Each node's power over the even one, (B, S, K), within the budgets, from the last frame's `shares`."""

    def layer(name: str, inputs: Tensor) -> Tensor:
        # A product for each episode, since one for the whole batch would round by the batch's size.
        outputs = weights[f"{name}_weight"] @ inputs.reshape(*inputs.shape[:2], -1)
        outputs += weights[f"{name}_bias"][:, None]
        return outputs.reshape(len(inputs), -1, *inputs.shape[2:])

    shares = shares + _WAKING_SHARE
    logs, state = ops.log(shares), ops.stack([0 * shares] * _STATE, 1)
    for number in range(ROUNDS):
        hidden = layer(f"hidden_{number}", ops.cat([*_features(shares, measure, ops), state], 1))
        outputs = layer(f"out_{number}", hidden.clip(0.0))
        logs, state = (logs + 2 * outputs[:, 0]).clip(*_LOG_RANGE), state + outputs[:, 1:]
        asked = ops.exp(logs)
        shares = asked / (asked.sum(-1)[..., None] / asked.shape[-1]).clip(1.0)
    return shares


class LearnedCells(QueueAware):
    """The network, on the same gains and weights as `cell-pricing`.

    Args:
        seat: the `Cells`, of any size.
        network_weights: as `initial_cell_weights` names them.
    """

    def __init__(self, seat: Team, network_weights: Mapping[str, Array]) -> None:
        super().__init__(seat)
        self._network_weights = network_weights

    def start(self, feedback: CellFeedback) -> Memory:
        return {"shares": np.ones((len(feedback.frames), self.stations.count, self.subbands), np.float32)}

    def powers_w(self, feedback: CellFeedback, memory: Memory, model: Model) -> Array:
        def measure(shares: Array) -> tuple[Array, ...]:
            _, sinrs, weighted_nats, benefits, prices = model().schedule(shares * self.even_w)
            measures = sinrs, weighted_nats, benefits * self.even_w, prices * self.even_w
            return tuple(one.astype(np.float32) for one in measures)

        memory["shares"] = power_shares(self._network_weights, memory["shares"], measure)
        return without_weak_subbands(self.even_w * memory["shares"], model)
