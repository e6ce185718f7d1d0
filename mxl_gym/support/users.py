"""What users bring: callables, wrappers, plugins, a terminal's encoding and matplotlib settings."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import entry_points
from typing import Any
from weakref import WeakKeyDictionary

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from mxl_gym.errors import InputWarning

PLUGIN_GROUP = "mxl_gym.plugins"
_loaded: set[str] = set()  # a plugin may look up a name while it is loading
_twins: WeakKeyDictionary[AsyncVectorEnv, SyncVectorEnv] = WeakKeyDictionary()
_IN_ASCII = {"±": "+/-", "─": "-", "…": "...", **dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True))}


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The parameters of `function` by name, without evaluating its annotations."""
    if sys.version_info >= (3, 14):  # which would evaluate them
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF).parameters
    return inspect.signature(function).parameters


def is_maker(given: Any) -> bool:
    """Whether what is `given` for an agent is a class or function that makes one. A torch module is not."""
    is_agent_or_network = hasattr(given, "predict") or hasattr(given, "forward")
    return inspect.isclass(given) or (callable(given) and not is_agent_or_network)


def local_members(env: Any) -> SyncVectorEnv | None:
    """If `env` is one of Gymnasium's own vector environments, that with its members in this process."""
    if isinstance(env, AsyncVectorEnv):
        if env not in _twins:
            _twins[env] = SyncVectorEnv(env.env_fns, autoreset_mode=env.autoreset_mode)
        return _twins[env]
    return env if isinstance(env, SyncVectorEnv) else None


def wrapper_layers(env: Any) -> Iterator[Any]:
    """The wrappers of `env` from the outermost, then what they wrap; of members, those of the first."""
    while env is not None:
        yield env
        members = local_members(env)
        env = members.envs[0] if members else vars(env).get("venv", vars(env).get("env"))


@cache
def load_plugins() -> None:
    """Import the modules in the entry point group "mxl_gym.plugins", once. Each registers what it brings."""
    for plugin in entry_points(group=PLUGIN_GROUP):
        if plugin.value not in _loaded:
            _loaded.add(plugin.value)
            try:
                plugin.load()
            except Exception as error:  # somebody else's broken package must not stop every command
                message = f"the plugin {plugin.name} is left out: {type(error).__name__}: {error}"
                warnings.warn(message, InputWarning, stacklevel=2)


def for_stdout(text: str) -> str:
    """The `text`, with a substitute for each character that `print` could not write."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {sign: plain for sign, plain in _IN_ASCII.items() if not sign.encode(encoding, "ignore")}
    return text.translate(str.maketrans(lacking)).encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def plain_style(changes: Mapping[str, Any] | None = None) -> Iterator[None]:
    """A context, or a decorator, with matplotlib's defaults and these `changes` in place of the user's."""
    from matplotlib import style

    with style.context(["default", dict(changes or {})]):
        yield
