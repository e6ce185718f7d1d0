"""What may be played on several cores: only our own code. A user's is called from the user's thread."""

import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.catalogue import parse_agent
from mxl_agents.support.threads import Found, in_threads, thread_count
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


def link_entries(world: World) -> int:
    """Of all channel matrices in a frame; a step's work grows with them."""
    users, count, n, m = world.shape
    return users * users * count * n * m


def processes_pay(world: World, baselines: int) -> bool:
    """Whether so many `baselines` may be tuned in processes, and are quicker so than in threads."""
    is_long = baselines >= _LEAST_BASELINES and world.episode_frames >= _LEAST_FRAMES
    has_cores = thread_count() > 1 and multiprocessing.parent_process() is None  # a worker starts none
    return is_long and has_cores and link_entries(world) <= _MOST_LINK_ENTRIES and is_our_world(world)


def in_processes(jobs: Sequence[Callable[[], Found]]) -> list[Found]:
    """Their results in order, from processes on this machine, whatever backend joblib is set to."""
    from joblib import parallel_config  # which is slow to import

    from mxl_agents.support.parallel import results_of

    with parallel_config("loky", n_jobs=min(thread_count(), len(jobs))):
        return results_of(jobs, lambda: None)


def run_jobs(jobs: Iterable[Callable[[], Found]], are_ours: bool) -> list[Found]:
    """Their results in order: on all cores if they `are_ours`, and otherwise one after another."""
    if not are_ours:
        return [job() for job in jobs]
    with one_blas_thread:
        return in_threads(list(jobs))
