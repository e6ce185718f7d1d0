"""Prints, as JSON, the seconds and steps of the shortest training with which stock PPO passes `mxl-warm`.

Usage: python benchmarks/stock_ppo_time.py SEED. The learning rate falls to zero through a training, so
each length is trained anew. A policy has passed when the 95% interval of its difference from tuned
`mxl-warm`, on validation seeds, is under zero. The seconds are those of the imports and of that one training.
"""

import time

START_S = time.perf_counter()

import json  # noqa: E402
import sys  # noqa: E402

import gymnasium as gym  # noqa: E402
from stable_baselines3 import PPO  # noqa: E402

import mxl_agents  # noqa: E402
from mxl_agents.results.result import VALIDATION_SEEDS_FROM  # noqa: E402

IMPORTS_S = time.perf_counter() - START_S
ID, ENVS = "MXLPowerControl-v0", 128
LENGTHS = (100_000, 200_000, 300_000, 400_000, 600_000, 800_000)


def validated(agent):
    seeds = range(VALIDATION_SEEDS_FROM, VALIDATION_SEEDS_FROM + 200)
    return mxl_agents.evaluate(agent, gym.make(ID), seeds, best_fixed=False)


def time_to_pass(seed):
    reference = validated(mxl_agents.make("mxl-warm", gym.make(ID)))
    for steps in LENGTHS:
        start_s, env = time.perf_counter(), mxl_agents.make_vec_env(ENVS)
        model = PPO("MlpPolicy", env, seed=seed, device="cpu", **mxl_agents.hyperparameters("ppo", env))
        model.learn(steps)
        spent_s = IMPORTS_S + time.perf_counter() - start_s
        difference = mxl_agents.difference(validated(model), reference)
        if difference.mean + difference.half_width < 0:
            return spent_s, steps
    return float("inf"), float("inf")


print(json.dumps(time_to_pass(int(sys.argv[1]))))
