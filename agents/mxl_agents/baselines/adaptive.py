"""MXL that needs no step size and tracks a moving channel.

MXL's score is split in two, because the two parts call for steps of very different sizes.

- Its traceless part, the shape, is a discounted sum of gradients, each divided by the recent gradients' size.
- Its level is optimistic: a forecast of the power that the next frame needs, plus the margin that is best if
  the forecast's errors are Gaussian. Scale-free gradient steps correct the margin, and the level never
  passes the power at which the gradient says that more rate is not worth its price.
"""

import numpy as np
from scipy.special import ndtri

from mxl_agents.agent import Agent, Memory, require_papers_gradient, rows, zero_blocks
from mxl_agents.baselines import adaptive_level
from mxl_agents.baselines.flat_model import elasticity_nats, power_history, reported_power_w, usable_modes
from mxl_gym import Feedback, Seat
from mxl_gym.control import from_spectrum, identity, project_scaled, spectrum
from mxl_gym.support import Array

# One setting for all scenarios, chosen on validation seeds. A discount is the weight of the newest report.
_SHAPE_STEP = 0.4
_SHAPE_DISCOUNT = 0.02
_STILL_ERROR = 1e-3  # under this mean square forecast error the channel stands still, so less is forgotten


def _inner(left: Array, right: Array) -> Array:
    """tr(A B) of Hermitian blocks (E, K, M, M)."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1)).real


class AdaptiveMXL(Agent):
    """Powers are log(P / nominal power) throughout."""

    needs = "gradient"
    relies_on = (*Agent.relies_on, "feedback_delay_frames")

    def __init__(self, seat: Seat, seed: int = 0) -> None:
        super().__init__(seat, seed)
        require_papers_gradient(seat)

    def start(self, feedback: Feedback) -> Memory:
        count = len(feedback.frames)
        return {
            **power_history(self.seat, feedback),
            "tracks": adaptive_level.new_tracks(count),
            "forecasts": adaptive_level.no_forecasts(count, self.seat.feedback_delay_frames),
            "shape": zero_blocks(self.seat, feedback),
            "shape_size": np.zeros(count),
        }

    def _level(self, feedback: Feedback, memory: Memory, slope: Array) -> Array:
        seat, nominal_w = self.seat, feedback.nominal_power_w
        reports = adaptive_level.Reports(
            fresh=feedback.fresh,
            played=np.log(reported_power_w(feedback, memory) / nominal_w),
            rate_nats=feedback.rate_nats,
            target_nats=feedback.target_nats,
            slope=slope,
            priced=feedback.objective(feedback.rate_nats)[1] > 0,
            most=np.log(seat.max_power_w / nominal_w),
        )
        memory["tracks"] = tracks = memory["tracks"].copy()
        memory["forecasts"] = pending = memory["forecasts"].copy()
        levels = np.empty(len(tracks))
        adaptive_level.track_ceiling(tracks, reports, levels)
        if seat.utility != "target":
            return levels
        adaptive_level.forecast_power(tracks, pending, reports, usable_modes(seat), seat.target_nats, levels)
        # What a shortfall of power saves, over what it costs in missed rate: the best chance of a miss.
        cost_w = feedback.tolerance * elasticity_nats(seat, feedback.target_nats)
        miss_chance = np.minimum(np.maximum(nominal_w * np.exp(levels) / cost_w, 1e-6), 1 / 1.1)
        adaptive_level.add_margin(tracks, reports, -ndtri(miss_chance), levels)
        return levels

    def _shape(self, feedback: Feedback, memory: Memory, slope: Array) -> Array:
        fresh, size = feedback.fresh, memory["shape_size"]
        across = feedback.gradient - rows(slope) * identity(self.seat.tx_antennas)
        newest_size = _inner(across, across) / self.seat.dimensions + (1 - slope) ** 2
        memory["shape_size"] = size = size + fresh * (newest_size - adaptive_level.SIZE_DISCOUNT * size)
        step = fresh * _SHAPE_STEP / np.sqrt(size + 1e-8)
        discount = _SHAPE_DISCOUNT * np.minimum(memory["tracks"]["error"] / _STILL_ERROR, 1.0)
        memory["shape"] = rows(1 - fresh * discount) * memory["shape"] - rows(step) * across
        values, vectors = spectrum(memory["shape"])
        return from_spectrum(np.exp(values - values.max(axis=(1, 2), keepdims=True)), vectors)

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        # The loss's derivative with respect to the total power.
        slope = _inner(feedback.covariance, feedback.gradient) / np.maximum(feedback.power_w, 1e-300)
        power_w = feedback.nominal_power_w * np.exp(self._level(feedback, memory, slope))
        return project_scaled(self._shape(feedback, memory, slope), power_w, self.seat.caps_w)
