"""The decisions of `learned` and `learned-team`, compiled: from a rule's outlook, and from observations.

The network is that of `network.forward`, step for step, in double precision. Its arrays here are matrices,
with a row for each episode, subcarrier or mode.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mxl_agents.baselines.batches import composed, multiplied
from mxl_agents.baselines.forecast_filling import FillingMemory, FillingRule, Outlook, filling_outlook
from mxl_agents.baselines.forecast_pricing import PricingMemory, PricingRule, pricing_outlook
from mxl_agents.learned.guided import Guide, PricedPast, SelfishPast, priced_view, selfish_view
from mxl_agents.learned.layout import (
    LINK_COLUMN,
    LINK_DEVIATIONS,
    MODE_COLUMN,
    MODE_DEVIATIONS,
    Anchors,
)
from mxl_agents.learned.network import (
    BIAS,
    CEILING_SHIFT,
    LINK_FILTER,
    MARGIN,
    MODE_FILTER,
    SHIFT,
    STRETCH,
    TURNS_FROM,
)
from mxl_agents.learned.pricing import keep_power_limit
from mxl_gym.arithmetic import compiled_product, compiled_sigmoid
from mxl_gym.codec import Codec, Reports, compiled_decode, compiled_encode
from mxl_gym.compiled import agent_helper, agent_kernel, copied, lean_helper, shared_kernel
from mxl_gym.support import Array

_NEED, _CEILING, _HEADROOM, _SPREAD = (LINK_COLUMN[name] for name in Anchors._fields)
_SHARE, _CAP = MODE_COLUMN["share"], MODE_COLUMN["cap"]
_ONE = np.intp(1)  # for a literal number, numba would compile the callee once more
_EPISODES = 8  # pass through the network together; more leave the processor's cache


Layer = tuple[Array, Array]  # its weight and its bias


class Layers(NamedTuple):
    """Those of `network.LAYERS`."""

    link_in: Layer
    mode_in: Layer
    link_to_mode: Layer
    link_hidden: Layer
    pool_in: Layer
    mode_hidden: Layer
    subcarrier_hidden: Layer
    hidden_to_mode: Layer
    link_last: Layer
    pool_last: Layer
    mode_out: Layer
    link_out: Layer


def layers_of(weights: Mapping[str, Array]) -> Layers:
    """The `weights` as the kernels take them."""
    return Layers(*[(weights[f"{name}_weight"], weights[f"{name}_bias"]) for name in Layers._fields])


@lean_helper
def _add(out: Array, repeats: int, scale: float, values: Array) -> None:
    """Add `scale` times each row of the `values` to a row of `out`, which `repeats` neighbours share."""
    for row in range(len(out)):
        for repeat in range(repeats):
            own, added = out[row], values[row * repeats + repeat]
            for place in range(min(len(own), len(added))):  # which spares the check of each index
                own[place] += scale * added[place]


@agent_helper
def _means(values: Array, count: int) -> Array:
    """Of each `count` neighbouring rows."""
    means = np.zeros((len(values) // count, values.shape[1]))
    _add(means, count, 1 / count, values)
    return means


@agent_helper
def _layer(layer: Layer, inputs: Array, offsets: Array) -> Array:
    """Its outputs plus the `offsets`, each row of which is for as many neighbours. It overwrites those."""
    weight, bias = layer
    for row in range(len(offsets)):
        for column in range(min(offsets.shape[1], len(bias))):
            offsets[row, column] += bias[column]
    return compiled_product(inputs, weight, offsets)


@agent_helper
def _lone_layer(layer: Layer, inputs: Array) -> Array:
    return _layer(layer, inputs, np.zeros((1, len(layer[1]))))


@agent_helper
def _silu(values: Array) -> Array:
    """In place."""
    flat = values.reshape(values.size)
    for place in range(len(flat)):
        flat[place] *= compiled_sigmoid(flat[place])
    return values


@agent_helper
def _squashed(features: Array) -> Array:
    """4 tanh(x / 4)."""
    given, flat = features.reshape(features.size), np.empty(features.size)
    for place in range(len(flat)):
        flat[place] = 8 * compiled_sigmoid(0.5 * given[place]) - 4
    return flat.reshape(features.shape)


@agent_helper
def _outputs(net: Layers, modes: Array, link: Array, count: int, m: int) -> tuple[Array, Array]:
    """Before their factor of 0.3."""
    whole = _silu(_lone_layer(net.link_in, _squashed(link)))
    each = _silu(_layer(net.mode_in, _squashed(modes), _lone_layer(net.link_to_mode, whole)))
    subcarriers = _means(each, m)
    pooled = _lone_layer(net.pool_in, _means(subcarriers, count))
    _add(whole, _ONE, 1.0, _silu(_layer(net.link_hidden, whole, pooled)))
    around = _layer(net.subcarrier_hidden, subcarriers, _lone_layer(net.hidden_to_mode, whole))
    _add(each, _ONE, 1.0, _silu(_layer(net.mode_hidden, each, around)))
    pooled = _lone_layer(net.pool_last, _means(each, count * m))
    _add(whole, _ONE, 1.0, _silu(_layer(net.link_last, whole, pooled)))
    return _lone_layer(net.mode_out, each), _lone_layer(net.link_out, whole)


@lean_helper
def _level(each: Array, whole: Array, modes: Array, link: Array) -> float:
    """log(total power / nominal power) of one episode."""
    change = whole[MARGIN] * link[_SPREAD] + 0.1 * whole[BIAS]
    for lag in range(LINK_DEVIATIONS):
        change += whole[LINK_FILTER + lag] * link[lag]
    for mode in range(len(modes)):
        for lag in range(MODE_DEVIATIONS):
            change += each[mode, MODE_FILTER + lag] * modes[mode, lag] / len(modes)
    ceiling = min(link[_CEILING] + 0.3 * whole[CEILING_SHIFT], float(link[_HEADROOM]))
    return min(link[_NEED] + 0.3 * change, ceiling)


@lean_helper
def _share_out(level: float, each: Array, modes: Array, nominal_w: float, powers_w: Array) -> None:
    """Write one episode's powers, (K, M), as `network.relative_powers` has them."""
    (count, m), total = powers_w.shape, 0.0
    for k in range(count):
        for i in range(m):
            outputs, planned = each[k * m + i], modes[k * m + i, _SHARE]
            share = planned * 2 * compiled_sigmoid(0.6 * outputs[STRETCH]) + 0.3 * outputs[SHIFT]
            powers_w[k, i] = max(share, 0.0) + 1e-9
            total += powers_w[k, i]
    for k in range(count):
        own_share = 0.0
        for i in range(m):
            own_share += powers_w[k, i]
        scale = min(math.exp(level) / total, modes[k * m, _CAP] / own_share)
        for i in range(m):
            powers_w[k, i] *= scale * nominal_w


@agent_helper
def _decision(net: Layers, all_modes: Array, all_links: Array, nominal_w: Array) -> tuple[Array, Array]:
    """For a `View`: the powers, (E, K, M) in W, and the turns' weights, (E, K M, TURNS or none)."""
    episodes, count, m, columns = all_modes.shape
    size, turns = count * m, len(net.mode_out[1]) - TURNS_FROM
    powers_w, turn_weights = np.empty((episodes, count, m)), np.empty((episodes, size, turns))
    flat_modes = all_modes.reshape(episodes * size, columns)
    for first in range(0, episodes, _EPISODES):
        stop = first + _EPISODES
        modes, link = flat_modes[first * size : stop * size], all_links[first:stop]
        each, whole = _outputs(net, modes, link, count, m)
        for row in range(len(link)):
            own_outputs, own_modes = each[row * size : (row + 1) * size], modes[row * size : (row + 1) * size]
            level = _level(own_outputs, whole[row], own_modes, link[row])
            _share_out(level, own_outputs, own_modes, nominal_w[first + row], powers_w[first + row])
            for mode in range(size):
                for turn in range(turns):
                    turn_weights[first + row, mode, turn] = 0.3 * own_outputs[mode, TURNS_FROM + turn]
    return powers_w, turn_weights


@shared_kernel
def decide_selfish(
    net: Layers, guide: Guide, past: SelfishPast, reports: Reports, outlook: Outlook, best_w: Array
) -> tuple[Array, Array]:
    """The powers, (E, K, M) in W, and their directions. The other arguments are `selfish_view`'s."""
    view = selfish_view(guide, past, reports, outlook, best_w)
    return _decision(net, view.modes, view.link, reports.nominal_power_w)[0], view.vectors


@shared_kernel
def decide_priced(
    net: Layers,
    guide: Guide,
    past: PricedPast,
    reports: Reports,
    outlook: Outlook,
    best_w: Array,
    best_costs_w: Array,
) -> tuple[Array, Array]:
    """Likewise for `priced_view`, with the directions turned as by `network.turned`."""
    view = priced_view(guide, past, reports, outlook, best_w, best_costs_w)
    costs_w, weights = _decision(net, view.modes, view.link, reports.nominal_power_w)
    (episodes, count, m), turned = costs_w.shape, np.empty(view.vectors.shape, np.complex128)
    for row in range(episodes):
        for k in range(count):
            turns = view.turns[row, k]
            for j in range(m):
                for i in range(m):
                    entry = complex(turns[0, i, j])
                    for turn in range(weights.shape[2]):
                        entry += weights[row, k * m + j, turn] * turns[1 + turn, i, j]
                    turned[row, k, i, j] = entry
    return costs_w, multiplied(view.vectors, turned)


@agent_kernel
def play_selfish(
    constants: tuple[Codec, FillingRule, Guide, Layers],
    before: tuple[FillingMemory, SelfishPast],
    seen: Array,
) -> tuple[Array, FillingMemory, SelfishPast]:
    """The actions of `learned` for the `seen` observations, and its new memory."""
    (codec, rule, guide, net), rule_past, past = constants, copied(before[0]), copied(before[1])
    reports = compiled_decode(codec, seen)
    outlook = filling_outlook(rule, rule_past, reports, np.empty(0))
    covariances = composed(*decide_selfish(net, guide, past, reports, outlook, outlook.gains[:0]))
    return compiled_encode(codec, covariances, reports.nominal_power_w), rule_past, past


@agent_kernel
def play_priced(
    constants: tuple[Codec, PricingRule, Guide, Layers], before: tuple[PricingMemory, PricedPast], seen: Array
) -> tuple[Array, PricingMemory, PricedPast]:
    """Likewise for `learned-team`, on a seat without a spectral mask."""
    (codec, rule, guide, net), rule_past, past = constants, copied(before[0]), copied(before[1])
    reports = compiled_decode(codec, seen)
    outlook = pricing_outlook(rule, rule_past, reports, np.empty(0))
    no_best_w = outlook.gains[:0]
    costs_w, directions = decide_priced(net, guide, past, reports, outlook, no_best_w, no_best_w)
    keep_power_limit(costs_w, directions, guide.seat.max_power_w)
    return compiled_encode(codec, composed(costs_w, directions), reports.nominal_power_w), rule_past, past
