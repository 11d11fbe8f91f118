"""Flux and dN/dS from the columns of a file."""

import re
from contextlib import suppress
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from astro_deboost._support._types import PathLike, UnitLike
from astro_deboost.io._formats import read_table_file
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._names import find_column
from astro_deboost.models._quantities import DNDS_UNIT, require_unit

_EUCLIDEAN_UNIT = DNDS_UNIT * u.mJy**2.5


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
    flux_column = _column(table, columns[0], "flux_column")
    dnds_column = _column(table, columns[1], "dnds_column")
    if flux_column is dnds_column:
        raise ValueError(f"flux_column and dnds_column are both {flux_column.name!r}")

    flux_unit = _agreed_unit(flux_column, _parse(units[0], "flux_unit"), "flux_unit")
    require_unit(flux_unit, u.mJy, f"column {flux_column.name!r}")
    flux = _values(flux_column, logs[0]) << flux_unit
    _require_one_run(flux)

    given = _parse(units[1], "dnds_unit")
    dnds_unit = _agreed_unit(dnds_column, _weighted(given) if euclidean else given, "dnds_unit")
    dnds = _values(dnds_column, logs[1]) << dnds_unit
    what = f"column {dnds_column.name!r}"
    if dnds_unit.is_equivalent(_EUCLIDEAN_UNIT) != bool(euclidean):
        if dnds_unit.is_equivalent((_EUCLIDEAN_UNIT, DNDS_UNIT)):
            raise u.UnitsError(f"{what} is in {dnds_unit}, which needs euclidean={not euclidean}")
        if euclidean:
            raise u.UnitsError(f"{what} is in {dnds_unit}, not a unit such as Jy1.5 / sr")
    if euclidean:
        with np.errstate(invalid="ignore", divide="ignore"):  # a bad flux is reported later
            dnds = dnds / np.abs(flux.to(_flux_base(dnds_unit) or flux_unit)) ** 2.5
    require_unit(dnds.unit, DNDS_UNIT, what)
    return flux, dnds


def _column(table: Table, key: int | str, option: str) -> Column:
    names = table.colnames
    if isinstance(key, str):
        return table[find_column(names, key)]
    if not -len(names) <= key < len(names):
        raise ValueError(f"{option}={key} is not among the columns, counted from 0: {names}")
    return table[names[key]]


def _parse(unit: UnitLike | None, option: str) -> u.UnitBase | None:
    try:
        return None if unit is None else _physical(_unit(unit))
    except ValueError:
        raise u.UnitsError(
            f"{option}={unit!r} is not a unit: write, for example, 'mJy' or '1 / (Jy sr)'"
        ) from None


def _unit(unit: UnitLike) -> u.UnitBase:
    """Astropy's units, and also ``Jy^1.5/sr`` and ``1/Jy/sr``, which its parser refuses."""
    if not isinstance(unit, str | u.UnrecognizedUnit):
        return u.Unit(unit)
    text = re.sub(r"(?<=Jy)(\^|\*\*)?1\.5", "(3/2)", str(unit))
    if re.fullmatch(r"[^()]*/[^()]*/[^()]*", text):
        above, *below = text.split("/")
        text = f"{above.strip() or 1} / ({' '.join(below)})"
    return u.Unit(text)


def _physical(unit: u.UnitBase) -> u.UnitBase:
    return unit.physical_unit if isinstance(unit, u.DexUnit) else unit


def _agreed_unit(column: Column, given: u.UnitBase | None, option: str) -> u.UnitBase:
    own = column.unit
    with suppress(ValueError):
        own = own if own is None else _physical(_unit(own))
    if own is None or isinstance(own, u.UnrecognizedUnit) or own in (u.one, u.dex):
        if given is None:
            found = "no unit" if own is None else f"the unusable unit '{own}'"
            raise u.UnitsError(f"column {column.name!r} has {found}: give {option}")
        return given
    if given is not None and given != own:
        raise u.UnitsError(
            f"column {column.name!r} is in {own}, but {option} is {given}: leave {option} out, "
            "or correct the file"
        )
    return own


def _flux_base(unit: u.UnitBase) -> u.UnitBase | None:
    return next((base for base in unit.bases if base.is_equivalent(u.mJy)), None)


def _weighted(unit: u.UnitBase | None) -> u.UnitBase | None:
    """The unit of S^2.5 dN/dS, if `unit` is that of dN/dS."""
    if unit is None or not unit.is_equivalent(DNDS_UNIT) or _flux_base(unit) is None:
        return unit
    return unit * _flux_base(unit) ** 2.5  # type: ignore[operator]


def _values(column: Column, is_log: bool) -> np.ndarray:
    values = float_values(column, f"column {column.name!r}")
    if is_log or isinstance(column.unit, u.DexUnit) or column.unit == u.dex:
        with np.errstate(over="ignore"):
            return 10.0**values
    return values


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
