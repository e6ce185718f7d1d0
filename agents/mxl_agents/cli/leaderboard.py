"""Write a task's leaderboard: every agent in every case, as a Markdown page and a CSV table.

After an interruption, run the same command again to play the cases that are left.
"""

import argparse
from pathlib import Path

from mxl_agents.cli.options import (
    add_overwrite,
    add_task,
    check_outside_runs,
    check_unused,
    check_writable,
    whole,
)
from mxl_agents.results.result import TEST_EPISODES
from mxl_agents.support.progress import Progress
from mxl_agents.support.tables import write_csv
from mxl_agents.support.terminal import say
from mxl_gym import DEFAULT_TASK, PRESETS, InputError
from mxl_gym.support import one_save, user_path, write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--episodes", type=whole(2), default=TEST_EPISODES, help="test episodes; fewer for a large network"
    )
    parser.add_argument(
        "--presets", nargs="+", choices=PRESETS, metavar="NAME", help="default: the task's own cases"
    )
    parser.add_argument(
        "--traces",
        nargs="+",
        default=[],
        metavar="FILE",
        help="each with optional settings: 'FILE key=H mean_snr_db=20'",
    )
    parser.add_argument(
        "--policies",
        nargs="+",
        type=user_path,
        default=[],
        metavar="PATH",
        help="policy files, run folders or sweeps; the seeds of one method are one row",
    )
    add_task(parser)
    parser.add_argument("--out", type=user_path, default=Path("results/leaderboard.md"), metavar="FILE")
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from mxl_agents.evaluation.leaderboard import board_agents, board_cases
    from mxl_agents.results.board import FORMAT_VERSION, Board

    task = options.task or DEFAULT_TASK
    products = [options.out, options.out.parent / f"{options.out.stem}.csv"]
    if products[0] == products[1]:
        raise InputError(
            f"--out {options.out}: name the page, as in leaderboard.md; the table is written beside it"
        )
    for path in products:
        check_writable(check_outside_runs(path).parent)
    check_unused(products, options.overwrite)
    cases = board_cases(task, options.episodes, options.presets, options.traces, options.policies)
    with cases.finished(options.out, Progress()) as table, one_save():
        check_unused(products, options.overwrite)
        write_text(products[0], Board(task, table).page(board_agents(task)))
        write_csv(products[1], table, FORMAT_VERSION)
    say(f"Wrote {products[0]} and {products[1]}")
