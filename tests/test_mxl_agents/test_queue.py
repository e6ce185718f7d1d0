"""Agents, measures and reports of the queue task."""

import itertools
import json
from collections import deque
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import mxl_agents
from helpers import QUEUE_ID, make, play, rayleigh
from mxl_agents import Comparison
from mxl_agents.evaluation.tuning import episode_scores
from mxl_agents.learned.policy_files import load_policy
from mxl_agents.results.delays import Waits
from mxl_agents.suite import algorithms
from mxl_agents.training.queue_envs import QueueTrainingEnv
from mxl_agents.tuned import is_tuned_for, stored_parameters
from mxl_gym import InputError, build_world
from mxl_gym.control import mxl_covariance, rate_and_gradient, warm_prior

SMALL = {"subcarriers": 2, "episode_frames": 12}


def queue(**settings):
    return gym.make(QUEUE_ID, **{"frame_duration_s": 5e-3} | settings)


def result_of(name, env, seeds, **options):
    return mxl_agents.evaluate(mxl_agents.make(name, env), env, seeds, **options)


@pytest.mark.parametrize("seed", range(5))
def test_delays_are_those_of_single_nats_in_a_line(seed):
    rng, line, waits = np.random.default_rng(seed), deque(), []
    accepted, served = 7 * rng.poisson(0.7, 60), np.zeros(60)
    for frame in range(60):
        served[frame] = min(rng.integers(12), len(line))
        waits += [frame - line.popleft() for _ in range(int(served[frame]))]
        line.extend([frame] * accepted[frame])
    waits += [60 - frame for frame in line]
    expected = np.mean(waits), np.quantile(waits, 0.95, method="inverted_cdf")
    assert Waits.of(accepted.cumsum(), served.cumsum()).mean_and_tail() == pytest.approx(expected)


def test_the_measures_obey_littles_law_and_charge_what_is_left():
    env = queue(buffer_frames=3, load=0.9, frame_duration_s=2e-3, episode_frames=300)
    result = result_of("constant-rate:rate=0.8", env, [5, 6], record=True)
    for row, seed in enumerate([5, 6]):
        seen = play(env, seed, agent=mxl_agents.make("constant-rate:rate=0.8", env))
        accepted = seen["arrived_nats"] - seen["dropped_nats"]
        left_w = seen["tolerance"][0] * seen["backlog_nats"][-1]
        bits = seen["served_nats"].sum() * 10_937.5 * 2e-3 / np.log(2)
        assert left_w > 0
        assert result.loss[row] == pytest.approx((seen["loss"].sum() + left_w) / 300)
        assert result.queue["delay_ms"][row] == pytest.approx(
            2 * seen["backlog_nats"].mean() / accepted.mean()
        )
        assert result.queue["dropped_share"][row] == pytest.approx(
            1 - accepted.sum() / seen["arrived_nats"].sum()
        )
        assert result.queue["energy_j_per_bit"][row] == pytest.approx(seen["power_w"].sum() * 2e-3 / bits)
        frames = result.trajectory().query(f"seed == {seed}")
        np.testing.assert_allclose(frames["backlog_nats"], seen["backlog_nats"])
        assert frames["loss"].mean() == pytest.approx(result.loss[row])
        assert frames["oracle_loss"].mean() == pytest.approx(result.oracle_loss[row])
    assert (result.queue["dropped_share"] > 0).all()


def test_tuning_scores_as_an_evaluation_does_and_wrappers_hold():
    env = queue(**SMALL)
    tuned = episode_scores("constant-rate", env.unwrapped.world, [({"rate": 0.3}, seed) for seed in range(4)])
    np.testing.assert_allclose(tuned, result_of("constant-rate:rate=0.3,smoothing=0", env, range(4)).score)
    cut = result_of("max-weight", gym.wrappers.TimeLimit(queue(**SMALL), 7), range(3))
    short = result_of("max-weight", queue(**SMALL | {"episode_frames": 7}), range(3))
    for name in ("score", "oracle_score", "delay_ms"):
        np.testing.assert_allclose(cut.to_pandas()[name], short.to_pandas()[name], rtol=1e-6)


def test_an_episode_without_packets_has_no_delay_and_does_not_hide_the_others():
    result = result_of("max-weight", queue(load=0.05, **SMALL), range(12))
    assert 0 < np.isnan(result.queue["delay_ms"]).sum() < 12
    assert result.estimate_of("delay_ms").mean == pytest.approx(np.nanmean(result.queue["delay_ms"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scenario": "masked", "load": 0.3},
        {"tx_antennas": 3, "feedback_delay_frames": 3, "buffer_frames": 2},
    ],
)
@pytest.mark.parametrize("name", mxl_agents.QUEUE_AGENTS)
def test_no_agent_beats_the_plan_and_all_are_silent_on_an_empty_queue(name, settings):
    result = result_of(name, queue(episode_frames=40, **settings), range(4), record=True)
    assert (result.oracle_score < result.score).all()
    was_empty = result.recorded["backlog_nats"][:, :-1] == 0
    assert was_empty.any()
    assert (result.recorded["power_w"][:, 1:][was_empty] == 0).all()


def test_the_water_filling_rules_on_a_channel_that_stands_still():
    env = queue(
        trace=3 * rayleigh(1, 4, 2, 2), episode_frames=60, target_nats=6.0, max_power_w=100.0, tolerance=5.0
    )
    for name, most_nats in (("empty-queue:margin=0", np.inf), ("constant-rate:rate=0.7", 4.2)):
        seen = play(env, agent=mxl_agents.make(name, env))
        sent = np.minimum(seen["backlog_nats"][:-1], most_nats)
        is_affordable = sent < 19
        np.testing.assert_allclose(seen["rate_nats"][1:][is_affordable], sent[is_affordable], atol=1e-3)
    seen = play(env, agent=mxl_agents.make("max-weight:weight=0.04,steepness=0.5,margin=0", env))
    gains = np.linalg.svd(seen["effective_channel"][0], compute_uv=False).ravel() ** 2
    level_w = 0.04 * 5.0 * np.sqrt(seen["backlog_nats"][:-1, None] / 6.0)
    expected = np.minimum(np.log(np.maximum(level_w * gains, 1)).sum(axis=1), seen["backlog_nats"][:-1])
    assert (expected < seen["backlog_nats"][:-1]).any()
    np.testing.assert_allclose(seen["rate_nats"][1:], expected, atol=1e-3)


@pytest.mark.parametrize("delay", [0, 2])
def test_backlog_mxl_is_its_recursion(delay):
    env = queue(feedback="gradient", feedback_delay_frames=delay, episode_frames=25)
    agent = mxl_agents.make("backlog-mxl:eta=0.4,exponent=0.3,weight=0.2,steepness=0.6,response=0.8", env)
    seen, total = play(env, seed=1, agent=agent), 0.0
    tolerance, target, nominal_w, max_w = (
        seen[name][0] for name in ("tolerance", "target_nats", "nominal_power_w", "max_power_w")
    )
    backlogs = np.append(0, seen["backlog_nats"])
    prices = tolerance * 0.2 * (backlogs / target) ** 0.6
    nominal_price = nominal_w / (16 * (1 - np.exp(-target / 16)))
    for frame in range(1 + delay, 25):
        reported = frame - 1 - delay
        if backlogs[reported] > 0:
            slopes = rate_and_gradient(seen["effective_channel"][reported], seen["covariance"][reported])[1]
            total = total - (np.eye(2) - prices[reported] * slopes)
        if backlogs[frame] > 0:
            shift = warm_prior(nominal_w, max_w, 16) + 0.8 * np.log(prices[frame] / nominal_price)
            score = 0.4 / (frame - delay) ** 0.3 * total + shift * np.eye(2) * np.ones((8, 1, 1))
            np.testing.assert_allclose(
                seen["covariance"][frame], mxl_covariance(score, max_w), atol=2e-4 * nominal_w
            )


def test_agents_of_the_plain_task_play_as_they_do_there_and_others_are_refused():
    env, plain = queue(episode_frames=10), make(episode_frames=10)
    for name in ("mxl-warm", "water-filling"):
        np.testing.assert_allclose(
            result_of(name, env, [1]).power_w, result_of(name, plain, [1]).power_w, rtol=1e-4
        )
    with pytest.raises(InputError, match=r"task_entries=\[\]"):
        mxl_agents.make("ppo", env)
    for name in mxl_agents.QUEUE_AGENTS:
        with pytest.raises(InputError, match="reads backlog_nats, so it needs MXLPowerControlQueue-v0"):
            mxl_agents.make(name, plain)
    with pytest.raises(InputError, match=r"made for connection 0 with task_entries=\(\), .*backlog_nats"):
        mxl_agents.evaluate(mxl_agents.make("uniform", plain), env, [0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "grid"),
    [
        ("max-weight", {"weight": (0.08, 0.12, 0.2), "steepness": (0.5, 0.75, 1.0)}),
        ("constant-rate", {"rate": (0.65, 0.8, 1.0)}),
        ("backlog-mxl", {"weight": (0.1, 0.16), "eta": (0.3, 1.0), "response": (0.0, 1.0)}),
    ],
)
def test_no_point_of_a_coarse_grid_clearly_beats_the_stored_parameters(name, grid):
    world, seeds = build_world(task="queue"), range(2_000_000, 2_000_032)
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    stored = episode_scores(name, world, [(stored_parameters(world)[name], seed) for seed in seeds])
    others = episode_scores(name, world, list(itertools.product(points, seeds))).reshape(len(points), -1)
    for point, scores in zip(points, others, strict=True):
        assert sum(mxl_agents.Estimate.of(scores - stored)) > -0.002, point


@pytest.mark.slow
def test_opportunistic_leads_max_weight_and_the_shipped_policy_keeps_up():
    learned, rule, plain = (
        result_of(name, queue(), range(2_000_000, 2_000_064))
        for name in ("learned-queue", "opportunistic", "max-weight")
    )
    assert sum(mxl_agents.difference(rule, plain)) < 0
    assert sum(mxl_agents.difference(learned, rule)) < 0.003


def test_a_comparison_prints_saves_and_loads(tmp_path):
    env = queue(trace=3 * rayleigh(30, 2, 2, 2))
    model = PPO("MlpPolicy", env, device="cpu")
    found = mxl_agents.compare(["max-weight", model], env, range(3), tune=False, record=True)
    assert found.reference == "backlog-mxl"
    assert len(found.results["PPO"].seeds) == 3  # one recording, but other arrivals
    assert "5 ms apart" not in str(found)
    stored_by_0_3 = found.setup._replace(settings=found.setup.settings | {"frame_duration_s": None})
    replace(found, setup=stored_by_0_3).save(tmp_path / "old")
    assert "5 ms apart" in str(mxl_agents.Comparison.load(tmp_path / "old"))
    assert f"{found.results['PPO'].queue['delay_p95_ms'].mean():.1f}" in str(found)
    assert "Delay (ms)" in found.to_latex()
    found.plot(tmp_path / "backlog.pdf", "backlog")
    found.save(tmp_path)
    loaded = Comparison.load(tmp_path)
    assert str(loaded) == str(found)
    assert loaded.trajectory().equals(found.trajectory())
    assert loaded.episodes().equals(found.episodes())


def test_vary_draws_power_against_delay():
    curves = mxl_agents.vary(
        "holding_cost", [0.002, 0.1], ["learned-queue"], queue(**SMALL), range(6), jobs=1, tune=False
    )
    patient, hasty = (found.results["learned-queue"] for found in curves.comparisons)
    line = curves.plot(against="delay_ms").axes[0].lines[1]
    np.testing.assert_allclose(
        line.get_xdata(), [one.estimate_of("delay_ms").mean for one in (hasty, patient)]
    )
    np.testing.assert_allclose(line.get_ydata(), [hasty.power_w.mean(), patient.power_w.mean()])
    assert "delay (ms)" in str(curves)


@pytest.mark.slow
def test_the_training_rewards_rank_two_policies_as_the_score_does():
    world, recipe = build_world(task="queue"), algorithms()["learned-queue"].recipe
    means = []
    for correction in (0.0, -0.7, 1.0):
        envs = QueueTrainingEnv([world], list(range(64)), recipe)
        envs.reset()
        means.append(np.mean([envs.step(np.full((64, 1), correction))[1] for _ in range(200)]))
    assert means[0] > max(means[1:])


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
def test_train_takes_a_gamma_keeps_the_last_policy_and_resumes(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    small = ("--episode-frames", 8, "--subcarriers", 2, "--episodes", 2, "--out", "run")
    code, out, _ = cli(
        "train", "--algorithm", "learned-queue", "--gamma", 0, "--keep", "last", "--steps", 1, *small
    )
    assert code == 0
    assert "max-weight" in out
    assert cli("train", "--resume", "run", "--steps", 20_000)[0] == 0
    description = load_policy(tmp_path / "run").description
    assert (description["gamma"], description["steps"]) == (0, 32_768)
    assert "--gamma 0 --keep last --task queue" in description["command"]
    assert json.loads((tmp_path / "run/results.json").read_text())["task"] == "queue"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (
            "train --algorithm learned --task queue",
            "for the queue task take one of ppo, sac, td3, learned-queue",
        ),
        ("train --algorithm learned-queue --task single", "say --task queue"),
        ("train --algorithm learned --gamma 0.5", "no --gamma"),
        ("compare --load 0.5", "--task queue"),
        ("compare --task queue --vary load=0.1,0.2 --figure a.pdf --against delay", "delay_ms"),
    ],
)
def test_the_commands_name_what_is_wrong(cli, arguments, cause):
    code, _, errors = cli(*arguments.split())
    assert code == 2
    assert cause in errors


def test_a_trace_must_say_how_long_its_frames_are():
    for more in ({}, {"arrival_times_s": np.arange(99) / 99}):
        with pytest.raises(InputError, match="give frame_duration_s"):
            gym.make(QUEUE_ID, trace=9 * rayleigh(60, 4, 2, 2), **more)

    def delays_ms(**settings):
        env = queue(trace=9 * rayleigh(60, 4, 2, 2), axes="time,subcarrier,rx,tx", **settings)
        return mxl_agents.evaluate(mxl_agents.make("empty-queue", env), env, seeds=[0]).queue["delay_ms"]

    np.testing.assert_allclose(delays_ms(), 5 * delays_ms(frame_duration_s=1e-3))


@pytest.mark.parametrize(
    ("settings", "is_stored"),
    [
        ({"load": 0.6, "buffer_frames": 20, "holding_cost": 1 / 80, "traffic": "poisson"}, True),
        ({"load": 0.5}, False),
        ({"traffic": "bursty"}, False),
        ({"arrivals": [0.6] * 200}, False),
        ({"focal": 1}, False),
    ],
)
def test_the_stored_tuning_serves_the_default_traffic_however_it_is_spelled(settings, is_stored):
    assert is_tuned_for(build_world(task="queue", **settings)) == is_stored
