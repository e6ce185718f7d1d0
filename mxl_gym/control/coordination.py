"""The team's problem in one frame, solved to a local optimum by iterated pricing."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.compiled.linalg import accumulate, gram, pack_matrices, scale_and_shift, trace, unpack_matrices
from mxl_gym.control import checks
from mxl_gym.control.priced_filling import Filling, demands_of, respond
from mxl_gym.control.prices import price_scratch, write_prices
from mxl_gym.control.rate import checked_links, measure_rate, suppress_interference
from mxl_gym.control.utility import Objective, built_in_utility
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

_STEP = 0.7  # of the way to each response; whole steps can cycle
_LEAST_STEP = 0.1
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
    """Blocks, for one network."""

    links: Array  # (U, U)
    noise: Array  # (U,), like the next three: all ones
    covariances: Array
    prices: Array
    channels: Array
    gram: Array  # of one connection, like the next two
    metric: Array
    response: Array
    scratch: Array
    filling: Filling
    measures: Array  # (3, U): power, rate and loss


class _Problem(NamedTuple):
    links: Array
    demands: Array  # (T, U)
    nominal_power_w: Array  # (T, U)
    caps_w: Array  # (U, K)
    most_rounds: int
    accuracy: float


@helper
def _measure(problem: _Problem, frame: int, work: _Work) -> float:
    """Fill in each connection's measures, and return the sum of the scores."""
    score = 0.0
    for u in range(len(work.links)):
        demand, played = problem.demands[frame, u], work.covariances[u]
        suppress_interference(
            work.links[u], work.covariances, u, work.noise[u], work.channels[u], work.scratch
        )
        rate_nats = measure_rate(work.channels[u], played, work.gram, work.scratch)
        power_w = trace(played, played.shape[1])
        loss = (
            power_w
            - built_in_utility(demand["utility"], rate_nats, demand["target_nats"], demand["tolerance"])[0]
        )
        work.measures[0, u], work.measures[1, u], work.measures[2, u] = power_w, rate_nats, loss
        score += loss / problem.nominal_power_w[frame, u]
    return score


@helper
def _improve(problem: _Problem, frame: int, step: float, costs: Array, work: _Work) -> None:
    """All connections move towards their best response to the prices, at once."""
    n, m = work.links.shape[3:]
    write_prices(work.links, work.covariances, work.noise, costs, math.inf, work.prices, work.scratch)
    for u in range(len(work.links)):
        nominal_w = problem.nominal_power_w[frame, u]
        for group in range(len(work.gram)):
            gram(work.channels[u, group], work.gram[group], n, m)
        scale_and_shift(work.prices[u], nominal_w, 1.0, work.metric, m)
        demand, caps_w = problem.demands[frame, u], problem.caps_w[u]
        level_w = respond(work.gram, work.metric, demand, caps_w, work.filling, work.response)
        costs[u] += step * (level_w / nominal_w - costs[u])
        scale_and_shift(work.covariances[u], 1.0 - step, 0.0, work.covariances[u], m)
        accumulate(work.covariances[u], step, work.response, m, m)


@helper
def _keep(frame: int, costs: Array, work: _Work, out: Coordination) -> None:
    for u in range(len(costs)):
        unpack_matrices(work.covariances[u], out.covariances[frame, u])
        out.power_w[frame, u], out.rate_nats[frame, u] = work.measures[0, u], work.measures[1, u]
        out.loss[frame, u], out.nat_costs[frame, u] = work.measures[2, u], costs[u]


@kernel
def _coordinate_all(problem: _Problem, work: _Work, costs: Array, out: Coordination) -> None:
    """`out` comes in as the start. The best round is kept, since a round can be worse than the last."""
    for frame in range(len(problem.links)):
        for u in range(len(costs)):
            pack_matrices(out.covariances[frame, u], work.covariances[u])
            costs[u] = out.nat_costs[frame, u]
            for v in range(len(costs)):
                pack_matrices(problem.links[frame, u, v], work.links[u, v])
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
            _improve(problem, frame, step, costs, work)


def _allocate(users: int, count: int, n: int, m: int) -> _Work:
    groups = packs.groups(count)
    covariances, prices = packs.zeros((2, users, groups, m, m))
    own_gram, metric, response = packs.zeros((3, groups, m, m))
    return _Work(
        links=packs.zeros((users, users, groups, n, m)),
        noise=packs.to_blocks(np.ones((users, count, 1, 1))),
        covariances=covariances,
        prices=prices,
        channels=packs.zeros((users, groups, n, m)),
        gram=own_gram,
        metric=metric,
        response=response,
        scratch=price_scratch(n, m),
        filling=Filling.allocate(count, m),
        measures=np.zeros((3, users)),
    )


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

    Returns:
        The covariances, and what they achieve.
    """
    own_links = np.array(checked_links(links), complex, order="C")
    frames, users, _, count, n, m = own_links.shape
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
    _coordinate_all(problem, _allocate(users, count, n, m), np.zeros(users), out)
    return out
