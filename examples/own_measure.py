"""Your own measures: two more columns in the table of a comparison."""

import gymnasium as gym
import numpy as np

import mxl_agents


def power_dbm(frame):
    return 10 * np.log10(1000 * frame["power_w"])


def deep_outage(frame):
    """Whether the rate missed its target by more than a tenth."""
    return frame["rate_nats"] < 0.9 * frame["target_nats"]


env = gym.make("MXLPowerControl-v0")
measures = {"power_dbm": power_dbm, "deep_outage": deep_outage}
found = mxl_agents.compare(["uniform"], env, seeds=range(10), measures=measures)
print(found)
print(found.results["uniform"].to_pandas()["deep_outage"])  # its mean in each episode
