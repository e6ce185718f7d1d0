"""Text and figures that come out alike under any encoding and any matplotlib settings."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_IN_ASCII = {"±": "+/-", "─": "-", "…": "...", **dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True))}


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
