"""Redraw the paper's three experiments, and check its claims and its remark over many drops."""

import argparse

from mxl_agents.cli.options import add_overwrite, check_unused, output_folder, whole
from mxl_agents.evaluation.seeds import MOST_SEEDS
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import say
from mxl_gym.support import one_save, user_path, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=whole(0), default=0, help="the drop that is drawn, and the first of those checked"
    )
    parser.add_argument("--drops", type=whole(1), default=100, help="default: 100")
    parser.add_argument("--out", type=user_path, metavar="DIR", help="default: a new folder in results/")
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from mxl_agents.paper.report import FILES, reproduce

    whole_number("--drops", options.drops, MOST_SEEDS)
    with output_folder(options.out, "results", "paper") as folder, one_save():
        products = [folder / name for name in FILES]
        check_unused(products, options.overwrite)
        reproduce(range(options.seed, options.seed + options.drops), folder, Progress())
        check_unused(products, options.overwrite)
    say(f"Saved {', '.join(FILES)} in {folder}")
