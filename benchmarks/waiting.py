"""What a user waits for around the simulator: the first run, comparisons, tuning and decisions."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import gymnasium as gym
import joblib
import numpy as np
from ratios import (
    ID,
    SUM_RATE_ID,
    TEAM_ID,
    at_most,
    batch,
    compared,
    fresh_process,
    in_turns,
    ratio_of,
    stepper,
)
from threadpoolctl import threadpool_limits

import mxl_agents
from mxl_agents.results.result import TEST_EPISODES
from mxl_gym import TASK_IDS
from mxl_gym.compiled import cache_folder
from mxl_gym.control import Objective, best_fixed

CORES = joblib.cpu_count()
RELEASE_0_2 = "662a6f8"
OWN_SCENARIO = "--speed-kmh", "6"
EIGHT_AGENTS = [
    "mxl",
    "mxl-warm",
    "mxl-adaptive",
    "gradient-descent",
    "water-filling",
    "foschini-miljanic",
    "uniform",
    "learned",
]
FIRST_STEP = f"""env = gym.make({ID!r}); env.reset(); env.step(env.action_space.sample())
print(time.perf_counter() - start_s)"""


@contextmanager
def new_installation(**variables):
    """Variables for processes that have all cores, Python's bytecode, and an empty compile cache."""
    with tempfile.TemporaryDirectory() as folder:
        variables |= {"NUMBA_CACHE_DIR": folder, "OMP_NUM_THREADS": str(CORES), "PYTHONSAFEPATH": "1"}
        variables |= {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        yield variables


def first_step_s(**variables):
    """With an empty compile cache, and the median of three with a full one."""
    with new_installation(**variables) as own:
        fresh_process(FIRST_STEP, **own)  # for the bytecode, which pip would have written
        shutil.rmtree(Path(own["NUMBA_CACHE_DIR"], "mxl-gym"))
        cold_s, *warm_s = (fresh_process(FIRST_STEP, **own) for _ in range(4))
    return cold_s, np.median(warm_s)


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        archive, root = Path(folder, "release.tar"), Path(__file__).parents[1]
        subprocess.run(["git", "archive", "-o", archive, RELEASE_0_2, "mxl_gym"], cwd=root, check=True)
        shutil.unpack_archive(archive, folder)
        rounds = np.array([[first_step_s(), first_step_s(PYTHONPATH=folder)] for _ in range(3)])
    (cold_s, warm_s), (released_s, _) = np.median(rounds, axis=0)
    yield (
        "import to first step with an empty compile cache, over release 0.2's",
        np.median(rounds[:, 0, 0] / rounds[:, 1, 0]),
        f"{cold_s:.1f} s against {released_s:.1f} s",
        at_most(0.5),
    )
    yield "import to first step with a full one (s)", warm_s, "", at_most(2)


def compare_s(variables, *options):
    start_s, command = time.perf_counter(), [sys.executable, "-m", "mxl_agents", "compare", *options]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - start_s


def first_compare():
    rounds = []
    with new_installation() as variables:
        compare_s(variables, "--episodes", "2")  # for the bytecode
        for _ in range(3):
            shutil.rmtree(Path(variables["NUMBA_CACHE_DIR"], "mxl-gym"))
            rounds.append([compare_s(variables), compare_s(variables)])
    first_s, second_s = np.median(rounds, axis=0)
    times = f"{first_s:.1f} s against {second_s:.1f} s"
    yield "the first `mxl-gym compare` minus the second (s)", first_s - second_s, times, at_most(7.5)


def command_rows(task, variables, rounds):
    """`mxl-gym compare` in one task, as a user runs it but on one core."""

    def command(*options):
        return partial(compare_s, variables, "--task", task, "--jobs", "1", *options), 1

    def tuning_anew():
        for folder in Path(variables["NUMBA_CACHE_DIR"]).glob("mxl-gym/*/tuned"):
            shutil.rmtree(folder)
        command(*OWN_SCENARIO)[0]()

    envs = gym.make_vec(TASK_IDS[task], TEST_EPISODES, autoreset_mode="same-step")
    stepping = stepper(envs, envs.episode_frames)[0], 1
    compare_s(variables, "--task", task, "--episodes", "2")  # compiles
    stepping[0]()
    times = ratio_of(*in_turns([command(), stepping], rounds).T)
    yield f"`mxl-gym compare --task {task}` over stepping its episodes once", *times, at_most(25)
    times = ratio_of(*in_turns([(tuning_anew, 1), command(*OWN_SCENARIO, "--no-tune")], rounds).T)
    yield "the same on an own scenario, over that without tuning", *times, at_most(3)


def commands():
    with new_installation() as variables:
        for task, rounds in (("single", 5), ("queue", 3), ("efficiency", 3)):
            yield from command_rows(task, variables, rounds)


def team_commands():
    with new_installation() as variables:
        for task in ("team", "sum-rate", "cells"):
            yield from command_rows(task, variables, 1)


def on_one_core(study):
    with joblib.parallel_config(n_jobs=1):
        return study()


def on_all_cores(study):
    with mock.patch.dict(os.environ):
        del os.environ["OMP_NUM_THREADS"]  # which speed.py has set
        return study()


def study_rows(title, study, yardstick_title, yardstick, rounds=1, target=None):
    """A `study` on one core over the `yardstick`, and on all cores over one. Its results must be the same."""
    tables = set()

    def tabled():
        tables.add(study().to_pandas().to_csv(float_format=float.hex))

    runs = partial(on_one_core, tabled), yardstick, partial(on_all_cores, tabled)
    one_us, yardstick_us, all_us = in_turns([(run, 1) for run in runs], rounds).T
    if len(tables) > 1:
        raise AssertionError(f"{title}: the results depend on the number of cores")
    yield f"{title} on one core, over {yardstick_title}", *ratio_of(one_us, yardstick_us), target
    yield f"the same on {CORES} cores, over one", *ratio_of(all_us, one_us), None


def comparisons():
    for title, env_id, agents, episodes, options in (
        ("eight agents", ID, EIGHT_AGENTS, 100, {"rounds": 7, "target": at_most(5)}),
        ("the team task's agents", TEAM_ID, "all", 32, {}),
        ("the sum-rate task's agents", SUM_RATE_ID, "all", 32, {}),
    ):
        compare = partial(mxl_agents.compare, agents, gym.make(env_id))
        played = len(compare(range(1)).results)  # which loads their code too
        envs = gym.make_vec(env_id, episodes, autoreset_mode="same-step")
        stepping = "merely stepping as many frames", stepper(envs, played * envs.episode_frames)[0]
        yield from study_rows(
            f"`compare` of {title}", partial(compare, range(episodes)), *stepping, **options
        )


def tuned_anew(study):
    shutil.rmtree(cache_folder() / "tuned", ignore_errors=True)
    return study()


def tuning():
    """On few episodes and without the best fixed covariance, where tuning weighs most."""
    own, options = gym.make(ID, speed_kmh=6), {"seeds": range(50), "best_fixed": False}
    curve = "target_kbps", [200, 400, 600], ["learned", "forecast-water-filling"], gym.make(ID)
    for title, study in (
        ("`compare` of all agents on an own scenario", partial(mxl_agents.compare, "all", own, **options)),
        ("`compare` of the default agents there", partial(mxl_agents.compare, None, own, **options)),
        ("`vary` over three values", partial(mxl_agents.vary, *curve, **options)),
    ):
        untuned = partial(on_one_core, partial(study, tune=False))
        untuned()  # loads the code
        yield from study_rows(
            title, partial(tuned_anew, study), "the same without tuning", untuned, 3, at_most(3)
        )


def decider(name, env, repeats):
    """As `stepper`, for an agent's `predict` on the observations of an episode that it played."""
    agent, observations = mxl_agents.make(name, env), [env.reset(seed=0)[0]]
    for _ in range(env.unwrapped.world.episode_frames - 1):
        observations.append(env.step(agent.predict(observations[-1])[0])[0])
    decisions = repeats * len(observations) * getattr(env, "num_envs", 1)
    return (lambda: [agent.predict(seen) for seen in repeats * observations]), decisions


def predict():
    step = stepper(gym.make(ID), 10_000)
    for name, target in (
        ("mxl-warm", 3),
        ("mxl-adaptive", 6),
        ("forecast-water-filling", None),
        ("learned", 15),
    ):
        times = compared(decider(name, gym.make(ID), 5), step)
        yield f"a `predict` of `{name}` over a `gym.make` step", *times, target and at_most(target)
    times = compared(decider("learned", gym.make(ID, scenario="noisy"), 5), step)
    yield "the same where it estimates the channel, `noisy`", *times, at_most(15)
    times = compared(decider("learned", gym.make_vec(ID, 256), 1), batch(256), rounds=7)
    yield "`learned` in a batch of 256, over the batch's step", *times, at_most(4)
    for task in ("queue", "team", "sum-rate", "cells"):
        env = partial(gym.make, TASK_IDS[task])
        times = compared(decider(f"learned-{task}", env(), 2), stepper(env(), 2_000))
        yield f"a `predict` of `learned-{task}` over a `gym.make` step of its task", *times, None


@contextmanager
def all_cores_busy():
    spinning = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(CORES)]
    try:
        yield
    finally:
        for process in spinning:
            process.kill()
            process.wait()


def busy_machine():
    def with_blas_threads(count, timed):
        def run():
            with threadpool_limits(count, "blas"):
                timed[0]()

        return run, timed[1]

    channels = np.random.default_rng(0).standard_normal((200, 32, 2, 2, 2)).view(complex)[..., 0]
    works = {
        "`best_fixed` on 32 subcarriers": (partial(best_fixed, channels, Objective(32.0, 3.0), 50.0), 1),
        "`learned` in a batch of 256": decider("learned", gym.make_vec(ID, 256, episode_frames=20), 1),
        "`learned-team` in a batch of 32": decider(
            "learned-team", gym.make_vec(TEAM_ID, 32, episode_frames=20), 1
        ),
    }
    with all_cores_busy():
        for title, timed in works.items():
            times = compared(with_blas_threads(CORES, timed), with_blas_threads(1, timed), rounds=7)
            yield f"on a busy machine, with BLAS's threads over without: {title}", *times, at_most(1.5)


def stock_ppo():
    script, seeds = Path(__file__).with_name("stock_ppo_time.py"), (10_000_000, 20_000_000, 30_000_000)
    runs = [
        subprocess.run([sys.executable, script, str(seed)], check=True, capture_output=True) for seed in seeds
    ]
    spent_s, steps = zip(*(json.loads(run.stdout) for run in runs), strict=True)
    yield (
        "from start until stock PPO passes tuned `mxl-warm`, the median of three seeds (s)",
        np.median(spent_s),
        f"{min(steps):,} to {max(steps):,} steps",
        at_most(120),
    )
