"""The tuned settings of each algorithm, all in one place. They were chosen on validation seeds.

Without a queue an action hardly affects later frames, so the problem is almost a bandit, and gamma is 0.
"""

from dataclasses import dataclass, field
from typing import Any

from mxl_agents.training.capture_model import Capture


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

RECIPES = {
    "ppo": Recipe(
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
    "sac": Recipe(**_OFF_POLICY, arguments={**_REPLAY, "ent_coef": 0.005}),
    # TD3 is not tuned: it borrows the settings of SAC.
    "td3": Recipe(**_OFF_POLICY, arguments={**_REPLAY, "noise": 0.15}),
    # PPO on the network of `learned`. It starts as a good policy, which full-sized first steps would wreck.
    "ppo-learned": Recipe(
        steps=300_000,
        learning_rate=1e-3,
        warm_up_steps=30_000,
        arguments={"n_steps": 32, "batch_size": 512, "n_epochs": 3, "policy_kwargs": {"log_std_init": -2.3}},
    ),
    # The network of `learned`, trained through the gradient of the loss. Each sample is used `reuse` times.
    "learned": Recipe(
        steps=300_000,
        learning_rate=3e-3,
        envs=64,
        arguments={"batch_size": 512, "reuse": 2, "buffer_modes": 6_000_000},
    ),
    # The same in every seat of a team, with prices. The others change too, so old frames are dropped sooner.
    "learned-team": Recipe(
        steps=900_000,
        learning_rate=2e-3,
        envs=112,
        arguments={"batch_size": 512, "reuse": 2, "buffer_modes": 3_000_000},
    ),
    # PPO on the one number that the queue task turns on: the water level.
    "learned-queue": Recipe(
        steps=2_000_000,
        learning_rate=1e-3,
        envs=512,
        gamma=0.997,
        reward_scale=0.3,
        arguments={
            "n_steps": 32,
            "batch_size": 2048,
            "n_epochs": 4,
            "gae_lambda": 0.9,
            "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -1.2},
        },
    ),
}
# The flat networks borrow this in the queue task. They are not tuned for it.
QUEUE_GAMMA = 0.95

_CAPTURE = {"connections": 1, "focal": 0, "channel_model": Capture(), "subcarriers": 32}
_CHANGES: list[dict[str, Any]] = [
    {"focal": 2},
    _CAPTURE,
    {"focal": 3},
    {"subcarriers": 32},
    {"focal": 1},
    {"speed_kmh": 0.0},
    {"estimation_error": 0.3},
    {"speed_kmh": (6.0, 2.0, 30.0, 130.0), "profile": "eva"},
    {"rx_antennas": 4, "tx_antennas": 4, "subcarriers": 16, "correlation": "medium"},
    {"feedback_delay_frames": 4},
    {"tolerance_factor": 10.0},
    {"update_probability": 0.5},
    {**_CAPTURE, "rx_antennas": 3, "subcarriers": 16},
    {"jammer_to_noise_db": 10.0},
    {"focal": 2, "speed_kmh": (2.0, 2.0, 14.0, 130.0)},
    {"rx_antennas": 1, "tx_antennas": 1, "subcarriers": 4},
    {"subcarrier_cap_w": (0.05, 0.2, 1.0, 4.0, 4.0, 1.0, 0.2, 0.05), "subcarriers": 8},
    {"target_swing": 0.3},
    {"mean_off_frames": 25.0},
    {"focal": 3, "subcarriers": 32, "correlation": "high"},
    {"tolerance_factor": 0.5},
    {**_CAPTURE, "subcarriers": 8},
    {"rx_antennas": 2, "tx_antennas": 4},
    {"focal": 3, "speed_kmh": (2.0, 2.0, 30.0, 70.0), "tolerance_factor": 5.0},
]
# With `--varied`, batches of episodes take turns among these changes; every other batch has none.
VARIATIONS = [changes for varied in _CHANGES for changes in ({}, varied)]

_EXACT = {"gradient_noise": 0.0, "gradient_noise_tails": "gaussian", "estimation_error": 0.0}
_FEEDBACK_CHANGES: list[dict[str, Any]] = [
    {"feedback": "gradient"},
    {"feedback": "gradient", "gradient_noise": 0.5},
    {"feedback": "rate"},
    {"feedback": "channel", "estimation_error": 0.3},
    {"feedback": "gradient", "gradient_noise": 0.5, "gradient_noise_tails": "heavy"},
    {"feedback": "gradient"},
    {"feedback": "gradient", "gradient_noise": 1.0},
    {"feedback": "channel", "estimation_error": 0.1},
    {"feedback": "gradient", "gradient_noise": 0.15},
    {"feedback": "channel", "estimation_error": 0.6},
    {"feedback": "gradient", "estimation_error": 0.2},
]
# A policy that infers the channel meets these too. Their number shares no factor with that of `VARIATIONS`.
FEEDBACK_VARIATIONS = [_EXACT | changes for changes in _FEEDBACK_CHANGES]
# With `--varied`, every fifth batch of a team has one of these. More of them cost it much of its lead.
_TEAM_CHANGES: list[dict[str, Any]] = [
    {"speed_kmh": 30.0},
    {"feedback_delay_frames": 4},
    {"speed_kmh": 6.0, "cell_radius_m": 200.0, "profile": "eva"},
]
TEAM_VARIATIONS = [changes for varied in _TEAM_CHANGES for changes in ({}, {}, varied, {}, {})]
# With `--varied`, `learned-queue` meets all of these at once, in equal shares.
QUEUE_VARIATIONS: list[dict[str, Any]] = [
    {},
    {"load": 0.3},
    {"load": 0.9},
    {"load": 0.45, "holding_cost": 1 / 20},
    {"load": 0.75, "holding_cost": 1 / 300},
    {"focal": 1},
    {"focal": 2, "buffer_frames": 6},
    {"load": 0.5, "traffic": "bursty"},
]
