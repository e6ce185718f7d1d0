"""Tune the baselines on validation seeds, for one case or for all the presets."""

import argparse
import json
from functools import partial
from pathlib import Path

from mxl_agents.baselines.parameters import EVERY_BASELINE
from mxl_agents.baselines.tuned import (
    FORMAT_VERSION,
    QUEUE_CASE,
    TEAM_CASE,
    TUNED_IN_EVERY_SEAT,
    Parameters,
    case_name,
    world_parameters,
)
from mxl_agents.catalogue import agents_for
from mxl_agents.cli.options import (
    add_settings,
    add_task,
    check_outside_runs,
    check_writable,
    chosen_world,
    given_settings,
    whole,
)
from mxl_agents.evaluation.comparison import playable
from mxl_agents.evaluation.tuning import tune, tuning_episodes
from mxl_agents.support.parallel import results_of
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import say
from mxl_gym import PRESETS, InputError, World, build_world
from mxl_gym.support import VERSION_KEY, write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--all-presets",
        action="store_true",
        help="every preset, every seat of mobile and nr-uma, the team and the queue",
    )
    parser.add_argument(
        "--episodes", type=whole(1), default=512, help="validation episodes; fewer for a large network"
    )
    parser.add_argument(
        "--agents",
        nargs="+",
        choices=EVERY_BASELINE,
        metavar="NAME",
        help="tune only these; the others' stored parameters are kept (default: all that can play)",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the parameters as JSON")
    add_task(parser)
    add_settings(parser)


def _tunable(world: World) -> list[str]:
    """A team's `central` is tuned as if the links were reported."""
    names = playable(world, [name for name in agents_for(world) if name in EVERY_BASELINE])[0]
    if world.task != "team":
        return names
    can_link = world.settings.feedback == "prices" and "estimation_error" not in world.settings.changed()
    return names + (playable(world.varied(feedback="links"), ["central"])[0] if can_link else [])


def _tune_all(world: World, episodes: int, chosen: list[str] | None) -> Parameters:
    stored, episodes = world_parameters(world)[0], tuning_episodes(world, episodes)
    found = {
        name: stored.get(name, {}) if chosen and name not in chosen else tune(name, world, episodes)
        for name in _tunable(world)
    }
    return {name: parameters for name, parameters in found.items() if parameters}


def run(options: argparse.Namespace) -> None:
    if options.out:
        check_writable(check_outside_runs(options.out).parent)
    worlds = dict([chosen_world(options)])
    if options.all_presets:
        if options.scenario or options.trace or options.task or given_settings(options):
            raise InputError("--all-presets tunes the presets as they are, so it takes no task or settings")
        cases = [
            (name, focal) for name in PRESETS for focal in range(4 if name in TUNED_IN_EVERY_SEAT else 1)
        ]
        worlds = {case_name(name, focal): build_world(name, focal=focal) for name, focal in cases}
        worlds[TEAM_CASE] = build_world(task="team")
        worlds[QUEUE_CASE] = build_world(task="queue")
    if unplayable := set(options.agents or ()).difference(*map(_tunable, worlds.values())):
        raise InputError(f"--agents {min(unplayable)}: it cannot play this task or feedback")
    jobs = [partial(_tune_all, world, options.episodes, options.agents) for world in worlds.values()]
    with Progress().bar("tuning", len(worlds)) as bar:
        found = dict(zip(worlds, results_of(jobs, bar.advance, len(jobs)), strict=True))
    for case, agents in found.items():
        specs = {
            name: f"{name}:" + ",".join(f"{key}={value:g}" for key, value in values.items())
            for name, values in agents.items()
        }
        central = specs.pop("central", None) if worlds[case].settings.feedback != "links" else None
        say(f"{case}: --agents {' '.join(specs.values())}")
        if central:
            say(f"{case}: --feedback links --agents {central}")
    if options.out:
        lines = ",\n".join(f" {json.dumps(case)}: {json.dumps(agents)}" for case, agents in found.items())
        write_text(options.out, f'{{"{VERSION_KEY}": {FORMAT_VERSION}, "cases": {{\n{lines}\n}}}}\n')
