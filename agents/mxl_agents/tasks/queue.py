"""The queue task: its agents, comparator, measures, training and leaderboard."""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from mxl_agents.agent import Agent
from mxl_agents.baselines import ladders
from mxl_agents.baselines.opportunistic import Opportunistic
from mxl_agents.baselines.parameters import Baseline, Parameter
from mxl_agents.baselines.queueing import BacklogMXL, ConstantRate, EmptyQueue, MaxWeight
from mxl_agents.comparator import Comparator
from mxl_agents.learned.guided_queueing import GuidedQueueAgent, is_guided
from mxl_agents.learned.layout import GUIDED
from mxl_agents.result import Result
from mxl_agents.suite import GAP_COLUMNS, LONG_CASE, UNTRAINED, Case, Column, Suite
from mxl_agents.tasks import single
from mxl_agents.training.recipes import FLAT, Algorithm, Recipe
from mxl_gym import Scenario, Seat, World, build_world
from mxl_gym.control import queue_plan, spectrum
from mxl_gym.support import Array, Numbers

if TYPE_CHECKING:
    from mxl_agents.reports.comparison import Setup
    from mxl_agents.study.leaderboard import Leaderboard

_WEIGHT = Parameter(0, 1e6, ladders.ratios(1e-3, 10, 16))
_STEEPNESS = Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.5, 2))
# These read the backlog.
_BASELINES = {
    "backlog-mxl": Baseline(
        BacklogMXL,
        {
            "weight": _WEIGHT,
            "steepness": _STEEPNESS,
            "eta": ladders.STEP,
            "exponent": ladders.EXPONENT,
            "response": Parameter(0, 10, (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4)),
        },
        step="eta",
    ),
    "max-weight": Baseline(
        MaxWeight,
        {
            "weight": _WEIGHT,
            "steepness": _STEEPNESS,
            "margin": ladders.MARGIN,
            "smoothing": ladders.SMOOTHING,
        },
    ),
    "opportunistic": Baseline(
        Opportunistic,
        {
            "weight": _WEIGHT._replace(ladder=ladders.ratios(0.003, 3, 24)),
            "steepness": _STEEPNESS,
            "sensitivity": Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)),
            "drain": Parameter(0, 1e6, (0, 0.2, 0.4, 0.6, 0.8, 1, 1.3, 2)),
            "margin": ladders.MARGIN._replace(ladder=(-0.03, 0, 0.03, 0.08, 0.2, 0.5)),
            "rush": Parameter(0, 10, (0, 0.1, 0.2, 0.3, 0.45)),
        },
    ),
    "constant-rate": Baseline(
        ConstantRate,
        {"rate": Parameter(0, 1e6, ladders.ratios(0.01, 10, 40)), "smoothing": ladders.SMOOTHING},
    ),
    "empty-queue": Baseline(
        EmptyQueue, {"margin": ladders.MARGIN._replace(ladder=ladders.SMALL), "smoothing": ladders.SMOOTHING}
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
_TAIL_SHARE = 0.95
_HOLDING_COSTS = (0.001, 0.005, 0.0125, 0.04, 0.12)  # along the curve of power against delay
_INTRODUCTION = """\
[The queue task](queue.md) describes the agents. `untrained` is `learned-queue` before any training.
"""
_CASES_KEY = """\
The last column is the score of `learned-queue` minus the best baseline's. A dash means that the agent cannot
play with that feedback.
"""
_CURVE_SECTION = """\
## Power against delay

From `vary` with `holding_cost` at {}, and the baselines tuned
for each. The upper bands are wide because drops differ. The lower panel divides each episode's loss by that
of the reference agent.

![Mean power, and loss over the reference's, against mean delay](<{}>)
"""


def _delay_text(delay_ms: float) -> str:
    return f"{delay_ms:.{1 if delay_ms >= 10 else 2}f}"


_MEASURES = {
    "delay_ms": Column("delay\n(ms)", "mean delay (ms)", _delay_text),
    "delay_p95_ms": Column("95th perc.\n(ms)", "95th percentile of delay (ms)", _delay_text),
    "dropped_share": Column("dropped", "dropped share", "{:.2%}".format),
    "energy_j_per_bit": Column("energy\n(J/Mbit)", "energy (J/bit)", lambda energy: f"{1e6 * energy:.3g}"),
}


def delay_frames(accepted_nats: Array, served_nats: Array) -> tuple[float, float]:
    """The mean and the 95th percentile of how long a nat waits, first in, first out.

    Both arguments are (frames,). What is left at the end counts as sent in the next frame, so that stalling
    does not hide it.
    """
    entered, left = accepted_nats.cumsum(), served_nats.cumsum()
    if not entered[-1] > 0:
        return np.nan, np.nan
    # Between two edges, all nats entered in one frame and left in one frame.
    edges = np.unique(np.concatenate([[0.0], entered, np.minimum(left, entered[-1])]))
    middles, shares = (edges[:-1] + edges[1:]) / 2, np.diff(edges) / entered[-1]
    waits = np.searchsorted(left, middles) - np.searchsorted(entered, middles)
    order = np.argsort(waits)
    return float(shares @ waits), float(waits[order][np.searchsorted(shares[order].cumsum(), _TAIL_SHARE)])


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else np.nan


def _episode_measures(seat: Seat, episode: dict[str, Array], power_w: float) -> dict[str, float]:
    assert seat.queue
    mean, tail = delay_frames(episode["arrived_nats"] - episode["dropped_nats"], episode["served_nats"])
    frame_ms = 1e3 * seat.queue.frame_duration_s
    served_bps = episode["served_nats"].mean() * seat.subcarrier_spacing_hz / np.log(2)
    return {
        "delay_ms": mean * frame_ms,
        "delay_p95_ms": tail * frame_ms,
        "dropped_share": _ratio(episode["dropped_nats"].sum(), episode["arrived_nats"].sum()),
        "energy_j_per_bit": _ratio(power_w, served_bps),
    }


@cache
def _default_world() -> World:
    """Kept, because building one samples drops to check its load."""
    return build_world(task=SUITE.task)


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


class QueueSuite(single.PowerSuite):
    baselines, shipped, guests = _BASELINES, ("learned-queue",), ("uniform", "full-power", "random")
    strongest, tuned_case = ("opportunistic",), "mobile/queue"

    comparator, measures = _Plan, _MEASURES
    columns, paper_column = (*GAP_COLUMNS, *_MEASURES), "delay_ms"
    curve_panels = ("power_w", "relative_loss", "delay_ms")
    score_notes = (
        "Score is the mean loss, with a penalty for the final backlog, divided by the nominal power; "
        "lower is better.",
    )

    algorithms, flat = _ALGORITHMS, _FLAT
    looks_ahead = True
    rivals = ("opportunistic", "max-weight", "constant-rate", "empty-queue")
    variations = (
        {},
        {"load": 0.3},
        {"load": 0.9},
        {"load": 0.45, "holding_cost": 1 / 20},
        {"load": 0.75, "holding_cost": 1 / 300},
        {"focal": 1},
        {"focal": 2, "buffer_frames": 6},
        {"load": 0.5, "traffic": "bursty"},
    )

    cases = (
        Case("default", {}),
        LONG_CASE,
        *(Case(f"load {load}", {"load": load}) for load in (0.3, 0.45, 0.75, 0.9)),
        Case("bursty", {"traffic": "bursty"}),
        Case("a buffer of 3 packets", {"buffer_frames": 3}),
        Case("low SINR (connection 1)", {"focal": 1}),
        Case("130 km/h (connection 3)", {"focal": 3}),
        *(Case(name, {"scenario": name}) for name in ("static", "delayed", "noisy", "rate-only")),
    )
    board_introduction = _INTRODUCTION
    board_agents = (*baselines, *shipped)

    def reference(self, world: World) -> tuple[str, ...]:
        return ("backlog-mxl",)

    def is_tuned_for(self, world: World, is_preset: bool) -> bool:
        """Also where a default is spelled out, as in load=0.6."""
        changed = world.settings.changed()
        return (
            isinstance(world.settings, Scenario)
            and changed.pop("traffic", "poisson") == "poisson"
            and changed.keys() <= {"load", "buffer_frames", "holding_cost"}
            and world.queue == _default_world().queue
        )

    def for_seat(self, seat: Seat) -> Suite:
        return self if seat.queue else single.SUITE

    def measured(self, result: Result, seat: Seat, episodes: list[dict[str, Array]]) -> dict[str, Array]:
        found = [_episode_measures(seat, *pair) for pair in zip(episodes, result.power_w, strict=True)]
        return {name: np.array([own[name] for own in found]) for name in _MEASURES}

    def with_measures(self, result: Result, own: dict[str, Array]) -> Result:
        return replace(result, queue=own)

    def setup_notes(self, setup: "Setup") -> list[str]:
        is_assumed = not setup.settings.get("frame_duration_s")  # in results stored up to release 0.3
        return ["Delays take the trace's frames to be 5 ms apart; if not, set frame_duration_s."] * is_assumed

    def loss_note(self, setup: "Setup") -> str:
        return "Loss is power plus penalties for delay and overflow; an agent can save power by waiting."

    def service_text(self, result: Result) -> str:
        delay_ms, dropped = (result.estimate_of(name).mean for name in ("delay_ms", "dropped_share"))
        return f"delay {delay_ms:.3g} ms, dropped {dropped:.1%}"

    def service_cells(self, result: Result) -> dict[str, str]:
        dropped = _MEASURES["dropped_share"].cell(result.estimate_of("dropped_share").mean)
        return {"delay (ms)": result.estimate_of("delay_ms").text(), "dropped": dropped}

    def features(self, seat: Seat, checkpoint: dict[str, Array] | None = None) -> str:
        is_plain = (
            checkpoint is not None
            and _FIRST_LAYER in checkpoint
            and not is_guided(checkpoint[_FIRST_LAYER].T)
        )
        return "exact" if is_plain else GUIDED["exact"]

    def untrained(self, seat: Seat) -> Agent:
        weights = {"weight_0": np.zeros((GuidedQueueAgent.feature_count, 1)), "bias_0": np.zeros(1)}
        return GuidedQueueAgent(seat, weights)

    def policy_label(self, description: dict[str, Any]) -> str:
        return f"{description['algorithm']}, gamma {description.get('gamma', 0):g}"

    def board_sections(self, board: "Leaderboard") -> list[str]:
        curves, figure = board.varied("holding_cost", _HOLDING_COSTS), board.figure_path("delay")
        curves.plot(figure, ("power_w", "relative_loss"), against="delay_ms")
        lead = {"learning's difference": board.lead(self.shipped[0])}
        return [
            f"## Every case\n\n{_CASES_KEY}{board.LEAD_KEY}\n",
            board.table(board.scores((*self.board_agents, UNTRAINED)) | board.oracle | lead),
            _CURVE_SECTION.format(", ".join(map(str, _HOLDING_COSTS)), figure.name),
        ]


SUITE = QueueSuite("queue")
QUEUE_AGENTS = SUITE.board_agents
