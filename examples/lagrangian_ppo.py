"""The least power at a limited cost. Usage: python lagrangian_ppo.py [STEPS]"""

import sys

import gymnasium as gym
import numpy as np
from plain_ppo import ENVS, ID, train

import mxl_agents

LIMIT = 0.02  # the mean share of the rate target that may be missed


class Lagrangian(gym.vector.VectorWrapper):
    """Charges for the cost, at a price that rises while the limit is broken."""

    price = 5.0

    def step(self, actions):
        observations, rewards, *ends, infos = self.env.step(actions)
        # All episodes end together.
        costs = infos.get("final_info", infos)["cost"]
        self.price *= np.exp(0.005 * np.clip(costs.mean() / LIMIT - 1, -1, 1))
        return observations, rewards - self.price * costs, *ends, infos


envs = gym.make_vec(ID, ENVS, reward="power", autoreset_mode="same-step")
actor = train(
    Lagrangian(envs), int(sys.argv[1]) if len(sys.argv) > 1 else 600_000
)
print(
    mxl_agents.compare(
        {"lagrangian": actor}, envs, range(200), best_fixed=False
    )
)
