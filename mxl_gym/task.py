"""What a task is: who plays, what it needs of the simulator, and its loss. And the tasks by name."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.control.waterfilling import Allocation
from mxl_gym.errors import InputError
from mxl_gym.simulator.needs import Needs, OwnLoss
from mxl_gym.simulator.own_state import first_state, seen_shapes
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.support.users import load_plugins
from mxl_gym.support.validation import Validated, canonical_name, choice, new_name
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.connection import Connection

Info: TypeAlias = Mapping[str, Any] | Array  # a step's info, or the simulator's records with those keys
DEFAULT_TASK = "single"


class Task:
    """A problem on the network. Subclass it with a `name` and a `loss`, and call `register_task`.

    Its methods are given a `frame`: the keys of a step's `info`, `active` and `station`, as arrays with a
    leading axis of E episodes. For a team, an axis of U connections follows it. All episodes share the
    task, so it must not change itself while it plays: what it remembers goes in `initial_state`.

    Attributes:
        name: for `task=` and `--task`.
        team: False where the agent plays the focal connection, and True where it plays them all.
        higher_is_better: tables show the mean reward as the score, and not the mean loss.
        has_targets: False where the rate targets mean nothing, so that `render` leaves them out.
        takes_sinr_cap: False refuses `sinr_cap_db`, for a task whose oracle does not allow for it.
        preset: the default scenario.
        trace_defaults: the settings of a trace for which no scenario is given.
        settings: its own settings with their defaults, as an instance of a `mxl_gym.support.Validated`
            subclass. Each field becomes a keyword and an option. An environment has a copy of the task, with
            the values that it was given.
        scenario_settings: the fields of `Scenario` that only this task takes.
        unused_settings: the fields of `Scenario` that leave its reward alone. They are refused as keywords.
        info_keys: what its state adds to a step's `info`.
        score_variant: where its settings give it another loss and score, a name for that; otherwise empty.
        penalises_cost: True where its loss holds a penalty for its `constraint_cost` already.
        state_shapes: in an environment, the shape of each entry of its `initial_state`.
    """

    name = ""
    team = False
    higher_is_better = False
    has_targets = True
    takes_sinr_cap = True
    preset = "mobile"
    trace_defaults: ClassVar[dict[str, Any]] = {}
    settings = Validated()
    scenario_settings: tuple[str, ...] = ()
    unused_settings: tuple[str, ...] = ()
    info_keys: tuple[str, ...] = ()
    score_variant = ""
    penalises_cost = False
    state_shapes: Mapping[str, tuple[int, ...]] = {}

    def loss(self, frame: Mapping[str, Array]) -> ArrayLike:
        """The loss of a `frame`: (E,), or for a team (E, U). `frame["loss"]` is the single task's."""
        raise NotImplementedError

    def slopes(self, frame: Mapping[str, Array]) -> tuple[ArrayLike, ArrayLike]:
        """Optional: the derivatives of a `frame`'s loss by `power_w` and by `rate_nats`.

        With them, the observation holds the gradient of this loss, so MXL minimises it. Each derivative is a
        number, or has the loss's shape. For a team, differentiate its mean loss by each connection's own
        power and rate. The gradient leaves out the harm that a connection does to the others. Slopes
        that differ from the loss's numerical derivatives are refused.
        """
        raise NotImplementedError

    def initial_state(self, rng: np.random.Generator) -> Mapping[str, ArrayLike]:
        """Optional: one episode's first state, as named numbers or arrays, with any chance taken from `rng`.

        Each entry joins the observation, the info and the `frame`, where it has the axis of episodes first.
        In a team, an array's first axis runs over the connections, and each sees its own row.
        """
        return {}

    def next_state(self, frame: Mapping[str, Array]) -> Mapping[str, ArrayLike]:
        """Optional: the entries that change after a `frame`, which like that of `loss` has those before."""
        return {}

    def terminated(self, frame: Mapping[str, Array]) -> ArrayLike:
        """Optional: which episodes end with this `frame`, as (E,) booleans. It holds the next state."""
        raise NotImplementedError

    def constraint_cost(self, frame: Mapping[str, Array]) -> ArrayLike:
        """Optional: `info["cost"]` of a `frame`, for constrained RL: (E,), or for a team also (E, U)."""
        raise NotImplementedError

    def oracle(self, frame: Mapping[str, Any], connection: Connection) -> Allocation:
        """Optional, for reward="regret": the best that a `connection` could have done in a `frame`."""
        raise NotImplementedError

    def defines(self, method: str) -> bool:
        """Whether its class has a `method` of its own, in place of this one's."""
        return getattr(type(self), method) is not getattr(Task, method)

    @property
    def has_slopes(self) -> bool:
        """Whether it defines `slopes`."""
        return self.defines("slopes")

    @property
    def can_terminate(self) -> bool:
        """Whether it defines `terminated`."""
        return self.defines("terminated")

    def final_loss(self, frame: Info) -> Numbers:
        """What an evaluation adds to the loss of an episode's last `frame`. The reward does not have it."""
        return 0.0

    def score_divisor(self, frame: Info) -> Numbers:
        """What a `frame`'s loss is divided by to give the score. It is positive, and fixed for an episode."""
        return 1.0

    def score(self, frame: Info) -> Numbers:
        """What tables report of a `frame`: the loss over `score_divisor`, and for a team the mean of that."""
        scores = (-frame["loss"] if self.higher_is_better else frame["loss"]) / self.score_divisor(frame)
        return scores.sum(axis=-1) / scores.shape[-1] if self.team else scores

    def reward(self, frame: Info) -> Numbers:
        """Minus the `frame`'s loss, and for a team the mean of that."""
        return -frame["loss"].mean(axis=-1) if self.team else -frame["loss"]

    def prepare(self, world: Channels) -> list[Connection]:
        """Refuse a `world` whose `settings` do not suit this task, or return its `connections`."""
        return world.connections

    def needs(self, world: Channels, seated: list[int]) -> Needs:
        """What the simulator must do for the `seated` connections of a `world`: by default, call `loss`."""
        return Needs(own_loss=OwnLoss(self, is_users=self.name not in BUILT_IN))

    def is_random(self, world: Channels) -> bool:
        """Whether its state draws random numbers in this `world`."""
        before = (rng := np.random.default_rng(0)).bit_generator.state
        first_state(self, rng)
        return rng.bit_generator.state != before

    def settings_in_effect(self, world: Channels) -> dict[str, Any]:
        """This task's settings in a `world`, with the defaults written out."""
        return dict(self.settings)


def with_state(task: Task, connections: list[Connection]) -> list[Connection]:
    """Note the shapes of a prepared `task`'s state in it. Returns the `connections`, which observe that."""
    task.state_shapes = {name: own.shape for name, own in first_state(task, np.random.default_rng(0)).items()}
    if not task.state_shapes:
        if task.defines("next_state"):
            raise InputError(f"the {task.name} task has next_state, so it needs an initial_state")
        return connections
    for name, shape in task.state_shapes.items():
        if 0 in shape or (task.team and shape[:1] not in ((), (len(connections),))):
            each = f", with a row for each of the {len(connections)} connections" * task.team
            raise InputError(
                f"the initial {name} has shape {shape}; give a number, or an array of some{each}"
            )
    seen = seen_shapes(dict(task.state_shapes), task.team)
    task.info_keys = tuple(dict.fromkeys([*task.info_keys, *(name for name in seen if not seen[name])]))
    entries = tuple(name for name, shape in seen.items() for _ in range(math.prod(shape)))
    return [replace(c, task_entries=entries, state_shapes=tuple(seen.items())) for c in connections]


TASK_OBJECTS: dict[str, Task] = {}  # `register_task` fills this and the next
TASK_IDS: dict[str, str] = {}  # Gymnasium's
BUILT_IN: set[str] = set()


def registered_tasks() -> dict[str, Task]:
    """Every task by its name: the built-in ones, yours, and those of installed plugins."""
    load_plugins()
    return dict(TASK_OBJECTS)


def task_named(task: str | Task) -> Task:
    if isinstance(task, Task):
        if not isinstance(task.settings, Validated):
            raise InputError("a task's settings must be an instance of a mxl_gym.support.Validated class")
        if type(task) is not type(TASK_OBJECTS.get(task.name)):  # or it would get another's comparator
            new_name(task.name, BUILT_IN, "task")
        return task
    is_known = isinstance(task, str) and canonical_name(task) in TASK_OBJECTS
    return TASK_OBJECTS[choice(task, TASK_OBJECTS if is_known else registered_tasks(), "task")]


def refuse_foreign_settings(task: Task, given: list[str]) -> None:
    """Those of the `given` names that belong to another task."""
    for name in given:
        owners = [
            one for one in TASK_OBJECTS.values() if name in (*one.scenario_settings, *dict(one.settings))
        ]
        if owners and name not in (*task.scenario_settings, *dict(task.settings)):
            raise InputError(f"{name} is " + "; or ".join(map(_way_to, owners)))


def _way_to(task: Task) -> str:
    by_id = f"{TASK_IDS[task.name]}, or " if task.name in TASK_IDS else ""
    return f"for the {task.name} task: {by_id}--task {task.name}"
