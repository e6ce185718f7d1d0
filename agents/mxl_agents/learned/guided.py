"""The network's inputs where it corrects a classical rule: `forecast-water-filling` or `forecast-pricing`.

The rule gives the forecast and the margin, so a network whose outputs are zero plays as the rule does.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, editable
from mxl_agents.baselines.forecast_filling import ForecastWaterFilling, Outlook
from mxl_agents.baselines.forecast_pricing import ForecastPricing
from mxl_agents.baselines.tracking import ChannelForecast, compressed, mode_share_w
from mxl_agents.baselines.wiener import coordinate_norms
from mxl_agents.learned import history, pricing, turning
from mxl_agents.learned.columns import Heard, Modes, Needs, Problem, columns, write
from mxl_agents.learned.features import (
    PastNeeds,
    View,
    along,
    as_columns,
    best_powers_w,
    heard_of,
    plan_for,
    plan_on,
    priced_history,
    problem_of,
    track_needs,
)
from mxl_agents.learned.history import Forecast, count_sighting, no_sightings, push
from mxl_agents.learned.layout import FILTER_TAPS, LINK_COLUMN, MODE_DEVIATIONS, Guidance
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_kernel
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


@agent_kernel
def _remembered(
    matrices: Array, channel: ChannelForecast, heard: Heard, nominal_w: Array
) -> tuple[Array, Array]:
    """The past `matrices`, log(I + q G), with the newest report put in, and the rule's taps."""
    (gains, vectors), taps = channel.reported, channel.prediction.taps
    count, subcarriers, m = gains.shape
    entries = subcarriers * m * m
    newest = compressed(gains, vectors, nominal_w, np.zeros(1)).reshape(count, entries)
    push(matrices.reshape(count, MODE_DEVIATIONS, entries), newest, heard.reports, heard.fresh)
    mean_taps = np.empty((count, FILTER_TAPS))
    for row in range(count):
        for lag in range(FILTER_TAPS):
            total = 0.0
            for k in range(subcarriers):
                total += taps[row, k, lag]
            mean_taps[row, lag] = math.asinh(total / subcarriers)
    return matrices, mean_taps


@agent_kernel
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
    return frame, outlook, best_powers_w(rule.seat, feedback, outlook.gains)


@agent_kernel
def selfish_view(frame: Selfish, outlook: Outlook, best_w: Array) -> View:
    """From the rule's `outlook`, and the `best_powers_w` on its gains. It edits the `frame`'s memory."""
    problem, heard, past, channel = frame.problem, frame.heard, frame.past, outlook.channel
    (count, subcarriers, m), nats = outlook.gains.shape, np.empty(outlook.gains.shape)
    for row in range(count):
        share_w = problem.nominal_power_w[row] / (subcarriers * m)
        for k in range(subcarriers):
            for i in range(m):
                nats[row, k, i] = math.log1p(share_w * outlook.gains[row, k, i])
    forecast = _remembered(past.matrices, channel, heard, problem.nominal_power_w)
    modes = Modes(nats, along(outlook.directions, past.matrices))
    plan = plan_on(problem, outlook.gains, best_w, channel.is_known, outlook.aim_nats)
    reported = channel.reported[0], frame.estimated_needs
    needs = track_needs(problem, frame.past_needs, heard, reported, plan.need)
    more = _guidance(outlook, frame.rates_nats, problem.target_nats, past.rate_error, frame.evidence)
    of_modes, of_link = columns(problem, forecast, modes, plan, needs, heard, frame.norms, more)
    return View(of_modes, of_link, outlook.directions, None)


def _error_history(seat: Seat, feedback: Feedback, memory: Memory, outlook: Outlook) -> Needs:
    """Under prices the need moves with the metric, so the filter gets the rate's errors, as log powers."""
    miss, zeros = -2 * outlook.errors.newest_nats / seat.dimensions, np.zeros(len(feedback.frames))
    return Needs(
        history.remember(memory, "needs", miss, memory["reports"], feedback.fresh), zeros, miss, zeros
    )


def _priced_view(rule: ForecastPricing, feedback: Feedback, memory: Memory) -> View:
    """Its powers are costs, tr(C Q)."""
    heard, outlook, past = heard_of(feedback, memory), rule.outlook(feedback, memory), editable(_Past, memory)
    seat, channel, share_w = rule.seat, outlook.channel, mode_share_w(rule.seat, feedback)
    priced = pricing.Priced.of(share_w * outlook.gains, outlook.directions)
    free_seat = pricing.without_limits(seat)
    selfish_plan = plan_for(seat, feedback, channel.gains, channel.is_known, outlook.aim_nats)
    plan = plan_for(free_seat, feedback, outlook.gains, channel.is_known, outlook.aim_nats)
    plan = plan._replace(need=np.where(channel.is_known, plan.need, np.log(rule.opening)))
    market = pricing.market(feedback, memory, priced, plan, selfish_plan)

    matrices, taps = forecast = _remembered(past.matrices, channel, heard, feedback.nominal_power_w)
    ahead = history.as_matrices(share_w * channel.gains, channel.vectors)
    modes = priced_history(Forecast(matrices, ahead, taps), priced)
    needs = _error_history(seat, feedback, memory, outlook)
    more = as_columns(len(taps), market)
    more = _guidance(outlook, feedback.rate_nats, feedback.target_nats, past.rate_error, more)
    problem, norms = problem_of(free_seat, feedback), coordinate_norms(seat.tx_antennas)
    of_modes, of_link = columns(problem, forecast, modes, plan, needs, heard, norms, more)
    headroom = np.log(seat.max_power_w / feedback.nominal_power_w)
    of_link[:, LINK_COLUMN["headroom"]] = headroom + market.dearness
    more_of_modes, turns = turning.describe(feedback, memory, outlook, plan, share_w)
    of_modes = np.concatenate([of_modes, more_of_modes], axis=-1, dtype=np.float32)
    return View(of_modes, of_link, outlook.directions, turns)


def observe(rule: Rule, feedback: Feedback, memory: Memory) -> View:
    """Take this frame's E observations into `memory`, and describe the `rule`'s plan for the network."""
    if isinstance(rule, ForecastPricing):
        return _priced_view(rule, feedback, memory)
    return selfish_view(*hear_selfish(rule, feedback, memory))
