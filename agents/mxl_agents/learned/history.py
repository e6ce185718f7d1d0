"""What `learned` remembers of past reports, and its forecast of the next.

A report's Gram matrices G are kept as the coordinates of log(I + q G): the nats that a mode's nominal
power q would carry. A history holds its lags, the newest first, and then its running means.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.baselines.estimation import ChannelEstimate
from mxl_agents.baselines.tracking import compressed
from mxl_agents.learned.columns import Heard, SeatFacts, write
from mxl_agents.learned.layout import (
    FILTER_TAPS,
    LINK_DEVIATIONS,
    MEAN_WEIGHTS,
    MODE_DEVIATIONS,
    Evidence,
    Variances,
)
from mxl_gym import Seat
from mxl_gym.compiled import agent_kernel
from mxl_gym.support import Array

_FIT_WEIGHT = 0.02  # of the newest report
_RIDGE = 20.0  # as many matrix entries that say the last report is the best forecast
_EVIDENCE_COLUMNS = len(Evidence._fields)


class Sample(NamedTuple):
    """What this frame's E reports add to the history of matrices."""

    matrices: Array  # (E, K, M^2)
    number: Array  # (E,): in the order of arrival, from 1; the first fills the whole history
    measured: Array  # (E,): whether it is news, which the forecast can be judged by


class Forecast(NamedTuple):
    history: Array  # (E, MODE_DEVIATIONS, K, M^2)
    matrices: Array  # (E, K, M^2)
    taps: Array  # (E, FILTER_TAPS): the filter's weights


class PastNeeds(NamedTuple):
    """Of E episodes."""

    needs: Array  # (E, LINK_DEVIATIONS)
    expected_need: Array  # (E,)


class Fit(NamedTuple):
    """What the least-squares forecast remembers of E episodes."""

    matrices: Array  # (E, MODE_DEVIATIONS, K, M^2)
    moments: Array  # (E, FILTER_TAPS, FILTER_TAPS + 1): of the filter's inputs, and its outcome


class Sightings(NamedTuple):
    """A sighting is a report that says more than the rate. Each is (E,)."""

    total: Array
    age: Array  # of the newest, in reports
    since_first: Array  # likewise, and counting that one


def nothing_heard(count: int) -> Heard:
    variances = np.zeros((count, len(Variances._fields)))
    return Heard(np.zeros(count, bool), np.zeros(count), np.zeros(count), variances)


def no_needs(count: int) -> PastNeeds:
    return PastNeeds(np.zeros((count, LINK_DEVIATIONS)), np.zeros(count))


def no_matrices(seat: Seat, count: int) -> Array:
    return np.zeros((count, MODE_DEVIATIONS, seat.subcarriers, seat.tx_antennas**2))


def no_fit(seat: Seat, count: int) -> Fit:
    return Fit(no_matrices(seat, count), np.zeros((count, FILTER_TAPS, FILTER_TAPS + 1)))


def no_sightings(count: int) -> Sightings:
    return Sightings(np.zeros(count), np.zeros(count), np.zeros(count))


@agent_kernel
def as_matrices(gains: Array, vectors: Array, nominal_w: Array) -> Array:
    """The coordinates, (E, K, M^2), of log(I + q G) for channels with these modes."""
    return compressed(gains, vectors, nominal_w, np.zeros(1))


@agent_kernel
def count_report(heard: Heard, fresh: Array) -> None:
    """Call it first in each frame. It edits what was `heard`."""
    for row in range(len(fresh)):
        heard.fresh[row], heard.age[row] = fresh[row], 0.0 if fresh[row] else heard.age[row] + 1
        heard.reports[row] += fresh[row]


@agent_kernel
def push(histories: Array, newest: Array, counts: Array, fresh: Array) -> None:
    """Put each `fresh` report, the `counts`-th, (E, entries), into the `histories`, (E, length, entries)."""
    lags = histories.shape[1] - len(MEAN_WEIGHTS)
    for row in range(len(histories)):
        if not fresh[row]:
            continue
        history, values, count = histories[row], newest[row], counts[row]
        for lag in range(lags - 1, -1, -1):
            source = history[lag - 1] if lag and count > 1 else values
            for entry in range(len(values)):
                history[lag, entry] = source[entry]
        for place, least_weight in enumerate(MEAN_WEIGHTS):
            mean, weight = history[lags + place], max(least_weight, 1 / count)
            for entry in range(len(values)):
                mean[entry] += weight * (values[entry] - mean[entry])


@agent_kernel
def _normal_equations(moments: Array, products: Array, sample: Sample, squares: Array) -> None:
    """Take this frame's `products` into the `moments`, and write the left-hand sides with their ridge."""
    for row in range(len(moments)):
        own, total = moments[row], 0.0
        for i in range(FILTER_TAPS):
            if sample.measured[row]:
                for j in range(FILTER_TAPS + 1):
                    own[i, j] = (1 - _FIT_WEIGHT) * own[i, j] + products[row, i, j]
            total += own[i, i]
        entries = sample.matrices[row].size * min(max(sample.number[row], 1.0), 1 / _FIT_WEIGHT)
        ridge = _RIDGE / entries * own[0, 0] + 1e-9 * (1 + total)
        for i in range(FILTER_TAPS):
            for j in range(FILTER_TAPS):
                squares[row, i, j] = own[i, j] + ridge * (i == j)


def _fitted_taps(fit: Fit, sample: Sample, norms: Array) -> Array:
    """The one least-squares filter for all entries, now that the sample is the outcome of the history."""
    (history, moments), count = fit, len(sample.number)
    known = np.concatenate([history[:, 1:], sample.matrices[:, None]], axis=1)
    deviations = ((known - history[:, :1]) * np.sqrt(norms)).reshape(count, FILTER_TAPS + 1, -1)
    squares = np.empty((count, FILTER_TAPS, FILTER_TAPS))
    _normal_equations(moments, deviations[:, :-1] @ deviations.mT, sample, squares)
    return np.linalg.solve(squares, moments[..., -1:])[..., 0].clip(-3.0, 3.0)


def forecast_matrices(fit: Fit, sample: Sample, fresh: Array, norms: Array) -> Forecast:
    """Take the sample into the `fit`, and predict the next."""
    taps, history = _fitted_taps(fit, sample, norms), fit.matrices
    push(
        history.reshape(*history.shape[:2], -1), sample.matrices.reshape(len(fresh), -1), sample.number, fresh
    )
    change = np.einsum("bj,bjkc->bkc", taps, history[:, 1:] - history[:, :1])
    return Forecast(history, history[:, 0] + change, taps)


@agent_kernel
def count_sighting(
    seat: SeatFacts, sightings: Sightings | None, heard: Heard, estimate: ChannelEstimate
) -> Array:
    """The columns of `Evidence`, or none without `sightings`. Call it once a frame; it edits those."""
    if sightings is None:
        return np.empty((len(heard.fresh), 0))
    out = np.empty((len(heard.fresh), _EVIDENCE_COLUMNS))
    for row in range(len(out)):
        fresh, seen = heard.fresh[row], estimate.seen[row]
        sightings.total[row] += seen
        sightings.age[row] = 0.0 if seen else sightings.age[row] + fresh
        sightings.since_first[row] += fresh and sightings.total[row] > 0
        evidence = Evidence(
            sighting_age=math.log1p(min(sightings.age[row], 20.0)),
            unseen=0.0 if sightings.total[row] else 1.0,
            seen_share=sightings.total[row] / max(heard.reports[row], 1.0),
            rescale=math.asinh(5.0 * estimate.rescale[row]) * fresh,
            gradient_noise=math.log1p(2.0 * seat.gradient_noise),
            estimation_error=math.log1p(3.0 * seat.estimation_error),
        )
        write(evidence, out[row], 0)
    return out
