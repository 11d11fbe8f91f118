"""The units that the spellings in a table mean."""

import re
import warnings
from contextlib import suppress

import astropy.units as u
from astropy.table import Column, Table

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import Metadata
from astro_deboost._support._units import parse_unit
from astro_deboost.io.text._names import is_no_unit, under_logarithm

_NOT_A_UNIT = (u.UnitsError, ValueError, TypeError, ArithmeticError)
_LONGEST = 100  # characters; astropy's parser takes its time over more


def mend_units(table: Table, source: str, *, from_cds: bool = False) -> None:
    """Give each column of `table` its unit. What is not understood stays as it is spelled.

    At the CDS, ``[mJy]`` is a logarithm, and its tables travel in every format. Elsewhere it is
    taken so too, unless a ``[deg]`` shows that the table has all its units in brackets.
    """
    columns = [c for c in table.itercols() if isinstance(c, Column) and c.unit is not None]
    from_cds = from_cds or _is_from_vizier(table.meta)
    are_logs = from_cds or not any(str(column.unit) == "[deg]" for column in columns)
    for column in columns:
        spelling = str(column.unit).strip()
        if is_no_unit(spelling):
            is_ratio = column.unit == u.one and column.dtype.kind == "f"
            column.unit = u.one if is_ratio else None
        elif re.fullmatch(r"\[.+\]", spelling) and are_logs:
            column.unit = _logarithm(spelling[1:-1]) or column.unit
            says_so = re.search("log|lg|dex", f"{column.name} {column.description}", re.IGNORECASE)
            if isinstance(column.unit, u.DexUnit) and not (from_cds or says_so):
                warn_the_caller(
                    f"{source}: the column {column.name!r} has the unit {spelling}, and is read "
                    f"as a logarithm, as at the CDS. Make its unit {spelling[1:-1]} if it is "
                    f"none, or dex({spelling[1:-1]}) if it is."
                )
        elif not isinstance(column.unit, u.FunctionUnitBase):
            inner = under_logarithm(spelling)
            mended = _logarithm(inner) if inner else _parsed(column.unit)
            column.unit = u.UnrecognizedUnit(spelling) if mended is None else mended


def _is_from_vizier(meta: Metadata) -> bool:
    return "CDS-CAT" in meta or bool(re.search("VizieR|RESOURCE=", str(meta.get("comments"))))


def _logarithm(spelling: str) -> u.DexUnit | None:
    unit = u.one if is_no_unit(spelling) else _parsed(u.UnrecognizedUnit(spelling))
    with suppress(*_NOT_A_UNIT):
        return None if unit is None else u.dex(unit)
    return None


def _parsed(unit: u.UnitBase) -> u.UnitBase | None:
    """The unit in astropy's terms. K_CMB and the like have none."""
    spelling = str(unit)
    if isinstance(unit, u.UnrecognizedUnit) and (
        len(spelling) > _LONGEST or re.search(r"\d{4}|^[\d.]+$|,(?!.*(?i:cmb|rj))", spelling)
    ):
        return None
    with warnings.catch_warnings(action="ignore", category=u.UnitsWarning):
        with suppress(*_NOT_A_UNIT):
            known, temperature = parse_unit(unit)
            return None if temperature else known
        if scaled := re.fullmatch(r"x?10\^?([+-]?\d\d?) ?([a-zA-Z].*)", spelling):
            rest = _parsed(u.UnrecognizedUnit(scaled[2]))
            if isinstance(rest, u.UnitBase):
                return u.Unit(10.0 ** int(scaled[1]) * rest)
        with suppress(*_NOT_A_UNIT):
            return u.Unit(spelling, format="cds")
    return None
