"""Tune the baselines on validation seeds, for one case or for all the presets."""

import argparse
import json
from functools import partial
from typing import Any

from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.baselines.tuned import (
    FORMAT_VERSION,
    TUNED_IN_EVERY_SEAT,
    Parameters,
    case_name,
    world_parameters,
)
from mxl_agents.catalogue import agent_names, playable
from mxl_agents.cli.options import (
    add_overwrite,
    add_settings,
    add_task,
    check_outside_runs,
    check_unused,
    check_writable,
    chosen_world,
    given_settings,
    whole,
)
from mxl_agents.evaluation.tuning import tune, tuned_in_processes, tuning_episodes
from mxl_agents.suite import SUITES, suite_of
from mxl_agents.support.parallel import results_of
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import say
from mxl_gym import PRESETS, InputError, World, build_world
from mxl_gym.support import VERSION_KEY, user_path, write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--all-presets",
        action="store_true",
        help="every preset, every connection of mobile and nr-uma, and each task's default",
    )
    parser.add_argument(
        "--episodes", type=whole(1), default=512, help="validation episodes; fewer for a large network"
    )
    parser.add_argument(
        "--agents",
        nargs="+",
        choices=[name for name in agent_names() if name in BASELINES],
        metavar="NAME",
        help="tune only these; the others' stored parameters are kept (default: all that can play)",
    )
    parser.add_argument("--out", type=user_path, metavar="FILE", help="also write the parameters as JSON")
    add_overwrite(parser)
    add_task(parser)
    add_settings(parser)


def _tunable(world: World, chosen: list[str] | None) -> list[str]:
    """The task's, and a user's `chosen` ones. One that needs the links is tuned as if it had them."""
    users = [name for name in chosen or () if BASELINES[name].is_users]
    own = [name for name in suite_of(world).agents if name in BASELINES]
    names, skipped = playable(world, own + users)
    linked = [name for name in skipped if BASELINES[name].needs_links]
    can_link = world.settings.feedback == "prices" and "estimation_error" not in world.settings.changed()
    return names + (playable(world.varied(feedback="links"), linked)[0] if linked and can_link else [])


def _text(name: str, values: dict[str, Any]) -> str:
    texts = {key: f"{value:g}" if isinstance(value, float) else value for key, value in values.items()}
    return f"{name}:" + ",".join(f"{key}={text}" for key, text in texts.items())


def _tune_all(world: World, episodes: int, chosen: list[str] | None) -> Parameters:
    stored, names = world_parameters(world)[0], _tunable(world, chosen)
    tuner = partial(tune, episodes=tuning_episodes(world, episodes))
    known = {name: stored.get(name, {}) for name in names if chosen and name not in chosen}
    known |= tuned_in_processes(tuner, [name for name in names if name not in known], world)
    found = {name: known[name] if name in known else tuner(name, world) for name in names}
    return {name: parameters for name, parameters in found.items() if parameters}


def run(options: argparse.Namespace) -> None:
    if options.out:
        check_writable(check_outside_runs(options.out).parent)
        check_unused([options.out], options.overwrite)
    worlds = dict([chosen_world(options)])
    if options.all_presets:
        if options.scenario or options.trace or options.task or given_settings(options):
            raise InputError("--all-presets tunes the presets as they are, so it takes no task or settings")
        of_tasks = {name: own.task for own in SUITES.values() for name in own.tuned_presets}
        seats = {name: 4 if name in TUNED_IN_EVERY_SEAT else 1 for name in PRESETS if name not in of_tasks}
        cases = [(name, focal) for name, count in seats.items() for focal in range(count)]
        worlds = {case_name(name, focal): build_world(name, focal=focal) for name, focal in cases}
        worlds |= {own.tuned_case: build_world(task=own.task) for own in SUITES.values() if own.tuned_case}
        worlds |= {case_name(name, task): build_world(name, task=task) for name, task in of_tasks.items()}
    tunable = [_tunable(world, options.agents) for world in worlds.values()] if options.agents else []
    if unplayable := set(options.agents or ()).difference(*tunable):
        raise InputError(f"--agents {min(unplayable)}: it cannot play this task or feedback")
    jobs = [partial(_tune_all, world, options.episodes, options.agents) for world in worlds.values()]
    with Progress().bar("tuning", len(worlds)) as bar:
        found = dict(zip(worlds, results_of(jobs, bar.advance, len(jobs)), strict=True))
    for case, agents in found.items():
        texts = {name: _text(name, values) for name, values in agents.items()}
        lacks_links = not worlds[case].connections[0].has_links
        linked = [texts.pop(name) for name in agents if lacks_links and BASELINES[name].needs_links]
        say(f"{case}: --agents {' '.join(texts.values())}")
        if linked:
            say(f"{case}: --feedback links --agents {' '.join(linked)}")
    if options.out:
        lines = ",\n".join(f" {json.dumps(case)}: {json.dumps(agents)}" for case, agents in found.items())
        check_unused([options.out], options.overwrite)
        write_text(options.out, f'{{"{VERSION_KEY}": {FORMAT_VERSION}, "cases": {{\n{lines}\n}}}}\n')
