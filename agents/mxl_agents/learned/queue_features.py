"""The inputs of the network of `learned-queue`, compiled.

A *level* here is the logarithm of a water level over the one that carries the load on an average channel.
A channel's *need* is the level at which it carries the load, so it is high in a fade.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.baselines.batches import Spectra
from mxl_agents.baselines.margins import UNLIMITED
from mxl_agents.baselines.opportunistic import QueueOutlook, arrived_nats, in_log_range
from mxl_agents.learned.columns import write
from mxl_agents.learned.history import push
from mxl_agents.learned.layout import LINK_DEVIATIONS
from mxl_gym.arithmetic import compiled_mode_powers
from mxl_gym.codec import Reports
from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper
from mxl_gym.support import Array

_SETTLED_REPORTS = 40
_ARRIVAL_WEIGHT = 0.25  # of the newest frame


class Features(NamedTuple):
    """Each is of about size 1. Their order is part of the policy format."""

    # The queue, in packets.
    log_backlog: float
    backlog: float
    fullness: float  # of the buffer
    rush: float  # recent arrivals, minus the load
    emptying: float  # the level that would send the whole backlog
    # The channel's needs.
    long_run: float  # a slow running mean
    forecast: float
    newest: float
    slope: float
    bend: float
    shortly_before: float
    long_before: float
    recent: float  # a quicker running mean
    inexperience: float
    # The problem.
    log_load: float
    holding: float  # its cost, as a level
    tolerance: float  # likewise
    stiffness: float  # how the level rises for one more packet
    headroom: float  # of the power limit, over the power that carries the load


class Guidance(NamedTuple):
    """What the rule knows. In a policy that corrects it, these follow the `Features`."""

    level: float  # the logarithm of its water level over lambda
    draining: float  # the share of that level that is due to the episode's end
    ending: float  # rises to 1 over the last tens of frames
    matrix_error: float  # the logarithm of the forecast's


PLAIN_WIDTH = len(Features._fields)
GUIDED_WIDTH = PLAIN_WIDTH + len(Guidance._fields)


class Problem(NamedTuple):
    """The seat, as kernels take it."""

    packet_nats: float
    load: float  # in packets a frame
    buffer_frames: float
    holding_cost: float
    level_per_watt: float  # of nominal power
    max_power_w: float
    caps_w: Array  # a `mask_w`


class Past(NamedTuple):
    """What the views remember of E episodes."""

    needs: Array  # (E, LINK_DEVIATIONS)
    reports: Array  # (E,), like the rest
    backlog_nats: Array
    arrivals: Array  # their running mean, in packets a frame


class View(NamedTuple):
    """What the network sees of E episodes, and what its output is applied to."""

    features: Array  # (E, PLAIN_WIDTH or GUIDED_WIDTH)
    gains: Array  # (E, K, M) in 1/W, of the forecast
    vectors: Array  # (E, K, M, M)
    usual_level_w: Array  # (E,): carries the load on an average channel
    start_level_w: Array  # (E,): what the network corrects
    load_power_w: Array  # (E,): that would have carried the load in the reported frame


class _Carried(NamedTuple):
    """Water-filling for a rate, with no mask and hardly a limit."""

    level: float
    power_w: float
    active_modes: int


@agent_helper
def _carried(problem: Problem, gains: Array, packets: float, usual_level_w: float) -> _Carried:
    """On one episode's `gains`, (K, M)."""
    rate_nats, no_mask = packets * problem.packet_nats, problem.caps_w[:0]
    powers_w = compiled_mode_powers(gains, rate_nats, UNLIMITED, 1e4 * problem.max_power_w, no_mask)
    most_w, most_gain, total_w, active_modes = 0.0, 1e-100, 0.0, 0
    for k in range(len(gains)):
        for i in range(gains.shape[1]):
            most_w, most_gain = max(most_w, powers_w[k, i]), max(most_gain, gains[k, i])
            total_w, active_modes = total_w + powers_w[k, i], active_modes + (powers_w[k, i] > 0)
    return _Carried(in_log_range(math.log((most_w + 1 / most_gain) / usual_level_w)), total_w, active_modes)


@lean_helper
def _count(problem: Problem, past: Past, reports: Reports, row: int) -> None:
    """One episode's report and arrivals."""
    backlog_nats = reports.backlog_nats[row]
    if reports.frames[row]:
        new_nats = arrived_nats(past.backlog_nats[row], reports.rate_nats[row], backlog_nats)
        past.arrivals[row] += _ARRIVAL_WEIGHT * (new_nats / problem.packet_nats - past.arrivals[row])
    past.backlog_nats[row] = backlog_nats
    past.reports[row] += reports.fresh[row]


@agent_kernel
def view_on(
    problem: Problem, past: Past, reports: Reports, newest: Array, ahead: Spectra, width: int
) -> View:
    """From the `newest` reported gains, and the modes of the frame `ahead`. It edits the `past`.

    The features have this `width`, and those after the `Features` are left to be written.
    """
    (forecast, vectors), count = ahead, len(newest)
    out, reported_needs = np.empty((count, width), np.float32), np.empty((count, 1))
    view = View(out, forecast, vectors, np.empty(count), np.empty(count), np.empty(count))
    for row in range(count):
        view.usual_level_w[row] = reports.nominal_power_w[row] * problem.level_per_watt
        reported = _carried(problem, newest[row], problem.load, view.usual_level_w[row])
        reported_needs[row, 0], view.load_power_w[row] = reported.level, reported.power_w
        _count(problem, past, reports, row)
    push(past.needs.reshape(count, LINK_DEVIATIONS, 1), reported_needs, past.reports, reports.fresh)
    for row in range(count):
        packets, usual_w = reports.backlog_nats[row] / problem.packet_nats, view.usual_level_w[row]
        needs, expected = past.needs[row], _carried(problem, forecast[row], problem.load, usual_w)
        tolerance = math.log(reports.tolerance[row] / usual_w)
        features = Features(
            log_backlog=math.log(packets + 0.2),
            backlog=math.asinh(packets / 3) - 1,
            fullness=2 * packets / problem.buffer_frames,
            rush=math.asinh(2 * (past.arrivals[row] - problem.load)),
            emptying=math.tanh(0.5 * _carried(problem, forecast[row], packets, usual_w).level),
            long_run=math.asinh(2 * needs[-1]),
            forecast=math.asinh(2 * expected.level),
            newest=math.asinh(2 * needs[0]),
            slope=math.asinh(20 * (needs[0] - needs[1])),
            bend=math.asinh(60 * (needs[0] - 2 * needs[1] + needs[2])),
            shortly_before=math.asinh(2 * needs[5]),
            long_before=math.asinh(2 * needs[12]),
            recent=math.asinh(3 * needs[-2]),
            inexperience=max(1 - past.reports[row] / _SETTLED_REPORTS, 0.0),
            log_load=math.asinh(2 * math.log(problem.load / 0.6)),
            holding=min(max(tolerance + math.log(problem.holding_cost + 1e-4) + 3, -4.0), 4.0),
            tolerance=math.tanh(0.5 * tolerance - 0.75),
            stiffness=math.asinh(math.log(problem.packet_nats / 4 / max(expected.active_modes, 1))),
            headroom=math.tanh(0.5 * math.log(problem.max_power_w / (view.load_power_w[row] + 1e-100))),
        )
        write(features, out[row], 0)
        view.start_level_w[row] = usual_w * math.sqrt(packets / 2 + 0.1)
    return view


@agent_kernel
def guided_view(problem: Problem, past: Past, reports: Reports, outlook: QueueOutlook) -> View:
    """On the `outlook` of `opportunistic`, whose level it starts from."""
    channel, errors = outlook.channel, outlook.channel.prediction.error
    view = view_on(
        problem, past, reports, channel.reported.gains, (channel.gains, channel.vectors), GUIDED_WIDTH
    )
    for row in range(len(errors)):
        level, error = outlook.steady_level[row] + outlook.draining_level[row], 0.0
        for k in range(errors.shape[1]):
            error += errors[row, k] / errors.shape[1]
        guidance = Guidance(
            level=math.log(min(level, 1.0)) + 2,
            draining=2 * outlook.draining_level[row] / level,
            ending=math.exp(-outlook.frames_left[row] / 15),
            matrix_error=math.log(error + 1e-4) / 3 + 1,
        )
        write(guidance, view.features[row], PLAIN_WIDTH)
        view.start_level_w[row] = min(level, 1.0) * reports.tolerance[row]
    return view
