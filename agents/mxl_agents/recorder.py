"""From the infos of a batch of episodes to a `Result`, in memory that does not grow with their length."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mxl_agents.result import Result
from mxl_gym import InputWarning, Seat
from mxl_gym.arrays import Array
from mxl_gym.control import Objective, best_fixed, oracle

MOST_KEPT_BYTES = 32 << 20  # of one episode's channels; the solver needs about ten times as much
_BLOCK_BYTES = 4 << 20
_BLOCK_FRAMES = 1000
_CURVE_POINTS = 200
_OUTAGE_SLACK = 1e-6  # actions are float32, so an exact hit can round either way
_NAMES = ("loss", "power_w", "rate_nats", "target_nats", "tolerance", "effective_channel")


def channel_bytes(seat: Seat, frames: int) -> int:
    return 16 * frames * seat.dimensions * seat.rx_antennas


class Recorder:
    """`comparators` is how many to compute: 0, 1 (the oracle) or 2 (the best fixed profile too)."""

    def __init__(self, seat: Seat, seeds: Sequence[int], most_frames: int, comparators: int) -> None:
        if comparators == 2 and channel_bytes(seat, most_frames) > MOST_KEPT_BYTES:
            message = (
                "the best fixed profile is skipped for episodes this large; lower episode_frames to get it"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            comparators = 1
        self._seat, self._seeds, self._most_frames, self._comparators = seat, seeds, most_frames, comparators
        self._block_frames = np.clip(_BLOCK_BYTES // (len(seeds) * channel_bytes(seat, 1)), 1, _BLOCK_FRAMES)
        self._waiting: list[dict[str, Any]] = []
        self._kept: list[tuple[Array, Array, Array]] = []
        self._counts = np.zeros(min(_CURVE_POINTS, most_frames), int)
        self._sums = np.zeros((len(self._counts), 5, len(seeds)))

    def add(self, info: dict[str, Any]) -> None:
        self._nominal_power_w = np.reshape(info["nominal_power_w"], -1)
        self._waiting.append(info)
        if len(self._waiting) >= self._block_frames:
            self._flush()

    def _flush(self) -> None:
        seat, shape = self._seat, (len(self._waiting), len(self._seeds))
        *numbers, channels = (np.array([info[name] for info in self._waiting]) for name in _NAMES)
        loss, power_w, rate_nats, target_nats, tolerance = (values.reshape(shape) for values in numbers)
        channels = channels.reshape(shape + channels.shape[-3:])
        least = np.full(shape, np.nan)
        if self._comparators:
            least = oracle(
                channels, Objective(target_nats, tolerance, seat.utility), seat.max_power_w, seat.caps_w
            ).loss
        if self._comparators == 2:
            self._kept.append((channels, target_nats, tolerance))
        active = np.reshape([info.get("active", np.ones(shape[1])) for info in self._waiting], shape)
        ratio = rate_nats / target_nats
        points = (self._counts.sum() + np.arange(shape[0])) * len(self._counts) // self._most_frames
        measures = [loss, least * active, power_w, ratio, (ratio < 1 - _OUTAGE_SLACK) * active]
        np.add.at(self._sums, points, np.stack(measures, axis=1))
        np.add.at(self._counts, points, 1)
        self._waiting = []

    def _best_fixed(self, advance: Callable[[float], None]) -> Array:
        found, seat = np.full((len(self._seeds), 2), np.nan), self._seat
        for row in range(len(found) if self._kept else 0):
            channels, target_nats, tolerance = (
                np.concatenate([x[:, row] for x in part]) for part in zip(*self._kept, strict=True)
            )
            found[row] = best_fixed(
                channels, Objective(target_nats, tolerance, seat.utility), seat.max_power_w, seat.caps_w
            )[1:]
            advance(1 / len(found))
        if not self._kept:
            advance(1.0)
        return found.T

    def result(self, advance: Callable[[float], None]) -> Result:
        """`advance` hears the share of the remaining work that has just been done."""
        if self._waiting:
            self._flush()
        frames, played = self._counts.sum(), self._counts > 0
        loss, oracle_loss, power_w, rate_ratio, outage = self._sums.sum(axis=0) / frames
        curves = (
            self._sums[played, :2] / self._counts[played, None, None] / self._nominal_power_w
        ).transpose(1, 2, 0)
        best_loss, gap = self._best_fixed(advance)
        return Result(
            seeds=np.array(self._seeds),
            loss=loss,
            oracle_loss=oracle_loss,
            best_fixed_loss=best_loss,
            best_fixed_gap=gap,
            nominal_power_w=self._nominal_power_w,
            power_w=power_w,
            rate_ratio=rate_ratio,
            outage=outage,
            score_curve=curves[0],
            oracle_score_curve=curves[1],
            frames=np.full(len(loss), frames),
        )
