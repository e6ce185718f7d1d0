"""The cells task's agents, measures and training."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import mxl_agents
import mxl_gym
from helpers import CELLS_ID, FEW_CELLS, play
from mxl_agents.training.cells import TorchModel
from mxl_gym import InputError
from mxl_gym.control import CellModel
from test_mxl_gym.control.test_cell_model import STATIONS, problem
from test_mxl_gym.envs.test_cells import CONTROLS, on_links, some_links


def make(**settings):
    return gym.make(CELLS_ID, **FEW_CELLS | settings)


def powers_w(name, env):
    """(frame, user, K)."""
    return np.einsum("tukii->tuk", play(env, agent=mxl_agents.make(name, env))["covariance"]).real


@pytest.mark.slow
def test_the_agents_keep_their_leads():
    found = mxl_agents.compare("all", gym.make(CELLS_ID), range(6))
    scores = {name: result.score.mean() for name, result in found.results.items()}
    assert found.reference == "mxl-cells"
    assert scores["round-robin"] < 0.7 * scores["proportional-fair"] < 0.7 * scores["soft-reuse"]
    assert scores["mxl-cells"] > 1.25 * scores["proportional-fair"]
    assert scores["cell-pricing"] > 1.35 * scores["proportional-fair"]
    assert scores["learned-cells"] > 0.96 * scores["cell-pricing"]
    assert "round-robin played with control='schedule'." in found.notes


@pytest.mark.slow
def test_pricing_and_the_policy_gain_on_57_cells():
    env = gym.make(CELLS_ID, cells=19, sectors=3, users_per_cell=2, episode_frames=30, profile="epa")
    fair, *others = (
        mxl_agents.evaluate(name, env, [0]).score[0]
        for name in ("proportional-fair", "cell-pricing", "learned-cells")
    )
    assert min(others) > 1.15 * fair


@pytest.mark.parametrize("control", CONTROLS)
def test_every_agent_chooses_what_is_feasible_on_sizes_that_all_differ(control):
    env = on_links(np.repeat(some_links(1, 2, 3), 8, axis=0), control=control)
    for name in mxl_agents.CELL_AGENTS[control == "power" :]:
        agent = mxl_agents.make(name, env)
        agent.is_built_in = False  # so that each choice is checked
        assert play(env, agent=agent)["delivered_bits"][-1].min() > 0, name


def test_proportional_fair_plays_alike_under_every_control_and_from_each_station():
    envs = [make(control=control, tx_antennas=4, csi="current", link="shannon") for control in CONTROLS]
    first, *others = (powers_w("proportional-fair", env) for env in envs)
    np.testing.assert_allclose(others, [first] * 2, atol=1e-5)
    whole = mxl_agents.evaluate("proportional-fair", envs[1], range(2))
    game = mxl_gym.parallel_env(envs[1].unwrapped.world, task="cells")
    by_station = mxl_agents.evaluate_game("proportional-fair", game, range(2))
    np.testing.assert_allclose(
        np.hstack([own.connections["loss"] for own in by_station]), whole.connections["loss"]
    )
    with pytest.raises(InputError, match="all stations together"):
        mxl_agents.make("cell-pricing", game, seat="station_1")


def test_round_robin_takes_turns_and_needs_to_pick_the_users():
    served = powers_w("round-robin", make(control="schedule")) > 0
    turns = (np.arange(12)[:, None, None] + np.arange(5)) % 3
    np.testing.assert_array_equal(served, turns == np.c_[:6] % 3)
    with pytest.raises(InputError, match="control='schedule'"):
        mxl_agents.make("round-robin", make())
    in_power, in_schedule = (
        mxl_agents.evaluate("round-robin", make(control=own), [0]) for own in CONTROLS[:2]
    )
    assert in_power.score == in_schedule.score


def test_on_schedules_an_agent_of_powers_still_serves_those_that_need_little():
    env = gym.make(CELLS_ID, control="schedule", episode_frames=60)
    fair, *others = (
        mxl_agents.evaluate(name, env, [0]).score[0]
        for name in ("proportional-fair", "mxl-cells", "learned-cells")
    )
    assert min(others) > 1.05 * fair


@pytest.mark.parametrize("control", CONTROLS)
def test_an_agent_sends_at_full_power_until_the_first_report(control):
    spent_w = powers_w("mxl-cells", make(control=control, tx_antennas=4)).sum(axis=(1, 2))
    assert np.isclose(spent_w[:6], 2 * 10**1.1, rtol=1e-6).tolist() == [True] * 5 + [False]


def test_soft_reuse_gives_neighbours_different_subbands():
    by_station = (
        powers_w("soft-reuse:colours=2,low=0.25", make(subcarriers=4))[-1].reshape(2, 3, 4).sum(axis=1)
    )
    np.testing.assert_allclose(by_station / 10**1.1, [[0.4, 0.1, 0.4, 0.1], [0.1, 0.4, 0.1, 0.4]], rtol=1e-5)


def test_mxl_follows_its_rule():
    env, sums = make(link="shannon", csi="current"), 0
    agent = mxl_agents.make("mxl-cells:eta=2,discount=0.25,quiet=1,margin_db=0,iterations=3", env)
    observation = env.reset(seed=0)[0]
    for _ in range(8):
        seen = env.unwrapped.decode(observation[None])
        model, sums = CellModel(seen.gains(), seen.weights, seen.stations), 0.75 * sums + np.zeros((1, 2, 5))
        for _ in range(3):
            masses = np.exp(2 * sums - 1)
            *_, benefits, prices = model.schedule(10**1.1 * masses / (1 + masses.sum(-1, keepdims=True)))
            sums += (benefits - prices) / sum(
                np.sqrt(np.mean(own**2, -1, keepdims=True)) for own in (benefits, prices)
            )
        action, memory = agent.predict(observation)
        np.testing.assert_allclose(memory["sum"], sums, atol=1e-5)
        observation = env.step(action)[0]


@pytest.mark.slow
def test_with_covariances_a_station_serves_several_users_at_once_and_gains():
    settings = {"tx_antennas": 4, "episode_frames": 30, "csi": "current"}
    for name in ("cell-pricing", "mxl-cells"):
        assert (powers_w(name, make(control="covariances", **settings)) > 1e-3).sum(axis=1).max() > 2
        several, one = (
            mxl_agents.evaluate(name, make(control=own, **settings), [0]) for own in CONTROLS[::-2]
        )
        assert several.score > 1.1 * one.score


def test_the_measures_are_their_formulas_and_survive_a_file(tmp_path):
    env = make(episode_frames=30)
    agents = {"runs": mxl_agents.Runs(["proportional-fair", "soft-reuse"]), "fair": "proportional-fair"}
    found = mxl_agents.compare(agents, env, range(3), tune=False)
    frames = [play(env, seed, agent=mxl_agents.make("proportional-fair", env)) for seed in range(3)]
    mbps = np.array([own["throughput_bps"].mean(axis=0) for own in frames]) / 1e6
    result, row = found.results["fair"], found.to_pandas().set_index("agent").loc["fair"]
    np.testing.assert_allclose(result.score, np.exp(np.log(mbps).mean(axis=1)), rtol=1e-4)
    np.testing.assert_allclose(result.score_curve.mean(axis=1), result.score)
    for name, values in {
        "percentile_5_mbps": np.percentile(mbps, 5, axis=1),
        "jain_index": mbps.mean(axis=1) ** 2 / (mbps**2).mean(axis=1),
        "sum_mbps": mbps.sum(axis=1),
    }.items():
        assert (row[name], row[f"{name}_ci95"]) == pytest.approx(mxl_agents.Estimate.of(values))
    assert row["block_errors"] == pytest.approx(
        np.mean([1 - f["acknowledged"][f["mcs"] >= 0].mean() for f in frames])
    )
    assert f"{row['jain_index']:.3f} ± {row['jain_index_ci95']:.3f}" in str(found)
    runs = found.results["runs"]
    np.testing.assert_allclose(runs.score, np.mean([run.score for run in runs.each_run], axis=0))
    found.save(tmp_path)
    lines = {
        line.get_label(): line
        for line in mxl_agents.Comparison.load(tmp_path).plot(kind="throughput").axes[0].lines
    }
    np.testing.assert_allclose(
        lines["fair"].get_xdata(), np.quantile(mbps, lines["fair"].get_ydata()), rtol=1e-6
    )


@pytest.mark.slow
def test_tuning_finds_a_better_link_adaptation():
    poor = {"target_bler": 0.4, "outer_step_db": 2, "episode_frames": 40}
    tuned = mxl_agents.tune_settings("round-robin", make(**poor), episodes=2)
    before, after = (mxl_agents.evaluate("round-robin", make(**poor | own), range(6)) for own in ({}, tuned))
    assert tuned.keys() == {"target_bler", "outer_step_db"}
    assert after.score.mean() > 1.1 * before.score.mean()
    assert mxl_agents.tune_settings("soft-reuse", make(link="shannon")) == {}


def test_vary_plays_each_kind_of_action():
    curves = mxl_agents.vary(
        "control", ["power", "schedule"], ["round-robin"], make(), range(2), tune=False, jobs=1
    )
    first, second = (found.results["round-robin"].score for found in curves.comparisons)
    np.testing.assert_array_equal(first, second)
    jain = curves.comparisons[0].results["round-robin"].estimate_of("jain_index")
    assert f"{jain.mean:.3f} ± {jain.half_width:.3f}" in str(curves)


def test_agents_of_other_tasks_and_other_actions_are_refused():
    for name, env, words in (
        ("mxl-warm", make(), "has stations"),
        ("wmmse", make(), "sum-rate"),
        ("ppo", make(), "trained with"),
        ("learned-cells", gym.make("MXLPowerControlTeam-v0"), "--task cells"),
    ):
        with pytest.raises(InputError, match=words):
            mxl_agents.make(name, env)
    with pytest.raises(InputError, match="control='power'"):
        mxl_agents.evaluate(mxl_agents.make("cell-pricing", make()), make(control="schedule"), [0])
    with pytest.raises(InputError, match="discrete"):
        mxl_agents.hyperparameters("sac", make(control="schedule"))


@pytest.mark.parametrize("cap", [np.inf, 5.0])
def test_training_measures_what_the_policy_meets(cap):
    (gains, weights), shares = problem(), np.random.default_rng(1).uniform(0.1, 2, (3, 4, 11))
    ours = TorchModel(torch.tensor(gains), torch.tensor(weights), STATIONS, cap).measure(torch.tensor(shares))
    theirs = CellModel(gains, weights, STATIONS, cap).schedule(shares)[1:]
    np.testing.assert_allclose(np.array(ours)[:, :, [0, 2, 3]], np.array(theirs)[:, :, [0, 2, 3]], rtol=1e-7)


def test_the_policy_plays_an_episode_alike_in_any_batch():
    alone, among = (mxl_agents.evaluate("learned-cells", make(), seeds).score for seeds in ([4], range(9)))
    assert alone[0] == among[4]


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "control"), [("learned-cells", "power"), ("ppo", "schedule")])
def test_a_run_trains_and_its_policy_plays(algorithm, control, cli, monkeypatch):
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    monkeypatch.setattr("mxl_agents.training.run._CHECKPOINTS", 1)
    monkeypatch.setattr("mxl_agents.evaluation.tuning.thread_count", lambda: 1)
    options = [word for name, value in FEW_CELLS.items() for word in (f"--{name.replace('_', '-')}", value)]
    command = ["train", "--task", "cells", "--algorithm", algorithm, "--control", control, *options]
    assert cli(*command, "--steps", 2000, "--episodes", 3, "--keep", "last", "--out", "run")[0] == 0
    stored = mxl_agents.Comparison.load("run").results[f"{algorithm} (this run)"]
    np.testing.assert_array_equal(
        mxl_agents.evaluate("run", make(control=control), range(3)).score, stored.score
    )
    if algorithm == "learned-cells":
        curve = np.loadtxt("run/learning_curve.csv", delimiter=",", skiprows=1)
        assert curve[-1, 1] > curve[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_stock_model_on_schedules_joins_a_comparison_of_powers(shared):
    envs = mxl_agents.make_vec_env(
        2, task="cells", control="schedule", shared=shared, reward="score", **FEW_CELLS
    )
    model = PPO(
        "MlpPolicy",
        envs,
        seed=0,
        **mxl_agents.hyperparameters("ppo", envs) | {"n_steps": 16, "batch_size": 32},
    )
    model.learn(32)
    found = mxl_agents.compare({"ppo": (model, make(control="schedule"))}, make(), range(2), tune=False)
    assert "ppo played with control='schedule'." in found.notes
    with pytest.raises(InputError, match="control='schedule'"):
        mxl_agents.evaluate(model, make(), [0])
