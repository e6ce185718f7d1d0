"""Measures every speed and memory target, both sides of each ratio in one run, and prints a Markdown table.

Usage: python benchmarks/speed.py [NAME ...], with names from MEASUREMENTS. Needs the `benchmark` extra.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import importlib.util
import platform
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import cell_speed
import drawing_speed
import gymnasium as gym
import h5py
import load_speed
import numpy as np
import psutil
import waiting
from numpy_network import NumpyNetwork
from numpy_sum_rate import NumpyMatrixSumRate, NumpySumRate, matrix_wmmse, scalar_wmmse
from ratios import (
    ID,
    QUEUE_ID,
    SUM_RATE_ID,
    TEAM_ID,
    at_least,
    at_most,
    batch,
    compared,
    fresh_process,
    stepper,
)

import mxl_agents
from mxl_gym.control import dual_link, wmmse


def pendulum():
    yardstick = stepper(gym.make("Pendulum-v1"), 20_000)
    yield (
        "a `gym.make` step over a Pendulum step",
        *compared(stepper(gym.make(ID), 10_000), yardstick),
        at_most(2.5),
    )
    for threads in (1, 2):
        name = f"a step per environment, 256 on {threads} thread{'s' * (threads > 1)}, over a Pendulum step"
        yield name, *compared(batch(256, threads=threads), yardstick), at_most(0.6)


def mobile_env():
    if importlib.util.find_spec("mobile_env") is None:
        print("mobile-env is not installed; skipping it", file=sys.stderr)
        return
    theirs = stepper(gym.make("mobile_env:mobile-small-central-v0"), 200)
    yield (
        "mobile-env's step over a `gym.make` step",
        *compared(theirs, stepper(gym.make(ID), 10_000)),
        at_least(30),
    )
    yield "mobile-env's step over a batched step", *compared(theirs, batch(256), rounds=5), at_least(30)


def ppo():
    from stable_baselines3 import PPO

    from mxl_agents.suite import algorithms

    for name, arguments in (
        ("its defaults", {"n_steps": 64}),
        ("the `ppo` recipe", algorithms()["ppo"].recipe.arguments),
    ):
        envs, spent_s = mxl_agents.make_vec_env(128), [0.0]

        def timed(actions, step=envs.step, spent_s=spent_s):
            start_s = time.perf_counter()
            result = step(actions)
            spent_s[0] += time.perf_counter() - start_s
            return result

        envs.step = timed
        model, start_s = PPO("MlpPolicy", envs, gamma=0.0, device="cpu", **arguments), time.perf_counter()
        model.learn(128 * 448)
        total_s = time.perf_counter() - start_s
        yield (
            f"the environment's share of PPO's time, with {name}",
            spent_s[0] / total_s,
            f"{spent_s[0]:.1f} s of {total_s:.1f} s",
            at_most(0.25),
        )


def team():
    def teams(envs, **settings):
        return stepper(gym.make_vec(TEAM_ID, envs, autoreset_mode="same-step", **settings), 200)

    yield (
        "a batched team step with prices over a single-agent one, `dense`",
        *compared(teams(64), batch(64, scenario="dense"), rounds=5),
        at_most(2),
    )
    yield (
        "the same over a single-agent one with no prices",
        *compared(teams(64), batch(64, scenario="dense", feedback="channel"), rounds=5),
        at_most(2),
    )
    yield (
        "time for 10 x a team's connections (70 over 7)",
        *compared(teams(2, connections=70, cells=70), teams(64), rounds=3),
        at_most(100),
    )


def queue():
    yield (
        "a `gym.make` step of the queue task over the single task's",
        *compared(stepper(gym.make(QUEUE_ID), 10_000), stepper(gym.make(ID), 10_000)),
        at_most(1.3),
    )
    queues = stepper(gym.make_vec(QUEUE_ID, 256, autoreset_mode="same-step"), 200)
    yield "the same in a batch of 256", *compared(queues, batch(256), rounds=5), at_most(1.3)


def sum_rates(envs, **settings):
    return gym.make_vec(SUM_RATE_ID, envs, autoreset_mode="same-step", **settings)


def solver(solve, env):
    """As `stepper`, for 100 iterations on the first links of a batch."""
    links, max_power_w = env.decode(env.reset(seed=0)[0]).links, env.seat.seats[0].max_power_w
    return (lambda: solve(links, max_power_w, iterations=100)), len(links)


def sum_rate():
    rng = np.random.default_rng(0)
    for name, envs, users in (("gaussian-ic", 256, 10), ("downlink", 64, 100)):
        env, title = sum_rates(envs, scenario=name, connections=users), f"`{name}` with {users} links"
        network = NumpySumRate(envs, users, name == "downlink", rng)
        actions = rng.uniform(-1, 1, (envs, users))
        theirs = (lambda own=network, actions=actions: [own.step(actions)[1] for _ in range(200)]), 200 * envs
        yield f"batched NumPy's step over ours, {title}", *compared(theirs, stepper(env, 200), 7), at_least(1)
        times = compared(solver(scalar_wmmse, env), solver(wmmse, env))
        yield f"batched NumPy's WMMSE over ours, {title}", *times, at_least(3)
    network = NumpyMatrixSumRate(64, rng)
    theirs = (lambda: [network.step()[1] for _ in range(50)]), 50 * 64
    yield (
        "batched NumPy's step over ours, `dense`",
        *compared(theirs, stepper(sum_rates(64), 200), 5),
        at_least(1),
    )
    times = compared(solver(matrix_wmmse, env := sum_rates(32)), solver(wmmse, env), 5)
    yield "batched NumPy's WMMSE over ours, `dense`", *times, at_least(3)


def peak_bytes(agent, **settings):
    """Of making 16 environments, and a decision of this agent and a step in each."""
    tracemalloc.start()
    env = sum_rates(16, **settings)
    env.step(mxl_agents.make(agent, env).predict(env.reset(seed=0)[0])[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def sum_rate_scaling():
    """With the same number of cross links in both batches, so that both meet the same cache."""
    for name in ("gaussian-ic", "downlink", "d2d"):
        more, fewer = (
            sum_rates(envs, scenario=name, connections=users) for envs, users in ((4, 256), (256, 32))
        )
        title = f"for 64 x the cross links (256 connections over 32), `{name}`"
        yield f"a step's time {title}", *compared(stepper(more, 200), stepper(fewer, 200), 3), at_most(64)
        yield f"WMMSE's time {title}", *compared(solver(wmmse, more), solver(wmmse, fewer), 7), at_most(64)
        peaks = [peak_bytes("wmmse", scenario=name, connections=users) for users in (256, 32)]
        yield (
            f"memory {title}",
            peaks[0] / peaks[1],
            f"{peaks[0] / 1e6:.0f} MB against {peaks[1] / 1e6:.1f} MB",
            at_most(64),
        )


def stations():
    downlink = {"layout": "downlink", "tx_antennas": 4, "rx_antennas": 1, "station_power_w": 40.0}
    sizes = [{"cells": 7, "users_per_cell": users, **downlink} for users in (40, 4)]
    more, fewer = (sum_rates(16, **own) for own in sizes)
    title = "for 10 x the users of 7 stations (280 over 28)"
    yield f"a step's time {title}", *compared(stepper(more, 200), stepper(fewer, 200), 3), at_most(12)
    peaks = [peak_bytes("forecast-ascent:iterations=1", **own) for own in sizes]
    yield (
        f"memory {title}",
        peaks[0] / peaks[1],
        f"{peaks[0] / 1e6:.0f} MB against {peaks[1] / 1e6:.1f} MB",
        at_most(12),
    )
    lengths = [env.single_observation_space.shape[0] for env in (more, fewer)]
    yield (
        f"the observation {title}",
        lengths[0] / lengths[1],
        "{:,} numbers against {:,}".format(*lengths),
        at_most(10),
    )
    city = gym.make(SUM_RATE_ID, cells=19, sectors=3, users_per_cell=10, wrap_around=True, **downlink)
    yield (
        "a step of 570 users at 57 stations over one of 28 at 7, with 166 x the links",
        *compared(stepper(city, 200), stepper(gym.make(SUM_RATE_ID, **sizes[1]), 200), 1),
        None,
    )
    times = compared(solver(dual_link, env := sum_rates(32)), solver(wmmse, env), 7)
    yield "100 dual-link iterations over 100 of WMMSE, `dense`", *times, at_most(1)


def nr():
    yield (
        "a batched step with 24 taps (TDL-C) over one with 9 (ETU)",
        *compared(batch(64, profile="tdl-c"), batch(64, profile="etu"), rounds=5),
        at_most(round(24 / 9, 2)),
    )
    if importlib.util.find_spec("sionna") is None:
        print("sionna-no-rt is not installed; skipping it", file=sys.stderr)
        return
    import torch
    from sionna.phy.channel import cir_to_ofdm_channel
    from sionna.phy.channel.tr38901 import TDL

    torch.set_num_threads(1)
    # One network's episode: 16 links of 2x2, with as many taps, sinusoids, frames and subcarriers as ours.
    generator = TDL("C", 300e-9, 3.5e9, 16, min_speed=0.5, max_speed=36.0, num_rx_ant=2, num_tx_ant=2)
    offsets_hz = 30e3 * torch.arange(8.0)
    theirs = (lambda: [cir_to_ofdm_channel(offsets_hz, *generator(16, 200, 2000.0)) for _ in range(4)]), 800
    yield (
        "Sionna's TDL channels alone over our whole batched step, `nr-uma`",
        *compared(theirs, batch(64, scenario="nr-uma"), rounds=5),
        at_least(1),
    )


def scaling():
    def whole(timed):
        return timed[0], 1

    pairs = {
        "subcarriers (80 over 8)": (batch(32, subcarriers=80), batch(32)),
        "subcarriers (800 over 80)": (batch(4, subcarriers=800), batch(4, subcarriers=80)),
        "environments (640 over 64)": (batch(640), batch(64)),
        "frames (2000 over 200)": (batch(32, 2000, episode_frames=2000), batch(32)),
    }
    for name, (more, fewer) in pairs.items():
        yield f"time for 10 x the {name}", compared(whole(more), whole(fewer), rounds=5)[0], "", at_most(12)


def memory():
    run, process = stepper(gym.make(ID), 100_000)[0], psutil.Process()
    run()
    before = process.memory_info().rss
    for _ in range(10):
        run()
    yield (
        "memory after a million more steps, over before",
        process.memory_info().rss / before,
        "",
        at_most(1.01),
    )


def large():
    network = NumpyNetwork(19, 64, 4, np.random.default_rng(0))
    theirs = (lambda: [network.step() for _ in range(30)]), 30
    yield (
        "batched NumPy over ours, `large`",
        *compared(theirs, stepper(gym.make(ID, scenario="large"), 200), 7),
        at_least(3),
    )


def big_trace():
    frames = 32_768
    block = 9 * np.random.default_rng(0).standard_normal((512, 256, 4, 4, 2)).view(complex)[..., 0]
    code = (
        "env = gym.make('MXLPowerControlTrace-v0', trace={!r}, axes={!r}); env.reset()\n"
        "while not env.step(0 * env.action_space.low)[3]: pass\n"
        "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024 / 1e6)"
    )
    for name, axes in (
        ("h.npy", "time,subcarrier,rx,tx"),
        ("h.npy", "quadriga"),
        ("h.h5", "time,subcarrier,rx,tx"),
    ):
        with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "h.h5"), "w") as file:
            path, shape = Path(folder, name), (frames, *block.shape[1:])
            if name == "h.h5":
                data = file.create_dataset("H", shape, complex)
            elif axes == "quadriga":
                data = np.lib.format.open_memmap(path, "w+", complex, (4, 4, 256, frames)).transpose(
                    3, 2, 0, 1
                )
            else:
                data = np.lib.format.open_memmap(path, "w+", complex, shape)
            for first in range(0, frames, len(block)):
                data[first : first + len(block)] = block
            del data
            file.close()
            yield (
                f"peak memory replaying a 2.1 GB {path.suffix} trace, {axes} (MB)",
                fresh_process(code.format(str(path), axes)),
                "",
                at_most(500),
            )


MEASUREMENTS = {
    f.__name__: f
    for f in (
        pendulum,
        mobile_env,
        ppo,
        team,
        queue,
        sum_rate,
        sum_rate_scaling,
        stations,
        cell_speed.cells,
        load_speed.load_and_movement,
        drawing_speed.drawn_settings,
        nr,
        scaling,
        memory,
        large,
        big_trace,
        waiting.start_up,
        waiting.first_compare,
        waiting.commands,
        waiting.team_commands,
        waiting.comparisons,
        waiting.tuning,
        waiting.predict,
        waiting.busy_machine,
        waiting.stock_ppo,
    )
}

if __name__ == "__main__":
    print(f"{psutil.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| what | measured | target | met | times |\n| --- | --- | --- | --- | --- |")
    for chosen in sys.argv[1:] or MEASUREMENTS:
        for what, value, detail, target in MEASUREMENTS[chosen]():
            wanted, met = (target.text(), "yes" if target.met(value) else "**no**") if target else ("", "")
            print(f"| {what} | {value:.3g} | {wanted} | {met} | {detail} |", flush=True)
