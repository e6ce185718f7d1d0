"""Who takes part in a comparison: every way to give an agent, under one label each."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from mxl_agents.agent import Agent, Policy
from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.catalogue import is_agent_name, made_by, make, parse_agent, playable
from mxl_agents.evaluation import imports
from mxl_agents.evaluation.modules import with_predict
from mxl_agents.evaluation.runs import Runs, require_finished, sweep_members
from mxl_agents.evaluation.seating import require_fit
from mxl_agents.suite import suite_of
from mxl_agents.team import TeamAgent
from mxl_gym import FEEDBACK_KINDS, EnvLike, InputError, World, controller_of, world_of
from mxl_gym.support import is_maker

# A name, a run folder, an object with `predict`, a torch module, a class or function that makes one, `Runs`
# of these, or (any of these, env).
AgentLike: TypeAlias = Any


class Named(NamedTuple):
    """An agent that `make` makes."""

    kind: str | Path
    given: dict[str, Any]  # its parameters


class AgentSpec(NamedTuple):
    """An agent as it was given."""

    source: Named | Any
    env: EnvLike | None = None  # where it has wrappers of its own

    @property
    def is_named(self) -> bool:
        """Whether another process can make it from its name."""
        return isinstance(self.source, Named) and isinstance(self.source.kind, str) and self.env is None

    def is_baseline(self, name: str) -> bool:
        """Whether it is that one: by its name, as its class, or as `make` made it."""
        source, kind = self.source, BASELINES[name].kind
        if isinstance(source, Named):
            return source.kind == name
        agent = source.members[0].caller.agent if isinstance(source, TeamAgent) else source
        return agent is kind or type(agent) is kind

    def made(self, world: World) -> Policy:
        """For this world; a baseline with the nearest preset's parameters."""
        source, world = self.source, world if self.env is None else world_of(self.env)
        if isinstance(source, Named):
            return make(source.kind, world, **source.given)
        if isinstance(source, str):
            return imports.sb3_model(source, world)
        agent = with_predict(made_by(source, world, {}) if is_maker(source) else source)
        if not callable(getattr(agent, "predict", None)):
            raise InputError(f"an agent needs a predict method, and {type(agent).__name__} has none")
        return agent


def _spec(given: AgentLike) -> AgentSpec:
    if isinstance(given, AgentSpec):
        return given
    if type(given) is tuple:
        if len(given) != 2:
            raise InputError("a tuple must hold an agent and the wrapped environment that it plays")
        return AgentSpec(_spec(given[0]).source, given[1])
    if isinstance(given, str) and not is_agent_name(given.partition(":")[0]):
        if given.startswith(imports.SB3_PREFIX):
            return AgentSpec(given)
        if imports.is_importable(given):
            return _spec(imports.imported(given))
    if not isinstance(given, str | os.PathLike):
        return AgentSpec(given)
    named = Named(*parse_agent(given))
    if isinstance(named.kind, Path):
        require_finished(named.kind)
    return AgentSpec(named)


def _default_label(given: AgentLike) -> str:
    agent = given[0] if type(given) is tuple and given else given
    if isinstance(agent, str | os.PathLike):
        return str(agent)
    return getattr(agent, "__name__", type(agent).__name__).strip("<>")


def _specs(agents: Mapping[str, AgentLike] | Iterable[AgentLike] | AgentLike) -> dict[str, AgentSpec]:
    """From a mapping of labels to agents, a list of agents, or one."""
    if isinstance(agents, Mapping):
        labelled = {str(label): given for label, given in agents.items()}
        if len(labelled) < len(agents):
            raise InputError("two agents have the same label")
    else:
        labelled = {}
        is_one = isinstance(agents, str) or hasattr(with_predict(agents), "predict")
        is_many = isinstance(agents, Iterable) and not is_one
        for given in agents if is_many else [agents]:
            label, number = _default_label(given), 1
            while label in labelled and not isinstance(given, str | os.PathLike):
                number += 1
                label = f"{_default_label(given)} ({number})"
            labelled[label] = given
    return _distinct(row for label, given in labelled.items() for row in _rows(label, _spec(given)))


def _distinct(pairs: Iterable[tuple[str, AgentSpec]]) -> dict[str, AgentSpec]:
    specs: dict[str, AgentSpec] = {}
    for label, spec in pairs:
        if label in specs:
            raise InputError(f"two agents have the label {label!r}")
        specs[label] = spec
    return specs


def _rows(label: str, spec: AgentSpec) -> list[tuple[str, AgentSpec]]:
    """A sweep's folder has one for each of its methods."""
    folder = spec.source.kind if isinstance(spec.source, Named) else None
    if not (isinstance(folder, Path) and sweep_members(folder)):
        return [(label, spec)]
    methods = Runs.of_sweep(folder)
    return [
        (f"{label}/{name}" if len(methods) > 1 else label, spec._replace(source=_spec(method).source))
        for name, method in methods.items()
    ]


def _run_label(label: str, run: str) -> str:
    return f"{label}, run {run}"


def _played(rows: dict[str, AgentSpec]) -> Iterator[tuple[str, AgentSpec]]:
    """Each run plays as an agent of its own."""
    for label, spec in rows.items():
        if not isinstance(spec.source, Runs):
            yield label, spec
            continue
        for run, agent in spec.source.agents.items():
            own = _spec(agent)
            yield _run_label(label, run), own._replace(env=spec.env) if own.env is None else own


class Lineup(NamedTuple):
    rows: dict[str, AgentSpec]  # of the table, by their labels
    specs: dict[str, AgentSpec]  # who plays: likewise, but with one for each run
    reference: str  # its label
    skipped: dict[str, str]  # why each of these default agents cannot play

    @classmethod
    def of(cls, rows: dict[str, AgentSpec], reference: str, skipped: dict[str, str]) -> "Lineup":
        return cls(rows, _distinct(_played(rows)), reference, skipped)

    def runs_of(self, label: str) -> dict[str, str]:
        """The labels in `specs` of a row's runs, by their names; none unless it is `Runs`."""
        source = self.rows[label].source
        return {run: _run_label(label, run) for run in source.agents} if isinstance(source, Runs) else {}

    def missing_strongest(self, world: World) -> str | None:
        """The strongest classical agent for the world's task and feedback, unless it takes part."""
        strongest = playable(world, suite_of(world).strongest)[0][:1]
        is_missing = strongest and not any(spec.is_baseline(strongest[0]) for spec in self.specs.values())
        return strongest[0] if is_missing else None


def reference_for(world: World) -> str:
    *preferred, last = suite_of(world).reference(world)
    return next((name for name in preferred if playable(world, [name])[0]), last)


def line_up(agents: AgentLike | None, worlds: Sequence[World]) -> Lineup:
    """The `agents` after the tuned reference, unless it is among them. None is all that can play."""
    skipped: dict[str, str] = {}
    if agents is None:
        agents = suite_of(worlds[0]).agents
        for world in worlds:
            agents, reasons = playable(world, agents)
            skipped |= reasons
    specs = _specs(agents)
    # The reference with the least feedback can play in all.
    name = reference_for(min(worlds, key=lambda world: FEEDBACK_KINDS.index(world.settings.feedback)))
    for label, spec in specs.items():
        if spec.is_named and spec.source == Named(name, {}):
            return Lineup.of(specs, label, skipped)
    if name in specs:
        raise InputError(f"the label {name!r} is kept for the tuned reference; choose another")
    return Lineup.of({name: AgentSpec(Named(name, {})), **specs}, name, skipped)


@contextmanager
def blaming(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error if str(error).startswith(f"{label}: ") else type(error)(f"{label}: {error}") from None


def made_agents(specs: dict[str, AgentSpec], world: World) -> dict[str, Policy]:
    """All are made before any plays, so that a wrong one fails before the work is done."""
    agents = {}
    for label, spec in specs.items():
        if isinstance(spec.source, Named):  # `make` names the culprit
            agents[label] = spec.made(world)
            continue
        with blaming(label):
            agents[label] = spec.made(world)
            if isinstance(agents[label], Agent | TeamAgent) and spec.env is None:
                require_fit(agents[label], controller_of(world))
    return agents


def made_runs(runs: Runs, world: World) -> dict[str, tuple[Policy, EnvLike | None]]:
    """Each run's agent and any environment of its own, by its name."""
    specs = {f"run {name}": _spec(agent) for name, agent in runs.agents.items()}
    agents = made_agents(specs, world)
    return {name: (agents[label], specs[label].env) for name, label in zip(runs.agents, specs, strict=True)}


def made_agent(given: AgentLike, world: World) -> Policy:
    """The one agent that is `given`, for the bare world."""
    spec = _spec(given)
    if isinstance(spec.source, Runs) or spec.env is not None:
        raise InputError("give one agent here, without runs or an environment of its own")
    return spec.made(world)
