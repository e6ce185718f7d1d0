"""The simplest agents: those that do not adapt, and those that aim straight at the rate target."""

import numpy as np

from mxl_agents.agent import Agent, Memory, rows, spread, where, zero_blocks
from mxl_agents.baselines.flat_model import LEAST_POWER, log_sinr, power_history, reported_power_w
from mxl_gym import Feedback, Seat
from mxl_gym.control import Objective, from_spectrum, mode_powers, spectrum
from mxl_gym.support import Array, Numbers


class Uniform(Agent):
    """The nominal power, spread evenly."""

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        return spread(self.seat, feedback.nominal_power_w)


class FullPower(Agent):
    """The maximum power, spread evenly."""

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        return spread(self.seat, np.full(len(feedback.frames), self.seat.max_power_w))


class Random(Agent):
    """Actions drawn uniformly from the box."""

    relies_on = Agent.SPACE_FIELDS

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        return self.uniform_noise(len(feedback.frames), (self.seat.action_size,)).astype(np.float32)


class FoschiniMiljanic(Agent):
    """Scales the total power by (target SINR / reported SINR)^step and spreads it evenly.

    It aims at (1 + margin) times the target.
    """

    relies_on = (*Agent.relies_on, "feedback_delay_frames")

    def __init__(self, seat: Seat, step: Numbers = 1.0, margin: Numbers = 0.0, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self.step, self.margin = step, margin

    def start(self, feedback: Feedback) -> Memory:
        return {"log_power": np.log(feedback.nominal_power_w), **power_history(self.seat, feedback)}

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, log_power = self.seat, memory["log_power"]
        aim_nats = (1 + self.margin) * feedback.target_nats
        shortfall = log_sinr(seat, aim_nats) - log_sinr(seat, feedback.rate_nats)
        needed = np.log(reported_power_w(feedback, memory)) + shortfall
        log_power = log_power + feedback.fresh * self.step * (needed - log_power)
        memory["log_power"] = log_power.clip(
            np.log(LEAST_POWER * feedback.nominal_power_w), np.log(seat.max_power_w)
        )
        return spread(seat, np.exp(memory["log_power"]))


class WaterFilling(Agent):
    """Water-fills on past channels for (1 + margin) times the target.

    `smoothing` is the weight that the past keeps at each report; 0 uses the last frame alone. What is
    averaged is log(I + q G), with q a mode's nominal power: averaging G itself would overstate the rate.
    """

    needs = "channel"

    def __init__(self, seat: Seat, margin: Numbers = 0.0, smoothing: Numbers = 0.0, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self.margin, self.smoothing = margin, smoothing

    def start(self, feedback: Feedback) -> Memory:
        return {"mean": zero_blocks(self.seat, feedback), "updates": np.zeros(len(feedback.frames))}

    def aim(self, feedback: Feedback) -> Objective:
        """The rate to reach, and the water level at which to stop short of it."""
        return Objective((1 + self.margin) * feedback.target_nats, feedback.tolerance, self.seat.utility)

    def fill(self, feedback: Feedback, memory: Memory, modes: tuple[Array, Array], aim: Objective) -> Array:
        """The covariances for the smoothed channel's gains and vectors."""
        gains, vectors = modes
        return from_spectrum(mode_powers(gains, aim, self.seat.max_power_w, self.seat.caps_w), vectors)

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, (gains, vectors) = self.seat, feedback.modes
        share_w = feedback.nominal_power_w[:, None, None] / seat.dimensions
        memory["updates"] = updates = memory["updates"] + feedback.fresh
        weight = feedback.fresh * np.maximum(1 - self.smoothing, 1 / np.maximum(updates, 1))
        newest = from_spectrum(np.log1p(share_w * gains), vectors)
        memory["mean"] = memory["mean"] + rows(weight) * (newest - memory["mean"])
        nats, vectors = spectrum(memory["mean"])
        covariances = self.fill(feedback, memory, (np.expm1(nats) / share_w, vectors), self.aim(feedback))
        if updates.all():
            return covariances
        return where(updates > 0, covariances, spread(seat, feedback.nominal_power_w))
