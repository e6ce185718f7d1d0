"""Prints, as JSON, the seconds and steps after which `ppo-learned` first leads each group of rivals.

The clock starts before the imports, and stops while the policy is validated.
"""

import time

START_S = time.perf_counter()

import json  # noqa: E402

import gymnasium as gym  # noqa: E402
from stable_baselines3 import PPO  # noqa: E402

import mxl_agents  # noqa: E402
from mxl_agents.result import VALIDATION_SEEDS_FROM  # noqa: E402
from mxl_agents.suite import suite_of  # noqa: E402
from mxl_agents.training.recipes import algorithms  # noqa: E402

BASELINES = suite_of("single").baselines
RIVALS = {"tuned `mxl-warm`": ["mxl-warm"], "every classical agent": list(BASELINES)}
RECIPE = algorithms()["ppo-learned"].recipe


def validated(agent):
    seeds = range(VALIDATION_SEEDS_FROM, VALIDATION_SEEDS_FROM + 100)
    return mxl_agents.evaluate(agent, env, seeds, best_fixed=False)


env = gym.make("MXLPowerControl-v0")
envs = mxl_agents.WithMemory(mxl_agents.make_vec_env(RECIPE.envs, reward="regret"), guided=True)
model = None
model = PPO(
    mxl_agents.LearnedPolicy,
    envs,
    lambda _: RECIPE.learning_rate_at(model.num_timesteps if model else 0, RECIPE.steps),
    gamma=0.0,
    seed=10**7,
    device="cpu",
    **RECIPE.arguments,
)
spent_s, found = time.perf_counter() - START_S, {}
classical = {name: validated(mxl_agents.make(name, env)) for name in BASELINES}
while len(found) < len(RIVALS) and model.num_timesteps < RECIPE.steps:
    start_s = time.perf_counter()
    model.learn(1, reset_num_timesteps=False)  # one rollout
    spent_s += time.perf_counter() - start_s
    ours = validated(model)
    for group, names in RIVALS.items():
        differences = [mxl_agents.difference(ours, classical[name]) for name in names]
        if all(difference.mean + difference.half_width < 0 for difference in differences):
            found.setdefault(group, (spent_s, model.num_timesteps))
print(json.dumps({group: found.get(group, (float("inf"), RECIPE.steps)) for group in RIVALS}))
