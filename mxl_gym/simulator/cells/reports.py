"""The users' reports of their links, and the Wiener predictor that looks past their delay.

Each user has one real filter for all its links, which share its speed. The filter is fitted by least squares
to that user's reports in this episode, so it knows nothing of the fading model and works on traces too.
A link is handled as the real numbers of its blocks.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.elementary import random_word
from mxl_gym.compiled.jit import helper, inlined, summing
from mxl_gym.simulator.cells.state import link_numbers
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.channels import Channels

TAPS = 16
_KEPT = 0.998  # of the sums at each report, once the first have faded
_MOVING_MEMORY_S = 0.02  # of a link's mean power while users move; the best on validation seeds
_PRIOR_SAMPLES = 30.0  # the filter that repeats the last report counts as so many real samples
_FIT_EVERY = 8  # reports, after as many as the filter has taps
# An error is one of these equally likely quantiles, which is far cheaper than a logarithm and a sine.
_NORMALS = np.array([NormalDist().inv_cdf((rank + 0.5) / 2048) for rank in range(2048)])
_NORMALS /= _NORMALS.std()
_PICKS_A_WORD = 4


class Reports(NamedTuple):
    """Of E networks. Report n is of frame n, and one from before the episode is taken to be the first."""

    history: Array  # (E, U, a ring of frames, the numbers of S links), each link over its scale
    scales: Array  # (E, U, S): the rms of a link's entries in its first report
    mean_squares: Array  # (E, U, S): of those entries in the history, over the reports so far
    products: Array  # (E, U, the same ring, TAPS): of each report with itself and with those before it
    sums: Array  # (E, U, TAPS + 1, TAPS + 1): of the products among the filter's inputs and, last, its target
    samples: Array  # (E, U): the weight of those in the sums
    filters: Array  # (E, U, TAPS)
    errors: Array  # (E, U): the share of a link's power that the forecast misses
    is_real: Array  # (U, the numbers of a link): 0 in spare lanes and beyond the user's antennas
    least_weight: float  # of a new report in `mean_squares`

    @classmethod
    def allocate(cls, envs: int, channels: Channels, is_forecast: bool, frame_duration_s: float) -> "Reports":
        users, stations, count, n, m = channels.link_shape
        ring = ring_frames(channels, is_forecast)
        entries = np.zeros((users, count, n, m), complex)
        for own, connection in zip(entries, channels.connections, strict=True):
            own[:, : connection.rx_antennas] = 1 + 1j
        return cls(
            history=np.zeros((envs, users, ring, stations * link_numbers(channels)), np.float32),
            scales=np.zeros((envs, users, stations)),
            mean_squares=np.zeros((envs, users, stations)),
            products=np.zeros((envs, users, ring, TAPS)),
            sums=np.zeros((envs, users, TAPS + 1, TAPS + 1)),
            samples=np.zeros((envs, users)),
            filters=np.zeros((envs, users, TAPS)),
            errors=np.zeros((envs, users)),
            is_real=as_numbers(packs.to_blocks(entries)),
            least_weight=-math.expm1(-frame_duration_s / _MOVING_MEMORY_S) if channels.moves else 1.0 - _KEPT,
        )


def ring_frames(channels: Channels, is_forecast: bool) -> int:
    """A power of two, so that a mask finds a slot: for the reports under way and those that a fit reads."""
    ahead = 1 + channels.most_delay_frames
    return 1 << (2 * ahead + TAPS - 2 if is_forecast else ahead - 1).bit_length()


def as_numbers(blocks: Array) -> Array:
    """A view in which each (groups, N, M) of `blocks` is a row of real numbers."""
    return blocks.reshape(*blocks.shape[:-3], -1).view(np.float64)


@summing
def _dot(left: Array, right: Array) -> float:
    result = np.float32(0.0)  # doubles widen it
    for index in range(len(left)):
        result += left[index] * right[index]
    return float(result)


@inlined
def _slot(reports: Reports, frame: int) -> int:
    """Older reports lie further on, since the processor fetches ahead only in that direction."""
    return -max(frame, 0) & (reports.history.shape[2] - 1)


@helper
def write_report(
    reports: Reports, env: int, u: int, frame: int, links: Array, error: float, key: np.uint64, parts: Array
) -> None:
    """Of the true `links`, (S, numbers), with errors in proportion to their rms. `parts` is scratch."""
    (stations, size), is_real = links.shape, reports.is_real[u]
    out, entries = reports.history[env, u, _slot(reports, frame)], _dot(is_real, is_real) / 2
    for station in range(stations):
        link, own_out = links[station], out[station * size :]
        spread = error * math.sqrt(_dot(link, link) / (2 * entries))
        first = ((frame * len(reports.is_real) + u) * stations + station) * size // _PICKS_A_WORD
        for place in range(size // _PICKS_A_WORD):
            word = random_word(key, first + place)
            for pick in range(_PICKS_A_WORD):
                parts[_PICKS_A_WORD * place + pick] = _NORMALS[
                    (word >> np.uint64(16 * pick)) % np.uint64(len(_NORMALS))
                ]
        for index in range(size):
            parts[index] = link[index] + spread * is_real[index] * parts[index]
        if frame == 0:
            reports.scales[env, u, station] = math.sqrt(_dot(parts, parts) / entries) or 1.0
        inverse = 1.0 / reports.scales[env, u, station]
        for index in range(size):
            own_out[index] = parts[index] * inverse


@helper
def _add_sample(reports: Reports, env: int, u: int, frame: int, ahead: int) -> None:
    """The newest report is the target, and the inputs are those from `ahead` frames before it."""
    history, products, sums = reports.history[env, u], reports.products[env, u], reports.sums[env, u]
    newest, number = _slot(reports, frame), frame - ahead
    for lag in range(TAPS):
        products[newest, lag] = _dot(history[newest], history[_slot(reports, frame - lag)])
    if number < 0:
        return
    kept = min((number / (number + 1.0)) ** 2, _KEPT)  # the first samples have few true inputs
    for i in range(TAPS):
        row = products[_slot(reports, number - i)]
        for lag in range(TAPS - i):
            sums[i, i + lag] = kept * sums[i, i + lag] + row[lag]
        is_known = ahead + i < TAPS
        product = (
            products[newest, ahead + i]
            if is_known
            else _dot(history[newest], history[_slot(reports, number - i)])
        )
        sums[i, TAPS] = kept * sums[i, TAPS] + product
    sums[TAPS, TAPS] = kept * sums[TAPS, TAPS] + products[newest, 0]
    reports.samples[env, u] = kept * reports.samples[env, u] + 1.0


@helper
def _fit(sums: Array, real_samples: float, root: Array, taps: Array) -> float:
    """Ridge regression by Cholesky's method, with `root` as scratch. Returns the share that is left."""
    total, last_error = sums[TAPS, TAPS], sums[TAPS, TAPS] - 2.0 * sums[0, TAPS] + sums[0, 0]
    ridge = (
        _PRIOR_SAMPLES * max(last_error, 0.0) / real_samples + 1e-5 * max(sums[0, 0], sums[-2, -2]) + 1e-30
    )
    explained = 0.0
    for i in range(TAPS):
        for j in range(i + 1):
            entry = sums[j, i]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = entry * root[j, j] if j < i else 1.0 / math.sqrt(max(entry, 0.0) + ridge)
        entry = sums[i, TAPS] + (ridge if i == 0 else 0.0)
        for k in range(i):
            entry -= root[i, k] * taps[k]
        taps[i] = entry * root[i, i]
        explained += taps[i] ** 2
    for i in range(TAPS - 1, -1, -1):
        for k in range(i + 1, TAPS):
            taps[i] -= root[k, i] * taps[k]
        taps[i] *= root[i, i]
    return (total - explained + ridge * (2.0 * taps[0] - _dot(taps, taps))) / (total + 1e-30)


@helper
def take_in(reports: Reports, env: int, u: int, frame: int, ahead: int, error: float, root: Array) -> None:
    """The report of this `frame` has arrived: fit the filter that looks `ahead` so many frames."""
    stations, is_real = reports.scales.shape[2], reports.is_real[u]
    newest = reports.history[env, u, _slot(reports, frame)]
    size = len(is_real)
    numbers = _dot(is_real, is_real)
    for station in range(stations):
        link = newest[station * size : (station + 1) * size]
        change = 2.0 * _dot(link, link) / numbers - reports.mean_squares[env, u, station]
        reports.mean_squares[env, u, station] += change * max(1.0 / (frame + 1), reports.least_weight)
    _add_sample(reports, env, u, frame, ahead)
    if frame >= ahead and (frame < ahead + TAPS or (frame + u) % _FIT_EVERY == 0):
        real_samples = reports.samples[env, u] * stations * numbers
        left = _fit(reports.sums[env, u], real_samples, root, reports.filters[env, u])
        # The target's own error is no part of the channel.
        reports.errors[env, u] = min(max(left - error**2 / (1.0 + error**2), 0.0), 1.0)


@summing
def _add_scaled(out: Array, scale: np.float32, values: Array) -> None:
    for index in range(len(out)):
        out[index] += scale * values[index]


@helper
def write_forecast(
    reports: Reports, env: int, u: int, frame: int, taps: int, total: Array, out: Array, variances: Array
) -> None:
    """From so many `taps` of the reports up to this `frame`, into `out`, (S, numbers). `total` is scratch."""
    for index in range(len(total)):
        total[index] = 0.0
    for lag in range(taps):
        _add_scaled(
            total,
            np.float32(reports.filters[env, u, lag]),
            reports.history[env, u, _slot(reports, frame - lag)],
        )
    for station in range(len(out)):
        scale, own = reports.scales[env, u, station], total[station * out.shape[1] :]
        for index in range(out.shape[1]):
            out[station, index] = scale * own[index]
        variances[station] = reports.errors[env, u] * reports.mean_squares[env, u, station] * scale**2
