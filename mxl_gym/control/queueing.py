"""The best plan for a queue whose channels and arrivals are known.

A water level is also the price of a nat. Where a nat could be sent now or later, the best plan pays the same
either way, so its level falls by the holding cost from frame to frame. A level therefore says how much this
and all later frames send, and so which backlog it is right for. The plan finds the level for its backlog.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.control import checks
from mxl_gym.control.utility import Objective
from mxl_gym.control.waterfilling import mode_powers
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

_LEAST_GAIN = 1e-100
_HALVINGS = 60
_MATCH = 1e-11  # of the backlog: how nearly a level must be right for it


class QueuePlan(NamedTuple):
    """What the offline optimum does in each of T frames. Every field is (T,).

    Attributes:
        power_w: its power.
        served_nats: what it sends.
        dropped_nats: what it drops.
        backlog_nats: what waits after the frame.
        loss: in W. It drops what it cannot send in time, so nothing is left to charge at the end.
    """

    power_w: Array
    served_nats: Array
    dropped_nats: Array
    backlog_nats: Array
    loss: Array


class _Problem(NamedTuple):
    log_gains: Array  # (T, modes)
    most_nats: Array  # (T, modes): at the level lambda, within the power limits
    arrived_nats: Array
    tolerance: float
    holding_w: float  # for a nat and a frame
    buffer_nats: float


@helper
def _mode_nats(problem: _Problem, frame: int, mode: int, log_level: float) -> float:
    return min(max(log_level + problem.log_gains[frame, mode], 0.0), problem.most_nats[frame, mode])


@helper
def _rate_nats(problem: _Problem, frame: int, level_w: float) -> float:
    log_level, nats = math.log(level_w), 0.0
    for mode in range(problem.log_gains.shape[1]):
        nats += _mode_nats(problem, frame, mode, log_level)
    return nats


@helper
def _backlog_for(problem: _Problem, first: int, level_w: float) -> float:
    """The backlog before frame `first` for which this level is right.

    It is b(t) = rate(t) + clip(b(t + 1) - arrivals(t), 0, buffer - arrivals(t)). Such steps compose to
    clip(b + shift, least, most), so the future is read only until `least` and `most` meet.
    """
    shift, least, most = 0.0, 0.0, math.inf
    for frame in range(first, len(problem.arrived_nats)):
        if level_w <= 0.0 or least >= most:
            break
        rate_nats, arrived_nats = _rate_nats(problem, frame, level_w), problem.arrived_nats[frame]
        lowest = shift + rate_nats
        highest = lowest + max(problem.buffer_nats - arrived_nats, 0.0)
        least, most = min(max(lowest, least), most), min(max(highest, least), most)
        shift, level_w = lowest - arrived_nats, level_w - problem.holding_w
    return least


@helper
def _level_for(problem: _Problem, frame: int, backlog_nats: float, guess_w: float) -> float:
    if guess_w > 0.0 and abs(_backlog_for(problem, frame, guess_w) - backlog_nats) <= _MATCH * backlog_nats:
        return guess_w
    low_w, high_w = 0.0, problem.tolerance  # dropping costs no more than that
    if _backlog_for(problem, frame, high_w) <= backlog_nats:
        return high_w
    for _ in range(_HALVINGS):
        middle_w = 0.5 * (low_w + high_w)
        if _backlog_for(problem, frame, middle_w) < backlog_nats:
            low_w = middle_w
        else:
            high_w = middle_w
    return high_w


@kernel
def _plan(problem: _Problem, plan: QueuePlan) -> None:
    backlog_nats = level_w = 0.0
    for frame in range(len(problem.arrived_nats)):
        level_w -= problem.holding_w
        if backlog_nats > 0.0:
            level_w = _level_for(problem, frame, backlog_nats, level_w)
            for mode in range(problem.log_gains.shape[1]):
                nats = _mode_nats(problem, frame, mode, math.log(level_w))
                plan.served_nats[frame] += nats
                plan.power_w[frame] += math.expm1(nats) * math.exp(-problem.log_gains[frame, mode])
            plan.served_nats[frame] = min(plan.served_nats[frame], backlog_nats)
        waiting_nats = backlog_nats - plan.served_nats[frame] + problem.arrived_nats[frame]
        worth_keeping_nats = _backlog_for(problem, frame + 1, problem.tolerance - problem.holding_w)
        backlog_nats = min(waiting_nats, worth_keeping_nats, problem.buffer_nats)
        plan.backlog_nats[frame], plan.dropped_nats[frame] = backlog_nats, waiting_nats - backlog_nats
        charge_w = problem.holding_w * backlog_nats + problem.tolerance * plan.dropped_nats[frame]
        plan.loss[frame] = plan.power_w[frame] + charge_w


def queue_plan(
    gains: ArrayLike,
    arrived_nats: ArrayLike,
    *,
    tolerance: float,
    holding_cost: float,
    buffer_nats: float,
    max_power_w: float,
    caps_w: ArrayLike | None = None,
) -> QueuePlan:
    r"""The offline optimum of the queue task, from an empty buffer. It solves the convex problem

    .. math::

        \min \sum_t \left(\operatorname{tr} Q_t + h \lambda b_{t+1} + \lambda d_t\right) + \lambda b_T
        \quad \text{with} \quad b_{t+1} = b_t - s_t + a_t - d_t \in [0, B], \quad
        0 \le s_t \le \min(R_t, b_t), \quad d_t \ge 0

    Unlike an agent, it may discard data before the buffer is full. That makes the problem
    convex, and its loss a bound on any agent's for these channels.

    Args:
        gains: the eigenvalues of each frame's :math:`H^H H`, (T, K, M) in 1/W.
        arrived_nats: a, (T,).
        tolerance: :math:`\lambda` in W/nat.
        holding_cost: h, as in `mxl_gym.Queue`.
        buffer_nats: the buffer's size B.
        max_power_w: the power limit.
        caps_w: a spectral mask, (K,).

    Returns:
        Each frame's power, service and loss.
    """
    gains = np.maximum(checks.finite("gains", gains, ("T", "K", "M"), real=True), _LEAST_GAIN, dtype=float)
    arrived = np.array(checks.amounts("arrived_nats", arrived_nats), float)
    if arrived.shape != gains.shape[:1]:
        raise InputError(f"arrived_nats must have shape ({len(gains)},), like the gains, not {arrived.shape}")
    tolerance = checks.one_amount("tolerance", tolerance, positive=True)
    most_w = mode_powers(
        gains,
        Objective(target_nats=1e9, tolerance=tolerance),
        checks.one_amount("max_power_w", max_power_w, positive=True),
        None if caps_w is None else checks.one_mask(caps_w, gains.shape[1]),
    )
    problem = _Problem(
        log_gains=np.ascontiguousarray(np.log(gains).reshape(len(gains), -1)),
        most_nats=np.ascontiguousarray(np.log1p(most_w * gains).reshape(len(gains), -1)),
        arrived_nats=arrived,
        tolerance=tolerance,
        holding_w=tolerance * checks.one_amount("holding_cost", holding_cost),
        buffer_nats=checks.one_amount("buffer_nats", buffer_nats),
    )
    plan = QueuePlan(*np.zeros((len(QueuePlan._fields), len(gains))))
    _plan(problem, plan)
    return plan
