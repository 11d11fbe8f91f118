"""Packing the metadata that FITS and VOTable would drop into one keyword, and unpacking it."""

import json
import math
import re
from collections.abc import Iterable, Mapping

import astropy.units as u
import numpy as np

from astro_deboost._support._types import Metadata

PACKED_KEY = "ADBMETA"
_FORMAT = 1
_KEYWORD = re.compile(r"[A-Z0-9_-]{1,8}")
_QUOTATION_OR_APOSTROPHE = re.compile(r"((?<!\w)`.*?`(?!\w))|`")
_STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|END|CONTINUE|COMMENT|HISTORY|"
    r"BZERO|BSCALE|EXTEND|CHECKSUM|DATASUM|T(?:FORM|SCAL|ZERO|NULL|TYPE|UNIT|DISP|DIM|BCOL)\d+"
)


def pack_meta(meta: Metadata, avoid: str = "") -> Metadata:
    """Keep plain FITS cards without the characters in `avoid`. Put the rest in one, as JSON."""
    meta = unpack_meta(meta)
    cards = {
        key: value
        for key, value in meta.items()
        if is_card(key, value) and not set(avoid) & set(str(value))
    }
    rest = {key: value for key, value in meta.items() if key not in cards}
    if rest:
        packed = json.dumps({"format": _FORMAT, "meta": _plain(rest)}, separators=(",", ":"))
        # Astropy misreads quotes, and drops spaces, where a long value breaks between cards.
        cards[PACKED_KEY] = re.sub("[' &<>\x7f]", lambda m: f"\\u{ord(m[0]):04x}", packed)
    return cards


def unpack_meta(meta: Metadata) -> Metadata:
    """Undo `pack_meta`."""
    cards = dict(meta)
    if PACKED_KEY not in cards:
        return cards
    try:
        packed = json.loads(cards.pop(PACKED_KEY), object_hook=_restore)
        version, rest = int(packed["format"]), dict(packed["meta"])
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(f"The table's {PACKED_KEY} keyword is damaged. Delete it.") from error
    if version > _FORMAT:
        raise ValueError(
            f"The table's {PACKED_KEY} keyword has format {version}, and this astro_deboost reads "
            f"up to {_FORMAT}. Upgrade astro_deboost."
        )
    return rest | cards


def plain_text(text: str) -> str:
    """Text as a value that FITS, ECSV and netCDF all keep as a keyword of its own."""
    # Astropy misreads a long FITS card that holds either of these two characters.
    text = text.encode("unicode_escape").decode("ascii")
    return text.replace("'", r"\x27").replace("&", r"\x26")


def numbered_lines(key: str, lines: Iterable[str]) -> dict[str, str]:
    return {f"{key}{n}": plain_text(line.replace("'", "`")) for n, line in enumerate(lines, 1)}


def stored_lines(key: str, meta: Metadata) -> list[str]:
    """Undo `numbered_lines`."""
    lines = (str(line) for name, line in meta.items() if re.fullmatch(rf"{key}\d+", str(name)))
    lines = (line.encode("ascii", "replace").decode("unicode_escape", "replace") for line in lines)
    return [_QUOTATION_OR_APOSTROPHE.sub(lambda m: m[1] or "'", line) for line in lines]


def is_card(key: object, value: object) -> bool:
    """Whether a FITS card holds this unchanged, and it says nothing of a file's structure."""
    if not isinstance(key, str) or not _KEYWORD.fullmatch(key) or _STRUCTURAL.fullmatch(key):
        return False
    if isinstance(value, str):
        printable = value.isascii() and value.isprintable() and value == value.strip()
        breaks_safely = len(value) < 60 or not ("'" in value or "&" in value)
        return printable and breaks_safely
    if isinstance(value, int | np.integer):
        return -(2**63) <= int(value) < 2**63
    return isinstance(value, float | np.floating) and math.isfinite(value)


def _plain(value: object) -> object:
    if isinstance(value, u.Quantity):
        return {"__quantity__": [_plain(value.value), str(value.unit)]}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _restore(item: Metadata) -> object:
    if "__quantity__" not in item:
        return item
    value, unit = item["__quantity__"]
    return u.Quantity(value, u.Unit(unit, parse_strict="silent"))
