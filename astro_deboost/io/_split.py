"""Columns of printed measurements, taken apart into columns with the names that the CDS uses."""

from itertools import compress
from numbers import Real

import numpy as np
from astropy.table import Column

from astro_deboost.io.text._cells import (
    decimal_mark,
    is_label,
    is_null,
    masked_if_any,
    number_column,
)
from astro_deboost.io.text._printed import Printed, may_be_printed, parse_printed
from astro_deboost.io.text._tex import plain

_NOTHING = Printed("", "", "", "", "", 0, "")


def split_column(name: str, column: Column) -> dict[str, Column] | None:
    """The columns that cells such as ``6.0 +/- 1.2`` hold, or None for any other column.

    They are X, ``e_X`` (the error, or the lower one), ``E_X`` (the upper one), ``l_X`` (``<`` or
    ``>``) and ``n_X`` (footnote marks, and words in place of a number), as far as they are needed.
    """
    parts = _parse_cells(_text_of(column)) if not is_label(name) else None
    if parts is None:
        return None
    is_asymmetric = any(part.upper for part in parts)
    numbers = _to_numbers(
        [
            [part.value for part in parts],
            [part.lower for part in parts],
            [(part.upper or part.lower) if is_asymmetric else "" for part in parts],
        ],
        [part.power for part in parts],
    )
    if numbers is None:
        return None
    value, lower, upper = numbers
    value.unit, value.description, value.meta = column.unit, column.description, column.meta.copy()
    columns = {name: value}
    for prefix, errors, role in (
        ("e_", lower, "Lower error" if is_asymmetric else "Error"),
        ("E_", upper, "Upper error"),
    ):
        if not np.ma.getmaskarray(errors).all():
            errors.unit, errors.description = column.unit, f"{role} of {name}"
            columns[prefix + name] = errors
    for prefix, marks, role in (
        ("l_", [part.limit for part in parts], "Limit flag"),
        ("n_", [part.note for part in parts], "Note"),
    ):
        if any(marks):
            columns[prefix + name] = Column(marks, description=f"{role} on {name}")
    return columns


def _text_of(column: Column) -> list[str]:
    if not isinstance(column, Column) or column.ndim != 1 or column.dtype.kind not in "USOT":
        return []
    cells, mask = np.asarray(column).tolist(), np.ma.getmaskarray(column).tolist()
    present = compress(cells, np.logical_not(mask))
    if column.dtype.kind == "O" and not all(isinstance(c, str | Real | None) for c in present):
        return []
    pairs = zip(cells, mask, strict=True)
    return ["" if gap or cell is None else _as_text(cell).strip() for cell, gap in pairs]


def _as_text(cell: object) -> str:
    return cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell)


def _parse_cells(cells: list[str]) -> list[Printed] | None:
    """The parts of each cell, if at least half are numbers and some are more than that."""
    if not may_be_printed("\n".join(cells)):
        return None
    known: dict[str, Printed] = {}
    words = numbers = 0
    for cell in cells:
        if cell not in known:
            known[cell] = _parse_cell(cell)
        numbers += bool(known[cell].value)
        words += bool(known[cell].note) and not known[cell].value
        if words > numbers + 1000:
            return None  # spares a long column of names
    found = {cell: part for cell, part in known.items() if part.value}
    if words > numbers or all(part.value == cell for cell, part in found.items()):
        return None
    bracketed = [part for part in found.values() if part.brackets]
    if all(part.lower.isdigit() for part in bracketed) and any(
        not part.value.lstrip("+-").isdigit() for part in bracketed
    ):
        # 1.23(4) gives the error of the last digit. 1.23 (4) may too, or an error of 4, or a
        # reference; beside 1.23(-4) it gives a power of ten.
        if any(part.brackets == "spaced" or "(-" in part.note for part in known.values()):
            return None
        known = {cell: _with_full_error(part) for cell, part in known.items()}
    return [known[cell] for cell in cells]


def _parse_cell(cell: str) -> Printed:
    if is_null(cell) or cell.lower() == "nan":
        return _NOTHING
    return parse_printed(cell) or _NOTHING._replace(note="" if is_null(plain(cell)) else cell)


def _with_full_error(part: Printed) -> Printed:
    if not part.brackets:
        return part
    digits, _, exponent = part.value.lower().partition("e")
    decimals = len(digits.partition("." if "." in digits else ",")[2])
    return part._replace(lower=f"{part.lower}e{int(exponent or 0) - decimals}")


def _to_numbers(columns: list[list[str]], powers: list[int]) -> list[Column] | None:
    mark = decimal_mark(columns)
    try:
        found = [number_column("", cells, mark, mark_given=False) for cells in columns]
    except ValueError:  # 1,234 could mean either, so the cells stay text
        return None
    numbers = [column for column in found if column is not None]
    if len(numbers) < len(found):
        return None
    if not any(powers):
        return numbers
    with np.errstate(over="ignore", invalid="ignore"):
        scale = 10.0 ** np.array(powers)
        return [masked_if_any(np.asarray(c) * scale, np.ma.getmaskarray(c)) for c in numbers]
