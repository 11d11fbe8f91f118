"""Changing columns into forms that files can hold, without losing what they say."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table

from astro_deboost._support._arrays import Array
from astro_deboost.io.text._cells import masked_if_any

from ._meta import pack_meta

_ESCAPED = "astro_deboost_escaped"
_ESCAPE_FORMAT = 1
_WIDE_INTEGERS = ("int16", "int32", "int64", "uint64")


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
    found = found.astype(str) if found.dtype.kind == "O" else found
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


def escape_text(table: Table) -> None:
    """Write names and cells that FITS cannot hold, such as accents, with backslash escapes."""
    for name, column in list(table.columns.items()):
        if not isinstance(column, Column):
            continue
        is_text = column.dtype.kind == "U"
        text = name + ("".join(np.asarray(column).ravel().tolist()) if is_text else "")
        if text.isascii() and text.isprintable():
            continue
        column = _recode(column, _escape) if is_text else column
        column.meta = {**column.meta, _ESCAPED: _ESCAPE_FORMAT}
        table.replace_column(name, column)
        table.rename_column(name, _escape(name))


def restore_text(table: Table) -> None:
    """Undo `escape_text`."""
    for name, column in list(table.columns.items()):
        if not isinstance(column, Column) or _ESCAPED not in column.meta:
            continue
        if column.meta.pop(_ESCAPED) > _ESCAPE_FORMAT:
            raise ValueError(f"The column {name!r} is from a newer astro_deboost. Upgrade it.")
        if column.dtype.kind == "U":
            table.replace_column(name, _recode(column, _unescape))
        table.rename_column(name, _unescape(name))


def _escape(text: str) -> str:
    return text.encode("unicode_escape").decode("ascii")


def _unescape(text: str) -> str:
    return text.encode("ascii").decode("unicode_escape")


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
