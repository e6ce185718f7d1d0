"""MXL for a team, on a gradient that is whitened by the prices and normalised. It never reads the channel."""

import numpy as np

from mxl_agents.agent import Agent, Memory, rows, where, zero_blocks
from mxl_gym import Feedback, Seat
from mxl_gym.control import from_spectrum, identity, mxl_covariance, total_power_w, warm_prior
from mxl_gym.support import Array, Numbers

_SHORTFALL_GAIN = 7.0  # of the share of the target that was missed, on the scale of the normalised gradient


class MetricMXL(Agent):
    """With V the gradient, C the metric I + nominal power x price, and s the share of the target missed,

        D = C^-1/2 (V + C - I) C^-1/2, over its rms eigenvalue
        Y <- (1 - discount) Y - D + 7 s I
        score = (warm prior - quiet) I + eta (Y - optimism x D's traceless part) - weight log C

    The gradient's size varies a hundredfold in a dense network, which is why `priced-mxl` fails there. The
    shortfall tells by how much a target was met or missed, which the normalised gradient does not.
    """

    needs = "prices"

    def __init__(
        self,
        seat: Seat,
        eta: Numbers = 0.25,
        discount: Numbers = 0.1,
        optimism: Numbers = 1.5,
        weight: Numbers = 1.5,
        quiet: Numbers = 2.5,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, seed)
        self.eta, self.discount, self.optimism, self.weight, self.quiet = (
            eta,
            discount,
            optimism,
            weight,
            quiet,
        )

    def start(self, feedback: Feedback) -> Memory:
        return {"sum": zero_blocks(self.seat, feedback), "hint": zero_blocks(self.seat, feedback)}

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, unit, (costs, axes) = self.seat, identity(self.seat.tx_antennas), feedback.metric_modes
        root = from_spectrum(costs**-0.5, axes)
        gradient = unit + root @ (feedback.gradient - unit) @ root
        gradient /= rows(np.sqrt((np.abs(gradient) ** 2).sum(axis=(1, 2, 3)) / seat.dimensions) + 1e-12)
        shortfall = np.maximum(1 - feedback.rate_nats / feedback.target_nats, -1.0) * (
            seat.utility == "target"
        )
        stepped = (
            rows(1 - self.discount) * memory["sum"] - gradient + rows(_SHORTFALL_GAIN * shortfall) * unit
        )
        traceless = gradient - rows(total_power_w(gradient) / seat.dimensions) * unit
        memory["sum"] = where(feedback.fresh, stepped, memory["sum"])
        memory["hint"] = where(feedback.fresh, traceless, memory["hint"])

        prior = warm_prior(feedback.nominal_power_w, seat.max_power_w, seat.dimensions) - self.quiet
        score = (
            rows(prior) * unit
            + rows(self.eta) * (memory["sum"] - rows(self.optimism) * memory["hint"])
            - rows(self.weight) * from_spectrum(np.log(costs), axes)
        )
        return mxl_covariance(score, seat.max_power_w, seat.caps_w)
