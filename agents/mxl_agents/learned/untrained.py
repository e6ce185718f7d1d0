"""The shipped policies' networks before any training, which show what training adds."""

import numpy as np

from mxl_agents.agent import Agent
from mxl_agents.baselines import estimation
from mxl_agents.learned.agents import LearnedAgent
from mxl_agents.learned.guided_queueing import GuidedQueueAgent
from mxl_agents.learned.layout import GUIDED
from mxl_agents.learned.network import initial_weights
from mxl_gym import Seat


def new_features(seat: Seat, task: str) -> str:
    """Those that a new run trains on."""
    return GUIDED["priced" if task == "team" else "inferring" if estimation.is_needed(seat) else "exact"]


def untrained_agent(seat: Seat, task: str) -> Agent:
    """The `task`'s policy with its first weights, whose output layers are at or near zero."""
    if task == "queue":
        inputs = GuidedQueueAgent.feature_count
        return GuidedQueueAgent(seat, {"weight_0": np.zeros((inputs, 1)), "bias_0": np.zeros(1)})
    return LearnedAgent(seat, initial_weights(np.random.default_rng(0), new_features(seat, task)))
