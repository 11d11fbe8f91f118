"""Text whose header declares its columns, read by astropy: ECSV, IPAC, SExtractor, MRT and CDS."""

import re
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from astropy.io import ascii
from astropy.table import Table

from astro_deboost._support._types import Metadata
from astro_deboost.io.text._cells import is_null, require_compact
from astro_deboost.io.text._decode import read_text
from astro_deboost.io.text._grid import require_few_columns
from astro_deboost.io.text._printed import is_value

_READERS = {
    "ascii.ecsv": ascii.Ecsv,
    "ascii.ipac": ascii.Ipac,
    "ascii.sextractor": ascii.SExtractor,
    "ascii.mrt": ascii.Mrt,
    "ascii.cds": ascii.Cds,
}
_DESCRIBES = re.compile(r"^Byte-by-byte Description of file:(.*)", re.MULTILINE | re.IGNORECASE)
_RULE = re.compile(r"^(?:-{6,}+|={6,}+) *+$", re.MULTILINE)


def read_declared(text: str, format: str) -> Table:
    """Read text in one of astropy's ASCII formats."""
    lines = text.lstrip("\n").rstrip().split("\n")
    if format not in _READERS:
        return Table.read(lines, format=format, guess=False)
    # Spaces at the end of a header's line would hide a unit of SExtractor's, and break ECSV.
    lines = [line.rstrip() if line.startswith("#") else line for line in lines]
    if format == "ascii.sextractor":  # Astropy makes a column for every number that is skipped.
        require_few_columns(max(map(int, re.findall(r"^[ \t]*+#\s*+(\d+)", text, re.M)), default=0))
    elif lines[-1].startswith("(End)"):
        raise ValueError("it is a ReadMe. Give the table that it describes, such as table1.dat.")
    table = _read(_READERS[format](), lines)
    if format in ("ascii.mrt", "ascii.cds"):
        table.meta["comments"] = _title_and_notes(text, 0)
    return table


def readme_beside(file: Path) -> str | None:
    """The text of a VizieR ReadMe in the same folder, if it describes this file."""
    for name in ("ReadMe", "ReadMe.txt"):
        with suppress(OSError, ValueError):
            text = read_text(file.with_name(name))
            if _place_of(file, text) is not None:
                return text
    return None


def read_with_readme(text: str, readme: str, file: Path) -> Table:
    """Read the rows of a CDS table."""
    place = _place_of(file, readme)
    if place is None:
        listed = ", ".join(" ".join(_DESCRIBES.findall(readme)).replace(",", " ").split())
        raise ValueError(f"the ReadMe does not describe a file of that name, only: {listed}.")
    reader = ascii.Cds(readme=readme)
    reader.data.table_name = file.name.removesuffix(".gz")
    table = _read(reader, [line for line in text.split("\n") if line.strip()])
    table.meta["comments"] = _title_and_notes(readme, place)
    return table


def _place_of(file: Path, readme: str) -> int | None:
    for match in _DESCRIBES.finditer(readme):
        patterns = match[1].replace(",", " ").split()
        if any(fnmatch(file.name.removesuffix(".gz"), pattern) for pattern in patterns):
            return match.start()
    return None


def _title_and_notes(text: str, place: int) -> list[str]:
    """The lines above the first rule, and the notes below the columns described after `place`."""
    described = _DESCRIBES.search(text, place)
    sections = _RULE.split(text[described.end() :], maxsplit=4) if described else []
    notes = sections[3] if len(sections) > 4 and sections[3].lstrip().startswith("Note") else ""
    lines = (_RULE.split(text, maxsplit=1)[0] + notes).split("\n")
    return [line.strip() for line in lines if line.strip()]


def _read(reader: ascii.BaseReader, lines: list[str]) -> Table:
    convert: Callable[[list[ascii.Column], Metadata], Table] = reader.outputter

    def convert_with_nulls(columns: list[ascii.Column], meta: Metadata) -> Table:
        for column in columns:
            _prepare(column)
            _keep_plain_if_needed(column, meta)
        return convert(columns, meta)

    reader.outputter = convert_with_nulls
    reader.data.fill_values = [*reader.data.fill_values, ("", "0")]
    return reader.read(lines)


def _keep_plain_if_needed(column: ascii.Column, meta: Metadata) -> None:
    """ECSV would make a Quantity of a column that was one, and so show what its mask hides."""
    mixins = meta.get("table", {}).get("__serialized_columns__", {})
    is_quantity = str(mixins.get(column.name, {}).get("__class__")).startswith("astropy.units.")
    if is_quantity and (np.any(getattr(column, "mask", False)) or column.type is ascii.StrType):
        column.unit = mixins.pop(column.name).get("unit", column.unit)


def _prepare(column: ascii.Column) -> None:
    """Mask the nulls among numbers. If other words remain, let the column be text."""
    cells = column.str_vals
    require_compact(len(cells) * max(map(len, cells), default=0), sum(map(len, cells)) + len(cells))
    declared = str(column.dtype or "")  # only ECSV has one
    if issubclass(column.type, ascii.StrType) or not re.match("u?int|float|$", declared):
        return
    is_integer = "int" in declared or issubclass(column.type, ascii.IntType)
    masked = np.array(getattr(column, "mask", np.zeros(len(cells))), dtype=bool)
    try:
        values = np.array(cells, dtype=(declared or np.int64) if is_integer else float)
    except (ValueError, OverflowError):
        masked |= [is_null(cell) or (is_integer and cell.lower() == "nan") for cell in cells]
        cells = [
            ("0" if is_integer else "nan")
            if gap
            else re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+$)", "e", cell)
            for cell, gap in zip(cells, masked, strict=True)
        ]
        try:
            values = np.array(cells, dtype=(declared or np.int64) if is_integer else float)
        except (ValueError, OverflowError):
            words = [cell for cell in cells if not is_value(cell)]
            if 2 * len(words) > len(cells) and column.type is not ascii.NoType:
                raise ValueError(
                    f"its column {column.name!r} should hold numbers, but holds {words[0]!r}. "
                    "Check that the header fits the rows."
                ) from None
            column.type, column.dtype = ascii.StrType, "str"
            column.str_vals, column.mask = cells, masked
            return
    with suppress(ValueError, TypeError):  # The header's -99 is also a cell's -99.0.
        null = getattr(column, "null", None)
        masked |= values == (int(null) if is_integer else float(null))  # type: ignore[arg-type]
    column.str_vals = cells
    if masked.any():
        column.mask = masked
