"""Scenario files, and the effect of every setting."""

import codecs
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from helpers import QUEUE_ID, ROOT, SUM_RATE_ID, TESTS, make, play, rayleigh
from mxl_gym import PRESETS, InputError, Scenario, load_scenario, scenario_text
from mxl_gym.settings import Settings
from mxl_gym.traces.settings import TraceSettings


class Steady:
    def start(self, link, rng):
        return lambda frame: np.ones(link.shape)


QUEUE_CHANGES = {
    "load": 0.3, "buffer_frames": 1, "holding_cost": 0.1, "traffic": "bursty", "burst_frames": 3,
    "burst_share": 0.5, "arrivals": [0.5] * 200,
}  # fmt: skip
SHARED_CHANGES = QUEUE_CHANGES | {
    "focal": 1, "max_power_w": 20.0, "target_nats": 30.0, "tolerance": 0.5, "tolerance_factor": 3.0,
    "utility": "log", "subcarrier_cap_w": 0.01, "subcarrier_spacing_hz": 15e3, "projection": "euclidean",
    "feedback": "rate", "gradient_noise": 0.5, "gradient_noise_tails": "heavy", "estimation_error": 0.1,
    "feedback_delay_frames": 1, "update_probability": 0.5, "background": "mxl", "background_eta": 1.0,
    "background_exponent": 0.3, "jammer_to_noise_db": 3.0, "mean_off_frames": 3, "mean_on_frames": 2,
    "target_swing": 0.2, "target_hold_frames": 2, "tx_antennas": 1, "rx_antennas": 1, "episode_frames": 7,
    "sinr_cap_db": 0.0, "station_power_w": 0.5, "decoding": "successive",
    "episode_settings": {"estimation_error": [0.1, 0.2]},
}  # fmt: skip
SCENARIO_CHANGES = SHARED_CHANGES | {
    "connections": 3, "subcarriers": 4, "frame_duration_s": 1e-3, "speed_kmh": 9.0, "profile": "etu",
    "correlation": "high", "carrier_hz": 1.8e9, "band_subcarriers": 64, "cells": 7, "cell_radius_m": 500.0,
    "mast_height_m": 20.0, "handset_height_m": 2.0, "shadowing_db": 4.0, "antenna_gain_db": 3.0,
    "noise_density_dbm_hz": -170.0, "noise_figure_db": 5.0, "admission": False, "headroom_db": (15, 20),
    "positions_m": [[100, 0], [0, 1500], [1500, 500], [-1500, 500]], "channel_model": Steady(),
    "calibration": "equilibrium", "delay_spread_s": 1e-6, "tap_delays_s": [0, 2e-6],
    "tap_powers_db": [0, -9], "path_loss": "uma", "line_of_sight": False, "layout": "downlink",
    "random_speeds": True, "fading": "first-order", "area_side_m": 300.0, "pair_distance_m": (5, 9),
    "direct_gain_db": 3.0, "sectors": 3, "users_per_cell": 1, "wrap_around": True, "moving": True,
    "handover_margin_db": 20.0, "handover_time_s": 0.0,
}  # fmt: skip
TRACE_CHANGES = SHARED_CHANGES | {
    "key": "b", "axes": "batch,time,transmitter,receiver,subcarrier,rx,tx", "frames": "5:",
    "subcarriers": ":2", "connections": "1:", "batch": 1, "serving": [1, 0], "noise_power": 2.0,
    "mean_snr_db": 12.0, "nominal_power_w": 1.0, "episode_span": (0.5, 1.0), "station_of": [1, 1],
}  # fmt: skip
OWN_TAPS = {"tap_delays_s": [0, 1e-6], "tap_powers_db": [0, -3]}
NEEDS = {
    **{name: {"layout": "pairs"} for name in ("area_side_m", "pair_distance_m", "direct_gain_db")},
    **{name: {"scenario": "handover"} for name in ("handover_margin_db", "handover_time_s")},
    "sinr_cap_db": {"rx_antennas": 1},
    "sectors": {"cells": 1, "users_per_cell": 2},
    "station_of": {"station_of": [0, 1], "station_power_w": 1.0},
    "burst_frames": {"traffic": "bursty"},
    "burst_share": {"traffic": "bursty"},
    "delay_spread_s": {"profile": "tdl-a"},
    "tap_delays_s": OWN_TAPS,
    "tap_powers_db": OWN_TAPS,
    "line_of_sight": {"scenario": "nr-umi"},
    "gradient_noise": {"feedback": "gradient"},
    "gradient_noise_tails": {"feedback": "gradient", "gradient_noise": 0.5},
    "mean_on_frames": {"mean_off_frames": 3},
    "target_hold_frames": {"target_swing": 0.2},
}


def assert_has_an_effect(base, name, value):
    base = base | NEEDS.get(name, {})
    maker = partial(gym.make, QUEUE_ID, frame_duration_s=5e-3) if name in QUEUE_CHANGES else make
    maker = partial(gym.make, SUM_RATE_ID) if name == "sinr_cap_db" else maker
    before, after = (play(maker(**settings), frames=100) for settings in (base, base | {name: value}))
    assert not all(np.array_equal(before[key], after[key]) for key in before)


@pytest.mark.slow
@pytest.mark.parametrize("name", Scenario.model_fields)
def test_every_scenario_setting_has_an_effect(name):
    shared = {"cells": 1, "users_per_cell": 2}
    base = {"station_power_w": shared | {"layout": "downlink"}, "decoding": shared | {"focal": 1}}.get(
        name, {}
    )
    assert_has_an_effect(base, name, SCENARIO_CHANGES[name])


# A trace's frame duration only turns frames into delays, which the queue task's tests check. The others
# need another form of file, and are in test_forms.py.
TESTED_ELSEWHERE = ("frame_duration_s", "form", "phase_unit", "delays", "delay_unit_s", "band_subcarriers")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in TraceSettings.model_fields if name not in TESTED_ELSEWHERE]
)
def test_every_trace_setting_has_an_effect(name, tmp_path):
    links = 9 * rayleigh(2, 100, 2, 2, 4, 2, 2) * np.array([[1, 0.1], [0.1, 1]])[..., None, None, None]
    np.savez(tmp_path / "h.npz", a=links, b=2 * links)
    base = {
        "trace": tmp_path / "h.npz",
        "key": "a",
        "axes": "batch,time,receiver,transmitter,subcarrier,rx,tx",
        "batch": 0,
    }
    base |= {
        "station_power_w": {"station_of": [1, 1], "station_power_w": 1},
        "decoding": {"serving": [1, 1], "focal": 1},
    }.get(name, {})
    assert_has_an_effect(base, name, TRACE_CHANGES[name])


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_every_preset_round_trips_through_a_file(name, suffix, tmp_path):
    path = tmp_path / f"s.{suffix}"
    path.write_text(scenario_text(name, as_json=suffix == "json"))
    assert load_scenario(path) == load_scenario(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        '# café\r\nformat_version = 1.0\r\nProfile = "EPA"\r\nsubcarriers = 4.0\r\n',
        '{"PROFILE": "Epa",\r\n"subcarriers": 4.0}',
    ],
)
def test_untidy_files_read_like_clean_ones(text, encoding, tmp_path):
    (tmp_path / "s.txt").write_bytes(text.encode(encoding))
    assert load_scenario(tmp_path / "s.txt") == Scenario(profile="epa", subcarriers=4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"speed_kph = 3", "did you mean 'speed_kmh'"),
        (b"carrier_hz = 2.5", "carrier_hz = 2.5.* in Hz"),
        (b"frame_duration_s = 5", "frame_duration_s = 5.* in s"),
        (b"subcarriers = 8.5", "subcarriers"),
        (b"subcarriers = true", "true/false"),
        (b"format_version = 3", "later release"),
        (b"subcarriers = ", "not valid TOML"),
        (b'{"focal": 1, "focal": 2}', "twice"),
        (codecs.BOM_UTF8, "no settings"),
        (b"\x93NUMPY\x01\x00\x76\x00\x00", "not a text file"),
    ],
)
def test_bad_files_name_their_cause(content, cause, tmp_path):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_scenario(tmp_path / "s.toml")


def test_a_format_1_file_opens():
    scenario = load_scenario(TESTS / "stored" / "scenario_1.toml")
    assert scenario.changed() == {
        "feedback": "gradient",
        "gradient_noise": 0.5,
        "speed_kmh": (1.0, 2.0, 3.0, 4.0),
    }


@pytest.mark.parametrize("name", ["paper-static", "paper-noisy", "paper-mobile"])
def test_a_format_1_file_keeps_the_papers_earlier_presets(name, tmp_path):
    earlier = {"calibration": "nominal", "headroom_db": (3, 10), "tolerance_factor": 2, "background_eta": 1.5}
    path = tmp_path / "s.toml"
    for version, expected in [(1, load_scenario(name, **earlier)), (2, load_scenario(name))]:
        path.write_text(f'format_version = {version}\npreset = "{name}"')
        assert load_scenario(path) == expected
    path.write_text(f'preset = "{name}"')
    assert load_scenario(path) == load_scenario(name)
    assert load_scenario({"preset": name}).calibration == "equilibrium"


def test_the_manual_names_every_setting():
    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    fields = Settings.model_fields | Scenario.model_fields | TraceSettings.model_fields
    assert [name for name in fields if f"`{name}`" not in docs] == []
