"""First-order Gauss-Markov fading: h' = rho h + sqrt(1 - rho^2) w, with w drawn from CN(0, 1).

Each subcarrier and antenna pair has its own process. A *site* is a place where links end. Connections at
one mast share a site, and so the fading to any other site.
"""

from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.elementary import gaussian
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.support.arrays import Array


class Sites(NamedTuple):
    """Of each receiver and of each transmitter. Both are numbered from 0, without gaps."""

    receivers: Array
    transmitters: Array


class FirstOrderFading(NamedTuple):
    """The state of E networks. Their processes lie in the order (receiving site, sending site, K, N, M)."""

    keys: Array  # (E,) of their streams of random numbers
    drawn_frames: Array  # (E,)
    sites: Sites  # (E, receiver) and (E, transmitter)
    site_counts: Array  # (E, 2): receiving and sending
    processes: Array  # (E, 3, the most that there can be): real parts, imaginary parts, rho
    each_pair: int  # K N M of them
    amplitudes: Array  # (E, receiver, transmitter): the root of the large-scale gain
    rx_roots: Array  # (E, receiver, N, N) of the antennas' correlation, zero beyond a connection's antennas
    tx_roots: Array  # (E, transmitter, M, M)

    @classmethod
    def allocate(cls, envs: int, link_shape: tuple[int, ...], site_pairs: int) -> "FirstOrderFading":
        receivers, transmitters, subcarriers, n, m = link_shape
        return cls(
            keys=np.zeros(envs, np.uint64),
            drawn_frames=np.zeros(envs, np.int64),
            sites=Sites(np.zeros((envs, receivers), np.intp), np.zeros((envs, transmitters), np.intp)),
            site_counts=np.zeros((envs, 2), np.intp),
            processes=np.zeros((envs, 3, site_pairs * subcarriers * n * m)),
            each_pair=subcarriers * n * m,
            amplitudes=np.zeros((envs, receivers, transmitters)),
            rx_roots=np.zeros((envs, receivers, n, n)),
            tx_roots=np.zeros((envs, transmitters, m, m)),
        )

    def start(self, env: int, key: int, gains: Array, sites: Sites, correlations: Array) -> None:
        """Begin an episode. `correlations` is rho between frames, (receiving site, sending site)."""
        self.keys[env], self.drawn_frames[env], self.site_counts[env] = key, 0, correlations.shape
        self.sites.receivers[env], self.sites.transmitters[env] = sites
        np.sqrt(gains, out=self.amplitudes[env])
        by_pair = self.processes[env, 2].reshape(-1, self.each_pair)
        by_pair[: correlations.size] = correlations.reshape(-1, 1)


@helper
def _advance(fading: FirstOrderFading, env: int, count: int) -> None:
    """Move the first `count` processes on by a frame."""
    key, frame = fading.keys[env], fading.drawn_frames[env]
    real, imag, correlations = fading.processes[env, 0], fading.processes[env, 1], fading.processes[env, 2]
    for index in range(count):
        rho = correlations[index] if frame else 0.0
        new = gaussian(key, frame * count + index, 1.0 - rho * rho)
        real[index], imag[index] = rho * real[index] + new.real, rho * imag[index] + new.imag
    fading.drawn_frames[env] += 1


@helper
def _write_scalar_links(fading: FirstOrderFading, env: int, links: Array) -> None:
    real, imag, columns = fading.processes[env, 0], fading.processes[env, 1], fading.sites.transmitters[env]
    for receiver in range(len(links)):
        first = fading.sites.receivers[env, receiver] * fading.site_counts[env, 1]
        for user in range(links.shape[1]):
            index, scale = np.uintp(first + columns[user]), fading.amplitudes[env, receiver, user]
            links[receiver, user, 0, 0, 0] = complex(scale * real[index], scale * imag[index])


@helper
def _write_link(fading: FirstOrderFading, env: int, receiver: int, user: int, out: Array) -> None:
    count, n, m = out.shape
    real, imag, sites = fading.processes[env, 0], fading.processes[env, 1], fading.sites
    pair = sites.receivers[env, receiver] * fading.site_counts[env, 1] + sites.transmitters[env, user]
    for k in range(count):
        for i in range(n):
            for j in range(m):
                entry = 0j
                for p in range(n):
                    if fading.rx_roots[env, receiver, i, p]:
                        for q in range(m):
                            index = ((pair * count + k) * n + p) * m + q
                            weight = fading.rx_roots[env, receiver, i, p] * fading.tx_roots[env, user, q, j]
                            entry += weight * complex(real[index], imag[index])
                out[k, i, j] = fading.amplitudes[env, receiver, user] * entry


@kernel
def load_links(fading: FirstOrderFading, chosen: Array, frames: Array, links: Array) -> None:
    """Fill `links`, (E, receiver, transmitter, K, N, M), with the `chosen` networks' next `frames`, (E,)."""
    envs, receivers, transmitters, count, n, m = links.shape
    for env in range(envs):
        if not chosen[env]:
            continue
        while fading.drawn_frames[env] <= frames[env]:
            _advance(fading, env, fading.site_counts[env, 0] * fading.site_counts[env, 1] * count * n * m)
        if count * n * m == 1:
            _write_scalar_links(fading, env, links[env])
            continue
        for receiver in range(receivers):
            for user in range(transmitters):
                _write_link(fading, env, receiver, user, links[env, receiver, user])
