"""Who takes part in a comparison: every way to give an agent, under one label each."""

import inspect
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from mxl_agents.agent import Agent, Policy
from mxl_agents.baselines.parameters import EVERY_BASELINE
from mxl_agents.catalogue import NAMES, for_task, make, parse_agent
from mxl_agents.evaluation import outsiders
from mxl_agents.team import TeamAgent
from mxl_gym import EnvLike, InputError, PowerControlEnv, QueueEnv, TeamEnv, World, world_of
from mxl_gym.support import canonical_name, is_maker, parameters_of

# A name, a run folder, an object with `predict`, a class or function that makes one, or (any of these, env).
AgentLike: TypeAlias = Any
_FACES = {"single": PowerControlEnv, "team": TeamEnv, "queue": QueueEnv}


class Named(NamedTuple):
    """An agent that `make` makes."""

    kind: str | Path
    given: dict[str, Any]  # its parameters


class Entrant(NamedTuple):
    source: Named | Any
    env: EnvLike | None = None  # where it has wrappers of its own

    @property
    def is_built_in(self) -> bool:
        """Whether its name is all that another process needs."""
        return isinstance(self.source, Named) and isinstance(self.source.kind, str) and self.env is None

    def is_baseline(self, name: str) -> bool:
        """Whether it is that one: by its name, as its class, or as `make` made it."""
        source, kind = self.source, EVERY_BASELINE[name].kind
        if isinstance(source, Named):
            return source.kind == name
        agent = source.members[0].caller.agent if isinstance(source, TeamAgent) else source
        return agent is kind or type(agent) is kind

    def player(self, world: World) -> Policy:
        """For this world; a baseline with the nearest preset's parameters."""
        source, world = self.source, world if self.env is None else world_of(self.env)
        if isinstance(source, Named):
            return make(source.kind, world, **source.given)
        if isinstance(source, str):
            return outsiders.sb3_model(source, world)
        player = _made_by(source, world) if is_maker(source) else source
        if not callable(getattr(player, "predict", None)):
            raise InputError(f"an agent needs a predict method, and {type(player).__name__} has none")
        return player


def _made_by(maker: Any, world: World) -> Any:
    """Its first parameter's name says what it wants: `env`, `team`, or else the seat."""
    parameters = list(parameters_of(maker).values())
    if parameters and parameters[0].name in ("obs", "observation", "observations"):
        raise InputError(
            "a function is called to make the agent; for one that acts, give an object with predict"
        )
    if parameters and parameters[0].name == "env":
        return maker(_FACES[world.task](world))
    is_agent = inspect.isclass(maker) and issubclass(maker, Agent)
    needed = [
        p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    wants_seat = is_agent or bool(needed) or (bool(parameters) and parameters[0].name == "seat")
    if len(needed) > 1:
        raise InputError(
            f"it needs {needed[1].name!r} besides the seat; give a function instead, as in lambda seat: ..."
        )
    is_central = getattr(maker, "is_central", False) or (bool(parameters) and parameters[0].name == "team")
    return for_task(world, maker, is_central, shared=False) if wants_seat else maker()


def _entrant(given: AgentLike) -> Entrant:
    if isinstance(given, Entrant):
        return given
    if type(given) is tuple:
        if len(given) != 2:
            raise InputError("a tuple must hold an agent and the wrapped environment that it plays")
        return Entrant(_entrant(given[0]).source, given[1])
    if isinstance(given, str) and canonical_name(given.partition(":")[0]) not in NAMES:
        if given.startswith(outsiders.SB3_PREFIX):
            return Entrant(given)
        if outsiders.is_importable(given):
            return _entrant(outsiders.imported(given))
    return Entrant(Named(*parse_agent(given)) if isinstance(given, str | os.PathLike) else given)


def _default_label(given: AgentLike) -> str:
    agent = given[0] if type(given) is tuple and given else given
    if isinstance(agent, str | os.PathLike):
        return str(agent)
    return getattr(agent, "__name__", type(agent).__name__).strip("<>")


def entrants(agents: Mapping[str, AgentLike] | Iterable[AgentLike] | AgentLike) -> dict[str, Entrant]:
    """From a mapping of labels to agents, a list of agents, or one."""
    if isinstance(agents, Mapping):
        labelled = {str(label): given for label, given in agents.items()}
        if len(labelled) < len(agents):
            raise InputError("two agents have the same label")
    else:
        labelled = {}
        is_many = (
            isinstance(agents, Iterable) and not isinstance(agents, str) and not hasattr(agents, "predict")
        )
        for given in agents if is_many else [agents]:
            label, number = _default_label(given), 1
            while label in labelled and not isinstance(given, str | os.PathLike):
                number += 1
                label = f"{_default_label(given)} ({number})"
            labelled[label] = given
    return {label: _entrant(given) for label, given in labelled.items()}
