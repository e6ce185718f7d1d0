"""Buffers, and the packets that arrive in them. The queue task counts in nats, and the cells task in bits."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.compiled.jit import inlined
from mxl_gym.support.arrays import Array

BUFFER_MEASURES = ("arrived", "served", "dropped", "backlog")
BUFFER = np.dtype([(name, np.float64) for name in BUFFER_MEASURES])  # a buffer's last frame
BLOCK_FRAMES = 256


@inlined
def serve(buffer: Any, carried: float, arrived: float, size: float) -> None:
    """One frame of a `BUFFER`. What arrives in it can be sent from the next one on."""
    buffer.arrived = arrived
    buffer.served = min(carried, buffer.backlog)
    waiting = buffer.backlog - buffer.served + arrived
    buffer.backlog = min(waiting, size)
    buffer.dropped = waiting - buffer.backlog


class Source(Protocol):
    def packets(self, frames: int) -> Array:
        """How many arrive in each of the next `frames` of its episode, with that axis first."""


NewSource = Callable[[int, dict[str, Any]], Source]  # for an episode's key, and the settings that it drew


class DrawnPackets(OwnsArrays):
    """The arrivals of E networks, drawn a block of frames ahead.

    Args:
        envs: E.
        shape: of one network's arrivals in a frame.
        new_source: makes that of an episode.

    Attributes:
        packets: (E, `BLOCK_FRAMES`, ...), in which frame n of an episode lies at n % `BLOCK_FRAMES`.
    """

    def __init__(self, envs: int, shape: tuple[int, ...], new_source: NewSource) -> None:
        self.packets, self._new_source = np.zeros((envs, BLOCK_FRAMES, *shape)), new_source
        self._sources: dict[int, Source] = {}
        self._drawn_until = np.zeros(envs, np.int64)
        self._covered_frames = 0  # that every network can still play, so that most steps check nothing

    def start(self, env: int, episode_key: int, drawn: dict[str, Any]) -> None:
        self._sources[env] = self._new_source(episode_key, drawn)
        self._drawn_until[env] = self._covered_frames = 0

    def draw(self, frames: Array, playing: Array) -> None:
        """Make sure of the frame that `frames`, (E,), has just counted in the networks that are `playing`."""
        if not self._covered_frames:
            earlier_frames = frames - playing
            for env in np.flatnonzero(earlier_frames == self._drawn_until).tolist():
                self.packets[env] = self._sources[env].packets(BLOCK_FRAMES)
                self._drawn_until[env] += BLOCK_FRAMES
            self._covered_frames = int((self._drawn_until - earlier_frames).min())
        self._covered_frames -= 1
