"""Installed packages that bring tasks and agents of their own."""

import warnings
from functools import cache
from importlib.metadata import entry_points

from mxl_gym.errors import InputWarning

PLUGIN_GROUP = "mxl_gym.plugins"
_loaded: set[str] = set()  # a plugin may look up a name while it is loading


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
