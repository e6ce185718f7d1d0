"""The problems of the best fixed covariance in E episodes, with the bounds that certify their solutions.

The certificate does not rely on convergence: the loss is convex, so its linearisation anywhere gives a
lower bound.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from mxl_gym.control.hermitian import from_coordinates, identity, spectrum
from mxl_gym.control.rate import ChannelSequences, total_power_w
from mxl_gym.control.utility import Objective, Utility
from mxl_gym.support.arrays import Array

Rows = TypeVar("Rows", bound=tuple)  # a named tuple of arrays that have one row an episode


class SmoothCost(NamedTuple):
    """In each frame, a smooth stand-in for -phi, which has a kink at the target.

    Whatever the smoothing, -phi(R) >= intercept - slope x R at every rate.
    """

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


class Point(NamedTuple):
    """A covariance for each of some episodes."""

    episodes: Array  # (E,) their numbers
    covariance: Array  # (E, K, M, M)
    rates_nats: Array  # (E, T)
    rate_gradients: Array  # coordinates, (E, T, K, M, M)


def rows_of(arrays: Rows, is_kept: Array) -> Rows:
    """The rows that `is_kept`, (E,), marks."""
    return arrays if is_kept.all() else type(arrays)(*(values[is_kept] for values in arrays))


class FixedProblems:
    """The frames, the limits, and the best upper and lower bounds found so far.

    Args:
        channels: (E, T, K, N, M).
        objective: with values (E, T).
        max_power_w: the power limit.
        caps_w: the spectral mask, (K,).
        relative_gap: a problem is solved when its bounds are within this share of its loss.
    """

    def __init__(
        self, channels: Array, objective: Objective, max_power_w: float, caps_w: Array, relative_gap: float
    ) -> None:
        self._channels, self._objective = ChannelSequences(channels), objective
        self.max_power_w, self.caps_w, self.relative_gap = max_power_w, caps_w, relative_gap
        episodes, self.frames, self.count, _, self.m = channels.shape
        self.covariance = np.zeros((episodes, self.count, self.m, self.m), complex)
        self.loss, self.lower_bound = np.full(episodes, np.inf), np.full(episodes, -np.inf)

    def _objective_of(self, episodes: Array) -> Objective:
        whole = self._objective
        if len(episodes) == len(self.loss):
            return whole
        return Objective(
            np.take(whole.target_nats, episodes, 0), np.take(whole.tolerance, episodes, 0), whole.utility
        )

    def visit(self, episodes: Array, covariance: Array) -> Point:
        """Measure a covariance in each of these episodes, and keep those that are the best so far."""
        rates_nats, gradients = self._channels.measure(episodes, covariance)
        loss = total_power_w(covariance) - self._objective_of(episodes)(rates_nats)[0].mean(axis=1)
        is_best = loss < self.loss[episodes]
        self.loss[episodes[is_best]], self.covariance[episodes[is_best]] = loss[is_best], covariance[is_best]
        return Point(episodes, covariance, rates_nats, gradients)

    def cost(self, point: Point, width_w: Array) -> SmoothCost:
        """Of each frame, with kinks rounded over `width_w`, (E,)."""
        return smooth_cost(self._objective_of(point.episodes), point.rates_nats, width_w[:, None])

    def gradient(self, point: Point, cost: SmoothCost) -> Array:
        """Of the mean smooth loss, (E, K, M, M)."""
        total = cost.slope[:, None] @ point.rate_gradients.reshape(*cost.slope.shape, -1)
        return identity(self.m) - from_coordinates(total.reshape(point.covariance.shape) / self.frames)

    def certify(self, point: Point, cost: SmoothCost) -> None:
        """Raise the lower bounds to the least that the loss's linearisation here has on the feasible set."""
        episodes, gradient = point.episodes, self.gradient(point, cost)
        here = total_power_w(point.covariance) + (cost.intercept - cost.slope * point.rates_nats).mean(axis=1)
        budget_w = np.full(len(episodes), self.max_power_w)
        if self._objective.utility == "target":  # never positive, so the optimum spends under any known loss
            budget_w = np.minimum(budget_w, self.loss[episodes])
        prices = np.minimum(spectrum(gradient)[0][..., 0], 0.0)
        order = np.argsort(prices, axis=1)
        spent_w = np.diff(np.minimum(np.cumsum(self.caps_w[order], axis=1), budget_w[:, None]), prepend=0.0)
        least = (np.take_along_axis(prices, order, 1) * spent_w).sum(axis=1)
        bound = here - inner(gradient, point.covariance) + least
        self.lower_bound[episodes] = np.fmax(self.lower_bound[episodes], bound)

    def is_solved(self, episodes: Array) -> Array:
        """(E,) for these episodes."""
        scale_w = np.maximum(np.abs(self.loss), total_power_w(self.covariance))
        return (self.loss - self.lower_bound <= self.relative_gap * scale_w)[episodes]

    def slacks_w(self, covariance: Array) -> Array:
        """(E, K + 1): what is left under each cap, then under the maximum power."""
        return np.append(self.caps_w, self.max_power_w) - powers_and_total_w(covariance)


def inner(left: Array, right: Array) -> Array:
    """tr(A B), (E,), of Hermitian blocks (E, K, M, M)."""
    return (left.conj() * right).real.reshape(len(left), -1).sum(axis=1)


def powers_and_total_w(covariance: Array) -> Array:
    """(E, K + 1): each subcarrier's power, and then their sum."""
    powers_w = np.einsum("ekii->ek", covariance).real
    return np.column_stack([powers_w, powers_w.sum(axis=1)])
