"""`reward=` on every interface, and the cost."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from scipy.optimize import minimize_scalar

import mxl_agents
import mxl_gym
from helpers import FEW_CELLS, ID, QUEUE_ID, Constant, make
from mxl_gym import TASK_IDS, InputError

CASES = [(task, "score") for task in mxl_gym.TASKS]
CASES += [(task, "regret") for task in ("single", "efficiency")]
CASES += [(task, "power") for task in ("single", "team", "queue")]


def settings_of(task):
    return FEW_CELLS if task == "cells" else {"episode_frames": 12}


def steps_of(env, seed=4):
    env.reset(seed=seed)
    return [env.step(np.zeros(env.action_space.shape)) for _ in range(12)]


@pytest.mark.parametrize(("task", "reward"), CASES)
def test_every_interface_pays_the_same(task, reward):
    settings = settings_of(task) | {"reward": reward}
    env = gym.make(TASK_IDS[task], **settings)
    _, expected, _, _, info = steps_of(env)[0]
    vector, sb3 = (
        gym.make_vec(TASK_IDS[task], 2, **settings),
        mxl_agents.make_vec_env(2, task=task, **settings),
    )
    vector.reset(seed=4)
    sb3.unwrapped.seed_each([4, 5])
    sb3.reset()
    actions = np.zeros(vector.action_space.shape)
    by_vector, by_sb3 = vector.step(actions), sb3.step(actions)
    found = [(by_vector[1][0], by_vector[4].get("cost", [None])[0]), (by_sb3[1][0], by_sb3[3][0].get("cost"))]
    if env.unwrapped.world.task_object.team:
        game = mxl_gym.parallel_env(task=task, **settings)
        rows = mxl_agents.make_vec_env(1, task=task, shared=True, **settings)
        game.reset(seed=4)
        rows.unwrapped.seed_each([4] * rows.num_envs)
        rows.reset()
        _, paid, _, _, infos = game.step(
            {name: np.zeros(game.action_space(name).shape) for name in game.agents}
        )
        found += [(paid[name], infos[name].get("cost")) for name in paid]
        _, paid, _, infos = rows.step(np.zeros((rows.num_envs, *rows.action_space.shape)))
        found += [(own, row.get("cost")) for own, row in zip(paid, infos, strict=True)]
    assert {mxl_gym.reward_of(own).name for own in (env, vector, sb3)} == {reward}
    assert ("cost" in info) == (reward == "power")
    for paid, cost in found:
        assert paid == pytest.approx(expected, rel=1e-6)
        assert cost == info.get("cost")


@pytest.mark.parametrize("task", mxl_gym.TASKS)
def test_the_mean_of_the_reward_score_is_the_score(task):
    env = gym.make(TASK_IDS[task], reward="score", **settings_of(task))
    steps = steps_of(env)
    result = mxl_agents.evaluate(Constant(size=env.action_space.shape[0]), env, [4], best_fixed=False)
    last = steps[-1][4]
    leftover = last["tolerance"] * last["backlog_nats"] / last["nominal_power_w"] if task == "queue" else 0
    mean = (sum(step[1] for step in steps) - leftover) / 12
    assert -result.sign * mean == pytest.approx(result.score[0], rel=1e-3 if task == "cells" else 1e-9)


@pytest.mark.parametrize("task", ["single", "efficiency"])
def test_the_regret_is_against_the_best_power(task):
    env = gym.make(TASK_IDS[task], reward="regret", subcarriers=1, tx_antennas=1, rx_antennas=1)
    for _, reward, _, _, info in steps_of(env):
        gain = abs(info["effective_channel"].item()) ** 2

        def loss(power_w, gain=gain, info=info):
            rate = np.log1p(gain * power_w)
            missed = max(info["target_nats"] - rate, 0)
            return power_w + info["tolerance"] * missed if task == "single" else -rate / (0.1 + power_w)

        best = minimize_scalar(loss, bounds=(0, info["max_power_w"]), options={"xatol": 1e-10}).fun
        unit = info["nominal_power_w"] if task == "single" else 1e6 * np.log(2) / 10_937.5
        assert reward == pytest.approx(-3 * np.arcsinh((info["loss"] - best) / unit / 0.3), abs=1e-5)


def test_the_power_and_the_cost_make_up_the_loss():
    for env_id in (ID, QUEUE_ID, TASK_IDS["team"]):
        env = gym.make(env_id, reward="power")
        assert env.reset(seed=0)[1]["cost"] == 0
        infos = [step[4] | {"reward": step[1]} for step in steps_of(env)]
        assert any(info["cost"] > 0 for info in infos)
        for info in infos:
            assert type(info["cost"]) is float
            assert info["reward"] == pytest.approx(-np.mean(info["power_w"] / info["nominal_power_w"]))
            missed = np.mean(np.maximum(1 - info["rate_nats"] / info["target_nats"], 0))
            if env_id == QUEUE_ID:
                missed = (info["backlog_nats"] / 80 + info["dropped_nats"]) / info["target_nats"]
            assert info["cost"] == pytest.approx(missed)


@pytest.mark.parametrize("reward", ["score", "regret", "power"])
def test_in_the_game_each_has_its_own_and_one_that_is_away_has_none(reward):
    game = mxl_gym.parallel_env(reward=reward, mean_off_frames=3, mean_on_frames=3)
    game.reset(seed=0)
    steps = [game.step(dict.fromkeys(game.agents, np.zeros(33))) for _ in range(20)]
    away = [
        (step[1][name], info.get("cost", 0))
        for step in steps
        for name, info in step[4].items()
        if not info["active"]
    ]
    assert set(away) == {(0, 0)}
    info = steps[0][4]["connection_2"]
    score = info["loss"] / info["nominal_power_w"]
    objective = mxl_gym.control.Objective(info["target_nats"], info["tolerance"])
    best = mxl_gym.control.oracle(info["effective_channel"], objective, info["max_power_w"]).loss
    expected = {
        "score": -score,
        "power": -1,
        "regret": -3 * np.arcsinh((score - best / info["nominal_power_w"]) / 0.3),
    }
    assert steps[0][1]["connection_2"] == pytest.approx(expected[reward])
    parallel_api_test(game, 5)
    check_env(make(reward=reward).unwrapped, skip_render_check=True)


def test_the_cost_is_reported_wherever_a_reward_leaves_it_out(tmp_path):
    env, plain = make(reward="power", episode_frames=12), make(episode_frames=12)
    expected = [np.mean([step[4]["cost"] for step in steps_of(env, seed)]) for seed in range(3)]
    np.testing.assert_allclose(mxl_agents.evaluate(Constant(), env, range(3)).measures["cost"], expected)
    assert mxl_agents.evaluate(Constant(), plain, range(3)).measures is None
    for agent, common in ((Constant(), env), ((Constant(), env), plain)):
        found = mxl_agents.compare({"mine": agent}, common, range(3), tune=False)
        assert found.to_pandas().set_index("agent")["cost"]["mine"] == pytest.approx(np.mean(expected))
        assert "cost" in found.report().header
    found.save(tmp_path)
    assert str(mxl_agents.Comparison.load(tmp_path)) == str(found)
    curves = mxl_agents.vary("speed_kmh", [0, 9], ["uniform"], env, range(2), tune=False, jobs=1)
    assert "cost" in curves.to_pandas()
    with pytest.raises(InputError, match="'cost' is taken"):
        mxl_agents.evaluate(Constant(), env, range(3), measures={"cost": len})


@pytest.mark.parametrize(
    ("task", "settings", "cause"),
    [
        ("single", {"reward": "scroe"}, "did you mean 'score'"),
        ("single", {"reward": "own"}, "unknown reward"),
        ("queue", {"reward": "regret"}, "no oracle"),
        ("team", {"reward": "regret"}, "no oracle"),
        ("single", {"reward": "regret", "scenario": "cells"}, "station_power_w"),
        ("sum-rate", {"reward": "power"}, "no constraint_cost"),
    ],
)
def test_a_reward_that_the_task_lacks_is_refused(task, settings, cause):
    with pytest.raises(InputError, match=cause):
        gym.make(TASK_IDS[task], **settings)


def test_the_reward_comes_in_one_dict_too_and_is_fixed():
    env = mxl_gym.PowerControlEnv({"reward": "power", "speed_kmh": 3})
    assert (mxl_gym.reward_of(env).name, env.settings.speed_kmh) == ("power", 3)
    with pytest.raises(InputError, match="no effect"):
        env.reward = "score"
