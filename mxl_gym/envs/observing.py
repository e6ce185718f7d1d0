"""Writing observations: the stages that end a frame, and their kernels."""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.compiled.elementary import asinh, gaussian
from mxl_gym.compiled.jit import CheckedOnce, helper, inlined, kernel
from mxl_gym.compiled.linalg import compose, diagonalise, gram, scale_and_shift, unpack_matrices
from mxl_gym.compiled.packs import read, write
from mxl_gym.control.hermitian import write_coordinates
from mxl_gym.envs.observations import (
    CLOCK,
    FRESH,
    GAIN_FLOOR,
    GRADIENT,
    GRADIENT_SCALE,
    GRAM,
    HEADER,
    HEADROOM,
    PARTS,
    POWER,
    PRICE,
    RATE,
    RATE_ZOOM,
    STATE_LIMIT,
    TARGET,
    TOLERANCE,
    observation_size,
    reference_gain,
    station_place,
)
from mxl_gym.simulator.network import Network
from mxl_gym.simulator.stages import Stage
from mxl_gym.simulator.state import BACKGROUND, Rules, Share, State, Work, conditions_in
from mxl_gym.support.arrays import Array


class SeenLinks(NamedTuple):
    """What E networks' connections are told of their links."""

    parts: Array  # (E, a ring of frames, receiver, the numbers of (transmitter, K, N, M, real and imaginary))
    rx_antennas: int  # N, like M the most that any has
    tx_antennas: int
    is_current: bool  # they are of the frame to come, and need no report
    are_stations_shared: bool
    is_by_transmitter: bool  # in an uplink to shared stations, a handset sees its links to each
    episode_keys: Array  # (E,), which the errors of estimates follow from

    @classmethod
    def of(cls, network: Network) -> "SeenLinks":
        links = network.seen_links()
        parts, (n, m) = links.view(float).reshape(*links.shape[:3], -1), links.shape[-2:]
        stations = network.channels.stations
        is_shared, is_uplink = stations is not None, bool(stations and stations.is_uplink)
        return cls(parts, n, m, network.sees_current_links, is_shared, is_uplink, network.episode_keys)


@helper
def _estimate(rules: Rules, seen: SeenLinks, env: int, u: int, frame: int, row: Array) -> None:
    """Add to each link in `row`, (other end, K, its own N, M, 2), an error in proportion to its rms."""
    users, user, m = len(rules.users), rules.users[u], seen.tx_antennas
    entries = rules.caps_w.shape[1] * user.n * m
    first_place = (frame * users + u) * (len(row) // user.n * seen.rx_antennas)
    for other in range(len(row) // (2 * entries)):
        link, squares = row[2 * other * entries : 2 * (other + 1) * entries], 0.0
        own_m = user.m if seen.are_stations_shared else rules.users[other].m
        for part in link:
            squares += part * part
        variance = conditions_in(rules, env, u).estimation_error ** 2 * squares * m / (entries * own_m)
        for entry in range(entries):
            if entry % m < own_m:
                error = gaussian(seen.episode_keys[env], first_place + other * entries + entry, variance)
                link[2 * entry] += error.real
                link[2 * entry + 1] += error.imag


@helper
def _copy_own_antennas(source: Array, own_size: int, padded_size: int, row: Array) -> None:
    """Of each matrix of `padded_size` numbers, the first `own_size`."""
    for matrix in range(len(source) // padded_size):
        for index in range(own_size):
            row[matrix * own_size + index] = source[matrix * padded_size + index]


@helper
def _copy_column(links: Array, u: int, row: Array) -> None:
    """Of `links`, (receiver, the numbers of all transmitters), those of transmitter u."""
    size = len(row) // len(links)
    for receiver in range(len(links)):
        for index in range(size):
            row[receiver * size + index] = links[receiver, u * size + index]


@kernel
def write_links(
    rules: Rules, state: State, seen: SeenLinks, parts: int, observations: Array, chosen: Array, share: Share
) -> None:
    """After `write_outputs`, add the links of each connection that has just been told of them."""
    (users, count), slots, width = rules.caps_w.shape, seen.parts.shape[1], 2 * seen.tx_antennas
    for env in range(share.first, share.stop):
        if not chosen[env]:
            continue
        for u in range(users):
            user, conditions, status = rules.users[u], conditions_in(rules, env, u), state.status[env, u]
            if user.seat == BACKGROUND or not (seen.is_current or status.fresh):
                continue
            frame = state.frames[env] - (0 if seen.is_current else 1 + conditions.delay_frames)
            links, row = seen.parts[env, frame % slots if slots > 1 else 0], share.work.link_parts
            if seen.is_by_transmitter:
                _copy_column(links, u, row)
            elif user.n < seen.rx_antennas or conditions.estimation_error > 0.0:
                _copy_own_antennas(links[u], user.n * width, seen.rx_antennas * width, row)
                row = row[: len(row) // seen.rx_antennas * user.n]
            else:
                row = links[u]
            if conditions.estimation_error > 0.0:
                _estimate(rules, seen, env, u, frame, row)
            out = observations[env, user.seat, HEADER + parts * count * user.m * user.m :]
            scale = math.sqrt(status.nominal_power_w / (count * user.m))
            for index in range(len(row)):
                out[index] = asinh(scale * row[index])


@inlined
def _write_gradient(gradient: Array, count: int, m: int, work: Work, out: Array) -> float:
    """Write it divided by its largest coordinate, where that is over 1, and return the divisor."""
    scale = 1.0
    for i in range(m):
        for j in range(i + 1):
            for k in range(count):
                entry = read(gradient, k, i, j)
                scale = max(scale, abs(entry.real), abs(entry.imag))
    scale_and_shift(gradient, 1.0 / scale, 0.0, work.spectrum.blocks, m)
    write_coordinates(work.spectrum.blocks, out, count, m)
    return scale


@inlined
def _write_logarithm(count: int, m: int, floor: float, unit: float, work: Work, out: Array) -> None:
    """Half that of (A + floor I) / unit, where A is in the work's spectrum."""
    blocks, vectors = work.spectrum.blocks, work.spectrum.vectors
    diagonalise(blocks, vectors, m)
    for i in range(m):
        for k in range(count):
            write(blocks, k, i, i, 0.5 * math.log((max(read(blocks, k, i, i).real, 0.0) + floor) / unit))
    compose(blocks, vectors, work.spare, m)
    write_coordinates(work.spare, out, count, m)


@inlined
def _write_observation(
    rules: Rules, state: State, env: int, u: int, parts: int, work: Work, out: Array
) -> None:
    user, status = rules.users[u], state.status[env, u]
    count, frames = rules.caps_w.shape[1], state.frames[env]
    m, size, nominal_w = user.m, count * user.m * user.m, status.nominal_power_w
    if frames == 0:
        for index in range(len(out)):
            out[index] = 0.0
        out[HEADROOM] = math.log(user.max_power_w / nominal_w)
        out[TOLERANCE] = math.log(status.tolerance * count * m / nominal_w)
    out[CLOCK], out[FRESH] = 1.0 / math.sqrt(1.0 + frames), status.fresh
    out[POWER] = math.asinh(status.power_w / nominal_w)
    out[RATE] = math.asinh(RATE_ZOOM * (status.heard_rate_nats / status.target_nats - 1.0))
    out[TARGET] = math.log(status.target_nats / user.told_target_nats)
    scale, shift = (count * m / status.power_w, -1.0) if status.power_w > 1e-200 else (0.0, 0.0)
    scale_and_shift(state.covariances[env, u], scale, shift, work.spare, m)
    write_coordinates(work.spare, out[HEADER:], count, m)
    slot = (frames - 1 - conditions_in(rules, env, u).delay_frames) % state.reported_rates_nats.shape[1]
    if status.fresh and parts > GRADIENT:
        gradient = state.reported_gradients[env, slot, u]
        out[GRADIENT_SCALE] = math.log(
            _write_gradient(gradient, count, m, work, out[HEADER + GRADIENT * size :])
        )
    if status.fresh and parts > GRAM:
        unit = reference_gain(user.told_target_nats, nominal_w, count, user.n, m)
        channel, floor = state.reported_channels[env, slot, u], GAIN_FLOOR / status.tolerance
        for group in range(len(channel)):
            gram(channel[group], work.spectrum.blocks[group], channel.shape[1], m)
        _write_logarithm(count, m, floor, unit, work, out[HEADER + GRAM * size :])


class Outputs(NamedTuple):
    """For each network and seat, padded to the largest seat."""

    observations: Array
    covariances: Array
    channels: Array


@kernel
def write_outputs(
    rules: Rules, state: State, parts: int, outputs: Outputs, chosen: Array, share: Share
) -> None:
    """Write what the seats get from those of the share's networks that are `chosen`, (E,)."""
    work = share.work
    for env in range(share.first, share.stop):
        for u in range(len(rules.users)):
            seat = rules.users[u].seat
            if chosen[env] and seat != BACKGROUND:
                _write_observation(rules, state, env, u, parts, work, outputs.observations[env, seat])
                unpack_matrices(state.covariances[env, u], outputs.covariances[env, seat])
                unpack_matrices(state.channels[env, u], outputs.channels[env, seat])


@kernel
def write_scalar_outputs(rules: Rules, state: State, outputs: Outputs, chosen: Array, share: Share) -> None:
    """As `write_outputs` after `play_scalar_frame`, which changes only these entries."""
    for env in range(share.first, share.stop):
        if not chosen[env]:
            continue
        clock = 1.0 / math.sqrt(1.0 + state.frames[env])
        for u in range(len(rules.users)):
            status, seat = state.status[env, u], rules.users[u].seat
            out = outputs.observations[env, seat]
            out[CLOCK], out[FRESH] = clock, status.fresh
            out[POWER] = asinh(status.power_w / status.nominal_power_w)
            out[RATE] = asinh(RATE_ZOOM * (status.heard_rate_nats / status.target_nats - 1.0))
            outputs.covariances[env, seat, 0, 0, 0] = status.power_w
            outputs.channels[env, seat, 0, 0, 0] = read(state.channels[env, u], 0, 0, 0)


@kernel
def write_prices(
    rules: Rules, state: State, prices: Array, observations: Array, chosen: Array, share: Share
) -> None:
    """After `write_outputs`, add the price of each report that has just arrived, from `Exchange.prices`."""
    work, count = share.work, rules.caps_w.shape[1]
    for env in range(share.first, share.stop):
        for u in range(len(rules.users)):
            user, status = rules.users[u], state.status[env, u]
            if chosen[env] and user.seat != BACKGROUND and status.fresh:
                slot = (state.frames[env] - 1 - conditions_in(rules, env, u).delay_frames) % prices.shape[1]
                out = observations[env, user.seat, HEADER + PRICE * count * user.m * user.m :]
                scale_and_shift(
                    prices[env, slot, u], status.nominal_power_w, 0.0, work.spectrum.blocks, user.m
                )
                _write_logarithm(count, user.m, 1.0, 1.0, work, out)


class Observer(OwnsArrays):
    """Writes the `outputs` of a network's seated connections."""

    def __init__(self, network: Network) -> None:
        channels, seats = network.channels, (network.envs, len(network.seated))
        _, count, n, m = channels.shape
        self.sizes = [observation_size(channels.connections[index]) for index in network.seated]
        self._station_places = [station_place(channels.connections[index]) for index in network.seated]
        self.outputs = Outputs(
            observations=np.zeros((*seats, max(self.sizes)), np.float32),
            covariances=np.zeros((*seats, count, m, m), complex),
            channels=np.zeros((*seats, count, n, m), complex),
        )
        self._network, self._parts = network, PARTS[channels.settings.feedback]
        self._write_outputs = CheckedOnce(write_outputs)
        self._write_scalar = CheckedOnce(write_scalar_outputs)
        self._write_prices, self._write_links = CheckedOnce(write_prices), CheckedOnce(write_links)

    def stages(self, is_opening: bool) -> list[Stage]:
        """Those that follow the network's own, after a frame or at the opening of an episode."""
        network = self._network
        stages = [
            Stage(self._scalar if network.is_scalar and not is_opening else self._reports, is_split=True)
        ]
        if self._parts > PRICE:
            stages.append(Stage(self._prices, is_split=True))
        if (first := network.channels.connections[0]).has_links:
            stages.append(Stage(self._links, is_split=True))
            if first.hands_over:
                stages.append(Stage(self._stations))
        if network.task_state:
            stages.append(Stage(self._task_entries))
        if first.state_shapes:
            stages.append(Stage(self._own_state))
        return stages

    def _reports(self, chosen: Array, share: Share) -> None:
        self._write_outputs(
            self._network.rules, self._network.state, self._parts, self.outputs, chosen, share
        )

    def _scalar(self, chosen: Array, share: Share) -> None:
        self._write_scalar(self._network.rules, self._network.state, self.outputs, chosen, share)

    def _prices(self, chosen: Array, share: Share) -> None:
        network, out = self._network, self.outputs.observations
        assert network.exchange
        self._write_prices(network.rules, network.state, network.exchange.prices, out, chosen, share)

    def _links(self, chosen: Array, share: Share) -> None:
        network, out = self._network, self.outputs.observations
        self._write_links(
            network.rules, network.state, SeenLinks.of(network), self._parts, out, chosen, share
        )

    def _stations(self, *_: object) -> None:
        """A handset knows its own at once."""
        network, seats = self._network, range(len(self.sizes))
        shares = network.next_stations[:, network.seated] / network.channels.link_shape[1]
        self.outputs.observations[:, seats, self._station_places] = shares

    def _task_entries(self, *_: object) -> None:
        """They are the transmitter's own, so never late or lost."""
        task = self._network.task_state
        assert task
        seat = self._network.seated.index(task.connection)
        stop = self.sizes[seat]
        self.outputs.observations[:, seat, stop - task.entries.shape[1] : stop] = task.entries

    def _own_state(self, *_: object) -> None:
        assert self._network.own_state
        for seat, (connection, stop) in enumerate(zip(self._network.seated, self.sizes, strict=True)):
            entries = self._network.own_state.entries(connection).clip(-STATE_LIMIT, STATE_LIMIT)
            self.outputs.observations[:, seat, stop - entries.shape[1] : stop] = entries
