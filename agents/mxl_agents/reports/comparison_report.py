"""A comparison as a table: in the terminal, in a notebook and in LaTeX."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.evaluation.comparison import Comparison
from mxl_agents.reports.text import Rows, latex_number, latex_table, latex_text, print_table
from mxl_agents.result import Estimate, Result, difference, gap_closed_estimate, number_text
from mxl_agents.support.terminal import printable, say
from mxl_gym import InputError, World
from mxl_gym.support import suggest

# The table's columns by their keys in `summaries`, with their headings.
COLUMNS = {
    "score": "score",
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
QUEUE_COLUMNS = {
    "delay_ms": "delay\n(ms)",
    "delay_p95_ms": "95th perc.\n(ms)",
    "dropped_share": "dropped",
    "energy_j_per_bit": "energy\n(J/Mbit)",
}
_LEADING = ("score", "difference", "gap_closed", "power_over_nominal")
_TASK_COLUMNS = {
    "single": (*_LEADING, "rate_over_target", "outage", "regret_oracle", "regret_best_fixed"),
    "team": ("score", "median_score", *_LEADING[1:], "outage", "worst_outage", "outages"),
    "queue": (*_LEADING, *QUEUE_COLUMNS),
}
# With the score and the difference, these fit one column of a paper.
_PAPER_COLUMN = {"single": "outage", "team": "worst_outage", "queue": "delay_ms"}


class Report(NamedTuple):
    heading: str
    header: list[str]
    rows: Rows
    notes: list[str]
    left_columns: int = 1


def summaries(comparison: Comparison) -> list[dict[str, Any]]:
    """Means over the episodes, best agent first. Regrets are in units of the score."""
    reference, rows = comparison.results[comparison.reference], []
    for name, result in comparison.results.items():
        score, paired = result.estimate, difference(result, reference)
        closed = gap_closed_estimate(result, reference)
        means = {
            "power_w": result.power_w,
            "power_over_nominal": result.relative_power,
            "rate_over_target": result.rate_ratio,
            "outage": result.outage,
            "regret_oracle": result.score - result.oracle_score,
            "regret_best_fixed": result.score - result.best_fixed_score,
            "loss_w": result.loss,
            "oracle_loss_w": result.oracle_loss,
            "best_fixed_loss_w": result.best_fixed_loss,
        }
        if result.connections:
            means["worst_outage"] = result.worst_outage
            means |= {f"outage_{index}": own for index, own in enumerate(result.connections["outage"].T)}
        rows.append(
            {"agent": name, "score": score.mean, "score_ci95": score.half_width}
            | {
                "difference": paired.mean,
                "difference_ci95": paired.half_width,
                "gap_closed": closed.mean,
                "gap_closed_ci95": closed.half_width,
            }
            | {"median_score": float(np.median(result.score))}
            | {key: float(np.mean(values)) for key, values in means.items()}
            | {key: result.estimate_of(key).mean for key in result.queue or ()}
            | comparison.stored_means.get(name, {})
        )
    return sorted(rows, key=lambda row: row["score"])


def percent_text(share: float, half_width: float = math.nan) -> str:
    """A share, with its interval if it has one."""
    if math.isnan(share) or share < -9.99:
        return "-" if math.isnan(share) else "< -999%"
    return f"{share:.0%}" if math.isnan(half_width) else f"{share:.0%} ± {max(half_width, 0.01):.0%}"


def queue_text(key: str, value: float) -> str:
    """The cell of one of `QUEUE_COLUMNS`."""
    if math.isnan(value):
        return "-"
    if key == "dropped_share":
        return f"{value:.2%}"
    return f"{1e6 * value:.3g}" if key == "energy_j_per_bit" else f"{value:.{1 if value >= 10 else 2}f}"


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


def print_reading(world: World) -> None:
    """Say how a trace was read, so that a wrong order of axes shows before any figure does."""
    for line in world.reading.text().splitlines() if world.reading else ():
        say(line)


def cells_of(row: dict[str, Any], is_reference: bool) -> dict[str, str]:
    """The text of each of `COLUMNS`, and of a queue's `QUEUE_COLUMNS`, for one of `summaries`."""
    outages = [value for key, value in row.items() if key.startswith("outage_")] or [row["outage"]]
    texts = dict(zip(("score", "difference", "gap_closed"), result_cells(row, is_reference), strict=True)) | {
        "outage": percent_text(row["outage"]),
        "worst_outage": percent_text(row.get("worst_outage", row["outage"])),
        "outages": " ".join(f"{100 * outage:2.0f}" for outage in outages),
    }
    cells = {key: texts.get(key) or number_text(row[key]) for key in COLUMNS}
    return cells | {key: queue_text(key, row[key]) for key in QUEUE_COLUMNS if key in row}


def _table(comparison: Comparison, columns: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    known = COLUMNS | (QUEUE_COLUMNS if comparison.setup.task == "queue" else {})
    for key in columns:
        if key not in known:
            raise InputError(f"unknown column {key!r}; {suggest(key, known)}")
    header = ["agent", *(known[key].format(reference=printable(comparison.reference)) for key in columns)]
    cells = {
        row["agent"]: cells_of(row, row["agent"] == comparison.reference) for row in summaries(comparison)
    }
    return header, [[name, *(own[key] for key in columns)] for name, own in cells.items()]


def episodes_text(comparison: Comparison) -> str:
    """As in 'connection 0, 50 episodes (seeds 0 to 49) of 200 frames'."""
    reference = comparison.results[comparison.reference]
    seeds, frames = reference.seeds, reference.frames[0]
    played = (
        f"{len(seeds)} episodes (seeds {seeds.min()} to {seeds.max()})" if len(seeds) > 1 else "one episode"
    )
    who = f"connection {comparison.setup.connection}"
    if reference.connections:
        who = f"a team of {reference.connections['outage'].shape[1]}"
    elif comparison.setup.others:
        who += f" among {comparison.setup.others}"
    return f"{who}, {played}" + f" of {frames} frames" * bool(frames)


def delay_notes(comparison: Comparison) -> list[str]:
    is_assumed = comparison.setup.task == "queue" and not comparison.setup.settings.get("frame_duration_s")
    return ["Delays take the trace's frames to be 5 ms apart; if not, set frame_duration_s."] * is_assumed


def strongest_notes(comparison: Comparison) -> list[str]:
    name = comparison.missing_strongest
    return [
        f"The strongest classical agent for this task and feedback, {name}, is not in this table."
    ] * bool(name)


def report(comparison: Comparison) -> Report:
    reference = comparison.results[comparison.reference]
    header, rows = _table(comparison, _TASK_COLUMNS[comparison.setup.task])
    oracle = number_text(reference.oracle_score.mean())
    if reference.connections:
        meanings = [
            "Score is the connections' mean of loss over nominal power; lower is better.",
            "A few crowded drops make up much of that mean, so the episodes' median stands beside it.",
            "The worst outage is that of each episode's worst connection.",
            *[f"A clairvoyant local optimum, which is no bound, scores {oracle}."] * (oracle != "-"),
        ]
    elif reference.queue:
        meanings = [
            "Score is loss over nominal power, with the charge for what is left; lower is better.",
            *[f"The plan that knows all channels and arrivals in advance scores {oracle}."] * (oracle != "-"),
            *delay_notes(comparison),
        ]
    else:
        meanings = [
            "Score is loss over nominal power; lower is better.",
            f"The oracle, which sees each frame in advance, scores {oracle}.",
        ]
    notes = [
        *meanings,
        interval_note(reference),
        comparison.tuning,
        *comparison.notes,
        *(f"Left out {name}: {reason}." for name, reason in comparison.skipped.items()),
        *strongest_notes(comparison),
    ]
    return Report(f"{comparison.title}: {episodes_text(comparison)}", header, rows, notes)


def print_report(shown: Report) -> None:
    say()
    say(shown.heading)
    say()
    print_table(shown.header, shown.rows, shown.left_columns)
    for note in shown.notes:
        say(note)


def print_comparison(comparison: Comparison) -> None:
    print_report(report(comparison))


def comparison_latex(comparison: Comparison, columns: Sequence[str] | None = None) -> str:
    columns = columns or ("score", "difference", _PAPER_COLUMN[comparison.setup.task])
    header, rows = _table(comparison, columns)
    return latex_table(
        [latex_text(name[0].upper() + name[1:].replace("\n", " ")) for name in header],
        [[latex_text(name), *map(latex_number, cells)] for name, *cells in rows],
    )
