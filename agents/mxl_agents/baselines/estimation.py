"""An estimate of the reported frame's channel, where the report does not hold it exactly.

With A = (I - V) / phi'(R) and the played Q, a gradient V gives the Gram matrices G = (I - A Q)^-1 A. A frame
that meets its target has phi' = 0 and says nothing of G, like a report of the rate alone; the last forecast
then stands in. The rate is always exact, so every estimate is scaled to give it.
"""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, pushed, rows, where
from mxl_agents.baselines.flat_model import LEAST_RATE
from mxl_gym import Feedback, Seat
from mxl_gym.control import Objective, from_spectrum, spectrum
from mxl_gym.support import Array

_SLACK_NOISE = 0.4  # about the rms eigenvalue of the gradient's noise, over its rms spectral norm
_LEAST_SLACK = 1e-6  # observations are single precision
_LEAST_SNR = 1e-6  # at a mode's nominal power
_LOG_SCALE_RANGE = 8.0
_NEWTON_STEPS = 5


class ChannelEstimate(NamedTuple):
    """Of the frames that E reports are about."""

    gains: Array  # (E, K, M) in 1/W
    vectors: Array  # (E, K, M, M)
    need: Array  # (E,): log(P / nominal power) at which the played shape would have met the present target
    seen: Array  # (E,): whether the report said more than the rate
    rescale: Array  # (E,): the logarithm of the factor that made the estimate give the reported rate


def has_channel(seat: Seat) -> bool:
    return seat.feedback not in ("rate", "gradient")


def is_needed(seat: Seat) -> bool:
    """Whether this seat's reports lack the exact channel."""
    return not has_channel(seat) or seat.estimation_error > 0


def empty_memory(seat: Seat, feedback: Feedback) -> Memory:
    """Until a report says more, all modes are taken to be alike."""
    count, lags, m = len(feedback.frames), seat.feedback_delay_frames + 1, seat.tx_antennas
    nats = np.full((count, seat.subcarriers, m), seat.target_nats / seat.dimensions)
    return {
        # Of the frames whose reports are still to come, the newest first.
        "played": np.zeros((count, lags, seat.subcarriers, m, m), complex),
        "targets_nats": np.repeat(feedback.target_nats[:, None], lags, axis=1),
        "forecast_snrs": np.expm1(np.minimum(nats, 30.0)),  # at a mode's nominal power
        "forecast_vectors": np.zeros((*nats.shape, m), complex) + np.eye(m),
    }


def gram_from_gradient(gradient: Array, played: Array, slope: Array, noise: float) -> Array:
    """G, (E, K, M, M) in 1/W, from V and Q of that shape and phi'(R), (E,).

    With A = S^2 it is S (I - S Q S)^-1 S. The eigenvalues of I - S Q S, the slacks, are 1 / (1 + SINR). Noise
    swamps those of strong modes, so they are kept above its size.
    """
    m = gradient.shape[-1]
    values, vectors = spectrum((np.eye(m) - gradient) / rows(slope))
    root = from_spectrum(np.sqrt(np.maximum(values, 0.0)), vectors)
    used, vectors = spectrum(root @ played @ root)
    mode_power_w = np.einsum("bkii->bk", played).real[..., None] / m
    slack, blur = 1.0 - used, _SLACK_NOISE * noise * mode_power_w / slope[:, None, None]
    slack = np.clip(0.5 * (slack + np.hypot(slack, 2.0 * blur)), _LEAST_SLACK, 1.0)
    return from_spectrum(1.0 / slack, root @ vectors)


def log_scale_for(sinrs: Array, rate_nats: Array) -> Array:
    """The log c, (..., E), at which `sinrs`, (E, modes), give `rate_nats`, (..., E): sum log(1 + c x) = R."""
    log_scale = np.zeros(rate_nats.shape)
    for _ in range(_NEWTON_STEPS):  # on log R, which is nearly straight in log c at low and high SINR
        scaled = np.exp(log_scale)[..., None] * sinrs + 1e-30
        reached, elasticity = np.log1p(scaled).sum(-1), (scaled / (1.0 + scaled)).sum(-1)
        log_scale = log_scale + np.log((rate_nats + 1e-30) / reached) * reached / elasticity
        log_scale = log_scale.clip(-_LOG_SCALE_RANGE, _LOG_SCALE_RANGE)
    return log_scale


def _gradient_and_slope(
    seat: Seat, feedback: Feedback, memory: Memory, from_rate_gradient: bool
) -> tuple[Array, Array]:
    """V, and the phi'(R) in it."""
    if from_rate_gradient:
        slope = feedback.tolerance
        return np.eye(seat.tx_antennas) - rows(slope) * feedback.rate_gradient, slope
    objective = Objective(memory["targets_nats"][:, -1], feedback.tolerance, seat.utility)
    return feedback.gradient, objective(feedback.rate_nats)[1]


def _unscaled(
    seat: Seat, feedback: Feedback, memory: Memory, from_rate_gradient: bool
) -> tuple[Array, Array, Array]:
    """The estimate's gains and vectors, and where it rests on the report and not on the forecast."""
    share_w = feedback.nominal_power_w[:, None, None] / seat.dimensions
    gains, vectors = memory["forecast_snrs"] / share_w, memory["forecast_vectors"]
    if has_channel(seat):
        (gains, vectors), seen = feedback.modes, feedback.fresh
    elif seat.feedback == "gradient":
        gradient, slope = _gradient_and_slope(seat, feedback, memory, from_rate_gradient)
        seen = feedback.fresh & (slope > 0)
        gram = gram_from_gradient(
            gradient, memory["played"][:, -1], np.where(seen, slope, 1.0), seat.gradient_noise
        )
        seen_gains, seen_vectors = spectrum(gram)
        gains, vectors = where(seen, seen_gains, gains), where(seen, seen_vectors, vectors)
    else:
        seen = np.zeros_like(feedback.fresh)
    return np.maximum(gains, _LEAST_SNR / share_w), vectors, seen


def estimate(
    seat: Seat, feedback: Feedback, memory: Memory, from_rate_gradient: bool = False
) -> ChannelEstimate:
    """Call it once a frame, and `expect` after it.

    With `from_rate_gradient`, it uses dR/dQ, which shows the channel even if the target is met.
    """
    memory["played"] = pushed(memory["played"], feedback.covariance)
    memory["targets_nats"] = pushed(memory["targets_nats"], feedback.target_nats)
    played = memory["played"][:, -1]
    gains, vectors, seen = _unscaled(seat, feedback, memory, from_rate_gradient)

    channel = vectors * np.sqrt(gains)[..., None, :]
    sinrs = np.maximum(spectrum(channel.conj().mT @ played @ channel)[0], 0.0).reshape(len(gains), -1)
    to_rate, to_target = log_scale_for(sinrs, np.array([feedback.rate_nats, feedback.target_nats]))
    if from_rate_gradient:  # the rate of a silent frame says nothing
        to_rate = np.where(feedback.rate_nats > LEAST_RATE * feedback.target_nats, to_rate, 0.0)
    level = np.log(np.einsum("bkii->b", played).real / feedback.nominal_power_w + 1e-30)
    return ChannelEstimate(
        gains=gains * np.exp(to_rate)[:, None, None],
        vectors=vectors,
        need=(level + to_target - to_rate).clip(-_LOG_SCALE_RANGE, _LOG_SCALE_RANGE),
        seen=seen,
        rescale=to_rate,
    )


def expect(memory: Memory, snrs: Array, vectors: Array, heard: Array) -> None:
    """Keep a forecast's eigenmodes in the rows that have `heard` a report, to stand in for the next."""
    memory["forecast_snrs"] = where(heard, snrs, memory["forecast_snrs"])
    memory["forecast_vectors"] = where(heard, vectors, memory["forecast_vectors"])
