"""Agents by name."""

import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mxl_agents.agent import Agent
from mxl_agents.baselines.parameters import BASELINES, Parameter
from mxl_agents.baselines.tuned import world_parameters
from mxl_agents.learned.policy_files import StoredPolicy, load_policy, shipped_path
from mxl_agents.suite import SUITES
from mxl_agents.support.optional import is_game
from mxl_agents.support.values import read_value
from mxl_agents.team import TeamAgent
from mxl_gym import EnvLike, InputError, Seat, TaskEnv, World, controller_of, seat_of, team_of, world_of
from mxl_gym.support import (
    canonical_name,
    load_plugins,
    parameters_of,
    suggest,
    user_path,
    whole_number_or_text,
)


def known_names() -> list[str]:
    return [*BASELINES, *(name for suite in SUITES.values() for name in suite.shipped)]


def agent_names() -> list[str]:
    """The built-in ones, those that were registered, and those of installed plugins."""
    load_plugins()
    return known_names()


def is_agent_name(name: str) -> bool:
    return canonical_name(name) in known_names() or canonical_name(name) in agent_names()


def require_keyword(maker: Callable[..., Any], name: str) -> None:
    known = parameters_of(maker)
    if name not in known and not any(one.kind is one.VAR_KEYWORD for one in known.values()):
        raise InputError(f"has no parameter {name!r}; {suggest(name, known)}")


def limited_world(env: EnvLike) -> World:
    """The world of `env`, with episodes that end at its step limits."""
    world = world_of(env)
    return world.shortened(seat_of(env).episode_frames or world.episode_frames)


def parse_agent(text: str | os.PathLike[str]) -> tuple[str | Path, dict[str, Any]]:
    """'mxl:eta=1,exponent=0.4' as a name and its parameters; anything else that exists, as a path."""
    if not isinstance(text, str | os.PathLike):
        raise InputError(f"an agent is given by name or by a run folder's path, not as {type(text).__name__}")
    if isinstance(text, str):
        name, _, listed = text.partition(":")
        if is_agent_name(name):
            if re.search(r"=[-+]?\d+,\d+(,|$)", listed):
                raise InputError(f"{text}: a comma separates parameters; write a decimal with a point")
            pairs = [pair.partition("=") for pair in listed.split(",") if pair]
            return canonical_name(name), {key.strip(): read_value(value) for key, _, value in pairs}
    if str(text).lower().endswith(".zip") and not os.path.isdir(user_path(text)):
        raise InputError(
            f"{text}: a Stable-Baselines3 model is a pickle, which can run any code; if you trust it, "
            f"give it to compare as sb3:{text}, or load it yourself"
        )
    if not os.path.exists(user_path(text)):
        raise InputError(f"no agent or run folder is named {str(text)!r}; {suggest(text, agent_names())}")
    return user_path(text), {}


def _checked(name: str, value: Any, known: dict[str, Parameter]) -> Any:
    if name == "seed":
        return whole_number_or_text(name, value, 2**63, least=0)
    if name not in known:
        raise InputError(f"has no parameter {name!r}; {suggest(name, [*known, 'seed'])}")
    if name == "eta" and canonical_name(value) == "bound":
        return "bound"
    least, most, _ = known[name]
    try:
        if least <= float(value) <= most:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} = {value!r}: must be a number from {least:g} to {most:g}")


def checked_parameters(kind: str | Path, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters of the agent `kind`, if it has them and they are in range."""
    baseline = BASELINES.get(kind) if isinstance(kind, str) else None
    if baseline and baseline.is_users:
        for name in given:
            require_keyword(baseline.kind, name)
        return given
    known = baseline.parameters if baseline else {}
    return {name: _checked(name, value, known) for name, value in given.items()}


def make(name: str | os.PathLike[str], env: EnvLike, seat: int | str | None = None, **parameters: Any) -> Any:
    """An agent that plays in `env`.

    Args:
        name: a built-in or registered agent's name (see `AGENTS`), which may have parameters as in
            "mxl:eta=1". It may also be a run folder or a policy file.
        env: any environment of mxl_gym, or its `World`.
        seat: the connection's number, or with PettingZoo its name. The default is the focal connection, or in
            a team all connections.
        **parameters: of a baseline. They default to those tuned for the nearest preset, but an `eta` or
            `step` that you give comes with exponent 0.5 and no clip, unless you give those too.

    Returns:
        An object with Stable-Baselines3's `predict`, for one observation or a batch. It is an `Agent`, or a
        `TeamAgent` of them.
    """
    world, (kind, listed) = limited_world(env), parse_agent(name)
    if seat is not None:
        number = str(seat).removeprefix("connection_")
        seat = whole_number_or_text("seat", number, len(world.connections) - 1, least=0)
    elif is_game(env):
        raise InputError("in the multi-agent game, say which connection the agent plays: seat='connection_0'")
    try:
        given = checked_parameters(kind, listed | parameters)
        baseline = BASELINES.get(kind) if isinstance(kind, str) else None
        if baseline and baseline.is_users:
            return made_by(baseline.kind, world, baseline.defaults() | given, seat)

        def stored(place: Seat | None) -> StoredPolicy:
            return load_policy(kind if isinstance(kind, Path) else shipped_path(kind, place))

        def one(place: Any) -> Agent:
            if baseline is None:
                return stored(place).agent(place)
            tuned = world_parameters(world, getattr(place, "index", None))[0].get(str(kind), {})
            return baseline.kind(place, **baseline.completed(given, tuned))

        if seat is not None:
            return one(seat_of(world, seat))
        return for_task(world, one, (baseline or stored(None)).is_central)
    except InputError as error:
        raise InputError(f"{kind}: {error}") from None


def for_task(world: World, make_agent: Callable[[Any], Any], is_central: bool, shared: bool = True) -> Any:
    """Who plays the world's task: the agent of the focal seat or of the team, or one in each seat."""
    if world.task_object.team and not is_central:
        return TeamAgent(team_of(world), make_agent, shared)
    return make_agent(controller_of(world))


def made_by(maker: Any, world: World, given: Mapping[str, Any], seat: int | None = None) -> Any:
    """A user's agent. The maker's first parameter says what it wants: `env`, `team`, or else the seat."""
    parameters = [one for one in parameters_of(maker).values() if one.name not in given]
    first, make_one = parameters[0].name if parameters else None, partial(maker, **given)
    needed = [p for p in parameters if p.default is p.empty and not p.kind.name.startswith("VAR_")]
    if first in ("obs", "observation", "observations"):
        raise InputError(
            "a function is called to make the agent; for one that acts, give an object with predict"
        )
    if first == "env":
        return make_one(TaskEnv(world if seat in (None, world.settings.focal) else world.varied(focal=seat)))
    if len(needed) > 1:
        raise InputError(
            f"it needs {needed[1].name!r} besides its `seat`; give a function instead, as in lambda seat: ..."
        )
    if not (needed or first == "seat" or (inspect.isclass(maker) and issubclass(maker, Agent))):
        return make_one()
    is_central = getattr(maker, "is_central", False) or first == "team"
    return (
        for_task(world, make_one, is_central, shared=False)
        if seat is None
        else make_one(seat_of(world, seat))
    )


def playable(world: World, names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Those that can play in this world, and the others with their reasons."""
    skipped = {}
    for name in names:
        try:
            make(name, world)
        except InputError as error:
            skipped[name] = str(error).removeprefix(f"{name}: ")
    return [name for name in names if name not in skipped], skipped
