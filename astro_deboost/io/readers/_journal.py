"""Tables set for print: headings of several rows, and the plain text that AAS journals offer."""

import re
from collections import Counter
from collections.abc import Sequence

from astropy.table import Table

from astro_deboost.io.text._cells import is_null, require_compact
from astro_deboost.io.text._grid import (
    Heading,
    TextOptions,
    build_table,
    report_ragged,
    require_few_columns,
)
from astro_deboost.io.text._names import is_units_row, split_unit, unbracket
from astro_deboost.io.text._printed import is_value
from astro_deboost.io.text._tex import plain

Rows = Sequence[Sequence[str]]

_MOST_HEAD_ROWS = 5
_NOTE_MARK = re.compile(r"\s?\^(?:\([^()]*+\)|[a-z*\u2020\u2021](?:,[a-z])*+(?![\w(]))")
_COLUMN_NUMBER = re.compile(r"\(\d++\)|\[\d++\]")
_EQUINOX = re.compile(r"[JB]?(?:2000|1950)(?:\.0)?|ICRS")


def count_head_rows(rows: Rows, ruled: Sequence[int] = ()) -> int:
    """How many rows stand above the first source. `ruled` are the rows with a rule above them."""
    top = rows[: _MOST_HEAD_ROWS + 1]
    has_values = [any(map(is_value, row)) for row in top]
    is_units = [not has_values[index] and _ends_a_head(row) for index, row in enumerate(top)]
    if has_values[:1] == [True] and (is_units[1:2] == [True] or (1 in ruled and 2 not in ruled)):
        has_values[0] = False  # Its names are numbers, such as wavelengths.
    first = has_values.index(True) if any(has_values) else len(top)
    # The first sources may have no values.
    if ends := [n for n in range(1, first + 1) if is_units[n - 1]]:
        return ends[-1]
    if ends := [n for n in range(1, first + 1) if n in ruled and not _has_null(top[1:n])]:
        return ends[-1]
    while first > 1 and _has_null(top[1:first]):
        first -= 1
    return first if any(has_values) else min(first, 1)


def _ends_a_head(row: Sequence[str]) -> bool:
    return is_units_row(row) or all(_COLUMN_NUMBER.fullmatch(cell) for cell in row if cell)


def _has_null(rows: Rows) -> bool:
    return any(cell and is_null(cell) for row in rows for cell in row[1:])


def headings_of(head: Rows, width: int) -> list[Heading]:
    """A name and a unit for each column, from the cells above it."""
    head = [[_NOTE_MARK.sub("", cell) for cell in row] for row in head]
    head = [row for row in head if not all(_COLUMN_NUMBER.fullmatch(c) for c in row if c)]
    holds_units = [index > 0 and is_units_row(row) for index, row in enumerate(head)]
    headings = []
    for column in range(width):
        words: list[str] = []
        units, remarks = [], []
        for row, is_units in zip(head, holds_units, strict=True):
            cell = row[column] if column < len(row) else ""
            if is_null(cell):
                continue
            if _EQUINOX.fullmatch(unbracket(cell)) and words:
                remarks.append(unbracket(cell))
            elif words and (cell != unbracket(cell) or (is_units and is_units_row([cell]))):
                units.append(unbracket(cell))
            else:
                words.append(cell)
        name, unit = split_unit(" ".join(words))
        # Two units, such as (10^-3) above (Jy), are one product.
        unit = " ".join(filter(None, [unit, *units]))
        headings.append(Heading(name, unit, " ".join(remarks)))
    return headings


def build_journal_table(
    head: Rows, body: Rows, comments: list[str], options: TextOptions, *, short_rows: bool
) -> Table:
    """A table from rows of plain cells. A row of one cell heads a section, and is no source.

    With `short_rows`, a row may end early, as in LaTeX. Otherwise it may have lost any cell.
    """
    widths = Counter(len(row) for row in body if len(row) > 1)
    width = max(map(len, head), default=0) or (widths.most_common(1)[0][0] if widths else 1)
    require_few_columns(width)
    require_compact(width * (len(body) + len(head)), sum(map(len, body)))
    rows, ragged, sections = [], [], []
    least = 0 if short_rows else _used(body)
    for number, row in enumerate(body, start=1):
        if not any(row) or row in head[:_MOST_HEAD_ROWS]:
            continue
        if len(row) == 1 < width:
            sections.append(row[0])
            continue
        if any(row[width:]) or len(row) < least:
            row = []
            ragged.append(number)
        rows.append([*row, *[""] * width][:width])
    report_ragged(ragged, len(rows), width, options.source, "rows")
    headings = headings_of(head, width)
    for index, heading in enumerate(headings):
        cells = [row[index] for row in rows[:100] if not is_null(row[index])]
        if heading.unit and cells and not any(map(is_value, cells)):  # such as (h m s)
            described = f"{heading.description} {heading.unit}".strip()
            headings[index] = heading._replace(unit=None, description=described)
    return build_table(headings, rows, comments + sections, options)


def read_aas_text(text: str, options: TextOptions) -> Table:
    """Read "Table 1", a title, rows with tabs between their cells, and notes."""
    rows: list[list[str]] = []
    comments = []
    for line in text.split("\n"):
        cells = [plain(cell) for cell in line.split("\t")]
        is_lone = not any(cells[1:]) and (not rows or len(cells) < 3 or cells[0].startswith("Note"))
        if not is_lone:
            rows.append(cells)
        elif cells[0]:
            comments.append(cells[0])
    if not rows:
        raise ValueError("it has a table's title, but no rows with tabs between their cells.")
    start = count_head_rows(rows)
    head, body = rows[:start], rows[start:]
    used = _used(body)
    if any(len(row) < used for row in head):
        raise ValueError(
            "a heading has fewer cells than the rows, as when it spans columns, so it is not known "
            "which it names. Give each column a name of its own."
        )
    return build_journal_table(head, body, comments, options, short_rows=False)


def _used(body: Rows) -> int:
    """The usual number of cells in a row, up to the last that is filled."""
    counts = Counter(max(i + 1 for i, cell in enumerate(row) if cell) for row in body if any(row))
    return counts.most_common(1)[0][0] if counts else 0
