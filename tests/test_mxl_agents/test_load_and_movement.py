"""Agents and measures under file traffic, and where stations hand over."""

from collections import deque

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
import mxl_gym
from helpers import CELLS_ID, FEW_CELLS, SUM_RATE_ID, TEAM_ID, Constant, play
from mxl_agents import Comparison, compare, evaluate, layers, make
from mxl_agents.tasks.cells import CELL_AGENTS
from mxl_gym import InputError
from mxl_gym.control import wmmse

FILES = FEW_CELLS | {"traffic": "files", "file_kbit": 60, "episode_frames": 60}
MOVING = {"moving": True, "speed_kmh": 1000.0, "frame_duration_s": 0.02, "episode_frames": 25}
SHARED = MOVING | {"layout": "downlink", "cells": 2, "cell_radius_m": 60.0, "users_per_cell": 2}
SHARED |= {"station_power_w": 1.0, "subcarriers": 2, "rx_antennas": 1, "handover_time_s": 0.0}


def followed_files(frames, file_bits):
    """Each file's frames in its buffer and the bits that it got, by following one bit after another."""
    files, last = [], len(frames["loss"])
    for arrived, delivered in zip(frames["arrived_bits"].T, frames["delivered_bits"].T, strict=True):
        line = deque()
        for frame, bits in enumerate(np.diff(delivered, prepend=0)):
            while bits:
                line[0][1] += (taken := min(bits, file_bits - line[0][1]))
                bits -= taken
                if line[0][1] == file_bits:
                    files.append((frame - line.popleft()[0], file_bits))
            line.extend([frame, 0] for _ in range(int(arrived[frame] / file_bits)))
        files += [(last - frame, bits) for frame, bits in line]
    return np.transpose(files)


def test_the_score_and_the_measures_are_those_of_the_files_followed_one_by_one():
    env = gym.make(CELLS_ID, **FILES | {"frame_duration_s": 2e-3, "load_mbps": 25})
    result = evaluate("proportional-fair", env, range(3))
    for seed in range(3):
        waits, bits = followed_files(play(env, seed, agent=make("proportional-fair", env)), 60_000)
        assert 0 < np.count_nonzero((bits > 0) & (bits < 60_000)) < np.count_nonzero(bits < 60_000)
        expected = {
            "delay_p95_ms": 2 * np.quantile(waits, 0.95, method="inverted_cdf"),
            "perceived_mbps": np.mean(bits / (2e-3 * waits)) / 1e6,
            "unfinished_share": np.mean(bits < 60_000),
        }
        assert {name: result.measures[name][seed] for name in expected} == pytest.approx(expected)
        assert result.score[seed] == pytest.approx(2 * waits.mean())
    assert result.sign == 1


def test_starving_the_files_gains_nothing():
    env = gym.make(CELLS_ID, **FILES)
    silent, loud = (evaluate(Constant(level, 10), env, range(5)) for level in (-1.0, 0.0))
    assert (silent.score > loud.score).all()
    assert (silent.measures["unfinished_share"] == 1).all()
    assert not silent.measures["perceived_mbps"].any()
    with pytest.raises(InputError, match="no file"):
        evaluate(Constant(0.0, 10), gym.make(CELLS_ID, **FILES, load_mbps=1e-4), range(2))


def test_pricing_has_under_three_quarters_of_the_delay_of_proportional_fair():
    env = gym.make(CELLS_ID, traffic="files")
    pricing, fair = (
        evaluate(name, env, range(4)).score.mean() for name in ("cell-pricing", "proportional-fair")
    )
    assert pricing < 0.75 * fair


@pytest.mark.parametrize("control", ["power", "schedule"])
def test_weights_see_the_queues_and_leave_the_stations_picks_alone(control):
    env = gym.make(CELLS_ID, **FILES, control=control, load_mbps=30)
    agent = make("cell-pricing:pressure=0.7", env)
    seen = env.unwrapped.decode(play(env, agent=agent)["observation"][10:])
    urgencies = (seen.backlog_bits > 0) * (1 + seen.backlog_bits / 60_000) ** 0.7
    weights, own = (values.reshape(-1, 2, 3) for values in (agent.weights(seen), seen.weights))
    np.testing.assert_allclose(weights.max(axis=-1), urgencies.reshape(-1, 2, 3).max(axis=-1))
    if control == "power":
        np.testing.assert_allclose(weights * own.sum(-1, keepdims=True), own * weights.sum(-1, keepdims=True))
    else:
        np.testing.assert_allclose(weights.reshape(-1, 6), urgencies)


def test_round_robin_skips_empty_buffers():
    env = gym.make(CELLS_ID, **FILES | {"control": "schedule", "link": "shannon", "load_mbps": 20})
    frames = play(env, agent=make("round-robin", env))
    has_bits = frames["backlog_bits"][:-1] > 0
    subbands = (frames["covariance"][1:, ..., 0, 0].real > 0).sum(axis=-1)
    assert 0.1 < has_bits.mean() < 0.9
    np.testing.assert_array_equal(subbands > 0, has_bits)
    np.testing.assert_array_equal(subbands.reshape(-1, 2, 3).sum(-1), 5 * has_bits.reshape(-1, 2, 3).any(-1))


@pytest.mark.parametrize(
    "more", [{"control": "power"}, {"control": "schedule"}, {"control": "covariances", "tx_antennas": 2}]
)
def test_every_agent_plays_files_and_handovers_alike_in_a_batch_and_alone(more):
    env = gym.make(
        CELLS_ID, **FILES | MOVING | more | {"file_kbit": 400, "load_mbps": 5, "rx_antennas": [1, 2] * 3}
    )
    silent = evaluate(
        Constant(-1 * (more["control"] != "schedule"), env.action_space.shape[0]), env, range(2)
    )
    for name in CELL_AGENTS[more["control"] == "power" :]:
        result, frames = evaluate(name, env, range(2)), play(env, 1, agent=make(name, env))
        assert result.loss[1] == pytest.approx(frames["loss"].mean()), name
        assert result.score.mean() < 0.9 * silent.score.mean(), name
        assert result.measures["handovers"][1] == np.count_nonzero(np.diff(frames["station"], axis=0)) > 0


def test_a_station_plays_its_own_places_and_the_shared_reward_counts_each_user_once():
    settings = FILES | MOVING | {"file_kbit": 400}
    env, game = gym.make(CELLS_ID, **settings), mxl_gym.parallel_env(task="cells", **settings)
    results = mxl_agents.evaluate_game(
        [make("proportional-fair", game, seat) for seat in range(2)], game, [0]
    )
    frames = play(env, spread=0.0)
    assert np.mean([result.loss for result in results]) == pytest.approx(frames["loss"].mean())
    rows = mxl_agents.make_vec_env(1, task="cells", shared=True, reward="score", **settings)
    rows.seed_each([0, 0])
    rows.reset()
    rewards = [rows.step(np.zeros((2, 5)))[1][0] for _ in range(25)]
    np.testing.assert_allclose(rewards, -frames["loss"].sum(axis=1) / (2 * 16 / 400), rtol=1e-6)


def test_results_with_files_are_stored_and_vary_draws_delay_against_load(tmp_path):
    env = gym.make(CELLS_ID, **FILES | MOVING)
    curves = mxl_agents.vary("load_mbps", [1, 20], ["proportional-fair"], env, range(4), tune=False, jobs=1)
    axes = curves.plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("load of a cell (Mbit/s)", "delay (ms)")
    light, heavy = (found.results["proportional-fair"].score.mean() for found in curves.comparisons)
    assert [light, heavy] in [line.get_ydata().tolist() for line in axes.lines]
    assert light < heavy / 2
    curves.comparisons[1].save(tmp_path)
    assert str(Comparison.load(tmp_path)) == str(curves.comparisons[1])
    assert "handovers" in str(curves.comparisons[1])
    with pytest.raises(InputError, match="traffic"):
        compare([("proportional-fair", gym.make(CELLS_ID, **FEW_CELLS | MOVING))], env, range(2), tune=False)


def test_vary_shows_handovers_only_where_users_move_and_refuses_to_mix_scores():
    env = gym.make(CELLS_ID, **FEW_CELLS | MOVING)
    report = mxl_agents.vary("moving", [False, True], [], env, range(2), tune=False, jobs=1).report()
    still, moving = (row[report.header.index("handovers")] for row in report.rows)
    assert (still, float(moving.split()[0]) > 0) == ("-", True)
    with pytest.raises(InputError, match="what the score means"):
        mxl_agents.vary("traffic", [None, "files"], [], env, range(2))


def test_pressure_is_tuned_only_where_there_are_queues():
    for settings in (FEW_CELLS, FILES | {"episode_frames": 12}):
        found = mxl_agents.tune("cell-pricing", gym.make(CELLS_ID, **settings), episodes=2)
        assert ("pressure" in found) == ("traffic" in settings)


def test_the_projection_layer_keeps_the_budgets_of_each_frame_s_stations():
    env = gym.make(SUM_RATE_ID, scenario="mobile", **SHARED)
    frames, team = play(env, agent=make("full-power", env)), mxl_gym.team_of(env)
    actions, nominal_w = np.tile(np.eye(1, 9), (25, 4)), frames["nominal_power_w"]
    played = layers.covariances(actions, team, nominal_w, frames["station"])
    np.testing.assert_allclose(played, frames["covariance"], atol=1e-9)
    assert np.ptp(frames["power_w"], axis=0).max() > 0.01
    with pytest.raises(InputError, match="give station_of"):
        layers.covariances(actions, team, nominal_w)


def test_wmmse_solves_for_the_stations_of_each_episode():
    env = gym.make(SUM_RATE_ID, scenario="mobile", csi="current", **SHARED)
    agent, stations = make("wmmse", env), env.unwrapped.seat.stations
    frames = play(env, agent=agent)
    seen = env.unwrapped.decode(frames["observation"][:-1])
    assert len(np.unique(frames["station"], axis=0)) > 2
    for links, station_of, played in zip(seen.links, frames["station"], frames["covariance"], strict=True):
        expected = wmmse(links[None], 1.0, stations=stations.serving(station_of))[0]
        np.testing.assert_allclose(played, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "task_id"),
    [
        *((name, SUM_RATE_ID) for name in ("greedy", "forecast-ascent", "mxl-sum-rate", "learned-sum-rate")),
        *((name, SUM_RATE_ID) for name in ("zero-forcing", "mmse")),
        *((name, TEAM_ID) for name in ("central", "forecast-pricing")),
    ],
)
def test_a_team_agent_plays_handovers_alike_in_a_batch_and_alone(name, task_id):
    own = {"feedback": "links", "target_nats": 3.0} if task_id == TEAM_ID else {"csi": "current"}
    env = gym.make(task_id, scenario="mobile", **SHARED | own)
    result = evaluate(name, env, range(3), best_fixed=name == "central")
    frames = play(env, 2, agent=make(name, env))
    assert result.loss[2] == pytest.approx(frames["loss"].mean(), rel=1e-4)
    assert result.measures["handovers"][2] == frames["handovers"][-1].sum() > 0
    assert name != "central" or (result.oracle_loss < result.loss).all()
