"""Drops: where the handsets stand, their large-scale gains, and which drops are admitted."""

import copy
import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.jit import allocating_kernel, helper
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.path_loss import (
    POWER_LAW,
    Propagation,
    draw_ground_m,
    near_loss_db,
    sight_probability,
    urban_loss_db,
)
from mxl_gym.support.arrays import Array

WHOLE_DROP_CONNECTIONS = 4  # with more, hardly any whole drop is admitted
_WHOLE_DROP_TRIES = 5_000
_PLACEMENT_TRIES = 100_000
_REPLACEMENT_ROUNDS = 400
_DB = math.log(10.0) / 10.0
_DONE, _TOO_WEAK, _TOO_STRONG, _UNSETTLED = range(4)


class DropRules(NamedTuple):
    masts_m: Array  # (cells, 2)
    shifts_m: Array  # (images, 2) of the masts, more than one with wrap-around
    cell_radius_m: float
    least_distance_m: float
    propagation: Propagation
    demands: Array  # (U,) K x the nominal SINR: the received power that a connection needs over its noise
    noise: Array  # (U,) 1, or more under a jammer
    subcarriers: int
    least_power_w: Array  # (U,) the window of admitted nominal powers
    most_power_w: Array


@helper
def _draw_gain(
    rules: DropRules, drop: Drop, receiver: int, transmitter: int, rng: np.random.Generator
) -> None:
    mast, handset = rules.masts_m[drop.cells[receiver]], drop.positions_m[transmitter]
    square_m2, ways = math.inf, rules.propagation
    for shift in rules.shifts_m:
        square_m2 = min(
            square_m2, (mast[0] + shift[0] - handset[0]) ** 2 + (mast[1] + shift[1] - handset[1]) ** 2
        )
    if ways.model == POWER_LAW:
        gain_db = ways.gain_at_1km_db + ways.shadowing_db * rng.standard_normal()
        if ways.breakpoint_m:
            gain_db -= near_loss_db(ways, math.sqrt(square_m2))
        log_gain = _DB * gain_db - ways.decay_db / 20.0 * math.log(square_m2 * 1e-6)
    else:
        distance_m = math.sqrt(square_m2)
        sighted = drop.line_of_sight[receiver, transmitter] = rng.random() < sight_probability(
            ways, distance_m
        )
        loss_db = urban_loss_db(ways, distance_m, 1.0 * sighted, draw_ground_m(ways, distance_m, rng))
        shadow_db = (ways.sighted_shadowing_db if sighted else ways.shadowing_db) * rng.standard_normal()
        log_gain = _DB * (ways.lossless_gain_db - loss_db + shadow_db)
    drop.gains[receiver, transmitter] = math.exp(log_gain)


@helper
def _place(rules: DropRules, drop: Drop, user: int, rng: np.random.Generator) -> None:
    """Uniformly in the user's hexagon, with the gain of its own link."""
    radius_m, x, y = rules.cell_radius_m, 0.0, 0.0
    while math.sqrt(3.0) * (radius_m - abs(x)) < abs(y) or x * x + y * y < rules.least_distance_m**2:
        x, y = radius_m * (2.0 * rng.random() - 1.0), radius_m * math.sqrt(3.0) * (rng.random() - 0.5)
    drop.positions_m[user, 0] = rules.masts_m[drop.cells[user], 0] + x
    drop.positions_m[user, 1] = rules.masts_m[drop.cells[user], 1] + y
    _draw_gain(rules, drop, user, user, rng)


@helper
def _draw_interference(rules: DropRules, drop: Drop, user: int, rng: np.random.Generator) -> None:
    for receiver in range(len(drop.cells)):
        if receiver != user:
            _draw_gain(rules, drop, receiver, user, rng)


@helper
def _need_w(rules: DropRules, drop: Drop, user: int) -> float:
    """The power that meets the user's demand against the others' nominal powers, times its own gain."""
    interference = 0.0
    for other in range(len(drop.cells)):
        if other != user:
            interference += drop.gains[user, other] * drop.nominal_power_w[other]
    return rules.demands[user] * (rules.noise[user] + interference / rules.subcarriers)


@helper
def _settle(rules: DropRules, drop: Drop) -> bool:
    """Foschini-Miljanic's iteration, held inside the window. True if it converges with no user held."""
    powers_w = drop.nominal_power_w
    for user in range(len(powers_w)):
        powers_w[user] = rules.least_power_w[user]
    for _ in range(2_000):
        moving = held = False
        for user in range(len(powers_w)):
            needed_w = _need_w(rules, drop, user) / drop.gains[user, user]
            power_w = min(max(needed_w, rules.least_power_w[user]), rules.most_power_w[user])
            moving |= power_w > powers_w[user] * (1.0 + 1e-13)
            held |= power_w != needed_w
            powers_w[user] = power_w
        if not moving:
            return not held
    return False


@helper
def _replace_strays(rules: DropRules, drop: Drop, rng: np.random.Generator) -> int:
    """Move each user whose need is outside its window until it is inside."""
    for user in range(len(drop.cells)):
        need_w, tries = _need_w(rules, drop, user), 0
        while not rules.least_power_w[user] <= need_w / drop.gains[user, user] <= rules.most_power_w[user]:
            if tries == _PLACEMENT_TRIES:
                return (
                    _TOO_WEAK if need_w / drop.gains[user, user] > rules.most_power_w[user] else _TOO_STRONG
                )
            _place(rules, drop, user, rng)
            tries += 1
        if tries:
            _draw_interference(rules, drop, user, rng)
            drop.nominal_power_w[user] = need_w / drop.gains[user, user]
    return _UNSETTLED


@allocating_kernel
def _draw(
    rules: DropRules, drop: Drop, placed: bool, admit: bool, free: Array, rng: np.random.Generator
) -> int:
    users = len(drop.cells)
    tries = _WHOLE_DROP_TRIES if admit and users <= WHOLE_DROP_CONNECTIONS else 1
    for attempt in range(tries):
        hopeless = False
        for user in range(users):
            if placed:
                _draw_gain(rules, drop, user, user, rng)
                continue
            pick = user + int(rng.random() * (len(free) - user))
            free[user], free[pick] = free[pick], free[user]
            drop.cells[user] = free[user]
            _place(rules, drop, user, rng)
            hopeless |= rules.demands[user] > rules.most_power_w[user] * drop.gains[user, user]
        if hopeless and attempt < tries - 1:
            continue
        for user in range(users):
            _draw_interference(rules, drop, user, rng)
        for receiver in range(users):  # connections of one cell share its mast, and so its shadowing
            for first in range(receiver):
                if drop.cells[first] == drop.cells[receiver]:
                    for user in range(users):
                        drop.gains[receiver, user] = drop.gains[first, user]
                        drop.line_of_sight[receiver, user] = drop.line_of_sight[first, user]
        if _settle(rules, drop) or not admit:
            return _DONE
    for _ in range(_REPLACEMENT_ROUNDS):
        outcome = _replace_strays(rules, drop, rng)
        if outcome == _UNSETTLED and _settle(rules, drop):
            outcome = _DONE
        if outcome != _UNSETTLED:
            break
    return outcome


@allocating_kernel
def _move_strays(rules: DropRules, drop: Drop, rng: np.random.Generator) -> int:
    return _replace_strays(rules, drop, rng)


@allocating_kernel
def _find_nominal_powers(rules: DropRules, drop: Drop) -> None:
    _settle(rules, drop)


def with_strays_moved(
    rules: DropRules, drop: Drop, powers_w: Array, strays: Array, margin: Array, rng: np.random.Generator
) -> Drop | None:
    """The drop with some users placed anew, or None if one of them fits nowhere in its cell.

    Args:
        rules: the new places put the strays' powers within its window.
        drop: it is left as it is.
        powers_w: (U,) what each connection really spends in `drop`. Its need over its noise and
            interference is taken to stay the same wherever it stands.
        strays: (U,) booleans.
        margin: (U,) the factor by which the strays keep clear of both edges of the window.
        rng: draws the places.
    """
    own_gains = np.diag(drop.gains)
    interference = (drop.gains @ powers_w - own_gains * powers_w) / rules.subcarriers
    measured = rules._replace(
        demands=powers_w * own_gains / (rules.noise + interference),
        least_power_w=np.where(strays, rules.least_power_w * margin, 0.0),
        most_power_w=np.where(strays, rules.most_power_w / margin, np.inf),
    )
    moved = copy.deepcopy(drop._replace(nominal_power_w=powers_w))
    if _move_strays(measured, moved, rng) != _UNSETTLED:
        return None
    _find_nominal_powers(rules._replace(least_power_w=np.zeros(len(powers_w))), moved)
    return moved


def with_nominal_powers(rules: DropRules, drop: Drop, max_power_w: Array) -> Drop:
    """A copy whose nominal powers meet these rules' demands, as far as `max_power_w`, (U,), allows."""
    own = Drop(*(np.array(values, order="C") for values in drop))
    _find_nominal_powers(rules._replace(least_power_w=1e-30 * max_power_w, most_power_w=max_power_w), own)
    # Rounding must not make a drop play differently under the rules that it was drawn by.
    if np.allclose(own.nominal_power_w, drop.nominal_power_w, rtol=1e-10, atol=0):
        own.nominal_power_w[:] = np.minimum(drop.nominal_power_w, max_power_w)
    return own


def serving_cells(masts_m: Array, radius_m: float, least_m: float, positions_m: Array) -> Array:
    """The nearest mast to each given position."""
    distances_m = np.linalg.norm(positions_m[:, None] - masts_m, axis=-1)
    for user, distance_m in enumerate(distances_m.min(axis=1)):
        if not least_m <= distance_m <= radius_m * (1 + 1e-9):
            raise InputError(
                f"positions_m: connection {user} is {distance_m:.4g} m from the nearest base station; "
                f"it must be {least_m:g} to {radius_m:g} m away. They count from "
                "the central one, and latitudes and longitudes in degrees go in positions_deg"
            )
    return distances_m.argmin(axis=1)


def draw_drop(
    rules: DropRules, rng: np.random.Generator, admit: bool, positions_m: Array | None = None
) -> Drop:
    """Each user in its own random cell, or at the given positions.

    Admission keeps whole drops where that is feasible, and otherwise re-places one user at a time.
    Without it, a nominal power that would leave the window stops at its edge.
    """
    users = len(rules.demands)
    cells = np.zeros(users, np.intp)
    if positions_m is not None:
        cells = serving_cells(rules.masts_m, rules.cell_radius_m, rules.least_distance_m, positions_m)
    points_m = np.empty((users, 2)) if positions_m is None else positions_m.copy()
    drop = Drop(cells, points_m, np.empty((users, users)), np.empty(users), np.zeros((users, users), bool))
    outcome = _draw(rules, drop, positions_m is not None, admit, np.arange(len(rules.masts_m)), rng)
    if outcome == _DONE:
        return drop
    sinr_db = 10 * math.log10(rules.demands.max() / rules.subcarriers)
    cause = {
        _TOO_WEAK: f"the targets need an SINR of up to {sinr_db:.0f} dB, which max_power_w cannot reach; "
        "lower target_nats (nats per channel use, not bit/s), raise max_power_w",
        _TOO_STRONG: "the targets need far less than max_power_w anywhere in a cell; "
        "raise target_nats, lower max_power_w, widen headroom_db",
        _UNSETTLED: "the connections interfere too much for all to fit headroom_db; "
        "widen it, lower target_nats or connections",
    }[outcome]
    raise InputError(f"the scenario is unreachable: {cause}, or set admission=False")
