"""MXL that needs no step size and tracks a moving channel.

MXL's score is split in two, because the two parts call for steps of very different sizes.

- Its traceless part, the shape, is a discounted sum of gradients, each divided by the recent gradients' size.
- Its level is optimistic: a forecast of the power that the next frame needs, plus the margin that is best if
  the forecast's errors are Gaussian. Scale-free gradient steps correct the margin, and the level never
  passes the power at which the gradient says that more rate is not worth its power.
"""

import numpy as np

from mxl_agents.agent import Agent, Memory, require_papers_gradient, rows, zero_blocks
from mxl_agents.baselines import adaptive_level
from mxl_agents.baselines.flat_model import power_history, reported_power_w, usable_modes
from mxl_gym import Feedback, Seat
from mxl_gym.control import identity, mxl_covariance
from mxl_gym.support import Array

# One setting for all scenarios, chosen on validation seeds. A discount is the weight of the newest report.
_SHAPE_STEP = 0.4
_SHAPE_DISCOUNT = 0.02
_STILL_ERROR = 1e-3  # under this mean square forecast error the channel stands still, so less is forgotten
_SPENDING_SCORE = 1000.0  # with such an entry, the exponential map leaves no power unused


def _inner(left: Array, right: Array) -> Array:
    """tr(A B) of Hermitian blocks (E, K, M, M)."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1)).real


class AdaptiveMXL(Agent):
    """MXL with no parameter to tune."""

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

    def _power_w(self, feedback: Feedback, memory: Memory, slope: Array) -> Array:
        seat, rate_nats, has_target = self.seat, feedback.rate_nats, self.seat.utility == "target"
        reports = adaptive_level.Reports(
            fresh=feedback.fresh,
            played_w=reported_power_w(feedback, memory),
            rate_nats=rate_nats,
            target_nats=feedback.target_nats,
            slope=slope,
            priced=rate_nats < feedback.target_nats if has_target else feedback.objective(rate_nats)[1] > 0,
            nominal_w=feedback.nominal_power_w,
            tolerance=feedback.tolerance,
        )
        memory["tracks"] = tracks = memory["tracks"].copy()
        memory["forecasts"] = pending = memory["forecasts"].copy()
        link = adaptive_level.Link(seat.max_power_w, has_target, seat.target_nats, usable_modes(seat))
        adaptive_level.choose_powers(link, tracks, pending, reports, powers_w := np.empty(len(tracks)))
        return powers_w

    def _shape(self, feedback: Feedback, memory: Memory, slope: Array) -> Array:
        fresh, size = feedback.fresh, memory["shape_size"]
        across = feedback.gradient - rows(slope) * identity(self.seat.tx_antennas)
        newest_size = _inner(across, across) / self.seat.dimensions + (1 - slope) ** 2
        memory["shape_size"] = size = size + fresh * (newest_size - adaptive_level.SIZE_DISCOUNT * size)
        step = fresh * _SHAPE_STEP / np.sqrt(size + 1e-8)
        discount = _SHAPE_DISCOUNT * np.minimum(memory["tracks"]["error"] / _STILL_ERROR, 1.0)
        memory["shape"] = rows(1 - fresh * discount) * memory["shape"] - rows(step) * across
        return memory["shape"]

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        # The loss's derivative with respect to the total power.
        slope = _inner(feedback.covariance, feedback.gradient) / np.maximum(feedback.power_w, 1e-300)
        power_w, shape = self._power_w(feedback, memory, slope), self._shape(feedback, memory, slope)
        score = shape + rows(_SPENDING_SCORE - shape[:, 0, 0, 0].real) * identity(self.seat.tx_antennas)
        return mxl_covariance(score, power_w, self.seat.caps_w)
