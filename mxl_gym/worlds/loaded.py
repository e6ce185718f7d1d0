"""Scenarios whose fading is loaded into `links` frame after frame: first-order, or a user's model."""

import itertools
from abc import abstractmethod

import numpy as np

from mxl_gym.compiled.jit import CheckedOnce
from mxl_gym.radio.channel_model import Link, ModelledLink
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.fading import random_words
from mxl_gym.radio.first_order import FirstOrderFading, Sites, load_links
from mxl_gym.scenario import Scenario
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.movement import LargeScale, far_end_count
from mxl_gym.worlds.propagation import refuse_other_units, warn_outside_range
from mxl_gym.worlds.simulated import SimulatedChannels


class LoadedChannels(SimulatedChannels):
    """The same drops as with Jakes' fading. A frame can be computed only after all before it."""

    def bytes_per_env(self) -> int:
        return self.link_bytes + self._motion_bytes

    def allocate(self, envs: int) -> None:
        Channels.allocate(self, envs)
        self._prepare_drops(envs)

    def _sites(self, drop: Drop) -> tuple[Sites, tuple[int, int]]:
        """Those of the drop's ends, and how many receiving and sending ones have fading."""
        if self._has_all_masts:
            return Sites(np.arange(len(drop.cells)), drop.cells), (len(drop.cells), self.settings.cell_count)
        sites = self.layout.sites(drop.cells)
        return sites, (sites.receivers.max() + 1, sites.transmitters.max() + 1)

    def _frames_to_sample(self, most: int) -> Array:
        return np.arange(min(most, self.settings.episode_frames))

    def _links_at(self, env: int, drop: Drop, frames: Array) -> Array:
        self.drops[env], sampled = drop, []
        for frame in frames.tolist():
            self.load(env, frame)
            sampled.append(self.links[env].copy())
        return np.array(sampled)

    @abstractmethod
    def load(self, env: int, frame: int) -> None:
        """As `Channels.load`, for the frame that was loaded last or a later one."""


class FirstOrderChannels(LoadedChannels):
    """With fading="first-order" or "independent"."""

    def bytes_per_env(self) -> int:
        _, count, n, m = self.shape
        return super().bytes_per_env() + 32 * self._site_pairs * count * n * m

    @property
    def _site_pairs(self) -> int:
        return len(self.connections) * far_end_count(self.settings)

    def allocate(self, envs: int) -> None:
        super().allocate(envs)
        self._processes = FirstOrderFading.allocate(envs, self.link_shape, self._site_pairs)
        self._load_links = CheckedOnce(load_links)

    def _start_fading(self, env: int, drop: Drop, offsets_hz: Array, rng: np.random.Generator) -> Array:
        key, (sites, counts) = int(random_words(rng, 1)[0]), self._sites(drop)
        by_handset, speeds_kmh = np.zeros((counts[self._is_downlink], len(drop.cells))), np.zeros(0)
        if self.settings.fading == "first-order" or self.moves:
            speeds_kmh = self._draw_speeds_kmh(rng)
        if self.settings.fading == "first-order":
            from scipy.special import j0  # which is slow to import

            by_handset += j0(2 * np.pi * self._doppler_cycles(speeds_kmh))
        self._processes.rx_roots[env], self._processes.tx_roots[env] = self._correlation_roots()
        self._processes.start(env, key, drop.gains, sites, by_handset.T if self._is_downlink else by_handset)
        return speeds_kmh

    def _large_scale(self) -> LargeScale:
        return LargeScale(self._processes.amplitudes, self._processes.sites.transmitters)

    def load_all(self, chosen: Array, frames: Array) -> None:
        self._load_links(self._processes, chosen, frames, self.links)

    def load(self, env: int, frame: int) -> None:
        self.load_all(np.arange(len(self.links)) == env, np.full(len(self.links), frame, np.int64))


class ModelledChannels(LoadedChannels):
    """With the user's `channel_model`."""

    def allocate(self, envs: int) -> None:
        super().allocate(envs)
        # The model's links, by their receiving and their sending site.
        self._sources: dict[int, dict[tuple[int, int], ModelledLink]] = {}
        receivers, transmitters = self.link_shape[:2]
        self._amplitudes = np.zeros((envs, receivers, transmitters))
        self._end_sites = Sites(np.zeros((envs, receivers), np.intp), np.zeros((envs, transmitters), np.intp))

    def _start_fading(self, env: int, drop: Drop, offsets_hz: Array, rng: np.random.Generator) -> Array:
        scenario, sources, speeds_kmh = self.settings, {}, self._draw_speeds_kmh(rng)
        assert scenario.channel_model is not None
        (sites, counts), (rx_antennas, tx_antennas), cells = self._sites(drop), self._end_antennas, drop.cells
        self._amplitudes[env] = np.sqrt(drop.gains)
        self._end_sites.receivers[env], self._end_sites.transmitters[env] = sites
        if self._has_all_masts:
            cells, tx_antennas = np.arange(counts[1]), tx_antennas[:1] * counts[1]
            sites = sites._replace(transmitters=cells)
        distances_m = self.layout.distances_m(self.rules, cells, drop.positions_m)
        receiving, sending = (
            sorted(np.flatnonzero(own == site).tolist() for site in np.unique(own)) for own in sites
        )
        for receivers, transmitters in itertools.product(receiving, sending):
            n, m = max(rx_antennas[u] for u in receivers), max(tx_antennas[u] for u in transmitters)
            link = Link(
                receiver=receivers[0],
                transmitter=transmitters[0],
                shape=(scenario.subcarriers, n, m),
                offsets_hz=offsets_hz.copy(),
                carrier_hz=scenario.carrier_hz,
                frame_duration_s=scenario.frame_duration_s,
                speed_kmh=float(speeds_kmh[receivers[0] if self._is_downlink else transmitters[0]]),
                distance_m=float(distances_m[receivers[0], transmitters[0]]),
            )
            pair = int(sites.receivers[receivers[0]]), int(sites.transmitters[transmitters[0]])
            sources[pair] = ModelledLink(scenario.channel_model, link, int(rng.integers(1 << 63)))
        self._sources[env] = sources
        return speeds_kmh

    def _large_scale(self) -> LargeScale:
        return LargeScale(self._amplitudes, self._end_sites.transmitters)

    def load(self, env: int, frame: int) -> None:
        fadings = {pair: source.fading(frame) for pair, source in self._sources[env].items()}
        receiving, sending = (sites[env].tolist() for sites in self._end_sites)
        for (receiver, transmitter), amplitude in np.ndenumerate(self._amplitudes[env]):
            n, m = self._end_antennas[0][receiver], self._end_antennas[1][transmitter]
            fading = fadings[receiving[receiver], sending[transmitter]]
            self.links[env, receiver, transmitter, :, :n, :m] = amplitude * fading[:, :n, :m]


def simulated_channels(scenario: Scenario) -> SimulatedChannels:
    """Of the class that has the scenario's fading."""
    refuse_other_units(scenario)
    warn_outside_range(scenario)
    kind = SimulatedChannels if scenario.fading == "jakes" else FirstOrderChannels
    return (kind if scenario.channel_model is None else ModelledChannels)(scenario, simulated_channels)
