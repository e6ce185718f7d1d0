"""Paired differences, the gap closed, and the coverage of every kind of interval."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

import mxl_agents
from helpers import Constant, make, rayleigh
from mxl_agents import Estimate, Result, difference, gap_closed, gap_closed_estimate
from mxl_gym import InputError

TRIALS = 400  # a coverage of 95% is then measured to about 1%


def result(curves, oracle=0.0, seeds=None, starts=None):
    """Of episodes whose frames have these scores (episodes, frames)."""
    curves = np.asarray(curves, float).reshape(len(curves), -1)
    oracle, ones = np.broadcast_to(oracle, curves.shape), np.ones(len(curves))
    return Result(
        np.arange(len(curves)) if seeds is None else np.array(seeds),
        *(2 * x.mean(axis=1) for x in (curves, oracle)),
        *(ones, ones, 2 * ones, ones, ones, ones),
        curves,
        oracle,
        ones * curves.shape[1],
        np.ones(curves.shape, int),
        starts,
    )


def coverage(estimates, truth):
    """How often there is an interval, and how often such a one holds the truth."""
    means, widths = np.transpose(estimates)
    given = ~np.isnan(widths)
    return given.mean(), np.mean(np.abs(means - truth)[given] <= widths[given]) if given.any() else 1.0


def drifting(rng, frames, correlation):
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=frames + 500))[500:]


def test_intervals_are_students_for_symmetric_samples():
    assert Estimate.of(np.array([1.0, 2.0, 3.0])) == pytest.approx((2.0, 4.3027 / np.sqrt(3)), rel=1e-4)
    assert result([1, 2, 3]).estimate == pytest.approx((2.0, 4.3027 / np.sqrt(3)), rel=1e-4)


def test_the_difference_is_ours_minus_theirs_paired_by_seed():
    ours, theirs = result([11, 22, 33], seeds=[5, 6, 7]), result([36, 12, 24], seeds=[7, 5, 6])
    assert difference(ours, theirs) == pytest.approx((-2.0, 4.3027 / np.sqrt(3)), rel=1e-4)
    assert difference(ours, theirs).text("+") == "-2.000 ± 2.484"


def test_the_gap_closed_runs_from_the_reference_to_its_own_oracle():
    assert gap_closed(result([4, 4], oracle=0.0), result([4, 6], oracle=1.0)) == pytest.approx(0.25)
    assert np.isnan(gap_closed(result([4, 4]), result([1, 1], oracle=1.0)))
    assert np.isnan(gap_closed_estimate(result([4, 4]), result([4, 6], oracle=1.0)).half_width)


@pytest.mark.parametrize("seeds", [[3, 4, 5], [0, 1], [0], [0, 1, 2, 2]])
@pytest.mark.parametrize("statistic", [difference, gap_closed])
def test_other_seeds_are_not_paired(statistic, seeds):
    with pytest.raises(InputError, match="same seeds"):
        statistic(result([1, 2, 3]), result(np.ones(len(seeds)), seeds=seeds))


def test_a_trace_is_not_paired_with_a_simulation():
    with pytest.raises(InputError, match="recorded"):
        difference(result([1, 2]), result([1, 2], starts=np.zeros(2)))


def test_a_repeated_seed_adds_no_confidence():
    assert result([1, 2, 3] * 9, seeds=[0, 1, 2] * 9).estimate == pytest.approx(result([1, 2, 3]).estimate)


@pytest.mark.slow
@pytest.mark.parametrize(("episodes", "skew"), [(5, 0.1), (50, 0.1), (50, 1.0)])
def test_coverage_over_independent_episodes(episodes, skew):
    rng, scores, differences, shares = np.random.default_rng(0), [], [], []
    for _ in range(3 * TRIALS):
        oracle = rng.normal(1, 0.2, (episodes, 1))
        gap, regret = rng.lognormal(-(skew**2) / 2, skew, (2, episodes, 1))
        ours, reference = result(oracle + 0.2 * (gap + regret), oracle), result(oracle + gap, oracle)
        scores.append(reference.estimate)
        differences.append(difference(ours, reference))
        shares.append(gap_closed_estimate(ours, reference))
    for estimates, truth in [(scores, 2.0), (differences, -0.6), (shares, 0.6)]:
        given, held = coverage(estimates, truth)
        assert given > 0.9
        assert 0.925 < held < 0.975


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frames", "correlation", "windows", "window_frames", "luck"),
    [
        (200, 0.3, 1, 200, 0.0),  # the whole trace
        (1000, 0.8, 1, 1000, 0.0),
        (300, 0.5, 20, 200, 0.0),  # overlapping windows
        (20_000, 0.9, 30, 50, 0.0),  # windows far apart
        (200, 0.3, 10, 200, 0.3),  # one window, and noise that lasts an episode
    ],
)
def test_coverage_over_one_recording(frames, correlation, windows, window_frames, luck):
    rng, scores, differences, shares = np.random.default_rng(1), [], [], []
    for _ in range(TRIALS):
        starts = rng.integers(frames - window_frames + 1, size=windows)
        oracle, gap, regret = (
            drifting(rng, frames, correlation)[starts[:, None] + np.arange(window_frames)]
            + luck * rng.normal(size=(windows, 1))
            for _ in range(3)
        )
        ours, reference = (result(oracle + x, oracle, starts=starts) for x in (2 + regret, 5 + gap))
        scores.append(reference.estimate)
        differences.append(difference(ours, reference))
        shares.append(gap_closed_estimate(ours, reference))
    for estimates, truth in [(scores, 5.0), (differences, -3.0), (shares, 0.6)]:
        given, held = coverage(estimates, truth)
        assert given > 0.7
        assert 0.915 < held < 0.985


@pytest.mark.parametrize(("frames", "correlation"), [(30, 0.0), (200, 0.95), (1000, 0.995)])
def test_a_recording_that_is_too_short_gets_no_interval(frames, correlation):
    rng = np.random.default_rng(2)
    estimates = [
        result([drifting(rng, frames, correlation)], starts=np.zeros(1)).estimate for _ in range(100)
    ]
    assert coverage(estimates, 0.0)[0] < 0.03


def test_one_simulated_episode_says_nothing_of_other_drops():
    assert np.isnan(mxl_agents.evaluate(Constant(), make(), [0], best_fixed=False).estimate.half_width)


@pytest.mark.slow
def test_coverage_over_overlapping_windows_of_real_episodes():
    problem = {"max_power_w": 10.0, "nominal_power_w": 1.0, "target_nats": 5.0, "tolerance": 0.5}
    estimates, naive = [], []
    for seed in range(60):
        trace = lfilter([3 * 0.8], [1, -0.6], rayleigh(150, 2, 1, 2, seed=seed), axis=0)[20:]
        env = make(trace=trace, episode_frames=90, **problem)
        found = mxl_agents.evaluate(Constant(size=9), env, range(30), best_fixed=False)
        estimates.append(found.estimate)
        naive.append(dataclasses.replace(found, trace_starts=None).estimate)
    truth = np.mean(estimates, axis=0)[0]
    given, held = coverage(estimates, truth)
    assert (given > 0.6, held > 0.87, coverage(naive, truth)[1] < 0.3) == (True, True, True)
