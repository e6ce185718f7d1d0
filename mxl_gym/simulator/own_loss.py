"""A task's loss in NumPy, which is evaluated between the two halves of a compiled frame."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mxl_gym.compiled.packs import from_blocks
from mxl_gym.errors import InputError
from mxl_gym.simulator.needs import OwnLoss
from mxl_gym.simulator.state import MEASURES, State
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import returned_numbers
from mxl_gym.worlds.channels import Channels, Shape
from mxl_gym.worlds.connection import Connection

_KEYS = (*MEASURES, "covariance", "effective_channel", "active", "station")
_STEP = 1e-3  # of a numerical derivative, as a share of the power or the rate


class _Frame(Mapping[str, Array]):
    """What `Task.loss` is given. Each value is a copy, and is made only when it is asked for."""

    def __init__(self, state: State, place: tuple[Any, Any], sizes: Connection | Shape) -> None:
        self._state, self._place, self._sizes = state, place, sizes
        self._status = state.status[place]

    def __getitem__(self, key: str) -> Array:
        status, sizes = self._status, self._sizes
        if key == "active":
            return status["active"] != 0
        if key == "loss":
            return np.where(status["active"], status["power_w"] - status["utility_w"], 0.0)
        if key in MEASURES or key == "station":
            return status[key].copy()
        blocks, rows = {
            "covariance": (self._state.covariances, sizes.tx_antennas),
            "effective_channel": (self._state.channels, sizes.rx_antennas),
        }[key]
        return from_blocks(blocks[self._place], sizes.subcarriers)[..., :rows, : sizes.tx_antennas]

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)


def _moved(
    frame: _Frame, place: tuple[Any, ...], key: str, share: float, utility_slope: Array
) -> dict[str, Array]:
    """The frame with the power or the rate at this `place` larger by a `share`, and what follows from it."""
    moved = dict(frame)
    change = share * moved[key][place]
    moved["loss"][place] += change if key == "power_w" else -utility_slope[place] * change
    for name in (key, "covariance" if key == "power_w" else "rate_bps"):
        moved[name] = moved[name].copy()
        moved[name][place] *= 1 + share
    return moved


def _check_slopes(own: OwnLoss, frame: _Frame, slopes: Sequence[Array], utility_slope: Array) -> None:
    """Each slope must lie between the loss's differences to either side, which part at a kink."""

    def loss_of(given: Mapping[str, Array]) -> Array:
        return np.mean(np.reshape(own.loss(given), (len(utility_slope), -1)), axis=1, dtype=float)

    loss, users = loss_of(frame), utility_slope[0].size
    for key, slope in zip(("power_w", "rate_nats"), slopes, strict=True):
        for place in [(slice(None), u) for u in range(users)] if own.is_of_team else [(slice(None),)]:
            below, above = (loss_of(_moved(frame, place, key, way * _STEP, utility_slope)) for way in (-1, 1))
            changes, steps = np.array([loss - below, above - loss]), _STEP * frame[key][place]
            given = np.broadcast_to(slope, utility_slope.shape)[place]
            # Those of a team's total loss will do too: a common factor only rescales the step.
            expected = np.array([given * steps, given * steps / users])
            slack = 0.01 * np.abs(expected) + 1e-6 * np.abs(loss)  # the latter for single precision
            fits = (changes.min(axis=0) - slack <= expected) & (expected <= changes.max(axis=0) + slack)
            if len(wrong := np.flatnonzero(~fits.any(axis=0) & frame["active"][place])):
                row = wrong[0]
                raise InputError(
                    f"the slope of the {own.name} task by {key} is {given[row]:.4g}, but that of its loss "
                    f"is {changes[:, row].mean() / steps[row]:.4g}; give that by power, then by rate"
                )


def apply_own_loss(
    own: OwnLoss, channels: Channels, state: State, seated: list[int], playing: Array, call: int
) -> None:
    """Write the loss, and any slopes, of the `seated` connections in the networks that are `playing`.

    A user's slopes are checked in each `call`, counted from 1, whose number is a power of two.
    """
    if not len(rows := np.flatnonzero(playing)):
        return
    groups = (
        [(slice(None), channels.shape)] if own.is_of_team else [(u, channels.connections[u]) for u in seated]
    )
    for connections, sizes in groups:
        place = rows, connections
        frame = _Frame(state, place, sizes)
        is_active = frame["active"]
        loss = returned_numbers(own.loss(frame), [is_active.shape], f"the loss of the {own.name} task")
        state.status["loss"][place] = loss if own.is_of_team else np.where(is_active, loss, 0.0)
        if own.slopes:
            given, what = own.slopes(frame), f"a slope of the {own.name} task"
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise InputError(f"the slopes of the {own.name} task must be a pair: by power and by rate")
            slopes = [returned_numbers(slope, [is_active.shape, ()], what) for slope in given]
            if own.checks_slopes and call.bit_count() == 1:
                _check_slopes(own, frame, slopes, state.status["slope"][place])
            state.status["power_slope"][place], state.status["rate_slope"][place] = slopes
