"""Users for each station, sectors and wrap-around."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import j0

from helpers import SUM_RATE_ID, TEAM_ID, raw_links, rayleigh
from mxl_gym import Drop, InputError, build_world, load_scenario, scenario_text
from mxl_gym.radio.cells import from_masts_m, image_shifts_m, mast_positions_m, sector_gains_db

PLAIN = {"path_loss": "macro", "shadowing_db": 0.0, "subcarriers": 1}


def drop_of(seed=0, **settings):
    env = gym.make(SUM_RATE_ID, **settings)
    env.reset(seed=seed)
    return env.unwrapped.drop


@pytest.mark.parametrize(("cells", "rings"), [(7, [1] * 6), (19, [1] * 6 + [3**0.5] * 6 + [2] * 6)])
def test_with_wrap_around_every_mast_has_the_central_ones_neighbours(cells, rings):
    masts_m = mast_positions_m(cells, 100.0)
    distances_m = np.linalg.norm(from_masts_m(masts_m, masts_m, image_shifts_m(cells, 100.0, True)), axis=-1)
    np.testing.assert_allclose(np.sort(distances_m)[:, 1:], [100 * 3**0.5 * np.array(rings)] * cells)


@pytest.mark.parametrize("settings", [{}, {"layout": "downlink"}, {"users_per_cell": 2}])
def test_wrap_around_brings_no_link_beyond_the_next_ring(settings):
    weakest = [drop_of(**PLAIN, **settings, wrap_around=wraps).gains.min() for wraps in (False, True)]
    farthest_m = 100 * 7**0.5  # from the middle of the seven cells' hexagon to its corner
    least_db = -128.1 - 37.6 * np.log10(farthest_m / 1e3) - (load_scenario("dense").noise_dbm - 30)
    assert weakest[0] < 10 ** (least_db / 10) <= weakest[1]


def test_a_sectors_pattern_is_that_of_tr_38_901():
    angles = np.radians([30, 30 + 32.5, 30 - 65, 210])
    ways_m = 1e3 * np.column_stack([np.cos(angles), np.sin(angles)])
    np.testing.assert_allclose(sector_gains_db(ways_m, 0.0, 3)[:, 0], [8, 5, -4, -22])
    assert sector_gains_db(ways_m, 1e3 * np.tan(np.radians(32.5)), 3)[0, 0] == pytest.approx(5)


def test_at_given_positions_the_gains_are_the_path_loss_and_the_pattern():
    settings = {
        "layout": "downlink",
        "connections": 2,
        "positions_m": [[0, -80], [150 - 60, 86.6 + 30]],
        **PLAIN,
    }
    plain, split = drop_of(**settings, station_power_w=1), drop_of(**settings, sectors=3)
    mast = np.linalg.norm(mast_positions_m(7, 100.0) - [150, 86.6], axis=1).argmin()
    assert (plain.cells.tolist(), split.cells.tolist()) == ([0, mast], [2, 3 * mast + 1])
    below_deg = np.degrees(np.arctan(30.5 / 80))
    assert 10 * np.log10(split.gains[0, 2] / plain.gains[0, 0]) == pytest.approx(
        8 - 12 * (below_deg / 65) ** 2
    )
    loss_db = 128.1 + 37.6 * np.log10(0.08)
    assert 10 * np.log10(plain.gains[0, 0]) == pytest.approx(-loss_db - load_scenario("dense").noise_dbm + 30)


@pytest.mark.parametrize("layout", ["downlink", "uplink"])
def test_each_station_gets_its_users_from_those_for_whom_it_is_the_strongest(layout):
    drop = drop_of(
        layout=layout, users_per_cell=5, sectors=3, wrap_around=True, path_loss="umi", mast_height_m=10
    )
    by_handset = drop.gains if layout == "downlink" else drop.gains.T
    assert by_handset.shape == (105, 21)
    np.testing.assert_array_equal(by_handset.argmax(axis=1), np.arange(21).repeat(5))
    np.testing.assert_array_equal(drop.cells, np.arange(21).repeat(5))
    nearest = np.linalg.norm(drop.positions_m[:, None] - mast_positions_m(7, 100.0), axis=-1).argmin(axis=1)
    assert 0.1 < np.mean(nearest != drop.cells // 3) < 0.6  # shadowing decides too


def test_a_cells_users_are_uniform_in_it():
    drop = drop_of(cells=1, users_per_cell=1500, layout="downlink", **PLAIN, target_nats=None)
    ring, hexagon = np.pi * (70**2 - 35**2), 1.5 * 3**0.5 * 100**2 - np.pi * 35**2
    assert np.mean(np.linalg.norm(drop.positions_m, axis=1) < 70) == pytest.approx(ring / hexagon, abs=0.04)


class White:
    def start(self, link, rng):
        return lambda frame: rayleigh(*link.shape, seed=rng.integers(1 << 32))


@pytest.mark.parametrize("layout", ["downlink", "uplink"])
@pytest.mark.parametrize(
    ("fading", "lag"),
    [({}, 1), ({"profile": "tdl-d"}, None), ({"fading": "first-order"}, 1), ({"channel_model": White()}, 0)],
)
def test_each_link_fades_by_itself_around_its_gain(layout, fading, lag):
    antennas = dict(
        zip(("tx_antennas", "rx_antennas")[:: 1 if layout == "downlink" else -1], (3, 2), strict=True)
    )
    settings = {"cells": 3, "users_per_cell": 2, "subcarriers": 1, "speed_kmh": 12.0, "feedback": "rate"}
    env, fadings = gym.make(TEAM_ID, layout=layout, **settings, **antennas, **fading), []
    for seed in range(50):
        fadings.append(raw_links(env, seed, 2)[0] / np.sqrt(env.unwrapped.drop.gains)[..., None, None, None])
    first, second = np.swapaxes(fadings, 0, 1).reshape(2, 50, 18, 6)
    powers = np.einsum("sli,smi->lm", first, first.conj()) / 300
    np.testing.assert_allclose(np.diag(powers).real, 1.0, atol=0.3)
    assert np.abs(powers - np.diag(np.diag(powers))).max() < 0.4
    if lag is not None:
        expected = lag * j0(2 * np.pi * 12 / 3.6 * 2.5e9 / 3e8 * 5e-3)
        assert np.mean(first * second.conj()).real == pytest.approx(expected, abs=0.06)


def test_a_drop_at_shared_stations_is_saved_and_pinned(tmp_path):
    settings = {"layout": "downlink", "cells": 2, "users_per_cell": 2}
    (drop := drop_of(3, **settings)).save(tmp_path / "drop.json")
    np.testing.assert_array_equal(drop_of(4, **settings, drop=tmp_path / "drop.json").gains, drop.gains)
    with pytest.raises(InputError, match=r"gains must have shape \(2, 4\)"):
        drop_of(**settings | {"layout": "uplink"}, drop=drop)
    with pytest.raises(InputError, match="must be the connections' stations"):
        drop_of(**settings, drop=Drop(drop.cells[::-1], *drop[1:]))


def test_connections_and_limits_follow_the_stations(tmp_path):
    scenario = load_scenario("dense", layout="downlink", users_per_cell=2, station_power_dbm=40)
    (tmp_path / "own.toml").write_text(scenario_text(scenario))
    assert load_scenario(tmp_path / "own.toml") == scenario
    assert load_scenario(tmp_path / "own.toml", sectors=3).connections == 42
    assert scenario.replace(cells=3).connections == 6
    assert load_scenario(users_per_cell=2).connections == 38
    world = build_world(scenario, task="sum-rate")
    assert [
        own.connections[0].max_power_w for own in (world, world.varied(station_power_w=3))
    ] == pytest.approx([10, 3])
    with pytest.raises(InputError, match="would keep its max_power_w"):
        build_world("dense", layout="downlink", users_per_cell=2).varied(station_power_w=3)
    assert build_world(scenario, max_power_w=2).connections[0].max_power_w == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"layout": "downlink", "station_power_w": 1},
            "station_power_w needs to know whom each station serves",
        ),
        ({"decoding": "successive"}, "decoding needs to know whom"),
        ({"users_per_cell": 2, "station_power_w": 1}, "station_power_w is for a downlink"),
        ({"users_per_cell": 2, "layout": "downlink", "decoding": "successive"}, "is for an uplink"),
        ({"users_per_cell": 2, "connections": 5}, "cells x sectors x users_per_cell is 14"),
        ({"users_per_cell": 0}, "each station serves this many"),
        ({"users_per_cell": 1000}, "the limit is 2,048"),
        ({"users_per_cell": 1, "positions_m": [[40, 0]] * 7}, "not both"),
        ({"users_per_cell": 1, "sectors": 2}, "a site has 1 or 3"),
        ({"users_per_cell": 1, "cells": 2, "rx_antennas": [1, 2]}, "must all have as many"),
        ({"wrap_around": True, "cells": 12}, "7 or 19 cells, not 12"),
        ({"scenario": "d2d", "wrap_around": True}, "wrap_around needs cells"),
        ({"users_per_cell": 1, "headroom_db": (1, 9), "admission": True}, "no effect without admission"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(SUM_RATE_ID, **settings)
