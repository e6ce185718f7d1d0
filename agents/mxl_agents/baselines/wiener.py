"""Forecasts a series of Hermitian matrices with a bank of Wiener predictors.

Each predictor assumes that the series is its long-run mean, plus a smooth signal with a Matern-5/2
correlation, plus white noise. The forecast is their average, weighted towards those whose recent errors were
least, so it needs to know neither the speed nor the noise.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_gym import Seat
from mxl_gym.compiled import agent_helper, agent_kernel
from mxl_gym.control import from_coordinates, spectrum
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
    taps: Array  # (E, K, lags + delay + 1): the weights in `ahead` of the lags, newest first, and of the mean
    error: Array  # (E, K): the best predictor's mean square error


class _Series(NamedTuple):
    """What a bank remembers of E episodes."""

    known: Array  # (E, lags + delay + 1, K, M^2): the lags, the newest first, and then the long-run mean
    due: Array  # (E, K, M^2): stands in for the next report if that is lost
    errors: Array  # (E, K, predictor): running mean squares
    frames: Array  # (E,): since the first report, counting that one
    reports: Array  # (E,)


@cache
def coordinate_norms(m: int) -> Array:
    """(M^2,): the weights with which a dot product of coordinates is tr(A B)."""
    return (2.0 - np.eye(m)).ravel()


@agent_kernel
def _compose(values: Array, vectors: Array, coordinates: Array) -> None:
    m = values.shape[2]
    for row in range(len(values)):
        for k in range(values.shape[1]):
            for i in range(m):
                for j in range(i, m):
                    entry = 0j
                    for mode in range(m):
                        term = vectors[row, k, i, mode] * vectors[row, k, j, mode].conjugate()
                        entry += values[row, k, mode] * term
                    coordinates[row, k, j * m + i] = entry.imag
                    coordinates[row, k, i * m + j] = entry.real


def as_coordinates(values: Array, vectors: Array) -> Array:
    """The coordinates, (E, K, M^2), of the matrices with these eigenvalues and eigenvectors."""
    coordinates = np.empty((*values.shape[:2], values.shape[2] ** 2))
    _compose(values, vectors, coordinates)
    return coordinates


def modes_of(coordinates: Array, m: int) -> tuple[Array, Array]:
    """The inverse of `as_coordinates`."""
    return spectrum(from_coordinates(coordinates.reshape(*coordinates.shape[:2], m, m)))


def _matern(frames: Array, scale_frames: float) -> Array:
    distance = np.sqrt(5) * np.abs(frames) / scale_frames
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


@cache
def _bank_taps(lags: int, horizon_frames: int, skipped: int, unused: int) -> Array:
    """(known lags - 1, predictor, taps), for `lags` between `skipped` newer and `unused` older ones.

    The last tap, and the last predictor, is the long-run mean.
    """
    taps = np.zeros((lags, len(_MODELS) + 1, skipped + lags + unused + 1))
    for known in range(1, lags + 1):
        ages = np.arange(known)
        for place, (scale, noise) in enumerate(_MODELS):
            correlations = _matern(ages[:, None] - ages, scale) + noise * np.eye(known)
            taps[known - 1, place, skipped + ages] = np.linalg.solve(
                correlations, _matern(ages + horizon_frames, scale)
            )
    taps[..., -1] = 1.0 - taps.sum(axis=-1)
    return taps


@agent_helper
def _average_errors(errors: Array, predicted: Array, newest: Array, norms: Array, weight: float) -> None:
    """In one episode. What each predictor had `predicted` for the `newest` report is (predictor, K M^2)."""
    for k in range(len(errors)):
        for predictor in range(len(predicted)):
            square = 0.0
            for entry in range(len(norms)):
                square += (
                    norms[entry] * (predicted[predictor, k * len(norms) + entry] - newest[k, entry]) ** 2
                )
            errors[k, predictor] += weight * (square - errors[k, predictor])


@agent_helper
def _weigh(errors: Array, weights: Array, least_errors: Array) -> None:
    """By a subcarrier's own errors, which show a change at once, plus the less noisy mean over all."""
    subcarriers, predictors = errors.shape
    for predictor in range(predictors):
        mean = 1e-14
        for k in range(subcarriers):
            mean += errors[k, predictor] / subcarriers
        for k in range(subcarriers):
            weights[k, predictor] = 1 / (errors[k, predictor] + mean) ** _SHARPNESS
    for k in range(subcarriers):
        total, least = 0.0, np.inf
        for predictor in range(predictors):
            total, least = total + weights[k, predictor], min(least, errors[k, predictor])
        for predictor in range(predictors):
            weights[k, predictor] /= total
        least_errors[k] = least


@agent_kernel
def _take_in(
    series: _Series,
    reported: Array,
    fresh: Array,
    predicted: Array,
    norms: Array,
    smoothings: Array,
    out: tuple[Array, Array],
) -> None:
    """Extend the `series`, whose lags have been moved on, and write the weights and the least errors."""
    known, mean = series.known, series.known.shape[1] - 1
    for row in range(len(fresh)):
        series.reports[row] += fresh[row]
        newest, reports = reported[row] if fresh[row] else series.due[row], series.reports[row]
        if fresh[row] and reports > 1:
            weight = max(1 - smoothings[row % len(smoothings)], 1 / (reports - 1))
            _average_errors(series.errors[row], predicted[row], newest, norms, weight)
        weight = max(_MEAN_WEIGHT, 1 / reports) if fresh[row] else 0.0
        filled_lags = 1 if series.frames[row] else mean  # the first report stands for all before it
        for k in range(len(newest)):
            for entry in range(len(norms)):
                known[row, mean, k, entry] += weight * (newest[k, entry] - known[row, mean, k, entry])
                for lag in range(filled_lags):
                    known[row, lag, k, entry] = newest[k, entry]
        series.frames[row] += reports > 0
        _weigh(series.errors[row], out[0][row], out[1][row])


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
        self._seat, self._lags = seat, lags
        self._smoothings = np.array(smoothing, float, ndmin=1)
        self._trend = None if np.all(np.equal(trend, 1.0)) else np.reshape(trend, (-1, 1, 1))
        self._keys = [f"{name}_{field}" for field in _Series._fields]

    def start(self, count: int) -> Memory:
        """The memory of `count` episodes that have heard nothing."""
        seat = self._seat
        matrices, counts = np.zeros((count, seat.subcarriers, seat.tx_antennas**2)), np.zeros(count, int)
        known = np.zeros((count, self._lags + seat.feedback_delay_frames + 1, *matrices.shape[1:]))
        errors = np.zeros((count, seat.subcarriers, len(_MODELS) + 1))
        return dict(zip(self._keys, _Series(known, matrices, errors, counts, counts), strict=True))

    def _taps(self, horizon_frames: int, frames: Array, skipped: int = 0) -> Array:
        """(E, predictor, taps) for series of this many `frames`; without E once all are full."""
        taps = _bank_taps(self._lags, horizon_frames, skipped, self._seat.feedback_delay_frames - skipped)
        if min(frames.tolist()) - skipped >= self._lags:
            return taps[-1]
        return taps[np.minimum(np.maximum(frames - skipped, 1), self._lags) - 1]

    def predict(self, memory: Memory, reported: Array, fresh: Array) -> Prediction:
        """Call it once a frame, with the `reported` coordinates, (E, K, M^2), and which rows are `fresh`."""
        delay, before = self._seat.feedback_delay_frames, _Series(*[memory[key] for key in self._keys])
        # Each predictor is judged on what was known before the reported frame.
        predicted = self._taps(delay + 1, before.frames, delay) @ before.known.reshape(
            *before.known.shape[:2], -1
        )
        known = np.empty(before.known.shape)
        known[:, 1:-1], known[:, -1] = before.known[:, :-2], before.known[:, -1]
        series = _Series(known, before.due, before.errors.copy(), before.frames.copy(), before.reports.copy())
        out = weights, least_errors = np.empty(series.errors.shape), np.empty(reported.shape[:2])
        _take_in(
            series,
            reported,
            fresh,
            predicted,
            coordinate_norms(self._seat.tx_antennas),
            self._smoothings,
            out,
        )

        taps, by_subcarrier = weights @ self._taps(delay + 1, series.frames), known.swapaxes(1, 2)
        ahead = due = (taps[:, :, None] @ by_subcarrier)[:, :, 0]
        if delay:
            due = ((weights @ self._taps(1, series.frames))[:, :, None] @ by_subcarrier)[:, :, 0]
        memory.update(zip(self._keys, series._replace(due=due), strict=True))
        if self._trend is not None:
            ahead = known[:, 0] + self._trend * (ahead - known[:, 0])
        return Prediction(ahead, due, taps, least_errors)
