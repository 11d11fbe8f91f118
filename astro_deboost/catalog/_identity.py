"""Which source each row is: its label, and whether an earlier row is the same detection."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.io._formats import decode_cells

from ._index import TableIndex
from .columns._origins import finders_shown
from .columns._positions import find_pixel_positions, find_sky_positions

_TIED_PIXELS = 1.5  # the furthest apart that equal pixels of one peak lie
_SAME_PLACE = 0.25  # in FWHM: no finder tells two sources apart at that distance


def identify(index: TableIndex) -> tuple[Array, Array]:
    """Unique labels for the rows, and the rows that repeat an earlier row's id."""
    rows, (ids, absent) = np.arange(len(index.table)), _ids(index)
    known = rows[~absent] if absent.any() else rows
    labels = ids[known] if absent.any() else ids
    repeats = rows[:0]
    if not np.all(labels[1:] > labels[:-1]):
        ordered = np.sort(labels)
        if np.any(ordered[1:] == ordered[:-1]):
            repeats = np.delete(known, np.unique(labels, return_index=True)[1])
    return rows if repeats.size or absent.any() else ids, repeats


def listed_again(index: TableIndex, flux: Array, fwhm: float) -> Array:
    """Whether an earlier row is the same detection. ``flux`` is ``[row, band]``.

    It is if it lies at the same place on the sky. Pixels and ids start again in each field, so
    there the fluxes must be the same too.
    """
    from scipy.spatial import KDTree

    ids, absent = _ids(index)
    same_flux = np.unique(np.nan_to_num(flux), axis=0, return_inverse=True)[1].ravel()
    if sky := find_sky_positions(index):
        longitude, latitude = np.radians(sky)
        around = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
        points = np.vstack([around, np.sin(latitude)]) / np.radians(_SAME_PLACE * fwhm / 3600)
    elif pixels := find_pixel_positions(index):
        points = np.vstack([np.array(pixels) / _TIED_PIXELS, 2.0 * same_flux])
    else:
        labels = np.where(absent, np.nan, np.unique(ids, return_inverse=True)[1])
        points = 2.0 * np.vstack([labels, same_flux])
    rows = np.flatnonzero(np.isfinite(points).all(axis=0) & np.isfinite(flux).any(axis=1))
    # Rows at the very same point are taken first, as there could be too many pairs of them.
    unique, first = np.unique(points.T[rows], axis=0, return_index=True)
    again = np.zeros(len(flux), bool)
    again[np.delete(rows, first)] = True
    again[rows[first[KDTree(unique).query_pairs(1.0, output_type="ndarray")].max(axis=1)]] = True
    return again


def _ids(index: TableIndex) -> tuple[Array, Array]:
    """Each row's id, and whether it has none."""
    size = len(index.table)
    name = index.find("id", "label")
    if name is None and (names := [n for finder in finders_shown(index) for n in finder.ids]):
        name = index.find(*names)
    column = index.table[name] if name else None
    if not isinstance(column, np.ndarray) or column.ndim != 1:
        return np.arange(size), np.zeros(size, bool)
    ids = np.asarray(getattr(column, "unmasked", column))
    absent = np.zeros(size, dtype=bool) | getattr(column, "mask", False)
    if ids.dtype.kind in "OT":
        ids = np.array(["" if cell is None else str(cell) for cell in ids.tolist()], dtype=str)
    ids = decode_cells(ids) if ids.dtype.kind == "S" else ids.astype(ids.dtype.newbyteorder("="))
    return ids, absent | (ids == "" if ids.dtype.kind == "U" else ids != ids)
