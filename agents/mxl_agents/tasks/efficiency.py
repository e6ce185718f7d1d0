"""The efficiency task: its agents, comparator, measures and leaderboard. It has no learned policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mxl_agents.baselines.efficiency import Dinkelbach, EfficiencyMXL
from mxl_agents.comparator import Oracle
from mxl_agents.recipes import FLAT
from mxl_agents.suite import REFERENCE, Case, Column, Episode, Ranking, Roster, Scoring, Suite, Training
from mxl_agents.tunable import DISCOUNT, EXPONENT, STEP, Baseline, Parameter, ratios
from mxl_gym import Seat
from mxl_gym.support import Array

_OPENING = Parameter(1e-9, 1e9, ratios(0.03, 30, 4))
_TREND = Parameter(0, 2, (0, 0.5, 1))
_BASELINES = {
    "mxl-efficiency": Baseline(
        EfficiencyMXL,
        {
            "eta": STEP,
            "exponent": EXPONENT,
            "discount": DISCOUNT,
            "opening": _OPENING,
        },
        step="eta",
    ),
    "dinkelbach": Baseline(Dinkelbach, {"trend": _TREND, "opening": _OPENING}, most_tuning_episodes=128),
}
_REPLAY: dict[str, Any] = {
    "net_arch": {"pi": [16], "qf": [64, 64]},
    "replay_buffer_kwargs": {"centre": 0.0, "knee": 0.5, "scale": 6.0},
}
_FLAT = {
    # Rewards are in the hundreds, so the critic's gradient would crowd out the actor's.
    "ppo": FLAT["ppo"].but(
        learning_rate=2e-3,
        vf_coef=0.01,
        max_grad_norm=5.0,
        lone={"n_steps": 512, "n_epochs": 10, "log_std_init": -1.5, "weight_decay": 0.0},
        batch={"n_steps": 16, "batch_size": 512, "net_arch": [64, 64], "log_std_init": -1.0},
    ),
    "sac": FLAT["sac"].but(
        **_REPLAY, ent_coef=0.04, lone={"weight_decay": 5e-3}, batch={"weight_decay": 3e-3}
    ),
    "td3": FLAT["td3"].but(
        **_REPLAY,
        lone={"learning_starts": 2000},
        # The best power is close to silence, so its critic should fit recent actions and usual scores.
        batch={
            "buffer_size": 20_000,
            "weight_decay": 3e-3,
            "replay_buffer_kwargs": {"centre": 2.0, "knee": 1.0, "scale": 6.0},
        },
    ),
}
_MEASURES = {"share_of_oracle": Column("share of\noracle", "efficiency / oracle's", "{:.1%}".format)}


class _MostEfficient(Oracle):
    task = "efficiency"
    note = "The oracle, which sees each frame in advance, reaches {} Mbit/J."


def _measured(seat: Seat, means: Mapping[str, Array], episodes: list[Episode]) -> dict[str, Array]:
    return {
        "share_of_oracle": means["loss"] / np.where(means["oracle_loss"] < 0, means["oracle_loss"], np.nan)
    }


EFFICIENCY_AGENTS = tuple(_BASELINES)
SUITE = Suite(
    "efficiency",
    Roster(
        _BASELINES,
        agents=(*EFFICIENCY_AGENTS, REFERENCE, "uniform", "full-power", "random"),
        references=lambda world: ("mxl-efficiency", "mxl-bandit"),
        strongest=("dinkelbach", "mxl-efficiency"),
        featured=(("full-power",), ("uniform",)),
        tuned_presets=("mobile",),
    ),
    Scoring(
        comparator=_MostEfficient,
        measures=_MEASURES,
        measured=_measured,
        score_name="Mbit/J",
        loss_unit="nats/W",
        service="{share_of_oracle:.1%} of the oracle",
        score_notes=(
            "Mbit/J is the rate divided by circuit plus transmit power, averaged; higher is better.",
        ),
        aim_notes=(
            "Of the classical agents, only mxl-efficiency, dinkelbach, mxl, mxl-warm and gradient-descent "
            "pursue the efficiency.",
        ),
        columns=("score", "difference", "share_of_oracle", "power_w"),
        paper_column="share_of_oracle",
        curve_columns={"share of oracle": ("share_of_oracle", None)},
        curve_panels=("score", "share_of_oracle", "power_w"),
    ),
    Training(
        flat=_FLAT,
        reward_divisor=lambda world: float(world.task_object.score_divisor({})),
        rivals=("dinkelbach", "uniform"),
    ),
    Ranking(
        cases=(
            Case("default", {}),
            *(Case(f"circuits of {power_w:g} W", {"circuit_power_w": power_w}) for power_w in (0.01, 1.0)),
            Case("low SINR (connection 1)", {"focal": 1}),
            Case("30 km/h (connection 2)", {"focal": 2}),
            *(Case(name, {"scenario": name}) for name in ("static", "gradient-only", "delayed", "masked")),
        ),
        agents=(*EFFICIENCY_AGENTS, REFERENCE, "uniform"),
    ),
)
