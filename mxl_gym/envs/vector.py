"""The Gymnasium vector environment: E networks in one compiled batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.envs.arguments import ANY_TASK, env_arguments, require_trace
from mxl_gym.envs.batch import controlled_batch
from mxl_gym.envs.fixed import FixedSettings, StorableSpec, refuse_long_limit
from mxl_gym.envs.observations import Feedback
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop
from mxl_gym.rendering.renderer import RENDER_METADATA, Rendered, renderer
from mxl_gym.scenario_files import ScenarioLike
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import MAX_ENVIRONMENTS, MAX_FRAMES
from mxl_gym.support.validation import at_most, canonical_name, choice, whole_number
from mxl_gym.task import DEFAULT_TASK
from mxl_gym.traces.sources import TraceLike
from mxl_gym.world import World

_ALL = slice(None)
_NO_STEP_LIMIT = -1  # Gymnasium's spelling
_MODES = {canonical_name(mode.name): mode for mode in AutoresetMode}


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        return _MODES[choice(mode, _MODES, "autoreset_mode")]


class PowerControlVectorEnv(FixedSettings, OwnsArrays, StorableSpec, VectorEnv[Array, Array, Array]):
    """E environments in one compiled batch, as `gym.make_vec` makes them.

    Environment i, reset with seed + i, plays exactly the episodes of a `PowerControlEnv` with that seed.

    Args:
        num_envs: E, the number of environments.
        scenario: as for `PowerControlEnv`.
        autoreset_mode: "next-step", "same-step" or "disabled".
        threads: how many threads share the work of a step.
        max_episode_steps: can only shorten the episodes.
        render_mode: "rgb_array", "human" or "ansi".
        **settings: the fields of `Scenario`, or a `trace` and the fields of `TraceSettings`; and `reward`.
    """

    metadata = RENDER_METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    task = DEFAULT_TASK

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | World | None = None,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = RENDER_METADATA | {"autoreset_mode": self.autoreset_mode}
        world, render_mode, reward = env_arguments(scenario, render_mode, settings, self.task)
        most_frames = None
        if max_episode_steps not in (None, _NO_STEP_LIMIT):
            most_frames = whole_number("max_episode_steps", max_episode_steps, 1000 * MAX_FRAMES)
            refuse_long_limit(most_frames, world.episode_frames)
        self.batch, self.task = controlled_batch(world, reward, num_envs, threads, most_frames), world.task
        self.world, self.settings, self.seat = self.batch.world, world.settings, self.batch.controller
        self.num_envs = self.batch.network.envs
        self.single_observation_space = self.seat.new_observation_space()
        self.single_action_space = self.seat.new_action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode, self._renderer = render_mode, renderer(self.world, self.batch.network, render_mode)
        self.episode_frames = self.batch.episode_frames
        self._generators: dict[int, np.random.Generator] = {}
        self._running = np.zeros(self.num_envs, bool)
        self._fix_settings(self.world)

    @property
    def np_random(self) -> np.random.Generator:
        """It seeds each environment that has no seed. Setting it decides the episodes that start later."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        if not isinstance(rng, np.random.Generator):
            raise InputError(f"np_random must be a numpy.random.Generator, not a {type(rng).__name__}")
        self._np_random, self._np_random_seed, self._generators = rng, -1, {}

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: a number, so that environment i gets seed + i, or one seed or None for each.
            options: `{"reset_mask": mask}` resets only the environments marked in E booleans.
                `{"drop": drop}` plays these episodes on one `Drop`, or on a list of E.

        Returns:
            The observations, (E, observation size), and an empty info.
        """
        seeds: list[Any] = [None] * self.num_envs
        if seed is not None:
            given = range(seed, seed + self.num_envs) if isinstance(seed, int | np.integer) else seed
            seeds = at_most("seed", given, MAX_ENVIRONMENTS)
        if len(seeds) != self.num_envs:
            raise InputError(f"seed has {len(seeds)} values for {self.num_envs} environments")
        drops = self.batch.pinned_drops(options, known=("drop", "reset_mask"))
        chosen = np.asarray((options or {}).get("reset_mask", self.batch.everyone))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans")
        if not chosen.all():
            self.batch.network.require_started()
        for env in np.flatnonzero(chosen).tolist():
            own = seeds[env].item() if isinstance(seeds[env], np.integer) else seeds[env]
            if own is not None:
                self._generators[env] = seeding.np_random(own)[0]
        super().reset(seed=None if seeds[0] is None else int(seeds[0]))
        self._start(chosen, drops)
        return self.batch.observations(_ALL), {}

    @property
    def drops(self) -> list[Drop | None]:
        """Each environment's `PowerControlEnv.drop`."""
        return [self.world.drop(env) for env in range(self.num_envs)]

    @property
    def drawn_settings(self) -> list[dict[str, Any]]:
        """Each environment's `PowerControlEnv.drawn_settings`."""
        return list(map(self.batch.drawn_settings, range(self.num_envs)))

    def _start(self, chosen: Array, drops: Sequence[Drop | None] = ()) -> None:
        envs = np.flatnonzero(chosen).tolist()
        for env in envs:
            if env not in self._generators:
                self._generators[env] = np.random.default_rng(self.np_random.integers(1 << 63, size=2))
        self.batch.start({env: self._generators[env] for env in envs}, drops)
        self._running = self._running | chosen
        if self._renderer:
            self._renderer.record()

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play a frame in every environment.

        Args:
            actions: (E, action size).

        Returns:
            Observations (E, observation size), rewards (E,), terminations and truncations (E,), and
            `PowerControlEnv`'s infos with the environment axis first.
        """
        batch, playing = self.batch, self._running
        batch.network.require_started()
        waiting = not playing.all()
        if waiting and self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded(f"environments {np.flatnonzero(~playing).tolist()} have ended; reset them")
        batch.put_actions(_ALL, self.seat.checked_action(actions, (self.num_envs,)))
        batch.play(playing)
        truncated = playing & (batch.network.state.frames >= self.episode_frames)
        terminated = playing & batch.ended().all(axis=1) if batch.can_terminate else np.zeros_like(truncated)
        ended = terminated | truncated
        self._running = playing & ~ended
        info = batch.step_info(_ALL)
        rewards = np.where(playing, batch.reward(info), 0.0)
        infos = _masked(info, playing)
        if waiting:
            self._start(~playing)
        elif self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            infos = self._restart(ended, info)
        elif self._renderer:
            self._renderer.record()
        return batch.observations(_ALL), rewards, terminated, truncated, infos

    def _restart(self, ended: Array, info: dict[str, Array]) -> dict[str, Any]:
        """Same-step autoreset: the ended episodes' last observation and info move under `final_` keys."""
        final_observations = np.full(self.num_envs, None, object)
        for env in np.flatnonzero(ended).tolist():
            final_observations[env] = self.batch.observations(env)
        final_info = _masked({key: values.copy() for key, values in info.items()}, ended)
        final = {"final_obs": final_observations, "final_info": final_info}
        infos = _masked(info, ~ended) | final | {f"_{key}": ended.copy() for key in final}
        self._start(ended)
        return infos

    def encode(self, covariances: ArrayLike) -> Array:
        """The actions that play feasible `covariances`, (E, K, M, M) in W, in the running episodes."""
        return self.batch.encode(covariances, _ALL)

    def encode_one(self, covariance: ArrayLike, env: int) -> Array:
        """The action that plays a feasible `covariance`, (K, M, M) in W, in environment number `env`."""
        return self.batch.encode(covariance, env)

    def decode(self, observations: ArrayLike) -> Feedback:
        """The `observations`, (E, observation size), in physical units."""
        return self.seat.decode(observations)

    def render(self) -> Any:
        """A tuple of each environment's `render_one`, or None without a `render_mode`."""
        return tuple(map(self.render_one, range(self.num_envs))) if self._renderer else None

    def render_one(self, env: int) -> Rendered:
        """What `PowerControlEnv.render` gives, for number `env`. The window shows only the first."""
        if self._renderer is None or (self.render_mode == "human" and env != 0):
            return None
        return self._renderer.render(env)

    def close_extras(self, **kwargs: Any) -> None:
        """End the threads and close the window. Gymnasium's `close` calls it; `kwargs` are unused."""
        self.batch.network.threads.close()
        if self._renderer:
            self._renderer.close()


def _masked(info: dict[str, Array], valid: Array) -> dict[str, Any]:
    """Gymnasium's vector info: zeros, and False in `_key`, for the environments that have none."""
    if not valid.any():
        return {}
    if not valid.all():
        for values in info.values():
            values[~valid] = 0
    return info | {f"_{key}": valid.copy() for key in info}


class TaskVectorEnv(PowerControlVectorEnv):
    """The vector form of `TaskEnv`.

    `num_envs`, `scenario`, `autoreset_mode`, `threads`, `max_episode_steps`, `render_mode` and the `settings`
    are as for `PowerControlVectorEnv`, and `task` is among those.
    """

    task = ANY_TASK


class TraceVectorEnv(PowerControlVectorEnv):
    """The vector form of `TraceEnv`."""

    def __init__(self, num_envs: int = 1, trace: TraceLike | None = None, **settings: Any) -> None:
        super().__init__(num_envs, trace=require_trace(trace), **settings)
