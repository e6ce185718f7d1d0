"""What `learned` remembers of past reports, and its forecast of the next.

A report's Gram matrices G are kept as the coordinates of log(I + q G): the nats that a mode's nominal
power q would carry. A history holds its lags, the newest first, and then its running means.
"""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.estimation import ChannelEstimate
from mxl_agents.baselines.tracking import compressed
from mxl_agents.learned.layout import (
    FILTER_TAPS,
    LINK_DEVIATIONS,
    MEAN_WEIGHTS,
    MODE_DEVIATIONS,
    Evidence,
    Variances,
)
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_kernel
from mxl_gym.support import Array

_FIT_WEIGHT = 0.02  # of the newest report
_RIDGE = 20.0  # as many matrix entries that say the last report is the best forecast


class Sample(NamedTuple):
    """What this frame's E reports add to the history of matrices."""

    matrices: Array  # (E, K, M^2)
    number: Array  # (E,): in the order of arrival, from 1; the first fills the whole history
    measured: Array  # (E,): whether it is news, which the forecast can be judged by


class Forecast(NamedTuple):
    history: Array  # (E, MODE_DEVIATIONS, K, M^2)
    matrices: Array  # (E, K, M^2)
    taps: Array  # (E, FILTER_TAPS): the filter's weights


def empty_memory(seat: Seat, count: int) -> Memory:
    """For `count` episodes that have heard nothing."""
    return {
        "reports": np.zeros(count),
        "age": np.zeros(count),  # of the newest report, in frames
        "matrices": np.zeros((count, MODE_DEVIATIONS, seat.subcarriers, seat.tx_antennas**2)),
        "needs": np.zeros((count, LINK_DEVIATIONS)),
        "expected_need": np.zeros(count),
        "moments": np.zeros((count, FILTER_TAPS, FILTER_TAPS + 1)),  # of the filter's inputs, and its outcome
        "variances": np.zeros((count, len(Variances._fields))),
    }


@agent_kernel
def as_matrices(gains: Array, vectors: Array, nominal_w: Array) -> Array:
    """The coordinates, (E, K, M^2), of log(I + q G) for channels with these modes."""
    return compressed(gains, vectors, nominal_w, np.zeros(1))


def count_report(memory: Memory, fresh: Array) -> None:
    """Call it first in each frame."""
    memory["reports"] = memory["reports"] + fresh
    memory["age"] = (memory["age"] + 1) * ~fresh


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


def _fitted_taps(memory: Memory, sample: Sample, norms: Array) -> Array:
    """The one least-squares filter for all entries, now that the sample is the outcome of the history."""
    history, count = memory["matrices"], len(sample.number)
    known = np.concatenate([history[:, 1:], sample.matrices[:, None]], axis=1)
    deviations = ((known - history[:, :1]) * np.sqrt(norms)).reshape(count, FILTER_TAPS + 1, -1)
    memory["moments"] = moments = memory["moments"].copy()
    squares = np.empty((count, FILTER_TAPS, FILTER_TAPS))
    _normal_equations(moments, deviations[:, :-1] @ deviations.mT, sample, squares)
    return np.linalg.solve(squares, moments[..., -1:])[..., 0].clip(-3.0, 3.0)


def forecast_matrices(memory: Memory, sample: Sample, fresh: Array, norms: Array) -> Forecast:
    """Remember the sample, and predict the next."""
    taps = _fitted_taps(memory, sample, norms)
    memory["matrices"] = history = memory["matrices"].copy()
    push(
        history.reshape(*history.shape[:2], -1), sample.matrices.reshape(len(fresh), -1), sample.number, fresh
    )
    change = np.einsum("bj,bjkc->bkc", taps, history[:, 1:] - history[:, :1])
    return Forecast(history, history[:, 0] + change, taps)


def no_sightings(feedback: Feedback) -> Memory:
    """A sighting is a report that says more than the rate."""
    count = len(feedback.frames)
    return {
        "sightings": np.zeros(count),
        "sighting_age": np.zeros(count),  # in reports
        "since_first_sighting": np.zeros(count),  # likewise, and counting that one
    }


def count_sighting(seat: Seat, memory: Memory, fresh: Array, estimate: ChannelEstimate) -> Evidence:
    """Call it once a frame."""
    memory["sightings"] = sightings = memory["sightings"] + estimate.seen
    memory["sighting_age"] = (memory["sighting_age"] + fresh) * ~estimate.seen
    memory["since_first_sighting"] = memory["since_first_sighting"] + (fresh & (sightings > 0))
    return Evidence(
        sighting_age=np.log1p(np.minimum(memory["sighting_age"], 20)),
        unseen=sightings == 0,
        seen_share=sightings / np.maximum(memory["reports"], 1),
        rescale=np.arcsinh(5.0 * estimate.rescale) * fresh,
        gradient_noise=np.log1p(2.0 * seat.gradient_noise),
        estimation_error=np.log1p(3.0 * seat.estimation_error),
    )
