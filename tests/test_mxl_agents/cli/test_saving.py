"""Nothing that was saved is lost or mislabelled, and what is too large is refused before any work."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
import mxl_gym
from helpers import make, play, rayleigh
from mxl_agents.cli import options
from mxl_gym import InputError

BRIEF = ["--episode-frames", 2, "--episodes", 2]
COMPARE = ["compare", *BRIEF, "--no-tune", "--no-best-fixed", "--jobs", 1, "--agents"]


def compare(agents=("uniform",), task="single", **more):
    world = mxl_gym.build_world(task=task, episode_frames=2)
    return mxl_agents.compare(agents, world, range(2), tune=False, best_fixed=False, **more)


def vary(agents=("uniform",), **more):
    return mxl_agents.vary(
        "speed_kmh", [1, 90], agents, make(episode_frames=2), [0], tune=False, jobs=1, **more
    )


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.slow
@pytest.mark.parametrize(("study", "last_file"), [(compare, "comparison.png"), (vary, "curves.png")])
def test_a_save_that_fails_at_its_last_file_changes_nothing(study, last_file, tmp_path, monkeypatch):
    study().save(tmp_path / "old")
    before, other, opened = contents(tmp_path), study(["full-power"]), Path.open

    def failing(path, *arguments, **keywords):
        if last_file in path.name:
            raise OSError("No space left on device")
        return opened(path, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", failing)
        for folder in ("old", "new/deeper"):
            with pytest.raises(OSError, match="No space"):
                other.save(tmp_path / folder)
    assert contents(tmp_path) == before


def test_a_default_folder_is_reserved_and_given_up_if_it_stays_empty(cli):
    with options.output_folder(None, "results", "mobile") as first:
        assert "results/mobile-2" in cli(*COMPARE, "uniform")[1]
        assert cli(*COMPARE, "no-such-agent")[0] == 2
        assert sorted(Path("results").iterdir()) == [first, Path("results/mobile-2")]
    assert not first.exists()


@pytest.mark.parametrize(
    ("words", "existing"),
    [
        ([*COMPARE, "uniform", "--out", "out"], "out/results.json"),
        ([*COMPARE, "uniform", "--out", "out"], "out/curves.json"),
        ([*COMPARE, "uniform", "--vary", "speed_kmh=1,9", "--out", "out"], "out/results.json"),
        (["reproduce", "--out", "out"], "out/claims.json"),
        (["leaderboard", "--out", "out/page.md"], "out/page.md"),
        (["tune", "--out", "out/tuned.json"], "out/tuned.json"),
    ],
)
def test_existing_results_are_not_replaced_unasked(words, existing, cli):
    Path("out").mkdir(), Path(existing).write_text("mine")
    assert "--overwrite" in cli(*words)[2]
    assert contents(Path("out")) == {Path(existing): b"mine"}


def test_results_that_appear_meanwhile_are_kept_and_overwrite_replaces_them(cli, monkeypatch):
    monkeypatch.setattr("mxl_agents.support.tables.Report.print", lambda _: compare(["random"]).save("out"))
    assert cli(*COMPARE, "uniform", "--out", "out")[0] == 2
    assert "random" in mxl_agents.Comparison.load("out").results
    assert cli(*COMPARE, "uniform", "--out", "out", "--overwrite")[0] == 0
    assert "uniform" in mxl_agents.Comparison.load("out").results


def test_paths_follow_the_home_folder_and_links(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    assert cli("scenario", "static", "--out=~/s.toml")[0] == cli(*COMPARE, "uniform", "--out=~/out")[0] == 0
    (env := make(scenario="~/s.toml", episode_frames=2)).reset()
    env.unwrapped.drop.save("~/drop.json")
    mxl_gym.export_episode(make(drop="~/drop.json", episode_frames=2), "~/episode.npz", 0)
    assert len(mxl_gym.read_npz("~/episode.npz")["links"]) == 2
    Path("table.tex").symlink_to(home / "paper.tex")
    assert mxl_agents.Comparison.load("~/out").to_latex("table.tex") == (home / "paper.tex").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["home", "table.tex"]


def test_an_export_does_not_replace_its_source_under_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("measured.npz", H=3 * rayleigh(9, 2, 2, 2))
    Path("link.npz").symlink_to("measured.npz")
    env, before = make(trace="measured.npz"), contents(tmp_path)
    monkeypatch.chdir(tmp_path.parent)
    for name in ("measured.npz", "link.npz"):
        with pytest.raises(InputError, match="must not overwrite its source"):
            mxl_gym.export_episode(env, tmp_path / name, 0)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("task", mxl_gym.TASKS)
def test_a_replay_has_the_episodes_feedback_and_step_limit(task, tmp_path):
    told = {"csi": "last", "feedback_delay_frames": 0} if task == "cells" else {"feedback": "gradient"}
    env = gym.make(mxl_gym.TASK_IDS[task], max_episode_steps=3, **told)
    mxl_gym.export_episode(env, tmp_path / "episode.npz", 4)
    replay = gym.make(mxl_gym.TASK_IDS[task], trace=tmp_path / "episode.npz")
    ours, theirs = play(env, 4), play(replay, 4)
    np.testing.assert_allclose(theirs["observation"][:-1], ours["observation"][:-1], atol=1e-4)


@pytest.mark.slow
def test_an_unfinished_or_copied_run_is_in_no_table(cli, brief_training):
    assert cli("train", "--algorithm", "learned", "--steps", 1, *BRIEF, "--out", "runs/net-0")[0] == 0
    shutil.copytree("runs/net-0", "runs/net-1")
    with pytest.raises(InputError, match="same run twice"):
        mxl_agents.Runs(["runs/net-0", Path("runs/net-1/policy.npz")])
    Path("runs/net-1/learning_curve.csv").unlink()  # as after Ctrl-C
    for agent in ("runs", "runs/net-1"):
        with pytest.raises(InputError, match=r"unfinished run; .*--resume runs/net-1"):
            compare([agent])
    assert "mine" in compare({"mine": "runs/net-1/policy.npz"}).results


def test_a_sweep_tests_on_as_many_episodes_as_the_other_commands(cli, monkeypatch):
    plans = []
    monkeypatch.setattr(
        "mxl_agents.training.sweep.sweep",
        lambda pending, *_: plans.extend(pending.values()) or dict.fromkeys(pending, "-"),
    )
    cli("sweep", "--seeds", 0)
    assert [plan.episodes for plan in plans] == [200]


def test_latex_headings_keep_the_case_of_names_and_units():
    found = compare(["greedy"], "sum-rate", measures={"mW": lambda frame: 1e3 * frame["power_w"]})
    assert r"Agent & bit/s/Hz & mW & Power (W) \\" in found.to_latex(columns=["score", "mW", "power_w"])


def test_a_measure_replaces_no_column(cli, tmp_path):
    with pytest.raises(InputError, match="'speed_kmh' is taken"):
        vary(measures={"speed_kmh": lambda frame: frame["power_w"]})
    curves = vary(measures={"power (W)": lambda frame: 0 * frame["power_w"] + 77})
    _, header, (row, *_), *_ = curves.report()
    cells = [cell for heading, cell in zip(header, row, strict=True) if heading == "power (W)"]
    assert [float(cell) == 77 for cell in cells] == [False, True]
    assert "one name" in cli(*COMPARE, "uniform", "--measures", "json:loads", "tomllib:loads")[2]


@pytest.mark.parametrize(
    "words", [["--target-nats", "1,5"], ["--max-power-dbm=-3,5"], ["--vary", "tolerance=0,05"]]
)
def test_a_decimal_comma_is_refused(words, cli):
    assert "decimal" in cli(*COMPARE, "uniform", "--connections", 2, *words)[2]


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: mxl_agents.evaluate(mxl_agents.make("uniform", make()), make(), range(10**10)),
            "seeds has too many",
        ),
        (lambda: mxl_agents.compare(["uniform"], make(), range(10**30)), "seeds has too many"),
        (lambda: mxl_agents.draw_channels(make(), range(10**10)), "seeds has too many"),
        (lambda: mxl_gym.Episodes(make()).reset(range(10**10)), "seeds has too many"),
        (lambda: mxl_gym.SharedVectorEnv().reset(seed=range(10**10)), "seed has too many"),
        (lambda: mxl_agents.vary("cells", range(10**10), ["uniform"], make()), "values has too many"),
        (lambda: mxl_agents.Runs(range(10**10)), "Runs has too many"),
        (lambda: make(speed_kmh=range(10**12)), "speed_kmh with .* numbers"),
        (lambda: mxl_gym.load_scenario({"speed_kmh": nested(800)}), "nested too deeply"),
        (
            lambda: mxl_agents.compare(
                ["uniform"], make(episode_frames=4_000_000), range(10**5), record=True
            ),
            "recording every frame needs",
        ),
    ],
)
def test_what_is_too_large_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps({f"key{n}": n for n in range(100_000)}), "unknown setting 'key0'"),
        ('{"speed_kmh": ' + "[" * 600 + "]" * 600 + "}", "nested too deeply"),
        ('{"speed_kmh": ' + "[" * 100_000, "not valid JSON"),
    ],
    ids=["wide", "deep", "deeper"],
)
def test_a_large_foreign_file_is_refused(text, cause, tmp_path):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        mxl_gym.load_scenario(tmp_path / "other.json")
