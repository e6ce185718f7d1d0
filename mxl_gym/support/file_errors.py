"""Errors while a file is read. The file is blamed only for what its parser found, never for our own bugs."""

import json
import struct
import tokenize
import traceback
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mxl_gym.errors import InputError

_T = TypeVar("_T")
_OWN_PACKAGES = ("mxl_gym.", "mxl_agents.")
_PARSERS = (
    "h5py",
    "scipy.io",
    "zipfile",
    "json",
    "numpy.lib.format",
    "numpy.lib._format",
    "numpy._core.memmap",
)
# What parsers raise at broken content. Anything else may as well be a feature that they lack.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    SyntaxError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
_MOST_CAUSE_CHARACTERS = 160


def _parser_that_raised(error: Exception) -> str | None:
    """The parser that our innermost code had called, if the error came out of one."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    last_own = max(depth for depth, module in enumerate(modules) if module.startswith(_OWN_PACKAGES))
    called = "".join(modules[last_own + 1 : last_own + 2])
    return called.partition(".")[0] if called.startswith(_PARSERS) else None


def _fault(error: Exception) -> str | None:
    """What is wrong with the file, or None if the error says nothing about it."""
    cause = " ".join(str(error).split())[:_MOST_CAUSE_CHARACTERS] or type(error).__name__
    if isinstance(error, MemoryError):
        return "there is not enough memory to read it"
    if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
        return f"cannot read the file: {error.strerror or cause}"
    if isinstance(error, Warning) or (parser := _parser_that_raised(error)) is None:
        return None
    if isinstance(error, _DAMAGE):
        return f"damaged or truncated ({cause})"
    return f"{parser} cannot read it ({cause})"


@contextmanager
def reading(name: str) -> Iterator[None]:
    """A context that puts `name` before every `InputError`, and turns a parser's error into one."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from error.__cause__
    except Exception as error:
        if (fault := _fault(error)) is None:
            raise
        raise InputError(f"{name}: {fault}") from error


def json_object(text: object) -> dict[str, Any]:
    """The JSON object that `text`, a string or bytes, holds. Call it within `reading`."""
    document = json.loads(text) if isinstance(text, str | bytes) else None
    if not isinstance(document, dict):
        raise InputError("damaged: a JSON object was expected")
    return document


def member(document: dict[str, Any], name: str, kind: type[_T]) -> _T:
    """The member `name` of a stored JSON `document`. It is an error unless its type is `kind`."""
    if not isinstance(value := document.get(name), kind):
        raise InputError(f"damaged: {name!r} is missing or is not a {kind.__name__}")
    return value
