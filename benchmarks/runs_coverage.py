"""Prints how often the interval of `Runs` holds the true mean, beside two simpler ones, on made-up scores."""

import numpy as np

from mxl_agents.results.intervals import Samples, student_half_width
from mxl_agents.support.tables import markdown_table

TRIALS, EPISODES, RESAMPLES = 2000, 100, 300
rng = np.random.default_rng(0)
# A run's luck, with a mean of 0. A drop's is log-normal with a deviation of 0.6, and each episode adds 0.3.
LUCK = {
    "runs are alike": lambda runs: np.zeros(runs),
    "runs and drops matter alike": lambda runs: 0.06 * np.sqrt(runs) * rng.normal(size=runs),
    "runs matter most": lambda runs: rng.normal(size=runs),
    "one run in ten fails": lambda runs: (rng.random(runs) < 0.1) - 0.1,
}


def bootstrap_covers(scores):
    """The percentile interval, with both runs and episodes resampled."""
    runs, episodes = (rng.multinomial(n, np.full(n, 1 / n), RESAMPLES) / n for n in scores.shape)
    low, high = np.quantile(((runs @ scores) * episodes).sum(axis=1), [0.025, 0.975])
    return low <= 0 <= high


def covers(luck, runs):
    drops = rng.lognormal(0, 0.5, EPISODES) - np.exp(0.125)
    scores = luck(runs)[:, None] + drops + 0.3 * rng.normal(size=(runs, EPISODES))
    ours = Samples.of_runs(scores, np.arange(EPISODES)).half_width()
    error = abs(scores.mean())
    return error <= ours, bootstrap_covers(scores), error <= student_half_width(scores.mean(axis=0))


rows = []
for name, luck in LUCK.items():
    shares = [np.mean([covers(luck, runs) for _ in range(TRIALS)], axis=0) for runs in (3, 10)]
    rows.append([name, *(f"{three:.0%}, {ten:.0%}" for three, ten in zip(*shares, strict=True))])
print(markdown_table(["with 3 runs, and 10", "`Runs`", "a bootstrap of both", "episodes alone"], rows))
