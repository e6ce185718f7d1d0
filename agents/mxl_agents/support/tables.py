"""Tables for the terminal, CSV, Markdown, HTML and LaTeX, in which names that users chose stay plain text."""

import html
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mxl_agents.support.terminal import printable, say
from mxl_gym import InputError
from mxl_gym.support import VERSION_KEY, check_version, for_stdout, parsing, reading, write_text

if TYPE_CHECKING:
    import pandas

Rows = Sequence[Sequence[str]]
_WIDE = 1000


def _rich_table(header: Sequence[str], rows: Rows, left_columns: int) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, name in enumerate(header):
        lines = Text(for_stdout("\n".join(map(printable, name.split("\n")))))
        table.add_column(lines, justify="left" if index < left_columns else "right", no_wrap=True)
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
    """What is too wide for the terminal continues in a second table, since rich would break the cells."""
    table, terminal, wide = _rich_table(header, rows, left_columns), Console(), Console(width=_WIDE)
    is_too_wide = terminal.is_terminal and wide.measure(table).maximum > terminal.width
    if not is_too_wide or len(header) <= left_columns + 2:
        return wide.print(table, "")
    middle = (len(header) + left_columns) // 2 - 1
    for part in (range(left_columns, middle), range(middle, len(header))):
        kept = [*range(left_columns), *part]
        print_table([header[i] for i in kept], [[row[i] for i in kept] for row in rows], left_columns)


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
        import pandas

        heading, header, rows, notes, _ = self.report()
        table = pandas.DataFrame(rows, columns=[printable(name.replace("\n", " ")) for name in header])
        title, *others = (html.escape(printable(text)) for text in (heading, *notes))
        return (  # the classes keep MathJax from typesetting what lies between two dollar signs
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
            f'<p><b>{title}</b></p><div style="white-space: nowrap">'
            f"{table.map(printable).to_html(index=False, border=0)}</div><p>{'<br>'.join(others)}</p></div>"
        )


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def _csv_cell(value: Any) -> Any:
    """A spreadsheet would take a text that starts with such a sign for a formula."""
    return re.sub(r"^(?=\s*[=+@-])", "'", printable(value)) if isinstance(value, str) else value


def write_csv(path: Path, table: "pandas.DataFrame", format_version: int) -> None:
    # The copy joins the columns in memory; pandas warns of adding to over a hundred separate ones.
    versioned = table.copy().assign(**{VERSION_KEY: format_version}).map(_csv_cell).rename(columns=_csv_cell)
    write_text(path, versioned.to_csv(index=False, lineterminator="\n"))


def require_columns(found: Iterable[str], needed: Sequence[str]) -> None:
    """Of a table that `write_csv` wrote, and that a spreadsheet may have saved again."""
    if not {*needed, VERSION_KEY} <= set(found):
        names = ", ".join([*needed, VERSION_KEY])
        raise InputError(f"its first line must name the columns {names}, with commas between them")


def read_csv(path: Path, texts: Sequence[str], newest: int, what: str) -> "pandas.DataFrame":
    """What `write_csv` wrote in the format `what`. It must have the columns `texts`, which hold text."""
    import pandas  # slow to import

    with reading(str(path)), parsing(ValueError):
        as_text = dict.fromkeys(texts, str)
        table = pandas.read_csv(path, dtype=as_text, keep_default_na=False, na_values="").dropna(how="all")
        require_columns(table.columns, texts)
        for name in texts:
            table[name] = table[name].fillna("").str.replace(r"^'(?=\s*[=+@-])", "", regex=True)
        for version in table[VERSION_KEY].unique():
            check_version(version, newest, what)
    return table.drop(columns=VERSION_KEY)


def markdown_text(text: object) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#!]", r"\\\g<0>", printable(text))


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    """Cells are Markdown already."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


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


def latex_table(header: Sequence[str], rows: Rows) -> str:
    """A booktabs `tabular` with names in its first column. Cells are LaTeX already."""
    import pandas

    table, columns = pandas.DataFrame(rows, columns=header), "l" + "r" * (len(header) - 1)
    tabular = table.to_latex(index=False, escape=False, column_format=f"@{{}}{columns}@{{}}")
    return "% Needs \\usepackage{booktabs}.\n" + tabular
