"""From headings and rows of cells to a table: the last step of every reader of text."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
from astropy.table import Table

from astro_deboost._support._flags import warn_the_caller

from ._cells import decimal_mark, make_column
from ._names import is_no_unit

_MOST_COLUMNS = 10_000


class TextOptions(NamedTuple):
    """What the user said about a file of text."""

    source: str  # the file's name, for warnings
    which: int | str | None = None  # among several tables
    delimiter: str | None = None
    decimal: str | None = None


class Heading(NamedTuple):
    """What a file says about a column."""

    name: str
    unit: str | None = None
    description: str | None = None
    ucd: str | None = None
    is_text: bool = False


def require_few_columns(count: int) -> None:
    """Refuse a width that no catalogue has, before any memory is spent on it."""
    if count > _MOST_COLUMNS:
        raise ValueError(f"it has {count} columns, and at most {_MOST_COLUMNS} are read.")


def build_table(
    headings: Sequence[Heading],
    rows: Sequence[Sequence[str]],
    comments: list[str],
    options: TextOptions,
) -> Table:
    """A table of typed columns. Their units stay as they are spelled."""
    require_few_columns(len(headings))
    cells = [[row[index] for row in rows] for index in range(len(headings))]
    mark = options.decimal or decimal_mark(cells)
    columns = {}
    repeats: Counter[str] = Counter()
    for index, heading in enumerate(headings):
        if not heading.name and not any(cells[index]):
            continue  # left by a delimiter at the end of each line
        name = wanted = heading.name or f"col{index + 1}"
        while name in columns:
            repeats[wanted] += 1
            name = f"{wanted}_{repeats[wanted]}"
        column = make_column(
            name, cells[index], mark=mark, mark_given=bool(options.decimal), text=heading.is_text
        )
        if heading.unit and not is_no_unit(heading.unit):
            column.unit = u.UnrecognizedUnit(heading.unit)
        column.description = heading.description or None
        if heading.ucd:
            column.meta["ucd"] = heading.ucd
        columns[name] = column
    for name in repeats:
        warn_the_caller(
            f"{options.source}: two columns are named {name!r}. The later one gets a number."
        )
    return Table(columns, meta={"comments": comments} if comments else None, copy=False)


def report_ragged(lines: Sequence[int], n_rows: int, width: int, source: str, what: str) -> None:
    """Warn of the rows that were masked for their width, or refuse a table that has few others."""
    if not lines:
        return
    where = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
    problem = f"{len(lines)} of its {what} ({where}) do not have {width} cells"
    if 2 * len(lines) > n_rows:
        raise ValueError(f"{problem}. Fill the empty cells, and quote those with delimiters.")
    warn_the_caller(f"{source}: {problem}, so they are masked.")
