"""A comparison as a table: in the terminal, in a notebook and in LaTeX."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mxl_agents.reports.text import Report, latex_number, latex_table, latex_text
from mxl_agents.result import Estimate, Result, difference, gap_closed_estimate, if_paired
from mxl_agents.suite import Column, suite_of
from mxl_agents.support.numbers import number_text, percent_text
from mxl_agents.support.terminal import printable, say
from mxl_gym import InputError, World
from mxl_gym.support import suggest

if TYPE_CHECKING:
    from mxl_agents.reports.comparison import Comparison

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


def more_columns(result: Result) -> dict[str, Column]:
    """Those of the task's own measures, and of a user's."""
    users = {name: Column(name, name, "{:.4g}".format) for name in result.more_measures}
    return users | dict(suite_of(result.task).measures)


def summaries(comparison: "Comparison") -> list[dict[str, Any]]:
    """Means over the episodes, best agent first. Regrets are in units of the score."""
    reference, rows = comparison.of_reference, []
    in_unit = "_w" * (suite_of(comparison.setup.task).loss_unit == "W")
    for name in comparison.ranking:
        result = comparison.results[name]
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
        if any(own.runs for own in comparison.results.values()):
            row["run"] = ", ".join(result.runs or ())
        for key, estimate in estimates.items():
            row |= {key: estimate.mean, f"{key}_ci95": estimate.half_width}
        row |= {key: float(np.mean(values)) for key, values in means.items()}
        row |= {key: result.estimate_of(key).mean for key in result.more_measures}
        rows.append(row | comparison.stored_means.get(name, {}))
    return rows


def result_cells(row: dict[str, Any], is_reference: bool = False) -> list[str]:
    """The score, the paired difference and the gap closed of one of `summaries`, each with its interval."""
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


def runs_notes(comparison: "Comparison") -> list[str]:
    """One for the rows that have the same number of training runs."""
    labels: dict[int, list[str]] = {}
    for label, result in comparison.results.items():
        if result.runs:
            labels.setdefault(len(result.runs), []).append(label)
    return [
        f"For {'; '.join(own)}, figures are means over {count} training runs, and ± covers the runs too."
        for count, own in labels.items()
    ]


def print_reading(world: World) -> None:
    """Say how a trace was read, so that a wrong order of axes shows before any figure does."""
    for line in world.reading.text().splitlines() if world.reading else ():
        say(line)


def cells_of(row: dict[str, Any], is_reference: bool) -> dict[str, str]:
    """The text of each of `COLUMNS` for one of `summaries`."""
    outages = [value for key, value in row.items() if re.fullmatch(r"outage_\d+", key)] or [row["outage"]]
    texts = dict(zip(("score", "difference", "gap_closed"), result_cells(row, is_reference), strict=True)) | {
        "outage": percent_text(row["outage"]),
        "worst_outage": percent_text(row.get("worst_outage", row["outage"])),
        "outages": " ".join(f"{100 * outage:2.0f}" for outage in outages),
    }
    return {key: texts.get(key) or number_text(row[key]) for key in COLUMNS}


def agents_table(comparison: "Comparison", columns: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each agent."""
    more = more_columns(comparison.of_reference)
    names = {
        "score": suite_of(comparison.setup.task).score_name,
        "reference": printable(comparison.reference),
    }
    headings = {key: text.format(**names) for key, text in COLUMNS.items()} | {
        key: own.heading for key, own in more.items()
    }
    for key in columns:
        if key not in headings:
            raise InputError(f"unknown column {key!r}; {suggest(key, headings)}")
    rows = []
    for row in summaries(comparison):
        cells = cells_of(row, row["agent"] == comparison.reference) | {
            key: more[key].cell(row[key]) for key in more
        }
        rows.append([row["agent"], *(cells[key] for key in columns)])
    return ["agent", *(headings[key] for key in columns)], rows


def players_text(comparison: "Comparison") -> str:
    """As in 'connection 0' or 'a team of 8'."""
    setup, connections = comparison.setup, comparison.of_reference.connections
    if connections:
        return f"a team of {connections['outage'].shape[1]}"
    return f"connection {setup.connection}" + f" among {setup.others}" * bool(setup.others)


def episodes_text(comparison: "Comparison") -> str:
    """As in '50 episodes (seeds 0 to 49) of 200 frames'."""
    reference = comparison.of_reference
    seeds, frames = reference.seeds, reference.frames[0]
    played = (
        f"{len(seeds)} episodes (seeds {seeds.min()} to {seeds.max()})" if len(seeds) > 1 else "one episode"
    )
    return played + f" of {frames} frames" * bool(frames)


def strongest_notes(comparison: "Comparison") -> list[str]:
    name = comparison.missing_strongest
    return [
        f"The strongest classical agent for this task and feedback, {name}, is not in this table."
    ] * bool(name)


def report(comparison: "Comparison") -> Report:
    suite, reference = suite_of(comparison.setup.task), comparison.of_reference
    header, rows = agents_table(comparison, list(dict.fromkeys([*suite.columns, *reference.more_measures])))
    oracle = number_text(reference.oracle_score.mean())
    notes = [
        *suite.score_notes_for(reference),
        *[suite.comparator.note.format(oracle)] * (oracle != "-"),
        *suite.setup_notes(comparison.setup),
        interval_note(reference),
        *runs_notes(comparison),
        comparison.tuning,
        *comparison.notes,
        *(f"Left out {name}: {reason}." for name, reason in comparison.skipped.items()),
        *strongest_notes(comparison),
    ]
    heading = f"{comparison.title}: {players_text(comparison)}, {episodes_text(comparison)}"
    return Report(heading, header, rows, notes)


def comparison_latex(comparison: "Comparison", columns: Sequence[str] | None = None) -> str:
    usual = ("score", "difference", suite_of(comparison.setup.task).paper_column)
    header, rows = agents_table(comparison, columns or usual)
    # A user's name for a measure keeps its case, and so does a unit: mW is not MW.
    users = comparison.of_reference.more_measures.keys() - suite_of(comparison.setup.task).measures.keys()
    cased = [
        name if name in users or not name.split()[0].isalpha() else name[0].upper() + name[1:]
        for name in header
    ]
    return latex_table(
        [latex_text(name.replace("\n", " ")) for name in cased],
        [[latex_text(name), *map(latex_number, cells)] for name, *cells in rows],
    )
