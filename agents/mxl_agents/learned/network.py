"""The network of `learned`, written once for NumPy and torch arrays.

All eigenmodes share its weights and meet only through means, so it takes any number of subcarriers and
antennas. It predicts the needed power by choosing the coefficients of a linear filter over the past,
which lets one set of weights serve every speed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mxl_agents.learned import features as f
from mxl_gym.arrays import Array

MODE_WIDTH, LINK_WIDTH = 48, 128
LAYERS = {
    "link_in": (f.LINK_FEATURES, LINK_WIDTH),
    "mode_in": (f.MODE_FEATURES, MODE_WIDTH),
    "link_to_mode": (LINK_WIDTH, MODE_WIDTH),
    "link_hidden": (LINK_WIDTH, LINK_WIDTH),
    "pool_in": (MODE_WIDTH, LINK_WIDTH),
    "mode_hidden": (MODE_WIDTH, MODE_WIDTH),
    "subcarrier_hidden": (MODE_WIDTH, MODE_WIDTH),
    "hidden_to_mode": (LINK_WIDTH, MODE_WIDTH),
    "link_last": (LINK_WIDTH, LINK_WIDTH),
    "pool_last": (MODE_WIDTH, LINK_WIDTH),
    "mode_out": (MODE_WIDTH, f.MODE_DEVIATIONS + 2),
    "link_out": (LINK_WIDTH, f.LINK_DEVIATIONS + 3),
}


class NumpyOps:
    """The functions that `forward` needs, under torch's names."""

    exp, minimum, tanh = np.exp, np.minimum, np.tanh

    @staticmethod
    def silu(x: Array) -> Array:
        return 0.5 * x * (1.0 + np.tanh(0.5 * x))


def initial_weights(rng: np.random.Generator) -> dict[str, Array]:
    """With its output layers near zero, the policy starts as water-filling on the forecast."""
    weights = {}
    for name, (inputs, outputs) in LAYERS.items():
        scale = (0.01 if name.endswith("out") else 1.0) / np.sqrt(inputs)
        weights[f"{name}_weight"] = rng.normal(0.0, scale, (inputs, outputs)).astype(np.float32)
        weights[f"{name}_bias"] = np.zeros(outputs, np.float32)
    return weights


def forward(weights: Mapping[str, Any], modes: Any, link: Any, ops: Any = NumpyOps) -> tuple[Any, Any]:
    """log(total power / nominal power) for each row, and each mode's share of it (rows, K, M), about 1."""

    def layer(name: str, inputs: Any) -> Any:
        flat = inputs.reshape(-1, inputs.shape[-1]) @ weights[f"{name}_weight"] + weights[f"{name}_bias"]
        return flat.reshape(*inputs.shape[:-1], -1)

    squashed_modes, squashed_link = (4.0 * ops.tanh(0.25 * inputs) for inputs in (modes, link))
    whole = ops.silu(layer("link_in", squashed_link))
    each = ops.silu(layer("mode_in", squashed_modes) + layer("link_to_mode", whole)[:, None, None])
    whole = whole + ops.silu(layer("link_hidden", whole) + layer("pool_in", each.mean((1, 2))))
    around = layer("subcarrier_hidden", each.mean(2)) + layer("hidden_to_mode", whole)[:, None]
    each = each + ops.silu(layer("mode_hidden", each) + around[:, :, None])
    whole = whole + ops.silu(layer("link_last", whole) + layer("pool_last", each.mean((1, 2))))
    each, whole = 0.3 * layer("mode_out", each), 0.3 * layer("link_out", whole)

    forecast = (whole[:, 3:] * link[:, : f.LINK_DEVIATIONS]).sum(-1)
    forecast = forecast + (each[..., 2:] * modes[..., : f.MODE_DEVIATIONS]).sum(-1).mean((1, 2))
    need = link[:, f.NEED] + forecast + whole[:, 0] * link[:, f.SPREAD] + 0.1 * whole[:, 1]
    level = ops.minimum(ops.minimum(need, link[:, f.CEILING] + whole[:, 2]), link[:, f.HEADROOM])
    doubt = 0.5 + 0.5 * ops.tanh(3.0 * each[..., 0] - 1.0)  # in the forecast's water-filling
    shares = (1.0 - doubt) * modes[..., f.MODE_SHARE] + doubt * ops.exp(5.0 * ops.tanh(0.4 * each[..., 1]))
    return level, shares


def relative_powers(level: Any, shares: Any, modes: Any, ops: Any = NumpyOps) -> Any:
    """Each mode's power over the nominal power, cut back to the spectral mask."""
    shares = shares + 1e-9
    powers = shares * (ops.exp(level) / shares.sum((1, 2)))[:, None, None]
    totals = powers.sum(-1)[..., None] + 1e-20
    return powers * ops.minimum(totals, modes[..., :1, f.MODE_CAP]) / totals
