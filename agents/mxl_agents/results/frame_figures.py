"""What recorded frames show: power, rate and regret through the episode, and the spread of the rate."""

import os
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mxl_agents.results.canvas import finished
from mxl_agents.results.column_figures import COLUMN_DPI, Line, add_legend, column, draw_lines
from mxl_agents.results.figures import oracle_name
from mxl_agents.results.intervals import Samples
from mxl_agents.results.result import Result
from mxl_agents.suite import OfLosses, suite_of
from mxl_gym import InputError, registered_tasks
from mxl_gym.support import Array, suggest

_KINDS = {
    "power": "power / nominal power",
    "rate": "rate / target",
    "regret": "mean regret / nominal power",
    "rate-distribution": "share of frames below",
}
_MOST_POINTS = 400
_SHOWN_QUANTILES = (0.005, 0.995)


def plot_kinds(task: str) -> dict[str, str]:
    """Those that a task has, each with the label of its y axis."""
    scoring = suite_of(task).scoring
    of_frames = {kind: text for kind, (_, text) in scoring.frame_plots.items()}
    return _KINDS | of_frames | dict.fromkeys(scoring.user_plots, "share of users below")


def _rows(result: Result, seed: int | None) -> Array:
    rows = np.flatnonzero(result.seeds == seed) if seed is not None else np.arange(len(result.seeds))
    if not len(rows):
        raise InputError(
            f"seed {seed} was not played; the seeds go from {result.seeds.min()} to {result.seeds.max()}"
        )
    return rows


def _has_targets(result: Result) -> bool:
    return getattr(registered_tasks().get(suite_of(result.task).base_task), "has_targets", True)


def _values(result: Result, kind: str, seed: int | None) -> Array:
    """(episodes, frames, connections), NaN where a frame does not count."""
    frames = {name: np.atleast_3d(values) for name, values in result.require_recorded().items()}
    nominal_w = (result.connections or vars(result))["nominal_power_w"].reshape(len(result.seeds), 1, -1)
    if kind == "regret":
        regret = (frames["loss"] - frames["oracle_loss"]) / np.abs(result.divisors).reshape(nominal_w.shape)
        values = regret.cumsum(axis=1) / np.arange(1, regret.shape[1] + 1)[:, None]
    elif kind in ("power", "oracle_power"):
        values = frames[f"{kind}_w"] / nominal_w
    elif own := suite_of(result.task).scoring.frame_plots.get(kind):
        values = frames[own[0]] / frames["target_nats"]
    else:
        unit_nats = frames["target_nats"] if _has_targets(result) else 1.0
        values = np.where(frames["active"] > 0, frames["rate_nats"] / unit_nats, np.nan)
    return values[_rows(result, seed)]


def _of_each_run(result: Result, kind: str, seed: int | None) -> Array:
    """(runs, episodes, frames, connections), as far as all runs have frames."""
    values = [_values(run, kind, seed) for run in result.each_run]
    return np.array([own[:, : min(one.shape[1] for one in values)] for own in values])


def _over_time(name: str, result: Result, kind: str, seed: int | None) -> Line:
    """The mean over the episodes. Those of one trace are not independent, so they get no band."""
    values, seeds = _of_each_run(result, kind, seed), result.seeds[_rows(result, seed)]
    points = []
    for span in np.array_split(np.arange(values.shape[2]), min(values.shape[2], _MOST_POINTS)):
        counts = np.isfinite(values[:, :, span]).sum(axis=(2, 3))
        if (counted := counts.all(axis=0)).any():
            means = np.nansum(values[:, :, span], axis=(2, 3))[:, counted] / counts[:, counted]
            points.append((span.mean(), means.mean(), Samples.of_runs(means, seeds[counted]).half_width()))
    if not points:
        name_of_oracle = oracle_name(result)
        remedy = "was skipped; play with best_fixed=True, or shorter episodes"
        raise InputError(
            f"the {name_of_oracle} {remedy}" if name_of_oracle else f"the {result.task} task has no oracle"
        )
    frames, centres, half_widths = np.transpose(points)
    return Line(name, frames, centres, half_widths if result.trace_starts is None else None)


def _distribution(name: str, values: Array | list[Array]) -> Line:
    shares = np.linspace(*_SHOWN_QUANTILES, _MOST_POINTS)
    return Line(name, np.nanquantile(values, shares), shares)


def _draw_users(axes: Axes, results: Mapping[str, Result], of_users: OfLosses, seed: int | None) -> None:
    values = {
        name: [run.of_losses(of_users)[_rows(own, seed)] for run in own.each_run]
        for name, own in results.items()
    }
    draw_lines(axes, [_distribution(name, own) for name, own in values.items()])
    axes.set_xlim(
        0, max(np.quantile(own, 0.98) for own in values.values()) or 1.0
    )  # the best few lie far out


def plot(
    results: Result | Mapping[str, Result],
    kind: str = "power",
    path: str | os.PathLike[str] | None = None,
    *,
    seed: int | None = None,
) -> Figure:
    """Draw recorded frames, at the size of one column of a paper.

    Args:
        results: made with `record=True`: one, or several by their labels.
        kind: "power", "rate", a queue's "backlog", or "regret" against the oracle, through the episode, each
            as the mean over the episodes with its 95% band; or "rate-distribution", of rate over target in
            all frames. A task without targets shows rates in nats. In the cells task, "throughput" is the
            distribution over all episodes' users, and needs no record.
        path: where to save it, as .pdf, .svg or .png.
        seed: show this episode alone.

    Returns:
        A matplotlib figure, to change or to save yourself.
    """
    named = {"agent": results} if isinstance(results, Result) else dict(results)
    if not named:
        raise InputError("there are no results to plot")
    for task in {result.task for result in named.values()}:
        if kind not in plot_kinds(task):
            raise InputError(
                f"the {task} task has no kind of plot {kind!r}; {suggest(kind, plot_kinds(task))}"
            )
    first = next(iter(named.values()))
    has_targets = _has_targets(first)
    names = plot_kinds(first.task) | ({} if has_targets else {"rate": "rate a connection (nats)"})
    with column(1, 2.1) as (figure, (axes,)):
        if own := suite_of(first.task).scoring.user_plots.get(kind):
            _draw_users(axes, named, own[0], seed)
            axes.set(xlabel=own[1], ylim=(0, 1))
        elif kind == "rate-distribution":
            draw_lines(
                axes, [_distribution(name, _of_each_run(one, "rate", seed)) for name, one in named.items()]
            )
            if has_targets:
                axes.axvline(1.0, color="black", linewidth=0.6)
            axes.set(xlabel=names["rate"], ylim=(0, 1))
        else:
            has_oracle = kind == "power" and np.isfinite(first.oracle_loss).all()
            oracle = _over_time(oracle_name(first), first, "oracle_power", seed) if has_oracle else None
            draw_lines(axes, [_over_time(name, result, kind, seed) for name, result in named.items()], oracle)
            if kind == "rate" and has_targets:
                axes.axhline(1.0, color="black", linewidth=0.6)
            axes.set(xlabel="frame", xmargin=0)
        suite = suite_of(first.task)
        is_of_other_unit = kind == "regret" and suite.scoring.loss_unit != "W"
        axes.set_ylabel(f"mean regret ({suite.scoring.score_name})" if is_of_other_unit else names[kind])
        add_legend(figure)
    return finished(figure, path, COLUMN_DPI)
