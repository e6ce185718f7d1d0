"""The leaderboard as one Markdown page."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.catalogue import REFERENCE, make
from mxl_agents.evaluation import standings
from mxl_agents.evaluation.comparison import Comparison
from mxl_agents.evaluation.standings import UNTRAINED, TrainingSeed
from mxl_agents.learned.policy_files import SHIPPED
from mxl_agents.reports.board_parts import LEAD_KEY, best_classical, lead_text
from mxl_agents.reports.comparison_report import percent_text, result_cells, summaries
from mxl_agents.reports.text import markdown_table, markdown_text
from mxl_agents.result import Result, difference, number_text
from mxl_agents.support.parallel import results_of
from mxl_agents.support.progress import Progress
from mxl_gym import Scenario, build_world

_INTRODUCTION = """\
# Leaderboard

Written by `make leaderboard`. Score is the mean loss over the nominal power, so lower is better. Episodes use
test seeds from 0, which nothing was tuned or trained on, and ± is a 95% interval over them. Differences are
paired by seed. "Gap closed" is (mxl-warm - agent) / (mxl-warm - oracle). The baselines are tuned for each
case. The learned policies play with their shipped weights everywhere, of which `learned` has one set for the
exact channel and one for all other feedback. `untrained` is its network before any training, which plays
almost as `forecast-water-filling` does at its default parameters. [Agents](agents.md) describes them all. The
[team](leaderboard-team.md) and the [queue](leaderboard-queue.md) have pages of their own.
"""
_TRACES = """
A trace is one episode with the default power limit and target. Its [intervals](agents.md#intervals) are over
its own time, and are left out where it is too short for how slowly it changes. Its baselines are tuned on the
very frames that they are scored on, which favours them.
"""
_SPEED = """
At 30 km/h and above, frames 5 ms apart are nearly uncorrelated. The last frame then says little about the
next, and no policy can win much. The `nr-` presets have slots of 0.5 ms, which keeps a car's channel
predictable.
"""
_MXL_FAMILY = tuple(name for name in BASELINES if name.startswith("mxl"))
_LEARNED = (*SHIPPED, UNTRAINED)
_OTHER_BASELINES = tuple(name for name in BASELINES if name not in _MXL_FAMILY)


def _default_section(comparison: Comparison) -> str:
    rows = [
        [
            f"`{row['agent']}`",
            *result_cells(row, row["agent"] == comparison.reference),
            number_text(row["power_over_nominal"]),
            number_text(row["rate_over_target"]),
            percent_text(row["outage"]),
        ]
        for row in summaries(comparison)
    ]
    header = [
        "agent",
        "score",
        f"minus {REFERENCE}",
        "gap closed",
        "power / nominal",
        "rate / target",
        "outage",
    ]
    oracle = number_text(comparison.results[REFERENCE].oracle_score.mean())
    return f"## The default environment\n\n{markdown_table(header, rows)}\nThe oracle scores {oracle}.\n"


def _scores_table(
    comparisons: list[Comparison], names: Sequence[str], last_heading: str, last_cell: Callable[[Result], str]
) -> str:
    """A row for each case. Its last cell is made from the reference's result."""
    rows = []
    for comparison in comparisons:
        results, best = comparison.results, summaries(comparison)[0]["agent"]
        texts = {name: result.estimate.text() for name, result in results.items()}
        cells = [f"**{texts[name]}**" if name == best else texts.get(name, "-") for name in names]
        rows.append([markdown_text(comparison.title), *cells, last_cell(results[comparison.reference])])
    return markdown_table(["case", *(f"`{name}`" for name in names), last_heading], rows)


def _scores_section(comparisons: list[Comparison]) -> str:
    key = "The best score of each case is bold. A dash: the agent cannot play with that feedback or size.\n"
    if any(comparison.setup.reading for comparison in comparisons):
        key += _TRACES
    tables = [
        _scores_table(comparisons, _MXL_FAMILY + _LEARNED, "episodes", lambda result: str(len(result.seeds))),
        _scores_table(
            comparisons, _OTHER_BASELINES, "oracle", lambda result: number_text(result.oracle_score.mean())
        ),
    ]
    return "\n".join(["## Every case\n", key, *tables])


def _losses_section(comparisons: list[Comparison]) -> str:
    rows = []
    for found in comparisons:
        best = best_classical(found)
        leads = [lead_text(found, name, best) for name in _LEARNED]
        rows.append([markdown_text(found.title), f"`{best}`", *leads])
    table = markdown_table(["case", "best classical", *(f"`{name}`" for name in _LEARNED)], rows)
    key = f"Each learned policy's score minus the best classical agent's. {LEAD_KEY}\n"
    return f"## Where learning loses\n\n{key}{_SPEED}\n{table}"


def _seeds_section(runs: list[TrainingSeed]) -> str:
    rows = []
    for policy in dict.fromkeys(run.policy for run in runs):
        own = [run for run in runs if run.policy == policy]
        scores = [run.result.score.mean() for run in own]
        rows.append(
            [
                markdown_text(policy),
                ", ".join(str(run.description["seed"]) for run in own),
                ", ".join(map(number_text, scores)),
                number_text(np.std(scores, ddof=1) if len(scores) > 1 else np.nan),
                f"`{own[0].description['command']}`" if own[0].description["algorithm"] in SHIPPED else "",
            ]
        )
    table = markdown_table(
        ["policy", "seeds", "scores", "standard deviation", "the shipped one's command"], rows
    )
    return f"## Training seeds\n\nOn the default scenario. The first seed is the one that ships.\n\n{table}"


def _game_section(games: dict[str, list[Result]]) -> str:
    rows = [
        [f"all `{name}`", *(result.estimate.text() for result in results)] for name, results in games.items()
    ]
    rows.append(
        [
            "difference",
            *(difference(*pair).text("+") for pair in zip(games["learned"], games[REFERENCE], strict=True)),
        ]
    )
    quarters = [np.array_split(result.score_curve.mean(axis=0), 4) for result in games["learned"]]
    rows.append(
        [
            "`learned`, by quarter of the episode",
            *(", ".join(f"{part.mean():.2f}" for part in parts) for parts in quarters),
        ]
    )
    table = markdown_table(["", *(f"seat {index}" for index in range(len(quarters)))], rows)
    return f"## The same agent in all four seats\n\n{table}"


def _time_section(times_s: dict[str, float]) -> str:
    frame_s = Scenario().frame_duration_s
    rows = [
        [f"`{name}`", f"{1e3 * time_s:.2f}", f"{time_s / frame_s:.0%}"] for name, time_s in times_s.items()
    ]
    table = markdown_table(["agent", "ms", f"of a {1e3 * frame_s:g} ms frame"], rows)
    key = "The median `predict` on one observation, on the [benchmark's machine](speed.md)."
    return f"## Time per decision\n\n{key}\n\n{table}"


def leaderboard_page(
    presets: Sequence[str], traces: Sequence[str], policies: Sequence[Path], episodes: int, progress: Progress
) -> str:
    cases = [standings.Case(name, {"scenario": name}) for name in dict.fromkeys(["mobile", *presets])]
    for preset, more in (("mobile", standings.MOBILE_CASES), ("nr-uma", standings.NR_CASES)):
        if preset in presets:
            place = [case.title for case in cases].index(preset) + 1
            cases[place:place] = more
    cases += map(standings.trace_case, traces)
    for case in cases:  # so that a wrong trace or policy fails now, and not at the end
        build_world(**case.settings)
    for path in policies:
        make(path, standings.world_for_policy(path))
    with progress.bar("playing", len(cases) + 1) as bar:
        jobs = [partial(standings.play_case, case, episodes) for case in cases]
        comparisons = results_of(jobs, bar.advance, None if len(jobs) > 2 else 1)
        times_s, runs = standings.decision_times_s(), standings.training_seeds(policies, episodes)
        games = {name: standings.all_seats(name, episodes) for name in (REFERENCE, "learned")}
        bar.advance()
    sections = [
        _INTRODUCTION,
        _default_section(comparisons[0]),
        _losses_section(comparisons),
        _scores_section(comparisons),
        _seeds_section(runs),
        _game_section(games),
        _time_section(times_s),
    ]
    return "\n".join(sections)
