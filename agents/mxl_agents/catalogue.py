"""Agents by name."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mxl_agents.agent import Agent
from mxl_agents.baselines.parameters import (
    BASELINES,
    EVERY_BASELINE,
    QUEUE_BASELINES,
    TEAM_BASELINES,
    Parameter,
)
from mxl_agents.baselines.tuned import world_parameters
from mxl_agents.learned.policy_files import QUEUE_SHIPPED, SHIPPED, TEAM_SHIPPED, load_policy, shipped_path
from mxl_agents.support.optional import is_game
from mxl_agents.team import TeamAgent
from mxl_gym import EnvLike, InputError, Seat, World, seat_of, team_of, world_of
from mxl_gym.support import canonical_name, suggest, whole_number_or_text

REFERENCE = "mxl-warm"
AGENTS = (*BASELINES, *SHIPPED)
TEAM_AGENTS = (*TEAM_BASELINES, *TEAM_SHIPPED)
QUEUE_AGENTS = (*QUEUE_BASELINES, *QUEUE_SHIPPED)
NAMES = (*AGENTS, *TEAM_AGENTS, *QUEUE_AGENTS)
_OF_TASK = {
    "single": AGENTS,
    "team": (*AGENTS, *TEAM_AGENTS),
    "queue": (*QUEUE_AGENTS, "uniform", "full-power", "random"),
}


def agents_for(world: World) -> tuple[str, ...]:
    """The built-in agents of the world's task."""
    return _OF_TASK[world.task]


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
        if canonical_name(name) in NAMES:
            if re.search(r"=[-+]?\d+,\d+(,|$)", listed):
                raise InputError(f"{text}: a comma separates parameters; write a decimal with a point")
            pairs = [pair.partition("=") for pair in listed.split(",") if pair]
            return canonical_name(name), {key.strip(): value.strip() for key, _, value in pairs}
    if str(text).lower().endswith(".zip") and not os.path.isdir(text):
        raise InputError(
            f"{text}: a Stable-Baselines3 model is a pickle, which can run any code; if you trust it, "
            f"give it to compare as sb3:{text}, or load it yourself"
        )
    if not os.path.exists(text):
        raise InputError(f"no agent or run folder is named {str(text)!r}; {suggest(text, NAMES)}")
    return Path(text), {}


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
    """The parameters of the agent `kind` as numbers, if it has them and they are in range."""
    known = EVERY_BASELINE[kind].parameters if isinstance(kind, str) and kind in EVERY_BASELINE else {}
    return {name: _checked(name, value, known) for name, value in given.items()}


def make(name: str | os.PathLike[str], env: EnvLike, seat: int | str | None = None, **parameters: Any) -> Any:
    """An agent that plays in `env`.

    Args:
        name: one of `AGENTS`, `TEAM_AGENTS` or `QUEUE_AGENTS`, with or without parameters as in
            "mxl:eta=1", a run folder or a policy file.
        env: any environment of mxl_gym, or its `World`.
        seat: the connection's number, or in the multi-agent game its name; by default the focal one,
            or in the team task all.
        **parameters: of a baseline. They default to those tuned for the nearest preset, but an `eta` or
            `step` that you give goes with exponent 0.5 and no clip unless you give those too.

    Returns:
        An object with Stable-Baselines3's `predict`, for one observation or a batch: an `Agent`, or a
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
        baseline = EVERY_BASELINE.get(kind) if isinstance(kind, str) else None

        def one(place: Seat) -> Agent:
            if baseline is None:
                return load_policy(kind if isinstance(kind, Path) else shipped_path(kind, place)).agent(place)
            tuned = world_parameters(world, getattr(place, "index", None))[0].get(str(kind), {})
            return baseline.kind(place, **baseline.completed(given, tuned))

        return (
            one(seat_of(world, seat))
            if seat is not None
            else for_task(world, one, bool(baseline and baseline.is_central))
        )
    except InputError as error:
        raise InputError(f"{kind}: {error}") from None


def for_task(world: World, make_agent: Callable[[Any], Any], is_central: bool, shared: bool = True) -> Any:
    """Who plays the world's task: the agent of the focal seat or of the team, or one in each seat."""
    if world.task != "team":
        return make_agent(seat_of(world))
    return make_agent(team_of(world)) if is_central else TeamAgent(team_of(world), make_agent, shared)
