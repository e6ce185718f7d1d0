"""Prints, as JSON, the seconds and steps after which stock PPO first passes tuned `mxl-warm`.

Usage: python benchmarks/stock_ppo_time.py SEED. It has passed when the 95% interval of their difference on
validation seeds is under zero. The clock starts before the imports, and stops while the policy is validated.
"""

import time

START_S = time.perf_counter()

import json  # noqa: E402
import sys  # noqa: E402

import gymnasium as gym  # noqa: E402
from stable_baselines3 import PPO  # noqa: E402

import mxl_agents  # noqa: E402
from mxl_agents.result import VALIDATION_SEEDS_FROM  # noqa: E402

ENVS, MOST_STEPS = 128, 1_000_000
ENV = gym.make("MXLPowerControl-v0")


def validated(agent):
    seeds = range(VALIDATION_SEEDS_FROM, VALIDATION_SEEDS_FROM + 100)
    return mxl_agents.evaluate(agent, ENV, seeds, best_fixed=False)


def time_to_pass(seed):
    envs = mxl_agents.make_vec_env(ENVS)
    model = PPO("MlpPolicy", envs, seed=seed, device="cpu", **mxl_agents.hyperparameters("ppo", envs))
    spent_s = time.perf_counter() - START_S
    reference = validated(mxl_agents.make("mxl-warm", ENV))
    while model.num_timesteps < MOST_STEPS:
        start_s = time.perf_counter()
        model.learn(1, reset_num_timesteps=False)  # one rollout
        spent_s += time.perf_counter() - start_s
        difference = mxl_agents.difference(validated(model.policy), reference)
        if difference.mean + difference.half_width < 0:
            return spent_s, model.num_timesteps
    return float("inf"), MOST_STEPS


print(json.dumps(time_to_pass(int(sys.argv[1]))))
