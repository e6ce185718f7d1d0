"""Gymnasium's own vector environments of our ids."""

import gymnasium as gym
import pytest
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import RecordEpisodeStatistics, TransformAction, vector

import mxl_agents
from helpers import ID, TEAM_ID, Constant, make
from mxl_gym import InputError

BRIEF = {"episode_frames": 6}


def lowered(env):
    return TransformAction(env, lambda action: action - 0.25, None)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize(
    ("wrappers", "outer", "level"),
    [
        ([], lambda envs: envs, 0.0),
        ([RecordEpisodeStatistics, lowered], lambda envs: envs, -0.25),
        ([lowered], lambda envs: vector.TransformAction(envs, lambda actions: actions - 0.5), -0.75),
    ],
)
def test_they_give_the_results_of_a_single_environment_through_all_wrappers(mode, wrappers, outer, level):
    envs = outer(gym.make_vec(ID, 2, mode, wrappers=wrappers, max_episode_steps=4, **BRIEF))
    found = mxl_agents.evaluate(Constant(), envs, range(3))
    expected = mxl_agents.evaluate(Constant(level), make(max_episode_steps=4, **BRIEF), range(3))
    assert found.to_pandas().equals(expected.to_pandas())
    envs.reset(seed=0)  # which shows that it still has its own members
    assert type(envs.unwrapped).__name__.lower().startswith(mode)
    envs.close()


@pytest.mark.parametrize("env_id", [ID, TEAM_ID])
def test_compare_takes_them_with_their_reward(env_id):
    envs, settings = (
        gym.make_vec(env_id, 2, "sync", reward="power", **BRIEF),
        {"tune": False, "best_fixed": False},
    )
    agents = {"made": mxl_agents.make("uniform", envs)}
    found = mxl_agents.compare(agents, envs, range(3), **settings)
    assert str(found) == str(mxl_agents.compare(agents, envs.envs[1], range(3), **settings))
    assert "cost" in found.results["made"].measures


def test_a_members_wrapper_of_actions_is_not_bypassed():
    with pytest.raises(InputError, match="TransformAction may change"):
        mxl_agents.compare(["uniform"], gym.make_vec(ID, 2, "sync", wrappers=[lowered]))


@pytest.mark.parametrize(
    "second", [lambda: make(speed_kmh=9), lambda: lowered(make()), lambda: make(max_episode_steps=3)]
)
def test_members_that_differ_are_refused(second):
    with pytest.raises(InputError, match=r"members .* differ"):
        mxl_agents.evaluate(Constant(), SyncVectorEnv([make, second]))


@pytest.mark.parametrize("reward", ["loss", "score", "regret"])
@pytest.mark.parametrize("algorithm", ["ppo", "td3"])
def test_hyperparameters_are_the_same_for_every_batch_of_a_size_and_reward(algorithm, reward):
    from stable_baselines3.common.env_util import make_vec_env

    batches = [gym.make_vec(ID, 16, mode, reward=reward) for mode in ("vector_entry_point", "sync")]
    batches += [
        mxl_agents.make_vec_env(16, reward=reward),
        make_vec_env(make, 16, env_kwargs={"reward": reward}),
    ]
    texts = [repr(mxl_agents.hyperparameters(algorithm, envs)) for envs in batches]
    assert len(set(texts)) == 1
    assert texts[0] != repr(mxl_agents.hyperparameters(algorithm, make(reward=reward)))
    assert ("nominal_power_w" in texts[0]) == (algorithm == "td3" and reward == "loss")
