"""Write a simulated episode as a trace that replays with the same losses."""

import argparse

from mxl_agents.cli.options import add_settings, add_task, chosen_world, whole
from mxl_agents.support.terminal import say
from mxl_gym import DEFAULT_TASK, InputError, export_episode
from mxl_gym.support import user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=user_path, metavar="FILE", help="a new .npz file")
    parser.add_argument("--seed", type=whole(0), default=0, help="the episode's seed")
    add_task(parser)
    add_settings(parser, trace=False)


def run(options: argparse.Namespace) -> None:
    if options.file.exists():
        raise InputError(f"{options.file} exists; remove it or choose another name")
    export_episode(chosen_world(options)[1], options.file, options.seed)
    task = f" and --task {options.task}" * (options.task not in (None, DEFAULT_TASK))
    replay = f"compare --no-tune --trace{task}, and --seed {options.seed} for the same disturbances"
    say(f"Wrote {options.file}; replay it with {replay}")
