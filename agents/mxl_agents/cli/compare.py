"""Compare agents with tuned MXL on the same episodes."""

import argparse
from pathlib import Path
from typing import Any

from mxl_agents.catalogue import agent_names
from mxl_agents.cli.options import (
    add_overwrite,
    add_settings,
    add_task,
    check_outside_runs,
    check_unused,
    check_writable,
    chosen_world,
    output_folder,
    varied_setting,
    whole,
)
from mxl_agents.evaluation.seeds import FirstSeeds
from mxl_agents.evaluation.tuning import reported_episodes
from mxl_agents.results.result import EPISODE_MEASURES, TEST_EPISODES
from mxl_agents.suite import suite_of
from mxl_agents.support.parallel import at_most_threads
from mxl_agents.support.terminal import say
from mxl_gym import InputError, World
from mxl_gym.support import suggest, user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    agents = (
        f"run folders, sweeps, my_module:MyAgent, sb3:model.zip, or any of {', '.join(agent_names())}; "
        "mxl:eta=1 sets a parameter, and all is every one that can play (default: the task's few main agents)"
    )
    parser.add_argument("--agents", nargs="+", action="extend", metavar="AGENT", help=agents)
    parser.add_argument(
        "--episodes", type=whole(1), help=f"default: {TEST_EPISODES}, fewer for a large network"
    )
    parser.add_argument(
        "--seed", type=whole(0), help="the first episode's (default: 0, or the first that no model has seen)"
    )
    parser.add_argument(
        "--no-tune",
        action="store_true",
        help="do not tune the baselines first, and so score all frames of a trace",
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
        "--figure", type=user_path, metavar="FILE", help="also save a one-column figure: .pdf, .svg or .png"
    )
    parser.add_argument(
        "--against", metavar="MEASURE", help="with --vary, the figure's x axis, such as delay_ms"
    )
    parser.add_argument("--out", type=user_path, metavar="DIR", help="default: a new folder in results/")
    add_overwrite(parser)
    parser.add_argument("--others", metavar="AGENT", help="who plays the other connections (default: MXL)")
    add_task(parser)
    add_settings(parser)


def run(options: argparse.Namespace) -> None:
    title, world = chosen_world(options)
    with output_folder(options.out, "results", title) as folder:
        _compare(options, title, world, check_outside_runs(folder))


def _compare(options: argparse.Namespace, title: str, world: World, folder: Path) -> None:
    from mxl_agents.cli.options import print_reading
    from mxl_agents.evaluation.comparing import compare
    from mxl_agents.evaluation.imports import named_measure
    from mxl_agents.evaluation.varying import vary
    from mxl_agents.results.canvas import figure_path
    from mxl_agents.results.comparison import Comparison
    from mxl_agents.results.curves import CURVES_FILES, Curves
    from mxl_agents.results.files import RESULTS_FILES

    products = [folder / name for name in (*RESULTS_FILES, *CURVES_FILES)]
    check_unused(products, options.overwrite)
    measures = dict(map(named_measure, texts := dict.fromkeys(options.measures or ())))
    if len(measures) < len(texts):
        raise InputError("--measures: two functions have one name, which is taken by the first; rename one")
    if options.figure:
        check_writable(check_outside_runs(figure_path(options.figure)).parent)
    if options.scheduler and not options.vary:
        raise InputError("--scheduler is for --vary")
    if options.default_targets and not options.vary:
        raise InputError("--default-targets is for --vary")
    if options.against:
        if not (options.vary and options.figure):
            raise InputError("--against is for --vary with --figure")
        if options.against not in (
            known := [*EPISODE_MEASURES, *suite_of(world).scoring.measures, *measures]
        ):
            raise InputError(f"--against {options.against}: {suggest(options.against, known)}")
    print_reading(world)
    count = options.episodes or reported_episodes(world, TEST_EPISODES)
    seeds = FirstSeeds(count) if options.seed is None else range(options.seed, options.seed + count)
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
            hold_targets=not options.default_targets,
            **shared,
        )
        files = "curves.json, .csv, .tex and .png, and each value's results,"
    else:
        with at_most_threads(options.jobs):
            found = compare(options.agents, world, seeds, best_fixed=not options.no_best_fixed, **shared)
        files = "results.json, .csv and .tex, frames.npz and comparison.png"
    found.report().print()
    if not options.agents and suite_of(world).roster.featured:
        say("--agents all plays every built-in agent.")
    check_unused(products, options.overwrite)
    found.save(folder)
    say(f"Saved {files} in {folder}")
    if options.figure:
        drawing: dict[str, Any] = {"against": options.against} if options.against else {}
        found.plot(options.figure, **drawing)
        say(f"Saved {options.figure}")
