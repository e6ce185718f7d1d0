"""The PettingZoo game: every connection is an agent."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Space
from gymnasium.utils import seeding
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from mxl_gym.envs.arguments import ANY_TASK, env_arguments
from mxl_gym.envs.batch import Batch
from mxl_gym.envs.cells import StationSeat, seat_count, team_from
from mxl_gym.envs.fixed import FixedSettings
from mxl_gym.envs.shared import GAME_TASKS, game_reward
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop
from mxl_gym.rendering.renderer import RENDER_METADATA, Rendered, renderer
from mxl_gym.scenario_files import ScenarioLike
from mxl_gym.support.arrays import Array
from mxl_gym.task import DEFAULT_TASK, Task
from mxl_gym.world import World


class PowerControlGame(FixedSettings, ParallelEnv):
    """The PettingZoo game, as `parallel_env` makes it.

    Agent "connection_i" has the spaces, reward and info of `PowerControlEnv` with focal=i. A connection that
    has left the network stays in `agents`: its action is ignored, its reward is 0, it gets no report, and its
    info has `active` False. One whose episode a task of yours has ended leaves both.

    In the cells task the agents are "station_i". Each has its part of the spaces of `CellsEnv`, and its info
    has an axis of its users. Its own reward is the mean of theirs. With handovers, both are over its places.

    Args:
        scenario: as for `PowerControlEnv`.
        render_mode: "rgb_array", "human" or "ansi".
        reward: "own" for minus each connection's loss, or "team" for the reward of a team's task. Any
            other is a `Reward`'s name, which in a team's task all share.
        task: by default "single", or with reward="team" the team task. It decides the default `reward`.
        **settings: the fields of `Scenario`, or a `trace` and the fields of `TraceSettings`.

    Attributes:
        seats: each agent's `Seat`, by its name.
        state_space: of `state`.
    """

    metadata = RENDER_METADATA | {"name": "mxl_power_control_v0", "is_parallelizable": True}

    def __init__(
        self,
        scenario: ScenarioLike | World | None = None,
        render_mode: str | None = None,
        reward: str | None = None,
        task: str | Task | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(scenario, Mapping):
            scenario = dict(scenario)
            reward, task = scenario.pop("reward", reward), scenario.pop("task", task)
        reward, paid = game_reward(reward or "loss")
        settings["task"] = task or GAME_TASKS.get(reward, DEFAULT_TASK)
        world, render_mode, _ = env_arguments(scenario, render_mode, settings, ANY_TASK)
        if reward == "team" and not world.task_object.team:
            raise InputError(f"reward='team' is for a team, and the {world.task} task has one connection")
        self._shares_reward = world.task_object.team and reward != "own"
        if world.others is not None:
            raise InputError("every connection of the game is an agent, so there are no others")
        self.batch = Batch(world, list(range(seat_count(world.connections))), reward=paid)
        self.world, self.settings = self.batch.world, world.settings
        self.seats = {seat.name: seat for seat in self.batch.seats}
        self.possible_agents = list(self.seats)
        self.agents: list[str] = []
        self.observation_spaces = {name: seat.new_observation_space() for name, seat in self.seats.items()}
        self.action_spaces = {name: seat.new_action_space() for name, seat in self.seats.items()}
        self.state_space = team_from(self.batch.seats).new_observation_space()
        self.render_mode, self._renderer = render_mode, renderer(self.world, self.batch.network, render_mode)
        self._np_random: np.random.Generator | None = None
        self._fix_settings(self.world)

    @property
    def np_random(self) -> np.random.Generator:
        """Draws the episodes. Until it is seeded, set or read, each episode has fresh entropy instead.

        So copies of a game that was never seeded, such as SuperSuit's, play different episodes.
        """
        if self._np_random is None:
            self._np_random = np.random.default_rng()
        return self._np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._np_random = rng

    def observation_space(self, agent: str) -> Box:
        """The space of the `agent` with this name."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        """The space of the `agent` with this name."""
        return self.action_spaces[agent]

    def state(self) -> Array:
        """For a central critic: all agents' observations, concatenated."""
        self.batch.network.require_started()
        return np.concatenate([self.batch.observations(0, seat.index) for seat in self.batch.seats])

    def _observe(self) -> dict[str, Array]:
        if self._renderer:
            self._renderer.record()
        return {name: self.batch.observations(0, self.seats[name].index) for name in self.agents}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """As `PowerControlEnv.reset`, with its `seed` and `options`. Returns both parts by agent."""
        drops = self.batch.pinned_drops(options, must_accept=True)  # as PettingZoo's contract says
        if seed is not None:
            self.np_random = seeding.np_random(seed)[0]
        self.batch.start({0: self._np_random or np.random.default_rng()}, drops)
        self.agents = list(self.possible_agents)
        return self._observe(), self._infos()

    @property
    def drop(self) -> Drop | None:
        """As `PowerControlEnv.drop`."""
        return self.world.drop(0)

    @property
    def drawn_settings(self) -> dict[str, Any]:
        """As `PowerControlEnv.drawn_settings`."""
        return self.batch.drawn_settings(0)

    def _infos(self) -> dict[str, dict[str, Any]]:
        infos, active = {}, self.batch.network.state.status["active"][0].tolist()
        for name in self.agents:
            infos[name] = self.batch.step_info(0, index := self.seats[name].index)
            if "active" not in infos[name]:  # a station has it for each of its users
                infos[name]["active"] = bool(active[index])
        return infos

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[dict[str, Any], ...]:
        """Play a frame with every agent's `actions`. Returns what `PowerControlEnv.step` does, by agent."""
        batch, names = self.batch, self.agents
        if not names:
            raise ResetNeeded("no episode is running; call reset()")
        if not (isinstance(actions, Mapping) and set(names) <= actions.keys() <= self.seats.keys()):
            raise InputError(f"step takes a dict with one action for each of {', '.join(names)}")
        for name in names:
            seat = self.seats[name]
            try:
                batch.network.actions[0, seat.index, : seat.action_size] = seat.checked_action(actions[name])
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        batch.play(batch.everyone)
        observations, infos = self._observe(), self._infos()
        rewards, terminated = (
            {name: values[self.seats[name].index] for name in names}
            for values in (self.last_rewards(), batch.ended()[0].tolist())
        )
        is_over = bool(batch.network.state.frames[0] >= self.world.episode_frames)
        self.agents = [name for name in names if not (is_over or terminated[name])]
        return observations, rewards, terminated, dict.fromkeys(names, is_over), infos

    def last_rewards(self) -> list[float]:
        """Each of the `possible_agents`' reward for the frame just played."""
        batch, status = self.batch, self.batch.network.state.status[0]
        if self._shares_reward:
            return [float(batch.reward(batch.whole_info(0)))] * len(self.seats)
        if batch.reward.name != "loss":
            infos = [batch.info(0, u) | {"active": status["active"][u]} for u in range(len(self.seats))]
            return [float(batch.reward(info, u)) for u, info in enumerate(infos)]
        losses = status["loss"]
        return [
            -float(losses[status["station"] == seat.index].sum()) / max(seat.user_count, 1)
            if isinstance(seat, StationSeat)
            else -float(losses[seat.index])
            for seat in batch.seats
        ]

    def encode(self, agent: str, covariance: ArrayLike) -> Array:
        """The action with which `agent` plays a feasible `covariance`, (K, M, M) in W, in this episode."""
        return self.batch.encode(covariance, 0, self.seats[agent].index)

    def render(self) -> Rendered:
        """As `PowerControlEnv.render`."""
        return self._renderer.render(0) if self._renderer else None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer:
            self._renderer.close()
