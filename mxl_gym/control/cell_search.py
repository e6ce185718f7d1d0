"""The searches behind `CellModel`, compiled: on/off patterns, and priced water-filling."""

import math
from typing import NamedTuple

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined
from mxl_gym.compiled.linalg import total
from mxl_gym.compiled.packs import (
    LANES,
    Pack,
    load,
    maximum,
    minimum,
    reciprocal,
    repeated,
    store,
    where_above,
)
from mxl_gym.control.scheduling import NOBODY, Gains, Picks, noise_at, pick_users, weighted_rate
from mxl_gym.support.arrays import Array

_MOST_SWEEPS = 20
_LEAST_GAIN = 1 + 1e-4  # a switch must raise the sum by this factor
_LEVEL_HALVINGS, _LEVEL_RANGE = 14, 1e-9
_TINY = 1e-200


class Served(NamedTuple):
    """The user that each station has picked on each subband."""

    weights: Array  # (S, K), like the next
    direct: Array
    cross: Array  # (the user's station, the station that it hears, K)


class Scratch(NamedTuple):
    picks: Picks
    served: Served
    noises: Array  # (U, one pack)
    values: Array  # (S, one pack)
    powers_w: Array  # (S, K)
    prices: Array  # (K,)


@inlined
def _sum_of_best(values: Array) -> Pack:
    """Over the stations. It leaves the `values` zero for the next pattern."""
    result = repeated(0.0)
    for station in range(len(values)):
        result += load(values[station], 0)
        store(values[station], 0, repeated(0.0))
    return result


@helper
def try_all_patterns(gains: Gains, even_w: float, k: int, work: Scratch, out: Array) -> None:
    """In the order of a Gray code, so that each pattern switches one station."""
    count, noises, values = len(out), work.noises, work.values
    for u in range(len(noises)):
        store(noises[u], 0, repeated(1.0))
    pattern, best_sum, best_pattern = 0, repeated(0.0), repeated(0.0)
    for number in range(1, 1 << count):
        switched = 0
        while not number >> switched & 1:
            switched += 1
        pattern ^= 1 << switched
        change_w = even_w if pattern >> switched & 1 else -even_w
        for u in range(len(noises)):
            if not gains.weights[u]:
                continue
            noise = load(noises[u], 0) + load(gains.cross[u, switched], k) * change_w
            own = gains.station_of[u]
            store(noises[u], 0, noise)
            if pattern >> own & 1:
                value = weighted_rate(gains, u, repeated(even_w), maximum(noise, 1.0), k)
                store(values[own], 0, maximum(value, load(values[own], 0)))
        value = _sum_of_best(values)
        best_sum, best_pattern = maximum(value, best_sum), where_above(value, best_sum, pattern, best_pattern)
    for index in range(LANES):
        for station in range(count):
            out[station, k + index] = even_w * (int(packs.lane(best_pattern, index)) >> station & 1)


@helper
def _sum_if_switched(gains: Gains, switched: int, change_w: Pack, k: int, work: Scratch) -> Pack:
    for u in range(len(work.noises)):
        if not gains.weights[u]:
            continue
        own = gains.station_of[u]
        noise = maximum(load(work.noises[u], 0) + load(gains.cross[u, switched], k) * change_w, 1.0)
        power_w = load(work.powers_w[own], k) + change_w * (1.0 if own == switched else 0.0)
        store(
            work.values[own],
            0,
            maximum(weighted_rate(gains, u, power_w, noise, k), load(work.values[own], 0)),
        )
    return _sum_of_best(work.values)


@helper
def switch_in_turn(gains: Gains, even_w: float, k: int, work: Scratch) -> Pack:
    """From `work.powers_w`, switch each station while that raises the sum. Returns the sum."""
    powers_w, count = work.powers_w, len(work.powers_w)
    for u in range(len(work.noises)):
        store(work.noises[u], 0, noise_at(gains, u, powers_w, k))
    best, unchanged = _sum_if_switched(gains, count - 1, repeated(0.0), k, work), 0
    for turn in range(_MOST_SWEEPS * count):
        station = turn % count
        change_w = repeated(even_w) - load(powers_w[station], k) * 2.0
        value, needed = _sum_if_switched(gains, station, change_w, k, work), best * _LEAST_GAIN
        change_w, best = where_above(value, needed, change_w, 0.0), where_above(value, needed, value, best)
        unchanged = 1 if total(packs.size(change_w)) > 0.0 else unchanged + 1
        store(powers_w[station], k, load(powers_w[station], k) + change_w)
        if unchanged == count:
            break
        for u in range(len(work.noises)):
            store(work.noises[u], 0, load(work.noises[u], 0) + load(gains.cross[u, station], k) * change_w)
    return best


@helper
def gather_served(gains: Gains, picks: Picks, served: Served) -> None:
    for own in range(len(picks.users)):
        for k in range(picks.users.shape[1]):
            u = int(picks.users[own, k])
            if u == NOBODY:
                served.weights[own, k] = served.direct[own, k] = 0.0
            else:
                served.weights[own, k], served.direct[own, k] = gains.weights[u], gains.direct[u, k]
                for station in range(len(picks.users)):
                    served.cross[own, station, k] = gains.cross[u, station, k]


@inlined
def price_of(served: Served, noises: Array, powers_w: Array, sinr_cap: float, station: int, k: int) -> Pack:
    """What the other stations' users lose by one more W from this `station`."""
    price = repeated(0.0)
    for other in range(len(powers_w)):
        noise, signal = load(noises[other], k), load(served.direct[other], k) * load(powers_w[other], k)
        harm = load(served.weights[other], k) * signal * reciprocal(noise * (noise + signal))
        # A user that is just at the cap, as water-filling leaves it, does lose.
        price += where_above(signal, noise * (2.0 * sinr_cap), 0.0, harm) * load(
            served.cross[other, station], k
        )
    return price


@inlined
def _filled_w(work: Scratch, sinr_cap: float, station: int, level: float, k: int) -> Pack:
    """p = w / (level + price) - noise / gain, from 0 up to what reaches the cap."""
    floor_w = load(work.picks.noises[station], k) * reciprocal(load(work.served.direct[station], k) + _TINY)
    top_w = load(work.served.weights[station], k) * reciprocal(load(work.prices, k) + level)
    return minimum(maximum(top_w - floor_w, 0.0), floor_w * min(sinr_cap, 1e30))


@helper
def _spent_w(work: Scratch, sinr_cap: float, station: int, level: float) -> float:
    spent_w = repeated(0.0)
    for k in range(0, len(work.prices), LANES):
        spent_w += _filled_w(work, sinr_cap, station, level, k)
    return total(spent_w)


@helper
def _respond(work: Scratch, sinr_cap: float, budget_w: float, station: int) -> None:
    """The station fills water against its prices, and the others' noises follow."""
    noises, powers_w, weights = work.picks.noises, work.powers_w, 0.0
    for k in range(0, len(work.prices), LANES):
        store(work.prices, k, price_of(work.served, noises, powers_w, sinr_cap, station, k))
        weights += total(load(work.served.weights[station], k))
    high = weights / budget_w + _TINY  # at this level it spends less than its budget
    low = _LEVEL_RANGE * high
    if _spent_w(work, sinr_cap, station, low) > budget_w:
        for _ in range(_LEVEL_HALVINGS):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (
                (middle, high) if _spent_w(work, sinr_cap, station, middle) > budget_w else (low, middle)
            )
    share = min(budget_w / (_spent_w(work, sinr_cap, station, low) + _TINY), 1.0)
    for k in range(0, len(work.prices), LANES):
        filled_w = _filled_w(work, sinr_cap, station, low, k) * share
        change_w = filled_w - load(powers_w[station], k)
        store(powers_w[station], k, filled_w)
        for other in range(len(powers_w)):
            noise = load(noises[other], k) + load(work.served.cross[other, station], k) * change_w
            store(noises[other], k, maximum(noise, 1.0))


@helper
def copy_powers(powers_w: Array, out: Array) -> None:
    for station in range(len(out)):
        for k in range(0, out.shape[1], LANES):
            store(out[station], k, load(powers_w[station], k))


@helper
def fill_with_prices(
    gains: Gains, budget_w: float, least_w: float, iterations: int, best: float, work: Scratch, out: Array
) -> float:
    """From `work.powers_w`. Powers whose sum beats the `best` go to `out`. Returns the best sum."""
    for number in range(iterations + 1):
        pick_users(gains, work.powers_w, least_w, work.picks)
        value = 0.0
        for station in range(len(out)):
            for k in range(0, out.shape[1], LANES):
                value += total(maximum(load(work.picks.values[station], k), 0.0))
        if value > best:
            best = value
            copy_powers(work.powers_w, out)
        if number < iterations:
            gather_served(gains, work.picks, work.served)
            for station in range(len(out)):
                _respond(work, gains.sinr_cap, budget_w, station)
    return best
