"""One plane of numbers, with what its container says of it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import UnitLike
from astro_deboost.io.text._cells import float_values

from ._lazy import Pixels
from ._roles import Role
from ._wcs import axis_types, sky_axes

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

# HEALPix marks a blank with -1.6375e30, and Starlink and others with the largest float.
_BLANK = 1e30
HEALPIX_REMEDY = "Project the field onto a flat grid first, as reproject_from_healpix does."


@dataclass(frozen=True, eq=False)
class Image:
    """``values`` are float64 and NaN where blank or masked. They may be a view of the input."""

    values: Pixels
    unit: UnitLike | None
    header: "Header"
    wcs: "WCS | None"
    label: str  # in messages
    role: Role | None = None
    file_name: str = ""
    noise: "Image | None" = None
    gain: "Image | None" = None
    notes: tuple[str, ...] = ()


def plane(data: ArrayLike, header: "Header", label: str) -> Array:
    """The one 2-D image in `data`, without the axes of length one that radio images have."""
    shape = plane_shape(np.shape(data), header, label)
    return without_blanks(float_values(data, label).reshape(shape))


def without_blanks(values: Array) -> Array:
    if np.fmin.reduce(values, None) > -_BLANK and np.fmax.reduce(values, None) < _BLANK:
        return values
    return np.where(np.abs(values) < _BLANK, values, np.nan)


def plane_shape(shape: tuple[int, ...], header: "Header", label: str) -> tuple[int, ...]:
    if len(shape) == 2 and 0 not in shape:
        return shape
    problem = f"A map must be one 2-D image, but {label} has the shape {shape}."
    if len(shape) < 2 or 0 in shape:
        side = np.sqrt(shape[0] / 12) if len(shape) == 1 else 0
        is_healpix = side >= 1 and np.log2(side).is_integer()
        raise ValueError(
            f"{problem} It may be HEALPix. {HEALPIX_REMEDY}" if is_healpix else problem
        )
    # FITS counts axes from 1, and from the last.
    lengths = dict(enumerate(shape[::-1], start=1))
    kept = [axis for axis, length in lengths.items() if length > 1]
    if (on_sky := sky_axes(header)) and max(on_sky) <= len(shape):
        kept = list(on_sky)
    elif len(kept) != 2:
        kept = [1, 2]
    others = [axis for axis, length in lengths.items() if length > 1 and axis not in kept]
    if not others:
        return lengths[kept[1]], lengths[kept[0]]
    index = ", ".join(":" if axis in kept else "0" for axis in reversed(lengths))
    types = {axis_types(header).get(axis, "") for axis in others}
    what = "Choose one plane (Stokes I, or a channel), or average the channels"
    if types == {"STOKES"}:
        what = "It has several Stokes planes: choose I, which is usually the first"
    raise ValueError(f"{problem} {what}, as in fits.PrimaryHDU(data[{index}], header).")
