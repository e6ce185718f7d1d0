"""What a run is asked to do, and the command line that repeats it."""

import hashlib
import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from mxl_agents.recipes import Algorithm, Recipe
from mxl_agents.results.result import TEST_EPISODES
from mxl_agents.suite import algorithms, own_task
from mxl_agents.support.terminal import command_text
from mxl_gym import DEFAULT_TASK, PRESETS, InputError, World, load_scenario, registered_tasks
from mxl_gym.support import Name, Validated, suggest, user_path

# Settings that run folder format 1 may lack. At these values they do not change a run or its random stream.
ADDED_SETTINGS = {
    "calibration": "nominal",
    "path_loss": "hata",
    "layout": "uplink",
    "fading": "jakes",
    "random_speeds": False,
    "area_side_m": 1000.0,
    "pair_distance_m": [2.0, 65.0],
    "direct_gain_db": 0.0,
    "decoding": "single-user",
    "sectors": 1,
    "wrap_around": False,
}


class Plan(Validated):
    """All that decides a run. It is stored in the run folder."""

    algorithm: Name[str] = Field(default="ppo", description="ppo, sac, td3, or one of the task's own")
    task: Name[str] = Field(default=DEFAULT_TASK, description="a registered task's name")
    steps: Annotated[int, Field(ge=1, le=10**12)] | None = Field(
        default=None, description="environment steps"
    )
    seed: int = Field(default=0, ge=0, le=2**63, description="the run's seed")
    varied: bool = Field(default=False, description="train on variations of the scenario too")
    gamma: Annotated[float, Field(ge=0, lt=1)] | None = Field(
        default=None, description="the discount; unset, the recipe's"
    )
    keep: Name[Literal["best", "last"]] = Field(default="best", description="which checkpoint's policy")
    episodes: int = Field(default=TEST_EPISODES, ge=1, le=100_000, description="test episodes")
    title: str = Field(default="mobile", description="the scenario's or the trace's name")
    trace: str | None = Field(default=None, description="a trace's path")
    trace_checksum: str | None = Field(default=None, description="of its channels; release 0.1 stored none")
    calibrates_on_all_frames: bool = Field(
        default=False, description="a trace's defaults come from its test frames too, as in format 1"
    )
    settings: dict[str, Any] = Field(
        default={}, description="every setting of the scenario or trace, and of the task"
    )
    recipe_values: dict[str, Any] = Field(default={}, description="kept, so a run resumes as it began")

    def _check(self) -> None:
        for name, known in (("algorithm", algorithms()), ("task", registered_tasks())):
            if (value := getattr(self, name)) not in known:
                raise InputError(f"unknown {name} {value!r}; {suggest(value, known)}")
        method = algorithms()[self.algorithm]
        if self.varied and (not method.can_vary or self.trace):
            able = ", ".join(name for name, method in algorithms().items() if method.can_vary)
            raise InputError(f"--varied needs a simulated scenario, and one of the algorithms {able}")
        if self.gamma is not None and not method.has_gamma:
            raise InputError(f"{self.algorithm} follows each frame's gradient, so it has no --gamma")
        if self.algorithm not in (able_here := algorithms(self.task)):
            own = own_task(self.algorithm)
            raise InputError(
                f"{self.algorithm} is for the {own} task; say --task {own}, or for the {self.task} task take "
                f"one of {', '.join(able_here)}"
            )

    @property
    def method(self) -> Algorithm:
        return algorithms(self.task)[self.algorithm]

    @classmethod
    def of(cls, title: str, world: World, **options: Any) -> "Plan":
        """The plan for training in `world`, with every default written out."""
        trace = os.path.abspath(user_path(world.reading.file)) if world.reading else None
        options["task"] = world.task
        settings = world.settings.storable()
        if trace or title not in PRESETS:  # its command gives each setting as an option, which must count
            defaults = type(world.settings)().storable()
            settings |= {name: defaults[name] for name in world.idle_settings}
        plan = cls(
            title=title,
            trace=trace,
            trace_checksum=world.checksum(),
            settings=settings | world.task_object.settings.model_dump(mode="json"),
            **options,
        )
        return plan.replace(steps=plan.total_steps, recipe_values=asdict(plan.recipe))

    @property
    def recipe(self) -> Recipe:
        if self.recipe_values:
            return Recipe(**self.recipe_values)
        return self.method.recipe if self.gamma is None else replace(self.method.recipe, gamma=self.gamma)

    @property
    def total_steps(self) -> int:
        return self.steps or self.recipe.steps

    @property
    def policy_label(self) -> str:
        """The name of the run's own policy in its results."""
        return f"{self.algorithm} (this run)"

    def same_job(self, other: "Plan") -> bool:
        """Whether both train alike. A stored plan lacks the settings that later releases added."""
        ours, theirs = (
            dict(plan)
            | {"settings": plan._chosen_settings(), "trace_checksum": None, "recipe_values": plan.recipe}
            for plan in (self, other)
        )
        return ours == theirs and len({self.trace_checksum, other.trace_checksum} - {None}) < 2

    def _chosen_settings(self) -> dict[str, Any]:
        return {name: value for name, value in self.settings.items() if value != ADDED_SETTINGS.get(name)}

    def stream(self, from_steps: int) -> np.random.SeedSequence:
        """Differs with the seed, the algorithm, the settings and the step at which training resumes."""
        text = json.dumps([self.algorithm, self._chosen_settings()], sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()
        return np.random.SeedSequence([self.seed, int(digest, 16)], spawn_key=(from_steps,))


def _value_text(value: Any) -> str:
    if isinstance(value, dict):
        return json.dumps(value, separators=(",", ":"))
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
    drawn = world.settings.episode_settings or ()
    for name in (name for name in _options(plan, world) if name not in drawn):
        words += [f"--{name.replace('_', '-')}", _value_text(plan.settings[name])]
    return command_text(*words)
