"""Plays a task's leaderboard into benchmarks/results, and writes its page in docs from those tables.

A case that is not played keeps its rows. After an interruption, the same command plays those that are left.
"""

import argparse
from pathlib import Path

import pandas
from leaderboard_extras import extra_jobs
from leaderboard_pages import PAGES, page_text

from mxl_agents.evaluation.leaderboard import board_cases, methods_of
from mxl_agents.evaluation.resuming import Cases
from mxl_agents.results.board import FORMAT_VERSION, TEXT_COLUMNS, Board
from mxl_agents.results.result import TEST_EPISODES
from mxl_agents.suite import suite_of
from mxl_agents.support.progress import Progress
from mxl_agents.support.tables import read_csv, write_csv
from mxl_gym.support import write_text

HERE = Path(__file__).resolve().parent
# The training seeds and the policies that do not ship.
POLICIES = {
    "single": ["policies/*.npz"],
    "team": ["team-policies/*.npz", "policies/learned-?.npz", "policies/ppo-learned-?.npz"],
    "queue": ["queue-policies/*.npz"],
    "sum-rate": ["sum-rate-policies/*.npz"],
    "cells": ["cells-policies/learned-cells-?.npz", "cells-policies/ppo-*.npz"],
    "cells+files": ["cells-policies/learned-*.npz"],
}


def policies_of(task):
    return [path for pattern in POLICIES.get(task, ()) for path in sorted(HERE.glob(pattern))]


def stem_of(task):
    return task.replace("+", "-")


def stored(path, texts):
    if not path.exists():
        return pandas.DataFrame({"case": []})
    return read_csv(path, ["case", *texts], FORMAT_VERSION, "leaderboard")


def update(path, cases):
    """Play the `cases`, and put their rows into the table at `path`."""
    if cases.jobs:
        earlier = dict(list(stored(path, cases.texts).groupby("case", sort=False)))
        with cases.finished(path, Progress()) as new:
            tables = earlier | dict(list(new.groupby("case", sort=False)))
            write_csv(path, pandas.concat(tables.values()), FORMAT_VERSION)


def play(task, results, titles=None, traces=(), episodes=TEST_EPISODES):
    """The cases that have these `titles`, or all, into the folder `results`."""
    cases = board_cases(task, episodes, traces=traces, policies=policies_of(task))
    jobs, processes = extra_jobs(task, range(episodes), methods_of(suite_of(task).world(), policies_of(task)))
    chosen = cases._replace(jobs=cases.jobs | jobs).only(titles).jobs
    extras = Cases(jobs, cases.inputs, ["agent"], processes)
    for name, own in ((stem_of(task), cases), (f"{stem_of(task)}-extras", extras)):
        update(
            results / f"{name}.csv",
            own._replace(jobs={title: job for title, job in own.jobs.items() if title in chosen}),
        )


def write_page(task, results, docs):
    """From the tables in the folder `results`. Returns its path."""
    page = docs / ("leaderboard.md" if task == "single" else f"leaderboard-{stem_of(task)}.md")
    board = Board(task, stored(results / f"{stem_of(task)}.csv", TEXT_COLUMNS))
    extras = stored(results / f"{stem_of(task)}-extras.csv", ["agent"])
    methods = methods_of(suite_of(task).world(), policies_of(task))
    write_text(page, page_text(board, extras, methods, page))
    return page


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=PAGES)
    parser.add_argument(
        "--cases", nargs="*", metavar="TITLE", help="play only these; with none, just write the page"
    )
    parser.add_argument("--traces", nargs="+", default=[], metavar="FILE", help="as for mxl-gym leaderboard")
    options = parser.parse_args()
    if options.cases != []:
        play(options.task, HERE / "results", options.cases, options.traces)
    print("Wrote", write_page(options.task, HERE / "results", HERE.parent / "docs"))
