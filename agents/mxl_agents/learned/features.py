"""From reports to the network's inputs, as numbers that no change of antenna basis alters.

Each eigenmode of the forecast becomes one token, described by how past reports look along it. `layout`
names every number.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, editable
from mxl_agents.baselines import estimation
from mxl_agents.baselines.batches import coordinate_norms, modes_of
from mxl_agents.baselines.flat_model import compiled_log_sinr, usable_modes
from mxl_agents.baselines.forecast_pricing import modes_in_metric
from mxl_agents.baselines.margins import UNLIMITED, mask_w
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.learned import history, pricing
from mxl_agents.learned.columns import LOG_RANGE, Heard, Modes, Needs, Plan, Problem, along, columns
from mxl_agents.learned.history import Forecast, Sample, count_sighting, push
from mxl_agents.learned.layout import LINK_DEVIATIONS
from mxl_gym import Feedback, Seat
from mxl_gym.arithmetic import compiled_mode_powers
from mxl_gym.compiled import agent_helper, agent_kernel, lean_helper
from mxl_gym.control import mode_powers
from mxl_gym.support import Array, Numbers

_TIE_BREAK = 0.002  # of the long-run mean, which fixes a basis where the forecast has a null space
_OUT_OF_REACH_NATS = 1e9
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
    nats, vectors = modes_of(matrices, m)
    return Modes(nats, along(vectors, forecast.history)), vectors


def problem_of(seat: Seat, feedback: Feedback) -> Problem:
    return Problem(
        max_power_w=seat.max_power_w,
        caps_w=mask_w(seat),
        has_target=seat.utility == "target",
        delay_frames=seat.feedback_delay_frames,
        usable_modes=usable_modes(seat),
        base_target_nats=seat.target_nats,
        nominal_power_w=feedback.nominal_power_w,
        tolerance=feedback.tolerance,
        target_nats=feedback.target_nats,
    )


def heard_of(feedback: Feedback, memory: Memory) -> Heard:
    """Count this frame's report. Call it first in each frame."""
    history.count_report(memory, feedback.fresh)
    memory["variances"] = memory["variances"].copy()  # which `columns` edits
    return Heard(feedback.fresh, memory["reports"], memory["age"], memory["variances"])


def best_powers_w(problem: Problem, feedback: Feedback, gains: Array) -> Array:
    """On these `gains`, under a utility that `plan_on` does not know. For the target utility, no rows."""
    if problem.has_target:
        return gains[:0]
    return mode_powers(
        gains, feedback.objective, problem.max_power_w, problem.caps_w if len(problem.caps_w) else None
    )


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
    return compiled_mode_powers(gains[row], rate_nats, UNLIMITED, most_w, problem.caps_w)


@agent_kernel
def plan_on(problem: Problem, gains: Array, best_w: Array, is_known: Array, aim_nats: Array) -> Plan:
    """For forecast `gains` and their `best_powers_w`. Until they are known, the nominal power, evenly."""
    count, subcarriers, m = gains.shape
    needs, ceilings, shares = np.empty(count), np.empty(count), np.empty(gains.shape)
    for row in range(count):
        nominal_w, tolerance = problem.nominal_power_w[row], problem.tolerance[row]
        if problem.has_target:
            worthwhile_w = compiled_mode_powers(
                gains[row], _OUT_OF_REACH_NATS, tolerance, problem.max_power_w, problem.caps_w
            )
        else:
            worthwhile_w = best_w[row]
        needed_w = _needed_w(
            problem, row, gains, aim_nats[row] if problem.has_target else problem.target_nats[row]
        )
        needs[row] = _level_of(needed_w, nominal_w) if is_known[row] else 0.0
        ceilings[row] = _level_of(worthwhile_w, nominal_w) if is_known[row] else 1.0
        chosen_w = needed_w if problem.has_target and needs[row] < ceilings[row] else worthwhile_w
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
    return plan_on(problem, gains, best_powers_w(problem, feedback, gains), is_known, feedback.target_nats)


class PastNeeds(NamedTuple):
    """The part of a memory that `track_needs` edits."""

    needs: Array  # (E, LINK_DEVIATIONS)
    expected_need: Array  # (E,)


@agent_kernel
def track_needs(
    problem: Problem, past: PastNeeds, heard: Heard, reported: tuple[Array, Array], planned: Array
) -> Needs:
    """What was `reported` is the gains, and the needs where those have been estimated, (E,) or else (0,)."""
    (gains, estimated), count, modes = reported, len(planned), problem.usable_modes
    newest, shifts, misses = np.empty((count, 1)), np.empty(count), np.empty(count)
    for row in range(count):
        target_nats = problem.target_nats[row]
        shifts[row] = compiled_log_sinr(modes, target_nats) - compiled_log_sinr(
            modes, problem.base_target_nats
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


def as_columns(count: int, values: Sequence[Numbers]) -> Array:
    """(E, len(values)), from numbers or arrays (E,)."""
    table = np.empty((count, len(values)))
    for column, own in enumerate(values):
        table[:, column] = own
    return table


def observe(seat: Seat, feedback: Feedback, memory: Memory, features: str = "exact") -> View:
    """Take this frame's E observations into `memory`, and describe the next frame for the network.

    These are the features of policy formats 1 and 2, on a least-squares forecast; `guided` has the others.
    "exact" `features` take each reported channel as it comes, "inferring" ones estimate it first, and
    "priced" ones plan in the team's metric.
    """
    fresh, norms = feedback.fresh, coordinate_norms(seat.tx_antennas)
    nominal_w, share_w = feedback.nominal_power_w, mode_share_w(seat, feedback)
    heard, problem = heard_of(feedback, memory), problem_of(seat, feedback)
    inferred = estimation.estimate(seat, feedback, memory) if features == "inferring" else None
    if inferred:
        evidence = count_sighting(seat, memory, fresh, inferred)
        gains, number = inferred.gains, np.maximum(memory["since_first_sighting"], 1)
        sample = Sample(
            history.as_matrices(gains, inferred.vectors, nominal_w), number, inferred.seen & (number > 1)
        )
    else:
        gains, reported_vectors = feedback.modes
        sample = Sample(history.as_matrices(gains, reported_vectors, nominal_w), memory["reports"], fresh)

    forecast, is_heard = history.forecast_matrices(memory, sample, fresh, norms), memory["reports"] > 0
    modes, vectors = _eigenmodes(forecast, seat.tx_antennas)
    snrs = np.expm1(modes.nats.clip(0.0, 200.0))
    plan = _plan_for(problem, feedback, snrs / share_w, is_heard)
    reported = gains, inferred.need if inferred else np.empty(0)
    needs = track_needs(problem, editable(PastNeeds, memory), heard, reported, plan.need)

    past = forecast.history, forecast.taps
    if features == "priced":
        snrs, directions = modes_in_metric((snrs, vectors), feedback.metric_modes)
        unlimited = pricing.without_limits(problem)
        own_plan = _plan_for(unlimited, feedback, snrs / share_w, is_heard)
        modes = pricing.priced_history(forecast.history, forecast.matrices, np.log1p(snrs), directions)
        more = pricing.market(problem, pricing.paid_of(feedback, memory), directions, own_plan, plan)
        of_modes, of_link = columns(unlimited, past, modes, own_plan, needs, heard, norms, more)
        pricing.set_headroom(problem, of_link)
        return View(of_modes, of_link, directions)

    if inferred:
        estimation.expect(memory, snrs, vectors, is_heard)
    more = as_columns(len(fresh), evidence if inferred else ())
    of_modes, of_link = columns(problem, past, modes, plan, needs, heard, norms, more)
    return View(of_modes, of_link, vectors)
