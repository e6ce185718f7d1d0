"""The boundary: `entrant_of` turns every way to give an agent into an `Entrant`."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from mxl_agents.catalogue import is_agent_name, limited_world, make, parse_agent
from mxl_agents.evaluation.imports import SB3_PREFIX, imported, is_importable, sb3_model
from mxl_agents.evaluation.models import ModelPlayer
from mxl_agents.evaluation.players import ModuleAgent, Player, TeamPlayer
from mxl_agents.evaluation.runs import Runs, require_finished, sweep_members
from mxl_agents.support.optional import SB3_ALGORITHM, SB3_POLICY, TORCH_MODULE
from mxl_agents.team import TeamAgent
from mxl_agents.tunable import made_by
from mxl_gym import EnvLike, InputError, Seat, World
from mxl_gym.support import is_maker, user_path

# A name, a run folder, an object with `predict`, a torch module, a class or function that makes one, `Runs`
# of these, or (any of these, env).
AgentLike: TypeAlias = Any


def player_of(agent: Any) -> Player:
    """For an object with `predict`, or a torch module."""
    if SB3_ALGORITHM.has_instance(agent) or SB3_POLICY.has_instance(agent):
        return ModelPlayer(agent)
    if isinstance(agent, TeamAgent):
        return TeamPlayer(agent, [player_of(member.caller.agent) for member in agent.members])
    if TORCH_MODULE.has_instance(agent) and not hasattr(agent, "predict"):
        return Player(ModuleAgent(agent))
    return Player(agent)


def seated_among_others(agent: Any, seat: Seat) -> Any:
    """One of an environment's `others`, with the checks that `evaluate` makes of its own agent."""
    return player_of(agent).among_others(seat)


class Entrant(NamedTuple):
    """An agent, in whichever way it was given."""

    build: Callable[..., Any]  # makes it from a world, a seat's number or None, and parameters
    name: str | None = None  # where that is all that another process needs to make it
    given: Mapping[str, Any] = {}  # the parameters that came with the name
    env: EnvLike | None = None  # where it has wrappers of its own
    runs: Mapping[str, Any] = {}  # for `Runs`, the entrants that play in its place

    def player(
        self, world: World, seat: int | None = None, parameters: Mapping[str, Any] | None = None
    ) -> Player:
        """For this world, or its own. Without `parameters`, a baseline has the nearest preset's."""
        own_world = world if self.env is None else limited_world(self.env)
        return player_of(self.build(own_world, seat, **parameters or self.given))


def _refuse_runs(*_: object) -> None:
    raise InputError("Runs is for evaluate, compare and vary; give one agent here")


def entrant_of(given: AgentLike, env: EnvLike | None = None) -> Entrant:
    """The agent that is `given`. `env` holds unless it brings its own."""
    if type(given) is tuple:
        if len(given) != 2:
            raise InputError("a tuple must hold an agent and the wrapped environment that it plays")
        return entrant_of(*given)
    if isinstance(given, Runs):
        runs = {name: entrant_of(run, env) for name, run in given.agents.items()}
        return Entrant(_refuse_runs, env=env, runs=runs)
    if isinstance(given, str) and not is_agent_name(given.partition(":")[0]):
        if given.startswith(SB3_PREFIX):
            return Entrant(lambda world, seat: sb3_model(given, world), env=env)
        if is_importable(given):
            return entrant_of(imported(given), env)
    if isinstance(given, str | os.PathLike):
        kind, parameters = parse_agent(given)
        if isinstance(kind, Path):
            require_finished(kind)
        return Entrant(partial(make, kind), kind if isinstance(kind, str) else None, parameters, env)
    return Entrant(partial(made_by, given) if is_maker(given) else lambda world, seat: given, env=env)


def lone_player(given: AgentLike, world: World, seat: int | None = None) -> Player:
    """Where an agent cannot bring runs or wrappers."""
    if (entrant := entrant_of(given)).env is not None:
        raise InputError("give one agent here, without an environment of its own")
    return entrant.player(world, seat)


def _default_label(given: AgentLike) -> str:
    agent = given[0] if type(given) is tuple and given else given
    if isinstance(agent, str | os.PathLike):
        return str(agent)
    return getattr(agent, "__name__", type(agent).__name__).strip("<>")


def _labelled(agents: AgentLike) -> dict[str, AgentLike]:
    """From a mapping of labels to agents, a list of agents, or one."""
    if isinstance(agents, Mapping):
        labelled = {str(label): given for label, given in agents.items()}
        if len(labelled) < len(agents):
            raise InputError("two agents have the same label")
        return labelled
    labelled = {}
    is_one = isinstance(agents, str) or hasattr(agents, "predict") or TORCH_MODULE.has_instance(agents)
    for given in agents if isinstance(agents, Iterable) and not is_one else [agents]:
        label, number = _default_label(given), 1
        while label in labelled and not isinstance(given, str | os.PathLike):
            number += 1
            label = f"{_default_label(given)} ({number})"
        labelled[label] = given
    return labelled


def entrants_of(agents: AgentLike) -> Iterator[tuple[str, Entrant]]:
    """The rows of a table, with their labels. A sweep's folder has one for each of its methods."""
    for label, given in _labelled(agents).items():
        agent, env = given if type(given) is tuple and len(given) == 2 else (given, None)
        is_folder = isinstance(agent, str | os.PathLike) and os.path.isdir(user_path(agent))
        is_sweep = is_folder and not is_agent_name(agent) and sweep_members(user_path(agent))
        methods = Runs.of_sweep(agent) if is_sweep else {"": agent}
        for name, method in methods.items():
            yield f"{label}/{name}" if len(methods) > 1 else label, entrant_of(method, env)


@contextmanager
def blaming(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (
            error if not label or str(error).startswith(f"{label}: ") else type(error)(f"{label}: {error}")
        ) from None


def players_of(entrants: Mapping[str, Entrant], world: World) -> dict[str, Player]:
    """All are made before any plays, so that a wrong one fails before the work is done."""
    players = {}
    for label, entrant in entrants.items():
        with blaming("" if entrant.name else label):  # `make` names the culprit
            players[label] = entrant.player(world)
    return players
