"""Scenarios whose fading is loaded into `links` frame after frame: first-order, or a user's model."""

from abc import abstractmethod

import numpy as np

from mxl_gym.compiled.jit import CheckedOnce
from mxl_gym.radio.channel_model import Link, ModelledLink
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.fading import random_words
from mxl_gym.radio.first_order import FirstOrderFading, load_links
from mxl_gym.scenario import Scenario
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.propagation import refuse_other_units, warn_outside_range
from mxl_gym.worlds.simulated import SimulatedChannels


class LoadedChannels(SimulatedChannels):
    """The same drops as with Jakes' fading. A frame can be computed only after all before it."""

    def bytes_per_env(self) -> int:
        return self.link_bytes

    def allocate(self, envs: int) -> None:
        self._prepare_drops()
        Channels.allocate(self, envs)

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
        return 3 * self.link_bytes

    def allocate(self, envs: int) -> None:
        super().allocate(envs)
        self._processes = FirstOrderFading.allocate(envs, self.shape.subcarriers, *self._correlation_roots())
        self._load_links = CheckedOnce(load_links)

    def _start_fading(self, env: int, drop: Drop, offsets_hz: Array, rng: np.random.Generator) -> None:
        key, sites = int(random_words(rng, 1)[0]), self.layout.sites(drop.cells)
        by_handset = np.zeros((sites[self._is_downlink].max() + 1, len(drop.cells)))
        if self.settings.fading == "first-order":
            from scipy.special import j0  # which is slow to import

            by_handset += j0(2 * np.pi * self._doppler_cycles(self._draw_speeds_kmh(rng)))
        self._processes.start(env, key, drop.gains, sites, by_handset.T if self._is_downlink else by_handset)

    def load_all(self, chosen: Array, frames: Array) -> None:
        self._load_links(self._processes, chosen, frames, self.links)

    def load(self, env: int, frame: int) -> None:
        self.load_all(np.arange(len(self.links)) == env, np.full(len(self.links), frame, np.int64))


class ModelledChannels(LoadedChannels):
    """With the user's `channel_model`."""

    def allocate(self, envs: int) -> None:
        super().allocate(envs)
        # Each model's link, with the receivers and the transmitters that it joins.
        self._sources: dict[int, list[tuple[ModelledLink, list[int], list[int]]]] = {}

    def _start_fading(self, env: int, drop: Drop, offsets_hz: Array, rng: np.random.Generator) -> None:
        scenario, sources, speeds_kmh = self.settings, [], self._draw_speeds_kmh(rng)
        assert scenario.channel_model is not None
        distances_m = self.layout.distances_m(self.rules, drop.cells, drop.positions_m)
        receiving, sending = (
            sorted(np.flatnonzero(sites == site).tolist() for site in np.unique(sites))
            for sites in self.layout.sites(drop.cells)
        )
        rx_antennas, tx_antennas = self._end_antennas
        for receivers in receiving:
            n = max(rx_antennas[u] for u in receivers)
            for transmitters in sending:
                link = Link(
                    receiver=receivers[0],
                    transmitter=transmitters[0],
                    shape=(
                        scenario.subcarriers,
                        n,
                        max(tx_antennas[u] for u in transmitters),
                    ),
                    offsets_hz=offsets_hz.copy(),
                    carrier_hz=scenario.carrier_hz,
                    frame_duration_s=scenario.frame_duration_s,
                    speed_kmh=float(speeds_kmh[receivers[0] if self._is_downlink else transmitters[0]]),
                    distance_m=float(distances_m[receivers[0], transmitters[0]]),
                )
                source = ModelledLink(scenario.channel_model, link, int(rng.integers(1 << 63)))
                sources.append((source, receivers, transmitters))
        self._sources[env] = sources

    def load(self, env: int, frame: int) -> None:
        gains, (rx_antennas, tx_antennas) = self.drops[env].gains, self._end_antennas
        for source, receivers, transmitters in self._sources[env]:
            channel = source.fading(frame) * np.sqrt(gains[receivers[0], transmitters[0]])
            for receiver in receivers:
                for transmitter in transmitters:
                    n, m = rx_antennas[receiver], tx_antennas[transmitter]
                    self.links[env, receiver, transmitter, :, :n, :m] = channel[:, :n, :m]


def simulated_channels(scenario: Scenario) -> SimulatedChannels:
    """Of the class that has the scenario's fading."""
    refuse_other_units(scenario)
    warn_outside_range(scenario)
    kind = SimulatedChannels if scenario.fading == "jakes" else FirstOrderChannels
    return (kind if scenario.channel_model is None else ModelledChannels)(scenario, simulated_channels)
