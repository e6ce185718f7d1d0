"""The total power of `mxl-adaptive`, compiled, one episode at a time. Powers are log(P / nominal power).

A *need* is the power that would have met the seat's base target.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.baselines.flat_model import LEAST_POWER, compiled_elasticity_nats, compiled_log_sinr
from mxl_agents.baselines.margins import best_margin
from mxl_gym.compiled import agent_helper, agent_kernel
from mxl_gym.support import Array

# One setting for all scenarios, chosen on validation seeds. A discount is the weight of the newest report.
SIZE_DISCOUNT = 0.08
_MARGIN_STEP = 0.1
_CEILING_DISCOUNT = 0.4
_FIT_DISCOUNT = 0.02
_MEAN_DISCOUNT = 0.02
_ERROR_DISCOUNT = 0.1
_FIRST_ERROR = 0.04
_RIDGE = 3.0  # in frames
_PRIOR_CORRELATION = 0.5
_LEAST_LEVEL = math.log(LEAST_POWER)

_TRACK = np.dtype(
    [
        ("updates", float),
        ("need", float),  # of the newest report
        ("trend", float),  # its last change
        ("mean", float),
        ("error", float),  # the forecast's mean square error
        ("moments", float, (2, 3)),  # of the forecast's two inputs, with themselves and with the outcome
        ("margin", float),  # in standard deviations of the forecast's error
        ("slope_size", float),  # a discounted sum of squared slopes
        ("ceiling", float),  # the most that is worth spending
        ("priced", float),  # how many reports have shown it
    ]
)
_FORECAST = np.dtype([("offset", float), ("trend", float), ("need", float)])  # two inputs, and the result
Record = Any  # one entry of an array of those types


class Reports(NamedTuple):
    """Each (E,)."""

    fresh: Array
    played_w: Array  # in the reported frame
    rate_nats: Array
    target_nats: Array
    slope: Array  # the loss's derivative with respect to the total power
    priced: Array  # whether more rate would have been worth anything
    nominal_w: Array
    tolerance: Array


class Link(NamedTuple):
    """What the level needs of the seat."""

    max_power_w: float
    has_target: bool
    base_target_nats: float
    usable_modes: int


def new_tracks(count: int) -> Array:
    tracks = np.zeros(count, _TRACK)
    tracks["error"] = _FIRST_ERROR
    return tracks


def no_forecasts(count: int, delay_frames: int) -> Array:
    """Room for the forecasts whose reports are still to come, the newest first."""
    return np.zeros((count, delay_frames + 1), _FORECAST)


@agent_helper
def _clip(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


@agent_helper
def _average(mean: float, value: float, count: float, discount: float) -> float:
    """A running mean that turns into a discounted one."""
    return mean + max(discount, 1 / count) * (value - mean)


@agent_helper
def _track_ceiling(track: Record, worthwhile: float, most: float) -> None:
    """Take in a power beyond which a gradient said that rate is too dear."""
    track.priced += 1
    track.ceiling = _average(
        track.ceiling, _clip(worthwhile, _LEAST_LEVEL, most + 1.0), track.priced, _CEILING_DISCOUNT
    )


@agent_helper
def _learn_need(track: Record, due: Record, need: float) -> None:
    """Take in what the reported frame needed, and how well the forecast that was `due` did."""
    inputs, with_outcome = (due.offset, due.trend), (due.offset, due.trend, need - track.mean)
    for i in range(2):
        for j in range(3):
            track.moments[i, j] = (1 - _FIT_DISCOUNT) * track.moments[i, j] + inputs[i] * with_outcome[j]
    if track.updates > 1:
        track.trend = need - track.need
    track.need = need
    track.mean = _average(track.mean, need, track.updates + 1, _MEAN_DISCOUNT)
    # At most three standard deviations, so that one outlier does not widen the margin for long.
    missed = min((need - due.need) ** 2, 9 * track.error + 1e-3)
    track.error = _average(track.error, missed, track.updates + 1, _ERROR_DISCOUNT)


@agent_helper
def _forecast(track: Record, made: Record) -> None:
    """Least squares on the last need's offset from the mean and on its trend, by Cramer's rule."""
    moments, ridge = track.moments, _RIDGE * (track.error + 1e-9)
    offsets, cross, trends = moments[0, 0] + ridge, moments[0, 1], moments[1, 1] + ridge
    with_offset, with_trend = moments[0, 2] + ridge * _PRIOR_CORRELATION, moments[1, 2]
    determinant = offsets * trends - cross**2
    offset_weight = _clip((with_offset * trends - with_trend * cross) / determinant, -1.0, 1.0)
    trend_weight = _clip((with_trend * offsets - with_offset * cross) / determinant, -1.0, 1.0)
    made.offset, made.trend = track.need - track.mean, track.trend
    made.need = track.mean + offset_weight * made.offset + trend_weight * made.trend


@agent_helper
def _with_margin(track: Record, level: float, miss_chance: float, slope: float, most: float) -> float:
    """Raised by a margin that scale-free gradient steps correct, but not over the ceiling."""
    ceiling = min(track.ceiling, most) if track.priced else most
    margin = track.margin - _MARGIN_STEP * slope / math.sqrt(track.slope_size + 1.0)
    if track.updates:
        level += math.sqrt(track.error) * (margin + best_margin(math.log(miss_chance), 0.0))
    if level < ceiling:
        track.margin = _clip(margin, -3.0, 3.0)
    return _clip(level, _LEAST_LEVEL, ceiling)


@agent_kernel
def choose_powers(link: Link, tracks: Array, pending: Array, reports: Reports, powers_w: Array) -> None:
    """Take the `reports` into the `tracks` and the `pending` forecasts, and write the powers to play."""
    modes = link.usable_modes
    base = compiled_log_sinr(modes, link.base_target_nats)
    for row in range(len(tracks)):
        track, forecasts, is_fresh = tracks[row], pending[row], reports.fresh[row]
        nominal_w, target_nats = reports.nominal_w[row], reports.target_nats[row]
        played, most = math.log(reports.played_w[row] / nominal_w), math.log(link.max_power_w / nominal_w)
        slope = reports.slope[row] if is_fresh else 0.0
        track.updates += is_fresh
        if is_fresh and reports.priced[row]:
            _track_ceiling(track, played - _clip(slope, -2.0, 1.0), most)
        if not link.has_target:
            powers_w[row] = nominal_w * math.exp(min(track.ceiling, most))
            continue
        if is_fresh:
            need = played + base - compiled_log_sinr(modes, reports.rate_nats[row])
            _learn_need(track, forecasts[-1], _clip(need, -15.0, 15.0))
            track.slope_size += slope**2 - SIZE_DISCOUNT * track.slope_size
        for lag in range(len(forecasts) - 1, 0, -1):
            forecasts[lag] = forecasts[lag - 1]
        _forecast(track, forecasts[0])
        level = forecasts[0].need + compiled_log_sinr(modes, target_nats) - base
        # What a shortfall of power saves, over what it costs in missed rate: the best chance of a miss.
        cost_w = reports.tolerance[row] * compiled_elasticity_nats(modes, target_nats)
        miss_chance = _clip(nominal_w * math.exp(level) / cost_w, 1e-6, 1 / 1.1)
        powers_w[row] = nominal_w * math.exp(_with_margin(track, level, miss_chance, slope, most))
