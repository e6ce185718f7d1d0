"""The best fixed covariance in hindsight, with a certificate of how close it is."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.control import checks
from mxl_gym.control.barrier import follow_barrier
from mxl_gym.control.fixed_problems import FixedProblems, Point, inner, rows_of
from mxl_gym.control.hermitian import identity
from mxl_gym.control.projection import project_euclidean
from mxl_gym.control.rate import total_power_w
from mxl_gym.control.utility import Objective, leading_shape
from mxl_gym.control.waterfilling import oracle
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import one_blas_thread

_MOST_NEWTON_ENTRIES = 1 << 21  # K M^4; beyond it, first-order steps take over and the gap is wider
_GROUP_ENTRIES = 1 << 18  # of the gradients of the episodes that step together; more leave the cache


class BestFixed(NamedTuple):
    """What `best_fixed` found.

    Attributes:
        covariance: Q, (K, M, M) in W.
        loss: its mean loss per frame, in W.
        gap: a proven error bound, in W: no fixed covariance has a mean loss under loss - gap.
    """

    covariance: Array
    loss: float
    gap: float


def _descend(problems: FixedProblems, point: Point, scale_w: float) -> None:
    """Projected gradient steps in one episode, on a loss that is smoothed less and less."""
    length_w = scale_w / (problems.count * problems.m)
    for width_w in np.repeat(scale_w * np.logspace(-1.5, -4, 6), 25)[:, None]:
        cost = problems.cost(point, width_w)
        problems.certify(point, cost)
        if problems.is_solved(point.episodes).all():
            break
        gradient = problems.gradient(point, cost)
        for _ in range(30):
            moved = project_euclidean(
                point.covariance - length_w * gradient, problems.max_power_w, problems.caps_w
            )
            trial, step = problems.visit(point.episodes, moved), moved - point.covariance
            rise = np.mean(problems.cost(trial, width_w).value - cost.value) + total_power_w(step)
            if rise <= 0.3 * inner(gradient, step):
                point, length_w = trial, 1.3 * length_w
                break
            length_w *= 0.5


def _solve(
    channels: Array, objective: Objective, max_power_w: float, caps_w: ArrayLike | None, relative_gap: float
) -> list[BestFixed]:
    """`best_fixed_of_episodes` for a group, with an objective of (E, T)."""
    episodes, _, count, _, m = channels.shape
    mask_w, per_frame = checks.one_mask(caps_w, count), oracle(channels, objective, max_power_w, caps_w)
    covariances, scale_w = np.zeros((episodes, count, m, m), complex), per_frame.power_w.mean(axis=1)
    losses = bounds = per_frame.loss.mean(axis=1)
    if scale_w.any():
        usable, sending = mask_w > 0, np.flatnonzero(scale_w)
        problems = FixedProblems(channels[:, :, usable], objective, max_power_w, mask_w[usable], relative_gap)
        problems.lower_bound[:], scale_w = bounds, scale_w[sending]
        problems.visit(np.arange(episodes), covariances[:, usable])
        mean = per_frame.covariance.mean(axis=1)[sending][:, usable]
        problems.visit(sending, mean)
        spread_w = np.minimum(scale_w[:, None] / problems.count, problems.caps_w) / m
        start = problems.visit(sending, 0.6 * mean + 0.35 * spread_w[..., None, None] * identity(m))
        is_open = ~problems.is_solved(sending)
        if count * m**4 <= _MOST_NEWTON_ENTRIES:
            follow_barrier(problems, rows_of(start, is_open), scale_w[is_open])
        else:
            for row in np.flatnonzero(is_open):
                _descend(problems, rows_of(start, sending == sending[row]), scale_w[row])
        covariances[:, usable], losses, bounds = problems.covariance, problems.loss, problems.lower_bound
    return list(map(BestFixed, covariances, losses.tolist(), np.maximum(losses - bounds, 0.0).tolist()))


def best_fixed_of_episodes(
    channels: ArrayLike,
    objective: Objective,
    max_power_w: float,
    caps_w: ArrayLike | None = None,
    relative_gap: float = 1e-5,
) -> list[BestFixed]:
    """`best_fixed` of each of E episodes. It gives the same, and is several times quicker than E calls.

    Args:
        channels: the effective channels H, (E, T, K, N, M).
        objective: with values that broadcast to (E, T).
        max_power_w: the power limit.
        caps_w: a spectral mask, (K,).
        relative_gap: the search ends when the certified gap is this share of the loss.
    """
    channels = checks.finite("channels", channels, ("E", "T", "K", "N", "M"))
    episodes, frames, count, _, m = channels.shape
    if leading_shape(objective, channels=(episodes, frames)) != (episodes, frames):
        raise InputError(f"the objective's values must broadcast to {episodes} episodes of {frames} frames")
    max_power_w = checks.one_amount("max_power_w", max_power_w)
    relative_gap = checks.one_amount("relative_gap", relative_gap)
    targets_nats, tolerances = (
        np.broadcast_to(values, (episodes, frames)) for values in (objective.target_nats, objective.tolerance)
    )
    found, size = [], max(_GROUP_ENTRIES // (max(frames, m * m) * count * m * m), 1)
    for group in (slice(first, first + size) for first in range(0, episodes, size)):
        own = Objective(targets_nats[group], tolerances[group], objective.utility)
        with one_blas_thread:
            found += _solve(channels[group], own, max_power_w, caps_w, relative_gap)
    return found


def best_fixed(
    channels: ArrayLike,
    objective: Objective,
    max_power_w: float,
    caps_w: ArrayLike | None = None,
    relative_gap: float = 1e-5,
) -> BestFixed:
    r"""The best single covariance in hindsight, which regret is measured against.

    .. math::

        \arg\min_Q \frac{1}{T} \sum_t \ell(Q; H_t)

    Args:
        channels: the effective channels H, (T, K, N, M).
        objective: with one target and tolerance, or (T,) of them.
        max_power_w: the power limit.
        caps_w: a spectral mask, (K,).
        relative_gap: the search ends when the certified gap is this share of the loss.

    Returns:
        The covariance, its mean loss and the gap.
    """
    channels = checks.finite("channels", channels, ("T", "K", "N", "M"))
    frames = len(channels)
    if leading_shape(objective, channels=(frames,)) != (frames,):
        raise InputError(f"objective must have one target and tolerance, or one for each of {frames} frames")
    return best_fixed_of_episodes(channels[None], objective, max_power_w, caps_w, relative_gap)[0]
