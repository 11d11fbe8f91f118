"""Flux and dN/dS from the columns of a file."""

import re
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import PathLike, UnitLike
from astro_deboost.io._formats import read_table_file
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._names import find_column
from astro_deboost.models._quantities import DNDS_UNIT, NUMBER_UNIT, require_unit

from ._header import EUCLIDEAN_UNIT, Heading, Kind, headings, mentions_euclidean, parse_unit

_PER_LOG = {Kind.PER_DEX: np.log(10), Kind.PER_E_FOLD: 1.0}
_COUNTS = (Kind.DIFFERENTIAL, Kind.EUCLIDEAN, *_PER_LOG)
_OTHER_COUNTS = (Kind.CUMULATIVE, Kind.WEIGHTED)
_VAGUE = (Kind.NUMBER, Kind.UNKNOWN)
_WHOLE = re.compile(r"(?i)(?<![a-z])(?:tot|total|all|sum|median|mean|best|corr|corrected)(?![a-z])")


def read_counts(
    path: PathLike,
    *,
    columns: tuple[int | str, int | str],
    units: tuple[UnitLike | None, UnitLike | None],
    logs: tuple[bool, bool],
    euclidean: bool,
    file_options: dict[str, Any],
) -> tuple[u.Quantity, u.Quantity]:
    """See `TabulatedCounts.read`. Each pair is for the flux, then for dN/dS."""
    table = read_table_file(path, **file_options)
    found = headings(table)
    flux_column = counts = None
    if columns[0] != 0:
        flux_column = _given(found, columns[0], "flux_column", (*_COUNTS, *_OTHER_COUNTS))
    if columns[1] != 1:
        counts = _given(found, columns[1], "dnds_column", (Kind.FLUX, Kind.EDGE))
    flux_column = flux_column or _flux_column(found, counts)
    counts = counts or _counts_column(found, flux_column, euclidean, path)
    if flux_column is counts:
        raise ValueError(f"flux_column and dnds_column are both {counts.label!r}")

    flux_unit = _agreed_unit(flux_column, _parse(units[0], "flux_unit"), "flux_unit")
    require_unit(flux_unit, u.mJy, f"column {flux_column.label!r}")
    flux = _values(flux_column, logs[0]) << flux_unit
    _require_one_run(flux)

    with np.errstate(invalid="ignore", divide="ignore"):  # a bad flux is reported later
        dnds = _dnds(counts, np.abs(flux), _parse(units[1], "dnds_unit"), logs[1], euclidean)
    is_flat = flux.ndim == 1 and flux.size > 1 and dnds[flux.argmax()] > dnds[flux.argmin()] / 10
    if is_flat and not euclidean and counts.unit is None and mentions_euclidean(table):
        warn_the_caller(
            f"{path}: column {counts.label!r} is read as dN/dS, but hardly falls with flux, and "
            "the comments speak of S^2.5 dN/dS. If it holds that, give euclidean=True."
        )
    return flux, dnds


def _given(found: list[Heading], key: int | str, option: str, wrong: tuple[Kind, ...]) -> Heading:
    """The column that the user chose. A name overrules the header, but a position may be a slip."""
    names = [heading.column.info.name for heading in found]
    if isinstance(key, str):
        labels = [heading.label for heading in found]
        return found[labels.index(key) if key in labels else names.index(find_column(names, key))]
    if not -len(names) <= key < len(names):
        raise ValueError(f"{option}={key} is not among the columns, counted from 0: {names}")
    if found[key].kind in wrong:
        raise ValueError(
            f"{option}={key} is column {found[key].label!r}, which holds {found[key].kind.value}: "
            f"leave {option} out, or give the column's name"
        )
    return found[key]


def _flux_column(found: list[Heading], counts: Heading | None) -> Heading:
    free = [heading for heading in found if heading is not counts]
    fluxes, edges = ([h for h in free if h.kind is kind] for kind in (Kind.FLUX, Kind.EDGE))
    if len(edges) > 1 and not fluxes:
        raise ValueError(
            f"columns {edges[0].label!r} and {edges[1].label!r} are the edges of bins: add a "
            "column of each bin's central flux, and name it as flux_column"
        )
    choices = fluxes or edges or [h for h in found if h.kind is Kind.UNKNOWN]
    if not choices:
        raise ValueError(f"no column is named as a flux: give flux_column, from {_labels(found)}")
    return choices[0]


def _counts_column(found: list[Heading], flux: Heading, euclidean: bool, path: PathLike) -> Heading:
    """The second column if it will do, and otherwise the one that is most plainly the counts."""
    free = [heading for heading in found if heading is not flux]
    named = [heading for heading in free if heading.kind in _COUNTS]
    # A column without a unit of its own takes dnds_unit, which was meant for the kind asked for.
    asked = Kind.EUCLIDEAN if euclidean else Kind.DIFFERENTIAL
    named = [h for h in named if h.kind is asked or (h.unit is not None and not euclidean)] or named
    others = [heading for heading in free if heading.kind in _OTHER_COUNTS]
    vague = [heading for kind in _VAGUE for heading in free if heading.kind is kind]
    second = [heading for heading in found[1:2] if heading in (named or vague)]
    choices = second or named or others or vague
    if not choices:
        raise ValueError(f"no column is named as counts: give dnds_column, from {_labels(found)}")
    chosen = choices[0]
    rivals = [heading for heading in named if heading.kind is chosen.kind]
    if len(rivals) > 1 and not _WHOLE.search(chosen.label):
        warn_the_caller(
            f"{path}: the columns {_labels(rivals)} all hold counts, and {chosen.label!r} is read. "
            "Name one as dnds_column."
        )
    return chosen


def _labels(found: list[Heading]) -> list[str]:
    return [heading.label for heading in found]


def _dnds(
    counts: Heading,
    flux: u.Quantity,
    given: u.UnitBase | None,
    is_log: bool,
    euclidean: bool,
) -> u.Quantity:
    what = f"column {counts.label!r}"
    if counts.kind in _OTHER_COUNTS and not (counts.kind is Kind.WEIGHTED and euclidean):
        raise ValueError(
            f"{what} holds {counts.kind.value}, but a prior needs dN/dS: name such a column as "
            "dnds_column, or work dN/dS out and give it to TabulatedCounts(flux, dnds)"
        )
    values = _values(counts, is_log)
    if counts.kind in _PER_LOG and not euclidean:
        unit = _agreed_unit(counts, given, "dnds_unit")
        require_unit(unit, NUMBER_UNIT, f"{what} holds {counts.kind.value}, and")
        return (values << unit) / (flux * _PER_LOG[counts.kind])
    if counts.kind is Kind.EUCLIDEAN:
        euclidean, counts = True, replace(counts, unit=_weighted(counts.unit))
    unit = _agreed_unit(counts, _weighted(given) if euclidean else given, "dnds_unit")
    if unit.is_equivalent(EUCLIDEAN_UNIT) != euclidean:
        if unit.is_equivalent((EUCLIDEAN_UNIT, DNDS_UNIT)):
            raise u.UnitsError(f"{what} is in {unit}, which needs euclidean={not euclidean}")
        if euclidean:
            raise u.UnitsError(f"{what} is in {unit}, not a unit such as Jy1.5 / sr")
    if euclidean:
        return (values << unit) / flux.to(_flux_base(unit) or flux.unit) ** 2.5
    if unit.is_equivalent(NUMBER_UNIT):
        raise u.UnitsError(
            f"{what} is in {unit}, as are cumulative counts and numbers in bins, but dN/dS is per "
            "flux per solid angle: name such a column as dnds_column, or work dN/dS out"
        )
    require_unit(unit, DNDS_UNIT, what)
    return values << unit


def _parse(unit: UnitLike | None, option: str) -> u.UnitBase | None:
    try:
        parsed = None if unit is None else parse_unit(unit)
    except ValueError:
        raise u.UnitsError(
            f"{option}={unit!r} is not a unit: write, for example, 'mJy' or '1 / (Jy sr)'"
        ) from None
    return parsed.physical_unit if isinstance(parsed, u.DexUnit) else parsed


def _agreed_unit(heading: Heading, given: u.UnitBase | None, option: str) -> u.UnitBase:
    if heading.unit is None:
        if given is None:
            written = getattr(heading.column, "unit", None)
            found = "no unit" if written is None else f"the unusable unit '{written}'"
            raise u.UnitsError(f"column {heading.label!r} has {found}: give {option}")
        return given
    if given is not None and given != heading.unit:
        raise u.UnitsError(
            f"column {heading.label!r} is in {heading.unit}, but {option} is {given}: leave "
            f"{option} out, or correct the file"
        )
    return heading.unit


def _flux_base(unit: u.UnitBase) -> u.UnitBase | None:
    return next((base for base in unit.bases if base.is_equivalent(u.mJy)), None)


def _weighted(unit: u.UnitBase | None) -> u.UnitBase | None:
    """The unit of S^2.5 dN/dS, if `unit` is that of dN/dS."""
    if unit is None or not unit.is_equivalent(DNDS_UNIT) or _flux_base(unit) is None:
        return unit
    return unit * _flux_base(unit) ** 2.5  # type: ignore[operator]


def _values(heading: Heading, is_log: bool) -> np.ndarray:
    values = float_values(heading.column, f"column {heading.label!r}")
    base = heading.base or (10.0 if is_log else None)
    with np.errstate(over="ignore"):
        return values if base is None else base**values


def _require_one_run(flux: u.Quantity) -> None:
    """Rows out of order are most often a second table, which must not be merged in."""
    if flux.ndim != 1 or not np.isfinite(flux).all():
        return  # reported, with the row, by TabulatedCounts
    steps = np.diff(flux.value)
    turns = np.flatnonzero(np.sign(steps) * np.sign(steps[:1]) < 0)
    if turns.size:
        raise ValueError(
            f"the fluxes turn back at row {turns[0] + 2} of the data ({flux[turns[0] + 1]:g}). "
            "If a second table starts there, remove it; otherwise sort the rows by flux"
        )
