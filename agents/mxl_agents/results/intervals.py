"""The half-width of a mean's 95% interval: over episodes, over one recording, and over training runs."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from mxl_gym.support import Array

_LEVEL = 0.975
# The samples whose interval misses are those that lack the tail, and so understate its skewness. This
# multiple restores 94 to 96% on 50 log-normal samples, and on 50 scores of `mxl` or `full-power`.
_SKEW_ALLOWANCE = 3.0
_BLOCK_COUNTS = (10, 5)
_SPANS_A_BLOCK = 8
_LEAST_SPANS = 20  # fewer say little about a correlation
_MOST_CORRELATION = 0.4  # between neighbouring spans, each an eighth of a block or more


def student_half_width(samples: Array) -> float:
    """For independent samples; NaN for a single one.

    Student's interval is too narrow for skewed samples, such as scores with a rare blow-up. Its quantile is
    raised by a multiple of the Edgeworth expansion's term in the skewness g: z g^2 (z^4 + 2 z^2 - 3) / 18 n.
    """
    count = len(samples)
    if count < 2:
        return np.nan
    deviations, z = samples - samples.mean(), ndtri(_LEVEL)
    spread = np.sqrt(np.mean(deviations**2))
    skewness = np.mean((deviations / spread) ** 3) if spread > 0 else 0.0
    edgeworth = z * skewness**2 * (z**4 + 2 * z**2 - 3) / (18 * count)
    quantile = stdtrit(count - 1, _LEVEL) + _SKEW_ALLOWANCE * edgeworth
    return float(quantile * spread / np.sqrt(count - 1))


@dataclass(frozen=True)
class Timeline:
    """A mean over parts of one recording, taken apart into what each stretch of each episode adds to it.

    Every field has one entry for each such stretch.
    """

    episodes: Array  # which episode it belongs to, numbered from 0
    positions: Array  # where in the recording it lies, in frames
    weights: Array  # its share of the mean
    deviations: Array  # its weight times its distance from the mean

    def plus(self, other: "Timeline", factor: float) -> "Timeline":
        """Of this mean plus `factor` times the other."""
        return Timeline(
            np.concatenate([self.episodes, other.episodes]),
            np.concatenate([self.positions, other.positions]),
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.deviations, factor * other.deviations]),
        )

    @cached_property
    def _places(self) -> Array:
        """The rank of each stretch's position."""
        return np.unique(self.positions, return_inverse=True)[1]

    def _blocks(self, count: int) -> Array:
        """The block of each stretch, when the recording is cut into at most `count` of equal weight."""
        places = self._places
        weights = np.bincount(places, self.weights)
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        return np.unique((middles * count).astype(int), return_inverse=True)[1][places]

    def _correlation(self, spans: int) -> float:
        """Between the means of neighbouring spans, with its small-sample bias removed."""
        blocks = self._blocks(spans)
        means = np.bincount(blocks, self.deviations) / np.bincount(blocks, self.weights)
        means -= means.mean()
        found = means[1:] @ means[:-1] / (means @ means) if means.any() else 0.0
        return float(found + (1 + 4 * found) / len(means))

    def half_width(self) -> float:
        """By batch means over the recording's own time, so a frame that many windows share counts once.

        The blocks are the shortest that are still much longer than the correlation. NaN if there are not
        five of those: then the recording is too short to say how far its mean is from the long-run one.
        """
        distinct = self._places.max() + 1
        for count in _BLOCK_COUNTS:
            spans = count * _SPANS_A_BLOCK
            if spans > distinct:
                continue
            # Longer spans too, because a slow drift can hide behind fast noise in short ones.
            correlation = max(
                self._correlation(n) for n in (spans, spans // 2, max(spans // 4, _LEAST_SPANS))
            )
            if correlation <= _MOST_CORRELATION:
                return self._batch_means(count, max(correlation, 0.0))
        return np.nan

    def _batch_means(self, count: int, correlation: float) -> float:
        cells = np.zeros((self.episodes.max() + 1, count))
        np.add.at(cells, (self.episodes, self._blocks(count)), self.deviations)
        # What the correlation that is left across the blocks' edges hides, were it a first-order process.
        hidden = 2 * correlation / (_SPANS_A_BLOCK * (1 - correlation**2))
        variance = count / (count - 1) * np.sum(cells.sum(axis=0) ** 2) / (1 - hidden)
        # An episode's own luck, such as its feedback noise, lasts through all its blocks.
        variance += max(np.sum(cells.sum(axis=1) ** 2) - np.sum(cells**2), 0.0)
        return float(stdtrit(count - 1, _LEVEL) * np.sqrt(variance))


@dataclass(frozen=True)
class Samples:
    """A quantity in each episode. `timeline` is set where the episodes are parts of one recording.

    Where it is a mean over a method's training runs, `runs` holds each run's (R, episodes) distances from
    that mean, under a key for the method. The runs of different methods are independent.
    """

    values: Array  # (episodes,)
    seeds: Array
    timeline: Timeline | None = None
    runs: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of_runs(cls, values: Array, seeds: Array, method: int = 0) -> "Samples":
        """From `values` (R, episodes). With a single row, the interval is over the episodes alone."""
        means = values.mean(axis=0)
        return cls(means, seeds, runs={method: values - means} if len(values) > 1 else {})

    def along(self, starts: Array, curves: Array, frames: Array) -> "Samples":
        """In one recording: the episodes' `starts` (E,), and their stretches' means and `frames` (E, ...)."""
        weights = frames / frames.sum(axis=1, keepdims=True) / len(self.values)
        positions = starts[:, None] + np.cumsum(frames, axis=1) - frames / 2
        played = frames > 0
        deviations = weights[played] * (curves[played] - self.values.mean())
        timeline = Timeline(np.nonzero(played)[0], positions[played], weights[played], deviations)
        return replace(self, timeline=timeline)

    def plus(self, other: "Samples", factor: float = 1.0) -> "Samples":
        """This quantity plus `factor` times another of the same seeds, in the same order."""
        timeline = self.timeline.plus(other.timeline, factor) if self.timeline and other.timeline else None
        runs = self.runs | {key: self.runs.get(key, 0.0) + factor * own for key, own in other.runs.items()}
        return Samples(self.values + factor * other.values, self.seeds, timeline, runs)

    def half_width(self) -> float:
        """Of the 95% interval of the mean of `values`; NaN where the data is too short for one."""
        if self.timeline:
            of_episodes = self.timeline.half_width()
        else:
            of_episodes = student_half_width(self._by_seed(self.values))
        return self._with_runs(of_episodes) if self.runs else of_episodes

    def _by_seed(self, values: Array) -> Array:
        """Their distances from their mean. A seed that was played twice is one sample."""
        _, groups, counts = np.unique(self.seeds, return_inverse=True, return_counts=True)
        return np.bincount(groups, values - values.mean()) / counts.mean()

    def _with_runs(self, of_episodes: float) -> float:
        """The root of the sum of the squared half-widths, over the episodes and over each method's runs.

        Each keeps its own Student quantile, since a pooled one is too small when three runs happen to agree.
        What a run does in just one episode is in both spreads, and is taken out of the episodes' once.
        """
        squared = sum(student_half_width(own.mean(axis=1)) ** 2 for own in self.runs.values())
        twice = 0.0
        if self.timeline is None and np.isfinite(of_episodes):
            for own in self.runs.values():
                residuals = np.array([self._by_seed(run) for run in own])
                twice += np.sum(residuals**2) / np.prod(np.subtract(residuals.shape, 1)) / residuals.size
        return float(np.sqrt(squared + np.maximum(of_episodes**2 - ndtri(_LEVEL) ** 2 * twice, 0.0)))
