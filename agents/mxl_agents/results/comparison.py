"""What `compare` returns."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import pandas

from mxl_agents.results.files import (
    RESULTS_FILE,
    StoredAgent,
    StoredResults,
    outside_runs,
    package_versions,
    save_frames,
    stored_episodes,
)
from mxl_agents.results.result import Result, stacked_tables
from mxl_agents.results.summary import (
    episodes_text,
    interval_note,
    runs_notes,
    score_notes,
    summary_table,
    table_cells,
)
from mxl_agents.suite import SUITES, suite_of
from mxl_agents.support.tables import (
    Printable,
    Report,
    latex_number,
    latex_table,
    latex_text,
    write_csv,
    written,
)
from mxl_agents.support.terminal import number_text
from mxl_gym import DEFAULT_TASK, InputError, World
from mxl_gym.support import one_save, user_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]

_STORED_AS_THEY_ARE = ("title", "reference", "tuning", "skipped", "missing_strongest", "notes")


def _kind_name(value: object) -> str:
    return f"<{type(value).__name__}>"


class Setup(NamedTuple):
    """What was played, in JSON's types."""

    settings: dict[str, Any]  # a Python object is given by its class's name
    connection: int  # in the user's own numbering
    reading: dict[str, Any] | None  # of a trace
    drop: dict[str, Any] | None  # where one is pinned
    task: str = DEFAULT_TASK
    others: str | None = None  # who played the other connections, unless MXL

    @classmethod
    def of(cls, world: World) -> "Setup":
        text = json.dumps(dict(world.settings) | dict(world.task_object.settings), default=_kind_name)
        pinned = world.pinned_drop
        return cls(
            settings=json.loads(text),
            connection=world.connection_number(world.settings.focal),
            reading=world.reading._asdict() if world.reading else None,
            drop={name: values.tolist() for name, values in pinned._asdict().items()} if pinned else None,
            task=suite_of(world).task,
            others=None if world.others is None else json.dumps(world.others, default=_kind_name),
        )


@dataclass(frozen=True, repr=False)
class Comparison(Printable):
    """What `compare` found. It prints as a table, best agent first.

    Attributes:
        title: the scenario's or the trace's name.
        setup: what was played: every setting, the connection, how a trace was read, a pinned drop.
        reference: the label of the tuned reference.
        results: each agent's `Result`, by its label.
        parameters: those that each baseline played with, by its label.
        skipped: if no agents were named, the built-in ones that could not play, each with the reason.
        tuning: says where the baselines' parameters come from.
        world: where they played; None after `load`.
        versions: after `load`, those of the packages that made it.
        stored_means: what results of release 0.1 hold in place of each episode's power, rate and outage.
        missing_strongest: the strongest classical agent for this task and feedback, if it did not play.
        notes: lines for under the table: which loss the agents minimise, and which had other settings.
    """

    title: str
    setup: Setup
    reference: str
    results: dict[str, Result]
    parameters: dict[str, dict[str, Any]]
    skipped: dict[str, str]
    tuning: str
    world: World | None = None
    versions: dict[str, str] = field(default_factory=dict)
    stored_means: dict[str, dict[str, float]] = field(default_factory=dict)
    missing_strongest: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def of_reference(self) -> Result:
        """The reference's result."""
        return self.results[self.reference]

    @property
    def ranking(self) -> list[str]:
        """The agents' labels, best first."""
        return sorted(
            self.results, key=lambda label: self.of_reference.sign * self.results[label].estimate.mean
        )

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """What `save`, `mxl-gym compare` or `mxl-gym train` of any release wrote to the folder `path`."""
        stored, results = StoredResults.load(user_path(path))
        return cls(
            setup=Setup(*(getattr(stored, name) for name in Setup._fields)),
            results=results,
            parameters={label: agent.parameters for label, agent in stored.agents.items()},
            stored_means={label: agent.means for label, agent in stored.agents.items() if agent.means},
            **{name: getattr(stored, name) for name in (*_STORED_AS_THEY_ARE, "versions")},
        )

    def save(self, path: PathLike) -> None:
        """Write `results.json`, `.csv` and `.tex`, `frames.npz` and `comparison.png` to the folder `path`."""
        save_comparison(self, outside_runs(path))

    def report(self) -> Report:
        """The parts of the printed table: its heading, header, rows and notes."""
        scoring, reference = suite_of(self.setup.task).scoring, self.of_reference
        header, rows = self._cells(list(dict.fromkeys([*scoring.columns, *reference.more_measures])))
        oracle = number_text(reference.oracle_score.mean())
        notes = [
            *score_notes(reference.task, reference.sign),
            *[scoring.comparator.note.format(oracle)] * (oracle != "-"),
            *method_notes(self),
            *(f"Left out {name}: {reason}." for name, reason in self.skipped.items()),
        ]
        return Report(f"{self.title}: {players_text(self)}, {episodes_text(reference)}", header, rows, notes)

    def _cells(self, columns: Sequence[str]) -> tuple[list[str], list[list[str]]]:
        return table_cells(
            self.to_pandas(), self.setup.task, self.reference, columns, self.of_reference.more_measures
        )

    def to_pandas(self) -> pandas.DataFrame:
        """The table, with a row for each agent. A column that ends in `_ci95` is an interval's half-width.

        With `Runs` among the agents, the column `run` lists those that a row is the mean of.
        """
        table = summary_table({label: self.results[label] for label in self.ranking}, self.of_reference)
        for label, means in self.stored_means.items():
            table.loc[table["agent"] == label, list(means)] = list(means.values())
        return table

    def episodes(self) -> pandas.DataFrame:
        """A row for each agent, any `run` of it, and seed: `agent`, and all of `Result.to_pandas`."""
        return _by_agent({label: result.to_pandas() for label, result in self.results.items()})

    def trajectory(self) -> pandas.DataFrame:
        """A row for each agent, seed and frame: `agent`, and the columns of `Result.trajectory`."""
        return _by_agent({label: result.trajectory() for label, result in self.results.items()})

    def to_latex(self, path: PathLike | None = None, columns: Sequence[str] | None = None) -> str:
        """The table as a booktabs `tabular`, with the names escaped.

        Args:
            path: where to save it too.
            columns: of "score", "median_score", "difference", "gap_closed", "power_w", "power_over_nominal",
                "rate_over_target", "outage", "worst_outage", "outages", "regret_oracle" and
                "regret_best_fixed", and those of `Result.more_measures`. The default fits one column of a
                paper.
        """
        scoring = suite_of(self.setup.task).scoring
        chosen = [columns] if isinstance(columns, str) else columns
        header, rows = self._cells(chosen or ("score", "difference", scoring.paper_column))
        # A user's name for a measure keeps its case, and so does a unit: mW is not MW.
        users = self.of_reference.more_measures.keys() - scoring.measures.keys()
        cased = [
            name if name in users or not name.split()[0].isalpha() else name[0].upper() + name[1:]
            for name in header
        ]
        cells = [[latex_text(name), *map(latex_number, numbers)] for name, *numbers in rows]
        return written(latex_table([latex_text(name.replace("\n", " ")) for name in cased], cells), path)

    def plot(
        self, path: PathLike | None = None, kind: str = "difference", *, seed: int | None = None
    ) -> "Figure":
        """A matplotlib figure, at the size of one column of a paper.

        Args:
            path: where to save it, as .pdf, .svg or .png.
            kind: "difference" from the reference, or with `record=True` any kind of `mxl_agents.plot`.
            seed: of the one episode to show, for those other kinds.
        """
        from mxl_agents.results import canvas, column_figures, frame_figures

        if path in ("difference", *frame_figures.plot_kinds(self.setup.task)):
            raise InputError(f"the first argument is the file's path; say kind={path!r}")
        if kind != "difference":
            return frame_figures.plot(self.results, kind, path, seed=seed)
        figure = column_figures.difference_figure(self.to_pandas(), self.reference, self.of_reference)
        return canvas.finished(figure, path, column_figures.COLUMN_DPI)


def _by_agent(tables: dict[str, pandas.DataFrame]) -> pandas.DataFrame:
    if any("run" in table for table in tables.values()):  # not NaN, whose rows `groupby` would drop
        for table in tables.values():
            if "run" not in table:
                table.insert(0, "run", "")
    return stacked_tables("agent", tables)


def players_text(comparison: Comparison) -> str:
    """As in 'connection 0' or 'a team of 8'."""
    setup, connections = comparison.setup, comparison.of_reference.connections
    if connections:
        return f"a team of {connections['outage'].shape[1]}"
    return f"connection {setup.connection}" + f" among {setup.others}" * bool(setup.others)


def method_notes(comparison: Comparison) -> list[str]:
    """For under a table: what its intervals cover, how it was tuned, and what it lacks."""
    strongest = comparison.missing_strongest
    lacking = f"The strongest classical agent for this task and feedback, {strongest}, is not in this table."
    return [
        interval_note(comparison.of_reference),
        *runs_notes({label: len(result.each_run) for label, result in comparison.results.items()}),
        comparison.tuning,
        *comparison.notes,
        *[lacking] * bool(strongest),
    ]


@one_save()
def save_comparison(comparison: Comparison, folder: Path) -> None:
    from mxl_agents.results.figures import draw_comparison  # matplotlib is slow to import

    table, setup, reference = comparison.to_pandas(), comparison.setup, comparison.of_reference
    agents = {}
    for row in table.to_dict("records"):
        label = row["agent"]
        episodes = stored_episodes(comparison.results[label], label not in comparison.stored_means)
        agents[label] = StoredAgent(**row | episodes, parameters=comparison.parameters[label])
    document = StoredResults(
        trace=setup.reading["file"] if setup.reading else None,
        is_users_task=setup.task not in SUITES,
        measures=tuple(
            name for name in reference.more_measures if name not in suite_of(setup.task).scoring.measures
        ),
        seeds=reference.seeds.tolist(),
        drawn_settings={name: values.tolist() for name, values in (reference.drawn_settings or {}).items()},
        order=tuple(comparison.results),
        versions=comparison.versions or package_versions(),
        frames_sha256=save_frames([comparison.results[label] for label in agents], folder),
        agents=agents,
        **setup._asdict(),
        **{name: getattr(comparison, name) for name in _STORED_AS_THEY_ARE},
    )
    document.write(folder / RESULTS_FILE)
    write_csv(folder / "results.csv", table, document.format_version)
    comparison.to_latex(folder / "results.tex")
    draw_comparison(
        comparison.title, table, comparison.results, comparison.reference, folder / "comparison.png"
    )
