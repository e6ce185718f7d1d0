"""The channels of a `Scenario`: a new drop, new subcarriers and new fading in each episode."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.compiled.arguments import fit_for_kernels
from mxl_gym.control.equilibrium import Equilibrium, equilibrium
from mxl_gym.control.rate import sinr_cap_of
from mxl_gym.control.stations import by_connection, end_antennas, ends_of, full_powers_w
from mxl_gym.errors import InputError, InputWarning
from mxl_gym.radio import fading
from mxl_gym.radio.cells import image_shifts_m, mast_positions_m
from mxl_gym.radio.drop import MOST_GAIN, Drop, DropLike, checked_drop
from mxl_gym.radio.drops import DropRules, draw_drop, with_nominal_powers
from mxl_gym.radio.nominal import (
    Limits,
    even_share_w,
    mean_rates_nats,
    nominal_sinr,
    raise_shares,
    water_level_w,
)
from mxl_gym.radio.path_loss import LIGHT_SPEED_M_S, MODELS
from mxl_gym.radio.placement import Layout, placed_drop, shared_drop
from mxl_gym.radio.profiles import tap_slots
from mxl_gym.radio.rescaling import rescaled
from mxl_gym.scenario import (
    TABLE_MAX_POWER_W,
    TABLE_MODES,
    TABLE_TARGET_NATS,
    Scenario,
)
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.admission import admitted_drop
from mxl_gym.worlds.channels import Channels, Sample, jammer_to_noise
from mxl_gym.worlds.connection import build_connections
from mxl_gym.worlds.movement import LINK_BYTES, LargeScale, Movement, far_end_count
from mxl_gym.worlds.propagation import propagation_of, stations_of

_UNADMITTED_HEADROOM_DB = (0.0, 300.0)
_SAMPLED_FRAMES = 9  # of a moving channel, for its median equilibrium
_MOST_FADINGS = 20
_SAMPLED_DROPS = 12
_SAMPLED_BYTES = 4 << 20  # of each one's links
_KEPT_GAINS = 1 << 16  # over all remembered drops
# Settings that say which drops there are, so that a change of one cannot keep them.
_CHOOSING_DROPS = (
    "connections",
    "layout",
    "cells",
    "sectors",
    "users_per_cell",
    "wrap_around",
    "positions_m",
    "admission",
    "headroom_db",
)


class _Drawn(NamedTuple):
    """What a seed decides of an episode."""

    drop: Drop
    offsets_hz: Array
    fading_rng: np.random.Generator
    level_w: Array  # the calibrated water levels


class _Calibrated(NamedTuple):
    """An episode that was calibrated on its equilibrium."""

    drop: Drop
    offsets_hz: Array
    fading_seed: int
    level_w: Array


def _first_of_each_cell(cells: Array) -> Array:
    """For each connection, the lowest-numbered one that shares its mast."""
    return (cells[:, None] == cells).argmax(axis=1)


class SimulatedChannels(Channels):
    """A scenario with Jakes' fading. `drops` holds each network's running drop."""

    settings: Scenario

    _original: "SimulatedChannels | None" = None  # of which it is a variation, and which draws its episodes

    def __init__(self, scenario: Scenario, build: Callable[[Scenario], "SimulatedChannels"]) -> None:
        self.settings, self.episode_frames = scenario, scenario.episode_frames
        self.moves, self.hands_over = scenario.moving, scenario.hands_over
        self._build = build  # for `changed`, since another fading has another class
        self.drops: dict[int, Drop] = {}
        users, count = scenario.connections, scenario.subcarriers
        rx, tx = scenario.each("rx_antennas", users), scenario.each("tx_antennas", users)
        targets_nats = np.array(scenario.each("target_nats", users, TABLE_TARGET_NATS))
        if scenario.target_nats is None:
            targets_nats *= count * np.minimum(rx, tx) / TABLE_MODES
        max_w, stations = np.array(scenario.max_powers_w(users, TABLE_MAX_POWER_W)), stations_of(scenario)
        self.connections = build_connections(scenario, count, rx, tx, max_w, targets_nats, stations)
        self._full_w, self._end_antennas = full_powers_w(stations, max_w), end_antennas(stations, rx, tx)
        self.speeds_kmh = np.array(scenario.speeds_kmh)
        self.layout = Layout(
            kind=scenario.layout,
            area_side_m=scenario.area_side_m,
            pair_distance_m=scenario.pair_distance_m,
            antenna_gain_db=scenario.antenna_gain_db,
            direct_gain_db=scenario.direct_gain_db,
            sectors=scenario.sectors,
            stations=stations,
        )
        # By seed, and shared by all copies of this world: tuning plays the same episodes again and again.
        self._calibrated: dict[int, _Calibrated] = {}
        self._levels_w: dict[tuple[bytes, ...], Array] = {}  # likewise, of pinned drops

    def changed(self, changes: dict[str, Any]) -> "SimulatedChannels":

        world, original = self._build(self.settings.replace(**changes)), self._original or self
        ours, theirs = dict(world.settings), dict(original.settings)
        choosing = [name for name in _CHOOSING_DROPS if ours[name] != theirs[name]]
        choosing += ["shadowing_db"] * (ours["shadowing_db"] != theirs["shadowing_db"] == 0)
        choosing += ["cell_radius_m"] * bool(
            ours["positions_m"] and ours["cell_radius_m"] != theirs["cell_radius_m"]
        )
        if (world.stations is None) != (original.stations is None):
            choosing += [name for name in ("station_power_w", "decoding") if ours[name] != theirs[name]]
        if choosing and self.pinned_drop:
            raise InputError(f"{choosing[0]} cannot change while the drop is pinned")
        is_uplink = self._is_papers_uplink  # in any other layout, a seed keeps its luck unaided
        if self.pinned_drop and not is_uplink and world._gain_settings() != self._gain_settings():
            where = "at shared stations" if self.stations else f"with layout='{self.layout.kind}'"
            raise InputError(f"the gains of a pinned drop cannot change {where}")
        if choosing:
            message = f"{choosing[0]} decides the drops, so each of its values has other drops and fading"
            warnings.warn(message, InputWarning, stacklevel=2)
        elif ours != theirs and is_uplink:
            world._original, world.is_variation = original, True
        world.pinned_drop = original.pinned_drop
        return world

    def _gain_settings(self) -> tuple[Any, ...]:
        return self.layout._replace(stations=None), propagation_of(self.settings), self.settings.cell_radius_m

    @property
    def _is_papers_uplink(self) -> bool:
        return self.layout.kind == "uplink" and not self.stations

    @property
    def _has_all_masts(self) -> bool:
        """Whether links run between connections, each of which takes its transmitter to any mast."""
        return self.hands_over and not self.stations

    def positions_m(self, env: int | slice) -> Array | None:
        return self._movement.positions_m(env) if self._movement else None

    def drop(self, env: int) -> Drop | None:
        return copy.deepcopy(self.drops.get(env))

    def checked_drop(self, drop: DropLike) -> Drop:
        drop, scenario = checked_drop(drop), self.settings
        cell_count = scenario.cell_count * scenario.sectors
        if len(drop.cells) != scenario.connections or drop.cells.max() >= cell_count:
            raise InputError(
                f"the drop has {len(drop.cells)} connections in cells up to {drop.cells.max()}, and the "
                f"environment has {scenario.connections} in cells up to {cell_count - 1}"
            )
        if (drop.positions_m.shape[1] == 4) != (scenario.layout == "pairs"):
            raise InputError("a drop's positions_m has four columns with layout='pairs', and otherwise two")
        if drop.gains.shape != self.link_shape[:2]:
            raise InputError(
                f"the drop's gains must have shape {self.link_shape[:2]}, not {drop.gains.shape}"
            )
        if self.stations and tuple(drop.cells) != self.stations.of:
            raise InputError(f"the drop's cells must be the connections' stations, {list(self.stations.of)}")
        if (drop.gains[ends_of(self.stations, len(drop.cells))] < 1 / MOST_GAIN).any():
            raise InputError(
                "the drop's gains are ratios of powers, not dB: over 0 on each connection's own link"
            )
        return drop

    def bytes_per_env(self) -> int:
        users, count, n, m = self.shape
        entries = far_end_count(self.settings) * n * m + 16  # with room for the padding, and for the phasors
        amplitude_bytes = 5 * fading.SINUSOIDS * entries
        steering_bytes = 16 * (count + 8)
        return (
            users * tap_slots(self.settings.profiles) * (amplitude_bytes + steering_bytes)
            + self._motion_bytes
        )

    @property
    def _motion_bytes(self) -> int:
        return self.moves * len(self.connections) * far_end_count(self.settings) * LINK_BYTES

    def allocate(self, envs: int) -> None:
        self._prepare_drops(envs)
        scenario, (_, _, n, m), masts = self.settings, self.shape, far_end_count(self.settings)
        self._taps = fading.tap_table(scenario.profiles)
        self._has_direct_rays = any(self._direct_shares())
        self._mast_roots, self._handset_roots = self._correlation_roots()[:: -1 if self._is_downlink else 1]
        self._mast_roots = np.resize(self._mast_roots, (masts, *self._mast_roots.shape[1:]))
        alike = all((c.rx_antennas, c.tx_antennas) == (n, m) for c in self.connections)
        self._independent = alike and scenario.correlation == "low" and scenario.positions_m is None
        self.fading = fading.Fading.allocate(
            envs, scenario.profiles, self.link_shape, masts, self._is_downlink
        )
        self.links = np.zeros((0,) * 6, complex)

    @property
    def _is_downlink(self) -> bool:
        return self.layout.kind == "downlink"

    def _correlation_roots(self) -> tuple[Array, Array]:
        """(receiver, N, N) and (transmitter, M, M), with zeros beyond each one's antennas."""
        outermost = fading.CORRELATIONS[self.settings.correlation][:: -1 if self._is_downlink else 1]
        ends = [np.zeros((len(counts), max(counts), max(counts))) for counts in self._end_antennas]
        for roots, counts, correlation in zip(ends, self._end_antennas, outermost, strict=True):
            for root, count in zip(roots, counts, strict=True):
                root[:count, :count] = fading.correlation_root(correlation, count)
        return ends[0], ends[1]

    def _draw_speeds_kmh(self, rng: np.random.Generator) -> Array:
        """Of the handsets in one episode, (U,)."""
        return (
            self.speeds_kmh * rng.random(len(self.speeds_kmh))
            if self.settings.random_speeds
            else self.speeds_kmh
        )

    def _doppler_cycles(self, speeds_kmh: Array) -> Array:
        """The largest Doppler shifts, in cycles a frame."""
        return speeds_kmh / 3.6 * self.settings.carrier_hz / LIGHT_SPEED_M_S * self.settings.frame_duration_s

    def _direct_shares(self) -> list[float]:
        """Of each connection's power. Any other fading than Jakes' is taken to be Rayleigh."""
        has_taps = self.settings.channel_model is None and self.settings.fading == "jakes"
        return [profile.direct_share if has_taps else 0.0 for profile in self.settings.profiles]

    def _prepare_drops(self, envs: int) -> None:
        scenario, (users, count, _, _) = self.settings, self.shape
        if self._original:
            self._original = copy.copy(self._original)
            self._original.allocate(1)
        self.drops = {}
        self.offsets_hz: dict[int, Array] = {}
        rx, tx, max_w = np.array([(c.rx_antennas, c.tx_antennas, c.max_power_w) for c in self.connections]).T
        sinr = np.array(
            [
                nominal_sinr(c.target_nats / count, c.rx_antennas, c.tx_antennas, scenario.correlation, share)
                for c, share in zip(self.connections, self._direct_shares(), strict=True)
            ]
        )
        self._level_per_watt = water_level_w(1.0, sinr, count, rx, tx)
        self._positions_m = None if scenario.positions_m is None else np.array(scenario.positions_m)
        can_admit = self._is_papers_uplink and scenario.positions_m is None and self._original is None
        self._admit = scenario.admission and can_admit
        least_db, most_db = scenario.headroom_db if self._admit else _UNADMITTED_HEADROOM_DB
        self._noise = 1.0 + jammer_to_noise(scenario, self.stations, users)
        self.rules = DropRules(
            masts_m=mast_positions_m(scenario.cell_count, scenario.cell_radius_m),
            shifts_m=image_shifts_m(scenario.cell_count, scenario.cell_radius_m, scenario.wrap_around),
            cell_radius_m=scenario.cell_radius_m,
            least_distance_m=MODELS[scenario.path_loss].least_distance_m,
            propagation=propagation_of(scenario),
            demands=count * sinr,
            noise=self._noise[ends_of(self.stations, users)[0]],
            subcarriers=count,
            least_power_w=max_w * 10 ** (-most_db / 10),
            most_power_w=max_w * 10 ** (-least_db / 10),
        )
        self.next_stations = np.zeros((envs, users), np.intp)
        self._movement = Movement(scenario, self.rules, envs) if scenario.moving else None
        is_limited = scenario.subcarrier_cap_w is not None or scenario.sinr_cap_db is not None
        self._limits = self._build_limits() if is_limited and self._aims_at_targets else None
        self._only_drop: Drop | None = None
        if scenario.layout == "symmetric" and not self.rules.propagation.shadowing_db:
            self._only_drop = self._draw_drop(np.random.default_rng(0), self._admit)

    @property
    def _aims_at_targets(self) -> bool:
        """Whether the nominal powers meet the targets. The default targets suit only an uplink."""
        return self.layout.kind == "uplink" or self.settings.target_nats is not None

    def _build_limits(self) -> Limits:
        connections, correlation = self.connections, self.settings.correlation
        caps_w = np.array(
            [c.subcarrier_caps_w or [c.max_power_w] * c.subcarriers for c in connections], float
        )
        rates_nats = [
            mean_rates_nats(c.rx_antennas, c.tx_antennas, correlation, share, sinr_cap_of(c.sinr_cap_db))
            for c, share in zip(connections, self._direct_shares(), strict=True)
        ]
        return Limits(
            rates_nats=np.array(rates_nats),
            targets_nats=np.array([c.target_nats for c in connections]),
            modes=np.array([c.subcarriers * min(c.rx_antennas, c.tx_antennas) for c in connections], float),
            caps_w=caps_w,
            most_shares_w=np.array(list(map(even_share_w, self._full_w, caps_w))),
            noise=self.rules.noise,
        )

    def _within(self, limits: Limits, drawn: _Drawn) -> _Drawn:
        """The same episode, with nominal powers and water levels that allow for the mask and the SINR cap."""
        drop, count = drawn.drop, self.settings.subcarriers
        shares_w = np.minimum(drop.nominal_power_w / count, limits.most_shares_w)
        if (
            self.settings.sinr_cap_db is None
            and (drop.nominal_power_w[:, None] / count <= limits.caps_w).all()
        ):
            return drawn
        raise_shares(limits, self._gains_by_connection(drop), shares_w, sinrs := np.empty(len(shares_w)))
        rx, tx = np.array([(c.rx_antennas, c.tx_antennas) for c in self.connections]).T
        nominal_w = np.minimum(np.minimum(shares_w[:, None], limits.caps_w).sum(axis=1), self._full_w)
        level_w = water_level_w(count * shares_w, np.maximum(sinrs, 1e-300), count, rx, tx)
        can_send = nominal_w > 0  # one that its mask silences still needs a scale
        if self.settings.calibration == "nominal":  # an equilibrium has allowed for the mask
            drawn = drawn._replace(level_w=np.where(can_send, level_w, drawn.level_w))
        nominal_w = np.where(can_send, nominal_w, drop.nominal_power_w)
        return drawn._replace(drop=drop._replace(nominal_power_w=nominal_w))

    def require_reachable(self) -> None:
        if self._original:
            self._original.require_reachable()
        self._draw_drop(np.random.default_rng(0), self._admit)

    def _draw_drop(self, rng: np.random.Generator, admit: bool) -> Drop:
        if self._is_papers_uplink:
            return draw_drop(self.rules, rng, admit, self._positions_m)
        seed = fading.random_words(rng, 1)  # so that what follows does not depend on how many it takes
        place = shared_drop if self.stations else placed_drop
        return self._only_drop or self._with_nominal_powers(
            place(self.layout, self.rules, np.random.default_rng(seed), self._positions_m)
        )

    def _gains_by_connection(self, drop: Drop) -> Array:
        return np.ascontiguousarray(by_connection(self.stations, drop.gains[None])[0])

    def _with_nominal_powers(self, drop: Drop) -> Drop:
        if not self._aims_at_targets:
            return drop._replace(nominal_power_w=self._full_w / 2)
        square = drop._replace(gains=self._gains_by_connection(drop))
        return with_nominal_powers(self.rules, square, self._full_w)._replace(gains=drop.gains.copy())

    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> tuple[Array, Array]:
        drawn = self._draw(env, rng)
        if drop:
            drawn = self._on_drop(env, drawn, drop)
        if self._limits:
            drawn = self._within(self._limits, drawn)
        speeds_kmh = self._start_fading(env, drawn.drop, drawn.offsets_hz, drawn.fading_rng)
        self.drops[env], self.offsets_hz[env] = drawn.drop, drawn.offsets_hz
        self.next_stations[env] = drawn.drop.cells
        if self._movement:  # last, so that a seed has the same drop and fading as without it
            self._movement.start(
                env, int(fading.random_words(drawn.fading_rng, 1)[0]), drawn.drop, speeds_kmh
            )
        return drawn.drop.nominal_power_w, drawn.level_w

    def _large_scale(self) -> LargeScale:
        return LargeScale(self.fading.link_amplitudes, self.fading.masts)

    def move(self, playing: Array, frames: Array, first: int, stop: int) -> None:
        assert self._movement
        self._movement.advance(self._large_scale(), self.next_stations, playing, first, stop)

    def _draw(self, env: int, rng: np.random.Generator) -> _Drawn:
        if self._original:
            return self._varied_from(self._original, env, rng)
        if self.settings.calibration == "equilibrium":
            drop, offsets_hz, fading_seed, level_w = self._calibrated_episode(env, int(rng.integers(1 << 63)))
            drawn = _Drawn(drop, offsets_hz, np.random.default_rng(fading_seed), level_w)
        else:
            drop = self._draw_drop(rng, self._admit)
            drawn = _Drawn(
                drop, self._draw_subcarriers(rng), rng, drop.nominal_power_w * self._level_per_watt
            )
        return self._on_drop(env, drawn, self.pinned_drop) if self.pinned_drop else drawn

    def _varied_from(self, original: "SimulatedChannels", env: int, rng: np.random.Generator) -> _Drawn:
        drawn, ours, theirs = original._draw(0, rng), self.settings, original.settings
        if (ours.subcarriers, ours.band_size) == (theirs.subcarriers, theirs.band_size):
            offsets_hz = drawn.offsets_hz * (ours.subcarrier_spacing_hz / theirs.subcarrier_spacing_hz)
        else:
            offsets_hz = self._draw_subcarriers(rng)
        seeds_share_a_drop = theirs.positions_m and theirs.shadowing_db == 0 and not self.pinned_drop
        salt = int(copy.deepcopy(drawn.fading_rng).integers(1 << 32)) if seeds_share_a_drop else 0
        drop = rescaled(drawn.drop, original.rules, self.rules, salt)
        return self._on_drop(env, drawn._replace(offsets_hz=offsets_hz), drop)

    def _on_drop(self, env: int, drawn: _Drawn, drop: Drop) -> _Drawn:
        """The same subcarriers and fading on another drop, which is calibrated but never turned away."""
        drop = self._with_nominal_powers(drop)
        level_w = drop.nominal_power_w * self._level_per_watt
        if self.settings.calibration == "equilibrium":
            key = drop.gains.tobytes(), drawn.offsets_hz.tobytes(), copy.deepcopy(drawn.fading_rng).bytes(16)
            if (known_w := self._levels_w.get(key)) is None:  # read once, since threads share them
                self._make_room(self._levels_w)
                known_w = self._equilibrium(env, drawn.offsets_hz, drawn.fading_rng, drop).level_w
            level_w = self._levels_w[key] = known_w
        return drawn._replace(drop=drop, level_w=level_w)

    def _draw_subcarriers(self, rng: np.random.Generator) -> Array:
        """Their offsets from the carrier in Hz."""
        scenario = self.settings
        chosen = np.sort(rng.choice(scenario.band_size, scenario.subcarriers, replace=False, shuffle=False))
        return (chosen - scenario.band_size // 2) * scenario.subcarrier_spacing_hz

    def _make_room(self, remembered: dict[Any, Any]) -> None:
        if len(remembered) * len(self.connections) ** 2 > _KEPT_GAINS:
            remembered.clear()

    def _calibrated_episode(self, env: int, seed: int) -> _Calibrated:
        if (episode := self._calibrated.get(seed)) is None:
            self._make_room(self._calibrated)
            episode = self._calibrated[seed] = self._calibrate(env, np.random.default_rng(seed))
        return fit_for_kernels(episode)  # it may have come through a pickle

    def _calibrate(self, env: int, rng: np.random.Generator) -> _Calibrated:
        for _ in range(_MOST_FADINGS):
            offsets_hz, fading_seed = self._draw_subcarriers(rng), int(rng.integers(1 << 63))
            measure = partial(self._equilibrium, env, offsets_hz, np.random.default_rng(fading_seed))
            if self._admit:
                found = admitted_drop(self.rules, rng, measure)
            else:
                drop = self._draw_drop(rng, admit=False)
                found = drop, measure(drop)
            if found:
                drop, settled = found
                nominal_w = np.minimum(drop.nominal_power_w, self._full_w)
                return _Calibrated(
                    drop._replace(nominal_power_w=nominal_w), offsets_hz, fading_seed, settled.level_w
                )
        raise InputError(
            "the scenario is unreachable: no drop has all its equilibrium powers within headroom_db; "
            "widen it, lower target_nats, raise subcarrier_cap_w if it is set, or set admission=False"
        )

    def _equilibrium(self, env: int, offsets_hz: Array, rng: np.random.Generator, drop: Drop) -> Equilibrium:
        """Each connection's median over frames that are spread through the episode. `rng` does not move."""
        self._start_fading(env, drop, offsets_hz, copy.deepcopy(rng))
        masks = [c.caps_w for c in self.connections]
        found = equilibrium(
            self._links_at(env, drop, self._spread_frames(_SAMPLED_FRAMES)),
            targets_nats=np.array([c.target_nats for c in self.connections]),
            max_power_w=self._full_w,
            caps_w=None if masks[0] is None else np.array(masks),
            noise=self._noise,
            stations=self.first_stations,
        )
        # A connection that can use no mode has no level, but its tolerance must be positive.
        level_w = np.median(found.level_w, axis=0)
        level_w = np.where(level_w > 0, level_w, drop.nominal_power_w * self._level_per_watt)
        return Equilibrium(np.median(found.power_w, axis=0), level_w)

    def _spread_frames(self, most: int) -> Array:
        return np.unique(np.linspace(0, self.settings.episode_frames - 1, most).astype(int))

    def _frames_to_sample(self, most: int) -> Array:
        return self._spread_frames(most)

    def samples(self) -> Iterator[Sample]:
        world = copy.copy(self)
        world.allocate(1)
        frames = self._frames_to_sample(np.clip(_SAMPLED_BYTES // self.link_bytes, 1, _SAMPLED_FRAMES))
        for seed in range(_SAMPLED_DROPS):
            nominal_power_w, _ = world.start(0, np.random.default_rng(seed))
            yield Sample(world._links_at(0, world.drops[0], frames), nominal_power_w, world._noise)

    def _links_at(self, env: int, drop: Drop, frames: Array) -> Array:
        """The channels that `_start_fading` began, in these frames; in the first alone if nobody moves."""
        return fading.links_at(
            self.fading, env, frames if self.speeds_kmh.any() else frames[:1], self.link_shape
        )

    def _start_fading(self, env: int, drop: Drop, offsets_hz: Array, rng: np.random.Generator) -> Array:
        """Returns the handsets' speeds in km/h."""
        speeds_kmh = self._draw_speeds_kmh(rng)
        fading.start_fading(self.fading, env, self._taps, self._doppler_cycles(speeds_kmh), offsets_hz, rng)
        np.sqrt(drop.gains, out=self.fading.link_amplitudes[env])
        if self._has_all_masts:
            self.fading.masts[env] = drop.cells
        is_by_station = self.settings.has_every_station
        masts = np.arange(len(self._mast_roots)) if is_by_station else _first_of_each_cell(drop.cells)
        if not self._independent or len(set(masts.tolist())) < len(masts):
            fading.mix_antennas(self.fading, env, masts, self._mast_roots, self._handset_roots)
        if self._has_direct_rays:
            antennas = (
                np.einsum("uii->ui", self._mast_roots) > 0,
                np.einsum("uii->ui", self._handset_roots) > 0,
            )
            fading.aim_direct_rays(self.fading, env, self._taps, masts, antennas, rng)
        return speeds_kmh

    def load(self, env: int, frame: int) -> None:
        """Nothing to do: the simulator evaluates the fading."""
