"""Everything random within an episode, drawn ahead of the frames and whatever the policy does."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.control.hermitian import adjoint, spectral_norm
from mxl_gym.support.arrays import Array

PRESENCE, RETARGET, NEW_TARGET, DELIVERY, TAIL = range(5)  # the columns of `events`
HEAVY_TAIL_DEGREES = 5  # Theorem 2 asks for more than four finite moments
_BLOCK_FRAMES = 50
_BLOCK_PACKS = 4096


@lru_cache(maxsize=64)
def gradient_noise_norm(subcarriers: int, m: int) -> float:
    """The rms spectral norm of K blocks A + A^H, where A's real and imaginary parts are standard normal."""
    samples = max(200_000 // (subcarriers * m * m), 4)
    white = np.random.default_rng(0).standard_normal((samples, subcarriers, m, m, 2)).view(complex)[..., 0]
    return float(np.sqrt(np.mean(spectral_norm(white + adjoint(white)) ** 2)))


class Disturbances(NamedTuple):
    """A block of B frames for each of E networks. An array that no setting needs has no frames."""

    events: Array  # (E, B, U, 5): four uniform numbers, and the factor that makes noise heavy-tailed
    gradient_noise: Array  # (E, B, U) blocks of standard normal parts
    estimation_noise: Array

    @classmethod
    def allocate(
        cls, envs: int, shape: tuple[int, int, int, int], events: bool, gradient: bool, estimation: bool
    ) -> "Disturbances":
        users, subcarriers, n, m = shape
        groups = packs.groups(subcarriers)
        frames = int(np.clip(_BLOCK_PACKS // (users * groups * max(n, m) * m), 1, _BLOCK_FRAMES))
        return cls(
            np.zeros((envs, frames * (events or gradient or estimation), users, TAIL + 1)),
            packs.zeros((envs, frames * gradient, users, groups, m, m)),
            packs.zeros((envs, frames * estimation, users, groups, n, m)),
        )

    def refill(self, env: int, rng: np.random.Generator, heavy_tails: bool) -> None:
        rng.random(out=self.events[env])
        tails = self.events[env, :, :, TAIL]
        degrees = HEAVY_TAIL_DEGREES
        tails[:] = np.sqrt((degrees - 2) / rng.chisquare(degrees, tails.shape)) if heavy_tails else 1.0
        for blocks in (self.gradient_noise, self.estimation_noise):
            rng.standard_normal(out=blocks[env].reshape(-1).view(np.float64))
