"""Train algorithms x scenarios x seeds, in local processes or on a Dask cluster.

Run the same command again to do the jobs that have not finished.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

from mxl_agents.cli.options import (
    add_settings,
    add_task,
    check_writable,
    default_scenario,
    given_settings,
    whole,
)
from mxl_agents.results.files import StoredResults
from mxl_agents.results.result import TEST_EPISODES
from mxl_agents.suite import algorithms, own_task, suite_of
from mxl_agents.support.progress import Progress
from mxl_agents.support.tables import print_table, write_csv
from mxl_agents.support.terminal import say
from mxl_agents.training.plan import Plan
from mxl_gym import DEFAULT_TASK, InputError, build_world
from mxl_gym.support import one_save, require_extra, user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--algorithms", nargs="+", type=str.lower, choices=algorithms(), default=["ppo"])
    parser.add_argument("--scenarios", nargs="+", metavar="S", help="presets or files (default: the task's)")
    parser.add_argument(
        "--seeds", nargs="+", type=whole(0), default=[0, 1, 2], metavar="N", help="default: 0 1 2"
    )
    parser.add_argument(
        "--steps", type=whole(1), help="steps of each run (default: depends on the algorithm)"
    )
    parser.add_argument(
        "--episodes", type=whole(1), help=f"test episodes of each run (default: {TEST_EPISODES})"
    )
    parser.add_argument("--jobs", type=whole(1), help="local processes (default: one a core)")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786"
    )
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or auto")
    parser.add_argument(
        "--out", type=user_path, default=Path("runs/sweep"), metavar="DIR", help="default: runs/sweep"
    )
    add_task(parser)
    add_settings(parser, scenario=False, trace=False)


def _report(plans: list[Plan], folder: Path) -> None:
    """A row for each of these finished runs, and after a method's runs one for all of them."""
    import pandas

    from mxl_agents.results.summary import result_cells
    from mxl_agents.training.sweep import method_summary, plans_by_method, scorings, summary

    records = []
    for runs in plans_by_method(plans):
        records += [summary(plan, folder) for plan in runs]
        records += [method_summary(runs, folder)] if len(runs) > 1 else []
    score_name = " or ".join(dict.fromkeys(own.score_name for own in scorings(plans, folder)))
    header = ["algorithm", "scenario", "seed", score_name, "minus reference"]
    header += ["gap closed"] * ("gap_closed" in suite_of(plans[0].task).scoring.columns)
    rows = [[r["algorithm"], r["scenario"], str(r["seed"]), *result_cells(r)] for r in records]
    print_table(header, [row[: len(header)] for row in rows], left_columns=2)
    files: dict[str, list[dict[str, Any]]] = {}
    for record in records:
        name = "methods.csv" if record["seed"] == "all" else "summary.csv"
        files.setdefault(name, []).append(record)
    with one_save():
        for name, own in files.items():
            write_csv(folder / name, pandas.DataFrame(own), StoredResults.newest())
    if "methods.csv" in files:
        say('A run\'s ± is a 95% interval over episodes; that of "all" covers the training seeds too.')
    else:
        (folder / "methods.csv").unlink(missing_ok=True)  # of an earlier sweep
    say(f"Saved {', '.join(files)} and a run folder for each job in {folder}")


def run(options: argparse.Namespace) -> int:
    if options.scheduler is None:
        require_extra("stable_baselines3", "train")
        if options.device != "cpu":  # torch is slow to import
            from mxl_agents.training.run import checked_device

            checked_device(options.device)
    from mxl_agents.training.folder import locked
    from mxl_agents.training.sweep import as_begun, job_name, sweep, unfinished, unplayable

    task = options.task or next(filter(None, map(own_task, options.algorithms)), DEFAULT_TASK)
    names = options.scenarios or [default_scenario(task)]
    worlds = {name: build_world(name, task=task, **given_settings(options)) for name in names}
    grid = itertools.product(dict.fromkeys(options.algorithms), worlds, dict.fromkeys(options.seeds))
    shared = {"steps": options.steps, "episodes": options.episodes or TEST_EPISODES}
    plans = [
        Plan.of(Path(name).stem, worlds[name], algorithm=algorithm, seed=seed, **shared)
        for algorithm, name, seed in grid
    ]
    errors = unplayable(plans)
    playable = [plan for plan in plans if job_name(plan) not in errors]
    if not playable:
        raise InputError(next(iter(errors.values())))
    for name, error in errors.items():
        say(f"{name} is left out: {error}")
    with locked(check_writable(options.out)):
        plans = as_begun(plans, options.out, keep_episodes=options.episodes is None)
        pending = {name: plan for name, plan in unfinished(plans, options.out).items() if name not in errors}
        say(f"{options.out}: {len(playable) - len(pending)} jobs already finished, {len(pending)} to run")
        if pending:
            with Progress().bar("sweeping", len(pending)) as bar:
                errors |= sweep(
                    pending, options.out, options.scheduler, options.jobs, options.device, bar.advance
                )
    if finished := [plan for plan in plans if job_name(plan) not in errors]:
        _report(finished, options.out)
    for name, error in errors.items():
        say(f"{name} failed: {error}")
    return 1 if errors else 0
