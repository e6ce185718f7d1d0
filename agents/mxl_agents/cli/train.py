"""Train a policy, then compare it with MXL.

ppo, sac and td3 train a flat network with Stable-Baselines3, with the values of `mxl-gym hyperparameters
--envs 128`; in the team task, all connections share that network. The next four start as their task's
strongest classical agent, and learn to correct it: learned follows the gradient of the loss, ppo-learned
trains the same network with PPO, learned-team runs it on every connection of a team, and learned-queue is PPO
on the queue's water level. learned-sum-rate is a graph network that follows the gradient of the sum rate.
"""

import argparse
from pathlib import Path

from mxl_agents.cli.options import (
    add_settings,
    add_task,
    chosen_world,
    flag,
    given_settings,
    output_folder,
    print_reading,
    whole,
)
from mxl_agents.results.files import RUN_FILE
from mxl_agents.results.result import TEST_EPISODES
from mxl_agents.suite import algorithms, own_task
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import command_text, say
from mxl_agents.training.plan import Plan
from mxl_gym import InputError
from mxl_gym.support import require_extra, user_path

_PLAN_OPTIONS = ("algorithm", "steps", "seed", "varied", "gamma", "keep", "episodes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--algorithm", type=str.lower, choices=algorithms(), help="default: ppo")
    parser.add_argument(
        "--steps", type=whole(1), help="environment steps (default: depends on the algorithm)"
    )
    parser.add_argument("--seed", type=whole(0), help="default: 0")
    parser.add_argument(
        "--varied", action="store_true", default=None, help="learned: train on variations of the scenario too"
    )
    parser.add_argument("--gamma", type=float, help="the discount (default: 0, and more in the queue task)")
    parser.add_argument(
        "--keep", choices=("best", "last"), help="the policy that validates best (default), or the last"
    )
    parser.add_argument(
        "--episodes", type=whole(1), help=f"episodes of the final comparison (default: {TEST_EPISODES})"
    )
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or auto")
    parser.add_argument("--tensorboard", action="store_true", help="log to the run folder's tensorboard/")
    parser.add_argument(
        "--out", type=user_path, metavar="DIR", help="the run folder (default: a new one in runs/)"
    )
    again = parser.add_mutually_exclusive_group()
    again.add_argument(
        "--resume",
        nargs="?",
        const="",
        metavar="DIR",
        help="continue this run, --out, or the newest in runs/",
    )
    again.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    add_task(parser)
    add_settings(parser)


def _resumed(options: argparse.Namespace, asked: dict[str, object]) -> tuple[Path, Plan]:
    from mxl_agents.training.folder import read_plan

    newest = max(Path("runs").glob(f"*/{RUN_FILE}"), key=lambda path: path.stat().st_mtime, default=None)
    if not (options.resume or options.out or newest):
        raise InputError("there is no run in runs/ to resume; give its folder")
    folder = user_path(options.resume or options.out or Path(newest or "").parent)
    plan = read_plan(folder)
    differing = [
        flag(name)
        for name in ("algorithm", "seed", "varied", "gamma", "keep")
        if asked.get(name, getattr(plan, name)) != getattr(plan, name)
    ]
    differing += ["--task"] * (options.task not in (None, plan.task))
    options.task = plan.task
    if options.scenario or options.trace or given_settings(options):
        wanted = Plan.of(*chosen_world(options))
        differing += [
            flag(name) for name, value in wanted.settings.items() if plan.settings.get(name, value) != value
        ]
        if Path(wanted.trace or "") != Path(plan.trace or ""):  # as paths, so either slash does on Windows
            differing.append("--trace")
    if differing:
        raise InputError(
            f"{folder} was started with another {', '.join(differing)}; --resume needs only the folder"
        )
    return folder, plan.replace(**asked)


def run(options: argparse.Namespace) -> None:
    require_extra("stable_baselines3", "train")

    asked = {name: value for name in _PLAN_OPTIONS if (value := getattr(options, name)) is not None}
    if options.resume is not None:
        return _train(options, *_resumed(options, asked))
    options.task = options.task or own_task(options.algorithm)
    plan = Plan.of(*chosen_world(options), **asked)
    with output_folder(options.out, "runs", f"{plan.algorithm}-{plan.title}") as folder:
        _train(options, folder, plan)


def _train(options: argparse.Namespace, folder: Path, plan: Plan) -> None:
    from mxl_agents.training import folder as files

    if options.resume is None:
        files.check_free(folder, options.overwrite)
    with Progress(None).bar("preparing the training", None):
        from mxl_agents.training.run import Run  # which is slow to import

        training = Run(plan, options.device, options.tensorboard)
    with files.locked(folder):
        if options.resume is None:
            files.check_free(folder, options.overwrite)  # again, now that no other process can start here
            files.clear(folder)
        print_reading(training.worlds.test)
        say(f"Training {plan.algorithm} on {plan.title} to {plan.total_steps:,} steps in {folder}")
        try:
            comparison = training.finish(folder, Progress())
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"continue with mxl-gym train --resume {command_text(folder)}") from None
    comparison.report().print()
    say(f"Saved the policy, the results, comparison.png and learning_curve.png in {folder}")
