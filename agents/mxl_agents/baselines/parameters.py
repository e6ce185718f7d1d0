"""The classical agents by name, with their parameters' ranges and the values that tuning tries."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Agent
from mxl_agents.baselines.adaptive import AdaptiveMXL
from mxl_agents.baselines.bandit import BanditMXL
from mxl_agents.baselines.closed_loop import FoschiniMiljanic, WaterFilling
from mxl_agents.baselines.cooperative import Central, PricedMXL, PricedWaterFilling
from mxl_agents.baselines.fixed import FullPower, Random, Uniform
from mxl_agents.baselines.forecast_filling import ForecastWaterFilling
from mxl_agents.baselines.forecast_mxl import ForecastMetricMXL, ForecastMXL
from mxl_agents.baselines.forecast_pricing import ForecastPricing
from mxl_agents.baselines.gradient import MXL, GradientDescent, WarmMXL
from mxl_agents.baselines.metric_mxl import MetricMXL
from mxl_agents.baselines.opportunistic import Opportunistic
from mxl_agents.baselines.queueing import BacklogMXL, ConstantRate, EmptyQueue, MaxWeight

PAPER_EXPONENT = 0.5
# With any exponent, step / n^exponent is at its best when it has about the same size at this n.
PIVOT_UPDATES = 40


class Parameter(NamedTuple):
    least: float
    most: float
    ladder: tuple[float, ...] = ()  # the values that tuning tries


class Baseline(NamedTuple):
    kind: Callable[..., Agent]
    parameters: dict[str, Parameter]
    step: str | None = None  # the parameter that is divided by n^exponent
    most_tuning_episodes: int = 2**63  # for a slow agent that has no rare blow-up to meet
    alternatives: tuple[dict[str, float], ...] = ()  # good in some cases, and too far for a search to find

    @property
    def is_central(self) -> bool:
        return getattr(self.kind, "is_central", False)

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


def _ratios(least: float, most: float, per_decade: int) -> tuple[float, ...]:
    count = round(np.log10(most / least) * per_decade) + 1
    return tuple(dict.fromkeys(float(f"{value:.2g}") for value in np.geomspace(least, most, count)))


_STEP = Parameter(0, 1e6, _ratios(1e-4, 100, 10))
_EXPONENT = Parameter(0, 1, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1))
_SMALL = (1e-4, 1e-3, 0.0025, 0.005, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.08, 0.12, 0.2, 0.3, 0.5)
_MARGIN = Parameter(-0.99, 100, (*(-x for x in reversed(_SMALL[2:])), *_SMALL))
_SMOOTHING = Parameter(0, 1, (0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1))
_DEVIATIONS = Parameter(
    -10, 10, (-1.5, -1, -0.8, -0.6, -0.5, -0.4, -0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.5, 1)
)
_ERROR_SMOOTHING = Parameter(0, 1, (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1))
_CONSTANT_STEP = Parameter(0, 1e6, _ratios(0.003, 3, 6))
_DISCOUNT = Parameter(0, 1, (0, 0.003, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5))
_OPENING = Parameter(0, 1e6, (0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1))
BASELINES = {
    # The paper's algorithm, so its exponent is not tuned.
    "mxl": Baseline(MXL, {"eta": _STEP, "exponent": Parameter(0, 1)}, step="eta"),
    "mxl-warm": Baseline(WarmMXL, {"eta": _STEP, "exponent": _EXPONENT}, step="eta"),
    "mxl-adaptive": Baseline(AdaptiveMXL, {}),
    "mxl-bandit": Baseline(
        BanditMXL,
        {
            "eta": _STEP,
            "exponent": _EXPONENT,
            "perturbation": Parameter(0, 10, (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)),
            "trust": Parameter(0, 1, _ratios(1e-5, 1, 2)),
        },
        step="eta",
    ),
    "mxl-forecast": Baseline(
        ForecastMXL,
        {"eta": _CONSTANT_STEP, "discount": _DISCOUNT, "margin": _DEVIATIONS, "smoothing": _ERROR_SMOOTHING},
        most_tuning_episodes=48,
    ),
    "gradient-descent": Baseline(
        GradientDescent,
        {
            "step": _STEP,
            "exponent": _EXPONENT,
            "clip": Parameter(1e-6, np.inf, (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 3, 5, 10, 30, 1e6)),
        },
        step="step",
    ),
    "water-filling": Baseline(
        WaterFilling,
        {
            "margin": _MARGIN,
            "smoothing": _SMOOTHING,
        },
    ),
    "forecast-water-filling": Baseline(
        ForecastWaterFilling,
        {
            "margin": _DEVIATIONS,
            "smoothing": _ERROR_SMOOTHING,
            "linearity": Parameter(0, 1, (0, 0.1, 0.2, 0.4)),
            "correction": Parameter(-1, 1, (-0.2, -0.1, 0, 0.1, 0.2, 0.3)),
        },
        most_tuning_episodes=128,
    ),
    "foschini-miljanic": Baseline(
        FoschiniMiljanic,
        {
            "step": Parameter(
                0, 2, (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1, 1.1, 1.2, 1.35, 1.5)
            ),
            "margin": _MARGIN,
        },
    ),
    "uniform": Baseline(Uniform, {}),
    "full-power": Baseline(FullPower, {}),
    "random": Baseline(Random, {}),
}
# These pay for their interference, which helps only a team.
TEAM_BASELINES = {
    "priced-mxl": Baseline(PricedMXL, {"eta": _STEP, "exponent": _EXPONENT}, step="eta"),
    "priced-water-filling": Baseline(
        PricedWaterFilling, {"margin": _MARGIN, "smoothing": _SMOOTHING, "patience": _SMOOTHING}
    ),
    "metric-mxl": Baseline(
        MetricMXL,
        {
            "eta": _CONSTANT_STEP,
            "discount": _DISCOUNT,
            "optimism": Parameter(0, 100, (0, 0.5, 1, 1.5, 2, 3, 5)),
            "weight": Parameter(0, 10, (0, 0.5, 0.8, 1, 1.2, 1.35, 1.5, 1.8, 2.1)),
            "quiet": Parameter(-50, 50, (0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4)),
            "trend": Parameter(-1, 10, (-0.7, -0.4, 0, 0.2, 0.5)),
            "gain": Parameter(0, 100, (0, 1, 2, 3, 5, 8)),
            "response": Parameter(0, 100, (0, 0.4, 0.9, 1.5, 2.2)),
        },
        # For fast channels and late reports, and for a sparse network.
        alternatives=(
            {"discount": 0.15, "weight": 1.5, "trend": -0.4, "gain": 0, "response": 0.9},
            {"optimism": 1, "weight": 1, "quiet": 1, "trend": 0, "gain": 5, "response": 0.4},
        ),
    ),
    "metric-mxl-forecast": Baseline(
        ForecastMetricMXL,
        {"eta": _CONSTANT_STEP, "discount": _DISCOUNT, "margin": _DEVIATIONS, "opening": _OPENING},
        most_tuning_episodes=64,
    ),
    "forecast-pricing": Baseline(
        ForecastPricing,
        {
            "margin": _DEVIATIONS,
            "trend": Parameter(0, 10, (0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1)),
            "weight": Parameter(0, 1e6, (0.5, 0.7, 0.9, 1.1, 1.3, 1.6, 2, 3)),
            "opening": _OPENING,
            "smoothing": Parameter(0, 1, (0, 0.15, *_ERROR_SMOOTHING.ladder)),
            "patience": Parameter(0, 1, (0, 0.1, 0.25, 0.5, 0.75, 1)),
            "habit": Parameter(0, 2, (0, 0.05, 0.1, 0.2, 0.3, 0.5)),
            "inertia": Parameter(0, 1, (0, 0.05, 0.1, 0.15, 0.25, 0.4)),
            "ease": Parameter(0, 10, (0, 1.25, 2.5)),
            "spill": Parameter(0, 100, (0, 0.3, 0.7)),
            "relief": Parameter(0, 10, (0, 0.5, 1)),
        },
        # For fast channels and late reports.
        alternatives=(
            {
                "margin": -0.6,
                "trend": 0.9,
                "weight": 1.6,
                "smoothing": 0.8,
                "patience": 0.5,
                "habit": 0.2,
                "inertia": 0.15,
            },
        ),
    ),
    "central": Baseline(
        Central,
        {"margin": _MARGIN, "trend": Parameter(0, 10, (0, 0.25, 0.5, 0.75, 0.9, 1, 1.1, 1.5, 2, 3, 5))},
    ),
}
_WEIGHT = Parameter(0, 1e6, _ratios(1e-3, 10, 16))
_STEEPNESS = Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.5, 2))
# These read the backlog.
QUEUE_BASELINES = {
    "backlog-mxl": Baseline(
        BacklogMXL,
        {
            "weight": _WEIGHT,
            "steepness": _STEEPNESS,
            "eta": _STEP,
            "exponent": _EXPONENT,
            "response": Parameter(0, 10, (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4)),
        },
        step="eta",
    ),
    "max-weight": Baseline(
        MaxWeight, {"weight": _WEIGHT, "steepness": _STEEPNESS, "margin": _MARGIN, "smoothing": _SMOOTHING}
    ),
    "opportunistic": Baseline(
        Opportunistic,
        {
            "weight": _WEIGHT._replace(ladder=_ratios(0.003, 3, 24)),
            "steepness": _STEEPNESS,
            "sensitivity": Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)),
            "drain": Parameter(0, 1e6, (0, 0.2, 0.4, 0.6, 0.8, 1, 1.3, 2)),
            "margin": _MARGIN._replace(ladder=(-0.03, 0, 0.03, 0.08, 0.2, 0.5)),
            "rush": Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.45)),
        },
    ),
    "constant-rate": Baseline(
        ConstantRate, {"rate": Parameter(0, 1e6, _ratios(0.01, 10, 40)), "smoothing": _SMOOTHING}
    ),
    "empty-queue": Baseline(EmptyQueue, {"margin": _MARGIN._replace(ladder=_SMALL), "smoothing": _SMOOTHING}),
}
EVERY_BASELINE = BASELINES | TEAM_BASELINES | QUEUE_BASELINES
# On each task's leaderboard. The first that can play with a given feedback is the strongest for it.
STRONGEST = {
    "single": ("forecast-water-filling",),
    "team": ("central", "forecast-pricing", "metric-mxl", "forecast-water-filling"),
    "queue": ("opportunistic",),
}
