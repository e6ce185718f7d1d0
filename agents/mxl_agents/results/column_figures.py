"""Figures for one column of a paper. Lines differ in dashes and markers too, so they survive greyscale."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mxl_agents.results.canvas import Canvas, label, labels
from mxl_agents.results.figures import oracle_name, score_name, zoom
from mxl_agents.results.result import Result
from mxl_gym.support import Array, plain_style

COLUMN_INCHES = 3.48  # IEEE's 21 picas
COLUMN_DPI = 300
_TEXT_POINTS = 8
_LEGEND_CHARACTERS = 56  # that fit side by side
_MARKS = 8  # on a line of many points
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")  # Okabe and Ito's
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (2, 1)))
_MARKERS = "os^DvPX<>h*"
_STYLE: Any = {
    "font.size": _TEXT_POINTS,
    "axes.labelsize": _TEXT_POINTS,
    "xtick.labelsize": _TEXT_POINTS,
    "ytick.labelsize": _TEXT_POINTS,
    "legend.fontsize": _TEXT_POINTS,
    "font.family": "STIXGeneral",  # like Times, and shipped with matplotlib
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
}


class Line(NamedTuple):
    name: str
    x: Array
    y: Array
    half_widths: Array | None = None  # of its band


@contextmanager
def column(panels: int, height_inches: float) -> Iterator[tuple[Figure, list[Axes]]]:
    """Draw within it. The panels lie one above the other, and share their x axis."""
    with plain_style(_STYLE):
        figure = Canvas(figsize=(COLUMN_INCHES, height_inches), layout="constrained")
        all_axes = list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0])
        yield figure, all_axes
        for axes in all_axes:  # tick labels are made later, outside this style
            axes.tick_params(which="both", labelsize=_TEXT_POINTS, labelfontfamily=_STYLE["font.family"])


def band(line: Line, is_logarithmic: bool) -> tuple[Array, Array]:
    """On a logarithmic axis it is the interval of the mean's logarithm, by the delta method."""
    half_widths = 0.0 if line.half_widths is None else line.half_widths
    if is_logarithmic:
        return line.y * np.exp(-half_widths / line.y), line.y * np.exp(half_widths / line.y)
    return line.y - half_widths, line.y + half_widths


def draw_lines(axes: Axes, lines: Sequence[Line], oracle: Line | None = None) -> None:
    styles = zip(*map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=False)
    names = labels(line.name for line in lines)
    for place, (line, (colour, dashes, marker)) in enumerate(zip(lines, styles, strict=False)):
        stride = max(len(line.x) // _MARKS, 1) if len(line.x) > 2 * _MARKS else 1
        axes.plot(
            line.x,
            line.y,
            label=names[place],
            color=colour,
            linestyle=dashes,
            linewidth=1.0,
            marker=marker,
            markevery=(place * stride // len(lines), stride),  # staggered, so that none hides another
            markersize=3.5,
            markerfacecolor="white" if place % 2 else colour,
            markeredgewidth=0.7,
        )
        if line.half_widths is not None:
            low, high = band(line, is_logarithmic=axes.get_yscale() == "log")
            axes.fill_between(
                line.x, low, high, color=colour, alpha=min(0.15, 0.35 / len(lines)), linewidth=0
            )
    if oracle:
        axes.plot(oracle.x, oracle.y, label=oracle.name, color="black", linestyle="dotted", linewidth=1.0)


def add_legend(figure: Figure) -> None:
    """Above the panels, where it hides nothing. The figure grows to hold it."""
    entries = {line.get_label(): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    columns = min(max(_LEGEND_CHARACTERS // (max(len(str(name)) for name in entries) + 6), 1), 4)
    figure.set_figheight(figure.get_figheight() + 0.16 * math.ceil(len(entries) / columns))
    figure.legend(
        handles=list(entries.values()),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        handlelength=2.8,
        columnspacing=1.0,
        labelspacing=0.3,
        borderaxespad=0.0,
    )


def difference_figure(table: pandas.DataFrame, reference_label: str, reference: Result) -> Figure:
    """Each agent's score minus the reference's, with its 95% interval, from a `summary_table`."""
    names, sign, colour = list(table["agent"]), reference.sign, _COLOURS[0]
    oracle, edge = float((reference.oracle_score - reference.score).mean()), zoom(reference)
    with column(1, 0.65 + 0.19 * len(names)) as (figure, (axes,)):
        for place, (mean, half_width) in enumerate(
            table[["difference", "difference_ci95"]].to_numpy().tolist()
        ):
            if sign * mean < edge:
                axes.errorbar(
                    mean, place, xerr=np.nan_to_num(half_width), fmt="o", color=colour, ms=3, capsize=2
                )
            else:  # so that a hopeless agent does not flatten the rest
                marker, side = (">", "right") if sign > 0 else ("<", "left")
                axes.plot(sign * edge, place, marker, color=colour, markersize=4)
                beside = (sign * edge, place), (-5 * sign, 0)
                axes.annotate(f"{mean:+.3g}", *beside, textcoords="offset points", ha=side, va="center")
        axes.axvline(0.0, color="black", linewidth=0.6)
        if np.isfinite(oracle):
            axes.axvline(oracle, color="black", linestyle="dotted", linewidth=1.0)
            above = (oracle, 1), (0, 2), ("data", "axes fraction"), "offset points"
            axes.annotate(oracle_name(reference), *above, ha="center")
        axes.set_yticks(range(len(names)), labels(names))
        axes.locator_params("x", nbins=5)
        axes.set_xlim(*sign * np.minimum(sign * np.array(axes.get_xlim()), 1.05 * edge))
        axes.set_ylim(len(names) - 0.5, -0.5)
        is_narrow = max(map(len, names)) > _LEGEND_CHARACTERS // 2  # so a centred label could leave the page
        axes.set_xlabel(
            f"{score_name(reference)} minus that of {label(reference_label)}",
            loc="right" if is_narrow else "center",
        )
    return figure
