"""The cells task's environment against literal formulas, on links that the tests know."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from scipy.special import j0

import mxl_gym
from helpers import CELLS_ID, FEW_CELLS, rayleigh
from mxl_gym import InputError
from mxl_gym.control import block_error_rate, mcs_table

CONTROLS = ("power", "schedule", "covariances")
STATION_OF = [2, 0, 3, 0, 2, 0, 3]  # in no order, and the second station serves nobody
SUBBAND_HZ = 1.08e6


def make(**settings):
    return gym.make(CELLS_ID, **FEW_CELLS | settings).unwrapped


def some_links(frames, n=1, m=1, count=5):
    links = rayleigh(frames, 7, 4, count, n, m)
    links[:, range(7), STATION_OF] *= 6
    return links


def on_links(links, station_of=STATION_OF, **settings):
    given = {"axes": "time,receiver,transmitter,subcarrier,rx,tx", "noise_power": 1, "station_power_w": 10.0}
    return gym.make(CELLS_ID, trace=links, station_of=station_of, **given | settings).unwrapped


def played(env, frames=None, level=None, seed=0):
    """Infos, rewards, and the observation before each frame. Actions are random ones, or all at one level."""
    observation, steps = env.reset(seed=seed)[0], []
    env.action_space.seed(1)
    for _ in range(frames or env.world.episode_frames):
        action = env.action_space.sample() if level is None else np.full(env.action_space.shape, level)
        following, reward, _, _, info = env.step(action)
        steps.append(info | {"observation": observation, "action": action, "reward": reward})
        observation = following
    return {key: np.array([step[key] for step in steps]) for key in steps[0]}


def literal_sinrs(links, covariances, station_of=STATION_OF):
    """(frame, user, K, N), descending: the eigenvalues of W^-1 H Q H^H."""
    through = links[:, :, station_of]
    received = through @ covariances[:, None] @ through.conj().mT
    signals = np.einsum("tuuknm->tuknm", received)
    noises = np.eye(links.shape[-2]) + received.sum(axis=2) - signals
    return -np.sort(-np.linalg.eigvals(np.linalg.solve(noises, signals)).real)


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize(("n", "m", "count"), [(1, 1, 1), (2, 3, 11), (3, 1, 5)])
def test_shannon_throughput_and_the_reward_are_their_formulas(control, n, m, count):
    links = some_links(6, n, m, count)
    frames = played(on_links(links, control=control, link="shannon"))
    expected_bps = SUBBAND_HZ * np.log2(1 + literal_sinrs(links, frames["covariance"])).sum(axis=(2, 3))
    np.testing.assert_allclose(frames["throughput_bps"], expected_bps, rtol=1e-7, atol=1e-3)
    assert frames["reward"].sum() == pytest.approx(np.log1p(1e-3 * expected_bps.sum(axis=0)).mean(), rel=1e-6)
    assert (frames["station"] == STATION_OF).all()
    assert (
        max(frames["power_w"][:, np.equal(STATION_OF, own)].sum(axis=1).max() for own in range(4))
        <= 10 + 1e-9
    )
    assert (frames["mcs"] == -1).all()


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3)])
def test_under_power_a_station_beams_to_its_proportionally_fair_user(n, m):
    links, own = some_links(8, n, m), (slice(None), range(7), STATION_OF)
    frames = played(on_links(links, link="shannon", csi="current"))
    levels = frames["action"].reshape(8, 4, 5).astype(float)
    asked_w = 2.0 * np.where(levels > 0, 5**levels, 1 + levels) * np.c_[[1, 0, 1, 1]]
    powers_w = asked_w / np.maximum(asked_w.sum(axis=-1, keepdims=True) / 10, 1)
    heard = np.mean(np.abs(links) ** 2, axis=(-2, -1)) * powers_w[:, None]
    _, strengths, beams = np.linalg.svd(links[own])
    rates = np.log1p(strengths[..., 0] ** 2 * powers_w[:, STATION_OF] / (1 + heard.sum(axis=2) - heard[own]))
    so_far = frames["delivered_bits"] - 1e-3 * frames["throughput_bps"]
    metrics = rates / (1 + so_far[..., None])
    best = np.array([metrics[:, np.equal(STATION_OF, station)].max(axis=1) for station in STATION_OF])
    served_w = (metrics == best.swapaxes(0, 1)) * powers_w[:, STATION_OF]
    expected = served_w[..., None, None] * beams[..., 0, :, None].conj() * beams[..., 0, None, :]
    np.testing.assert_allclose(frames["covariance"], expected, atol=1e-7)


def test_each_kind_of_action_plays_what_was_encoded():
    links, rng = some_links(1, 2, 3), np.random.default_rng(0)
    powers_w = rng.dirichlet(np.ones(6), 4)[:, :5] * 10 * (rng.random((4, 5)) < 0.7) * np.c_[[1, 0, 1, 1]]
    users = np.array([[1, 5, -1, 3, 1], [-1] * 5, [4, 0, 0, -1, 4], [-1, 6, 2, 2, -1]])
    roots = rayleigh(7, 5, 3, 1) / 3

    def covariances(control, choice):
        env = on_links(links, control=control)
        env.reset(seed=0)
        assert env.encode(choice) in env.action_space
        return env.step(env.encode(choice))[4]["covariance"]

    spent_w = np.eye(4)[STATION_OF].T @ np.einsum("ukii->uk", covariances("power", powers_w)).real
    np.testing.assert_allclose(spent_w, powers_w, atol=1e-5)
    assert (spent_w[powers_w == 0] == 0).all()
    is_served = users[STATION_OF] == np.c_[:7]
    np.testing.assert_allclose(np.einsum("ukii->uk", covariances("schedule", users)), 2.0 * is_served)
    np.testing.assert_allclose(
        covariances("covariances", roots @ roots.conj().mT), roots @ roots.conj().mT, atol=1e-5
    )
    for control, choice, words in (
        ("power", 3 * powers_w, "would spend"),
        ("power", -powers_w, "at least 0"),
        ("power", powers_w.T, "shape"),
        ("schedule", users[::-1], "another's"),
        ("schedule", users + 9, "up to 6"),
        ("covariances", 4 * roots @ roots.conj().mT, "together"),
    ):
        with pytest.raises(InputError, match=words):
            covariances(control, choice)


def flat_cell(sinr_db, frames, **settings):
    """One user with that SINR on each of 3 subbands."""
    links = np.full((1, 1, 1, 3, 1, 1), np.sqrt(10 ** (sinr_db / 10)), complex)
    return on_links(links, [0], station_power_w=3.0, episode_frames=frames, csi="current", **settings)


@pytest.mark.parametrize(("table", "sinr_db"), [(1, 3.1), (1, 17.2), (2, 9.6), (2, 22.4)])
def test_the_mcs_is_the_highest_that_meets_the_target_and_fails_as_often_as_it_should(table, sinr_db):
    env = flat_cell(
        sinr_db, 1200, mcs_table=table, target_bler=0.8, outer_step_db=0, subcarrier_spacing_hz=2e4
    )
    frames, efficiencies = played(env, level=0.0), np.prod(mcs_table(table), axis=0)
    chances = block_error_rate(sinr_db, range(len(efficiencies)), 60 * efficiencies, table)
    mcs = np.flatnonzero(chances <= 0.8).max()
    assert (frames["mcs"] == mcs).all()
    assert 1 - frames["acknowledged"].mean() == pytest.approx(chances[mcs], abs=0.045)
    np.testing.assert_allclose(frames["throughput_bps"], frames["acknowledged"] * 6e4 * efficiencies[mcs])


def test_a_block_spans_its_layers_and_subbands():
    links = np.zeros((1, 1, 1, 3, 2, 3), complex)
    links[..., 0, 0], links[..., 1, 1] = 30.0, 20.0
    env = on_links(links, [0], control="covariances", csi="current")
    for ranks, layers in (([1, 0, 0], 1), ([2, 1, 0], 3), ([3, 3, 2], 6)):  # a user has two antennas
        env.reset(seed=0)
        info = env.step(env.encode([[np.diag(np.arange(3) < rank) * 1.1 for rank in ranks]]))[4]
        assert info["mcs"][0] >= 26
        assert info["throughput_bps"][0] == pytest.approx(
            layers * SUBBAND_HZ * np.prod(mcs_table(), 0)[info["mcs"][0]]
        )


@pytest.mark.parametrize("target", [0.03, 0.3])
def test_the_outer_loop_settles_at_its_target_where_reports_mislead(target):
    settings = {"speed_kmh": 12, "csi": "last", "cells": 1, "station_power_w": 0.1, "episode_frames": 2000}
    shares = []
    for step_db in (0.5, 0.0):
        frames = played(make(**settings, target_bler=target, outer_step_db=step_db), level=0.0, seed=2)
        shares.append(1 - frames["acknowledged"][500:].sum() / (frames["mcs"][500:] >= 0).sum())
    assert shares[0] == pytest.approx(target, rel=0.15)
    assert shares[1] > 1.3 * target


@pytest.mark.parametrize("link", ["mcs", "shannon"])
@pytest.mark.parametrize(
    ("csi", "control"), [("forecast", "power"), ("last", "schedule"), ("forecast", "covariances")]
)
def test_nothing_reads_a_channel_that_has_not_been_reported(link, csi, control):
    links = some_links(20, 2, 3)
    other = np.concatenate([links[:12], 0.1 * links[:7:-1][:8]])
    settings = {
        "feedback_delay_frames": 3,
        "estimation_error": 0.2,
        "link": link,
        "csi": csi,
        "control": control,
    }
    first, second = (played(on_links(own, **settings)) for own in (links, other))
    assert not np.array_equal(first["throughput_bps"][12], second["throughput_bps"][12])
    for key in ("observation", "covariance", "mcs"):  # frame 12 is reported before frame 16
        np.testing.assert_array_equal(first[key][:16], second[key][:16])
    assert not np.array_equal(first["observation"][16], second["observation"][16])


def test_the_last_report_is_each_users_late_link_with_its_error():
    links, delays = some_links(60, 2, 3), [0, 1, 2, 3, 4, 5, 9]
    errors, antennas = np.array([0, 0, 0, 0.1, 0.2, 0.3, 0.4]), [2, 1, 2, 2, 1, 2, 2]
    env = on_links(
        links, csi="last", feedback_delay_frames=delays, estimation_error=errors, rx_antennas=antennas
    )
    seen = env.decode(played(env)["observation"]).links
    for u, (delay, error, n) in enumerate(zip(delays, errors, antennas, strict=True)):
        assert not seen[: delay + 1, u].any()
        assert not seen[:, u, :, :, n:].any()
        true = links[: 59 - delay, u, :, :, :n]
        misses = (seen[delay + 1 :, u, :, :, :n] - true) / np.sqrt(
            np.mean(np.abs(true) ** 2, (2, 3, 4), keepdims=True)
        )
        assert np.sqrt(np.mean(np.abs(misses) ** 2)) == pytest.approx(error, rel=0.04, abs=1e-5)
        assert abs(np.mean(misses[1:] * misses[:-1].conj())) <= 0.06 * error**2 + 1e-9


@pytest.mark.parametrize("speed_kmh", [3, 15])
def test_the_forecast_misses_as_little_as_wieners_and_knows_it(speed_kmh, tmp_path):
    env = make(speed_kmh=speed_kmh, tx_antennas=3, users_per_cell=8, episode_frames=200, profile="etu")
    mxl_gym.export_episode(env, tmp_path / "links.npz", 0)
    links, seen = np.load(tmp_path / "links.npz")["links"][100:], env.decode(played(env)["observation"][100:])
    powers = np.mean(np.abs(links) ** 2, axis=(0, 3, 4, 5))
    missed = np.mean(np.mean(np.abs(seen.links - links) ** 2, axis=(0, 3, 4, 5)) / powers)
    turn, lags = 2 * np.pi * speed_kmh / 3.6 * 3.5e9 / 3e8 * 1e-3, np.arange(16)
    wanted = j0(turn * (5 + lags))
    least = 1 - wanted @ np.linalg.solve(j0(turn * (lags[:, None] - lags)) + 10**-1.5 * np.eye(16), wanted)
    assert missed == pytest.approx(least, rel=0.15)
    assert np.mean(seen.variances / powers) == pytest.approx(missed, rel=0.15)


def test_an_observation_holds_the_bits_that_are_known_and_the_outer_loop():
    env = on_links(some_links(30), feedback_delay_frames=2, target_bler=0.2, outer_step_db=0.8)
    frames = played(env)
    seen, has_block = env.decode(frames["observation"]), frames["mcs"] >= 0
    steps_db = has_block * np.where(frames["acknowledged"], 0.2, -0.8)
    np.testing.assert_allclose(seen.offsets_db[3:], steps_db.cumsum(axis=0)[:-3], atol=1e-5)
    subbands = np.count_nonzero(frames["covariance"], axis=(2, 3, 4))
    expected = 0.8 * has_block * subbands * 1080 * np.prod(mcs_table(), axis=0)[frames["mcs"]]
    known = frames["delivered_bits"][:-3] + expected[1:-2] + expected[2:-1]
    np.testing.assert_allclose(seen.known_bits[3:], known, rtol=1e-5, atol=1e-3)
    assert seen.frames.tolist() == list(range(30))


@pytest.mark.parametrize("control", CONTROLS)
def test_every_interface_plays_the_same_episode(control):
    settings = FEW_CELLS | {"control": control, "tx_antennas": 4}
    frames = played(make(**settings), 7, seed=4)
    vector = gym.make_vec(CELLS_ID, 3, threads=2, **settings)
    shared = mxl_gym.SharedVectorEnv(1, task="cells", reward="own", **settings)
    game = mxl_gym.parallel_env(task="cells", **settings)
    seen = vector.reset(seed=3)[0][1], shared.reset(seed=4)[0].ravel(), game.reset(seed=4) and game.state()
    for observation, action, reward, loss in zip(
        *map(frames.get, ("observation", "action", "reward", "loss")), strict=True
    ):
        np.testing.assert_array_equal(seen, [observation] * 3)
        of_vector, of_rows = vector.step(np.array([action] * 3)), shared.step(action.reshape(2, -1))
        of_game = game.step(dict(zip(["station_0", "station_1"], action.reshape(2, -1), strict=True)))
        assert [of_vector[1][1], *of_game[1].values()] == pytest.approx([reward] * 3)
        np.testing.assert_allclose(of_rows[1], -loss.reshape(2, 3).mean(axis=1))
        np.testing.assert_array_equal(
            [of_rows[4]["loss"][1], of_game[4]["station_1"]["loss"]], [loss[3:]] * 2
        )
        seen, vector = (of_vector[0][1], of_rows[0].ravel(), game.state()), pickle.loads(pickle.dumps(vector))


def test_a_station_decodes_its_own_users_and_numbers_the_stations_from_itself():
    env = on_links(some_links(5, 2, 3))
    observation = played(env)["observation"][-1]
    whole, own = env.decode(observation), env.seat.seats[2].decode(env.seat.split_observation(observation)[2])
    np.testing.assert_array_equal(own.gains(), whole.gains()[[0, 4]][:, [2, 3, 0, 1]])
    np.testing.assert_array_equal(own.known_bits, whole.known_bits[[0, 4]])
    with pytest.raises(InputError, match="normalised"):
        env.decode(observation - 1)


@pytest.mark.parametrize("control", CONTROLS)
def test_the_ecosystems_checkers_pass(control):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(control=control), skip_render_check=True)
        parallel_api_test(mxl_gym.parallel_env(task="cells", control=control, **FEW_CELLS), 30)


@pytest.mark.parametrize(
    ("control", "value", "words"),
    [
        ("power", np.nan, "NaN"),
        ("covariances", np.inf, "infinite"),
        *(("schedule", value, "from 1 to 3") for value in (4, -1, 0.5)),
    ],
)
def test_an_invalid_action_leaves_the_episode_as_it_was(control, value, words):
    env = make(control=control)
    played(env, 6)
    twin, good = copy.deepcopy(env), env.action_space.sample()
    with pytest.raises(InputError, match=words):
        env.step(np.append(good[1:], value))
    with pytest.raises(InputError, match="shape"):
        env.step(good[1:])
    np.testing.assert_equal(env.step(good), twin.step(good))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"control": "beams"}, "control"),
        ({"mcs_table": 3}, "mcs_table"),
        ({"target_bler": 10}, "target_bler"),
        ({"link": "shannon", "target_bler": 0.2}, "no effect with link='shannon'"),
        ({"csi": "current", "estimation_error": 0.1}, "estimation_error has no effect"),
        ({"projection": "euclidean"}, "projection has no effect"),
        ({"feedback": "prices"}, "does not model feedback"),
        ({"target_nats": 3}, "target_nats has no effect"),
        ({"target_kbps": 300}, "target_kbps has no effect|target_nats has no effect"),
        ({"update_probability": 0.5}, "does not model update_probability"),
        ({"max_power_dbm": 30}, "does not model max_power_w"),
        ({"scenario": "dense"}, "needs a downlink"),
        ({"weights": 2}, "sum-rate task"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        gym.make(CELLS_ID, **settings)


def test_stations_cannot_be_left_to_play_by_themselves():
    with pytest.raises(InputError, match="no station plays by itself"):
        mxl_gym.Episodes(make(), seats=[1])


def test_the_subbands_lie_side_by_side_however_many_they_are():
    env = make(subcarriers=13)
    env.reset(seed=0)
    np.testing.assert_allclose(np.diff(env.world.channels.offsets_hz[0]), [SUBBAND_HZ] * 12)


def test_the_picture_and_the_text_show_the_throughputs_so_far():
    env = make(render_mode="ansi", link="shannon")
    mbps = played(env)["throughput_bps"].mean(axis=0) / 1e6
    assert f"team score {np.exp(np.log(mbps).mean()):.3f}" in env.render()
    assert all(f" {own:.3g}\n" in env.render() for own in mbps)
    env = on_links(some_links(2), render_mode="rgb_array")
    env.reset(seed=0)
    opening = env.render()
    env.step(env.action_space.sample())
    assert (env.render() != opening).any()
