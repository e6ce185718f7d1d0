"""The Stable-Baselines3 face renders as single environments do."""

import numpy as np
import pytest

import mxl_agents
from helpers import make


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_each_environment_is_rendered(mode):
    envs, single = mxl_agents.make_vec_env(2, render_mode=mode), make(render_mode=mode)
    seeds = envs.seed(4)
    envs.reset()
    single.reset(seed=seeds[1])
    alone = single.render()
    assert np.array_equal(envs.env_method("render", indices=1)[0], alone)
    if mode == "ansi":
        assert envs.render().endswith(f"environment 1, {alone}")
    else:
        assert np.array_equal(envs.render()[len(alone) :], alone)
