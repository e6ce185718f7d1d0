"""The forecast as `learned-team` sees it: in directions that cost the team one watt each.

With the metric C = I + nominal power x price and Q = C^(-1/2) Q' C^(-1/2), the connection's part of the
team's loss is tr Q' - phi(R). That is the selfish problem again, so the same network solves it.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.learned.columns import Modes, Plan, Problem, SeatFacts, along, write
from mxl_agents.learned.layout import LINK_COLUMN, MODE_DEVIATIONS, Market
from mxl_gym import Seat
from mxl_gym.compiled import agent_kernel, lean_helper
from mxl_gym.control import from_spectrum, project_scaled, total_power_w
from mxl_gym.support import Array

_ROOM = 1e4  # a cost may be this far over the power limit
_MARKET_COLUMNS, _HEADROOM = len(Market._fields), LINK_COLUMN["headroom"]


class Paid(NamedTuple):
    """The reported frame of E episodes, as kernels take it."""

    metric: Array  # (E, K, M, M), like the next
    covariance: Array
    rate_nats: Array  # (E,), like the next
    priced_need: Array  # of its plan; `market` edits it


def without_limits(seat: SeatFacts) -> SeatFacts:
    """The limits are on power and not on cost, so they come in later."""
    return seat._replace(max_power_w=_ROOM * seat.max_power_w, caps_w=np.empty(0))


@lean_helper
def power_for_cost(directions: Array, mode: int) -> float:
    """What one of the `directions`, the columns of (M, M), really sends for one watt of cost."""
    total = 0.0
    for i in range(len(directions)):
        total += directions[i, mode].real ** 2 + directions[i, mode].imag ** 2
    return total


@agent_kernel
def priced_history(history: Array, ahead: Array, nats: Array, directions: Array) -> Modes:
    """The priced modes, and how far the channel's `history` is from its forecast, `ahead`, along each."""
    count, subcarriers, m = nats.shape
    past, expected = (
        along(directions, history),
        along(directions, ahead.reshape(count, 1, subcarriers, m * m)),
    )
    for row in range(count):
        for k in range(subcarriers):
            for i in range(m):
                scale = 1 / power_for_cost(directions[row, k], i)
                for lag in range(MODE_DEVIATIONS):
                    past[row, k, i, lag] = nats[row, k, i] + scale * (
                        past[row, k, i, lag] - expected[row, k, i, 0]
                    )
    return Modes(nats, past)


@agent_kernel
def market(problem: Problem, paid: Paid, directions: Array, plan: Plan, selfish: Plan) -> Array:
    """The columns of `Market`, for the `plan` along these `directions` and the one that pays no price."""
    (count, subcarriers, m), out = plan.shares.shape, np.empty((len(plan.need), _MARKET_COLUMNS))
    for row in range(count):
        need, last_cost_w, power = plan.need[row], 0.0, 0.0
        for k in range(subcarriers):
            for i in range(m):
                power += plan.shares[row, k, i] * power_for_cost(directions[row, k], i)
                for j in range(m):
                    last_cost_w += (paid.metric[row, k, i, j] * paid.covariance[row, k, j, i]).real
        named = Market(
            dearness=math.log(subcarriers * m / power),
            detour=need - selfish.need[row],
            need_change=math.asinh(5 * (need - paid.priced_need[row])),
            last_excess=math.asinh(5 * (math.log(last_cost_w / problem.nominal_power_w[row] + 1e-9) - need)),
            last_surplus=math.asinh(10 * (paid.rate_nats[row] / problem.target_nats[row] - 1)),
        )
        write(named, out[row], 0)
        paid.priced_need[row] = need
    return out


@agent_kernel
def set_headroom(problem: Problem, link: Array) -> None:
    """To the `problem`'s power limit as a cost. The `link`'s last columns are those of `Market`."""
    for row in range(len(link)):
        dearness = link[row, -_MARKET_COLUMNS]
        link[row, _HEADROOM] = math.log(problem.seat.max_power_w / problem.nominal_power_w[row]) + dearness


@agent_kernel
def keep_power_limit(costs_w: Array, directions: Array, max_power_w: float) -> None:
    """Scale down the `costs_w`, (E, K, M), of each episode that would send more along these `directions`."""
    count, subcarriers, m = costs_w.shape
    for row in range(count):
        power_w = 0.0
        for k in range(subcarriers):
            for i in range(m):
                power_w += costs_w[row, k, i] * power_for_cost(directions[row, k], i)
        for k in range(subcarriers):
            for i in range(m):
                costs_w[row, k, i] *= max_power_w / max(power_w, max_power_w)


def within_limits(seat: Seat, costs_w: Array, directions: Array) -> Array:
    """The covariances with these costs, cut down to the `seat`'s power limit and spectral mask."""
    costs_w = np.array(costs_w, float, order="C")
    keep_power_limit(costs_w, directions, seat.max_power_w)
    covariances = from_spectrum(costs_w, directions)
    if seat.caps_w is None:
        return covariances
    return project_scaled(covariances, total_power_w(covariances), seat.caps_w)
