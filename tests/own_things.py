"""A user's tasks, agent and measure. Importing this registers nothing."""

import numpy as np

import mxl_agents
import mxl_gym
from mxl_agents.agent import spread
from mxl_gym.support import Validated


class Thrifty(mxl_gym.Task):
    name = "thrifty"

    def loss(self, frame):
        missed_nats = np.maximum(frame["target_nats"] - frame["rate_nats"], 0)
        return frame["power_w"] ** 2 + frame["tolerance"] * missed_nats


class ThriftyTeam(Thrifty):
    name, team = "thrifty-team", True


class Worth(Validated):
    worth: float = 0.5


class Greedy(mxl_gym.Task):
    """It has a setting and slopes, and its score is its reward."""

    name, higher_is_better, settings = "greedy", True, Worth()

    def loss(self, frame):
        return frame["power_w"] ** 2 - self.settings.worth * np.log1p(frame["rate_nats"])

    def slopes(self, frame):
        return 2 * frame["power_w"], -self.settings.worth / (1 + frame["rate_nats"])


OWN_TASKS = {"Thrifty-v0": Thrifty, "ThriftyTeam-v0": ThriftyTeam, "Greedy-v0": Greedy}


class Scaled(mxl_agents.Agent):
    """So many tenths of the nominal power."""

    def __init__(self, seat, tenths=1, shape="even"):
        super().__init__(seat)
        assert type(tenths) is int
        self.share = tenths / 10 if shape == "even" else 0.0

    def covariances(self, feedback, memory):
        return spread(self.seat, self.share * feedback.nominal_power_w)


def squared(frame):
    return frame["power_w"] ** 2


def register_all():
    for env_id, kind in OWN_TASKS.items():
        mxl_gym.register_task(kind(), id=env_id)
    mxl_agents.register("scaled", Scaled, parameters={"tenths": [1, 10, 100], "shape": ["silent", "even"]})
