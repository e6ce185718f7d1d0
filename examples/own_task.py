"""Your own task: one controller maximises the energy efficiency of the whole network."""

import gymnasium as gym
import numpy as np

import mxl_agents
import mxl_gym


class NetworkEfficiency(mxl_gym.Task):
    name, team, higher_is_better, preset = "network-efficiency", True, True, "dense"

    def totals(self, frame):  # of each episode, repeated for each connection: (E, U)
        spent_w, ones = frame["power_w"] + 0.1, np.ones_like(frame["power_w"])  # with 0.1 W for the circuits
        return ones * frame["rate_nats"].sum(1, keepdims=True), ones * spent_w.sum(1, keepdims=True)

    def loss(self, frame):
        rate_nats, spent_w = self.totals(frame)
        return -rate_nats / spent_w

    def slopes(self, frame):  # optional: by power and by rate, so that MXL follows this loss
        rate_nats, spent_w = self.totals(frame)
        return rate_nats / spent_w**2, -1 / spent_w


mxl_gym.register_task(NetworkEfficiency(), id="NetworkEfficiency-v0")
env = gym.make("NetworkEfficiency-v0", episode_frames=50)
total_rate = {"total_nats": lambda frame: frame["rate_nats"].sum(axis=1)}
print(mxl_agents.compare(["uniform", "full-power"], env, seeds=range(20), measures=total_rate))
