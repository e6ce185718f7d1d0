"""An estimate of the reported frame's channel, where the report does not hold it exactly.

With A = (I - V) / phi'(R) and the played Q, a gradient V gives the Gram matrices G = (I - A Q)^-1 A. A frame
that meets its target has phi' = 0 and says nothing of G, like a report of the rate alone; the last forecast
then stands in. The rate is always exact, so every estimate is scaled to give it.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import pushed
from mxl_agents.baselines.batches import Spectra, as_coordinates, multiplied, overwrite
from mxl_agents.baselines.flat_model import LEAST_RATE
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_spectrum
from mxl_gym.codec import Reports, codec_of, reports_of
from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper
from mxl_gym.control import Objective, spectrum
from mxl_gym.support import Array

_SLACK_NOISE = 0.4  # about the rms eigenvalue of the gradient's noise, over its rms spectral norm
_LEAST_SLACK = 1e-6  # observations are single precision
_LEAST_SNR = 1e-6  # at a mode's nominal power
_LOG_SCALE_RANGE = 8.0
_NEWTON_STEPS = 5


class ChannelEstimate(NamedTuple):
    """Of the frames that E reports are about. Where the channel is exact, the last three have no rows."""

    gains: Array  # (E, K, M) in 1/W
    vectors: Array  # (E, K, M, M)
    need: Array  # (E,): log(P / nominal power) at which the played shape would have met the present target
    seen: Array  # (E,): whether the report said more than the rate
    rescale: Array  # (E,): the logarithm of the factor that made the estimate give the reported rate


class Estimator(NamedTuple):
    """How gradients are read."""

    gradient_noise: float
    from_rate_gradient: bool  # they hold dR/dQ, which shows the channel even if the target is met


class Sent(NamedTuple):
    """What an estimator remembers of E episodes."""

    played: Array  # (E, delay + 1, K, M, M): in the frames whose reports are to come, the newest first
    targets_nats: Array  # (E, delay + 1), likewise
    forecast_snrs: Array  # (E, K, M), at a mode's nominal power
    forecast_vectors: Array  # (E, K, M, M)


def has_channel(seat: Seat) -> bool:
    return seat.feedback not in ("rate", "gradient")


def is_needed(seat: Seat) -> bool:
    """Whether this seat's reports lack the exact channel."""
    return not has_channel(seat) or seat.estimation_error > 0


def nothing_sent(seat: Seat, feedback: Feedback) -> Sent:
    """Until a report says more, all modes are taken to be alike."""
    count, lags, m = len(feedback.frames), seat.feedback_delay_frames + 1, seat.tx_antennas
    nats = np.full((count, seat.subcarriers, m), seat.target_nats / seat.dimensions)
    return Sent(
        played=np.zeros((count, lags, seat.subcarriers, m, m), complex),
        targets_nats=np.repeat(feedback.target_nats[:, None], lags, axis=1),
        forecast_snrs=np.expm1(np.minimum(nats, 30.0)),
        forecast_vectors=np.zeros((*nats.shape, m), complex) + np.eye(m),
    )


def other_slopes(seat: Seat, feedback: Feedback, sent: Sent | None) -> Array:
    """phi'(R) of the reported frames, (E,), under a utility that kernels do not know. Otherwise no rows."""
    if sent is None or seat.utility == "target" or seat.feedback != "gradient":
        return feedback.rate_nats[:0]
    targets_nats = pushed(sent.targets_nats, feedback.target_nats)[:, -1]
    return np.array(Objective(targets_nats, feedback.tolerance, seat.utility)(feedback.rate_nats)[1], float)


@agent_kernel
def received(channel: Spectra, covariances: Array) -> Spectra:
    """The eigenvalues of B^H Q B, and B times its eigenvectors, where B B^H has the `channel`'s modes."""
    (gains, vectors), (count, subcarriers, m) = channel, channel[0].shape
    roots, coordinates = np.empty(vectors.shape, np.complex128), np.empty((count, subcarriers, m * m))
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                for j in range(m):
                    roots[row, k, j, i] = vectors[row, k, j, i] * math.sqrt(max(gains[row, k, i], 0.0))
    half = multiplied(covariances, roots)
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                for j in range(i, m):
                    entry = 0j
                    for p in range(m):
                        entry += roots[row, k, p, i].conjugate() * half[row, k, p, j]
                    coordinates[row, k, j * m + i], coordinates[row, k, i * m + j] = entry.imag, entry.real
    sinrs, axes = compiled_spectrum(coordinates, m)
    return sinrs, multiplied(roots, axes)


@lean_helper
def _log_scale(sinrs: Array, rate_nats: float) -> float:
    log_scale = 0.0
    for _ in range(_NEWTON_STEPS):  # on log R, which is nearly straight in log c at low and high SINR
        scale, reached, elasticity = math.exp(log_scale), 0.0, 0.0
        for k in range(len(sinrs)):
            for i in range(sinrs.shape[1]):
                scaled = scale * max(sinrs[k, i], 0.0) + 1e-30
                reached, elasticity = reached + math.log1p(scaled), elasticity + scaled / (1.0 + scaled)
        log_scale += math.log((rate_nats + 1e-30) / reached) * reached / elasticity
        log_scale = min(max(log_scale, -_LOG_SCALE_RANGE), _LOG_SCALE_RANGE)
    return log_scale


@agent_kernel
def log_scale_for(sinrs: Array, rates_nats: Array) -> Array:
    """The log c, (E,), at which `sinrs`, (E, K, M), give the `rates_nats`: sum log(1 + c x) = R."""
    log_scales = np.empty(len(sinrs))
    for row in range(len(sinrs)):
        log_scales[row] = _log_scale(sinrs[row], rates_nats[row])
    return log_scales


@lean_helper
def _power_w(covariance: Array) -> float:
    power_w = 0.0
    for i in range(len(covariance)):
        power_w += covariance[i, i].real
    return power_w


@agent_helper
def _reported_covariances(sent: Sent, reports: Reports) -> Array:
    """Take the last frame into what was `sent`. Returns Q of the frames that the `reports` are about."""
    oldest = np.empty(reports.covariance.shape, np.complex128)
    played, targets_nats = sent.played, sent.targets_nats
    for row in range(len(oldest)):
        for lag in range(played.shape[1] - 1, -1, -1):
            overwrite(played[row, lag], played[row, lag - 1] if lag else reports.covariance[row])
            targets_nats[row, lag] = targets_nats[row, lag - 1] if lag else reports.target_nats[row]
        overwrite(oldest[row], played[row, -1])
    return oldest


@agent_helper
def _channel_in(gradient: Spectra, played: Array, slopes: Array, noise: float) -> Spectra:
    """The modes of G, from those of V, from Q and from phi'(R), (E,).

    With A = S^2 it is S (I - S Q S)^-1 S. The eigenvalues of I - S Q S, the slacks, are 1 / (1 + SINR). Noise
    swamps those of strong modes, so they are kept above its size.
    """
    (count, subcarriers, m), values = gradient[0].shape, np.empty(gradient[0].shape)
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                values[row, k, i] = (1.0 - gradient[0][row, k, i]) / slopes[row]
    used, directions = received((values, gradient[1]), played)
    for row in range(count):
        for k in range(subcarriers):
            blur = _SLACK_NOISE * noise * _power_w(played[row, k]) / m / slopes[row]
            for i in range(m):
                slack = 1.0 - used[row, k, i]
                slack = 0.5 * (slack + math.hypot(slack, 2.0 * blur))
                values[row, k, i] = 1.0 / min(max(slack, _LEAST_SLACK), 1.0)
    return compiled_spectrum(as_coordinates(values, directions), m)


@agent_helper
def _sighting(
    estimator: Estimator, sent: Sent, reports: Reports, played: Array, other_slopes: Array
) -> tuple[Spectra, Array]:
    """The modes that the `reports` show, and the rows, (E,), in which they show any."""
    seen, slopes = np.empty(len(played), np.bool_), np.empty(len(played))
    has_gradient = len(reports.reported_gradient_modes[0]) > 0
    for row in range(len(seen)):
        is_missed = reports.rate_nats[row] < sent.targets_nats[row, -1]
        slope = other_slopes[row] if len(other_slopes) else reports.tolerance[row] * is_missed
        slope = reports.tolerance[row] if estimator.from_rate_gradient else slope
        seen[row] = reports.fresh[row] and (slope > 0 if has_gradient else len(reports.modes[0]) > 0)
        slopes[row] = slope if slope > 0 else 1.0
    if has_gradient:
        return _channel_in(reports.reported_gradient_modes, played, slopes, estimator.gradient_noise), seen
    return reports.modes, seen


@agent_kernel
def estimate_channel(
    estimator: Estimator, sent: Sent, reports: Reports, other_slopes: Array
) -> ChannelEstimate:
    """Call it once a frame, and `expect` between two calls. It edits what was `sent`."""
    played = _reported_covariances(sent, reports)
    (shown_gains, shown_vectors), seen = _sighting(estimator, sent, reports, played, other_slopes)
    count, subcarriers, m, _ = played.shape
    gains, vectors = np.empty((count, subcarriers, m)), np.empty(played.shape, np.complex128)
    for row in range(count):
        share_w = reports.nominal_power_w[row] / (subcarriers * m)
        is_shown = seen[row] or len(reports.modes[0]) > 0
        overwrite(vectors[row], shown_vectors[row] if is_shown else sent.forecast_vectors[row])
        for k in range(subcarriers):
            for i in range(m):
                gain = shown_gains[row, k, i] if is_shown else sent.forecast_snrs[row, k, i] / share_w
                gains[row, k, i] = max(gain, _LEAST_SNR / share_w)

    sinrs, needs, rescales = received((gains, vectors), played)[0], np.empty(count), np.empty(count)
    for row in range(count):
        rate_nats, target_nats, power_w = reports.rate_nats[row], reports.target_nats[row], 0.0
        is_silent = estimator.from_rate_gradient and rate_nats <= LEAST_RATE * target_nats
        rescales[row] = 0.0 if is_silent else _log_scale(sinrs[row], rate_nats)  # silence says nothing
        scale = math.exp(rescales[row])
        for k in range(subcarriers):
            power_w += _power_w(played[row, k])
            for i in range(m):
                gains[row, k, i] *= scale
        level = math.log(power_w / reports.nominal_power_w[row] + 1e-30)
        need = level + _log_scale(sinrs[row], target_nats) - rescales[row]
        needs[row] = min(max(need, -_LOG_SCALE_RANGE), _LOG_SCALE_RANGE)
    return ChannelEstimate(gains, vectors, needs, seen, rescales)


@agent_kernel
def expect(sent: Sent, gains: Array, vectors: Array, nominal_w: Array, is_known: Array) -> None:
    """Keep a forecast's modes, in the rows where it `is_known`, to stand in for the next report."""
    count, subcarriers, m = gains.shape
    for row in range(count):
        if is_known[row]:
            overwrite(sent.forecast_vectors[row], vectors[row])
            for k in range(subcarriers):
                for i in range(m):
                    sent.forecast_snrs[row, k, i] = nominal_w[row] / (subcarriers * m) * gains[row, k, i]


@agent_helper
def exact_channel(modes: Spectra) -> ChannelEstimate:
    """One that needs no estimate."""
    return ChannelEstimate(modes[0], modes[1], np.empty(0), np.empty(0, np.bool_), np.empty(0))


def estimate(seat: Seat, feedback: Feedback, sent: Sent) -> ChannelEstimate:
    """`estimate_channel` for policies of formats 1 and 2, which read V even where dR/dQ is reported."""
    reports = reports_of(codec_of(seat), feedback)
    if seat.feedback == "gradient" and seat.reports_rate_gradient:
        reports = reports._replace(reported_gradient_modes=spectrum(feedback.gradient))
    estimator = Estimator(float(seat.gradient_noise), from_rate_gradient=False)
    return estimate_channel(estimator, sent, reports, other_slopes(seat, feedback, sent))
