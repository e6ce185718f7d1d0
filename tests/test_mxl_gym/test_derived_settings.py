"""What follows from other settings follows them when they change, and other units play as ours do."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

from helpers import QUEUE_ID, make, play, rayleigh
from mxl_gym import (
    InputError,
    InputWarning,
    Scenario,
    build_world,
    export_episode,
    load_scenario,
    scenario_text,
)

pytestmark = pytest.mark.filterwarnings("error::mxl_gym.InputWarning")
PLACES = {"connections": 2, "positions_m": [[210, 0], [-90, 150]]}


def drops(world, count):
    env = make(scenario=world)
    return [(env.reset(seed=seed), env.unwrapped.drop)[1] for seed in range(count)]


def gains_db(world, count):
    return 10 * np.log10([drop.gains for drop in drops(world, count)])


@pytest.mark.parametrize(
    ("made_with", "change"),
    [
        ({"target_kbps": 300}, {"subcarrier_spacing_hz": 3e4}),
        ({"target_kbps": 300}, {"target_nats": 9.0}),
        ({"target_kbps": 300}, {"target_nats": None}),
        ({}, {"path_loss": "umi"}),
        ({"path_loss": "uma"}, {"path_loss": "hata"}),
        ({"shadowing_db": 5.0}, {"path_loss": "uma"}),
        ({"mast_height_m": 25.0}, {"path_loss": "uma"}),
        ({"arrival_times_s": [0.0, 0.004, 0.011]}, {"frame_duration_s": 1e-3}),
    ],
)
def test_a_changed_copy_and_a_changed_file_are_as_if_made_so(made_with, change, tmp_path):
    kept = {
        name: value
        for name, value in made_with.items()
        if name != "target_kbps" or "target_nats" not in change
    }
    first, expected = Scenario(**made_with), Scenario(**kept | change)
    assert pickle.loads(pickle.dumps(first)).replace(**change) == expected
    assert len({first, Scenario(**dict(first))}) == 1
    if "target_nats" not in change:
        (tmp_path / "a.toml").write_text(scenario_text(first))
        (tmp_path / "a.json").write_text(json.dumps(json.loads(scenario_text(first, as_json=True)) | change))
        assert load_scenario(tmp_path / "a.toml", **change) == load_scenario(tmp_path / "a.json") == expected


def test_a_file_that_spells_out_hatas_defaults_does_not_impose_them(tmp_path):
    path, written = tmp_path / "a.json", {"format_version": 2, **Scenario().storable()}
    path.write_text(json.dumps(written))
    assert load_scenario(path, path_loss="umi") == Scenario(path_loss="umi")
    path.write_text(json.dumps(written | {"path_loss": "umi"}))
    with pytest.warns(InputWarning, match="shadowing_db = 8.9"):
        load_scenario(path)


@pytest.mark.parametrize("source", [{}, {"trace": 5 * rayleigh(4, 8, 2, 2)}])
def test_a_target_in_kbps_holds_at_any_spacing(source):
    varied = (
        build_world(target_kbps=250, **source)
        .varied(subcarrier_spacing_hz=2e4)
        .varied(subcarrier_spacing_hz=6e4)
    )
    over_a_scenario = build_world({"target_kbps": 250}, subcarrier_spacing_hz=6e4, **source)
    for world in (varied, over_a_scenario):
        assert world.connections[0].target_nats * 6e4 / np.log(2) == pytest.approx(250e3)


def test_an_exported_episode_is_calibrated_anew_for_fewer_antennas(tmp_path):
    export_episode(make(episode_frames=5, target_nats=9), tmp_path / "e.npz", 0)
    same, fewer = (build_world(trace=tmp_path / "e.npz", rx_antennas=count) for count in (2, 1))
    assert (same.settings.nominal_power_w is None, fewer.settings.nominal_power_w is None) == (False, True)
    assert same.varied(rx_antennas=1).nominal_power_w == pytest.approx(fewer.nominal_power_w)


@pytest.mark.slow
@pytest.mark.parametrize(("before_m", "after_m"), [(22.5, 1.5), (1.5, 22.5), (16.5, 20.0)])
@pytest.mark.parametrize("shadowing_db", [0.0, 2.0])
def test_a_varied_handset_has_the_breakpoints_of_its_new_height(before_m, after_m, shadowing_db):
    fixed = {"line_of_sight": True, "shadowing_db": shadowing_db, "carrier_hz": 0.6e9, **PLACES}
    varied = build_world("nr-uma", handset_height_m=before_m, **fixed).varied(handset_height_m=after_m)
    ours, theirs = (
        gains_db(world, 500).round(6)
        for world in (varied, build_world("nr-uma", handset_height_m=after_m, **fixed))
    )
    assert min(ks_2samp(ours[:, r, t], theirs[:, r, t]).pvalue for r, t in np.ndindex(2, 2)) > 1e-3


@pytest.mark.parametrize("sighted", [True, False])
def test_a_link_whose_sight_changes_keeps_its_luck_at_its_new_deviation(sighted):
    def shadows_db(world, mean_world):
        return gains_db(world, 20) - gains_db(mean_world, 1)

    first, first_mean, second_mean = (
        build_world("nr-uma", line_of_sight=state, shadowing_db=deviation_db, **PLACES)
        for state, deviation_db in ((sighted, None), (sighted, 0.0), (not sighted, 0.0))
    )
    before, after = (
        shadows_db(first, first_mean),
        shadows_db(first.varied(line_of_sight=not sighted), second_mean),
    )
    np.testing.assert_allclose(
        after, before * (6 / 4 if sighted else 4 / 6), atol=1e-9
    )  # TR 38.901's deviations


def packets(**settings):
    played = play(gym.make(QUEUE_ID, episode_frames=6, **settings))
    return (played["arrived_nats"] / played["target_nats"]).round(9).tolist()


def test_timestamps_are_counted_by_frame_from_the_first():
    times_ms = np.array([12, 0, 4.9, 5, 10, 10, 14.99, 31])
    assert packets(arrival_times_s=100 + times_ms / 1e3) == [2, 1, 4, 0, 0, 0]
    with pytest.warns(InputWarning, match="in seconds"):
        packets(arrival_times_s=times_ms)


@pytest.mark.filterwarnings("ignore:load")
@pytest.mark.parametrize(
    "rising",
    [
        np.cumsum(np.random.default_rng(0).exponential(0.008, 90)),
        20 * np.arange(30),
        np.cumsum([0, 1, 0, 2] * 20),
    ],
)
def test_timestamps_and_cumulative_counts_are_noticed(rising):
    with pytest.warns(InputWarning) as caught:
        packets(arrivals=rising)
    assert "arrival_times_s" in str(caught[0].message)


@pytest.mark.parametrize(
    "ramp", [np.linspace(0, 1, 50), np.geomspace(0.01, 1, 50), np.repeat(np.arange(12) / 12, 5)]
)
def test_a_rising_load_is_not_taken_for_timestamps(ramp):
    assert packets(arrivals=ramp) == pytest.approx(ramp[:6])


@pytest.mark.parametrize("shaped", [lambda x: x[:, None], lambda x: x[None], pd.Series, pd.DataFrame])
def test_a_list_may_be_a_row_a_column_or_a_series(shaped):
    counts, speeds = np.array([1, 0, 0, 2, 0, 1]), np.array([1.0, 2, 3, 4])
    assert packets(arrivals=shaped(counts)) == counts.tolist()
    assert Scenario(speed_kmh=shaped(speeds), focal=np.array([[2]])) == Scenario(
        speed_kmh=(1, 2, 3, 4), focal=2
    )


def test_a_list_that_does_not_fit_in_memory_is_refused_by_name():
    with pytest.raises(InputError, match="arrivals with"):
        Scenario(arrivals=np.broadcast_to(0.5, 10**11))


def test_degrees_are_noticed_and_become_metres():
    """At 45 degrees, a degree is 111,132 m to the north and 78,847 m to the east, by the usual tables."""
    degrees = [[45.003, 179.999], [44.998, -179.996]]
    with pytest.warns(InputWarning, match="positions_deg"):
        make(connections=2, positions_m=[[45.003, 9.001], [44.998, 9.004]])
    with pytest.raises(InputError, match="positions_deg"):
        make(connections=2, positions_m=[[5.0, 7.0], [6.5, 7.0]])
    (drop,) = drops(build_world(connections=2, positions_deg=degrees, mast_deg=[45, 180]), 1)
    expected_m = np.array([[-0.001 * 78_847, 0.003 * 111_132], [0.004 * 78_847, -0.002 * 111_132]])
    np.testing.assert_allclose(drop.positions_m, expected_m, atol=0.01)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"positions_deg": [[45, 9]] * 4}, "mast_deg"),
        ({"positions_m": [[100, 0, 1.5]] * 4}, "handset_height_m"),
        ({"arrival_times_s": [0, 1.7e9]}, "in seconds"),
        ({"max_power_dbm": [23, 5]}, "max_power_dbm or max_power_w has 2"),
    ],
)
def test_what_cannot_be_converted_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(**settings)


def test_linear_tap_powers_are_noticed():
    with pytest.warns(InputWarning, match="linear"):
        make(tap_delays_s=[0, 1e-7, 3e-7], tap_powers_db=[0.6, 0.3, 0.1])
