"""The rate utility phi in the loss tr Q - phi(R)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.jit import helper
from mxl_gym.control import checks
from mxl_gym.errors import InputError, suggest
from mxl_gym.support.arrays import Array, Numbers, common_shape

UTILITIES = ("target", "linear", "log")
TARGET, LINEAR, LOG, CUSTOM = range(4)


@helper
def built_in_utility(
    kind: int, rate_nats: Numbers, target_nats: Numbers, tolerance: Numbers
) -> tuple[Numbers, Numbers]:
    """phi(R) in W and its slope in W/nat. The simulator compiles this; `Objective` runs it on arrays.

    target: -lambda [R* - R]+      linear: lambda R      log: lambda R* log(1 + R / R*)
    """
    if kind == TARGET:
        slope = tolerance * (rate_nats < target_nats)
        return slope * (rate_nats - target_nats), slope
    if kind == LINEAR:
        return tolerance * rate_nats, tolerance + 0.0 * rate_nats  # in the shape of the rates
    ratio = rate_nats / target_nats
    return tolerance * target_nats * np.log1p(ratio), tolerance / (1.0 + ratio)


@dataclass(frozen=True)
class Utility:
    r"""Your own concave, nondecreasing utility :math:`\varphi` of the rate.

    Args:
        value: maps an array of rates in nats to :math:`\varphi(R)` in W.
        slope: maps it to :math:`\varphi'(R)` in W/nat; at a kink, to any value between the two sides.
    """

    value: Callable[[Array], ArrayLike]
    slope: Callable[[Array], ArrayLike]

    def __call__(self, rate_nats: Numbers) -> tuple[Array, Array]:
        value, slope = (
            np.broadcast_to(np.asarray(function(np.asarray(rate_nats)), float), np.shape(rate_nats))
            for function in (self.value, self.slope)
        )
        if not (np.isfinite(value).all() and np.isfinite(slope).all()):
            raise InputError("utility: its value or slope is not finite at some rate of zero or more")
        return value, slope

    def check(self, largest_rate_nats: float) -> None:
        """Refuse it unless, up to `largest_rate_nats`, it is concave, nondecreasing and has that slope."""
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
    r"""What a connection minimises: the loss :math:`\ell = \operatorname{tr} Q - \varphi(R)`, in W.

    .. math::

        \varphi_\text{target}(R) &= -\lambda \max(R^* - R, 0) \\
        \varphi_\text{linear}(R) &= \lambda R \\
        \varphi_\text{log}(R) &= \lambda R^* \log(1 + R / R^*)

    Calling it on rates in nats gives :math:`\varphi(R)` in W and :math:`\varphi'(R)` in W/nat.

    Args:
        target_nats: :math:`R^*`: a number, or one for each leading index of the channels.
        tolerance: :math:`\lambda` in W/nat, likewise.
        utility: "target", "linear", "log", or a `Utility`.
    """

    target_nats: Numbers
    tolerance: Numbers
    utility: str | Utility = "target"

    def __post_init__(self) -> None:
        if not isinstance(self.utility, Utility) and str(self.utility) not in UTILITIES:
            raise InputError(f"unknown utility {self.utility!r}; {suggest(self.utility, UTILITIES)}")
        for name in ("target_nats", "tolerance"):
            object.__setattr__(self, name, checks.amounts(name, getattr(self, name), unbounded=True))

    def __call__(self, rate_nats: Numbers) -> tuple[Array, Array]:
        if isinstance(self.utility, Utility):
            return self.utility(rate_nats)
        kind = UTILITIES.index(self.utility)
        return built_in_utility.py_func(kind, rate_nats, self.target_nats, self.tolerance)

    def loss(self, power_w: ArrayLike, rate_nats: ArrayLike) -> Array:
        """The loss in W, for total powers `power_w` and rates `rate_nats` whose shapes broadcast."""
        powers_w = checks.numbers("power_w", power_w, real=True)
        rates_nats = checks.numbers("rate_nats", rate_nats, real=True)
        leading_shape(self, power_w=powers_w.shape, rate_nats=rates_nats.shape)
        return powers_w - self(rates_nats)[0]

    def first(self, frames: int) -> "Objective":
        """The objective of the first `frames` alone, where it has a value for each frame."""
        target_nats, tolerance = (
            np.asarray(values)[:frames] if np.ndim(values) else values
            for values in (self.target_nats, self.tolerance)
        )
        return replace(self, target_nats=target_nats, tolerance=tolerance)


def leading_shape(objective: Objective, **shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that an objective's values and other arguments' leading axes broadcast to, or an error."""
    if not isinstance(objective, Objective):
        raise InputError(f"objective must be an Objective, not {type(objective).__name__}")
    target_nats, tolerance = (
        getattr(own, "shape", ()) for own in (objective.target_nats, objective.tolerance)
    )
    return common_shape(**shapes, target_nats=target_nats, tolerance=tolerance)
