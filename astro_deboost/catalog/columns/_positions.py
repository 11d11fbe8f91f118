"""Where a catalogue's sources lie, in their map and on the sky."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._units import has_unit, unit_of
from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog._notes import Notes
from astro_deboost.catalog.finders import FINDERS
from astro_deboost.catalog.finders._entry import Origin
from astro_deboost.instrument._grid import Grid
from astro_deboost.io.text._cells import float_values

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

_EQUATORIAL = (
    ("ra", "dec"),
    ("RAJ2000", "DEJ2000"),
    ("_RAJ2000", "_DEJ2000"),
    ("RAdeg", "DEdeg"),
    ("ra_deg", "dec_deg"),
    ("RA_ICRS", "DE_ICRS"),
    ("RA_J2000", "DEC_J2000"),
)
_SEXAGESIMAL = re.compile(r"([-+\N{MINUS SIGN}]?)(\d+)([:hd ])\s*(\d+)[:m ]\s*(\d+\.?\d*)s?")


def find_pixel_positions(
    index: TableIndex, origin: Origin | None = None
) -> tuple[Array, Array] | None:
    """Each source's x and y, with 0 at the centre of the first pixel, and NaN where masked.

    Those that belong with the column of `origin` come first.
    """
    known = [(*pair, finder.first_pixel) for finder in FINDERS for pair in finder.pixel_positions]
    known.sort(key=lambda entry: entry[0].lower() not in ("x_fit", "x_peak"))
    lookups: list[Callable[[str], str | None]] = (
        [origin.own, index.find] if origin and origin.is_affixed else [index.find]
    )
    for find in lookups:
        for *keys, first in (*known, ("x", "y", 0)):
            x, y = map(find, keys)
            if x and y and (not has_unit(unit := unit_of(index.table[x])) or unit == u.pix):
                across, up = (float_values(index.table[n], f"column {n!r}") for n in (x, y))
                return across - first, up - first
    return None


def pixel_positions(table: Table | None, origin: Origin | None = None) -> tuple[Array, Array]:
    """A finder that finds nothing may give None, or a table without columns."""
    if table is None or not len(table):
        return np.empty(0), np.empty(0)
    if found := find_pixel_positions(origin.index if origin else TableIndex(table), origin):
        return found
    raise ValueError(
        "The table has no pixel positions, which are needed to read a map at its sources. Add "
        "columns x and y, counted from 0, or, if the map has a WCS, columns ra and dec that hold "
        "plain numbers in degrees or sexagesimal text."
    )


def find_sky_positions(index: TableIndex) -> tuple[Array, Array] | None:
    """Right ascension and declination in degrees."""
    for column in index.table.itercols():
        if hasattr(column, "icrs"):
            return _in_degrees(column)
    # A SkyCoord is two columns in a file that cannot hold it whole.
    split = [(name, f"{name[:-3]}.dec") for name in index.table.colnames if name.endswith(".ra")]
    pairs = (*_EQUATORIAL, *(pair for finder in FINDERS for pair in finder.sky_positions), *split)
    for pair in pairs:
        if found := _angles(index, pair):
            return found
    if found := _angles(index, ("GLON", "GLAT")):
        return _in_degrees(_coordinates(*found, "galactic"))
    return None


def _in_degrees(sky: "SkyCoord") -> tuple[Array, Array]:
    return float_values(sky.icrs.ra.deg, "ra"), float_values(sky.icrs.dec.deg, "dec")


def _coordinates(longitude: Array, latitude: Array, frame: str = "icrs") -> "SkyCoord":
    from astropy.coordinates import SkyCoord

    is_valid = np.isfinite(longitude) & (np.abs(latitude) <= 90)
    angles = (np.where(is_valid, each, np.nan) * u.deg for each in (longitude, latitude))
    return SkyCoord(*angles, frame=frame)


def _angles(index: TableIndex, pair: tuple[str, str]) -> tuple[Array, Array] | None:
    first, second = map(index.find, pair)
    if not (first and second):
        return None
    longitude, latitude = _degrees(index, first, pair[0] != "GLON"), _degrees(index, second, False)
    return (longitude, latitude) if np.isfinite(longitude + latitude).any() else None


def _degrees(index: TableIndex, name: str, is_in_hours: bool) -> Array:
    """A column of angles. `is_in_hours` applies to sexagesimal text."""
    column = index.table[name]
    unit = column.unit if has_unit(unit_of(column)) else u.deg
    scale = unit.to(u.deg) if unit.is_equivalent(u.deg) else np.nan
    degrees = index.numbers(name) * scale
    if column.dtype.kind in "SUO" and np.isnan(degrees).all():
        degrees = np.array([_cell_degrees(cell, scale, is_in_hours) for cell in column.tolist()])
    return degrees


def _cell_degrees(cell: object, scale: float, is_in_hours: bool) -> float:
    text = (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)).strip()
    if match := _SEXAGESIMAL.fullmatch(text):
        size = int(match[2]) + int(match[4]) / 60 + float(match[5]) / 3600
        size *= 15 if is_in_hours and match[3] != "d" else 1
        return size if match[1] in "+" else -size
    try:
        return float(text) * scale
    except ValueError:
        return np.nan


class Places(NamedTuple):
    """Sources in a map's pixels. ``table_pixel`` is the side of the table's own, if they differ."""

    x: Array
    y: Array
    is_off_map: Array
    is_by_sky: bool = False
    table_pixel: float | None = None


def place_on(grid: Grid, origin: Origin, notes: Notes) -> Places:
    """By sky positions if the map and the table allow it, as the map may be on another grid."""
    index = origin.index
    pixels = find_pixel_positions(index, origin)
    if grid.wcs is not None and (angles := find_sky_positions(index)):
        sky = _coordinates(*angles)
        x, y = grid.to_pixels(sky)
        inside = grid.holds(x, y)
        if inside.any() or not (pixels and grid.holds(*pixels).any()):
            notes.say("Sources are placed on the noise map by their sky positions and its WCS.")
            is_off_map = ~inside & np.isfinite(sky.ra.deg)
            other = _other_pixel(grid, (x, y), pixels) if pixels else None
            return Places(x, y, is_off_map, True, other)
        notes.doubt(
            "By its WCS the noise map holds none of the sources, so their pixel positions are "
            "used. Check that noise is this field's map, or give it as a bare array."
        )
    x, y = pixels or pixel_positions(index.table, origin)
    return Places(x, y, ~grid.holds(x, y) & ~np.isnan(x + y))


def _other_pixel(
    grid: Grid, on_grid: tuple[Array, Array], own: tuple[Array, Array]
) -> float | None:
    """From how far apart the sources are in each kind of pixel."""
    steps = np.array([np.hypot(np.diff(x), np.diff(y)) for x, y in (on_grid, own)])
    steps = steps[:, (steps > 10).any(axis=0) & (steps > 0).all(axis=0)]
    if not steps.size or grid.pixel is None:
        return None
    ratio = float(np.median(steps[0] / steps[1]))
    return grid.pixel * ratio if abs(ratio - 1) > 0.1 else None
