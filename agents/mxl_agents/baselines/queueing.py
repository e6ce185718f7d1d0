"""Agents for the queue task that ignore the clock. All are silent while nothing waits."""

import numpy as np

from mxl_agents.agent import Memory, pushed, rows
from mxl_agents.baselines.flat_model import LEAST_RATE, elasticity_nats, power_history, reported_power_w
from mxl_agents.baselines.gradient import WarmMXL
from mxl_agents.baselines.simple import WaterFilling
from mxl_gym import Feedback, Seat
from mxl_gym.control import Objective, identity, mxl_covariance
from mxl_gym.support import Array, Numbers

_LEAST_VALUE = 1e-12  # of lambda


def nat_value(feedback: Feedback, weight: Numbers, steepness: Numbers) -> Array:
    """What a sent nat is worth, in W/nat: lambda x min(1, weight x (backlog / target)^steepness)."""
    share = weight * (feedback.backlog_nats / feedback.target_nats) ** steepness
    return feedback.tolerance * np.clip(share, _LEAST_VALUE, 1.0)


class EmptyQueue(WaterFilling):
    """Water-fills for (1 + margin) times the whole backlog in every frame."""

    reads = ("backlog_nats",)

    def aim(self, feedback: Feedback) -> Objective:
        return Objective((1 + self.margin) * feedback.backlog_nats, feedback.tolerance)

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        return super().covariances(feedback, memory) * rows(feedback.backlog_nats > 0)


class ConstantRate(EmptyQueue):
    """Water-fills for `rate` packets a frame, or for the backlog if that is less."""

    def __init__(self, seat: Seat, rate: Numbers = 1.0, smoothing: Numbers = 0.0, seed: int = 0) -> None:
        super().__init__(seat, 0.0, smoothing, seed)
        self.rate = rate

    def aim(self, feedback: Feedback) -> Objective:
        return Objective(
            np.minimum(self.rate * feedback.target_nats, feedback.backlog_nats), feedback.tolerance
        )


class MaxWeight(EmptyQueue):
    """Water-fills to the level `nat_value`, or for (1 + margin) times the backlog if that takes less."""

    def __init__(
        self,
        seat: Seat,
        weight: Numbers = 0.12,
        steepness: Numbers = 0.75,
        margin: Numbers = 0.0,
        smoothing: Numbers = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, margin, smoothing, seed)
        self.weight, self.steepness = weight, steepness

    def aim(self, feedback: Feedback) -> Objective:
        level_w = nat_value(feedback, self.weight, self.steepness)
        return Objective(super().aim(feedback).target_nats, level_w)


class BacklogMXL(WarmMXL):
    """Warm MXL on the gradient I - value x dR/dQ, where the value is `nat_value`.

    MXL moves slowly, and the value jumps with each packet. So `response` x log(value) is added inside the
    exponential, and MXL learns the rest. Where only the rate is reported, dR/dQ comes from that, as if all
    modes were alike.
    """

    needs = "rate"
    reads = ("backlog_nats",)
    relies_on = (*WarmMXL.relies_on, "feedback_delay_frames")

    def __init__(
        self,
        seat: Seat,
        eta: Numbers = 0.3,
        exponent: Numbers = 0.5,
        weight: Numbers = 0.12,
        steepness: Numbers = 0.75,
        response: Numbers = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, eta, exponent, seed)
        self.weight, self.steepness, self.response = weight, steepness, response

    def start(self, feedback: Feedback) -> Memory:
        powers = power_history(self.seat, feedback)
        return super().start(feedback) | powers | {"values": np.zeros_like(powers["powers_w"])}

    def _rate_gradient(self, feedback: Feedback, memory: Memory) -> Array:
        power_w = reported_power_w(feedback, memory)
        if self.seat.feedback != "rate":
            return feedback.rate_gradient
        return rows(elasticity_nats(self.seat, feedback.rate_nats) / power_w) * identity(
            self.seat.tx_antennas
        )

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, value = self.seat, nat_value(feedback, self.weight, self.steepness)
        reported_value, unit = memory["values"][:, -1], identity(seat.tx_antennas)
        memory["values"] = pushed(memory["values"], value)
        gradient = unit - rows(reported_value) * self._rate_gradient(feedback, memory)
        was_sending = feedback.rate_nats > LEAST_RATE * feedback.target_nats
        nominal_value = feedback.nominal_power_w / elasticity_nats(seat, seat.target_nats)
        lift = rows(self.response * np.log(value / nominal_value)) * unit
        score = self.score(feedback, memory, gradient * rows(was_sending)) + lift
        return mxl_covariance(score, seat.max_power_w, seat.caps_w) * rows(feedback.backlog_nats > 0)
