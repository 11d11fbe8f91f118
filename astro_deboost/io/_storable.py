"""Changing columns into forms that files can hold, without losing what they say."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table

from astro_deboost._support._arrays import Array
from astro_deboost.io.text._cells import masked_if_any

from ._meta import pack_meta

_ESCAPED = "astro_deboost_escaped"
_ESCAPE_FORMAT = 1
_FULL_NAME = "astro_deboost_name"
_COLUMN_MARKS = "astro_deboost_columns"
_WIDE_INTEGERS = ("int16", "int32", "int64", "uint64")
_LONGEST_SUFFIX = len(".radial_velocity")  # which astropy adds to the name of a mixin's part


@dataclass(frozen=True)
class TextRules:
    """Patterns for what a format would refuse or change, in a column's name and in a cell."""

    bad_name: str
    bad_cell: str
    only_ascii: bool = False
    longest_name: float = np.inf


def make_writable(table: Table) -> None:
    """Let a plain ``table.write("x.fits")`` work on a table from photutils. Changes `table`.

    A column of None becomes one of NaN, and photutils' nested metadata go into one keyword,
    which `read_catalog` unpacks.
    """
    for name, column in list(table.columns.items()):
        if _holds_objects(column) and all(cell is None for cell in column):
            table.replace_column(name, with_values(column, np.full(len(column), np.nan)))
    version = table.meta.get("version")
    if isinstance(version, dict) and "photutils" in version:
        table.meta = pack_meta(table.meta)


def as_column(quantity: u.Quantity, name: str) -> Column:
    """A Quantity, masked or not, as an ordinary column with a unit."""
    info = quantity.info
    details = {"description": info.description, "format": info.format, "meta": info.meta}
    values = np.asarray(getattr(quantity, "unmasked", quantity))
    if hasattr(quantity, "mask"):
        return MaskedColumn(values, mask=quantity.mask, name=name, unit=quantity.unit, **details)
    return Column(values, name=name, unit=quantity.unit, **details)


def without_objects(column: Column) -> Column:
    """A column of Python objects as numbers if they all are, or else as text; None is masked."""
    if column.dtype.kind in "MmT":
        return with_values(column, np.array([str(cell) for cell in np.asarray(column)], dtype=str))
    if not _holds_objects(column):
        return column
    cells = np.asarray(column).tolist()
    mask = np.ma.getmaskarray(column) | np.array([cell is None for cell in cells], dtype=bool)
    present = [cell for cell, gap in zip(cells, mask, strict=True) if not gap]
    numbers = all(isinstance(cell, int | float | np.number | np.bool_) for cell in present)
    found = np.array(present if numbers else [str(cell) for cell in present])
    whole = [(k, int(cell)) for k, cell in enumerate(present) if isinstance(cell, int | np.integer)]
    loses_digits = found.dtype.kind == "f" and any(float(found[k]) != n for k, n in whole)
    if found.dtype.kind == "O" or loses_digits:
        found = np.array([str(cell) for cell in present])
    values = np.zeros(len(cells), found.dtype)
    values[~mask] = found
    return with_values(column, values, mask)


def blank_masked(column: Column) -> Column:
    """Hide the values beneath a mask, which readers that know no masks would show."""
    if not isinstance(column, MaskedColumn) or column.dtype.names:
        return column
    values, mask = np.array(column), np.ma.getmaskarray(column)
    if not mask.any():
        return with_values(column, values)
    null: float | str
    if values.dtype.kind in "iu":
        # FITS has a null only for its own signed types.
        values = values if values.dtype.name in _WIDE_INTEGERS else values.astype(np.int64)
        limits, taken = np.iinfo(values.dtype), set(values[~mask].tolist())
        null = next(n for n in range(limits.min, limits.max) if n not in taken)
    else:
        null = {"f": np.nan, "c": np.nan, "b": False}.get(values.dtype.kind, "")
    values[mask] = null
    column = with_values(column, values, mask)
    column.fill_value = null
    return column


def printable(text: str) -> str:
    """Text with backslash escapes for the characters that have no shape, but for line ends."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def escape_text(table: Table, rules: TextRules) -> None:
    """Write the names and cells that a format cannot hold with backslash escapes."""

    def escape(text: str) -> str:
        text = printable(text.replace("\\", "\\\\")).replace("\n", "\\n")
        return text.encode("ascii", "backslashreplace").decode() if rules.only_ascii else text

    for number, (name, column) in enumerate(list(table.columns.items()), 1):
        marks: dict[str, int | str] = {}
        stored = name
        if re.search(rules.bad_name, name) or re.search(rules.bad_cell, all_text(column)):
            marks[_ESCAPED] = _ESCAPE_FORMAT
            stored = re.sub("^ | $", r"\\x20", escape(name))
            if _is_text(column):
                table.replace_column(name, _recode(column, escape))
        room = rules.longest_name - _suffix_length(column) - stored.count("'")  # written twice
        if len(stored) > room or (stored != name and stored in table.colnames):
            marks[_FULL_NAME] = name.encode("unicode_escape").decode().replace(" ", r"\x20")
            stored = re.sub(r"\W", "_", name[:40], flags=re.ASCII) + f"_col{number}"
        if marks:
            table[name].info.meta = {**(table[name].info.meta or {}), **marks}
            table.rename_column(name, stored)


def lift_marks(table: Table) -> None:
    """Copy what `escape_text` noted into the table's metadata, where columns can have none."""
    marks = {
        name: {key: value for key, value in column.meta.items() if key in (_ESCAPED, _FULL_NAME)}
        for name, column in table.columns.items()
        if _ESCAPED in column.meta
    }
    if marks:
        table.meta = {**table.meta, _COLUMN_MARKS: marks}


def restore_text(table: Table) -> None:
    """Undo `escape_text` and `lift_marks`."""
    lifted = table.meta.pop(_COLUMN_MARKS, {})
    for name, column in list(table.columns.items()):
        meta, original = column.info.meta or {}, name
        meta.update(lifted.get(name, {}))
        version, full_name = meta.pop(_ESCAPED, 0), meta.pop(_FULL_NAME, None)
        if version > _ESCAPE_FORMAT:
            raise ValueError(f"The column {name!r} is from a newer astro_deboost. Upgrade it.")
        if version and _is_text(column):
            table.replace_column(name, _recode(column, _unescape))
        if version or full_name:
            original = _unescape(full_name or name)
        if original != name:
            table.rename_column(name, original)


def all_text(column: Column) -> str:
    """The cells of a column of text, joined by spaces. Any other column has none."""
    return " ".join(np.asarray(column).ravel().tolist()) if _is_text(column) else ""


def _is_text(column: Column) -> bool:
    return isinstance(column, Column) and column.dtype.kind == "U"


def _suffix_length(column: Column) -> int:
    if isinstance(column, MaskedColumn):
        return len(".mask")
    return 0 if isinstance(column, Column) else _LONGEST_SUFFIX


def _unescape(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode("unicode_escape")


def _recode(column: Column, change: Callable[[str], str]) -> Column:
    cells = np.array([change(cell) for cell in np.asarray(column).ravel().tolist()], dtype=str)
    return with_values(column, cells.reshape(column.shape), np.ma.getmaskarray(column))


def _holds_objects(column: Column) -> bool:
    return isinstance(column, Column) and column.dtype.kind == "O" and column.ndim == 1


def with_values(column: Column, values: Array, mask: Array | bool = False) -> Column:
    """A column with the name, unit and description of another."""
    details = {"unit": column.unit, "description": column.description, "meta": column.meta}
    if values.dtype.kind == column.dtype.kind:
        details["format"] = column.format
    return masked_if_any(values, mask, name=column.name, **details)
