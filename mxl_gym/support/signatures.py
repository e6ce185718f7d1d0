"""What kind of callable a user has given, and what it takes."""

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any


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
