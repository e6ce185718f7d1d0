"""Drops that are looked at, saved and pinned, and worlds that keep another's."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
import mxl_gym
from helpers import ID, make, play, raw_links, rayleigh
from mxl_gym import Drop, InputError, InputWarning, build_world
from test_mxl_gym.worlds.test_equilibrium import Drifting

KINDS = [{}, {"scenario": "paper-mobile"}, {"channel_model": Drifting(), "episode_frames": 9}]


def drop_of(seed, **settings):
    env = make(**settings)
    env.reset(seed=seed)
    return env.unwrapped.drop


def first_links(world, seed=3):
    return raw_links(make(scenario=world), seed, 2)[0]


def assert_same(drop, other):
    for ours, theirs in zip(drop, other, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("settings", KINDS)
def test_a_seeds_own_drop_gives_its_own_episode_even_from_a_file(settings, tmp_path):
    drop_of(1, **settings).save(tmp_path / "drop.json")
    pinned = make(drop=tmp_path / "drop.json", **settings)
    np.testing.assert_allclose(play(pinned, 1, 5)["loss"], play(make(**settings), 1, 5)["loss"], rtol=1e-9)


def test_a_pinned_drop_scales_another_seeds_fading_for_one_episode():
    env, drop = make(), drop_of(1)
    plain, own = first_links(build_world(), 2), drop_of(2)
    scales = np.sqrt(drop.gains / own.gains)[..., None, None, None]
    np.testing.assert_allclose(first_links(build_world(drop=drop), 2), plain * scales, rtol=1e-5)
    env.reset(seed=2, options={"drop": drop})
    env.unwrapped.drop.gains[:] = 0.0  # a copy
    assert_same(env.unwrapped.drop, drop)
    env.reset(seed=2)
    assert_same(env.unwrapped.drop, own)


def test_every_face_takes_a_drop():
    drop, other = drop_of(1), drop_of(2)
    vector, game, sb3 = gym.make_vec(ID, 2), mxl_gym.parallel_env(), mxl_agents.make_vec_env(2)
    vector.reset(seed=1, options={"drop": [other, None]})
    game.reset(options={"drop": drop})
    sb3.set_options({"drop": drop})
    sb3.reset()
    for found, expected in zip(
        [*vector.drops, game.drop, *sb3.get_attr("drop")], [other, other, drop, drop, drop], strict=True
    ):
        assert_same(found, expected)


def test_nominal_powers_meet_the_new_target_on_a_pinned_drop():
    drop = drop_of(1, connections=1)
    env = make(connections=1, target_nats=20, speed_kmh=130, episode_frames=3000, drop=drop)
    assert play(env, spread=0.0)["rate_nats"].mean() == pytest.approx(20, rel=0.02)
    assert env.unwrapped.drop.nominal_power_w[0] < drop.nominal_power_w[0] / 5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda drop: drop._asdict(), "must be a Drop"),
        (lambda drop: drop._replace(gains=drop.gains[:3]), "shape"),
        (lambda drop: drop._replace(gains=drop.gains * np.nan), "finite"),
        (lambda drop: drop._replace(gains=10 * np.log10(drop.gains) - 60), "not dB"),
        (lambda drop: drop._replace(cells=drop.cells + 19), "cells up to 18"),
        (lambda drop: drop_of(0, connections=2), "has 2 connections"),
    ],
)
def test_a_drop_that_does_not_fit_is_refused_and_the_episode_goes_on(change, cause):
    env = make()
    env.reset(seed=5)
    with pytest.raises(InputError, match=cause):
        env.reset(seed=0, options={"drop": change(drop_of(1))})
    assert env.step(np.zeros(33))[1] == -play(make(), 5, 1, spread=0.0)["loss"][0]


def test_a_drop_of_format_1_opens(tmp_path):
    (drop := drop_of(1)).save(path := tmp_path / "drop.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 1}))
    np.testing.assert_array_equal(Drop.load(path).gains, drop.gains)


def test_bad_drop_files_and_traces_are_refused(tmp_path):
    path = tmp_path / "drop.json"
    drop_of(1).save(path)
    for change, cause in (({"format_version": 3}, "later release"), ({"gains": [[1], [2, 3]]}, "finite")):
        (tmp_path / "bad.json").write_text(json.dumps(json.loads(path.read_text()) | change))
        with pytest.raises(InputError, match=cause):
            Drop.load(tmp_path / "bad.json")
    with pytest.raises(InputError, match="trace has no drop"):
        make(trace=9 * rayleigh(4, 2, 2, 2), drop=path)


@pytest.mark.parametrize("settings", KINDS)
@pytest.mark.parametrize("change", [{"target_kbps": 100}, {"max_power_dbm": 20}, {"target_nats": 500}])
def test_a_varied_problem_keeps_every_channel(settings, change):
    world = build_world(**settings)
    assert np.array_equal(first_links(world.varied(**change)), first_links(world))


def test_varied_propagation_keeps_the_places_and_the_luck():
    world = build_world()
    np.testing.assert_allclose(
        first_links(world.varied(antenna_gain_db=20)), 10 * first_links(world), rtol=1e-5
    )
    drop, larger = drop_of(3), drop_of(3, scenario=world.varied(cell_radius_m=2000))
    np.testing.assert_allclose(larger.positions_m, 2 * drop.positions_m)
    np.testing.assert_allclose(drop.gains / larger.gains, 2 ** (4.49 - 0.655 * np.log10(32)))
    clear, halved = (drop_of(3, scenario=world.varied(shadowing_db=db)) for db in (0, 4.45))
    np.testing.assert_allclose(clear.gains, drop_of(0, positions_m=drop.positions_m, shadowing_db=0).gains)
    np.testing.assert_allclose(halved.gains**2, clear.gains * drop.gains)


def test_targets_stay_where_their_default_would_move():
    for world, change in (
        (build_world(), {"subcarriers": 16}),
        (build_world(trace=9 * rayleigh(9, 2, 2, 2), noise_power=2), {"mean_snr_db": 5}),
    ):
        with warnings.catch_warnings(action="error"):
            varied = world.shortened(4).varied(**change)
        assert [c.target_nats for c in varied.connections] == [c.target_nats for c in world.connections]
        assert varied.settings.changed().items() >= change.items()
        assert len(play(make(scenario=varied))["loss"]) == 4


@pytest.mark.filterwarnings("error::mxl_gym.InputWarning")
@pytest.mark.parametrize(
    ("settings", "change"),
    [
        ({}, {"subcarriers": 16}),
        ({}, {"tx_antennas": 1}),
        ({"trace": 9 * rayleigh(9, 2, 2, 2), "noise_power": 2}, {"noise_power": 5}),
    ],
)
def test_targets_that_are_not_held_are_those_of_a_new_world(settings, change):
    world, new = build_world(**settings), build_world(**settings | change)
    assert world.varied(hold_targets=False, **change).connections == new.connections
    assert world.varied(hold_targets=True, **change).connections != new.connections
    assert build_world(**settings, target_nats=3).varied(**change).connections[0].target_nats == 3


def test_a_setting_that_decides_the_drops_says_so():
    with pytest.warns(InputWarning, match="other drops"):
        assert len(drop_of(0, scenario=build_world().varied(connections=2)).cells) == 2
