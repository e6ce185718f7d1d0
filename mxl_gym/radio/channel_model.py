"""The protocol through which users replace the built-in fading."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from mxl_gym.arrays import Array


@dataclass(frozen=True)
class Link:
    """One handset's path to one base station. Both ends are named by their connection's number."""

    receiver: int
    transmitter: int
    shape: tuple[int, int, int]  # subcarriers, rx antennas, tx antennas
    offsets_hz: Array  # of the subcarriers, from the carrier
    carrier_hz: float
    frame_duration_s: float
    speed_kmh: float
    distance_m: float


@runtime_checkable
class ChannelModel(Protocol):
    def start(self, link: Link, rng: np.random.Generator) -> Callable[[int], Array]:
        """Begin an episode of one link, drawing only from `rng`.

        Returns a function from a frame's number (0, 1, 2, ... in order) to complex fading of
        `link.shape` with a mean power of 1. The simulator applies path loss, shadowing and noise.
        """
