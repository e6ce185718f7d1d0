"""What `learned` remembers of past reports, as numbers that no change of antenna basis alters.

A report's Gram matrices G are kept as log(I + q G), the nats that a mode's nominal power q would carry.
Each eigenmode of the newest report becomes one token, described by how past reports look along it.
"""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory, pushed, where
from mxl_agents.baselines.flat_model import log_sinr
from mxl_gym import Feedback, Seat
from mxl_gym.arrays import Array
from mxl_gym.control import Objective
from mxl_gym.control.hermitian import from_coordinates, from_spectrum, spectrum, to_coordinates
from mxl_gym.control.waterfilling import mode_powers

_MATRIX_LAGS, _NEED_LAGS = 5, 10
_AVERAGING = np.array([0.3, 0.08, 0.01])  # the weight of the newest report in each running mean
_VARIANCE_AVERAGING = 0.05
_TIE_BREAK = 0.02  # of the long-run mean, which fixes a basis where the newest report has a null space
_LOG_RANGE = 8.0

# The layout of the two feature arrays: deviations, which the network weighs, come first.
MODE_DEVIATIONS = _MATRIX_LAGS - 1 + len(_AVERAGING)
MODE_SHARE, MODE_CAP = MODE_DEVIATIONS, MODE_DEVIATIONS + 1
MODE_FEATURES = 2 * MODE_DEVIATIONS + 8
LINK_DEVIATIONS = _NEED_LAGS - 1 + len(_AVERAGING)
NEED, CEILING, HEADROOM, SPREAD = range(LINK_DEVIATIONS, LINK_DEVIATIONS + 4)
LINK_FEATURES = 2 * LINK_DEVIATIONS + 21


class View(NamedTuple):
    modes: Array  # (rows, K, M, MODE_FEATURES)
    link: Array  # (rows, LINK_FEATURES)
    vectors: Array  # (rows, K, M, M): the eigenmodes, as columns


def empty_memory(seat: Seat, count: int) -> Memory:
    matrix = (seat.subcarriers, seat.tx_antennas**2)
    return {
        "reports": np.zeros(count),
        "age": np.zeros(count),
        "matrices": np.zeros((count, _MATRIX_LAGS, *matrix)),
        "mean_matrices": np.zeros((count, len(_AVERAGING), *matrix)),
        "needs": np.zeros((count, _NEED_LAGS)),
        "mean_needs": np.zeros((count, len(_AVERAGING))),
        "variances": np.zeros((count, 7)),
    }


def _remember(memory: Memory, name: str, newest: Array, fresh: Array) -> Array:
    """Update a quantity's lags and running means, and return both, the newest first."""
    reports, means = memory["reports"], memory[f"mean_{name}"]
    lags = where(fresh, where(reports == 1, newest[:, None], pushed(memory[name], newest)), memory[name])
    weights = fresh[:, None] * np.maximum(_AVERAGING, 1 / np.maximum(reports, 1)[:, None])
    means = means + weights.reshape(*weights.shape, *[1] * (newest.ndim - 1)) * (newest[:, None] - means)
    memory[name], memory[f"mean_{name}"] = lags, means
    return np.concatenate([lags, means], axis=1)


def _log_total(powers_w: Array, feedback: Feedback) -> Array:
    return np.log(
        np.clip(powers_w.sum(axis=(1, 2)) / feedback.nominal_power_w, *np.exp([-_LOG_RANGE, _LOG_RANGE]))
    )


def _anchors(seat: Seat, feedback: Feedback, gains: Array) -> tuple[Array, Array, Array]:
    """On the newest report, in log(P / nominal): the power that meets the target, and the most that is
    worth spending. Then the best powers themselves, over their mean."""
    most_w = np.exp(_LOG_RANGE) * feedback.nominal_power_w
    price = Objective(
        feedback.target_nats, feedback.tolerance, "linear" if seat.utility == "target" else seat.utility
    )
    if seat.utility == "target":  # the same as the linear utility, without its search
        price = Objective(feedback.target_nats + 1e9, feedback.tolerance)
    worthwhile_w = mode_powers(gains, price, seat.max_power_w, seat.caps_w)
    needed_w = mode_powers(gains, Objective(feedback.target_nats, 1e30), most_w, seat.caps_w)
    need, ceiling = _log_total(needed_w, feedback), _log_total(worthwhile_w, feedback)
    best_w = where((need < ceiling) & (seat.utility == "target"), needed_w, worthwhile_w) + 1e-30
    heard = np.isfinite(need) & (gains.max(axis=(1, 2)) > 0)
    return need * heard, np.where(heard, ceiling, 1.0), best_w / best_w.mean(axis=(1, 2), keepdims=True)


def _motion(history: Array) -> list[Array]:
    """The newest first and second differences, and the distance from the long-run mean."""
    return [
        history[:, 0] - history[:, 1],
        history[:, 0] - 2 * history[:, 1] + history[:, 2],
        history[:, 0] - history[:, -1],
    ]


def observe(seat: Seat, feedback: Feedback, memory: Memory) -> View:
    """Take in this frame's observations."""
    (gains, vectors), fresh, m = feedback.modes, feedback.fresh, seat.tx_antennas
    count, share_w = len(fresh), feedback.nominal_power_w[:, None, None] / seat.dimensions
    memory["reports"] = reports = memory["reports"] + fresh
    memory["age"] = np.where(fresh, 0, memory["age"] + 1)
    gains = gains * (reports > 0)[:, None, None]
    newest = to_coordinates(from_spectrum(np.log1p(share_w * gains), vectors)).reshape(
        count, seat.subcarriers, -1
    )
    matrices = _remember(memory, "matrices", newest, fresh)

    need, ceiling, shares = _anchors(seat, feedback, gains)
    target_shift = log_sinr(seat, feedback.target_nats) - log_sinr(seat, seat.target_nats)
    needs = _remember(memory, "needs", need - target_shift, fresh)

    vectors = spectrum(
        from_coordinates((matrices[:, 0] + _TIE_BREAK * matrices[:, -1]).reshape(vectors.shape))
    )[1]
    columns, norms = vectors.mT, (2.0 - np.eye(m)).ravel()  # tr(A B) counts off-diagonal coordinates twice
    projectors = to_coordinates(columns[..., :, None] * columns[..., None, :].conj()).reshape(
        *gains.shape, -1
    )
    nats = (projectors * norms) @ matrices.transpose(0, 2, 3, 1)

    movements = np.stack([change**2 @ norms / m for change in _motion(matrices)], axis=-1)
    squares = np.column_stack(
        [*(change**2 for change in _motion(needs)), movements.mean(axis=1), target_shift**2]
    )
    weight = fresh * np.maximum(_VARIANCE_AVERAGING, 1 / np.maximum(reports - 1, 1))
    memory["variances"] = variances = memory["variances"] + weight[:, None] * (squares - memory["variances"])
    spread = np.sqrt(variances[:, 0] + 0.01 / np.maximum(reports, 1) ** 3 + 1e-6)
    mode_spread = np.sqrt(variances[:, 3] + 1e-4)[:, None, None, None]

    caps_w = np.full(seat.subcarriers, np.inf if seat.caps_w is None else seat.caps_w)
    caps = np.minimum(caps_w[:, None] / feedback.nominal_power_w[:, None, None], 1e4)
    log_power = np.minimum(need, ceiling)[:, None, None]
    mode_deviations = nats[..., 1:] - nats[..., :1]
    mode_columns = [
        shares,
        caps,
        nats[..., 0] / 3,
        np.exp(-nats[..., 0]),
        1 / (1 + caps * seat.subcarriers * np.exp(-log_power)),
        *np.moveaxis(np.log1p(movements[:, :, None] / mode_spread**2), -1, 0),
    ]
    modes = [
        mode_deviations,
        np.stack(np.broadcast_arrays(*mode_columns), axis=-1),
        np.arcsinh(mode_deviations / mode_spread),
    ]
    need_deviations = needs[:, 1:] - needs[:, :1]
    link_columns = [
        need if seat.utility == "target" else np.full(count, _LOG_RANGE),
        ceiling,
        np.log(seat.max_power_w / feedback.nominal_power_w),
        spread,
        *(np.log(variances + 1e-5).T / 4 + 1),
        np.log((variances[:, 1] + 1e-6) / (variances[:, 0] + 1e-6)),
        np.log((variances[:, 4] + 1e-6) / (variances[:, 3] + 1e-6)),
        np.tanh(ceiling - need),
        np.log(feedback.tolerance * share_w[:, 0, 0] ** -1).clip(-5, 5),
        np.log1p(feedback.target_nats / seat.dimensions).clip(0, 2.5),
        1 / np.sqrt(1 + reports),
        reports == 0,
        np.log1p(np.minimum(memory["age"], 20)),
        np.log1p(min(seat.feedback_delay_frames, 20)),
        1 / np.sqrt(seat.dimensions),
    ]
    link = [
        need_deviations,
        np.column_stack(np.broadcast_arrays(*link_columns)),
        np.arcsinh(need_deviations / spread[:, None]),
    ]
    return View(
        np.concatenate(modes, -1, dtype=np.float32), np.concatenate(link, -1, dtype=np.float32), vectors
    )
