"""What a run needs from an algorithm, and torch's state as plain arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from mxl_agents.learned.policy_files import StoredPolicy
from mxl_agents.recipes import Recipe
from mxl_gym import World
from mxl_gym.support import Array

Parts = Mapping[str, torch.nn.Module | torch.optim.Optimizer]


class Job(NamedTuple):
    """What a `Trainer` is made from."""

    worlds: Sequence[World]
    recipe: Recipe
    total_steps: int
    stream: np.random.SeedSequence
    device: str = "cpu"
    steps: int = 0  # at which it starts
    features: str = "exact"


class Trainer(Protocol):
    """One algorithm's training, in stretches between checkpoints."""

    steps: int  # of the environment, so far

    def advance(self, until_steps: int, progress: Callable[[int], None]) -> None:
        """Train to at least `until_steps`, telling `progress` the steps so far."""

    def losses(self) -> dict[str, float]:
        """What the last update measured."""

    def policy(self) -> StoredPolicy:
        """The policy as it is now."""

    def state(self) -> dict[str, Array]:
        """All that a checkpoint must keep."""

    def restore(self, arrays: dict[str, Array]) -> None:
        """Go on from what `state` gave."""


def to_array(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().numpy().copy()


def torch_state(parts: Parts) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, part in parts.items():
        state = part.state_dict()
        if isinstance(part, torch.optim.Optimizer):
            state = {
                f"{index}/{key}": value
                for index, kept in state["state"].items()
                for key, value in kept.items()
            }
        arrays |= {f"{name}/{key}": to_array(value) for key, value in state.items()}
    return arrays


def restore_torch_state(parts: Parts, arrays: Mapping[str, Array]) -> None:
    for name, part in parts.items():
        own = {
            key.removeprefix(f"{name}/"): torch.tensor(np.array(value))
            for key, value in arrays.items()
            if key.startswith(f"{name}/")
        }
        if isinstance(part, torch.optim.Optimizer):
            state: dict[str, Any] = part.state_dict() | {"state": {}}
            for key, value in own.items():
                index, _, field = key.partition("/")
                state["state"].setdefault(int(index), {})[field] = value
            part.load_state_dict(state)
        else:
            part.load_state_dict(own)


def episode_seeds(stream: np.random.SeedSequence, count: int) -> list[int]:
    """Seeds of training episodes: at least 2^62, so never a test or validation seed."""
    return np.random.default_rng(stream).integers(2**62, 2**63, count).tolist()
