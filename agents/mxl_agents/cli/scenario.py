"""List the presets, or write one out as a commented starting point."""

import argparse

from mxl_agents.cli.options import add_settings, given_settings, task_fields, write_new
from mxl_agents.support.tables import print_table
from mxl_gym import PRESETS, InputError, load_scenario, scenario_text
from mxl_gym.support import user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="a preset or a file; without it, the presets are listed")
    parser.add_argument(
        "--out", type=user_path, metavar="FILE", help="a new .toml or .json file (default: print TOML)"
    )
    add_settings(parser, scenario=False, trace=False, of_tasks=False)


def run(options: argparse.Namespace) -> None:
    changes = given_settings(options)
    if not (options.name or options.out or changes):
        return print_table(
            ["preset", ""], [[name, preset.summary] for name, preset in PRESETS.items()], left_columns=2
        )
    try:
        scenario = load_scenario(options.name or "mobile", **changes)
    except InputError as error:
        if (name := getattr(error, "name", None)) in task_fields():
            raise InputError(
                f"{name} is a task's setting, and this command writes the network's alone"
            ) from None
        raise
    if options.out is None:
        return print(scenario_text(scenario), end="")
    write_new(options.out, scenario_text(scenario, as_json=options.out.suffix.lower() == ".json"))
