"""The team task: its agents, comparator, training and leaderboard."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mxl_agents.baselines.cooperative import (
    Central,
    PricedMXL,
    PricedWaterFilling,
    TeamOptimum,
    shared_utility,
    team_limits_w,
)
from mxl_agents.baselines.forecast_mxl import ForecastMetricMXL
from mxl_agents.baselines.forecast_pricing import ForecastPricing
from mxl_agents.baselines.metric_mxl import MetricMXL
from mxl_agents.comparator import Comparator
from mxl_agents.learned.layout import GUIDED
from mxl_agents.learned.network import features_of
from mxl_agents.recipes import FLAT, Algorithm, Recipe
from mxl_agents.suite import (
    GAP_COLUMNS,
    LONG_CASE,
    REFERENCE,
    Case,
    Ranking,
    Roster,
    Suite,
    Training,
    Variation,
)
from mxl_agents.support.terminal import percent_text
from mxl_agents.tasks import single
from mxl_agents.tunable import (
    CONSTANT_STEP,
    DEVIATIONS,
    DISCOUNT,
    ERROR_SMOOTHING,
    EXPONENT,
    MARGIN,
    SMOOTHING,
    STEP,
    Baseline,
    Parameter,
)
from mxl_gym import Seat, Team, World
from mxl_gym.control import Objective
from mxl_gym.support import Array

_OPENING = Parameter(0, 1e6, (0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1))
# These pay for their interference, which helps only a team.
_BASELINES = {
    "priced-mxl": Baseline(PricedMXL, {"eta": STEP, "exponent": EXPONENT}, step="eta"),
    "priced-water-filling": Baseline(
        PricedWaterFilling,
        {"margin": MARGIN, "smoothing": SMOOTHING, "patience": SMOOTHING},
    ),
    "metric-mxl": Baseline(
        MetricMXL,
        {
            "eta": CONSTANT_STEP,
            "discount": DISCOUNT,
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
        {
            "eta": CONSTANT_STEP,
            "discount": DISCOUNT,
            "margin": DEVIATIONS,
            "opening": _OPENING,
        },
        most_tuning_episodes=64,
    ),
    "forecast-pricing": Baseline(
        ForecastPricing,
        {
            "margin": DEVIATIONS,
            "trend": Parameter(0, 10, (0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1)),
            "weight": Parameter(0, 1e6, (0.5, 0.7, 0.9, 1.1, 1.3, 1.6, 2, 3)),
            "opening": _OPENING,
            "smoothing": Parameter(0, 1, (0, 0.15, *ERROR_SMOOTHING.ladder)),
            "patience": Parameter(0, 1, (0, 0.1, 0.25, 0.5, 0.75, 1)),
            "habit": Parameter(0, 2, (0, 0.05, 0.1, 0.2, 0.3, 0.5)),
            "inertia": Parameter(0, 1, (0, 0.05, 0.1, 0.15, 0.25, 0.4)),
            "ease": Parameter(0, 10, (0, 1.25, 2.5)),
            "spill": Parameter(0, 100, (0, 0.3, 0.7)),
            "relief": Parameter(0, 10, (0, 0.5, 1)),
        },
        # For fast channels, and for late reports.
        alternatives=(
            {
                "margin": 0,
                "trend": 1,
                "weight": 1.3,
                "opening": 0.25,
                "smoothing": 0.95,
                "habit": 0.1,
                "inertia": 0.25,
                "ease": 2.5,
                "spill": 0.7,
            },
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
        {
            "margin": MARGIN,
            "trend": Parameter(0, 10, (0, 0.25, 0.5, 0.75, 0.9, 1, 1.1, 1.5, 2, 3, 5)),
        },
    ),
}

# `learned` in every seat, with prices. The others change too, so old frames are dropped sooner.
_LEARNED = Recipe(
    steps=900_000,
    learning_rate=2e-3,
    envs=112,
    arguments={"batch_size": 512, "reuse": 2, "buffer_modes": 3_000_000},
)
_ALGORITHMS = {"learned-team": Algorithm(_LEARNED, "direct.trainer", can_vary=True, has_gamma=False)}
_REPLAY: dict[str, Any] = {
    "net_arch": [64, 64],
    "replay_buffer_kwargs": {"centre": -1.3, "knee": 0.5, "scale": 6.0},
}
# One environment gives a single network the whole team. In a batch, the connections share one.
_FLAT = {
    "ppo": FLAT["ppo"].but(
        lone={"n_steps": 512, "weight_decay": 3e-3},
        batch={"n_steps": 16, "batch_size": 512, "net_arch": [64, 64], "weight_decay": 1e-3},
    ),
    "sac": FLAT["sac"].but(**_REPLAY, lone={"ent_coef": 0.02, "train_freq": 16}, batch={"ent_coef": 0.01}),
    # Unless its actor is held back, it falls silent before its critic knows better.
    "td3": FLAT["td3"].but(
        **_REPLAY,
        lone={
            "learning_rate": 5e-4,
            "learning_starts": 2000,
            "noise": 0.25,
            "train_freq": 16,
            "policy_delay": 20,
            "net_arch": {"pi": [16], "qf": [64, 64]},
        },
        batch={"net_arch": {"pi": [16], "qf": [128, 128]}},
    ),
}
_DRAWN = {"speed_kmh": [6, 30], "cell_radius_m": {"low": 100, "high": 200}, "profile": ["epa", "eva"]}
# With `--varied`, every fifth batch of a team has one of these. More of them cost it much of its lead.
_VARIATIONS = (Variation(_DRAWN), Variation({"feedback_delay_frames": [4]}), Variation(_DRAWN))
_PLAIN = (Variation(),) * 2


class _LocalOptimum(Comparator):
    """The `TeamOptimum` of each true frame. It is NaN unless all share a built-in utility."""

    name, needs_links, keeps_station_power = "local optimum", True, True
    note = "A local optimum that sees each frame in advance (not a lower bound) scores {}."

    def __init__(self, seats: Sequence[Seat], most_frames: int, best_fixed: bool) -> None:
        super().__init__(seats, most_frames, best_fixed)
        self._utility = shared_utility(Team(seats)) if best_fixed else None
        self._solver = TeamOptimum(*team_limits_w(Team(seats)), self.seat.stations)

    @classmethod
    def is_same_for_all(cls, world: World) -> bool:
        return world.settings.jammer_to_noise_db is None  # or it follows what they play

    def of_frames(self, frames: dict[str, Array]) -> tuple[Array, Array]:
        losses, powers_w = super().of_frames(frames)
        if not self._utility:
            return losses, powers_w
        for place, is_active in enumerate(frames["active"]):
            tolerance = np.where(is_active, frames["tolerance"][place], 0.0)
            objective = Objective(frames["target_nats"][place], tolerance, self._utility)
            links, nominal_w, station_of = (
                frames[key][place] for key in ("links", "nominal_power_w", "station")
            )
            found = self._solver.solve(links, objective, nominal_w, station_of)
            losses[place], powers_w[place] = np.where(is_active, [found.loss, found.power_w], 0.0)
        return losses, powers_w


TEAM_AGENTS = (*_BASELINES, "learned-team")
SUITE = Suite(
    "team",
    Roster(
        _BASELINES,
        shipped=("learned-team",),
        agents=(*single.AGENTS, *TEAM_AGENTS),
        references=lambda world: ("priced-water-filling", "priced-mxl", REFERENCE, "mxl-bandit"),
        strongest=("central", "forecast-pricing", "metric-mxl", "forecast-water-filling"),
        featured=(
            ("uniform",),
            ("metric-mxl", REFERENCE, "mxl-bandit"),
            ("priced-water-filling", "water-filling", "foschini-miljanic"),
            ("learned-team", "learned"),
        ),
        tuned_presets=("dense",),
        tuned_settings=("cell_radius_m",),
        tuning_effort=1.75,  # a few episodes dominate a mean
        tunes_guests=False,
    ),
    single.IN_WATTS._replace(
        comparator=_LocalOptimum,
        other_seats=single.SUITE.task,
        score_notes=(
            "Score is each connection's loss divided by its nominal power, averaged; lower is better.",
            "A few episodes with strong interference dominate that mean, so the median is shown too.",
            "The worst outage is that of each episode's worst connection.",
        ),
        columns=("score", "median_score", *GAP_COLUMNS[1:], "outage", "worst_outage", "outages"),
        paper_column="worst_outage",
        curve_columns={"outage": ("outage", percent_text), "worst outage": ("worst_outage", percent_text)},
    ),
    Training(
        flat=_FLAT,
        algorithms=_ALGORITHMS,
        features=lambda seat, checkpoint: features_of(checkpoint) if checkpoint else GUIDED["priced"],
        untrained=lambda seat: single.untrained(seat, GUIDED["priced"]),
        rivals=("forecast-pricing", "metric-mxl", "water-filling", "learned", "uniform"),
        variations=tuple(own for varied in _VARIATIONS for own in (*_PLAIN, varied, *_PLAIN)),
    ),
    Ranking(
        cases=(
            Case("dense", {}),
            LONG_CASE,
            Case("4 connections", {"connections": 4}),
            Case("19 connections", {"connections": 19, "cells": 19}),
            Case("30 km/h", {"speed_kmh": 30.0}),
            Case("reports 4 frames late", {"feedback_delay_frames": 4}),
            Case("the paper's network, with prices", {"scenario": "mobile", "feedback": "prices"}),
        ),
        agents=("priced-water-filling", "metric-mxl", "forecast-pricing", "learned-team"),
        linked_agents=("central", "central:trend=0,margin=0.08"),
    ),
)
