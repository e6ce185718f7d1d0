"""Forecasts a series of Hermitian matrices with a bank of Wiener predictors.

Each predictor assumes that the series is its long-run mean, plus a smooth signal with a Matern-5/2
correlation, plus white noise. The forecast is their average, weighted towards those whose recent errors were
least, so it needs to know neither the speed nor the noise.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, pushed, where
from mxl_gym import Seat
from mxl_gym.compiled import agent_kernel
from mxl_gym.control import from_coordinates, from_spectrum, spectrum, to_coordinates
from mxl_gym.support import Array, Numbers

_SCALES_FRAMES = (3.0, 7.0, 18.0)
_NOISE_LEVELS = (1e-5, 5e-4, 4e-3, 0.03, 0.2, 1.5)  # over the signal's power
_MODELS = [(scale, noise) for scale in _SCALES_FRAMES for noise in _NOISE_LEVELS]
_SHARPNESS = 6  # a weight is the mean square error to minus this power
_MEAN_WEIGHT = 0.01  # of the newest report in the long-run mean


class Prediction(NamedTuple):
    """Matrices are given by their coordinates, (E, K, M^2)."""

    ahead: Array  # for the frame that is about to be played
    next_report: Array  # for the frame of the next report: the same, unless reports are late
    taps: Array  # (E, K, lags + 1): the weights in `ahead` of the lags, newest first, and of the mean
    error: Array  # (E, K): the best predictor's mean square error


class _Series(NamedTuple):
    """What a bank remembers of E episodes."""

    past: Array  # (E, lags + delay, K, M^2), the newest first
    mean: Array  # (E, K, M^2)
    due: Array  # (E, K, M^2): stands in for the next report if that is lost
    errors: Array  # (E, K, predictor): running mean squares
    frames: Array  # (E,): since the first report, counting that one
    reports: Array  # (E,)


@cache
def coordinate_norms(m: int) -> Array:
    """(M^2,): the weights with which a dot product of coordinates is tr(A B)."""
    return (2.0 - np.eye(m)).ravel()


def as_coordinates(values: Array, vectors: Array) -> Array:
    """The coordinates, (E, K, M^2), of the matrices with these eigenvalues and eigenvectors."""
    return to_coordinates(from_spectrum(values, vectors)).reshape(*values.shape[:2], -1)


def modes_of(coordinates: Array, m: int) -> tuple[Array, Array]:
    """The inverse of `as_coordinates`."""
    return spectrum(from_coordinates(coordinates.reshape(*coordinates.shape[:2], m, m)))


def _matern(frames: Array, scale_frames: float) -> Array:
    distance = np.sqrt(5) * np.abs(frames) / scale_frames
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


@cache
def _bank_taps(lags: int, horizon_frames: int) -> Array:
    """(known lags - 1, predictor, lags + 1). The last tap, and the last predictor, is the long-run mean."""
    taps = np.zeros((lags, len(_MODELS) + 1, lags + 1))
    for known in range(1, lags + 1):
        ages = np.arange(known)
        for place, (scale, noise) in enumerate(_MODELS):
            correlations = _matern(ages[:, None] - ages, scale) + noise * np.eye(known)
            taps[known - 1, place, :known] = np.linalg.solve(
                correlations, _matern(ages + horizon_frames, scale)
            )
    taps[..., -1] = 1.0 - taps.sum(axis=-1)
    return taps


@agent_kernel
def _average_squares(errors: Array, misses: Array, norms: Array, weights: Array) -> None:
    for row in range(len(errors)):
        for k in range(errors.shape[1]):
            for predictor in range(errors.shape[2]):
                square = 0.0
                for entry in range(len(norms)):
                    square += norms[entry] * misses[row, predictor, k, entry] ** 2
                errors[row, k, predictor] += weights[row] * (square - errors[row, k, predictor])


@agent_kernel
def _weigh(errors: Array, weights: Array, least_errors: Array) -> None:
    """By a subcarrier's own errors, which show a change at once, plus the less noisy mean over all."""
    subcarriers, predictors = errors.shape[1:]
    for row in range(len(errors)):
        means = np.full(predictors, 1e-14)
        for k in range(subcarriers):
            for predictor in range(predictors):
                means[predictor] += errors[row, k, predictor] / subcarriers
        for k in range(subcarriers):
            total, least = 0.0, np.inf
            for predictor in range(predictors):
                weights[row, k, predictor] = 1 / (errors[row, k, predictor] + means[predictor]) ** _SHARPNESS
                total, least = total + weights[row, k, predictor], min(least, errors[row, k, predictor])
            for predictor in range(predictors):
                weights[row, k, predictor] /= total
            least_errors[row, k] = least


class WienerBank:
    """Forecasts one series in each of E episodes.

    Args:
        name: keeps its entries in the agent's memory apart from another series'.
        seat: gives the matrices' size and the reports' delay.
        smoothing: the weight that past errors keep at each report.
        trend: how much of the predicted change from the newest report it believes.
        lags: how many reports a predictor weighs.
    """

    def __init__(
        self, name: str, seat: Seat, smoothing: Numbers, trend: Numbers = 1.0, lags: int = 24
    ) -> None:
        self._seat, self._smoothing, self._trend, self._lags = seat, smoothing, trend, lags
        self._keys = [f"{name}_{field}" for field in _Series._fields]

    def start(self, count: int) -> Memory:
        """The memory of `count` episodes that have heard nothing."""
        seat = self._seat
        matrices, counts = np.zeros((count, seat.subcarriers, seat.tx_antennas**2)), np.zeros(count, int)
        past = np.zeros((count, self._lags + seat.feedback_delay_frames, *matrices.shape[1:]))
        errors = np.zeros((count, seat.subcarriers, len(_MODELS) + 1))
        return dict(zip(self._keys, _Series(past, matrices, matrices, errors, counts, counts), strict=True))

    def _taps(self, horizon_frames: int, frames: Array) -> Array:
        """(E, predictor, lags + 1) for series of this many `frames`; without E once all are full."""
        taps = _bank_taps(self._lags, horizon_frames)
        return taps[-1] if frames.min() >= self._lags else taps[frames.clip(1, self._lags) - 1]

    def _misses(self, series: _Series, newest: Array) -> Array:
        """(E, predictor, K, M^2): how each missed `newest`, from what was known before that frame."""
        delay = self._seat.feedback_delay_frames
        known = np.concatenate([series.past[:, delay:], series.mean[:, None]], axis=1)
        known -= newest[:, None]  # which leaves the misses, since taps sum to 1
        misses = self._taps(delay + 1, series.frames - delay) @ known.reshape(*known.shape[:2], -1)
        return misses.reshape(len(known), -1, *newest.shape[1:])

    def _extended(self, series: _Series, reported: Array, fresh: Array) -> _Series:
        newest, reports = where(fresh, reported, series.due), series.reports + fresh
        errors, norms = series.errors.copy(), coordinate_norms(self._seat.tx_antennas)
        weight = (fresh & (reports > 1)) * np.maximum(1 - self._smoothing, 1 / np.maximum(reports - 1, 1))
        _average_squares(errors, self._misses(series, newest), norms, weight)
        weight = fresh * np.maximum(_MEAN_WEIGHT, 1 / np.maximum(reports, 1))
        mean = series.mean + weight[:, None, None] * (newest - series.mean)
        past = pushed(series.past, newest)
        if not series.frames.all():  # the first report stands for all earlier frames
            past = where(series.frames == 0, newest[:, None], past)
        return _Series(past, mean, series.due, errors, series.frames + (reports > 0), reports)

    def predict(self, memory: Memory, reported: Array, fresh: Array) -> Prediction:
        """Call it once a frame, with the `reported` coordinates, (E, K, M^2), and which rows are `fresh`."""
        series = self._extended(_Series(*(memory[key] for key in self._keys)), reported, fresh)
        weights, least_errors = np.empty(series.errors.shape), np.empty(reported.shape[:2])
        _weigh(series.errors, weights, least_errors)
        known = np.concatenate([series.past[:, : self._lags], series.mean[:, None]], axis=1).swapaxes(1, 2)

        taps = weights @ self._taps(self._seat.feedback_delay_frames + 1, series.frames)
        ahead = due = (taps[:, :, None] @ known)[:, :, 0]
        if self._seat.feedback_delay_frames:
            due = ((weights @ self._taps(1, series.frames))[:, :, None] @ known)[:, :, 0]
        memory.update(zip(self._keys, series._replace(due=due), strict=True))
        newest = series.past[:, 0]
        ahead = newest + np.reshape(self._trend, (-1, 1, 1)) * (ahead - newest)
        return Prediction(ahead, due, taps, least_errors)
