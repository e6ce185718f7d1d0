"""Reads the manual's pages."""

import itertools
import re

from helpers import ROOT

PAGES = [
    path.relative_to(ROOT).as_posix()
    for path in (*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md")))
]


def source(page):
    return (ROOT / page).read_text("utf-8")


def without_links(text):
    return re.sub(r"!?\[([^][]*)\]\([^)]*\)", r"\1", text)


def prose(page):
    """On one line, without its links and code blocks."""
    return " ".join(without_links(re.sub(r"(?s)```.*?```", "", source(page))).split())


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", source(page))


def tables(page):
    """Each table of a page, as a dict of cells by heading for each row."""
    lines = re.sub(r"[`*]", "", without_links(source(page))).splitlines()
    for is_table, group in itertools.groupby(lines, lambda line: line.startswith("|")):
        if is_table:
            header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in group)
            yield [dict(zip(header, row, strict=True)) for row in rows]


def rows_with(page, heading):
    return [row for table in tables(page) for row in table if heading in row]


def rows_of(page, heading, key):
    return [row for row in rows_with(page, heading) if row[heading] == key]
