"""Agents, oracles and layers at shared stations, and the agents of matrix links."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import mxl_agents
from helpers import ID, SUM_RATE_ID, TEAM_ID, play, rayleigh
from mxl_agents import SUM_RATE_AGENTS, difference, evaluate, layers
from mxl_agents.learned.policy_files import shipped_path
from mxl_gym import InputError, build_world, seat_of, team_of

SMALL = {"cells": 2, "users_per_cell": 2, "subcarriers": 3, "episode_frames": 4}
DOWNLINK = SMALL | {
    "layout": "downlink",
    "tx_antennas": 4,
    "rx_antennas": [1, 2, 1, 1],
    "station_power_w": 0.7,
}
UPLINK = SMALL | {"tx_antennas": [2, 1, 2, 2], "rx_antennas": 3}
SUCCESSIVE = UPLINK | {"decoding": "successive"}
ONE_STATION = {"axes": "time,receiver,tx", "noise_power": 1, "station_power_w": 10}


def result(name, world, seeds):
    return evaluate(mxl_agents.make(name, world), world, seeds)


@pytest.mark.parametrize("settings", [DOWNLINK, SUCCESSIVE], ids=["down", "successive"])
@pytest.mark.parametrize(
    "changes", [{}, {"csi": "last", "subcarrier_cap_w": [0.01, 0.1, 1], "max_power_w": 0.3}]
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_sum_rate_agent_asks_for_no_more_than_a_station_has(settings, changes):
    env = gym.make(SUM_RATE_ID, **settings, **changes)
    observations, team = play(env)["observation"], team_of(env)
    for name in SUM_RATE_AGENTS:
        agent = mxl_agents.make(name, env)
        memory = agent.start(team.decode(observations[:1]))
        for feedback in map(team.decode, observations[:, None]):
            covariances = agent.covariances(feedback, memory)
            team.encode(covariances.round(14), feedback.nominal_power_w, check=True)
            assert covariances.any(), name


def test_full_power_shares_a_stations_budget_equally():
    env = gym.make(SUM_RATE_ID, **DOWNLINK)
    np.testing.assert_allclose(
        play(env, agent=mxl_agents.make("full-power", env))["power_w"], 0.35, rtol=1e-5
    )


@pytest.mark.slow
def test_one_station_with_four_antennas_and_four_users_gives_the_published_rates():
    channels = rayleigh(1000, 4, 4)
    env = gym.make(SUM_RATE_ID, trace=channels, episode_frames=1, **ONE_STATION)
    found = [result(name, env, range(1500)).score.mean() for name in ("wmmse", "mmse", "zero-forcing")]
    assert found == pytest.approx(
        [9.8, 8.2, 6.05], abs=0.15
    )  # the last is 4 E log2(1 + 2.5 x) for x ~ Exp(1)


def test_mmse_at_a_station_is_the_regularised_inverse_with_one_scale():
    env = gym.make(SUM_RATE_ID, trace=(channels := rayleigh(2, 3, 4)), **ONE_STATION)
    beams = channels[0].conj().T @ np.linalg.inv(channels[0] @ channels[0].conj().T + 3 / 10 * np.eye(3))
    expected = np.einsum("iu,ju->uij", beams, beams.conj()) * 10 / np.vdot(beams, beams)
    np.testing.assert_allclose(
        play(env, agent=mxl_agents.make("mmse", env))["covariance"][0, :, 0], expected, atol=1e-5
    )


def test_zero_forcing_nulls_a_stations_own_users_where_it_cannot_null_all():
    links = rayleigh(2, 4, 2, 1, 1, 2)
    settings = {"axes": "time,receiver,transmitter,subcarrier,rx,tx", "station_of": [0, 0, 1, 1]}
    env = gym.make(SUM_RATE_ID, trace=links, **ONE_STATION | settings)
    played = play(env, agent=mxl_agents.make("zero-forcing", env))
    heard = (links[0, :, 0] @ played["covariance"][0, 0] @ links[0, :, 0].conj().mT).real.ravel()
    assert abs(heard[1]) < 1e-5 < heard[[0, 2, 3]].min()
    np.testing.assert_allclose(played["power_w"], 5.0, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "solver", "learned"),
    [({}, 1.065, 1.03), ({"connections": 4, "tx_antennas": 4, "rx_antennas": 1}, 1.07, 1.06)],
)
def test_the_reference_and_the_shipped_layers_reach_their_shares_of_wmmse(settings, solver, learned):
    world = build_world(task="sum-rate", episode_frames=1, **settings)
    wmmse, *ours = (
        result(name, world, range(400)) for name in ("wmmse", "forecast-ascent", "learned-sum-rate")
    )
    shares = [1 + difference(own, wmmse).mean / wmmse.score.mean() for own in ours]
    assert shares[0] > solver
    assert shares[1] > learned


@pytest.mark.slow
def test_training_on_matrix_links_moves_the_layers_past_the_plain_iteration(cli, monkeypatch):
    monkeypatch.setattr("mxl_agents.training.run._CHECKPOINTS", 1)
    options = "--episode-frames 2 --steps 6000 --episodes 2 --keep last --out run"
    assert cli("train", "--algorithm", "learned-sum-rate", *options.split())[0] == 0
    before, after = np.loadtxt("run/learning_curve.csv", delimiter=",", skiprows=1, usecols=1)
    world = build_world(task="sum-rate", episode_frames=1)
    plain = result("forecast-ascent:iterations=16", world, range(200))
    assert after > before
    assert difference(result("run", world, range(200)), plain).mean > 0.001 * plain.score.mean()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [DOWNLINK, SUCCESSIVE], ids=["down", "successive"])
def test_the_teams_central_agent_comes_near_its_local_optimum(settings):
    env = gym.make(
        TEAM_ID, feedback="links", speed_kmh=0, **settings | {"target_nats": 6.0, "episode_frames": 8}
    )
    agent = mxl_agents.make("central:margin=0.001,trend=0", env)
    found = evaluate(agent, env, range(3), record=True).recorded
    np.testing.assert_allclose(found["loss"][:, -1].sum(), found["oracle_loss"][:, -1].sum(), rtol=0.25)
    assert (
        team_of(env).stations.totals(found["oracle_power_w"]).max()
        <= settings.get("station_power_w", 1) + 1e-9
    )


def test_what_does_not_allow_for_a_station_refuses_by_name():
    with pytest.raises(InputError, match="oracle of one connection does not allow for station_power_w"):
        evaluate("uniform", gym.make(ID, **DOWNLINK), range(1))
    with pytest.raises(InputError, match="graph network does not allow for shared stations"):
        mxl_agents.make(shipped_path("learned-sum-rate"), gym.make(SUM_RATE_ID, **DOWNLINK))
    with pytest.raises(InputError, match="station_power_w is shared"):
        layers.covariances(np.zeros(49), seat_of(gym.make(ID, **DOWNLINK)), 1.0)
    with pytest.raises(InputError, match="stations"):
        evaluate(
            mxl_agents.make("wmmse", gym.make(SUM_RATE_ID, **UPLINK)),
            gym.make(SUM_RATE_ID, **SUCCESSIVE),
            [0],
        )


@pytest.mark.parametrize("settings", [DOWNLINK, UPLINK, SUCCESSIVE], ids=["down", "up", "successive"])
def test_the_layers_play_what_the_environment_does(settings):
    env = gym.make(SUM_RATE_ID, **settings).unwrapped
    observation, team = env.reset(seed=0)[0], team_of(env)
    action = torch.tensor(np.random.default_rng(0).uniform(0, 0.9, team.action_size), requires_grad=True)
    info = env.step(action.detach().numpy())[4]

    def rates_nats(action):
        played = layers.covariances(action, team, info["nominal_power_w"])
        return layers.rates(team.decode(observation).links, played, stations=team.stations)

    np.testing.assert_allclose(rates_nats(action).detach(), info["rate_nats"], rtol=1e-4, atol=1e-5)
    rates_nats(action).sum().backward()
    change = 1e-6 * torch.tensor(np.random.default_rng(1).standard_normal(team.action_size))
    slope = (rates_nats(action + change) - rates_nats(action - change)).sum().item() / 2
    assert (action.grad @ change).item() == pytest.approx(slope, rel=1e-2)
