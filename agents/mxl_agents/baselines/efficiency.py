"""Agents for the efficiency task."""

import numpy as np

from mxl_agents.agent import Agent, Memory, editable, pushed, rows, spread, where, zero_blocks
from mxl_agents.baselines.metric_mxl import rms_eigenvalue
from mxl_agents.baselines.tracking import ChannelTracker
from mxl_agents.baselines.wiener import wiener_bank
from mxl_gym import Feedback, InputError, Seat
from mxl_gym.control import (
    efficient_powers,
    from_spectrum,
    identity,
    learning_rate,
    mxl_covariance,
    project_scaled,
    total_power_w,
)
from mxl_gym.support import Array, Numbers

_MOST_OPENING = 0.5  # of the power limit
_ERROR_SMOOTHING = 0.8  # of the forecast, as in forecast-water-filling


def circuit_power_w(seat: Seat) -> float:
    """That of a seat in the efficiency task."""
    if (power_w := getattr(seat.task_settings, "circuit_power_w", None)) is None or not seat.gradient_of:
        raise InputError(
            "maximises the efficiency, so it needs MXLPowerControlEfficiency-v0, or --task efficiency"
        )
    return power_w


def _opening_w(seat: Seat, opening: Numbers) -> Array:
    return np.minimum(np.multiply(opening, circuit_power_w(seat)), _MOST_OPENING * seat.max_power_w)


class Dinkelbach(Agent):
    """Plays what was most efficient in the last reported frame, moved towards a forecast of the next.

    Args:
        seat: the connection that it plays.
        trend: how much of the forecast change it believes. With 0 it plays for the last frame alone.
        opening: its power over the circuit power, until a report arrives.
        seed: unused.
    """

    needs = "channel"
    relies_on = (*Agent.relies_on, "feedback_delay_frames", "task_settings")

    def __init__(self, seat: Seat, trend: Numbers = 0.0, opening: Numbers = 1.0, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self.trend, self.opening = trend, opening
        self._circuit_w = circuit_power_w(seat)
        self._channel = ChannelTracker(seat, wiener_bank(seat, _ERROR_SMOOTHING, trend))

    def start(self, feedback: Feedback) -> Memory:
        return {"track": self._channel.start(feedback)}

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, channel = self.seat, self._channel.forecast(feedback, editable(memory, "track"))
        powers_w = efficient_powers(channel.gains, self._circuit_w, seat.max_power_w, seat.caps_w)
        covariances = from_spectrum(powers_w, channel.vectors)
        if channel.is_known.all():
            return covariances
        first = spread(seat, _opening_w(seat, self.opening) * np.ones(len(powers_w)))
        return where(channel.is_known, covariances, first)


class EfficiencyMXL(Agent):
    """MXL on the Charnes-Cooper variable, in which the efficiency is concave (Mertikopoulos and Belmega).

    With Pc the circuit power and P the limit, X = (Pc + P) Q / (P (Pc + tr Q)) has a trace of at most 1. With
    V the reported gradient, the efficiency's gradient in X is a positive multiple of G = -V - tr(V Q) I / Pc.

        Y <- (1 - discount) Y + G / rms(G)
        S = eta Y / n^exponent + prior
        X = exp(S) / (1 + tr exp(S))

    Args:
        seat: the connection that it plays.
        eta: the step.
        exponent: of the step's decay.
        discount: of past gradients, which lets it follow a moving channel.
        opening: its first power over the circuit power, which sets the prior.
        seed: unused.
    """

    needs = "gradient"
    relies_on = (*Agent.relies_on, "feedback_delay_frames", "task_settings")

    def __init__(
        self,
        seat: Seat,
        eta: Numbers = 0.5,
        exponent: Numbers = 0.5,
        discount: Numbers = 0.0,
        opening: Numbers = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, seed)
        self.eta, self.exponent, self.discount, self.opening = eta, exponent, discount, opening
        self._circuit_w = circuit_w = circuit_power_w(seat)
        first_w = _opening_w(seat, opening)
        # tr X / (1 - tr X) at the first power
        odds = (circuit_w + seat.max_power_w) * first_w / (circuit_w * (seat.max_power_w - first_w))
        self._prior = rows(np.log(odds / seat.dimensions)) * identity(seat.tx_antennas)

    def start(self, feedback: Feedback) -> Memory:
        zeros = zero_blocks(self.seat, feedback)
        played = np.repeat(zeros[:, None], self.seat.feedback_delay_frames + 1, axis=1)  # the newest first
        return {"sum": zeros, "updates": np.zeros(len(zeros)), "played": played}

    def _direction(self, feedback: Feedback, memory: Memory) -> Array:
        """G / rms(G), for the frame whose report is due."""
        memory["played"] = pushed(memory["played"], feedback.covariance)
        along_play = total_power_w(feedback.gradient @ memory["played"][:, -1])
        gradient = -feedback.gradient - rows(along_play / self._circuit_w) * identity(self.seat.tx_antennas)
        return gradient / rows(rms_eigenvalue(gradient) + 1e-100)

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, circuit_w = self.seat, self._circuit_w
        change = self._direction(feedback, memory) - rows(self.discount) * memory["sum"]
        memory["sum"] = memory["sum"] + np.where(rows(feedback.fresh), change, 0.0)
        memory["updates"] = memory["updates"] + feedback.fresh
        step = learning_rate(self.eta, memory["updates"], self.exponent)
        variable = mxl_covariance(rows(step) * memory["sum"] + self._prior, 1.0)
        share = np.minimum(total_power_w(variable), 1.0)
        power_w = seat.max_power_w * circuit_w * share / (circuit_w + seat.max_power_w * (1 - share))
        return project_scaled(variable, power_w, seat.caps_w)
