"""Agents that are made from a name and parameters: the built-in baselines, and those that users register."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mxl_agents.agent import Agent
from mxl_agents.team import for_task
from mxl_gym import InputError, TaskEnv, World
from mxl_gym.support import canonical_name, parameters_of, suggest, whole_number_or_text

PAPER_EXPONENT = 0.5
# With any exponent, step / n^exponent is at its best when it has about the same size at this n.
PIVOT_UPDATES = 40


class Parameter(NamedTuple):
    least: float
    most: float
    ladder: tuple[Any, ...] = ()  # the values that tuning tries
    matters: Callable[[World], bool] = lambda world: True  # elsewhere it is not tuned


def ratios(least: float, most: float, per_decade: int) -> tuple[float, ...]:
    count = round(np.log10(most / least) * per_decade) + 1
    return tuple(dict.fromkeys(float(f"{value:.2g}") for value in np.geomspace(least, most, count)))


# Kinds of parameter that several agents have.
STEP = Parameter(0, 1e6, ratios(1e-4, 100, 10))
EXPONENT = Parameter(0, 1, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1))
SMALL_MARGINS = (1e-4, 1e-3, 0.0025, 0.005, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.08, 0.12, 0.2, 0.3, 0.5)
MARGIN = Parameter(-0.99, 100, (*(-x for x in reversed(SMALL_MARGINS[2:])), *SMALL_MARGINS))
SMOOTHING = Parameter(0, 1, (0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1))
DEVIATIONS = Parameter(
    -10, 10, (-1.5, -1, -0.8, -0.6, -0.5, -0.4, -0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.5, 1)
)
ERROR_SMOOTHING = Parameter(0, 1, (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1))
CONSTANT_STEP = Parameter(0, 1e6, ratios(0.003, 3, 6))
DISCOUNT = Parameter(0, 1, (0, 0.003, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5))


def require_keyword(maker: Callable[..., Any], name: str) -> None:
    known = parameters_of(maker)
    if name not in known and not any(one.kind is one.VAR_KEYWORD for one in known.values()):
        raise InputError(f"has no parameter {name!r}; {suggest(name, known)}")


def checked_value(name: str, value: Any, known: Mapping[str, Parameter]) -> Any:
    if name == "seed":
        return whole_number_or_text(name, value, 2**63, least=0)
    if name not in known:
        raise InputError(f"has no parameter {name!r}; {suggest(name, [*known, 'seed'])}")
    if name == "eta" and canonical_name(value) == "bound":
        return "bound"
    least, most = known[name][:2]
    try:
        if least <= float(value) <= most:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} = {value!r}: must be a number from {least:g} to {most:g}")


def made_by(maker: Any, world: World, seat: int | None, /, **given: Any) -> Any:
    """A user's agent. The maker's first parameter says what it wants: `env`, `team`, or else the seat."""
    parameters = [one for one in parameters_of(maker).values() if one.name not in given]
    first, make_one = parameters[0].name if parameters else None, partial(maker, **given)
    needed = [p for p in parameters if p.default is p.empty and not p.kind.name.startswith("VAR_")]
    if first in ("obs", "observation", "observations"):
        raise InputError(
            "a function is called to make the agent; for one that acts, give an object with predict"
        )
    if first == "env":
        is_whole = seat in (None, world.settings.focal) or world.connections[0].service
        return make_one(TaskEnv(world if is_whole else world.varied(focal=seat)))
    if len(needed) > 1:
        raise InputError(
            f"it needs {needed[1].name!r} besides its `seat`; give a function instead, as in lambda seat: ..."
        )
    if not (needed or first == "seat" or (inspect.isclass(maker) and issubclass(maker, Agent))):
        return make_one()
    is_central = getattr(maker, "is_central", False) or first == "team"
    return for_task(world, make_one, is_central, seat, shared=False)


@dataclass(frozen=True)
class Baseline:
    """A built-in one."""

    kind: Callable[..., Any]
    parameters: dict[str, Parameter]
    step: str | None = None  # the parameter that is divided by n^exponent
    most_tuning_episodes: int = 2**63  # for a slow agent that has no rare blow-up to meet
    alternatives: tuple[dict[str, float], ...] = ()  # good in some cases, and too far for a search to find
    # The settings of the task under which a comparison plays it, where a world's cannot express it.
    own_settings: Callable[[World], dict[str, Any]] = lambda world: {}
    takes_arrays: ClassVar[bool] = True  # of parameters, with a value for each row, so trials share a batch
    is_thread_safe: ClassVar[bool] = True

    @property
    def is_central(self) -> bool:
        return getattr(self.kind, "is_central", False)

    @property
    def needs_links(self) -> bool:
        return getattr(self.kind, "needs", None) == "links"

    def defaults(self) -> dict[str, Any]:
        """Of the parameters that are tuned: its maker's own, or else the middle of the values to try."""
        signature = parameters_of(self.kind)
        stated = {name: one.default for name, one in signature.items() if one.default is not one.empty}
        ladders = {name: one.ladder for name, one in self.parameters.items() if one.ladder}
        return {name: stated.get(name, ladder[len(ladder) // 2]) for name, ladder in ladders.items()}

    def completed(self, given: Mapping[str, Any], tuned: Mapping[str, float]) -> dict[str, Any]:
        """The `given` parameters, checked, and the `tuned` values for the rest."""
        checked = {name: checked_value(name, value, self.parameters) for name, value in given.items()}
        kept = dict(tuned)
        if self.step and self.step in tuned and "exponent" in checked:  # the step keeps its size at the pivot
            change = checked["exponent"] - tuned.get("exponent", PAPER_EXPONENT)
            kept[self.step] = float(f"{tuned[self.step] * PIVOT_UPDATES**change:.3g}")
        return kept | checked

    def made(self, world: World, seat: int | None, parameters_at: Callable[[Any], dict[str, Any]]) -> Any:
        """For one `seat`, or else for the task. `parameters_at` is given each `Seat`, or the `Team`."""
        return for_task(world, lambda place: self.kind(place, **parameters_at(place)), self.is_central, seat)


class Registered(Baseline):
    """A user's. It gets its parameters as they are, one value each."""

    takes_arrays = is_thread_safe = False

    def completed(self, given: Mapping[str, Any], tuned: Mapping[str, float]) -> dict[str, Any]:
        for name in given:
            require_keyword(self.kind, name)
        return self.defaults() | dict(tuned) | dict(given)

    def made(self, world: World, seat: int | None, parameters_at: Callable[[Any], dict[str, Any]]) -> Any:
        return made_by(self.kind, world, seat, **parameters_at(None))


BASELINES: dict[str, Baseline] = {}  # by name: those of every task, and those that users register
