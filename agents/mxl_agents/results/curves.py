"""What `vary` returns: a comparison for each value of one setting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas

from mxl_agents.results.comparison import Comparison, PathLike, method_notes, players_text
from mxl_agents.results.files import outside_runs
from mxl_agents.results.result import Estimate, Result
from mxl_agents.results.summary import episodes_text, more_columns, score_notes
from mxl_agents.suite import suite_of
from mxl_agents.support.tables import (
    Printable,
    Report,
    latex_number,
    latex_table,
    latex_text,
    write_csv,
    written,
)
from mxl_gym import InputError
from mxl_gym.support import Stored, one_save, user_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CURVES_FILE = "curves.json"
CURVES_FILES = (CURVES_FILE, "curves.csv", "curves.tex", "curves.png", "point-0")
_MEASURE_LABELS = {
    "power_w": "mean power (W)",
    "relative_power": "power / reference's",
    "relative_loss": "loss / reference's",
    "rate_ratio": "rate / target",
}
_RELATIVE = {"relative_power": "power_w", "relative_loss": "loss"}
_SETTING_LABELS = {
    "target_nats": "rate target (nats)",
    "target_kbps": "rate target (kbit/s)",
    "max_power_w": "power limit (W)",
    "max_power_dbm": "power limit (dBm)",
    "speed_kmh": "speed (km/h)",
    "mean_snr_db": "mean SNR (dB)",
    "load": "load (packets a frame)",
    "load_mbps": "load of a cell (Mbit/s)",
    "file_kbit": "file size (kbit)",
}
_UNITS = {"w": "W", "dbm": "dBm", "db": "dB", "hz": "Hz", "s": "s", "ms": "ms", "m": "m", "nats": "nats"}
_LOG_RATIO = 20  # between the largest value and the smallest, from which an axis is logarithmic


class _StoredCurves(Stored):
    FORMAT = "curves"
    format_version: int = 1
    setting: str
    values: list[Any]


def _spans_decades(values: Any) -> bool:
    return bool(np.min(values) > 0 and np.max(values) >= _LOG_RATIO * np.min(values))


def _in_words(name: str) -> str:
    """With the unit that the name ends in, such as circuit power (W)."""
    *words, last = name.split("_")
    is_unit = words and words[-1] != "per" and last in _UNITS
    return " ".join([*words, f"({_UNITS[last]})" if is_unit else last])


def _value_text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _loss_name(result: Result) -> str:
    unit = suite_of(result.task).scoring.loss_unit
    return f"loss ({unit})" if unit else "loss"


def _cells(result: Result, measures: Sequence[str]) -> list[tuple[str, str]]:
    """Each with its column's heading, which a user's measure may share. It may lack some `measures`."""
    scoring = suite_of(result.task).scoring
    usual = {"power (W)": "power_w", _loss_name(result): "loss", scoring.score_name: "score"}
    columns = [
        *((heading, (name, None)) for heading, name in usual.items()),
        *scoring.curve_columns.items(),
        *((name, (name, None)) for name in measures if name not in scoring.measures),
    ]
    lacking = dict.fromkeys(set(measures) - result.more_measures.keys(), Estimate(np.nan, np.nan))
    estimates = [
        (heading, lacking.get(name) or result.estimate_of(name), text) for heading, (name, text) in columns
    ]
    return [(heading, text(one.mean) if text else one.text()) for heading, one, text in estimates]


def _measure_label(name: str, result: Result) -> str:
    from mxl_agents.results.canvas import label

    labels = {key: column.label for key, column in more_columns(result.task, result.more_measures).items()}
    labels |= {"loss": f"mean {_loss_name(result)}", "score": suite_of(result.task).scoring.score_name}
    return label((_MEASURE_LABELS | labels).get(name, _in_words(name)))


def point_estimate(found: Comparison, label: str, measure: str) -> Estimate:
    """Of one agent at one value, for any `measure` that `Curves.plot` takes."""
    if measure not in _RELATIVE:
        return found.results[label].estimate_of(measure)
    name, result = _RELATIVE[measure], found.results[label]
    reference = getattr(found.of_reference, name)
    values = np.array([getattr(run, name) for run in result.each_run])
    return result.estimate_of(values / np.where(reference > 0, reference, np.nan))  # a loss may be negative


@dataclass(frozen=True, repr=False)
class Curves(Printable):
    """What `vary` found. It prints as a table.

    Attributes:
        setting: the name of the setting that was varied.
        values: those that it took.
        comparisons: one for each of the values, with the same agents.
    """

    setting: str
    values: list[Any]
    comparisons: list[Comparison]

    @property
    def labels(self) -> list[str]:
        """The agents' labels."""
        return list(self.comparisons[0].results)

    @property
    def _panels(self) -> tuple[str, ...]:
        return suite_of(self.comparisons[0].setup.task).scoring.curve_panels

    def report(self) -> Report:
        """The parts of the printed table: its heading, header, rows and notes."""
        first = self.comparisons[0]
        reference = first.of_reference
        measures = list(
            {name: None for found in self.comparisons for name in found.of_reference.more_measures}
        )
        rows = [
            [_value_text(value), label, *(cell for _, cell in _cells(result, measures))]
            for value, found in zip(self.values, self.comparisons, strict=True)
            for label, result in found.results.items()
        ]
        header = [self.setting, "agent", *(heading for heading, _ in _cells(reference, measures))]
        of_loss = (
            suite_of(reference.task).scoring.curve_note or score_notes(reference.task, reference.sign)[0]
        )
        notes = list(
            dict.fromkeys([of_loss, *(note for found in self.comparisons for note in method_notes(found))])
        )
        who = dict.fromkeys(map(players_text, self.comparisons))  # the setting may change them
        played = ", ".join([*(who if len(who) == 1 else ()), episodes_text(reference)])
        return Report(f"{first.title} by {self.setting}: {played}", header, rows, notes, left_columns=2)

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each value, agent and seed: the setting, and the columns of `Comparison.episodes`."""

        return self._by_value([found.episodes() for found in self.comparisons], self.values)

    def _by_value(self, tables: list[pandas.DataFrame], values: list[Any]) -> pandas.DataFrame:
        for value, table in zip(values, tables, strict=True):
            table.insert(0, self.setting + "_setting" * (self.setting in table), [value] * len(table))
        return pandas.concat(tables, ignore_index=True)

    def to_latex(self, path: PathLike | None = None, measure: str | None = None) -> str:
        """A booktabs `tabular` of a `measure`, with a row for each value; saved too if there is a `path`.

        The default measure is that of `plot`.
        """
        measure = measure or self._panels[0]
        rows = [
            [
                latex_text(_value_text(value)),
                *(latex_number(point_estimate(found, label, measure).text()) for label in self.labels),
            ]
            for value, found in zip(self.values, self.comparisons, strict=True)
        ]
        heading = _SETTING_LABELS.get(self.setting, self.setting)
        return written(latex_table([latex_text(name) for name in (heading, *self.labels)], rows), path)

    def _places(self, axes: "Axes", agent: str, against: str | None) -> np.ndarray:
        """Where an agent's points lie along the x axis. Values that are not numbers lie in turn."""
        if against is not None:
            axes.set_xlabel(_measure_label(against, self.comparisons[0].of_reference))
            return np.array([point_estimate(found, agent, against).mean for found in self.comparisons])
        axes.set_xlabel(_SETTING_LABELS.get(self.setting, _in_words(self.setting)))
        if not all(type(value) in (int, float) for value in self.values):
            from mxl_agents.results.canvas import labels

            axes.set_xticks(range(len(self.values)), labels(map(_value_text, self.values)))
            return np.arange(len(self.values))
        if _spans_decades(self.values) and not self.setting.endswith(("_db", "_dbm")):
            axes.set_xscale("log")
        elif all(type(value) is int for value in self.values):
            axes.locator_params("x", integer=True)
        return np.array(self.values, float)

    def plot(
        self,
        path: PathLike | None = None,
        measure: str | Sequence[str] | None = None,
        against: str | None = None,
    ) -> "Figure":
        """A line with its 95% band for each agent, at the size of one column of a paper.

        Args:
            path: where to save it, as .pdf, .svg or .png.
            measure: a column of `Result.to_pandas`, or several for a panel each. The default is the score,
                or "power_w" in the single, team and queue tasks, where the nominal power changes with the
                target. Drops differ far more than agents do, so to tell agents apart use "relative_power" or
                "relative_loss", which divide each episode's value by the reference agent's.
            against: a measure for the x axis in place of the setting, such as a queue's "delay_ms".

        Returns:
            A matplotlib figure, to change or to save yourself.
        """
        from mxl_agents.results.canvas import finished
        from mxl_agents.results.column_figures import COLUMN_DPI, Line, add_legend, column, draw_lines

        measure = self._panels[0] if measure is None else measure
        measures = [measure] if isinstance(measure, str) else list(measure)
        with column(len(measures), 0.75 + 1.35 * len(measures)) as (figure, panels):
            places = {label: self._places(panels[-1], label, against) for label in self.labels}
            for name, axes in zip(measures, panels, strict=True):
                lines = []
                for label in self.labels:
                    order = np.argsort(places[label])
                    estimates = [point_estimate(self.comparisons[point], label, name) for point in order]
                    lines.append(Line(label, places[label][order], *np.transpose(estimates)))
                if name in _RELATIVE.values() and _spans_decades([line.y for line in lines]):
                    axes.set_yscale("log")
                draw_lines(axes, lines)
                axes.set_ylabel(_measure_label(name, self.comparisons[0].of_reference))
            add_legend(figure)
        return finished(figure, path, COLUMN_DPI)

    @one_save()
    def save(self, path: PathLike) -> None:
        """Write `curves.json`, `.csv`, `.tex` and `.png`, and each comparison, to the folder `path`."""
        folder, document = outside_runs(path), _StoredCurves(setting=self.setting, values=self.values)
        for place, found in enumerate(self.comparisons):
            found.save(folder / f"point-{place}")
        shown = [value if type(value) in (int, float) else _value_text(value) for value in self.values]
        table = self._by_value([found.to_pandas() for found in self.comparisons], shown)
        write_csv(folder / "curves.csv", table, document.format_version)
        self.to_latex(folder / "curves.tex")
        self.plot(folder / "curves.png", self._panels)
        document.write(folder / CURVES_FILE)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """What `save` or `mxl-gym compare --vary` wrote to the folder `path`."""
        stored = _StoredCurves.read(file := user_path(path) / CURVES_FILE)
        found = [Comparison.load(file.with_name(f"point-{place}")) for place in range(len(stored.values))]
        if len({tuple(point.results) for point in found}) != 1:
            raise InputError(f"{file}: damaged: it must have points, all with the same agents")
        return cls(stored.setting, stored.values, found)
