from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import threadpoolctl

from mxl_gym.compiled.packs import from_blocks

TESTS = Path(__file__).parent
ROOT = TESTS.parent
ID, TRACE_ID = "MXLPowerControl-v0", "MXLPowerControlTrace-v0"
TEAM_ID, QUEUE_ID = "MXLPowerControlTeam-v0", "MXLPowerControlQueue-v0"
SUM_RATE_ID, CELLS_ID = "MXLPowerControlSumRate-v0", "MXLPowerControlCells-v0"
# Cells whose sizes all differ: 2 stations, 6 users and 5 subbands.
FEW_CELLS = {"cells": 2, "wrap_around": False, "users_per_cell": 3, "subcarriers": 5, "episode_frames": 12}


def make(**settings):
    return gym.make(TRACE_ID if "trace" in settings else ID, **settings)


class Constant:
    """An agent whose every action coordinate is `level`."""

    batched = True

    def __init__(self, level=0.0, size=33):
        self.level, self.size = level, size

    def predict(self, observation):
        return np.full((*np.shape(observation)[:-1], self.size), self.level, np.float32)


def rayleigh(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def hermitian(*shape, seed=0):
    square = rayleigh(*shape, shape[-1], seed=seed)
    return square + square.conj().mT


def covariance(count, m, power_w, rank=None, seed=0):
    root = rayleigh(count, m, rank or m, seed=seed)
    blocks = root @ root.conj().mT
    return blocks * power_w / np.einsum("kii->", blocks).real


def blas_threads():
    """Of the BLAS that comes with NumPy's wheel."""
    counts = [own["num_threads"] for own in threadpoolctl.threadpool_info() if "numpy" in own["filepath"]]
    return counts[0] if counts else pytest.skip("this NumPy brings no BLAS of its own")


def assert_feasible(blocks, max_power_w, caps_w=None):
    slack, powers = 1e-9 * max_power_w, np.einsum("...ii->...", blocks).real
    assert np.isfinite(blocks).all()
    assert np.abs(blocks - blocks.conj().mT).max() <= slack
    assert np.linalg.eigvalsh(blocks).min() >= -slack
    assert powers.sum(axis=-1).max() <= max_power_w + slack
    assert caps_w is None or (powers <= np.add(caps_w, slack)).all()


def play(env, seed=0, frames=None, agent=None, spread=0.5):
    """An episode's observations and infos as arrays. Without an agent, actions are fixed random ones."""
    rng, observations, infos, ended = np.random.default_rng(1), [env.reset(seed=seed)[0]], [], False
    while not ended and len(infos) != frames:
        action = (
            agent.predict(observations[-1])[0]
            if agent
            else rng.uniform(-spread, spread, env.action_space.shape)
        )
        observation, _, _, ended, info = env.step(action)
        observations.append(observation)
        infos.append(info)
    return {"observation": np.array(observations)} | {
        key: np.array([info[key] for info in infos]) for key in infos[0]
    }


def raw_links(env, seed, frames, spread=0.5):
    """From inside the simulator: (frame, receiver, transmitter, K, N, M), all covariances, and the infos."""
    network, rng = env.unwrapped.batch.network, np.random.default_rng(1)
    env.reset(seed=seed)
    links, covariances, infos = [], [], []
    for _ in range(frames):
        infos.append(env.step(spread * rng.uniform(-1, 1, env.action_space.shape))[4])
        links.append(network.last_links())
        covariances.append(from_blocks(network.state.covariances[0], links[0].shape[2]))
    return np.array(links), np.array(covariances), infos
