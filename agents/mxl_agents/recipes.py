"""The tuned settings of the algorithms that train in every task. They were chosen on validation seeds.

Without a queue an action hardly affects later frames, so the problem is almost a bandit, and gamma is 0.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Recipe:
    steps: int  # environment steps, unless the user gives a number
    learning_rate: float  # at the start; it falls linearly to 0
    warm_up_steps: int = 0  # over which Stable-Baselines3's rate first rises, as their square
    envs: int = 128
    gamma: float = 0.0
    # The next four shape the environment of `mxl-gym train`.
    level_scale: float = 1.0  # the policy's [-1, 1] covers this much of the action's power coordinate
    block_scale: float = 0.5  # and this much of the others
    reward_scale: float = 10.0  # the reward is -reward_scale x (loss - oracle loss) / nominal power
    # Beyond this, that ratio counts logarithmically, or rare blunders swamp a critic.
    regret_knee: float = 0.3
    # Of the Stable-Baselines3 class, in JSON's types. `noise` is the deviation of its action noise.
    arguments: dict[str, Any] = field(default_factory=dict)

    def but(self, **changes: Any) -> "Recipe":
        """With other fields, `arguments`, or of its policy's `net_arch`, `log_std_init` or `weight_decay`."""
        own = {name: changes.pop(name) for name in vars(self) if name in changes}
        policy = self.arguments["policy_kwargs"] | {
            name: changes.pop(name) for name in ("net_arch", "log_std_init") if name in changes
        }
        if "weight_decay" in changes:
            decay = {"weight_decay": changes.pop("weight_decay")}
            policy["optimizer_kwargs"] = policy.get("optimizer_kwargs", {}) | decay
        return replace(self, **own, arguments=self.arguments | changes | {"policy_kwargs": policy})

    def learning_rate_at(self, steps: int, total_steps: int) -> float:
        """For Stable-Baselines3."""
        warmth = min(steps / self.warm_up_steps, 1.0) ** 2 if self.warm_up_steps else 1.0
        return self.learning_rate * max(1 - steps / total_steps, 0.01) * warmth


class Algorithm(NamedTuple):
    """What `mxl-gym train --algorithm` names."""

    recipe: Recipe
    trainer: str  # the `Trainer`'s module in `training` and its maker, by name since they need torch
    can_vary: bool = False  # it trains in several worlds at once
    has_gamma: bool = True  # False where it follows each frame's gradient


class FlatRecipes(NamedTuple):
    """Those of one Stable-Baselines3 algorithm with its `MlpPolicy`, in one task."""

    lone: Recipe  # for one environment, or a few
    batch: Recipe  # for many, as in `mxl-gym train`

    def but(
        self, lone: dict[str, Any] | None = None, batch: dict[str, Any] | None = None, **both: Any
    ) -> "FlatRecipes":
        """With these changes: see `Recipe.but`."""
        return FlatRecipes(self.lone.but(**both | (lone or {})), self.batch.but(**both | (batch or {})))


_PPO = FlatRecipes(
    lone=Recipe(
        steps=50_000,
        learning_rate=1e-3,
        envs=1,
        arguments={
            "n_steps": 1024,
            "batch_size": 128,
            "n_epochs": 5,
            "policy_kwargs": {
                "net_arch": [64, 64],
                "log_std_init": -2.0,
                "optimizer_kwargs": {"weight_decay": 1e-3, "eps": 1e-5},
            },
        },
    ),
    batch=Recipe(
        steps=1_000_000,
        regret_knee=1.0,
        learning_rate=1e-3,
        arguments={
            "n_steps": 32,
            "batch_size": 1024,
            "n_epochs": 4,
            "policy_kwargs": {"net_arch": {"pi": [128, 128], "vf": [64, 64]}, "log_std_init": -1.5},
        },
    ),
)
# A critic easily fits noise in the many entries that matter little, so its weights decay. A small actor
# cannot follow every error that is left.
_REPLAYING = Recipe(
    steps=50_000,
    learning_rate=3e-3,
    envs=1,
    arguments={
        "buffer_size": 200_000,
        "learning_starts": 0,
        "batch_size": 256,
        "train_freq": 8,
        "gradient_steps": 1,
        "policy_kwargs": {
            "net_arch": {"pi": [16], "qf": [128, 128]},
            "n_critics": 1,
            "optimizer_kwargs": {"weight_decay": 3e-3, "fused": True},
        },
        "replay_buffer_kwargs": {"centre": -1.0, "knee": 0.3, "scale": 10.0},
    },
)
_OFF_POLICY = FlatRecipes(_REPLAYING, _REPLAYING.but(steps=500_000, envs=128, train_freq=1, gradient_steps=4))
# For a score near 1 that is to be made small. Each task's `Training.flat` starts from these.
FLAT = {
    "ppo": _PPO,
    "sac": _OFF_POLICY.but(
        lone={"ent_coef": 0.05},
        batch={"ent_coef": 0.04, "net_arch": [128, 128], "weight_decay": 1e-3},
    ),
    "td3": _OFF_POLICY.but(noise=0.3, batch={"weight_decay": 2e-3}),
}
