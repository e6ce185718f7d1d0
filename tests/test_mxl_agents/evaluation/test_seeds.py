"""Several training seeds are one row, whose interval covers both the seeds and the drops."""

import json
import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas
import pytest
from scipy import stats

import mxl_agents
from helpers import ROOT
from mxl_agents import Comparison, Curves, Result, Runs, difference
from mxl_agents.learned.policy_files import shipped_path
from mxl_agents.results.board import Board, lead_columns
from mxl_agents.results.intervals import Samples
from mxl_gym import TASKS, InputError, build_world

OPTIONS = {"best_fixed": False, "tune": False}
MARGINS = [f"water-filling:margin={margin}" for margin in (0.0, 0.05, 0.15)]


def scored(scores):
    """A result with these scores, (episodes,) or (runs, episodes)."""
    if scores.ndim > 1:
        return Result.of_runs({str(run): scored(own) for run, own in enumerate(scores)})
    ones = np.ones(len(scores))
    return Result(np.arange(len(scores)), scores, *[ones] * 7, scores[:, None], ones[:, None], ones)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [3, 10])
@pytest.mark.parametrize(
    ("of_runs", "of_drops", "of_both"), [(1, 0, 0.1), (0, 1, 0.1), (0, 0, 1), (0.2, 1, 0.5), (0.05, 1, 0.5)]
)
def test_the_interval_covers_the_true_mean(runs, of_runs, of_drops, of_both):
    rng, trials = np.random.default_rng(runs), 500
    drops = rng.lognormal(0, 0.5, (trials, 1, 50)) - np.exp(0.125)
    scores = of_runs * rng.normal(size=(trials, runs, 1)) + of_drops * drops
    scores = scores + of_both * rng.normal(size=(trials, runs, 50))
    samples = [Samples.of_runs(own, np.arange(50)) for own in scores]
    assert 0.925 <= np.mean([abs(own.values.mean()) <= own.half_width() for own in samples]) <= 0.995


def test_the_interval_in_closed_form():
    rng = np.random.default_rng(0)
    offsets, drops = np.array([-1.0, 0.0, 1.0]), np.linspace(4, 6, 21)
    ours, theirs, fixed = (
        scored(offsets[:, None] + drops),
        scored(np.add.outer([0.5, -0.5], drops)),
        scored(drops),
    )
    of_runs, of_drops = stats.t.ppf(0.975, 2) / np.sqrt(3), stats.t.ppf(0.975, 20) * stats.sem(drops)
    assert ours.estimate == pytest.approx((5.0, np.hypot(of_runs, of_drops)))
    assert ours.estimate_of("loss") == pytest.approx(ours.estimate)
    assert ours.estimate_of(ours.to_pandas()["loss"]) == pytest.approx(ours.estimate)
    assert difference(ours, fixed).half_width == pytest.approx(of_runs)  # the drops cancel
    assert difference(ours, theirs).half_width == pytest.approx(np.hypot(of_runs, stats.t.ppf(0.975, 1) / 2))
    assert difference(ours, ours) == (0, 0)
    assert mxl_agents.gap_closed_estimate(ours, fixed).half_width == pytest.approx(of_runs / 4)
    noisy = rng.normal(5, 1, (2, 40))
    assert scored(noisy).median_score == np.median(noisy)
    with pytest.raises(InputError, match="each run and episode"):
        ours.estimate_of(ours.loss)
    with pytest.raises(InputError, match="other seeds"):
        Result.of_runs({"a": fixed, "b": replace(fixed, seeds=fixed.seeds + 1)})


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_runs_are_one_row_in_every_table_and_survive_saving(task, tmp_path):
    env = build_world(task=task, episode_frames=8)
    agents = ["uniform", "random", "full-power"]
    agents = ["proportional-fair", "soft-reuse", "cell-pricing"] if task == "cells" else agents
    measures = {"squared": lambda frame: frame["power_w"] ** 2}
    given = {"mine": Runs(agents), "random": agents[1]}
    found = mxl_agents.compare(given, env, range(4), record=True, measures=measures, **OPTIONS)
    result = found.results["mine"]
    np.testing.assert_array_equal(result.runs["1"].score, found.results["random"].score)
    episodes, row = result.to_pandas(), found.to_pandas().set_index("agent").loc["mine"]
    assert episodes["run"].tolist() == [*"000011112222"]
    for name in ("score", "power_w", "squared", *["worst_outage"] * (task == "team")):
        assert row[name] == pytest.approx(episodes[name].mean())
    assert row["score_ci95"] > stats.t.ppf(0.975, 2) * episodes.groupby("run")["score"].mean().sem() * 0.999
    assert (row["run"], len(found.results)) == ("0, 1, 2", 3)
    assert (
        found.episodes().groupby(["agent", "run"]).ngroups
        == found.trajectory().groupby(["agent", "run"]).ngroups
        == 5
    )
    assert "For mine, figures are means over 3 training runs" in str(found)
    assert found.to_latex().count("mine") == 1
    alone = mxl_agents.evaluate(Runs(agents), env, range(4), best_fixed=False)
    assert alone.estimate == pytest.approx(result.estimate)
    found.save(tmp_path)
    loaded = Comparison.load(tmp_path)
    assert str(loaded) == str(found)
    assert loaded.trajectory().equals(found.trajectory())
    assert json.loads((tmp_path / "results.json").read_text())["format_version"] == 2


@pytest.mark.slow
def test_the_figures_bands_cover_the_runs(tmp_path):
    env = gym.make("MXLPowerControl-v0", episode_frames=10)
    curves = mxl_agents.vary(
        "target_nats", [30, 40], {"mine": Runs(MARGINS)}, env, range(6), record=True, jobs=1, **OPTIONS
    )
    curves.save(tmp_path)
    assert str(Curves.load(tmp_path)) == str(curves)
    assert curves.labels == ["mxl-warm", "mine"]
    table = curves.to_pandas().query("target_nats == 30").pivot(index="seed", columns=["agent", "run"])
    ratios = table["power_w"]["mine"].div(table["power_w"]["mxl-warm"].squeeze(), axis=0)
    frames = curves.comparisons[0].trajectory().query("agent == 'mine' and frame == 9")
    rates = (frames["rate_nats"] / frames["target_nats"]).groupby(frames["run"])
    for figure, x, run_means in [
        (curves.plot(measure="relative_power"), 30, ratios.mean()),
        (curves.comparisons[0].plot(kind="rate"), 9, rates.mean()),
    ]:
        corners = figure.axes[0].collections[1].get_paths()[0].vertices
        edges = corners[corners[:, 0] == x, 1]
        assert (edges.max() + edges.min()) / 2 == pytest.approx(run_means.mean())
        assert np.ptp(edges) / 2 >= 0.999 * stats.t.ppf(0.975, 2) * run_means.sem()


def test_on_a_trace_the_runs_widen_the_interval_over_time(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "h.npy", rng.normal(size=(400, 4, 2, 2)) + 1j * rng.normal(size=(400, 4, 2, 2)))
    env = gym.make(
        "MXLPowerControl-v0", trace=tmp_path / "h.npy", mean_snr_db=20, axes="time,subcarrier,rx,tx"
    )
    result = mxl_agents.compare({"mine": Runs(MARGINS)}, env, **OPTIONS).results["mine"]
    of_runs = mxl_agents.Estimate.of([run.score[0] for run in result.each_run]).half_width
    of_time = replace(result, runs=None).estimate.half_width
    assert result.estimate.half_width == pytest.approx(np.hypot(of_runs, of_time))


def test_a_sweeps_folder_has_a_row_for_each_method(cli):
    others = ROOT / "benchmarks" / "policies"
    stored = {"ppo-mobile-0": shipped_path("ppo"), "ppo-mobile-2": others / "ppo-2.npz"}
    stored |= {"sac-mobile-1": others / "sac-1.npz", ".ppo-mobile-1.partial": others / "ppo-1.npz"}
    for name, path in stored.items():
        Path("sweep", name).mkdir(parents=True)
        Path("sweep", name, "policy.npz").write_bytes(path.read_bytes())
    assert cli("compare", "--agents", "sweep", "--episodes", 2, "--no-best-fixed", "--out", "out")[0] == 0
    results = Comparison.load("out").results
    assert list(results) == ["mxl-warm", "sweep/ppo-mobile", "sweep/sac-mobile-1"]
    assert list(results["sweep/ppo-mobile"].runs) == ["0", "2"]
    with pytest.raises(InputError, match=r"ppo-mobile, sac-mobile-1; Runs\.of_sweep"):
        Runs("sweep")
    Path("sweep/sac-mobile-1/policy.npz").unlink()
    assert Runs("sweep").agents == {"0": Path("sweep/ppo-mobile-0"), "2": Path("sweep/ppo-mobile-2")}


@pytest.mark.parametrize(
    ("excesses", "text"),
    [
        ((1.0, 2.0, 9.0), r"\*\*\+4\.000 ± \S+ \(\+400\.0%; every run loses\)\*\*"),
        ((-0.5, 0.4, 0.4), r"\+0\.100 ± \S+ \(tie; a loss in 2 of 3 runs\)"),
        ((-0.1, -0.2, -0.9), r"-0\.400 ± \S+ \(tie\)"),
    ],
)
def test_a_wide_interval_hides_no_loss_on_a_leaderboard(excesses, text):
    lead = lead_columns(scored(1 + np.outer(excesses, [0.99, 1.01] * 10)), scored(np.ones(20)))
    row = {"case": "only", "agent": "mine", "run": "0, 1, 2"} | lead
    assert re.fullmatch(text, Board("single", pandas.DataFrame([row])).lead_text(row))


def test_bad_runs_are_named(tmp_path):
    env = gym.make("MXLPowerControl-v0", episode_frames=3)
    for call, cause in [
        (lambda: Runs(["uniform"]), "two or more"),
        (lambda: Runs(mxl_agents.make("uniform", env)), "list of agents"),
        (lambda: Runs([Runs(MARGINS), "uniform"]), "cannot hold Runs"),
        (lambda: Runs(tmp_path), "no run folders"),
        (lambda: mxl_agents.compare({"mine": Runs(["uniform", object()])}, env), "mine, run 1: .*predict"),
        (lambda: mxl_agents.compare({"a": Runs(MARGINS), "a, run 0": "uniform"}, env), "two agents"),
        (lambda: mxl_agents.evaluate_game(Runs(MARGINS), env), "one agent"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    with pytest.raises(InputError, match="twice"):
        Runs(["uniform", "uniform"])
