"""Kinds of parameter that several agents have. A ladder is the values that tuning tries."""

from typing import Any, NamedTuple

import numpy as np


class Parameter(NamedTuple):
    least: float
    most: float
    ladder: tuple[Any, ...] = ()  # the values that tuning tries


def ratios(least: float, most: float, per_decade: int) -> tuple[float, ...]:
    count = round(np.log10(most / least) * per_decade) + 1
    return tuple(dict.fromkeys(float(f"{value:.2g}") for value in np.geomspace(least, most, count)))


STEP = Parameter(0, 1e6, ratios(1e-4, 100, 10))
EXPONENT = Parameter(0, 1, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1))
SMALL = (1e-4, 1e-3, 0.0025, 0.005, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.08, 0.12, 0.2, 0.3, 0.5)
MARGIN = Parameter(-0.99, 100, (*(-x for x in reversed(SMALL[2:])), *SMALL))
SMOOTHING = Parameter(0, 1, (0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1))
DEVIATIONS = Parameter(
    -10, 10, (-1.5, -1, -0.8, -0.6, -0.5, -0.4, -0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.5, 1)
)
ERROR_SMOOTHING = Parameter(0, 1, (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1))
CONSTANT_STEP = Parameter(0, 1e6, ratios(0.003, 3, 6))
DISCOUNT = Parameter(0, 1, (0, 0.003, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5))
