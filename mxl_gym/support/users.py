"""What users bring: callables, wrappers and plugins."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from mxl_gym.errors import InputWarning

PLUGIN_GROUP = "mxl_gym.plugins"
_loaded: set[str] = set()  # a plugin may look up a name while it is loading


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


def wrapper_layers(env: Any) -> Iterator[Any]:
    """The wrappers of `env` from the outermost, then what they wrap."""
    while env is not None:
        yield env
        env = vars(env).get("venv", vars(env).get("env"))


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
