"""What an evaluation measures, and its statistics."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mxl_gym.arrays import Array

TEST_SEEDS_FROM = 0
VALIDATION_SEEDS_FROM = 1_000_000
_TIME_BLOCKS = 10


@dataclass(frozen=True)
class Result:
    """One value for each episode. Losses are means per frame in W; NaN marks a skipped comparator."""

    seeds: Array
    loss: Array
    oracle_loss: Array  # of water-filling on each frame, known in advance
    best_fixed_loss: Array  # of the best single covariance in hindsight
    best_fixed_gap: Array  # how far above the true optimum that can be
    nominal_power_w: Array
    power_w: Array
    rate_ratio: Array  # mean rate over target
    outage: Array  # the fraction of frames under the target
    score_curve: Array  # (episodes, at most 200 equal spans of frames)
    oracle_score_curve: Array
    frames: Array

    @property
    def score(self) -> Array:
        """The loss over the nominal power, so that drops weigh alike. Lower is better."""
        return self.loss / self.nominal_power_w

    @property
    def oracle_score(self) -> Array:
        return self.oracle_loss / self.nominal_power_w

    @property
    def best_fixed_score(self) -> Array:
        return self.best_fixed_loss / self.nominal_power_w

    @property
    def score_samples(self) -> Array:
        """What intervals are taken over: the episodes, or a lone episode's tenths, centred on its score."""
        if len(self.seeds) > 1:
            return self.score
        curve = self.score_curve[0]
        means = np.array([block.mean() for block in np.array_split(curve, min(_TIME_BLOCKS, len(curve)))])
        return means - means.mean() + self.score[0]

    @classmethod
    def joined(cls, parts: list["Result"]) -> "Result":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Estimate(NamedTuple):
    mean: float
    half_width: float  # of Student's 95% interval; NaN for a single sample

    @classmethod
    def of(cls, samples: Array) -> "Estimate":
        count = len(samples)
        half_width = stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
        return cls(float(samples.mean()), float(half_width))

    def text(self, sign: str = "") -> str:
        mean = number_text(self.mean, sign)
        return mean if np.isnan(self.half_width) else f"{mean} ± {number_text(self.half_width)}"


def number_text(value: float, sign: str = "") -> str:
    return "-" if np.isnan(value) else format(value, sign + (".3f" if abs(value) < 1e4 else ".2e"))


def difference(result: Result, reference: Result) -> Estimate:
    """The paired difference in score; negative is better than the reference."""
    return Estimate.of(result.score_samples - reference.score_samples)


def gap_closed(result: Result, reference: Result) -> float:
    """The share of the way from the reference to the oracle of the reference's episodes."""
    gap = reference.score.mean() - reference.oracle_score.mean()
    return float((reference.score.mean() - result.score.mean()) / gap) if gap > 0 else np.nan
