"""From a covariance to the action that plays it: the inverse of each projection."""

from typing import Any

import numpy as np

from mxl_gym.arrays import Array
from mxl_gym.control.hermitian import adjoint, matrix_function, to_coordinates
from mxl_gym.control.projection import EXPONENT_RANGE
from mxl_gym.control.rate import total_power_w
from mxl_gym.errors import InputError
from mxl_gym.network.world import Connection

_SLACK = 1e-5  # of the power limit: how far rounding may take a covariance outside the feasible set


def action_size(connection: Connection) -> int:
    return 1 + connection.dimensions * connection.tx_antennas


def checked_covariance(connection: Connection, covariance: Any) -> Array:
    """The covariance as a complex array, if it is feasible."""
    shape = (connection.subcarriers, connection.tx_antennas, connection.tx_antennas)
    try:
        covariance = np.asarray(covariance, complex)
    except (TypeError, ValueError):
        raise InputError(f"a covariance must be an array of numbers of shape {shape}") from None
    if covariance.shape[-3:] != shape:
        raise InputError(f"a covariance must have shape {shape}, not {covariance.shape}")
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


def encode(connection: Connection, covariance: Array, nominal_power_w: Any) -> Array:
    """Feasible (..., K, M, M) in W -> float32 actions (..., 1 + K M^2)."""
    max_w, power_w = connection.max_power_w, total_power_w(covariance)
    identity = np.eye(connection.tx_antennas)
    if connection.projection == "scaled":
        ratio = np.maximum(power_w / nominal_power_w, 0.0)
        above = np.log(np.maximum(ratio, 1.0)) / np.maximum(np.log(max_w / nominal_power_w), 1e-30)
        level = np.where(ratio <= 1.0, ratio - 1.0, above)
        largest_w = np.einsum("...kii->...ki", covariance).real.max(axis=(-2, -1))
        blocks = to_coordinates(covariance) / np.maximum(largest_w, 1e-300)[..., None, None, None] - identity
    elif connection.projection == "euclidean":
        level, blocks = np.zeros_like(power_w), to_coordinates(covariance) / max_w
    else:
        # The map never quite reaches zero or full power, so both are approached to within the slack.
        level = -1.0 - np.log(np.maximum(1.0 - power_w / max_w, _SLACK / 10)) / EXPONENT_RANGE
        floor = np.exp(-2 * EXPONENT_RANGE)
        logarithm = matrix_function(lambda values: np.log(np.maximum(values / max_w, floor)), covariance)
        blocks = to_coordinates(logarithm) / EXPONENT_RANGE + identity
    action = np.concatenate([level[..., None], blocks.reshape(*level.shape, -1)], axis=-1)
    return action.clip(-1.0, 1.0).astype(np.float32)
