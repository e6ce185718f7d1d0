"""How a task is played, measured, trained and ranked, as data. Each file in `tasks/` has one `Suite`.

The defaults are those of a user's task, which has no comparator and no stored parameters.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from mxl_agents.comparator import Comparator
from mxl_agents.recipes import FLAT, Algorithm, FlatRecipes
from mxl_agents.support.terminal import number_text, percent_text
from mxl_agents.tunable import Baseline
from mxl_gym import DEFAULT_TASK, Seat, Team, World, build_world, registered_tasks, seat_of, team_of
from mxl_gym.support import Array

REFERENCE = "mxl-warm"
ALL_AGENTS = "all"  # in a list of agents, every built-in one of the task
UNTRAINED = "untrained"  # on a leaderboard, the task's learned policy before any training
GAP_COLUMNS = ("score", "difference", "gap_closed", "power_over_nominal")  # first, where there is an oracle
_NONE: Mapping[str, Any] = MappingProxyType({})
# From the connections' mean losses (E, U), their `Result.divisors` and the episodes' frames (E,).
OfLosses = Callable[[Array, Array, Array], Array]
Episode = dict[str, Array]  # a task's `info_keys` in each of its frames


class Column(NamedTuple):
    """How a measure is shown."""

    heading: str
    label: str  # of an axis
    text: Callable[[float], str] = number_text
    has_interval: bool = False

    def cell(self, value: float, half_width: float = math.nan) -> str:
        return (
            "-" if math.isnan(value) else self.text(value) + f" ± {self.text(half_width)}" * (half_width >= 0)
        )


class Case(NamedTuple):
    """A row of a leaderboard."""

    title: str
    settings: dict[str, Any]


# So long that neither a quiet first frame nor draining a queue before the end gains anything.
LONG_CASE = Case("2,000 frames", {"episode_frames": 2000})


class Roster(NamedTuple):
    """Who plays a task, and with which parameters."""

    baselines: Mapping[str, Baseline] = _NONE  # its own
    shipped: tuple[str, ...] = ()  # its own learned policies
    # Those that a comparison of "all" plays.
    agents: tuple[str, ...] = (
        REFERENCE,
        "gradient-descent",
        "water-filling",
        "uniform",
        "full-power",
        "random",
    )
    # The first of these that can play is the agent that the others are paired with.
    references: Callable[[World], tuple[str, ...]] = lambda world: (REFERENCE, "mxl-bandit")
    strongest: tuple[str, ...] = ()  # the first that can play with a given feedback is the strongest for it
    # Beside those two, the default table has the first of each group that can play. Without any, it has all.
    # A second process compiles from the end of the list, so the policy comes last.
    featured: tuple[tuple[str, ...], ...] = ()
    is_tuned_by_seat: bool = False  # its cases in tuned.csv are "preset/connection", for every preset
    tuned_presets: tuple[str, ...] = ()  # those that have a case "preset/task" in tuned.csv; its own is first
    # Where these differ from that preset's, the nearest preset is better.
    tuned_settings: tuple[str, ...] = ()
    # The task's own settings that belong to the stations' method, with the values that `tune_settings` tries.
    setting_ladders: Callable[[World], Mapping[str, tuple[float, ...]]] = lambda world: _NONE
    tuning_effort: float = 1.0  # the factor on the episodes that `compare` tunes on
    tunes_guests: bool = True  # other tasks' baselines, even on a tuned preset


class Scoring(NamedTuple):
    """What is measured in a task, and how it is shown."""

    comparator: type[Comparator] = Comparator
    measures: Mapping[str, Column] = _NONE  # its own, for each episode
    # Their values, (E,), from the seat, the `Result`'s other measures and the episodes.
    measured: Callable[[Seat, Mapping[str, Array], list[Episode]], dict[str, Array]] = lambda *_: {}
    scores: OfLosses | None = (
        None  # (E,), where a team's score is not the mean of its losses over the divisors
    )
    # (E,), where what the losses are divided by is known only when the episodes have ended.
    divisors: Callable[[Seat, list[Episode]], Array] | None = None
    measures_field: str = "measures"  # of `Result`, which holds them
    other_seats: str | None = None  # the task that measures a connection by itself, unless this one does
    score_name: str = "score"
    loss_unit: str = ""
    headroom: float = 0.5  # without an oracle, figures leave room for a score better by this share
    service: str = "rate / target {rate_ratio:.3f}, outage {outage:.0%}"  # in a `Result`'s summary
    score_notes: tuple[str, ...] = ()
    aim_notes: tuple[str, ...] | None = None  # which loss the agents pursue; None to go by its slopes
    columns: tuple[str, ...] = ("score", "difference", "power_w", "rate_over_target", "outage")
    paper_column: str = "power_w"  # with the score and the difference, it fits one column of a paper
    frame_plots: Mapping[str, tuple[str, str]] = _NONE  # further kinds of `plot`: a key in nats, and a label
    user_plots: Mapping[str, tuple[OfLosses, str]] = (
        _NONE  # and distributions over the users: (E, U), and a label
    )
    # The rest are of `vary`. A column is a measure by its heading, with a text unless it has an interval.
    curve_columns: Mapping[str, tuple[str, Callable[[float], str] | None]] = MappingProxyType(
        {"outage": ("outage", percent_text)}
    )
    curve_note: str = ""  # in place of the score's
    curve_panels: tuple[str, ...] = ("score", "power_w")  # the first is the default measure


class Variation(NamedTuple):
    """How one batch of `--varied` differs from the run's scenario.

    Attributes:
        drawn: its `episode_settings`. A policy is told only their typical values, so each level of a
            setting that it reads from its seat, such as the load, needs a variation of its own.
        fixed: the settings that no episode can draw, such as the sizes.
    """

    drawn: Mapping[str, Any] = _NONE
    fixed: Mapping[str, Any] = _NONE


def around(middle: float, reach: float) -> dict[str, float]:
    """A range of `episode_settings`."""
    return {"low": middle - reach, "high": middle + reach}


class Training(NamedTuple):
    """How policies are trained in a task."""

    flat: Mapping[str, FlatRecipes] = _NONE  # of ppo, sac and td3, where they are not the usual ones
    reward: str = "score"  # the `Reward` that they learn from
    # What brings its reward to the size of its score: a number, or a key of a step's `info`.
    reward_divisor: Callable[[World], str | float] = lambda world: 1.0
    algorithms: Mapping[str, Algorithm] = _NONE  # its own, which the next three are about
    # What they show their network, for a seat or team: in a new run, or in one that has this checkpoint.
    features: Callable[[Any, dict[str, Array] | None], str] = lambda seat, checkpoint: ""
    untrained: Callable[[Any], Any] | None = None  # their policy with its first weights, for a seat or team
    is_central: bool = False  # it plays the whole team, and not each seat
    rivals: tuple[str, ...] = ("water-filling", "uniform")  # in a run's last table
    variations: tuple[Variation, ...] = ()  # with `--varied`, batches take turns among these
    feedback_variations: tuple[Variation, ...] = ()  # and a policy that infers the channel among these
    variations_by_features: Mapping[str, tuple[Variation, ...]] = _NONE  # in place of the first
    unvaried: tuple[str, ...] = ()  # settings that rule `--varied` out


class Ranking(NamedTuple):
    """What a task's leaderboard plays."""

    cases: Sequence[Case] = (Case("default", {}),)  # the first is the default environment, for every agent
    agents: tuple[str, ...] = ()  # those that play every case; by default all
    linked_agents: tuple[str, ...] = ()  # these play the first case with feedback="links"
    yardstick: str | None = None  # scores are also given as shares of this agent's


class Suite(NamedTuple):
    task: str  # with any `Task.score_variant` after a plus sign, which no task's name has
    roster: Roster = Roster()
    scoring: Scoring = Scoring()
    training: Training = Training()
    ranking: Ranking = Ranking()
    settings: Mapping[str, Any] = _NONE  # that give its task this variant

    @property
    def base_task(self) -> str:
        """The name under which its task is registered."""
        return self.task.partition("+")[0]

    def world(self, scenario: str | None = None, **settings: Any) -> World:
        """As `build_world`, in its task."""
        return build_world(scenario, task=self.base_task, **{**self.settings, **settings})


SUITES: dict[str, Suite] = {}  # by their tasks' names


def suite_of(task: World | str) -> Suite:
    name = (
        task if isinstance(task, str) else "+".join(filter(None, [task.task, task.task_object.score_variant]))
    )
    return SUITES.get(name) or Suite(name)


def trained_place(world: World) -> Seat | Team:
    """What the learned policy of the world's task plays: the team, or else a seat."""
    return team_of(world) if suite_of(world).training.is_central else seat_of(world)


_GAMMA_WITH_STATE = 0.99
_TRAINERS = {"ppo": "reinforcement.FlatPPO", "sac": "reinforcement.FlatSAC", "td3": "reinforcement.FlatTD3"}


def flat_recipes(algorithm: str, task: str) -> FlatRecipes:
    own = registered_tasks().get(task)
    if own and (own.defines("initial_state") or own.can_terminate):  # so an action affects later frames
        return FLAT[algorithm].but(gamma=_GAMMA_WITH_STATE)
    return suite_of(task).training.flat.get(algorithm, FLAT[algorithm])


def algorithms(task: str | None = None) -> dict[str, Algorithm]:
    """Those that train in this `task`; by default, in any."""
    suites = [suite for suite in SUITES.values() if task in (None, suite.task)]
    flat = {name: Algorithm(flat_recipes(name, task or DEFAULT_TASK).batch, _TRAINERS[name]) for name in FLAT}
    return flat | {
        name: algorithm for suite in suites for name, algorithm in suite.training.algorithms.items()
    }


def own_task(algorithm: str | None) -> str | None:
    """The one task that an `algorithm` is for, unless it trains in all."""
    return next((suite.task for suite in SUITES.values() if algorithm in suite.training.algorithms), None)
