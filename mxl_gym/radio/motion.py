"""Handsets that go straight at their speed, and take their large-scale gains along.

A path is made of *legs* of up to a metre, as in section 7.6.3.2 of TR 38.901. At the end of each, a link's
path loss and antenna gain are those of the new position. Its shadowing, and the Gaussian number that decides
its line of sight, keep the correlation exp(-leg / correlation distance). Within a leg, a gain moves evenly
in dB. Links are (handset, far end) here, and a far end stays where it is.
"""

import math
from typing import NamedTuple, get_type_hints

import numpy as np

from mxl_gym.compiled.elementary import gaussian, uniform
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.radio.cells import pattern_db
from mxl_gym.radio.ground import Ground, from_nearest, turned, wrapped
from mxl_gym.radio.path_loss import (
    BY_DISTANCE,
    SIGHT_CORRELATION_M,
    Propagation,
    mean_gain_db,
    sight_probability,
)
from mxl_gym.support.arrays import Array

LEG_M = 1.0
_MOST_LEG_FRAMES = 1e12  # of a handset that hardly moves
_MOST_TRIES = 10_000  # for a sight that its distance all but rules out
_HEADING_STREAM, _START_STREAM = np.uint64(0x4EAD << 48), np.uint64(0x57A7 << 48)
_AMPLITUDE_A_DB = math.log(10.0) / 20.0

WALKER = np.dtype(
    [
        ("last_m", np.complex128),  # its position in the last frame
        ("next_m", np.complex128),  # and in the frame to come
        ("step_m", np.complex128),  # in a frame
        ("leg_frames", np.int64),
        ("frames_left", np.int64),  # of its leg
        ("legs", np.int64),  # that it has begun
    ]
)
# At the end of the leg.
LINK = np.dtype(
    [
        ("gain_db", np.float64),  # by the model, which a pinned drop may differ from by a constant
        ("shadow", np.float64),  # standard normal, like the next
        ("sight", np.float64),  # it has line of sight while this is low enough
    ]
)


class MotionRules(NamedTuple):
    ground: Ground
    propagation: Propagation
    least_distance_m: float  # a nearer handset has the path loss of this distance
    correlation_m: tuple[float, float]  # of shadowing without and with line of sight
    boresights_deg: Array  # (far ends,), or empty without sectors
    is_downlink: bool


_PROPAGATION = np.dtype(list(get_type_hints(Propagation).items()))
_LENGTHS = np.dtype([(name, np.float64) for name in ("reach_m", "least_distance_m", "hidden_m", "sighted_m")])


class RulesOfEach(NamedTuple):
    """The `MotionRules` of E networks, whose episodes may each have drawn their own."""

    centres_m: Array  # (E, tiles)
    shifts_m: Array  # (E, images)
    propagations: Array  # (E,) _PROPAGATION
    lengths: Array  # (E,) _LENGTHS; the last two are the `correlation_m`
    normals: Array  # the rest holds for all
    boresights_deg: Array
    is_downlink: bool

    @classmethod
    def all_like(cls, rules: MotionRules, envs: int) -> "RulesOfEach":
        each = cls(
            centres_m=np.zeros((envs, len(rules.ground.centres_m)), complex),
            shifts_m=np.zeros((envs, len(rules.ground.shifts_m)), complex),
            propagations=np.zeros(envs, _PROPAGATION),
            lengths=np.zeros(envs, _LENGTHS),
            normals=rules.ground.normals,
            boresights_deg=rules.boresights_deg,
            is_downlink=rules.is_downlink,
        )
        each.put(slice(None), rules)
        return each

    def put(self, env: int | slice, rules: MotionRules) -> None:
        self.centres_m[env], self.shifts_m[env] = rules.ground.centres_m, rules.ground.shifts_m
        self.propagations[env] = tuple(rules.propagation)
        self.lengths[env] = rules.ground.reach_m, rules.least_distance_m, *rules.correlation_m


@inlined
def rules_of(each: RulesOfEach, env: int) -> MotionRules:
    lengths, ways = each.lengths[env], each.propagations[env]
    propagation = Propagation(  # numba cannot unpack a record
        ways.model,
        ways.carrier_hz,
        ways.mast_height_m,
        ways.handset_height_m,
        ways.sight,
        ways.shadowing_db,
        ways.sighted_shadowing_db,
        ways.lossless_gain_db,
        ways.gain_at_1km_db,
        ways.decay_db,
        ways.breakpoint_m,
    )
    return MotionRules(
        Ground(each.centres_m[env], each.normals, lengths.reach_m, each.shifts_m[env]),
        propagation,
        lengths.least_distance_m,
        (lengths.hidden_m, lengths.sighted_m),
        each.boresights_deg,
        each.is_downlink,
    )


class Motion(NamedTuple):
    """Of E networks."""

    keys: Array  # (E,) which the random numbers follow from
    walkers: Array  # (E, U) WALKER
    far_ends_m: Array  # (E, far ends)
    sites: Array  # (E, far ends): those at one site have the same shadowing and sight
    links: Array  # (E, U, far ends) LINK
    factors: Array  # (E, receiver, transmitter): on each link's amplitude in each frame of its leg

    @classmethod
    def allocate(cls, envs: int, users: int, far_ends: int, is_downlink: bool) -> "Motion":
        return cls(
            keys=np.zeros(envs, np.uint64),
            walkers=np.zeros((envs, users), WALKER),
            far_ends_m=np.zeros((envs, far_ends), complex),
            sites=np.zeros((envs, far_ends), np.intp),
            links=np.zeros((envs, users, far_ends), LINK),
            factors=np.ones((envs, users, far_ends) if is_downlink else (envs, far_ends, users)),
        )


@inlined
def _luck(motion: Motion, env: int, key: np.uint64, number: int, u: int, far: int) -> complex:
    """Two standard normal numbers, the `number`th of the link's site."""
    return gaussian(key, ((number * motion.walkers.shape[1] + u) << 16) + motion.sites[env, far], 2.0)


@inlined
def _distance_m(rules: MotionRules, way_m: complex) -> float:
    return max(math.sqrt(way_m.real**2 + way_m.imag**2), rules.least_distance_m)


@inlined
def _is_sighted(rules: MotionRules, way_m: complex, sight: float) -> bool:
    if rules.propagation.sight != BY_DISTANCE:
        return rules.propagation.sight > 0.0
    chance = sight_probability(rules.propagation, _distance_m(rules, way_m))
    return 0.5 * math.erfc(-sight / math.sqrt(2.0)) < chance


@inlined
def _unshadowed_db(rules: MotionRules, way_m: complex, far: int, is_sighted: bool) -> float:
    ways = rules.propagation
    gain_db = mean_gain_db(ways, _distance_m(rules, way_m), 1.0 * is_sighted, 1.0)
    if len(rules.boresights_deg):
        drop_m = ways.mast_height_m - ways.handset_height_m
        gain_db += pattern_db(way_m.real, way_m.imag, drop_m, rules.boresights_deg[far])
    return gain_db


@inlined
def _deviation_db(rules: MotionRules, is_sighted: bool) -> float:
    return rules.propagation.sighted_shadowing_db if is_sighted else rules.propagation.shadowing_db


@helper
def _start_link(
    rules: MotionRules, motion: Motion, env: int, u: int, far: int, gain_db: float, is_sighted: bool
) -> None:
    """With the luck that gives this gain and this sight. Where the gain is NaN, both are drawn."""
    link, key = motion.links[env, u, far], motion.keys[env] ^ _START_STREAM
    way_m = from_nearest(motion.walkers[env, u].next_m - motion.far_ends_m[env, far], rules.ground.shifts_m)
    luck = _luck(motion, env, key, 0, u, far)
    link.shadow, link.sight = luck.real, luck.imag
    if math.isnan(gain_db) or rules.propagation.sight != BY_DISTANCE:
        is_sighted = _is_sighted(rules, way_m, link.sight)
    for attempt in range(1, _MOST_TRIES):
        if _is_sighted(rules, way_m, link.sight) == is_sighted:
            break
        link.sight = _luck(motion, env, key, attempt, u, far).imag
    mean_db, deviation_db = _unshadowed_db(rules, way_m, far, is_sighted), _deviation_db(rules, is_sighted)
    if deviation_db and math.isfinite(gain_db):
        link.shadow = (gain_db - mean_db) / deviation_db
    link.gain_db = mean_db + deviation_db * link.shadow


@kernel
def start_motion(
    each: RulesOfEach, motion: Motion, env: int, steps_m: Array, gains_db: Array, sighted: Array
) -> None:
    """From the walkers' `next_m`, with their steps' lengths, (U,), and a drop's links, (U, far ends)."""
    rules = rules_of(each, env)
    for u in range(len(steps_m)):
        walker, heading = motion.walkers[env, u], 2 * math.pi * uniform(motion.keys[env] ^ _HEADING_STREAM, u)
        walker.last_m, walker.legs, walker.frames_left = walker.next_m, 0, 0
        walker.step_m = steps_m[u] * complex(math.cos(heading), math.sin(heading))
        walker.leg_frames = max(int(min(LEG_M / steps_m[u], _MOST_LEG_FRAMES)), 1)
        for far in range(gains_db.shape[1]):
            _start_link(rules, motion, env, u, far, gains_db[u, far], sighted[u, far])


@inlined
def _correlation(leg_m: float, distance_m: float) -> tuple[float, float]:
    """What a Gauss-Markov process keeps over a leg, and the weight of what is new."""
    kept = math.exp(-leg_m / distance_m)
    return kept, math.sqrt(1.0 - kept * kept)


@helper
def _begin_leg(rules: MotionRules, motion: Motion, env: int, u: int) -> None:
    walker = motion.walkers[env, u]
    leg_m = turned(rules.ground, walker.next_m, walker.step_m * walker.leg_frames)
    walker.step_m, walker.frames_left = leg_m / walker.leg_frames, walker.leg_frames
    end_m, walker.legs = wrapped(rules.ground, walker.next_m + leg_m), walker.legs + 1
    of_sight = _correlation(abs(leg_m), SIGHT_CORRELATION_M)
    of_hidden = _correlation(abs(leg_m), rules.correlation_m[0])
    of_sighted = _correlation(abs(leg_m), rules.correlation_m[1])
    for far in range(motion.links.shape[2]):
        link, luck = motion.links[env, u, far], _luck(motion, env, motion.keys[env], walker.legs, u, far)
        way_m = from_nearest(end_m - motion.far_ends_m[env, far], rules.ground.shifts_m)
        link.sight = of_sight[0] * link.sight + of_sight[1] * luck.imag
        is_sighted = _is_sighted(rules, way_m, link.sight)
        kept, new = of_sighted if is_sighted else of_hidden
        link.shadow = kept * link.shadow + new * luck.real
        gain_db = (
            _unshadowed_db(rules, way_m, far, is_sighted) + _deviation_db(rules, is_sighted) * link.shadow
        )
        receiver, transmitter = (u, far) if rules.is_downlink else (far, u)
        change = _AMPLITUDE_A_DB * (gain_db - link.gain_db) / walker.leg_frames
        motion.factors[env, receiver, transmitter], link.gain_db = math.exp(change), gain_db


@helper
def move(rules: MotionRules, motion: Motion, env: int, amplitudes: Array) -> None:
    """On by a frame, with the network's `amplitudes`, (receiver, transmitter): the roots of its gains."""
    for u in range(motion.walkers.shape[1]):
        walker = motion.walkers[env, u]
        if not walker.frames_left:
            _begin_leg(rules, motion, env, u)
        walker.last_m, walker.next_m = walker.next_m, wrapped(rules.ground, walker.next_m + walker.step_m)
        walker.frames_left -= 1
    for receiver in range(len(amplitudes)):
        for transmitter in range(amplitudes.shape[1]):
            amplitudes[receiver, transmitter] *= motion.factors[env, receiver, transmitter]
