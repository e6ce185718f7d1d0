"""Whoever plays in mxl_gym: classical baselines, learned policies, and their evaluation."""

import importlib
from typing import TYPE_CHECKING, Any

from mxl_agents.agent import Agent
from mxl_agents.catalogue import make, register
from mxl_agents.evaluation.drawing import draw_channels
from mxl_agents.evaluation.measuring import evaluate, evaluate_game
from mxl_agents.evaluation.runs import Runs
from mxl_agents.evaluation.tuning import tune, tune_settings
from mxl_agents.results.result import Estimate, Result, difference, gap_closed, gap_closed_estimate
from mxl_agents.tasks.cells import CELL_AGENTS
from mxl_agents.tasks.efficiency import EFFICIENCY_AGENTS
from mxl_agents.tasks.queue import QUEUE_AGENTS
from mxl_agents.tasks.single import AGENTS
from mxl_agents.tasks.sum_rate import SUM_RATE_AGENTS
from mxl_agents.tasks.team import TEAM_AGENTS
from mxl_agents.team import TeamAgent
from mxl_agents.training.stock import hyperparameters, zoo_hyperparameters
from mxl_gym.support import require_extra

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecMonitor

    from mxl_agents.evaluation.comparing import compare
    from mxl_agents.evaluation.varying import vary
    from mxl_agents.results.comparison import Comparison
    from mxl_agents.results.curves import Curves
    from mxl_agents.results.frame_figures import plot
    from mxl_agents.training.replay import ScaledReplayBuffer as ScaledReplayBuffer
    from mxl_agents.training.shared_policy import LearnedPolicy as LearnedPolicy
    from mxl_agents.training.shared_policy import WithMemory as WithMemory

# Names whose modules are slow to import, or need torch.
_ON_FIRST_USE = {
    "Comparison": "results.comparison",
    "Curves": "results.curves",
    "LearnedPolicy": "training.shared_policy",
    "ScaledReplayBuffer": "training.replay",
    "WithMemory": "training.shared_policy",
    "compare": "evaluation.comparing",
    "plot": "results.frame_figures",
    "vary": "evaluation.varying",
}
__all__ = [
    "AGENTS",
    "CELL_AGENTS",
    "EFFICIENCY_AGENTS",
    "QUEUE_AGENTS",
    "SUM_RATE_AGENTS",
    "TEAM_AGENTS",
    "Agent",
    "Comparison",
    "Curves",
    "Estimate",
    "Result",
    "Runs",
    "TeamAgent",
    "compare",
    "difference",
    "draw_channels",
    "evaluate",
    "evaluate_game",
    "gap_closed",
    "gap_closed_estimate",
    "hyperparameters",
    "make",
    "make_vec_env",
    "plot",
    "register",
    "tune",
    "tune_settings",
    "vary",
    "zoo_hyperparameters",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _ON_FIRST_USE[name].startswith("training"):
        require_extra("stable_baselines3", "train")
    return getattr(importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def make_vec_env(num_envs: int = 128, **settings: Any) -> "VecMonitor":
    """A monitored Stable-Baselines3 `VecEnv` on one batch. It needs the `train` extra.

    Args:
        num_envs: how many environments step together.
        **settings: the other arguments of `PowerControlVecEnv`, such as `reward="regret"`, `task="team"` or
            any setting of the scenario.
    """
    require_extra("stable_baselines3", "train")
    from stable_baselines3.common.vec_env import VecMonitor

    from mxl_agents.sb3 import PowerControlVecEnv

    return VecMonitor(PowerControlVecEnv(num_envs, **settings))
