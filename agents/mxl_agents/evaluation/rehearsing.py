"""Decisions that are made only so that a first run compiles the agents' kernels on a second core."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mxl_agents.agent import Policy
from mxl_gym import Seat, Team, World, controller_of


def _decide_once(agent: Policy, controller: Seat | Team) -> None:
    """On an opening observation that is made up, since the simulator may not be compiled yet."""
    seats = controller.seats if isinstance(controller, Team) else [controller]
    openings = [np.eye(1, seat.observation_size, dtype=np.float32) for seat in seats]  # only the clock is 1
    agent.predict(np.concatenate(openings, axis=1))


def rehearsals(agents: list[Policy], world: World) -> list[Callable[[], None]]:
    """For `mxl_gym.compiled.compiling_ahead`."""
    return [partial(_decide_once, agent, controller_of(world)) for agent in agents]
