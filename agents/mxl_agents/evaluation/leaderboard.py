"""Playing a task's leaderboard: every agent in every case, with all training seeds of each policy."""

import os
import shlex
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas

from mxl_agents.catalogue import playable
from mxl_agents.evaluation.comparing import compare
from mxl_agents.evaluation.entrants import entrants_of, players_of
from mxl_agents.evaluation.lineup import playing
from mxl_agents.evaluation.resuming import Cases
from mxl_agents.evaluation.runs import Runs, by_method, sweep_members
from mxl_agents.evaluation.tuning import reported_episodes
from mxl_agents.learned.policy_files import load_policy, shipped_path, shipped_paths
from mxl_agents.results.board import TEXT_COLUMNS, case_rows
from mxl_agents.results.comparison import Setup
from mxl_agents.suite import UNTRAINED, Case, suite_of, trained_place
from mxl_agents.team import for_task
from mxl_agents.tunable import BASELINES
from mxl_gym import InputError, World, registered_tasks


def trace_case(text: str) -> Case:
    """From 'FILE key=H mean_snr_db=20'."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""  # a Windows path has backslashes
    path, *pairs = [text] if os.path.exists(text) else words
    return Case(
        Path(path).name, {"trace": path} | {pair.partition("=")[0]: pair.partition("=")[2] for pair in pairs}
    )


class Method(NamedTuple):
    """The training runs of one policy."""

    label: str
    paths: dict[str, Path]  # by their training seeds
    commands: list[str]  # that trained them
    is_shipped: bool  # one of them is a built-in agent's weights
    settings: dict[str, Any]  # those of the task that it needs to be otherwise


def _needed_settings(description: dict[str, Any], world: World) -> dict[str, Any]:
    """Those of the task that give a flat network the spaces that it was trained on."""
    fitted_to = description.get("fitted_to", {})
    return {
        name: fitted_to[name]
        for name, value in world.task_object.settings
        if fitted_to.get(name, value) != value
    }


def _label(description: dict[str, Any], seeds: Sequence[str], world: World) -> str:
    """Of a policy that does not ship."""
    algorithm = description["algorithm"]
    is_shared = world.task_object.team and algorithm not in suite_of(world).training.algorithms
    marks = f", gamma {description['gamma']:g}" if "--gamma" in description["command"] else ""
    marks += "".join(f", {value}" for value in _needed_settings(description, world).values())
    return f"{algorithm}{', shared' * is_shared}{marks} (seed{'s' * (len(seeds) > 1)} {', '.join(seeds)})"


def methods_of(world: World, policies: Sequence[Path]) -> list[Method]:
    """Those of the task's shipped policies, and of these files, run folders or sweeps."""
    roster = suite_of(world).roster
    methods: list[Method] = []
    listed = [
        *shipped_paths(roster.shipped),
        *(run for path in policies for run in sweep_members(path) or [path]),
    ]
    shipped = shipped_paths([name for name in roster.agents if name not in BASELINES])
    for runs in by_method([*shipped, *listed]):
        paths, first = {seed: run.path for seed, run in runs.items()}, next(iter(runs.values()))
        if set(paths.values()).isdisjoint(listed):  # another task's policy, with no further seeds
            continue
        label = _label(first.policy.description, list(paths), world)
        label += f", {first.path}" if any(label == method.label for method in methods) else ""
        commands = [run.policy.description["command"] for run in runs.values()]
        is_shipped = not set(paths.values()).isdisjoint(shipped)
        methods.append(
            Method(label, paths, commands, is_shipped, _needed_settings(first.policy.description, world))
        )
    return methods


def with_all_seeds(name: str, world: World, methods: Iterable[Method]) -> Runs | str:
    """The built-in agent `name`: all training runs of its weights for this world, or else just its name."""
    weights = shipped_path(name, trained_place(world))
    runs = (method.paths for method in methods if len(method.paths) > 1 and weights in method.paths.values())
    return next(map(Runs, runs), name)


def board_agents(task: str) -> tuple[str, ...]:
    """Those that play every case."""
    return suite_of(task).ranking.agents or suite_of(task).roster.agents


def board_lineup(world: World, names: Sequence[str], methods: Sequence[Method] = ()) -> dict[str, Any]:
    """Those of the `names` that can play here, with their seeds in `methods`, and the untrained network."""
    training = suite_of(world).training
    agents: dict[str, Any] = {
        name: with_all_seeds(name, world, methods) for name in playable(world, names)[0]
    }
    if training.untrained and training.algorithms.keys() & agents.keys():
        agents[UNTRAINED] = for_task(world, training.untrained, training.is_central)
    return agents


def _guests(methods: Sequence[Method], world: World) -> dict[str, Any]:
    """The policies that do not ship."""
    guests: dict[str, Any] = {}
    for label, paths, _, is_shipped, settings in methods:
        if not is_shipped:
            agent = Runs(paths) if len(paths) > 1 else next(iter(paths.values()))
            guests[label] = (agent, world.for_task(world.task, **settings)) if settings else agent
    return guests


def _play_case(world: World, episodes: int, methods: Sequence[Method], is_first: bool) -> pandas.DataFrame:
    """The first case plays every agent, the policies that do not ship too, and a comparator that is slow."""
    suite = suite_of(world)
    names = board_agents(suite.task)
    agents = board_lineup(
        world, list(dict.fromkeys((*suite.roster.agents, *names) if is_first else names)), methods
    )
    if is_first:
        agents |= {name: (name, world.varied(feedback="links")) for name in suite.ranking.linked_agents}
        agents |= _guests(methods, world)
    seeds = range(reported_episodes(world, episodes))
    found = compare(agents, world, seeds, best_fixed=is_first and suite.scoring.comparator.needs_links)
    return case_rows(
        found, [name for name in (*names, found.reference) if name.partition(":")[0] in BASELINES]
    )


def _chosen_cases(task: str, presets: Sequence[str] | None) -> list[Case]:
    """With `presets`, the first case and those on them."""
    (first, *cases), usual = suite_of(task).ranking.cases, registered_tasks()[suite_of(task).base_task].preset
    if presets is not None:
        cases = [case for case in cases if case.settings.get("scenario", usual) in presets]
        known = [usual, *(case.title for case in cases)]
        cases += [Case(name, {"scenario": name}) for name in dict.fromkeys(presets) if name not in known]
    return [first, *cases]


def board_cases(
    task: str,
    episodes: int,
    presets: Sequence[str] | None = None,
    traces: Sequence[str] = (),
    policies: Sequence[Path] = (),
) -> Cases:
    """The work of a leaderboard. Whatever is wrong with it fails now, before any case is played."""
    worlds: dict[str, World] = {}
    for title, settings in [*_chosen_cases(task, presets), *map(trace_case, traces)]:
        label = f"{title} ({len(worlds) + 1})" if title in worlds else title
        worlds[label] = suite_of(task).world(**settings)
    if others := [title for title, world in worlds.items() if suite_of(world).task != task]:
        raise InputError(f"{others[0]} has another score than the {task} task's other cases; use compare")
    first = next(iter(worlds.values()))
    methods = methods_of(first, policies)
    players_of(playing(dict(entrants_of(_guests(methods, first)))), first)
    jobs = {
        title: partial(_play_case, world, episodes, methods, world is first)
        for title, world in worlds.items()
    }
    weights = [load_policy(path).arrays for method in methods for path in method.paths.values()]
    inputs = episodes, weights, [(Setup.of(world), world.checksum()) for world in worlds.values()]
    return Cases(jobs, inputs, TEXT_COLUMNS, most_processes=None if len(jobs) > 2 else 1)
