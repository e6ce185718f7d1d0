"""The sum-rate task's rewards and observations, on every face."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test

import mxl_gym
from helpers import SUM_RATE_ID, TEAM_ID, play, rayleigh
from literal import rates_nats
from mxl_gym import InputError
from mxl_gym.control import sum_rate

GAINS = {"axes": "time,receiver,transmitter", "form": "power"}
CASES = {
    "dense": {"connections": 3, "subcarriers": 3},
    "gaussian-ic": {"scenario": "gaussian-ic", "connections": 3},
    "downlink": {"scenario": "downlink", "connections": 3, "cells": 2},
    "d2d": {"scenario": "d2d", "connections": 3},
    "mimo d2d": {
        "scenario": "d2d",
        "connections": 3,
        "subcarriers": 2,
        "tx_antennas": [1, 3, 2],
        "rx_antennas": [2, 1, 2],
    },
    "gain matrices": {"trace": np.abs(rayleigh(6, 3, 3)) ** 2, **GAINS},
}


def make(**settings):
    return gym.make(SUM_RATE_ID, **{"episode_frames": 6} | settings)


def exported_links(env, seed, folder):
    mxl_gym.export_episode(env, folder / "episode.npz", seed)
    return np.load(folder / "episode.npz")["links"]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("csi", ["current", "last"])
def test_observations_hold_the_links_and_the_reward_is_their_weighted_rate(case, csi, tmp_path):
    env, weights = make(csi=csi, weights=[1, 0.5, 2], **CASES[case]), np.array([1, 0.5, 2])
    links, played = exported_links(env, 5, tmp_path), play(env, 5, spread=1.0)
    seen = env.unwrapped.decode(played["observation"]).links
    np.testing.assert_allclose(seen[:-1] if csi == "current" else seen[1:], links, rtol=3e-6)
    assert csi == "current" or not seen[0].any()
    assert all(map(env.observation_space.contains, played["observation"]))
    expected = rates_nats(links, played["covariance"]).clip(max=np.log1p(1e3) if case == "downlink" else None)
    np.testing.assert_allclose(played["rate_nats"], expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(played["loss"], -weights * played["rate_nats"])
    env.reset(seed=5)
    _, reward, _, _, info = env.step(np.ones(env.action_space.shape))
    assert reward == pytest.approx(weights @ info["rate_nats"])


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 2)])
@pytest.mark.parametrize("more", [{}, {"feedback": "links"}, {"feedback_delay_frames": 1}])
def test_last_leaks_nothing_of_the_frame_to_come(shape, more):
    """Two traces that part at frame 4 look alike until that frame has been played."""
    one = rayleigh(8, 3, 3, *shape)
    other = np.concatenate([one[:4], rayleigh(4, 3, 3, *shape, seed=1)])
    # Without these, a trace's scale comes from all of its frames.
    fixed = {
        "nominal_power_w": 0.5,
        "target_nats": 1.0,
        "scenario": {"tolerance": 1.0, "feedback": "rate"},
        "episode_frames": None,
    }
    axes = "time,receiver,transmitter,subcarrier,rx,tx"
    for csi, first_differing in (("last", 5 + more.get("feedback_delay_frames", 0)), ("current", 4)):
        ours, theirs = (
            play(make(trace=own, axes=axes, csi=csi, **fixed, **more))["observation"] for own in (one, other)
        )
        assert np.flatnonzero((ours != theirs).any(axis=1))[0] == first_differing


def test_last_says_nothing_of_an_independent_frame_to_come():
    env = make(scenario="gaussian-ic", csi="last", connections=2, episode_frames=3000)
    played = play(env, spread=1.0)
    seen, own_gains = played["observation"][:-1], np.abs(played["effective_channel"][:, 0].ravel()) ** 2
    sizes = np.abs(seen[:, np.ptp(seen[1:], axis=0) > 1e-6])
    assert np.abs(np.corrcoef(own_gains, sizes.T)[0, 1:]).max() < 0.06
    assert np.abs(np.corrcoef(own_gains[:-1], sizes[1:].T)[0, 1:]).max() > 0.5


@pytest.mark.parametrize("case", ["gaussian-ic", "downlink", "gain matrices"])
@pytest.mark.parametrize("more", [{}, {"csi": "last"}, {"subcarrier_cap_w": 0.3, "sinr_cap_db": 0}])
def test_the_tuned_path_plays_what_the_general_one_does(case, more):
    # A target that moves by nothing is enough to need the general kernel.
    quick, world = make(**CASES[case], **more), mxl_gym.world_of(make(**CASES[case], **more))
    channels = world.channels.rebuilt(world.settings.replace(target_swing=1e-15))
    general = gym.make(SUM_RATE_ID, scenario=world.on(channels).prepared(world.task_object, {}))
    assert (quick.unwrapped.batch.network.is_scalar, general.unwrapped.batch.network.is_scalar) == (
        True,
        False,
    )
    ours, theirs = play(quick, spread=1.5), play(general, spread=1.5)
    for key in ours:
        np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-6, atol=1e-7, err_msg=key)


def test_a_seed_and_its_actions_play_as_in_the_team_task():
    ours, theirs = (play(gym.make(env_id, episode_frames=5), 2) for env_id in (SUM_RATE_ID, TEAM_ID))
    assert ours.keys() == theirs.keys()
    for key in ours.keys() - {"observation", "loss"}:
        np.testing.assert_array_equal(ours[key], theirs[key])


@pytest.mark.parametrize("more", [{}, {"rx_antennas": 1, "sinr_cap_db": 0}])
def test_the_gradient_and_the_price_make_up_the_gradient_of_the_sum(more):
    env = make(csi="last", weights=[1, 0.5, 2], **CASES["dense"], **more)
    played = play(env)
    feedback = env.unwrapped.decode(played["observation"][1:])
    found = sum_rate(feedback.links, played["covariance"], [1, 0.5, 2], more.get("sinr_cap_db"))
    np.testing.assert_allclose(found.nats, -played["loss"].sum(axis=1), rtol=1e-5)
    for u, own in enumerate(feedback.connections):
        for ours, theirs in ((-own.gradient, found.benefit[:, u]), (own.price, found.harm[:, u])):
            np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("name", sorted(mxl_gym.PRESETS.keys() - {"large", "cells", "handover"}))
def test_the_current_links_give_the_frames_rates_in_every_preset(name):
    env = make(scenario=name, episode_frames=40 if name == "churn" else 3)
    played = play(env, 1)
    links = env.unwrapped.decode(played["observation"][:-1]).links
    expected = rates_nats(links, played["covariance"]).clip(max=np.log1p(1e3) if name == "downlink" else None)
    assert np.allclose(played["rate_nats"], expected, rtol=1e-4, atol=1e-5) == (
        not env.unwrapped.settings.estimation_error
    )
    np.testing.assert_array_equal(links.any(axis=(1, 3, 4, 5)), played["active"])
    assert name != "churn" or not played["active"].all()


def test_estimated_links_have_the_stated_error_whenever_they_are_seen(tmp_path):
    now, late = (make(scenario="estimated", tx_antennas=[1, 2, 2, 2], csi=csi) for csi in ("current", "last"))
    seen, seen_late = (env.unwrapped.decode(play(env)["observation"]).links for env in (now, late))
    np.testing.assert_array_equal(seen[:-1], seen_late[1:])
    links = exported_links(now, 0, tmp_path)
    errors, powers = ((np.abs(own) ** 2).sum(axis=(3, 4, 5)) for own in (seen[:-1] - links, links))
    np.testing.assert_allclose((errors / powers).mean(axis=(0, 1)), 0.3**2, rtol=0.15)


@pytest.mark.parametrize("case", ["dense", "downlink", "gain matrices"])
@pytest.mark.parametrize("csi", ["current", "last"])
def test_every_face_plays_the_same_episodes(case, csi):
    settings = CASES[case] | {"episode_frames": 3, "csi": csi}
    single, batch = make(**settings), gym.make_vec(SUM_RATE_ID, 3, threads=2, **settings)
    rows, game = (
        mxl_gym.SharedVectorEnv(1, task="sum-rate", **settings),
        mxl_gym.parallel_env(task="sum-rate", **settings),
    )
    seen = single.reset(seed=1)[0]
    np.testing.assert_array_equal([batch.reset(seed=0)[0][1], rows.reset(seed=1)[0].ravel()], [seen] * 2)
    game.reset(seed=1)
    for actions in np.random.default_rng(0).uniform(-1, 1, (3, *batch.action_space.shape)):
        seen, reward, *_ = (single := pickle.loads(pickle.dumps(single))).step(actions[1])
        of_batch, of_rows = batch.step(actions), rows.step(actions[1].reshape(3, -1))
        of_game = game.step(dict(zip(game.possible_agents, actions[1].reshape(3, -1), strict=True)))
        np.testing.assert_array_equal([of_batch[0][1], of_rows[0].ravel(), game.state()], [seen] * 3)
        np.testing.assert_allclose([of_batch[1][1], *of_rows[1], *of_game[1].values()], reward)
    np.testing.assert_array_equal(copy.deepcopy(batch).step(actions)[0][1], single.reset()[0])
    parallel_api_test(game, num_cycles=4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["dense", "gaussian-ic", "downlink", "d2d", "gain matrices"])
def test_it_renders_without_targets(case):
    env = make(render_mode="ansi", **CASES[case])
    score = -play(env, frames=2)["loss"][-1].sum() / np.log(2) / env.unwrapped.world.shape.subcarriers
    assert f"team score {score:.3f}" in env.render()
    assert "target" not in env.render()
    env = make(render_mode="rgb_array", **CASES[case])
    env.reset(seed=0)
    assert env.render().std() > 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weights": [1, 2]}, "weights has 2 values for 7 connections"),
        ({"weights": -1}, "weights = -1: must be greater than or equal to 0"),
        ({"weights": [1, 1, 1, 1, 1, 1, np.nan]}, "weights = nan"),
        ({"weights": 0}, "weights are all 0"),
        ({"csi": "next"}, "csi = 'next': must be 'current' or 'last'"),
        (
            {"scenario": "downlink", "tx_antennas": 2, "rx_antennas": 2},
            "connection 0 is 2x2 MIMO.*sinr_cap_db=None",
        ),
        (
            {"trace": np.ones((6, 3, 4)), **GAINS},
            "3 receivers and 4 transmitters, so its gain matrices are not square",
        ),
        ({"trace": np.ones((6, 3, 3))}, "gain matrices are time,receiver,transmitter"),
    ],
)
def test_bad_input_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        make(**settings)
