"""Looking through the wrappers of Gymnasium, Stable-Baselines3 and PettingZoo alike."""

from collections.abc import Iterator
from typing import Any


def wrapper_layers(env: Any) -> Iterator[Any]:
    """The wrappers of `env` from the outermost, then what they wrap."""
    while env is not None:
        yield env
        env = vars(env).get("venv", vars(env).get("env"))
