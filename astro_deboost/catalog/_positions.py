"""Where a catalogue's sources lie, in their map and on the sky."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.table import Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._units import has_unit, unit_of
from astro_deboost.io.text._cells import float_values

from ._index import TableIndex
from .finders import FINDERS
from .finders._entry import Origin

_EQUATORIAL = (("ra", "dec"), ("RAJ2000", "DEJ2000"), ("RAdeg", "DEdeg"), ("ra_deg", "dec_deg"))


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


def pixel_positions(table: Table, origin: Origin | None = None) -> tuple[Array, Array]:
    if found := find_pixel_positions(origin.index if origin else TableIndex(table), origin):
        return found
    raise ValueError(
        "The table has no pixel positions, which are needed to read a map at its sources. Add "
        "columns x and y, counted from 0, such as those from wcs.world_to_pixel(coordinates)."
    )


def find_sky_positions(index: TableIndex) -> tuple[Array, Array] | None:
    """Right ascension and declination in degrees."""
    for column in index.table.itercols():
        if hasattr(column, "icrs"):
            return np.asarray(column.icrs.ra.deg), np.asarray(column.icrs.dec.deg)
    for pair in (*_EQUATORIAL, *(pair for finder in FINDERS for pair in finder.sky_positions)):
        names = [name for name in map(index.find, pair) if name]
        units = [index.table[n].unit if has_unit(unit_of(index.table[n])) else u.deg for n in names]
        if len(names) == 2 and all(unit.is_equivalent(u.deg) for unit in units):
            ra, dec = (
                index.numbers(n) * unit.to(u.deg) for n, unit in zip(names, units, strict=True)
            )
            if np.isfinite(ra + dec).any():
                return ra, dec
    return None


def read_at_sources(image: Array, origin: Origin) -> tuple[Array, Array]:
    """The value of the pixel that holds each source, and whether the source is off the map."""
    x, y = (np.floor(each + 0.5) for each in pixel_positions(origin.index.table, origin))
    inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    values = np.full(len(x), np.nan)
    values[inside] = image[y[inside].astype(np.intp), x[inside].astype(np.intp)]
    return values, ~inside & ~np.isnan(x) & ~np.isnan(y)
