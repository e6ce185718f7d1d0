"""What holds for every task, built in or a user's."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pandas.testing import assert_frame_equal

import mxl_agents
import mxl_gym
from helpers import CELLS_ID, FEW_CELLS, play
from mxl_gym.task import TASK_IDS
from own_things import OWN_TASKS, register_all, squared

NAMES = [*mxl_gym.TASKS, *(kind.name for kind in OWN_TASKS.values())]


def small(env_id):
    return FEW_CELLS if env_id == CELLS_ID else {"episode_frames": 6, "subcarriers": 3, "target_nats": 6.0}


def plain_agent(env_id):
    return "proportional-fair" if env_id == CELLS_ID else "uniform"


@pytest.fixture(params=NAMES)
def env_id(request, registries):
    register_all()
    assert sorted(mxl_gym.registered_tasks()) == sorted(NAMES)
    return TASK_IDS[request.param]


def test_gymnasiums_checker_passes(env_id):
    env = gym.make(env_id, **small(env_id))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=True)
    assert gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).unwrapped.task == (
        env.unwrapped.task
    )


def test_a_seed_decides_the_episode(env_id):
    first, again, other = (play(gym.make(env_id, **small(env_id)), seed) for seed in (3, 3, 4))
    np.testing.assert_equal(first, again)
    assert not np.array_equal(first["loss"], other["loss"])


def test_single_and_batched_faces_agree(env_id):
    singles, batch = (
        [gym.make(env_id, **small(env_id)) for _ in range(3)],
        gym.make_vec(env_id, 3, threads=2, **small(env_id)),
    )
    of_sb3 = mxl_agents.make_vec_env(3, task=batch.unwrapped.task, **small(env_id))
    of_sb3.unwrapped.seed_each([5, 6, 7])
    openings = [env.reset(seed=5 + place)[0] for place, env in enumerate(singles)]
    np.testing.assert_array_equal([batch.reset(seed=5)[0], of_sb3.reset()], [openings] * 2)
    for actions in np.random.default_rng(0).uniform(-0.5, 0.5, (4, *batch.action_space.shape)):
        observations, rewards, _, _, infos = zip(*map(gym.Wrapper.step, singles, actions), strict=True)
        seen, rewarded, _, _, info = batch.step(actions)
        np.testing.assert_array_equal(seen, observations)
        np.testing.assert_allclose([rewarded, of_sb3.step(actions)[1]], [rewards] * 2, rtol=1e-6)
        np.testing.assert_array_equal(info["loss"], [own["loss"] for own in infos])


def test_evaluate_equals_a_plain_loop(env_id):
    env = gym.make(env_id, **small(env_id))
    agent, task = mxl_agents.make(plain_agent(env_id), env), env.unwrapped.world.task_object
    result = mxl_agents.evaluate(agent, env, [2, 7], measures={"squared": squared})
    for row, seed in enumerate([2, 7]):
        played = play(env, seed, agent=agent)
        played["loss"][-1] += task.final_loss({key: values[-1] for key, values in played.items()})
        assert result.loss[row] == pytest.approx(played["loss"].mean(), rel=1e-9)
        assert result.score[row] == pytest.approx(task.score(played).mean(), rel=1e-9)
        assert result.to_pandas()["squared"][row] == pytest.approx((played["power_w"] ** 2).mean(), rel=1e-9)


@pytest.mark.slow
def test_a_comparison_is_saved_and_loaded_whole(env_id, tmp_path):
    env, measures = gym.make(env_id, **small(env_id)), {"=squared $": squared}
    found = mxl_agents.compare(
        [plain_agent(env_id)], env, range(3), tune=False, record=True, measures=measures
    )
    found.save(tmp_path)
    loaded = mxl_agents.Comparison.load(tmp_path)
    assert (str(loaded), loaded.setup) == (str(found), found.setup)
    for table in ("to_pandas", "episodes", "trajectory"):
        assert "=squared $" in getattr(found, table)()
        assert_frame_equal(getattr(loaded, table)(), getattr(found, table)())
    assert "'=squared $" in (tmp_path / "results.csv").read_text()
    assert json.loads((tmp_path / "results.json").read_text())["task"] == env.unwrapped.task


def test_an_exported_episode_replays_with_its_losses(env_id, tmp_path):
    settings = gym.make(env_id).unwrapped.world.task_object.settings
    words = {"csi": "last", "control": "covariances", "link": "mcs", "mcs_table": 1}
    own = {name: words.get(name, 0.25) for name, _ in settings}
    if "load_mbps" in own:
        own |= {"traffic": "files", "moving": True, "most_users_per_cell": 4}
    env = gym.make(env_id, **small(env_id), **own)
    mxl_gym.export_episode(env, tmp_path / "episode.npz", 4)
    replay = gym.make(env_id, trace=tmp_path / "episode.npz")
    np.testing.assert_allclose(play(replay, 4)["loss"], play(env, 4)["loss"], rtol=1e-5)
