"""Making a task known: by its name to this package, and by an id to Gymnasium."""

import re
from typing import Any

import gymnasium

from mxl_gym.envs.fixed import RESERVED_NAMES
from mxl_gym.envs.single import TaskEnv
from mxl_gym.envs.vector import TaskVectorEnv
from mxl_gym.errors import InputError
from mxl_gym.support.validation import new_name
from mxl_gym.task import BUILT_IN, TASK_IDS, TASK_OBJECTS, Task, task_named


class _TaskName(str):
    """A name in an environment's spec, so JSON can store it. Pickled, it brings its task to a worker."""

    def __deepcopy__(self, memo: object) -> str:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (TASK_OBJECTS[self],)


def _arrived(task: Task) -> str:
    TASK_OBJECTS[task.name] = task
    return _TaskName(task.name)


def _register_id(task: Task, env_id: str, env: type, vector_env: type, /, **kwargs: Any) -> None:
    single, vector = (f"{kind.__module__}:{kind.__name__}" for kind in (env, vector_env))
    gymnasium.register(env_id, entry_point=single, vector_entry_point=vector, kwargs=kwargs)
    TASK_IDS.setdefault(task.name, env_id)


def register_built_in(task: Task, env_id: str, env: type, vector_env: type) -> None:
    """With interfaces of its own, whose docstrings are its manual."""
    TASK_OBJECTS[task.name] = task
    BUILT_IN.add(task.name)
    _register_id(task, env_id, env, vector_env)


def register_task(task: Task, id: str | None = None, replace: bool = False) -> None:
    """Make your own task available on every interface, and to `evaluate`, `compare` and `vary`.

    Args:
        task: an instance of your subclass of `Task`.
        id: for `gym.make` and `gym.make_vec`, such as "Thrifty-v0".
        replace: replace a task of yours with this name, as when a notebook's cell runs again.
    """
    if not isinstance(task, Task) or type(task).loss is Task.loss:
        raise InputError("register_task takes an instance of a subclass of Task that defines loss, as Mine()")
    name = new_name(task_named(task).name, BUILT_IN if replace else TASK_OBJECTS, "task")
    if taken := RESERVED_NAMES.intersection(dict(task.settings)):
        raise InputError(f"the name of the task's setting {min(taken)!r} is taken; choose another")
    if id is not None and not re.fullmatch(r"([\w-]+/)?[\w.-]+", str(id)):
        raise InputError(f"id = {id!r}: must be a Gymnasium id, such as 'Thrifty-v0'")
    if id in gymnasium.registry and id != TASK_IDS.get(name):
        raise InputError(f"the id {id!r} is taken; choose another")
    task.name, TASK_OBJECTS[name] = name, task
    if id is not None and id not in gymnasium.registry:
        _register_id(task, id, TaskEnv, TaskVectorEnv, task=_TaskName(name))
