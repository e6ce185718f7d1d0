"""Agents by name."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Agent
from mxl_agents.baselines.adaptive import AdaptiveMXL
from mxl_agents.baselines.bandit import BanditMXL
from mxl_agents.baselines.closed_loop import FoschiniMiljanic, WaterFilling
from mxl_agents.baselines.fixed import FullPower, Random, Uniform
from mxl_agents.baselines.gradient import MXL, GradientDescent, WarmMXL
from mxl_agents.evaluation import seat_of, world_of
from mxl_agents.learned.policy_files import SHIPPED, load_policy, shipped_path
from mxl_agents.tuned import stored_parameters
from mxl_gym import InputError
from mxl_gym.errors import suggest
from mxl_gym.validation import canonical_name, whole_number

REFERENCE = "mxl-warm"


class Parameter(NamedTuple):
    least: float
    most: float
    ladder: tuple[float, ...] = ()  # the values that tuning tries


class Baseline(NamedTuple):
    kind: Callable[..., Agent]
    parameters: dict[str, Parameter]


def _ratios(least: float, most: float, per_decade: int) -> tuple[float, ...]:
    count = round(np.log10(most / least) * per_decade) + 1
    return tuple(float(f"{value:.2g}") for value in np.geomspace(least, most, count))


_ETA = Parameter(0, 1e6, _ratios(1e-3, 100, 8))
_SMALL = (1e-4, 1e-3, 0.0025, 0.005, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.08, 0.12, 0.2, 0.3)
_MARGIN = Parameter(-0.99, 100, (*(-x for x in reversed(_SMALL[4:])), *_SMALL))
BASELINES = {
    "mxl": Baseline(MXL, {"eta": _ETA, "exponent": Parameter(0, 1)}),
    "mxl-warm": Baseline(WarmMXL, {"eta": _ETA, "exponent": Parameter(0, 1)}),
    "mxl-adaptive": Baseline(AdaptiveMXL, {}),
    "mxl-bandit": Baseline(
        BanditMXL,
        {
            "eta": _ETA,
            "perturbation": Parameter(0, 10, (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)),
            "trust": Parameter(0, 1, _ratios(1e-5, 1, 2)),
        },
    ),
    "gradient-descent": Baseline(
        GradientDescent, {"step": _ETA, "exponent": Parameter(0, 1, (0, 0.25, 0.5, 0.75, 1))}
    ),
    "water-filling": Baseline(
        WaterFilling,
        {
            "margin": _MARGIN,
            "smoothing": Parameter(0, 1, (0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1)),
        },
    ),
    "foschini-miljanic": Baseline(
        FoschiniMiljanic,
        {
            "step": Parameter(0, 2, (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1, 1.2)),
            "margin": _MARGIN,
        },
    ),
    "uniform": Baseline(Uniform, {}),
    "full-power": Baseline(FullPower, {}),
    "random": Baseline(Random, {}),
}
AGENTS = (*BASELINES, *SHIPPED)


def parse_agent(text: str | os.PathLike[str]) -> tuple[str | Path, dict[str, Any]]:
    """'mxl:eta=1,exponent=0.4' as a name and its parameters; anything else that exists, as a path."""
    if not isinstance(text, str | os.PathLike):
        raise InputError(f"an agent is given by name or by a run folder's path, not as {type(text).__name__}")
    if isinstance(text, str):
        name, _, listed = text.partition(":")
        if canonical_name(name) in AGENTS:
            pairs = [pair.partition("=") for pair in listed.split(",") if pair]
            return canonical_name(name), {key.strip(): value.strip() for key, _, value in pairs}
    if not os.path.exists(text):
        raise InputError(f"no agent or run folder is named {str(text)!r}; {suggest(text, AGENTS)}")
    return Path(text), {}


def _checked(name: str, value: Any, known: dict[str, Parameter]) -> Any:
    if name == "seed":
        return whole_number(name, int(value) if str(value).isdecimal() else value, 2**63, least=0)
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


def make(name: str | os.PathLike[str], env: Any, seat: int | str | None = None, **parameters: Any) -> Agent:
    """An agent for `env`, by its name in `AGENTS`, or from a run folder or a policy file.

    A baseline's parameters default to those tuned for the nearest preset. In the multi-agent game,
    `seat` is the connection's name or number.
    """
    world, (kind, listed) = world_of(env), parse_agent(name)
    if seat is not None:
        number = str(seat).removeprefix("connection_")
        seat = whole_number(
            "seat", int(number) if number.isdecimal() else number, len(world.connections) - 1, least=0
        )
    elif hasattr(env, "possible_agents"):
        raise InputError("in the multi-agent game, say which connection the agent plays: seat='connection_0'")
    place, baseline = seat_of(world, seat), BASELINES.get(kind) if isinstance(kind, str) else None
    try:
        known = baseline.parameters if baseline else {}
        given = {key: _checked(key, value, known) for key, value in (listed | parameters).items()}
        if baseline is None:
            return load_policy(kind if isinstance(kind, Path) else shipped_path(kind)).agent(place)
        return baseline.kind(
            place, **(stored_parameters(world.settings, place.index)[0].get(str(kind), {}) | given)
        )
    except InputError as error:
        raise InputError(f"{kind}: {error}") from None
