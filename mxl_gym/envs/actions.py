"""From a covariance to the action that plays it: the inverse of each projection."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.control.hermitian import adjoint, matrix_function, to_coordinates
from mxl_gym.control.projection import EXPONENT_RANGE
from mxl_gym.control.rate import total_power_w
from mxl_gym.control.stations import Stations
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.worlds.connection import Connection

_SLACK = 1e-5  # of the power limit: how far rounding may take a covariance outside the feasible set


def _require_shape(connection: Connection, covariance: Array) -> None:
    shape = (connection.subcarriers, connection.tx_antennas, connection.tx_antennas)
    if covariance.shape[-3:] != shape:
        raise InputError(f"a covariance must have shape {shape}, not {covariance.shape}")


def checked_covariance(connection: Connection, covariance: ArrayLike) -> Array:
    """The covariance as a complex array, if it is feasible."""
    try:
        covariance = np.asarray(covariance, complex)
    except (TypeError, ValueError):
        raise InputError("a covariance must be an array of numbers of shape (K, M, M)") from None
    _require_shape(connection, covariance)
    if not np.isfinite(covariance).all():
        raise InputError("the covariance holds NaN or infinite values")
    slack_w, powers_w = _SLACK * connection.max_power_w, np.einsum("...ii->...", covariance).real
    if np.abs(covariance - adjoint(covariance)).max() > slack_w:
        raise InputError("the covariance is not Hermitian")
    if np.linalg.eigvalsh(covariance).min() < -slack_w:
        raise InputError("the covariance is not positive semidefinite")
    if (power_w := powers_w.sum(axis=-1).max()) > connection.max_power_w + slack_w:
        raise InputError(
            f"the covariance spends {power_w:.6g} W; max_power_w is {connection.max_power_w:.6g}"
        )
    if connection.caps_w is not None and (powers_w > connection.caps_w + slack_w).any():
        raise InputError("the covariance puts more on a subcarrier than subcarrier_cap_w allows")
    return covariance


def require_station_budgets(stations: Stations, covariances: Array) -> None:
    """Of a team's, (..., U, K, M, M)."""
    spent_w = stations.totals(total_power_w(covariances)).reshape(-1, stations.count).max(axis=0)
    if spent_w.max() > stations.power_w * (1 + _SLACK):
        raise InputError(
            f"the covariances of station {spent_w.argmax()} spend {spent_w.max():.6g} W together; "
            f"station_power_w is {stations.power_w:.6g}"
        )


@helper
def _in_box(value: float) -> float:
    """Clipped to [-1, 1]. NaN stays NaN, so that the environment refuses it."""
    return 1.0 if value > 1.0 else -1.0 if value < -1.0 else value


@kernel
def write_scaled(covariances: Array, max_w: Array, nominal_w: Array, actions: Array) -> None:
    """The level is linear up to the nominal power, and in dB from there to the maximum."""
    count, m = covariances.shape[1], covariances.shape[2]
    for row in range(len(actions)):
        blocks, power_w, largest_w = covariances[row], 0.0, 1e-300
        for k in range(count):
            for i in range(m):
                power_w, largest_w = power_w + blocks[k, i, i].real, max(largest_w, blocks[k, i, i].real)
        ratio = power_w / nominal_w[row]
        headroom = max(math.log(max_w[row % len(max_w)] / nominal_w[row]), 1e-30)
        actions[row, 0] = _in_box(ratio - 1.0 if ratio <= 1.0 else math.log(ratio) / headroom)
        for k in range(count):
            for i in range(m):
                for j in range(m):
                    coordinate_w = blocks[k, i, j].real if i <= j else blocks[k, j, i].imag
                    actions[row, 1 + (k * m + i) * m + j] = _in_box(coordinate_w / largest_w - (i == j))


def encode_scaled(covariance: Array, max_w: Array, nominal_power_w: Numbers) -> Array:
    """`encode` for the scaled projection. `max_w` has one limit, or one for each of the last leading axis."""
    batch, shape = covariance.shape[:-3], covariance.shape[-3:]
    nominal_w, actions = np.empty(batch), np.empty((*batch, 1 + math.prod(shape)), np.float32)
    try:
        nominal_w[...] = nominal_power_w
    except (TypeError, ValueError):
        raise InputError(f"nominal_power_w must be one number or numbers of shape {batch}") from None
    flat = np.array(covariance, complex, order="C").reshape(-1, *shape)
    write_scaled(flat, max_w, nominal_w.reshape(-1), actions.reshape(-1, actions.shape[-1]))
    return actions


def _exponential(covariance: Array, max_w: float) -> tuple[Array, Array]:
    """The map never quite reaches zero or full power, so both are approached to within the slack."""
    unused = np.maximum(1.0 - total_power_w(covariance) / max_w, _SLACK / 10)
    floor = np.exp(-2 * EXPONENT_RANGE)
    logarithm = matrix_function(lambda values: np.log(np.maximum(values / max_w, floor)), covariance)
    blocks = to_coordinates(logarithm) / EXPONENT_RANGE + np.eye(covariance.shape[-1])
    return -1.0 - np.log(unused) / EXPONENT_RANGE, blocks


def encode(connection: Connection, covariance: Array, nominal_power_w: Numbers) -> Array:
    """Feasible (..., K, M, M) in W -> float32 actions (..., 1 + K M^2): a level, then the blocks."""
    _require_shape(connection, covariance)
    if connection.projection == "scaled":
        return encode_scaled(covariance, np.array([connection.max_power_w], float), nominal_power_w)
    if connection.projection == "euclidean":
        level, blocks = np.zeros(covariance.shape[:-3]), to_coordinates(covariance) / connection.max_power_w
    else:
        level, blocks = _exponential(covariance, connection.max_power_w)
    action = np.concatenate([level[..., None], blocks.reshape(*level.shape, -1)], axis=-1)
    return action.clip(-1.0, 1.0).astype(np.float32)
