"""Tune the baselines on validation seeds, for one case or for all the presets.

With --out, run the same command again after an interruption to tune the cases that are left.
"""

import argparse
from functools import partial
from typing import TYPE_CHECKING

from mxl_agents.catalogue import agent_names, playable
from mxl_agents.cli.options import (
    add_overwrite,
    add_settings,
    add_task,
    check_outside_runs,
    check_unused,
    check_writable,
    chosen_world,
    flag,
    given_settings,
    whole,
)
from mxl_agents.evaluation.tuning import tune, tune_each, tune_settings, tuning_episodes
from mxl_agents.suite import SUITES, suite_of
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import say
from mxl_agents.support.values import parameters_text, read_parameters
from mxl_agents.tunable import BASELINES, Registered
from mxl_agents.tuned import (
    TUNED_IN_EVERY_SEAT,
    case_name,
    read_tuned,
    stored_parameters,
    write_tuned,
)
from mxl_gym import PRESETS, InputError, World, build_world
from mxl_gym.support import user_path

if TYPE_CHECKING:
    import pandas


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
    parser.add_argument(
        "--out", type=user_path, metavar="FILE", help="also write the parameters: .csv or .json"
    )
    parser.add_argument(
        "--cases", nargs="+", metavar="CASE", help="tune only these, and keep the others in --out"
    )
    add_overwrite(parser)
    add_task(parser)
    add_settings(parser)


def _tunable(world: World, chosen: list[str] | None) -> list[str]:
    """The task's, and a user's `chosen` ones. One that needs the links is tuned as if it had them."""
    own = [name for name in suite_of(world).roster.agents if name in BASELINES]
    registered = [name for name in chosen or () if isinstance(BASELINES[name], Registered)]
    names, skipped = playable(world, own + registered)
    linked = [name for name in skipped if BASELINES[name].needs_links]
    can_link = world.settings.feedback == "prices" and "estimation_error" not in world.settings.changed()
    return names + (playable(world.varied(feedback="links"), linked)[0] if linked and can_link else [])


def _tune_case(world: World, episodes: int, chosen: list[str] | None) -> "pandas.DataFrame":
    import pandas

    names, tuner = _tunable(world, chosen), partial(tune, episodes=tuning_episodes(world, episodes))
    found = stored_parameters(world) | tune_each(
        [name for name in names if name in (chosen or names)], world, tuner
    )
    rows = [(name, parameters_text(found[name])) for name in names if found.get(name)]
    return pandas.DataFrame(rows, columns=["agent", "parameters"])


def _preset_worlds() -> dict[str, World]:
    """Those of tuned.csv. A preset that is only for another task has no case of its own."""
    in_tasks = [(name, suite.task) for suite in SUITES.values() for name in suite.roster.tuned_presets]
    foreign = {name for suite in SUITES.values() for name in suite.roster.tuned_presets[1:]}
    foreign |= {name for name, task in in_tasks if name == task}
    seats = [
        (name, focal)
        for name in PRESETS
        if name not in foreign
        for focal in range(4 if name in TUNED_IN_EVERY_SEAT else 1)
    ]
    worlds = {case_name(name, focal): build_world(name, focal=focal) for name, focal in seats}
    return worlds | {case_name(name, task): SUITES[task].world(name) for name, task in in_tasks}


def _print_options(case: str, world: World, texts: dict[str, str]) -> None:
    """For `mxl-gym compare`."""
    linked = [name for name in texts if BASELINES[name].needs_links and not world.connections[0].has_links]
    say(f"{case}: --agents {' '.join(f'{name}:{texts[name]}' for name in texts if name not in linked)}")
    if linked:
        say(f"{case}: --feedback links --agents {' '.join(f'{name}:{texts[name]}' for name in linked)}")


def _print_settings(case: str, world: World, texts: dict[str, str], episodes: int) -> None:
    """The task's own, for its strongest agent if that was tuned."""
    for name in texts.keys() & suite_of(world).roster.strongest:
        if found := tune_settings(f"{name}:{texts[name]}", world, tuning_episodes(world, episodes)):
            words = " ".join(f"{flag(setting)} {value:g}" for setting, value in found.items())
            say(f"{case}: {words} (for {name})")


def run(options: argparse.Namespace) -> None:
    from mxl_agents.evaluation.resuming import Cases
    from mxl_agents.results.comparison import Setup

    if options.out:
        check_writable(check_outside_runs(options.out).parent)
        check_unused([options.out], options.overwrite)
    found = read_tuned(options.out) if options.cases and options.out and options.out.exists() else {}
    if options.all_presets and (options.scenario or options.trace or options.task or given_settings(options)):
        raise InputError("--all-presets tunes the presets as they are, so it takes no task or settings")
    worlds = _preset_worlds() if options.all_presets else dict([chosen_world(options)])
    tunable = [_tunable(world, options.agents) for world in worlds.values()] if options.agents else []
    if unplayable := set(options.agents or ()).difference(*tunable):
        raise InputError(f"--agents {min(unplayable)}: it cannot play this task or feedback")
    jobs = {
        case: partial(_tune_case, world, options.episodes, options.agents) for case, world in worlds.items()
    }
    inputs = (
        options.episodes,
        options.agents,
        [(Setup.of(world), world.checksum()) for world in worlds.values()],
    )
    cases = Cases(jobs, inputs, ("agent", "parameters")).only(options.cases)
    with cases.finished(options.out, Progress()) as table:
        for case in cases.jobs:
            rows = table[table["case"] == case]
            texts = dict(zip(rows["agent"], rows["parameters"], strict=True))
            _print_options(case, worlds[case], texts)
            if suite_of(worlds[case]).roster.setting_ladders(worlds[case]):
                _print_settings(case, worlds[case], texts, options.episodes)
            found[case] = {name: read_parameters(text) for name, text in texts.items()}
        if options.out:
            check_unused([options.out], options.overwrite)
            write_tuned(options.out, found)
