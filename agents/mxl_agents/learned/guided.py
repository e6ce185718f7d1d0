"""The network's inputs where it corrects a classical rule: `forecast-water-filling` or `forecast-pricing`.

The rule gives the forecast and the margin, so a network whose outputs are zero plays as the rule does.
"""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.forecast_filling import ForecastRule, ForecastWaterFilling, Outlook
from mxl_agents.baselines.forecast_pricing import ForecastPricing
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.baselines.wiener import coordinate_norms
from mxl_agents.learned import history, pricing, turning
from mxl_agents.learned.columns import Heard, Modes, Needs, Plan, columns
from mxl_agents.learned.features import (
    View,
    along,
    plan_for,
    priced_history,
    problem_of,
    track_needs,
    widened,
)
from mxl_agents.learned.history import Forecast, count_sighting, no_sightings
from mxl_agents.learned.layout import FILTER_TAPS, LINK_COLUMN, Guidance
from mxl_gym import Feedback, Seat
from mxl_gym.support import Array


class _Seen(NamedTuple):
    """What both kinds of view are made of."""

    outlook: Outlook
    guidance: Guidance
    forecast: Forecast
    heard: Heard
    selfish_plan: Plan  # for the rule's aim, at no price
    reported_need: Array  # (E,)


def rule_for(seat: Seat, features: str) -> ForecastRule:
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


def empty_memory(rule: ForecastRule, feedback: Feedback) -> Memory:
    """For episodes that have heard nothing."""
    count = len(feedback.frames)
    memory = rule.start(feedback) | history.empty_memory(rule.seat, count) | {"rate_error": np.zeros(count)}
    if isinstance(rule, ForecastPricing):
        return memory | turning.empty_memory(rule.seat, count) | {"priced_need": np.zeros(count)}
    return memory | no_sightings(feedback)


def _remembered(feedback: Feedback, memory: Memory, outlook: Outlook, share_w: Array) -> Forecast:
    """The rule's forecast beside the past reports, all as log(I + q G)."""
    channel, (gains, vectors) = outlook.channel, outlook.channel.reported
    newest = history.as_matrices(share_w * gains, vectors)
    past = history.remember(memory, "matrices", newest, memory["reports"], feedback.fresh)
    taps = channel.prediction.taps[..., :FILTER_TAPS].sum(axis=1) / gains.shape[1]
    return Forecast(past, history.as_matrices(share_w * channel.gains, channel.vectors), np.arcsinh(taps))


def _guidance(feedback: Feedback, memory: Memory, outlook: Outlook) -> Guidance:
    rms_nats = outlook.errors.rms_nats + 1e-5 * feedback.target_nats
    error_before, memory["rate_error"] = memory["rate_error"], outlook.errors.newest_nats
    matrix_errors = np.log(outlook.channel.prediction.error + 1e-6)
    return Guidance(
        error_size=np.log(rms_nats / feedback.target_nats) / 2 + 2,
        margin=(outlook.aim_nats - feedback.target_nats) / rms_nats,
        newest_error=np.arcsinh(outlook.errors.newest_nats / rms_nats),
        error_before=np.arcsinh(error_before / rms_nats),
        surplus=np.arcsinh((feedback.rate_nats - feedback.target_nats) / rms_nats) / 2,
        matrix_error=matrix_errors.sum(axis=1) / (3 * matrix_errors.shape[1]) + 1,
        worst_matrix_error=matrix_errors.max(axis=1) / 3 + 1,
        mean_tap=outlook.channel.prediction.taps[..., -1].sum(axis=1) / matrix_errors.shape[1],
    )


def _error_history(seat: Seat, feedback: Feedback, memory: Memory, outlook: Outlook) -> Needs:
    """Under prices the need moves with the metric, so the filter gets the rate's errors, as log powers."""
    miss, zeros = -2 * outlook.errors.newest_nats / seat.dimensions, np.zeros(len(feedback.frames))
    return Needs(
        history.remember(memory, "needs", miss, memory["reports"], feedback.fresh), zeros, miss, zeros
    )


def _selfish_view(seat: Seat, feedback: Feedback, memory: Memory, seen: _Seen) -> View:
    outlook, guidance, forecast, heard, plan, reported_need = seen
    norms = coordinate_norms(seat.tx_antennas)
    nats, estimate = np.log1p(mode_share_w(seat, feedback) * outlook.gains), outlook.channel.estimate
    modes = Modes(nats, along(outlook.directions, forecast.history))
    needs = track_needs(seat, feedback, memory, estimate.need if estimate else reported_need, plan.need)
    problem = problem_of(seat, feedback)
    of_modes, of_link = columns(problem, forecast, modes, plan, needs, heard, memory["variances"], norms)
    evidence = count_sighting(seat, memory, feedback.fresh, estimate) if estimate else ()
    return View(of_modes, widened(of_link, (*guidance, *evidence)), outlook.directions)


def _priced_view(rule: ForecastRule, feedback: Feedback, memory: Memory, seen: _Seen) -> View:
    """Its powers are costs, tr(C Q)."""
    seat, outlook, is_known = rule.seat, seen.outlook, seen.outlook.channel.is_known
    share_w, norms = mode_share_w(seat, feedback), coordinate_norms(seat.tx_antennas)
    priced = pricing.Priced.of(share_w * outlook.gains, outlook.directions)
    free_seat = pricing.without_limits(seat)
    plan, _ = plan_for(free_seat, feedback, outlook.gains, outlook.gains, is_known, outlook.aim_nats)
    plan = plan._replace(need=np.where(is_known, plan.need, np.log(rule.opening)))
    modes = priced_history(seen.forecast, priced)
    needs = _error_history(seat, feedback, memory, outlook)
    problem, variances = problem_of(free_seat, feedback), memory["variances"]
    of_modes, of_link = columns(problem, seen.forecast, modes, plan, needs, seen.heard, variances, norms)

    market = pricing.market(feedback, memory, priced, plan, seen.selfish_plan)
    headroom = np.log(seat.max_power_w / feedback.nominal_power_w)
    of_link[:, LINK_COLUMN["headroom"]] = headroom + market.dearness
    more_of_modes, turns = turning.describe(feedback, memory, outlook, plan, share_w)
    of_modes = np.concatenate([of_modes, more_of_modes], axis=-1, dtype=np.float32)
    return View(of_modes, widened(of_link, (*seen.guidance, *market)), outlook.directions, turns)


def observe(rule: ForecastRule, feedback: Feedback, memory: Memory) -> View:
    """Take this frame's E observations into `memory`, and describe the `rule`'s plan for the network."""
    history.count_report(memory, feedback.fresh)
    memory["variances"] = memory["variances"].copy()  # which `columns` brings up to date
    seat, outlook = rule.seat, rule.outlook(feedback, memory)
    channel = outlook.channel
    seen = _Seen(
        outlook,
        _guidance(feedback, memory, outlook),
        _remembered(feedback, memory, outlook, mode_share_w(seat, feedback)),
        Heard(feedback.fresh, memory["reports"], memory["age"]),
        *plan_for(seat, feedback, channel.gains, channel.reported[0], channel.is_known, outlook.aim_nats),
    )
    return (
        _priced_view(rule, feedback, memory, seen)
        if outlook.metric
        else _selfish_view(seat, feedback, memory, seen)
    )
