"""The trained policies of a leaderboard, with the seeds of each method together."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.evaluation.runs import Runs, by_method, sweep_members
from mxl_agents.learned.policy_files import shipped_path, shipped_paths
from mxl_agents.suite import Case, Suite
from mxl_gym import World, build_world, seat_of


class Method(NamedTuple):
    paths: dict[str, Path]  # by their training seeds
    commands: list[str]  # that trained them
    is_shipped: bool  # one of them is a built-in agent's weights
    case: Case | None  # where it plays, unless in the default environment

    @property
    def agent(self) -> Runs | Path:
        return Runs(self.paths) if len(self.paths) > 1 else next(iter(self.paths.values()))

    def world(self, suite: Suite) -> World:
        return build_world(task=suite.task, **self.case.settings if self.case else {})


def methods_of(suite: Suite, policies: Sequence[Path]) -> dict[str, Method]:
    """Those of the task's shipped policies and of these files, run folders or sweeps, by their labels."""
    listed = [
        *shipped_paths(suite.shipped),
        *(run for path in policies for run in sweep_members(path) or [path]),
    ]
    shipped = shipped_paths([name for name in suite.agents if name not in BASELINES])
    methods: dict[str, Method] = {}
    for runs in by_method([*shipped, *listed]):
        paths = {seed: run.path for seed, run in runs.items()}
        if set(paths.values()).isdisjoint(listed):  # another task's policy, with no further seeds
            continue
        first = next(iter(runs.values()))
        is_shipped = not set(paths.values()).isdisjoint(shipped)
        if is_shipped:
            label = first.policy.description["algorithm"]
        else:
            seeds = f"seed{'s' * (len(paths) > 1)} {', '.join(paths)}"
            label = f"{suite.policy_label(first.policy.description)} ({seeds})"
        case = suite.policy_case(first.policy.arrays)
        label += f", {case.title}" if case else ""
        commands = [run.policy.description["command"] for run in runs.values()]
        methods[f"{label}, {first.path}" if label in methods else label] = Method(
            paths, commands, is_shipped, case
        )
    return methods


def with_all_seeds(name: str, world: World, methods: Iterable[Method]) -> Runs | str:
    """The built-in agent `name`: all training runs of its weights for this world, or else just its name."""
    weights = shipped_path(name, seat_of(world))
    runs = (method.paths for method in methods if len(method.paths) > 1 and weights in method.paths.values())
    return next(map(Runs, runs), name)
