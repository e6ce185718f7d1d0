"""How a task is played, measured, reported and trained. Each file in `tasks/` has one such `Suite`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from mxl_agents.agent import Agent
from mxl_agents.comparator import Comparator
from mxl_agents.support.numbers import number_text, percent_text
from mxl_gym import Seat, World
from mxl_gym.support import Array

if TYPE_CHECKING:
    from mxl_agents.baselines.parameters import Baseline
    from mxl_agents.reports.comparison import Setup
    from mxl_agents.result import Result
    from mxl_agents.study.leaderboard import Leaderboard
    from mxl_agents.training.recipes import Algorithm, FlatRecipes

REFERENCE = "mxl-warm"
UNTRAINED = "untrained"  # on a leaderboard, the task's learned policy before any training
GAP_COLUMNS = ("score", "difference", "gap_closed", "power_over_nominal")  # first, where there is an oracle
_NONE: Mapping[str, Any] = MappingProxyType({})


class Column(NamedTuple):
    """How a measure is shown."""

    heading: str
    label: str  # of an axis
    text: Callable[[float], str] = number_text

    def cell(self, value: float) -> str:
        return "-" if math.isnan(value) else self.text(value)


class Case(NamedTuple):
    """A row of a leaderboard."""

    title: str
    settings: dict[str, Any]


# So long that neither a quiet first frame nor draining a queue before the end gains anything.
LONG_CASE = Case("2,000 frames", {"episode_frames": 2000})


class Suite:
    """As it stands, that of a user's task: it has no comparator and no stored parameters."""

    # Who plays.
    baselines: Mapping[str, "Baseline"] = _NONE  # its own
    shipped: tuple[str, ...] = ()  # its own learned policies
    guests: tuple[str, ...] = (
        REFERENCE,
        "gradient-descent",
        "water-filling",
        "uniform",
        "full-power",
        "random",
    )
    strongest: tuple[str, ...] = ()  # the first that can play with a given feedback is the strongest for it
    tuned_case = ""  # in tuned.json
    tuned_presets: tuple[str, ...] = ()  # further ones with cases of their own there, as "preset/task"
    tunes_guests = True  # even where `is_tuned_for` holds

    # What is measured and reported.
    comparator = Comparator
    measures: Mapping[str, Column] = _NONE  # its own, for each episode
    columns: tuple[str, ...] = ("score", "difference", "power_w", "rate_over_target", "outage")
    paper_column = "power_w"  # with the score and the difference, it fits one column of a paper
    curve_panels: tuple[str, ...] = ("score", "power_w")  # of `vary`; the first is its default measure
    headroom = 0.5  # without an oracle, figures leave room for a score better by this share
    score_name, loss_unit = "score", ""
    score_notes: tuple[str, ...] = ()

    # How it is trained.
    algorithms: Mapping[str, "Algorithm"] = _NONE  # its own
    has_central_policy = False  # their policy plays the whole team, and not each seat
    rewards: tuple[str, ...] = ("score",)  # of the Stable-Baselines3 interface; training uses the first
    flat: Mapping[str, "FlatRecipes"] = _NONE  # of ppo, sac and td3, where they are not the usual ones
    looks_ahead: bool | None = None  # whether an action matters to later frames; None if that is unknown
    rivals: tuple[str, ...] = ("water-filling", "uniform")  # in a run's last table
    variations: Sequence[dict[str, Any]] = ()  # with `--varied`, batches of episodes take turns among these
    feedback_variations: Sequence[dict[str, Any]] = ()  # and a policy that infers the channel among these

    # Its leaderboard.
    cases: Sequence[Case] = (Case("default", {}),)  # the first is the default environment
    board_introduction = ""

    def __init__(self, task: str) -> None:
        self.task = task

    @property
    def agents(self) -> tuple[str, ...]:
        """Those that a comparison plays where none is named."""
        return (*self.baselines, *self.shipped, *self.guests)

    @property
    def board_agents(self) -> tuple[str, ...]:
        """Those that play every case of its leaderboard."""
        return self.agents

    def reference(self, world: World) -> tuple[str, ...]:
        """The first of these that can play is the agent that the others are paired with."""
        return REFERENCE, "mxl-bandit"

    def is_tuned_for(self, world: World, is_preset: bool) -> bool:
        """Whether the stored parameters are for just this case. `is_preset` is of its `Scenario` alone."""
        return False

    def tuned_case_suits(self, world: World) -> bool:
        """Whether the parameters of `tuned_case` are a better guess here than the nearest preset's."""
        return True

    def for_seat(self, seat: Seat) -> "Suite":
        """What measures this connection by itself."""
        return self

    def measured(self, result: "Result", seat: Seat, episodes: list[dict[str, Array]]) -> dict[str, Array]:
        """Its `measures`, (E,). Each of the `episodes` holds its frames' `Task.info_keys`."""
        return {}

    def with_measures(self, result: "Result", own: dict[str, Array]) -> "Result":
        """The `result` with the values of its `measures`."""
        return replace(result, measures=own | (result.measures or {}) or None)

    def aim_notes(self, world: World) -> list[str]:
        """What a comparison must say of the loss that the built-in agents pursue."""
        if world.task_object.has_slopes:
            return [
                "mxl, mxl-warm and gradient-descent follow the gradient of this task's loss. "
                "The other classical agents pursue the paper's loss."
            ]
        return [
            "The classical agents pursue the paper's loss; give the task slopes for MXL to pursue its own."
        ]

    def setup_notes(self, setup: "Setup") -> list[str]:
        """What a table must say of these settings."""
        return []

    def score_notes_for(self, result: "Result") -> tuple[str, ...]:
        of_what = "loss; lower" if result.sign > 0 else "reward; higher"
        return self.score_notes or (f"Score is the mean of the task's {of_what} is better.",)

    def loss_note(self, setup: "Setup") -> str | None:
        """Under the table of `vary`, in place of the score's."""
        return None

    def service_text(self, result: "Result") -> str:
        """How well an agent served, in a few words."""
        return f"rate / target {number_text(result.rate_ratio.mean())}, outage {result.outage.mean():.0%}"

    def service_cells(self, result: "Result") -> dict[str, str]:
        """Likewise in the table of `vary`, by the columns' headings."""
        return {"outage": percent_text(result.outage.mean())}

    def reward_divisor(self, world: World) -> str | float:
        """What brings its reward to the size of its score: a number, or a key of a step's `info`."""
        return 1.0

    def features(self, seat: Seat, checkpoint: dict[str, Array] | None = None) -> str:
        """What its own `algorithms` show their network: in a new run, or in one that has this checkpoint."""
        return ""

    def untrained(self, seat: Any) -> Agent:
        """The policy of its own `algorithms` with its first weights, for a `Seat`, or if central a `Team`."""
        raise NotImplementedError

    def board_extras(self, world: World) -> dict[str, Any]:
        """More agents for the `world` of its leaderboard's first case, by label."""
        return {}

    def policy_label(self, description: dict[str, Any]) -> str:
        """On its leaderboard, of a stored policy that does not ship."""
        return description["algorithm"]

    def policy_case(self, arrays: dict[str, Array]) -> Case | None:
        """Where its leaderboard plays a stored policy, unless in the default environment."""
        return None

    def board_sections(self, board: "Leaderboard") -> list[str]:
        """Its leaderboard after the first case's table, in Markdown."""
        table = board.table(
            board.scores(self.board_agents, is_best_bold=True) | board.oracle | board.episodes
        )
        return [f"## Every case\n\n{board.scores_key}\n{table}"]


SUITES: dict[str, Suite] = {}  # by their tasks' names


def suite_of(task: World | str) -> Suite:
    name = task if isinstance(task, str) else task.task
    return SUITES.get(name) or Suite(name)
