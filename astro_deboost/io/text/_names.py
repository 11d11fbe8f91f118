"""Column names: the units written in them, and finding the one that a user means."""

import difflib
import re
from collections.abc import Sequence

_UNIT = re.compile(
    r"(?:[mMkun\u00b5\u03bc]?(?i:jy)(?:[ /.].*)?"
    r"|[mu\u00b5\u03bc]?K(?:_?(?i:cmb|rj))?|deg|arcmin|arcsec|rad)"
)
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_NAME_AND_UNIT = re.compile(r"(?!log)(.*\S)\s*+[\[(]([^\[\]()]++)[\])]", re.IGNORECASE)
_LOGARITHM = re.compile(r"(?:log(?:_?10)?|lg|dex)(?:\s*+[(\[](.+)[)\]]|[ _](.+))", re.IGNORECASE)
_NO_UNIT = re.compile(r"[-\u2013\u2014.\s]*+|none|null|n/a|unitless", re.IGNORECASE)


def unbracket(text: str) -> str:
    """Text without the brackets round it."""
    match = _BRACKETED.fullmatch(text.strip())
    return (match[match.lastindex or 0] if match else text).strip()


def under_logarithm(text: str) -> str | None:
    """The ``Jy`` of ``log(Jy)``."""
    match = _LOGARITHM.fullmatch(text)
    return match and (match[1] or match[2]).strip()


def is_no_unit(text: str) -> bool:
    """Whether `text` is a way to write that there is no unit."""
    return bool(_NO_UNIT.fullmatch(text))


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of flux or angle. Too many names (S, N, a) are other units."""
    text = unbracket(text)
    return bool(_UNIT.fullmatch(re.sub(r"^x?10\^?[+-]?\d+ ?", "", under_logarithm(text) or text)))


def is_units_row(row: Sequence[str]) -> bool:
    """Whether a row has a unit of flux or angle, or has only words in brackets."""
    filled = [cell for cell in row if not is_no_unit(cell)]
    bracketed = [cell != unbracket(cell) and bool(re.search("[a-zA-Z%]", cell)) for cell in filled]
    return any(map(is_unit, filled)) or (bool(filled) and all(bracketed))


def split_unit(name: str) -> tuple[str, str | None]:
    """Split ``flux [mJy]`` or ``flux (mJy)`` into a name and a unit."""
    match = _NAME_AND_UNIT.fullmatch(name)
    return (match[1], match[2].strip()) if match and is_unit(match[2]) else (name, None)


def fold(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(name.split()).casefold()


def find_column(names: Sequence[str], wanted: str) -> str:
    """The name that is `wanted`, or the only one that differs in case, spaces or a unit."""
    if wanted in names:
        return wanted
    for key in (fold(wanted), fold(split_unit(wanted.strip())[0])):
        matches = [name for name in names if fold(name) == key]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"{wanted!r} could be any of the columns {_listed(matches)}.")
    folded = {fold(name): name for name in names}
    near = difflib.get_close_matches(fold(wanted), folded, n=4, cutoff=0.5)
    hint = f" Near matches: {_listed([folded[key] for key in near])}." if near else ""
    if names and all(re.fullmatch(r"col\d+", name) for name in names):
        hint = " No header was found: it needs one name for each cell of a row."
    raise ValueError(f"There is no column {wanted!r}.{hint} The table has {_listed(names)}.")


def _listed(names: Sequence[str], most: int = 20) -> str:
    shown = ", ".join(map(repr, names[:most])) or "no columns"
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
