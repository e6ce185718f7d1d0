"""The channels of a trace: the whole of it in each episode, or a random window."""

import copy
import math
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np

from mxl_gym.control.rate import sinr_cap_of
from mxl_gym.control.stations import full_powers_w
from mxl_gym.episode_settings import OF_NEEDED_POWERS, EpisodeSettings
from mxl_gym.errors import AmbiguousInput, InputError
from mxl_gym.radio.drop import Drop
from mxl_gym.scenario import Scenario
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import setting_names
from mxl_gym.traces.calibration import UniformPlay
from mxl_gym.traces.settings import TraceSettings
from mxl_gym.traces.sources import Source, TraceLike, exported_settings, open_source
from mxl_gym.traces.trace import Reading, Trace
from mxl_gym.units import overridden
from mxl_gym.worlds.channels import Channels, Sample, jammer_to_noise
from mxl_gym.worlds.connection import build_connections
from mxl_gym.worlds.draws import Draws

DEFAULT_HEADROOM = 10.0  # a default target is the mean rate at the maximum power over this
_SAMPLED_FRAMES = 4096
_CACHE_BYTES = 96 << 20
_USUAL_SNR_DB = (-20.0, 50.0)  # at the maximum power
_MOST_SNR_AMONG_OTHERS_DB = 130.0  # where interference limits the rates, as between close pairs
_USUAL_NEED = (1e-4, 10.0)  # the power that meets the target, over the maximum
_EXTREME_SNR_DB = 400.0
# Changing one of these outdates an exported episode's nominal powers and tolerances.
_RECALIBRATING = {
    "target_nats",
    "target_kbps",
    "max_power_w",
    "max_power_dbm",
    "station_power_w",
    "station_power_dbm",
    "decoding",
    "noise_power",
    "mean_snr_db",
    "subcarriers",
    "tolerance_factor",
}
# So does one of these, unless it is the episode's own.
_RECALIBRATING_IF_OTHER = ("rx_antennas", "tx_antennas", "jammer_to_noise_db", "subcarrier_cap_w")


def _outdated_by(changes: dict[str, Any], exported: dict[str, Any]) -> dict[str, None]:
    def is_other(name: str) -> bool:
        given, own = np.ravel(changes[name]), np.ravel([exported.get(name)])
        return len(given) not in (1, len(own)) or not (given == own).all()

    is_outdated = _RECALIBRATING & changes.keys() or any(
        map(is_other, changes.keys() & _RECALIBRATING_IF_OTHER)
    )
    drawn = EpisodeSettings.of(changes.get("episode_settings")) or ()
    is_outdated = is_outdated or (_RECALIBRATING | OF_NEEDED_POWERS).intersection(drawn)
    return dict.fromkeys(("nominal_power_w", "tolerance") if is_outdated else ())


class RecordedChannels(Channels):
    """Its scale and its defaults come from the frames before `episode_span`, or if there are none from it."""

    settings: TraceSettings
    trace_frames: range
    reading: Reading

    def __init__(self, trace: Trace, settings: TraceSettings) -> None:
        self.trace, self.settings, self.trace_frames = trace, settings, trace.span
        self.draws = Draws(settings)
        if foreign := [
            name for name in self.draws.given if name in Scenario.model_fields.keys() - dict(settings)
        ]:
            raise InputError(
                f"episode_settings: {foreign[0]} cannot be drawn, since a trace's channels fix it"
            )
        self.reading, self.trace_path, self.is_exported = trace.reading, trace.path, trace.is_exported
        self.exported_task_settings = trace.carried.get("task_settings", {})
        self.moves = self.hands_over = trace.stations_by_frame is not None
        self._calibrating_frames = trace.span.start or trace.span.stop
        users, count = len(trace.connection_numbers), trace.frame_shape[2]
        if settings.focal >= users and settings.connections:
            raise InputError(
                f"focal = {settings.focal}: it counts from 0 within the {users} selected connections "
                f"('{settings.connections}'), not within the whole trace"
            )
        settings.check_sizes(users, count)
        self.episode_frames = settings.episode_frames or len(trace.span)
        if self.episode_frames > len(trace.span) and len(trace) > 1:  # a single frame is a static channel
            raise InputError(
                f"episode_frames = {self.episode_frames}: the trace has only {len(trace.span)} to play"
            )
        gains = trace.mean_gains(self._calibrating_frames)
        noise_power = settings.noise_power or 1.0
        if settings.mean_snr_db is not None:
            noise_power = gains.mean() / 10 ** (settings.mean_snr_db / 10)
        self._scale = 1.0 / math.sqrt(noise_power)
        self.mean_snr_db = 10 * np.log10(gains) - 10 * math.log10(noise_power)  # of each connection, at 1 W
        worst = int(np.abs(self.mean_snr_db).argmax())
        if not abs(self.mean_snr_db[worst]) <= _EXTREME_SNR_DB:
            raise InputError(
                f"{trace.name}: the SNR of connection {self.connection_number(worst)} is "
                f"{self.mean_snr_db[worst]:.0f} dB; set noise_power or mean_snr_db"
            )
        self._calibrations: dict[tuple[Any, ...], Array] = {}  # which all copies share
        self._calibrate()

    def part(self, frames: range, episode_frames: int) -> "RecordedChannels":
        if not 0 <= frames.start < frames.stop <= self.trace.span.stop:
            raise InputError(f"{frames} is no part of the trace's first {self.trace.span.stop} frames")
        world = copy.copy(self)
        world.trace_frames, world.episode_frames = frames, min(episode_frames, len(frames))
        return world

    @property
    def window_count(self) -> int:
        return max(len(self.trace_frames) - self.episode_frames + 1, 1)

    @property
    def repeats(self) -> bool:
        return self.window_count == 1 and not self.settings.disturbed

    @property
    def most_served(self) -> int:
        if self.trace.stations_by_frame is None:
            return super().most_served
        return int(max(np.bincount(stations).max() for stations in self.trace.stations_by_frame))

    def checksum(self) -> str:
        return self.trace.checksum()

    def connection_number(self, index: int) -> int:
        return int(self.trace.connection_numbers[index])

    def changed(self, changes: dict[str, Any]) -> "RecordedChannels":
        if {"key", "axes", "delays"} & changes.keys():
            raise InputError("delays, key and axes say which trace it is; make an environment for each")
        outdated = _outdated_by(changes, dict(self.settings)) if self.trace.is_exported else {}
        for scale in {"noise_power", "mean_snr_db"} & changes.keys():  # each takes the other's place
            outdated |= {"noise_power": None, "mean_snr_db": None, scale: changes[scale]}
        settings = self.settings.replace(**outdated | changes)
        world = RecordedChannels(self.trace.reselected(settings), settings)
        is_part = self.trace_frames != self.trace.span
        return world.part(self.trace_frames, self.episode_frames) if is_part else world

    def rebuilt(self, settings: TraceSettings) -> "RecordedChannels":
        return RecordedChannels(self.trace, settings)

    def under(self, settings: TraceSettings) -> Self:
        """A calibration takes as long as 50 episodes, so within a range it is interpolated."""
        episode = super().under(settings)
        if names := sorted(OF_NEEDED_POWERS & self.draws.given.keys()):
            logs = np.zeros((3, len(self.connections)))
            for corner in product(
                *(self.draws.given.around(name, getattr(settings, name)) for name in names)
            ):
                values, weights = zip(*corner, strict=True)
                logs += math.prod(weights) * self._calibration_at(dict(zip(names, values, strict=True)))
            usual_nats, episode.nominal_power_w, episode._levels_w = np.exp(logs)
            episode._targets_nats = settings.each("target_nats", len(usual_nats), usual_nats.tolist())
        return episode

    def _calibration_at(self, values: dict[str, Any]) -> Array:
        """The logarithms of the targets, nominal powers and water levels under these `values`, (3, U)."""
        if (key := tuple(values.values())) not in self._calibrations:
            own = copy.copy(self)
            own.settings = self.settings.model_copy(update=values)
            own._calibrate()
            self._calibrations[key] = np.log(np.array([own.targets_nats, own.nominal_power_w, own._levels_w]))
        return self._calibrations[key]

    @property
    def targets_nats(self) -> list[float]:
        return self._targets_nats

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached frames, which a copy can read for itself."""
        return vars(self) | {"_blocks": {}}

    def trace_starts(self) -> Array | None:
        return np.array(self.starts) if len(self.trace) > 1 else None

    def _sampled_links(self) -> Array:
        trace, users = self.trace, len(self.trace.connection_numbers)
        most_frames = min(_SAMPLED_FRAMES, max(trace.block_frames // min(users, 8), 1))
        stride = math.ceil(self._calibrating_frames / most_frames)
        return trace.read(slice(0, self._calibrating_frames, stride)) * self._scale

    def samples(self) -> list[Sample]:
        noise = 1.0 + jammer_to_noise(self.settings, self.stations, len(self.connections))
        return [Sample(self._sampled_links(), self.nominal_power_w, noise)]

    def _calibrate(self) -> None:
        trace, settings, stations = self.trace, self.settings, self.trace.stations
        users, count = len(trace.connection_numbers), trace.frame_shape[2]
        noise = 1.0 + jammer_to_noise(settings, stations, users)
        caps_w = None if settings.subcarrier_cap_w is None else np.array(settings.caps_w(users, count), float)
        sinr_cap = sinr_cap_of(settings.sinr_cap_db)
        play = UniformPlay(
            self._sampled_links(), trace.rx_antennas, trace.tx_antennas, noise, caps_w, sinr_cap, stations
        )
        limits_w = np.array(settings.max_powers_w(users, [float(count)]))
        most_w = max_w = full_powers_w(stations, limits_w)
        if caps_w is not None:  # one that its mask silences still needs a scale
            most_w = np.minimum(max_w, np.where(caps_w.any(axis=1), caps_w.sum(axis=1), np.inf))
        needed_w = np.minimum(max_w / DEFAULT_HEADROOM, most_w)
        if settings.nominal_power_w is not None:
            needed_w = np.array(settings.each("nominal_power_w", users))
        if settings.target_nats is None:
            targets_nats = np.maximum(play.rates_and_levels(np.minimum(needed_w, max_w))[0], 1e-60)
        else:
            targets_nats = np.array(settings.each("target_nats", users))
            if settings.nominal_power_w is None:
                needed_w = play.needed_powers_w(targets_nats, max_w)
        self.nominal_power_w = np.minimum(needed_w, limits_w if settings.nominal_power_w else most_w)
        self._levels_w = play.rates_and_levels(self.nominal_power_w)[1]
        self._targets_nats = targets_nats.tolist()
        stations = stations and replace(stations, hands_over=self.hands_over)
        self.connections = build_connections(
            settings, count, trace.rx_antennas, trace.tx_antennas, limits_w, targets_nats, stations
        )
        if settings.noise_power is None and settings.mean_snr_db is None and not trace.is_exported:
            focal = settings.focal
            snr_db = self.mean_snr_db[focal] + 10 * math.log10(max_w[focal] / count)
            self._require_usual_scale(snr_db, (needed_w / max_w)[focal])

    def _require_usual_scale(self, snr_db: float, need: float) -> None:
        hopeless = snr_db < _USUAL_SNR_DB[0] or need > _USUAL_NEED[1]
        most_db = _USUAL_SNR_DB[1] if len(self.connections) == 1 else _MOST_SNR_AMONG_OTHERS_DB
        if hopeless or snr_db > most_db or need < _USUAL_NEED[0]:
            message = f"{self.trace.name}: the mean SNR at full power is {snr_db:.0f} dB"
            options = "mean_snr_db, or noise_power (to 1 if that is right)"
            if self.settings.target_nats is not None:
                message += f" and the target needs {need:.2g} x max_power_w"
                options += ", or change target_nats"
            verdict = "hopeless" if hopeless else "trivial"
            raise AmbiguousInput(f"{message}, which makes the problem {verdict}; set {options}")

    def allocate(self, envs: int) -> None:
        super().allocate(envs)
        self.starts = [self.trace_frames.start] * envs
        whole = len(self.trace) * self.trace.frame_bytes <= _CACHE_BYTES
        shared_frames = max(_CACHE_BYTES // (envs * self.trace.frame_bytes), 1)
        self._block_frames = min(self.trace.block_frames, len(self.trace) if whole else shared_frames)
        self._most_blocks = len(self.trace) if whole else envs
        self._blocks: dict[int, Array] = {}

    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> tuple[Array, Array]:
        self.starts[env] = self.trace_frames.start + int(rng.integers(self.window_count))
        if self.trace.stations_by_frame is not None:
            self.next_stations[env] = self.trace.stations_by_frame[self.starts[env]]
        return self.nominal_power_w, self._levels_w

    def move(self, playing: Array, frames: Array, first: int, stop: int) -> None:
        assert self.trace.stations_by_frame is not None
        places = np.minimum(self.starts + frames, len(self.trace) - 1)  # an episode may end with the trace
        self.next_stations[first:stop] = self.trace.stations_by_frame[places[first:stop]]

    def load(self, env: int, frame: int) -> None:
        number, place = divmod((self.starts[env] + frame) % len(self.trace), self._block_frames)
        block = self._blocks.pop(number, None)
        if block is None:
            block = self.trace.read(slice(number * self._block_frames, (number + 1) * self._block_frames))
            block *= self._scale
            if len(self._blocks) >= self._most_blocks:
                del self._blocks[next(iter(self._blocks))]  # the least recently used
        self._blocks[number] = block
        self.links[env] = block[place]


def trace_settings(source: Source, given: dict[str, Any], defaults: dict[str, Any]) -> TraceSettings:
    """The given settings, on top of those that the file itself carries, on top of the task's `defaults`."""
    exported = exported_settings(source)
    exported.pop("task_settings", None)
    carried = exported and exported | _outdated_by(given, exported)
    return TraceSettings(**overridden(overridden(defaults, carried), given))


def source_of(trace: TraceLike, given: dict[str, Any]) -> Source:
    """With at least the variables that the given settings name."""
    key, delays = TraceSettings(key=given.get("key")).key, given.get("delays")
    return open_source(trace, f"{key},{delays}" if key and isinstance(delays, str) else key)


def recorded_channels(trace: TraceLike, given: dict[str, Any], defaults: dict[str, Any]) -> RecordedChannels:
    given = setting_names(given)
    source = source_of(trace, given)
    settings = trace_settings(source, given, defaults)
    return RecordedChannels(Trace(source, settings), settings)
