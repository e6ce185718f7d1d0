"""The queue task's leaderboard as one Markdown page, with its figure."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mxl_agents.baselines.parameters import QUEUE_BASELINES
from mxl_agents.catalogue import QUEUE_AGENTS, agents_for, make
from mxl_agents.evaluation.comparison import Comparison, compare
from mxl_agents.evaluation.standings import LONG, UNTRAINED, Case, lineup, play_case
from mxl_agents.learned.policy_files import load_policy, shipped_path
from mxl_agents.reports.board_parts import LEAD_KEY, agents_table, best_classical, commands_block, lead_text
from mxl_agents.reports.text import markdown_table
from mxl_agents.result import number_text
from mxl_agents.study.varying import vary
from mxl_agents.support.parallel import results_of
from mxl_agents.support.progress import Progress
from mxl_gym import build_world

_INTRODUCTION = """\
# Leaderboard of the queue task

Written by `make leaderboard-queue`. Score is the mean loss over the nominal power, with the charge for what
is left at the end, so lower is better. Episodes use test seeds from 0, ± is a 95% interval over them, and
differences are paired by seed. [The queue task](queue.md) describes the agents. `untrained` is
`learned-queue` before any training.
"""
_CASES_KEY = f"""\
The baselines are tuned for each case, and `learned-queue` has its shipped weights. The last column is its
score minus the best baseline's. A dash: the agent cannot play with that feedback.
{LEAD_KEY}
"""
_COLUMNS = {
    "score": "score",
    "difference": "minus backlog-mxl",
    "gap_closed": "gap closed",
    "power_over_nominal": "power / nominal",
    "delay_ms": "delay (ms)",
    "delay_p95_ms": "95th percentile (ms)",
    "dropped_share": "dropped",
    "energy_j_per_bit": "energy (J/Mbit)",
}
_LEARNED = "learned-queue"


class Programme(NamedTuple):
    """What is played beside the default environment."""

    cases: Sequence[Case]
    holding_costs: Sequence[float]  # along the curve of power against delay


PROGRAMME = Programme(
    cases=(
        Case("2,000 frames", LONG),
        *(Case(f"load {load}", {"load": load}) for load in (0.3, 0.45, 0.75, 0.9)),
        Case("bursty", {"traffic": "bursty"}),
        Case("a buffer of 3 packets", {"buffer_frames": 3}),
        Case("low SINR (focal 1)", {"focal": 1}),
        Case("130 km/h (focal 3)", {"focal": 3}),
        *(Case(name, {"scenario": name}) for name in ("static", "delayed", "noisy", "rate-only")),
    ),
    holding_costs=(0.001, 0.005, 0.0125, 0.04, 0.12),
)


def _policy_label(description: dict[str, Any]) -> str:
    return f"{description['algorithm']} (seed {description['seed']}, gamma {description.get('gamma', 0):g})"


def _play_default(policies: Sequence[Path], episodes: int) -> Comparison:
    world = build_world(task="queue")
    agents = lineup(world, agents_for(world))
    agents |= {_policy_label(load_policy(path).description): path for path in policies}
    return compare("default", world, agents, episodes, validation=world)


def _default_section(found: Comparison, policies: Sequence[Path]) -> str:
    reference = found.results[found.reference]
    plan = number_text(reference.oracle_score.mean())
    return "\n".join(
        [
            f"## The default environment, {len(reference.seeds)} episodes\n",
            agents_table(found, _COLUMNS),
            f"The clairvoyant plan scores {plan}. The policies come from:\n",
            commands_block((shipped_path(_LEARNED), *policies)),
        ]
    )


def _cases_section(comparisons: list[Comparison]) -> str:
    names, rows = (*QUEUE_AGENTS, UNTRAINED), []
    for found in comparisons:
        scores = [found.results[name].estimate.text() if name in found.results else "-" for name in names]
        plan = number_text(found.results[found.reference].oracle_score.mean())
        rows.append(
            [found.title, *scores, plan, lead_text(found, _LEARNED, best_classical(found, QUEUE_BASELINES))]
        )
    header = ["case", *(f"`{name}`" for name in names), "plan", "learning's difference"]
    return f"## Every case\n\n{_CASES_KEY}\n{markdown_table(header, rows)}"


def _curve_section(holding_costs: Sequence[float], episodes: int, figure: Path) -> str:
    curves = vary("holding_cost", holding_costs, QUEUE_AGENTS, build_world(task="queue"), range(episodes))
    curves.plot(figure, ("power_w", "relative_loss"), against="delay_ms")
    return (
        "## Power against delay\n\n"
        f"From `vary` with `holding_cost` at {', '.join(map(str, holding_costs))}, and the baselines tuned\n"
        "for each. The upper bands are wide because drops differ; the lower panel pairs each episode with\n"
        "the reference's.\n\n"
        f"![Mean power, and loss over the reference's, against mean delay](<{figure.name}>)\n"
    )


def queue_leaderboard_page(
    policies: Sequence[Path],
    episodes: int,
    figure: Path,
    progress: Progress,
    programme: Programme = PROGRAMME,
) -> str:
    """It draws `figure`, which must lie beside the page."""
    for path in policies:
        make(path, build_world(task="queue"))  # so that a wrong one fails now, and not at the end
    jobs = [
        partial(_play_default, policies, episodes),
        *(partial(play_case, case, episodes, QUEUE_AGENTS, "queue") for case in programme.cases),
    ]
    with progress.bar("playing", len(jobs) + 1) as bar:
        comparisons = results_of(jobs, bar.advance, None if len(jobs) > 2 else 1)
        curve = _curve_section(programme.holding_costs, episodes, figure)
        bar.advance()
    return "\n".join(
        [_INTRODUCTION, _default_section(comparisons[0], policies), _cases_section(comparisons), curve]
    )
