"""`Seat.decode` and `Seat.encode` for an `agent_kernel`, so that a whole decision can be one call."""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.arithmetic import compiled_spectrum
from mxl_gym.compiled.agents import agent_helper, shared_kernel
from mxl_gym.compiled.jit import helper
from mxl_gym.control.hermitian import expand_coordinates
from mxl_gym.envs import observations as layout
from mxl_gym.envs.actions import write_scaled
from mxl_gym.envs.observations import HEADER, Feedback, reference_gain
from mxl_gym.envs.seat import Seat
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

__all__ = ["Codec", "Reports", "codec_of", "compiled_decode", "compiled_encode", "reports_of"]

_write_headers, _expand, _write_scaled = (
    helper(kernel.py_func) for kernel in (layout.write_headers, expand_coordinates, write_scaled)
)
_NO_MODES = np.empty((0, 0, 0)), np.empty((0, 0, 0, 0), complex)


class Codec(NamedTuple):
    """A `Seat` as kernels take it, from `codec_of`."""

    scales: Array  # (1, 2): the power limit in W, and the target in nats
    subcarriers: int
    rx_antennas: int
    tx_antennas: int
    observation_size: int
    backlog_place: int  # negative, from an observation's end; 0 where it holds none
    with_gradient: bool
    with_channel: bool
    with_prices: bool
    is_scaled: bool  # its projection


class Reports(NamedTuple):
    """E observations as kernels take them. The fields are those of `Feedback`.

    The last four have no rows where the seat lacks them, or `codec_of` leaves them out.
    """

    frames: Array  # (E,), like the next six
    fresh: Array
    nominal_power_w: Array
    tolerance: Array
    power_w: Array
    target_nats: Array
    rate_nats: Array
    covariance: Array  # (E, K, M, M) in W
    reported_gradient_modes: tuple[Array, Array]  # (E, K, M) and (E, K, M, M), like the next two
    modes: tuple[Array, Array]
    metric_modes: tuple[Array, Array]
    backlog_nats: Array  # (E,)


def codec_of(seat: Seat, prices: bool = False) -> Codec:
    """What kernels need to know of a `seat`.

    It decodes the channel, or the gradient where that is all there is, and the `prices` if asked to.
    """
    entries, parts = seat.task_entries, layout.PARTS[seat.feedback]
    if prices and parts <= layout.PRICE:
        raise InputError(f"feedback='{seat.feedback}' does not hold the prices")
    return Codec(
        scales=np.array([[seat.max_power_w, seat.target_nats]], float),
        subcarriers=seat.subcarriers,
        rx_antennas=seat.rx_antennas,
        tx_antennas=seat.tx_antennas,
        observation_size=seat.observation_size,
        backlog_place=entries.index("backlog_nats") - len(entries) if "backlog_nats" in entries else 0,
        with_gradient=seat.feedback == "gradient",
        with_channel=parts > layout.GRAM,
        with_prices=prices,
        is_scaled=seat.projection == "scaled",
    )


def reports_of(codec: Codec, feedback: Feedback) -> Reports:
    """For Python: what `compiled_decode` makes, with this `codec`, of the observations in `feedback`."""
    return Reports(
        feedback.frames,
        feedback.fresh,
        feedback.nominal_power_w,
        feedback.tolerance,
        feedback.power_w,
        feedback.target_nats,
        feedback.rate_nats,
        feedback.covariance,
        feedback.reported_gradient_modes if codec.with_gradient else _NO_MODES,
        feedback.modes if codec.with_channel else _NO_MODES,
        feedback.metric_modes if codec.with_prices else _NO_MODES,
        feedback.backlog_nats if codec.backlog_place else feedback.rate_nats[:0],
    )


@agent_helper
def _part(codec: Codec, observations: Array, part: int, is_wanted: bool) -> Array:
    """Its coordinates, (E, K, M^2), or no rows."""
    count, entries = codec.subcarriers, codec.tx_antennas * codec.tx_antennas
    coordinates = np.empty((len(observations) if is_wanted else 0, count, entries))
    for row in range(len(coordinates)):
        for k in range(count):
            for entry in range(entries):
                coordinates[row, k, entry] = observations[row, HEADER + (part * count + k) * entries + entry]
    return coordinates


@agent_helper
def _covariance(codec: Codec, observations: Array, powers_w: Array) -> Array:
    count, m = codec.subcarriers, codec.tx_antennas
    coordinates = _part(codec, observations, np.intp(layout.COVARIANCE), np.bool_(True))
    for row in range(len(coordinates)):
        for k in range(count):
            for entry in range(m * m):
                shape = coordinates[row, k, entry] + (entry % (m + 1) == 0)
                coordinates[row, k, entry] = shape * (powers_w[row] / (count * m))
    matrices, flat = np.empty((len(coordinates), count, m, m), np.complex128), len(coordinates) * count
    _expand(coordinates.reshape(flat, m, m), matrices.reshape(flat, m, m))
    return matrices


@agent_helper
def _modes(codec: Codec, observations: Array, header: Array, part: int, wanted: bool) -> tuple[Array, Array]:
    """Of the gradient, the channel or the metric, in physical units."""
    count, n, m = codec.subcarriers, codec.rx_antennas, codec.tx_antennas
    values, vectors = compiled_spectrum(_part(codec, observations, part, wanted), m)
    for row in range(len(values)):
        unit = reference_gain(codec.scales[0, 1], header[layout.HEADROOM, row], count, n, m)
        floor = layout.GAIN_FLOOR / header[layout.TOLERANCE, row]
        for k in range(count):
            for i in range(m):
                value = values[row, k, i]
                if part == layout.GRADIENT:
                    values[row, k, i] = value * header[layout.GRADIENT_SCALE, row]
                elif part == layout.GRAM:
                    values[row, k, i] = max(math.exp(2.0 * value) * unit - floor, 0.0)
                else:
                    values[row, k, i] = math.exp(2.0 * max(value, 0.0))
    return values, vectors


@shared_kernel
def compiled_decode(codec: Codec, observations: Array) -> Reports:
    """`Seat.decode`, which also refuses what is no observation.

    Args:
        codec: the seat's.
        observations: doubles, (E, observation size).
    """
    if observations.shape[1] != codec.observation_size:
        raise InputError("this is not an observation of this connection; its size is another")
    count = len(observations)
    header = np.empty((HEADER, count))
    if not _write_headers(observations, codec.scales, codec.subcarriers * codec.tx_antennas, header):
        raise InputError(layout.NO_OBSERVATION)
    frames, fresh = np.empty(count, np.int64), np.empty(count, np.bool_)
    backlog_nats = np.empty(count if codec.backlog_place else 0)
    for row in range(count):
        frames[row], fresh[row] = header[layout.CLOCK, row], header[layout.FRESH, row] > 0.5
        if codec.backlog_place:
            backlog_nats[row] = codec.scales[0, 1] * math.sinh(observations[row, codec.backlog_place])
    return Reports(
        frames,
        fresh,
        header[layout.HEADROOM],
        header[layout.TOLERANCE],
        header[layout.POWER],
        header[layout.TARGET],
        header[layout.RATE],
        _covariance(codec, observations, header[layout.POWER]),
        _modes(codec, observations, header, np.intp(layout.GRADIENT), codec.with_gradient),
        _modes(codec, observations, header, np.intp(layout.GRAM), codec.with_channel),
        _modes(codec, observations, header, np.intp(layout.PRICE), codec.with_prices),
        backlog_nats,
    )


@agent_helper
def compiled_encode(codec: Codec, covariances: Array, nominal_power_w: Array) -> Array:
    """`Seat.encode`, with no check that the covariances are feasible. It needs the scaled projection.

    Args:
        codec: the seat's.
        covariances: (E, K, M, M) in W.
        nominal_power_w: (E,).

    Returns:
        float32 (E, action size).
    """
    count, m = codec.subcarriers, codec.tx_antennas
    if not codec.is_scaled:
        raise InputError("a kernel encodes only for projection='scaled'; use `Seat.encode` for this one")
    if covariances.shape != (len(nominal_power_w), count, m, m):
        raise InputError("the covariances must be (E, K, M, M), with one nominal power for each")
    actions = np.empty((len(covariances), 1 + count * m * m), np.float32)
    _write_scaled(covariances, codec.scales[0][:1], nominal_power_w, actions)
    return actions
