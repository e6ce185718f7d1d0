"""The tuned settings of the algorithms that train in every task. They were chosen on validation seeds.

Without a queue an action hardly affects later frames, so the problem is almost a bandit, and gamma is 0.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mxl_agents.suite import SUITES


@dataclass(frozen=True)
class Recipe:
    steps: int  # environment steps, unless the user gives a number
    learning_rate: float  # at the start; it falls linearly to 0
    warm_up_steps: int = 0  # over which Stable-Baselines3's rate first rises, as their square
    envs: int = 128
    gamma: float = 0.0
    level_scale: float = 1.0  # the policy's [-1, 1] covers this much of the action's power coordinate
    block_scale: float = 0.5  # and this much of the others
    reward_scale: float = 10.0  # the reward is -reward_scale x (loss - oracle loss) / nominal power
    # Beyond this, that ratio counts logarithmically, or rare blunders swamp a critic.
    regret_knee: float = 0.3
    arguments: dict[str, Any] = field(default_factory=dict)  # of the Stable-Baselines3 class

    def learning_rate_at(self, steps: int, total_steps: int) -> float:
        """For Stable-Baselines3."""
        warmth = min(steps / self.warm_up_steps, 1.0) ** 2 if self.warm_up_steps else 1.0
        return self.learning_rate * max(1 - steps / total_steps, 0.01) * warmth


class Algorithm(NamedTuple):
    """What `mxl-gym train --algorithm` names."""

    recipe: Recipe
    trainer: str  # the `Trainer`'s module in this package and its class, by name since they need torch
    can_vary: bool = False  # it trains in several worlds at once
    has_gamma: bool = True  # False where it follows each frame's gradient


_OFF_POLICY: dict[str, Any] = {
    "steps": 500_000,
    "learning_rate": 1e-3,
    "level_scale": 0.8,
    "block_scale": 0.25,
    "regret_knee": 0.2,
}
_REPLAY = {
    "buffer_size": 200_000,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 4,
    "policy_kwargs": {"net_arch": [128, 128], "n_critics": 1},
}

_PPO = Recipe(
    steps=1_000_000,
    regret_knee=1.0,
    learning_rate=1e-3,
    arguments={
        "n_steps": 32,
        "batch_size": 1024,
        "n_epochs": 4,
        "policy_kwargs": {"net_arch": {"pi": [128, 128], "vf": [64, 64]}, "log_std_init": -1.5},
    },
)
_FLAT = {
    "ppo": Algorithm(_PPO, "reinforcement.FlatPPO"),
    "sac": Algorithm(
        Recipe(**_OFF_POLICY, arguments={**_REPLAY, "ent_coef": 0.005}), "reinforcement.FlatSAC"
    ),
    # TD3 is not tuned: it borrows the settings of SAC.
    "td3": Algorithm(Recipe(**_OFF_POLICY, arguments={**_REPLAY, "noise": 0.15}), "reinforcement.FlatTD3"),
}


def algorithms(task: str | None = None) -> dict[str, Algorithm]:
    """Those that train in this `task`; by default, in any."""
    suites = [suite for suite in SUITES.values() if task in (None, suite.task)]
    return _FLAT | {name: algorithm for suite in suites for name, algorithm in suite.algorithms.items()}


def own_task(algorithm: str | None) -> str | None:
    """The one task that an `algorithm` is for, unless it trains in all."""
    return next((suite.task for suite in SUITES.values() if algorithm in suite.algorithms), None)
