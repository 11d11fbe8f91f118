"""Maps in whatever container and unit they come, as fluxes per beam."""

import os
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyWarning

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import DeboostWarning
from astro_deboost._support._types import MapLike, PathLike, UnitLike
from astro_deboost._support._units import (
    check_temperature,
    has_unit,
    parse_unit,
    plain_flux_unit,
    to_arcsec,
    to_ghz,
    unit_of,
)
from astro_deboost.instrument.beams._beam import BeamLike, resolve_beam
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._decode import local_file

from ._brightness import mjy_per_unit

if TYPE_CHECKING:
    from astropy.io.fits import Header, ImageHDU
    from astropy.nddata import NDData, NDUncertainty
    from astropy.wcs import WCS

# The values, the error in the same unit, that unit, and the WCS.
_Unpacked: TypeAlias = "tuple[Array, Array | None, UnitLike | None, WCS | None]"

_UNIT_KEYWORDS = ("BUNIT", "SIGUNIT", "ZUNITS")
_SCALE_KEYWORDS = ("CDELT1", "CD1_1", "CD1_2", "PC1_1")
_SCALE_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Map:
    """A 2-D map and its error, in a plain flux unit that means per beam, NaN where masked."""

    data: u.Quantity
    error: u.Quantity | None
    pixel_scale: u.Quantity | None
    wcs: "WCS | None"


def is_map(value: object) -> bool:
    """Whether `value` is something for `read_map`, and not one number or a list of them."""
    if isinstance(value, np.ndarray | list | tuple):
        return np.ndim(value) >= 2 or _is_hdu_list(value)
    return isinstance(value, os.PathLike) or any(
        hasattr(value, name) for name in ("header", "uncertainty", "uncertainty_type")
    )


def read_map(
    image: MapLike,
    *,
    beam: "BeamLike | ResolvedBeam",
    pixel_scale: u.Quantity | None = None,
    unit: UnitLike | None = None,
    spectral: u.Quantity | None = None,
    temperature: str | None = None,
) -> Map:
    """Read a Quantity, a masked array, NDData, an uncertainty, a FITS HDU or a FITS file.

    `unit` serves a map that has none. `pixel_scale` defaults to that of the WCS.
    """
    values, error, own_unit, wcs = _unpack(image)
    if not has_unit(own_unit) and not has_unit(unit):
        raise u.UnitsError(
            "The map has no unit. Multiply it by one, as in image * u.Jy / u.beam, or set BUNIT "
            "in its header."
        )
    if has_unit(own_unit) and has_unit(unit) and not _is_known(own_unit):
        own_unit = None
    unit = own_unit if has_unit(own_unit) else unit

    scale = _pixel_scale(pixel_scale, wcs)
    pixel_scale = None if scale is None else scale * u.arcsec
    resolved = beam if isinstance(beam, ResolvedBeam) else resolve_beam(beam, pixel_scale)
    plain = plain_flux_unit(unit)
    factor = mjy_per_unit(
        unit,
        "the map",
        beam=resolved,
        pixel_scale=scale or resolved.map_pixel,
        frequency=None if spectral is None else to_ghz(spectral),
        temperature=check_temperature(temperature),
    ) / plain.to(u.mJy)
    return Map(
        data=(_plane(values) * factor) << plain,
        error=None if error is None else (_plane(error) * factor) << plain,
        pixel_scale=pixel_scale,
        wcs=wcs,
    )


def _is_known(unit: UnitLike) -> bool:
    try:
        parse_unit(unit)
    except u.UnitsError:
        return False
    return True


def _is_hdu_list(value: object) -> bool:
    return isinstance(value, list) and hasattr(value, "fileinfo")


def _unpack(image: Any) -> _Unpacked:
    if isinstance(image, str | os.PathLike):
        return _unpack_file(image)
    if _is_hdu_list(image):
        images = [hdu for hdu in image if hdu.is_image and len(hdu.shape) >= 2]
        if not images:
            raise ValueError("The FITS file holds no image.")
        return _unpack_hdu(images[0], image[0].header)
    if hasattr(image, "uncertainty"):
        return _unpack_nddata(image)
    if hasattr(image, "uncertainty_type"):
        error, unit = _standard_deviation(image)
        return error, None, unit, None
    if hasattr(image, "header"):
        return _unpack_hdu(image, {})
    return float_values(image, "the map"), None, unit_of(image), None


def _unpack_file(path: PathLike) -> _Unpacked:
    from astropy.io import fits

    file = local_file(path)
    try:
        with file.open("rb") as stream, fits.open(stream, memmap=False) as hdus:
            return _unpack(hdus)
    except (OSError, EOFError, TypeError) as error:
        raise OSError(f"Cannot read {path} as a FITS image: {error}") from error


def _unit_in(*headers: "Header") -> str | None:
    for header in headers:
        for keyword in _UNIT_KEYWORDS:
            if has_unit(unit := header.get(keyword)):
                # Some writers leave a comment inside the value: 'Jy/pix      / Unit of the map'.
                return str(unit).split("  /")[0].strip()
    return None


def _unpack_hdu(hdu: "ImageHDU", primary: "Header") -> _Unpacked:
    from astropy.wcs import WCS

    if not hdu.is_image or hdu.data is None:
        raise ValueError(f"The HDU {hdu.name!r} holds no image. Choose another, or give the file.")
    wcs = None
    if any(keyword in hdu.header for keyword in _SCALE_KEYWORDS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # about dates and old keywords
            wcs = WCS(hdu.header)
        wcs = wcs.celestial if wcs.has_celestial else None
    return float_values(hdu.data, "the map"), None, _unit_in(hdu.header, primary), wcs


def _unpack_nddata(image: "NDData") -> _Unpacked:
    values, error = float_values(image.data, "the map"), None
    if image.uncertainty is not None:
        error, unit = _standard_deviation(image.uncertainty)
        if unit is not None and image.unit is not None and unit != image.unit:
            error = error * unit.to(image.unit)
        error = np.broadcast_to(error, values.shape)
    if image.mask is not None:
        values = np.where(image.mask, np.nan, values)
        error = None if error is None else np.where(image.mask, np.nan, error)
    wcs = image.wcs.celestial if getattr(image.wcs, "has_celestial", False) else image.wcs
    return values, error, image.unit if has_unit(image.unit) else _unit_in(image.meta), wcs


def _standard_deviation(uncertainty: "NDUncertainty") -> tuple[Array, u.UnitBase | None]:
    power = {"std": 1.0, "var": 0.5, "ivar": -0.5}.get(uncertainty.uncertainty_type)
    if power is None:
        raise TypeError(
            "The map's uncertainty is of an unknown kind. Use StdDevUncertainty, "
            "VarianceUncertainty or InverseVariance."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        error = float_values(uncertainty.array, "the uncertainty") ** power
    unit = uncertainty.unit
    return error, unit if unit is None or power == 1 else unit**power


def _plane(values: Array) -> Array:
    """Drop the axes of length one that radio images have for frequency and Stokes."""
    if values.ndim < 2 or values.size == 0 or any(length != 1 for length in values.shape[:-2]):
        raise ValueError(f"A map must be one 2-D image, but this has the shape {values.shape}.")
    return values.reshape(values.shape[-2:])


def _pixel_scale(given: u.Quantity | None, wcs: "WCS") -> float | None:
    scale = None if given is None else to_arcsec(given, "pixel_scale")
    if not getattr(wcs, "has_celestial", False):
        return scale
    width, height = (side.to_value(u.arcsec) for side in wcs.proj_plane_pixel_scales())
    if abs(width / height - 1) > _SCALE_TOLERANCE:
        raise ValueError(
            f"The map's pixels are {width:.4g} by {height:.4g} arcsec. Reproject it to square ones."
        )
    own = float(np.sqrt(width * height))
    if scale is not None and abs(scale / own - 1) > _SCALE_TOLERANCE:
        warnings.warn(
            f"pixel_scale is {scale:.4g} arcsec and is used, but the map's WCS says {own:.4g}.",
            DeboostWarning,
            stacklevel=4,
        )
    return scale or own
