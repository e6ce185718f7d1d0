"""The sum-rate solvers' kernels for one antenna at each end and one subcarrier. Lanes hold connections."""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import elementary, packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.packs import LANES, load, maximum, minimum, reciprocal, repeated, store
from mxl_gym.support.arrays import Array

_LEAST_POWER_W = 1e-100  # a fading link stops here, since subnormal numbers are slow
_INAUDIBLE = 1e-30  # a received power that rounding loses beside the noise of 1
_FEW_CONNECTIONS = 16  # so few are summed sooner than they are sorted
_LANES = np.uintp(LANES)


class Channel(NamedTuple):
    """One frame's interference channel and a solver's state. Every axis is U, padded to whole packs."""

    gains: Array  # (receiver, transmitter), with zeros on the diagonal
    heard: Array  # the same in tiles, (packs of receivers, transmitter, lane), so that it is read in order
    caused: Array  # (packs of transmitters, receiver, lane)
    direct: Array  # the own links' gains
    weights: Array
    limits_w: Array
    powers_w: Array
    noises: Array  # with the interference
    harms: Array  # what a unit of interference costs at each receiver: WMMSE's weight x w u^2
    pulls: Array  # weight x the SINR for each W
    prices: Array  # what a W of each transmitter costs the others
    charged: Array  # the share of its harm that each receiver charges for
    strongest: Array  # each transmitter's largest gain
    steps_w: Array  # that would switch each link
    changes: Array  # of the sum rate by those
    order: Array  # of the connections: those who send come first

    @classmethod
    def allocate(cls, weights: Array, limits_w: Array) -> "Channel":
        groups, double = packs.groups(len(weights)), np.dtype(float)
        size = groups * LANES
        tiles, vectors = packs.zeros((2, groups, size, LANES), double), packs.zeros((12, size), double)
        channel = cls._make([np.zeros((size, size)), *tiles, *vectors, np.arange(size, dtype=np.uintp)])
        channel.charged[:] = 1.0
        channel.weights[: len(weights)], channel.limits_w[: len(weights)] = weights, limits_w
        return channel


@helper
def _take_gains(links: Array, channel: Channel) -> None:
    users, gains = len(links), channel.gains
    for user in range(users):
        channel.strongest[user] = 0.0
    for receiver in range(users):
        for user in range(users):
            gains[receiver, user] = links[receiver, user].real ** 2 + links[receiver, user].imag ** 2
            channel.strongest[user] = max(channel.strongest[user], gains[receiver, user])
        channel.direct[receiver], gains[receiver, receiver] = gains[receiver, receiver], 0.0
    for group in range(len(channel.heard)):
        first = group * LANES
        for other in range(users):
            store(channel.caused, first * len(gains) + other * LANES, load(gains, other * len(gains) + first))
            for index in range(LANES):
                channel.heard[group, other, index] = gains[first + index, other]


@inlined
def _list_senders(channel: Channel, users: int) -> int:
    """Put those whom any receiver can hear first in `channel.order`, and return how many they are.

    Most links of a crowded network fade out within twenty iterations, and the sums can then leave them out.
    """
    if users <= _FEW_CONNECTIONS:
        return users
    senders, silent = 0, len(channel.order) - 1
    for u in range(len(channel.order)):
        is_heard = channel.powers_w[u] * channel.strongest[u] > _INAUDIBLE
        channel.order[np.uintp(senders if is_heard else silent)] = u
        senders, silent = senders + is_heard, silent - (not is_heard)
    return senders


@inlined
def _mixed(tiles: Array, vector: Array, order: Array, count: int, first: int) -> packs.Pack:
    """For the eight connections from `first`: their gains times `vector`, summed over `order[:count]`."""
    a = b = c = d = repeated(0.0)  # four, so that the multiply-adds need not wait for one another
    tile = np.uintp(first * len(vector))
    for block in range((count + 3) // 4):
        place = 4 * block
        i, j, k, m = order[place], order[place + 1], order[place + 2], order[place + 3]
        a += load(tiles, tile + i * _LANES) * vector[i]
        b += load(tiles, tile + j * _LANES) * vector[j]
        c += load(tiles, tile + k * _LANES) * vector[k]
        d += load(tiles, tile + m * _LANES) * vector[m]
    return (a + b) + (c + d)


@inlined
def _measure_receivers(channel: Channel, users: int) -> int:
    """Find the noises, harms and pulls at the present powers. Returns the number of senders."""
    senders = _list_senders(channel, users)
    for first in range(0, users, LANES):
        gain, weight = load(channel.direct, first), load(channel.weights, first)
        noise = _mixed(channel.heard, channel.powers_w, channel.order, senders, first) + 1.0
        signal, per_noise = gain * load(channel.powers_w, first), reciprocal(noise)
        harm = weight * signal * per_noise * reciprocal(noise + signal)
        store(channel.noises, first, noise)
        store(channel.harms, first, harm * load(channel.charged, first))
        store(channel.pulls, first, weight * gain * per_noise)
    return senders


@inlined
def _wmmse_step(channel: Channel, users: int) -> None:
    for first in range(0, users, LANES):
        own = load(channel.direct, first) * load(channel.harms, first)
        harm = load(channel.prices, first) + own + 1e-100
        factor = load(channel.pulls, first) * reciprocal(harm)
        wanted_w = maximum(load(channel.powers_w, first) * factor * factor, _LEAST_POWER_W)
        store(channel.powers_w, first, minimum(wanted_w, load(channel.limits_w, first)))


@inlined
def _measure_prices(channel: Channel, users: int, senders: int) -> None:
    for first in range(0, users, LANES):
        store(channel.prices, first, _mixed(channel.caused, channel.harms, channel.order, senders, first))


@inlined
def _sinr(channel: Channel, u: int) -> float:
    return channel.direct[u] * channel.powers_w[u] / channel.noises[u]


@inlined
def _ratio_step(channel: Channel, users: int, sinr_cap: float) -> None:
    for u in range(users):
        ratio = channel.pulls[u] / ((1.0 + _sinr(channel, u)) * (channel.prices[u] + 1e-100))
        wanted_w, limit_w = max(channel.powers_w[u] * ratio, _LEAST_POWER_W), channel.limits_w[u]
        capped_w = sinr_cap * channel.noises[u] / channel.direct[u]
        channel.powers_w[u] = min(wanted_w, capped_w, limit_w)
        # At its cap a link makes up for interference with power, so it charges only what that would cost.
        charged = min(1.0 / ratio, 1.0) if capped_w < min(wanted_w, limit_w) else 1.0
        channel.charged[u] = 0.5 * (channel.charged[u] + charged)


@helper
def _sum_rate(channel: Channel, users: int, sinr_cap: float) -> float:
    """At the noises that were measured last."""
    total = 0.0
    for u in range(users):
        total += channel.weights[u] * elementary.log(1.0 + min(_sinr(channel, u), sinr_cap))
    return total


@helper
def _keep_if_best(channel: Channel, sinr_cap: float, best: float, out_w: Array) -> float:
    """The higher of the `best` sum rate so far and the present one, whose powers then go to `out_w`."""
    total = _sum_rate(channel, len(out_w), sinr_cap)
    if total > best:
        for u in range(len(out_w)):
            out_w[u] = channel.powers_w[u] if channel.powers_w[u] > _LEAST_POWER_W else 0.0
    return max(total, best)


@kernel
def iterate(
    links: Array,
    starts_w: Array,
    iterations: int,
    is_wmmse: bool,
    sinr_cap: float,
    channel: Channel,
    out_w: Array,
) -> None:
    """`wmmse` or `ratio_ascent` on `links` (T, U, U), from `starts_w` (1 or T, S, U), into `out_w` (T, U)."""
    users = links.shape[1]
    for frame in range(len(links)):
        _take_gains(links[frame], channel)
        best = -1.0
        for start in range(starts_w.shape[1]):
            for u in range(users):
                channel.powers_w[u], channel.charged[u] = starts_w[frame % len(starts_w), start, u], 1.0
            senders = _measure_receivers(channel, users)
            for step in range(iterations):
                _measure_prices(channel, users, senders)
                if is_wmmse:
                    _wmmse_step(channel, users)
                else:
                    _ratio_step(channel, users, sinr_cap)
                senders = _measure_receivers(channel, users)
                if step == iterations - 1 or not is_wmmse:  # whose sum never falls
                    best = _keep_if_best(channel, sinr_cap, best, out_w[frame])


@helper
def _weigh_switches(channel: Channel, users: int, sinr_cap: float) -> float:
    """What switching each link alone adds to the sum rate, which it returns."""
    _measure_receivers(channel, users)
    total, noises = _sum_rate(channel, users, sinr_cap), channel.noises
    steps_w, changes = channel.steps_w, channel.changes
    for u in range(users):
        sinr = min(channel.direct[u] * channel.limits_w[u] / noises[u], sinr_cap)
        own, is_on = channel.weights[u] * elementary.log(1.0 + sinr), channel.powers_w[u] > 0.0
        changes[u], steps_w[u] = (-own, -channel.limits_w[u]) if is_on else (own, channel.limits_w[u])
    for victim in range(users):
        if channel.powers_w[victim] > 0.0:
            signal = channel.direct[victim] * channel.powers_w[victim]
            noise = noises[victim]
            gains = channel.gains[victim]
            before, weight = elementary.log(1.0 + min(signal / noise, sinr_cap)), channel.weights[victim]
            for u in range(len(gains)):
                sinr = min(signal / max(noise + gains[u] * steps_w[u], 1.0), sinr_cap)
                changes[u] += weight * (elementary.log(1.0 + sinr) - before)
    return total


@kernel
def switch(links: Array, sinr_cap: float, least_share: float, channel: Channel, is_on: Array) -> None:
    """`greedy_switching` on `links` (T, U, U), into `is_on` (T, U)."""
    users, steps_w, changes = links.shape[1], channel.steps_w, channel.changes
    for frame in range(len(links)):
        _take_gains(links[frame], channel)
        for u in range(users):
            channel.powers_w[u] = 0.0
        for _ in range(users * users):
            total, best = _weigh_switches(channel, users, sinr_cap), 0
            for u in range(users):
                best = u if changes[u] > changes[best] else best
            if not changes[best] > least_share * total:
                break
            channel.powers_w[best] += steps_w[best]
        for u in range(users):
            is_on[frame, u] = channel.powers_w[u] > 0.0


@helper
def _measure_slopes(channel: Channel, users: int, sinr_cap: float, benefits: Array) -> None:
    """Those of each link's own rate go to `benefits`, and minus those of the others' to `prices`."""
    senders = _measure_receivers(channel, users)
    for u in range(users):
        sinr = _sinr(channel, u)
        benefits[u] = channel.pulls[u] / (1.0 + sinr) if sinr <= sinr_cap else 0.0
        channel.harms[u] = channel.harms[u] if sinr <= sinr_cap else 0.0
    _measure_prices(channel, users, senders)


@kernel
def measure(
    links: Array,
    powers_w: Array,
    sinr_cap: float,
    channel: Channel,
    nats: Array,
    benefits: Array,
    harms: Array,
) -> None:
    """`sum_rate` on `links` (T, U, U) and `powers_w` (1 or T, U), into `nats` (T,) and the others (T, U)."""
    users = links.shape[1]
    for frame in range(len(links)):
        _take_gains(links[frame], channel)
        for u in range(users):
            channel.powers_w[u] = powers_w[frame % len(powers_w), u]
        _measure_slopes(channel, users, sinr_cap, benefits[frame])
        nats[frame] = _sum_rate(channel, users, sinr_cap)
        for u in range(users):
            harms[frame, u] = channel.prices[u]


@kernel
def learn(
    links: Array,
    caps_w: Array,
    sinr_cap: float,
    steps: Array,
    iterations: int,
    channel: Channel,
    sums: Array,
    out: Array,
) -> None:
    """`mxl_ascent` on `links` (T, U, U), with `sums` and the powers `out`, both (T, U)."""
    users = links.shape[1]
    for frame in range(len(links)):
        _take_gains(links[frame], channel)
        own, benefits = sums[frame], out[frame]
        for number in range(iterations + 1):
            for u in range(users):
                odds_against = math.exp(min(steps[1, frame] - steps[0, frame] * own[u], 200.0))
                out[frame, u] = channel.powers_w[u] = min(
                    channel.limits_w[u] / (1.0 + odds_against), caps_w[u]
                )
            if number < iterations:
                _measure_slopes(channel, users, sinr_cap, benefits)
                for u in range(users):
                    own[u] += (benefits[u] - channel.prices[u]) / (benefits[u] + channel.prices[u] + 1e-200)
