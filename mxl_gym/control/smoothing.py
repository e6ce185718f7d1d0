"""Smooth stand-ins for -phi, which has a kink at the target, for the hindsight solver."""

from typing import NamedTuple

import numpy as np

from mxl_gym.control.utility import Objective, Utility
from mxl_gym.support.arrays import Array


class SmoothCost(NamedTuple):
    """For each frame. Whatever the smoothing, -phi(R) >= intercept - slope x R at every rate."""

    value: Array
    slope: Array
    curvature: Array
    intercept: Array


def smooth_cost(objective: Objective, rate_nats: Array, width_w: Array) -> SmoothCost:
    """-phi near these rates, (E, T), with kinks rounded over about `width_w`, (E, 1), of loss."""
    if isinstance(objective.utility, Utility):
        return _envelope(objective, rate_nats, width_w)
    target, tolerance = objective.target_nats, objective.tolerance
    if objective.utility == "target":  # the hinge's log-barrier, with its slack variable solved for
        deficit_w = tolerance * (target - rate_nats)
        radius = np.sqrt(deficit_w**2 + 4 * width_w**2)
        outer = radius + 2 * width_w
        slope = tolerance * (0.5 + 0.5 * deficit_w / outer)
        value = 0.5 * (deficit_w + radius) - width_w * np.log(outer)
        return SmoothCost(value, slope, tolerance**2 * width_w / (radius * outer), slope * target)
    value, slope = objective(rate_nats)
    curvature = slope / (target + rate_nats) * (objective.utility == "log")
    return SmoothCost(-value, slope, curvature, slope * rate_nats - value)


def _envelope(objective: Objective, rate_nats: Array, width_w: Array) -> SmoothCost:
    """The Moreau envelope, which needs nothing but phi and its slope and so allows any kinks."""
    reach = width_w / np.max(objective.tolerance, axis=1, keepdims=True, initial=1e-100) ** 2
    step = 1e-2 * np.sqrt(reach * width_w)
    rates = np.stack([rate_nats, rate_nats + step])
    low, high = np.zeros_like(rates), objective(rates)[1]
    for _ in range(48):  # solve slope = phi'(R + reach x slope)
        middle = 0.5 * (low + high)
        higher = objective(rates + reach * middle)[1] >= middle
        low, high = np.where(higher, middle, low), np.where(higher, high, middle)
    slope = low[0]
    touch = rate_nats + reach * slope
    value = objective(touch)[0]
    curvature = np.maximum(low[0] - low[1], 0.0) / step
    return SmoothCost(0.5 * reach * slope**2 - value, slope, curvature, slope * touch - value)
