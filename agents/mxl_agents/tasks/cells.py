"""The cells task: its agents, measures, training and leaderboard. It has no comparator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mxl_agents.baselines.cells import CellMXL, CellPricing, ProportionalFair, RoundRobin, SoftReuse
from mxl_agents.learned.cell_network import LearnedCells, initial_cell_weights
from mxl_agents.recipes import FLAT, Algorithm, Recipe
from mxl_agents.suite import Case, Column, Episode, Ranking, Roster, Scoring, Suite, Training, Variation
from mxl_agents.tunable import Baseline, Parameter, ratios
from mxl_gym import Seat, World
from mxl_gym.support import Array


def _picking_users(world: World) -> dict[str, Any]:
    service = world.connections[0].service
    return {"control": "schedule"} if service and service.control == "power" else {}


def _link_ladders(world: World) -> Mapping[str, tuple[float, ...]]:
    service = world.connections[0].service
    return _LINK_LADDERS if service and service.link == "mcs" else {}


_LINK_LADDERS = {
    "target_bler": (0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4),
    "outer_step_db": (0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1, 1.5, 2),
}
_COUNT = Parameter(1, 1_000_000)
_MARGIN_DB = Parameter(-30, 30, (-6, -4, -2, -1, 0, 1, 2, 3, 4, 6, 8, 11))
_PRESSURE = Parameter(
    0, 4, (0, 0.15, 0.3, 0.4, 0.5, 0.6, 0.75, 1, 1.25), lambda world: bool(world.task_object.score_variant)
)
_BASELINES = {
    "round-robin": Baseline(RoundRobin, {}, own_settings=_picking_users),
    "proportional-fair": Baseline(ProportionalFair, {}),
    "soft-reuse": Baseline(
        SoftReuse,
        {
            "low": Parameter(0, 1, (0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.35, 0.6, 1)),
            "colours": Parameter(1, 10_000, (2, 3, 4, 5, 6, 7, 8)),
        },
    ),
    "mxl-cells": Baseline(
        CellMXL,
        {
            "eta": Parameter(0, 1e6, ratios(0.1, 30, 4)),
            "discount": Parameter(0, 1, (0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 1)),
            "quiet": Parameter(-50, 50, (-4, -2, 0, 2, 4, 6, 9)),
            "margin_db": _MARGIN_DB,
            "iterations": _COUNT,
            "pressure": _PRESSURE,
        },
        most_tuning_episodes=32,
    ),
    "cell-pricing": Baseline(
        CellPricing,
        {"margin_db": _MARGIN_DB, "starts": _COUNT, "iterations": _COUNT, "pressure": _PRESSURE},
    ),
}

_MEASURES = {
    "percentile_5_mbps": Column("5th perc.\n(Mbit/s)", "5th percentile (Mbit/s)", has_interval=True),
    "jain_index": Column("Jain's\nindex", "Jain's index", has_interval=True),
    "sum_mbps": Column("sum\n(Mbit/s)", "sum throughput (Mbit/s)", "{:.1f}".format, has_interval=True),
    "block_errors": Column("failed\nblocks", "share of failed blocks", "{:.1%}".format),
}


def _mbps(losses: Array, divisors: Array, frames: Array) -> Array:
    """The throughputs (E, U) whose frames have these mean `losses`."""
    return np.expm1(-losses * frames[:, None]) / (-divisors * frames[:, None])


def _geometric_means(losses: Array, divisors: Array, frames: Array) -> Array:
    return _mbps(losses.mean(axis=1, keepdims=True), divisors[:, :1], frames)[:, 0]


def _measured(seat: Seat, means: Mapping[str, Array], episodes: list[Episode]) -> dict[str, Array]:
    mbps = np.array([episode["throughput_bps"].mean(axis=0) for episode in episodes]) / 1e6
    blocks = np.array([np.count_nonzero(episode["mcs"] >= 0) for episode in episodes])
    failed = np.array(
        [np.count_nonzero((episode["mcs"] >= 0) & ~episode["acknowledged"]) for episode in episodes]
    )
    squares = mbps.shape[1] * (mbps**2).sum(axis=1)
    return {
        "percentile_5_mbps": np.percentile(mbps, 5, axis=1),
        "jain_index": mbps.sum(axis=1) ** 2 / np.where(squares > 0, squares, np.nan),
        "sum_mbps": mbps.sum(axis=1),
        "block_errors": failed / np.where(blocks > 0, blocks, np.nan),
    }


_REPLAY: dict[str, Any] = {
    "buffer_size": 20_000,  # an observation holds every link
    "replay_buffer_kwargs": {"centre": 0.0, "knee": 1.0, "scale": 10.0},
}
_FLAT = {
    "ppo": FLAT["ppo"].but(
        block_scale=1.0, log_std_init=0.0, net_arch=[64, 64], batch={"learning_rate": 2e-3}
    ),
    "sac": FLAT["sac"].but(block_scale=1.0, **_REPLAY),
    "td3": FLAT["td3"].but(block_scale=1.0, **_REPLAY),
}

_POLICY = "learned-cells"
_LEARNED = Recipe(steps=240_000, learning_rate=1e-2, envs=8, arguments={"batch_size": 32, "reuse": 2})
_DRAWN = {"speed_kmh": {"low": 10, "high": 35}}
# With `--varied`, batches of episodes take turns among these.
_VARIATIONS = (
    Variation(),
    Variation(_DRAWN),
    Variation(),
    Variation(fixed={"cells": 19}),
    Variation(),
    Variation(_DRAWN, {"users_per_cell": 6}),
)

CELL_AGENTS = (*_BASELINES, _POLICY)
SUITE = Suite(
    "cells",
    Roster(
        _BASELINES,
        shipped=(_POLICY,),
        agents=CELL_AGENTS,
        references=lambda world: ("mxl-cells",),
        strongest=("cell-pricing",),
        featured=(("round-robin",), ("proportional-fair",), (_POLICY,)),
        tuned_presets=("cells", "handover"),
        setting_ladders=_link_ladders,
    ),
    Scoring(
        measures=_MEASURES,
        measured=_measured,
        scores=_geometric_means,
        score_name="Mbit/s",
        headroom=0.2,
        service="5th percentile {percentile_5_mbps:.3g} Mbit/s, sum {sum_mbps:.3g} Mbit/s",
        score_notes=(
            "Mbit/s is the geometric mean of the users' throughputs; higher is better. It and the other "
            "measures are found in each episode, and then averaged.",
        ),
        aim_notes=(),
        columns=("score", "difference", *_MEASURES),
        paper_column="percentile_5_mbps",
        user_plots={"throughput": (_mbps, "throughput (Mbit/s)")},
        curve_columns={
            "5th percentile": ("percentile_5_mbps", None),
            "Jain's index": ("jain_index", None),
            "sum": ("sum_mbps", None),
        },
        curve_panels=("score", "percentile_5_mbps"),
    ),
    Training(
        flat=_FLAT,
        reward_divisor=lambda world: 1 / world.episode_frames,  # a late frame then earns about 1
        algorithms={_POLICY: Algorithm(_LEARNED, "cells.trainer", can_vary=True, has_gamma=False)},
        untrained=lambda cells: LearnedCells(cells, initial_cell_weights(np.random.default_rng(0))),
        is_central=True,
        rivals=("proportional-fair", "cell-pricing"),
        variations=_VARIATIONS,
    ),
    Ranking(
        cases=(
            Case("default", {}),
            Case("30 km/h", {"speed_kmh": 30}),
            Case("19 cells", {"cells": 19}),
            Case("19 cells, 30 km/h", {"cells": 19, "speed_kmh": 30}),
            Case("57 cells", {"cells": 19, "sectors": 3}),
            Case("the last report", {"csi": "last"}),
            Case("the current channel", {"csi": "current"}),
            Case("Shannon rates", {"link": "shannon"}),
            Case("schedules", {"control": "schedule"}),
            Case("handover", {"scenario": "handover"}),
            Case("4 antennas", {"tx_antennas": 4}),
            Case("4 antennas, covariances", {"tx_antennas": 4, "control": "covariances"}),
        ),
        yardstick="proportional-fair",
    ),
)
