"""Tables of delimited text, as people and spreadsheets save them.

Astropy's readers stop at a title or a ragged row, and turn 001 into 1, so these are read here.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from astropy.table import Table

from astro_deboost._support._flags import warn_the_caller

from ._aligned import with_tabs
from ._cells import is_comment, is_null, is_number, require_compact, unescape_formula
from ._grid import Heading, TextOptions, build_table, report_ragged
from ._layout import Layout, find_layout, split
from ._names import fold, split_unit, unbracket
from ._printed import is_value

_EMPTY_OR_RULE = re.compile(
    r'[\s,;|"]*+|[\s|+:]*+(?:[-=_]{3,}+[\s|+:]*+)++|(?=.*-{4})[-\s,;|"]++|```\w*'
)
_JUNK = re.compile(r"[\s,;|*.?\"-]*+[^\w\s,;|*.?\"-]\W*+")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t ])"(?:[^"]|"")*+$')
_LONGEST_CELL = 50  # lines; a quote that stays open for longer is a stray one


def read_delimited(text: str, options: TextOptions) -> Table:
    """Parse `text`."""
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    remarks, numbers, lines = _sort_lines(text, options.source)
    comments = [line.strip().lstrip("#").strip(" ") for line in remarks]
    if not lines and not comments:
        raise ValueError("it is empty.")
    layout = find_layout(lines, comments, delimiter)
    title = lines[: max(layout.start - bool(layout.names) - bool(layout.units), 0)]
    if layout.delimiter is None and (aligned := with_tabs(remarks, lines)):
        lines, above = aligned
        numbers = [0] * (len(lines) - len(numbers) + above) + numbers[above:]
        layout, title = find_layout(lines, [], "\t"), title[: max(above - 2, 0)]
    rows = _rows(lines[layout.start :], numbers[layout.start :], layout, options.source)
    quoted = _quoted_columns(lines[layout.start : layout.start + 20], layout)

    headings = []
    for index in range(layout.width):
        name, unit = split_unit(unescape_formula(layout.names[index]) if layout.names else "")
        below = unbracket(layout.units[index]) if layout.units else ""
        headings.append(Heading(name, unit if is_null(below) else below, is_text=index in quoted))
    return build_table(headings, rows, comments + [line.strip(" \t,;") for line in title], options)


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell holds a line break."""
    lines = text.split("\n")
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not line.startswith("#"):
            following = lines[number : number + _LONGEST_CELL]
            end = next((i for i, other in enumerate(following) if other.count('"') % 2), None)
            if end is not None and re.match(r'(?:[^"]|"")*"(?:[,;\s]|$)', following[end]):
                line = "\n".join([line, *(other for _, other in islice(numbered, end + 1))])
        yield number, line


def _sort_lines(text: str, source: str) -> tuple[list[str], list[int], list[str]]:
    """The comment lines above the first table, and the numbers and text of its other lines."""
    comments: list[str] = []
    numbers: list[int] = []
    lines: list[str] = []
    started = after_junk = False
    for number, line in _logical_lines(text):
        bare = line.strip()
        if started and not after_junk and bare[:1].isalnum():
            pass  # nearly every line, so spare it the tests below
        elif _EMPTY_OR_RULE.fullmatch(bare):
            continue
        elif after_junk and (is_comment(bare) or not re.search(r"\d", bare)):
            _warn_of_second_table(source, numbers[-1])
            return comments, numbers[:-1], lines[:-1]
        elif is_comment(bare):
            if not started and re.search(r"\w", bare):
                comments.append(line)
            continue
        else:
            after_junk = started and bool(_JUNK.fullmatch(bare))
            started = started or _mostly_digits(bare)
        numbers.append(number)
        lines.append(line)
    return comments, numbers, lines


def _mostly_digits(line: str) -> bool:
    words = re.findall(r"[^\s,;|\"]+", line)
    return 3 * sum(map(is_value, words)) >= max(len(words), 1)


def _warn_of_second_table(source: str, number: int) -> None:
    warn_the_caller(
        f"{source}: another table seems to start at line {number}. Only the first is read."
    )


def _rows(lines: list[str], numbers: list[int], layout: Layout, source: str) -> list[list[str]]:
    """Rows of one width. A ragged row stays, but empty, as its cells may have moved."""
    require_compact(layout.width * len(lines), sum(map(len, lines)))
    cells = [split(line, layout.delimiter) for line in lines]
    probe = layout.numeric.index(True) if any(layout.numeric) else None
    rows: list[list[str]] = []
    header = [split_unit(name)[0] for name in layout.names] if layout.names else None
    ragged = []
    for index, row in enumerate(cells):
        if len(row) != layout.width or (probe is not None and not row[probe][:1].isdigit()):
            if [split_unit(cell)[0] for cell in row] == header:
                continue  # the header again, where files were joined
            if not rows and row[0].startswith("----") and not any(map(is_value, row)):
                continue  # VizieR's rule, in a table that has gained a column
            if rows and _starts_a_table(cells, numbers, index, layout):
                _warn_of_second_table(source, numbers[index])
                break
            fitted = _fit_to_width(row, layout)
            if fitted is None:
                ragged.append(numbers[index])
                fitted = [_label_of(row, layout)] + [""] * (layout.width - 1)
            row = fitted
        rows.append(row)
    if len(rows) > 1 and rows[-1][0].lower().rstrip(":") in ("total", "totals", "sum"):
        warn_the_caller(f"{source}: the last row is headed {rows.pop()[0]!r}, and is left out.")
    report_ragged(ragged, len(rows), layout.width, source, "lines")
    return rows


def _is_words(row: list[str]) -> bool:
    return any(row) and not any(is_value(cell) or (cell and is_null(cell)) for cell in row)


def _starts_a_table(cells: list[list[str]], numbers: list[int], index: int, layout: Layout) -> bool:
    """Whether a line of words is the title or header of another table, and not a bad row."""
    if not any(layout.numeric) or not _is_words(cells[index]):
        return False
    following = cells[index + 1 : index + 6]
    if following and all(len(row) != layout.width for row in following):
        return len(following) > 1
    is_header = [
        len(r) == layout.width and all(r) and _is_words(r) for r in cells[index : index + 2]
    ]
    if is_header[0]:
        return numbers[index] > numbers[index - 1] + 1 and bool(following)
    return len(following) > 1 and is_header[1]


def _fit_to_width(row: list[str], layout: Layout) -> list[str] | None:
    """The row at the table's width, if it lacks only text at its end or has empty cells spare."""
    if len(row) >= layout.width:
        return None if any(row[layout.width :]) else row[: layout.width]
    if layout.delimiter is None or any(layout.numeric[len(row) :]):
        return None
    in_place = all(
        is_value(cell) or is_null(cell)
        for cell, numeric in zip(row, layout.numeric, strict=False)
        if numeric
    )
    return row + [""] * (layout.width - len(row)) if in_place else None


def _label_of(row: list[str], layout: Layout) -> str:
    """The first cell of a ragged row, if it names the row and cannot be taken for a flux."""
    is_id = layout.names and fold(layout.names[0]) in ("id", "label")
    return row[0] if row and (not layout.numeric[0] or (is_id and row[0].isdigit())) else ""


def _quoted_columns(lines: Sequence[str], layout: Layout) -> set[int]:
    """The columns whose quotes mark them as text, in a file that leaves its numbers bare."""
    if layout.delimiter != "," or not any('"' in line for line in lines):
        return set()
    rows = [re.findall(r'(?:^|,)\s*("(?:[^"]|"")*"|[^,]*)', line) for line in lines]
    columns = list(zip(*(row for row in rows if len(row) == layout.width), strict=True))
    if not any("." in cell and is_number(cell) for cells in columns for cell in cells):
        return set()
    return {
        index
        for index, cells in enumerate(columns)
        if any(cells) and all(cell[0] == '"' and "," not in cell for cell in cells if cell)
    }
