"""Agents that follow a gradient, reported or estimated: the paper's MXL, and projected gradient descent."""

import numpy as np

from mxl_agents.agent import Agent, Memory, pushed, rows, spread, where, zero_blocks
from mxl_agents.baselines.flat_model import elasticity_nats, power_history, reported_power_w
from mxl_gym import Feedback, Seat
from mxl_gym.control import (
    bound_minimising_eta,
    from_coordinates,
    identity,
    learning_rate,
    mxl_covariance,
    project_euclidean,
    project_scaled,
    total_power_w,
    warm_prior,
)
from mxl_gym.support import Array, Numbers


class MXL(Agent):
    """Matrix exponential learning as the paper's recursion states it, from its cold start near full power.

    `eta` is a number, or "bound" for the one that minimises the corrected regret bound with V = 1.
    """

    needs = "gradient"

    def __init__(self, seat: Seat, eta: Numbers | str = 1.5, exponent: Numbers = 0.5, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self.eta = bound_minimising_eta(seat.dimensions) if isinstance(eta, str) else eta
        self.exponent = exponent

    def start(self, feedback: Feedback) -> Memory:
        zeros = np.zeros(len(feedback.frames))
        prior = rows(zeros + self.prior(feedback)) * identity(self.seat.tx_antennas)
        return {"sum": zero_blocks(self.seat, feedback), "updates": zeros, "prior": prior}

    def prior(self, feedback: Feedback) -> Numbers:
        """The multiple of I that is added to the score throughout an episode."""
        return 0.0

    def score(self, feedback: Feedback, memory: Memory, gradient: Array) -> Array:
        """Take in the fresh gradients, and return what goes inside the exponential."""
        memory["sum"] = memory["sum"] - rows(feedback.fresh) * gradient
        memory["updates"] = memory["updates"] + feedback.fresh
        step = learning_rate(self.eta, memory["updates"], self.exponent)
        return rows(step) * memory["sum"] + memory["prior"]

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        return mxl_covariance(
            self.score(feedback, memory, feedback.gradient), self.seat.max_power_w, self.seat.caps_w
        )


class WarmMXL(MXL):
    """MXL with a fixed log-prior that starts it at the nominal power: the reference for every gain."""

    def prior(self, feedback: Feedback) -> Numbers:
        return warm_prior(feedback.nominal_power_w, self.seat.max_power_w, self.seat.dimensions)


class GradientDescent(Agent):
    """Projected online gradient descent from the nominal power.

    The n-th step is step / n^exponent times a mode's share of the nominal power. A gradient whose
    norm is over `clip` is scaled down to it, so that one miss cannot throw the power far. The norm is the
    rms eigenvalue, which is 1 while the target is met.
    """

    needs = "gradient"

    def __init__(
        self, seat: Seat, step: Numbers = 0.3, exponent: Numbers = 0.5, seed: int = 0, clip: Numbers = np.inf
    ) -> None:
        super().__init__(seat, seed)
        self.step, self.exponent, self.clip = step, exponent, clip

    def start(self, feedback: Feedback) -> Memory:
        return {
            "covariance": spread(self.seat, feedback.nominal_power_w),
            "updates": np.zeros(len(feedback.frames)),
        }

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat = self.seat
        memory["updates"] = memory["updates"] + feedback.fresh
        share_w = feedback.nominal_power_w / seat.dimensions
        step_w = learning_rate(self.step, memory["updates"], self.exponent) * share_w
        norm = np.sqrt((np.abs(feedback.gradient) ** 2).sum(axis=(1, 2, 3)) / seat.dimensions)
        step_w = step_w / np.maximum(norm / self.clip, 1.0)
        moved = project_euclidean(
            memory["covariance"] - rows(step_w) * feedback.gradient, seat.max_power_w, seat.caps_w
        )
        memory["covariance"] = where(feedback.fresh, moved, memory["covariance"])
        return memory["covariance"]


class BanditMXL(WarmMXL):
    """Warm MXL on a gradient estimated from the rate alone.

    Each score is perturbed by `perturbation` times a random traceless matrix. The change in rate since the
    last report, times that matrix, estimates the traceless part of dR/dQ; `trust` shrinks this noisy
    estimate. The part along I follows from the rate itself, and needs no probing.
    """

    needs = "rate"
    relies_on = (*Agent.relies_on, "feedback_delay_frames")

    def __init__(
        self,
        seat: Seat,
        eta: Numbers = 0.5,
        perturbation: Numbers = 0.1,
        trust: Numbers = 1e-3,
        seed: int = 0,
        exponent: Numbers = 0.5,
    ) -> None:
        super().__init__(seat, eta, exponent, seed)
        self.perturbation, self.trust = perturbation, trust

    def start(self, feedback: Feedback) -> Memory:
        probes = np.repeat(
            zero_blocks(self.seat, feedback)[:, None], self.seat.feedback_delay_frames + 1, axis=1
        )
        heard = {"rate_nats": feedback.target_nats, "power_w": feedback.nominal_power_w}
        return {**super().start(feedback), **power_history(self.seat, feedback), **heard, "probes": probes}

    def _estimate_gradient(self, feedback: Feedback, memory: Memory) -> Array:
        seat, rate_nats, power_w = self.seat, feedback.rate_nats, reported_power_w(feedback, memory)
        unit, elasticity = identity(seat.tx_antennas), elasticity_nats(seat, rate_nats)
        surprise_nats = rate_nats - memory["rate_nats"] - elasticity * np.log(power_w / memory["power_w"])
        along_probe = (
            self.trust * surprise_nats * (memory["updates"] > 0) / np.maximum(self.perturbation, 1e-12)
        )
        for name, value in (("rate_nats", rate_nats), ("power_w", power_w)):
            memory[name] = np.where(feedback.fresh, value, memory[name])
        in_log_power = rows(elasticity) * unit + rows(along_probe * seat.dimensions) * memory["probes"][:, -1]
        return unit - rows(feedback.objective(rate_nats)[1] / power_w) * in_log_power

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, unit = self.seat, identity(self.seat.tx_antennas)
        score = self.score(feedback, memory, self._estimate_gradient(feedback, memory))
        signs = np.sign(self.uniform_noise(len(score), score.shape[1:]))
        probe = from_coordinates(signs / np.sqrt(2.0 - unit))  # white in the inner product tr(A B)
        probe -= rows(total_power_w(probe) / seat.dimensions) * unit
        memory["probes"] = pushed(memory["probes"], probe)
        plain, probed = mxl_covariance(
            np.array([score, score + rows(self.perturbation) * probe]), seat.max_power_w, seat.caps_w
        )
        # The probe must not change the total power, or the flat model's error would bias the estimate.
        return project_scaled(probed, total_power_w(plain), seat.caps_w)
