"""Tables for the terminal, CSV, Markdown, HTML and LaTeX, in which names that users chose stay plain text."""

import csv
import html
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mxl_agents.support.terminal import printable, say
from mxl_gym.support import for_stdout, write_text

Rows = Sequence[Sequence[str]]
_WIDE = 1000


def _rich_table(header: Sequence[str], rows: Rows, left_columns: int) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, name in enumerate(header):
        lines = "\n".join(map(printable, name.split("\n")))
        table.add_column(
            Text(for_stdout(lines)), justify="left" if index < left_columns else "right", no_wrap=True
        )
    for row in rows:
        table.add_row(*(Text(for_stdout(printable(cell))) for cell in row))
    return table


def table_text(header: Sequence[str], rows: Rows, left_columns: int = 1) -> str:
    text = io.StringIO()
    Console(width=_WIDE, file=text, force_jupyter=False, color_system=None).print(
        _rich_table(header, rows, left_columns)
    )
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def print_table(header: Sequence[str], rows: Rows, left_columns: int = 1) -> None:
    """Never cuts a cell: what is too wide for the terminal continues in a second table."""
    table, terminal, wide = _rich_table(header, rows, left_columns), Console(), Console(width=_WIDE)
    if (
        terminal.is_terminal
        and wide.measure(table).maximum > terminal.width
        and len(header) > left_columns + 2
    ):
        middle = (len(header) + left_columns) // 2 - 1
        for part in (range(left_columns, middle), range(middle, len(header))):
            kept = [*range(left_columns), *part]
            print_table([header[i] for i in kept], [[row[i] for i in kept] for row in rows], left_columns)
    else:
        wide.print(table)
        wide.print()


class Report(NamedTuple):
    heading: str
    header: list[str]
    rows: Rows
    notes: list[str]
    left_columns: int = 1

    def print(self) -> None:
        for line in ("", self.heading, ""):
            say(line)
        print_table(self.header, self.rows, self.left_columns)
        for note in self.notes:
            say(note)


class Printable:
    """Shows its `report` in a terminal and in a notebook."""

    def report(self) -> Report:
        """The parts of the printed table: its heading, header, rows and notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, header, rows, notes, left_columns = self.report()
        lines = [printable(heading), "", table_text(header, rows, left_columns), "", *map(printable, notes)]
        return for_stdout("\n".join(lines))

    def _repr_html_(self) -> str:
        return html_report(*self.report())


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def _csv_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "" if value != value else value  # NaN
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text  # or it would be a formula


def write_csv(path: Path, records: Iterable[dict[str, Any]]) -> None:
    rows = [{_csv_cell(name): _csv_cell(value) for name, value in record.items()} for record in records]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def markdown_text(text: object) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#!]", r"\\\g<0>", printable(text))


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    """Cells are Markdown already."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def html_report(
    heading: str, header: Sequence[str], rows: Rows, notes: Sequence[str], left_columns: int
) -> str:
    """For a notebook. The classes keep its MathJax from typesetting what lies between two dollar signs."""

    def cells(tag: str, texts: Sequence[str]) -> str:
        sides = ["left"] * left_columns + ["right"] * (len(texts) - left_columns)
        inner = (
            f'<{tag} style="text-align: {side}; white-space: nowrap; padding: 0.2em 0.5em">'
            f"{html.escape(printable(text))}</{tag}>"
            for text, side in zip(texts, sides, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    head = cells("th", [name.replace("\n", " ") for name in header])
    body = "".join(cells("td", row) for row in rows)
    title, *others = (html.escape(printable(text)) for text in (heading, *notes))
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto"><p><b>{title}</b></p>'
        f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{'<br>'.join(others)}</p></div>"
    )


_LATEX_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after a row's end, these two would be its options
    "*": "{*}",
}
_GREEK = {
    sign: "$\\" + unicodedata.name(sign).split()[-1].lower() + "$" for sign in map(chr, range(0x3B1, 0x3CA))
} | {"\u03bb": r"$\lambda$", "\u03bf": "$o$", "\u03c2": r"$\varsigma$"}  # which Unicode names otherwise


def latex_text(text: object) -> str:
    """Text that LaTeX prints as it is. Other scripts than Latin and small Greek need XeLaTeX or LuaLaTeX."""
    escaped = "".join(_LATEX_SIGNS.get(sign) or _GREEK.get(sign, sign) for sign in printable(text))
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # or two would become one dash or quote


def latex_number(cell: str) -> str:
    """A cell such as '-0.083 ± 0.004' or '63%', with true minus signs."""
    if cell == "-":
        return "--"
    cell = re.sub(r"(?<=\d) +(?=\d)", r"\\;", cell)  # in a list of numbers
    powers = re.sub(r"e([+-])0*(\d+)", lambda m: rf"\times 10^{{{m[1].strip('+')}{m[2]}}}", cell)
    return "$" + powers.replace("±", r"\pm").replace("%", r"\%") + "$"


def latex_table(header: Sequence[str], rows: Rows, left_columns: int = 1) -> str:
    """A booktabs `tabular`. Cells are LaTeX already."""
    head, *body = (" & ".join(row) + r" \\" for row in [header, *rows])
    columns = "l" * left_columns + "r" * (len(header) - left_columns)
    lines = [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
        r"\toprule",
        head,
    ]
    return "\n".join([*lines, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]) + "\n"
