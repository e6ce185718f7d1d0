"""DQN on discrete powers. Usage: python discrete_dqn.py [STEPS]"""

import sys

import gymnasium as gym
import torch
from stable_baselines3 import DQN

import mxl_agents
from mxl_gym.wrappers import DiscretePower

torch.set_num_threads(1)
# An even spread of power needs no more feedback than the rate.
env = gym.make("MXLPowerControl-v0", feedback="rate", reward="regret")
discrete = DiscretePower(env, levels=21)
model = DQN(
    "MlpPolicy",
    discrete,
    gamma=0.0,
    learning_rate=1e-3,
    batch_size=128,
    exploration_fraction=0.5,
    seed=10_000_000,
    device="cpu",
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 50_000)

# The model brings its wrapper, and the others play without it.
agents = {
    "dqn": (model, discrete),
    "uniform": "uniform",
    "fm": "foschini-miljanic",
}
print(mxl_agents.compare(agents, env, seeds=range(50), best_fixed=False))
