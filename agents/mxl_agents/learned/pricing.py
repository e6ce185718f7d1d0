"""The forecast as `learned-team` sees it: in directions that cost the team one watt each.

With the metric C = I + nominal power x price and Q = C^(-1/2) Q' C^(-1/2), the connection's part of the
team's loss is tr Q' - phi(R). That is the selfish problem again, so the same network solves it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, rows
from mxl_agents.baselines.forecast_pricing import modes_in_metric
from mxl_agents.learned.columns import Plan
from mxl_agents.learned.layout import Market
from mxl_gym import Feedback, Seat
from mxl_gym.control import project_scaled, total_power_w
from mxl_gym.support import Array

_ROOM = 1e4  # a cost may be this far over the power limit


class Priced(NamedTuple):
    """The eigenmodes of the forecast in the metric."""

    snrs: Array  # (E, K, M), at a mode's share of the nominal power as its cost
    directions: Array  # (E, K, M, M), as columns
    powers: Array  # (E, K, M): what each really sends for one watt of cost

    @classmethod
    def of(cls, snrs: Array, directions: Array) -> "Priced":
        return cls(snrs, directions, (np.abs(directions) ** 2).sum(axis=-2))


def without_limits(seat: Seat) -> Seat:
    """The limits are on power and not on cost, so they come in later."""
    return replace(seat, max_power_w=_ROOM * seat.max_power_w, subcarrier_caps_w=None)


def priced_modes(feedback: Feedback, snrs: Array, vectors: Array) -> Priced:
    return Priced.of(*modes_in_metric(snrs, vectors, *feedback.metric_modes))


def market(feedback: Feedback, memory: Memory, priced: Priced, plan: Plan, selfish: Plan) -> Market:
    last_cost_w = np.einsum("bkij,bkji->b", feedback.metric, feedback.covariance).real
    change, memory["priced_need"] = plan.need - memory["priced_need"], plan.need
    return Market(
        dearness=-np.log((plan.shares * priced.powers).mean(axis=(1, 2))),
        detour=plan.need - selfish.need,
        need_change=np.arcsinh(5.0 * change),
        last_excess=np.arcsinh(5.0 * (np.log(last_cost_w / feedback.nominal_power_w + 1e-9) - plan.need)),
        last_surplus=np.arcsinh(10.0 * (feedback.rate_nats / feedback.target_nats - 1.0)),
    )


def within_limits(seat: Seat, covariances: Array) -> Array:
    power_w = total_power_w(covariances)
    if seat.caps_w is None:
        return covariances * rows(seat.max_power_w / np.maximum(power_w, seat.max_power_w))
    return project_scaled(covariances, np.minimum(power_w, seat.max_power_w), seat.caps_w)
