"""Shared stations on every interface, in traces, in exports and in pictures."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import mxl_gym
from helpers import ID, SUM_RATE_ID, TEAM_ID, play, raw_links, rayleigh
from literal import shared_rates_nats
from mxl_gym import InputError, team_of
from mxl_gym.control import sum_rate

SMALL = {"cells": 3, "users_per_cell": 2, "subcarriers": 5, "episode_frames": 4}
DOWNLINK = SMALL | {"layout": "downlink", "tx_antennas": 4, "rx_antennas": [1, 2] * 3, "station_power_w": 0.7}
UPLINK = SMALL | {"tx_antennas": [2, 1] * 3, "rx_antennas": 4}
SUCCESSIVE = UPLINK | {"decoding": "successive"}
ALL = pytest.mark.parametrize("settings", [DOWNLINK, UPLINK, SUCCESSIVE], ids=["down", "up", "successive"])
GAINS = {"axes": "time,receiver,transmitter", "form": "power", "noise_power": 1}


@ALL
@pytest.mark.parametrize("task_id", [SUM_RATE_ID, TEAM_ID, ID])
def test_the_rates_are_the_literal_ones(settings, task_id):
    env = gym.make(task_id, scenario="dense", **settings)
    links, covariances, infos = raw_links(env, 0, 2)
    expected = shared_rates_nats(links[1], covariances[1], env.unwrapped.world.stations)
    np.testing.assert_allclose(
        infos[1]["rate_nats"], expected[0] if task_id == ID else expected, rtol=1e-6, atol=1e-7
    )
    np.testing.assert_array_equal(infos[1]["station"], 0 if task_id == ID else [0, 0, 1, 1, 2, 2])


def test_under_successive_decoding_a_stations_rates_sum_to_the_log_determinant():
    (links,), (covariances,), (info,) = raw_links(gym.make(SUM_RATE_ID, **SUCCESSIVE), 0, 1)
    heard = links[1] @ covariances @ links[1].conj().mT
    rest = np.eye(4) + heard[[0, 1, 4, 5]].sum(axis=0)
    whitened = np.eye(4) + np.linalg.solve(rest, heard[2] + heard[3])
    assert info["rate_nats"][2:4].sum() == pytest.approx(np.linalg.slogdet(whitened)[1].sum(), rel=1e-8)


@pytest.mark.parametrize("projection", ["scaled", "euclidean", "exponential"])
def test_every_action_stays_within_each_stations_budget(projection):
    env = gym.make(SUM_RATE_ID, projection=projection, **DOWNLINK | {"episode_frames": 20})
    spent_w = play(env, spread=1.0)["power_w"].reshape(20, 3, 2).sum(axis=-1)
    assert spent_w.max() == pytest.approx(0.7, rel=1e-12)


def test_feasible_covariances_are_played_and_an_overdrawn_station_is_refused():
    env = gym.make(SUM_RATE_ID, **DOWNLINK).unwrapped
    env.reset(seed=0)
    played = (
        np.array([0.6, 0.1, 0.0, 0.7, 0.2, 0.2])[:, None, None, None] * np.ones((5, 1, 1)) * np.eye(4) / 20
    )
    np.testing.assert_allclose(env.step(env.encode(played))[4]["covariance"], played, atol=1e-7)
    played[5] *= 3
    with pytest.raises(InputError, match=r"station 2 spend 0\.8 W together"):
        env.encode(played)


@ALL
@pytest.mark.parametrize("csi", ["current", "last"])
def test_the_observation_holds_the_links_and_the_prices(settings, csi):
    env = gym.make(SUM_RATE_ID, csi=csi, **settings)
    links, covariances, _ = raw_links(env, 0, 2)
    team, observations = team_of(env), play(env, frames=2)["observation"]
    np.testing.assert_allclose(team.decode(observations[2 - (csi == "current")]).links, links[1], rtol=1e-4)
    harm = sum_rate(links[1:], covariances[1], stations=team.stations).harm[0]
    for own, seat, expected in zip(team.decode(observations[2]).connections, team.seats, harm, strict=True):
        m = seat.tx_antennas
        np.testing.assert_allclose(own.price, expected[:, :m, :m], atol=1e-3 * np.abs(expected).max() + 1e-4)


@pytest.mark.parametrize("settings", [DOWNLINK, UPLINK], ids=["down", "up"])
def test_estimates_and_absences_are_those_of_each_handset(settings):
    def seen(**changes):
        env = gym.make(SUM_RATE_ID, feedback="rate", **settings, **changes)
        played = play(env)
        return team_of(env).decode(played["observation"][:-1]).own_links, played["active"]

    true, estimated = seen()[0], seen(estimation_error=[0, 0.3, 0, 0, 0, 0])[0]
    errors = np.linalg.norm((estimated - true).reshape(4, 6, 3, -1), axis=-1) / np.linalg.norm(
        true.reshape(4, 6, 3, -1), axis=-1
    )
    np.testing.assert_allclose(errors.mean(axis=(0, 2)), [0, 0.3, 0, 0, 0, 0], atol=0.03)
    assert not estimated[true == 0].any()
    links, active = seen(mean_on_frames=2, mean_off_frames=2)
    np.testing.assert_array_equal(links.any(axis=(2, 3, 4, 5)), active)
    assert not active.all()


def test_a_jammer_hits_all_who_share_the_focal_receiver():
    env = gym.make(TEAM_ID, jammer_to_noise_db=50, focal=3, **UPLINK)
    (links,), (covariances,), (info,) = raw_links(env, 0, 1)
    noise = np.array([1, 1 + 1e5, 1])[:, None] * np.ones(5)
    np.testing.assert_allclose(
        info["rate_nats"], shared_rates_nats(links, covariances, team_of(env).stations, noise), rtol=1e-6
    )


@pytest.mark.parametrize(
    "settings", [DOWNLINK, UPLINK, SUCCESSIVE, UPLINK | {"users_per_cell": 1, "cells": 6}]
)
def test_an_exported_episode_replays(settings, tmp_path):
    env = gym.make(SUM_RATE_ID, **settings)
    mxl_gym.export_episode(env, tmp_path / "episode.npz", seed=5)
    replay = gym.make(SUM_RATE_ID, trace=tmp_path / "episode.npz")
    ours, theirs = play(env, 5), play(replay, 5)
    assert team_of(replay).stations == team_of(env).stations
    np.testing.assert_allclose(theirs["loss"], ours["loss"], rtol=1e-9)
    np.testing.assert_allclose(theirs["observation"][:-1], ours["observation"][:-1], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*Box action spaces")
def test_every_interface_plays_the_same_episode():
    settings = DOWNLINK | {"rx_antennas": 1}
    env = gym.make(TEAM_ID, **settings).unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=1)
    action = np.full(env.action_space.shape, 0.5, np.float32)
    expected = pickle.loads(pickle.dumps(env)).step(action)[4]
    vector, game = (
        gym.make_vec(TEAM_ID, 2, threads=2, **settings),
        mxl_gym.parallel_env(reward="team", **settings),
    )
    shared = mxl_gym.SharedVectorEnv(1, **settings)
    parallel_api_test(game, 5)
    vector.reset(seed=0), game.reset(seed=1), shared.reset(seed=1)
    by_agent = game.step(dict(zip(game.agents, action.reshape(6, -1), strict=True)))[4].values()
    of_vector, of_rows = vector.step(np.array([action] * 2))[4], shared.step(action.reshape(6, -1))[4]
    for key in ("loss", "station"):
        for found in (of_vector[key][1], of_rows[key], [info[key] for info in by_agent]):
            np.testing.assert_array_equal(found, expected[key])


def test_an_own_task_knows_each_connections_station():
    class FirstCell(mxl_gym.Task):
        name, team = "first-cell", True

        def loss(self, frame):
            return -frame["rate_nats"] * (frame["station"] == 0)

    played = play(mxl_gym.TaskEnv(task=FirstCell(), **DOWNLINK))
    np.testing.assert_array_equal(played["loss"], -played["rate_nats"] * [1, 1, 0, 0, 0, 0])
    assert played["power_w"][:, :2].sum(axis=1).max() <= 0.7 + 1e-12


def test_without_shared_stations_the_station_is_the_cell():
    env = gym.make(SUM_RATE_ID, scenario="downlink")
    np.testing.assert_array_equal(env.reset(seed=0)[1]["station"], env.unwrapped.drop.cells)


def test_a_trace_of_gains_is_played_as_its_stations_send():
    gains = np.abs(rayleigh(3, 5, 2)) ** 2
    env = gym.make(
        SUM_RATE_ID, trace=gains, station_of=[1, 0, 1, 0, 1], connections="1:", station_power_w=10, **GAINS
    )
    env.reset(seed=0)
    info, own, foreign = (
        env.step(np.ones(8))[4],
        gains[0, range(1, 5), [0, 1, 0, 1]],
        gains[0, range(1, 5), [1, 0, 1, 0]],
    )
    np.testing.assert_allclose(info["rate_nats"], np.log1p(5 * own / (1 + 5 * own + 10 * foreign)))
    assert info["station"].tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("shape", "settings", "of", "is_uplink"),
    [
        ((3, 1), {"station_power_w": 1}, (0, 0, 0), False),
        ((1, 3), {"decoding": "successive"}, (0, 0, 0), True),
        ((2, 3), {"station_of": [1, 0, 1]}, (1, 0, 1), True),
        ((3, 2), {"station_of": [1, 0, 1]}, (1, 0, 1), False),
        ((2, 3), {"serving": [1, 0, 1], "decoding": "successive"}, (1, 0, 1), True),
        ((3, 3), {"station_of": [0, 0, 2], "station_power_w": 1}, (0, 0, 2), False),
    ],
)
def test_a_traces_shape_and_settings_say_which_end_the_stations_are(shape, settings, of, is_uplink):
    world = mxl_gym.build_world(trace=np.ones((2, *shape)), task="sum-rate", **settings, **GAINS)
    assert (world.stations.of, world.stations.is_uplink, world.link_shape[:2]) == (of, is_uplink, shape)


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((4, 2), {"station_power_w": 1}, "give each receiver's with station_of"),
        ((1, 3), {"station_power_w": 1}, "makes its 3 transmitters the stations"),
        ((4, 2), {"station_of": [0, 1, 2, 0]}, "one of the 2 transmitters for each of 4 receivers"),
        ((2, 2), {"station_of": [1, 0]}, "could be either end"),
        ((4, 4), {"station_of": [0, 0, 1, 1], "station_power_w": 1}, "only the first 2 of 4 transmitters"),
        ((2, 3), {"station_of": [0, 0, 1], "serving": [0, 0, 1]}, "not both"),
        ((1, 3), {"decoding": "successive", "station_power_w": 1}, "is for a downlink"),
    ],
)
def test_a_trace_whose_stations_are_unclear_is_refused(shape, settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(SUM_RATE_ID, trace=np.ones((2, *shape)), **settings, **GAINS)


def test_the_observation_grows_in_proportion_to_the_users():
    few, many = (team_of(mxl_gym.build_world(task="sum-rate", users_per_cell=users)) for users in (2, 20))
    assert many.observation_size == 10 * few.observation_size


def test_the_text_and_the_picture_show_the_stations():
    settings = {
        "layout": "downlink",
        "users_per_cell": 1,
        "sectors": 3,
        "wrap_around": True,
        "station_power_w": 2,
    }
    text, picture = (
        gym.make(SUM_RATE_ID, render_mode=mode, **settings).unwrapped for mode in ("ansi", "rgb_array")
    )
    for env in (text, picture):
        env.reset(seed=0)
        env.step(np.ones(env.action_space.shape))
    assert f"the stations spend {'2 ' * 21}W, of 2 W each" in text.render()
    picture.render()
    lines = picture._renderer._picture._axes["network"].lines[1::2]
    lengths_km = [np.linalg.norm(np.diff(line.get_xydata(), axis=0)) for line in lines]
    assert len(lengths_km) == 21
    assert max(lengths_km) <= 0.1 * 7**0.5  # to the nearest image
