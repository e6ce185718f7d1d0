"""What an evaluation measures, and its statistics."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_agents.results.intervals import Samples, student_half_width
from mxl_agents.suite import OfLosses, suite_of
from mxl_agents.support.terminal import number_text
from mxl_gym import DEFAULT_TASK, InputError
from mxl_gym.support import Array, for_stdout, suggest

if TYPE_CHECKING:
    import pandas


TEST_SEEDS_FROM = 0
TEST_EPISODES = 200  # of the leaderboards and the commands, so that all print the same figures
VALIDATION_SEEDS_FROM = 1_000_000
COST = "cost"  # a measure, where the reward leaves it out
_TIME_BLOCKS = 10
CONNECTION_MEASURES = ("loss", "oracle_loss", "nominal_power_w", "power_w", "outage")
_TEAM_MEANS = (*CONNECTION_MEASURES, "rate_ratio", "score_curve", "oracle_score_curve")
_RUN_MEANS = (
    *(name for name in _TEAM_MEANS if name != "nominal_power_w"),
    *("best_fixed_loss", "best_fixed_gap", "frames", "curve_frames", "connections", "queue", "measures"),
)
# What a `Result` has for each episode.
EPISODE_MEASURES = (
    "score",
    "loss",
    "power_w",
    "rate_ratio",
    "outage",
    "worst_outage",
    "oracle_score",
    "oracle_loss",
    "best_fixed_score",
    "best_fixed_loss",
    "best_fixed_gap",
    "nominal_power_w",
    "frames",
)


def stacked_tables(heading: str, tables: Mapping[str, "pandas.DataFrame"]) -> "pandas.DataFrame":
    """One under another, with each table's name in a first column that has this `heading`."""
    import pandas  # slow to import

    return pandas.concat(tables, names=[heading, None]).reset_index(heading).reset_index(drop=True)


def one_for_each(values: Iterable[Any]) -> Array:
    """A setting's values in E episodes, (E,): numbers as such, and words, lists or None as objects."""
    listed = list(values)
    are_numbers = all(isinstance(value, int | float) for value in listed)
    return np.array(listed) if are_numbers else np.fromiter(listed, object, len(listed))


@dataclass(frozen=True, repr=False)
class Result:
    """What `evaluate` measured in E episodes. Arrays are (E,), and losses are means per frame, mostly in W.

    Attributes:
        seeds: the episodes' seeds.
        loss: the agent's mean loss.
        oracle_loss: that of the task's oracle, such as water-filling on each frame; NaN if it has none.
        best_fixed_loss: that of the best single covariance in hindsight; NaN if it was skipped.
        best_fixed_gap: how far above the true optimum that can be.
        nominal_power_w: each drop's nominal power.
        power_w: the mean power.
        rate_ratio: the mean rate over its target.
        outage: the share of frames under the target.
        score_curve: the score through each episode, as (E, at most 200 equal spans of frames); NaN after an
            early end.
        oracle_score_curve: the same for the oracle.
        frames: how many each episode had.
        curve_frames: how many frames each point of the curves stands for.
        trace_starts: each episode's first frame, where all are parts of one recording.
        recorded: with `record=True`, each measure of `trajectory` as (E, frames); NaN after an early end.
        connections: in the team task, each one's `loss`, `oracle_loss`, `nominal_power_w`, `power_w` and
            `outage` as (E, U). The fields above are then means over the connections, `recorded` is
            (E, frames, U), the oracle is a local optimum, and there is no best fixed covariance.
        queue: in the queue task, `delay_ms` and `delay_p95_ms` (the mean and 95th percentile of a nat's
            wait), `dropped_share` and `energy_j_per_bit` (delivered); NaN where there was nothing to divide
            by. The loss then includes the penalty for the final backlog, the oracle is the offline optimum,
            and there is no best fixed covariance.
        measures: the mean in each episode of the `measures` that you gave, and of any other task's own.
        task: the task's name; "cells+files" for the cells task with traffic, which has another score.
        score_divisor: the score is the loss divided by this; (E, U) for a team. None means the nominal power.
        runs: for `Runs`, each training run's own result by its name. The fields above are then means over
            the runs, and only the runs have `recorded`.
        drawn_settings: what each episode drew from its `episode_settings`, by the settings' names.
        scored_frames: if the task can end episodes, the frames that the score is a mean over. Those after
            the task's end count as 0, so that the score follows the return; `loss` is over the `frames`.
    """

    seeds: Array
    loss: Array
    oracle_loss: Array
    best_fixed_loss: Array
    best_fixed_gap: Array
    nominal_power_w: Array
    power_w: Array
    rate_ratio: Array
    outage: Array
    score_curve: Array
    oracle_score_curve: Array
    frames: Array
    curve_frames: Array | None = None
    trace_starts: Array | None = None
    recorded: dict[str, Array] | None = None
    connections: dict[str, Array] | None = None
    queue: dict[str, Array] | None = None
    measures: dict[str, Array] | None = None
    task: str = DEFAULT_TASK
    score_divisor: Array | None = None
    runs: "dict[str, Result] | None" = None
    drawn_settings: dict[str, Array] | None = None
    scored_frames: Array | None = None

    def __repr__(self) -> str:
        episodes = f"{len(self.seeds)} episode" + "s" * (len(self.seeds) > 1)
        episodes = f"{len(self.runs)} runs of {episodes}" if self.runs else episodes
        scoring, score = suite_of(self.task).scoring, self.estimate.text()
        means = {name: self.estimate_of(name).mean for name in ("rate_ratio", "outage", *scoring.measures)}
        oracle = f"oracle {number_text(self.oracle_score.mean())}, " * bool(scoring.comparator.name)
        rest = f"{oracle}power {self.power_w.mean():.3g} W, {scoring.service.format(**means)}"
        return for_stdout(f"Result({episodes}: {scoring.score_name} {score}, {rest})")

    @property
    def more_measures(self) -> dict[str, Array]:
        """`queue` and `measures` together."""
        return (self.queue or {}) | (self.measures or {})

    @property
    def lengths(self) -> Array:
        """The frames that each episode's score is over, (E,), from `scored_frames` or else `frames`."""
        return self.frames if self.scored_frames is None else self.scored_frames

    @property
    def each_run(self) -> "list[Result]":
        """The result of each of its `runs`, or only this result if it has none."""
        return list(self.runs.values()) if self.runs else [self]

    def _by_run(self, table_of: Callable[["Result"], "pandas.DataFrame"]) -> "pandas.DataFrame":
        return stacked_tables("run", {name: table_of(run) for name, run in (self.runs or {}).items()})

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each episode: its `seed`, any `drawn_settings`, and its measures and scores.

        With `runs`, there is a row for each `run` and episode.
        """
        import pandas

        if self.runs:
            return self._by_run(Result.to_pandas)
        outages = () if self.connections is None else self.connections["outage"].T
        return pandas.DataFrame(
            {"seed": self.seeds}
            | (self.drawn_settings or {})
            | {name: getattr(self, name) for name in EPISODE_MEASURES}
            | {f"outage_{index}": values for index, values in enumerate(outages)}
            | self.more_measures
        )

    def trajectory(self) -> "pandas.DataFrame":
        """A row for each frame of each episode. It needs `record=True`.

        Returns:
            The columns `seed`, `frame` (from 0), `loss`, `power_w`, `rate_nats`, `rate_bps`, `target_nats`,
            `oracle_loss`, `oracle_power_w`, `regret` (the loss minus the oracle's), `nominal_power_w`
            and `active` (False while the connection has left). A team has a row for each `connection` too.
            A queue adds `mxl_gym.QUEUE_MEASURES`, and its last frame's loss includes the final backlog's
            penalty. Your own `measures` follow. With `runs`, the first column is `run`.
        """
        import pandas

        if self.runs:
            return self._by_run(Result.trajectory)
        recorded = self.require_recorded()
        places = episodes, frames, *connections = np.nonzero(~np.isnan(recorded["loss"]))
        table = pandas.DataFrame(
            {"seed": self.seeds[episodes], "frame": frames}
            | dict(zip(["connection"], connections, strict=False))
            | {name: values[places] for name, values in recorded.items()}
        )
        return table.assign(
            regret=table["loss"] - table["oracle_loss"],
            nominal_power_w=self._each("nominal_power_w")[episodes, *connections],
            active=table["active"] > 0,
        )

    def require_recorded(self) -> dict[str, Array]:
        """`recorded`, or an error that says how to get it."""
        if self.runs:
            raise InputError("each run has its own frames; see runs, or trajectory()")
        if self.recorded is None:
            raise InputError("no frames were recorded; evaluate or compare with record=True")
        return self.recorded

    def estimate_of(self, measure: str | Array) -> "Estimate":
        """The mean of a `measure` with its 95% interval: a column of `to_pandas`, or your own (E,) values.

        On a trace, only "score" has an interval. A queue's measure leaves out the episodes where it is NaN.
        With R `runs`, your own values are (R, E), or a column that you added to `to_pandas`.
        """
        counted, shape = np.ones(len(self.seeds), bool), (len(self.each_run), len(self.seeds))
        if not isinstance(measure, str):
            values = np.asarray(measure, float)
            if values.size != np.prod(shape) or (self.runs and values.ndim > 1 and values.shape != shape):
                wanted = f"each run and episode, {shape}" if self.runs else f"each episode, {shape[1:]}"
                raise InputError(f"give a value for {wanted}, not {values.shape}")
            values = values.reshape(shape)
        elif measure == "score":
            return self.estimate
        elif measure in EPISODE_MEASURES:
            values = np.array([getattr(run, measure) for run in self.each_run])
        elif measure in self.more_measures:
            values = np.array([run.more_measures[measure] for run in self.each_run])
            counted = ~np.isnan(values).all(axis=0)
            values = np.where(np.isnan(values), self.more_measures[measure], values)
        else:
            known = [*EPISODE_MEASURES, *self.more_measures]
            raise InputError(f"unknown measure {measure!r}; {suggest(measure, known)}")
        if not counted.any():
            return Estimate(np.nan, np.nan)
        if self.trace_starts is not None:
            return Estimate(float(values[:, counted].mean()), np.nan)
        return _estimate(Samples.of_runs(values[:, counted], self.seeds[counted]))

    @property
    def divisors(self) -> Array:
        """`score_divisor`, or the nominal powers if that is None. (E,), or for a team (E, U)."""
        return self._each("nominal_power_w") if self.score_divisor is None else self.score_divisor

    @property
    def sign(self) -> int:
        """1 where a lower score is better, and -1 where a higher one is."""
        return -1 if (self.divisors < 0).all() else 1

    def _each(self, name: str) -> Array:
        return getattr(self, name) if self.connections is None else self.connections[name]

    def _over(self, name: str, divisors: Array) -> Array:
        return (self._each(name) / divisors).reshape(len(self.seeds), -1).mean(axis=1)

    @property
    def relative_power(self) -> Array:
        """The mean power over the nominal power, (E,)."""
        return self._over("power_w", self._each("nominal_power_w"))

    @property
    def worst_outage(self) -> Array:
        """The outage of each episode's worst connection, (E,)."""
        if self.runs:
            return np.mean([run.worst_outage for run in self.each_run], axis=0)
        return self.outage if self.connections is None else self.connections["outage"].max(axis=1)

    @property
    def score(self) -> Array:
        """Each episode's score, (E,). In most tasks it is the loss / the nominal power. See `sign`."""
        if self.scored_frames is not None:
            totals = [run._over("loss", self.divisors) * run.frames for run in self.each_run]
            return np.mean(totals, axis=0) / self.scored_frames
        if (scores := suite_of(self.task).scoring.scores) is None:
            return self._over("loss", self.divisors)
        return np.mean([run.of_losses(scores) for run in self.each_run], axis=0)

    def of_losses(self, function: OfLosses) -> Array:
        """What a `function` makes of each connection's `loss`, the `divisors` and the `frames`."""
        return function(self._each("loss"), self.divisors, self.frames)

    @property
    def median_score(self) -> float:
        """The median score of the episodes; with `runs`, of all their episodes."""
        return float(np.median([run.score for run in self.each_run]))

    @property
    def oracle_score(self) -> Array:
        """The oracle's `score`, (E,)."""
        return self._over("oracle_loss", self.divisors)

    @property
    def best_fixed_score(self) -> Array:
        """The best fixed covariance's loss divided by the nominal power, (E,)."""
        return self.best_fixed_loss / self.nominal_power_w

    @property
    def score_samples(self) -> Array:
        """The episodes' scores, or those of a single episode's tenths. They may be correlated."""
        if len(self.seeds) > 1:
            return self.score
        curve = self.score_curve[0]
        means = np.array([block.mean() for block in np.array_split(curve, min(_TIME_BLOCKS, len(curve)))])
        return means - means.mean() + self.score[0]

    @property
    def estimate(self) -> "Estimate":
        """The mean score with its 95% interval."""
        return _estimate(_samples(self))

    @classmethod
    def of_team(cls, parts: list["Result"]) -> "Result":
        """A team's result, from its connections' results (`parts`) in the same episodes."""
        stacked = {name: np.stack([getattr(part, name) for part in parts], axis=-1) for name in _TEAM_MEANS}
        recorded = {
            name: np.stack([part.require_recorded()[name] for part in parts], axis=-1)
            for name in parts[0].recorded or ()
        }
        means: dict[str, Any] = {name: values.mean(axis=-1) for name, values in stacked.items()}
        connections = {name: stacked[name] for name in CONNECTION_MEASURES}
        means["score_divisor"] = np.stack([part.divisors for part in parts], axis=-1)
        if own := parts[0].measures:
            means["measures"] = {key: np.mean([part.more_measures[key] for part in parts], 0) for key in own}
        return replace(parts[0], recorded=recorded or None, connections=connections, **means)

    @classmethod
    def of_runs(cls, runs: Mapping[str, "Result"]) -> "Result":
        """One method's result, from those of its training `runs` on the same seeds, by their names."""
        parts = list(runs.values())
        if len(parts) < 2 or any(part.runs for part in parts):
            raise InputError("give the results of two or more single runs")
        first = parts[0]
        for name, part in runs.items():
            if part.task != first.task or not np.array_equal(part.seeds, first.seeds):
                raise InputError(f"run {name} played another task or other seeds than the first")
            if not np.allclose(part.divisors, first.divisors, rtol=1e-9, atol=0):
                raise InputError(f"run {name} played other drops or targets than the first")
            if part.more_measures.keys() != first.more_measures.keys():
                raise InputError(f"run {name} has other measures than the first")
        means: dict[str, Any] = {name: _mean([getattr(part, name) for part in parts]) for name in _RUN_MEANS}
        means["frames"] = np.rint(means["frames"]).astype(int)
        return replace(first, recorded=None, runs={str(name): part for name, part in runs.items()}, **means)

    @classmethod
    def joined(cls, parts: list["Result"]) -> "Result":
        """One result with the episodes of all these `parts`, in order."""
        joined: dict[str, Any] = {}
        for field in fields(cls):
            values = [getattr(part, field.name) for part in parts]
            if any(value is None for value in values):
                continue
            if field.name == "runs":
                joined["runs"] = {name: cls.joined([own[name] for own in values]) for name in values[0]}
            elif isinstance(values[0], dict):
                joined[field.name] = {name: _stacked([part[name] for part in values]) for name in values[0]}
            else:
                joined[field.name] = values[0] if isinstance(values[0], str) else _stacked(values)
        return cls(**joined)


def with_own_measures(result: Result, own: dict[str, Array]) -> Result:
    """With the values of its task's `Scoring.measures`."""
    field = suite_of(result.task).scoring.measures_field
    changes: dict[str, Any] = {field: own | (getattr(result, field) or {}) or None}
    return replace(result, **changes)


def _mean(parts: list[Any]) -> Any:
    """Of a field over runs, without the NaN of a run that has no value there."""
    if any(part is None for part in parts):
        return None
    if isinstance(parts[0], dict):
        return {name: _mean([part[name] for part in parts]) for name in parts[0]}
    values = np.array(_padded(parts) if parts[0].ndim > 1 else parts, float)
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)


def _stacked(parts: list[Array]) -> Array:
    return np.concatenate(_padded(parts) if parts[0].ndim > 1 else parts)


def _padded(curves: list[Array]) -> list[Array]:
    """Curves of episodes that ended early, made as long as the longest."""
    width, filler = max(curve.shape[1] for curve in curves), np.nan if curves[0].dtype.kind == "f" else 0
    return [
        np.pad(curve, [(0, 0), (0, width - curve.shape[1]), (0, 0)][: curve.ndim], constant_values=filler)
        for curve in curves
    ]


class Estimate(NamedTuple):
    """A mean and its 95% interval.

    Attributes:
        mean: the estimate.
        half_width: of the interval; NaN where the data is too short for one.
    """

    mean: float
    half_width: float

    @classmethod
    def of(cls, samples: ArrayLike) -> "Estimate":
        """The mean of independent `samples`, (E,), with its interval."""
        values = np.squeeze(np.asarray(samples, float))
        if values.ndim > 1 or not values.size:
            raise InputError(f"samples must be a list of one or more numbers, not of shape {values.shape}")
        return cls(float(values.mean()), student_half_width(np.atleast_1d(values)))

    def text(self, sign: str = "") -> str:
        """As in '1.090 ± 0.027'. With `sign="+"`, a positive mean shows its sign too."""
        mean = number_text(self.mean, sign)
        return mean if np.isnan(self.half_width) else f"{mean} ± {number_text(self.half_width)}"


def _estimate(samples: Samples) -> Estimate:
    return Estimate(float(samples.values.mean()), samples.half_width())


def _samples(result: Result, of_oracle: bool = False) -> Samples:
    """The scores, in the order of their seeds."""
    order, name = np.argsort(result.seeds, kind="stable"), "oracle_score" if of_oracle else "score"
    scores = np.array([getattr(run, name)[order] for run in result.each_run])
    samples = Samples.of_runs(scores, result.seeds[order], id(result))
    if result.trace_starts is None or result.curve_frames is None:
        return samples
    curves = getattr(result, f"{name}_curve")[order]
    return samples.along(result.trace_starts[order], curves, result.curve_frames[order])


def _have_equal_lengths(result: Result, reference: Result) -> bool:
    """Whether the episodes of each seed, which both must have, were equally long."""
    return np.array_equal(
        result.lengths[result.seeds.argsort()], reference.lengths[reference.seeds.argsort()]
    )


def require_pairs(result: Result, reference: Result) -> None:
    ours, theirs = np.sort(result.seeds), np.sort(reference.seeds)
    if not np.array_equal(ours, theirs):
        lone = np.setxor1d(ours, theirs)
        found = f"only one has seed {lone[0]}" if len(lone) else "they repeat seeds differently"
        raise InputError(
            f"results are paired by seed, and {found} ({len(ours)} and {len(theirs)} episodes); "
            "evaluate both on the same seeds, as in seeds=result.seeds"
        )
    if result.sign != reference.sign:
        raise InputError(f"scores of the {result.task} and the {reference.task} task cannot be paired")
    if (result.trace_starts is None) != (reference.trace_starts is None):
        raise InputError("one result is of a recorded trace and the other is not, so they cannot be paired")
    if not _have_equal_lengths(result, reference):
        raise InputError(
            f"the paired episodes differ in length ({result.lengths.mean():.4g} and "
            f"{reference.lengths.mean():.4g} frames on average); give both the same episode_frames and limits"
        )


def if_paired(statistic: Callable[[Result, Result], Estimate], result: Result, reference: Result) -> Estimate:
    """A `statistic` of two results, or NaN for episodes of unequal length, which a stored table may hold."""
    is_paired = _have_equal_lengths(result, reference)
    return statistic(result, reference) if is_paired else Estimate(np.nan, np.nan)


def difference(result: Result, reference: Result) -> Estimate:
    """The mean of `result`'s score minus `reference`'s, paired by seed. Negative is better (see `sign`).

    Raises:
        InputError: unless both were played on the same seeds, in any order, for equally many frames.
    """
    require_pairs(result, reference)
    return _estimate(_samples(result).plus(_samples(reference), -1.0))


def gap_closed_estimate(result: Result, reference: Result) -> Estimate:
    """`gap_closed` of `result` and `reference` with its 95% interval, by the delta method.

    There is no interval unless that of the gap itself excludes zero.
    """
    require_pairs(result, reference)
    gain = _samples(reference).plus(_samples(result), -1.0)
    gap = _samples(reference).plus(_samples(reference, of_oracle=True), -1.0)
    size, doubt = _estimate(gap)
    if not reference.sign * size > 0:
        return Estimate(np.nan, np.nan)
    share = float(gain.values.mean() / size)
    return Estimate(share, gain.plus(gap, -share).half_width() / abs(size) if doubt < abs(size) else np.nan)


def gap_closed(result: Result, reference: Result) -> float:
    r"""The share of the way from the reference to the oracle that an agent goes: 1 is all of it.

    .. math::

        \frac{\text{reference} - \text{agent}}{\text{reference} - \text{oracle}} \quad \text{in mean scores}

    Args:
        result: the agent's.
        reference: another agent's on the same seeds. The oracle is that of its episodes.
    """
    return gap_closed_estimate(result, reference).mean
