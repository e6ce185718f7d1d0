"""What `learned` remembers of past reports, as numbers that no change of antenna basis alters.

A report's Gram matrices G are kept as log(I + q G), the nats that a mode's nominal power q would carry.
A least-squares filter forecasts the next such matrix. Each eigenmode of the forecast becomes one token,
described by how past reports look along it.
"""

from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Memory, pushed, where
from mxl_agents.baselines.flat_model import log_sinr
from mxl_gym import Feedback, Seat
from mxl_gym.arrays import Array
from mxl_gym.control import Objective
from mxl_gym.control.hermitian import from_coordinates, from_spectrum, spectrum, to_coordinates
from mxl_gym.control.waterfilling import mode_powers

_MATRIX_LAGS, _NEED_LAGS = 8, 16
_AVERAGING = np.array([0.3, 0.08, 0.01])  # the weight of the newest report in each running mean
_VARIANCE_AVERAGING = 0.05
_FIT_AVERAGING = 0.02
_RIDGE = 20.0  # as many matrix entries that say the last report is the best forecast
_TIE_BREAK = 0.002  # of the long-run mean, which fixes a basis where the forecast has a null space
_LOG_RANGE = 8.0

# The layout of the two feature arrays: deviations, which the network weighs, come first.
MODE_DEVIATIONS = _MATRIX_LAGS + len(_AVERAGING)
_FILTER_TAPS = MODE_DEVIATIONS - 1
MODE_SHARE, MODE_CAP = MODE_DEVIATIONS, MODE_DEVIATIONS + 1
MODE_FEATURES = 2 * MODE_DEVIATIONS + 8
LINK_DEVIATIONS = _NEED_LAGS + len(_AVERAGING)
NEED, CEILING, HEADROOM, SPREAD = range(LINK_DEVIATIONS, LINK_DEVIATIONS + 4)
LINK_FEATURES = 2 * LINK_DEVIATIONS + _FILTER_TAPS + 23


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
        "expected_need": np.zeros(count),
        "moments": np.zeros((count, _FILTER_TAPS, _FILTER_TAPS + 1)),
        "variances": np.zeros((count, 8)),
    }


def _remember(memory: Memory, name: str, newest: Array, fresh: Array) -> Array:
    """Update a quantity's lags and running means, and return both, the newest first."""
    reports, means = memory["reports"], memory[f"mean_{name}"]
    lags = where(fresh, where(reports == 1, newest[:, None], pushed(memory[name], newest)), memory[name])
    weights = fresh[:, None] * np.maximum(_AVERAGING, 1 / np.maximum(reports, 1)[:, None])
    means = means + weights.reshape(*weights.shape, *[1] * (newest.ndim - 1)) * (newest[:, None] - means)
    memory[name], memory[f"mean_{name}"] = lags, means
    return np.concatenate([lags, means], axis=1)


def _forecast(memory: Memory, newest: Array, fresh: Array, norms: Array) -> tuple[Array, Array, Array]:
    """Remember the newest matrices, and predict the next by one least-squares filter for all their entries.

    Returns the history, the prediction and the filter's weights.
    """

    def deviations(history: Array) -> Array:
        return ((history[:, 1:] - history[:, :1]) * np.sqrt(norms)).reshape(
            len(fresh), history.shape[1] - 1, -1
        )

    before = deviations(
        np.concatenate([memory["matrices"], memory["mean_matrices"], newest[:, None]], axis=1)
    )
    moments = (1 - _FIT_AVERAGING) * memory["moments"] + before[:, :-1] @ before.mT
    memory["moments"] = moments = where(fresh, moments, memory["moments"])
    history, squares = _remember(memory, "matrices", newest, fresh), moments[..., :-1]
    share = _RIDGE / (newest[0].size * np.clip(memory["reports"], 1, 1 / _FIT_AVERAGING))
    ridge = share * squares[:, 0, 0] + 1e-9 * (1 + np.einsum("bii->b", squares))
    weights = np.linalg.solve(squares + ridge[:, None, None] * np.eye(_FILTER_TAPS), moments[..., -1:])
    weights = weights[..., 0].clip(-3.0, 3.0)
    return (
        history,
        history[:, 0] + np.einsum("bj,bjkc->bkc", weights, history[:, 1:] - history[:, :1]),
        weights,
    )


def _log_total(powers_w: Array, feedback: Feedback) -> Array:
    relative = powers_w.sum(axis=(1, 2)) / feedback.nominal_power_w
    return np.log(relative.clip(np.exp(-_LOG_RANGE), np.exp(_LOG_RANGE)))


def _needed_w(seat: Seat, feedback: Feedback, gains: Array) -> Array:
    """The least powers that meet the target, whatever their price."""
    most_w = np.exp(_LOG_RANGE) * feedback.nominal_power_w
    return mode_powers(gains, Objective(feedback.target_nats, 1e30), most_w, seat.caps_w)


def _anchors(seat: Seat, feedback: Feedback, gains: Array, heard: Array) -> tuple[Array, Array, Array]:
    """Water-filling on the forecast: the power that meets the target and the most that is worth spending,
    both as log(P / nominal), and the best powers over their mean."""
    has_target = seat.utility == "target"
    price = Objective(feedback.target_nats + 1e9 * has_target, feedback.tolerance, seat.utility)
    worthwhile_w, needed_w = (
        mode_powers(gains, price, seat.max_power_w, seat.caps_w),
        _needed_w(seat, feedback, gains),
    )
    need, ceiling = _log_total(needed_w, feedback), _log_total(worthwhile_w, feedback)
    best_w = where((need < ceiling) & has_target, needed_w, worthwhile_w) * heard[:, None, None] + 1e-30
    return need * heard, np.where(heard, ceiling, 1.0), best_w / best_w.mean(axis=(1, 2), keepdims=True)


def _motion(history: Array) -> list[Array]:
    """The newest first and second differences, and the distance from the long-run mean."""
    step = history[:, 0] - history[:, 1]
    return [step, step - history[:, 1] + history[:, 2], history[:, 0] - history[:, -1]]


def _columns(*columns: Any) -> Array:
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def observe(seat: Seat, feedback: Feedback, memory: Memory) -> View:
    """Take in this frame's observations."""
    (gains, vectors), fresh, m = feedback.modes, feedback.fresh, seat.tx_antennas
    nominal_w, flat = feedback.nominal_power_w, (len(fresh), seat.subcarriers, m * m)
    share_w, norms = nominal_w[:, None, None] / seat.dimensions, (2.0 - np.eye(m)).ravel()  # of tr(A B)
    memory["reports"] = reports = memory["reports"] + fresh
    memory["age"] = np.where(fresh, 0, memory["age"] + 1)
    newest = to_coordinates(from_spectrum(np.log1p(share_w * gains), vectors)).reshape(flat)
    matrices, forecast, taps = _forecast(memory, newest, fresh, norms)
    forecast = (1 - _TIE_BREAK) * forecast + _TIE_BREAK * matrices[:, -1]
    nats, vectors = spectrum(from_coordinates(forecast.reshape(vectors.shape)))
    projectors = to_coordinates(vectors.mT[..., :, None] * vectors.mT[..., None, :].conj())
    past_nats = (projectors.reshape(*gains.shape, -1) * norms) @ matrices.transpose(0, 2, 3, 1)

    need, ceiling, shares = _anchors(seat, feedback, np.expm1(nats.clip(0.0, 200.0)) / share_w, reports > 0)
    target_shift = log_sinr(seat, feedback.target_nats) - log_sinr(seat, seat.target_nats)
    needs = _remember(
        memory, "needs", _log_total(_needed_w(seat, feedback, gains), feedback) - target_shift, fresh
    )
    missed = (needs[:, 0] - memory["expected_need"]) * (reports > 1)
    memory["expected_need"] = need - target_shift

    movements = _columns(*(change**2 @ norms / m for change in _motion(matrices)))
    squares = _columns(*(x**2 for x in _motion(needs)), *movements.mean(axis=1).T, target_shift**2, missed**2)
    weight = fresh * np.maximum(_VARIANCE_AVERAGING, 1 / np.maximum(reports - 1, 1))
    memory["variances"] = variances = memory["variances"] + weight[:, None] * (squares - memory["variances"])
    spread = np.sqrt(variances[:, -1] + 0.01 / np.maximum(reports, 1) ** 3 + 1e-6)
    mode_spread = np.sqrt(variances[:, 3] + 1e-4)[:, None, None, None]

    caps_w = np.full(seat.subcarriers, np.inf if seat.caps_w is None else seat.caps_w)
    caps = np.minimum(caps_w[:, None] / nominal_w[:, None, None], 1e4)
    tightness = 1 / (1 + caps * seat.subcarriers * np.exp(-np.minimum(need, ceiling))[:, None, None])
    surprises = np.moveaxis(np.log1p(movements[:, :, None] / mode_spread**2), -1, 0)
    mode_deviations = past_nats - nats[..., None]
    modes = _columns(shares, caps, nats / 3, np.exp(-nats.clip(0.0)), tightness, *surprises)
    need_deviations = needs - memory["expected_need"][:, None]
    link = _columns(
        need if seat.utility == "target" else _LOG_RANGE,
        ceiling,
        np.log(seat.max_power_w / nominal_w),
        spread,
        *(np.log(variances + 1e-5).T / 4 + 1),
        *(np.log((variances[:, i] + 1e-6) / (variances[:, j] + 1e-6)) for i, j in ((1, 0), (4, 3), (7, 0))),
        *taps.T,
        np.tanh(ceiling - need),
        np.log(feedback.tolerance * seat.dimensions / nominal_w).clip(-5, 5),
        np.log1p(feedback.target_nats / seat.dimensions).clip(0, 2.5),
        1 / np.sqrt(1 + reports),
        reports == 0,
        np.log1p(np.minimum(memory["age"], 20)),
        np.log1p(min(seat.feedback_delay_frames, 20)),
        1 / np.sqrt(seat.dimensions),
    )
    return View(
        _features(mode_deviations, modes, mode_spread),
        _features(need_deviations, link, spread[:, None]),
        vectors,
    )


def _features(deviations: Array, others: Array, spread: Array) -> Array:
    return np.concatenate([deviations, others, np.arcsinh(deviations / spread)], -1, dtype=np.float32)
