"""Your own traffic: a video stream that sends a burst of 4 packets every 40 ms."""

import gymnasium as gym
import numpy as np

import mxl_agents

burst_times_s = 0.04 * np.arange(26)  # they must cover an episode, which is one second
arrival_times_s = np.repeat(burst_times_s, 4)

env = gym.make("MXLPowerControlQueue-v0", arrival_times_s=arrival_times_s)
for name in ("empty-queue", "opportunistic"):
    result = mxl_agents.evaluate(mxl_agents.make(name, env), env, seeds=range(10))
    print(f"{name}: score {result.score.mean():.3f}, delay {result.queue['delay_ms'].mean():.1f} ms")
