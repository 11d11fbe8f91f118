"""Kernels, profiles and transforms from files."""

import warnings
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import PathLike, UnitLike
from astro_deboost.io._formats import read_table_file
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._decode import local_file

if TYPE_CHECKING:
    from astropy.io.fits import Header


def read_kernel(
    path: PathLike, hdu: int | str | None, pixel_scale: u.Quantity | None
) -> tuple[Array, u.Quantity]:
    """Return an image from a FITS file, and its pixel scale."""
    from astropy.io import fits

    remedy = "For a table, give kind='profile' or kind='transform'."
    with local_file(path).open("rb") as file:
        try:
            hdus = fits.open(file, memmap=False)
        except OSError as error:
            raise OSError(f"{path} is not a FITS image. {remedy}") from error
        with hdus:
            try:
                candidates = hdus if hdu is None else [hdus[hdu]]
            except (KeyError, IndexError):
                names = [each.name for each in hdus]
                raise ValueError(f"{path} has no extension {hdu!r}, only {names}.") from None
            found = next((h for h in candidates if h.is_image and h.data is not None), None)
            if found is None:
                raise ValueError(f"Found no image in {path}. {remedy}")
            image = np.squeeze(found.data)
            if pixel_scale is None:
                pixel_scale = _header_scale(found.header, path)
    return image, pixel_scale


def _header_scale(header: "Header", path: PathLike) -> u.Quantity:
    from astropy.wcs import WCS, FITSFixedWarning

    unstated = f"The header of {path} does not state a pixel size and its unit: give pixel_scale=."
    if not any(key in header for key in ("CDELT1", "CD1_1", "CD1_2", "PC1_1", "PC1_2")):
        raise ValueError(unstated)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)  # old spellings, put right by wcslib
        wcs = WCS(header, naxis=2)
    units = list(wcs.wcs.cunit)
    if not all(unit.is_equivalent(u.deg) for unit in units):
        raise ValueError(unstated)
    matrix = wcs.pixel_scale_matrix * [[unit.to(u.arcsec)] for unit in units]
    longest, shortest = np.linalg.svd(matrix, compute_uv=False)
    if longest > 1.001 * shortest:
        raise ValueError(
            f"The pixels of {path} are not square ({longest:.4g} by {shortest:.4g} arcsec): "
            "resample the kernel."
        )
    return np.sqrt(longest * shortest) * u.arcsec


def read_curve(
    path: PathLike,
    kind: str,
    columns: tuple[int | str, int | str] | None,
    radius_unit: UnitLike | None,
) -> tuple[Column, Column]:
    """Return the radius and response of a profile, or the ell and b_ell of a transform."""
    if kind == "transform" and radius_unit is not None:
        raise ValueError("A transform is a function of multipole: it takes no radius_unit.")
    table = read_table_file(path)
    if columns is None and len(table.colnames) == 2:
        columns = (0, 1)
        # Swapped, the columns of a beam would still make a plausible curve.
        if np.any(np.diff(_numeric_column(table, 0, path)) < 0):
            raise ValueError(
                f"The first column of {path} does not rise, so it may not be the "
                f"{'radius' if kind == 'profile' else 'multipole'}. Give that column and then the "
                "beam's, as columns=(0, 1) or columns=(1, 0)."
            )
    if columns is None or isinstance(columns, str) or len(columns) != 2:
        raise ValueError(
            f"{path} has the columns {table.colnames}: say which two hold the {kind}, "
            "as in columns=(0, 1)."
        )
    x, y = (_numeric_column(table, key, path) for key in columns)
    if kind == "transform":
        return x, y

    stated = x.unit if x.unit is not None and x.unit.is_equivalent(u.deg) else None
    if radius_unit is None and stated is None:
        raise u.UnitsError(
            f"{path} does not state an angular unit for its radii: give radius_unit=, "
            "such as 'arcsec' or 'deg'."
        )
    if radius_unit is not None:
        x.unit = u.Unit(radius_unit)
        if stated not in (None, x.unit):
            raise u.UnitsError(f"{path} gives its radii in {stated}, but radius_unit is {x.unit}.")
    return x, y


def _numeric_column(table: Table, key: int | str, path: PathLike) -> Column:
    names = table.colnames
    if isinstance(key, str):
        matches = [key] if key in names else [n for n in names if n.lower() == key.lower()]
    else:
        matches = names[key:][:1] if key >= 0 else []
    if len(matches) != 1:
        raise ValueError(f"{path} has no column {key!r}, only {names}.")
    column = table[matches[0]]
    values = float_values(column, f"column '{matches[0]}' of {path}")
    return Column(values, unit=getattr(column, "unit", None))
