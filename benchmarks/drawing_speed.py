"""What `episode_settings` add to a batched step, with the resets that draw them."""

import gymnasium as gym
import numpy as np
from ratios import CELLS_ID, ID, QUEUE_ID, SUM_RATE_ID, at_most, compared, stepper

import mxl_gym

_PRESET = mxl_gym.PRESETS["drawn-train"].settings["episode_settings"]
_EIGHT = _PRESET | {
    "gradient_noise": {"low": 0, "high": 0.5},
    "jammer_to_noise_db": {"low": 0, "high": 10},
    "target_nats": {"low": 20, "high": 50},
}
_SPEED, _RADIUS = {"speed_kmh": {"low": 0, "high": 60}}, {"cell_radius_m": {"low": 80, "high": 150}}
_CHANNELS = np.random.default_rng(0).standard_normal((1000, 8, 2, 2, 2)).view(complex)[..., 0]
_TRACE = {"trace": 30 * _CHANNELS, "noise_power": 1, "episode_frames": 200}
# By their titles: the id, the environments of a batch, the fixed settings, and the drawn ones.
_CASES = {
    "speed and profile": (ID, 256, {}, _SPEED | {"profile": ["epa", "etu"]}),
    "the five of `drawn-train`": (ID, 256, {}, _PRESET),
    "those, noise, jammer and target": (ID, 256, {"feedback": "gradient"}, _EIGHT),
    "the queue's load": (QUEUE_ID, 256, {}, {"load": {"low": 0.3, "high": 0.8}}),
    "speed and shadowing, `downlink`": (
        SUM_RATE_ID,
        64,
        {"scenario": "downlink"},
        _SPEED | {"shadowing_db": [6, 10]},
    ),
    "radius and load, `cells` with files": (
        CELLS_ID,
        64,
        {"traffic": "files"},
        _RADIUS | {"load_mbps": {"low": 8, "high": 24}},
    ),
    "radius, with moving users": (ID, 256, {"moving": True}, {"cell_radius_m": {"low": 500, "high": 1000}}),
    "jammer and target, on a trace": (
        ID,
        256,
        _TRACE,
        {name: _EIGHT[name] for name in ("jammer_to_noise_db", "target_nats")},
    ),
    "radius, `handover`": (CELLS_ID, 64, {"scenario": "handover"}, _RADIUS),
}


def drawn_settings():
    """The other side has each drawn setting fixed at its typical value, so it runs the same physics."""
    for title, (name, envs, fixed, drawn) in _CASES.items():
        ours = gym.make_vec(name, envs, autoreset_mode="same-step", episode_settings=drawn, **fixed)
        typical = ours.settings.episode_settings.typical()
        plain = gym.make_vec(name, envs, autoreset_mode="same-step", **fixed, **typical)
        times = compared(*(stepper(batch, batch.episode_frames) for batch in (ours, plain)), 5)
        yield f"a batched step that draws {title}, over one that does not", *times, at_most(1.3)
