"""The cells task with file traffic, and with users who change their places."""

from datetime import datetime, timedelta

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import mxl_gym
from helpers import CELLS_ID, FEW_CELLS, QUEUE_ID
from mxl_gym import InputError

from .test_cells import CONTROLS, make, on_links, played

FILES = {"traffic": "files", "file_kbit": 20, "load_mbps": 6, "episode_frames": 300}
MOVING = {
    "moving": True,
    "speed_kmh": 1000.0,
    "handover_time_s": 0.02,
    "frame_duration_s": 0.01,
    "episode_frames": 80,
}


def steady_cell(users, frames, frame_bits, **settings):
    """One station on one subband, which carries so many bits in a frame to any user."""
    gain = (2 ** ((frame_bits + 0.5) / 1080) - 1) / 10
    links = np.full((1, users, 1, 1, 1, 1), np.sqrt(gain), complex)
    return on_links(links, [0] * users, link="shannon", csi="current", episode_frames=frames, **settings)


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("more", [{}, {"link": "shannon"}, MOVING | {"file_kbit": 200}])
def test_bits_are_conserved_and_nothing_is_sent_without_them(control, more):
    env = make(control=control, **FILES | more)
    frames, file_bits = played(env), env.seat.service.file_bits
    backlogs = frames["backlog_bits"]
    np.testing.assert_array_equal(frames["arrived_bits"].cumsum(axis=0), frames["delivered_bits"] + backlogs)
    assert not (frames["arrived_bits"] % file_bits).any()
    np.testing.assert_array_equal(frames["reward"], -np.ceil(backlogs / file_bits).sum(axis=1))
    was_empty = np.vstack([np.ones(6, bool), backlogs[:-1] == 0])
    assert 0.1 < was_empty.mean() < 0.95
    assert not frames["power_w"][was_empty].any()
    assert frames["delivered_bits"][-1].sum() > 5 * file_bits
    assert "moving" not in more or frames["handovers"][-1].sum() > 3


def test_a_station_learns_of_a_failed_block_only_with_its_acknowledgement():
    env = make(**FILES, target_bler=0.3)
    frames = played(env, level=0.0)
    seen_bits = env.decode(frames["observation"]).backlog_bits[1:]
    has_failed = (frames["mcs"] >= 0) & ~frames["acknowledged"]
    is_under_way = (
        sum(np.roll(np.pad(has_failed, [(0, 4), (0, 0)]), lag, axis=0) for lag in range(4))[:299] > 0
    )
    assert 0.05 < is_under_way.mean() < 0.9
    np.testing.assert_array_equal(seen_bits < frames["backlog_bits"][:-1], is_under_way)
    np.testing.assert_array_equal(seen_bits[~is_under_way], frames["backlog_bits"][:-1][~is_under_way])


@pytest.mark.parametrize("busy_share", [0.3, 0.7])
def test_one_cell_has_the_delay_of_pollaczek_and_khinchine(busy_share):
    """M/D/1 in slots: a file takes D frames, and waits rho D / (2 (1 - rho)) for those before it."""
    env = steady_cell(1, 2500, 1000, traffic="files", file_kbit=3, load_mbps=busy_share)
    batch = mxl_gym.TaskVectorEnv(40, env.world, task="cells")
    batch.reset(seed=0)
    steps = [batch.step(np.zeros((40, 1))) for _ in range(2500)]
    files = sum(step[4]["arrived_bits"].sum() for step in steps) / 3000
    assert files == pytest.approx(100_000 * busy_share / 3, rel=0.03)
    delay_frames = -sum(step[1].sum() for step in steps) / files
    assert delay_frames == pytest.approx(3 + busy_share * 3 / (2 * (1 - busy_share)), rel=0.04)


def test_the_load_is_a_cell_s_and_the_arrivals_follow_from_the_seed_alone():
    links = np.ones((1, 7, 4, 5, 1, 1), complex)
    env = on_links(links, traffic="files", load_mbps=12, file_kbit=1, episode_frames=600)
    quiet, loud, other = (played(env, level=level, seed=seed) for level, seed in ((-1, 0), (0, 0), (0, 1)))
    np.testing.assert_array_equal(quiet["arrived_bits"], loud["arrived_bits"])
    assert (other["arrived_bits"] != loud["arrived_bits"]).any()
    files = loud["arrived_bits"] / 1000
    np.testing.assert_allclose(
        [files.mean(axis=0), files.var(axis=0)], [[6, 4, 6, 4, 6, 4, 6]] * 2, rtol=0.15
    )
    assert np.abs(np.corrcoef(files.T) - np.eye(7)).max() < 0.15


def test_a_user_gets_no_more_subbands_than_its_backlog_needs():
    links = np.full((1, 2, 1, 8, 1, 1), np.sqrt(1.001 * 8 / 10), complex)  # 1,080 bits on each subband
    arrivals = [[2, 0, 0], [3, 0, 0]]
    env = on_links(
        links, [0, 0], link="shannon", csi="current", episode_frames=3, arrivals=arrivals, file_kbit=1
    )
    frames = played(env, level=0.0)
    np.testing.assert_allclose(frames["power_w"], [[0, 0], [2 * 1.25, 3 * 1.25], [0, 0]])
    assert frames["reward"].tolist() == [-5, 0, 0]


def test_own_arrivals_are_counts_or_times_for_each_user():
    counts = np.array([[0, 2, 0, 0, 1], [1, 0, 0, 1, 0], [0, 0, 0, 0, 0]])
    times_s = [[100.0011, 100.0019, 100.0042], [100.0, 100.0035], []]
    dates = [[datetime(2026, 1, 1) + timedelta(seconds=time_s) for time_s in own] for own in times_s]
    for given in ({"arrivals": counts}, {"arrival_times_s": times_s}, {"arrival_times_s": dates}):
        frames = played(steady_cell(3, 5, 1000, file_kbit=1.5, **given))
        np.testing.assert_array_equal(frames["arrived_bits"].T, 1500 * counts)
    long = np.arange(600) % 7 == 0  # beyond a block of frames
    frames = played(steady_cell(2, 600, 1000, arrivals=long.astype(int)))
    np.testing.assert_array_equal(frames["arrived_bits"].T, [200_000 * long] * 2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"load_mbps": 16}, "needs traffic='files'"),
        ({"file_kbit": 200}, "needs traffic='files'"),
        ({"traffic": "bursty"}, "for the queue task"),
        ({"traffic": "files", "load": 0.5}, "for the queue task"),
        ({"arrivals": [1] * 12, "load_mbps": 3}, "not both"),
        ({"arrivals": [[1] * 6] * 12}, "12 lists for 6 users"),
        ({"arrivals": [[1] * 12] * 5 + [[1] * 11]}, "11 frames"),
        ({"arrivals": [0.5] * 12}, "whole files"),
        ({"arrivals": [0] * 12}, "at least one"),
        ({"arrivals": [list(range(12))] * 6}, "only rise"),
        ({"arrival_times_s": [[0.0, 0.0301], [0.0202, 0.0103]]}, "falls"),
        ({"most_users_per_cell": 5}, "without moving=True"),
        ({"most_users_per_cell": 2, "moving": True}, "has 3 users"),
    ],
)
def test_doubtful_traffic_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        make(**settings)


@pytest.mark.parametrize("settings", [{"traffic": "files"}, {"arrivals": [[1] * 200] * 4}])
def test_the_queue_task_refuses_files(settings):
    with pytest.raises(InputError, match="for the cells task"):
        gym.make(QUEUE_ID, **settings)


@pytest.mark.parametrize("most", [None, 3, 4])
def test_a_user_takes_its_bits_and_its_links_to_a_free_place(most):
    env = make(**MOVING, csi="current", link="shannon", most_users_per_cell=most)
    frames, places = played(env, level=0.0), most or 6
    seen = env.decode(frames["observation"])
    held = places * frames["station"] + frames["place"]
    np.testing.assert_array_equal(np.take_along_axis(seen.users, held, axis=1), [range(6)] * 80)
    assert ((seen.users >= 0).sum(axis=1) == 6).all()
    assert not seen.links[seen.users < 0].any()
    assert not seen.weights[seen.users < 0].any()
    assert frames["handovers"].any() == (most != 3)  # where both stations are full, everybody waits
    has_stayed = np.diff(frames["station"], axis=0) == 0
    assert not np.diff(frames["place"], axis=0)[has_stayed].any()
    known_bits = np.take_along_axis(seen.known_bits, held, axis=1)
    np.testing.assert_allclose(known_bits[1:], frames["delivered_bits"][:-1], rtol=1e-4, atol=0.1)
    gains = np.abs(np.take_along_axis(seen.links[..., 0, 0], held[..., None, None], axis=1)) ** 2
    powers_w = frames["covariance"][..., 0, 0].real
    received = np.take_along_axis(gains, frames["station"][:, None, :, None], axis=2) * powers_w[:, None]
    signals = np.einsum("tuuk->tuk", received)
    rates = np.log1p(signals / (1 + received.sum(axis=2) - signals)).sum(axis=-1)
    np.testing.assert_allclose(frames["rate_nats"], rates, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("control", ["schedule", "covariances"])
def test_an_action_names_places_and_not_users(control):
    env = make(**MOVING, control=control)
    observation = env.reset(seed=0)[0]
    for _ in range(80):
        place = int(np.flatnonzero(env.decode(observation).users == 3)[0])
        schedule, covariances = np.full((2, 5), -1), np.zeros((12, 5, 1, 1))
        schedule[place // 6], covariances[place] = place, 10**1.1 / 5
        observation, *_, info = env.step(env.encode(schedule if control == "schedule" else covariances))
        np.testing.assert_allclose(info["power_w"], 10**1.1 * (np.arange(6) == 3), rtol=1e-5, atol=1e-6)
    assert info["handovers"][3]


def test_a_station_s_info_and_reward_are_of_the_users_that_it_serves_now():
    settings = FEW_CELLS | MOVING | {"traffic": "files"}
    env, game = make(**settings), mxl_gym.parallel_env(task="cells", reward="own", **settings)
    rows = mxl_gym.SharedVectorEnv(1, task="cells", reward="own", **settings)
    for interface in (env, game, rows):
        interface.reset(seed=0)
    for _ in range(80):
        info, (_, row_rewards, *_, row_infos) = env.step(np.zeros(10))[4], rows.step(np.zeros((2, 5)))
        _, rewards, *_, infos = game.step(dict.fromkeys(game.agents, np.zeros(5)))
        for station, (name, own) in enumerate(infos.items()):
            users = own["user"][own["active"]]
            assert sorted(users) == np.flatnonzero(info["station"] == station).tolist()
            np.testing.assert_array_equal(own["positions_m"][own["active"]], info["positions_m"][users])
            np.testing.assert_array_equal(row_infos["backlog_bits"][station], own["backlog_bits"])
            assert rewards[name] == row_rewards[station] == pytest.approx(-info["loss"][users].sum() / 6)
    assert info["handovers"].any()


@pytest.mark.parametrize("more", [{"most_users_per_cell": 4}, {"traffic": "files", "control": "covariances"}])
def test_an_exported_episode_replays_its_handovers(tmp_path, more):
    env, path = make(**MOVING, **more), tmp_path / "episode.npz"
    mxl_gym.export_episode(env, path, seed=0)
    ours, replayed = played(env), played(gym.make(CELLS_ID, trace=path).unwrapped)
    assert ours["handovers"].any()
    for key in ("loss", "station", "handovers", "observation"):
        np.testing.assert_allclose(replayed[key], ours[key], rtol=1e-5, atol=1e-6)
    part = played(gym.make(CELLS_ID, trace=path, frames="50:").unwrapped)
    np.testing.assert_array_equal(part["station"], ours["station"][50:])
    with pytest.raises(InputError, match="leave station_of out"):
        gym.make(CELLS_ID, trace=path, station_of=[1, 1, 1, 0, 0, 0])
    np.savez(path, **dict(np.load(path)) | {"mxl_gym_stations": np.full((80, 6), 2)})
    with pytest.raises(InputError, match="damaged"):
        gym.make(CELLS_ID, trace=path)


@pytest.mark.filterwarnings("error")
def test_the_checkers_pass_with_files_and_handovers():
    settings = FEW_CELLS | MOVING | {"traffic": "files", "episode_frames": 30}
    check_env(gym.make(CELLS_ID, **settings).unwrapped, skip_render_check=True)
    parallel_api_test(mxl_gym.parallel_env(task="cells", control="schedule", **settings), 40)
    text = gym.make(CELLS_ID, render_mode="ansi", **settings)
    text.reset(seed=0)
    info = text.step(np.zeros(10, np.float32))[4]
    assert "{:.1f}, {:.1f}".format(*info["positions_m"][2]) in text.render()
    assert f"{info['loss'].sum():.0f} files wait" in text.render()
