"""Cells that hold a number with its errors, a limit sign or a footnote, as papers print them."""

import re
from typing import NamedTuple

from ._cells import is_number
from ._tex import plain

_LONGEST = 200  # characters
_SPELLINGS = {
    r"\+/-|\+or-|\+-": "\N{PLUS-MINUS SIGN}",
    r"[\u2212\u2013]": "-",
    r"^(?:<[=~]|[\u2264\u2272\u2a7d])": "<",
    r"^(?:>[=~]|[\u2265\u2273\u2a7e])": ">",
    r"^[\u223c\u2248\u2243]": "~",
}
_MAY_BE_PRINTED = re.compile(r"[<>~(^*:\\$]|[^\x00-\x7f]|\d[\s_]*+\+|x\s*+10")
_SIZE = r"(?:\d[\d,]*+(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d++)?"
_UP, _DOWN = r"\^?\+", r"_?-"
_MEASUREMENT = (
    rf"(?P<value>[+-]?{_SIZE})(?:\s?\u00b1\s?(?P<error>{_SIZE})"
    rf"|(?P<gap>\s?)\(\s?(?P<sign>\u00b1)?\s?(?P<bracketed>{_SIZE})\s?\)"
    rf"|\s?\(?{_UP}\s?(?P<upper>{_SIZE})\s?[/,]?\s?{_DOWN}\s?(?P<lower>{_SIZE})\)?"
    rf"|\s?\(?(?:_|(?<=[\s(]))-\s?(?P<lower_first>{_SIZE})\s?[/,]?\s?{_UP}\s?"
    rf"(?P<upper_last>{_SIZE})\)?)?"
)
_CELL = re.compile(
    rf"(?P<limit>[<>])?(?P<about>~)?\s?(?P<open>\()?{_MEASUREMENT}(?(open)\))"
    r"(?:\s?[x\u00d7*]\s?10\^(?P<power>[+-]?\d{1,3})|(?<=\))[eE](?P<exponent>[+-]?\d{1,3}))?"
    r"\s?(?P<note>(?:\^\([^()]++\)|\^[a-z*\u2020\u2021,]++|[*:\u2020\u2021])*+)"
)


class Printed(NamedTuple):
    """The parts of a cell, as text. Those that it lacks are empty."""

    value: str
    lower: str
    upper: str  # only where the errors are given apart
    limit: str
    note: str
    power: int  # of ten, for the value and its errors
    brackets: str  # "tight" for 1.23(4), "spaced" for 1.23 (4)


def may_be_printed(text: str) -> bool:
    """A quick test, which spares most text a closer look."""
    return bool(_MAY_BE_PRINTED.search(text))


def parse_printed(cell: str) -> Printed | None:
    """The parts of a cell such as ``6.0 +/- 1.2``, ``<3.6`` or ``6.0``; None for other text."""
    if len(cell) > _LONGEST:
        return None
    text = plain(cell)
    for spelling, sign in _SPELLINGS.items():
        text = re.sub(spelling, sign, text)
    if not (match := _CELL.fullmatch(text)):
        return None
    lower = match["error"] or match["bracketed"] or match["lower"] or match["lower_first"] or ""
    power = match["power"] or match["exponent"]
    if match["open"] and not power:
        return None  # Each paper has its own meaning for a value in brackets.
    if power and match["error"] and not match["open"]:
        return None  # The power may belong to the error alone.
    is_bare = match["bracketed"] and not match["sign"]
    return Printed(
        value=match["value"],
        lower=lower,
        upper=match["upper"] or match["upper_last"] or "",
        limit=match["limit"] or "",
        note=(match["about"] or "") + re.sub(r"[\^()]", "", match["note"]),
        power=int(power or 0),
        brackets="" if not is_bare else "spaced" if match["gap"] else "tight",
    )


def is_value(cell: str) -> bool:
    """Whether a cell is a number, bare or as papers print it."""
    return is_number(cell) or (may_be_printed(cell) and parse_printed(cell) is not None)
