"""The moving handsets of a scenario: how they start from a drop, and their handovers by the A3 rule."""

import math
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.compiled.jit import CheckedOnce, helper, kernel
from mxl_gym.errors import InputError
from mxl_gym.radio.cells import BORESIGHTS_DEG
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.drops import DropRules
from mxl_gym.radio.ground import Ground, as_points
from mxl_gym.radio.motion import LINK, Motion, MotionRules, RulesOfEach, move, rules_of, start_motion
from mxl_gym.radio.path_loss import MODELS
from mxl_gym.radio.placement import LEAST_DISTANCE_M
from mxl_gym.scenario import Scenario
from mxl_gym.support.arrays import Array

LINK_BYTES = LINK.itemsize + 24  # with a factor, an amplitude and a timer


class LargeScale(NamedTuple):
    """Those arrays of the fading of E networks that movement changes."""

    amplitudes: Array  # (E, receiver, transmitter): the roots of the gains
    masts: Array  # (E, transmitter): whose fading each has, where a connection takes its transmitter along


class _Handovers(NamedTuple):
    """Event A3 of TS 38.331, on the gains without fading. Outside a downlink, its arrays are empty."""

    stronger_frames: Array  # (E, U, S): in how many in a row each station has been stronger by the margin
    amplitudes: Array  # (E, U, S) where links run between connections, and so do not hold every station


# The margin is a ratio of amplitudes.
_A3_RULE = np.dtype([("margin", np.float64), ("wait_frames", np.int64)])


@helper
def _hand_over(rule: Any, amplitudes: Array, stronger_frames: Array, stations: Array) -> None:
    """Of one network's stations that have been stronger for long enough, the strongest takes over."""
    for u in range(len(stations)):
        best, needed = stations[u], rule.margin * amplitudes[u, stations[u]]
        for station in range(amplitudes.shape[1]):
            count = stronger_frames[u, station] + 1 if amplitudes[u, station] > needed else 0
            stronger_frames[u, station] = count
            if count > rule.wait_frames and amplitudes[u, station] > amplitudes[u, best]:
                best = station
        if best != stations[u]:
            stations[u] = best
            for station in range(amplitudes.shape[1]):
                stronger_frames[u, station] = 0


@kernel
def _move_all(
    rules: RulesOfEach,
    a3_rules: Array,
    motion: Motion,
    handovers: _Handovers,
    stations: Array,
    fading: LargeScale,
    playing: Array,
    first: int,
    stop: int,
) -> None:
    is_by_connection = len(handovers.amplitudes) > 0
    for env in range(first, stop):
        if not playing[env]:
            continue
        amplitudes = handovers.amplitudes[env] if is_by_connection else fading.amplitudes[env]
        move(rules_of(rules, env), motion, env, amplitudes)
        if rules.is_downlink:
            _hand_over(a3_rules[env], amplitudes, handovers.stronger_frames[env], stations[env])
        if is_by_connection:
            for u in range(stations.shape[1]):
                fading.masts[env, u] = stations[env, u]
                for other in range(stations.shape[1]):
                    fading.amplitudes[env, u, other] = amplitudes[u, stations[env, other]]


def far_end_count(scenario: Scenario) -> int:
    """The stations, if they are shared or hand over; otherwise each connection's own end."""
    return scenario.cell_count * scenario.sectors if scenario.has_every_station else scenario.connections


def _a3_rule(scenario: Scenario) -> tuple[float, int]:
    """An entry of `_A3_RULE`."""
    wait_frames = math.ceil(scenario.handover_time_s / scenario.frame_duration_s - 1e-9)
    return 10 ** (scenario.handover_margin_db / 20), wait_frames


def _motion_rules(scenario: Scenario, rules: DropRules) -> MotionRules:
    cells = Ground.of_cells(rules.masts_m, rules.cell_radius_m, rules.shifts_m)
    return MotionRules(
        ground=cells if scenario.has_cells else Ground.of_square(scenario.area_side_m),
        propagation=rules.propagation,
        least_distance_m=rules.least_distance_m if scenario.has_cells else LEAST_DISTANCE_M,
        correlation_m=MODELS[scenario.path_loss].correlation_m,
        boresights_deg=np.resize(BORESIGHTS_DEG, far_end_count(scenario) * (scenario.sectors > 1)),
        is_downlink=scenario.hands_over,
    )


class Movement(OwnsArrays):
    """Of E networks. In a pair, the transmitter moves, since the fading has its speed."""

    def __init__(self, scenario: Scenario, rules: DropRules, envs: int) -> None:
        self._has_cells = scenario.has_cells
        users, far_ends, is_downlink = scenario.connections, far_end_count(scenario), scenario.hands_over
        self._motion = Motion.allocate(envs, users, far_ends, is_downlink)
        self._handovers = _Handovers(
            stronger_frames=np.zeros((envs * is_downlink, users, far_ends), np.int64),
            amplitudes=np.zeros((envs * (is_downlink and not scenario.shares_stations), users, far_ends)),
        )
        self._rules = RulesOfEach.all_like(_motion_rules(scenario, rules), envs)
        self._a3_rules = np.array([_a3_rule(scenario)] * envs, _A3_RULE)
        self._start_motion, self._move_all = CheckedOnce(start_motion), CheckedOnce(_move_all)

    def follow(self, env: int, scenario: Scenario, rules: DropRules) -> None:
        """Give one network the ground, the propagation and the handovers that its episode has drawn."""
        self._rules.put(env, _motion_rules(scenario, rules))
        self._a3_rules[env] = _a3_rule(scenario)

    def _links_of(self, drop: Drop, scenario: Scenario) -> tuple[Array, Array]:
        """Its gains in dB and its lines of sight, (U, far ends). A mast that it has no link to gets NaN."""
        with np.errstate(divide="ignore"):
            gains_db = 10 * np.log10(drop.gains) - scenario.direct_gain_db * np.eye(*drop.gains.shape)
        if not self._rules.is_downlink:
            return gains_db.T.copy(), drop.line_of_sight.T.copy()
        if scenario.shares_stations:
            return gains_db, drop.line_of_sight.copy()
        by_mast_db = np.full(self._motion.links.shape[1:], np.nan)
        sighted = np.zeros(by_mast_db.shape, bool)
        by_mast_db[:, drop.cells], sighted[:, drop.cells] = gains_db, drop.line_of_sight
        if not np.allclose(by_mast_db[:, drop.cells], gains_db):
            raise InputError("in a moving downlink, a drop must have one gain from each cell to each handset")
        return by_mast_db, sighted

    def start(self, env: int, key: int, scenario: Scenario, drop: Drop, speeds_kmh: Array) -> None:
        """Begin an episode of this `scenario`, whose random numbers follow from `key`."""
        motion, far_ends = self._motion, np.arange(self._motion.sites.shape[1])
        motion.keys[env], motion.walkers["next_m"][env] = key, as_points(drop.positions_m[:, -2:])
        if scenario.has_cells:
            motion.sites[env] = far_ends // scenario.sectors if scenario.has_every_station else drop.cells
            motion.far_ends_m[env] = self._rules.centres_m[env, motion.sites[env]]
        else:
            motion.sites[env], motion.far_ends_m[env] = far_ends, as_points(drop.positions_m)
        gains_db, sighted = self._links_of(drop, scenario)
        steps_m = speeds_kmh / 3.6 * scenario.frame_duration_s
        self._start_motion(self._rules, motion, env, steps_m, gains_db, sighted)
        self._handovers.stronger_frames[env : env + 1] = 0
        if len(self._handovers.amplitudes):
            drawn_db = motion.links["gain_db"][env]
            self._handovers.amplitudes[env] = 10 ** (np.where(np.isnan(gains_db), drawn_db, gains_db) / 20)

    def advance(self, fading: LargeScale, stations: Array, playing: Array, first: int, stop: int) -> None:
        """A frame, in the networks from `first` to `stop` that are `playing`. `stations` is (E, U)."""
        self._move_all(
            self._rules, self._a3_rules, self._motion, self._handovers, stations, fading, playing, first, stop
        )

    def positions_m(self, env: int | slice) -> Array:
        """In the last frame, as in a `Drop`: (U, 2) or (U, 4), after the axis of a slice of networks."""
        handsets_m = self._motion.walkers["last_m"][env][..., None]
        if self._has_cells:
            return handsets_m.copy().view(float)
        return np.concatenate([self._motion.far_ends_m[env][..., None], handsets_m], axis=-1).view(float)
