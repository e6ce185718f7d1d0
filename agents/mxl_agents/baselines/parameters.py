"""A tunable agent's parameters: their ranges, and the values that tuning tries."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mxl_gym.support import parameters_of

PAPER_EXPONENT = 0.5
# With any exponent, step / n^exponent is at its best when it has about the same size at this n.
PIVOT_UPDATES = 40


class Parameter(NamedTuple):
    least: float
    most: float
    ladder: tuple[Any, ...] = ()  # the values that tuning tries


class Baseline(NamedTuple):
    kind: Callable[..., Any]
    parameters: dict[str, Parameter]
    step: str | None = None  # the parameter that is divided by n^exponent
    most_tuning_episodes: int = 2**63  # for a slow agent that has no rare blow-up to meet
    alternatives: tuple[dict[str, float], ...] = ()  # good in some cases, and too far for a search to find
    is_users: bool = False  # so a parameter is one value, and not an array with one for each row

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
        """The given parameters, and tuned values for the rest where they still suit.

        A tuned exponent or clip suits only the step that was tuned with it. So a given step is the plain
        algorithm's, and a given exponent brings the tuned step along.
        """
        kept = dict(tuned)
        if self.step in given:
            kept = {name: value for name, value in tuned.items() if name not in ("exponent", "clip")}
        elif self.step and self.step in tuned and "exponent" in given:
            change = given["exponent"] - tuned.get("exponent", PAPER_EXPONENT)
            kept[self.step] = float(f"{tuned[self.step] * PIVOT_UPDATES**change:.3g}")
        return kept | dict(given)


BASELINES: dict[str, Baseline] = {}  # by name: those of every task, and those that users register
