"""The simulator's parameters and state: plain arrays that compiled code works on."""

from typing import NamedTuple

import numpy as np

from mxl_gym.arrays import Array
from mxl_gym.compiled import packs
from mxl_gym.control.projection import PROJECTIONS, Spectrum
from mxl_gym.control.rate import scratch_matrices
from mxl_gym.control.utility import CUSTOM, UTILITIES
from mxl_gym.network.disturbances import gradient_noise_norm
from mxl_gym.network.world import World, jammer_to_noise
from mxl_gym.radio.fading import tap_scratch

BACKGROUND = -1  # the seat of a connection that runs MXL by itself

USER = np.dtype(
    [(name, np.int64) for name in ("seat", "n", "m", "utility", "delay_frames")]
    + [(name, np.float64) for name in ("max_power_w", "base_target_nats", "rate_bps_per_nat")]
    + [(name, np.float64) for name in ("noise_scale", "estimation_error", "update_probability")]
    + [(name, np.float64) for name in ("leave_probability", "return_probability", "jammer_to_noise")]
)
# What a step's info holds, in the order of STATUS's first fields.
MEASURES = (
    *("loss", "power_w", "rate_nats", "rate_bps"),
    *("target_nats", "tolerance", "max_power_w", "nominal_power_w"),
)
STATUS = np.dtype(
    [(name, np.float64) for name in MEASURES]
    + [(name, np.float64) for name in ("utility_w", "slope", "prior", "next_target_nats", "heard_rate_nats")]
    + [(name, np.int64) for name in ("active", "next_active", "fresh", "updates")]
)


class Rules(NamedTuple):
    """What never changes."""

    users: Array  # (U,) USER
    caps_w: Array  # (U, K), infinite where there is no mask
    projection: int
    eta: float
    exponent: float
    target_swing: float
    retarget_probability: float

    @classmethod
    def build(cls, world: World, seated: list[int]) -> "Rules":
        settings, (count, subcarriers, _, _) = world.settings, world.shape
        users, caps_w = np.zeros(count, USER), np.full((count, subcarriers), np.inf)
        noise = settings.each("gradient_noise", count)
        for user, c in zip(users, world.connections, strict=True):
            user["seat"] = seated.index(c.index) if c.index in seated else BACKGROUND
            user["n"], user["m"], user["delay_frames"] = c.rx_antennas, c.tx_antennas, c.feedback_delay_frames
            user["utility"] = UTILITIES.index(c.utility) if isinstance(c.utility, str) else CUSTOM
            user["max_power_w"], user["base_target_nats"] = c.max_power_w, c.target_nats
            if noise[c.index]:
                user["noise_scale"] = noise[c.index] / gradient_noise_norm(subcarriers, c.tx_antennas)
            if settings.mean_off_frames and c.index != settings.focal:
                user["leave_probability"] = 1 / settings.mean_on_frames
                user["return_probability"] = 1 / settings.mean_off_frames
            if c.caps_w is not None:
                caps_w[c.index] = c.caps_w
        users["rate_bps_per_nat"] = settings.subcarrier_spacing_hz / np.log(2)
        users["estimation_error"] = settings.each("estimation_error", count)
        users["update_probability"] = settings.each("update_probability", count)
        users["jammer_to_noise"] = jammer_to_noise(settings, count)
        return cls(
            users,
            caps_w,
            PROJECTIONS.index(settings.projection),
            float(settings.background_eta),
            float(settings.background_exponent),
            float(settings.target_swing),
            1 / settings.target_hold_frames,
        )


class State(NamedTuple):
    """E networks of U connections. Matrices are blocks; reports wait in a ring of D slots."""

    frames: Array  # (E,) played so far
    status: Array  # (E, U) STATUS
    scores: Array  # (E, U) MXL's Y
    noise: Array  # (E, U) a number for each subcarrier
    covariances: Array  # (E, U) of the last frame, like the next two
    channels: Array
    rate_gradients: Array
    reported_rates_nats: Array  # (E, D, U), negative where the user was away
    reported_channels: Array  # (E, D, U)
    reported_gradients: Array  # (E, D, U)

    @classmethod
    def allocate(cls, envs: int, slots: int, users: int, subcarriers: int, n: int, m: int) -> "State":
        each, ring = (envs, users, packs.groups(subcarriers)), (envs, slots, users, packs.groups(subcarriers))
        return cls(
            frames=np.zeros(envs, np.int64),
            status=np.zeros((envs, users), STATUS),
            scores=packs.zeros((*each, m, m)),
            noise=packs.zeros((*each, 1, 1)),
            covariances=packs.zeros((*each, m, m)),
            channels=packs.zeros((*each, n, m)),
            rate_gradients=packs.zeros((*each, m, m)),
            reported_rates_nats=np.zeros((envs, slots, users)),
            reported_channels=packs.zeros((*ring, n, m)),
            reported_gradients=packs.zeros((*ring, m, m)),
        )


class Work(NamedTuple):
    """One thread's scratch space."""

    links: Array
    taps: Array
    matrices: Array
    spectrum: Spectrum
    spare: Array

    @classmethod
    def allocate(cls, users: int, subcarriers: int, n: int, m: int) -> "Work":
        links = packs.zeros((users, users, packs.groups(subcarriers), n, m))
        spectrum, spare = Spectrum.allocate(subcarriers, m), packs.zeros((packs.groups(subcarriers), m, m))
        return cls(links, tap_scratch(users, n, m), scratch_matrices(n, m), spectrum, spare)
