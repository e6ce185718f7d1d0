"""A task's loss and next state in NumPy, which are evaluated between the two halves of a compiled frame."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from mxl_gym.compiled.packs import from_blocks
from mxl_gym.errors import InputError
from mxl_gym.simulator.needs import OwnLoss
from mxl_gym.simulator.own_state import OwnState, unchanged
from mxl_gym.simulator.state import MEASURES, State
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import returned_numbers
from mxl_gym.worlds.channels import Channels, Shape
from mxl_gym.worlds.connection import Connection

_KEYS = (*MEASURES, "covariance", "effective_channel", "active", "station")
_STEP = 1e-3  # of a numerical derivative, as a share of the power or the rate


class _Frame(Mapping[str, Array]):
    """What `Task.loss` is given. Each value is a copy, and is made only when it is asked for."""

    def __init__(
        self, state: State, place: tuple[Any, Any], sizes: Connection | Shape, own: dict[str, Array]
    ) -> None:
        self._state, self._place, self._sizes, self.own = state, place, sizes, own
        self._status = state.status[place]

    def __getitem__(self, key: str) -> Array:
        status, sizes = self._status, self._sizes
        if key in self.own:  # an entry of the task's state
            return self.own[key].copy()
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
        return iter((*_KEYS, *self.own))

    def __len__(self) -> int:
        return len(_KEYS) + len(self.own)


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
        return np.mean(np.reshape(own.task.loss(given), (len(utility_slope), -1)), axis=1, dtype=float)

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


def _slopes(own: OwnLoss, frame: _Frame) -> list[Array]:
    given, what = own.task.slopes(frame), f"a slope of the {own.name} task"
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"the slopes of the {own.name} task must be a pair: by power and by rate")
    return [returned_numbers(slope, [frame["active"].shape, ()], what) for slope in given]


def _next_state(own: OwnLoss, frame: _Frame) -> dict[str, Array]:
    """An entry that the task leaves out stays as it is."""
    given = own.task.next_state(frame) if own.shapes else {}
    if not isinstance(given, Mapping) or given.keys() - frame.own.keys():
        raise InputError(f"next_state of the {own.name} task must return a dict of {', '.join(own.shapes)}")
    return frame.own | {
        name: returned_numbers(
            values, [frame.own[name].shape], f"the next {name} of the {own.name} task"
        ).astype(float)
        for name, values in given.items()
    }


def _terminated(own: OwnLoss, frame: _Frame, episodes: int) -> Array:
    ended, what = own.task.terminated(frame), f"terminated of the {own.name} task"
    if returned_numbers(ended, [(episodes,)], what).dtype != bool:
        raise InputError(f"{what} must be True or False for each episode, as a comparison gives")
    return np.asarray(ended)


def _write_loss(own: OwnLoss, frame: _Frame, status: Array, place: tuple[Any, Any], is_checked: bool) -> None:
    """Put the `frame`'s loss and any slopes at this `place` in `status`."""
    is_active = frame["active"]
    loss = returned_numbers(own.task.loss(frame), [is_active.shape], f"the loss of the {own.name} task")
    status["loss"][place] = loss if own.is_of_team else np.where(is_active, loss, 0.0)
    if own.task.has_slopes:
        slopes = _slopes(own, frame)
        if is_checked:
            _check_slopes(own, frame, slopes, status["slope"][place])
        status["power_slope"][place], status["rate_slope"][place] = slopes


def apply_own_loss(
    own: OwnLoss,
    channels: Channels,
    state: State,
    held: OwnState,
    seated: list[int],
    playing: Array,
    call: int,
) -> None:
    """Write the loss, any slopes, and the state that follows, in the networks that are `playing`.

    A user's task is checked in depth in each `call`, counted from 1, whose number is a power of two.
    """
    holders: list[tuple[Any, Connection | Shape]] = (
        [(slice(None), channels.shape)] if own.is_of_team else [(u, channels.connections[u]) for u in seated]
    )
    is_checked, can_terminate, outcomes = own.is_users and call.bit_count() == 1, own.task.can_terminate, []
    with unchanged(own.task, is_checked) if own.is_users else nullcontext():
        for holder, (connections, sizes) in enumerate(holders):
            if can_terminate and not own.is_of_team:  # the others may play on
                state.status["loss"][playing & held.ended[:, holder], connections] = 0.0
            rows = np.flatnonzero(playing & ~held.ended[:, holder] if can_terminate else playing)
            if not len(rows):
                continue
            place = rows, connections
            frame = _Frame(state, place, sizes, held.of(rows, holder) if own.shapes else {})
            _write_loss(own, frame, state.status, place, is_checked)
            if own.shapes or can_terminate:
                frame.own = _next_state(own, frame)
                ended = _terminated(own, frame, len(rows)) if can_terminate else False
                outcomes.append((rows, holder, frame.own, ended))
    for rows, holder, following, ended in outcomes:  # only now, so that an error leaves the episode as it was
        held.put(rows, holder, following)
        held.ended[rows, holder] = ended
