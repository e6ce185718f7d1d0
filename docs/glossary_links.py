"""Links each glossary term where a page first uses it.

`make links` runs this on the Markdown pages and the notebook, so that the links
also work outside the built site. `conf.py` does the same for docstrings.
"""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

DOCS = Path(__file__).resolve().parent
GLOSSARY = DOCS / "glossary.md"
_OLD_LINK = re.compile(r"\[([^][]+)\]\([\w./]*glossary\.md#[\w-]+\)")
# Code, formulas, headings, links and comments cannot hold a link.
_NO_PROSE = re.compile(
    r"(```.*?```|`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$|^#[^\n]*"
    r"|!?\[[^][]*\]\([^)]*\)|<!--.*?-->)",
    re.DOTALL | re.MULTILINE,
)


# Whole words only, and not "path loss", "a loss in 2 runs" or "score matrix".
_NOT_AFTER = r"(?<![\w-])(?<![Pp]ath\s)"
_NOT_BEFORE = r"(?![\w-]| in \d|(?<=core)\smatri)"


def _pattern(term: str) -> str:
    """Matches the term or its plural, with or without a capital."""
    plural = re.sub(r"ix$", "ices", re.sub(r"y$", "ies", term))
    forms = {term, plural, f"{term}s"}
    if not term.isupper():
        forms |= {form[0].lower() + form[1:] for form in forms}
    return "|".join(form.replace(" ", r"\s") for form in sorted(forms))


def first_use_finder():
    """A function that finds the terms in each next piece of a page's prose.

    It yields a match and its anchor for each term that it has not found before.
    """
    terms = re.findall(r"(?m)^## (.+)$", GLOSSARY.read_text("utf-8"))
    choices = "|".join(f"({_pattern(term)})" for term in terms)
    any_term = re.compile(f"{_NOT_AFTER}(?:{choices}){_NOT_BEFORE}")
    seen = set()

    def find(prose: str) -> Iterator[tuple[re.Match, str]]:
        for match in any_term.finditer(prose):
            term = terms[match.lastindex - 1]
            if term not in seen:
                seen.add(term)
                yield match, term.lower().replace(" ", "-")

    return find


def _linked_markdown(text: str, target: str, find) -> str:
    pieces = _NO_PROSE.split(_OLD_LINK.sub(r"\1", text))
    for place in range(0, len(pieces), 2):
        prose = pieces[place]
        for match, anchor in reversed(list(find(prose))):
            link = f"[{match[0]}]({target}#{anchor})"
            prose = prose[: match.start()] + link + prose[match.end() :]
        pieces[place] = prose
    return "".join(pieces)


def linked(page: Path) -> str:
    """The page's text, with a link at each term's first use and no other."""
    text, find = page.read_text("utf-8"), first_use_finder()
    target = Path(os.path.relpath(GLOSSARY, page.parent)).as_posix()
    if page.suffix == ".md":
        return _linked_markdown(text, target, find)
    notebook = json.loads(text)
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            source = _linked_markdown("".join(cell["source"]), target, find)
            cell["source"] = source.splitlines(keepends=True)
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"


def pages() -> list[Path]:
    """All that are linked here. The page on spaces is made of docstrings."""
    found = [*DOCS.parent.glob("*.md"), *DOCS.rglob("*.md")]
    others = {GLOSSARY, DOCS / "spaces.md"}
    return sorted({*found, *DOCS.glob("*.ipynb")} - others)


if __name__ == "__main__":
    for page in pages():
        page.write_text(linked(page), "utf-8", newline="\n")
