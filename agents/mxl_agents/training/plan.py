"""What a run is asked to do."""

import hashlib
import json
import os
from dataclasses import asdict, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from mxl_agents.result import TEST_EPISODES
from mxl_agents.training.recipes import QUEUE_GAMMA, RECIPES, Recipe
from mxl_gym import InputError, World
from mxl_gym.support import Name, Validated

ALGORITHMS = tuple(RECIPES)
DIRECT_ALGORITHMS = ("learned", "learned-team")
OWN_TASKS = {"learned": "single", "ppo-learned": "single", "learned-team": "team", "learned-queue": "queue"}
# Settings that run folder format 1 may lack. At these values they do not change a run or its random stream.
_ADDED_SETTINGS = {"calibration": "nominal", "path_loss": "hata"}


class Plan(Validated):
    """All that decides a run. It is stored in the run folder."""

    algorithm: Name[
        Literal["ppo", "sac", "td3", "learned", "ppo-learned", "learned-team", "learned-queue"]
    ] = Field(default="ppo", description=", ".join(ALGORITHMS))
    task: Name[Literal["single", "team", "queue"]] = Field(
        default="single", description="single, team or queue"
    )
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
    settings: dict[str, Any] = Field(default={}, description="every setting of the scenario or trace")
    recipe_values: dict[str, Any] = Field(default={}, description="kept, so a run resumes as it began")

    def _check(self) -> None:
        if self.varied and (self.algorithm not in (*DIRECT_ALGORITHMS, "learned-queue") or self.trace):
            raise InputError(
                "--varied needs --algorithm learned, learned-team or learned-queue, and a simulated scenario"
            )
        if self.gamma is not None and self.algorithm in DIRECT_ALGORITHMS:
            raise InputError(f"{self.algorithm} follows each frame's gradient, so it has no --gamma")
        own_task = OWN_TASKS.get(self.algorithm, self.task)
        if own_task != self.task and self.task == "single":
            raise InputError(f"{self.algorithm} is for the {own_task} task; add --task {own_task}")
        if own_task != self.task:
            meant = "one connection with a rate target" if own_task == "single" else f"the {own_task} task"
            raise InputError(
                f"{self.algorithm} is for {meant}; a {self.task} has learned-{self.task}, ppo, sac or td3"
            )

    @classmethod
    def of(cls, title: str, world: World, **options: Any) -> "Plan":
        """The plan for training in `world`, with every default written out."""
        trace = os.path.abspath(os.path.expanduser(world.reading.file)) if world.reading else None
        options["task"] = world.task
        plan = cls(
            title=title,
            trace=trace,
            trace_checksum=world.checksum(),
            settings=world.settings.storable(),
            **options,
        )
        return plan.replace(steps=plan.total_steps, recipe_values=asdict(plan.recipe))

    @property
    def recipe(self) -> Recipe:
        if self.recipe_values:
            return Recipe(**self.recipe_values)
        recipe = RECIPES[self.algorithm]
        usual_gamma = recipe.gamma or (QUEUE_GAMMA if self.task == "queue" else 0.0)
        return replace(recipe, gamma=usual_gamma if self.gamma is None else self.gamma)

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

    def all_settings(self) -> dict[str, Any]:
        """`settings`, with those that did not exist when the plan was stored."""
        return self.settings if self.trace else _ADDED_SETTINGS | self.settings

    def _chosen_settings(self) -> dict[str, Any]:
        return {name: value for name, value in self.settings.items() if value != _ADDED_SETTINGS.get(name)}

    def stream(self, from_steps: int) -> np.random.SeedSequence:
        """Differs with the seed, the algorithm, the settings and the step at which training resumes."""
        text = json.dumps([self.algorithm, self._chosen_settings()], sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()
        return np.random.SeedSequence([self.seed, int(digest, 16)], spawn_key=(from_steps,))
