"""The queue task's faces, its traffic and its warnings."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv

import mxl_agents
import mxl_gym
from helpers import ID, QUEUE_ID, TEAM_ID, make, play, rayleigh
from mxl_gym import InputError, InputWarning
from mxl_gym.control import rate_and_gradient
from test_mxl_gym.envs.test_vector import NoOpeningInfo, assert_same

SMALL = {"subcarriers": 3, "episode_frames": 40, "buffer_frames": 2.5, "load": 0.9, "holding_cost": 0.1}
NETWORKS = [
    SMALL,
    SMALL | {"focal": 2, "tx_antennas": [1, 2, 3, 2], "feedback": "rate", "target_swing": 0.3},
    SMALL | {"feedback": "links", "feedback_delay_frames": 2, "traffic": "bursty", "others": "uniform"},
    SMALL | {"feedback": "gradient", "gradient_noise": 0.5, "update_probability": 0.5},
    SMALL | {"trace": 4 * rayleigh(50, 4, 2, 2), "subcarriers": None},
]


def queue(**settings):
    return gym.make(QUEUE_ID, **{"frame_duration_s": 5e-3} | settings)


def arrivals(seed=0, **settings):
    """In packets."""
    episode = play(queue(connections=1, subcarriers=1, **settings), seed)
    return np.rint(1e6 * episode["arrived_nats"] / episode["target_nats"]) / 1e6


@pytest.mark.parametrize("settings", NETWORKS)
def test_the_queue_follows_its_equations_and_conserves_nats(settings):
    env = queue(**settings)
    seen, backlog = play(env), 0.0
    size = 2.5 * env.unwrapped.seat.target_nats
    for frame in range(40):
        served, arrived = min(seen["rate_nats"][frame], backlog), seen["arrived_nats"][frame]
        dropped = max(backlog - served + arrived - size, 0)
        backlog = backlog - served + arrived - dropped
        loss = seen["power_w"][frame] + seen["tolerance"][frame] * (0.1 * backlog + dropped)
        found = [seen[name][frame] for name in ("served_nats", "dropped_nats", "backlog_nats", "loss")]
        np.testing.assert_allclose(found, [served, dropped, backlog, loss], rtol=1e-12, atol=1e-12)
    assert seen["dropped_nats"].sum() > 0
    assert seen["arrived_nats"].sum() == pytest.approx(
        seen["served_nats"].sum() + seen["dropped_nats"].sum() + backlog
    )
    heard = env.unwrapped.decode(seen["observation"]).backlog_nats
    np.testing.assert_allclose(heard, np.append(0, seen["backlog_nats"]), rtol=1e-6)
    assert all(map(env.observation_space.contains, seen["observation"]))


def test_a_seed_has_the_plain_tasks_channels_and_the_gradient_is_reported_at_any_rate():
    env, plain = queue(feedback="links"), make(feedback="links")
    ours, theirs = play(env, frames=30), play(plain, frames=30)
    np.testing.assert_array_equal(ours["effective_channel"], theirs["effective_channel"])
    feedback, usual = (
        env.unwrapped.decode(ours["observation"][1:]),
        plain.unwrapped.decode(theirs["observation"][1:]),
    )
    assert 0 < (ours["rate_nats"] > ours["target_nats"]).sum() < 30
    true_gradient = rate_and_gradient(ours["effective_channel"], ours["covariance"])[1]
    np.testing.assert_allclose(feedback.rate_gradient, true_gradient, atol=1e-5 * np.abs(true_gradient).max())
    np.testing.assert_allclose(feedback.gradient, usual.gradient, atol=1e-5 * np.abs(usual.gradient).max())
    np.testing.assert_array_equal(feedback.links, usual.links)
    with pytest.raises(InputError, match="does not hold"):
        _ = usual.backlog_nats


def test_arrivals_depend_on_the_seed_alone():
    first = play(queue(), seed=3)["arrived_nats"]
    np.testing.assert_array_equal(play(queue(scenario="noisy"), seed=3, spread=1.0)["arrived_nats"], first)
    assert (play(queue(), seed=4)["arrived_nats"] != first).any()


@pytest.mark.slow
def test_poisson_traffic_has_poissons_distribution_and_no_memory():
    packets = arrivals(episode_frames=20_000)
    shares = np.bincount(packets.astype(int))[:4] / len(packets)
    np.testing.assert_allclose(shares, np.exp(-0.6) * 0.6 ** np.arange(4) / [1, 1, 2, 6], atol=0.01)
    for lag in (1, 256):  # arrivals are drawn in blocks of that many frames
        assert abs(np.corrcoef(packets[:-lag], packets[lag:])[0, 1]) < 0.03


@pytest.mark.slow
def test_bursty_traffic_has_the_load_and_the_covariance_of_its_markov_chain():
    packets = arrivals(episode_frames=40_000, traffic="bursty", load=0.5, burst_frames=5, burst_share=0.2)
    assert packets.mean() == pytest.approx(0.5, abs=0.04)
    for lag in (1, 4):
        expected = 2.5**2 * 0.2 * 0.8 * (1 - 1 / 5 - 1 / 20) ** lag
        assert np.cov(packets[:-lag], packets[lag:])[0, 1] == pytest.approx(expected, rel=0.12)


def test_your_own_arrivals_are_played_in_order_in_every_episode():
    own = np.arange(700) % 7 / 8
    for seed in (0, 1):
        np.testing.assert_array_equal(arrivals(seed, arrivals=own, episode_frames=600), own[:600])


def test_a_fixed_service_rate_gives_the_known_mean_backlog():
    """One packet a frame: E b' = load + load^2 / (2 (1 - load))."""
    envs = gym.make_vec(
        QUEUE_ID,
        64,
        trace=np.full((1, 1, 1, 1), 1j),
        target_nats=1.0,
        max_power_w=20.0,
        episode_frames=3000,
        frame_duration_s=5e-3,
        buffer_frames=1e4,
    )
    envs.reset(seed=0)
    actions = envs.unwrapped.encode(np.full((64, 1, 1, 1), np.e - 1))
    backlogs = [envs.step(actions)[4]["backlog_nats"] for _ in range(3000)]
    assert np.mean(backlogs) == pytest.approx(0.6 + 0.36 / 0.8, rel=0.02)


@pytest.mark.parametrize("settings", NETWORKS[:2])
def test_gymnasiums_checker_passes(settings):
    with warnings.catch_warnings(action="error"):
        check_env(queue(**settings).unwrapped, skip_render_check=True)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_form_is_a_vector_of_single_ones(mode):
    settings = {"subcarriers": 2, "episode_frames": 270, "traffic": "bursty"}
    ours = gym.make_vec(QUEUE_ID, 3, autoreset_mode=mode, threads=2, **settings)
    theirs = gym.vector.SyncVectorEnv([lambda: NoOpeningInfo(queue(**settings))] * 3, autoreset_mode=mode)
    assert_same(ours.reset(seed=5), theirs.reset(seed=5))
    for frame in range(300):
        if frame == 9:  # so that the environments draw their arrivals at different times
            assert_same(*(envs.reset(options={"reset_mask": np.arange(3) == 1}) for envs in (ours, theirs)))
        actions = np.full(ours.action_space.shape, 0.1 * np.sin(frame), np.float32)
        assert_same(ours.step(actions), theirs.step(actions))


def test_the_stable_baselines3_form_is_a_dummy_vector():
    settings = SMALL | {"episode_frames": 5}
    ours, theirs = (
        mxl_agents.make_vec_env(2, task="queue", **settings),
        DummyVecEnv([lambda: queue(**settings)] * 2),
    )
    scored = mxl_agents.make_vec_env(2, task="queue", reward="score", **settings)
    theirs.seed(4), ours.unwrapped.seed_each([4, 5]), scored.unwrapped.seed_each([4, 5])
    for envs in (ours, theirs, scored):
        envs.reset()
    for _ in range(8):
        mine, other, third = (envs.step(np.zeros((2, 13), np.float32)) for envs in (ours, theirs, scored))
        for part in range(3):
            np.testing.assert_array_equal(mine[part], other[part])
        assert [info["backlog_nats"] for info in mine[3]] == [info["backlog_nats"] for info in other[3]]
        np.testing.assert_allclose(
            third[1], mine[1] / [info["nominal_power_w"] for info in mine[3]], rtol=1e-6
        )


def test_a_copy_and_an_exported_episode_play_on_alike(tmp_path):
    env = queue(episode_frames=300, subcarriers=2, traffic="bursty", frame_duration_s=1e-3)
    mxl_gym.export_episode(env, tmp_path / "episode.npz", seed=2)
    replay = gym.make("MXLPowerControlQueue-v0", trace=tmp_path / "episode.npz")
    np.testing.assert_allclose(play(replay, seed=2)["loss"], play(env, seed=2)["loss"], rtol=1e-6)
    assert replay.unwrapped.seat.queue == env.unwrapped.seat.queue
    play(env, frames=250)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for _ in range(30):
        assert len({one.step(np.zeros(9))[1] for one in (env, *twins)}) == 1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"load": 0}, "load = 0"),
        ({"buffer_frames": -1}, "buffer_frames"),
        ({"traffic": "burst"}, "traffic"),
        ({"burst_frames": 5}, "needs traffic='bursty'"),
        ({"traffic": "bursty", "burst_share": 0.99}, "pause"),
        ({"arrivals": [1.0] * 200, "load": 1}, "not both"),
        ({"arrivals": [1.0] * 199}, "199 frames"),
        ({"arrivals": [np.nan] * 200}, "arrivals"),
        ({"arrivals": np.ones((2, 200))}, "arrivals"),
        ({"utility": "log"}, "utility"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        queue(**settings)


@pytest.mark.parametrize("name", [ID, TEAM_ID])
def test_another_task_refuses_a_queues_settings(name):
    with pytest.raises(InputError, match="load is for the queue task"):
        gym.make(name, load=0.6)


def test_a_load_warns_from_where_full_power_cannot_carry_it():
    channel = {
        "trace": np.full((1, 2, 1, 1), 1j),
        "target_nats": 1.0,
        "max_power_w": 2 * (np.e - 1),
    }  # 2 nats
    with warnings.catch_warnings(action="error"):
        queue(load=1.95, **channel)
        for preset in ("mobile", "jammer", "static"):
            queue(scenario=preset, load=0.9)
    for settings in (
        {"load": 2.05, **channel},
        {"arrivals": [3], **channel},
        {"load": 2.5},
        {"subcarrier_cap_w": 1e-4},
    ):
        with pytest.warns(InputWarning, match="more than full power can carry"):
            queue(**settings)


def test_rendering_shows_the_backlog():
    env = queue(render_mode="ansi", arrivals=[3.0] + [0.0] * 199, buffer_frames=2)
    env.reset(seed=0)
    assert "backlog 0.00 of 2 packets" in env.render()
    env.step(env.action_space.low)
    assert "backlog 2.00 of 2 packets; 3.00 arrived, 0.00 sent, 1.00 dropped" in env.render()
    pictures = []
    for load in (0.2, 0.9):  # the same frames but for the queue
        env = queue(render_mode="rgb_array", load=load)
        play(env, frames=20)
        pictures.append(env.render())
    assert (pictures[0][:280] == pictures[1][:280]).all()
    assert (pictures[0] != pictures[1]).any()
