"""Agents by name: `make` and `register`."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mxl_agents.learned.policy_files import StoredPolicy, load_policy, shipped_path
from mxl_agents.suite import ALL_AGENTS, SUITES, UNTRAINED, suite_of
from mxl_agents.support.optional import is_game
from mxl_agents.support.values import read_parameters
from mxl_agents.team import for_task
from mxl_agents.tunable import BASELINES, Parameter, Registered, checked_value, require_keyword
from mxl_agents.tuned import stored_parameters
from mxl_gym import EnvLike, InputError, Seat, Team, World, seat_of, team_of, world_of
from mxl_gym.support import (
    canonical_name,
    is_maker,
    load_plugins,
    new_name,
    suggest,
    user_path,
    whole_number_or_text,
)


def known_names() -> list[str]:
    return [*BASELINES, *(name for suite in SUITES.values() for name in suite.roster.shipped)]


def agent_names() -> list[str]:
    """The built-in ones, those that were registered, and those of installed plugins."""
    load_plugins()
    return known_names()


def is_agent_name(name: str) -> bool:
    return canonical_name(name) in known_names() or canonical_name(name) in agent_names()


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
            return canonical_name(name), read_parameters(listed)
    if str(text).lower().endswith(".zip") and not os.path.isdir(user_path(text)):
        raise InputError(
            f"{text}: a Stable-Baselines3 model is a pickle, which can run any code; if you trust it, "
            f"give it to compare as sb3:{text}, or load it yourself"
        )
    if not os.path.exists(user_path(text)):
        raise InputError(f"no agent or run folder is named {str(text)!r}; {suggest(text, agent_names())}")
    return user_path(text), {}


def _made(kind: str | Path, world: World, seat: int | None, given: dict[str, Any]) -> Any:
    if isinstance(kind, str) and (baseline := BASELINES.get(kind)):

        def parameters_at(place: Any) -> dict[str, Any]:
            return baseline.completed(
                given, stored_parameters(world, getattr(place, "index", None)).get(kind, {})
            )

        return baseline.made(world, seat, parameters_at)
    for name, value in given.items():  # a policy takes only a seed, which it does not need
        checked_value(name, value, {})

    def stored(place: Seat | Team | None) -> StoredPolicy:
        return load_policy(kind if isinstance(kind, Path) else shipped_path(kind, place))

    return for_task(world, lambda place: stored(place).agent(place), stored(None).is_central, seat)


def make(name: str | os.PathLike[str], env: EnvLike, seat: int | str | None = None, **parameters: Any) -> Any:
    """An agent that plays in `env`.

    Args:
        name: a built-in or registered agent's name (see `AGENTS`), which may have parameters as in
            "mxl:eta=1". It may also be a run folder or a policy file.
        env: any environment of mxl_gym, or its `World`.
        seat: the connection's number, or with PettingZoo its name. The default is the focal connection, or in
            a team all connections.
        **parameters: of a baseline. They default to those tuned for the nearest preset.

    Returns:
        An object with Stable-Baselines3's `predict`, for one observation or a batch. It is an `Agent`, or a
        `TeamAgent` of them.
    """
    world, (kind, listed) = limited_world(env), parse_agent(name)
    if seat is not None:
        number = str(seat).removeprefix(seat_of(world, 0).name.removesuffix("0"))
        seat = whole_number_or_text("seat", number, len(team_of(world).seats) - 1, least=0)
    elif is_game(env):
        raise InputError(
            f"in the multi-agent game, say which connection the agent plays: seat='{seat_of(world, 0).name}'"
        )
    try:
        return _made(kind, world, seat, listed | parameters)
    except InputError as error:
        raise InputError(f"{kind}: {error}") from None


def own_world(name: str | None, world: World) -> World:
    """Where a comparison plays the agent of this `name`: in `world`, unless it needs other settings."""
    baseline = BASELINES.get(str(name).partition(":")[0])
    return world.for_task(world.task, **baseline.own_settings(world)) if baseline else world


def playable(world: World, names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Those that can play in this world, and the others with their reasons."""
    skipped = {}
    for name in names:
        try:
            make(name, own_world(name, world))
        except InputError as error:
            skipped[name] = str(error).removeprefix(f"{name}: ")
    return [name for name in names if name not in skipped], skipped


def _tried_values(name: str, values: Any) -> Parameter:
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else ()
    plain = [one.item() if isinstance(one, np.generic) else one for one in listed]
    numbers = [one for one in plain if isinstance(one, int | float) and math.isfinite(one)]
    words = [one for one in plain if isinstance(one, str)]
    if not plain or len(numbers) + len(words) < len(plain):
        raise InputError(f"the parameter {name!r} needs a list of finite numbers or words, as in [0, 0.1]")
    return Parameter(-math.inf, math.inf, (*sorted(set(numbers)), *dict.fromkeys(words)))


def register(
    name: str,
    agent: Callable[..., Any],
    parameters: Mapping[str, Iterable[Any]] | None = None,
    replace: bool = False,
) -> None:
    """Give your agent a name that `make`, `compare`, `vary` and `tune` know, and have it tuned.

    Args:
        name: letters, digits and hyphens.
        agent: a class or function that makes it from a seat, as for `compare`, and from its parameters.
        parameters: for each keyword to tune, the numbers or words to try. Untuned, it has the keyword's
            default, or else the middle value.
        replace: replace an agent of yours with this name, as when a notebook's cell runs again.
    """
    replaceable = [
        known for known, baseline in BASELINES.items() if replace and isinstance(baseline, Registered)
    ]
    name = new_name(name, {*known_names(), UNTRAINED, ALL_AGENTS} - {*replaceable}, "agent")
    try:
        if not is_maker(agent) or not isinstance(parameters, Mapping | None):
            raise InputError("register takes a class or function that makes it, and a dict of parameters")
        for key in parameters or {}:
            require_keyword(agent, key)
        tried = {key: _tried_values(key, values) for key, values in (parameters or {}).items()}
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    BASELINES[name] = Registered(agent, tried)


def reference_for(world: World) -> str:
    """The name of the agent that the others are paired with."""
    *preferred, last = suite_of(world).roster.references(world)
    return next((name for name in preferred if playable(world, [name])[0]), last)
