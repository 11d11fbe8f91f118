"""LaTeX's tabular, longtable and deluxetable.

Astropy's readers need one row to a line and one row of names, which few published tables have.
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from astropy.table import Table

from astro_deboost.io.text._cells import is_null, is_number, require_compact
from astro_deboost.io.text._decode import choose_table
from astro_deboost.io.text._grid import TextOptions, require_few_columns
from astro_deboost.io.text._printed import is_value
from astro_deboost.io.text._tex import plain

from ._journal import build_journal_table, count_head_rows

ENVIRONMENTS = r"(?:(?:super|x)?tabular[xy]?|longtable|(?:split)?deluxetable|planotable)\*?"
_BOUNDARY = re.compile(rf"\\(begin|end)\s*+\{{({ENVIRONMENTS})\}}")
_COMMENT = re.compile(r"(\\.)|%.*")
_TOKEN = re.compile(
    r"(?P<open>\{|\\begin\b)|(?P<close>\}|\\end\b)|(?P<cell>&)"
    r"|(?P<row>\\\\\*?(?:\s*+\[[-\d. ]++[a-z]{2}\])?|\\(?:tabularnewline|cr|nl)\b)|\\.",
    re.DOTALL,
)
_RULE = re.compile(
    r"\\(?:hline|tableline|toprule|midrule|bottomrule|hdashline|addlinespace|smallskip|medskip"
    r"|tablebreak|newpage|pagebreak)(?![a-zA-Z])(?:\[[^\[\]]*+\])?"
    r"|\\(?:cline|cmidrule(?:\([lr]*+\))?|vspace\*?)\{[^{}]*+\}|\\noalign\{(?:[^{}]|\{[^{}]*+\})*+\}"
)
_PROSE = r"(?:table|top)?caption|tablecomments|tablefoot|tablenotetext|tablerefs|cutinhead|sidehead"
_SPAN = re.compile(r"\s*+\\multicolumn\s*+\{\s*+(\d{1,9})\s*+\}")
_JOINERS = ("\N{PLUS-MINUS SIGN}", ".")


class _Tabular(NamedTuple):
    head: list[list[str]]
    body: list[list[str]]


def read_latex(text: str, options: TextOptions) -> Table:
    """Read one table. Parts of it that repeat its heading, page after page, are joined."""
    text, comments = _take_prose(_COMMENT.sub(r"\1", text))
    tables: list[_Tabular] = []
    for name, content in list(_environments(text)) or [("", text)]:
        table = _parse(name, content)
        if tables and table.head and table.head == tables[-1].head and _is_continued(comments):
            tables[-1].body.extend(table.body)
        elif table.head or table.body:
            tables.append(table)
    head, body = tables[choose_table([""] * len(tables), options.which, options.source)]
    return build_journal_table(head, body, comments, options, short_rows=True)


def _is_continued(captions: list[str]) -> bool:
    return any(re.search(r"\bcont(?:inued|\.|'d)", line, re.IGNORECASE) for line in captions)


def _argument(text: str, start: int) -> tuple[str, int]:
    """The text in the braces at `start`, after any option, and the place where they end."""
    opening = re.compile(r"\s*+(?:\[[^\[\]]*+\]\s*+)?\{").match(text, start)
    if not opening:
        return "", start
    depth = 1
    for token in re.compile(r"\\.|[{}]").finditer(text, opening.end()):
        depth += (token[0] == "{") - (token[0] == "}")
        if depth == 0:
            return text[opening.end() : token.start()], token.end()
    raise ValueError(f"the brace in {text[start : opening.end() + 30].strip()!r} is never closed.")


def _take_prose(text: str) -> tuple[str, list[str]]:
    """The text without its captions and notes, and those."""
    kept, prose, place = [], [], 0
    command = re.compile(rf"\\({_PROSE})\b\*?")
    while match := command.search(text, place):
        kept.append(text[place : match.start()])
        words, place = _argument(text, match.end())
        if match[1] == "tablenotetext":
            note, place = _argument(text, place)
            words = f"{words}: {note}"
        prose.append(plain(words))
    return "".join(kept) + text[place:], list(filter(None, prose))


def _environments(text: str) -> Iterator[tuple[str, str]]:
    depth = start = 0
    for match in _BOUNDARY.finditer(text):
        if match[1] == "begin":
            depth, start = depth + 1, start if depth else match.end()
        elif depth:
            depth -= 1
            if not depth:
                yield match[2], text[start : match.start()]
    if depth:
        raise ValueError("it is cut short: a table has a \\begin but no \\end.")


def _parse(name: str, content: str) -> _Tabular:
    columns, place = _argument(content, 0) if name else ("", 0)
    if name in ("tabular*", "tabularx", "tabulary"):  # The width comes first.
        columns, place = _argument(content, place)
    content = content[place:]
    if "\\startdata" in content:
        preamble, _, data = content.partition("\\startdata")
        heading = _argument(preamble.partition("\\tablehead")[2], 0)[0]
        head, body = _rows(heading, repeat=True), _rows(data.partition("\\enddata")[0])
    else:
        # A longtable has further headings and footers between its first heading and its rows.
        parts = re.split(r"\\end(?:firsthead|head|foot|lastfoot)\b", content)
        content = parts[0] + "\\\\" + parts[-1] if len(parts) > 1 else content
        rows = _rows(content)
        start = count_head_rows(rows, _ruled_rows(content))
        head, body = _rows(content, repeat=True)[:start], rows[start:]
    head = [row for row in head if len(row) > 1] or head
    return _join_columns(head, body, _joiners(columns))


def _ruled_rows(content: str) -> list[int]:
    """Which of the first rows have a rule right across the table above them."""
    ruled, count = [], 0
    for cells in islice(_split(content), 12):
        if re.match(r"\s*+(?:\\noalign\{[^{}]*+\}\s*+)?\\(?:hline|midrule|tableline)", cells[0]):
            ruled.append(count)
        count += len(_rows("&".join(cells)))
    return ruled


def _split(content: str) -> Iterator[list[str]]:
    """The rows and their cells. Within braces, ``&`` and ``\\\\`` divide nothing."""
    row: list[str] = []
    depth = start = 0
    for token in _TOKEN.finditer(content):
        kind = token.lastgroup
        depth = max(depth + (kind == "open") - (kind == "close"), 0)
        if depth == 0 and kind in ("cell", "row"):
            row.append(content[start : token.start()])
            start = token.end()
            if kind == "row":
                yield row
                row = []
    if depth:
        raise ValueError(f"a brace in {content[start : start + 60].strip()!r} is never closed.")
    yield [*row, content[start:]]


def _rows(content: str, *, repeat: bool = False) -> list[list[str]]:
    """Rows of plain cells. With `repeat`, a cell over several columns stands in each."""
    rows, n_cells = [], 0
    for cells in _split(content):
        row: list[str] = []
        for cell in cells:
            cell, span = _RULE.sub("", cell), 1
            if match := _SPAN.match(cell):
                span = int(match[1]) if len(cells) > 1 else 1
                cell = cell[_argument(cell, match.end())[1] :]
            require_few_columns(len(row) + span)
            cell = re.sub(r"^--(?=\d)", "-", plain(cell.replace("~", "\\ ")))
            row += [cell] + [cell if repeat else ""] * (span - 1)
        n_cells += len(row)
        require_compact(n_cells, len(content))
        if any(row):
            rows.append(row)
    return rows


def _joiners(columns: str) -> dict[int, str]:
    """What ``r@{$\\pm$}l`` or ``r@{.}l`` sets in front of a column, by the column's place."""
    joiners, count, place = {}, 0, 0
    while place < len(columns):
        letter = columns[place]
        argument, place = _argument(columns, place + 1)
        if letter == "*" and argument.strip().isdecimal():
            repeated, place = _argument(columns, place)
            require_few_columns(int(argument) * len(repeated) + len(columns))
            if "*" not in repeated:
                columns = columns[:place] + int(argument) * repeated + columns[place:]
        elif letter in "@!" and plain(argument) in _JOINERS:
            joiners[count] = plain(argument)
        count += letter.isalpha()
    return joiners


def _join_columns(
    head: list[list[str]], body: list[list[str]], joiners: dict[int, str]
) -> _Tabular:
    """Make one column of those that only align the parts of a number."""
    width = max(map(len, head), default=max(joiners, default=0) + 1)
    require_compact(width * (len(body) + len(head)), sum(map(len, body)))
    above = [tuple(_cell(row, index) for row in head) for index in range(width)]
    groups = [[0]]
    for index in range(1, width):
        is_unnamed = above[index] == above[groups[-1][0]] or not any(above[index])
        if is_unnamed and (head or index in joiners):
            groups[-1].append(index)
        elif joiners.get(index) == ".":
            raise ValueError(f"column {index + 1} holds decimals, but has a heading of its own.")
        else:
            groups.append([index])
    sources = [row for row in body if len(row) > 1]
    for group in reversed([group for group in groups if len(group) > 1]):
        cells = [_joined(row, group, joiners) for row in sources]
        present = [cell for cell in cells if not is_null(cell)]
        is_one = 2 * sum(map(is_value, present)) > len(present) and not all(map(is_number, present))
        if is_one or all(index in joiners for index in group[1:]):
            for row, cell in zip(sources, cells, strict=True):
                row[group[0] : group[-1] + 1] = [cell] if len(row) > group[0] else []
            for row in head:
                del row[group[1] : group[-1] + 1]
    return _Tabular(head, body)


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _joined(row: list[str], group: list[int], joiners: dict[int, str]) -> str:
    filled = [index for index in group if not is_null(_cell(row, index))]
    # Two spaces, as one could pass for a thousands separator.
    pieces = [
        joiners.get(index, "  " if index > filled[0] else "") + row[index] for index in filled
    ]
    return "".join(pieces)
