"""The compiled code that writes the links into observations."""

import math
from typing import NamedTuple

from mxl_gym.compiled.elementary import asinh, gaussian
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.envs.observations import HEADER
from mxl_gym.simulator.network import Network
from mxl_gym.simulator.state import BACKGROUND, Rules, Share, State
from mxl_gym.support.arrays import Array


class SeenLinks(NamedTuple):
    """What E networks' connections are told of their links."""

    parts: Array  # (E, a ring of frames, receiver, the numbers of (transmitter, K, N, M, real and imaginary))
    rx_antennas: int  # N, like M the most that any has
    tx_antennas: int
    is_current: bool  # they are of the frame to come, and need no report
    episode_keys: Array  # (E,), which the errors of estimates follow from

    @classmethod
    def of(cls, network: Network) -> "SeenLinks":
        links = network.seen_links()
        parts, (n, m) = links.view(float).reshape(*links.shape[:3], -1), links.shape[-2:]
        return cls(parts, n, m, network.sees_current_links, network.episode_keys)


@helper
def _estimate(rules: Rules, seen: SeenLinks, env: int, u: int, frame: int, row: Array) -> None:
    """Add to each link in `row`, (transmitter, K, its own N, M, 2), an error in proportion to its rms."""
    users, user, m = len(rules.users), rules.users[u], seen.tx_antennas
    entries = len(row) // (2 * users)
    first_place = (frame * users + u) * seen.parts.shape[3]
    for other in range(users):
        link, own_m, squares = row[2 * other * entries : 2 * (other + 1) * entries], rules.users[other].m, 0.0
        for part in link:
            squares += part * part
        variance = user.estimation_error**2 * squares * m / (entries * own_m)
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


@kernel
def write_links(
    rules: Rules, state: State, seen: SeenLinks, parts: int, observations: Array, chosen: Array, share: Share
) -> None:
    """After `write_outputs`, add the links into each receiver that has just been told of them."""
    count, (_, slots, users, _), width = rules.caps_w.shape[1], seen.parts.shape, 2 * seen.tx_antennas
    for env in range(share.first, share.stop):
        if not chosen[env]:
            continue
        for u in range(users):
            user, status = rules.users[u], state.status[env, u]
            if user.seat == BACKGROUND or not (seen.is_current or status.fresh):
                continue
            frame = state.frames[env] - (0 if seen.is_current else 1 + user.delay_frames)
            row = seen.parts[env, frame % slots if slots > 1 else 0, u]
            if user.n < seen.rx_antennas or user.estimation_error > 0.0:
                _copy_own_antennas(row, user.n * width, seen.rx_antennas * width, share.work.link_parts)
                row = share.work.link_parts[: users * count * user.n * width]
            if user.estimation_error > 0.0:
                _estimate(rules, seen, env, u, frame, row)
            out = observations[env, user.seat, HEADER + parts * count * user.m * user.m :]
            scale = math.sqrt(status.nominal_power_w / (count * user.m))
            for index in range(len(row)):
                out[index] = asinh(scale * row[index])
