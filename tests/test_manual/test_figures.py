"""The figures of the README and the tasks' pages are the leaderboards', and the commands print them."""

import re

import pytest

from manual import prose, rows_of, rows_with
from mxl_agents import Comparison
from mxl_gym import TASKS

UNITS = {"efficiency": "Mbit/J", "sum-rate": "bit/s/Hz", "cells": "Mbit/s"}
PAGES = {"cells-files": "traffic"}


def board(task):
    return "docs/leaderboard.md" if task == "single" else f"docs/leaderboard-{task}.md"


def published_score(task, agent):
    return rows_of(board(task), "agent", agent)[0][UNITS.get(task, "score")].split()[0]


def verdict_of(lead, is_higher_better):
    """The README's words for a leaderboard's cell such as "-0.008 ± 0.001 (-0.8%)"."""
    mean, half_width, remark = re.fullmatch(r"(\S+) ± (\S+) \([+-]?(.+)\)", lead).groups()
    if abs(float(mean)) <= float(half_width):
        return "tie" if remark == "tie" else "no clear lead"
    return f"{remark} {'better' if (float(mean) > 0) == is_higher_better else 'worse'}"


def test_the_readmes_table_is_the_leaderboards():
    rows = {row["task"].partition(":")[0]: row for row in rows_with("README.md", "task")}
    assert rows.keys() == set(TASKS)
    for task, row in rows.items():
        assert row["unit"] == UNITS.get(task, "score")
        for cell in {row["MXL"], row["best classical agent"], row["learned policy"]} - {"none"}:
            score, agent = cell.split()
            assert score == published_score(task, agent)
        best = row["best classical agent"].split()[1]
        if row["learned policy"] == "none":
            assert best == rows_with(board(task), "agent")[0]["agent"]
        else:
            (lead,) = rows_of(board(task), "policy", row["learned policy"].split()[1])
            assert best == lead["best classical"]
            verdict, difference = row["learned against classical"].split(": ")
            assert lead["learning's difference"].startswith(f"{difference} (")
            assert verdict == verdict_of(lead["learning's difference"], is_higher_better=task in UNITS)


def test_the_page_on_upgrading_has_the_present_scores():
    rows = rows_with("docs/upgrading.md", "now")
    assert rows
    for row in rows:
        score, agent = row["now"].split()
        assert score == published_score(row["what"].split()[-2], agent)
    for agent in ("mxl", "mxl-warm"):
        stated = re.search(rf"`{agent}` [^`]*?scores (\S+) instead", prose("docs/upgrading.md"))[1]
        assert stated == published_score("single", agent)


@pytest.mark.parametrize(
    ("task", "case", "sign", "words"),
    [
        *(
            ("single", name, "-", f"on `{name}`")
            for name in ("mobile", "gradient-only", "noisy", "rate-only")
        ),
        ("team", "30 km/h", "-", "at 30 km/h"),
        ("team", "4 connections", "-", "with four connections"),
        ("team", "the paper's network, with prices", "+", "on the paper's sparse network"),
        ("queue", "a buffer of 3 packets", "+", "with a small buffer"),
        ("queue", "low SINR (connection 1)", "+", "at a low SINR"),
        ("cells", "30 km/h", "-", "at 30 km/h"),
        ("cells", "Shannon rates", "-", "with Shannon rates"),
        ("cells", "handover", "-", "with handovers"),
        ("cells", "schedules", "-", "on schedules"),
        ("cells", "4 antennas, covariances", "-", "where pricing"),
        ("cells-files", "default", "+", "by default"),
        ("cells-files", "1,000 frames", "+", "in long episodes"),
        ("cells-files", "files of 10 kbit", "+", "with small files"),
        ("cells-files", "handover, 8 Mbit/s", "+", "with handovers"),
    ],
)
def test_a_tasks_page_quotes_the_leaderboards_lead(task, case, sign, words):
    row = rows_of(board(task), "case", case)[0]
    percent = re.search(rf"([\d.]+%) {words}", prose(f"docs/{PAGES.get(task, task)}.md"))[1]
    assert row.get("learning's difference", row.get("learned")).endswith(f"({sign}{percent})")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "most_scores", "slack"),
    [
        ("single", {"forecast-water-filling": 0.995, "learned": 0.985}, 0.001),
        ("queue", {"opportunistic": 0.457}, 0.001),
        # A crowded drop is chaotic, so another processor's rounding can move the third digit.
        ("team", {"forecast-pricing": 0.148, "metric-mxl": 0.26}, 0.01),
    ],
)
def test_compare_prints_the_published_scores_by_default(task, most_scores, slack, cli):
    assert cli("compare", "--task", task, "--no-best-fixed", "--out", "out", "--agents", *most_scores)[0] == 0
    results = Comparison.load("out").results
    for name, most in most_scores.items():
        assert results[name].seeds.tolist() == list(range(200))
        assert results[name].score.mean() == pytest.approx(float(published_score(task, name)), abs=slack)
        assert results[name].score.mean() <= most


@pytest.mark.slow
def test_the_efficiency_agents_reach_their_published_shares_of_the_oracle(cli):
    least = {"dinkelbach": 0.99, "mxl-efficiency": 0.96}
    assert cli("compare", "--task", "efficiency", "--out", "out", "--agents", *least)[0] == 0
    results = Comparison.load("out").results
    for name, least_share in least.items():
        share = results[name].estimate_of("share_of_oracle").mean
        assert results[name].score.mean() == pytest.approx(
            float(published_score("efficiency", name)), abs=0.001
        )
        assert share >= least_share
        assert f"`{name}` reaches {share:.1%}" in prose("docs/efficiency.md")
