"""The Stable-Baselines3 interface of the batched simulator."""

import secrets
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mxl_agents.support.optional import OWN_SEEDS_MARK
from mxl_gym import DEFAULT_TASK, MEASURES, Reward, SharedVectorEnv, Task, TaskVectorEnv
from mxl_gym.support import Array, canonical_name, whole_number

_OWN_ATTRIBUTES = ("reward_scale", "regret_knee")


class PowerControlVecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` that behaves as a `DummyVecEnv`, but steps all environments at once.

    Its seeds are its own: a model with any `seed` trains on episodes that no test seed gives, and runs with
    different seeds share none.

    Args:
        num_envs: E; with `shared`, the number of games.
        task: one of `mxl_gym.registered_tasks`.
        shared: for parameter sharing in a team: every connection is a row, as in `SharedVectorEnv`.
        reward: a `mxl_gym.Reward`'s name. With `shared`, "own" gives each row minus its own loss, in place of
            the team's reward.
        **settings: the other arguments of `PowerControlVectorEnv`.

    Attributes:
        reward_name: the `reward` that it was given.
        own_reward: the `mxl_gym.Reward` of that name.
        reward_scale: of the "regret" reward.
        regret_knee: beyond this, the regret counts logarithmically, so that rare bad actions do not dominate.
    """

    reward_scale, regret_knee = Reward.scale, Reward.knee

    def __init__(
        self,
        num_envs: int = 128,
        *,
        task: str | Task = DEFAULT_TASK,
        shared: bool = False,
        reward: str = "loss",
        **settings: Any,
    ) -> None:
        kind = SharedVectorEnv if shared else TaskVectorEnv
        name = canonical_name(reward)
        self.reward_name = name = "loss" if name == "team" else name
        # `rewards` finds the regret, whose oracle is too slow to ask twice.
        paid = "loss" if name == "regret" else name
        self.vector: Any = kind(num_envs, autoreset_mode="disabled", task=task, reward=paid, **settings)
        self.own_reward = Reward("loss" if name == "own" else name, self.vector.world)
        vector, self._rows_a_game = self.vector, self.vector.num_envs // num_envs
        self.num_envs = vector.num_envs
        self.world, self.batch = vector.world, vector.batch  # where `world_of` and `watch` look
        super().__init__(vector.num_envs, vector.single_observation_space, vector.single_action_space)
        self.metadata = vector.metadata
        vars(self.action_space)[OWN_SEEDS_MARK] = True

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Decide the episodes from the next reset on. Returns each environment's own seed."""
        seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, 2**64 - 1, least=0)
        self._seeds = [(env + 1) << 64 | seed for env in range(self.num_envs)]  # test seeds have 63 bits
        return self._seeds

    def seed_each(self, seeds: Sequence[int]) -> None:
        """Make the next reset start the episodes of `reset(seed=...)`, with one of `seeds` for each."""
        self._seeds = list(seeds)

    def reset(self) -> Array:
        """Start all episodes. Returns the observations, (E, observation size)."""
        drops = [options.get("drop") for options in self._options]  # from `set_options`
        games = slice(None, None, self._rows_a_game)
        given = {name: value for options in self._options for name, value in options.items()}
        observations, _ = self.vector.reset(seed=self._seeds[games], options=given | {"drop": drops[games]})
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        """Keep the `actions`, (E, action size), for `step_wait`."""
        self._actions = actions

    def rewards(self, info: dict[str, Array]) -> Array:
        """The rewards, (E,), from `info`, the batch's true measures. A subclass may shape its own."""
        if self.reward_name == "own":
            return -info["loss"].reshape(self.num_envs, -1).mean(axis=1)
        if isinstance(self.vector, SharedVectorEnv):
            info = self._of_games(info)
        self.own_reward.scale, self.own_reward.knee = self.reward_scale, self.regret_knee
        return np.repeat(self.own_reward(info), self._rows_a_game)

    def _of_games(self, info: dict[str, Array]) -> dict[str, Array]:
        """The rows' numbers as (games, U)."""
        held = info["user"] >= 0 if "user" in info else ...  # a station may have empty places
        names, games = (*MEASURES, *self.world.task_object.info_keys), self.num_envs // self._rows_a_game
        return {name: info[name][held].reshape(games, -1) for name in names}

    def step_wait(self) -> VecEnvStepReturn:
        """Play a frame. Returns observations, rewards (E,), ends (E,) and an info for each environment."""
        observations, _, terminated, truncated, info = self.vector.step(self._actions)
        ended = terminated | truncated
        names = [name for name in info if name[0] != "_"]  # and not their masks
        columns = {name: info[name].tolist() if info[name].ndim == 1 else info[name] for name in names}
        columns["TimeLimit.truncated"] = (truncated & ~terminated).tolist()
        infos = list(map(dict, map(partial(zip, columns), zip(*columns.values(), strict=True))))
        if ended.any():
            for env in np.flatnonzero(ended):
                infos[env]["terminal_observation"] = observations[env]
            observations, _ = self.vector.reset(options={"reset_mask": ended})
        return observations, self.rewards(info).astype(np.float32), ended, infos

    def close(self) -> None:
        """End the threads and close the window."""
        self.vector.close()

    def render(self, mode: str | None = None) -> Any:
        """By `mode` or `render_mode`: a tiled picture, all texts, or a window on the first environment."""
        if self.render_mode == "ansi" and mode in (None, "ansi"):
            texts = self.vector.render()
            return "\n".join(f"environment {env}, {text}" for env, text in enumerate(texts))
        return super().render(mode)

    def get_images(self) -> list[Array | None]:
        """Each environment's picture in "rgb_array" mode, and otherwise None for each."""
        return list(self.vector.render()) if self.render_mode == "rgb_array" else [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The attribute `attr_name` of the environments `indices`. They share all but what they draw."""
        if attr_name == "drop":
            return [self.world.drop(env // self._rows_a_game) for env in self._get_indices(indices)]
        if attr_name == "drawn_settings":
            return [self.batch.drawn_settings(env // self._rows_a_game) for env in self._get_indices(indices)]
        if attr_name in _OWN_ATTRIBUTES:
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        single = {"observation_space": "single_observation_space", "action_space": "single_action_space"}
        return [getattr(self.vector, single.get(attr_name, attr_name)) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set `attr_name` to `value`; `indices` must name all environments. A setting cannot change."""
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError(f"the environments of a batch share their attributes; set {attr_name} for all")
        setattr(self if attr_name in _OWN_ATTRIBUTES else self.vector, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call `method_name` (encode, decode or render) with `args` and `kwargs` on each of `indices`."""
        chosen = self._get_indices(indices)
        if self._rows_a_game > 1:
            raise AttributeError("with shared=True, call encode or decode on get_attr('seat') instead")
        if method_name == "encode":
            return [self.vector.encode_one(args[0] if args else kwargs["covariance"], env) for env in chosen]
        if method_name == "decode":
            return [self.vector.decode(*args, **kwargs) for _ in chosen]
        if method_name == "render":
            return [self.vector.render_one(env) for env in chosen]
        raise AttributeError(
            f"an environment of a batch has the methods encode, decode and render, not {method_name}"
        )

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        """False for each of `indices`, whatever the `wrapper_class`."""
        return [False for _ in self._get_indices(indices)]
