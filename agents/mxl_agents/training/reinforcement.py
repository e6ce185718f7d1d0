"""Training with Stable-Baselines3's PPO, SAC or TD3 on the batched environment."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from mxl_agents.learned.agents import OBSERVATION_CLIP
from mxl_agents.learned.layout import GUIDED
from mxl_agents.learned.policy_files import StoredPolicy
from mxl_agents.sb3 import PowerControlVecEnv
from mxl_agents.suite import suite_of
from mxl_agents.training.queue_envs import QueueTrainingEnv
from mxl_agents.training.shared_policy import LearnedPolicy, WithMemory
from mxl_agents.training.stock import model_arguments
from mxl_agents.training.trainer import Job, episode_seeds, restore_torch_state, to_array, torch_state
from mxl_gym import team_of
from mxl_gym.support import Array

_ACTIVATIONS = {torch.nn.Tanh: "tanh", torch.nn.ReLU: "relu"}  # those that `FlatAgent` has
_LEAST_VARIANCE = 1e-2  # so that an entry that was constant in training cannot blow up later
_WARM_UP_FRAMES = 20
_STATISTICS = ("mean", "var", "count")


class _TrainingEnv(PowerControlVecEnv):
    """With the recipe's reward and range of actions, on training seeds."""

    def __init__(self, job: Job, scaled: bool) -> None:
        recipe, world = job.recipe, job.worlds[0]
        is_team, reward = world.task_object.team, suite_of(world).training.reward
        # A team has as many rows as a lone connection would, all sharing the policy.
        games = max(recipe.envs // len(team_of(world).seats), 1) if is_team else recipe.envs
        super().__init__(games, task=world.task, shared=is_team, reward=reward, scenario=world)
        self.seed_each(episode_seeds(job.stream.spawn(1)[0], self.num_envs))
        self.reward_scale, self.regret_knee = recipe.reward_scale, recipe.regret_knee
        self.action_scale = np.ones(self.vector.seat.action_size, np.float32)
        if scaled and self.vector.seat.projection == "scaled":
            self.action_scale[0], self.action_scale[1:] = recipe.level_scale, recipe.block_scale

    def seed(self, seed: int | None = None) -> list[int | None]:
        return self._seeds

    def step_async(self, actions: Array) -> None:
        super().step_async(actions * self.action_scale)


class _ModelTrainer:
    """What the `Trainer`s on a Stable-Baselines3 model share."""

    algorithm: Any = PPO

    def __init__(self, job: Job, env: VecEnv, policy: Any = "MlpPolicy") -> None:
        recipe, steps = job.recipe, job.steps
        self.steps = steps
        arguments = model_arguments(recipe, job.worlds[0], env)
        # It falls through the whole run, and not through each stretch between checkpoints.
        arguments["learning_rate"] = lambda _: recipe.learning_rate_at(self.steps, job.total_steps)
        if "buffer_size" in arguments:  # the recipes of releases 0.1 and 0.2 leave it out
            arguments.setdefault("learning_starts", 0 if steps else _WARM_UP_FRAMES * recipe.envs)
        self.model: Any = self.algorithm(
            policy,
            env,
            seed=int(job.stream.generate_state(1)[0]),
            device=job.device,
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


class StructuredPPO(_ModelTrainer):
    """The `Trainer` of `ppo-learned`."""

    def __init__(self, job: Job) -> None:
        infers, is_guided = job.features.endswith("inferring"), job.features in GUIDED.values()
        super().__init__(job, WithMemory(_TrainingEnv(job, scaled=False), infers, is_guided), LearnedPolicy)

    def policy(self) -> StoredPolicy:
        return StoredPolicy({"kind": "learned"}, self.model.policy.network.arrays())


class FlatPPO(_ModelTrainer):
    """The `Trainer` of a flat network, on normalised observations."""

    def __init__(self, job: Job) -> None:
        self._env = _TrainingEnv(job, scaled=True)
        is_scaled = self._env.reward_name == "regret" or "replay_buffer_kwargs" in job.recipe.arguments
        self._normaliser = VecNormalize(
            self._env,
            norm_reward=not is_scaled,
            gamma=job.recipe.gamma,
            clip_obs=OBSERVATION_CLIP,
            epsilon=_LEAST_VARIANCE,
        )
        super().__init__(job, self._normaliser)

    def policy(self) -> StoredPolicy:
        statistics: Any = self._normaliser.obs_rms
        arrays = {
            "observation_mean": statistics.mean.copy(),
            "observation_std": np.sqrt(statistics.var + _LEAST_VARIANCE),
            "action_scale": self._env.action_scale,
        }
        description = {
            "kind": "flat",
            "activation": _ACTIVATIONS[self.model.policy.activation_fn],
            "squashed": not isinstance(self.model, PPO),
            "fitted_to": self._env.vector.seat.space_meaning,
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


class FlatSAC(FlatPPO):
    algorithm = SAC


class FlatTD3(FlatPPO):
    algorithm = TD3


class QueueTrainer(_ModelTrainer):
    """The `Trainer` of `learned-queue`, on all of the job's worlds at once."""

    def __init__(self, job: Job) -> None:
        seeds = episode_seeds(job.stream.spawn(1)[0], job.recipe.envs)
        super().__init__(
            job, QueueTrainingEnv(job.worlds, seeds, job.recipe, job.features in GUIDED.values())
        )
        # Exploration stays as it starts. With less, the arrivals' noise would hide what an action does.
        self.model.policy.log_std.requires_grad_(False)

    def policy(self) -> StoredPolicy:
        return StoredPolicy({"kind": "queue"}, self._actor_layers())
