"""A task with a state: send as much as one charge of the battery allows."""

import gymnasium as gym

import mxl_agents
import mxl_gym


class Battery(mxl_gym.Task):
    name, higher_is_better = "battery", True

    def initial_state(self, rng):  # of one episode
        return {"charge_j": rng.uniform(0.5, 1.0)}

    def loss(self, frame):
        return -frame["rate_nats"]

    def next_state(self, frame):  # a frame lasts 5 ms
        return {"charge_j": frame["charge_j"] - 0.005 * frame["power_w"]}

    def terminated(self, frame):  # is given the next state
        return frame["charge_j"] <= 0


mxl_gym.register_task(Battery(), id="Battery-v0")
env = gym.make("Battery-v0")
print(mxl_agents.compare(["uniform", "full-power"], env, range(20), tune=False))
