"""The game in batched form, for parameter sharing: every seat of every game is a row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from mxl_gym.envs.fixed import FixedSettings
from mxl_gym.envs.rewards import REWARDS
from mxl_gym.envs.vector import TaskVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.scenario_files import ScenarioLike
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import choice
from mxl_gym.task import DEFAULT_TASK, Task
from mxl_gym.world import World

GAME_TASKS = {"own": DEFAULT_TASK, "team": "team"}  # the default for each kind of reward


def game_reward(reward: str) -> tuple[str, str]:
    """A game's `reward` in its canonical spelling, and the `Reward` that it builds on."""
    name = choice(reward, [*GAME_TASKS, *REWARDS], "reward")
    return name, "loss" if name in GAME_TASKS else name


class SharedVectorEnv(FixedSettings, VectorEnv[Array, Array, Array]):
    """For a shared policy: G networks ("games") of U connections, as a vector environment of G x U rows.

    Row g U + u is connection u of game g, with the spaces and the info of `PowerControlEnv`. In the cells
    task a row is a station, and its info has an axis of its users.

    Args:
        num_games: G. Game g gets seed + g.
        scenario: as for `TeamEnv`. All connections need the same antennas.
        reward: "own" for minus each connection's loss. Otherwise all get the team's: "team" is the task's
            own, and any other is a `Reward`'s name.
        task: any task in which the agent controls all connections.
        **settings: the other arguments of `PowerControlVectorEnv`.

    Attributes:
        games: the vector environment beneath it.
        reward_name: the `reward` that it was given.
        seat: the first connection's.
    """

    def __init__(
        self,
        num_games: int = 1,
        scenario: ScenarioLike | World | None = None,
        *,
        reward: str = "team",
        task: str | Task = GAME_TASKS["team"],
        **settings: Any,
    ) -> None:
        self.reward_name, of_games = game_reward(reward)
        self.games = games = TaskVectorEnv(num_games, scenario, task=task, reward=of_games, **settings)
        if not games.world.task_object.team:
            raise InputError(
                f"shared parameters are for a team, and the {games.task} task has one connection"
            )
        self.world, self.batch, self.seat = games.world, games.batch, games.batch.seats[0]
        if len({(seat.observation_size, seat.action_size) for seat in self.batch.seats}) > 1:
            raise InputError(
                "rows must be alike, and these seats differ in antennas or users; use parallel_env"
            )
        self._users, self.episode_frames = len(self.batch.seats), games.episode_frames
        self.num_envs = games.num_envs * self._users
        self.metadata, self.render_mode = games.metadata, games.render_mode
        self.single_observation_space = self.seat.new_observation_space()
        self.single_action_space = self.seat.new_action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._fix_settings(self.world)

    @property
    def np_random(self) -> np.random.Generator:
        """That of its `games`."""
        return self.games.np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self.games.np_random = rng

    @property
    def drawn_settings(self) -> list[dict[str, Any]]:
        """For each row, its game's `PowerControlEnv.drawn_settings`."""
        return [self.batch.drawn_settings(row // self._users) for row in range(self.num_envs)]

    def state(self) -> Array:
        """For a central critic, each game's observations side by side: (G, U x observation size)."""
        self.batch.network.require_started()
        return self.batch.observations(slice(None))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """As `PowerControlVectorEnv.reset`, with a `seed` for each game. A mask in `options` marks rows."""
        options = dict(options or {})
        if "reset_mask" in options:
            rows = np.asarray(options["reset_mask"])
            if rows.shape != (self.num_envs,) or (rows != np.repeat(rows[:: self._users], self._users)).any():
                raise InputError(f"reset_mask must be {self.num_envs} booleans, alike within each game")
            options["reset_mask"] = rows[:: self._users]
        return self.games.reset(seed=seed, options=options)[0].reshape(self.num_envs, -1), {}

    def _rows(self, infos: dict[str, Any]) -> dict[str, Any]:
        rows: dict[str, Any] = {}
        measures = {key: own for key, own in infos.items() if not key.startswith(("_", "final_"))}
        for key, values in (infos | (measures and self.games.seat.by_seat(measures))).items():
            if isinstance(values, dict):
                rows[key] = self._rows(values)
            elif key == "final_obs":
                rows[key] = np.full(self.num_envs, None, object)
                for row in np.flatnonzero(np.repeat(infos["_final_obs"], self._users)).tolist():
                    rows[key][row] = values[row // self._users].reshape(self._users, -1)[row % self._users]
            elif values.ndim == 1:  # a mask, or a number of the whole team
                rows[key] = np.repeat(values, self._users)
            else:
                rows[key] = values.reshape(self.num_envs, *values.shape[2:])
                if f"_{key}" not in infos:  # a key that `by_seat` added
                    rows[f"_{key}"] = np.repeat(infos["_loss"], self._users)
        return rows

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play a frame with `actions`, (G U, action size). Returns a vector step's results, by row."""
        joined = self.seat.checked_action(actions, (self.num_envs,)).reshape(self.games.num_envs, -1)
        observations, *of_games, infos = self.games.step(joined)
        rewards, terminated, truncated = (np.repeat(values, self._users) for values in of_games)
        infos = self._rows(infos)
        if self.reward_name == "own":  # a row that has no info has a loss of 0 in it
            losses = infos.get("loss", 0.0) + infos.get("final_info", {}).get("loss", 0.0)
            rewards = np.zeros(self.num_envs) - (np.mean(losses, axis=1) if np.ndim(losses) > 1 else losses)
        return observations.reshape(self.num_envs, -1), rewards, terminated, truncated, infos

    def render(self) -> Any:
        """A tuple of each row's `render_one`, or None without a `render_mode`."""
        games = self.games.render()
        return games and tuple(shown for shown in games for _ in range(self._users))

    def render_one(self, env: int) -> Any:
        """The picture or text of the game that row `env` belongs to."""
        return self.games.render_one(env // self._users)

    def close_extras(self, **kwargs: Any) -> None:
        """Close the games. Gymnasium's `close` calls it; `kwargs` are unused."""
        self.games.close()
