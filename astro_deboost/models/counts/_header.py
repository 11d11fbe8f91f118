"""What the columns of a counts file hold, from their names, descriptions and units."""

import enum
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from astro_deboost.models._quantities import DNDS_UNIT, NUMBER_UNIT

EUCLIDEAN_UNIT = DNDS_UNIT * u.mJy**2.5


class Kind(enum.Enum):
    """What a column holds, as a message would say it."""

    ERROR = "errors or bounds"
    CUMULATIVE = "cumulative counts, N(>S)"
    EUCLIDEAN = "S^2.5 dN/dS"
    PER_DEX = "dN/dlog10 S"
    PER_E_FOLD = "dN/dln S"
    WEIGHTED = "dN/dS times another power of S than 2.5"
    DIFFERENTIAL = "dN/dS"
    EDGE = "the edges of bins"
    FLUX = "fluxes"
    NUMBER = "numbers of sources"
    UNKNOWN = "something unnamed"


_DN = r"d ?n ?(?:\( ?s ?\) ?)?(?:/|over|by)? ?d ?"
_FLUX = r"(?:s|f|flux(?:es)?)(?: ?(?:nu|\u03bd|density|dens))?"
_SIDE = r"(?:lo|low|lower|hi|high|upper|up|min|max|left|right|inf|sup)"
_EUCLIDEAN = r"(?<![a-z])s ?\(?(?:2[.p ]?5|5 ?/ ?2|52)\)?(?!\d)|eucl"
_ERROR = (
    r"err|uncert|(?<![a-z])(?:unc|sig|sigma|std|stddev|rms|poisson|width|delta|\u03b4|\u03c3|plus"
    r"|minus|bound|limit)(?![a-z])|^e (?=[a-z])|^e(?=dn)|^d ?s$|(?<![a-z])[pq] ?(?:16|84)$"
)
# The first to match a name in lower case, with spaces for its underscores, says what it holds.
_NAMES = {
    Kind.ERROR: rf"{_ERROR}|(?:{_DN}[a-z0-9]+|^n|counts?).*?\b(?:{_SIDE}|dn|down)\d*\b",
    Kind.CUMULATIVE: r"cum(?:ul|(?![a-z]))|integral|n ?\(? ?[>\u2265]|^n ?(?:gt|ge|above)|brighter",
    Kind.EUCLIDEAN: _EUCLIDEAN,
    Kind.PER_DEX: rf"{_DN}(?:log|lg)|per dex",
    Kind.PER_E_FOLD: rf"{_DN}ln",
    Kind.WEIGHTED: rf"^s ?[\d.p]* ?x? ?\(?{_DN}[sf]",
    Kind.DIFFERENTIAL: rf"{_DN}[sf]|^diff|^n ?\( ?s ?\)",
    Kind.EDGE: rf"^(?:{_FLUX}|bin) ?(?:bin )?{_SIDE}\b|^{_SIDE} {_FLUX}\b",
    Kind.FLUX: (
        rf"^<?{_FLUX}(?:\b|\d|mid|cen|mean|med|eff|av|bin)|^(?:mean|median|central|bin) {_FLUX}\b"
    ),
    Kind.NUMBER: r"^(?:n|num|number|nsrc|nobj)\b|counts?\b",
}
_LOG = re.compile(r"(?:(?P<ten>log ?10|log|lg)|ln)(?: of\b)?[ (]*")

_PREFIXES = {"": "", "m": "m", "milli": "m", "u": "u", "\u03bc": "u", "mu": "u", "micro": "u"}
_FACTOR = re.compile(
    r"(?P<gap>(?:[ .*(/]|per)*)(?P<square>sq(?:uare)?[ .]*)?"
    rf"(?:(?P<prefix>{'|'.join(_PREFIXES)}) ?jy|(?P<other>sr|deg|arcmin|arcsec|dex)(?:rees?)?)"
    r"(?![a-z])(?:\(?(?P<power>[-+]?\d(?:[.p]5|/2)?)(?!\d)\)?)?"
)
_UNIT_STARTS = re.compile(r"(?<![a-z])(?=[a-z\u03bc])|(?=/)")
_MULTIPLIER = re.compile(
    r"(?<![a-z\d])(?:10 ?\(?-?\d+\)?|1e[-+]?\d+|x ?10+)(?![a-z\d])|[\[(] ?\d\d"
)


@dataclass(frozen=True, eq=False)
class Heading:
    """What the file says of one column. ``base`` is that of its logarithm, if it is one."""

    column: Column
    label: str
    kind: Kind
    unit: u.UnitBase | None
    base: float | None


def headings(table: Table) -> list[Heading]:
    """A heading for each column, in order."""
    comments = [str(line) for line in table.meta.get("comments", [])]
    names = _names_in_comments(table.colnames, comments)
    notes = _notes_in_comments(comments)
    return [
        _heading(column, names[index], column.info.description or notes.get(index, ""))
        for index, column in enumerate(table.itercols())
    ]


def mentions_euclidean(table: Table) -> bool:
    """Whether the comments speak of S^2.5 dN/dS."""
    return any(re.search(_EUCLIDEAN, _plain(str(c))) for c in table.meta.get("comments", []))


def unit_in(text: str) -> tuple[str, u.UnitBase | None]:
    """The words before a unit of flux or counts, and that unit: as in ``S/mJy``, ``1/Jy/sr``."""
    plain = _plain(text.replace("MJy", "megajy"))
    for start in _UNIT_STARTS.finditer(plain):
        if _FACTOR.match(plain, start.start()):
            words = plain[: start.start()]
            unit = None if _MULTIPLIER.search(words[-12:]) else _unit_at(plain, start.start())
            return re.sub(r"(?:[ ,\[(/]|\bin\b)*$", "", words), unit
    return plain, None


def _plain(text: str) -> str:
    """In lower case, without LaTeX, superscripts and underscores."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"\\(?:mathrm|textrm|text|rm)|\*\*|[${}^]", "", text)
    return " ".join(re.sub(r"\\[,;]|[\\_]", " ", text).casefold().split())


def _unit_at(text: str, position: int) -> u.UnitBase | None:
    factors: list[tuple[u.UnitBase, float]] = []
    sign = 1
    while found := _FACTOR.match(text, position):
        position = found.end()
        sign = -1 if re.search("/|per", found["gap"]) else sign
        written = (found["power"] or "1").replace("p", ".").replace("3/2", "1.5")
        if "/" in written:
            return None
        if found["other"] != "dex":
            base = u.Unit(found["other"] or _PREFIXES[found["prefix"]] + "Jy")
            factors.append((base, sign * float(written) * (2 if found["square"] else 1)))
    # S/mJy is in mJy, and a name such as dnds_mJy_deg2 has no room for its minus signs.
    if len(factors) == 1 or all(power > 0 for _, power in factors):
        factors = [(base, power if power == 1.5 else -abs(power)) for base, power in factors]
    unit = u.CompositeUnit(1, [base for base, _ in factors], [power for _, power in factors])
    if unit.is_equivalent(u.mJy**-1):
        return unit**-1
    return unit if unit.is_equivalent((DNDS_UNIT, EUCLIDEAN_UNIT, NUMBER_UNIT)) else None


def _heading(column: Column, name: str, note: str) -> Heading:
    kind, unit, base = _meaning(name)
    # What follows the first clause of a description is seldom about the column itself.
    noted_kind, noted_unit, noted_base = _meaning(re.split(r"[,;]| with | for ", note)[0])
    refines = kind is Kind.DIFFERENTIAL and noted_kind in (Kind.EUCLIDEAN, Kind.PER_DEX)
    if refines or (kind in (Kind.NUMBER, Kind.UNKNOWN) and noted_kind is not Kind.UNKNOWN):
        kind = noted_kind
    own = getattr(column, "unit", None)
    with suppress(ValueError):
        own = own if own is None else parse_unit(own)
    if isinstance(own, u.DexUnit) or own == u.dex:
        base, own = 10.0, None if own == u.dex else own.physical_unit
    if own is None or isinstance(own, u.UnrecognizedUnit) or own == u.one:
        own = unit or noted_unit
    return Heading(column, name, _kind_given_unit(kind, own), own, base or noted_base)


def parse_unit(unit: str | u.UnitBase) -> u.UnitBase:
    """Astropy's units, and also ``Jy^1.5/sr`` and ``1/Jy/sr``, which its parser refuses."""
    if not isinstance(unit, str | u.UnrecognizedUnit):
        return u.Unit(unit)
    text = re.sub(r"(?<=Jy)(\^|\*\*)?1\.5", "(3/2)", str(unit))
    if re.fullmatch(r"[^()]*/[^()]*/[^()]*", text):
        above, *below = text.split("/")
        text = f"{above.strip() or 1} / ({' '.join(below)})"
    return u.Unit(text)


def _meaning(text: str) -> tuple[Kind, u.UnitBase | None, float | None]:
    words, unit = unit_in(text)
    words, base = re.sub(r"^(?:the|median|total) (?=d ?n|log|s ?\d)", "", words), None
    if found := _LOG.match(words):
        words, base = words[found.end() :], 10.0 if found["ten"] else np.e
    matches = (kind for kind, pattern in _NAMES.items() if re.search(pattern, words))
    kind = next(matches, Kind.UNKNOWN)
    return kind, unit, base


def _is(unit: u.UnitBase | None, like: u.UnitBase) -> bool:
    return unit is not None and unit.is_equivalent(like)


def _kind_given_unit(kind: Kind, unit: u.UnitBase | None) -> Kind:
    if kind in (Kind.ERROR, Kind.EDGE):
        return kind
    if _is(unit, EUCLIDEAN_UNIT) or (kind is Kind.EUCLIDEAN and _is(unit, DNDS_UNIT)):
        return Kind.EUCLIDEAN
    if kind is Kind.EUCLIDEAN and _is(unit, u.mJy):
        return Kind.FLUX  # S25 is then the flux at 25 um
    if kind not in (Kind.NUMBER, Kind.UNKNOWN):
        return kind
    return Kind.DIFFERENTIAL if _is(unit, DNDS_UNIT) else Kind.FLUX if _is(unit, u.mJy) else kind


def _names_in_comments(names: Sequence[str], comments: Sequence[str]) -> Sequence[str]:
    """For a table without names, those on a line whose units have spaces in them."""
    if not all(re.fullmatch(r"col\d+", name) for name in names):
        return names
    for line in reversed(comments):
        joined = re.sub(r"(?i)(\blog(?:10)?|\bs\^\S+)\s+", r"\1_", line)
        found = re.findall(r"(?:[^\s,\[(]|\s*\[[^\]]*\]|\s*\((?:[^()]|\([^()]*\))*\))+", joined)
        kinds = {_meaning(name)[0] for name in found}
        if len(found) == len(names) and Kind.FLUX in kinds and kinds - {Kind.FLUX, Kind.UNKNOWN}:
            return found
    return names


def _notes_in_comments(comments: Sequence[str]) -> dict[int, str]:
    """The descriptions on lines such as ``column 2: dN/dS``, by position from 0."""
    lines = (re.match(r"(?i)\s*col(?:umn|\.)?\s*\(?(\d+)\)?\s*[:=-]?\s*(.+)", c) for c in comments)
    notes = {int(line[1]): line[2] for line in lines if line}
    return notes if 0 in notes else {number - 1: note for number, note in notes.items()}
