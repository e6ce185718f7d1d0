"""What may be played on several cores: only our own code. A user's is called from the user's thread."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.catalogue import parse_agent
from mxl_agents.support.cores import Found, in_threads, may_start_processes
from mxl_agents.team import TeamAgent
from mxl_gym import World
from mxl_gym.support import one_blas_thread

_OUR_AGENTS = ("mxl_agents.baselines.", "mxl_agents.learned.")
_LEAST_BASELINES, _LEAST_FRAMES = 3, 50  # fewer do not repay the two seconds in which processes start
_MOST_LINK_ENTRIES = 1024  # larger networks spend their time in kernels, which threads share better


def is_our_name(name: Any) -> bool:
    """Whether this name or run folder is no agent that a user has registered."""
    return not (name in BASELINES and BASELINES[name].is_users)


def is_our_agent(agent: Any) -> bool:
    if type(agent) is TeamAgent:
        return all(is_our_agent(member.caller.agent) for member in agent.members)
    return type(agent).__module__.startswith(_OUR_AGENTS)


def is_our_world(world: World) -> bool:
    """Whether it has no task, utility, channel model or other agents of the user's."""
    others = world.others
    return (
        type(world.task_object).__module__.startswith("mxl_gym.")
        and all(isinstance(connection.utility, str) for connection in world.connections)
        and getattr(world.settings, "channel_model", None) is None
        and (others is None or (isinstance(others, str) and is_our_name(parse_agent(others)[0])))
    )


def processes_pay(world: World, baselines: int) -> bool:
    """Whether so many `baselines` may be tuned in processes, and are quicker so than in threads."""
    link_entries = math.prod(world.shape) * len(world.connections)
    is_long = baselines >= _LEAST_BASELINES and world.episode_frames >= _LEAST_FRAMES
    return is_long and link_entries <= _MOST_LINK_ENTRIES and is_our_world(world) and may_start_processes()


def run_jobs(jobs: Iterable[Callable[[], Found]], are_ours: bool) -> list[Found]:
    """Their results in order: on all cores if they `are_ours`, and otherwise one after another."""
    if not are_ours:
        return [job() for job in jobs]
    with one_blas_thread:
        return in_threads(list(jobs))
