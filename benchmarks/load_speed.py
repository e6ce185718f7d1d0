"""What file traffic and movement add to a batched step, and to the memory of a long episode."""

import tracemalloc

import gymnasium as gym
from ratios import CELLS_ID, ID, SUM_RATE_ID, at_most, compared, stepper

import mxl_gym

_MOVING = {"moving": True}
_STILL_HANDOVER = mxl_gym.PRESETS["handover"].settings | {"moving": False}
# By their titles: the id, the environments of a batch, the settings of both sides, and those of the feature.
_CASES = {
    "file traffic, `cells`": (CELLS_ID, 64, {}, {"traffic": "files"}),
    "movement, `cells`": (CELLS_ID, 64, {}, _MOVING),
    "movement, `handover`": (CELLS_ID, 64, {"scenario": _STILL_HANDOVER}, _MOVING),
    "movement, `mobile`": (ID, 256, {}, _MOVING),
    "movement, `downlink`": (SUM_RATE_ID, 64, {"scenario": "downlink"}, _MOVING),
    "movement, `downlink` at up to 120 km/h": (
        SUM_RATE_ID,
        64,
        {"scenario": "downlink", "speed_kmh": 120},
        _MOVING,
    ),
    "movement, `d2d`": (SUM_RATE_ID, 64, {"scenario": "d2d"}, _MOVING),
}


def _peak_bytes(frames):
    tracemalloc.start()
    stepper(gym.make(CELLS_ID, scenario="handover", traffic="files", episode_frames=frames), frames)[0]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def load_and_movement():
    for title, (name, envs, shared, feature) in _CASES.items():
        batches = (
            gym.make_vec(name, envs, autoreset_mode="same-step", **shared, **own) for own in (feature, {})
        )
        times = compared(*(stepper(batch, batch.episode_frames) for batch in batches), 5)
        yield f"a batched step with {title}, over one without", *times, at_most(1.5)
    _, short, long = map(_peak_bytes, (1000, 1000, 100_000))  # the first loads the code
    text = f"{long / 1e6:.2f} MB against {short / 1e6:.2f} MB"
    yield "peak memory with both, in 100,000 frames over 1,000", long / short, text, at_most(1.01)
