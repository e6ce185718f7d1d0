"""The channels of a `Scenario`: a new drop, new subcarriers and new fading in each episode."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from mxl_gym.compiled.arguments import fit_for_kernels
from mxl_gym.control.equilibrium import Equilibrium, equilibrium
from mxl_gym.control.stations import end_antennas, ends_of
from mxl_gym.episode_settings import OF_ADMISSION, OF_GAINS, OF_HANDOVERS, OF_NEEDED_POWERS, OF_TAPS
from mxl_gym.errors import InputError, InputWarning
from mxl_gym.radio import fading
from mxl_gym.radio.drop import MOST_GAIN, Drop, DropLike, checked_drop
from mxl_gym.radio.drops import DropRules
from mxl_gym.radio.path_loss import LIGHT_SPEED_M_S
from mxl_gym.radio.profiles import tap_slots
from mxl_gym.radio.rescaling import rescaled
from mxl_gym.scenario import (
    TABLE_MAX_POWER_W,
    Scenario,
)
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.admission import admitted_drop
from mxl_gym.worlds.channels import Channels, Sample
from mxl_gym.worlds.connection import build_connections
from mxl_gym.worlds.draws import Draws, drawing
from mxl_gym.worlds.dropping import DropSource, targets_nats_of
from mxl_gym.worlds.movement import LINK_BYTES, LargeScale, Movement, far_end_count
from mxl_gym.worlds.propagation import layout_of, propagation_of, stations_of

_SAMPLED_FRAMES = 9  # of a moving channel, for its median equilibrium
_MOST_FADINGS = 20
_SAMPLED_DROPS = 12
_SAMPLED_BYTES = 4 << 20  # of each one's links
_OF_DROPS = OF_GAINS | OF_ADMISSION | OF_NEEDED_POWERS | OF_TAPS | {"calibration"}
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
        self.draws, users, stations = Draws(scenario), scenario.connections, stations_of(scenario)
        rx, tx = scenario.each("rx_antennas", users), scenario.each("tx_antennas", users)
        max_w = np.array(scenario.max_powers_w(users, TABLE_MAX_POWER_W))
        self.connections = build_connections(
            scenario, scenario.subcarriers, rx, tx, max_w, np.array(self.targets_nats), stations
        )
        self._end_antennas, self.layout = end_antennas(stations, rx, tx), layout_of(scenario, stations)
        # By seed, and shared by all copies of this world: tuning plays the same episodes again and again.
        self._calibrated: dict[int, _Calibrated] = {}
        self._levels_w: dict[tuple[bytes, ...], Array] = {}  # likewise, of pinned drops
        self._roots: dict[str, tuple[Array, Array]] = {}  # by the correlation

    @property
    def targets_nats(self) -> list[float]:
        return targets_nats_of(self.settings)

    @property
    def rules(self) -> DropRules:
        return self._source.rules

    def rebuilt(self, settings: Scenario) -> "SimulatedChannels":
        return self._build(settings)

    def in_episode(self, episode_key: int, drawn: dict[str, Any]) -> Self:
        if not (self._original and self._original.draws.given):
            return super().in_episode(episode_key, drawn)
        episode = self.under(self.draws.settings_with(drawn))
        episode._original = self._original.in_episode(
            episode_key, self._original.draws.given.draw(episode_key)
        )
        return episode

    def under(self, settings: Scenario) -> Self:
        episode, drawn = super().under(settings), self.draws.given.keys()
        if not OF_TAPS.isdisjoint(drawn):
            episode._prepare_taps()
        if not _OF_DROPS.isdisjoint(drawn):
            episode._source = copy.copy(self._source)
            episode._source.follow(settings, episode.targets_nats, episode._direct_shares)
            episode.layout = episode._source.layout
        return episode

    def changed(self, changes: dict[str, Any]) -> "SimulatedChannels":
        world, original = self._build(self.settings.replace(**changes)), self._original or self
        ours, theirs = dict(world.settings), dict(original.settings)
        choosing = [name for name in _CHOOSING_DROPS if ours[name] != theirs[name]]
        lacks_shadowing = any(own.shadowing_db == 0 for own in original.draws.all_settings)
        shadowings = [
            own.draws.given.get("shadowing_db", own.settings.shadowing_db) for own in (world, original)
        ]
        choosing += ["shadowing_db"] * (lacks_shadowing and shadowings[0] != shadowings[1])
        choosing += ["cell_radius_m"] * bool(
            ours["positions_m"] and ours["cell_radius_m"] != theirs["cell_radius_m"]
        )
        if (world.stations is None) != (original.stations is None):
            choosing += [name for name in ("station_power_w", "decoding") if ours[name] != theirs[name]]
        if choosing and self.pinned_drop:
            raise InputError(f"{choosing[0]} cannot change while the drop is pinned")
        is_uplink = self.layout.is_papers_uplink  # in any other layout, a seed keeps its luck unaided
        if self.pinned_drop and not is_uplink and world._gain_settings() != self._gain_settings():
            where = "at shared stations" if self.stations else f"with layout='{self.layout.kind}'"
            raise InputError(f"the gains of a pinned drop cannot change {where}")
        if choosing:
            message = f"{choosing[0]} decides the drops, so each of its values has other drops and fading"
            warnings.warn(message, InputWarning, stacklevel=2)
        elif ours != theirs and is_uplink:
            world._original, world.is_variation = original, True
        if original.pinned_drop:
            world._refuse_drawn_gains()
        world.pinned_drop = original.pinned_drop
        return world

    def identity(self) -> list[Any]:
        return [*super().identity(), self._original and self._original.identity()]

    def _gain_settings(self) -> tuple[Any, ...]:
        return self.layout._replace(stations=None), propagation_of(self.settings), self.settings.cell_radius_m

    @property
    def _has_all_masts(self) -> bool:
        """Whether links run between connections, each of which takes its transmitter to any mast."""
        return self.hands_over and not self.stations

    def positions_m(self, env: int | slice) -> Array | None:
        return self._movement.positions_m(env) if self._movement else None

    def drop(self, env: int) -> Drop | None:
        return copy.deepcopy(self.drops.get(env))

    def _refuse_drawn_gains(self) -> None:
        if drawn := self.draws.given.keys() & (OF_GAINS | OF_ADMISSION):
            raise InputError(
                f"episode_settings: {min(drawn)} cannot be drawn, since a given drop fixes the gains"
            )

    def checked_drop(self, drop: DropLike) -> Drop:
        self._refuse_drawn_gains()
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
        return users * self._tap_slots * (amplitude_bytes + steering_bytes) + self._motion_bytes

    @property
    def _tap_slots(self) -> int:
        return max(tap_slots(own.profiles) for own in self.draws.all_settings)

    @property
    def _motion_bytes(self) -> int:
        return self.moves * len(self.connections) * far_end_count(self.settings) * LINK_BYTES

    def allocate(self, envs: int) -> None:
        self._prepare_drops(envs)
        users, masts = len(self.connections), far_end_count(self.settings)
        self.fading = fading.Fading.allocate(
            envs, users, self._tap_slots, self.link_shape, masts, self._is_downlink
        )
        self.links = np.zeros((0,) * 6, complex)

    def _prepare_taps(self) -> None:
        """Any other fading than Jakes' is taken to be Rayleigh."""
        scenario, profiles = self.settings, tuple(self.settings.profiles)
        has_taps = scenario.channel_model is None and scenario.fading == "jakes"
        self._taps = fading.tap_table(profiles)
        self._direct_shares = [profile.direct_share if has_taps else 0.0 for profile in profiles]

    @property
    def _is_downlink(self) -> bool:
        return self.layout.kind == "downlink"

    def _correlation_roots(self) -> tuple[Array, Array]:
        """(receiver, N, N) and (transmitter, M, M), with zeros beyond each one's antennas."""
        if known := self._roots.get(self.settings.correlation):
            return known
        outermost = fading.CORRELATIONS[self.settings.correlation][:: -1 if self._is_downlink else 1]
        ends = [np.zeros((len(counts), max(counts), max(counts))) for counts in self._end_antennas]
        for roots, counts, correlation in zip(ends, self._end_antennas, outermost, strict=True):
            for root, count in zip(roots, counts, strict=True):
                root[:count, :count] = fading.correlation_root(correlation, count)
        return self._roots.setdefault(self.settings.correlation, (ends[0], ends[1]))

    def _draw_speeds_kmh(self, rng: np.random.Generator) -> Array:
        """Of the handsets in one episode, (U,)."""
        speeds_kmh = np.array(self.settings.speeds_kmh)
        return speeds_kmh * rng.random(len(speeds_kmh)) if self.settings.random_speeds else speeds_kmh

    def _doppler_cycles(self, speeds_kmh: Array) -> Array:
        """The largest Doppler shifts, in cycles a frame."""
        return speeds_kmh / 3.6 * self.settings.carrier_hz / LIGHT_SPEED_M_S * self.settings.frame_duration_s

    def _prepare_drops(self, envs: int) -> None:
        scenario, (users, _, n, m) = self.settings, self.shape
        if self._original:
            self._original = copy.copy(self._original)
            self._original.allocate(1)
        self.drops = {}
        self.offsets_hz: dict[int, Array] = {}
        self._are_alike = all((c.rx_antennas, c.tx_antennas) == (n, m) for c in self.connections)
        self._prepare_taps()
        self._source = DropSource(
            self.connections, bool(self._original), self.draws.given.is_range("target_nats")
        )
        self._source.follow(scenario, self.targets_nats, self._direct_shares)
        self.next_stations = np.zeros((envs, users), np.intp)
        self._movement = Movement(scenario, self.rules, envs) if scenario.moving else None

    def require_reachable(self) -> None:
        if self._original:
            self._original.require_reachable()
        self._source.draw(np.random.default_rng(0))
        for name, extremes in self.draws.extremes.items():
            for settings in extremes:
                with drawing({name: getattr(settings, name)}):
                    self.under(settings)._source.draw(np.random.default_rng(0))

    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> tuple[Array, Array]:
        drawn = self._draw(env, rng)
        if drop:
            drawn = self._on_drop(env, drawn, drop)
        drop, level_w = self._source.within_limits(drawn.drop, drawn.level_w)
        drawn = drawn._replace(drop=drop, level_w=level_w)
        speeds_kmh = self._start_fading(env, drawn.drop, drawn.offsets_hz, drawn.fading_rng)
        self.drops[env], self.offsets_hz[env] = drawn.drop, drawn.offsets_hz
        self.next_stations[env] = drawn.drop.cells
        if self._movement:  # last, so that a seed has the same drop and fading as without it
            if not (OF_GAINS | OF_HANDOVERS).isdisjoint(self.draws.given):
                self._movement.follow(env, self.settings, self.rules)
            key = int(fading.random_words(drawn.fading_rng, 1)[0])
            self._movement.start(env, key, self.settings, drawn.drop, speeds_kmh)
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
            drop = self._source.draw(rng)
            drawn = _Drawn(
                drop, self._draw_subcarriers(rng), rng, drop.nominal_power_w * self._source.level_per_watt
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
        drop = self._source.with_nominal_powers(drop)
        level_w = drop.nominal_power_w * self._source.level_per_watt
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
            if self._source.admits:
                found = admitted_drop(self.rules, rng, measure)
            else:
                drop = self._source.draw(rng)
                found = drop, measure(drop)
            if found:
                drop, settled = found
                nominal_w = np.minimum(drop.nominal_power_w, self._source.full_w)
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
            targets_nats=np.array(self.targets_nats),
            max_power_w=self._source.full_w,
            caps_w=None if masks[0] is None else np.array(masks),
            noise=self._source.noise,
            stations=self.first_stations,
        )
        # A connection that can use no mode has no level, but its tolerance must be positive.
        level_w = np.median(found.level_w, axis=0)
        level_w = np.where(level_w > 0, level_w, drop.nominal_power_w * self._source.level_per_watt)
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
            yield Sample(world._links_at(0, world.drops[0], frames), nominal_power_w, world._source.noise)

    def _links_at(self, env: int, drop: Drop, frames: Array) -> Array:
        """The channels that `_start_fading` began, in these frames; in the first alone if nobody moves."""
        return fading.links_at(
            self.fading, env, frames if any(self.settings.speeds_kmh) else frames[:1], self.link_shape
        )

    def _start_fading(self, env: int, drop: Drop, offsets_hz: Array, rng: np.random.Generator) -> Array:
        """Returns the handsets' speeds in km/h."""
        speeds_kmh = self._draw_speeds_kmh(rng)
        fading.start_fading(self.fading, env, self._taps, self._doppler_cycles(speeds_kmh), offsets_hz, rng)
        np.sqrt(drop.gains, out=self.fading.link_amplitudes[env])
        if self._has_all_masts:
            self.fading.masts[env] = drop.cells
        scenario, ends = self.settings, far_end_count(self.settings)
        masts = np.arange(ends) if scenario.has_every_station else _first_of_each_cell(drop.cells)
        is_independent = self._are_alike and scenario.correlation == "low" and scenario.positions_m is None
        needs_mixing = not is_independent or len(set(masts.tolist())) < ends
        if needs_mixing or any(self._direct_shares):
            self._mix_antennas(env, masts, needs_mixing, rng)
        return speeds_kmh

    def _mix_antennas(self, env: int, masts: Array, needs_mixing: bool, rng: np.random.Generator) -> None:
        """Correlate the fading that has just been drawn, and add any direct rays."""
        mast_roots, handset_roots = self._correlation_roots()[:: -1 if self._is_downlink else 1]
        mast_roots = np.resize(mast_roots, (len(masts), *mast_roots.shape[1:]))
        if needs_mixing:
            fading.mix_antennas(self.fading, env, masts, mast_roots, handset_roots)
        if any(self._direct_shares):
            antennas = np.einsum("uii->ui", mast_roots) > 0, np.einsum("uii->ui", handset_roots) > 0
            fading.aim_direct_rays(self.fading, env, self._taps, masts, antennas, rng)

    def load(self, env: int, frame: int) -> None:
        """Nothing to do: the simulator evaluates the fading."""
