"""Environments that are copied, sent to workers, or given another kind of generator."""

import copy
import pickle

import gymnasium as gym
import joblib
import numpy as np
import pytest

import mxl_gym
from helpers import ID, make, rayleigh
from mxl_gym import InputError


class Wandering:
    """Each frame depends on all before it."""

    def start(self, link, rng):
        fading = np.ones(link.shape, complex)

        def step(_):
            fading[...] = 0.9 * fading + 0.3 * (
                rng.normal(size=link.shape) + 1j * rng.normal(size=link.shape)
            )
            return fading

        return step


FACES = {
    "single": lambda: make(scenario="noisy", jammer_to_noise_db=3, render_mode="ansi"),
    "equilibrium": lambda: make(scenario="paper-static"),
    "model": lambda: make(channel_model=Wandering()),
    "trace": lambda: make(trace=rayleigh(30, 8, 2, 2), episode_frames=20),
    "vector": lambda: gym.make_vec(ID, num_envs=3, threads=2, feedback_delay_frames=1),
    "game": mxl_gym.parallel_env,
}


def rewards(env, frames=4):
    if hasattr(env, "possible_agents"):
        return [env.step(dict.fromkeys(env.agents, np.full(33, 0.1)))[1] for _ in range(frames)]
    return [np.asarray(env.step(np.full(env.action_space.shape, 0.1))[1]).tolist() for _ in range(frames)]


def rest_of_this_episode_and_more(env):
    played = rewards(env)
    env.reset()
    played += rewards(env)
    env.reset(seed=0)
    return played + rewards(env)


def through_a_read_only_map(env, folder):
    """As joblib hands large arrays to its workers."""
    joblib.dump(env, folder / "env")
    return joblib.load(folder / "env", mmap_mode="r")


def through_odd_buffers(env, _):
    """As Dask may: read-only, and at any address."""
    buffers = []
    data = pickle.dumps(env, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[memoryview(b" " + bytes(buffer.raw()))[1:] for buffer in buffers])


@pytest.mark.slow
@pytest.mark.parametrize("face", FACES)
@pytest.mark.parametrize(
    "send", [lambda env, _: copy.deepcopy(env), through_a_read_only_map, through_odd_buffers]
)
def test_a_copy_plays_on_as_the_original_and_leaves_it_alone(face, send, tmp_path):
    env = FACES[face]()
    env.reset(seed=0)
    rewards(env)
    assert rest_of_this_episode_and_more(send(env, tmp_path)) == rest_of_this_episode_and_more(env)


@pytest.mark.slow
def test_a_real_joblib_worker():
    env = make(scenario="noisy")
    env.reset(seed=0)
    found = joblib.Parallel(2, max_nbytes=0)([joblib.delayed(rest_of_this_episode_and_more)(env)])
    assert found == [rest_of_this_episode_and_more(env)]


def test_copies_of_a_game_differ_until_it_is_seeded():
    def first_observations(game):
        return {copy.deepcopy(game).reset()[0]["connection_0"].tobytes() for _ in range(3)}

    game = mxl_gym.parallel_env()
    assert len(first_observations(game)) == 3
    game.reset()
    assert len(first_observations(game)) == 3
    game.reset(seed=0)
    assert len(first_observations(game)) == 1


@pytest.mark.parametrize("bits", ["PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64"])
def test_every_generator_gives_rayleigh_fading(bits):
    env = make(connections=1, speed_kmh=130, subcarriers=16, tx_antennas=4, rx_antennas=4).unwrapped
    env.np_random, fadings = np.random.Generator(getattr(np.random, bits)(0)), []
    for _ in range(150):
        env.reset()
        channel = env.step(np.zeros(env.action_space.shape))[4]["effective_channel"]
        fadings.append(channel / np.sqrt(env.world.channels.drops[0].gains[0, 0]))
    powers = np.abs(fadings) ** 2
    assert powers.mean(axis=(0, 1)) == pytest.approx(np.ones((4, 4)), abs=0.25)
    assert (powers.mean(), (powers**2).mean()) == pytest.approx((1, 2), rel=0.1)
    assert np.abs(np.mean(fadings, axis=(0, 1))).max() < 0.25


def test_a_legacy_generator_is_refused():
    env = make().unwrapped
    env.np_random = np.random.RandomState(0)
    with pytest.raises(InputError, match="RandomState"):
        env.reset()
