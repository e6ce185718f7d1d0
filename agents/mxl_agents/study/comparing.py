"""`compare`, and what it returns."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from mxl_agents.catalogue import limited_world
from mxl_agents.evaluation import comparison as measured
from mxl_agents.evaluation.alterations import wrappers_of
from mxl_agents.evaluation.entrants import AgentLike
from mxl_agents.evaluation.fairness import warn_of_changed_face
from mxl_agents.reports.comparison_report import Report, comparison_latex, report, summaries
from mxl_agents.reports.text import html_report, table_text
from mxl_agents.support.optional import is_game
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import printable
from mxl_gym import PRESETS, QUEUE_SETTINGS, EnvLike, InputError, World
from mxl_gym.support import for_stdout, write_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class Printable:
    """Shows its `report` in a terminal and in a notebook."""

    def report(self) -> Report:
        """The heading, header, rows and notes that it prints."""
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, header, rows, notes, left_columns = self.report()
        lines = [printable(heading), "", table_text(header, rows, left_columns), "", *map(printable, notes)]
        return for_stdout("\n".join(lines))

    def _repr_html_(self) -> str:
        return html_report(*self.report())


def written(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


class Comparison(Printable, measured.Comparison):
    """What `compare` found. It prints as a table, best agent first.

    Attributes:
        title: the scenario's or the trace's name.
        setup: what was played: every setting, the connection, how a trace was read, a pinned drop.
        reference: the label of the tuned reference.
        results: each agent's `Result`, by its label.
        parameters: those that each baseline played with, by its label.
        skipped: why each of these built-in agents could not play, where none was named.
        tuning: says where the baselines' parameters come from.
        world: where they played; None after `load`.
        versions: after `load`, those of the packages that made it.
        stored_means: what results of release 0.1 hold in place of each episode's power, rate and outage.
        missing_strongest: the strongest classical agent for this task and feedback, if it did not play.
        notes: a line for each agent that brought an environment with other settings.
    """

    @classmethod
    def of(cls, found: measured.Comparison) -> Self:
        """The measurements that were `found`, with these methods."""
        return cls(**{field.name: getattr(found, field.name) for field in dataclasses.fields(found)})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """What `save`, `mxl-gym compare` or `mxl-gym train` of any release wrote to the folder `path`."""
        from mxl_agents.reports.results_files import load_comparison

        return cls.of(load_comparison(Path(path)))

    def save(self, path: PathLike) -> None:
        """Write `results.json`, `.csv` and `.tex`, `frames.npz` and `comparison.png` to the folder `path`."""
        from mxl_agents.reports.results_files import outside_runs, save_comparison

        save_comparison(self, outside_runs(path))

    def report(self) -> Report:
        """The heading, header, rows and notes that it prints."""
        return report(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """The table, with a row for each agent. A column that ends in `_ci95` is an interval's half-width."""
        import pandas

        return pandas.DataFrame(summaries(self))

    def episodes(self) -> "pandas.DataFrame":
        """A row for each agent and seed: `agent`, and the columns of `Result.to_pandas`."""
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
                "regret_best_fixed", and for a queue those of `Result.queue`. The default fits one column of a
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
    import pandas

    return pandas.concat(tables, names=["agent", None]).reset_index("agent").reset_index(drop=True)


def title_of(world: World) -> str:
    if world.reading:
        return Path(world.reading.file).stem
    changed = {
        name: value
        for name, value in world.settings.changed().items()
        if name not in ("focal", *QUEUE_SETTINGS)
    }
    if changed.get("feedback") == "links":
        changed["feedback"] = "prices"
    return next((name for name, preset in PRESETS.items() if preset.settings == changed), "own scenario")


def compare(
    agents: AgentLike,
    env: EnvLike,
    seeds: Iterable[int] = range(100),
    *,
    tune: bool = True,
    best_fixed: bool = True,
    record: bool = False,
    progress: bool = False,
    title: str | None = None,
) -> Comparison:
    """Play agents on the same episodes, beside the tuned reference.

    Args:
        agents: a list, or a dict by their labels; None for all built-in ones that can play. Each is a name
            as for `make`, a run folder, "my_module:MyAgent", "sb3:model.zip", a Stable-Baselines3 model, any
            object with `predict`, or a class or function that makes one from a seat. As `(agent, env)`, it
            plays behind that environment's wrappers.
        env: any environment of mxl_gym. Its step limit holds for all. Its other wrappers hold for your models
            and objects, and not for an `Agent`, which works in the simulator's own formats.
        seeds: one for each episode.
        tune: outside the presets, first tune the baselines on validation seeds.
        best_fixed: False skips the slower comparator.
        record: keep every frame's measures, for `trajectory` and `plot`.
        progress: show a bar.
        title: for the table; by default the preset's or the trace's name.

    Returns:
        The results, as a table that can be plotted and saved.
    """
    world, wrappers = limited_world(env), wrappers_of(env)
    if is_game(env) and wrappers:
        raise InputError("compare plays one connection; for a wrapped game, use evaluate_game")
    warn_of_changed_face(env)
    seeds = measured.reported_seeds(world, seeds)
    rules = measured.Rules(seeds, bool(best_fixed), bool(record), wrapped=env if wrappers else None)
    found = measured.compare(
        title or title_of(world),
        world,
        agents,
        rules,
        validation=world if tune else None,
        progress=Progress(quiet=not progress),
    )
    if wrappers:
        note = f"{found.tuning} They and every other Agent play without {', '.join(wrappers)}."
        found = dataclasses.replace(found, tuning=note)
    return Comparison.of(found)
