"""What the measurements of speed.py share. Each yields rows: what, its value, the times, a target or None."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import gymnasium as gym
import numpy as np

ID, TEAM_ID, QUEUE_ID, SUM_RATE_ID, CELLS_ID = (
    f"MXLPowerControl{task}-v0" for task in ("", "Team", "Queue", "SumRate", "Cells")
)


class Target(NamedTuple):
    bound: float
    is_most: bool

    def text(self):
        return f"at {'most' if self.is_most else 'least'} {self.bound}"

    def met(self, value):
        return value <= self.bound if self.is_most else value >= self.bound


def at_most(bound):
    return Target(bound, is_most=True)


def at_least(bound):
    return Target(bound, is_most=False)


def stepper(env, steps):
    """A function that takes `steps` steps with resets included, and how many environment steps that is."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(10)]

    def run():
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % 10])
            if truncated is True or terminated is True or truncated is np.True_:
                env.reset()

    return run, steps * getattr(env, "num_envs", 1)


def in_turns(timed, rounds):
    """The time of a step of each in us, (round, side). They take turns, to share any drift."""
    times_us = np.empty((rounds, len(timed)))
    for row in times_us:
        for side, (run, steps) in enumerate(timed):
            start_s = time.perf_counter()
            run()
            row[side] = 1e6 * (time.perf_counter() - start_s) / steps
    return times_us


def ratio_of(ours_us, theirs_us):
    """The median ratio of the rounds' times, and both medians."""
    medians_us = np.median([ours_us, theirs_us], axis=1)
    texts = [f"{us / 1e6:.2f} s" if medians_us.min() > 5e4 else f"{us:,.1f} us" for us in medians_us]
    return np.median(ours_us / theirs_us), " against ".join(texts)


def compared(ours, theirs, rounds=15):
    """`ratio_of` their times a step, after a round that loads their code."""
    return ratio_of(*in_turns([ours, theirs], rounds + 1)[1:].T)


def batch(envs, steps=200, **settings):
    return stepper(gym.make_vec(ID, envs, autoreset_mode="same-step", **settings), steps)


def fresh_process(code, **variables):
    command = [
        sys.executable,
        "-c",
        f"import time; start_s = time.perf_counter(); import gymnasium as gym, mxl_gym\n{code}",
    ]
    return float(subprocess.run(command, env=os.environ | variables, check=True, capture_output=True).stdout)
