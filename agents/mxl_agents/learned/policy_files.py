"""A policy on disk: a .npz of plain arrays and one JSON description. Nothing in it is a pickle."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Agent
from mxl_agents.baselines import estimation
from mxl_agents.baselines.sum_rate import has_scalar_links
from mxl_agents.learned.agents import FlatAgent, LearnedAgent
from mxl_agents.learned.cell_network import CELL_LAYERS, LearnedCells
from mxl_agents.learned.graph_agent import GraphAgent
from mxl_agents.learned.graph_network import GRAPH_LAYERS
from mxl_agents.learned.network import LAYERS
from mxl_agents.learned.queueing import queue_agent
from mxl_agents.learned.unfolded import STEP_WEIGHTS, UnfoldedAgent
from mxl_gym import Cells, InputError, Seat, Team, read_npz
from mxl_gym.support import VERSION_KEY, Array, atomic_file, check_version, json_object, reading

FORMAT_VERSION = 6  # docs/development.md says what each adds
INFERRING_WEIGHTS = "learned-inferring"  # what `learned` plays with where the exact channel is not reported
UNFOLDED_WEIGHTS = "learned-unfolded"  # what `learned-sum-rate` plays with where links are not scalar
FILES_WEIGHTS = "learned-files"  # what `learned-cells` plays with under file traffic
_SECOND_WEIGHTS = {
    "learned": INFERRING_WEIGHTS,
    "learned-sum-rate": UNFOLDED_WEIGHTS,
    "learned-cells": FILES_WEIGHTS,
}
POLICY_FILE = "policy.npz"
_DESCRIPTION = "description"


def shipped_path(name: str, seat: Seat | Team | None = None) -> Path:
    """The weights of a shipped policy; with a `seat` or a team, those for its feedback, links or traffic."""
    if name == "learned" and isinstance(seat, Seat) and estimation.is_needed(seat):
        name = INFERRING_WEIGHTS
    if name == "learned-sum-rate" and isinstance(seat, Team) and not has_scalar_links(seat):
        name = UNFOLDED_WEIGHTS
    if name == "learned-cells" and isinstance(seat, Cells) and seat.service.file_bits:
        name = FILES_WEIGHTS
    return Path(__file__).with_name("weights") / f"{name}.npz"


def shipped_paths(names: Sequence[str]) -> list[Path]:
    """All weights of these shipped policies."""
    return [shipped_path(name) for name in (*names, *filter(None, map(_SECOND_WEIGHTS.get, names)))]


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


def require_meaning(stored: dict[str, Any], seat: Seat) -> None:
    """Refuse a `seat` whose `space_meaning` is not the one that was `stored` with a policy or a model."""
    # Up to format 3, "queue" stood for the only entry that a task could add.
    trained = {"task_entries": ["backlog_nats"] * stored.get("queue", False), "gradient_of": None} | stored
    found = seat.space_meaning
    if differing := [name for name in found if trained.get(name) != found[name]]:
        theirs, ours = (
            ", ".join(f"{name}={one.get(name)!r}" for name in differing) for one in (trained, found)
        )
        raise InputError(f"trained with {theirs}, but the environment has {ours}")


_STRUCTURED: dict[str, Callable[[Any, dict[str, Array]], Any]] = {
    "cells": LearnedCells,
    "graph": GraphAgent,
    "unfolded": UnfoldedAgent,
    "learned": LearnedAgent,
    "queue": queue_agent,
}


class StoredPolicy(NamedTuple):
    description: dict[str, Any]  # "kind" is "flat" or one of `_STRUCTURED`; "command" made it
    arrays: dict[str, Array]

    @property
    def is_central(self) -> bool:
        """Whether its `agent` takes the whole team, and not a seat."""
        return self.description["kind"] in ("cells", "graph", "unfolded")

    def agent(self, seat: Any) -> Agent:
        if make_agent := _STRUCTURED.get(self.description["kind"]):
            return make_agent(seat, self.arrays)
        require_meaning(self.description["fitted_to"], seat)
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
        "cells": [f"{layer}_{part}" for layer in CELL_LAYERS for part in ("weight", "bias")],
        "unfolded": list(STEP_WEIGHTS),
        "queue": ["weight_0", "bias_0"],
        "flat": ["observation_mean", "observation_std", "action_scale", "weight_0", "bias_0"],
    }.get(description.get("kind", ""))
    if needed is None or not set(needed) <= arrays.keys():
        raise InputError(f"{path.name} is not a whole policy")
    return StoredPolicy(description, arrays)
