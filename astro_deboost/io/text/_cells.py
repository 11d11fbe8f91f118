"""From cells of text to typed columns."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from astropy.table import Column, MaskedColumn
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array

from ._names import fold

_EXPONENT = r"(?:e[+-]?\d+)?"
_PLAIN = re.compile(
    rf"[+-]?(?:(?:\d++\.?\d*+|\.\d++){_EXPONENT}|(?=\.?\d)\d*+\.\d*+d[+-]?\d+|nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
_SPACES = " '\u00a0\u202f\u2019"
# For each decimal mark, the numbers that can be written with it, digit groups included.
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)(?:[{mark}]\d+)?(?<=\d){_EXPONENT}",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPREADSHEET_ERROR = r"#(?:n/a|nv|div/0!|value!|num!|ref!|name\?|null!)"
_NULL = re.compile(
    rf"[-\u2013\u2014]*|\*+|\.+|[\u2026\u22ef]|\. \. \.|\?|n/?a|<na>|null|none|indef|"
    rf"\\?(?:nodata|[cl]dots)|{_SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
_LEADING_ZERO = re.compile(r"\n[+-]?0\d")
_FRACTION = re.compile(r"[.,]\d*[1-9]|\d[eEdD]")
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_LONG_INTEGER = re.compile(r"\n[+-]?\d{16,}+(?![^\n])")  # more digits than a float holds
_LABELS = ("id", "label", "name")
_MINUS = str.maketrans("\u2212\u2013", "--")


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    cell = cell.translate(_MINUS)
    return any(form.fullmatch(cell) for form in (_PLAIN, *_WITH_MARK.values()))


def is_null(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual ways to write that there is no value."""
    return bool(_NULL.fullmatch(cell))


def is_label(name: str) -> bool:
    """Whether a column's name says that it names the rows."""
    return fold(name) in _LABELS


def is_comment(line: str) -> bool:
    """Whether a stripped line is a comment."""
    return line.startswith("#") and not re.match(_SPREADSHEET_ERROR, line, re.IGNORECASE)


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Reading takes it off."""
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def decimal_mark(columns: Sequence[Sequence[str]]) -> str | None:
    """The decimal mark that a file's numbers show, or None where 1,234 could mean either."""
    if not any("," in "".join(cells) for cells in columns):
        return "."
    numbers = [cell for cells in columns for cell in set(cells) if is_number(cell)]
    if not any("," in cell for cell in numbers):
        return "."
    marks = {_mark_shown(cell) for cell in numbers}
    return "." if "." in marks else "," if "," in marks else None


def _mark_shown(cell: str) -> str | None:
    cell = cell.translate(_MINUS)
    if _EITHER_MARK.fullmatch(cell):
        return None
    fits = [mark for mark, form in _WITH_MARK.items() if form.fullmatch(cell)]
    return fits[0] if len(fits) == 1 else None


def make_column(
    name: str, cells: Sequence[str], *, mark: str | None, mark_given: bool, text: bool = False
) -> Column:
    """A column of integers, floats, booleans or text, masked where there is no value."""
    if not text:
        column = number_column(name, cells, mark, mark_given)
        # As labels, 1.1 and 1.10 differ.
        if column is not None and not (is_label(name) and _FRACTION.search("\n".join(cells))):
            return column
        words = {cell.lower() for cell in set(cells)} - {""}
        if words and words <= {"true", "false"}:
            truths = np.array([cell.lower() == "true" for cell in cells])
            return masked_if_any(truths, [not cell for cell in cells])
    require_compact(len(cells) * max(map(len, cells), default=0), sum(map(len, cells)) + len(cells))
    values = np.array([unescape_formula(cell) for cell in cells], dtype=str)
    return masked_if_any(values, values == "")


def require_compact(padded: int, content: int) -> None:
    """Refuse to pad `content` characters or cells to far more, which could fill the memory."""
    if padded > 50 * content + 5_000_000:
        raise ValueError(
            "one line or cell is far longer than the rest. Look for a lost quote or line end."
        )


def number_column(
    name: str, cells: Sequence[str], mark: str | None, mark_given: bool
) -> Column | None:
    """A column of integers or floats, or None if only text can hold the cells."""
    joined = "\n" + "\n".join(cells)
    if "." not in joined and _LONG_INTEGER.search(joined):  # One NaN would round every id.
        cells = ["" if cell.lower() == "nan" else cell for cell in cells]
        joined = "\n" + "\n".join(cells)
    # Python reads 1_000 and other scripts' digits as numbers too.
    if (mark == "." or "." not in joined) and joined.isascii() and "_" not in joined:
        with suppress(ValueError):
            values = _to_array(cells, joined)
            return None if values is None else Column(values)

    missing = [is_null(cell) for cell in cells]
    present = [cell.translate(_MINUS) for cell, gap in zip(cells, missing, strict=True) if not gap]
    if not all(map(is_number, present)):
        return None
    shown = {_mark_shown(cell) for cell in present if "," in cell}
    if mark == "." and shown and not mark_given and ("." not in shown or "," in shown):
        return None  # Among decimal points, "1,2" may well be a list of references.
    if not (mark_given or mark == "." or (mark and any("." in c and "," in c for c in present))):
        doubtful = "." if mark else ","
        for cell in present:
            if doubtful in cell and _EITHER_MARK.fullmatch(cell):
                raise ValueError(_ambiguous(f"column {name!r}", cell))
    plain = [_with_point(cell, mark or ".") for cell in present]
    if not all(map(_PLAIN.fullmatch, plain)):
        return None
    found = _to_array(plain, "\n" + "\n".join(plain))
    if found is None:
        return None
    values = np.full(len(cells), 0 if found.dtype.kind == "i" else np.nan, dtype=found.dtype)
    values[~np.array(missing, dtype=bool)] = found
    return masked_if_any(values, missing)


def _with_point(cell: str, mark: str) -> str:
    if not _WITH_MARK[mark].fullmatch(cell):
        return cell.lower().replace("d", "e")
    return re.sub(f"[{_SPACES}{',' if mark == '.' else '.'}]", "", cell).replace(",", ".")


def _to_array(cells: Sequence[str], joined: str) -> Array | None:
    """Plain numbers as an array, or None for integers that only text holds in full, like 001."""
    if not cells or re.search("[.eEnN]", joined):
        return np.array(cells, dtype=float)
    if re.search(r"\d{20}", joined):
        return None
    try:
        values = np.array(cells, dtype=np.int64)
    except OverflowError:
        return None
    return None if _LEADING_ZERO.search(joined) else values


def masked_if_any(values: Array, mask: ArrayLike, **details: object) -> Column:
    """A column, which has a mask only if it needs one."""
    return MaskedColumn(values, mask=mask, **details) if np.any(mask) else Column(values, **details)


def _ambiguous(what: str, cell: str) -> str:
    return (
        f"{what} holds {cell!r}, which could have a decimal mark or a thousands separator. Write "
        "plain numbers such as 1234.5, or give read_catalog decimal=',' or decimal='.'."
    )


def float_values(values: ArrayLike, what: str) -> Array:
    """Any column or array as float64, NaN where masked or no number. It may be a view."""
    mask = getattr(values, "mask", False)
    mask = False if callable(mask) else mask  # In pandas it is a method.
    data = np.asarray(getattr(values, "unmasked", values))
    if data.dtype.kind in "OSUT":
        data = _parse_each(np.where(mask, "", data.astype(object)), what)
    elif data.dtype.kind not in "fiu":
        raise TypeError(f"The values of {what} must be real numbers, not {data.dtype}.")
    data = data.astype(np.float64, copy=False)
    return np.where(mask, np.nan, data) if np.any(mask) else data


def _parse_each(items: Array, what: str) -> Array:
    numbers = np.full(items.size, np.nan)
    word = None
    for index, item in enumerate(items.flat):
        cell = item.decode("latin-1") if isinstance(item, bytes) else str(item)
        cell = cell.strip().translate(_MINUS)
        if _PLAIN.fullmatch(cell):
            numbers[index] = float(cell.lower().replace("d", "e"))
        elif is_number(cell):
            raise ValueError(f"Row {index + 1} of {_ambiguous(what, cell)}")
        elif not is_null(cell):
            word = word or cell
    if word and np.isnan(numbers).all():
        raise ValueError(f"The values of {what} are text, such as {word!r}, and not numbers.")
    return numbers.reshape(items.shape)
