"""The rate utility phi in the loss tr Q - phi(R)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mxl_gym.arrays import Array
from mxl_gym.compiled.jit import helper
from mxl_gym.errors import InputError, suggest

UTILITIES = ("target", "linear", "log")
TARGET, LINEAR, LOG, CUSTOM = range(4)


@helper
def built_in_utility(kind: int, rate_nats: Any, target_nats: Any, tolerance: Any) -> tuple[Any, Any]:
    """phi(R) in W and its slope in W/nat. The simulator compiles this; `Objective` runs it on arrays.

    target: -lambda [R* - R]+      linear: lambda R      log: lambda R* log(1 + R / R*)
    """
    if kind == TARGET:
        slope = tolerance * (rate_nats < target_nats)
        return slope * (rate_nats - target_nats), slope
    if kind == LINEAR:
        return tolerance * rate_nats, tolerance + 0.0 * rate_nats
    ratio = rate_nats / target_nats
    return tolerance * target_nats * np.log1p(ratio), tolerance / (1.0 + ratio)


@dataclass(frozen=True)
class Utility:
    """Your own concave, nondecreasing phi. Both functions map an array of rates in nats to an array."""

    value: Callable[[Array], Any]  # W
    slope: Callable[[Array], Any]  # W/nat; at a kink, any value between the two sides

    def __call__(self, rate_nats: Array) -> tuple[Array, Array]:
        value, slope = (
            np.broadcast_to(np.asarray(function(rate_nats), float), np.shape(rate_nats))
            for function in (self.value, self.slope)
        )
        if not (np.isfinite(value).all() and np.isfinite(slope).all()):
            raise InputError("utility: its value or slope is not finite at some rate of zero or more")
        return value, slope

    def check(self, largest_rate_nats: float) -> None:
        """Refuse a function that is not concave and nondecreasing, or a slope that is not its own."""
        rates = np.linspace(0.0, largest_rate_nats, 257)
        try:
            value, slope = self(rates)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"utility: both functions must map an array of rates to numbers: {error}"
            ) from error
        chord = np.diff(value) / np.diff(rates)
        slack = 1e-6 * np.abs(chord).max() + 1e-300
        if (chord < -slack).any() or (np.diff(chord) > slack).any():
            raise InputError("utility: the function must be concave and nondecreasing in the rate")
        if (chord > slope[:-1] + slack).any() or (chord < slope[1:] - slack).any():
            raise InputError("utility: `slope` is not the derivative of `value`")


@dataclass(frozen=True)
class Objective:
    """A utility with its target in nats and tolerance in W/nat: numbers, or one for each frame."""

    target_nats: Any
    tolerance: Any
    utility: str | Utility = "target"

    def __post_init__(self) -> None:
        if isinstance(self.utility, str) and self.utility not in UTILITIES:
            raise InputError(f"unknown utility '{self.utility}'; {suggest(self.utility, UTILITIES)}")

    def __call__(self, rate_nats: Array) -> tuple[Array, Array]:
        """phi(R) and phi'(R)."""
        if isinstance(self.utility, Utility):
            return self.utility(rate_nats)
        kind = UTILITIES.index(self.utility)
        return built_in_utility.py_func(kind, rate_nats, self.target_nats, self.tolerance)

    def loss(self, power_w: Any, rate_nats: Array) -> Array:
        return power_w - self(rate_nats)[0]

    def first(self, frames: int) -> "Objective":
        """The objective of the first frames alone."""
        target, tolerance = (x[:frames] if np.ndim(x) else x for x in (self.target_nats, self.tolerance))
        return replace(self, target_nats=target, tolerance=tolerance)
