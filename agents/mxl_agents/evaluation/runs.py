"""Several training seeds of one method, as one agent."""

import csv
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, Field

from mxl_agents.learned.policy_files import POLICY_FILE, StoredPolicy, load_policy
from mxl_agents.results.files import RUN_FILE
from mxl_agents.support.terminal import command_text
from mxl_gym import InputError
from mxl_gym.support import Stored, at_most, reading, user_path

CURVE_FILE = "learning_curve"  # .csv and .png, which a run writes when it ends
_MOST_RUNS = 10_000


class _StoredPlan(BaseModel, extra="allow", defer_build=True):
    steps: int  # the other members are those of `Plan`


class RunDocument(Stored):
    """In format 1, a trace's defaults come from all its frames, and some settings are assumed."""

    FORMAT = "run folder"
    format_version: int = 2
    plan: _StoredPlan
    trace_checksum: str | None = None
    seeds: dict[str, int] = Field(default_factory=dict)
    versions: dict[str, str] = Field(default_factory=dict)


class StoredRun(NamedTuple):
    path: Path
    policy: StoredPolicy


def sweep_members(folder: Path) -> list[Path]:
    """The run folders in a folder that is not one itself."""
    found = [] if (folder / POLICY_FILE).exists() else sorted(folder.glob(f"*/{POLICY_FILE}"))
    return [path.parent for path in found if not path.parent.name.startswith(".")]


def require_finished(run: Path) -> None:
    """Refuse a run folder whose training has not reached its steps. Anything else passes."""
    if not (run / RUN_FILE).is_file():
        return
    planned = RunDocument.read(run / RUN_FILE).plan.steps
    curve = run / f"{CURVE_FILE}.csv"
    lines = curve.read_text("utf-8", errors="replace").splitlines() if curve.exists() else []
    steps = [row.get("steps") or "" for row in csv.DictReader(lines)]
    if max((int(text) for text in steps if text.isdecimal()), default=0) < planned:
        raise InputError(
            f"{run} holds an unfinished run; finish it with mxl-gym train --resume {command_text(run)}, or "
            f"to play it as it is, give its {POLICY_FILE}"
        )


def _identity(agent: Any) -> Hashable:
    """What is equal for one run that is given twice, also where it was copied or loaded twice."""
    agent = agent[0] if type(agent) is tuple and agent else agent
    if isinstance(agent, str | os.PathLike):
        path = user_path(agent) / POLICY_FILE if user_path(agent).is_dir() else user_path(agent)
        return path.read_bytes() if path.is_file() else os.fspath(agent)
    network = getattr(agent, "policy", agent)
    weights = network.state_dict().values() if hasattr(network, "state_dict") else ()
    return b"".join(own.double().numpy(force=True).tobytes() for own in weights) or id(agent)


def by_method(policies: Iterable[Path]) -> list[dict[str, StoredRun]]:
    """Stored policies whose commands differ in nothing but the seed, each by its seed."""
    methods: dict[str, dict[int, StoredRun]] = {}
    for path in dict.fromkeys(policies):
        require_finished(path)
        with reading(str(path)):
            policy = load_policy(path)
            command, seed = policy.description.get("command"), policy.description.get("seed")
            if not (isinstance(command, str) and isinstance(seed, int)):
                raise InputError("damaged: it does not say with which 'command' and 'seed' it was trained")
        method = re.sub(r" --seed \d+", "", command)
        is_copy = seed in methods.get(method, ())  # so no sample of its own
        methods.setdefault(str(path) if is_copy else method, {})[seed] = StoredRun(path, policy)
    return [{str(seed): runs[seed] for seed in sorted(runs)} for runs in methods.values()]


class Runs:
    """One method, trained from several seeds: one row in `compare` and `vary`, one result of `evaluate`.

    Every run plays every episode. The score is their mean, and its interval covers the randomness of both the
    training and the drops.

    Args:
        agents: two or more, each in any form that `compare` takes: a list, or a dict by the runs' names. Or
            the folder of a sweep of one method.

    Attributes:
        agents: by the runs' names. A list's are numbered from 0, and a sweep's are named by their seeds.
    """

    agents: dict[str, Any]

    def __init__(self, agents: Iterable[Any] | Mapping[Any, Any] | str | os.PathLike[str]) -> None:
        if isinstance(agents, str | os.PathLike):
            methods = self.of_sweep(agents)
            if len(methods) > 1:
                raise InputError(f"{agents} holds {', '.join(methods)}; Runs.of_sweep gives each its own row")
            (only,) = methods.values()
            agents = only.agents if isinstance(only, Runs) else [only]
        if not isinstance(agents, Iterable) or hasattr(agents, "predict") or hasattr(agents, "forward"):
            raise InputError(
                f"Runs takes a list of agents, one for each training seed, not {type(agents).__name__}"
            )
        named = dict(
            agents if isinstance(agents, Mapping) else enumerate(at_most("Runs", agents, _MOST_RUNS))
        )
        self.agents = {str(name): agent for name, agent in named.items()}
        if len(self.agents) < len(named):
            raise InputError("two runs have the same name")
        if len(named) < 2:
            raise InputError(f"an interval over training seeds needs two or more runs; got {len(named)}")
        if any(isinstance(agent, Runs) for agent in named.values()):
            raise InputError("Runs cannot hold Runs; list all the agents in one")
        if len(set(map(_identity, named.values()))) < len(named):
            raise InputError("Runs holds the same run twice; train each with its own seed, and give it once")

    def __len__(self) -> int:
        return len(self.agents)

    def __repr__(self) -> str:
        return f"Runs({', '.join(self.agents)})"

    @classmethod
    def of_sweep(cls, folder: str | os.PathLike[str]) -> dict[str, "Runs | Path"]:
        """Each method in the `folder` of a sweep, or of any run folders, by a label such as "ppo-mobile".

        Runs belong to one method if they differ only in the seed. A method with one run is returned as that
        run's folder.
        """
        members = sweep_members(user_path(folder))
        if not members:
            raise InputError(f"{folder} holds no run folders; give the --out of mxl-gym sweep")
        labelled: dict[str, Runs | Path] = {}
        for method in by_method(members):
            runs = {seed: run.path for seed, run in method.items()}
            first = next(iter(runs.values()))
            stem = re.sub(r"(?<=.)[-_]\d+$", "", first.name)
            is_free = stem not in labelled and all(stem != other.name for other in members)
            if len(runs) > 1:
                labelled[stem if is_free else first.name] = cls(runs)
            else:
                labelled[first.name] = first
        return labelled
