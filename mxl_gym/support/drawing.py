"""Our figures look the same under any matplotlib settings."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any


@contextmanager
def plain_style(changes: Mapping[str, Any] | None = None) -> Iterator[None]:
    """A context, or a decorator, with matplotlib's defaults and these `changes` in place of the user's."""
    from matplotlib import style

    with style.context(["default", dict(changes or {})]):
        yield
