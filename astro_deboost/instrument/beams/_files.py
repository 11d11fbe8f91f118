"""Kernels, profiles and transforms from files."""

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import PathLike, UnitLike
from astro_deboost.instrument._flux_map import grid_of
from astro_deboost.io._formats import read_table_file
from astro_deboost.io.images._header import HeaderBeam, beam_in
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._read import read_image
from astro_deboost.io.images._roles import Role, is_brightness
from astro_deboost.io.text._cells import float_values

_TABLE_REMEDY = "For a table, give kind='profile' or kind='transform'."


def read_beam_image(
    path: PathLike, hdu: int | str | None, pixel_scale: u.Quantity | None, is_kernel: bool
) -> tuple[Array, u.Quantity] | HeaderBeam:
    """Return a kernel with north up and its pixel scale, or the beam of an image of the sky."""
    try:
        image = read_image(path, hdu, [Role.KERNEL])
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except (OSError, ValueError) as error:
        kind = OSError if isinstance(error, OSError) else ValueError
        raise kind(f"{error} {_TABLE_REMEDY}") from error
    if not is_kernel and _may_be_sky(image):
        if stated := beam_in(image.header):
            return stated
        if not _is_one_source(np.asarray(image.values)):
            raise ValueError(
                f"{path} seems to be an image of the sky, and its header states no beam. Give the "
                "beam's FWHM or its own image, or confirm this one with kind='kernel'."
            )
    grid = grid_of(image)
    if grid.wcs is not None:
        matrix = grid.jacobian(*grid.centre)
        kernel, side = north_up(np.asarray(image.values), matrix)
        stretch = 1 * u.arcsec if pixel_scale is None else pixel_scale / grid.pixel
        return kernel, side * stretch
    if pixel_scale is None and grid.pixel is None:
        raise ValueError(
            f"The header of {path} does not state a pixel size and its unit: give pixel_scale=."
        )
    return np.asarray(image.values), grid.pixel * u.arcsec if pixel_scale is None else pixel_scale


def _may_be_sky(image: Image) -> bool:
    """A beam's image may have the sky's header, but then has a sum of 1, or a central peak of 1."""
    values = np.nan_to_num(image.values)
    if image.role is Role.KERNEL or not is_brightness(image.unit):
        return False
    peak = np.unravel_index(values.argmax(), values.shape)
    is_central = np.all(np.abs(np.subtract(peak, np.array(values.shape) // 2)) <= 2)
    return not (is_central and (abs(values.max() - 1) < 0.02 or abs(values.sum() - 1) < 1e-3))


def _is_one_source(values: Array) -> bool:
    """Whether the main lobe has half of the squared signal. A Gaussian's has three quarters."""
    from scipy.ndimage import label

    values = np.nan_to_num(values)
    islands = label(values >= values.max() / 2)[0]
    lobe = islands == islands.flat[values.argmax()]
    return bool(np.sum(values[lobe] ** 2) > np.sum(values**2) / 2)


def north_up(kernel: Array, matrix: Array) -> tuple[Array, float]:
    """Return a kernel on square pixels along west and north, and their side in arcsec.

    `matrix` takes offsets in the kernel's pixels to arcsec west and north.
    """
    from scipy.ndimage import affine_transform

    sides = np.linalg.svd(matrix, compute_uv=False)
    side = float(np.sqrt(sides.prod()))
    turn = np.rint(matrix / side)
    if np.allclose(matrix / side, turn, atol=1e-3):  # mirrors and quarter turns lose nothing
        kernel, turn = (kernel.T, turn[:, ::-1]) if turn[0, 0] == 0 else (kernel, turn)
        return kernel[:: int(turn[1, 1]), :: int(turn[0, 0])], side
    side = float(sides.min())
    half = (np.array(kernel.shape) - 1) / 2
    forward = matrix[::-1, ::-1] / side  # in the order of rows and columns
    reach = np.ceil(np.abs(forward) @ half)
    back = np.linalg.inv(forward)
    peak = np.unravel_index(np.nanargmax(kernel), kernel.shape)
    # A new pixel falls on the old peak, which interpolation would lower.
    start = peak - back @ (reach + np.rint(forward @ (peak - half)))
    shape = tuple(2 * reach.astype(int) + 1)
    filled = np.nan_to_num(kernel)
    return affine_transform(filled, back, start, shape, order=5, mode="grid-constant"), side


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
        if np.any(np.diff(numeric_column(table, 0, path)) < 0):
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
    x, y = (numeric_column(table, key, path) for key in columns)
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


def numeric_column(table: Table, key: int | str, path: PathLike) -> Column:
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
