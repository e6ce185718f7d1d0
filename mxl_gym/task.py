"""What a task is: who plays, what it needs of the simulator, and its loss. And the tasks by name."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

from numpy.typing import ArrayLike

from mxl_gym.errors import InputError
from mxl_gym.simulator.needs import Needs, OwnLoss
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
    leading axis of E episodes. For a team, an axis of U connections follows it.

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

    @property
    def has_slopes(self) -> bool:
        """Whether it defines `slopes`."""
        return type(self).slopes is not Task.slopes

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
        slopes = self.slopes if self.has_slopes else None
        return Needs(own_loss=OwnLoss(self.name, self.loss, slopes, self.team, self.name not in BUILT_IN))

    def is_random(self, world: Channels) -> bool:
        """Whether its state draws random numbers in this `world`."""
        return False

    def settings_in_effect(self, world: Channels) -> dict[str, Any]:
        """This task's settings in a `world`, with the defaults written out."""
        return dict(self.settings)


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
