"""Tuned arguments for stock Stable-Baselines3, and their form for RL Zoo."""

import importlib
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env as vector_of_members
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import mxl_agents
from mxl_agents import hyperparameters, make_vec_env
from mxl_agents.training.plan import Plan
from mxl_agents.training.trainer import Job
from mxl_gym import TASK_IDS, TASKS, InputError, build_world, parallel_env

KINDS = {"ppo": PPO, "sac": SAC, "td3": TD3}


def plain(arguments):
    """So that two can be compared."""
    noise = arguments.pop("action_noise", None)
    schedule = arguments.pop("learning_rate")
    return arguments | {"noise": noise and noise._sigma.tolist(), "rates": [schedule(1.0), schedule(0.5)]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("algorithm", KINDS)
def test_the_zoos_file_holds_the_same_values(algorithm, task):
    env = gym.make(TASK_IDS[task])
    entry = yaml.safe_load(mxl_agents.zoo_hyperparameters(algorithm, task))[TASK_IDS[task]]
    assert [entry.pop(name) for name in ("policy", "n_envs", "n_timesteps")] == ["MlpPolicy", 1, 50_000]
    # What RL Zoo does with an entry.
    for name in entry.keys() & {"policy_kwargs", "replay_buffer_class", "replay_buffer_kwargs"}:
        entry[name] = eval(entry[name], {})
    start = float(entry.pop("learning_rate").removeprefix("lin_"))
    noise = [entry.pop("noise_std")] * env.action_space.shape[0] if entry.pop("noise_type", None) else None
    assert plain(hyperparameters(algorithm, env)) == entry | {"noise": noise, "rates": [start, start / 2]}


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("algorithm", KINDS)
def test_train_uses_the_values_for_a_batch(algorithm, task):
    plan = Plan.of("case", world := build_world(task=task), algorithm=algorithm)
    module, _, name = plan.method.trainer.partition(".")
    trainer = getattr(importlib.import_module(f"mxl_agents.training.{module}"), name)
    model = trainer(Job([world], plan.recipe, 1000, np.random.SeedSequence(0))).model
    expected = plain(hyperparameters(algorithm, model.env))
    assert (model.lr_schedule(1.0), bool(model.action_noise)) == (
        expected.pop("rates")[0],
        bool(expected.pop("noise")),
    )
    assert expected.pop("policy_kwargs").items() <= model.policy_kwargs.items()
    if "n_steps" in (buffer := getattr(model, "replay_buffer_kwargs", {})):  # the command knows its gamma
        assert (buffer.pop("n_steps"), buffer.pop("gamma")) == (4, model.gamma)
    found = {name: getattr(model, name) for name in expected}
    assert {name: getattr(value, "frequency", value) for name, value in found.items()} == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("envs", [1, 3, 15, 16, 50, 200])
def test_any_number_of_environments_keeps_the_work_for_each_step(envs):
    env, usual = make_vec_env(envs), make_vec_env(1 if envs < 16 else 128)
    ours, theirs = (hyperparameters(PPO, one) for one in (env, usual))
    PPO("MlpPolicy", env, device="cpu", **ours)  # which warns of a rollout that does not fill its batches
    assert ours["batch_size"] / theirs["batch_size"] == pytest.approx(max(envs / 128, 1), rel=0.1)
    ours, theirs = (hyperparameters("SAC", one) for one in (env, usual))
    updates = [own["gradient_steps"] / own["train_freq"] for own in (ours, theirs)]
    assert updates[0] / envs == pytest.approx(updates[1] / usual.num_envs, rel=0.3)


def test_wrappers_and_other_vector_environments_are_seen_through_and_the_dict_is_new():
    expected = plain(hyperparameters("td3", make_vec_env(2, task="queue")))
    members = VecNormalize(vector_of_members(TASK_IDS["queue"], 2))
    hyperparameters("td3", members)["policy_kwargs"].clear()
    assert plain(hyperparameters("td3", members)) == expected
    for call, cause in [
        (lambda: hyperparameters(A2C, members), "'A2C'; choose from"),
        (lambda: hyperparameters("ppo", gym.make("Pendulum-v1")), "environment of mxl_gym"),
        (lambda: hyperparameters("ppo", vector_of_members("Pendulum-v1")), "environment of mxl_gym"),
        (lambda: hyperparameters("ppo", parallel_env()), "make_vec_env"),
        (lambda: mxl_agents.zoo_hyperparameters("ppo", "tema"), "did you mean 'team'"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.parametrize("task", TASKS)
def test_the_buffer_keeps_the_same_scaled_score_whichever_reward_it_is_given(task):
    kept = []
    for reward in ("loss", "regret" if task == "single" else "team" if task == "team" else "score"):
        env = make_vec_env(2, task=task, reward=reward)
        arguments = hyperparameters("sac", env) | {"buffer_size": 64, "batch_size": 4, "learning_starts": 12}
        model = SAC("MlpPolicy", env, seed=0, device="cpu", **arguments).learn(24)
        assert np.isfinite(model.logger.name_to_value["train/critic_loss"])
        kept.append(model.replay_buffer.rewards[0])
        if reward == "loss":
            form, replay = arguments["replay_buffer_kwargs"], make_vec_env(2, task=task)
            replay.seed(0)
            replay.reset()
            infos, of_task = replay.step(model.replay_buffer.actions[0])[3], env.unwrapped.world.task_object
            gains = np.array([of_task.score(info) for info in infos]) * (
                1 if of_task.higher_is_better else -1
            )
            expected = form["scale"] * form["knee"] * np.arcsinh((gains - form["centre"]) / form["knee"])
    is_in_proportion = task != "cells"  # whose reward is of the score's logarithm
    assert np.allclose(kept[0], expected, rtol=1e-4) == is_in_proportion
    if task == "single":  # the regret is scaled already
        assert "replay_buffer_class" not in arguments
    else:
        np.testing.assert_allclose(kept[1], expected, rtol=1e-4)


def test_td3_gets_the_regret_at_the_size_that_its_weight_decay_is_for():
    env = make_vec_env(1, reward="regret")
    buffer = TD3("MlpPolicy", env, **hyperparameters("td3", env) | {"buffer_size": 4}).replay_buffer
    seen, regret = env.reset(), 0.01
    buffer.add(seen, seen, np.zeros(33), np.array([-env.unwrapped.reward_scale * regret]), [False], [{}])
    slope = hyperparameters("td3", make_vec_env(1))["replay_buffer_kwargs"]["scale"]
    assert buffer.rewards[0, 0] == pytest.approx(-slope * regret, rel=1e-3)


def test_the_command_writes_a_new_file_for_every_task(cli):
    assert cli("hyperparameters", "--algorithm", "SAC", "--envs", 128, "--out", "sac.yml")[0] == 0
    entries = yaml.safe_load(Path("sac.yml").read_text())
    assert {name: entry["n_envs"] for name, entry in entries.items()} == {TASK_IDS[one]: 128 for one in TASKS}
    assert "exists" in cli("hyperparameters", "--out", "sac.yml")[2]
    assert ".yml" in cli("hyperparameters", "--out", "sac.txt")[2]


@pytest.mark.parametrize("algorithm", ["sac", "td3"])
@pytest.mark.parametrize("envs", [1, 16])
def test_the_buffer_leaves_the_discount_to_the_model(algorithm, envs):
    """Stable-Baselines3 prefers the discounts of a buffer's samples to the model's gamma."""
    env = mxl_agents.make_vec_env(envs, task="queue")
    own = {"gamma": 0.5, "buffer_size": 200, "learning_starts": 200}
    model = KINDS[algorithm]("MlpPolicy", env, device="cpu", **hyperparameters(algorithm, env) | own)
    assert model.learn(6 * envs).replay_buffer.sample(4).discounts is None
    assert "n_steps" not in mxl_agents.zoo_hyperparameters(algorithm, "queue", envs)


@pytest.mark.parametrize("in_a_vector", [False, True])
def test_what_a_wrapper_holds_without_effect_is_refused_before_training(in_a_vector):
    def wrapped(**settings):
        env = Monitor(gym.make(TASK_IDS["single"], episode_frames=4, **settings))
        return DummyVecEnv([lambda: env]) if in_a_vector else env

    hyperparameters("ppo", env := wrapped(max_episode_steps=4))
    (env.set_attr if in_a_vector else partial(setattr, env))("speed_kmh", 50)
    with pytest.raises(InputError, match="speed_kmh has no effect"):
        hyperparameters("ppo", env)
    with pytest.raises(InputError, match="max_episode_steps = 5"):
        hyperparameters("ppo", wrapped(max_episode_steps=5))
