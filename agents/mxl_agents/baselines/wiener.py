"""Forecasts a series of Hermitian matrices with a bank of Wiener predictors.

Each predictor assumes that the series is its long-run mean, plus a smooth signal with a Matern-5/2
correlation, plus white noise. The forecast is their average, weighted towards those whose recent errors were
least, so it needs to know neither the speed nor the noise.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import by_row
from mxl_agents.baselines.batches import coordinate_norms, of_row
from mxl_gym import Seat
from mxl_gym.arithmetic import compiled_product
from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper
from mxl_gym.support import Array, Numbers

_SCALES_FRAMES = (3.0, 7.0, 18.0)
_NOISE_LEVELS = (1e-5, 5e-4, 4e-3, 0.03, 0.2, 1.5)  # over the signal's power
_MODELS = [(scale, noise) for scale in _SCALES_FRAMES for noise in _NOISE_LEVELS]
_SHARPNESS = 6  # a weight is the mean square error to minus this power
_MEAN_WEIGHT = 0.01  # of the newest report in the long-run mean
# What a predictor forecasts: the newest report from those before its frame, the next frame, the next report.
_JUDGED, _AHEAD, _DUE = range(3)


class Prediction(NamedTuple):
    """Matrices are given by their coordinates."""

    ahead: Array  # (E, K, M^2): for the frame that is about to be played
    taps: Array  # (E, K, lags + delay + 1): the weights in `ahead` of the lags, newest first, and of the mean
    error: Array  # (E, K): the best predictor's mean square error


class Series(NamedTuple):
    """What a bank remembers of E episodes."""

    known: Array  # (E, lags + delay + 1, K M^2): the lags, the newest first, and then the long-run mean
    due: Array  # (E, K, M^2): the forecast of the next report, which stands in if that is lost
    errors: Array  # (E, K, predictor): running mean squares
    frames: Array  # (E,): since the first report, counting that one
    reports: Array  # (E,)


class Bank(NamedTuple):
    """The predictors, from `wiener_bank`."""

    tables: Array  # (3, ...): the `_bank_taps` for _JUDGED, _AHEAD and _DUE
    norms: Array  # the `coordinate_norms`
    delay_frames: int
    smoothings: Array  # `by_row`, like the next
    trends: Array


def _matern(frames: Array, scale_frames: float) -> Array:
    distance = np.sqrt(5) * np.abs(frames) / scale_frames
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


@cache  # without a delay, a bank's three tables are the same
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


@cache
def _tables(lags: int, delay_frames: int) -> Array:
    judged, ahead = (
        _bank_taps(lags, delay_frames + 1, skipped, delay_frames - skipped) for skipped in (delay_frames, 0)
    )
    return np.array([judged, ahead, _bank_taps(lags, 1, 0, delay_frames)])


@agent_helper
def _product(left: Array, right: Array) -> Array:
    return compiled_product(left, right, np.zeros((1, right.shape[1])))


@agent_helper
def _taps_after(tables: Array, frames: int) -> Array:
    """(predictor, taps), from one of a bank's `tables`, for a series of so many `frames`."""
    return tables[min(max(frames, 1), len(tables)) - 1]


@lean_helper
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
def _weights(errors: Array, least_errors: Array) -> Array:
    """By a subcarrier's own errors, which show a change at once, plus the less noisy mean over all."""
    (subcarriers, predictors), weights = errors.shape, np.empty(errors.shape)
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
    return weights


@lean_helper
def _extend(known: Array, newest: Array, is_first: bool, mean_weight: float) -> None:
    """In one episode. The first report stands for all before it."""
    mean, entries = len(known) - 1, newest.shape[1]
    for lag in range(mean - 1, 0, -1):
        older, newer = known[lag], known[lag - 1]
        for place in range(len(older)):
            older[place] = newer[place]
    for k in range(len(newest)):
        for entry in range(entries):
            value, place = newest[k, entry], k * entries + entry
            known[mean, place] += mean_weight * (value - known[mean, place])
            for lag in range(mean if is_first else 1):
                known[lag, place] = value


@agent_helper
def _filter(weights: Array, table: Array, known: Array, taps: Array, out: Array) -> None:
    """In one episode, write the predictors' mean `taps`, (K, taps), and their forecast, (K, M^2)."""
    mixed, entries = _product(weights, table), out.shape[1]
    for k in range(len(out)):
        for lag in range(len(known)):
            taps[k, lag] = mixed[k, lag]
        for entry in range(entries):
            total = 0.0
            for lag in range(len(known)):
                total += mixed[k, lag] * known[lag, k * entries + entry]
            out[k, entry] = total


@agent_kernel
def predict_series(bank: Bank, series: Series, reported: Array, fresh: Array) -> Prediction:
    """Call it once a frame, with the `reported` coordinates, (E, K, M^2). It edits the `series`."""
    (count, subcarriers, entries), tables, delay = reported.shape, bank.tables, bank.delay_frames
    ahead, least_errors = np.empty(reported.shape), np.empty((count, subcarriers))
    taps = np.empty((count, subcarriers, series.known.shape[1]))
    for row in range(count):
        known, due, errors = series.known[row], series.due[row], series.errors[row]
        frames, reports = series.frames[row], series.reports[row] + fresh[row]
        if fresh[row] and reports > 1:
            predicted = _product(_taps_after(tables[_JUDGED], frames - delay), known)
            weight = max(1 - of_row(bank.smoothings, row), 1 / (reports - 1))
            _average_errors(errors, predicted, reported[row], bank.norms, weight)
        mean_weight = max(_MEAN_WEIGHT, 1 / reports) if fresh[row] else 0.0
        _extend(known, reported[row] if fresh[row] else due, frames == 0, mean_weight)
        series.reports[row], series.frames[row] = reports, frames + (reports > 0)

        weights, trend = _weights(errors, least_errors[row]), of_row(bank.trends, row)
        _filter(weights, _taps_after(tables[_DUE], series.frames[row]), known, taps[row], due)
        if delay:
            _filter(weights, _taps_after(tables[_AHEAD], series.frames[row]), known, taps[row], ahead[row])
        for k in range(subcarriers):
            for entry in range(entries):
                whole = ahead[row, k, entry] if delay else due[k, entry]
                ahead[row, k, entry] = whole + (trend - 1) * (whole - known[0, k * entries + entry])
    return Prediction(ahead, taps, least_errors)


def wiener_bank(seat: Seat, smoothing: Numbers, trend: Numbers = 1.0, lags: int = 24) -> Bank:
    """A bank that forecasts one series in each of E episodes.

    Args:
        seat: gives the matrices' size and the reports' delay.
        smoothing: the weight that past errors keep at each report.
        trend: how much of the predicted change from the newest report it believes.
        lags: how many reports a predictor weighs.
    """
    delay, norms = seat.feedback_delay_frames, coordinate_norms(seat.tx_antennas)
    return Bank(_tables(lags, delay), norms, delay, by_row(smoothing), by_row(trend))


def empty_series(bank: Bank, count: int, subcarriers: int) -> Series:
    """Of `count` episodes that have heard nothing."""
    predictors, taps = bank.tables.shape[2:]
    due, counts = np.zeros((count, subcarriers, len(bank.norms))), np.zeros(count, int)
    known, errors = np.zeros((count, taps, due[0].size)), np.zeros((count, subcarriers, predictors))
    return Series(known, due, errors, counts, counts)
