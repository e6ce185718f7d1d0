"""The sum-rate task and WMMSE in batched NumPy, as the yardsticks for the compiled ones."""

import numpy as np
from scipy.special import j0

from mxl_gym.radio.cells import mast_positions_m
from mxl_gym.radio.fading import SINUSOIDS


class NumpySumRate:
    """E networks with one antenna and one subcarrier: fading, rates, the reward and the observed links.

    Its observation has no header, its info holds only the rates, and its drops are drawn once.
    """

    def __init__(self, envs, users, is_downlink, rng):
        self.rng, self.own, self.is_downlink = rng, np.arange(users), is_downlink
        self.shape = (envs, users, 20 if is_downlink else users)  # a receiver, and a mast or a transmitter
        self.fading = self._innovations()
        if is_downlink:
            masts_m, cells = mast_positions_m(20, 462.0), rng.integers(20, size=(envs, users))
            positions_m = masts_m[cells] + rng.uniform(35, 280, (envs, users, 2))
            distances_km = np.linalg.norm(positions_m[:, :, None] - masts_m, axis=-1) / 1e3
            gains_db = 152 - 128.1 - 37.6 * np.log10(distances_km) + 10 * rng.standard_normal(self.shape)
            self.amplitudes, self.rho = 10 ** (gains_db / 20), j0(2.1 * rng.random((envs, users, 1)))
            self.spread = np.sqrt(1 - self.rho**2)
            self.picks = 20 * np.arange(envs * users).reshape(envs, users, 1) + cells[:, None]
        self.links = self._next_links()

    def _innovations(self):
        parts = self.rng.standard_normal((*self.shape, 2))
        parts *= 0.5**0.5
        return parts.view(complex)[..., 0]

    def _next_links(self):
        if not self.is_downlink:
            return self._innovations()
        self.fading = self.rho * self.fading + self.spread * self._innovations()
        return (self.amplitudes * self.fading).take(self.picks)

    def step(self, actions):
        powers = (np.clip(actions, -1, 1) + 1) / 2
        gains = np.abs(self.links)
        gains *= gains
        signals = gains[:, self.own, self.own] * powers
        gains[:, self.own, self.own] = 0
        sinrs = signals / (1 + (gains @ powers[..., None])[..., 0])
        rates = np.log1p(np.minimum(sinrs, 1e3) if self.is_downlink else sinrs)
        self.links = self._next_links()
        return np.arcsinh(self.links.view(float), dtype=np.float32), rates.sum(axis=1), {"rate_nats": rates}


class NumpyMatrixSumRate:
    """The same for the sizes of `dense`, with Jakes' fading and even powers. It projects no action."""

    def __init__(self, envs, rng, users=7, subcarriers=8, antennas=2, taps=7):
        def phases(*shape):
            return np.exp(2j * np.pi * rng.random((envs, users, *shape)))

        self.shape = (envs, users, subcarriers, users, antennas, antennas)  # transmitter, K, receiver, N, M
        self.amplitudes, self.turns = phases(taps, SINUSOIDS, users * antennas**2), phases(taps, 1, SINUSOIDS)
        self.phasors, self.steering = np.ones_like(self.turns), phases(subcarriers, taps)
        self.roots = phases(subcarriers, antennas, antennas)
        self.links = self._next_links()

    def _next_links(self):
        self.phasors *= self.turns
        return (self.steering @ (self.phasors @ self.amplitudes)[..., 0, :]).reshape(self.shape)

    def step(self):
        envs, users, subcarriers, _, antennas, _ = self.shape
        beams = (self.links.reshape(envs, users, subcarriers, -1, antennas) @ self.roots).reshape(self.shape)
        stacked = beams.transpose(0, 3, 2, 4, 1, 5).reshape(envs, users, subcarriers, antennas, -1)
        received, signal = np.eye(antennas) + stacked @ stacked.conj().mT, np.einsum("eukunm->euknm", beams)
        rates = np.linalg.slogdet(received)[1] - np.linalg.slogdet(received - signal @ signal.conj().mT)[1]
        self.links = self._next_links()
        return (
            np.arcsinh(self.links.view(float), dtype=np.float32),
            rates.sum(axis=(1, 2)),
            {"rate_nats": rates},
        )


def scalar_wmmse(links, max_power_w, iterations):
    """Powers (T, U) for links (T, U, U, 1, 1, 1). Each iteration is two batched products."""
    gains = np.abs(links[..., 0, 0, 0]) ** 2
    direct, limit = np.sqrt(np.einsum("tuu->tu", gains)), np.sqrt(max_power_w)
    v = np.full(direct.shape, limit)
    for _ in range(iterations):
        signal = direct * v
        u = signal / (1 + (gains @ (v * v)[..., None])[..., 0])
        wu = u / (1 - u * signal)
        v = np.minimum(wu * direct / ((wu * u)[:, None] @ gains)[:, 0], limit)
    return v * v


def matrix_wmmse(links, max_power_w, iterations):
    """Covariances (T, U, K, M, M) for links (T, U, U, K, N, M), in few large products."""
    frames, users, _, count, n, m = links.shape
    own = np.arange(users)
    direct = links[:, own, own]
    leaving = links.transpose(0, 2, 3, 1, 4, 5).reshape(frames, users, count, users * n, m)
    arriving = links.transpose(0, 1, 3, 4, 2, 5).reshape(frames, users, count, n, users * m)
    v = np.zeros((frames, users, count, m, m), complex) + np.sqrt(max_power_w / (count * m)) * np.eye(m)
    for _ in range(iterations):
        beams = (leaving @ v).reshape(frames, users, count, users, n, m)
        beams = beams.transpose(0, 3, 2, 4, 1, 5).reshape(arriving.shape)
        signal = direct @ v
        u = np.linalg.solve(np.eye(n) + beams @ beams.conj().mT, signal)
        uw = u @ np.linalg.inv(np.eye(m) - u.conj().mT @ signal)
        harmed = (uw @ u.conj().mT @ arriving).reshape(frames, users, count, n, users, m)
        harmed = harmed.transpose(0, 4, 2, 1, 3, 5).reshape(leaving.shape)
        values, vectors = np.linalg.eigh(leaving.conj().mT @ harmed)
        wanted = vectors.conj().mT @ (direct.conj().mT @ uw)
        masses, multiplier = (np.abs(wanted) ** 2).sum(axis=-1), np.zeros((frames, users, 1, 1))
        for _ in range(8):  # Newton's method on 1 / sqrt(power)
            inverse = 1 / (values + multiplier + 1e-12)
            power_w = (masses * inverse**2).sum(axis=(2, 3), keepdims=True)
            slope = (masses * inverse**3).sum(axis=(2, 3), keepdims=True) + 1e-300
            multiplier = np.maximum(multiplier + power_w / slope * (np.sqrt(power_w / max_power_w) - 1), 0)
        v = vectors @ (wanted * inverse[..., None])
    return v @ v.conj().mT
