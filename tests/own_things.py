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


class Battery(mxl_gym.Task):
    """Its episodes end after a few frames, each at its own."""

    name, higher_is_better = "battery", True

    def initial_state(self, rng):
        return {"charge_j": rng.uniform(0.01, 0.05), "last_rates": np.zeros(2)}

    def next_state(self, frame):
        return {
            "charge_j": frame["charge_j"] - 0.005 * frame["power_w"],
            "last_rates": np.column_stack([frame["rate_nats"], frame["last_rates"][:, 0]]),
        }

    def terminated(self, frame):
        return frame["charge_j"] <= 0

    def loss(self, frame):
        return -frame["rate_nats"]


class SharedBattery(mxl_gym.Task):
    """A team with one charge for all, and an entry for each connection."""

    name, team = "shared-battery", True

    def prepare(self, world):
        self.users = len(world.connections)
        return world.connections

    def initial_state(self, rng):
        return {"charge_j": rng.uniform(0.05, 0.2), "sent_nats": np.zeros(self.users)}

    def next_state(self, frame):
        return {
            "charge_j": frame["charge_j"] - 0.005 * frame["power_w"].sum(axis=1),
            "sent_nats": frame["sent_nats"] + frame["rate_nats"],
        }

    def terminated(self, frame):
        return frame["charge_j"] <= 0

    def loss(self, frame):
        return -frame["rate_nats"] / (1 + frame["sent_nats"])

    def constraint_cost(self, frame):
        return frame["power_w"].max(axis=1)
