"""From reports to the network's inputs, as numbers that no change of antenna basis alters.

Each eigenmode of the forecast becomes one token, described by how past reports look along it. `layout`
names every number.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines import estimation
from mxl_agents.baselines.flat_model import log_sinr
from mxl_agents.baselines.margins import UNLIMITED
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.baselines.wiener import coordinate_norms, modes_of
from mxl_agents.learned import history, pricing
from mxl_agents.learned.columns import LOG_RANGE, Heard, Modes, Needs, Plan, Problem, columns
from mxl_agents.learned.history import Forecast, Sample, count_sighting
from mxl_agents.learned.layout import LINK_COLUMN
from mxl_gym import Feedback, Seat
from mxl_gym.compiled import agent_kernel
from mxl_gym.control import Objective, mode_powers
from mxl_gym.support import Array, Numbers

_TIE_BREAK = 0.002  # of the long-run mean, which fixes a basis where the forecast has a null space
_OUT_OF_REACH_NATS = 1e9
_IS_CEILING = np.array([[True], [False], [False]])  # for the three sets of `_water_fill`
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


@agent_kernel
def _project(vectors: Array, history: Array, out: Array) -> None:
    for row in range(len(out)):
        for k in range(out.shape[1]):
            m, own = out.shape[2], out[row, k]
            for mode in range(m):
                for i in range(m):
                    for j in range(i, m):
                        weight = (
                            (1 + (i < j)) * vectors[row, k, i, mode] * vectors[row, k, j, mode].conjugate()
                        )
                        for lag in range(own.shape[1]):
                            matrix = history[row, lag, k]
                            own[mode, lag] += (
                                weight.real * matrix[i * m + j] + weight.imag * matrix[j * m + i]
                            )


def along(vectors: Array, history: Array) -> Array:
    """The matrices (E, lags, K, M^2) along unit `vectors`, as (E, K, M, lags)."""
    _project(vectors, history, out := np.zeros((*vectors.shape[:-1], history.shape[1])))
    return out


def priced_history(forecast: Forecast, priced: pricing.Priced) -> Modes:
    """The priced modes, with the channel's own deviations along each."""
    units, nats = priced.directions / np.sqrt(priced.powers)[..., None, :], np.log1p(priced.snrs)
    return Modes(nats, nats[..., None] + along(units, forecast.history - forecast.matrices[:, None]))


def _water_fill(seat: Seat, feedback: Feedback, forecast: Array, reported: Array, aim_nats: Array) -> Array:
    """Three sets of powers, (3, E, K, M) in W, for these gains.

    They are the most that is worth spending on the forecast, the least that carries `aim_nats` on it, and
    the least that would have met the target in the reported frame.
    """
    target_nats, most_w = feedback.target_nats, _MOST_RELATIVE * feedback.nominal_power_w
    if seat.utility != "target":
        worthwhile_w = mode_powers(forecast, feedback.objective, seat.max_power_w, seat.caps_w)
        needed_w = mode_powers([forecast, reported], Objective(target_nats, UNLIMITED), most_w, seat.caps_w)
        return np.array([worthwhile_w, *needed_w])
    rates_nats = np.array([target_nats + _OUT_OF_REACH_NATS, aim_nats, target_nats])
    objectives = Objective(  # in one call, which costs little more than each would
        rates_nats, np.where(_IS_CEILING, feedback.tolerance, UNLIMITED)
    )
    limits_w = np.where(_IS_CEILING, seat.max_power_w, most_w)
    return mode_powers([forecast, forecast, reported], objectives, limits_w, seat.caps_w)


@agent_kernel
def _choose_plan(
    powers_w: Array, nominal_w: Array, heard: Array, has_target: bool, totals: Array, shares: Array
) -> None:
    """From those three sets, (3, E, K M), write `totals` as log(P / nominal power), and `shares`."""
    for row in range(len(shares)):
        for kind in range(3):
            relative = 0.0
            for mode in range(shares.shape[1]):
                relative += powers_w[kind, row, mode] / nominal_w[row]
            totals[kind, row] = math.log(min(max(relative, _LEAST_RELATIVE), _MOST_RELATIVE))
        best, total_w = 1 if has_target and totals[1, row] < totals[0, row] else 0, 0.0
        for mode in range(shares.shape[1]):
            shares[row, mode] = (powers_w[best, row, mode] if heard[row] else 0.0) + 1e-30
            total_w += shares[row, mode]
        for mode in range(shares.shape[1]):
            shares[row, mode] *= shares.shape[1] / total_w
        if not heard[row]:
            totals[0, row], totals[1, row] = 1.0, 0.0


def plan_for(
    seat: Seat, feedback: Feedback, forecast: Array, reported: Array, heard: Array, aim_nats: Array
) -> tuple[Plan, Array]:
    """The plan for the `forecast` gains, and the need of the `reported` ones.

    Where nothing has been `heard` yet, the plan is the nominal power, spread evenly.
    """
    powers_w = _water_fill(seat, feedback, forecast, reported, aim_nats).reshape(3, len(heard), -1)
    totals, shares = np.empty(powers_w.shape[:2]), np.empty(powers_w.shape[1:])
    _choose_plan(powers_w, feedback.nominal_power_w, heard, seat.utility == "target", totals, shares)
    ceiling, need, reported_need = totals
    return Plan(need, ceiling, shares.reshape(forecast.shape)), reported_need


def track_needs(seat: Seat, feedback: Feedback, memory: Memory, reported: Array, planned: Array) -> Needs:
    shift = log_sinr(seat, feedback.target_nats) - log_sinr(seat, seat.target_nats)
    needs = history.remember(memory, "needs", reported - shift, memory["reports"], feedback.fresh)
    miss = needs[:, 0] - memory["expected_need"]
    memory["expected_need"] = planned - shift
    return Needs(needs, memory["expected_need"], miss, shift)


def problem_of(seat: Seat, feedback: Feedback) -> Problem:
    return Problem(
        max_power_w=seat.max_power_w,
        caps_w=np.full(seat.subcarriers, np.inf if seat.caps_w is None else seat.caps_w),
        has_target=seat.utility == "target",
        delay_frames=seat.feedback_delay_frames,
        nominal_power_w=feedback.nominal_power_w,
        tolerance=feedback.tolerance,
        target_nats=feedback.target_nats,
    )


def widened(of_link: Array, more: tuple[Numbers, ...]) -> Array:
    """`of_link` with `more` columns."""
    wider = np.empty((len(of_link), of_link.shape[1] + len(more)), np.float32)
    wider[:, : of_link.shape[1]] = of_link
    for column, values in enumerate(more, of_link.shape[1]):
        wider[:, column] = values
    return wider


def observe(seat: Seat, feedback: Feedback, memory: Memory, features: str = "exact") -> View:
    """Take this frame's E observations into `memory`, and describe the next frame for the network.

    These are the features of policy formats 1 and 2, on a least-squares forecast; `guided` has the others.
    "exact" `features` take each reported channel as it comes, "inferring" ones estimate it first, and
    "priced" ones plan in the team's metric.
    """
    fresh, norms = feedback.fresh, coordinate_norms(seat.tx_antennas)
    share_w = mode_share_w(seat, feedback)
    history.count_report(memory, fresh)
    inferred = estimation.estimate(seat, feedback, memory) if features == "inferring" else None
    if inferred:
        evidence = count_sighting(seat, memory, fresh, inferred)
        gains, number = inferred.gains, np.maximum(memory["since_first_sighting"], 1)
        sample = Sample(
            history.as_matrices(share_w * gains, inferred.vectors), number, inferred.seen & (number > 1)
        )
    else:
        gains, reported_vectors = feedback.modes
        sample = Sample(history.as_matrices(share_w * gains, reported_vectors), memory["reports"], fresh)

    forecast, is_heard = history.forecast_matrices(memory, sample, fresh, norms), memory["reports"] > 0
    modes, vectors = _eigenmodes(forecast, seat.tx_antennas)
    snrs = np.expm1(modes.nats.clip(0.0, 200.0))
    plan, reported_need = plan_for(seat, feedback, snrs / share_w, gains, is_heard, feedback.target_nats)
    needs = track_needs(seat, feedback, memory, inferred.need if inferred else reported_need, plan.need)

    memory["variances"] = variances = memory["variances"].copy()
    heard = Heard(fresh, memory["reports"], memory["age"])
    if features == "priced":
        priced, free_seat = pricing.priced_modes(feedback, snrs, vectors), pricing.without_limits(seat)
        own_plan, _ = plan_for(
            free_seat, feedback, priced.snrs / share_w, gains, is_heard, feedback.target_nats
        )
        modes, problem = priced_history(forecast, priced), problem_of(free_seat, feedback)
        of_modes, of_link = columns(problem, forecast, modes, own_plan, needs, heard, variances, norms)
        market = pricing.market(feedback, memory, priced, own_plan, plan)
        of_link[:, LINK_COLUMN["headroom"]] = (
            np.log(seat.max_power_w / feedback.nominal_power_w) + market.dearness
        )
        return View(of_modes, widened(of_link, market), priced.directions)

    of_modes, of_link = columns(
        problem_of(seat, feedback), forecast, modes, plan, needs, heard, variances, norms
    )
    if inferred:
        estimation.expect(memory, snrs, vectors, is_heard)
    return View(of_modes, widened(of_link, evidence) if inferred else of_link, vectors)
