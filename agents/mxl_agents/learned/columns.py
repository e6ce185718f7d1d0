"""Writes the columns that `layout` names, compiled, one episode at a time."""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.learned.layout import (
    FILTER_TAPS,
    LINK_DEVIATIONS,
    LINK_FEATURES,
    MODE_DEVIATIONS,
    MODE_FEATURES,
    Anchors,
    ModeFeatures,
    Situation,
    Smoothness,
    Variances,
)
from mxl_gym.arithmetic import compiled_asinh
from mxl_gym.compiled import agent_kernel, lean_helper
from mxl_gym.support import Array

LOG_RANGE = 8.0  # of a power over the nominal one
_NO_CAP = 1e4  # over the nominal power
_VARIANCE_WEIGHT = 0.05  # of the newest report


class SeatFacts(NamedTuple):
    """What the features need to know of a seat."""

    max_power_w: float
    caps_w: Array  # a `mask_w`
    has_target: bool
    delay_frames: int
    usable_modes: int
    base_target_nats: float
    gradient_noise: float
    estimation_error: float


class Problem(NamedTuple):
    """The seat, and the objective of E episodes."""

    seat: SeatFacts
    nominal_power_w: Array  # (E,), like the rest
    tolerance: Array
    target_nats: Array


class Modes(NamedTuple):
    """The eigenmodes of the forecast."""

    nats: Array  # (E, K, M)
    past_nats: Array  # (E, K, M, MODE_DEVIATIONS): the history along each


class Plan(NamedTuple):
    """Water-filling on the forecast. Totals are log(P / nominal power), (E,)."""

    need: Array  # meets the target
    ceiling: Array  # the most that is worth spending
    shares: Array  # (E, K, M): the best powers over their mean


class Needs(NamedTuple):
    """Needs are kept for the seat's base target, so that a jump of the target does not look like fading."""

    history: Array  # (E, LINK_DEVIATIONS)
    expected: Array  # (E,), like the rest: of the next report
    miss: Array  # the newest minus what was expected of it
    target_shift: Array  # the present target's need minus the base target's


class Heard(NamedTuple):
    """What E episodes' reports have been like."""

    fresh: Array  # (E,), like the next two
    reports: Array
    age: Array  # of the newest, in frames
    variances: Array  # (E, 8)


class Motion(NamedTuple):
    """Of the newest entry of a history."""

    step: float  # the first difference
    bend: float  # the second
    offset: float  # the distance from the long-run mean


@agent_kernel
def along(vectors: Array, history: Array) -> Array:
    """v^H A v, (E, K, M, lags), for each column v of the `vectors` and each A in (E, lags, K, M^2)."""
    (count, subcarriers, m, _), lags = vectors.shape, history.shape[1]
    out, weights = np.empty((count, subcarriers, m, lags)), np.empty(m * m)
    for row in range(count):
        for k in range(subcarriers):
            for mode in range(m):
                for i in range(m):
                    for j in range(i, m):
                        weight = vectors[row, k, i, mode] * vectors[row, k, j, mode].conjugate()
                        weights[j * m + i] = 2 * weight.imag
                        weights[i * m + j] = (1 + (i < j)) * weight.real
                for lag in range(lags):
                    total = 0.0
                    for entry in range(m * m):
                        total += weights[entry] * history[row, lag, k, entry]
                    out[row, k, mode, lag] = total
    return out


@lean_helper
def _motion(history: Array) -> Motion:
    newest, previous, earlier, long_run = history[0], history[1], history[2], history[-1]
    return Motion(newest - previous, newest - 2 * previous + earlier, newest - long_run)


@lean_helper
def _mean_squares(history: Array, first: int, stop: int, norms: Array) -> Motion:
    """The motion of the matrices (MODE_DEVIATIONS, K, M^2) on these subcarriers, for each mode."""
    step = bend = offset = 0.0
    for k in range(first, stop):
        for entry, norm in enumerate(norms):
            moved = _motion(history[:, k, entry])
            step += norm * moved.step**2
            bend += norm * moved.bend**2
            offset += norm * moved.offset**2
    modes = (stop - first) * math.sqrt(len(norms))
    return Motion(step / modes, bend / modes, offset / modes)


@lean_helper
def _tracked_variances(row: int, history: Array, needs: Needs, heard: Heard, norms: Array) -> Variances:
    """Take this frame's squares into the running `heard.variances`, and return those."""
    means = heard.variances[row]
    if heard.fresh[row]:
        need = _motion(needs.history[row])
        matrix = _mean_squares(history, 0, history.shape[1], norms)
        squares = Variances(
            need_step=need.step**2,
            need_bend=need.bend**2,
            need_offset=need.offset**2,
            matrix_step=matrix.step,
            matrix_bend=matrix.bend,
            matrix_offset=matrix.offset,
            target_shift=needs.target_shift[row] ** 2,
            miss=needs.miss[row] ** 2 if heard.reports[row] > 1 else 0.0,
        )
        weight = max(_VARIANCE_WEIGHT, 1 / max(heard.reports[row] - 1, 1.0))
        for place, square in enumerate(squares):
            means[place] += weight * (square - means[place])
    return Variances(means[0], means[1], means[2], means[3], means[4], means[5], means[6], means[7])


@lean_helper
def write(values: tuple[float, ...], out: Array, first: int) -> int:
    """Returns the next free column."""
    for place, value in enumerate(values):
        out[first + place] = value
    return first + len(values)


@lean_helper
def _take_asinh(values: Array) -> None:
    for place in range(len(values)):
        values[place] = compiled_asinh(values[place])


@lean_helper
def _write_modes(
    row: int,
    problem: Problem,
    history: Array,
    modes: Modes,
    plan: Plan,
    step: float,
    norms: Array,
    scaled: Array,
    out: Array,
) -> None:
    """`step` is the matrices' usual one. In `scaled`, (K M MODE_DEVIATIONS,), asinh can use SIMD."""
    count, m = modes.nats.shape[1:]
    nominal_over_planned = math.exp(-min(plan.need[row], plan.ceiling[row]))
    for k in range(count):
        moved = _mean_squares(history, k, k + 1, norms)
        step_surprise, bend_surprise = math.log1p(moved.step / step**2), math.log1p(moved.bend / step**2)
        offset_surprise = math.log1p(moved.offset / step**2)
        cap = (
            min(problem.seat.caps_w[k] / problem.nominal_power_w[row], _NO_CAP)
            if len(problem.seat.caps_w)
            else _NO_CAP
        )
        for i in range(m):
            nats = modes.nats[row, k, i]
            named = ModeFeatures(
                share=plan.shares[row, k, i],
                cap=cap,
                strength=nats / 3,
                weakness=math.exp(-max(nats, 0.0)),
                tightness=1 / (1 + cap * count * nominal_over_planned),
                step_surprise=step_surprise,
                bend_surprise=bend_surprise,
                offset_surprise=offset_surprise,
            )
            write(named, out[k, i], MODE_DEVIATIONS)
            for lag in range(MODE_DEVIATIONS):
                out[k, i, lag] = deviation = modes.past_nats[row, k, i, lag] - nats
                scaled[(k * m + i) * MODE_DEVIATIONS + lag] = deviation * (1 / step)
    _take_asinh(scaled)
    for k in range(count):
        for i in range(m):
            for lag in range(MODE_DEVIATIONS):
                out[k, i, MODE_FEATURES - MODE_DEVIATIONS + lag] = scaled[(k * m + i) * MODE_DEVIATIONS + lag]


@lean_helper
def _log_ratio(variance: float, other: float) -> float:
    return math.log((variance + 1e-6) / (other + 1e-6))


@lean_helper
def _write_link(
    row: int,
    problem: Problem,
    taps: Array,
    plan: Plan,
    needs: Needs,
    heard: Heard,
    usual: Variances,
    out: Array,
) -> None:
    reports, nominal_w, dimensions = heard.reports[row], problem.nominal_power_w[row], plan.shares[row].size
    anchors = Anchors(
        need=plan.need[row] if problem.seat.has_target else LOG_RANGE,
        ceiling=plan.ceiling[row],
        headroom=math.log(problem.seat.max_power_w / nominal_w),
        spread=math.sqrt(usual.miss + 0.01 / max(reports, 1.0) ** 3 + 1e-6),
    )
    smoothness = Smoothness(
        need_bend_over_step=_log_ratio(usual.need_bend, usual.need_step),
        matrix_bend_over_step=_log_ratio(usual.matrix_bend, usual.matrix_step),
        miss_over_step=_log_ratio(usual.miss, usual.need_step),
    )
    situation = Situation(
        room=math.tanh(plan.ceiling[row] - plan.need[row]),
        price=min(max(math.log(problem.tolerance[row] * dimensions / nominal_w), -5.0), 5.0),
        load=min(math.log1p(problem.target_nats[row] / dimensions), 2.5),
        inexperience=1 / math.sqrt(1 + reports),
        unheard=0.0 if reports else 1.0,
        report_age=math.log1p(min(heard.age[row], 20.0)),
        delay=math.log1p(min(problem.seat.delay_frames, 20.0)),
        smallness=1 / math.sqrt(dimensions),
    )
    column = write(anchors, out, LINK_DEVIATIONS)
    for variance in usual:
        column = write((math.log(variance + 1e-5) / 4 + 1,), out, column)
    column = write(smoothness, out, column)
    for tap in range(FILTER_TAPS):
        column = write((taps[tap],), out, column)
    column = write(situation, out, column)
    for lag in range(LINK_DEVIATIONS):
        out[lag] = deviation = needs.history[row, lag] - needs.expected[row]
        out[column + lag] = compiled_asinh(deviation / anchors.spread)


@agent_kernel
def columns(
    problem: Problem,
    forecast: tuple[Array, Array],
    modes: Modes,
    plan: Plan,
    needs: Needs,
    heard: Heard,
    norms: Array,
    more: Array,
) -> tuple[Array, Array]:
    """(E, K, M, MODE_FEATURES), and (E, LINK_FEATURES) followed by `more` columns.

    The `forecast` is its history and taps. It brings `heard.variances` up to date.
    """
    (histories, taps), (count, subcarriers, m) = forecast, modes.nats.shape
    of_modes = np.empty((count, subcarriers, m, MODE_FEATURES), np.float32)
    of_link = np.empty((count, LINK_FEATURES + more.shape[1]), np.float32)
    scaled = np.empty(subcarriers * m * MODE_DEVIATIONS)
    for row in range(count):
        usual = _tracked_variances(row, histories[row], needs, heard, norms)
        usual_step = math.sqrt(usual.matrix_step + 1e-4)
        _write_modes(row, problem, histories[row], modes, plan, usual_step, norms, scaled, of_modes[row])
        _write_link(row, problem, taps[row], plan, needs, heard, usual, of_link[row])
        for column in range(more.shape[1]):
            of_link[row, LINK_FEATURES + column] = more[row, column]
    return of_modes, of_link
