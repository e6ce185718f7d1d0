"""Transport blocks: the MCS that a station picks, whether the block arrives, and the outer loop.

A user gets one block in a frame, on all layers of all its subbands.
"""

import math
from typing import Any

import numpy as np

from mxl_gym.compiled import elementary
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import add_congruence, clear, diagonalise, fill_upper, scale_and_shift
from mxl_gym.compiled.packs import LANES, load, read, real, repeated, store, write
from mxl_gym.control.interference import follow_handovers
from mxl_gym.control.mcs import best_scheme, decibels, failure_chance
from mxl_gym.control.rate import suppress_interference
from mxl_gym.simulator.cells.state import NO_BLOCK, CellState, CellWork, LinkRules
from mxl_gym.simulator.state import Rules, Share, State, Work
from mxl_gym.support.arrays import Array

_LEAST_LAYER = 1e-5  # of a station's even power; single-precision actions round by less
_MOST_OFFSET_DB = 20.0  # or the loop would wind up where no MCS can meet its target
_BLOCK_STREAM = np.uint64(0xB10C << 48)  # apart from the reports' random numbers


@helper
def _count_layers(covariance: Array, rx_antennas: int, least_w: float, work: CellWork, out: Array) -> int:
    """On each subband, the covariance's rank, up to the user's antennas. Returns their sum."""
    m, layers = covariance.shape[1], 0
    scale_and_shift(covariance, 1.0, 0.0, work.modes, m)
    if min(m, rx_antennas) > 1:  # otherwise any power on the diagonal is the one layer
        diagonalise(work.modes, work.vectors, m)
    for k in range(len(out)):
        rank = 0
        for i in range(m):
            rank += read(work.modes, k, i, i).real > least_w
        out[k] = min(rank, rx_antennas)
        layers += out[k]
    return layers


@helper
def _layer_sinrs(channel: Array, covariance: Array, layers: Array, work: CellWork, row: Array) -> int:
    """Put the largest eigenvalues of H Q H^H in `work.sinrs_db`, not yet in dB. Returns their number."""
    (groups, n, m), count = channel.shape, 0
    clear(work.modes)
    for group in range(groups):
        add_congruence(work.modes[group], channel[group], covariance[group], row, n, m)
        fill_upper(work.modes[group], n)
    if n > 1:
        diagonalise(work.modes, work.vectors, n)
    for k in range(len(layers)):
        for _ in range(layers[k]):
            top = 0
            for i in range(1, n):
                top = i if read(work.modes, k, i, i).real > read(work.modes, k, top, top).real else top
            work.sinrs_db[count], count = max(read(work.modes, k, top, top).real, 0.0), count + 1
            write(work.modes, k, top, top, -1.0)
    return count


@helper
def _expect_noise(station_of: Array, variances: Array, covariances: Array, work: CellWork) -> None:
    """What a forecast misses of a link carries the power that its station sends to anybody else."""
    users, groups, m, _ = covariances.shape
    for group in range(groups):
        k = LANES * group
        for station in range(len(work.powers_w)):
            store(work.powers_w[station], k, repeated(0.0))
        for u in range(users):
            own, power_w = station_of[u], repeated(0.0)
            for i in range(m):
                power_w += real(covariances[u, group, i, i])
            store(work.user_powers_w[u], k, power_w)
            store(work.powers_w[own], k, load(work.powers_w[own], k) + power_w)
        for u in range(users):
            noise = repeated(1.0)
            for station in range(len(work.powers_w)):
                own_w = load(work.user_powers_w[u], k) * (1.0 if station == station_of[u] else 0.0)
                noise += (load(work.powers_w[station], k) - own_w) * variances[u, station]
            work.noise[u, group, 0, 0] = noise


@inlined
def _add_unknown_part(
    variance: float, layers: Array, powers_w: Array, roots: Array, n: int, sinrs: Array
) -> None:
    """Of the user's own link. `whiten` has left its noise's inverse roots on the diagonals of `roots`."""
    count = 0
    for k in range(len(layers)):
        for _ in range(layers[k]):
            for i in range(n):
                sinrs[count] += variance * powers_w[k] / layers[k] * read(roots, k, i, i).real ** 2
            count += 1


@inlined
def _to_decibels(sinrs: Array) -> None:
    for index in range(len(sinrs)):
        sinrs[index] = decibels(sinrs[index])


@inlined
def _loaded(room_bits: float, sendable_bits: float) -> float:
    """What a block holds. Files go in whole bits, so that their sums are exact; the rest is padding."""
    return room_bits if sendable_bits == math.inf else min(np.floor(room_bits), sendable_bits)


@kernel
def adapt_links(
    rules: Rules,
    state: State,
    link: LinkRules,
    cells: CellState,
    playing: Array,
    share: Share,
    work: CellWork,
) -> None:
    """Pick each user's MCS from the links that the stations see, and from what all of them will send."""
    sharing: Any = share.work.sharing  # which this task always has
    matrices = share.work.matrices
    least_w = _LEAST_LAYER * link.power_w / cells.layers.shape[2]
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        covariances, variances, station_of = state.covariances[env], cells.variances[env], cells.stations[env]
        follow_handovers(sharing, state.status[env])
        _expect_noise(station_of, variances, covariances, work)
        suppress_interference(cells.seen[env], covariances, work.noise, sharing, work.channels, matrices)
        for u in range(len(covariances)):
            user, layers, n = cells.users[env, u], cells.layers[env, u], rules.users[u].n
            user.mcs, user.expected_bits = NO_BLOCK, 0.0
            if not _count_layers(covariances[u], n, least_w, work, layers):
                continue
            sinrs = work.sinrs_db[
                : _layer_sinrs(work.channels[u], covariances[u], layers, work, matrices[1, 0])
            ]
            _add_unknown_part(
                variances[u, station_of[u]], layers, work.user_powers_w[u], sharing.heard[u], n, sinrs
            )
            if link.has_mcs:
                symbols = link.symbols * len(sinrs)
                _to_decibels(sinrs)
                user.mcs = best_scheme(link.schemes, sinrs, user.offset_db, symbols, link.deviations)
                block_bits = _loaded(symbols * link.schemes.efficiencies[user.mcs], user.sendable_bits)
                user.expected_bits = (1.0 - link.target_bler) * block_bits
            else:
                for sinr in sinrs:
                    user.expected_bits += link.symbols * math.log2(1.0 + sinr)
                user.expected_bits = _loaded(user.expected_bits, user.sendable_bits)


@helper
def deliver(
    state: State, link: LinkRules, cells: CellState, env: int, key: np.uint64, shared: Work, work: CellWork
) -> None:
    """From the true effective channels: what arrives, and the loss. A failed block brings nothing."""
    frame, users = state.frames[env], cells.users.shape[1]
    for u in range(users):
        user, status, sent_bits, bits = cells.users[env, u], state.status[env, u], 0.0, 0.0
        if not link.has_mcs:
            bits = sent_bits = _loaded(status.rate_bps * link.frame_duration_s, user.sendable_bits)
        elif user.mcs != NO_BLOCK:
            channel, covariance = state.channels[env, u], state.covariances[env, u]
            sinrs = work.sinrs_db[
                : _layer_sinrs(channel, covariance, cells.layers[env, u], work, shared.matrices[1, 0])
            ]
            symbols = link.symbols * len(sinrs)
            _to_decibels(sinrs)
            luck = elementary.uniform(key ^ _BLOCK_STREAM, frame * users + u)
            sent_bits = _loaded(symbols * link.schemes.efficiencies[user.mcs], user.sendable_bits)
            if luck >= failure_chance(link.schemes, user.mcs, sinrs, symbols):
                bits = sent_bits
        status.loss = -math.log1p(bits / (1.0 + user.delivered_bits))
        user.throughput_bps, user.acknowledged = bits / link.frame_duration_s, bits > 0.0
        user.frame_bits, user.place = bits, cells.places[env, u]
        user.delivered_bits += bits
        user.lost_bits += sent_bits - bits
        user.known_bits += user.expected_bits
        outcome = cells.outcomes[env, frame % cells.outcomes.shape[1], u]
        outcome.surplus_bits, outcome.lost_bits = bits - user.expected_bits, sent_bits - bits
        outcome.acknowledged = NO_BLOCK if user.mcs == NO_BLOCK else int(bits > 0.0)


@helper
def hear_outcome(link: LinkRules, cells: CellState, env: int, u: int, frame: int) -> None:
    """That of an earlier `frame`. The offset stands still only where the share of failures is the target."""
    user, outcome = cells.users[env, u], cells.outcomes[env, frame % cells.outcomes.shape[1], u]
    user.known_bits = max(user.known_bits + outcome.surplus_bits, 0.0)
    user.lost_bits -= outcome.lost_bits
    if outcome.acknowledged != NO_BLOCK:
        steps = link.target_bler / (1.0 - link.target_bler) if outcome.acknowledged else -1.0
        user.offset_db = min(
            max(user.offset_db + steps * link.outer_step_db, -_MOST_OFFSET_DB), _MOST_OFFSET_DB
        )
