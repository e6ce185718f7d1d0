"""The protocol through which users replace the built-in fading."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array


@dataclass(frozen=True)
class Link:
    """The link between one handset and one base station, as it is given to a `ChannelModel`.

    Attributes:
        receiver: the number of a connection that the base station serves; in a downlink, the handset's.
        transmitter: the number of the handset's connection; in a downlink, one of the base station's.
            Where stations are shared or hand over, the base station has its own number in either.
        shape: (K, N, M): subcarriers, receive and transmit antennas.
        offsets_hz: (K,) of the subcarriers from the carrier.
        carrier_hz: the carrier frequency.
        frame_duration_s: the time between two frames.
        speed_kmh: of the handset.
        distance_m: between the two ends, when the episode starts.
    """

    receiver: int
    transmitter: int
    shape: tuple[int, int, int]
    offsets_hz: Array
    carrier_hz: float
    frame_duration_s: float
    speed_kmh: float
    distance_m: float


@runtime_checkable
class ChannelModel(Protocol):
    """Your own fading, for `channel_model=`: any object with this one method."""

    def start(self, link: Link, rng: np.random.Generator) -> Callable[[int], Array]:
        """Begin an episode of one link.

        A copy of an environment calls this again with an equal `rng`, and asks for the same frames.

        Args:
            link: its ends, sizes and motion.
            rng: the only source of randomness, so that seeds repeat.

        Returns:
            A function from a frame's number (0, 1, 2, ... in order) to complex fading of `link.shape` with
            a mean power of 1. The simulator applies path loss, shadowing and noise.
        """


class ModelledLink:
    """One link's episode under a user's model.

    The model's function is usually a closure, which can be neither copied nor pickled. So a copy starts
    the episode again from its seed, and catches up.
    """

    def __init__(self, model: ChannelModel, link: Link, seed: int) -> None:
        self.link, self._model, self._seed = link, model, seed
        self._start()

    def _start(self) -> None:
        self._function: Callable[[int], Array] | None = self._model.start(
            self.link, np.random.default_rng(self._seed)
        )
        if not callable(self._function):
            raise InputError("channel_model.start must return a function from a frame's number to its fading")
        self._frame, self._fading = -1, np.empty(0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    def fading(self, frame: int) -> Array:
        """Complex (K, N, M). The model is asked for each frame once, and in order."""
        if self._function is None:
            self._start()
        assert self._function is not None
        while self._frame < frame:
            given = self._function(self._frame + 1)
            self._frame += 1
            self._fading = np.asarray(given)
        return self._checked(frame)

    def _checked(self, frame: int) -> Array:
        fading, shape = self._fading, self.link.shape
        if fading.shape != shape:
            fault = f"shape {fading.shape}"
        elif fading.dtype.kind not in "cfiu":
            fault = f"values of type {fading.dtype}"
        elif not np.isfinite(fading).all():
            fault = "NaN or infinite values"
        else:
            return fading
        raise InputError(f"channel_model gave {fault} in frame {frame}; it must be finite, {shape}")
