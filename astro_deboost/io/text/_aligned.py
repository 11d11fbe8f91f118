"""Tables set out with spaces, in which a cell may be blank or hold a space, as Selavy's are."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ._cells import is_null, require_compact
from ._grid import require_few_columns
from ._names import is_units_row
from ._printed import is_value

Span = tuple[int, int]

_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")
_NAME = re.compile(r"\S++(?: [\[(][^\s\[\]()]++[\])](?!\S))?")  # with its unit
_UNIT = re.compile(r"\[[^\[\]]*+\]|\([^()]*+\)|\S+")
_SPACE_IN_A_VALUE = re.compile(
    r"(?<=\d) ?(\u00b1|\+/-|\+or-|\+-) ?(?=[\d.])|(?<!\S)([<>]) (?=[\d.])"
    r"|(?<=\d) (\([\d.]++\))(?!\S)"
)


def with_tabs(remarks: Sequence[str], lines: Sequence[str]) -> tuple[list[str], int] | None:
    """The header and rows with tabs between cells, and how many of `lines` stood above the rows.

    `remarks` are the comment lines above, as written. None means that white space alone divides
    the lines rightly, or that their alignment says no more.
    """
    first = next((i for i, line in enumerate(lines) if any(map(is_value, line.split()))), None)
    if first is None or any("\t" in line or '"' in line for line in lines):
        return None
    above = list(lines[:first]) or [re.sub("#", " ", line, count=1) for line in remarks]
    units = above.pop() if len(above) > 1 and _is_units_line(above[-1]) else ""
    if not above or not (names := list(_NAME.finditer(above[-1]))):
        return None
    rows, width = lines[first:], len(names)
    require_few_columns(width)
    require_compact(width * len(rows), sum(map(len, rows)))
    is_full = all(len(row.split()) == width for row in rows)
    if any(is_value(name[0]) for name in names) or (
        is_full and len(units.split()) in (0, width) and (first or not units)
    ):
        return None

    spans = _column_spans([name.span() for name in names], rows)
    cells = [row.split() for row in rows] if is_full else spans and _cut(rows, spans)
    cells = cells or _by_words(rows, [name[0] for name in names])
    if not cells:
        return None
    header = [[name[0] for name in names]]
    if placed := _place_units(units, spans or [name.span() for name in names]):
        header.append(placed)
    return ["\t".join(row) for row in header + cells], first


def _is_units_line(line: str) -> bool:
    words = _UNIT.findall(line)
    return (
        is_units_row(words) and not any(map(is_value, words)) and not re.search(r"\w [\[(]", line)
    )


def _column_spans(names: list[Span], rows: Sequence[str]) -> list[Span] | None:
    """The places of the columns, if a gap that runs through every line parts each from the next."""
    if not any("  " in row for row in rows):
        return None
    inked = np.zeros(max(names[-1][1], *map(len, rows)) + 1, dtype=bool)
    for row in rows:
        inked[: len(row)] |= np.frombuffer(row.encode("ascii", "replace"), np.uint8) != ord(" ")
    for start, end in names:
        inked[start:end] = True
    starts, ends = np.flatnonzero(np.diff(inked, prepend=False)).reshape(-1, 2).T
    named = np.searchsorted(ends, [start for start, _ in names], side="right")
    if (np.diff(named) == 0).any():
        return None
    # Words with no name above them belong to a neighbour: the widest gap is the boundary.
    gaps, cuts = starts[1:] - ends[:-1], []
    for left, right in pairwise(named):
        widest = np.flatnonzero(gaps[left:right] == gaps[left:right].max())
        if len(widest) > 1:
            return None
        cuts.append(left + widest[0])
    firsts, lasts = [0, *(cut + 1 for cut in cuts)], [*cuts, -1]
    return [(int(starts[a]), int(ends[b])) for a, b in zip(firsts, lasts, strict=True)]


def _cut(rows: Sequence[str], spans: list[Span]) -> list[list[str]] | None:
    """The cells in their places, unless a column of numbers shows that some have moved."""
    cells = [[row[start:end].strip() for start, end in spans] for row in rows]
    for (start, _), column in zip(spans, zip(*cells, strict=True), strict=True):
        sample = [cell for cell in column[:100] if not is_null(cell)]
        if not any(is_value(cell.split()[0]) for cell in sample):
            continue
        if any(re.fullmatch(r"-?\d*+\.\d++ ++-?[\d.]++|\d{1,3} \d{3}[\d.]*+", c) for c in column):
            return None  # two numbers under one name
        if len(rows[-1]) <= start and all(column[:-1]) and all(map(is_value, sample)):
            return None  # the file may be cut short
    return cells


def _by_words(rows: Sequence[str], names: list[str]) -> list[list[str]] | None:
    """The cells of rows that fit but for spaces inside a value, or for a last column of remarks."""
    width = len(names)
    joined = [_SPACE_IN_A_VALUE.sub(r"\1\2\3", row) for row in rows]
    cells = [row.split() for row in joined]
    if names[-1].lower() in _REMARKS:
        cells = [row.split(maxsplit=width - 1) for row in joined]
        cells = [[*row, ""] if len(row) == width - 1 else row for row in cells]
        # Where a cell is missing or spare, a number and a word change places.
        if any(row[-1][:1].isdigit() for row in cells if row):
            return None
        kinds = {tuple(is_value(cell) or is_null(cell) for cell in row[1:-1]) for row in cells}
        if len(kinds) > 1:
            return None
    return cells if all(len(row) == width for row in cells) else None


def _place_units(line: str, spans: list[Span]) -> list[str] | None:
    """Each unit in the column that it stands in, if that is plain for all of them."""
    found = list(_UNIT.finditer(line))
    if len(found) >= len(spans):
        return [unit[0] for unit in found] if len(found) == len(spans) else None
    starts, ends = np.array(spans).T
    units = [""] * len(spans)
    for unit in found:
        overlap = (np.minimum(ends, unit.end()) - np.maximum(starts, unit.start())).clip(0)
        column = int(overlap.argmax())
        if units[column] or 3 * overlap[column] <= 2 * overlap.sum():
            return None
        units[column] = unit[0]
    return units if any(units) else None
