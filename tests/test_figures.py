"""The README's figures are the leaderboards', and its commands print them."""

import itertools
import re

import pytest

from helpers import ROOT
from mxl_agents import Comparison

CASES = {"channel": "mobile", "gradient": "gradient-only", "noisy gradient": "noisy", "rate": "rate-only"}
BOARDS = {
    "single": "docs/leaderboard.md",
    "team": "docs/leaderboard-team.md",
    "queue": "docs/leaderboard-queue.md",
}


def tables(page):
    """Each table of a page, as a dict of cells by heading for each row."""
    lines = re.sub(r"[`*]", "", (ROOT / page).read_text()).splitlines()
    for is_table, group in itertools.groupby(lines, lambda line: line.startswith("|")):
        if is_table:
            header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in group)
            yield [dict(zip(header, row, strict=True)) for row in rows]


def rows_of(page, first_heading, key):
    return [row for table in tables(page) for row in table if row.get(first_heading) == key]


def published_score(task, agent):
    return rows_of(BOARDS[task], "agent", agent)[0]["score"].split()[0]


def test_the_table_of_tasks_is_the_leaderboards():
    for (task, board), row in zip(BOARDS.items(), next(tables("README.md")), strict=True):
        learned = "learned" if task == "single" else f"learned-{task}"
        score, rule = row["strongest classical agent"].split(", ")
        assert (row["learned policy"], score) == (published_score(task, learned), published_score(task, rule))
        assert row["learning's difference"] == rows_of(board, "policy", learned)[0]["learning's difference"]


def test_the_table_of_feedback_is_the_leaderboards():
    *agents, lead = next(table for table in tables("README.md") if "agent" in table[0])
    for column, case in CASES.items():
        leads, *scores = rows_of(BOARDS["single"], "case", case)
        assert lead[column] == leads["learned"]
        for row in agents:
            name = row["agent"].partition(",")[0]
            published = next(own[name] for own in scores if name in own)
            assert row[column] in ("", published.split()[0]), (name, column)


def test_the_table_of_sum_rates_is_the_leaderboards():
    for row in next(table for table in tables("README.md") if "case" in table[0]):
        learned, classical = rows_of("docs/leaderboard-sum-rate.md", "case", row["case"])
        assert row == {name: (learned | classical)[name].split()[0] for name in row}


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
        row = rows_of("docs/leaderboard-efficiency.md", "agent", name)[0]
        share = results[name].estimate_of("share_of_oracle").mean
        assert results[name].score.mean() == pytest.approx(float(row["Mbit/J"].split()[0]), abs=0.001)
        assert share >= least_share
        assert f"`{name}` reaches {share:.1%}" in " ".join((ROOT / "README.md").read_text().split())
