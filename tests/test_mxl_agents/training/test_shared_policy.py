"""The network of `learned` in a user's own Stable-Baselines3 script."""

import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import mxl_agents
from helpers import make
from mxl_gym import InputError, seat_of

FRAMES = {"episode_frames": 12}


def trained(envs):
    return PPO(mxl_agents.LearnedPolicy, envs, n_steps=16, batch_size=32, n_epochs=1, seed=9).learn(64)


def losses(agent, env):
    return mxl_agents.evaluate(agent, env, range(3), best_fixed=False).loss


@pytest.mark.slow
@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("feedback", ["channel", "gradient", "rate"])
def test_a_model_plays_a_plain_environment_as_it_does_its_training_one(feedback, guided, tmp_path):
    envs = mxl_agents.WithMemory(
        mxl_agents.make_vec_env(2, reward="regret", feedback=feedback, **FRAMES), guided=guided
    )
    model, env = trained(envs), make(feedback=feedback, **FRAMES)
    model.save(tmp_path / "model.zip")
    behind_wrapper = losses(model, envs)
    for agent in (model, model.policy, PPO.load(tmp_path / "model.zip")):
        np.testing.assert_allclose(losses(agent, env), behind_wrapper, rtol=1e-3)


def test_a_model_plays_any_size_but_not_with_less_feedback():
    model = trained(mxl_agents.WithMemory(mxl_agents.make_vec_env(2, **FRAMES)))
    assert np.isfinite(losses(model, make(subcarriers=5, tx_antennas=3, **FRAMES))).all()
    with pytest.raises(InputError, match="the model needs feedback='channel'"):
        losses(model, make(feedback="gradient"))


def test_what_would_change_the_features_is_refused():
    with pytest.raises(InputError, match="WithMemory"):
        trained(mxl_agents.make_vec_env(2))
    with pytest.raises(InputError, match="normalised features"):
        losses(trained(VecNormalize(mxl_agents.WithMemory(mxl_agents.make_vec_env(2)))), make())


def test_the_regret_reward_is_the_evaluations_regret_compressed():
    envs, env = mxl_agents.make_vec_env(3, reward="regret", **FRAMES), make(**FRAMES)
    agent, regrets = mxl_agents.make("uniform", env), []
    envs.unwrapped.seed_each(range(3))
    observations = envs.reset()
    for _ in range(12):
        observations, rewards, _, _ = envs.step(agent.predict(observations)[0])
        regrets.append(0.3 * np.sinh(rewards / -3.0))
    result = mxl_agents.evaluate(agent, env, range(3), best_fixed=False)
    np.testing.assert_allclose(np.mean(regrets, axis=0), result.score - result.oracle_score, rtol=1e-4)
    with pytest.raises(InputError, match="regret"):
        mxl_agents.make_vec_env(1, reward="regrets")


def test_with_memory_gives_the_features_of_the_shipped_network_unless_told_otherwise():
    def features(**choice):
        envs = mxl_agents.WithMemory(mxl_agents.make_vec_env(1), **choice)
        return PPO(mxl_agents.LearnedPolicy, envs, device="cpu").policy.as_agent(seat_of(make())).features

    assert features() == mxl_agents.make("learned", make()).features != features(guided=False)
