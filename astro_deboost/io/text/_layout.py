"""Finding the delimiter, the header and the first row in a table of plain text."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ._cells import is_null
from ._grid import require_few_columns
from ._names import is_units_row
from ._printed import is_value

_DELIMITERS = ("\t", ";", "|", ",", None)  # None stands for any run of white space
_QUOTED_OR_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(#(?:\s.*)?$)|(\S+)', re.DOTALL)
_BRACKETED = re.compile(r"(?<=\w)\s++(?=[\[(])")
_SAMPLE = 100


@dataclass(frozen=True)
class Layout:
    """How the lines of a table divide."""

    delimiter: str | None
    width: int
    names: list[str] | None
    units: list[str] | None
    start: int  # the index of the first row
    numeric: list[bool]  # whether each column mostly holds numbers


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without quotes and stray spaces."""
    if delimiter is None:
        if '"' not in line and "#" not in line:
            return line.split()
        found = _QUOTED_OR_WORD.findall(line)
        return [word or quoted.replace('""', '"') for quoted, note, word in found if not note]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    # A line break is inside quotes only if the delimiter is right, and csv raises otherwise.
    reader = csv.reader([line.replace("\n", "\0")], delimiter=delimiter, skipinitialspace=True)
    return [cell.replace("\0", "\n").strip() for cell in next(reader)]


def find_layout(lines: Sequence[str], comments: Sequence[str], delimiter: str | None) -> Layout:
    """The layout that explains the first lines best. `comments` are those above the rows."""
    sample = lines[:_SAMPLE]
    if delimiter in (None, ",") and (quoted := _below_quoted_names(sample)):
        return quoted
    ranked = []
    for candidate in (delimiter,) if delimiter else _DELIMITERS:
        rows = [split(line, candidate) for line in sample]
        layout = _layout_for(sample, rows, comments, candidate)
        body = rows[layout.start :]
        fitting = [row for row in body if len(row) == layout.width]
        if candidate and not delimiter and (layout.width < 2 or 2 * len(fitting) < len(body)):
            continue
        numbers = sum(is_value(cell) for row in fitting for cell in row)
        if candidate and layout.names and len(fitting) >= 0.9 * len(body) and (numbers or not body):
            return layout
        ranked.append(((numbers > 0, bool(layout.names), layout.width > 1, numbers), layout))
    layout = max(ranked, key=lambda entry: entry[0])[1]
    if layout.names is None and layout.delimiter and layout.start:
        above = split(sample[layout.start - 1], layout.delimiter)
        if sum(map(bool, above)) > 1:
            raise ValueError(
                f"its header {sample[layout.start - 1]!r} has {len(above)} names, but its rows "
                f"have {layout.width} cells. Quote cells that hold {layout.delimiter!r}."
            )
    return layout


def _below_quoted_names(lines: Sequence[str]) -> Layout | None:
    """A first line such as ``"NA","850"`` is a header, if the numbers below have no quotes."""
    if len(lines) < 2 or not re.fullmatch(r'"[^"]++"(?:,"[^"]++")++', lines[0]):
        return None
    names, *rows = (split(line, ",") for line in lines)
    if len(rows[0]) != len(names) or not re.search(
        r"(?:^|,)-?\d", re.sub(r'"[^"]*"', "q", lines[1])
    ):
        return None
    columns = zip(*(row for row in rows if len(row) == len(names)), strict=True)
    return Layout(",", len(names), names, None, 1, list(map(_mostly_numbers, columns)))


def _layout_for(
    lines: Sequence[str], rows: list[list[str]], comments: Sequence[str], delimiter: str | None
) -> Layout:
    names: list[str] | None
    counted = [row for row in rows if any(map(is_value, row))]
    if not counted:  # only a header, or only text
        if not rows:
            names = _described_names(comments) or split(comments[-1], delimiter)
            return Layout(delimiter, len(names), names, None, 0, [False] * len(names))
        return Layout(delimiter, len(rows[0]), rows[0], None, 1, [False] * len(rows[0]))

    # Lines without numbers vote a little, so that the header settles a tie.
    votes = Counter(len(row) for row in 4 * counted[:30])
    votes.update({len(row) for row in rows[: rows.index(counted[0])]})
    width = votes.most_common(1)[0][0]
    require_few_columns(width)
    full = [row for row in counted if len(row) == width] or [[""] * width]
    numeric = [_mostly_numbers(cells) for cells in zip(*full, strict=True)]
    first = next((i for i, row in enumerate(rows) if _is_data(row, numeric)), len(rows))
    used = max((i + 1 for row in full for i, cell in enumerate(row) if cell), default=width)

    if (names := _described_names(comments)) and len(names) == width:
        return Layout(delimiter, width, names, None, 0, numeric)
    names, units, last = _header(lines[:first], delimiter, width, used)
    if names:
        if last + 1 < first and set(rows[last + 1]) <= {"", "-", "---"}:
            last += 1  # a row of units that gives none
        return Layout(delimiter, width, names, units, last + 1, numeric)
    for candidates in (comments[-2:], comments[:1]):
        names, units, _ = _header(candidates, delimiter, width, used)
        if names:
            return Layout(delimiter, width, names, units, 0, numeric)
    if first + 1 < len(rows) and _has_numbers_for_names(rows[first], numeric):
        return Layout(delimiter, width, rows[first], None, first + 1, numeric)
    return Layout(delimiter, width, None, None, _first_headerless(rows, first), numeric)


def _mostly_numbers(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_null(cell)]
    return bool(present) and 2 * sum(map(is_value, present)) >= len(present)


def _is_data(row: list[str], numeric: list[bool]) -> bool:
    if len(row) != len(numeric):
        return False
    cells = [cell for cell, wanted in zip(row, numeric, strict=True) if wanted]
    return 2 * sum(map(is_value, cells)) > sum(not is_null(cell) for cell in cells)


def _has_numbers_for_names(row: list[str], numeric: list[bool]) -> bool:
    """Whether a first row such as ``id,150,220`` is a header."""
    return numeric[0] and row[0].isidentifier() and not (is_value(row[0]) or is_null(row[0]))


def _first_headerless(rows: list[list[str]], first: int) -> int:
    """Step back over bad rows, which unlike titles start with a number."""
    while first and rows[first - 1] and is_value(rows[first - 1][0]):
        first -= 1
    return first


def _described_names(comments: Sequence[str]) -> list[str] | None:
    """The names on a line such as ``# desc: flux@@float``. Its types are not to be trusted."""
    for comment in comments:
        if comment.lower().startswith("desc:") and "@@" in comment:
            return [word.partition("@@")[0] for word in comment[len("desc:") :].split()]
    return None


def _header(
    lines: Sequence[str], delimiter: str | None, width: int, used: int
) -> tuple[list[str] | None, list[str] | None, int]:
    """The last line that can name the columns, the units below it, and where the two end."""
    for index in reversed(range(len(lines))):
        row = split(lines[index], delimiter)
        if delimiter is None and len(row) > width:
            row = split(_BRACKETED.sub("", lines[index]), None)
        if len(row) < used or any(row[width:]):
            continue
        row = (row + [""] * width)[:width]
        filled = [cell for cell in row if cell]
        if is_units_row(row) and not any(map(is_value, row)):
            above = _header(lines[max(index - 1, 0) : index], delimiter, width, used)
            if above[0]:
                return above[0], row, index
        words = [cell for cell in filled if not (is_value(cell) or is_null(cell))]
        if len(words) == len(filled) and 2 * len(filled) > used - (used == 2 and not row[0]):
            return row, None, index
    return None, None, -1
