"""The figures of a comparison and of a training run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from mxl_agents.results.canvas import Canvas, finished, label, labels
from mxl_agents.results.result import Result
from mxl_agents.suite import suite_of
from mxl_gym.support import plain_style

_COLOURS = [colormaps["tab20"](index) for index in (*range(0, 20, 2), *range(1, 20, 2))]


# Limits are worked out on `sign` times the score, of which less is always better.
def floor_of(result: Result) -> float:
    """The oracle's mean; where there is none, better than the result's by the task's headroom."""
    oracle, score = result.sign * float(result.oracle_score.mean()), result.sign * float(result.score.mean())
    return score - abs(score) * suite_of(result.task).scoring.headroom if np.isnan(oracle) else oracle


def oracle_name(result: Result) -> str:
    return suite_of(result.task).scoring.comparator.name


def score_name(result: Result) -> str:
    return suite_of(result.task).scoring.score_name


def zoom(result: Result) -> float:
    """How far beyond the reference the axes reach, so that hopeless agents do not flatten the rest."""
    return 2.5 * max(result.sign * float(result.score.mean()) - floor_of(result), 1e-9)


def _limit_scores(axes: Axes, result: Result, what: str, best: float, worst: float) -> None:
    axes.set_ylim(*sorted([result.sign * best, result.sign * worst]))
    axes.set_ylabel(
        f"{what.format(score_name(result))} ({'lower' if result.sign > 0 else 'higher'} is better)"
    )


def _draw_differences(axes: Axes, table: pandas.DataFrame, reference_label: str, reference: Result) -> None:
    names, sign = list(table["agent"]), reference.sign
    oracle, edge = float((reference.oracle_score - reference.score).mean()), zoom(reference)
    least, most = floor_of(reference) - sign * reference.score.mean(), 0.0
    for place, (mean, half_width) in enumerate(table[["difference", "difference_ci95"]].to_numpy().tolist()):
        colour, excess, half_width = _COLOURS[place % len(_COLOURS)], sign * mean, np.nan_to_num(half_width)
        axes.barh(place, sign * min(excess, edge), color=colour, height=0.7)
        key_x = 0.5 - sign * 0.485  # the curves' key lies at the better edge
        axes.plot(key_x, place, "s", color=colour, transform=axes.get_yaxis_transform())
        least = min(least, excess)
        if excess < edge:
            axes.errorbar(mean, place, xerr=half_width, color="black", linewidth=1, capsize=2)
        text = f"  {mean:+.3f}" + " (off the scale)" * (excess >= edge) + "  "
        beyond_bar = min(max(excess + half_width, 0.0), 1.55 * edge) if excess < edge else edge
        most = max(most, beyond_bar if excess < edge else np.inf)
        axes.text(sign * beyond_bar, place, text, va="center", ha="left" if sign > 0 else "right", fontsize=8)
    axes.axvline(0.0, color="black", linewidth=0.8)
    axes.axvline(oracle, color="black", linestyle="dashed", linewidth=1)
    axes.set_yticks(range(len(names)), labels(names))
    axes.set(
        xlim=sorted(
            [sign * (1.1 * least - 0.08 * edge), sign * min(most + 0.25 * (most - least), 1.75 * edge)]
        ),
        ylim=(len(names) - 0.4, -0.6),
        title="Paired difference, 95% interval",
    )
    axes.set_xlabel(
        f"{score_name(reference)} minus that of {label(reference_label)} "
        + f"(dashed: {oracle_name(reference)})" * bool(np.isfinite(oracle))
    )


def _draw_curves(axes: Axes, ranked: list[Result], reference: Result) -> None:
    sign, points = reference.sign, np.arange(1, reference.score_curve.shape[1] + 1)
    frames = points * reference.lengths[0] / len(points)
    highest = -np.inf
    for place, result in enumerate(ranked):
        curve = result.score_curve.mean(axis=0)[: len(points)]  # a wrapper may end it early
        running = curve.cumsum() / points[: len(curve)]
        axes.plot(frames[: len(curve)], running, color=_COLOURS[place % len(_COLOURS)], linewidth=1.4)
        highest = np.maximum(highest, (sign * running).max())
    oracle = reference.oracle_score_curve.mean(axis=0).cumsum() / points
    axes.plot(frames, oracle, color="black", linestyle="dashed", linewidth=1)
    late, reach = slice(len(points) // 10, None), zoom(reference)
    worst = (sign * reference.score_curve.mean(axis=0).cumsum() / points)[late].max() + reach
    axes.set(xlabel="frame", title="Through the episode")
    floor = min(floor_of(reference), sign * float(ranked[0].score.mean()))  # where there is no oracle
    best = np.nan_to_num((sign * oracle[late]).min(), nan=floor) - 0.1 * reach
    _limit_scores(axes, reference, "mean {} so far", best, np.fmin(worst, highest + 0.1 * reach))


@plain_style()
def draw_comparison(
    title: str, table: pandas.DataFrame, results: Mapping[str, Result], reference: str, path: Path
) -> None:
    """The differences in a `summary_table`, beside the curves of its `results`."""
    figure = Canvas(figsize=(12, max(4.0, 1.5 + 0.28 * len(table))), layout="constrained")
    has_curves = results[reference].score_curve.shape[1] > 1
    panels = figure.subplots(1, 1 + has_curves, squeeze=False)[0]
    _draw_differences(panels[0], table, reference, results[reference])
    if has_curves:
        _draw_curves(panels[1], [results[name] for name in table["agent"]], results[reference])
    figure.suptitle(label(title))
    finished(figure, path)


class CurvePoint(NamedTuple):
    """A policy's validation at one checkpoint. Checkpoints store the fields in this order."""

    steps: int
    validation_score: float
    difference_ci95: float  # the half-width of its paired difference from the reference


@plain_style()
def draw_learning_curve(
    title: str, curve: Sequence[CurvePoint], reference_name: str, reference: Result, path: Path
) -> None:
    """The validation score through a run, between the reference's and the oracle's."""
    figure = Canvas(figsize=(7.5, 4.2), layout="constrained")
    axes, steps = figure.subplots(), [point.steps for point in curve]
    scores = np.array([point.validation_score for point in curve])
    half_widths = np.array([point.difference_ci95 for point in curve])
    axes.plot(steps, scores, marker=".", label="policy, with the 95% interval of its paired difference")
    axes.fill_between(steps, scores - half_widths, scores + half_widths, alpha=0.2)
    level, oracle = float(reference.score.mean()), float(reference.oracle_score.mean())
    axes.axhline(level, color="C1", label=f"tuned {reference_name}")
    if np.isfinite(oracle):
        axes.axhline(
            oracle, color="black", linestyle="dashed", label=f"{oracle_name(reference)} (sees the future)"
        )
    reach, costs = zoom(reference), reference.sign * scores
    worst = max(reference.sign * level, np.quantile(costs, 0.75))  # most of the curve is in the picture
    limits = min(floor_of(reference), costs.min()) - 0.05 * reach, worst + 0.6 * reach
    _limit_scores(axes, reference, "validation {}", *limits)
    axes.set(xlabel="environment steps", title=label(title), xlim=0)
    axes.xaxis.set_major_formatter(EngFormatter())
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    finished(figure, path)
