"""From reports to the network's inputs, as numbers that no change of antenna basis alters.

Each eigenmode of the forecast becomes one token, described by how past reports look along it. `layout`
names every number.
"""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, where
from mxl_agents.baselines import estimation
from mxl_agents.baselines.flat_model import log_sinr
from mxl_agents.baselines.margins import UNLIMITED
from mxl_agents.baselines.tracking import mode_share_w
from mxl_agents.baselines.wiener import coordinate_norms, modes_of
from mxl_agents.learned import history, inference, pricing
from mxl_agents.learned.columns import LOG_RANGE, Heard, Modes, Needs, Plan, Problem, columns
from mxl_agents.learned.history import Forecast, Sample
from mxl_agents.learned.layout import LINK_COLUMN
from mxl_gym import Feedback, Seat
from mxl_gym.control import Objective, mode_powers, to_coordinates
from mxl_gym.support import Array, Numbers

_TIE_BREAK = 0.002  # of the long-run mean, which fixes a basis where the forecast has a null space
_OUT_OF_REACH_NATS = 1e9
_IS_CEILING = np.array([[True], [False], [False]])  # for the three sets of `_water_fill`
_LEAST_RELATIVE, _MOST_RELATIVE = np.exp(-LOG_RANGE), np.exp(LOG_RANGE)


class View(NamedTuple):
    """What the network sees of E episodes."""

    modes: Array  # (E, K, M, MODE_FEATURES)
    link: Array  # (E, one of LINK_WIDTHS)
    vectors: Array  # (E, K, M, M): the eigenmodes, as columns
    turns: Array | None = None  # for a network that may turn them; see `turning`


def _eigenmodes(forecast: Forecast, m: int, norms: Array) -> tuple[Modes, Array]:
    """The forecast's modes, and their vectors."""
    matrices = (1 - _TIE_BREAK) * forecast.matrices + _TIE_BREAK * forecast.history[:, -1]
    nats, vectors = modes_of(matrices, m)
    return Modes(nats, along(vectors, forecast.history, norms)), vectors


def along(vectors: Array, history: Array, norms: Array) -> Array:
    """The matrices (E, lags, K, M^2) along unit `vectors`, as (E, K, M, lags)."""
    projectors = to_coordinates(vectors.mT[..., :, None] * vectors.mT[..., None, :].conj())
    return (projectors.reshape(*vectors.shape[:-1], -1) * norms) @ history.transpose(0, 2, 3, 1)


def priced_history(forecast: Forecast, priced: pricing.Priced, norms: Array) -> Modes:
    """The priced modes, with the channel's own deviations along each."""
    units, nats = priced.directions / np.sqrt(priced.powers)[..., None, :], np.log1p(priced.snrs)
    return Modes(nats, nats[..., None] + along(units, forecast.history - forecast.matrices[:, None], norms))


def _log_total(powers_w: Array, feedback: Feedback) -> Array:
    relative = powers_w.sum(axis=(-2, -1)) / feedback.nominal_power_w
    return np.log(np.minimum(np.maximum(relative, _LEAST_RELATIVE), _MOST_RELATIVE))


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


def plan_for(
    seat: Seat, feedback: Feedback, forecast: Array, reported: Array, heard: Array, aim_nats: Array
) -> tuple[Plan, Array]:
    """The plan for the `forecast` gains, and the need of the `reported` ones.

    Where nothing has been `heard` yet, the plan is the nominal power, spread evenly.
    """
    worthwhile_w, needed_w, _ = powers_w = _water_fill(seat, feedback, forecast, reported, aim_nats)
    ceiling, need, reported_need = _log_total(powers_w, feedback)
    best_w = where(need < ceiling, needed_w, worthwhile_w) if seat.utility == "target" else worthwhile_w
    best_w = best_w * heard[:, None, None] + 1e-30
    shares = best_w * (seat.dimensions / best_w.sum(axis=(1, 2), keepdims=True))
    return Plan(need * heard, np.where(heard, ceiling, 1.0), shares), reported_need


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
    return np.column_stack([of_link, *np.broadcast_arrays(*more)]).astype(np.float32)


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
        evidence = inference.count_sighting(seat, memory, fresh, inferred)
        gains, number = inferred.gains, np.maximum(memory["since_first_sighting"], 1)
        sample = Sample(
            history.as_matrices(share_w * gains, inferred.vectors), number, inferred.seen & (number > 1)
        )
    else:
        gains, reported_vectors = feedback.modes
        sample = Sample(history.as_matrices(share_w * gains, reported_vectors), memory["reports"], fresh)

    forecast, is_heard = history.forecast_matrices(memory, sample, fresh, norms), memory["reports"] > 0
    modes, vectors = _eigenmodes(forecast, seat.tx_antennas, norms)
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
        modes, problem = priced_history(forecast, priced, norms), problem_of(free_seat, feedback)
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
