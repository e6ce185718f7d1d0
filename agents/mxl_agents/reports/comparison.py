"""What `compare` returns."""

import dataclasses
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from mxl_agents.reports.comparison_report import comparison_latex, report, summaries
from mxl_agents.reports.text import Printable, Report, written
from mxl_agents.result import Result
from mxl_agents.support.tables import stacked_tables
from mxl_gym import DEFAULT_TASK, InputError, World
from mxl_gym.support import user_path

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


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
            task=world.task,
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
    def of(cls, found: "Comparison") -> Self:
        """A copy of the comparison `found`."""
        return cls(**{field.name: getattr(found, field.name) for field in dataclasses.fields(found)})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """What `save`, `mxl-gym compare` or `mxl-gym train` of any release wrote to the folder `path`."""
        from mxl_agents.reports.results_files import load_comparison

        return cls.of(load_comparison(user_path(path)))

    def save(self, path: PathLike) -> None:
        """Write `results.json`, `.csv` and `.tex`, `frames.npz` and `comparison.png` to the folder `path`."""
        from mxl_agents.reports.results_files import outside_runs, save_comparison

        save_comparison(self, outside_runs(path))

    def report(self) -> Report:
        """The parts of the printed table: its heading, header, rows and notes."""
        return report(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """The table, with a row for each agent. A column that ends in `_ci95` is an interval's half-width.

        With `Runs` among the agents, the column `run` lists those that a row is the mean of.
        """
        import pandas

        return pandas.DataFrame(summaries(self))

    def episodes(self) -> "pandas.DataFrame":
        """A row for each agent, any `run` of it, and seed: `agent`, and all of `Result.to_pandas`."""
        return _by_agent({label: result.to_pandas() for label, result in self.results.items()})

    def trajectory(self) -> "pandas.DataFrame":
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
        return written(comparison_latex(self, [columns] if isinstance(columns, str) else columns), path)

    def plot(
        self, path: PathLike | None = None, kind: str = "difference", *, seed: int | None = None
    ) -> "Figure":
        """A matplotlib figure, at the size of one column of a paper.

        Args:
            path: where to save it, as .pdf, .svg or .png.
            kind: "difference" from the reference, or with `record=True` any kind of `mxl_agents.plot`.
            seed: of the one episode to show, for those other kinds.
        """
        from mxl_agents.reports import canvas, column_figures, frame_figures

        if path in ("difference", *frame_figures.KINDS):
            raise InputError(f"the first argument is the file's path; say kind={path!r}")
        if kind != "difference":
            return frame_figures.plot(self.results, kind, path, seed=seed)
        return canvas.finished(column_figures.difference_figure(self), path, column_figures.COLUMN_DPI)


def _by_agent(tables: dict[str, "pandas.DataFrame"]) -> "pandas.DataFrame":
    if any("run" in table for table in tables.values()):  # not NaN, whose rows `groupby` would drop
        for table in tables.values():
            if "run" not in table:
                table.insert(0, "run", "")
    return stacked_tables("agent", tables)
