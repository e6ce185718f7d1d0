"""MXL for a team, on a gradient that is whitened by the prices and normalised. It never reads the channel."""

import numpy as np

from mxl_agents.agent import Agent, Memory, require_papers_gradient, rows, where, zero_blocks
from mxl_gym import Feedback, Seat
from mxl_gym.control import from_spectrum, identity, mxl_covariance, spectrum, total_power_w, warm_prior
from mxl_gym.support import Array, Numbers

# Chosen on validation seeds.
_HELD_SHARE = 0.5  # of the last direction, while the gradient shows none
_FALL, _RISE = 0.2, 1.9  # the level's step, for a met and for a missed target
_LEVEL_DISCOUNT = 0.05
_MISS_OFFSET = 0.18  # takes back part of the rise for one frame, since the others rise too
_SEPARATION = 0.45  # the share of the shape's effect on the log power that is undone


def rms_eigenvalue(matrices: Array) -> Array:
    """(E,), over all subcarriers of Hermitian `matrices`, (E, K, M, M)."""
    _, subcarriers, antennas, _ = matrices.shape
    return np.sqrt((np.abs(matrices) ** 2).sum(axis=(1, 2, 3)) / (subcarriers * antennas))


def _log_trace_exp(scores: Array) -> Array:
    values = spectrum(scores)[0]
    most = values.max(axis=(1, 2))
    return most + np.log(np.exp(values - most[:, None, None]).sum(axis=(1, 2)))


class MetricMXL(Agent):
    """With V the gradient and C the metric I + nominal power x price, it steps along

        D = C^-1/2 (V + C - I) C^-1/2, over its rms eigenvalue.

    The gradient's size varies a hundredfold in a dense network, which is why `priced-mxl` fails there. D's
    traceless part moves the covariance's shape. Its mean eigenvalue moves the power, together with the share
    of the target that was missed, which D no longer tells. docs/algorithms.md has the recursion.

    Args:
        seat: the connection that it plays.
        eta: the step.
        discount: of the shape's past steps.
        optimism: how many more times the shape's newest step counts.
        weight: of log C in the score.
        quiet: how far under the warm start it opens, in log power.
        seed: unused.
        trend: how much of log C's last change it expects again.
        gain: of the missed share, in the level's step.
        response: of the missed share, in the next frame's log power alone.
    """

    needs = "prices"

    def __init__(
        self,
        seat: Seat,
        eta: Numbers = 0.2,
        discount: Numbers = 0.2,
        optimism: Numbers = 3.0,
        weight: Numbers = 1.35,
        quiet: Numbers = 3.5,
        seed: int = 0,
        trend: Numbers = 0.2,
        gain: Numbers = 3.0,
        response: Numbers = 1.5,
    ) -> None:
        super().__init__(seat, seed)
        require_papers_gradient(seat)
        self.eta, self.discount, self.optimism = eta, discount, optimism
        self.weight, self.quiet, self.trend = weight, quiet, trend
        self.gain, self.response = gain, response

    def start(self, feedback: Feedback) -> Memory:
        matrices = dict.fromkeys(("sum", "direction", "log_metric"), zero_blocks(self.seat, feedback))
        return matrices | dict.fromkeys(("level", "reports"), np.zeros(len(feedback.frames)))

    def _normalised_gradient(self, feedback: Feedback) -> Array:
        unit, (costs, axes) = identity(self.seat.tx_antennas), feedback.metric_modes
        root = from_spectrum(costs**-0.5, axes)
        gradient = unit + root @ (feedback.gradient - unit) @ root
        return gradient / rows(rms_eigenvalue(gradient) + 1e-12)

    def _expected_log_metric(self, feedback: Feedback, memory: Memory) -> Array:
        costs, axes = feedback.metric_modes
        newest = from_spectrum(np.log(costs), axes)
        change = where(memory["reports"] == 0, 0.0, newest - memory["log_metric"])
        memory["log_metric"], memory["reports"] = newest, memory["reports"] + feedback.fresh
        return newest + rows(self.trend) * change

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, unit, fresh = self.seat, identity(self.seat.tx_antennas), feedback.fresh
        shortfall = np.maximum(1 - feedback.rate_nats / feedback.target_nats, -1.0)
        shortfall = np.where(fresh & (seat.utility == "target"), shortfall, 0.0)
        is_met = shortfall < 0  # then the gradient is I, and says nothing of the channel

        gradient = self._normalised_gradient(feedback)
        mean = total_power_w(gradient) / seat.dimensions
        direction = where(is_met, _HELD_SHARE * memory["direction"], gradient - rows(mean) * unit)
        memory["direction"] = where(fresh, direction, memory["direction"])
        memory["sum"] = where(fresh, rows(1 - self.discount) * memory["sum"] - direction, memory["sum"])
        step = self.gain * shortfall - np.where(is_met, _FALL, _RISE) * mean
        memory["level"] = np.where(fresh, (1 - _LEVEL_DISCOUNT) * memory["level"] + step, memory["level"])

        priced = -rows(self.weight) * self._expected_log_metric(feedback, memory)
        shaped = priced + rows(self.eta) * (memory["sum"] - rows(self.optimism) * memory["direction"])
        level = (
            warm_prior(feedback.nominal_power_w, seat.max_power_w, seat.dimensions)
            - self.quiet
            + self.eta * memory["level"]
            + np.where(shortfall > 0, -_MISS_OFFSET, 0.0)
            + self.response * shortfall
            - _SEPARATION * (_log_trace_exp(shaped) - _log_trace_exp(priced))
        )
        return mxl_covariance(shaped + rows(level) * unit, seat.max_power_w, seat.caps_w)
