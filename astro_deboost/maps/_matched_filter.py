"""Filtering a map so that its peaks read the fluxes of point sources."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import MapLike, UnitLike
from astro_deboost._support._units import to_arcsec
from astro_deboost.instrument.beams._beam import Beam, BeamLike, as_beam, public_beam, resolve_beam
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.instrument.beams._shapes import Gaussian

from ._read import read_map
from ._sky_map import resolve_map
from ._source_fit import clipped_rms, fit_every_pixel, repeated_peaks


@dataclass(frozen=True, eq=False, repr=False)
class FilteredMap:
    """What `matched_filter` returns.

    Attributes
    ----------
    data : `~astropy.units.Quantity` ['spectral flux density']
        The flux of a point source centred on each pixel; NaN where the map has no data.
    noise : `~astropy.units.Quantity` ['spectral flux density']
        The rms of ``data`` at each pixel; NaN where ``data`` is. It is also NaN at the odd pixel
        where a gap cuts a second peak from a source's flank, so that no threshold finds it.
    noise_kind : {"instrumental", "total"}
        Whether ``noise`` was propagated from errors, or measured from the map with its confusion.
    beam : `Beam`
        The response to a point source in ``data``. It also carries the pixel size and
        ``noise_kind`` to `deboost` and `Band`.
    pixel_scale : `~astropy.units.Quantity` ['angle']
        Side of a pixel.
    """

    data: u.Quantity
    noise: u.Quantity
    noise_kind: Literal["instrumental", "total"]
    beam: Beam
    pixel_scale: u.Quantity

    def __repr__(self) -> str:
        rows, columns = self.data.shape
        return (
            f"<FilteredMap: {rows} x {columns} pixels of {self.pixel_scale:.4g}, "
            f"median {self.noise_kind} noise {np.nanmedian(self.noise):.3g}>"
        )


def matched_filter(
    image: MapLike,
    beam: BeamLike,
    *,
    pixel_scale: u.Quantity | None = None,
    error: "MapLike | None" = None,
    mask: ArrayLike | None = None,
    high_pass: u.Quantity | None = None,
    unit: UnitLike | None = None,
    spectral: u.Quantity | None = None,
    temperature: str | None = None,
) -> FilteredMap:
    """Fit the flux of a point source at every pixel of a map, weighting by inverse variance.

    Parameters
    ----------
    image : `~astropy.units.Quantity`, array, `~astropy.nddata.NDData` or FITS HDU
        The unfiltered map, in flux per beam, flux per pixel or surface brightness.
    beam : `Beam` or beam-like
        The response to a point source in ``image``. A kernel or PSF model is taken to have the
        map's pixels; if it has not, use `Beam.from_kernel`.
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        Side of a pixel; by default from the map's WCS.
    error : `~astropy.units.Quantity` or map, optional
        The rms of each pixel, or one value for all; by default the map's own uncertainty.
        Pixels whose error is zero, negative or not finite have no data. Without any error, the
        noise is the filtered map's rms, clipped at 5 sigma, and its kind is ``"total"``.
    mask : array-like of bool, optional
        True where the map has no data. NaN pixels need no mask.
    high_pass : `~astropy.units.Quantity` ['angle'], optional
        Also subtract the map smoothed by a Gaussian of this FWHM, to remove extended emission.
    unit : unit-like, optional
        Unit of an image, and of an error, that has none.
    spectral : `~astropy.units.Quantity`, optional
        Frequency or wavelength, for a map in temperature units.
    temperature : {"cmb", "rayleigh-jeans"}, optional
        Which temperature a map in kelvin holds.

    Returns
    -------
    FilteredMap
        Fluxes, their noise and the response after the filter.

    Notes
    -----
    The errors must be independent between pixels. Where they are not, as in interferometer
    images, the propagated noise is too low: search such a map as it is, or give no error.

    The mean level is kept unless ``high_pass`` is given: a constant rises by the sum of the beam
    over the sum of its square, which is 2 for a Gaussian.
    """
    units: dict[str, Any] = {"unit": unit, "spectral": spectral, "temperature": temperature}
    sky_map = read_map(image, beam=beam, noise=error, pixel_scale=pixel_scale, **units)
    sky = resolve_map(sky_map)
    matrix = sky.grid.jacobian(*sky.grid.centre)
    given = as_beam(sky_map.beam)
    raw = resolve_beam(given)
    scale = to_arcsec(sky_map.pixel_scale, "pixel_scale")
    data = sky_map.data
    _check_beam(raw, scale, data.shape)
    is_ellipse = isinstance(raw.shape, Gaussian) and not raw.shape.is_round
    _, sides, axes = np.linalg.svd(matrix)
    if is_ellipse and not np.allclose(matrix, axes.T * sides @ axes, atol=0.02 * scale):
        matrix = axes.T * sides @ axes
        warn_the_caller(
            "The map does not have north up and east to the left. The beam's position angle "
            "is taken from the image's +y axis, not from north."
        )
    width = None if high_pass is None else to_arcsec(high_pass, "high_pass") / scale
    if width is not None and width < 2:
        raise ValueError(f"high_pass ({high_pass}) must span two pixels or more: try 3 to 5 FWHM.")

    rms = None if sky.error is None else sky.error << u.mJy
    usable = np.isfinite(data) & ~_checked_mask(mask, data.shape)
    if rms is None:
        rms_values = np.ones(data.shape)
        usable &= ~_zero_padding(data, usable)
    else:
        rms_values = np.broadcast_to(rms.to_value(sky.unit), data.shape)
        usable &= np.isfinite(rms_values) & (rms_values > 0)
    if not usable.any():
        raise ValueError("No pixel has a finite value and a positive error, and is unmasked.")

    least_rms = rms_values[usable].min()
    weight = np.divide(least_rms, rms_values, out=np.zeros(data.shape), where=usable) ** 2
    flux, noise = fit_every_pixel(data, weight, _template(raw, matrix, data.shape), width)
    fitted = usable & np.isfinite(flux)
    _check_losses(usable, fitted)
    noise *= clipped_rms((flux / noise)[fitted]) if rms is None else least_rms
    noise[~fitted | repeated_peaks(flux, noise, fitted)] = np.nan
    flux[~fitted] = np.nan

    kind: Literal["instrumental", "total"] = "total" if rms is None else "instrumental"
    matched = (
        given.matched() if high_pass is None else given.matched().filtered(high_pass=high_pass)
    )
    response = public_beam(replace(resolve_beam(matched), map_pixel=scale, noise_kind=kind))
    return FilteredMap(flux << sky.unit, noise << sky.unit, kind, response, scale * u.arcsec)


def _checked_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if mask is None:
        return np.zeros(shape, dtype=bool)
    mask = np.asarray(mask)
    if mask.shape != shape:
        raise ValueError(f"mask has the shape {mask.shape}, but the map has {shape}.")
    return mask.astype(bool)


def _zero_padding(data: Array, usable: Array) -> Array:
    """Find blocks of exact zeros in a noisy map, which would pull its measured rms down."""
    from scipy.ndimage import binary_opening

    zero = usable & (data == 0)
    is_noisy = np.any(usable & (data < 0))
    if not (is_noisy and zero.any()):
        return np.zeros_like(zero)
    padding = binary_opening(zero, np.ones((3, 3)))
    if padding.any():
        warn_the_caller(
            f"{padding.sum()} pixels lie in blocks of exact zeros, and are taken as having no "
            "data. Pass mask=(image == 0) to confirm it, or error= to use them."
        )
    return padding


def _check_beam(beam: ResolvedBeam, scale: float, shape: tuple[int, ...]) -> None:
    if beam.is_pixel:
        raise ValueError(
            "With Beam.pixel each source is in one pixel, so there is nothing to filter. "
            "Search the map as it is, or give the telescope's beam."
        )
    pixels = beam.shape.narrowest / scale
    if not 0.5 < pixels < max(shape):
        raise ValueError(
            f"The beam is {pixels:.3g} pixels wide, in a map of {shape[0]} x {shape[1]}. "
            "Check the units of the beam and of pixel_scale."
        )
    if pixels < 1.8:
        warn_the_caller(
            f"The beam is only {pixels:.2g} pixels wide, so a source's flux depends on where in "
            "its pixel it lies. Make the map with smaller pixels."
        )
    if "matched" in beam.history:
        warn_the_caller(
            "This beam is already matched, so the map's noise is correlated and a second filter "
            "misjudges it. Give the unfiltered map and its beam."
        )


def _template(beam: ResolvedBeam, matrix: Array, shape: tuple[int, ...]) -> Array:
    """Sample the beam at the map's pixels, no further out than one pixel is from another."""
    scale = np.linalg.svd(matrix, compute_uv=False).min()
    half_y, half_x = (min(int(np.ceil(beam.shape.reach / scale)), n - 1) for n in shape)
    offsets = np.meshgrid(*(np.arange(-half, half + 1) for half in (half_x, half_y)))
    return beam.evaluate(*np.tensordot(matrix, offsets, 1))


def _check_losses(usable: Array, fitted: Array) -> None:
    if not fitted.any():
        raise ValueError("The map has too few pixels with data to tell a source from its level.")
    # Losing a fringe of worthless pixels is no news; losing much of the map is.
    lost = usable.sum() - fitted.sum()
    if lost > 0.01 * usable.sum():
        warn_the_caller(
            f"{lost} pixels with data are NaN in the result: they are isolated, or their errors "
            "are about a million times the smallest. Mask any errors that are not real."
        )
