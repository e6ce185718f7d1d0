"""The sum-rate task: its agents, measures, training and leaderboard. It has no comparator."""

import math
from typing import Any

import numpy as np

from mxl_agents.baselines.precoders import MMSE, ZeroForcing
from mxl_agents.baselines.sum_rate import (
    WMMSE,
    ForecastAscent,
    FractionalProgramming,
    Greedy,
    LinkAgent,
    SumRateMXL,
    has_scalar_links,
)
from mxl_agents.learned.graph_agent import GraphAgent
from mxl_agents.learned.graph_network import initial_graph_weights
from mxl_agents.learned.unfolded import UnfoldedAgent, initial_step_weights
from mxl_agents.recipes import FLAT, Algorithm, Recipe
from mxl_agents.suite import Case, Column, Ranking, Roster, Scoring, Suite, Training, Variation
from mxl_agents.tunable import Baseline, Parameter, ratios
from mxl_gym import Team
from mxl_gym.support import Array

_POLICY = "learned-sum-rate"
_ITERATIONS, _STARTS = Parameter(1, 1_000_000), Parameter(1, 10_000)
_BASELINES = {
    "wmmse": Baseline(WMMSE, {"iterations": _ITERATIONS, "starts": _STARTS}),
    "fractional-programming": Baseline(FractionalProgramming, {"iterations": _ITERATIONS}),
    "forecast-ascent": Baseline(ForecastAscent, {"iterations": _ITERATIONS, "starts": _STARTS}),
    "greedy": Baseline(Greedy, {}),
    "mxl-sum-rate": Baseline(
        SumRateMXL,
        {
            "eta": Parameter(0, 1e6, ratios(0.1, 30, 4)),
            "discount": Parameter(0, 1, (0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 1)),
            "quiet": Parameter(-50, 50, (0, 2, 4, 6, 9, 12)),
            "iterations": _ITERATIONS,
        },
        most_tuning_episodes=16,
    ),
    "zero-forcing": Baseline(ZeroForcing, {}),
    "mmse": Baseline(MMSE, {}),
}
_LEARNED = Recipe(steps=600_000, learning_rate=3e-3, envs=64, arguments={"batch_work": 4000})
_ALGORITHMS = {_POLICY: Algorithm(_LEARNED, "unfolded.trainer", can_vary=True, has_gamma=False)}


def _ramp(count: int) -> list[float]:
    return np.linspace(0.05, 2, count).tolist()


# With `--varied`, updates take turns among the scenario itself and these, which are whole scenarios.
_VARIATIONS = (
    Variation(),
    Variation(fixed={"scenario": "downlink"}),
    Variation(fixed={"scenario": "d2d"}),
    Variation(fixed={"scenario": "gaussian-ic", "weights": _ramp(10)}),
    Variation(fixed={"scenario": "downlink", "csi": "last"}),
    Variation(fixed={"scenario": "d2d", "weights": _ramp(50)}),
    Variation(fixed={"scenario": "gaussian-ic"}),
    Variation(fixed={"scenario": "dense"}),
)
_FOUR_TO_ONE = {"connections": 4, "tx_antennas": 4, "rx_antennas": 1}
_STATIONS = {
    "layout": "downlink",
    "users_per_cell": 4,
    "tx_antennas": 4,
    "rx_antennas": 1,
    "station_power_w": 1.0,
}
_MATRIX_VARIATIONS = (
    Variation(),
    Variation(fixed={"scenario": "dense", **_STATIONS, "cells": 3}),
    Variation(),
    Variation(fixed={"scenario": "dense", **_FOUR_TO_ONE, "weights": _ramp(4)}),
    Variation(),
    Variation(fixed={"scenario": "dense", "tx_antennas": 1, "rx_antennas": 1}),
    Variation(),
    Variation(fixed={"scenario": "mobile", "cells": 1, "users_per_cell": 4, "decoding": "successive"}),
)
_REPLAY: dict[str, Any] = {
    "buffer_size": 20_000,  # an observation holds every link
    # The presets' scores differ a hundredfold, so the critic learns their logarithm.
    "replay_buffer_kwargs": {"centre": 0.0, "knee": 1.0, "scale": 10.0},
}
_FLAT = {
    # Rewards may be in the hundreds, so the critic's gradient would crowd out the actor's.
    "ppo": FLAT["ppo"].but(vf_coef=0.01, max_grad_norm=5.0, log_std_init=-0.5),
    "sac": FLAT["sac"].but(**_REPLAY),
    "td3": FLAT["td3"].but(**_REPLAY),
}
_MEASURES = {"per_link": Column("bit/s/Hz\na link", "bit/s/Hz a link")}

_ASCENTS = ("wmmse:starts=10", "forecast-ascent", "forecast-ascent:starts=10")
_SIMPLE = ("greedy", "mxl-sum-rate", "zero-forcing", "mmse", "full-power")


def _features(team: Team, checkpoint: dict[str, Array] | None) -> str:
    is_graph = "network/momentum" not in checkpoint if checkpoint else has_scalar_links(team)
    return "graph" if is_graph else "unfolded"


def _untrained(team: Team) -> LinkAgent:
    if has_scalar_links(team):
        return GraphAgent(team, initial_graph_weights(np.random.default_rng(0)))
    return UnfoldedAgent(team, initial_step_weights())


SUM_RATE_AGENTS = (*_BASELINES, _POLICY)
SUITE = Suite(
    "sum-rate",
    Roster(
        _BASELINES,
        shipped=(_POLICY,),
        agents=(*SUM_RATE_AGENTS, "full-power", "random"),
        references=lambda world: ("forecast-ascent",),
        strongest=("forecast-ascent",),
        featured=(("full-power",), ("mxl-sum-rate",), ("wmmse",), (_POLICY,)),
        tuned_presets=("dense", "gaussian-ic", "downlink", "d2d"),
    ),
    Scoring(
        measures=_MEASURES,
        measured=lambda seat, means, episodes: {"per_link": means["score"] / len(seat.network_tx_antennas)},
        score_name="bit/s/Hz",
        loss_unit="nats",
        headroom=0.05,
        service="{per_link:.3f} a link",
        score_notes=(
            "bit/s/Hz is the weighted sum rate, as a mean over the subcarriers; higher is better. "
            "Power is that of one link.",
        ),
        aim_notes=(),
        columns=("score", "difference", "per_link", "power_w"),
        paper_column="per_link",
        curve_columns={"bit/s/Hz a link": ("per_link", None)},
    ),
    Training(
        flat=_FLAT,
        reward_divisor=lambda world: world.shape.subcarriers * math.log(2),
        algorithms=_ALGORITHMS,
        features=_features,
        untrained=_untrained,
        is_central=True,
        rivals=("wmmse", "forecast-ascent", "greedy", "full-power"),
        variations=_VARIATIONS,
        variations_by_features={"unfolded": _MATRIX_VARIATIONS},
    ),
    Ranking(
        cases=(
            Case("dense", {}),
            Case("dense, late", {"csi": "last"}),
            Case("dense, 4 connections, 4 antennas to 1", _FOUR_TO_ONE),
            Case("7 stations, 28 users, 10 frames", _STATIONS | {"wrap_around": True, "episode_frames": 10}),
            Case("gaussian-ic", {"scenario": "gaussian-ic"}),
            Case("gaussian-ic, 20 links", {"scenario": "gaussian-ic", "connections": 20}),
            Case("gaussian-ic, weights 1 to 10", {"scenario": "gaussian-ic", "weights": list(range(1, 11))}),
            Case("downlink", {"scenario": "downlink"}),
            Case("downlink, 80 links", {"scenario": "downlink", "connections": 80}),
            Case("downlink, late", {"scenario": "downlink", "csi": "last"}),
            Case("d2d", {"scenario": "d2d"}),
            Case("d2d, 100 links", {"scenario": "d2d", "connections": 100}),
        ),
        agents=("wmmse", *_ASCENTS, *_SIMPLE, _POLICY),
        yardstick="wmmse",
    ),
)
