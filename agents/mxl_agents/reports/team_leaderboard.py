"""The team task's leaderboard as one Markdown page."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mxl_agents.catalogue import agents_for, make
from mxl_agents.evaluation.comparison import Comparison, compare
from mxl_agents.evaluation.standings import LONG, UNTRAINED, Case, lineup, play_case
from mxl_agents.learned.policy_files import load_policy, shipped_path
from mxl_agents.reports.board_parts import LEAD_KEY, agents_table, best_classical, commands_block, lead_text
from mxl_agents.reports.comparison_report import percent_text
from mxl_agents.reports.text import markdown_table
from mxl_agents.result import number_text
from mxl_agents.support.parallel import results_of
from mxl_agents.support.progress import Progress
from mxl_gym import build_world

_INTRODUCTION = """\
# Leaderboard of the team task

Written by `make leaderboard-team`. Score is the connections' mean of loss over nominal power, so lower is
better. Episodes use test seeds from 0, ± is a 95% interval over them, and differences are paired by seed.
A tenth of the drops makes up most of the mean, so the episodes' median stands beside it.
[The team task](team.md) describes the agents. `untrained` is `learned-team` before any training.
"""
_DENSE_KEY = """\
Each agent plays in every seat, with parameters that are tuned for the team. Only `central` gets the cross
links; with `trend=0` it uses the last frame's, at the margin that is then best on validation seeds. The worst
outage is that of each episode's worst connection.
"""
_CASES_KEY = f"""\
The baselines are tuned for each case, and `learned-team` has its shipped weights. Medians are in brackets.
Learning's difference is from the best classical agent that sees the same.
{LEAD_KEY}
"""
_COLUMNS = {
    "score": "score",
    "median_score": "median",
    "difference": "minus priced-water-filling",
    "gap_closed": "gap closed",
    "power_over_nominal": "power / nominal",
    "outage": "outage",
    "worst_outage": "worst outage",
    "outages": "each connection's outage (%)",
}
_LEARNED = "learned-team"
_RIVALS = ("priced-water-filling", "metric-mxl", "forecast-pricing")
CASES = (
    Case("2,000 frames", LONG),
    Case("4 connections", {"connections": 4}),
    Case("19 connections", {"connections": 19, "cells": 19}),
    Case("30 km/h", {"speed_kmh": 30.0}),
    Case("reports 4 frames late", {"feedback_delay_frames": 4}),
    Case("the paper's network, with prices", {"scenario": "mobile", "feedback": "prices"}),
)


def _policy_label(description: dict[str, Any]) -> str:
    algorithm = description["algorithm"]
    return f"{algorithm}{', shared' * (algorithm != _LEARNED)} (seed {description['seed']})"


def _play_dense(policies: Sequence[Path], episodes: int) -> Comparison:
    world, linked = build_world(task="team"), build_world(task="team", feedback="links")
    agents = lineup(world, agents_for(world))
    agents |= {name: (name, linked) for name in ("central", "central:trend=0,margin=0.08")}
    agents |= {_policy_label(load_policy(path).description): path for path in policies}
    return compare("dense", world, agents, episodes, validation=world)


def _dense_section(found: Comparison, policies: Sequence[Path]) -> str:
    reference = found.results[found.reference]
    optimum = number_text(reference.oracle_score.mean())
    return "\n".join(
        [
            f"## The dense preset, {len(reference.seeds)} episodes\n",
            _DENSE_KEY,
            agents_table(found, _COLUMNS),
            f"The clairvoyant local optimum, which is no bound, scores {optimum}. The policies come from:\n",
            commands_block((shipped_path(_LEARNED), *policies)),
        ]
    )


def _cases_section(comparisons: list[Comparison]) -> str:
    names, rows = (*_RIVALS, UNTRAINED, _LEARNED), []
    for found in comparisons:
        results, best = [found.results[name] for name in names], best_classical(found, _RIVALS)
        scores = [f"{result.estimate.text()} ({number_text(np.median(result.score))})" for result in results]
        worst = ", ".join(percent_text(found.results[name].worst_outage.mean()) for name in (best, _LEARNED))
        rows.append(
            [found.title, *scores, lead_text(found, _LEARNED, best), worst, str(len(results[0].seeds))]
        )
    header = [
        "case",
        *(f"`{name}`" for name in names),
        "learning's difference",
        "worst outage: classical, learned",
        "episodes",
    ]
    return f"## Every case\n\n{_CASES_KEY}\n{markdown_table(header, rows)}"


def team_leaderboard_page(
    policies: Sequence[Path], episodes: int, progress: Progress, cases: Sequence[Case] = CASES
) -> str:
    for path in policies:
        make(path, build_world(task="team"))  # so that a wrong one fails now, and not at the end
    jobs = [
        partial(_play_dense, policies, episodes),
        *(partial(play_case, case, episodes, (*_RIVALS, _LEARNED), "team") for case in cases),
    ]
    with progress.bar("playing", len(jobs)) as bar:
        comparisons = results_of(jobs, bar.advance, None if len(jobs) > 2 else 1)
    return "\n".join([_INTRODUCTION, _dense_section(comparisons[0], policies), _cases_section(comparisons)])
