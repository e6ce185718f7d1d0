"""The network of `learned-sum-rate`, written once for NumPy and torch arrays.

Its nodes are S streams that interfere with one another. In each round every node measures its SINR and the
harm that it does, hears messages along the links, and moves its power by a learned multiple of WMMSE's step
plus a step of its own. All nodes and rounds share the weights, so the streams' order and number are free.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.learned.network import NumpyOps, Tensor
from mxl_gym.support import Array

ROUNDS = 12
_WIDTH, _STATE, _MESSAGE = 48, 16, 8
_FEATURES = 15
_EDGE_KINDS = 4  # two measures of a link's strength, each in both directions
_OWN_STEP, _WMMSE_SHARE, _STATE_FROM = range(3)  # a node's outputs; its messages follow its state
GRAPH_LAYERS = {
    "node_in": (_FEATURES + _STATE + _EDGE_KINDS * _MESSAGE, _WIDTH),
    "node_hidden": (_WIDTH, _WIDTH),
    "node_out": (_WIDTH, _STATE_FROM + _STATE + _EDGE_KINDS * _MESSAGE),
}
_FIRST_LOGIT, _LOGIT_RANGE = -1.0, (-25.0, 12.0)  # of a power over its limit


class Graph(NamedTuple):
    """B networks of S streams. Gains are over the noise, at the transmitter's full power."""

    direct: Tensor  # (B, S)
    cross: Tensor  # (B, receiver, transmitter), with zeros on the diagonal
    weights: Tensor  # (B, S), with a mean of 1
    doubts: Tensor  # (B, S): the share of `direct` that is the forecast's variance
    sinr_cap: float


class NumpyGraphOps(NumpyOps):
    """The further functions that `power_shares` needs, under torch's names."""

    asinh, log, log1p = np.arcsinh, np.log, np.log1p
    cat, stack, full_like = staticmethod(np.concatenate), staticmethod(np.stack), staticmethod(np.full_like)

    @staticmethod
    def detach(x: Array) -> Array:
        return x


def initial_graph_weights(rng: np.random.Generator) -> dict[str, Array]:
    """With its output layer near zero, the network starts as WMMSE with short steps."""
    weights = {}
    for name, (inputs, outputs) in GRAPH_LAYERS.items():
        scale = (0.06 if name.endswith("out") else 0.6) / np.sqrt(inputs)
        weights[f"{name}_weight"] = rng.normal(0.0, scale, (inputs, outputs)).astype(np.float32)
        weights[f"{name}_bias"] = np.zeros(outputs, np.float32)
    return weights


def _switching(graph: Graph, shares: Tensor, noises: Tensor, ops: Any) -> tuple[Tensor, Tensor]:
    """What a stream at full power earns in weighted nats, and what it takes from the others; both (B, S)."""
    signals, cap = (graph.direct * shares)[..., None], graph.sinr_cap
    without = (noises[..., None] - graph.cross * shares[:, None]).clip(1.0)
    ratios = (1 + (signals / without).clip(0.0, cap)) / (
        1 + (signals / (without + graph.cross)).clip(0.0, cap)
    )
    earned = graph.weights * ops.log1p((graph.direct / noises).clip(0.0, cap))
    return earned, (graph.weights[:, None] @ ops.log(ratios))[:, 0]


def _features(
    graph: Graph, logits: Tensor, shares: Tensor, noises: Tensor, ops: Any
) -> tuple[list[Tensor], Tensor]:
    """Each is (B, S) and of the order of 1. It also returns half the logarithm of WMMSE's factor."""
    full_sinrs = graph.direct / noises
    sinrs = full_sinrs * shares
    harms = graph.weights * sinrs / ((1 + sinrs) * noises)
    prices = (harms[:, None] @ graph.cross)[:, 0]
    step = ops.log(graph.weights * full_sinrs / (prices + graph.direct * harms + 1e-12) + 1e-12)
    # Detached, as their slopes cost too much.
    earned, taken = _switching(graph, ops.detach(shares), ops.detach(noises), ops)
    near_cap = (ops.log(sinrs + 1e-12) - math.log(graph.sinr_cap)).clip(-3.0) / 3 + 1
    return [
        shares,
        logits / 6,
        ops.log(graph.direct) / 8,
        ops.log(noises) / 6,
        ops.log(full_sinrs) / 4,
        ops.log1p(sinrs) / 3,
        near_cap,
        ops.asinh(step),
        ops.log(prices + 1e-3) / 4,
        ops.asinh(prices * shares),
        ops.asinh(3 * (earned - taken)) / 2,
        ops.asinh(taken),
        ops.log(graph.weights + 0.01),
        2 * graph.doubts,
    ], step


def _heard(messages: Tensor, over_noise: Tensor, over_signal: Tensor, ops: Any) -> Tensor:
    """Sums over the neighbours, bounded so that a larger network gives no larger inputs."""
    edges = over_noise, over_noise.mT, over_signal, over_signal.mT
    parts = (messages[..., kind * _MESSAGE : (kind + 1) * _MESSAGE] for kind in range(_EDGE_KINDS))
    sums = ops.cat([edge @ part for edge, part in zip(edges, parts, strict=True)], -1)
    return sums / (1 + abs(sums) / 4)


def power_shares(weights: Mapping[str, Tensor], graph: Graph, ops: Any = NumpyGraphOps) -> Tensor:
    """Each stream's power over its limit, (B, S)."""

    def layer(name: str, inputs: Tensor) -> Tensor:
        outputs = ops.mm(inputs.reshape(-1, inputs.shape[-1]), weights[f"{name}_weight"])
        return (outputs + weights[f"{name}_bias"]).reshape(*inputs.shape[:-1], -1)

    graph = graph._replace(direct=graph.direct + 1e-12)
    over_signal = graph.cross / (graph.cross + graph.direct[..., None] + 1)
    logits = ops.full_like(graph.direct, _FIRST_LOGIT)
    zeros = 0 * logits[..., None] * weights["node_out_bias"][_STATE_FROM:]
    state, messages = zeros[..., :_STATE], zeros[..., _STATE:]
    for number in range(ROUNDS):
        shares = 1 / (1 + ops.exp(-logits))
        noises = 1 + (graph.cross @ shares[..., None])[..., 0]
        features, step = _features(graph, logits, shares, noises, ops)
        measured = ops.stack([*features, ops.full_like(logits, number / ROUNDS)], -1)
        heard = _heard(messages, graph.cross / (graph.cross + noises[..., None]), over_signal, ops)
        hidden = ops.silu(layer("node_in", ops.cat([measured, state, heard], -1)))
        outputs = layer("node_out", hidden + ops.silu(layer("node_hidden", hidden)))
        state = ops.tanh(state + outputs[..., _STATE_FROM : _STATE_FROM + _STATE])
        messages = outputs[..., _STATE_FROM + _STATE :]
        change = 2 * outputs[..., _OWN_STEP] + (0.5 + outputs[..., _WMMSE_SHARE]) * step.clip(-2.0, 2.0)
        logits = (logits + change).clip(*_LOGIT_RANGE)
    return 1 / (1 + ops.exp(-logits))
