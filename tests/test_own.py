"""Tasks, agents and measures that users bring."""

import os
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
import mxl_gym
from helpers import ID, ROOT, TESTS, Constant, play
from mxl_gym import InputError, build_world
from mxl_gym.control import rate_and_gradient
from mxl_gym.task import TASK_OBJECTS
from own_things import Greedy, Scaled, Thrifty, register_all, squared

SHORT = {"episode_frames": 8}


@pytest.fixture(autouse=True)
def registered(registries):
    register_all()


def literal_thrifty(info):
    return info["power_w"] ** 2 + info["tolerance"] * np.maximum(info["target_nats"] - info["rate_nats"], 0)


@pytest.mark.parametrize("env_id", ["Thrifty-v0", "ThriftyTeam-v0"])
def test_the_reward_is_minus_the_loss_and_the_physics_is_the_papers(env_id):
    env, paper = (
        gym.make(env_id),
        gym.make(ID if env_id == "Thrifty-v0" else "MXLPowerControlTeam-v0", scenario="mobile"),
    )
    ours, theirs = play(env, frames=5), play(paper, frames=5)
    np.testing.assert_array_equal(ours["observation"], theirs["observation"])
    np.testing.assert_allclose(ours["loss"], literal_thrifty(theirs), rtol=1e-12)
    _, reward, _, _, info = env.step(env.action_space.sample())
    assert reward == pytest.approx(-np.mean(literal_thrifty(info)))


@pytest.mark.parametrize("team", [False, True])
def test_the_loss_is_given_what_the_info_will_hold(team):
    seen = {}

    class Spy(mxl_gym.Task):
        name = "spy"

        def loss(self, frame):
            seen.update({key: values.copy() for key, values in frame.items()})
            frame["power_w"][:] = -1  # which must change nothing
            return frame["loss"]

    Spy.team, sizes = team, {"tx_antennas": [1, 3, 2, 2], "rx_antennas": [3, 1, 2, 2]}
    envs = mxl_gym.TaskVectorEnv(2, task=Spy(), **sizes)
    envs.reset(seed=0)
    info = envs.step(envs.action_space.sample())[4]
    assert seen.keys() == {key for key in info if key[0] != "_"} | {"active", "station"}
    for key in seen.keys() & info.keys():
        np.testing.assert_array_equal(seen[key], info[key], key)


def test_with_slopes_the_observed_gradient_is_that_of_the_own_loss():
    env = gym.make("Greedy-v0", worth=3.0)
    played = play(env, frames=2)
    channel, covariance = played["effective_channel"][-1], played["covariance"][-1]

    def loss(blocks):
        return np.einsum("kii", blocks).sum().real ** 2 - 3.0 * np.log1p(
            rate_and_gradient(channel, blocks)[0]
        )

    gradient = env.unwrapped.decode(played["observation"][-1]).gradient
    for direction in (covariance, covariance @ covariance, np.zeros_like(covariance) + np.eye(2)):
        slope = (loss(covariance + 1e-7 * direction) - loss(covariance)) / 1e-7
        assert np.vdot(gradient, direction).real == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
def test_mxl_pursues_a_loss_with_slopes_and_the_table_says_who_does_not():
    env = gym.make("Greedy-v0", episode_frames=40)
    found = mxl_agents.compare(["water-filling:margin=0", "uniform"], env, range(6))
    assert found.ranking[0] == "mxl-warm"
    assert found.to_pandas()["score"].is_monotonic_decreasing
    assert "follow the gradient of this task's loss" in str(found)
    with pytest.raises(InputError, match="greedy task has its own"):
        mxl_agents.make("mxl-adaptive", env)
    with pytest.raises(InputError, match="gradient_of"):
        mxl_agents.evaluate(mxl_agents.make("mxl-warm", gym.make(ID)), env, [0])


def test_without_slopes_or_a_comparator_the_table_says_so_and_has_no_oracle(tmp_path):
    found = mxl_agents.compare(["uniform"], gym.make("Thrifty-v0", **SHORT), range(3), tune=False)
    assert "The classical agents pursue the paper's loss" in str(found)
    assert not any(word in f"{found} {found.of_reference}" for word in ("oracle", "gap"))
    found.save(tmp_path)
    del TASK_OBJECTS["thrifty"]
    assert str(mxl_agents.Comparison.load(tmp_path)) == str(found)


def test_the_game_and_shared_parameters_play_an_own_task():
    for task, reward_of in (("thrifty", lambda own, _: own), ("thrifty-team", lambda _, mean: mean)):
        game = mxl_gym.parallel_env(task=task)
        game.reset(seed=0)
        _, rewards, _, _, infos = game.step(dict.fromkeys(game.agents, np.zeros(33)))
        losses = list(map(literal_thrifty, infos.values()))
        assert list(rewards.values()) == pytest.approx([-reward_of(own, np.mean(losses)) for own in losses])
    shared = mxl_agents.make_vec_env(1, task="thrifty-team", shared=True)
    shared.unwrapped.seed_each([0] * 4)
    shared.reset()
    assert shared.step(np.zeros((4, 33)))[1] == pytest.approx([-np.mean(losses)] * 4)
    results = mxl_agents.evaluate_game(Constant(), build_world(task="thrifty", episode_frames=1), [0])
    assert [result.loss[0] for result in results] == pytest.approx(losses)


def test_a_tasks_setting_is_a_keyword_a_file_entry_and_can_be_varied(tmp_path):
    (tmp_path / "own.toml").write_text("worth = 2\nepisode_frames = 8\n")
    ways = [{"worth": 2, **SHORT}, {"scenario": tmp_path / "own.toml"}, {"scenario": {"worth": 2, **SHORT}}]
    losses = [mxl_agents.evaluate(Constant(), gym.make("Greedy-v0", **way), [1]).loss[0] for way in ways]
    curves = mxl_agents.vary(
        "worth", [1, 2], [Constant()], gym.make("Greedy-v0", **SHORT), [1], tune=False, jobs=1
    )
    low, high = (found.results["Constant"].loss[0] for found in curves.comparisons)
    assert losses == [high] * 3
    assert low > high
    assert Greedy.settings.worth == 0.5
    with pytest.raises(InputError, match="worth is for the greedy task: Greedy-v0"):
        gym.make(ID, worth=2)
    with pytest.raises(InputError, match="worth has no effect"):
        gym.make("Greedy-v0").unwrapped.worth = 3


@pytest.mark.parametrize(
    ("loss", "slopes", "cause"),
    [
        (lambda frame: frame["power_w"].sum(), None, r"has shape \(\); it must have \(1,\)"),
        (lambda frame: frame["power_w"][:, None], None, r"has shape \(1, 1\)"),
        (lambda frame: frame["power_w"] * np.nan, None, "NaN"),
        (lambda frame: frame["power_w"] * 1j, None, "real numbers"),
        (lambda frame: None, None, "real numbers"),
        (squared, lambda frame: frame["power_w"], "must be a pair"),
        (squared, lambda frame: (1.0, np.inf), "slope .* NaN or infinite"),
    ],
)
def test_a_bad_loss_is_refused_with_its_cause(loss, slopes, cause):
    methods = {"loss": staticmethod(loss)} | ({"slopes": staticmethod(slopes)} if slopes else {})
    env = mxl_gym.TaskEnv(task=type("Bad", (mxl_gym.Task,), {"name": "bad", **methods})())
    with pytest.raises(InputError, match=cause):
        play(env, frames=1)


def task_with(**attributes):
    return type("Mine", (Thrifty,), attributes)()


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: mxl_gym.register_task(Thrifty()), "'thrifty' is taken"),
        (lambda: mxl_gym.register_task(task_with(name="Team"), replace=True), "'Team' is taken"),
        (lambda: mxl_gym.register_task(task_with(name="mine"), id=ID), "id .* is taken"),
        (lambda: mxl_gym.register_task(task_with(name="")), "letters, digits"),
        (lambda: mxl_gym.register_task(Thrifty), "an instance"),
        (lambda: mxl_gym.register_task(mxl_gym.Task()), "defines loss"),
        (
            lambda: mxl_gym.register_task(task_with(name="mine", settings=mxl_gym.Scenario())),
            "setting .* taken",
        ),
        (lambda: mxl_gym.register_task(task_with(name="mine", settings={"a": 1})), "Validated"),
        (lambda: build_world(task=task_with(name="single")), "'single' is taken"),
        (lambda: mxl_agents.register("scaled", Scaled), "'scaled' is taken"),
        (lambda: mxl_agents.register("MXL_warm", Scaled, replace=True), "is taken"),
        (lambda: mxl_agents.register("learned", Scaled), "is taken"),
        (lambda: mxl_agents.register("a:b", Scaled), "letters, digits"),
        (lambda: mxl_agents.register("mine", Constant()), "class or function"),
        (lambda: mxl_agents.register("mine", Scaled, {"tenth": [1]}), "did you mean 'tenths'"),
        (lambda: mxl_agents.register("mine", Scaled, {"tenths": [1, np.nan]}), "finite numbers"),
        (lambda: mxl_agents.register("mine", Scaled, {"tenths": 3}), "needs a list"),
        (lambda: mxl_agents.make("scaled:tenth=3", build_world()), "no parameter 'tenth'"),
        (lambda: mxl_agents.tune("learned", build_world()), "no classical or registered agent"),
    ],
)
def test_a_bad_registration_is_refused_with_its_cause(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
    assert "mine" not in mxl_gym.registered_tasks()


def test_a_notebook_can_replace_its_own():
    mxl_gym.register_task(task_with(loss=lambda _, frame: 0 * frame["loss"] + 7), "Thrifty-v0", replace=True)
    mxl_agents.register("scaled", lambda seat: Constant(0.25), replace=True)
    assert play(gym.make("Thrifty-v0"), frames=1)["loss"] == [7]
    assert mxl_agents.make("scaled", build_world()).level == 0.25


@pytest.mark.parametrize(
    ("measures", "cause"),
    [
        ({"score": squared}, "'score' is taken"),
        ({"delay_ms": squared}, "'delay_ms' is taken"),
        ({"mine": 3}, "must be a function"),
        ([squared], "must be a dict"),
        ({"mine": lambda frame: frame["covariance"].real}, r"'mine' has shape \(2, 8, 2, 2\)"),
        ({"mine": lambda frame: frame["power_w"] + np.nan}, "'mine' is NaN"),
    ],
)
def test_a_bad_measure_is_refused_with_its_cause(measures, cause):
    with pytest.raises(InputError, match=cause):
        mxl_agents.evaluate(
            Constant(), gym.make("MXLPowerControlQueue-v0", **SHORT), [0, 1], measures=measures
        )


def test_measures_hold_through_wrappers_and_for_a_whole_team():
    env = gym.wrappers.TimeLimit(
        gym.wrappers.ClipAction(gym.make("ThriftyTeam-v0", tx_antennas=[1, 2, 2, 3])), 3
    )
    measures = {
        "total": lambda frame: frame["power_w"].sum(axis=1),
        "traces": lambda frame: np.einsum("eukii->eu", frame["covariance"]).real,
    }
    result = mxl_agents.evaluate(Constant(size=env.action_space.shape[0]), env, [0, 1], measures=measures)
    np.testing.assert_allclose(
        [result.measures["total"] / 4, result.measures["traces"]], [result.power_w] * 2
    )


class Unbatched:
    def __init__(self, level):
        self.level = level

    def predict(self, observation):
        return np.append(self.level, np.zeros(32))


def test_a_registered_agent_is_tuned_on_validation_seeds_like_ours():
    env = gym.make(ID, **SHORT)
    assert mxl_agents.make("scaled", env).share == 0.1
    assert mxl_agents.make("Scaled:tenths=3", env).share == 0.3
    found = mxl_agents.compare(
        ["scaled", "scaled:tenths=100", "mxl-warm:eta=1"], env, range(3), best_fixed=False
    )
    assert found.parameters["scaled"] == {"tenths": 10, "shape": "even"}
    assert found.parameters["scaled:tenths=100"] == {"tenths": 100, "shape": "even"}
    levels = [-0.9, -0.3, 0.0, 0.2, 0.9]
    mxl_agents.register("unbatched", Unbatched, {"level": np.array(levels)})
    seeds = range(1_000_000, 1_000_004)
    scores = [
        mxl_agents.evaluate(Unbatched(level), env, seeds, best_fixed=False).score.mean() for level in levels
    ]
    assert mxl_agents.tune("unbatched", env, episodes=4) == {"level": levels[np.argmin(scores)]}


@pytest.mark.slow
def test_all_three_reach_worker_processes():
    class Local(Thrifty):  # which no worker can import
        name = "local"

    mxl_gym.register_task(Local())
    mxl_agents.register("local", lambda seat, tenths: Scaled(seat, tenths), {"tenths": [1, 10]})
    world, measures = (
        build_world(task="local", others="local", episode_frames=3),
        {"twice": lambda frame: 2 * frame["loss"]},
    )
    here, there = (
        mxl_agents.vary("target_nats", [30, 40], ["local"], world, range(2), jobs=jobs, measures=measures)
        for jobs in (1, 2)
    )
    assert there.to_pandas().equals(here.to_pandas())
    assert there.to_pandas()["twice"].tolist() == pytest.approx(2 * here.to_pandas()["loss"])
    assert "twice" in str(there)


def test_a_pickled_spec_brings_its_task():
    sent = pickle.dumps(gym.spec("Thrifty-v0"))
    del TASK_OBJECTS["thrifty"]
    assert gym.make(pickle.loads(sent)).unwrapped.task == "thrifty"


@pytest.mark.slow
def test_entry_points_bring_all_three_to_the_command_line(tmp_path):
    (about := tmp_path / "own-1.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: own\nVersion: 1\n")
    (about / "entry_points.txt").write_text(
        "[mxl_gym.plugins]\nown = own_plugin\nbroken = absent\n"
        "[mxl_gym.measures]\nsquare = own_things:squared\n"
    )
    (tmp_path / "own_plugin.py").write_text("import own_things\nown_things.register_all()\n")
    command = "compare --task greedy --worth 2 --agents scaled --measures square --episode-frames 3"
    done = subprocess.run(
        [sys.executable, "-m", "mxl_agents", *command.split(), "--episodes", "2", "--out", "out"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(TESTS)])},
        capture_output=True,
        text=True,
    )
    assert "the plugin broken is left out" in done.stderr
    found = mxl_agents.Comparison.load(tmp_path / "out")
    assert (found.setup.settings["worth"], found.parameters["scaled"]["shape"]) == (2, "even")
    assert "square" in done.stdout


@pytest.mark.slow
def test_an_own_task_trains_resumes_and_gets_a_leaderboard(cli, brief_training, monkeypatch):
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    small = ["--task", "greedy", "--worth", 2, "--episode-frames", 4, "--episodes", 2]
    assert cli("train", *small, "--steps", 1, "--out", "run")[0] == 0
    assert cli("train", "--resume", "run", "--steps", 5000)[0] == 0
    assert "--worth; --resume needs only" in cli("train", "--resume", "run", "--worth", 3)[2]
    assert mxl_agents.Comparison.load("run").setup.settings["worth"] == 2
    assert "--task greedy --episode-frames 4 --worth 2.0" in str(np.load("run/policy.npz")["description"])
    assert (
        cli("leaderboard", "--task", "greedy", "--episodes", 2, "--policies", "run", "--out", "page.md")[0]
        == 0
    )
    assert "| ppo (seed 0) |" in Path("page.md").read_text()


def test_the_manuals_example_is_the_whole_networks_efficiency(capsys, monkeypatch):
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    env = runpy.run_path(str(ROOT / "examples/own_task.py"))["env"]
    assert "full-power" in capsys.readouterr().out
    env.reset(seed=0)
    _, reward, _, _, info = env.step(env.action_space.sample())
    assert reward == pytest.approx(info["rate_nats"].sum() / (7 * 0.1 + info["power_w"].sum()))


def play_with(loss, slopes, team=False):
    members = {"name": "mine", "team": team, "loss": staticmethod(loss), "slopes": staticmethod(slopes)}
    world = build_world(task=type("Mine", (mxl_gym.Task,), members)(), episode_frames=8)
    return mxl_agents.evaluate(mxl_agents.make("mxl-warm", world), world, range(3))


def shortfall(frame):
    return np.maximum(frame["target_nats"] - frame["rate_nats"], 0)


@pytest.mark.parametrize("team", [False, True])
@pytest.mark.parametrize(
    ("loss", "right"),
    [
        (lambda f: 20 * f["power_w"] - f["rate_nats"], lambda f: (20, -1)),
        (
            lambda f: f["power_w"] ** 2 - f["rate_bps"] / 1e4,
            lambda f: (2 * f["power_w"], -1.09375 / np.log(2)),
        ),
        (lambda f: f["loss"] + f["power_w"], lambda f: (2, -f["tolerance"] * (shortfall(f) > 0))),
        (
            lambda f: np.einsum("...kii->...", f["covariance"]).real + shortfall(f),
            lambda f: (1, -np.sign(shortfall(f))),
        ),
    ],
)
def test_right_slopes_play_and_wrong_ones_are_refused(loss, right, team):
    assert np.isfinite(play_with(loss, right, team).score).all()
    for wrong, key in [
        (lambda f: right(f)[::-1], "power_w"),
        (lambda f: (1.1 * right(f)[0], right(f)[1]), "power_w"),
        (lambda f: (right(f)[0], -right(f)[1]), "rate_nats"),
    ]:
        with pytest.raises(InputError, match=f"slope of the mine task by {key}"):
            play_with(loss, wrong, team)
