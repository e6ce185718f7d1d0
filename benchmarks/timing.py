"""How long agents take to decide."""

import time

import numpy as np

from mxl_agents import make
from mxl_gym import TaskEnv

TIMING_ROUNDS = 15


def decision_time_s(name, world):
    """The median `predict` of this agent on one observation, over an episode."""
    env = TaskEnv(world, task=world.task)
    agent, observation, spent_s = make(name, env), env.reset(seed=0)[0], []
    for _ in range(world.episode_frames):
        start_s = time.perf_counter()
        action = agent.predict(observation)[0]
        spent_s.append(time.perf_counter() - start_s)
        observation = env.step(action)[0]
    return float(np.median(spent_s))


def decision_times_s(names, world):
    """Each agent's `decision_time_s`, comparable even on a machine whose speed drifts."""
    # Agents take turns, and each keeps its best round, because other programs can only add time.
    rounds_s = [[decision_time_s(name, world) for name in names] for _ in range(TIMING_ROUNDS)]
    return dict(zip(names, np.min(rounds_s, axis=0).tolist(), strict=True))
