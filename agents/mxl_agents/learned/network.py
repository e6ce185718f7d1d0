"""The network of `learned`, written once for NumPy and torch arrays.

All eigenmodes share its weights and meet only through means, so it takes any number of subcarriers and
antennas. It predicts the needed power by choosing the coefficients of a linear filter over the past,
which lets one set of weights serve every speed. `deciding` has the same steps, compiled, for play.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mxl_agents.learned.layout import (
    GUIDED_WIDTHS,
    LINK_COLUMN,
    LINK_DEVIATIONS,
    LINK_FEATURES,
    LINK_WIDTHS,
    MODE_COLUMN,
    MODE_DEVIATIONS,
    MODE_FEATURES,
    TURNING_FEATURES,
    TURNS,
)
from mxl_gym.support import Array

Tensor: TypeAlias = Any  # a NumPy array or a torch tensor

MODE_WIDTH, LINK_WIDTH = 48, 128
# The first outputs for a mode and for the link. The others are the coefficients of the deviations.
_DOUBT, _OWN_SHARE, MODE_FILTER = range(3)
STRETCH, SHIFT = _DOUBT, _OWN_SHARE  # what those two mean to a network that corrects a rule
TURNS_FROM = MODE_FILTER + MODE_DEVIATIONS
MARGIN, BIAS, CEILING_SHIFT, LINK_FILTER = range(4)
LAYERS = {
    "link_in": (LINK_FEATURES, LINK_WIDTH),
    "mode_in": (MODE_FEATURES, MODE_WIDTH),
    "link_to_mode": (LINK_WIDTH, MODE_WIDTH),
    "link_hidden": (LINK_WIDTH, LINK_WIDTH),
    "pool_in": (MODE_WIDTH, LINK_WIDTH),
    "mode_hidden": (MODE_WIDTH, MODE_WIDTH),
    "subcarrier_hidden": (MODE_WIDTH, MODE_WIDTH),
    "hidden_to_mode": (LINK_WIDTH, MODE_WIDTH),
    "link_last": (LINK_WIDTH, LINK_WIDTH),
    "pool_last": (MODE_WIDTH, LINK_WIDTH),
    "mode_out": (MODE_WIDTH, TURNS_FROM),
    "link_out": (LINK_WIDTH, LINK_FILTER + LINK_DEVIATIONS),
}
_TURNING_LAYERS = {
    "mode_in": (MODE_FEATURES + TURNING_FEATURES, MODE_WIDTH),
    "mode_out": (MODE_WIDTH, TURNS_FROM + TURNS),
}


class Decision(NamedTuple):
    """What the network makes of a `View`."""

    level: Tensor  # log(total power / nominal power), (E,)
    shares: Tensor  # of it, (E, K, M), near 1
    turn_weights: Tensor  # (E, K, M, TURNS), or none on the last axis


class NumpyOps:
    """The functions that `forward` needs, under torch's names."""

    exp, minimum, tanh = np.exp, np.minimum, np.tanh
    mm = staticmethod(np.dot)  # which starts quicker than `@`

    @staticmethod
    def silu(x: Array) -> Array:
        half = 0.5 * x
        result = np.tanh(half)
        result *= half
        result += half
        return result


def features_of(weights: Mapping[str, Tensor]) -> str:
    """The key in `LINK_WIDTHS` of the features that these weights, under any prefix, read."""
    widths = {len(value) for name, value in weights.items() if name.endswith("link_in_weight")}
    return next((features for features, width in LINK_WIDTHS.items() if width in widths), "exact")


def initial_weights(rng: np.random.Generator, features: str = "exact") -> dict[str, Array]:
    """With its output layers near zero, the policy starts as the water-filling that it corrects."""
    weights, layers = {}, LAYERS | {"link_in": (LINK_WIDTHS[features], LINK_WIDTH)}
    for name, (inputs, outputs) in (
        layers | _TURNING_LAYERS if features == "forecast-priced" else layers
    ).items():
        scale = (0.01 if name.endswith("out") else 1.0) / np.sqrt(inputs)
        weights[f"{name}_weight"] = rng.normal(0.0, scale, (inputs, outputs)).astype(np.float32)
        weights[f"{name}_bias"] = np.zeros(outputs, np.float32)
    return weights


def _outputs(weights: Mapping[str, Tensor], modes: Tensor, link: Tensor, ops: Any) -> tuple[Tensor, Tensor]:
    """Two rounds in which `each` mode and the `whole` link hear of one another."""

    def layer(name: str, inputs: Tensor) -> Tensor:
        weight, bias = weights[f"{name}_weight"], weights[f"{name}_bias"]
        # A product for each episode. One for the whole batch would round by the batch's size, and the
        # interference of a team amplifies that to percents.
        outputs = inputs.reshape(len(inputs), -1, inputs.shape[-1]) @ weight
        outputs += bias
        return outputs.reshape(*inputs.shape[:-1], -1)

    count, m = modes.shape[1:3]  # means are written as sums, which NumPy does in half the time
    squashed_modes, squashed_link = (4.0 * ops.tanh(0.25 * inputs) for inputs in (modes, link))
    whole = ops.silu(layer("link_in", squashed_link))
    each = ops.silu(layer("mode_in", squashed_modes) + layer("link_to_mode", whole)[:, None, None])
    subcarriers = each.sum(2) / m
    whole = whole + ops.silu(layer("link_hidden", whole) + layer("pool_in", subcarriers.sum(1) / count))
    around = layer("subcarrier_hidden", subcarriers) + layer("hidden_to_mode", whole)[:, None]
    each = each + ops.silu(layer("mode_hidden", each) + around[:, :, None])
    whole = whole + ops.silu(layer("link_last", whole) + layer("pool_last", each.sum((1, 2)) / (count * m)))
    return 0.3 * layer("mode_out", each), 0.3 * layer("link_out", whole)


def _shares(each: Tensor, planned: Tensor, is_guided: bool, ops: Any) -> Tensor:
    if is_guided:
        return (planned * (1.0 + ops.tanh(each[..., STRETCH])) + each[..., SHIFT]).clip(0.0)
    doubt = 0.5 + 0.5 * ops.tanh(3.0 * each[..., _DOUBT] - 1.0)  # in the forecast's water-filling
    return (1.0 - doubt) * planned + doubt * ops.exp(5.0 * ops.tanh(0.4 * each[..., _OWN_SHARE]))


def forward(weights: Mapping[str, Tensor], modes: Tensor, link: Tensor, ops: Any = NumpyOps) -> Decision:
    """For the `modes` and the `link` of a `View`."""
    each, whole = _outputs(weights, modes, link, ops)
    anchors = {name: link[:, column] for name, column in LINK_COLUMN.items()}
    change = (whole[:, LINK_FILTER:] * link[:, :LINK_DEVIATIONS]).sum(-1)
    of_modes = (each[..., MODE_FILTER:TURNS_FROM] * modes[..., :MODE_DEVIATIONS]).sum((1, 2, 3))
    change = change + of_modes / (modes.shape[1] * modes.shape[2])
    need = anchors["need"] + change + whole[:, MARGIN] * anchors["spread"] + 0.1 * whole[:, BIAS]
    ceiling = anchors["ceiling"] + whole[:, CEILING_SHIFT]
    level = ops.minimum(ops.minimum(need, ceiling), anchors["headroom"])
    shares = _shares(each, modes[..., MODE_COLUMN["share"]], link.shape[1] in GUIDED_WIDTHS.values(), ops)
    return Decision(level, shares, each[..., TURNS_FROM:])


def turned(turns: Tensor, turn_weights: Tensor) -> Tensor:
    """(E, K, M, M): the modes' new directions as columns, in the basis of the old."""
    return turns[:, :, 0] + (turns[:, :, 1:] * turn_weights.mT[..., None, :]).sum(2)


def relative_powers(level: Tensor, shares: Tensor, modes: Tensor, ops: Any = NumpyOps) -> Tensor:
    """Each mode's power over the nominal power, (E, K, M), cut back to the spectral mask."""
    shares = shares + 1e-9
    powers = shares * (ops.exp(level) / shares.sum((1, 2)))[:, None, None]
    totals = powers.sum(-1)[..., None] + 1e-20
    return powers * ops.minimum(totals, modes[..., :1, MODE_COLUMN["cap"]]) / totals


def flat_outputs(arrays: Mapping[str, Array], inputs: Array, activation: str) -> Array:
    """Of a plain network, whose layers are "weight_0", "bias_0", ... in `arrays`, with "tanh" or "relu"."""
    values, layer = inputs @ arrays["weight_0"] + arrays["bias_0"], 1
    while f"bias_{layer}" in arrays:
        values = np.tanh(values) if activation == "tanh" else np.maximum(values, 0.0)
        values, layer = values @ arrays[f"weight_{layer}"] + arrays[f"bias_{layer}"], layer + 1
    return values
