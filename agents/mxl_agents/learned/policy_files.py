"""A policy on disk: a .npz of plain arrays and one JSON description. Nothing in it is a pickle."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Agent
from mxl_agents.baselines import estimation
from mxl_agents.learned.agents import FlatAgent, LearnedAgent
from mxl_agents.learned.graph_agent import GraphAgent
from mxl_agents.learned.graph_network import GRAPH_LAYERS
from mxl_agents.learned.guided_queueing import queue_agent
from mxl_agents.learned.network import LAYERS
from mxl_gym import InputError, Seat, read_npz
from mxl_gym.support import VERSION_KEY, Array, atomic_file, check_version, json_object, reading

FORMAT_VERSION = 3  # each version adds kinds of features, and is otherwise the same
INFERRING_WEIGHTS = "learned-inferring"  # what `learned` plays with where the exact channel is not reported
POLICY_FILE = "policy.npz"
_DESCRIPTION = "description"
_EARLIER_MEANING = {"queue": False, "gradient_of": None}  # of the spaces of a file that does not say


def shipped_path(name: str, seat: Seat | None = None) -> Path:
    """The weights of a shipped policy; with a `seat`, those for its feedback."""
    infers = name == "learned" and seat is not None and estimation.is_needed(seat)
    return Path(__file__).with_name("weights") / f"{INFERRING_WEIGHTS if infers else name}.npz"


def shipped_paths(names: Sequence[str]) -> list[Path]:
    """All weights of these shipped policies."""
    return [shipped_path(name) for name in (*names, *[INFERRING_WEIGHTS] * ("learned" in names))]


def save_arrays(path: Path, description: dict[str, Any], arrays: dict[str, Array]) -> None:
    members: dict[str, Any] = {
        _DESCRIPTION: json.dumps({VERSION_KEY: FORMAT_VERSION, **description}),
        **arrays,
    }
    with atomic_file(path) as file:
        np.savez(file, **members)


def load_arrays(path: Path, what: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """The description and the arrays that `save_arrays` wrote. `what` names the format in messages."""
    arrays = read_npz(path)
    with reading(path.name):
        if _DESCRIPTION not in arrays:
            raise InputError(f"not a {what} that mxl-gym wrote")
        text = arrays.pop(_DESCRIPTION)
        description = json_object(text.item() if text.size == 1 else None)
        check_version(description.pop(VERSION_KEY, None), FORMAT_VERSION, what)
    return description, arrays


class StoredPolicy(NamedTuple):
    description: dict[str, Any]  # "kind" is "learned", "queue", "graph" or "flat"; "command" made it
    arrays: dict[str, Array]

    @property
    def is_central(self) -> bool:
        """Whether its `agent` takes the whole team, and not a seat."""
        return self.description["kind"] == "graph"

    def agent(self, seat: Any) -> Agent:
        if self.is_central:
            return GraphAgent(seat, self.arrays)
        if self.description["kind"] == "learned":
            return LearnedAgent(seat, self.arrays)
        if self.description["kind"] == "queue":
            return queue_agent(seat, self.arrays)
        trained, found = _EARLIER_MEANING | self.description["fitted_to"], seat.space_meaning
        if differing := [name for name in found if trained[name] != found[name]]:
            raise InputError(
                f"trained with {', '.join(f'{name}={trained[name]!r}' for name in differing)}, but the "
                f"environment has {', '.join(f'{name}={found[name]!r}' for name in differing)}"
            )
        return FlatAgent(seat, self.arrays, self.description["activation"], self.description["squashed"])


def load_policy(path: Path) -> StoredPolicy:
    """From a policy file, or the run folder that holds one."""
    if path.is_dir():
        path /= POLICY_FILE
        if not path.exists():
            raise InputError(f"holds no {POLICY_FILE}; it is not a run folder, or its training has not begun")
    description, arrays = load_arrays(path, "policy")
    needed = {
        "learned": [f"{layer}_{part}" for layer in LAYERS for part in ("weight", "bias")],
        "graph": [f"{layer}_{part}" for layer in GRAPH_LAYERS for part in ("weight", "bias")],
        "queue": ["weight_0", "bias_0"],
        "flat": ["observation_mean", "observation_std", "action_scale", "weight_0", "bias_0"],
    }.get(description.get("kind", ""))
    if needed is None or not set(needed) <= arrays.keys():
        raise InputError(f"{path.name} is not a whole policy")
    return StoredPolicy(description, arrays)
