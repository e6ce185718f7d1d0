"""The network's inputs where it corrects a classical rule: `forecast-water-filling` or `forecast-pricing`.

The rule gives the forecast and the margin, so a network whose outputs are zero plays as the rule does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Memory, editable
from mxl_agents.baselines.batches import composed, coordinate_norms
from mxl_agents.baselines.forecast_filling import ForecastWaterFilling, Outlook
from mxl_agents.baselines.forecast_pricing import ForecastPricing
from mxl_agents.baselines.tracking import ChannelForecast
from mxl_agents.learned import history, turning
from mxl_agents.learned.columns import Heard, Modes, Needs, Problem, SeatFacts, along, columns, write
from mxl_agents.learned.features import View, best_powers_w, facts_of, plan_on, track_needs
from mxl_agents.learned.history import PastNeeds, Sightings, as_matrices, count_report, count_sighting, push
from mxl_agents.learned.layout import FILTER_TAPS, LINK_DEVIATIONS, MODE_DEVIATIONS, Guidance
from mxl_agents.learned.pricing import Paid, market, priced_history, set_headroom, without_limits
from mxl_agents.learned.turning import Histories, describe, remember
from mxl_gym import Feedback, Seat
from mxl_gym.codec import Reports, reports_of
from mxl_gym.compiled import agent_helper, agent_kernel
from mxl_gym.support import Array

Rule = ForecastWaterFilling | ForecastPricing
_GUIDANCE_COLUMNS = len(Guidance._fields)


class Guide(NamedTuple):
    """What the views need to know of a rule and its seat."""

    seat: SeatFacts
    unlimited: SeatFacts  # the same in costs
    norms: Array  # the `coordinate_norms`
    opening: float  # the rule's


class SelfishPast(NamedTuple):
    """What a policy on `forecast-water-filling` remembers of E episodes."""

    heard: Heard
    needs: PastNeeds
    matrices: Array  # (E, MODE_DEVIATIONS, K, M^2)
    rate_error: Array  # (E,)
    sightings: Sightings | None  # where the rule estimates the channel


class PricedPast(NamedTuple):
    """Likewise on `forecast-pricing`."""

    heard: Heard
    needs: PastNeeds
    matrices: Array
    rate_error: Array
    histories: Histories
    priced_need: Array  # (E,): of the last plan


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


def guide_of(rule: Rule) -> Guide:
    seat = facts_of(rule.seat)
    return Guide(seat, without_limits(seat), coordinate_norms(rule.seat.tx_antennas), float(rule.opening))


def empty_memory(rule: Rule, feedback: Feedback) -> Memory:
    """For episodes that have heard nothing."""
    seat, count = rule.seat, len(feedback.frames)
    past = history.nothing_heard(count), history.no_needs(count), history.no_matrices(seat, count)
    if isinstance(rule, ForecastPricing):
        priced = PricedPast(*past, np.zeros(count), turning.no_histories(seat, count), np.zeros(count))
        return rule.start(feedback) | {"policy": priced}
    sightings = history.no_sightings(count) if rule.tracker.estimates else None
    return rule.start(feedback) | {"policy": SelfishPast(*past, np.zeros(count), sightings)}


def hear(rule: Rule, feedback: Feedback, memory: Memory) -> tuple[Any, ...]:
    """The arguments of the `rule`'s view, `selfish_view` or `priced_view`. Call it once a frame."""
    guide, outlook = guide_of(rule), rule.outlook(feedback, memory)
    frame = guide, editable(memory, "policy"), reports_of(rule.tracker.codec, feedback), outlook
    best_w = best_powers_w(guide.seat, feedback, outlook.channel.gains)
    if isinstance(rule, ForecastPricing):
        return *frame, best_w, best_powers_w(guide.unlimited, feedback, outlook.gains)
    return *frame, best_w


@agent_helper
def _remembered(
    matrices: Array, channel: ChannelForecast, heard: Heard, nominal_w: Array
) -> tuple[Array, Array]:
    """The past `matrices`, log(I + q G), with the newest report put in, and the rule's taps."""
    gains, vectors, taps = channel.reported.gains, channel.reported.vectors, channel.prediction.taps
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


@agent_kernel
def selfish_view(guide: Guide, past: SelfishPast, reports: Reports, outlook: Outlook, best_w: Array) -> View:
    """From the rule's `outlook`, and the `best_powers_w` on its channel. It edits the `past`."""
    heard, channel, nominal_w = past.heard, outlook.channel, reports.nominal_power_w
    problem = Problem(guide.seat, nominal_w, reports.tolerance, reports.target_nats)
    count_report(heard, reports.fresh)
    forecast = _remembered(past.matrices, channel, heard, nominal_w)
    modes = Modes(_mode_nats(outlook.gains, nominal_w), along(outlook.directions, past.matrices))
    plan = plan_on(problem, outlook.gains, best_w, channel.is_known, outlook.aim_nats)
    needs = track_needs(problem, past.needs, heard, channel.reported, plan.need)
    more = count_sighting(guide.seat, past.sightings, heard, channel.reported)
    more = _guidance(outlook, reports.rate_nats, problem.target_nats, past.rate_error, more)
    of_modes, of_link = columns(problem, forecast, modes, plan, needs, heard, guide.norms, more)
    return View(of_modes, of_link, outlook.directions, None)


@agent_helper
def _error_history(history: Array, heard: Heard, errors_nats: Array, dimensions: int) -> Needs:
    """Under prices the need moves with the metric, so the filter gets the rate's errors, as log powers."""
    count = len(errors_nats)
    misses, zeros = errors_nats * (-2 / dimensions), np.zeros(count)
    push(history.reshape(count, LINK_DEVIATIONS, 1), misses.reshape(count, 1), heard.reports, heard.fresh)
    return Needs(history, zeros, misses, zeros)


@agent_kernel
def priced_view(
    guide: Guide, past: PricedPast, reports: Reports, outlook: Outlook, best_w: Array, best_costs_w: Array
) -> View:
    """As `selfish_view`. Its powers are costs, tr(C Q), and the best of them are on the `outlook`'s gains."""
    heard, channel, directions = past.heard, outlook.channel, outlook.directions
    nominal_w, metric = reports.nominal_power_w, composed(*reports.metric_modes)
    problem = Problem(guide.seat, nominal_w, reports.tolerance, reports.target_nats)
    unlimited = Problem(guide.unlimited, nominal_w, reports.tolerance, reports.target_nats)
    paid = Paid(metric, reports.covariance, reports.rate_nats, past.priced_need)
    count_report(heard, reports.fresh)
    selfish_plan = plan_on(problem, channel.gains, best_w, channel.is_known, outlook.aim_nats)
    plan = plan_on(unlimited, outlook.gains, best_costs_w, channel.is_known, outlook.aim_nats)
    for row in range(len(plan.need)):
        if not channel.is_known[row]:
            plan.need[row] = math.log(guide.opening)

    forecast = _remembered(past.matrices, channel, heard, nominal_w)
    ahead = as_matrices(channel.gains, channel.vectors, nominal_w)
    modes = priced_history(past.matrices, ahead, _mode_nats(outlook.gains, nominal_w), directions)
    needs = _error_history(past.needs.needs, heard, outlook.errors.newest_nats, outlook.gains[0].size)
    more = market(problem, paid, directions, plan, selfish_plan)
    more = _guidance(outlook, paid.rate_nats, problem.target_nats, past.rate_error, more)
    of_modes, of_link = columns(unlimited, forecast, modes, plan, needs, heard, guide.norms, more)
    set_headroom(problem, of_link)
    remember(past.histories, heard, paid, (channel.reported.gains, channel.reported.vectors), nominal_w)
    of_modes, turns = describe(past.histories, paid, outlook, plan, nominal_w, of_modes)
    return View(of_modes, of_link, directions, turns)


def observe(rule: Rule, feedback: Feedback, memory: Memory) -> View:
    """Take this frame's E observations into `memory`, and describe the `rule`'s plan for the network."""
    view = priced_view if isinstance(rule, ForecastPricing) else selfish_view
    return view(*hear(rule, feedback, memory))
