"""Several pandas tables as one."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas


def stacked_tables(heading: str, tables: Mapping[str, "pandas.DataFrame"]) -> "pandas.DataFrame":
    """One under another, with each table's name in a first column that has this `heading`."""
    import pandas  # slow to import

    return pandas.concat(tables, names=[heading, None]).reset_index(heading).reset_index(drop=True)
