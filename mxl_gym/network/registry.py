"""Tasks by name."""

from mxl_gym.errors import InputError
from mxl_gym.network.task import Task
from mxl_gym.support.plugins import load_plugins
from mxl_gym.support.validation import Validated, canonical_name, choice, new_name

DEFAULT_TASK = "single"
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
    own = [*task.scenario_settings, *dict(task.settings)]
    for other in TASK_OBJECTS.values():
        for name in (*other.scenario_settings, *dict(other.settings)):
            if name in given and name not in own:
                by_id = f"{TASK_IDS[other.name]}, or " if other.name in TASK_IDS else ""
                raise InputError(f"{name} is for the {other.name} task: {by_id}--task {other.name}")
