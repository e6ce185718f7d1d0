"""What the package raises and warns about when the input is at fault."""

import difflib
import re
from collections.abc import Iterable
from importlib.metadata import requires
from importlib.util import find_spec


class InputError(ValueError):
    """A setting, action or file that cannot be used. The message is one line that names the cause."""

    def __str__(self) -> str:
        # It may quote a name from a damaged file.
        return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in super().__str__())


class AmbiguousInput(InputError):
    """A valid file that can be read in several ways. A setting must say which."""


class UnknownSetting(InputError, TypeError):
    """A setting that does not exist. Like any unexpected keyword, it is also a `TypeError`."""

    name = ""


class InputWarning(UserWarning):
    """Input that can be used but probably does not mean what was intended."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """A hint for an error: the nearest of `choices` to a mistyped `word`, or all if none is near."""
    valid = list(choices)
    text = str(word).lower()
    nearest = difflib.get_close_matches(text, valid, n=1) or [c for c in valid if text and text in c]
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from: {', '.join(valid)}"


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


def _requirements_of(extra: str) -> list[str]:
    pairs = (line.partition(";")[::2] for line in requires("mxl-gym") or ())
    return [name.strip() for name, marker in pairs if re.search(rf"extra == .{extra}.$", marker)]


def require_extra(module: str, extra: str) -> None:
    """Raise `MissingExtra`, with the command that installs `extra`, unless `module` is there."""
    try:
        found = find_spec(module) is not None
    except ImportError:
        found = False
    if not found:  # the packages themselves, since mxl-gym may have come from a folder, a wheel or git
        packages = " ".join(f'"{name}"' for name in _requirements_of(extra) or [module])
        raise MissingExtra(f"this needs {module}, from mxl-gym's extra [{extra}]: run pip install {packages}")
