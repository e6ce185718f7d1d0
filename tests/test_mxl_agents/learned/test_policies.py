"""The shipped policies, and the symmetries of `learned`."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.stats import unitary_group

import mxl_agents
from helpers import ID, make, play, rayleigh
from mxl_agents.learned.layout import LINK_WIDTHS, MODE_FEATURES
from mxl_agents.learned.network import forward
from mxl_agents.learned.policy_files import load_policy, shipped_path
from mxl_agents.suite import suite_of
from mxl_agents.training.shared_policy import TORCH_OPS
from mxl_gym import InputError


@pytest.mark.slow
@pytest.mark.parametrize("name", suite_of("single").roster.shipped)
def test_shipped_policies_beat_tuned_mxl_and_name_their_command(name):
    env = make()
    ours, mxl = (
        mxl_agents.evaluate(mxl_agents.make(n, env), env, range(30), best_fixed=False)
        for n in (name, "mxl-warm")
    )
    assert sum(mxl_agents.difference(ours, mxl)) < 0
    assert (
        load_policy(shipped_path(name))
        .description["command"]
        .startswith(f"mxl-gym train --algorithm {name} ")
    )
    assert shipped_path(name).stat().st_size < 1.5e6


@pytest.mark.parametrize(("n", "m"), [(2, 2), (2, 4)])
def test_learned_ignores_antenna_bases_and_the_order_of_subcarriers(n, m):
    trace = 6 * (rayleigh(1, 5, n, m) + 0.1 * rayleigh(25, 5, n, m, seed=1).cumsum(axis=0))
    left, right, order = (
        unitary_group.rvs(n, random_state=0),
        unitary_group.rvs(m, random_state=1),
        [3, 0, 4, 1, 2],
    )
    envs = make(trace=trace), make(trace=(left @ trace @ right)[:, order])
    plain, turned = (play(env, agent=mxl_agents.make("learned", env))["covariance"] for env in envs)
    np.testing.assert_allclose(
        turned, (right.conj().T @ plain @ right)[:, order], atol=2e-3 * np.abs(plain).max()
    )


def test_learned_remembers_more_than_the_last_frame():
    envs = gym.make_vec(ID, 1)
    agent, forgetful, (observations, _) = (
        mxl_agents.make("learned", envs),
        mxl_agents.make("learned", envs),
        envs.reset(seed=0),
    )
    for _ in range(20):
        observations = envs.step(agent.predict(observations)[0])[0]
    assert np.abs(agent.predict(observations)[0] - forgetful.predict(observations)[0]).max() > 1e-3


def test_numpy_and_torch_run_the_same_network():
    weights, rng = load_policy(shipped_path("learned")).arrays, np.random.default_rng(0)
    inputs = [
        rng.random(shape, np.float32) for shape in ((3, 5, 2, MODE_FEATURES), (3, LINK_WIDTHS["forecast"]))
    ]
    theirs = forward(
        {name: torch.tensor(w) for name, w in weights.items()}, *map(torch.tensor, inputs), TORCH_OPS
    )
    for ours, other in zip(forward(weights, *inputs), theirs, strict=True):
        np.testing.assert_allclose(ours, other.numpy(), rtol=1e-3, atol=1e-4)


def test_a_flat_policy_names_what_does_not_fit():
    with pytest.raises(
        InputError, match="trained with subcarriers=8, but the environment has subcarriers=16"
    ):
        mxl_agents.make("ppo", make(subcarriers=16))
