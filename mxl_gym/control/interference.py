"""Who hears whom, compiled. With shared stations, the work grows as connections x stations.

Each function takes a `Sharing`, or None where every connection has both ends to itself. numba compiles only
the branch that applies.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined
from mxl_gym.compiled.linalg import (
    accumulate,
    add_congruence,
    add_sandwich,
    clear,
    fill_upper,
    scale_and_shift,
    trace,
)
from mxl_gym.control.stations import Stations
from mxl_gym.support.arrays import Array


class Sharing(NamedTuple):
    """`Stations` as kernels take them, with one thread's scratch. Its blocks have the larger of N and M."""

    station_of: Array  # (U,) in the network that the thread is playing
    is_uplink: bool
    is_successive: bool
    power_w: float
    spent_w: Array  # (S,)
    totals: Array  # (S,) blocks
    partial: Array  # (U,) blocks, which `gather` works in
    sent: Array  # (U,) blocks for its callers, like the next
    heard: Array

    @classmethod
    def of(cls, stations: Stations | None, subcarriers: int, n: int, m: int) -> "Sharing | None":
        if stations is None:
            return None
        blocks = (packs.groups(subcarriers), max(n, m), max(n, m))
        return cls(
            np.array(stations.of, np.intp),
            bool(stations.is_uplink),
            bool(stations.is_successive),
            float(stations.power_w),
            np.zeros(stations.count),
            packs.zeros((stations.count, *blocks)),
            *packs.zeros((3, len(stations.of), *blocks)),
        )


@inlined
def follow_handovers(sharing: Sharing | None, statuses: Array) -> None:
    """Take who serves whom from one network's records, (U,), each of which has a `station`."""
    if sharing is not None:
        for u in range(len(statuses)):
            sharing.station_of[u] = statuses[u].station


@inlined
def receiver_of(sharing: Sharing | None, u: int) -> int:
    if sharing is None:
        return u
    return sharing.station_of[u] if sharing.is_uplink else u


@inlined
def transmitter_of(sharing: Sharing | None, u: int) -> int:
    if sharing is None:
        return u
    return u if sharing.is_uplink else sharing.station_of[u]


@inlined
def own_ends(sharing: Sharing | None, u: int) -> tuple[int, int]:
    """The place of a connection's own link."""
    return receiver_of(sharing, u), transmitter_of(sharing, u)


@inlined
def _add_through(out: Array, link: Array, sent: Array, is_reverse: bool, row: Array, n: int, m: int) -> None:
    """out += H X H^H, or in reverse H^H X H. Only the lower triangle counts."""
    for group in range(len(out)):
        if is_reverse:
            add_sandwich(out[group], link[group], sent[group], row, n, m)
        else:
            add_congruence(out[group], link[group], sent[group], row, n, m)


@helper
def _sum_at_stations(sharing: Sharing, values: Array, is_reverse: bool, out: Array, size: int) -> None:
    """out[u] = the `values` of the other connections that count for u at its station; `totals` = all of them.

    Two running sums, since a total minus the own value would lose a weak interferer beside a strong signal.
    """
    users, totals = len(values), sharing.totals
    for u in range(users):
        clear(out[u])
    for of_later in (False, True):
        # Successive decoding leaves u the interference of later connections, so it harms the earlier ones.
        counts = not sharing.is_successive or of_later != is_reverse
        for station in range(len(totals)):
            clear(totals[station])
        for place in range(users):
            u = users - 1 - place if of_later else place
            if counts:
                accumulate(out[u], 1.0, totals[sharing.station_of[u]], size, size)
            accumulate(totals[sharing.station_of[u]], 1.0, values[u], size, size)


@inlined
def _gather_shared(
    links: Array, sent: Array, sharing: Sharing, is_reverse: bool, out: Array, row: Array, n: int, m: int
) -> None:
    totals, partial = sharing.totals, sharing.partial
    sent_size, heard_size = (n, m) if is_reverse else (m, n)
    from_stations = sharing.is_uplink == is_reverse
    if from_stations:
        _sum_at_stations(sharing, sent, is_reverse, partial, sent_size)
    else:
        for u in range(len(out)):
            clear(partial[u])
            _add_through(partial[u], links[own_ends(sharing, u)], sent[u], is_reverse, row, n, m)
        _sum_at_stations(sharing, partial, is_reverse, out, heard_size)
        for station in range(len(totals)):
            clear(totals[station])
    for u in range(len(out)):
        if from_stations:
            clear(out[u])
        for station in range(len(totals)):
            link = links[station, u] if sharing.is_uplink else links[u, station]
            is_own = station == sharing.station_of[u]
            if from_stations:
                _add_through(out[u], link, partial[u] if is_own else totals[station], is_reverse, row, n, m)
            elif not is_own:
                _add_through(totals[station], link, sent[u], is_reverse, row, n, m)
    if not from_stations:
        for u in range(len(out)):
            accumulate(out[u], 1.0, totals[sharing.station_of[u]], heard_size, heard_size)


@inlined
def gather(
    links: Array,
    sent: Array,
    sharing: Sharing | None,
    is_reverse: bool,
    out: Array,
    row: Array,
    n: int,
    m: int,
) -> None:
    """out[u] = the sum of C X C^H over the cross links C that u hears, where X is what others have `sent`.

    In reverse it is the sum of C^H X C over those on which u is heard. Both are (U,) blocks.
    `row` is scratch.
    """
    if sharing is None:
        for u in range(len(out)):
            clear(out[u])
            for other in range(len(out)):
                if other != u:
                    link = links[other, u] if is_reverse else links[u, other]
                    _add_through(out[u], link, sent[other], is_reverse, row, n, m)
    else:
        _gather_shared(links, sent, sharing, is_reverse, out, row, n, m)
    for u in range(len(out)):
        for group in range(out.shape[1]):
            fill_upper(out[u, group], m if is_reverse else n)


@helper
def gather_any(links: Array, sent: Array, sharing: Sharing, is_reverse: bool, out: Array, row: Array) -> None:
    """`gather`, compiled once for all sizes and both directions."""
    gather(links, sent, sharing, is_reverse, out, row, links.shape[3], links.shape[4])


@helper
def hear(links: Array, covariances: Array, noise: Array, sharing: Sharing, row: Array) -> None:
    """Set `sharing.heard` to each connection's interference plus the `noise` of its receiver."""
    gather_any(links, covariances, sharing, np.bool_(False), sharing.heard, row)
    for u in range(len(covariances)):
        for group in range(links.shape[2]):
            for i in range(links.shape[3]):
                sharing.heard[u, group, i, i] += packs.real(noise[receiver_of(sharing, u), group, 0, 0])


@helper
def keep_budgets(sharing: Sharing | None, covariances: Array) -> None:
    """Scale down alike all `covariances`, (U,) blocks, of each station that they would overdraw."""
    if sharing is None or sharing.power_w == math.inf:
        return
    m, spent_w = covariances.shape[2], sharing.spent_w
    for station in range(len(spent_w)):
        spent_w[station] = 0.0
    for u in range(len(covariances)):
        spent_w[sharing.station_of[u]] += trace(covariances[u], m)
    for u in range(len(covariances)):
        asked_w = spent_w[sharing.station_of[u]]
        if asked_w > sharing.power_w:
            scale_and_shift(covariances[u], sharing.power_w / asked_w, 0.0, covariances[u], m)
