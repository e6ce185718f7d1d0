"""Fading: tapped delay lines with Jakes' Doppler spectrum, as sums of sinusoids.

    H(t, f) = sum_l sqrt(p_l / S) exp(-2 pi j f delay_l) sum_s A_ls exp(2 pi j f_D cos(theta_ls) t)

The S angles of a tap l are drawn one from each of S equal sectors, which makes the autocorrelation
exactly J0. They belong to the transmitter; every antenna pair of every link has its own phases A. A downlink
is kept as the uplink between the same ends, and is transposed as it is evaluated.

A direct ray is one more tap with a single sinusoid. Its phase is that of the receiving antenna plus that of
the transmitting one, so that it has rank one, as a plane wave does.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.packs import LANES, NARROW_PACK, prefetch, read, repeated, write
from mxl_gym.control.hermitian import matrix_function
from mxl_gym.radio.profiles import Profile, tap_slots
from mxl_gym.support.arrays import Array

SINUSOIDS = 16
DIRECT_DOPPLER = 0.7  # of the largest shift: section 7.7.2 of TR 38.901
_NO_DIRECT_RAY = -1


class Correlation(NamedTuple):
    """Between the outermost antennas of each end."""

    base_station: float
    handset: float


CORRELATIONS = {"low": Correlation(0.0, 0.0), "medium": Correlation(0.9, 0.3), "high": Correlation(0.9, 0.9)}

# A random byte picks a phase: far cheaper than a sine, and no moment under the 256th can tell.
# Amplitudes are 16-bit fixed-point numbers, because reading them is what limits a large batch.
_UNIT = 2048
_PHASES = (
    np.rint(_UNIT * np.exp(2j * np.pi * np.arange(256) / 256).view(float)).astype(np.int16).reshape(-1, 2)
)


@lru_cache(maxsize=64)
def correlation_root(outermost: float, count: int) -> Array:
    """The square root of the Toeplitz correlation matrix `outermost`^((i / (count - 1))^2)."""
    place = np.linspace(0.0, 1.0, count)
    matrix = outermost ** (place[:, None] - place) ** 2
    return matrix_function(lambda values: np.sqrt(np.maximum(values, 0.0)), matrix)


class Fading(NamedTuple):
    """Of E networks. An *entry* is a (mast, its antenna, the handset's antenna), flattened."""

    tap_counts: Array  # (E, U)
    amplitudes: Array  # (E, U, taps, packs of entries, S)
    phasors: Array  # (E, packs of S, U, taps)
    turns: Array  # like phasors: their factor from one frame to the next
    steering: Array  # (E, packs of K, U, taps)
    link_amplitudes: Array  # (E, receiver, transmitter): the root of the large-scale gain
    masts: Array  # (E, the ends that are no handsets): whose entries each has, which a handover may change
    is_downlink: bool

    @classmethod
    def allocate(
        cls, envs: int, users: int, slots: int, link_shape: tuple[int, ...], masts: int, is_downlink: bool
    ) -> "Fading":
        """With room for so many `slots` of taps."""
        *ends, subcarriers, n, m = link_shape
        sinusoids = (envs, packs.groups(SINUSOIDS), users, slots)
        entry_groups = packs.groups(masts * n * m)
        return cls(
            tap_counts=np.zeros((envs, users), np.intp),
            amplitudes=packs.zeros((envs, users, slots, entry_groups, SINUSOIDS), NARROW_PACK),
            phasors=packs.zeros(sinusoids),
            turns=packs.zeros(sinusoids),
            steering=packs.zeros((envs, packs.groups(subcarriers), users, slots)),
            link_amplitudes=np.zeros((envs, *ends)),
            masts=np.tile(np.arange(ends[is_downlink]) % max(masts, 1), (envs, 1)),
            is_downlink=is_downlink,
        )


class Taps(NamedTuple):
    """Each transmitter's delay line, (U, taps)."""

    delays_s: Array
    amplitudes: Array  # of each of a tap's sinusoids
    direct: Array  # (U,) which of them is the direct ray
    counts: Array  # (U,)


@lru_cache(maxsize=64)
def tap_table(profiles: tuple[Profile, ...]) -> Taps:
    """The delay lines of transmitters with these profiles."""
    shape = (len(profiles), tap_slots(profiles))
    counts = np.array([profile.ray_count for profile in profiles], np.intp)
    taps = Taps(np.zeros(shape), np.zeros(shape), np.full(len(profiles), _NO_DIRECT_RAY), counts)
    for user, profile in enumerate(profiles):
        count = len(profile.delays_ns)
        taps.delays_s[user, :count] = np.array(profile.delays_ns) * 1e-9
        taps.amplitudes[user, :count] = np.sqrt(profile.powers[:count] / SINUSOIDS)
        if profile.direct_db is not None:
            taps.direct[user], taps.amplitudes[user, count] = count, math.sqrt(profile.direct_share)
    return taps


@kernel
def _start_sinusoids(
    fading: Fading, env: int, taps: Taps, doppler_cycles: Array, offsets_hz: Array, angles: Array
) -> None:
    """`angles` (U, taps, S) places each sinusoid within its sector, from 0 to 1."""
    for user in range(len(doppler_cycles)):
        fading.tap_counts[env, user] = taps.counts[user]
        for tap in range(taps.counts[user]):
            for s in range(SINUSOIDS):
                arrival = math.pi * (s + angles[user, tap, s]) / SINUSOIDS
                shift = DIRECT_DOPPLER if tap == taps.direct[user] else math.cos(arrival)
                turn = 2 * math.pi * doppler_cycles[user] * shift
                write(fading.turns[env], s, user, tap, complex(math.cos(turn), math.sin(turn)))
                write(fading.phasors[env], s, user, tap, 1.0)
            amplitude = taps.amplitudes[user, tap] / _UNIT
            for k in range(len(offsets_hz)):
                lag = -2 * math.pi * offsets_hz[k] * taps.delays_s[user, tap]
                write(fading.steering[env], k, user, tap, amplitude * complex(math.cos(lag), math.sin(lag)))


@kernel
def _set_phases(picks: Array, amplitudes: Array) -> None:
    """`amplitudes` has rows of packs, (U, packs, real and then imaginary parts). `picks` may fill fewer."""
    for user in range(len(picks)):
        for index in range(picks.shape[1] // LANES):
            for lane in range(LANES):
                pick, pack = picks[user, index * LANES + lane], amplitudes[user, index]
                pack[lane], pack[LANES + lane] = _PHASES[pick, 0], _PHASES[pick, 1]


def random_words(rng: np.random.Generator, count: int) -> Array:
    """(count,) numbers of 64 random bits."""
    # For PCG64 these are the same numbers, sooner. Other generators' raw words may be shorter.
    if type(rng.bit_generator) is np.random.PCG64:
        return rng.bit_generator.random_raw(count)
    return rng.integers(1 << 64, size=count, dtype=np.uint64)


def start_fading(
    fading: Fading, env: int, taps: Taps, doppler_cycles: Array, offsets_hz: Array, rng: np.random.Generator
) -> None:
    """Draw an episode. `doppler_cycles` is each transmitter's largest Doppler shift in cycles a frame."""
    angles = rng.random((*taps.delays_s.shape, SINUSOIDS))
    _start_sinusoids(fading, env, taps, doppler_cycles, offsets_hz, angles)
    (users, slots), amplitudes = taps.delays_s.shape, fading.amplitudes[env]
    picks = random_words(rng, users * slots * amplitudes[0, 0].size).view(np.uint8)
    _set_phases(picks.reshape(users, -1), amplitudes.reshape(users, -1, 1).view(np.int16))


def mix_antennas(fading: Fading, env: int, masts: Array, rx_roots: Array, tx_roots: Array) -> None:
    """Give receiver r the fading of receiver masts[r], then apply both ends' correlation roots."""
    users, n, m, slots = len(masts), rx_roots.shape[-1], tx_roots.shape[-1], fading.amplitudes.shape[2]
    for stored, tx_root in zip(fading.amplitudes[env], tx_roots, strict=True):
        entries = (stored["real"] + 1j * stored["imag"]).swapaxes(1, 2).reshape(slots, SINUSOIDS, -1)
        white = entries[..., : users * n * m].reshape(slots, SINUSOIDS, users, n, m)
        entries[..., : users * n * m] = (rx_roots @ white[:, :, masts] @ tx_root).reshape(
            slots, SINUSOIDS, -1
        )
        mixed = entries.reshape(slots, SINUSOIDS, -1, LANES).swapaxes(1, 2)
        stored["real"], stored["imag"] = np.rint([mixed.real, mixed.imag]).clip(-(2**15), 2**15 - 1)


def aim_direct_rays(
    fading: Fading,
    env: int,
    taps: Taps,
    masts: Array,
    antennas: tuple[Array, Array],
    rng: np.random.Generator,
) -> None:
    """Call it last. `antennas` marks those that each mast, (masts, N), and each handset, (U, M), has."""
    has_rx, has_tx = antennas
    for user in np.flatnonzero(taps.direct != _NO_DIRECT_RAY).tolist():
        at_rx, at_tx = (
            rng.integers(len(_PHASES), size=(len(masts), has.shape[1]))[masts] for has in antennas
        )
        parts = _PHASES[(at_rx[:, :, None] + at_tx[:, None, :]) % len(_PHASES)]
        parts = parts * (has_rx[:, :, None] & has_tx[user])[..., None]
        stored = fading.amplitudes[env, user, taps.direct[user]]  # (packs of entries, S)
        entries = np.zeros((len(stored) * LANES, 2))
        entries[: parts.size // 2] = parts.reshape(-1, 2)
        stored["real"] = stored["imag"] = 0
        stored["real"][:, 0], stored["imag"][:, 0] = entries.T.reshape(2, -1, LANES)


def tap_scratch(fading: Fading) -> Array:
    """For `evaluate_links`."""
    _, _, slots, entry_groups, _ = fading.amplitudes.shape
    return packs.zeros((entry_groups, slots, 1))


@inlined
def _evaluate_taps(fading: Fading, env: int, user: int, taps: Array) -> None:
    """A large batch does not fit in the processor's cache, so it asks for the next network's numbers too."""
    following = min(env + 1, len(fading.amplitudes) - 1)
    amplitudes, phasors = fading.amplitudes[env, user], fading.phasors[env]
    for tap in range(fading.tap_counts[env, user]):
        for group in range(len(taps)):
            by_real = by_imag = repeated(0.0)  # apart, so that each step is a fused multiply-add
            for pack in range(SINUSOIDS // LANES):
                for lane in range(LANES):
                    s = pack * LANES + lane
                    amplitude, phasor = amplitudes[tap, group, s], read(phasors, s, user, tap)
                    by_real, by_imag = by_real + amplitude * phasor.real, by_imag + amplitude * phasor.imag
                    if lane % 2 == 0:  # two share a cache line
                        prefetch(fading.amplitudes[following, user, tap, group], s)
            taps[group, tap, 0] = by_real + by_imag * 1j
        for pack in range(SINUSOIDS // LANES):
            prefetch(fading.phasors[following, pack, user], tap)
            prefetch(fading.turns[env, pack, user], tap)
        prefetch(fading.steering[following, 0, user], tap)


@helper
def evaluate_links(fading: Fading, env: int, taps: Array, links: Array) -> None:
    """This frame's channels as blocks, links[receiver, transmitter]. `taps` is scratch."""
    receivers, transmitters, group_count, n, m = links.shape
    users, masts = (receivers, transmitters) if fading.is_downlink else (transmitters, receivers)
    steering = fading.steering[env]
    row_step, column_step = (1, n) if fading.is_downlink else (m, 1)
    for user in range(users):
        _evaluate_taps(fading, env, user, taps)
        tap_count = fading.tap_counts[env, user]
        for other in range(masts):
            receiver, transmitter = (user, other) if fading.is_downlink else (other, user)
            scale = fading.link_amplitudes[env, receiver, transmitter]
            first = fading.masts[env, other] * n * m
            for group in range(group_count):
                for i in range(n):
                    for j in range(m):
                        entry = first + i * row_step + j * column_step
                        by_real = by_imag = repeated(0.0)
                        for tap in range(tap_count):
                            lag, gain = steering[group, user, tap], read(taps, entry, tap, 0)
                            by_real, by_imag = by_real + lag * gain.real, by_imag + lag * gain.imag
                        links[receiver, transmitter, group, i, j] = (by_real + by_imag * 1j) * scale


@kernel
def _evaluate(fading: Fading, env: int, taps: Array, links: Array) -> None:
    evaluate_links(fading, env, taps, links)


def links_at(fading: Fading, env: int, frames: Array, link_shape: tuple[int, ...]) -> Array:
    """An episode's channels in these frames, (frames, receiver, transmitter, K, N, M), without playing it."""
    *ends, count, n, m = link_shape
    kept = ("tap_counts", "amplitudes", "turns", "steering", "link_amplitudes", "masts")
    own = fading._replace(**{name: getattr(fading, name)[env : env + 1] for name in kept})
    own = own._replace(phasors=packs.zeros(own.turns.shape))
    turns = own.turns["real"] + 1j * own.turns["imag"]
    links = packs.zeros((len(frames), *ends, packs.groups(count), n, m))
    taps = tap_scratch(fading)
    for frame, blocks in zip(frames.tolist(), links, strict=True):
        phasors = turns**frame
        own.phasors["real"], own.phasors["imag"] = phasors.real, phasors.imag
        _evaluate(own, 0, taps, blocks)
    return packs.from_blocks(links, count)


@helper
def advance(fading: Fading, env: int) -> None:
    """Move the fading of network `env` on by a frame."""
    phasors, turns = fading.phasors[env], fading.turns[env]
    for group in range(len(phasors)):
        for user in range(fading.tap_counts.shape[1]):
            for tap in range(fading.tap_counts[env, user]):
                phasors[group, user, tap] = phasors[group, user, tap] * turns[group, user, tap]
