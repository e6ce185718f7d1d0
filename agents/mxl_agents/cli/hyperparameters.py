"""Write the tuned arguments of a Stable-Baselines3 algorithm in RL Zoo's format."""

import argparse

from mxl_agents.cli.options import whole, write_new
from mxl_agents.recipes import FLAT
from mxl_agents.training.stock import zoo_hyperparameters
from mxl_gym import InputError
from mxl_gym.support import user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--algorithm", type=str.lower, choices=FLAT, default="ppo", help="default: ppo")
    parser.add_argument("--task", help="default: every task")
    parser.add_argument("--envs", type=whole(1), default=1, help="how many train together (default: 1)")
    parser.add_argument("--out", type=user_path, metavar="FILE", help="a new .yml file (default: print it)")


def run(options: argparse.Namespace) -> None:
    text = zoo_hyperparameters(options.algorithm, options.task, options.envs)
    if options.out is None:
        return print(text, end="")
    if options.out.suffix not in (".yml", ".yaml"):
        raise InputError(f"RL Zoo reads YAML only from a .yml or .yaml file, not {options.out}")
    write_new(options.out, text)
