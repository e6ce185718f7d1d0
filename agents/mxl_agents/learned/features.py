"""From reports to the network's inputs, as numbers that no change of antenna basis alters.

Each eigenmode of the forecast becomes one token, described by how past reports look along it. `layout`
names every number.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, editable
from mxl_agents.baselines import estimation
from mxl_agents.baselines.batches import coordinate_norms
from mxl_agents.baselines.estimation import ChannelEstimate, exact_channel
from mxl_agents.baselines.flat_model import compiled_log_sinr, usable_modes
from mxl_agents.baselines.forecast_pricing import modes_in_metric
from mxl_agents.baselines.margins import OUT_OF_REACH_NATS, UNLIMITED, mask_w
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.learned import history, pricing
from mxl_agents.learned.columns import (
    LOG_RANGE,
    Heard,
    Modes,
    Needs,
    Plan,
    Problem,
    SeatFacts,
    along,
    columns,
)
from mxl_agents.learned.history import Forecast, PastNeeds, Sample, count_sighting, push
from mxl_agents.learned.layout import LINK_DEVIATIONS
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_mode_powers, compiled_spectrum
from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper
from mxl_gym.control import mode_powers
from mxl_gym.support import Array

_TIE_BREAK = 0.002  # of the long-run mean, which fixes a basis where the forecast has a null space
_LEAST_RELATIVE, _MOST_RELATIVE = math.exp(-LOG_RANGE), math.exp(LOG_RANGE)


class View(NamedTuple):
    """What the network sees of E episodes."""

    modes: Array  # (E, K, M, MODE_FEATURES)
    link: Array  # (E, one of LINK_WIDTHS)
    vectors: Array  # (E, K, M, M): the eigenmodes, as columns
    turns: Array | None = None  # for a network that may turn them; see `turning`


def _eigenmodes(forecast: Forecast, m: int) -> tuple[Modes, Array]:
    """The forecast's modes, and their vectors."""
    matrices = (1 - _TIE_BREAK) * forecast.matrices + _TIE_BREAK * forecast.history[:, -1]
    nats, vectors = compiled_spectrum(matrices, m)
    return Modes(nats, along(vectors, forecast.history)), vectors


def facts_of(seat: Seat) -> SeatFacts:
    return SeatFacts(
        max_power_w=seat.max_power_w,
        caps_w=mask_w(seat),
        has_target=seat.utility == "target",
        delay_frames=seat.feedback_delay_frames,
        usable_modes=usable_modes(seat),
        base_target_nats=seat.target_nats,
        gradient_noise=float(seat.gradient_noise),
        estimation_error=float(seat.estimation_error),
    )


def best_powers_w(seat: SeatFacts, feedback: Feedback, gains: Array) -> Array:
    """On these `gains`, under a utility that `plan_on` does not know. For the target utility, no rows."""
    if seat.has_target:
        return gains[:0]
    return mode_powers(gains, feedback.objective, seat.max_power_w, seat.caps_w if len(seat.caps_w) else None)


@lean_helper
def _level_of(powers_w: Array, nominal_w: float) -> float:
    """log(P / nominal power) of one episode's powers, (K, M)."""
    relative = 0.0
    for k in range(len(powers_w)):
        for i in range(powers_w.shape[1]):
            relative += powers_w[k, i] / nominal_w
    return math.log(min(max(relative, _LEAST_RELATIVE), _MOST_RELATIVE))


@agent_helper
def _needed_w(problem: Problem, row: int, gains: Array, rate_nats: float) -> Array:
    most_w = _MOST_RELATIVE * problem.nominal_power_w[row]
    return compiled_mode_powers(gains[row], rate_nats, UNLIMITED, most_w, problem.seat.caps_w)


@agent_kernel
def plan_on(problem: Problem, gains: Array, best_w: Array, is_known: Array, aim_nats: Array) -> Plan:
    """For forecast `gains` and their `best_powers_w`. Until they are known, the nominal power, evenly."""
    count, subcarriers, m = gains.shape
    needs, ceilings, shares = np.empty(count), np.empty(count), np.empty(gains.shape)
    for row in range(count):
        nominal_w, tolerance = problem.nominal_power_w[row], problem.tolerance[row]
        if problem.seat.has_target:
            worthwhile_w = compiled_mode_powers(
                gains[row], OUT_OF_REACH_NATS, tolerance, problem.seat.max_power_w, problem.seat.caps_w
            )
        else:
            worthwhile_w = best_w[row]
        needed_w = _needed_w(
            problem, row, gains, aim_nats[row] if problem.seat.has_target else problem.target_nats[row]
        )
        needs[row] = _level_of(needed_w, nominal_w) if is_known[row] else 0.0
        ceilings[row] = _level_of(worthwhile_w, nominal_w) if is_known[row] else 1.0
        chosen_w = needed_w if problem.seat.has_target and needs[row] < ceilings[row] else worthwhile_w
        total_w = 0.0
        for k in range(subcarriers):
            for i in range(m):
                shares[row, k, i] = (chosen_w[k, i] if is_known[row] else 0.0) + 1e-30
                total_w += shares[row, k, i]
        for k in range(subcarriers):
            for i in range(m):
                shares[row, k, i] *= subcarriers * m / total_w
    return Plan(needs, ceilings, shares)


def _plan_for(problem: Problem, feedback: Feedback, gains: Array, is_known: Array) -> Plan:
    best_w = best_powers_w(problem.seat, feedback, gains)
    return plan_on(problem, gains, best_w, is_known, feedback.target_nats)


@agent_kernel
def track_needs(
    problem: Problem, past: PastNeeds, heard: Heard, reported: ChannelEstimate, planned: Array
) -> Needs:
    """Take the need of the `reported` channel, and the `planned` one, into the `past`."""
    gains, estimated, count, modes = reported.gains, reported.need, len(planned), problem.seat.usable_modes
    newest, shifts, misses = np.empty((count, 1)), np.empty(count), np.empty(count)
    for row in range(count):
        target_nats = problem.target_nats[row]
        shifts[row] = compiled_log_sinr(modes, target_nats) - compiled_log_sinr(
            modes, problem.seat.base_target_nats
        )
        if len(estimated):
            need = estimated[row]
        else:
            need = _level_of(_needed_w(problem, row, gains, target_nats), problem.nominal_power_w[row])
        newest[row, 0] = need - shifts[row]
    push(past.needs.reshape(count, LINK_DEVIATIONS, 1), newest, heard.reports, heard.fresh)
    for row in range(count):
        misses[row] = past.needs[row, 0] - past.expected_need[row]
        past.expected_need[row] = planned[row] - shifts[row]
    return Needs(past.needs, past.expected_need, misses, shifts)


def empty_memory(seat: Seat, feedback: Feedback, features: str) -> Memory:
    """That of `observe`, for episodes that have heard nothing."""
    count, infers = len(feedback.frames), features == "inferring"
    return {
        "heard": history.nothing_heard(count),
        "fit": history.no_fit(seat, count),
        "needs": history.no_needs(count),
        "priced_need": np.zeros(count),
        "sent": estimation.nothing_sent(seat, feedback) if infers else None,
        "sightings": history.no_sightings(count) if infers else None,
    }


def observe(seat: Seat, feedback: Feedback, memory: Memory, features: str = "exact") -> View:
    """Take this frame's E observations into `memory`, and describe the next frame for the network.

    These are the features of policy formats 1 and 2, on a least-squares forecast; `guided` has the others.
    "exact" `features` take each reported channel as it comes, "inferring" ones estimate it first, and
    "priced" ones plan in the team's metric.
    """
    fresh, norms = feedback.fresh, coordinate_norms(seat.tx_antennas)
    nominal_w, share_w = feedback.nominal_power_w, mode_share_w(seat, feedback)
    problem = Problem(facts_of(seat), nominal_w, feedback.tolerance, feedback.target_nats)
    heard, sent, sightings = (editable(memory, name) for name in ("heard", "sent", "sightings"))
    history.count_report(heard, fresh)
    reported = estimation.estimate(seat, feedback, sent) if sent else exact_channel.py_func(feedback.modes)
    more = count_sighting(problem.seat, sightings, heard, reported)
    sample = Sample(history.as_matrices(reported.gains, reported.vectors, nominal_w), heard.reports, fresh)
    if sightings:
        number = np.maximum(sightings.since_first, 1)
        sample = Sample(sample.matrices, number, reported.seen & (number > 1))

    forecast = history.forecast_matrices(editable(memory, "fit"), sample, fresh, norms)
    (modes, vectors), is_heard = _eigenmodes(forecast, seat.tx_antennas), heard.reports > 0
    snrs = np.expm1(modes.nats.clip(0.0, 200.0))
    plan = _plan_for(problem, feedback, snrs / share_w, is_heard)
    needs = track_needs(problem, editable(memory, "needs"), heard, reported, plan.need)

    past = forecast.history, forecast.taps
    if features == "priced":
        snrs, directions = modes_in_metric((snrs, vectors), feedback.metric_modes)
        unlimited = problem._replace(seat=pricing.without_limits(problem.seat))
        own_plan = _plan_for(unlimited, feedback, snrs / share_w, is_heard)
        modes = pricing.priced_history(forecast.history, forecast.matrices, np.log1p(snrs), directions)
        priced_need = editable(memory, "priced_need")
        paid = pricing.Paid(feedback.metric, feedback.covariance, feedback.rate_nats, priced_need)
        more = pricing.market(problem, paid, directions, own_plan, plan)
        of_modes, of_link = columns(unlimited, past, modes, own_plan, needs, heard, norms, more)
        pricing.set_headroom(problem, of_link)
        return View(of_modes, of_link, directions)

    if sent:
        estimation.expect(sent, snrs / share_w, vectors, nominal_w, is_heard)
    of_modes, of_link = columns(problem, past, modes, plan, needs, heard, norms, more)
    return View(of_modes, of_link, vectors)
