"""Which seeds are played: never those that an agent was trained or tuned on."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

from mxl_agents.support.optional import OUR_VEC_ENV, OWN_SEEDS_MARK, SB3_ALGORITHM
from mxl_agents.team import TeamAgent
from mxl_gym import InputError, World
from mxl_gym.support import at_most, whole_number

MOST_SEEDS = 1_000_000


@dataclass(frozen=True)
class FirstSeeds:
    """The default seeds: the first `count` from 0 that no model among the agents was trained on."""

    count: int

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))


def checked_seeds(seeds: Iterable[int]) -> list[int]:
    listed = at_most("seeds", seeds if isinstance(seeds, Iterable) else (), MOST_SEEDS)
    if not listed:
        raise InputError("seeds must hold at least one seed, as in range(100)")
    return [whole_number("seed", seed, 2**63 - 1, least=0) for seed in listed]


def _trained_on(agent: Any) -> set[int]:
    """Stable-Baselines3 starts environment i on seed + i. No seed gives the episodes that follow."""
    if isinstance(agent, TeamAgent):
        return {seed for member in agent.members for seed in _trained_on(member.caller.agent)}
    if not (SB3_ALGORITHM.has_instance(agent) and agent.num_timesteps):
        return set()
    if getattr(agent.action_space, OWN_SEEDS_MARK, False):
        return set()
    env = agent.env if agent._last_obs is not None else None  # only the one that it has trained in
    if env is not None and OUR_VEC_ENV.has_instance(env.unwrapped):
        return set()
    if agent.seed is not None:
        return set(range(agent.seed, agent.seed + len(agent._last_episode_starts)))
    if env is not None and env.num_envs > 1:  # it may have been seeded by itself, and no evaluation resets it
        with suppress(AttributeError, OSError, EOFError):  # of another kind, or closed
            return set(env.get_attr("np_random_seed"))
    return set()


def unseen_seeds(seeds: Iterable[int], agents: Iterable[Any], world: World) -> list[int]:
    """The `seeds` as a list, if none of the `agents` was trained on one. On a trace, only spans count."""
    checked = checked_seeds(seeds)
    seen = set() if world.reading else {seed for agent in agents for seed in _trained_on(agent)}
    if isinstance(seeds, FirstSeeds):
        return list(islice((seed for seed in count() if seed not in seen), len(checked)))
    if common := seen.intersection(checked):
        raise InputError(
            f"a model was trained on the episode of seed {min(common)}; leave seeds unset, give seeds from "
            f"{max(seen) + 1:,} on, or train on mxl_agents.make_vec_env"
        )
    return checked
