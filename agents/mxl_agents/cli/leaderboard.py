"""Write the leaderboard: every agent on every preset, as one Markdown page."""

import argparse
from pathlib import Path

from mxl_agents.cli.options import add_task, check_outside_runs, check_writable, whole
from mxl_agents.result import TEST_EPISODES
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import say
from mxl_gym import PRESETS, InputError
from mxl_gym.support import write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--episodes", type=whole(2), default=TEST_EPISODES, help="test episodes; fewer for a large network"
    )
    parser.add_argument(
        "--presets", nargs="+", choices=PRESETS, metavar="NAME", help="default: all but the team's"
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
        type=Path,
        default=[],
        metavar="PATH",
        help="the shipped policies' other training seeds, or another task's other policies",
    )
    add_task(parser)
    parser.add_argument("--out", type=Path, default=Path("results/leaderboard.md"), metavar="FILE")


def run(options: argparse.Namespace) -> None:
    from mxl_agents.reports.leaderboard import leaderboard_page
    from mxl_agents.reports.team_leaderboard import team_leaderboard_page
    from mxl_agents.study.queue_leaderboard import queue_leaderboard_page

    check_writable(check_outside_runs(options.out).parent)
    if options.task in (None, "single"):
        presets = options.presets or [name for name in PRESETS if name != "dense"]
        page = leaderboard_page(presets, options.traces, options.policies, options.episodes, Progress())
    elif options.presets or options.traces:
        raise InputError(f"this leaderboard has its own cases; for others, use compare --task {options.task}")
    elif options.task == "team":
        page = team_leaderboard_page(options.policies, options.episodes, Progress())
    else:
        figure = options.out.with_name(f"{options.out.stem}-delay.png")
        page = queue_leaderboard_page(options.policies, options.episodes, figure, Progress())
    write_text(options.out, page)
    say(f"Wrote {options.out}")
