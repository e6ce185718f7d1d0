"""A barrier method with Newton steps for `FixedProblems`. Episodes step together, each by its own lengths.

The Hessian is one block a subcarrier plus one rank a frame, so a step is cheap whichever of the two is
numerous.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mxl_gym.control.fixed_problems import FixedProblems, Point, SmoothCost, powers_and_total_w, rows_of
from mxl_gym.control.hermitian import adjoint, from_coordinates, identity, product, spectrum, to_coordinates
from mxl_gym.support.arrays import Array

_MOST_STEPS = 400
_SHARES = 0.4 ** np.arange(30)  # of a step's longest length, which are tried in turn
_STALLED_SHARE = 5e-4  # near the end, a step that must be cut to this descends by rounding alone
_ROUNDING = 1e-17  # so does one that gains less than this share of the loss
# The barrier's weight falls when a step promises less than so many times it. Only a certificate needs a point
# that is close to the central path.
_ROUGH, _CLOSE, _WEIGHT_FACTOR = 50.0, 0.01, 0.1


class _Step(NamedTuple):
    """Newton's, in E episodes."""

    direction: Array  # in Q, (E, K, M, M)
    changes: Array  # (E, K M + K + 1): of all that the barrier keeps positive, as shares of it
    spend_w: Array  # (E,): the change of the total power
    decrease: Array  # (E,): what it promises


class _Schedule(NamedTuple):
    """Each (E,)."""

    scale_w: Array  # about the power of the solution
    weight_w: Array  # of the barrier


@cache
def _basis(m: int) -> Array:
    """(M^2, M, M): the Hermitian matrices whose weights are the coordinates."""
    return from_coordinates(np.eye(m * m).reshape(m * m, m, m))


def _solve_low_rank(blocks: Array, columns: Array, right: Array) -> Array:
    """Solve (blockdiag(blocks) + columns columns^T) x = right, in the smaller of its two dimensions.

    They are (E, K, S, S), (E, K S, rank) and (E, K, S), and x is like the last.
    """
    (episodes, count, side), rank = right.shape, columns.shape[-1]
    if count * side <= rank:
        matrix = columns @ columns.mT
        np.einsum("ekakb->ekab", matrix.reshape(episodes, count, side, count, side))[...] += blocks
        return np.linalg.solve(matrix, right.reshape(episodes, -1, 1)).reshape(right.shape)
    inverse_root = np.linalg.inv(np.linalg.cholesky(blocks))
    columns = (inverse_root @ columns.reshape(*right.shape, rank)).reshape(columns.shape)
    scaled = (inverse_root @ right[..., None]).reshape(episodes, -1, 1)
    scaled -= columns @ np.linalg.solve(np.eye(rank) + columns.mT @ columns, columns.mT @ scaled)
    return (inverse_root.mT @ scaled.reshape(*right.shape, 1))[..., 0]


def _rate_curvature(moments: Array, m: int) -> Array:
    """sum_t slope_t tr(D E_a D E_b), from the second `moments` of D's coordinates. Both are (E, K, S, S)."""
    flat_basis, shape = _basis(m).reshape(m * m, -1), moments.shape

    def on_both_sides(matrices: Array, factor: Array) -> Array:
        for _ in range(2):  # F^T X F, in one product for all subcarriers
            matrices = (matrices.reshape(shape[0], -1, m * m) @ factor).reshape(shape).mT
        return matrices

    products = on_both_sides(moments, flat_basis).reshape(*shape[:2], m, m, m, m)
    return on_both_sides(np.moveaxis(products, 2, -1), flat_basis.T).real


def _newton_step(problems: FixedProblems, point: Point, cost: SmoothCost, weight_w: Array) -> _Step:
    """It is found as Q^(1/2) X Q^(1/2), where the barrier's Hessian stays well conditioned."""
    episodes, frames, count, m = len(weight_w), problems.frames, problems.count, problems.m
    side, diagonal, weight_w = m * m, identity(m).ravel(), weight_w[:, None, None]
    norms = 2.0 - diagonal  # tr(A B) counts off-diagonal coordinates twice
    root = np.linalg.cholesky(point.covariance)[:, :, None]
    moves = to_coordinates(product(product(root, _basis(m)), adjoint(root))).reshape(-1, count, side, side)
    rate_gradients = np.moveaxis(point.rate_gradients.reshape(episodes, frames, count, side), 1, -1)
    columns = np.empty((episodes, count, side, frames + 1))  # one a frame, and the power limit's
    slopes = np.matmul(moves * norms, rate_gradients, out=columns[..., :frames])
    weighted = slopes * (cost.slope / frames)[:, None, None]

    spends, slacks_w = moves @ diagonal, problems.slacks_w(point.covariance)
    cap_prices, limit_price = np.split(weight_w / slacks_w[..., None], [count], axis=1)
    gradient = spends * (1.0 + cap_prices + limit_price) - weight_w * diagonal - weighted.sum(axis=-1)

    blocks = _rate_curvature(weighted @ slopes.mT / np.outer(norms, norms), m)
    cap_rows = spends / np.sqrt(weight_w) * cap_prices
    blocks += weight_w[..., None] * np.diag(norms) + cap_rows[..., None] * cap_rows[..., None, :]
    slopes *= np.sqrt(cost.curvature / frames)[:, None, None]
    columns[..., frames] = spends / np.sqrt(weight_w) * limit_price

    step = _solve_low_rank(blocks, columns.reshape(episodes, count * side, -1), -gradient)
    stretches = spectrum(from_coordinates(step.reshape(point.covariance.shape)))[0].reshape(episodes, -1)
    direction = from_coordinates((step[..., None] * moves).sum(axis=2).reshape(point.covariance.shape))
    spends_w = powers_and_total_w(direction)
    decrease = -(gradient * step).reshape(episodes, -1).sum(axis=1)
    if not np.isfinite(decrease).all():
        raise np.linalg.LinAlgError("the Hessian is singular")
    return _Step(direction, np.column_stack([stretches, -spends_w / slacks_w]), spends_w[:, -1], decrease)


def _take_step(
    problems: FixedProblems, point: Point, cost: SmoothCost, step: _Step, weight_w: Array
) -> Array:
    """Move `point` and `cost` in place, by the first length that descends. Returns its share, or 0."""
    longest = np.minimum(1.0, 0.9 / np.maximum(-step.changes.min(axis=1), 1e-9))
    rows, shares = np.arange(len(longest)), np.zeros(len(longest))
    for share in _SHARES:
        own, length = rows_of(step, shares == 0), share * longest[rows]
        moved = point.covariance[rows] + length[:, None, None, None] * own.direction
        trial = problems.visit(point.episodes[rows], moved)
        trial_cost = problems.cost(trial, weight_w[rows] * problems.frames)
        rise = length * own.spend_w + (trial_cost.value - cost.value[rows]).mean(axis=1)
        rise -= weight_w[rows] * np.log1p(length[:, None] * own.changes).sum(axis=1)
        descends = rise <= -0.05 * length * own.decrease
        for kept, found in zip(
            (*point, *cost), (*rows_of(trial, descends), *rows_of(trial_cost, descends)), strict=True
        ):
            kept[rows[descends]] = found
        shares[rows[descends]], rows = share, rows[~descends]
        if not len(rows):
            break
    return shares


def _follow(problems: FixedProblems, point: Point, schedule: _Schedule, steps_left: int) -> None:
    frames, terms = problems.frames, problems.frames + problems.count * problems.m
    while len(point.episodes):
        scale_w, weight_w = schedule
        cost = problems.cost(point, weight_w * frames)
        try:
            step = _newton_step(problems, point, cost, weight_w)
        except np.linalg.LinAlgError:  # one has reached the limit of double precision; the others go on
            problems.certify(point, cost)
            if len(weight_w) > 1:
                for is_own in np.eye(len(weight_w), dtype=bool):
                    _follow(problems, rows_of(point, is_own), rows_of(schedule, is_own), steps_left)
            return
        shares = _take_step(problems, point, cost, step, weight_w)
        is_near_the_end = weight_w * terms < 100 * problems.relative_gap * scale_w
        has_moved = (shares > _STALLED_SHARE * is_near_the_end) & (
            shares * step.decrease > _ROUNDING * scale_w
        )
        decrease = np.where(has_moved, step.decrease, 0.0)
        if is_near_the_end.any():
            problems.certify(rows_of(point, is_near_the_end), rows_of(cost, is_near_the_end))
        weight_w[decrease < np.where(is_near_the_end, _CLOSE, _ROUGH) * weight_w] *= _WEIGHT_FACTOR
        steps_left -= 1
        is_over = problems.is_solved(point.episodes) | (weight_w < 1e-15 * scale_w) | (steps_left == 0)
        if is_over.any():
            last = rows_of(point, is_over)
            problems.certify(last, problems.cost(last, weight_w[is_over] * frames))
            point, schedule = rows_of(point, ~is_over), rows_of(schedule, ~is_over)


def follow_barrier(problems: FixedProblems, start: Point, scale_w: Array) -> None:
    """Damped Newton steps on the smoothed loss plus a log-barrier whose weight falls.

    Args:
        problems: which keep the best that is found.
        start: strictly inside the feasible set. It is overwritten.
        scale_w: about the power of each solution, (E,).
    """
    weight_w = scale_w / (problems.frames + problems.count * problems.m)
    _follow(problems, start, _Schedule(scale_w, weight_w), _MOST_STEPS)
