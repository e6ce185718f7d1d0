"""Training with Stable-Baselines3's PPO, SAC or TD3 on the batched environment."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from mxl_agents.learned.agents import OBSERVATION_CLIP
from mxl_agents.learned.layout import GUIDED
from mxl_agents.learned.policy_files import StoredPolicy, fitted_to
from mxl_agents.sb3 import PowerControlVecEnv
from mxl_agents.training.queue_envs import QueueTrainingEnv
from mxl_agents.training.recipes import Recipe
from mxl_agents.training.shared_policy import LearnedPolicy, WithMemory
from mxl_agents.training.trainer import episode_seeds, restore_torch_state, to_array, torch_state
from mxl_gym import World, build_world
from mxl_gym.support import Array

_ALGORITHMS = {"ppo": PPO, "ppo-learned": PPO, "sac": SAC, "td3": TD3}
_ACTIVATIONS = {torch.nn.Tanh: "tanh", torch.nn.ReLU: "relu"}  # those that `FlatAgent` has
_LEAST_VARIANCE = 1e-2  # so that an entry that was constant in training cannot blow up later
_WARM_UP_FRAMES = 20
_STATISTICS = ("mean", "var", "count")


class _TrainingEnv(PowerControlVecEnv):
    """With the recipe's reward and range of actions, on training seeds."""

    def __init__(
        self, recipe: Recipe, stream: np.random.SeedSequence, scaled: bool, settings: dict[str, Any]
    ) -> None:
        if settings.get("task") == "team":  # as many rows as otherwise, all sharing the policy
            games = max(recipe.envs // len(build_world(**settings).connections), 1)
            super().__init__(games, shared=True, **settings)
        else:
            reward = "score" if settings.get("task") == "queue" else "regret"
            super().__init__(recipe.envs, reward=reward, **settings)
        self.seed_each(episode_seeds(stream, self.num_envs))
        self.reward_scale, self.regret_knee = recipe.reward_scale, recipe.regret_knee
        self.action_scale = np.ones(self.vector.seat.action_size, np.float32)
        if scaled and self.vector.seat.projection == "scaled":
            self.action_scale[0], self.action_scale[1:] = recipe.level_scale, recipe.block_scale

    def seed(self, seed: int | None = None) -> list[int | None]:
        return self._seeds

    def step_async(self, actions: Array) -> None:
        super().step_async(actions * self.action_scale)


class _ModelTrainer:
    """What the `Trainer`s on a Stable-Baselines3 model share. It starts at `steps`."""

    def __init__(
        self,
        algorithm: str,
        env: VecEnv,
        recipe: Recipe,
        total_steps: int,
        stream: np.random.SeedSequence,
        device: str,
        steps: int,
    ) -> None:
        arguments = copy.deepcopy(recipe.arguments)
        if "n_steps" in arguments:  # whole games or groups need not fill the batches
            rollout = arguments["n_steps"] * env.num_envs
            arguments["batch_size"] = rollout // max(round(rollout / arguments["batch_size"]), 1)
        if "noise" in arguments:
            sigma = np.full(env.action_space.shape or 1, arguments.pop("noise"))
            arguments["action_noise"] = NormalActionNoise(np.zeros_like(sigma), sigma)
        if "buffer_size" in arguments:
            arguments["learning_starts"] = 0 if steps else _WARM_UP_FRAMES * recipe.envs
        self.steps = steps
        self.model: Any = _ALGORITHMS[algorithm](
            LearnedPolicy if algorithm == "ppo-learned" else "MlpPolicy",
            env,
            learning_rate=lambda _: recipe.learning_rate_at(self.steps, total_steps),
            gamma=recipe.gamma,
            seed=int(stream.generate_state(1)[0]),
            device=device,
            **arguments,
        )
        self.model.num_timesteps = steps
        self.model.set_logger(Logger(None, []))
        policy = self.model.policy
        owners = (
            {"policy": policy}
            if isinstance(self.model, PPO)
            else {"actor": policy.actor, "critic": policy.critic}
        )
        self._parts = {"weights": policy} | {name: owner.optimizer for name, owner in owners.items()}

    def advance(self, until_steps: int, progress: Callable[[int], None]) -> None:
        def on_step(*_: Any) -> bool:
            self.steps = self.model.num_timesteps
            progress(self.steps)
            return True

        self.model.learn(until_steps - self.steps, on_step, log_interval=None, reset_num_timesteps=False)

    def losses(self) -> dict[str, float]:
        return dict(self.model.logger.name_to_value)

    def _actor_layers(self) -> dict[str, Array]:
        """Of a flat network, as `flat_outputs` takes them."""
        policy = self.model.policy
        arrays: dict[str, Array] = {}
        if isinstance(self.model, PPO):
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        elif isinstance(self.model, SAC):
            modules = [*policy.actor.latent_pi, policy.actor.mu]
        else:
            modules = [*policy.actor.mu]
        for index, layer in enumerate(module for module in modules if isinstance(module, torch.nn.Linear)):
            arrays |= {f"weight_{index}": to_array(layer.weight.T), f"bias_{index}": to_array(layer.bias)}
        return arrays

    def state(self) -> dict[str, Array]:
        return torch_state(self._parts)

    def restore(self, arrays: dict[str, Array]) -> None:
        restore_torch_state(self._parts, arrays)


class ReinforcementTrainer(_ModelTrainer):
    """A `Trainer` on the environment that `settings` describe."""

    def __init__(
        self,
        algorithm: str,
        settings: dict[str, Any],
        recipe: Recipe,
        total_steps: int,
        stream: np.random.SeedSequence,
        device: str,
        steps: int,
        features: str = "exact",
    ) -> None:
        self._shared = algorithm == "ppo-learned"
        self._env = _TrainingEnv(recipe, stream.spawn(1)[0], not self._shared, settings)
        self._normaliser = VecNormalize(
            self._env,
            norm_reward=settings.get("task", "single") != "single",
            gamma=recipe.gamma,
            clip_obs=OBSERVATION_CLIP,
            epsilon=_LEAST_VARIANCE,
        )
        env: VecEnv = (
            WithMemory(self._env, features.endswith("inferring"), features in GUIDED.values())
            if self._shared
            else self._normaliser
        )
        super().__init__(algorithm, env, recipe, total_steps, stream, device, steps)

    def policy(self) -> StoredPolicy:
        policy = self.model.policy
        if self._shared:
            return StoredPolicy({"kind": "learned"}, policy.network.arrays())
        statistics: Any = self._normaliser.obs_rms
        arrays = {
            "observation_mean": statistics.mean.copy(),
            "observation_std": np.sqrt(statistics.var + _LEAST_VARIANCE),
            "action_scale": self._env.action_scale,
        }
        description = {
            "kind": "flat",
            "activation": _ACTIVATIONS[policy.activation_fn],
            "squashed": not isinstance(self.model, PPO),
            "fitted_to": fitted_to(self._env.vector.seat),
        }
        return StoredPolicy(description, arrays | self._actor_layers())

    def state(self) -> dict[str, Array]:
        return super().state() | {
            name: np.array(getattr(self._normaliser.obs_rms, name)) for name in _STATISTICS
        }

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore(arrays)
        for name in _STATISTICS:
            setattr(self._normaliser.obs_rms, name, arrays[name])


class QueueTrainer(_ModelTrainer):
    """The `Trainer` of `learned-queue`, on all these `worlds` at once."""

    def __init__(
        self,
        worlds: Sequence[World],
        recipe: Recipe,
        total_steps: int,
        stream: np.random.SeedSequence,
        device: str,
        steps: int,
        guided: bool = True,
    ) -> None:
        env = QueueTrainingEnv(worlds, episode_seeds(stream.spawn(1)[0], recipe.envs), recipe, guided)
        super().__init__("ppo", env, recipe, total_steps, stream, device, steps)
        # Exploration stays as it starts. With less, the arrivals' noise would hide what an action does.
        self.model.policy.log_std.requires_grad_(False)

    def policy(self) -> StoredPolicy:
        return StoredPolicy({"kind": "queue"}, self._actor_layers())
