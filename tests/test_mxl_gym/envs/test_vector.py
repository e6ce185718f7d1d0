"""The batched faces against the single environment."""

import multiprocessing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as vector_wrappers
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import mxl_agents
import mxl_gym
from helpers import ID, TRACE_ID, make, play, rayleigh
from mxl_agents.sb3 import PowerControlVecEnv

LINKS = {"trace": 9 * rayleigh(30, 2, 2, 4, 2, 2), "axes": "time,receiver,transmitter,subcarrier,rx,tx"}


class NoOpeningInfo(gym.Wrapper):
    """In the batch, an info's mask marks the frames that were played."""

    def reset(self, **keywords):
        return self.env.reset(**keywords)[0], {}


def assert_same(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours:
            assert_same(ours[key], theirs[key])
    elif isinstance(ours, list | tuple) or getattr(ours, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=isinstance(ours, np.ndarray))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("settings", "threads"), [({}, 1), ({"scenario": "noisy", "mean_off_frames": 2}, 3), (LINKS, 2)]
)
def test_the_batch_equals_gymnasiums_own_vector_of_singles(mode, settings, threads):
    build = partial(gym.make_vec, TRACE_ID if "trace" in settings else ID, 5, episode_frames=4, **settings)
    ours, theirs = (
        build(autoreset_mode=mode, threads=threads),
        build("sync", {"autoreset_mode": mode}, wrappers=[NoOpeningInfo]),
    )
    assert isinstance(ours, mxl_gym.PowerControlVectorEnv)
    assert_same(ours.reset(seed=7), theirs.reset(seed=7))
    ours.action_space.seed(0)
    for step in range(14):
        actions = ours.action_space.sample()
        result = ours.step(actions)
        assert_same(result, theirs.step(actions))
        chosen = np.arange(5) == 2 if step == 1 else result[3] & (mode == AutoresetMode.DISABLED)
        if chosen.any():
            assert_same(*(env.reset(options={"reset_mask": chosen.copy()}) for env in (ours, theirs)))


def test_max_episode_steps_shortens_episodes():
    envs = gym.make_vec(ID, 2, max_episode_steps=2, autoreset_mode="disabled")
    envs.reset(seed=0)
    assert [envs.step(np.zeros((2, 33)))[3].all() for _ in range(2)] == [False, True]
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 33)))


def test_the_adapter_matches_dummy_vec_env():
    envs = PowerControlVecEnv(3, episode_frames=4), DummyVecEnv([partial(make, episode_frames=4)] * 3)
    envs[0].seed_each(envs[1].seed(11))
    assert_same(*(env.reset() for env in envs))
    for actions in np.random.default_rng(0).uniform(-1, 1, (10, 3, 33)):
        assert_same(*(env.step(actions) for env in envs))


def test_gymnasiums_wrappers_work():
    envs = vector_wrappers.RecordEpisodeStatistics(gym.make_vec(ID, 3, episode_frames=5))
    envs = vector_wrappers.NormalizeReward(vector_wrappers.NormalizeObservation(envs))
    single = gym.wrappers.RecordEpisodeStatistics(make(episode_frames=5))
    single = gym.wrappers.FrameStackObservation(gym.wrappers.NormalizeObservation(single), 3)
    envs.reset(seed=0)
    single.reset(seed=0)
    for _ in range(5):
        infos, (stack, *_, info) = envs.step(np.zeros((3, 33)))[4], single.step(np.zeros(33))
    assert stack.shape == (3, 104)
    expected = -play(make(episode_frames=5), spread=0.0)["loss"].sum()
    assert (infos["episode"]["r"][0], info["episode"]["r"]) == pytest.approx((expected, expected))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_subprocess_vectors_give_the_same_rewards(method):
    expected, build = -play(make(), 3, 1, spread=0.0)["loss"], partial(gym.make, f"mxl_gym:{ID}")
    envs = gym.vector.AsyncVectorEnv([build], context=method)
    envs.reset(seed=3)
    assert envs.step(np.zeros((1, 33), np.float32))[1] == expected
    envs.close()
    envs = SubprocVecEnv([build], start_method=method)
    envs.seed(3)
    envs.reset()
    assert envs.step(np.zeros((1, 33)))[1] == expected
    envs.close()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_survive_a_fork():
    envs, actions, context = (
        gym.make_vec(ID, 4, threads=2),
        np.zeros((4, 33)),
        multiprocessing.get_context("fork"),
    )
    envs.reset(seed=0)
    envs.step(actions)
    queue = context.Queue()
    context.Process(target=lambda: queue.put(envs.step(actions)[1]), daemon=True).start()
    assert np.array_equal(queue.get(timeout=60), envs.step(actions)[1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{"scenario": "churn", "tx_antennas": [1, 2, 3, 2]}, LINKS])
def test_pettingzoos_own_tests_pass(settings):
    parallel_api_test(mxl_gym.parallel_env(**settings, episode_frames=20), num_cycles=50)
    parallel_seed_test(lambda: mxl_gym.parallel_env(**settings, episode_frames=20))


@pytest.mark.parametrize("scenario", ["mobile", "delayed", "churn", "noisy"])
def test_one_seat_among_mxl_reproduces_the_single_episode(scenario):
    game, env = mxl_gym.parallel_env(scenario, focal=2), make(scenario=scenario, focal=2)
    agents = {
        name: mxl_agents.make("mxl-warm", game, name, eta=game.settings.background_eta, exponent=0.5)
        for name in game.possible_agents
    }
    agents["connection_2"] = (
        mxl_agents.make("water-filling", game, 2)
        if scenario != "noisy"
        else mxl_agents.make("uniform", game, 2)
    )
    observations, losses = game.reset(seed=4)[0], []
    while game.agents:
        observations, rewards, *_ = game.step(
            {name: agents[name].predict(o)[0] for name, o in observations.items()}
        )
        losses.append(-rewards["connection_2"])
    assert losses == pytest.approx(play(env, 4, agent=agents["connection_2"])["loss"], rel=1e-3)


@pytest.mark.parametrize("build", [partial(gym.make_vec, ID, 2), partial(mxl_gym.SharedVectorEnv, 2)])
def test_its_generator_decides_the_episodes(build):
    def rewards(seed, was_seeded):
        envs = build()
        if was_seeded:
            envs.reset(seed=0)
        envs.np_random = np.random.default_rng(seed)
        envs.reset()
        return envs.step(np.zeros(envs.action_space.shape))[1]

    first = rewards(5, was_seeded=False)
    assert np.array_equal(first, rewards(5, was_seeded=True))
    assert not np.array_equal(first, rewards(6, was_seeded=False))
    assert not np.array_equal(first[0], first[len(first) // 2])
