"""Single-connection agents as a team: one for each connection."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_agents.agent import Agent, Policy
from mxl_gym import Caller, Seat, Team, World, controller_of, seat_of, team_of
from mxl_gym.support import Array


class Member(NamedTuple):
    """One agent and its connections. Its rows are all episodes of the first of them, then of the next."""

    indices: list[int]
    caller: Caller


def alike_seats(team: Team, seat: Seat) -> list[int]:
    """The connections that differ from this one in nothing but their number."""
    return [other.index for other in team.seats if replace(other, index=seat.index) == seat]


class TeamAgent:
    """Plays a team with one agent for each connection, which sees only that connection's observation.

    Args:
        team: from `mxl_gym.team_of(env)`.
        make_agent: makes a connection's agent from its `Seat`.
        shared: connections that are alike share one agent, as more rows of its batch. That is much quicker.

    Attributes:
        seat: the team.
        members: each agent's `caller`, with the `indices` of its connections.
    """

    batched = True

    def __init__(self, team: Team, make_agent: Callable[[Seat], Policy], shared: bool = False) -> None:
        self.seat, self.members = team, []
        seated: set[int] = set()
        for seat in team.seats:
            if seat.index not in seated:
                seated.update(indices := alike_seats(team, seat) if shared else [seat.index])
                self.members.append(Member(indices, Caller(make_agent(seat))))
        self.relies_on = getattr(self.members[0].caller.agent, "relies_on", Agent.relies_on)

    def reseed(self, episode_seeds: Sequence[int]) -> None:
        """Give each connection of each episode a random stream of its own, from the `episode_seeds`."""
        users = len(self.seat.seats)
        for indices, caller in self.members:
            caller.reseed([int(seed) * users + index for index in indices for seed in episode_seeds])

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """The team's action for an `observation`, or for a batch.

        The agents keep their own memories, so `state`, `episode_start` and `deterministic` are unused.
        """
        given = np.asarray(observation)
        parts = self.seat.split_observation(np.atleast_2d(given))
        actions: dict[int, Array] = {}
        for indices, caller in self.members:
            rows = np.concatenate([parts[index] for index in indices])
            opening = rows[:, 0] == 1  # the observation's clock
            answers = np.asarray(caller.call_rows(rows, opening), np.float32)
            actions |= dict(zip(indices, answers.reshape(len(indices), len(parts[0]), -1), strict=True))
        joined = np.concatenate([actions[index] for index in range(len(parts))], axis=-1)
        return joined.reshape(*given.shape[:-1], -1), None


def for_task(
    world: World,
    make_agent: Callable[[Any], Any],
    is_central: bool,
    seat: int | None = None,
    shared: bool = True,
) -> Any:
    """Who plays a `seat`, or else the world's task: the focal or the central agent, or one in each seat."""
    if seat is not None:
        return make_agent(seat_of(world, seat))
    if world.task_object.team and not is_central:
        return TeamAgent(team_of(world), make_agent, shared)
    return make_agent(controller_of(world))
