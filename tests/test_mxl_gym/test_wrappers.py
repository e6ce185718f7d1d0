"""`DictObservation` and `DiscretePower`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import mxl_agents
import mxl_gym
from helpers import CELLS_ID, FEW_CELLS, ID, SUM_RATE_ID, TEAM_ID, Constant, make
from mxl_gym import TASK_IDS, InputError
from mxl_gym.wrappers import DictObservation, DiscretePower

BRIEF = {"episode_frames": 4}
CASES = [(TASK_IDS[task], FEW_CELLS if task == "cells" else BRIEF) for task in mxl_gym.TASKS]
CASES += [
    (ID, BRIEF | {"feedback": "links"}),
    (
        TEAM_ID,
        BRIEF | {"connections": 3, "tx_antennas": [1, 3, 2], "rx_antennas": [2, 1, 2], "feedback": "links"},
    ),
    (SUM_RATE_ID, BRIEF | {"scenario": "handover", "estimation_error": 0}),
    (CELLS_ID, FEW_CELLS | {"control": "covariances", "tx_antennas": 2, "traffic": "files", "moving": True}),
]


def both(env):
    return DictObservation(DiscretePower(env, levels=5))


@pytest.mark.filterwarnings("ignore::UserWarning")  # they advise against entries that are no vectors
@pytest.mark.parametrize(("env_id", "settings"), CASES)
def test_the_checkers_pass_and_the_dict_has_each_number_once(env_id, settings):
    env = both(gym.make(env_id, **settings))
    check_env(env, skip_render_check=True)
    check_for_sb3(env)
    numbers = np.arange(1.0, env.unwrapped.observation_space.shape[0] + 1)
    held = np.concatenate([values.ravel() for values in env.observation(numbers).values()])
    assert np.array_equal(np.sort(held[held > 0]), numbers)
    for twin in (gym.make(env.spec), pickle.loads(pickle.dumps(env))):
        assert (twin.observation_space, twin.action_space) == (env.observation_space, env.action_space)


@pytest.mark.parametrize(("env_id", "settings"), CASES)
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_a_wrapped_batch_plays_as_wrapped_single_environments(env_id, settings, mode):
    ours = both(gym.make_vec(env_id, 2, autoreset_mode=mode, **settings))
    theirs = gym.make_vec(env_id, 2, "sync", {"autoreset_mode": mode}, [both], **settings)
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    np.testing.assert_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    ours.action_space.seed(0)
    for _ in range(settings["episode_frames"] + 1):
        actions = ours.action_space.sample()
        found, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(found[:4], expected[:4])
        np.testing.assert_equal(*(list(own[4].get("final_obs", ())) for own in (found, expected)))


def test_each_entry_has_its_name_and_shape():
    env = DictObservation(gym.make(TASK_IDS["queue"], tx_antennas=3, subcarriers=5, load=2, target_nats=5))
    env.reset(seed=0)
    seen, _, _, _, info = env.step(np.full(46, 0.2))
    shapes = {name: values.shape for name, values in seen.items() if values.shape != (1,)}
    assert shapes == dict.fromkeys(("covariance", "gradient", "gram"), (5, 3, 3))
    assert seen["clock"] == pytest.approx(2**-0.5)
    assert seen["power"] == pytest.approx(np.arcsinh(info["power_w"] / info["nominal_power_w"]))
    assert seen["backlog_nats"] == pytest.approx(np.arcsinh(info["backlog_nats"] / 5))
    upper = np.triu(info["covariance"].real * 15 / info["power_w"] - np.eye(3))
    np.testing.assert_allclose(np.triu(seen["covariance"]), upper, atol=1e-6)


def test_the_links_of_the_cells_task_are_by_user_and_station():
    env = gym.make(CELLS_ID, csi="current", **FEW_CELLS)
    feedback, named = env.unwrapped.decode(env.reset(seed=0)[0]), DictObservation(env).reset(seed=0)[0]
    amplitudes = np.sinh(named["links"][..., 0]) / np.sqrt(feedback.nominal_power_w)
    np.testing.assert_allclose(amplitudes, feedback.links.real, rtol=1e-3)
    rows = DictObservation(mxl_gym.SharedVectorEnv(1, task="cells", csi="current", **FEW_CELLS))
    assert np.array_equal(rows.reset(seed=0)[0]["links"][1][:, ::-1], named["links"][3:])


def test_levels_go_from_silence_over_the_nominal_power_to_the_limit():
    env = DiscretePower(make(), levels=5)
    env.reset(seed=0)
    infos = [env.step(level)[4] for level in range(5)]
    nominal_w, max_w = infos[0]["nominal_power_w"], infos[0]["max_power_w"]
    for info, power_w in zip(
        infos, [0, nominal_w / 2, nominal_w, (nominal_w * max_w) ** 0.5, max_w], strict=True
    ):
        np.testing.assert_allclose(
            info["covariance"], np.tile(np.eye(2), (8, 1, 1)) * power_w / 16, rtol=1e-6
        )
    assert (env.action_space, DiscretePower(make()).action_space) == (Discrete(5), Discrete(10))


def test_each_connection_and_each_subband_has_its_own_level():
    team = DiscretePower(gym.make(TEAM_ID, connections=3, tx_antennas=[1, 3, 2]), 3)
    team.reset(seed=0)
    info = team.step([2, 0, 1])[4]
    assert team.action_space == MultiDiscrete([3] * 3)
    np.testing.assert_allclose(info["power_w"], [0.2, 0, info["nominal_power_w"][2]])
    cells, levels = (
        DiscretePower(gym.make(CELLS_ID, **FEW_CELLS), 3),
        np.array([[1, 0, 1, 0, 0], [0, 0, 0, 2, 0]]),
    )
    cells.reset(seed=0)
    powers_w = cells.step(levels.ravel())[4]["covariance"].real.reshape(2, 3, 5).sum(axis=1)
    np.testing.assert_allclose(powers_w, 10**1.1 * np.array([0, 0.2, 1])[levels])


@pytest.mark.parametrize("env_id", [ID, TEAM_ID])
def test_a_model_is_evaluated_behind_them_and_refused_without(env_id):
    env = gym.make(env_id, **BRIEF)
    model = PPO("MultiInputPolicy", both(env), n_steps=8, batch_size=8, seed=99, device="cpu").learn(8)
    wrapped = both(gym.make(env_id, **BRIEF))
    seen, losses = wrapped.reset(seed=0)[0], []
    for _ in range(4):
        seen, _, _, _, info = wrapped.step(model.predict(seen, deterministic=True)[0])
        losses.append(np.mean(info["loss"]))
    for face in (wrapped, both(gym.make_vec(env_id, 2, **BRIEF))):
        found = mxl_agents.compare({"mine": (model, face)}, env, [0], tune=False, best_fixed=False)
        assert found.results["mine"].loss[0] == pytest.approx(np.mean(losses))
    with pytest.raises(InputError):
        mxl_agents.evaluate(model, env, [0])
    with pytest.raises(InputError, match="DiscretePower may change what an action does"):
        mxl_agents.compare([Constant()], wrapped, [0])


def stepped(level):
    env = DiscretePower(make())
    env.reset(seed=0)
    env.step(level)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: DiscretePower(make(), levels=1), "levels = 1"),
        (lambda: DiscretePower(make(projection="euclidean")), "leave projection out"),
        (lambda: DiscretePower(gym.make(CELLS_ID, control="schedule")), "discrete already"),
        (lambda: DiscretePower(DiscretePower(make())), "beneath the other wrappers"),
        (lambda: DiscretePower(mxl_agents.make_vec_env(2)), "from gym.make or gym.make_vec"),
        (lambda: DictObservation(gym.wrappers.FrameStackObservation(make(), 2)), "beneath the other"),
        (lambda: DictObservation(gym.make("Pendulum-v1")), "an environment of mxl_gym"),
        *((lambda level=level: stepped(level), "from 0 to 9") for level in (10, -1, 0.5)),
        (lambda: stepped([1, 2]), "shape"),
    ],
)
def test_what_they_cannot_do_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
