"""From the frames of a batch of episodes to a `Result`. Only what is asked for grows with their length."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_agents.comparator import channel_bytes
from mxl_agents.evaluation.arenas import Arena
from mxl_agents.results.result import COST, EPISODE_MEASURES, Result, one_for_each, with_own_measures
from mxl_agents.suite import OfLosses, suite_of
from mxl_gym import TASKS, Frame, InputError, World
from mxl_gym.support import Array, returned_numbers

Measures = Mapping[str, Callable[[dict[str, Array]], ArrayLike]]  # a user's, by name
_BLOCK_BYTES = 4 << 20
_BLOCK_FRAMES = 1000
_CLOSED_BYTES = 4 << 20  # of the channels of the episodes that are compared with hindsight at once
_CURVE_POINTS = 200
_OUTAGE_SLACK = 1e-6  # actions are float32, so an exact hit can round either way
_SUMMED = ("loss", "oracle_loss", "power_w", "rate_ratio", "outage")
_PLAYED = ("loss", "power_w", "rate_nats", "rate_bps", "target_nats")
RECORDED_MEASURES = (*_PLAYED, "oracle_loss", "oracle_power_w", "active")
HANDOVERS = "handovers"  # a key of the info, and a measure: how many an episode had
PLAYED_FRAMES = "played_frames"  # a measure, where the task can end an episode
_FOR_HINDSIGHT = ("effective_channel", "target_nats", "tolerance", "active")


class Wanted(NamedTuple):
    """As `evaluate` takes them."""

    best_fixed: bool
    record: bool
    measures: Measures
    has_cost: bool = False


def side_by_side(parts: list[Array]) -> Array:
    """Each connection's (E, ...) as (E, U, ...). Matrices are padded to the most antennas."""
    if parts[0].ndim == 1:
        return np.stack(parts, axis=1)
    episodes, *matrices = np.max([part.shape for part in parts], axis=0)
    joined = np.zeros((episodes, len(parts), *matrices), parts[0].dtype)
    for place, part in enumerate(parts):
        joined[:, place][tuple(map(slice, part.shape))] = part
    return joined


class Recorder:
    """Measures one agent. For a team, every array has the connections' axis after those that are named here.

    Args:
        world: where it plays.
        arena: on which it plays.
        place: its index among the arena's agents.
        seeds: of the E episodes.
        wanted: what to measure.
    """

    def __init__(self, world: World, arena: Arena, place: int, seeds: Sequence[int], wanted: Wanted) -> None:
        self._task, self._place, self._seeds, self._wanted = world.task_object, place, seeds, wanted
        self._most_frames = most_frames = arena.episode_frames
        seats = arena.seats if arena.team else [arena.seats[place]]
        cost = {COST: self._task.constraint_cost} if wanted.has_cost else {}
        self._measures = cost | dict(wanted.measures)
        self._drawn_names = list(world.settings.episode_settings or ())
        self._ended, self._limit_frames = np.zeros(len(seeds), bool), seats[0].episode_frames  # by the task
        # Whose infos it joins, where its agent plays several connections.
        self._users = range(len(world.connections)) if arena.team else getattr(seats[0], "users", None)
        if self._users is not None and not self._users:
            raise InputError(f"{seats[0].name} serves nobody, so it has no result; use evaluate")
        self._team_shape = [len(self._users)] if self._users else []
        self._suite = suite_of(world)
        is_controlled = arena.team or (not self._task.team and seats[0].index == world.settings.focal)
        if not is_controlled:
            self._suite = suite_of(self._suite.scoring.other_seats or world)
        self.comparator = self._suite.scoring.comparator(seats, most_frames, wanted.best_fixed)
        of_task = self._task.info_keys if self._suite == suite_of(world) else ()
        self._kept_keys = (*of_task, *_FOR_HINDSIGHT * self.comparator.gets_channels)
        self._opening: tuple[Frame, dict[str, Array]] | None = None
        self._waiting: list[dict[str, Array]] = []
        self._kept: list[dict[str, Array]] = []  # blocks of frames
        self._points = min(_CURVE_POINTS, most_frames)
        self._counts = np.zeros((len(seeds), self._points), int)  # of the frames in each point of a curve
        self._sums = {
            name: np.zeros((*self._counts.shape, *self._team_shape)) for name in (*_SUMMED, *self._measures)
        }
        self._recorded = {
            name: np.full((len(seeds), most_frames, *self._team_shape), np.nan)
            for name in (*RECORDED_MEASURES, *of_task, *self._measures)
            if wanted.record
        }
        self._final_losses = np.zeros((len(seeds), *self._team_shape))
        self._handovers = np.zeros(self._final_losses.shape) if world.hands_over else None

    def add(self, frame: Frame) -> None:
        """Take in the next frame."""
        info = frame.infos[0 if self._users else self._place]
        if self._users:  # matrices are many and seldom read
            has_users_code = self._wanted.measures or self._task.name not in TASKS
            keys = [key for key in info if info[key].ndim == 1 or has_users_code]
            info = {key: side_by_side([frame.infos[u][key] for u in self._users]) for key in keys}
        truth = {key: values for key, values in info.items() if key != "covariance"}
        playing = frame.playing & ~self._ended  # in a game, the others may play on
        if frame.ended is not None:
            self._ended |= playing & frame.ended[:, self._place]
        truth |= {name: self._measure(name, info, playing) for name in self._measures}
        truth |= {"playing": playing, "played": frame.played}
        if frame.links is not None and self.comparator.needs_links:
            truth["links"] = frame.links
        self._opening = self._opening or (frame, info)
        self._waiting.append(truth)
        frame_bytes = sum(values.nbytes for values in truth.values())
        if len(self._waiting) >= min(_BLOCK_BYTES // frame_bytes, _BLOCK_FRAMES):
            self._flush()

    def _measure(self, name: str, info: dict[str, Array], playing: Array) -> Array:
        """One of a user's. For a team it may be of the whole, or of each connection."""
        values, frame = np.zeros(info["loss"].shape), {key: own[playing] for key, own in info.items()}
        if self._team_shape:  # a number of the team's state has come once for each connection
            frame |= {key: frame[key][:, 0] for key, shape in self._task.state_shapes.items() if not shape}
        if playing.any():
            shapes = [frame["loss"].shape, frame["loss"].shape[:1]]
            given = returned_numbers(self._measures[name](frame), shapes, f"the measure {name!r}")
            values[playing] = given.reshape(len(given), *[-1] * len(self._team_shape))
        return values

    def _point_of(self, frames: Any) -> Any:
        return frames * self._points // self._most_frames

    def _write(self, name: str, rows: Any, frames: Array, values: Array) -> None:
        """Add the `values` of these episodes and frames."""
        if name in self._sums:
            np.add.at(self._sums[name], (rows, self._point_of(frames)), values.astype(float))
        if name in self._recorded:
            self._recorded[name][rows, frames] = values

    def _flush(self) -> None:
        """Sum the waiting frames, together because an oracle is far quicker on many."""
        # Each is (frames, E), or for a team (frames, E, U).
        block = {key: np.array([truth[key] for truth in self._waiting]) for key in self._waiting[0]}
        block["oracle_loss"], block["oracle_power_w"] = self.comparator.of_frames(block)
        block["rate_ratio"] = block["rate_nats"] / block["target_nats"]
        block["outage"] = (block["rate_ratio"] < 1 - _OUTAGE_SLACK) & block["active"]
        playing, self._waiting = block["playing"], []
        rows, frames = np.nonzero(playing)[1], block["played"][playing] - 1
        np.add.at(self._counts, (rows, self._point_of(frames)), 1)
        for name in self._sums | self._recorded:
            self._write(name, rows, frames, block[name][playing])
        self._final_losses[rows] = np.broadcast_to(self._task.final_loss(block), block["loss"].shape)[playing]
        if self._handovers is not None:
            self._handovers[rows] = block[HANDOVERS][playing]
        if self._kept_keys:
            self._kept.append({key: block[key] for key in ("playing", *self._kept_keys)})

    def _episode(self, row: int) -> dict[str, Array]:
        return {
            key: np.concatenate([block[key][block["playing"][:, row], row] for block in self._kept])
            for key in self._kept_keys
        }

    def _close_episodes(self, rows: range) -> list[dict[str, Any]]:
        """Charge their last frames. Returns their kept keys, and what hindsight has found."""
        episodes: list[dict[str, Any]] = list(map(self._episode, rows))
        if self.comparator.gets_channels:
            for episode, found in zip(episodes, self.comparator.of_episodes(episodes), strict=True):
                episode |= found
                del episode["effective_channel"]
        for row, episode in zip(rows, episodes, strict=True):
            frames = self._counts[row].sum()
            self._sums["loss"][row, self._point_of(frames - 1)] += self._final_losses[row]
            if self._recorded:
                self._recorded["loss"][row, frames - 1] += self._final_losses[row]
            if "oracle_loss" in episode:
                self._sums["oracle_loss"][row] = 0.0
                for name in ("oracle_loss", "oracle_power_w"):
                    self._write(name, row, np.arange(frames), episode[name])
        return episodes

    def _scored_counts(self) -> Array:
        """The frames in each point of the curves. Those after the task's end of an episode count, as 0."""
        counts = self._counts
        if self._ended.any():
            points = self._point_of(np.arange(min(self._limit_frames or 0, self._most_frames)))
            counts = np.maximum(counts, self._ended[:, None] * np.bincount(points, minlength=self._points))
        return counts[:, : np.flatnonzero(counts.any(axis=0))[-1] + 1]

    def _of_connection(
        self, index: tuple[Any, ...], episodes: list[dict[str, Any]], late_divisors: Array | None
    ) -> Result:
        """That of the connection which `index` picks from the last axis."""
        assert self._opening
        (frame, info), frames = self._opening, self._counts.sum(axis=1)
        divisors = np.broadcast_to(self._task.score_divisor(info), info["loss"].shape)[index]
        divisors = divisors if late_divisors is None else late_divisors
        divisors = divisors * (-1.0 if self._task.higher_is_better else 1.0)
        means: dict[str, Any] = {name: sums[index].sum(axis=1) / frames for name, sums in self._sums.items()}
        counts = self._scored_counts()
        # (E, points of a curve): what turns a sum of losses into a mean score.
        scales = np.where(counts > 0, counts * divisors[:, None], np.nan)
        return Result(
            seeds=np.array(self._seeds),
            best_fixed_loss=np.array([own.get("best_fixed_loss", np.nan) for own in episodes]),
            best_fixed_gap=np.array([own.get("best_fixed_gap", np.nan) for own in episodes]),
            nominal_power_w=info["nominal_power_w"][index],
            score_curve=self._sums["loss"][index][:, : counts.shape[1]] / scales,
            oracle_score_curve=self._sums["oracle_loss"][index][:, : counts.shape[1]] / scales,
            frames=frames,
            curve_frames=counts,
            scored_frames=counts.sum(axis=1) if self._task.can_terminate else None,
            drawn_settings={
                name: one_for_each(own[name] for own in frame.drawn_settings) for name in self._drawn_names
            }
            or None,
            trace_starts=frame.trace_starts,
            recorded={name: own[index][:, : frames.max()] for name, own in self._recorded.items()} or None,
            measures={name: means[name] for name in self._measures} or None,
            task=self._suite.task,
            score_divisor=divisors,
            **{name: means[name] for name in _SUMMED},
        )

    def _curve_of(self, scores: OfLosses, divisors: Array, points: int) -> Array:
        """What each span of frames adds, so that the mean up to any point is the score so far."""
        counts = self._counts[:, :points]
        frames, losses = counts.cumsum(axis=1), self._sums["loss"].cumsum(axis=1)
        totals = [
            ends * scores(losses[:, point] / ends[:, None], divisors, ends)
            for point, ends in enumerate(frames.T)
        ]
        return np.diff(np.transpose(totals), prepend=0.0) / np.where(counts > 0, counts, np.nan)

    def result(self, advance: Callable[[float], None]) -> Result:
        """What was measured. `advance` hears the share of the remaining work that has just been done."""
        if self._waiting:
            self._flush()
        if not self._counts.any(axis=1).all():
            raise InputError("a wrapper ended an episode before any frame was played")
        episodes, count = [], len(self._seeds)
        together = max(_CLOSED_BYTES // channel_bytes(self.comparator.seat, self._most_frames), 1)
        for first in range(0, count, together):
            episodes += self._close_episodes(rows := range(first, min(first + together, count)))
            advance(len(rows) / count)
        scoring, seat = self._suite.scoring, self.comparator.seat
        divisors = scoring.divisors(seat, episodes) if scoring.divisors else None
        parts = [
            self._of_connection((..., *index), episodes, divisors) for index in np.ndindex(*self._team_shape)
        ]
        result = Result.of_team(parts) if self._team_shape else parts[0]
        if scores := scoring.scores:
            result = replace(
                result, score_curve=self._curve_of(scores, result.divisors, result.score_curve.shape[1])
            )
        means = {name: getattr(result, name) for name in EPISODE_MEASURES}
        if self._handovers is not None:
            counts = {HANDOVERS: self._handovers.reshape(count, -1).sum(axis=1)}
            result = replace(result, measures=counts | (result.measures or {}))
        if self._task.can_terminate:
            result = replace(result, measures={PLAYED_FRAMES: 1.0 * result.frames} | (result.measures or {}))
        return with_own_measures(result, scoring.measured(seat, means, episodes))
