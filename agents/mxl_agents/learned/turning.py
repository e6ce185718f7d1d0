"""What lets `learned-team` turn a mode's direction, and not only set its power.

Past channels, past metrics and the last covariance are written in the basis of the forecast's modes. Their
diagonals describe each mode. Their other entries are the *turns*: where they would have had that mode point.
The network weighs the turns by real numbers, so no choice of basis changes what it plays.
"""

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.forecast_filling import Outlook
from mxl_agents.learned import history
from mxl_agents.learned.columns import Plan
from mxl_agents.learned.layout import MEAN_WEIGHTS, TURN_LAGS
from mxl_gym import Feedback, Seat
from mxl_gym.control import from_spectrum, identity
from mxl_gym.support import Array

_USED = [*range(TURN_LAGS), TURN_LAGS + 1]  # of a history: its lags, and the middle one of its running means
_LEAST_SNR = 0.05  # at a mode's share of the nominal power


def empty_memory(seat: Seat, count: int) -> Memory:
    """Histories of complex matrices, as pairs of real numbers."""
    m = seat.tx_antennas
    return {
        name: np.zeros((count, TURN_LAGS + len(MEAN_WEIGHTS), seat.subcarriers, m, 2 * m))
        for name in ("grams", "metrics")
    }


def _past(name: str, newest: Array, feedback: Feedback, memory: Memory) -> Array:
    """(E, K, TURN_LAGS + 1, M, M)."""
    kept = history.remember(memory, name, newest.view(float), memory["reports"], feedback.fresh)
    return kept.view(complex)[:, _USED].swapaxes(1, 2)


def _in_basis(matrices: Array, basis: Array) -> Array:
    """B^H A B for Hermitian A, (E, K, F, M, M), in two products for all F."""
    stacked = (*basis.shape[:2], -1, basis.shape[-1])
    half = (matrices.reshape(stacked) @ basis).reshape(matrices.shape).conj().mT
    return (half.reshape(stacked) @ basis).reshape(matrices.shape)


def describe(
    feedback: Feedback, memory: Memory, outlook: Outlook, plan: Plan, share_w: Array
) -> tuple[Array, Array]:
    """More columns, (E, K, M, TURNING_FEATURES), and I followed by the turns, (E, K, 1 + TURNS, M, M)."""
    assert outlook.metric
    unit, metric = identity(outlook.gains.shape[-1]), from_spectrum(*outlook.metric)
    planned_w = (share_w[:, 0, 0] * np.exp(np.minimum(plan.need, plan.ceiling)))[:, None, None, None]
    gains, vectors = outlook.channel.reported
    grams = _past("grams", from_spectrum(share_w * gains, vectors), feedback, memory)
    metrics = _past("metrics", feedback.metric, feedback, memory)
    played = metric @ feedback.covariance @ metric / planned_w  # since C D is the inverse of D^H
    past = _in_basis(np.concatenate([grams, metrics, played[:, :, None]], axis=2), outlook.directions)

    # What the forecast has on the diagonal of each, with a floor that keeps a dead mode's ratios finite.
    snrs, shares = share_w * outlook.gains + _LEAST_SNR, plan.shares + 0.1
    usual = np.stack([*[snrs] * len(_USED), *[np.ones_like(snrs)] * len(_USED), shares], axis=2)
    floors = np.repeat([_LEAST_SNR, 1e-6, 0.1], [len(_USED), len(_USED), 1])[:, None]
    changes = np.log((np.maximum(np.einsum("...ii->...i", past).real, 0.0) + floors) / usual)
    turns = past * (1 - unit) / (usual[..., :, None] + usual[..., None, :])
    turns /= 1 + np.abs(turns)

    sizes = np.sqrt(np.abs(turns).sum(axis=-2))
    planned_snr = np.log(snrs * planned_w[..., 0] / share_w)[:, :, None] / 2
    power_for_cost = np.log((np.abs(outlook.directions) ** 2).sum(axis=-2))[:, :, None] / 3
    described = np.concatenate([np.arcsinh(3 * changes), 3 * sizes, planned_snr, power_for_cost], axis=2).mT
    identities = np.broadcast_to(unit, turns[:, :, :1].shape)
    return described, np.concatenate([identities, turns], axis=2, dtype=np.complex64)
