"""Which seeds are played: never those that an agent was trained or tuned on."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice

from mxl_agents.evaluation.players import Player
from mxl_gym import InputError, World
from mxl_gym.support import at_most, whole_number

MOST_SEEDS = 1_000_000


@dataclass(frozen=True)
class FirstSeeds:
    """The default seeds: the first `count` from 0 that no model among the agents was trained on."""

    count: int

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))


TEST_SEEDS, CURVE_SEEDS = FirstSeeds(100), FirstSeeds(50)


def checked_seeds(seeds: Iterable[int]) -> list[int]:
    listed = at_most("seeds", seeds if isinstance(seeds, Iterable) else (), MOST_SEEDS)
    if not listed:
        raise InputError("seeds must hold at least one seed, as in range(100)")
    return [whole_number("seed", seed, 2**63 - 1, least=0) for seed in listed]


def unseen_seeds(seeds: Iterable[int], players: Iterable[Player], world: World) -> list[int]:
    """The `seeds` as a list, if none of the `players` was trained on one. On a trace, only spans count."""
    checked = checked_seeds(seeds)
    seen = set() if world.reading else {seed for player in players for seed in player.trained_seeds()}
    if isinstance(seeds, FirstSeeds):
        return list(islice((seed for seed in count() if seed not in seen), len(checked)))
    if common := seen.intersection(checked):
        raise InputError(
            f"a model was trained on the episode of seed {min(common)}; leave seeds unset, give seeds from "
            f"{max(seen) + 1:,} on, or train on mxl_agents.make_vec_env"
        )
    return checked
