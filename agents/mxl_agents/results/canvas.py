"""A figure that is saved by its file's ending, with fonts that publishers accept, and shows in a notebook."""

import io
import os
import warnings
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from mxl_agents.support.terminal import printable
from mxl_gym import InputError
from mxl_gym.support import atomic_file, plain_style

_LONGEST_LABEL = 40
# With no date in them, so that the same figure is the same file.
_FORMATS: dict[str, dict[str, Any]] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_SAVING: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "mxl-gym"}  # IEEE refuses Type 3 fonts


class Canvas(Figure):
    """A matplotlib `Figure` that needs no pyplot."""

    def draw(self, renderer: Any) -> None:
        with plain_style(_SAVING):  # ticks are made only now
            super().draw(renderer)

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with rc_context(_SAVING | {"text.usetex": False}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=150)
        return picture.getvalue()


def _excerpt(text: str, first: int) -> str:
    if len(text) <= _LONGEST_LABEL:
        return text
    first = max(min(first, len(text) - _LONGEST_LABEL), 0)
    stop = first + _LONGEST_LABEL
    return "…" * (first > 0) + text[first:stop] + "…" * (stop < len(text))


def _shortened(texts: list[str]) -> list[str]:
    """By their ends if that tells them apart, or else from where they begin to differ, or else by number."""
    columns = zip(*(text for text in texts if len(text) > _LONGEST_LABEL), strict=False)
    shared = sum(1 for _ in takewhile(lambda signs: len(set(signs)) == 1, columns))
    for first in (max(map(len, texts), default=0), shared - _LONGEST_LABEL // 4):
        if len(set(excerpts := [_excerpt(text, first) for text in texts])) == len(texts):
            return excerpts
    return [
        f"{text} ({place})" if excerpts.count(text) > 1 else text for place, text in enumerate(excerpts, 1)
    ]


def labels(names: Iterable[object]) -> list[str]:
    """Short, distinct names that matplotlib neither typesets as mathematics nor hides from a legend."""
    texts = _shortened(list(map(printable, names)))
    return [" " * text.startswith("_") + text.replace("$", r"\$") for text in texts]


def label(name: object) -> str:
    """As `labels`, for one."""
    return labels([name])[0]


def figure_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in one of {', '.join(_FORMATS)}")
    return Path(path)


def finished(figure: Figure, path: str | os.PathLike[str] | None, dpi: int = 100) -> Figure:
    """The figure without its top and right frame, saved if there is a path."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if path is not None:
        suffix = figure_path(path).suffix.lower()
        with atomic_file(path) as file, plain_style():
            figure.savefig(file, format=suffix[1:], dpi=dpi, metadata=_FORMATS[suffix])
    return figure
