"""The queue task: its agents, comparator, measures, training and leaderboard."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mxl_agents.baselines.opportunistic import Opportunistic
from mxl_agents.baselines.queueing import BacklogMXL, ConstantRate, EmptyQueue, MaxWeight
from mxl_agents.comparator import Comparator
from mxl_agents.learned.layout import GUIDED
from mxl_agents.learned.queueing import GuidedQueueAgent, is_guided
from mxl_agents.recipes import FLAT, Algorithm, Recipe
from mxl_agents.results.delays import MEAN_DELAY, TAIL_DELAY, Waits
from mxl_agents.suite import (
    GAP_COLUMNS,
    LONG_CASE,
    Case,
    Column,
    Episode,
    Ranking,
    Roster,
    Suite,
    Training,
    Variation,
    around,
)
from mxl_agents.tasks import single
from mxl_agents.tunable import EXPONENT, MARGIN, SMALL_MARGINS, SMOOTHING, STEP, Baseline, Parameter, ratios
from mxl_gym import Seat
from mxl_gym.control import queue_plan, spectrum
from mxl_gym.support import Array, Numbers

_WEIGHT = Parameter(0, 1e6, ratios(1e-3, 10, 16))
_STEEPNESS = Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.5, 2))
# These read the backlog.
_BASELINES = {
    "backlog-mxl": Baseline(
        BacklogMXL,
        {
            "weight": _WEIGHT,
            "steepness": _STEEPNESS,
            "eta": STEP,
            "exponent": EXPONENT,
            "response": Parameter(0, 10, (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4)),
        },
        step="eta",
    ),
    "max-weight": Baseline(
        MaxWeight,
        {
            "weight": _WEIGHT,
            "steepness": _STEEPNESS,
            "margin": MARGIN,
            "smoothing": SMOOTHING,
        },
    ),
    "opportunistic": Baseline(
        Opportunistic,
        {
            "weight": _WEIGHT._replace(ladder=ratios(0.003, 3, 24)),
            "steepness": _STEEPNESS,
            "sensitivity": Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)),
            "drain": Parameter(0, 1e6, (0, 0.2, 0.4, 0.6, 0.8, 1, 1.3, 2)),
            "margin": MARGIN._replace(ladder=(-0.03, 0, 0.03, 0.08, 0.2, 0.5)),
            "rush": Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.45)),
        },
    ),
    "constant-rate": Baseline(
        ConstantRate,
        {"rate": Parameter(0, 1e6, ratios(0.01, 10, 40)), "smoothing": SMOOTHING},
    ),
    "empty-queue": Baseline(
        EmptyQueue, {"margin": MARGIN._replace(ladder=SMALL_MARGINS), "smoothing": SMOOTHING}
    ),
}

# PPO on the one number that the queue task turns on: the water level.
_LEARNED = Recipe(
    steps=2_000_000,
    learning_rate=1e-3,
    envs=512,
    gamma=0.997,
    reward_scale=0.3,
    arguments={
        "n_steps": 32,
        "batch_size": 2048,
        "n_epochs": 4,
        "gae_lambda": 0.9,
        "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -1.2},
    },
)
_ALGORITHMS = {"learned-queue": Algorithm(_LEARNED, "reinforcement.QueueTrainer", can_vary=True)}
_REPLAY: dict[str, Any] = {
    "net_arch": {"pi": [16], "qf": [64, 64]},
    "tau": 0.03,
    "weight_decay": 3e-3,
    "replay_buffer_kwargs": {"centre": -0.5, "knee": 2.0, "scale": 3.0, "n_steps": 4},
}
_FLAT = {
    "ppo": FLAT["ppo"].but(
        log_std_init=-1.5,
        lone={"gamma": 0.85, "gae_lambda": 1.0, "learning_rate": 5e-4, "weight_decay": 0.0},
        batch={
            "gamma": 0.96,
            "gae_lambda": 0.9,
            "learning_rate": 2e-3,
            "batch_size": 512,
            "net_arch": [64, 64],
        },
    ),
    "sac": FLAT["sac"].but(**_REPLAY, gamma=0.99, ent_coef=0.1),
    "td3": FLAT["td3"].but(
        **_REPLAY,
        noise=0.4,
        lone={"gamma": 0.99, "learning_rate": 3e-3},
        # Unless its critic has met long backlogs first, its actor falls silent for good.
        batch={
            "gamma": 0.98,
            "learning_rate": 2e-3,
            "learning_starts": 25_600,
            "tau": 0.05,
            "weight_decay": 1e-2,
        },
    ),
}
_FIRST_LAYER = "weights/mlp_extractor.policy_net.0.weight"  # in its checkpoint
_MEASURES = {
    "delay_ms": MEAN_DELAY,
    "delay_p95_ms": TAIL_DELAY,
    "dropped_share": Column("dropped", "dropped share", "{:.2%}".format),
    "energy_j_per_bit": Column("energy\n(J/Mbit)", "energy (J/bit)", lambda energy: f"{1e6 * energy:.3g}"),
}


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else np.nan


def _episode_measures(seat: Seat, episode: dict[str, Array], power_w: float) -> dict[str, float]:
    assert seat.queue
    accepted_nats = episode["arrived_nats"] - episode["dropped_nats"]
    mean, tail = Waits.of(accepted_nats.cumsum(), episode["served_nats"].cumsum()).mean_and_tail()
    frame_ms = 1e3 * seat.queue.frame_duration_s
    served_bps = episode["served_nats"].mean() * seat.subcarrier_spacing_hz / np.log(2)
    return {
        "delay_ms": mean * frame_ms,
        "delay_p95_ms": tail * frame_ms,
        "dropped_share": _ratio(episode["dropped_nats"].sum(), episode["arrived_nats"].sum()),
        "energy_j_per_bit": _ratio(power_w, served_bps),
    }


class _Plan(Comparator):
    name = hindsight = "offline optimum"
    note = "The offline optimum, which knows all channels and arrivals in advance, scores {}."

    @classmethod
    def wants_channels(cls, best_fixed: bool) -> bool:
        return True  # it is quick

    def of_episodes(self, episodes: list[dict[str, Array]]) -> list[dict[str, Numbers]]:
        return list(map(self._of_episode, episodes))

    def _of_episode(self, episode: dict[str, Array]) -> dict[str, Numbers]:
        seat, channels = self.seat, episode["effective_channel"]
        assert seat.queue
        plan = queue_plan(
            spectrum(channels.conj().mT @ channels)[0],
            episode["arrived_nats"],
            tolerance=float(episode["tolerance"][-1]),
            holding_cost=seat.queue.holding_cost,
            buffer_nats=seat.queue.buffer_frames * seat.target_nats,
            max_power_w=seat.max_power_w,
            caps_w=seat.caps_w,
        )
        return {"oracle_loss": plan.loss, "oracle_power_w": plan.power_w}


def _measured(seat: Seat, means: Mapping[str, Array], episodes: list[Episode]) -> dict[str, Array]:
    found = [_episode_measures(seat, *pair) for pair in zip(episodes, means["power_w"], strict=True)]
    return {name: np.array([own[name] for own in found]) for name in _MEASURES}


def _features(seat: Seat, checkpoint: dict[str, Array] | None) -> str:
    is_plain = checkpoint and _FIRST_LAYER in checkpoint and not is_guided(checkpoint[_FIRST_LAYER].T)
    return "exact" if is_plain else GUIDED["exact"]


def _untrained(seat: Seat) -> GuidedQueueAgent:
    weights = {"weight_0": np.zeros((GuidedQueueAgent.feature_count, 1)), "bias_0": np.zeros(1)}
    return GuidedQueueAgent(seat, weights)


QUEUE_AGENTS = (*_BASELINES, "learned-queue")
SUITE = Suite(
    "queue",
    Roster(
        _BASELINES,
        shipped=("learned-queue",),
        agents=(*QUEUE_AGENTS, "uniform", "full-power", "random"),
        references=lambda world: ("backlog-mxl",),
        strongest=("opportunistic",),
        featured=(("uniform",), ("max-weight",), ("learned-queue",)),
        tuned_presets=("mobile",),
    ),
    single.IN_WATTS._replace(
        comparator=_Plan,
        measures=_MEASURES,
        measured=_measured,
        measures_field="queue",
        other_seats=single.SUITE.task,
        service="delay {delay_ms:.3g} ms, dropped {dropped_share:.1%}",
        score_notes=(
            "Score is the mean loss, with a penalty for the final backlog, divided by the nominal power; "
            "lower is better.",
        ),
        columns=(*GAP_COLUMNS, *_MEASURES),
        paper_column="delay_ms",
        frame_plots={"backlog": ("backlog_nats", "backlog (packets)")},
        curve_columns={
            "delay (ms)": ("delay_ms", None),
            "dropped": ("dropped_share", _MEASURES["dropped_share"].cell),
        },
        curve_note="Loss is power plus penalties for delay and overflow; an agent can save power by waiting.",
        curve_panels=("power_w", "relative_loss", "delay_ms"),
    ),
    Training(
        flat=_FLAT,
        reward_divisor=lambda world: "nominal_power_w",
        algorithms=_ALGORITHMS,
        features=_features,
        untrained=_untrained,
        rivals=("opportunistic", "max-weight", "constant-rate", "empty-queue"),
        variations=(
            Variation(),
            Variation({"load": around(0.3, 0.05)}),
            Variation({"load": around(0.9, 0.05)}),
            Variation({"load": around(0.45, 0.05)}, {"holding_cost": 1 / 20}),
            Variation({"load": around(0.75, 0.05)}, {"holding_cost": 1 / 300}),
            Variation(fixed={"focal": 1}),
            Variation(fixed={"focal": 2, "buffer_frames": 6}),
            Variation({"load": around(0.5, 0.05), "traffic": ["bursty"]}),
        ),
        unvaried=("arrivals",),
    ),
    Ranking(
        cases=(
            Case("default", {}),
            LONG_CASE,
            *(Case(f"load {load}", {"load": load}) for load in (0.3, 0.45, 0.75, 0.9)),
            Case("bursty", {"traffic": "bursty"}),
            Case("a buffer of 3 packets", {"buffer_frames": 3}),
            Case("low SINR (connection 1)", {"focal": 1}),
            Case("130 km/h (connection 3)", {"focal": 3}),
            *(Case(name, {"scenario": name}) for name in ("static", "delayed", "noisy", "rate-only")),
        ),
        agents=QUEUE_AGENTS,
    ),
)
