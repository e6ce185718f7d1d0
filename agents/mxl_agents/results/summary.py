"""Results as a table with a row for each agent, and that table's cells and notes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas

from mxl_agents.results.result import COST, Estimate, Result, difference, gap_closed_estimate, if_paired
from mxl_agents.suite import Column, suite_of
from mxl_agents.support.terminal import number_text, percent_text, printable
from mxl_gym import InputError
from mxl_gym.support import suggest

# The table's columns by their keys in `summaries`, with their headings.
COLUMNS = {
    "score": "{score}",
    "median_score": "median",
    "difference": "minus\n{reference}",
    "gap_closed": "gap\nclosed",
    "power_w": "power\n(W)",
    "power_over_nominal": "power /\nnominal",
    "rate_over_target": "rate /\ntarget",
    "outage": "outage",
    "worst_outage": "worst\noutage",
    "outages": "outage of each\nconnection (%)",
    "regret_oracle": "regret:\noracle",
    "regret_best_fixed": "regret:\nbest fixed",
}


def more_columns(task: str, measures: Iterable[str]) -> dict[str, Column]:
    """Those of the task's own measures, and of a user's."""
    users = {name: Column(name, name, "{:.4g}".format) for name in measures}
    if COST in users:
        users[COST] = Column(COST, COST, has_interval=True)
    return users | dict(suite_of(task).scoring.measures)


def summary_table(results: Mapping[str, Result], reference: Result) -> pandas.DataFrame:
    """Means over the episodes. Regrets are in units of the score."""
    rows, in_unit = [], "_w" if suite_of(reference.task).scoring.loss_unit == "W" else ""
    for name, result in results.items():
        estimates = {
            "score": result.estimate,
            "difference": if_paired(difference, result, reference),
            "gap_closed": if_paired(gap_closed_estimate, result, reference),
        }
        means = {
            "median_score": result.median_score,
            "power_w": result.power_w,
            "power_over_nominal": result.relative_power,
            "rate_over_target": result.rate_ratio,
            "outage": result.outage,
            "regret_oracle": result.sign * (result.score - result.oracle_score),
            "regret_best_fixed": result.score - result.best_fixed_score,
            **{f"{key}{in_unit}": getattr(result, key) for key in ("loss", "oracle_loss", "best_fixed_loss")},
        }
        if result.connections:
            means["worst_outage"] = result.worst_outage
            means |= {f"outage_{index}": own for index, own in enumerate(result.connections["outage"].T)}
        row: dict[str, Any] = {"agent": name}
        if any(own.runs for own in results.values()):
            row["run"] = ", ".join(result.runs or ())
        for key, estimate in estimates.items():
            row |= {key: estimate.mean, f"{key}_ci95": estimate.half_width}
        row |= {key: float(np.mean(values)) for key, values in means.items()}
        for key, column in more_columns(result.task, result.more_measures).items():
            mean, half_width = result.estimate_of(key)
            row |= {key: mean, f"{key}_ci95": half_width} if column.has_interval else {key: mean}
        rows.append(row)
    return pandas.DataFrame(rows)


def result_cells(row: dict[str, Any], is_reference: bool = False) -> list[str]:
    """The score, the paired difference and the gap closed in a row of a `summary_table`, with intervals."""
    score = Estimate(row["score"], row["score_ci95"]).text()
    if is_reference:
        return [score, "-", "-"]
    paired = Estimate(row["difference"], row["difference_ci95"]).text("+")
    return [score, paired, percent_text(row["gap_closed"], row["gap_closed_ci95"])]


def interval_note(result: Result) -> str:
    if result.trace_starts is not None:
        return (
            "± is a 95% interval over the trace's time. It is left out where the trace is too short for how "
            "slowly it changes."
        )
    return "± is a 95% interval over episodes." if len(result.seeds) > 1 else "One episode gives no interval."


def cells_of(row: dict[str, Any], is_reference: bool) -> dict[str, str]:
    """The text of each of `COLUMNS` for a row of a `summary_table`."""
    outages = [value for key, value in row.items() if re.fullmatch(r"outage_\d+", key)]
    # A leaderboard has these columns for the largest team among its cases.
    outages = [value for value in outages if not np.isnan(value)] or [row["outage"]]
    texts = dict(zip(("score", "difference", "gap_closed"), result_cells(row, is_reference), strict=True)) | {
        "outage": percent_text(row["outage"]),
        "worst_outage": percent_text(row.get("worst_outage", row["outage"])),
        "outages": " ".join(f"{100 * outage:2.0f}" for outage in outages),
    }
    return {key: texts.get(key) or number_text(row[key]) for key in COLUMNS}


def table_cells(
    table: pandas.DataFrame, task: str, reference: str, columns: Sequence[str], measures: Iterable[str] = ()
) -> tuple[list[str], list[list[str]]]:
    """The header and the rows for these `columns` of a `summary_table`, which may be a user's `measures`."""
    more = more_columns(task, measures)
    names = {"score": suite_of(task).scoring.score_name, "reference": printable(reference)}
    headings = {key: text.format(**names) for key, text in COLUMNS.items()}
    headings |= {key: own.heading for key, own in more.items()}
    for key in columns:
        if key not in headings:
            raise InputError(f"unknown column {key!r}; {suggest(key, headings)}")
    rows = []
    for row in table.to_dict("records"):
        cells = cells_of(row, row["agent"] == reference) | {
            key: more[key].cell(row[key], row.get(f"{key}_ci95", np.nan)) for key in more
        }
        rows.append([row["agent"], *(cells[key] for key in columns)])
    return ["agent", *(headings[key] for key in columns)], rows


def score_notes(task: str, sign: int) -> tuple[str, ...]:
    of_what = "loss; lower" if sign > 0 else "reward; higher"
    return suite_of(task).scoring.score_notes or (f"Score is the mean of the task's {of_what} is better.",)


def runs_notes(counts: Mapping[str, int]) -> list[str]:
    """One for the agents that have the same count of training runs."""
    labels: dict[int, list[str]] = {}
    for label, count in counts.items():
        labels.setdefault(count, []).append(label)
    return [
        f"For {'; '.join(own)}, figures are means over {count} training runs, and ± covers the runs too."
        for count, own in labels.items()
        if count > 1
    ]


def episodes_text(result: Result) -> str:
    """As in '50 episodes (seeds 0 to 49) of 200 frames'."""
    seeds, frames = result.seeds, result.frames[0]
    played = (
        f"{len(seeds)} episodes (seeds {seeds.min()} to {seeds.max()})" if len(seeds) > 1 else "one episode"
    )
    if result.scored_frames is not None:
        return f"{played} of up to {result.scored_frames.max()} frames"
    return f"{played} of {frames} frames" if frames else played
