"""Training and run folders."""

import json
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import PPO

import mxl_agents
from helpers import make, rayleigh
from mxl_agents.learned.policy_files import load_arrays
from mxl_agents.suite import SUITES, algorithms
from mxl_agents.training import direct
from mxl_agents.training.plan import Plan
from mxl_agents.training.reinforcement import FlatPPO, FlatSAC, FlatTD3, StructuredPPO
from mxl_agents.training.trainer import Job, episode_seeds
from mxl_agents.training.worlds import varied_worlds, with_varied_feedback, worlds_of
from mxl_gym import build_world
from mxl_gym.episode_settings import DRAWABLE

COMMAND = [sys.executable, "-m", "mxl_agents"]
SMALL = ["--episode-frames", "10", "--episodes", "4"]


@pytest.fixture(autouse=True)
def untuned_rivals(monkeypatch, brief_training):
    """Tuning them would take longer than the training that is tested."""
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})


@pytest.fixture
def no_final_report(monkeypatch, change_suite):
    """For tests that read the checkpoint alone: no rivals play, and nothing is drawn."""
    change_suite("single", "training", rivals=())
    monkeypatch.setattr("mxl_agents.training.run.draw_learning_curve", lambda *_: None)
    monkeypatch.setattr("mxl_agents.training.run.save_comparison", lambda *_: None)


def curve(folder):
    return load_arrays(Path(folder, "checkpoint.npz"), "checkpoint")[0]["curve"]


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "ppo-learned"])
def test_losses_are_finite_and_the_stored_policy_is_the_models(algorithm):
    def trainer():
        kind = {"ppo": FlatPPO, "sac": FlatSAC, "td3": FlatTD3, "ppo-learned": StructuredPPO}[algorithm]
        worlds, recipe = [build_world(episode_frames=20)], algorithms()[algorithm].recipe
        return kind(Job(worlds, recipe, 10**4, np.random.SeedSequence(0)))

    trained, restored = trainer(), trainer()
    trained.advance(4000, lambda _: None)
    losses = [value for name, value in trained.losses().items() if "loss" in name]
    assert losses
    assert np.isfinite(losses).all()
    restored.restore(trained.state())
    assert all(np.array_equal(value, restored.state()[name]) for name, value in trained.state().items())
    if algorithm != "ppo-learned":
        env, policy = make(), trained.policy()
        env.reset(seed=0)
        observation = env.step(np.zeros(33))[0]
        action = trained.model.predict(trained.model.env.normalize_obs(observation), deterministic=True)[0]
        np.testing.assert_allclose(
            policy.agent(env.unwrapped.seat).predict(observation)[0],
            action * policy.arrays["action_scale"],
            atol=1e-5,
        )


def test_evaluate_takes_a_stable_baselines3_model():
    env = make(episode_frames=10)
    untrained, uniform = PPO("MlpPolicy", env, seed=0, device="cpu"), mxl_agents.make("uniform", env)
    ours, expected = (mxl_agents.evaluate(agent, env, range(4)).score for agent in (untrained, uniform))
    assert ours == pytest.approx(expected, rel=0.05)
    assert np.array_equal(
        mxl_agents.evaluate(untrained, mxl_agents.make_vec_env(2, episode_frames=10), range(4)).score, ours
    )


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "steps", "focal"), [("ppo", 60_000, 0), ("learned", 20_000, 3)])
@pytest.mark.usefixtures("no_final_report")
def test_training_lowers_the_loss(algorithm, steps, focal, cli):
    assert (
        cli("train", "--algorithm", algorithm, "--steps", steps, "--focal", focal, *SMALL, "--out", "run")[0]
        == 0
    )
    assert curve("run")[-1][1] < curve("run")[0][1] - 0.03


@pytest.mark.slow
def test_a_run_folder(cli):
    train = ["train", "--steps", 1, *SMALL, "--out", "run"]
    assert cli(*train, "--tensorboard")[0] == 0
    document, policy = json.loads(Path("run/run.json").read_text()), Path("run/policy.npz").read_bytes()
    assert (document["format_version"], document["plan"]["settings"]["episode_frames"]) == (2, 10)
    assert {"torch", "stable-baselines3"} < document["versions"].keys()
    assert Path("run/learning_curve.png").exists()
    assert list(Path("run/tensorboard").iterdir())
    for arguments, cause in [
        (train, "--overwrite"),
        (["train", "--resume", "run", "--focal", 1], "--focal"),
        ([*train, "--overwrite", "--device", "abacus"], "--device"),
        (["train", "--out", ".", "--overwrite"], "not a run folder"),
        (["compare", "--agents", "run", "--tx-antennas", 4], "tx_antennas=2"),
    ]:
        code, _, errors = cli(*arguments)
        assert (code, cause in errors) == (2, True)
    assert Path("run/policy.npz").read_bytes() == policy
    code = (
        "import sys, mxl_agents, mxl_gym; env = mxl_gym.PowerControlEnv();"
        "print(mxl_agents.make('run', env).predict(env.reset(seed=0)[0])[0].tolist(), 'torch' in sys.modules)"
    )
    here = mxl_agents.make(Path("run"), make()).predict(make().reset(seed=0)[0])[0].tolist()
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == f"{here} False\n"
    )
    Path("run/notes.txt").write_text("mine")
    assert cli(*train, "--overwrite", "--seed", 1)[0] == 0
    assert Path("run/notes.txt").exists()
    assert json.loads(Path("run/run.json").read_text())["plan"]["seed"] == 1


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(("algorithm", "how"), [("ppo", signal.SIGINT), ("sac", signal.SIGKILL)])
@pytest.mark.usefixtures("no_final_report")
def test_resume_continues_an_interrupted_run(algorithm, how, cli):
    process = subprocess.Popen(
        [*COMMAND, "train", "--algorithm", algorithm, "--steps", "4e4", *SMALL],
        stderr=subprocess.PIPE,
        text=True,
    )
    folder = Path(f"runs/{algorithm}-mobile")
    wait_for(lambda: (folder / "checkpoint.npz").exists() and len(curve(folder)) > 1)
    assert "another process" in cli("train", "--resume")[2]
    while process.poll() is None:  # Python drops an interrupt that arrives in a finaliser, so press again
        process.send_signal(how)
        with suppress(subprocess.TimeoutExpired):
            process.wait(5)
    assert (f"--resume {folder}" in process.communicate()[1]) == (how == signal.SIGINT)
    before = curve(folder)
    assert cli("train", "--resume", "--steps", before[-1][0] + 1000)[0] == 0
    assert curve(folder)[: len(before)] == before
    assert curve(folder)[-1][0] > before[-1][0]


@pytest.mark.slow
def test_a_trace_keeps_training_and_test_frames_apart(cli):
    trace = 9 * rayleigh(41, 3, 2, 2)
    np.save("h.npy", trace)
    worlds, played = worlds_of(Plan.of("h", build_world(trace="h.npy"))), []
    for world in (worlds.training[0], worlds.validation, worlds.test):
        result = mxl_agents.evaluate(mxl_agents.make("uniform", world), world, range(80), best_fixed=False)
        frames = set((result.trace_starts[:, None] + np.arange(world.episode_frames)).flat)
        played.append(sorted(frames))
    assert played == [list(range(25)), list(range(25, 31)), list(range(31, 41))]
    assert cli("train", "--trace", "h.npy", "--algorithm", "learned", "--steps", 1)[0] == 0


def test_runs_share_no_episodes():
    plans = [
        Plan.of(s, build_world(s), algorithm=a, seed=n)
        for a in ("ppo", "sac")
        for s in ("mobile", "static")
        for n in (0, 1)
    ]
    seeds = [seed for plan in plans for steps in (0, 500) for seed in episode_seeds(plan.stream(steps), 128)]
    assert len(set(seeds)) == len(seeds)
    assert min(seeds) > 10**9


def test_a_setting_that_was_added_later_leaves_a_runs_random_stream_alone():
    plan = Plan.of("mobile", build_world())
    earlier = plan.replace(settings={k: v for k, v in plan.settings.items() if k != "calibration"})
    other = Plan.of("mobile", build_world(calibration="equilibrium"))
    assert plan.stream(0).entropy == earlier.stream(0).entropy != other.stream(0).entropy


@pytest.mark.slow
def test_a_run_tunes_each_baseline_once(cli, monkeypatch):
    tuned = []
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda name, *_: tuned.append(name) or {})
    assert cli("train", "--algorithm", "learned", "--steps", 1, *SMALL)[0] == 0
    assert "mxl-warm" in tuned
    assert len(tuned) == len(set(tuned))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["learned", "ppo-learned"])
@pytest.mark.usefixtures("no_final_report")
def test_a_run_resumes_with_the_features_that_it_began_with(algorithm, cli, monkeypatch):
    train = ["train", "--algorithm", algorithm, "--scenario", "estimated", "--steps", 1, *SMALL]
    assert cli(*train, "--out", "new")[0] == 0
    with monkeypatch.context() as as_release_one:
        training = SUITES["single"].training._replace(features=lambda *_: "exact")
        as_release_one.setitem(SUITES, "single", SUITES["single"]._replace(training=training))
        as_release_one.setattr("mxl_agents.learned.policy_files.FORMAT_VERSION", 1)
        assert cli(*train, "--out", "old")[0] == 0
    for folder, features in (("new", "forecast-inferring"), ("old", "exact")):
        steps = curve(folder)[-1][0] + 1
        assert cli("train", "--resume", folder, "--steps", steps)[0] == 0
        assert curve(folder)[-1][0] >= steps
        assert mxl_agents.make(folder, make(scenario="estimated")).features == features


def test_varied_training_pairs_every_variation_with_every_feedback():
    plan = Plan.of("noisy", build_world("noisy"), algorithm="learned", varied=True)
    training = worlds_of(plan).training
    scenarios = [world.settings for world in with_varied_feedback(training)]
    for focal in range(4):
        assert {s.feedback for s in scenarios if s.focal == focal} == {"rate", "gradient", "channel"}
    noises = {str((s.episode_settings or {}).get("gradient_noise", s.gradient_noise)) for s in scenarios}
    assert {"0.0", "{'low': 0.8, 'high': 1.2}"} <= noises
    assert "0.5" not in noises  # the preset's own


@pytest.mark.parametrize("task", SUITES)
def test_varied_training_fixes_nothing_that_an_episode_can_draw(task):
    training = SUITES[task].training
    lists = (training.variations, training.feedback_variations, *training.variations_by_features.values())
    assert not {name for own in lists for variation in own for name in variation.fixed} & set(DRAWABLE)


@pytest.mark.parametrize("task", ["single", "team", "queue", "cells"])
def test_varied_training_draws_all_that_it_lists_on_the_default_scenario(task):
    world, variations = build_world(task=task, episode_frames=2), SUITES[task].training.variations
    drawn = [list(own.settings.episode_settings or ()) for own in varied_worlds(world, variations)]
    assert drawn == [list(variation.drawn) for variation in variations]
    assert any(drawn)


def test_a_variation_that_is_out_of_reach_does_not_end_the_training():
    usual, hopeless = (build_world(episode_frames=2, target_nats=nats) for nats in (None, 900))
    recipe, stream = algorithms()["learned"].recipe, np.random.SeedSequence(0)
    trainer = direct.trainer(Job([usual, hopeless], recipe, 300, stream, features="forecast"))
    trainer.advance(300, lambda _: None)
    assert trainer.steps >= 300
    with pytest.raises(ValueError, match="unreachable"):
        direct.trainer(Job([hopeless], recipe, 300, stream, features="forecast")).advance(300, lambda _: None)
