"""Telling a table file's format from its content, and handing it to the right reader."""

import re
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import PathLike
from astro_deboost.io.readers._aegean import read_aegean
from astro_deboost.io.readers._declared import read_declared, read_with_readme, readme_beside
from astro_deboost.io.readers._fits import read_fits
from astro_deboost.io.readers._journal import read_aas_text
from astro_deboost.io.readers._latex import ENVIRONMENTS, read_latex
from astro_deboost.io.readers._vizier import read_vizier
from astro_deboost.io.readers._votable import read_votable
from astro_deboost.io.text._decode import decode, local_file, read_bytes, read_text
from astro_deboost.io.text._delimited import read_delimited
from astro_deboost.io.text._grid import TextOptions

from ._column_units import mend_units
from ._storable import with_values

_BINARY_MARKS = {b"SIMPLE  =": "fits", b"\x89HDF": "hdf5", b"PAR1": "parquet"}
_REFUSED = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a spreadsheet or an archive",
    rb"SQLite format 3": "a database",
    rb"(?i)\s*+(?:<!DOCTYPE html|<html)": "a web page",
    rb"# Region file format|#CRTF": "a list of regions",
}
# The first that matches the start of a file is its format.
_TEXT_MARKS = {
    "votable": r"\A\s*+(?=<)[\s\S]*<(?:\w++:)?VOTABLE",
    "ascii.ecsv": r"\A\s*+# %ECSV",
    "ascii.mrt": r"^Byte-by-byte Description of file",
    "ascii.sextractor": r"\A\s*+#\s++1\s++[A-Z][A-Z0-9_]++\b.*+\n#\s++\d++\s++[A-Z]",
    "ascii.daophot": r"\A#K ",
    "ascii.ipac": r"\A(?:\\.*+\n|[ \t]*+\n)*+(?:\|.*\|[ \t]*+\n){1,4}\s*+[^|\s]",
    "aegean": r"^#isl,src ",
    "vizier": r"^#(?:Column\t|RESOURCE=|Title: | ++VizieR Astronomical Server)",
    "latex": rf'^[^%#",\n]*?\\begin\{{{ENVIRONMENTS}\}}|(?:^[^&#\n]*+&.*\\\\ *+\n){{2}}',
    "aas": r"\A\s*+Table [A-Z]?\d++\.?[ \t]*+\n(?:.*+\n){0,8}?[^\t\n]*+\t++[^\t\n]",
}
_TEXT_READERS = {
    "votable": read_votable,
    "aegean": read_aegean,
    "vizier": read_vizier,
    "aas": read_aas_text,
    **dict.fromkeys(("latex", "aastex", "ascii.latex", "ascii.aastex"), read_latex),
    **dict.fromkeys(("csv", "tsv", "text", "ascii", "ascii.csv"), read_delimited),
}


def read_table_file(
    path: PathLike,
    *,
    format: str | None = None,
    hdu: int | str | None = None,
    readme: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a table from a local file. `read_catalog` describes the arguments."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    file = local_file(path)
    raw = read_bytes(file)
    description = None if readme is None else read_text(readme)
    format = format.lower() if format else None
    format = format or next((f for mark, f in _BINARY_MARKS.items() if raw.startswith(mark)), None)
    options = TextOptions(str(path), hdu, delimiter, decimal)
    try:
        for mark, kind in _REFUSED.items():
            if re.match(mark, raw) and format is None:
                raise ValueError(f"it is {kind}. Save the table as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)  # spellings are mended below
            if format == "fits":
                table = read_fits(raw, hdu, str(path))
            elif format in _BINARY_MARKS.values():
                table = Table.read(file, format=format)
            else:
                text = decode(raw, encoding or _declared_encoding(raw))
                table, format = _read_text(text, format, description, file, options)
        _tidy(table)
        mend_units(table, str(path), from_cds=format in ("ascii.mrt", "ascii.cds"))
    except (MemoryError, Warning):
        raise
    except Exception as error:  # Astropy's readers raise nearly every kind on a damaged file.
        raise ValueError(f"Cannot read {path}: {error}") from error
    return table


def _read_text(
    text: str, format: str | None, readme: str | None, file: Path, options: TextOptions
) -> tuple[Table, str]:
    """The table, and the format that it was read in."""
    head = text[:100_000]
    format = format or next(
        (f for f, mark in _TEXT_MARKS.items() if re.search(mark, head, re.M)), ""
    )
    readme = readme or (None if format else readme_beside(file))
    if readme is not None and format != "votable":
        return read_with_readme(text, readme, file), "ascii.cds"
    format = format or "csv"
    if format in _TEXT_READERS:
        return _TEXT_READERS[format](text, options), format
    format = "ascii." + format.removeprefix("ascii.")
    return read_declared(text, format), format


def _declared_encoding(raw: bytes) -> str | None:
    match = re.match(rb"<\?xml[^>]*encoding=[\"'](?!utf)([\w-]+)", raw[:100], re.IGNORECASE)
    return match[1].decode() if match else None


def _tidy(table: Table) -> None:
    """Native byte order, text for bytes, and no empty masks."""
    for name, column in list(table.columns.items()):
        if not isinstance(column, Column):
            continue
        column = decode_column(column)
        if not column.dtype.isnative:
            column = column.astype(column.dtype.newbyteorder("="))
        if isinstance(column, MaskedColumn) and not column.dtype.names and not column.mask.any():
            column = column.filled()
        table.replace_column(name, column, copy=False)


def decode_cells(cells: Array) -> Array:
    """An array of bytes as text, without the spaces that FITS pads it with."""
    try:
        return np.strings.rstrip(cells.astype(str))
    except UnicodeDecodeError:
        return np.array([decode(cell).rstrip() for cell in cells.flat]).reshape(cells.shape)


def decode_column(column: Column) -> Column:
    """A column of bytes as one of text, and any other as it is."""
    if column.dtype.kind != "S":
        return column
    return with_values(column, decode_cells(np.asarray(column)), np.ma.getmaskarray(column))
