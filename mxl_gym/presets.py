"""Named scenarios, as their differences from the defaults."""

from typing import Any, NamedTuple


class Preset(NamedTuple):
    summary: str
    settings: dict[str, Any]


_PAPER = {
    "background": "mxl",
    "background_eta": 1.5,
    "calibration": "equilibrium",
    "headroom_db": (2.0, 11.0),
    "tolerance_factor": 2.5,
}
# What the paper's presets mean in scenario format 1.
NOMINAL_PAPER_SETTINGS: dict[str, Any] = {
    "calibration": "nominal",
    "headroom_db": (3.0, 10.0),
    "tolerance_factor": 2.0,
    "background_eta": 1.5,
}
# A 23 dBm handset in a band of 100 MHz. Its target is 1.73 Mbit/s.
_NR = {
    "carrier_hz": 3.5e9,
    "subcarrier_spacing_hz": 30e3,
    "band_subcarriers": 3276,
    "frame_duration_s": 0.5e-3,
    "noise_figure_db": 5.0,
    "max_power_w": 0.2,
    "target_nats": 40.0,
    "headroom_db": (3.0, 63.0),  # a handset can go down to -40 dBm
}
# The settings of the sum-rate literature, whose agents read only the links.
_SCALAR = {"subcarriers": 1, "tx_antennas": 1, "rx_antennas": 1, "feedback": "rate"}
_CELLS = {
    "layout": "downlink",
    "cells": 7,
    "wrap_around": True,
    "users_per_cell": 4,
    "cell_radius_m": 200 / 3**0.5,
    "path_loss": "umi",
    "line_of_sight": False,
    "carrier_hz": 3.5e9,
    "profile": "tdl-a",
    "speed_kmh": 3.0,
    "station_power_w": 10**1.1,  # 41 dBm
    "noise_figure_db": 9.0,
    "tx_antennas": 1,
    "rx_antennas": 1,
    "band_subcarriers": "same",
    "subcarrier_spacing_hz": 1.08e6,  # a subband of 6 resource blocks
    "frame_duration_s": 1e-3,
    "feedback": "rate",
    "feedback_delay_frames": 4,
    "estimation_error": 10**-0.75,  # -15 dB
}
_NOISY = {"feedback": "gradient", "gradient_noise": 0.5}

PRESETS: dict[str, Preset] = {
    "mobile": Preset("The paper's network: two pedestrians, and cars at 30 and 130 km/h", {}),
    "static": Preset("Nobody moves", {"speed_kmh": 0.0}),
    "gradient-only": Preset("The gradient is fed back, but not the channel", {"feedback": "gradient"}),
    "rate-only": Preset("Only the rate is fed back", {"feedback": "rate"}),
    "noisy": Preset("Gaussian noise on the gradient", _NOISY),
    "heavy-tailed": Preset("Heavy-tailed noise on the gradient", {**_NOISY, "gradient_noise_tails": "heavy"}),
    "estimated": Preset("Channel estimates with an error of 30%", {"estimation_error": 0.3}),
    "delayed": Preset("Reports arrive 4 frames late", {"feedback_delay_frames": 4}),
    "asynchronous": Preset("Each user hears half of its reports", {"update_probability": 0.5}),
    "jammer": Preset("A jammer follows the agent's power", {"jammer_to_noise_db": 10.0}),
    "churn": Preset("The other users come and go", {"mean_off_frames": 25.0}),
    "changing-targets": Preset("Rate targets jump by up to 30%", {"target_swing": 0.3}),
    "masked": Preset(
        "A spectral mask caps the outer subcarriers",
        {"subcarrier_cap_w": (0.05, 0.2, 1.0, 4.0, 4.0, 1.0, 0.2, 0.05)},
    ),
    "large": Preset(
        "19 connections, 64 subcarriers, 4x4",
        {"connections": 19, "subcarriers": 64, "tx_antennas": 4, "rx_antennas": 4},
    ),
    "dense": Preset(
        "Seven small cells, for the team task",
        {
            "connections": 7,
            "cells": 7,
            "cell_radius_m": 100.0,
            "max_power_w": 0.2,
            "target_nats": 24.0,
            "speed_kmh": 2.0,
            "profile": "epa",
            "admission": False,
            "feedback": "prices",
        },
    ),
    "nr-uma": Preset(
        "5G at 3.5 GHz: urban macro cells 500 m apart, TDL-C",
        {**_NR, "path_loss": "uma", "cell_radius_m": 289.0, "profile": "tdl-c", "delay_spread_s": 300e-9},
    ),
    "nr-umi": Preset(
        "5G at 3.5 GHz: street cells 200 m apart, TDL-A",
        {**_NR, "path_loss": "umi", "cell_radius_m": 115.0, "profile": "tdl-a", "delay_spread_s": 100e-9},
    ),
    "drawn-train": Preset(
        "Each episode draws a slow speed, small cells and good estimates",
        {
            "episode_settings": {
                "speed_kmh": {"low": 0.0, "high": 5.0},
                "profile": ["epa", "eva"],
                "cell_radius_m": {"low": 500.0, "high": 1000.0},
                "shadowing_db": {"low": 4.0, "high": 8.0},
                "estimation_error": {"low": 0.0, "high": 0.1},
            }
        },
    ),
    "drawn-test": Preset(
        "The same five settings, from values that drawn-train never has",
        {
            "episode_settings": {
                "speed_kmh": {"low": 6.0, "high": 20.0},
                "profile": ["etu"],
                "cell_radius_m": {"low": 1100.0, "high": 1500.0},
                "shadowing_db": {"low": 9.0, "high": 12.0},
                "estimation_error": {"low": 0.15, "high": 0.3},
            }
        },
    ),
    "paper-static": Preset(
        "The paper's first experiment: static, all start cold", {**_PAPER, "speed_kmh": 0.0}
    ),
    "paper-noisy": Preset(
        "The paper's second experiment: static, with noisy gradients",
        {**_PAPER, **_NOISY, "speed_kmh": 0.0, "gradient_noise": (0.5, 1.0, 0.5, 1.0)},
    ),
    "paper-mobile": Preset("The paper's third experiment: mobile, all start cold", _PAPER),
    "gaussian-ic": Preset(
        "Ten links whose gains are all CN(0, 1), for the sum-rate task",
        {
            **_SCALAR,
            "connections": 10,
            "layout": "symmetric",
            "fading": "independent",
            "shadowing_db": 0.0,
            "max_power_w": 1.0,
        },
    ),
    "downlink": Preset(
        "40 downlinks in 20 cells 800 m apart, for the sum-rate task",
        {
            **_SCALAR,
            "connections": 40,
            "layout": "downlink",
            "cells": 20,
            "cell_radius_m": 800 / 3**0.5,
            "path_loss": "macro",
            "shadowing_db": 10.0,
            "fading": "first-order",
            "carrier_hz": 2e9,
            "frame_duration_s": 0.02,
            "speed_kmh": 9.0,
            "random_speeds": True,
            "max_power_w": 10**0.8,  # 38 dBm
            "subcarrier_spacing_hz": 1e6,  # with the next, a noise of -114 dBm
            "noise_figure_db": 0.0,
            "sinr_cap_db": 30.0,
        },
    ),
    "d2d": Preset(
        "50 device pairs in a square kilometre, for the sum-rate task",
        {
            **_SCALAR,
            "connections": 50,
            "layout": "pairs",
            "path_loss": "p1411",
            "mast_height_m": 1.5,
            "shadowing_db": 8.0,
            "direct_gain_db": 2.5,
            "fading": "independent",
            "carrier_hz": 2.4e9,
            "max_power_w": 10.0,
            "subcarrier_spacing_hz": 5e6,
            "noise_density_dbm_hz": -169.0,
            "noise_figure_db": 0.0,
        },
    ),
    "cells": Preset("Seven street cells with four users each, for the cells task", _CELLS),
    "handover": Preset(
        "The same cells, with users who drive 83 m in an episode",
        {
            **{name: value for name, value in _CELLS.items() if name != "feedback_delay_frames"},
            "moving": True,
            "speed_kmh": 60.0,
            "frame_duration_s": 0.01,
            "episode_frames": 500,
        },
    ),
}
