"""VizieR's answers as text, with tabs, semicolons or bars between the cells."""

import re
from dataclasses import dataclass, field

from astropy.table import Table

from astro_deboost.io.text._cells import require_compact
from astro_deboost.io.text._decode import choose_table
from astro_deboost.io.text._delimited import read_delimited
from astro_deboost.io.text._grid import Heading, TextOptions, build_table, report_ragged

_RULE = re.compile(r"-++(?:[\t;|]-*+)++\s*+")
_COLUMN = re.compile(r"#Column\t([^\t]++)\t\((\w)[^\t]*+\t?([^\t]*+)(?:\s*+\[ucd=([^\]]*+)\])?")


@dataclass
class _Block:
    """The comments above a table, and its numbered lines."""

    comments: list[str] = field(default_factory=list)
    lines: list[tuple[int, str]] = field(default_factory=list)

    @property
    def name(self) -> str:
        names = (line[6:].strip() for line in reversed(self.comments) if line.startswith("#Name:"))
        return next(names, "")


def read_vizier(text: str, options: TextOptions) -> Table:
    """Read one of the tables: its names, its units, a line of dashes, and its rows."""
    blocks = _blocks(text)
    if not blocks or not (rule := _rule_of(blocks[0])):
        return read_delimited(text, options)  # It has been edited.
    block = blocks[choose_table([block.name for block in blocks], options.which, options.source)]
    rule = _rule_of(block) or rule
    dashes = block.lines[min(rule, len(block.lines) - 1)][1]
    delimiter = options.delimiter or next((mark for mark in "\t;|" if mark in dashes), "\t")
    cells = [[cell.strip() for cell in line.split(delimiter)] for _, line in block.lines]
    names, width = cells[0], len(cells[0])
    units = cells[1] if rule == 2 and len(cells) > 1 else []
    require_compact(width * len(cells), len(text))

    described = {match[1]: match for line in block.comments if (match := _COLUMN.match(line))}
    headings = []
    for name, unit in zip(names, units + [""] * width, strict=False):
        _, kind, description, ucd = described[name].groups() if name in described else [""] * 4
        headings.append(Heading(name, unit, description.strip(), ucd, is_text=kind in ("A", "a")))

    rows, ragged = [], []
    for (number, _), row in zip(block.lines[rule + 1 :], cells[rule + 1 :], strict=True):
        # An editor strips the tabs at the end of a line, which moves no cell.
        if any(row[width:]) or (len(row) < width and delimiter != "\t"):
            row = []
            ragged.append(number)
        rows.append((row + [""] * width)[:width])
    report_ragged(ragged, len(rows), width, options.source, "lines")
    comments = [" ".join(line[1:].split()) for line in block.comments if not _COLUMN.match(line)]
    return build_table(headings, rows, list(filter(None, comments)), options)


def _blocks(text: str) -> list[_Block]:
    blocks = [_Block()]
    for number, line in enumerate(text.split("\n"), start=1):
        if blocks[-1].lines and line.startswith(("#Table", "#RESOURCE")):
            blocks.append(_Block())
        if not line.startswith("#"):
            if line.strip():
                blocks[-1].lines.append((number, line))
        elif not blocks[-1].lines:
            blocks[-1].comments.append(line)
    return [block for block in blocks if block.lines]


def _rule_of(block: _Block) -> int | None:
    """The place of the dashes, which is below the units if there are any."""
    return next(
        (i for i, (_, line) in enumerate(block.lines[1:3], 1) if _RULE.fullmatch(line)), None
    )
