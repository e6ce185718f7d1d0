"""Compare agents with tuned MXL on the same episodes."""

import argparse
from pathlib import Path
from typing import Any

from mxl_agents.catalogue import agent_names
from mxl_agents.cli.options import (
    add_settings,
    add_task,
    check_outside_runs,
    check_writable,
    chosen_world,
    unused_folder,
    varied_setting,
    whole,
)
from mxl_agents.evaluation.tuning import reported_episodes
from mxl_agents.result import EPISODE_MEASURES, TEST_EPISODES, TEST_SEEDS_FROM
from mxl_agents.suite import suite_of
from mxl_agents.support.terminal import say
from mxl_agents.support.threads import at_most_threads
from mxl_gym import InputError
from mxl_gym.support import suggest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    agents = (
        f"run folders, sweeps, my_module:MyAgent, sb3:model.zip, or any of {', '.join(agent_names())}; "
        "mxl:eta=1 sets a parameter (default: all that can play)"
    )
    parser.add_argument("--agents", nargs="+", action="extend", metavar="AGENT", help=agents)
    parser.add_argument(
        "--episodes", type=whole(1), help=f"default: {TEST_EPISODES}, fewer for a large network"
    )
    parser.add_argument("--seed", type=whole(0), default=TEST_SEEDS_FROM, help="the first episode's seed")
    parser.add_argument(
        "--no-tune", action="store_true", help="outside the presets, do not tune the baselines first"
    )
    parser.add_argument(
        "--no-best-fixed",
        action="store_true",
        help="skip the best fixed covariance, or a team's local optimum; both are slow",
    )
    parser.add_argument("--record", action="store_true", help="save every frame's measures too")
    measure = "more columns: my_module:my_function, or one that a plugin brings"
    parser.add_argument("--measures", nargs="+", action="extend", metavar="MEASURE", help=measure)
    parser.add_argument("--vary", metavar="SETTING=A,B,C", help="compare at each value, on the same drops")
    parser.add_argument(
        "--default-targets", action="store_true", help="with --vary, each value has its own default targets"
    )
    parser.add_argument("--jobs", type=whole(1), help="how many cores to use (default: all)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler for --vary")
    parser.add_argument(
        "--figure", type=Path, metavar="FILE", help="also save a one-column figure: .pdf, .svg or .png"
    )
    parser.add_argument(
        "--against", metavar="MEASURE", help="with --vary, the figure's x axis, such as delay_ms"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in results/")
    parser.add_argument("--others", metavar="AGENT", help="who plays the other connections (default: MXL)")
    add_task(parser)
    add_settings(parser)


def run(options: argparse.Namespace) -> None:
    title, world = chosen_world(options)
    folder = check_writable(check_outside_runs(options.out or unused_folder("results", title)))
    from mxl_agents.evaluation.imports import named_measure
    from mxl_agents.reports.canvas import figure_path
    from mxl_agents.reports.comparison_report import print_reading
    from mxl_agents.study.comparing import Comparison, compare
    from mxl_agents.study.curves import Curves
    from mxl_agents.study.varying import vary

    measures = dict(map(named_measure, options.measures or ()))
    if options.figure:
        check_writable(check_outside_runs(figure_path(options.figure)).parent)
    if options.scheduler and not options.vary:
        raise InputError("--scheduler is for --vary")
    if options.default_targets and not options.vary:
        raise InputError("--default-targets is for --vary")
    if options.against:
        if not (options.vary and options.figure):
            raise InputError("--against is for --vary with --figure")
        if options.against not in (known := [*EPISODE_MEASURES, *suite_of(world).measures, *measures]):
            raise InputError(f"--against {options.against}: {suggest(options.against, known)}")
    print_reading(world)
    seeds = range(options.seed, options.seed + (options.episodes or reported_episodes(world, TEST_EPISODES)))
    shared: dict[str, Any] = {
        "tune": not options.no_tune,
        "record": options.record,
        "progress": True,
        "title": title,
        "measures": measures,
    }
    found: Comparison | Curves
    if options.vary:
        setting, values = varied_setting(options.vary, options.trace is not None)
        found = vary(
            setting,
            values,
            options.agents,
            world,
            seeds,
            jobs=options.jobs,
            scheduler=options.scheduler,
            hold_targets=False if options.default_targets else None,
            **shared,
        )
        files = "curves.json, .csv, .tex and .png, and each value's results,"
    else:
        with at_most_threads(options.jobs):
            found = compare(options.agents, world, seeds, best_fixed=not options.no_best_fixed, **shared)
        files = "results.json, .csv and .tex, frames.npz and comparison.png"
    found.report().print()
    found.save(folder)
    say(f"Saved {files} in {folder}")
    if options.figure:
        drawing: dict[str, Any] = {"against": options.against} if options.against else {}
        found.plot(options.figure, **drawing)
        say(f"Saved {options.figure}")
