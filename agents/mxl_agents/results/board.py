"""A leaderboard: a table with a row for each case and agent, and its parts in Markdown."""

from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any

import pandas

from mxl_agents.results.comparison import Comparison
from mxl_agents.results.result import Estimate, Result, difference
from mxl_agents.results.summary import runs_notes, score_notes, table_cells
from mxl_agents.suite import suite_of
from mxl_agents.support.tables import markdown_table, markdown_text
from mxl_agents.support.terminal import number_text
from mxl_agents.tunable import BASELINES

FORMAT_VERSION = 1
TEXT_COLUMNS = ("agent", "reference", "run", "run_scores", "rival")
Row = dict[str, Any]
Cell = Callable[[dict[str, Row]], str]  # from a case's rows by agent, best first


def lead_columns(ours: Result, theirs: Result) -> Row:
    """A policy's score minus that of a classical agent."""

    def is_loss(paired: Estimate) -> bool:
        return theirs.sign * paired.mean > paired.half_width

    paired = difference(ours, theirs)
    return {
        "lead": paired.mean,
        "lead_ci95": paired.half_width,
        "lead_share": paired.mean / abs(theirs.score.mean()),
        "lead_is_clear": int(not abs(paired.mean) <= paired.half_width),
        "losing_runs": sum(is_loss(difference(run, theirs)) for run in ours.each_run),
    }


def case_rows(found: Comparison, classical: Container[str]) -> pandas.DataFrame:
    """Its `to_pandas`, with each policy's lead over the best of the `classical` agents."""
    table, yardstick = found.to_pandas(), suite_of(found.setup.task).ranking.yardstick
    rival, rows = next(name for name in table["agent"] if name in classical), []
    for name in table["agent"]:
        result = found.results[name]
        row = {
            "reference": found.reference,
            "episodes": len(result.seeds),
            "oracle_score": found.of_reference.oracle_score.mean(),
            "run": ", ".join(result.runs or ()),
            "run_scores": ", ".join(number_text(run.score.mean()) for run in (result.runs or {}).values()),
            "rival": rival,
        }
        if yardstick and yardstick in found.results:  # the interval is that of the paired difference
            paired, size = difference(result, found.results[yardstick]), found.results[yardstick].score.mean()
            row |= {"share": 1 + paired.mean / size, "share_ci95": paired.half_width / abs(size)}
        rows.append(
            row
            | (lead_columns(result, found.results[rival]) if name.partition(":")[0] not in BASELINES else {})
        )
    return table.drop(columns="run", errors="ignore").join(pandas.DataFrame(rows))


def estimate_text(row: Row | None, name: str, sign: str = "") -> str:
    return "-" if row is None else Estimate(row[name], row[f"{name}_ci95"]).text(sign)


def _run_count(row: Row) -> int:
    return len(row["run"].split(","))


def best(case: dict[str, Row]) -> Row:
    """Any row has what is true of the whole case."""
    return next(iter(case.values()))


class Board:
    """The rows of a task's cases. The first case is the default environment."""

    LEAD_KEY = "Bold: learning loses. Tie: the interval includes zero, and not every training run loses."

    def __init__(self, task: str, table: pandas.DataFrame) -> None:
        self.task, self.scoring, self._table = task, suite_of(task).scoring, table
        self.sign = -1 if suite_of(task).world().task_object.higher_is_better else 1
        self.cases: dict[str, dict[str, Row]] = {}
        for row in table.to_dict("records"):
            self.cases.setdefault(row["case"], {})[row["agent"]] = row
        self.first = next(iter(self.cases.values()))

    def table(self, columns: Mapping[str, Cell]) -> str:
        """A row for each case, with these `columns` by their headings."""
        rows = [
            [markdown_text(title), *(cell(case) for cell in columns.values())]
            for title, case in self.cases.items()
        ]
        return markdown_table(["case", *columns], rows)

    def scores(self, names: Sequence[str], is_best_bold: bool = False) -> dict[str, Cell]:
        def cell(name: str, case: dict[str, Row]) -> str:
            text = estimate_text(case.get(name), "score")
            return f"**{text}**" if is_best_bold and name == best(case)["agent"] else text

        return {f"`{name}`": partial(cell, name) for name in names}

    @property
    def oracle(self) -> dict[str, Cell]:
        name = self.scoring.comparator.name
        return {name: lambda case: number_text(best(case)["oracle_score"])} if name else {}

    @property
    def episodes(self) -> dict[str, Cell]:
        return {"episodes": lambda case: str(best(case)["episodes"])}

    def lead_text(self, row: Row | None) -> str:
        """A policy's score minus its rival's, and that as a share of the rival's."""
        if row is None:
            return "-"
        remark, is_loss = f"{row['lead_share']:+.1%}", self.sign * row["lead_share"] > 0
        if not row["lead_is_clear"]:
            # A few runs that differ widely make the interval so wide that it can hide a clear loss.
            losses, runs = int(row["losing_runs"]), _run_count(row)
            tie = f"tie; a loss in {losses} of {runs} runs" if losses else "tie"
            remark, is_loss = (f"{remark}; every run loses", True) if losses == runs else (tie, False)
        text = f"{estimate_text(row, 'lead', '+')} ({remark})"
        return f"**{text}**" if is_loss else text

    def default_section(self) -> str:
        row, columns = best(self.first), [key for key in self.scoring.columns if not key.startswith("regret")]
        table = self._table[self._table["case"] == row["case"]]
        header, rows = table_cells(table, self.task, row["reference"], columns)
        rows = [[markdown_text(name), *cells] for name, *cells in rows]
        text = markdown_table([name.replace("\n", " ") for name in header], rows)
        counts = {name: _run_count(own) for name, own in self.first.items()}
        notes = [
            self.scoring.comparator.note.format(number_text(row["oracle_score"])),
            *map(markdown_text, runs_notes(counts)),
        ]
        return f"## The default environment, {row['episodes']} episodes\n\n{text}\n" + "".join(
            f"{note}\n" for note in notes if note
        )

    def seeds_table(self, rows: Mapping[str, Row]) -> str:
        """Of those policies among the `rows` that were trained from several seeds; empty if there is none."""
        cells = [
            [
                markdown_text(label),
                row["run"],
                row["run_scores"],
                estimate_text(row, "score"),
                f"`{row['rival']}`",
                self.lead_text(row),
            ]
            for label, row in rows.items()
            if row["run"]
        ]
        header = ["policy", "seeds", "scores", "mean", "best classical", "learning's difference"]
        return markdown_table(header, cells) if cells else ""

    def page(self, names: Sequence[str]) -> str:
        """Its tables, with these agents in every case."""
        seeds = self.seeds_table(self.first)
        parts = [
            f"# Leaderboard of the {self.task} task\n",
            "\n".join([*score_notes(self.task, self.sign), "± is a 95% interval over test seeds from 0.\n"]),
            self.default_section(),
            seeds and f"## Training seeds\n\n{self.LEAD_KEY}\n\n{seeds}",
            "## Every case\n",
            self.table(self.scores(names, is_best_bold=True) | self.oracle | self.episodes),
        ]
        return "\n".join(filter(None, parts))
