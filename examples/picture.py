"""Draws the README's picture. Usage: python picture.py [FILE]"""

import sys

import gymnasium as gym
from matplotlib.image import imsave

import mxl_agents

env = gym.make("MXLPowerControl-v0", render_mode="rgb_array")
agent = mxl_agents.make("learned", env)
observation, truncated = env.reset(seed=6)[0], False
while not truncated:
    observation, _, _, truncated, _ = env.step(agent.predict(observation)[0])
imsave(sys.argv[1] if len(sys.argv) > 1 else "picture.png", env.render())
