"""Feeds our parsers random input under a memory cap: `python tests/fuzz.py [seconds] [first seed]`.

Each input must play with finite losses, or get an `InputError` of one line. A failure prints its seed.
"""

import json
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np

import mxl_agents
from channel_files import add_matlab_object, cells, save, structs
from helpers import CELLS_ID, FEW_CELLS, make, rayleigh
from mxl_gym import (
    PRESETS,
    QUEUE_SETTINGS,
    TASKS,
    Drop,
    InputError,
    RadioUnits,
    Scenario,
    build_world,
    load_scenario,
    scenario_text,
)
from mxl_gym.traces.matlab_headers import declared_variables
from mxl_gym.traces.settings import TraceSettings

MEMORY_CAP_BYTES = 3 << 30
AXES = ["time", "subcarrier", "rx", "tx", "receiver", "transmitter", "batch", "complex"]
TOOLS = ["sionna", "sionna-rt", "quadriga", "matlab", "deepmimo"]
NAMES = ["H", "h", "H_re", "H_im", "csi", "value", "type", "real", "imag", "mxl_gym_settings"]
ODD_TEXT = [
    "",
    " ",
    ",",
    ":",
    "=",
    "-",
    ".",
    "/",
    "\n",
    "\0",
    "²",
    "٣",
    "é",
    "1e999",
    "nan",
    "9" * 5000,
    "\udc80",
]
ODD_VALUES = [0, 1, 2, 3, -1, 0.5, 1e-300, 1e300, 10**30, True, None, float("nan"), [], [1], [[1, 2]], {}]
WORDS = ["rate", "gradient", "log", "linear", "euclidean", "high", "etu", "heavy", "mxl", "bound"]


def garbled(rng, text):
    for _ in range(rng.choice([0, 0, 0, 1, 2])):
        place = rng.randint(0, len(text))
        text = text[:place] + rng.choice(ODD_TEXT) + text[place + rng.randint(0, 2) :]
    return text


def odd_value(rng):
    kind = rng.random()
    if kind < 0.15:
        return [rng.choice(ODD_VALUES) for _ in range(rng.choice([1, 2, 4]))]
    if kind < 0.35:
        return garbled(rng, rng.choice(WORDS))
    return rng.choice(ODD_VALUES) if kind < 0.8 else 10 ** rng.uniform(-12, 12)


def selection(rng):
    def number():
        return rng.choice(["", "", "0", "1", "2", "-1", "5", str(10**30), str(-(10**30))])

    parts = [
        ":".join(number() for _ in range(rng.choice([1, 2, 2, 3]))) for _ in range(rng.choice([1, 1, 3]))
    ]
    return garbled(rng, ",".join(parts))


def array(rng, rank=None):
    shape = [
        rng.choice([1, 2, 2, 2, 3, 3, 5, 0][: rng.choice([7, 7, 8])])
        for _ in range(rank or rng.randint(0, 7))
    ]
    values = np.asarray(
        rayleigh(*shape, seed=rng.randrange(99)) * rng.choice([1, 1, 1, 1, 0, 1e-200, 1e200, np.nan])
    )
    kind = rng.choice(["c16", "c16", "c16", "c8", "f8", "f8", "i2", "?"])
    return np.asarray(values if kind[0] == "c" else values.real).astype(kind)


def variable(rng, nested, depth=0):
    if not nested or depth > 1 or rng.random() < 0.6:
        return array(rng, rng.choice([None, 4]))
    first = variable(rng, nested, depth + 1)
    entries = [first if rng.random() < 0.8 else array(rng) for _ in range(rng.randint(1, 4))]
    return rng.choice([cells(entries), structs(entries), {rng.choice(NAMES): first}])


def play_briefly(env, agent=None):
    observation = env.reset(seed=0)[0]
    for _ in range(min(env.unwrapped.world.episode_frames, 3)):
        action = agent.predict(observation)[0] if agent else np.zeros(env.action_space.shape)
        observation, reward, *_ = env.step(action)
        assert np.isfinite(reward)
        assert np.isfinite(observation).all()


def trace_file(rng, folder):
    kind = rng.choice(["npy", "npz", "v5", "v7.3", "hdf5", "octave"])
    names = rng.sample(NAMES, 1 if kind == "npy" else rng.choice([1, 1, 2, 3]))
    variables = {name: variable(rng, nested=kind in ("v5", "v7.3", "octave")) for name in names}
    path = save(folder / "trace.mat", kind, variables)
    if kind in ("v5", "v7.3") and rng.random() < 0.2:
        add_matlab_object(path, "note", "string")
    rank, settings = np.ndim(variables[names[0]]) + rng.choice([0, 0, 0, 1]), {}
    if rng.random() < 0.8:
        words = (
            rng.sample(AXES[: max(rank, rng.randint(4, 8))], min(rank, 8))
            if rng.random() < 0.7
            else rng.sample(TOOLS + AXES[6:], rng.choice([1, 2]))
        )
        settings["axes"] = garbled(rng, ",".join(words))
    if rng.random() < 0.5:
        settings["key"] = garbled(rng, rng.choice([names[0], names[0], ",".join(names), f"{names[0]}.csi"]))
    settings |= {
        name: selection(rng) for name in ("frames", "subcarriers", "connections") if rng.random() < 0.15
    }
    settings |= {"batch": 0, "mean_snr_db": 10} if rng.random() < 0.8 else {}
    settings |= {"form": rng.choice(["complex", "complex", "db", "power"])} if rng.random() < 0.7 else {}
    return lambda: play_briefly(make(trace=path, **settings))


def trace_settings(rng, _):
    settings = {
        name: odd_value(rng) for name in rng.sample(list(TraceSettings.model_fields), rng.randint(0, 2))
    }
    settings |= {
        name: selection(rng) for name in ("frames", "subcarriers", "connections") if rng.random() < 0.3
    }
    axes = {"axes": "time,receiver,transmitter,subcarrier,rx,tx"}
    return lambda: play_briefly(make(trace=rayleigh(6, 2, 2, 3, 2, 2), **axes | settings))


def damaged_header(rng, folder):
    kind = rng.choice(["npy", "npz", "zipped", "v5", "v6"])
    path = save(folder / "damaged", kind, {"H": rayleigh(3, 2, 1, 1)})
    content = bytearray(path.read_bytes())
    for _ in range(rng.randint(1, 4)):
        content[rng.randrange(128 * kind.startswith("v"), len(content))] = rng.choice(
            [0, 255, rng.randrange(256)]
        )
    path.write_bytes(content)
    # The content of a MATLAB file is SciPy's to parse.
    return lambda: declared_variables(path) if kind.startswith("v") else play_briefly(make(trace=path))


def scenario_file(rng, folder):
    values = {
        name: odd_value(rng)
        for name in rng.sample(
            [*Scenario.model_fields, *RadioUnits.model_fields, "preset"], rng.randint(1, 2)
        )
    }
    toml = "\n".join(f"{name} = {json.dumps(value)}" for name, value in values.items())
    whole = scenario_text(rng.choice([name for name in PRESETS if name != "large"]))
    text = garbled(rng, rng.choice([json.dumps(values), toml, toml, whole]))
    (path := folder / "scenario.toml").write_bytes(text.encode(rng.choice(["utf-8", "utf-16"]), "replace"))
    return lambda: play_briefly(make(scenario=load_scenario(path)))


def radio_and_traffic(rng, _):
    """Settings that mean something only together."""
    names = [
        *QUEUE_SETTINGS,
        "delay_spread_s",
        "tap_delays_s",
        "tap_powers_db",
        "line_of_sight",
        "carrier_hz",
    ]
    names += ["shadowing_db", "mast_height_m", "handset_height_m", "target_nats", "max_power_w"]
    settings = {"profile": rng.choice(["tdl-c", "tdl-d", "own"]), "path_loss": rng.choice(["uma", "umi"])}
    if settings["profile"] == "own":
        settings |= {"tap_delays_s": 0, "tap_powers_db": 0}
    settings |= {
        "traffic": rng.choice(["bursty", None]),
        "connections": 2,
        "episode_frames": 4,
        "admission": False,
    }
    settings |= {name: odd_value(rng) for name in rng.sample(names, rng.randint(1, 2))}
    agent = rng.choice(mxl_agents.QUEUE_AGENTS)

    def attempt():
        world = build_world(task="queue", **settings)
        result = mxl_agents.evaluate(mxl_agents.make(agent, world), world, [0])
        assert np.isfinite([result.score, result.oracle_score]).all()

    return attempt


def cell_settings(rng, _):
    names = ["mcs_table", "target_bler", "outer_step_db", "csi", "station_power_w", "subcarrier_spacing_hz"]
    names += ["frame_duration_s", "feedback_delay_frames", "estimation_error", "speed_kmh", "subcarriers"]
    settings = FEW_CELLS | {"control": rng.choice(["power", "schedule", "covariances"])}
    settings |= {"feedback_delay_frames": 0} | {name: odd_value(rng) for name in rng.sample(names, 1)}
    if rng.random() < 0.5:
        names = ["load_mbps", "file_kbit", "arrivals", "arrival_times_s", "most_users_per_cell", "speed_kmh"]
        names += ["handover_margin_db", "handover_time_s", "frame_duration_s"]
        settings = FEW_CELLS | {"traffic": "files", "moving": True, rng.choice(names): odd_value(rng)}
    agent = rng.choice(mxl_agents.CELL_AGENTS)

    def attempt():
        env = gym.make(CELLS_ID, **settings)
        play_briefly(env, mxl_agents.make(agent, env))

    return attempt


def agent_string(rng, _):
    keys = ["eta", "exponent", "step", "clip", "margin", "smoothing", "trust", "perturbation", "seed"]
    pairs = ",".join(f"{rng.choice(keys)}={odd_value(rng)}" for _ in range(rng.randint(0, 2)))
    text, env = garbled(rng, f"{rng.choice(mxl_agents.AGENTS)}:{pairs}"), make()
    return lambda: play_briefly(env, mxl_agents.make(text, env))


def changed_document(rng, text):
    """The JSON with one of its values replaced, or its text garbled."""
    if rng.random() < 0.3:
        return garbled(rng, text)
    holder = document = json.loads(text)
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.8):
            holder[key] = odd_value(rng)
            return json.dumps(document)
        holder = holder[key]


def drop_file(rng, folder):
    env, path = make(), folder / "drop.json"
    env.reset(seed=0)
    env.unwrapped.drop.save(path)
    path.write_text(changed_document(rng, path.read_text()), errors="replace")
    return lambda: play_briefly(make(drop=Drop.load(path)))


@cache
def stored_results(task):
    with tempfile.TemporaryDirectory() as folder:
        size, agent = (FEW_CELLS, "soft-reuse") if task == "cells" else ({"connections": 2}, "uniform")
        world = build_world(task=task, **size | {"episode_frames": 2})
        mxl_agents.compare([agent], world, range(2), tune=False).save(folder)
        return Path(folder, "results.json").read_text()


def results_file(rng, folder):
    path = folder / "results.json"
    path.write_text(changed_document(rng, stored_results(rng.choice(TASKS))), errors="replace")
    return lambda: str(mxl_agents.Comparison.load(path))


KINDS = [
    trace_file,
    trace_file,
    trace_settings,
    damaged_header,
    scenario_file,
    radio_and_traffic,
    cell_settings,
    agent_string,
    drop_file,
    results_file,
]


def outcome(seed, folder):
    """'played' or 'refused', with the kind of input. Anything else is raised."""
    rng = random.Random(seed)
    kind = rng.choice(KINDS)
    with warnings.catch_warnings(action="ignore"):
        attempt, message = kind(rng, folder), None
        try:
            attempt()
        except InputError as error:
            message = str(error)
    assert message is None or len(message.splitlines()) == 1, message
    return kind.__name__, "played" if message is None else "refused"


def main(seconds=600, seed=0):
    import resource  # not on Windows

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP_BYTES, MEMORY_CAP_BYTES))
    counts, end = Counter(), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            try:
                counts[outcome(seed, Path(folder))] += 1
            except Exception as error:
                counts["any", "failed"] += 1
                place = traceback.extract_tb(error.__traceback__)[-1]
                print(f"seed {seed}: {place.name}:{place.lineno} {ascii(error)[:200]}", flush=True)
            seed += 1
    print(*(f"{kind} {result}: {count}" for (kind, result), count in sorted(counts.items())), sep="\n")
    return counts["any", "failed"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
