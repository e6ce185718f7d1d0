"""Commands and their files."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import mxl_agents
from helpers import ROOT, make, play, rayleigh
from mxl_agents.learned.policy_files import shipped_path
from mxl_agents.support.tables import markdown_text

QUICK = ["--episodes", 3, "--episode-frames", 20, "--no-tune"]


def test_compare_saves_what_evaluate_measures(cli):
    code, out, _ = cli(
        "compare", "--scenario", "STATIC", "--agents", "uniform", "mxl:eta=1", *QUICK, "--seed", 5
    )
    document, env = (
        json.loads(Path("results/STATIC/results.json").read_text()),
        make(scenario="static", episode_frames=20),
    )
    ours, mxl = (
        mxl_agents.evaluate(mxl_agents.make(name, env), env, range(5, 8))
        for name in ("mxl:eta=1", "mxl-warm")
    )
    assert (code, document["format_version"], document["seeds"]) == (0, 2, [5, 6, 7])
    assert document["agents"]["mxl:eta=1"]["episodes"]["score"] == pytest.approx(ours.score)
    assert mxl_agents.difference(ours, mxl).text("+") in out
    rows = {
        row["agent"]: row
        for row in csv.DictReader(Path("results/STATIC/results.csv").read_text().splitlines())
    }
    assert float(rows["mxl:eta=1"]["regret_best_fixed"]) == pytest.approx(
        np.mean(ours.score - ours.best_fixed_score)
    )
    assert float(rows["mxl:eta=1"]["regret_oracle"]) == pytest.approx(np.mean(ours.score - ours.oracle_score))
    assert imread("results/STATIC/comparison.png").std() > 0
    cli("compare", "--scenario", "STATIC", "--agents", "uniform", *QUICK)
    assert json.loads(Path("results/STATIC/results.json").read_text()) == document


@pytest.mark.slow
def test_compare_of_all_leaves_out_the_agents_that_cannot_play(cli):
    code, out, _ = cli("compare", "--scenario", "rate-only", "--agents", "all", *QUICK)
    assert (code, "Left out mxl-warm: needs feedback" in out, "mxl-bandit" in out) == (0, True, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["compare", "--speed-kph", 3], "did you mean '--speed-kmh'"),
        (["compare", "--carrier-hz", 2.5], "in Hz) [--carrier-hz]"),
        (["compare", "--key", "H"], "needs --trace"),
        (["compare", "--episodes", 0], "at least 1"),
        (["compare", "--scenario", "rate-only", "--agents", "mxl"], "needs feedback"),
        (["compare", "--scenario", "missing.toml"], "No such file"),
        (["compare", "--out", "/dev/null/out"], "cannot write"),
        (["train", "--algorithm", "dqn"], "invalid choice"),
        (["train", "--resume"], "no run"),
    ],
)
def test_mistakes_get_one_line_and_leave_no_files(arguments, cause, cli):
    code, _, errors = cli(*arguments)
    assert (code, errors.count("\n"), list(Path().iterdir())) == (2, 1, [])
    assert cause in errors


def test_users_names_stay_text(cli):
    name = "=SUM(1)[bold]$\\x{$\x1b[2J.npz"
    shutil.copy(shipped_path("learned"), name)
    np.save("$\\frac$[red].npy", 9 * rayleigh(12, 2, 2, 2))
    code, out, errors = cli(
        "compare", "--trace", "$\\frac$[red].npy", "--agents", name, "--no-tune", "--out", "out"
    )
    assert (code, "\x1b" in out + errors, "[bold]" in out, "[red]" in out) == (0, False, True, True)
    assert "\n'=SUM(1)" in Path("out/results.csv").read_text()
    assert markdown_text("<b>|*x*\n") == r"\<b\>\|\*x\*\\n"


@pytest.mark.slow
def test_scenario_export_and_tune(cli):
    assert (
        cli("scenario", "jammer", "--tx-antennas", "1,2,2,4", "--episode-frames", 9, "--out", "s.toml")[0]
        == 0
    )
    assert "exists" in cli("scenario", "mobile", "--out", "s.toml")[2]
    assert cli("export", "e.npz", "--scenario", "s.toml", "--seed", 3)[0] == 0
    assert np.array_equal(play(make(trace="e.npz"))["loss"], play(make(scenario="s.toml"), 3)["loss"])
    assert "4 connections" in cli("inspect", "e.npz")[1]
    specs = cli("tune", "--scenario", "s.toml", "--episodes", 2)[1].split("--agents")[1].split()
    assert cli("compare", "--scenario", "s.toml", "--episodes", 2, "--no-tune", "--agents", *specs)[0] == 0


def test_inspect_lists_what_an_ambiguous_file_holds(cli):
    np.savez("h.npz", first=rayleigh(5, 3, 2, 2), second=rayleigh(6, 3, 2, 2))
    code, out, _ = cli("inspect", "h.npz")
    assert (code, "6 x 3 x 2 x 2" in out, "--key" in out) == (0, True, True)
    assert cli("compare", "--trace", "h.npz")[0] == 2


@pytest.mark.slow
def test_the_leaderboard_lists_every_agent_with_its_training_seeds(cli):
    seeds = [
        "--policies",
        *(ROOT / f"benchmarks/policies/{name}-1.npz" for name in ("ppo", "learned-inferring")),
    ]
    assert cli("leaderboard", "--episodes", 2, "--presets", "rate-only", *seeds, "--out", "page.md")[0] == 0
    page = Path("page.md").read_text()
    first, second, mean = map(float, re.search(r"\| ppo \| 0, 1 \| (\S+), (\S+) \| (\S+)", page).groups())
    assert mean == pytest.approx((first + second) / 2, abs=0.001)
    assert f"| ppo | {mean:.3f} ±" in page
    assert all(f"| {name} |" in page for name in (*mxl_agents.AGENTS, "untrained"))
    assert "| rate-only | - |" in page
    # In another case too, a built-in policy is the mean of the runs for that feedback, with their interval.
    runs = mxl_agents.Runs([shipped_path("learned-inferring"), seeds[-1]])
    expected = mxl_agents.evaluate(runs, make(scenario="rate-only"), range(2), best_fixed=False)
    assert expected.estimate.text() not in [run.estimate.text() for run in expected.each_run]
    assert expected.estimate.text() in re.search(r"(?m)^\| rate-only \| - \|.*", page)[0]


def test_tune_can_leave_other_agents_as_they_are_stored(cli):
    small = ["--episode-frames", 5, "--tolerance-factor", 30, "--episodes", 2]
    assert cli("tune", *small, "--agents", "water-filling", "--out", "tuned.json")[0] == 0
    (found,) = json.loads(Path("tuned.json").read_text())["cases"].values()
    assert found["mxl-warm"]["eta"] == mxl_agents.make("mxl-warm", make()).eta
    assert found["water-filling"]["margin"] > mxl_agents.make("water-filling", make()).margin
    assert "cannot play" in cli("tune", "--agents", "opportunistic")[2]
