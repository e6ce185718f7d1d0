"""What the rate alone says about the power, were all eigenmodes alike."""

import numpy as np

from mxl_agents.agent import Memory, pushed
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_helper
from mxl_gym.support import Array, Numbers

LEAST_POWER = 1e-6  # of the nominal power, so that a closed loop can always climb back
LEAST_RATE = 1e-5  # of the target: a reported rate is single precision, so less is silence


def usable_modes(seat: Seat) -> int:
    return seat.subcarriers * min(seat.rx_antennas, seat.tx_antennas)


@agent_helper
def compiled_log_sinr(modes: int, rate_nats: Numbers) -> Array:
    nats = np.maximum(rate_nats / modes, 1e-30)
    return nats + np.log(-np.expm1(-nats))


def log_sinr(seat: Seat, rate_nats: Numbers) -> Array:
    """The logarithm of the SINR that would give this rate on every mode."""
    return compiled_log_sinr.py_func(usable_modes(seat), rate_nats)


@agent_helper
def compiled_elasticity_nats(modes: int, rate_nats: Numbers) -> Array:
    return -modes * np.expm1(rate_nats / -modes)


def elasticity_nats(seat: Seat, rate_nats: Numbers) -> Array:
    """dR / d log P."""
    return compiled_elasticity_nats.py_func(usable_modes(seat), rate_nats)


def power_history(seat: Seat, feedback: Feedback) -> Memory:
    """The memory that `reported_power_w` needs."""
    return {"powers_w": np.repeat(feedback.nominal_power_w[:, None], seat.feedback_delay_frames + 1, axis=1)}


def reported_power_w(feedback: Feedback, memory: Memory) -> Array:
    """The power of the frame whose report is due now. Call it once a frame."""
    memory["powers_w"] = pushed(memory["powers_w"], feedback.power_w)
    return np.maximum(memory["powers_w"][:, -1], LEAST_POWER * feedback.nominal_power_w)
