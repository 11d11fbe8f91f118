"""Filtering a map so that its peaks read the fluxes of point sources."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import CountsLike, MapLike, UnitLike
from astro_deboost._support._units import to_arcsec
from astro_deboost.instrument.beams._beam import Beam, BeamLike, public_beam, resolve_beam
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.instrument.beams._shapes import Gaussian
from astro_deboost.maps._pixels import clipped_rms, usable_flux, warn_of_padding
from astro_deboost.maps._read import read_map
from astro_deboost.maps._sky_map import ResolvedMap, resolve_map
from astro_deboost.models._resolve import counts_table

from ._apply import Jacobian, apply_filter, unturned
from ._design import Filter
from ._noise_power import NoisePowerLike, noise_spectrum, white_spectrum
from ._source_fit import repeated_peaks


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
    confusion: "CountsLike | None" = None,
    noise_power: NoisePowerLike | None = None,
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
    confusion : counts model, optional
        The sources' own power then counts as noise, which sharpens the filter (Chapin et al. 2011).
    noise_power : (ell, power) or "map", optional
        The power of the atmosphere, the CMB or cirrus as the map has it, beam included; or "map"
        to measure it. A power with no unit is only a shape, and is scaled to the map's.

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
    if sky.beam is None:
        raise TypeError("The map does not state its beam. Give beam.")
    jacobian, scale = _frame(sky), sky.grid.pixel
    assert scale
    check_beam(sky.beam, scale, sky.flux.shape)
    if "matched" in sky.beam.history:
        warn_the_caller(
            "This beam is already matched, so the map's noise is correlated and a second filter "
            "misjudges it. Give the unfiltered map and its beam."
        )
    width = None if high_pass is None else to_arcsec(high_pass, "high_pass") / scale
    if width is not None and width < 2:
        raise ValueError(f"high_pass ({high_pass}) must span two pixels or more: try 3 to 5 FWHM.")

    data, padding = usable_flux(sky, _checked_mask(mask, sky.flux.shape))
    warn_of_padding(padding.sum())
    if np.isnan(data).all():
        raise ValueError("No pixel has a finite value and a positive error, and is unmasked.")
    matrix, spectrum = jacobian(*map(np.array, sky.grid.centre)), white_spectrum(sky, data)
    counts = None if confusion is None else counts_table(confusion)
    if noise_power is not None or (confusion is not None and sky.error is None):
        measured = noise_spectrum(sky, data, noise_power, counts)
        if measured is None:
            raise ValueError("The map is too small to show its own noise. Give error.")
        red = measured.noise.red if noise_power is not None else None
        spectrum = replace(measured.noise if sky.error is None else spectrum, red=red)
    chosen = Filter.best(spectrum, counts, matrix)
    rms = np.broadcast_to(sky.relative_noise, data.shape)
    if sky.error is None:  # In a unit that lets the filter weigh it against the confusion.
        rms = rms / np.nanmedian(rms) * np.sqrt(spectrum.pixels) / scale
    flux, noise = apply_filter(data, rms, chosen, jacobian, width)

    usable = np.isfinite(data)
    fitted = usable & np.isfinite(flux)
    _check_losses(usable, fitted)
    kind: Literal["instrumental", "total"] = "total" if sky.error is None else "instrumental"
    if sky.error is None:
        noise *= clipped_rms((flux / noise)[fitted])
    else:
        noise = np.hypot(noise, chosen.rms(matrix, spectrum.red_alone()))
    noise[~fitted | repeated_peaks(flux, noise, fitted)] = np.nan
    flux[~fitted] = np.nan

    response = chosen.response
    if high_pass is not None:
        response = resolve_beam(public_beam(response).filtered(high_pass=high_pass))
    response = replace(response, map_pixel=scale, noise_kind=kind)
    flux, noise = ((each << u.mJy).to(sky.unit) for each in (flux, noise))
    return FilteredMap(flux, noise, kind, public_beam(response), scale * u.arcsec)


def _frame(sky: ResolvedMap) -> Jacobian:
    """How pixels lie on the sky. An ellipse's angle is from the image's +y axis, as in `Beam`."""
    assert sky.beam is not None
    matrix, upright = sky.grid.jacobian(*sky.grid.centre), unturned(sky.grid)
    is_ellipse = isinstance(sky.beam.shape, Gaussian) and not sky.beam.shape.is_round
    turn = matrix - upright(*map(np.array, sky.grid.centre))
    if not is_ellipse or np.abs(turn).max() < 0.02 * np.abs(matrix).max():
        return sky.grid.jacobian
    warn_the_caller(
        "The map does not have north up and east to the left. The beam's position angle "
        "is taken from the image's +y axis, not from north."
    )
    return upright


def _checked_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if mask is None:
        return np.zeros(shape, dtype=bool)
    mask = np.asarray(mask)
    if mask.shape != shape:
        raise ValueError(f"mask has the shape {mask.shape}, but the map has {shape}.")
    return mask.astype(bool)


def check_beam(beam: ResolvedBeam, scale: float, shape: tuple[int, ...]) -> None:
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
