"""Moving users, judged from what an environment shows: positions, stations, and links without fading."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import mxl_gym
from helpers import CELLS_ID, ID, QUEUE_ID, SUM_RATE_ID, play
from mxl_gym import Episodes, InputError, build_world

SCALAR = {"subcarriers": 1, "tx_antennas": 1, "rx_antennas": 1, "feedback": "rate", "moving": True}
CELLS = {"cells": 7, "cell_radius_m": 60.0}
LAYOUTS = {
    "uplink": CELLS | {"admission": False},
    "shared uplink": CELLS | {"users_per_cell": 1, "wrap_around": True},
    "downlink": CELLS | {"layout": "downlink", "connections": 5},
    "shared downlink": CELLS | {"layout": "downlink", "users_per_cell": 1, "station_power_w": 1.0},
    "pairs": {"layout": "pairs", "area_side_m": 140.0},
}
FAST = {"speed_kmh": 72.0, "frame_duration_s": 0.05}  # a metre in a frame
MASTS_M = 60 * np.sqrt(3) * np.append(0, np.exp(1j * np.radians([-150, -90, -30, 30, 90, 150])))
IMAGES_M = 60 * np.sqrt(21) * np.append(0, np.exp(1j * (np.arctan(3**0.5 / 9) + np.arange(6) * np.pi / 3)))


class NoFading:
    def start(self, link, rng):
        return lambda frame: np.ones(link.shape)


def followed(seeds=(0,), **settings):
    """Each (frame, episode, ...): positions as complex numbers, stations, and every link's channel."""
    episodes = Episodes(build_world(task="team", **SCALAR | settings), with_links=True)
    episodes.reset(list(seeds))
    actions, frames = [np.zeros((len(seeds), seat.action_size)) for seat in episodes.seats], []
    while episodes.running:
        frame = episodes.step(actions)[1]
        positions_m, stations = (
            np.stack([info[key] for info in frame.infos], axis=1) for key in ("positions_m", "station")
        )
        frames.append((positions_m.view(complex), stations, frame.links[..., 0, 0, 0]))
    return [np.array(values) for values in zip(*frames, strict=True)]


def large_scale_db(seeds=(0,), **settings):
    """As `followed`, without fading, and with gains in place of channels."""
    positions_m, stations, links = followed(seeds, channel_model=NoFading(), **settings)
    return positions_m, stations, 20 * np.log10(np.abs(links))


def in_cells(points_m):
    ways_m = (points_m[..., None] - MASTS_M)[..., None] * np.exp(-1j * np.radians([30, 90, 150]))
    return (np.abs(ways_m.real).max(axis=-1) <= 60 * np.sqrt(0.75) + 1e-6).any(axis=-1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_users_go_straight_at_their_speed_and_stay_on_the_ground(layout):
    settings = LAYOUTS[layout] | {"speed_kmh": 36.0, "frame_duration_s": 0.04, "episode_frames": 800}
    points_m = followed(fading="independent", **settings)[0][:, 0, :, -1]
    steps_m = np.diff(points_m, axis=0)
    if "wrap_around" in settings:
        jumps_m = IMAGES_M[np.abs(steps_m[..., None] - IMAGES_M).argmin(axis=-1)]
        assert jumps_m.any()
        np.testing.assert_allclose(steps_m - jumps_m, np.broadcast_to(steps_m[0], steps_m.shape), atol=1e-9)
        steps_m -= jumps_m
    else:
        assert 0 < np.mean(np.abs(np.diff(steps_m, axis=0)) > 1e-9) < 0.01
    np.testing.assert_allclose(np.abs(steps_m), 0.4, rtol=1e-9)
    is_inside = np.maximum(np.abs(points_m.real), np.abs(points_m.imag)) <= 70
    assert (is_inside if layout == "pairs" else in_cells(points_m)).all()


def test_a_border_mirrors_and_headings_are_uniform():
    points_m = followed(range(50), fading="independent", episode_frames=150, **LAYOUTS["pairs"], **FAST)[0]
    assert not np.ptp(points_m[..., 0].real, axis=0).any()  # the receivers stay
    steps_m = np.diff(points_m[..., 1], axis=0)
    assert np.ptp(np.abs(steps_m.real), axis=0).max() < 1e-9
    turns_east, turns_north = (np.diff(np.sign(part), axis=0) != 0 for part in (steps_m.real, steps_m.imag))
    assert np.count_nonzero(turns_east & ~turns_north) > 10 * np.count_nonzero(turns_east & turns_north)
    assert max(abs(np.mean(steps_m[0] ** order)) for order in (1, 2)) < 0.2


@pytest.mark.parametrize("layout", LAYOUTS)
def test_path_loss_follows_the_position(layout):
    settings = LAYOUTS[layout] | FAST | {"path_loss": "macro", "shadowing_db": 0.0, "episode_frames": 120}
    points_m, stations, gains_db = (own[:, 0] for own in large_scale_db(**settings))
    is_shared = "shared" in layout
    others_m = points_m[..., 0] if layout == "pairs" else MASTS_M[None] if is_shared else MASTS_M[stations]
    images_m = IMAGES_M if "wrap_around" in settings else IMAGES_M[:1]
    distances_m = np.abs((points_m[..., -1:] - others_m[:, None])[..., None] - images_m).min(axis=-1)
    loss_db = 128.1 + 37.6 * np.log10(distances_m.clip(1 if layout == "pairs" else 35) / 1e3)
    noise_dbw = -174 + 10 * np.log10(10_937.5) + 7 - 30
    by_handset_db = gains_db if "downlink" in layout else gains_db.swapaxes(1, 2)
    np.testing.assert_allclose(by_handset_db, -loss_db - noise_dbw, atol=1e-6)
    assert (np.diff(stations, axis=0) != 0).any() == ("downlink" in layout)


def test_a_sector_s_pattern_follows_the_position_and_sectors_share_their_shadowing():
    settings = LAYOUTS["shared downlink"] | FAST | {"sectors": 3, "episode_frames": 40}
    points_m, _, gains_db = (own[:, 0] for own in large_scale_db(**settings))
    ways_m = (points_m - MASTS_M)[..., None]
    aside_deg = np.angle(ways_m * np.exp(-1j * np.radians([30, 150, 270])), deg=True)
    below_deg = np.degrees(np.arctan(30.5 / np.abs(ways_m)))
    pattern_db = 8 - np.minimum(12 * (aside_deg**2 + below_deg**2) / 65**2, 30)
    assert np.ptp(gains_db.reshape(pattern_db.shape) - pattern_db, axis=-1).max() < 1e-6


def _residuals_db(frames, **settings):
    """What a gain has over that of a twin without shadowing, which takes the same paths."""
    grid = {"layout": "downlink", "cells": 7, "users_per_cell": 1, "station_power_w": 1.0, "moving": True}
    places = {"positions_m": [[80.0 + 5 * u, 50.0] for u in range(20)], "users_per_cell": None}
    common = grid | places | {"connections": 20, "cell_radius_m": 300.0, "episode_frames": frames} | settings
    common |= {"fading": "independent"}
    links, plain = (followed(range(12), **common | own)[2] for own in ({}, {"shadowing_db": 0.0}))
    return 20 * np.log10(np.abs(links / plain))


@pytest.mark.parametrize(
    ("path_loss", "sight", "deviation_db", "distance_m"),
    [
        ("umi", False, 7.82, 13),
        ("umi", True, 4, 10),
        ("uma", False, 6, 50),
        ("uma", True, 4, 37),
        ("hata", None, 8.9, 50),
    ],
)
def test_shadowing_decorrelates_with_the_distance_of_tr_38_901(path_loss, sight, deviation_db, distance_m):
    step_m = 0.25 if path_loss == "umi" else 2.0  # several frames to a leg, or a leg of over a metre
    motion = {"speed_kmh": 36.0, "frame_duration_s": step_m / 10}
    shadows_db = _residuals_db(201, path_loss=path_loss, line_of_sight=sight, **motion)
    assert shadows_db[[0, 102, 200]].std(axis=(1, 2, 3)) == pytest.approx([deviation_db] * 3, rel=0.06)
    for lag in (4, 12, 24, 48):
        correlation = np.mean(shadows_db[lag::4] * shadows_db[:-lag:4]) / np.mean(shadows_db[::4] ** 2)
        assert correlation == pytest.approx(np.exp(-lag * step_m / distance_m), abs=0.02)
    assert abs(np.corrcoef(shadows_db[..., 0].ravel(), shadows_db[..., 1].ravel())[0, 1]) < 0.1


def test_line_of_sight_has_its_probability_at_each_distance_and_lasts_for_50_m():
    grid = {
        "layout": "downlink",
        "cells": 1,
        "station_power_w": 1.0,
        "cell_radius_m": 400.0,
        "connections": 40,
    }
    grid |= {"positions_m": [[60.0, float(u)] for u in range(40)], "path_loss": "umi", "shadowing_db": 0.0}
    grid |= FAST | {"fading": "independent", "episode_frames": 41}
    points_m, _, links = followed(range(100), **grid)
    is_sighted = np.abs(links / followed(range(100), **grid, line_of_sight=True)[2])[..., 0] > 0.999
    distances_m = np.abs(points_m[..., 0])
    chances = 18 / distances_m + np.exp(-distances_m / 36) * (1 - 18 / distances_m)
    for chosen in (distances_m[-1] < 50, distances_m[-1] > 80):
        assert is_sighted[-1][chosen].mean() == pytest.approx(chances[-1][chosen].mean(), abs=0.04)
    for lag in (10, 40):
        both = multivariate_normal(cov=np.exp(-lag / 50 * (1 - np.eye(2))))
        expected = both.cdf(norm.ppf(chances[[0, lag], :10].reshape(2, -1).T)).mean()
        assert (is_sighted[0] & is_sighted[lag]).mean() == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize(("margin_db", "time_s", "frames"), [(3.0, 0.16, 4), (0.0, 0.0, 0), (6.0, 0.1, 2)])
def test_handovers_follow_the_a3_rule(margin_db, time_s, frames):
    settings = LAYOUTS["shared downlink"] | FAST | {"episode_frames": 150}
    _, stations, gains_db = large_scale_db(handover_margin_db=margin_db, handover_time_s=time_s, **settings)
    for own, own_db in zip(stations[:, 0].T, gains_db[:, 0].swapaxes(0, 1), strict=True):
        serving, since = own[0], 1
        for frame in range(1, len(own)):
            if frame - frames >= since:
                recent_db = own_db[frame - frames : frame + 1]
                has_won = (recent_db > recent_db[:, [serving]] + margin_db).all(axis=0)
                if has_won.any():
                    serving, since = np.where(has_won, own_db[frame], -np.inf).argmax(), frame + 1
            assert own[frame] == serving
    assert np.count_nonzero(np.diff(stations, axis=0)) > 5


@pytest.mark.parametrize("fading", ["jakes", "first-order"])
def test_a_handover_keeps_the_fading_to_every_station(fading):
    settings = FAST | {"fading": fading, "episode_frames": 80}
    for layout in ("shared downlink", "downlink"):
        _, stations, links = (own[:, 0] for own in followed(**LAYOUTS[layout], **settings))
        _, first, stayed = (
            own[:, 0] for own in followed(**LAYOUTS[layout], **settings, handover_margin_db=200)
        )
        assert (first == first[0]).all()
        assert (stations != first).any()
        if layout == "shared downlink":
            np.testing.assert_array_equal(links, stayed)
            continue
        frames, movers, owners = np.nonzero(stations[:, :, None] == first[:, None])
        assert (movers != owners).any()
        np.testing.assert_allclose(links[frames, :, movers], stayed[frames, :, owners], rtol=1e-12)


@pytest.mark.parametrize("layout", ["uplink", "shared downlink", "pairs"])
def test_a_seed_keeps_its_drop_and_its_fading_and_only_the_gains_move(layout):
    def channels(**own):
        env = gym.make(ID, **LAYOUTS[layout] | own, episode_frames=9, speed_kmh=130.0)
        episodes = Episodes(env)
        episodes.reset([3])
        return np.array([(episodes.step([np.zeros((1, 33))]), episodes.links())[1] for _ in range(9)])

    ratios = channels(moving=True) / channels()
    np.testing.assert_allclose(ratios[0], 1.0)
    np.testing.assert_allclose(ratios, np.broadcast_to(np.abs(ratios[..., :1, :1, :1]), ratios.shape))
    assert np.abs(ratios[-1] - 1).min() > 1e-6


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("task", ["single", "queue", "team", "sum-rate", "efficiency"])
@pytest.mark.filterwarnings("ignore:a load of")
def test_an_exported_episode_replays_with_the_same_losses(tmp_path, task, layout):
    sizes = {
        "subcarriers": 2,
        "moving": True,
        "episode_frames": 30,
        "speed_kmh": 150.0,
        "frame_duration_s": 0.1,
    }
    env = gym.make(mxl_gym.TASK_IDS[task], scenario="mobile", **LAYOUTS[layout], **sizes)
    mxl_gym.export_episode(env, tmp_path / "episode.npz", seed=2)
    ours, replayed = (play(one, 2) for one in (env, gym.make(env.spec.id, trace=tmp_path / "episode.npz")))
    np.testing.assert_allclose(replayed["loss"], ours["loss"], rtol=1e-7)
    assert np.ptp(ours["positions_m"], axis=0).max() > 20
    if layout == "shared downlink":
        assert ours["handovers"].any()
        np.testing.assert_array_equal(replayed["station"], ours["station"])


def test_rates_and_budgets_are_those_of_the_stations_that_serve_now():
    settings = LAYOUTS["shared downlink"] | FAST | SCALAR | {"episode_frames": 60, "csi": "current"}
    env = gym.make(SUM_RATE_ID, scenario="mobile", **settings).unwrapped
    observation, most_users = env.reset(seed=0)[0], 0
    for _ in range(60):
        seen = env.decode(observation)
        observation, *_, info = env.step(np.ones(env.action_space.shape))
        np.testing.assert_array_equal(seen.station_of, info["station"])
        counts = np.bincount(info["station"], minlength=7)
        np.testing.assert_allclose(info["power_w"], 1 / counts[info["station"]], rtol=1e-6)
        received = np.abs(seen.links[:, info["station"], 0, 0, 0]) ** 2 * info["power_w"]
        rates = np.log((1 + received.sum(axis=1)) / (1 + received.sum(axis=1) - received.diagonal()))
        np.testing.assert_allclose(info["rate_nats"], rates, rtol=1e-4)
        most_users = max(most_users, counts.max())
    assert most_users > 1
    with pytest.raises(InputError, match=r"stations\.serving"):
        mxl_gym.control.wmmse(seen.links[None], 1.0, stations=env.seat.stations)


@pytest.mark.filterwarnings("ignore:a load of")
def test_a_handover_keeps_the_queue():
    env = gym.make(QUEUE_ID, **LAYOUTS["downlink"], **FAST, moving=True, buffer_frames=1e6, load=5.0)
    frames = play(env)
    assert frames["handovers"][-1] == np.count_nonzero(np.diff(frames["station"])) > 0
    waiting_nats = np.cumsum(frames["arrived_nats"] - frames["served_nats"])
    np.testing.assert_allclose(frames["backlog_nats"], waiting_nats)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_batch_and_a_copy_move_as_one_environment_does(threads):
    settings = {"scenario": "handover", "traffic": "files", "episode_frames": 25, "speed_kmh": 400.0}
    batch, env = gym.make_vec(CELLS_ID, 3, threads=threads, **settings), gym.make(CELLS_ID, **settings)
    batch.reset(seed=4)
    env.reset(seed=6)
    for frame in range(40):
        env = {5: copy.deepcopy, 9: lambda own: pickle.loads(pickle.dumps(own))}.get(frame, lambda own: own)(
            env
        )
        observations, *_, infos = batch.step(np.zeros((3, 56)))
        if frame == 25:
            np.testing.assert_array_equal(observations[2], env.reset()[0])
            continue
        observation, *_, info = env.step(np.zeros(56))
        np.testing.assert_array_equal(observations[2], observation)
        for key in ("positions_m", "handovers", "backlog_bits"):
            np.testing.assert_array_equal(infos[key][2], info[key])


def test_a_pinned_drop_is_where_every_episode_starts():
    still = gym.make(ID)
    still.reset(seed=0)
    env = gym.make(ID, drop=still.unwrapped.drop, moving=True, focal=3)
    first, second = (play(env, seed, 30)["positions_m"] for seed in (1, 2))
    np.testing.assert_array_equal([first[0], second[0]], [still.unwrapped.drop.positions_m[3]] * 2)
    assert np.linalg.norm(first[-1] - first[0]) == pytest.approx(29 * 5e-3 * 130 / 3.6)
    assert np.linalg.norm(first[-1] - second[-1]) > 0.1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"moving": True, "layout": "symmetric"}, "needs positions"),
        ({"handover_margin_db": 1.0, "layout": "downlink"}, "without moving=True"),
        ({"handover_time_s": 1.0, "moving": True}, "without layout='downlink'"),
        ({"moving": True, "layout": "downlink", "tx_antennas": [1, 2, 2, 2]}, "every station"),
        ({"moving": True, "trace": np.ones((5, 2, 2, 2), complex)}, "moving"),
    ],
)
def test_what_cannot_move_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        build_world(**settings)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("path_loss", ["uma", "umi"])
@pytest.mark.filterwarnings("ignore:path_loss=")
def test_every_layout_draws_its_line_of_sight(layout, path_loss):
    env = gym.make(
        ID, **LAYOUTS[layout], path_loss=path_loss, handset_height_m=20.0 if path_loss == "uma" else 1.5
    )
    sights = [(env.reset(seed=seed), env.unwrapped.drop.line_of_sight)[1] for seed in range(5)]
    assert 0 < np.mean(sights) < 1
