"""The team's problem in one frame, solved to a local optimum by iterated pricing."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import inlined, kernel
from mxl_gym.compiled.linalg import accumulate, gram, pack_matrices, scale_and_shift, trace, unpack_matrices
from mxl_gym.control import checks
from mxl_gym.control.interference import Sharing, keep_budgets, transmitter_of
from mxl_gym.control.priced_filling import Filling, demands_of, respond
from mxl_gym.control.rate import checked_links, measure_rate, suppress_interference
from mxl_gym.control.stations import Stations
from mxl_gym.control.utility import Objective, built_in_utility
from mxl_gym.control.weighted_sum import Blocks, price, take_links
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

_STEP = 0.7  # of the way to each response; whole steps can cycle
_LEAST_STEP = 0.1
_BUDGET_STEP = 0.5  # of a station's price for a W, over that of the responses
_PATIENCE = 12  # rounds without a better loss, after which the step is halved


class Coordination(NamedTuple):
    """What `coordinate` found for each of T frames of U connections.

    Attributes:
        covariances: (T, U, K, M, M) in W.
        power_w: the total powers. This and the following fields are (T, U).
        rate_nats: on the given links.
        loss: each connection's, in W.
        nat_costs: y, what one more nat would add to the team's loss, times U.
    """

    covariances: Array
    power_w: Array
    rate_nats: Array
    loss: Array
    nat_costs: Array


class _Work(NamedTuple):
    """For one network."""

    blocks: Blocks
    gram: Array  # blocks of one connection, like the next two
    metric: Array
    response: Array
    filling: Filling
    measures: Array  # (3, U): power, rate and loss
    asked_w: Array  # (U,) what each one's last response would spend
    watt_costs: Array  # (transmitter,): what its station's budget adds to the cost of a W

    @classmethod
    def allocate(cls, links_shape: tuple[int, ...], users: int, stations: Stations | None) -> "_Work":
        transmitters, count, n, m = links_shape[2:]
        own_gram, metric, response = packs.zeros((3, packs.groups(count), m, m))
        return cls(
            blocks=Blocks.allocate(links_shape, users, Sharing.of(stations, count, n, m)),
            gram=own_gram,
            metric=metric,
            response=response,
            filling=Filling.allocate(count, m),
            measures=np.zeros((3, users)),
            asked_w=np.zeros(users),
            watt_costs=np.zeros(transmitters),
        )


class _Problem(NamedTuple):
    links: Array
    demands: Array  # (T, U)
    nominal_power_w: Array  # (T, U)
    caps_w: Array  # (U, K)
    most_rounds: int
    accuracy: float


@inlined
def _measure(problem: _Problem, frame: int, work: _Work) -> float:
    """Fill in each connection's measures, and return the sum of the scores."""
    score, blocks = 0.0, work.blocks
    keep_budgets(blocks.sharing, blocks.covariances)
    suppress_interference(
        blocks.links, blocks.covariances, blocks.noise, blocks.sharing, blocks.channels, blocks.scratch
    )
    for u in range(len(blocks.covariances)):
        demand, played = problem.demands[frame, u], blocks.covariances[u]
        rate_nats = measure_rate(blocks.channels[u], played, work.gram, blocks.scratch)
        power_w = trace(played, played.shape[1])
        loss = (
            power_w
            - built_in_utility(demand["utility"], rate_nats, demand["target_nats"], demand["tolerance"])[0]
        )
        work.measures[0, u], work.measures[1, u], work.measures[2, u] = power_w, rate_nats, loss
        score += loss / problem.nominal_power_w[frame, u]
    return score


@inlined
def _price_budgets(sharing: Sharing | None, work: _Work, nominal_w: Array, step: float) -> float:
    """A W gets dearer at a station whose connections ask for more than it has, and otherwise cheaper.

    Returns the largest share of a budget by which the prices were still off.
    """
    most_off = 0.0
    if sharing is None or sharing.power_w == math.inf:
        return most_off
    for station in range(len(work.watt_costs)):
        asked_w = score = 1e-200
        for u in range(len(nominal_w)):
            if sharing.station_of[u] == station:
                asked_w, score = asked_w + work.asked_w[u], score + work.asked_w[u] / nominal_w[u]
        change = math.log(max(asked_w / sharing.power_w, 0.5))
        cost = work.watt_costs[station]
        work.watt_costs[station] = max(cost + step * _BUDGET_STEP * change * (cost + score / asked_w), 0.0)
        most_off = max(most_off, abs(change) if cost else change)
    return most_off


@inlined
def _improve(problem: _Problem, frame: int, step: float, costs: Array, work: _Work) -> float:
    """All connections move towards their best response to the prices, at once. See `_price_budgets`."""
    blocks = work.blocks
    n, m = blocks.links.shape[3:]
    price(blocks, costs, math.inf)
    for u in range(len(costs)):
        nominal_w = problem.nominal_power_w[frame, u]
        watt_cost = work.watt_costs[transmitter_of(blocks.sharing, u)]
        for group in range(len(work.gram)):
            gram(blocks.channels[u, group], work.gram[group], n, m)
        scale_and_shift(blocks.prices[u], nominal_w, 1.0 + nominal_w * watt_cost, work.metric, m)
        demand, caps_w = problem.demands[frame, u], problem.caps_w[u]
        level_w = respond(work.gram, work.metric, demand, caps_w, work.filling, work.response)
        costs[u] += step * (level_w / nominal_w - costs[u])
        work.asked_w[u] = trace(work.response, m)
        scale_and_shift(blocks.covariances[u], 1.0 - step, 0.0, blocks.covariances[u], m)
        accumulate(blocks.covariances[u], step, work.response, m, m)
    return _price_budgets(blocks.sharing, work, problem.nominal_power_w[frame], step)


@inlined
def _keep(frame: int, costs: Array, work: _Work, out: Coordination) -> None:
    for u in range(len(costs)):
        unpack_matrices(work.blocks.covariances[u], out.covariances[frame, u])
        out.power_w[frame, u], out.rate_nats[frame, u] = work.measures[0, u], work.measures[1, u]
        out.loss[frame, u], out.nat_costs[frame, u] = work.measures[2, u], costs[u]


@kernel
def _coordinate_all(problem: _Problem, work: _Work, costs: Array, out: Coordination) -> None:
    """`out` comes in as the start. The best round is kept, since a round can be worse than the last."""
    for frame in range(len(problem.links)):
        take_links(problem.links[frame], work.blocks.links)
        for u in range(len(costs)):
            pack_matrices(out.covariances[frame, u], work.blocks.covariances[u])
            costs[u], work.watt_costs[transmitter_of(work.blocks.sharing, u)] = out.nat_costs[frame, u], 0.0
        best, last, step, stale_rounds, still_rounds = math.inf, math.inf, _STEP, 0, 0
        for _ in range(problem.most_rounds):
            score = _measure(problem, frame, work)
            stale_rounds += 1
            if score < best:
                best, stale_rounds = score, 0
                _keep(frame, costs, work, out)
            still_rounds = (
                still_rounds + 1 if abs(score - last) <= problem.accuracy * step * abs(score) else 0
            )
            if still_rounds == 2:
                break
            if stale_rounds == _PATIENCE:
                step, stale_rounds = max(0.5 * step, _LEAST_STEP), 0
            last = score
            if _improve(problem, frame, step, costs, work) > math.sqrt(problem.accuracy):
                still_rounds = 0


def coordinate(
    links: ArrayLike,
    objective: Objective,
    nominal_power_w: ArrayLike,
    max_power_w: ArrayLike,
    caps_w: ArrayLike | None = None,
    *,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    accuracy: float = 3e-4,
    most_rounds: int = 300,
    stations: Stations | None = None,
) -> Coordination:
    r"""A local optimum of the team's loss in each frame. The problem is not convex, so it is no bound.

    .. math::

        \min_Q \sum_u \frac{\operatorname{tr} Q_u - \varphi_u(R_u)}{P_{\text{nominal},u}}

    In each round, every connection moves towards its `priced_water_fill` under the `interference_prices`.

    Args:
        links: (T, receiver, transmitter, K, N, M), at a noise power of 1.
        objective: with a built-in utility. Its values and the next two arguments broadcast to (T, U).
        nominal_power_w: what each connection's loss is divided by.
        max_power_w: their limits.
        caps_w: spectral masks, (K,) or (U, K).
        start: the `covariances` and `nat_costs` of an earlier result; by default, silence.
        accuracy: it stops when a round changes the loss by less than this share.
        most_rounds: or after this many.
        stations: the seat's, if they serve several connections. Each keeps to its power.

    Returns:
        The covariances, and what they achieve.
    """
    given, users = checked_links(links, stations)
    own_links, (frames, _, _, count, _, m) = np.array(given, complex, order="C"), given.shape
    nominal_w = checks.amounts("nominal_power_w", nominal_power_w, positive=True)
    masks_w = checks.caps(caps_w, count)
    out = Coordination(np.zeros((frames, users, count, m, m), complex), *np.zeros((4, frames, users)))
    try:
        problem = _Problem(
            own_links,
            demands_of(objective, max_power_w, (frames, users)),
            np.array(np.broadcast_to(nominal_w, (frames, users)), float, order="C"),
            np.array(np.broadcast_to(np.inf if masks_w is None else masks_w, (users, count)), order="C"),
            int(checks.one_amount("most_rounds", most_rounds, positive=True)),
            checks.one_amount("accuracy", accuracy),
        )
        if start is not None:
            out.covariances[...] = checks.hermitian("start", start[0])
            out.nat_costs[...] = checks.amounts("start", start[1])
    except ValueError as error:
        raise (
            error
            if isinstance(error, InputError)
            else InputError(
                f"nominal_power_w, caps_w and start must fit {frames} frames of {users} connections"
            )
        ) from None
    _coordinate_all(problem, _Work.allocate(given.shape, users, stations), np.zeros(users), out)
    return out
