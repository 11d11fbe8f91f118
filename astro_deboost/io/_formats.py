"""Telling a table file's format from its content, and handing it to the right reader."""

import io
import re
import warnings
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import PathLike
from astro_deboost._support._units import parse_unit
from astro_deboost.io.text._decode import decode, local_file, read_bytes, read_text, warn
from astro_deboost.io.text._delimited import read_delimited

from ._storable import with_values

_BINARY_MARKS = {b"SIMPLE  =": "fits", b"\x89HDF": "hdf5", b"PAR1": "parquet"}
_SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TEXT_MARKS = {
    "votable": r"\A\s*(?=<)[\s\S]*<(?:\w+:)?VOTABLE",
    "ascii.ecsv": r"\A\s*# %ECSV",
    "ascii.mrt": r"^Byte-by-byte Description of file",
    "ascii.sextractor": r"\A\s*#\s+1\s+[A-Z][A-Z0-9_]+\b.*\n#\s+\d+\s+[A-Z]",
    "ascii.daophot": r"\A#K ",
    "ascii.ipac": r"\A(?:\\.*\n|\s*\n)*(?:\|.*\|[ \t]*\n){1,4}\s*[^|\s]",
}
_DELIMITED = ("csv", "tsv", "text", "ascii", "ascii.csv")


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
    try:
        if raw.startswith(_SPREADSHEET_MARKS):
            raise ValueError("it is a spreadsheet or an archive. Save the table as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)  # spellings are mended below
            if format == "fits":
                table = _read_fits(raw, hdu, file)
            elif format in _BINARY_MARKS.values():
                table = Table.read(file, format=format)
            else:
                text = decode(raw, encoding or _declared_encoding(raw))
                format = format or _text_format(text)
                if format is None and description is None:
                    description = _readme_beside(file)
                if format == "votable":
                    table = _read_votable(text, hdu, file)
                elif description is not None:
                    table = _read_with_readme(text, description, file)
                elif format is None or format in _DELIMITED:
                    table = read_delimited(text, str(path), delimiter, decimal)
                else:
                    table = _read_ascii(text, format)
    except (MemoryError, Warning):
        raise
    except Exception as error:  # Astropy's readers raise nearly every kind on a damaged file.
        raise ValueError(f"Cannot read {path}: {error}") from error
    return _tidy(table)


def _declared_encoding(raw: bytes) -> str | None:
    match = re.match(rb"<\?xml[^>]*encoding=[\"'](?!utf)([\w-]+)", raw[:100], re.IGNORECASE)
    return match[1].decode() if match else None


def _text_format(text: str) -> str | None:
    head = text[:100_000]
    return next((name for name, mark in _TEXT_MARKS.items() if re.search(mark, head, re.M)), None)


def _read_ascii(text: str, format: str) -> Table:
    format = "ascii." + format.removeprefix("ascii.")
    lines = text.lstrip("\n").rstrip().split("\n")
    if format == "ascii.ecsv":  # Its header is YAML, in which only the indentation counts.
        lines = [line.rstrip() if line.startswith("#") else line for line in lines]
    return Table.read(lines, format=format, guess=False)


def _choose(labels: list[str], file: Path) -> None:
    if not labels:
        raise ValueError("it holds no table.")
    if len(labels) > 1:
        warn(
            f"{file} holds several tables ({', '.join(labels)}), and the first is read. Choose "
            "one with read_catalog(path, hdu=...)."
        )


def _read_fits(raw: bytes, hdu: int | str | None, file: Path) -> Table:
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            hdus = fits.open(io.BytesIO(raw), lazy_load_hdus=False, character_as_bytes=True)
        except AstropyWarning as warning:
            raise ValueError("it is cut short.") from warning
        with hdus:
            tables = [
                index
                for index, item in enumerate(hdus)
                if isinstance(item, fits.BinTableHDU | fits.TableHDU)
                and not isinstance(item, fits.CompImageHDU)
                and item.name != "LDAC_IMHEAD"  # SExtractor's copy of the image's header
            ]
            labels = [f"{index} {hdus[index].name}".strip() for index in tables]
            if hdu is None:
                _choose(labels, file)
            elif (hdus.index_of(hdu) if hdu in hdus else None) not in tables:
                raise ValueError(f"HDU {hdu!r} is no table. Its tables are: {', '.join(labels)}.")
            chosen = hdus[tables[0] if hdu is None else hdu]
            return Table.read(chosen, mask_invalid=False, unit_parse_strict="silent").copy()


def _read_votable(text: str, which: int | str | None, file: Path) -> Table:
    from astropy.io import votable

    if re.search(r"<(?:\w+:)?STREAM[^>]*\bhref\s*=", text):
        raise ValueError("its rows are in another file or at a URL. Save it with its rows inside.")
    content = re.sub(r"\A\s*<\?xml[^>]*>", "", text).encode()
    elements = list(votable.parse(io.BytesIO(content), verify="ignore").iter_tables())
    labels = [f"{index} {element.name or ''}".strip() for index, element in enumerate(elements)]
    if which is None:
        _choose(labels, file)
    chosen = [e for i, e in enumerate(elements) if which in (None, i, e.name, e.ID)]
    if not chosen:
        raise ValueError(f"it has no table {which!r}. Its tables are: {', '.join(labels)}.")
    table = chosen[0].to_table(use_names_over_ids=True)
    for param in chosen[0].params:
        value = param.value
        table.meta[param.name] = value.item() if isinstance(value, np.generic) else value
    for column in list(table.itercols()):
        if column.dtype.kind == "f":  # The format's null for a float is NaN.
            table[column.name] = column.filled(np.nan)
        elif column.dtype.kind == "O" and all(isinstance(cell, str) for cell in column):
            table[column.name] = column.astype(str)
        if table[column.name].dtype.kind == "U":
            table[column.name].mask = np.asarray(table[column.name]) == ""
    return table


def _readme_beside(file: Path) -> str | None:
    """The text of a VizieR ReadMe in the same folder, if it describes this file."""
    readme = file.with_name("ReadMe")
    if not readme.is_file():
        return None
    with suppress(OSError, ValueError):
        text = read_text(readme)
        listed = re.findall(r"^Byte-by-byte Description of file:(.*)", text, re.M | re.I)
        patterns = " ".join(listed).replace(",", " ").split()
        if any(fnmatch(file.name.removesuffix(".gz"), pattern) for pattern in patterns):
            return text
    return None


def _read_with_readme(text: str, description: str, file: Path) -> Table:
    from astropy.io import ascii

    reader = ascii.Cds(readme=description)
    reader.data.table_name = file.name.removesuffix(".gz")
    return reader.read(text.rstrip("\n").split("\n"))


def _tidy(table: Table) -> Table:
    """Native byte order, text for bytes, units that astropy knows, and no empty masks."""
    for name, column in list(table.columns.items()):
        if not isinstance(column, Column):
            continue
        column = decode_column(column)
        if not column.dtype.isnative:
            column = column.astype(column.dtype.newbyteorder("="))
        if isinstance(column, MaskedColumn) and not column.dtype.names and not column.mask.any():
            column = column.filled()
        mend_unit(column)
        table.replace_column(name, column, copy=False)
    return table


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


def mend_unit(column: Column) -> None:
    """Give a column the unit that its spelling means. K_CMB and the like have none, and stay."""
    if column.unit is not None:
        with suppress(u.UnitsError):
            unit, temperature = parse_unit(column.unit)
            column.unit = u.UnrecognizedUnit(str(column.unit)) if temperature else unit
