"""Write a task's leaderboard: every agent in every case, as one Markdown page."""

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
from mxl_agents.result import TEST_EPISODES
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import say
from mxl_gym import DEFAULT_TASK, PRESETS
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
    from mxl_agents.study.leaderboard import leaderboard_page

    check_writable(check_outside_runs(options.out).parent)
    chosen = options.presets, options.traces, options.policies
    task = options.task or DEFAULT_TASK
    check_unused([options.out], options.overwrite)
    with one_save():  # with its figures
        page = leaderboard_page(task, options.out, options.episodes, Progress(), *chosen)
        check_unused([options.out], options.overwrite)
        write_text(options.out, page)
    say(f"Wrote {options.out}")
