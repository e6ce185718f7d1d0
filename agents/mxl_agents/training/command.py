"""The command line that repeats a run. It is stored with the run's policy."""

from pathlib import Path
from typing import Any

from mxl_agents.support.terminal import command_text
from mxl_agents.training.plan import Plan
from mxl_gym import DEFAULT_TASK, PRESETS, World, load_scenario


def _value_text(value: Any) -> str:
    return f"[{','.join(map(_value_text, value))}]" if isinstance(value, list | tuple) else str(value)


def _preset(plan: Plan, world: World) -> str:
    """The one that the command starts from."""
    return plan.title if plan.trace is None and plan.title in PRESETS else world.task_object.preset


def _options(plan: Plan, world: World) -> list[str]:
    """The names of the settings that the command's preset would not give."""
    task, names = world.task_object, world.settings.changed()
    own = list(task.settings.changed())
    if plan.trace:
        return [*names | task.trace_defaults, *own]
    usual = load_scenario(_preset(plan, world)).changed()
    return [
        name for name, value in world.settings if name in usual | names and usual.get(name, ...) != value
    ] + own


def repeating_command(plan: Plan, world: World) -> str:
    """It runs in the folder that the run was started in."""
    words: list[object] = ["mxl-gym", "train", "--algorithm", plan.algorithm]
    words += ["--steps", plan.total_steps, "--seed", plan.seed, *["--varied"] * plan.varied]
    if plan.trace:
        trace = Path(plan.trace)
        words += ["--trace", trace.relative_to(Path.cwd()) if trace.is_relative_to(Path.cwd()) else trace]
    if plan.gamma is not None:
        words += ["--gamma", plan.gamma if plan.gamma else 0]
    if plan.keep != "best":
        words += ["--keep", plan.keep]
    if plan.task != DEFAULT_TASK:
        words += ["--task", plan.task]
    if _preset(plan, world) != world.task_object.preset:
        words += ["--scenario", plan.title]
    for name in _options(plan, world):
        words += [f"--{name.replace('_', '-')}", _value_text(plan.settings[name])]
    return command_text(*words)
