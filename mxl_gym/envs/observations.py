"""Observations: their layout, and their decoding into feedback in physical units.

`PowerControlEnv`'s docstring has the layout as a table.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.control.hermitian import from_spectrum, identity, spectrum, unchecked_from_coordinates
from mxl_gym.control.utility import Objective
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.worlds.connection import Connection

HEADER = 8
CLOCK, FRESH, HEADROOM, TOLERANCE, POWER, RATE, TARGET, GRADIENT_SCALE = range(HEADER)
COVARIANCE, GRADIENT, GRAM, PRICE = range(4)  # the parts after the header, each of K M^2 coordinates
HEADER_NAMES = ("clock", "fresh", "headroom", "tolerance", "power", "rate", "target", "gradient_scale")
PART_NAMES = ("covariance", "gradient", "gram", "price")
# How many each feedback has. The links follow the last, then any station, and then a task's entries.
PARTS = {
    "rate": COVARIANCE + 1,
    "gradient": GRADIENT + 1,
    "channel": GRAM + 1,
    "prices": PRICE + 1,
    "links": PRICE + 1,
}
LOG_LIMIT = 750.0  # beyond the logarithm of any double
STATE_LIMIT = 1e30  # of an entry of a user's state
RATE_ZOOM = 5.0
GAIN_FLOOR = 1e-4  # over the tolerance: such a mode is 40 dB too weak to be worth any power
NO_OBSERVATION = "this is not an observation as the environment gave it; was it normalised?"


def links_shape(c: Connection) -> tuple[int, ...]:
    """Of the links that it sees, as real and imaginary parts."""
    return c.seen_ends, c.subcarriers, c.rx_antennas, max(c.network_tx_antennas, default=0), 2


def observation_size(c: Connection) -> int:
    links = math.prod(links_shape(c)) + c.hands_over if c.has_links else 0
    return HEADER + PARTS[c.feedback] * c.dimensions * c.tx_antennas + links + len(c.task_entries)


def station_place(c: Connection) -> int:
    """Where stations hand over, the entry after the links: its own in the frame to come, over S."""
    return observation_size(c) - len(c.task_entries) - 1


def read_stations(c: Connection, values: Array) -> Array:
    """`Feedback.station` of observations (..., size), where the stations hand over."""
    if not c.has_links:
        raise InputError(f"with handovers, feedback='{c.feedback}' does not hold the station")
    return np.rint(values[..., station_place(c)] * c.seen_ends).astype(np.intp)


def observation_bounds(connection: Connection) -> Array:
    """The largest magnitude of each entry."""
    size = connection.dimensions * connection.tx_antennas
    bounds = np.full(observation_size(connection), LOG_LIMIT)
    bounds[[CLOCK, FRESH]] = 1.0
    bounds[HEADER : HEADER + size] = connection.dimensions
    if PARTS[connection.feedback] > GRADIENT:
        bounds[HEADER + GRADIENT * size : HEADER + GRAM * size] = 1.0
    if connection.state_shapes:
        bounds[-len(connection.task_entries) :] = STATE_LIMIT
    return bounds.astype(np.float32)


@helper
def reference_gain(target_nats: float, nominal_w: Numbers, count: int, n: int, m: int) -> Numbers:
    """The gain at which the nominal power meets the target, were all modes alike."""
    return math.expm1(min(target_nats / (count * min(n, m)), 30.0)) * count * m / nominal_w


def is_observation(connection: Connection, values: Array) -> bool:
    """Whether (..., size) could have come from the simulator, with nothing scaled or shifted since."""
    if values.shape[-1:] != (observation_size(connection),):
        return False
    clock, fresh = values[..., CLOCK].astype(float), values[..., FRESH]
    if not ((clock > 0) & (clock <= 1.001)).all():
        return False
    frames = clock**-2
    return bool(
        (np.abs(frames - np.rint(frames)) < 1e-3 * frames).all()
        and np.allclose(fresh, fresh > 0.5, atol=1e-3)
    )


@kernel
def write_headers(observations: Array, scales: Array, dimensions: int, out: Array) -> bool:
    """Fill `out`, (HEADER, E), in physical units. False if any row cannot be an observation."""
    for row in range(len(observations)):
        values, is_finite = observations[row], True
        for index in range(len(values)):
            is_finite &= math.isfinite(values[index])
        if not (is_finite and 0.0 < values[CLOCK] <= 1.0):
            return False
        max_w, base_nats = scales[row % len(scales), 0], scales[row % len(scales), 1]
        nominal_w, target_nats = max_w * math.exp(-values[HEADROOM]), base_nats * math.exp(values[TARGET])
        out[CLOCK, row], out[FRESH, row] = np.rint(1.0 / values[CLOCK] ** 2 - 1.0), values[FRESH]
        out[HEADROOM, row], out[TARGET, row] = nominal_w, target_nats
        out[TOLERANCE, row] = nominal_w / dimensions * math.exp(values[TOLERANCE])
        out[POWER, row] = nominal_w * math.sinh(values[POWER])
        out[RATE, row] = target_nats * max(1.0 + math.sinh(values[RATE]) / RATE_ZOOM, 0.0)
        out[GRADIENT_SCALE, row] = math.exp(values[GRADIENT_SCALE])
    return True


def read_headers(values: Array, scales: Array, dimensions: int) -> Array:
    """(HEADER, ...) in physical units, of observations (..., size) by connections that take turns in them.

    `scales` holds each connection's `max_power_w` and `target_nats`, (connections, 2).
    """
    header = np.empty((HEADER, *values.shape[:-1]))
    if not write_headers(
        values.reshape(-1, values.shape[-1]), scales, dimensions, header.reshape(HEADER, -1)
    ):
        raise InputError(NO_OBSERVATION)
    return header


def read_links(c: Connection, values: Array, nominal_power_w: Numbers) -> Array:
    """`Feedback.links` of observations (..., size) by connections of this one's sizes."""
    if not c.has_links:
        raise InputError(f"feedback='{c.feedback}' does not hold the links")
    shape, first = links_shape(c), HEADER + PARTS[c.feedback] * c.dimensions * c.tx_antennas
    parts = np.sinh(values[..., first : first + math.prod(shape)])
    parts *= 1 / np.sqrt(np.asarray(nominal_power_w)[..., None] / c.dimensions)
    return parts.reshape(*parts.shape[:-1], *shape).view(complex)[..., 0]


class Feedback:
    """Observations in physical units, as `Seat.decode` gives them.

    Each attribute has the observations' leading axes. Matrices are decoded when first asked for.

    Args:
        connection: the `Seat` of the connection that observed them.
        observation: (..., observation size), not normalised.

    Attributes:
        frames: how many have been played.
        fresh: whether a report has just arrived. If not, `rate_nats` and all matrices but
            `covariance` are those of the last report that arrived.
        nominal_power_w: the uniform power that meets the target on average, in W.
        tolerance: lambda, the penalty for missed rate, in W/nat.
        power_w: the total power of the last frame, in W.
        target_nats: the rate target of the last frame.
        rate_nats: the reported rate.
    """

    def __init__(self, connection: Connection, observation: ArrayLike) -> None:
        self._connection = c = connection
        values = np.array(observation, float, order="C")
        size, batch = observation_size(c), values.shape[:-1]
        if values.shape[-1:] != (size,):
            raise InputError(
                f"an observation of this connection has {size} numbers; got shape {values.shape}"
            )
        header = read_headers(values, np.array([[c.max_power_w, c.target_nats]]), c.dimensions)
        links_from = HEADER + PARTS[c.feedback] * c.dimensions * c.tx_antennas
        self._values = values
        self._parts = values[..., HEADER:links_from].reshape(
            *batch, -1, c.subcarriers, c.tx_antennas, c.tx_antennas
        )
        self._gradient_scale = header[GRADIENT_SCALE, ..., None, None, None]
        self.frames = header[CLOCK].astype(np.int64)
        self.fresh = header[FRESH] > 0.5
        self.nominal_power_w = header[HEADROOM]
        self.tolerance = header[TOLERANCE]
        self.power_w = header[POWER]
        self.target_nats = header[TARGET]
        self.rate_nats = header[RATE]

    def _part(self, part: int, name: str) -> Array:
        if part >= self._parts.shape[-4]:
            raise InputError(f"feedback='{self._connection.feedback}' does not hold the {name}")
        return unchecked_from_coordinates(self._parts[..., part, :, :, :])

    @cached_property
    def objective(self) -> Objective:
        """The last frame's target, tolerance and utility, for the functions of `mxl_gym.control`."""
        return Objective(self.target_nats, self.tolerance, self._connection.utility)

    @cached_property
    def covariance(self) -> Array:
        """Q of the last frame, (..., K, M, M) in W."""
        shape = self._part(COVARIANCE, "covariance") + identity(self._connection.tx_antennas)
        return shape * np.asarray(self.power_w / self._connection.dimensions)[..., None, None, None]

    @cached_property
    def reported_gradient_modes(self) -> tuple[Array, Array]:
        """The `control.spectrum` of V, or of I - lambda dR/dQ where the seat `reports_rate_gradient`."""
        values, vectors = spectrum(self._part(GRADIENT, "gradient"))
        return values * self._gradient_scale[..., 0], vectors

    @cached_property
    def gradient(self) -> Array:
        """V = I - phi'(R) dR/dQ, (..., K, M, M). In a task with `slopes`, the gradient of its loss."""
        if not self._connection.reports_rate_gradient:
            return self._part(GRADIENT, "gradient") * self._gradient_scale
        slope = np.asarray(self.objective(self.rate_nats)[1])[..., None, None, None]
        return identity(self._connection.tx_antennas) - slope * self.rate_gradient

    def task_entry(self, name: str) -> Array:
        """The one of the seat's `task_entries` that has this `name`: (...), and then any axes of its own."""
        names, shapes = self._connection.task_entries, dict(self._connection.state_shapes)
        if name not in names:
            raise InputError(f"an observation of this task does not hold {name}")
        if name in shapes:
            values = self._values[..., names.index(name) - len(names) :][..., : names.count(name)]
            return values.reshape((*values.shape[:-1], *shapes[name]))
        return self._connection.target_nats * np.sinh(self._values[..., names.index(name) - len(names)])

    @cached_property
    def rate_gradient(self) -> Array:
        """dR/dQ of the reported frame, (..., K, M, M) in nat/W, where the seat `reports_rate_gradient`."""
        if not self._connection.reports_rate_gradient:
            raise InputError("an observation of this task does not hold the rate's gradient")
        reported = self._part(GRADIENT, "gradient") * self._gradient_scale  # I - lambda dR/dQ
        tolerance = np.asarray(self.tolerance)[..., None, None, None]
        return (identity(self._connection.tx_antennas) - reported) / tolerance

    @cached_property
    def backlog_nats(self) -> Array:
        """In the queue task, the nats that wait to be sent, (...)."""
        return self.task_entry("backlog_nats")

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """The Gram matrices' eigenvalues (..., K, M) in 1/W, ascending, and their eigenvectors."""
        c = self._connection
        halved_logs, vectors = spectrum(self._part(GRAM, "channel"))
        unit = reference_gain.py_func(
            c.target_nats, self.nominal_power_w, c.subcarriers, c.rx_antennas, c.tx_antennas
        )
        unit, floor = (np.asarray(x)[..., None, None] for x in (unit, GAIN_FLOOR / self.tolerance))
        return np.maximum(np.exp(2.0 * halved_logs) * unit - floor, 0.0), vectors

    @cached_property
    def gram(self) -> Array:
        """The Gram matrices H^H H of the effective channel, (..., K, M, M) in 1/W."""
        return from_spectrum(*self.modes)

    @cached_property
    def metric_modes(self) -> tuple[Array, Array]:
        """The eigenvalues (..., K, M) of `metric`, ascending, and their eigenvectors."""
        halved_logs, vectors = spectrum(self._part(PRICE, "prices"))
        return np.exp(2.0 * np.maximum(halved_logs, 0.0)), vectors

    @cached_property
    def metric(self) -> Array:
        """I + nominal power x `price`, (..., K, M, M). tr(metric Q) is what Q costs the team, in W."""
        return from_spectrum(*self.metric_modes)

    @cached_property
    def price(self) -> Array:
        """The interference price, (..., K, M, M) in 1/W. It is the gradient of the others' total score."""
        own_cost = identity(self._connection.tx_antennas)
        return (self.metric - own_cost) / np.asarray(self.nominal_power_w)[..., None, None, None]

    @cached_property
    def links(self) -> Array:
        """The channels into this receiver, (..., transmitter, K, N, largest M), at a noise power of 1.

        In an uplink to shared stations they are those from this handset, (..., station, K, N, largest M).
        """
        return read_links(self._connection, self._values, self.nominal_power_w)

    @cached_property
    def station(self) -> Array:
        """Which of the shared stations serves it in the frame to come, (...). Handovers need the links."""
        c = self._connection
        if c.stations is None:
            raise InputError("its connection has both ends to itself, and no shared station")
        return (
            read_stations(c, self._values)
            if c.hands_over
            else np.full(self.frames.shape, c.stations.of[c.index])
        )
