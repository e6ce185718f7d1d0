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
    assert load_scenario(path).shadowing_db == 8.9  # as the file now says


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
    assert same.varied(rx_antennas=1).channels.nominal_power_w == pytest.approx(
        fewer.channels.nominal_power_w
    )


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


def test_degrees_are_refused_or_become_metres():
    """At 45 degrees, a degree is 111,132 m to the north and 78,847 m to the east, by the usual tables."""
    degrees = [[45.003, 179.999], [44.998, -179.996]]
    with pytest.raises(InputError, match="positions_deg"):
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
        ({"arrival_times_s": [0.1, 1.7e9]}, "in seconds"),
        ({"max_power_dbm": [23, 5]}, "max_power_dbm or max_power_w has 2"),
    ],
)
def test_what_cannot_be_converted_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(**settings)


def test_linear_tap_powers_are_refused():
    with pytest.raises(InputError, match="linear"):
        make(tap_delays_s=[0, 1e-7, 3e-7], tap_powers_db=[0.6, 0.3, 0.1])


TIMES_US = np.array([0, 4900, 5000, 10_000, 10_000, 12_000, 14_990, 31_000])
DATES = pd.Timestamp("2024-03-31 00:59:59.99") + pd.to_timedelta(TIMES_US, "us")


@pytest.mark.parametrize(
    "times",
    [
        100 + TIMES_US / 1e6,
        1_700_000_000 + TIMES_US / 1e6,
        np.float32(30 + TIMES_US / 1e6),
        DATES,
        DATES.to_numpy("datetime64[ns]"),
        pd.Series(DATES, index=range(5, 13)),
        pd.Series(DATES.tz_localize("UTC").tz_convert("Europe/Paris")),  # whose clocks change meanwhile
        list(DATES.to_pydatetime()),
        DATES - DATES[0],
        list((DATES - DATES[0]).to_pytimedelta()),
        TIMES_US.astype("timedelta64[us]")[:, None],
    ],
)
def test_times_are_counted_by_frame_from_the_first(times):
    assert packets(arrival_times_s=times) == [2, 1, 4, 0, 0, 0]
    spec = gym.make(QUEUE_ID, episode_frames=6, arrival_times_s=times).spec
    assert packets(arrival_times_s=json.loads(spec.to_json())["kwargs"]["arrival_times_s"]) == [
        2,
        1,
        4,
        0,
        0,
        0,
    ]


def test_no_unix_time_on_a_frames_edge_rounds_down():
    assert Scenario(arrival_times_s=1.7e9 + 0.005 * np.arange(5000)).arrivals == (1,) * 5000


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"arrival_times_s": TIMES_US[[0, 2, 1, 7]] / 1e6}, "falls at packet 2"),
        ({"arrival_times_s": [0.033] * 50}, "never rises.*gaps"),
        ({"arrival_times_s": TIMES_US / 1e3}, "in seconds"),
        ({"arrival_times_s": 1_700_000_000 + np.arange(900) // 300}, "too coarse"),
        ({"arrival_times_s": np.float32(90_000 + np.arange(300) / 200)}, "too coarse"),
        ({"arrival_times_s": DATES.floor("s")}, "too coarse"),
        ({"arrival_times_s": [*DATES, pd.NaT]}, "finite"),
        ({"arrivals": DATES}, "arrival_times_s"),
        ({"arrivals": np.ma.masked_equal([1, 0, 9, 1, 0, 1], 9)}, "valid number"),
        ({"arrivals": np.cumsum(np.random.default_rng(0).exponential(0.008, 90))}, "only rise"),
        ({"arrivals": 0.005 * np.arange(30)}, "only rise"),
        ({"arrivals": np.cumsum([0, 1, 0, 2] * 20)}, "only rise"),
    ],
)
def test_times_that_cannot_be_played_exactly_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        packets(**settings)


def test_a_load_that_rises_throughout_plays_as_its_refusal_says():
    ramp = np.linspace(0, 1, 50)
    assert packets(arrivals=[*ramp, 0]) == pytest.approx(ramp[:6])
