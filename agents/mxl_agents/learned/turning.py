"""What lets `learned-team` turn a mode's direction, and not only set its power.

Past channels, past metrics and the last covariance are written in the basis of the forecast's modes. Their
diagonals describe each mode. Their other entries are the *turns*: where they would have had that mode point.
The network weighs the turns by real numbers, so the antennas' basis does not change what it plays. Where
several modes have no gain, their directions are the eigensolver's choice, and that does.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_agents.baselines.batches import composed, multiplied
from mxl_agents.baselines.forecast_filling import Outlook
from mxl_agents.learned.columns import Heard, Plan
from mxl_agents.learned.history import push
from mxl_agents.learned.layout import MEAN_WEIGHTS, MODE_FEATURES, TURN_LAGS, TURNING_FEATURES, TURNS
from mxl_agents.learned.pricing import Paid, power_for_cost
from mxl_gym import Seat
from mxl_gym.arithmetic import compiled_asinh
from mxl_gym.compiled import agent_helper, lean_helper
from mxl_gym.support import Array

_LENGTH = TURN_LAGS + len(MEAN_WEIGHTS)  # of a history
_USED = (*range(TURN_LAGS), TURN_LAGS + 1)  # its lags, and the middle one of its running means
_LEAST_SNR, _LEAST_COST, _LEAST_SHARE = 0.05, 1e-6, 0.1  # floors that keep a dead mode's ratios finite
_FLOORS = np.repeat([_LEAST_SNR, _LEAST_COST, _LEAST_SHARE], [len(_USED), len(_USED), 1])  # for each turn


class Histories(NamedTuple):
    """Each is (E, lags and means, K, M, M)."""

    grams: Array  # at a mode's share of the nominal power
    metrics: Array


def no_histories(seat: Seat, count: int) -> Histories:
    """For `count` episodes that have heard nothing."""
    shape = count, _LENGTH, seat.subcarriers, seat.tx_antennas, seat.tx_antennas
    return Histories(np.zeros(shape, complex), np.zeros(shape, complex))


@agent_helper
def remember(
    past: Histories, heard: Heard, paid: Paid, reported: tuple[Array, Array], nominal_w: Array
) -> None:
    """Put this frame's metric, and the channel with the `reported` modes, into the `past`."""
    (count, subcarriers, m), size = reported[0].shape, paid.metric[0].size
    grams = composed(*reported).reshape(count, size)
    for row in range(count):
        for entry in range(size):
            grams[row, entry] *= nominal_w[row] / (subcarriers * m)
    for history, newest in ((past.grams, grams), (past.metrics, paid.metric.reshape(count, size))):
        push(history.reshape(count, _LENGTH, size), newest, heard.reports, heard.fresh)


@lean_helper
def _write_in_basis(matrix: Array, basis: Array, scale: float, half: Array, out: Array) -> None:
    """The upper triangle of `scale` B^H A B. All are (M, M), and `half` is room for A B."""
    m = len(matrix)
    for j in range(m):
        for i in range(m):
            entry = 0j
            for p in range(m):
                entry += matrix[i, p] * basis[p, j]
            half[i, j] = entry
        for i in range(j + 1):
            entry = 0j
            for p in range(m):
                entry += basis[p, i].conjugate() * half[p, j]
            out[i, j] = scale * entry


@lean_helper
def _write_turns(past: Array, usual: Array, columns: Array, turns: Array) -> None:
    """Of one subcarrier's `past`, (TURNS, M, M), on whose diagonals the forecast has `usual`, (TURNS, M)."""
    for source in range(TURNS):
        floor = _FLOORS[source]
        for j in range(past.shape[1]):
            change = (max(past[source, j, j].real, 0.0) + floor) / (usual[source, j] + floor)
            columns[j, source] = compiled_asinh(3 * math.log(change))
            for i in range(j):
                entry = past[source, i, j]
                size = math.sqrt(entry.real**2 + entry.imag**2)
                scale = 1 / (usual[source, i] + usual[source, j] + 2 * floor + size)
                turns[source, i, j], turns[source, j, i] = scale * entry, scale * entry.conjugate()
                columns[i, TURNS + source] += scale * size
                columns[j, TURNS + source] += scale * size
        for j in range(past.shape[1]):
            columns[j, TURNS + source] = 3 * math.sqrt(columns[j, TURNS + source])


@agent_helper
def describe(
    histories: Histories, paid: Paid, outlook: Outlook, plan: Plan, nominal_w: Array, modes: Array
) -> tuple[Array, Array]:
    """The `modes` with TURNING_FEATURES more columns, and I and then the turns, (E, K, 1 + TURNS, M, M)."""
    (count, subcarriers, m), directions = outlook.gains.shape, outlook.directions
    assert outlook.metric is not None
    inverses = multiplied(composed(*outlook.metric), directions)  # C D is the inverse of D^H
    columns = np.zeros((count, subcarriers, m, MODE_FEATURES + TURNING_FEATURES), np.float32)
    turns = np.zeros((count, subcarriers, 1 + TURNS, m, m), np.complex64)
    past, usual = np.empty((TURNS + 1, m, m), np.complex128), np.empty((TURNS, m))
    for row in range(count):
        share_w, level = nominal_w[row] / (subcarriers * m), min(plan.need[row], plan.ceiling[row])
        for k in range(subcarriers):
            basis, own, half = directions[row, k], columns[row, k], past[TURNS]
            for place, lag in enumerate(_USED):
                _write_in_basis(histories.grams[row, lag, k], basis, 1.0, half, past[place])
                _write_in_basis(histories.metrics[row, lag, k], basis, 1.0, half, past[len(_USED) + place])
            _write_in_basis(
                paid.covariance[row, k], inverses[row, k], math.exp(-level) / share_w, half, past[TURNS - 1]
            )
            for i in range(m):
                for place in range(len(_USED)):
                    usual[place, i] = share_w * outlook.gains[row, k, i]
                    usual[len(_USED) + place, i] = 1 - _LEAST_COST  # so 1 with its floor
                usual[-1, i], turns[row, k, 0, i, i] = plan.shares[row, k, i], 1.0
                for column in range(MODE_FEATURES):
                    own[i, column] = modes[row, k, i, column]
                own[i, -2] = (math.log(usual[0, i] + _LEAST_SNR) + level) / 2
                own[i, -1] = math.log(power_for_cost(basis, i)) / 3
            _write_turns(past, usual, own[:, MODE_FEATURES:], turns[row, k, 1:])
    return columns, turns
