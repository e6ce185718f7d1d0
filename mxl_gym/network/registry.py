"""Tasks by name."""

from mxl_gym.errors import InputError
from mxl_gym.network.task import Task
from mxl_gym.support.plugins import load_plugins
from mxl_gym.support.validation import canonical_name, choice

DEFAULT_TASK = "single"
TASK_OBJECTS: dict[str, Task] = {}  # `register_task` fills this and the next
TASK_IDS: dict[str, str] = {}  # Gymnasium's


def registered_tasks() -> dict[str, Task]:
    """Every task by its name: the built-in ones, yours, and those of installed plugins."""
    load_plugins()
    return dict(TASK_OBJECTS)


def task_named(task: str | Task) -> Task:
    if isinstance(task, Task):
        return task
    is_known = isinstance(task, str) and canonical_name(task) in TASK_OBJECTS
    return TASK_OBJECTS[choice(task, TASK_OBJECTS if is_known else registered_tasks(), "task")]


def ways_to_choose(name: str) -> str:
    """Part of a message: how a user asks for this task."""
    return f"{TASK_IDS[name]}, or --task {name}" if name in TASK_IDS else f"--task {name}"


def refuse_foreign_settings(task: Task, given: list[str]) -> None:
    """Those of the `given` names that belong to another task."""
    own = [*task.scenario_settings, *dict(task.settings)]
    for other in TASK_OBJECTS.values():
        for name in (*other.scenario_settings, *dict(other.settings)):
            if name in given and name not in own:
                raise InputError(f"{name} is for the {other.name} task: {ways_to_choose(other.name)}")
