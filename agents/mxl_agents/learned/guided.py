"""The network's inputs where it corrects a classical rule: `forecast-water-filling` or `forecast-pricing`.

The rule gives the forecast and the margin, so a network whose outputs are zero plays as the rule does.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, editable
from mxl_agents.baselines.batches import coordinate_norms
from mxl_agents.baselines.forecast_filling import ForecastWaterFilling, Outlook
from mxl_agents.baselines.forecast_pricing import ForecastPricing
from mxl_agents.baselines.tracking import ChannelForecast
from mxl_agents.learned import history, turning
from mxl_agents.learned.columns import Heard, Modes, Needs, Problem, along, columns, write
from mxl_agents.learned.features import (
    PastNeeds,
    View,
    as_columns,
    best_powers_w,
    heard_of,
    plan_on,
    problem_of,
    track_needs,
)
from mxl_agents.learned.history import as_matrices, count_sighting, no_sightings, push
from mxl_agents.learned.layout import FILTER_TAPS, LINK_DEVIATIONS, MODE_DEVIATIONS, Guidance
from mxl_agents.learned.pricing import Paid, market, paid_of, priced_history, set_headroom, without_limits
from mxl_agents.learned.turning import Histories, describe, remember
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_helper, agent_kernel
from mxl_gym.support import Array

Rule = ForecastWaterFilling | ForecastPricing
_GUIDANCE_COLUMNS = len(Guidance._fields)


class _Past(NamedTuple):
    """The part of a memory that both kinds of view edit."""

    matrices: Array  # (E, MODE_DEVIATIONS, K, M^2)
    rate_error: Array  # (E,)


class Selfish(NamedTuple):
    """One frame of a policy on `forecast-water-filling`, as kernels take it."""

    problem: Problem
    heard: Heard
    past: _Past
    past_needs: PastNeeds
    norms: Array  # the `coordinate_norms`
    rates_nats: Array  # (E,), as reported
    estimated_needs: Array  # (E,), or (0,) where the channel is reported exactly
    evidence: Array  # (E, the columns of `Evidence`, or none)


class Priced(NamedTuple):
    """One frame of a policy on `forecast-pricing`, as kernels take it."""

    problem: Problem
    unlimited: Problem  # the one in costs
    heard: Heard
    past: _Past
    past_needs: PastNeeds
    histories: Histories
    paid: Paid
    norms: Array
    opening: float  # the rule's
    selfish_best_w: Array  # the `best_powers_w` without prices


def rule_for(seat: Seat, features: str) -> Rule:
    """The rule under these `features`. Its parameters are part of the policy format, and are never tuned."""
    if features == "forecast-priced":
        return ForecastPricing(
            seat,
            margin=-0.5,
            trend=0.9,
            weight=0.9,
            opening=0.06,
            smoothing=0.3,
            ease=1.25,
            spill=0.3,
            relief=0.5,
        )
    return ForecastWaterFilling(seat, margin=-0.1, smoothing=0.8, estimates=features == "forecast-inferring")


def empty_memory(rule: Rule, feedback: Feedback) -> Memory:
    """For episodes that have heard nothing."""
    count = len(feedback.frames)
    memory = rule.start(feedback) | history.empty_memory(rule.seat, count) | {"rate_error": np.zeros(count)}
    if isinstance(rule, ForecastPricing):
        return memory | turning.empty_memory(rule.seat, count) | {"priced_need": np.zeros(count)}
    return memory | no_sightings(feedback)


@agent_helper
def _remembered(
    matrices: Array, channel: ChannelForecast, heard: Heard, nominal_w: Array
) -> tuple[Array, Array]:
    """The past `matrices`, log(I + q G), with the newest report put in, and the rule's taps."""
    (gains, vectors), taps = channel.reported, channel.prediction.taps
    count, subcarriers, m = gains.shape
    entries = subcarriers * m * m
    newest = as_matrices(gains, vectors, nominal_w).reshape(count, entries)
    push(matrices.reshape(count, MODE_DEVIATIONS, entries), newest, heard.reports, heard.fresh)
    mean_taps = np.empty((count, FILTER_TAPS))
    for row in range(count):
        for lag in range(FILTER_TAPS):
            total = 0.0
            for k in range(subcarriers):
                total += taps[row, k, lag]
            mean_taps[row, lag] = math.asinh(total / subcarriers)
    return matrices, mean_taps


@agent_helper
def _guidance(
    outlook: Outlook, rates_nats: Array, targets_nats: Array, last_errors: Array, more: Array
) -> Array:
    """The columns of `Guidance`, followed by `more`. It brings the `last_errors` up to date."""
    errors, prediction = outlook.errors, outlook.channel.prediction
    count, subcarriers = prediction.error.shape
    out = np.empty((count, _GUIDANCE_COLUMNS + more.shape[1]))
    for row in range(count):
        target_nats, mean_error, worst_error, mean_tap = targets_nats[row], 0.0, -math.inf, 0.0
        for k in range(subcarriers):
            log_error = math.log(prediction.error[row, k] + 1e-6)
            mean_error, worst_error = mean_error + log_error / subcarriers, max(worst_error, log_error)
            mean_tap += prediction.taps[row, k, -1] / subcarriers
        rms_nats = errors.rms_nats[row] + 1e-5 * target_nats
        guidance = Guidance(
            error_size=math.log(rms_nats / target_nats) / 2 + 2,
            margin=(outlook.aim_nats[row] - target_nats) / rms_nats,
            newest_error=math.asinh(errors.newest_nats[row] / rms_nats),
            error_before=math.asinh(last_errors[row] / rms_nats),
            surplus=math.asinh((rates_nats[row] - target_nats) / rms_nats) / 2,
            matrix_error=mean_error / 3 + 1,
            worst_matrix_error=worst_error / 3 + 1,
            mean_tap=mean_tap,
        )
        first, last_errors[row] = write(guidance, out[row], 0), errors.newest_nats[row]
        for column in range(more.shape[1]):
            out[row, first + column] = more[row, column]
    return out


@agent_helper
def _mode_nats(gains: Array, nominal_w: Array) -> Array:
    """What each mode would carry with its share of the nominal power, (E, K, M)."""
    (count, subcarriers, m), nats = gains.shape, np.empty(gains.shape)
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                nats[row, k, i] = math.log1p(nominal_w[row] / (subcarriers * m) * gains[row, k, i])
    return nats


def hear_selfish(
    rule: ForecastWaterFilling, feedback: Feedback, memory: Memory
) -> tuple[Selfish, Outlook, Array]:
    """Call it once a frame, and then `selfish_view` with what it returns."""
    heard, (outlook, estimate) = heard_of(feedback, memory), rule.outlook_and_estimate(feedback, memory)
    evidence = count_sighting(rule.seat, memory, feedback.fresh, estimate) if estimate else ()
    frame = Selfish(
        problem_of(rule.seat, feedback),
        heard,
        editable(_Past, memory),
        editable(PastNeeds, memory),
        coordinate_norms(rule.seat.tx_antennas),
        feedback.rate_nats,
        estimate.need if estimate else np.empty(0),
        as_columns(len(feedback.frames), evidence),
    )
    return frame, outlook, best_powers_w(frame.problem, feedback, outlook.gains)


@agent_kernel
def selfish_view(frame: Selfish, outlook: Outlook, best_w: Array) -> View:
    """From the rule's `outlook`, and the `best_powers_w` on its gains. It edits the `frame`'s memory."""
    problem, heard, past, channel = frame.problem, frame.heard, frame.past, outlook.channel
    forecast = _remembered(past.matrices, channel, heard, problem.nominal_power_w)
    modes = Modes(
        _mode_nats(outlook.gains, problem.nominal_power_w), along(outlook.directions, past.matrices)
    )
    plan = plan_on(problem, outlook.gains, best_w, channel.is_known, outlook.aim_nats)
    reported = channel.reported[0], frame.estimated_needs
    needs = track_needs(problem, frame.past_needs, heard, reported, plan.need)
    more = _guidance(outlook, frame.rates_nats, problem.target_nats, past.rate_error, frame.evidence)
    of_modes, of_link = columns(problem, forecast, modes, plan, needs, heard, frame.norms, more)
    return View(of_modes, of_link, outlook.directions, None)


def hear_priced(rule: ForecastPricing, feedback: Feedback, memory: Memory) -> tuple[Priced, Outlook, Array]:
    """Call it once a frame, and then `priced_view` with what it returns."""
    heard, outlook = heard_of(feedback, memory), rule.outlook(feedback, memory)
    problem = problem_of(rule.seat, feedback)
    frame = Priced(
        problem,
        without_limits(problem),
        heard,
        editable(_Past, memory),
        editable(PastNeeds, memory),
        editable(Histories, memory),
        paid_of(feedback, memory),
        coordinate_norms(rule.seat.tx_antennas),
        float(rule.opening),
        best_powers_w(problem, feedback, outlook.channel.gains),
    )
    return frame, outlook, best_powers_w(frame.unlimited, feedback, outlook.gains)


@agent_helper
def _error_history(history: Array, heard: Heard, errors_nats: Array, dimensions: int) -> Needs:
    """Under prices the need moves with the metric, so the filter gets the rate's errors, as log powers."""
    count = len(errors_nats)
    misses, zeros = errors_nats * (-2 / dimensions), np.zeros(count)
    push(history.reshape(count, LINK_DEVIATIONS, 1), misses.reshape(count, 1), heard.reports, heard.fresh)
    return Needs(history, zeros, misses, zeros)


@agent_kernel
def priced_view(frame: Priced, outlook: Outlook, best_w: Array) -> View:
    """As `selfish_view`. Its powers are costs, tr(C Q)."""
    problem, heard, past, paid = frame.problem, frame.heard, frame.past, frame.paid
    channel, nominal_w, directions = outlook.channel, problem.nominal_power_w, outlook.directions
    selfish_plan = plan_on(problem, channel.gains, frame.selfish_best_w, channel.is_known, outlook.aim_nats)
    plan = plan_on(frame.unlimited, outlook.gains, best_w, channel.is_known, outlook.aim_nats)
    for row in range(len(plan.need)):
        if not channel.is_known[row]:
            plan.need[row] = math.log(frame.opening)

    forecast = _remembered(past.matrices, channel, heard, nominal_w)
    ahead = as_matrices(channel.gains, channel.vectors, nominal_w)
    modes = priced_history(past.matrices, ahead, _mode_nats(outlook.gains, nominal_w), directions)
    needs = _error_history(frame.past_needs.needs, heard, outlook.errors.newest_nats, outlook.gains[0].size)
    more = market(problem, paid, directions, plan, selfish_plan)
    more = _guidance(outlook, paid.rate_nats, problem.target_nats, past.rate_error, more)
    of_modes, of_link = columns(frame.unlimited, forecast, modes, plan, needs, heard, frame.norms, more)
    set_headroom(problem, of_link)
    remember(frame.histories, heard, paid, channel.reported, nominal_w)
    of_modes, turns = describe(frame.histories, paid, outlook, plan, nominal_w, of_modes)
    return View(of_modes, of_link, directions, turns)


def observe(rule: Rule, feedback: Feedback, memory: Memory) -> View:
    """Take this frame's E observations into `memory`, and describe the `rule`'s plan for the network."""
    if isinstance(rule, ForecastPricing):
        return priced_view(*hear_priced(rule, feedback, memory))
    return selfish_view(*hear_selfish(rule, feedback, memory))
