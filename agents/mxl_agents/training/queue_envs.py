"""What PPO trains `learned-queue` on: its features in, a water level out, in several worlds at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mxl_agents.agent import Memory
from mxl_agents.learned.queueing import MOST_CORRECTION, GuidedQueueAgent, QueueAgent
from mxl_agents.recipes import Recipe
from mxl_gym import QueueVectorEnv, World
from mxl_gym.support import Array


class _Group:
    """The environments of one world. Their episodes end together."""

    def __init__(self, world: World, seeds: list[int], gamma: float, guided: bool) -> None:
        self._gamma, self._knows_end = gamma, guided
        self._envs = QueueVectorEnv(len(seeds), world, autoreset_mode="disabled")
        self._agent, self._seeds = (GuidedQueueAgent if guided else QueueAgent)(self._envs.seat, {}), seeds
        self._memory: Memory = {}

    def _observe(self, observations: Array) -> Array:
        self._feedback = self._agent.seat.decode(observations)
        self._memory = self._agent.recall(self._feedback, self._memory)
        self._view = self._agent.view_of(self._feedback, self._memory)
        return self._view.features

    def reset(self) -> Array:
        seeds, self._seeds = self._seeds or None, []
        observations, _ = self._envs.reset(seed=seeds)
        settings, queue, drawn = self._envs.world.settings, self._agent.seat.queue, self._envs.drawn_settings
        assert queue
        # The episodes' own: around the typical load, which the seat has, a surprise would have a mean.
        self._loads = np.array([own.get("load", queue.load) for own in drawn])
        is_bursty = np.array([own.get("traffic", settings.traffic) == "bursty" for own in drawn])
        self._is_poisson = ~is_bursty & (settings.arrivals is None)
        return self._observe(observations)

    def _luck_w(self, info: dict[str, Array], level_w: Array) -> Array:
        """Terms whose mean no action changes. Taken off the loss, they leave the best policy as it is.

        One is the power that the load would have needed on this channel. The other is minus what the
        surprise in the arrivals will cost later, at about the present level for each nat. Only Poisson
        arrivals are a surprise whatever came before, so others get a level that no action moves.
        """
        surprise_nats = info["arrived_nats"] - self._loads * info["target_nats"]
        load_power_w = np.minimum(self._view.load_power_w, info["max_power_w"])
        return load_power_w - np.where(self._is_poisson, level_w, self._view.usual_level_w) * surprise_nats

    def _debt_w(self) -> Array:
        """About what the backlog will cost. As a potential, it helps the critic and changes no policy."""
        return 2 / 3 * self._view.start_level_w * self._feedback.backlog_nats

    def step(self, corrections: Array) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        level_w = self._agent.level_w(self._feedback, self._view, corrections)
        actions = self._agent.action_for(self._feedback, self._memory, self._view, level_w)
        observations, _, _, ended, info = self._envs.step(actions)
        debt_w, features = self._debt_w(), self._observe(observations)
        leftover_w, later_w = self._envs.world.task_object.final_loss(info), self._gamma * self._debt_w()
        if not self._knows_end:  # so the charge for what is left is spread evenly
            later_w += leftover_w / self._envs.episode_frames
        elif ended.any():
            later_w = np.asarray(leftover_w)
        packet_w = self._view.usual_level_w * self._agent.seat.target_nats  # drops and loads weigh alike
        rewards = (self._luck_w(info, level_w) + debt_w - later_w - info["loss"]) / packet_w
        if not ended.any():
            return features, rewards, ended, [{}] * len(ended)
        if self._knows_end:  # one episode runs on into the next, so the critic need not count the frames left
            return self.reset(), rewards, ~ended, [{}] * len(ended)
        infos = [{"TimeLimit.truncated": True, "terminal_observation": last} for last in features]
        return self.reset(), rewards, ended, infos


class QueueTrainingEnv(VecEnv):
    """The `worlds` share the `seeds` equally, with an environment for each. `guided` picks the features."""

    def __init__(
        self, worlds: Sequence[World], seeds: list[int], recipe: Recipe, guided: bool = True
    ) -> None:
        each = max(len(seeds) // len(worlds), 1)
        self._groups = [
            _Group(world, seeds[each * place :][:each], recipe.gamma, guided)
            for place, world in enumerate(worlds)
        ]
        self._reward_scale = recipe.reward_scale
        super().__init__(
            each * len(worlds),
            Box(-np.inf, np.inf, ((GuidedQueueAgent if guided else QueueAgent).feature_count,), np.float32),
            Box(-MOST_CORRECTION, MOST_CORRECTION, (1,), np.float32),
        )

    def reset(self) -> Array:
        return np.concatenate([group.reset() for group in self._groups])

    def step_async(self, actions: Array) -> None:
        self._corrections = actions.reshape(len(self._groups), -1).astype(float)

    def step_wait(self) -> VecEnvStepReturn:
        features, rewards, ended, infos = zip(*map(_Group.step, self._groups, self._corrections), strict=True)
        return (
            np.concatenate(features),
            self._reward_scale * np.concatenate(rewards, dtype=np.float32),
            np.concatenate(ended),
            [info for own in infos for info in own],
        )

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Stable-Baselines3 asks only for the render mode."""
        return [None for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(attr_name)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise AttributeError(method_name)

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
