"""A map in any container and unit, with its noise, background and primary beam, as a SkyMap."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import MapLike, PathLike, UnitLike
from astro_deboost._support._units import check_temperature, has_unit, parse_unit, to_ghz
from astro_deboost.instrument._flux_map import FluxScale, grid_of, unit_of_image
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument.beams._beam import BeamLike, resolve_beam
from astro_deboost.io.images._fits import OF_A_WCS, Extension
from astro_deboost.io.images._header import (
    filter_evidence,
    interferometer_evidence,
    spectral_in,
    stokes_in,
)
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._lazy import Lazy, is_anywhere, load
from astro_deboost.io.images._read import open_image
from astro_deboost.io.images._roles import Role, is_brightness

from ._layers import BackgroundLike, GainLike, LayerLike, Layers, is_map
from ._map_beam import choose_beam
from ._primary_beam import corrected_noise
from ._sky_map import Findings, SkyMap, findings_of, image_of, new_map

if TYPE_CHECKING:
    from astropy.io.fits import Header

_STALE = r"NAXIS\d*|BITPIX|B(UNIT|SCALE|ZERO|LANK)|SIGUNIT|ZUNITS|CHECKSUM|DATASUM|WCSAXES"


def read_map(
    source: MapLike,
    *,
    hdu: int | str | tuple[str, int] | None = None,
    noise: "LayerLike | None" = None,
    background: "BackgroundLike | None" = None,
    primary_beam: "GainLike | None" = None,
    beam: "BeamLike | PathLike | None" = None,
    unit: UnitLike | None = None,
    spectral: u.Quantity | None = None,
    name: str | None = None,
    pixel_scale: u.Quantity | None = None,
    temperature: str | None = None,
) -> SkyMap:
    """Read a map with its noise, mask, beam, frequency and WCS, and convert it to flux per beam.

    Each keyword is for what the file lacks or leaves in doubt.

    Parameters
    ----------
    source : path-like, HDU, `~astropy.nddata.NDData`, `~astropy.nddata.Cutout2D` or array
        One 2-D image. Further axes of length one are dropped.
    hdu : int, str or (str, int), optional
        The extension that holds the image.
    noise : `~astropy.units.Quantity`, map, path-like or str, optional
        The rms of a pixel: one value, a map, a file, or the name of an extension. A variance or
        a weight is known by its name or unit. With a primary beam, one value is the rms where
        the gain is 1.
    background : str, `~astropy.units.Quantity`, map, path-like or ``Background2D``, optional
        What was subtracted already (``"mean"``, ``"clipped"`` or ``"none"``, as in `Band`), or a
        level to subtract now. A map of it is taken to be a clipped level; a pair such as
        ``(level, "none")`` says what the map is after the subtraction.
    primary_beam : map, path-like or (map, str), optional
        The gain, which is 1 at the centre. The image is divided by it, unless its noise or its
        name shows that it was; ``(gain, "corrected")`` or ``(gain, "uncorrected")`` says which
        the image is. Pixels with a gain below 0.2 are masked.
    beam : `Beam`, beam-like or path-like, optional
        The response to a point source in this map. Its position angle is east of north, but a
        kernel or a PSF model is in the map's pixels.
    unit : unit-like, optional
        The unit of an image, a noise or a background that has none.
    spectral : `~astropy.units.Quantity` ['length', 'frequency'], optional
        The wavelength or frequency.
    name : str, optional
        Names the map's band; by default after its frequency, or else its file.
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        The side of a pixel, for a map with no WCS.
    temperature : {"cmb", "rayleigh-jeans"}, optional
        The scale of a map in kelvin.

    Returns
    -------
    SkyMap
        A copy, in the map's own unit if that is a flux per beam, and otherwise in mJy. The
        pixels of a file with over 30 million are read only as they are asked for.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astro_deboost import read_map
    >>> image = np.zeros((40, 60)) * u.MJy / u.sr
    >>> read_map(image, beam=18 * u.arcsec, pixel_scale=6 * u.arcsec, spectral=250 * u.um)
    <SkyMap '250um': 40 x 60 pixels of 6 arcsec, in mJy, at 250 um, beam 18 arcsec>
    """
    image = (
        image_of(source) if isinstance(source, SkyMap) and hdu is None else open_image(source, hdu)
    )
    _check_is_sky(image, hdu)
    notes = [f"The image is {image.label}."] if image.file_name else []
    notes += image.notes
    if isinstance(source, SkyMap):
        known = findings_of(source)
        beam = source.beam if beam is None else beam
        spectral = source.spectral if spectral is None else spectral
        name, notes = name or source.name, list(known.notes)
        if pixel_scale is not None:
            known = replace(known, grid=grid_of(image, pixel_scale))
    else:
        known = _header_findings(image, grid_of(image, pixel_scale), notes)
    grid = known.grid

    if spectral is None and (stated := spectral_in(image.header)):
        spectral = stated[0]
        notes.append(f"The map is at {spectral:.6g}, from {stated[1]}.")
    chosen = choose_beam(beam, image, grid, notes)
    scale = FluxScale(
        None if chosen is None else resolve_beam(chosen),
        None if spectral is None else to_ghz(spectral),
        check_temperature(temperature),
    )
    known = replace(known, temperature=scale.temperature or known.temperature)
    meant, is_other = _choose_unit(image, unit)
    reader = Layers(source, image, meant, grid, scale, unit, notes)
    flux = reader.in_flux(image)
    if background is not None:
        flux, subtracted = reader.subtract(background, flux)
        known = replace(known, background=subtracted)
    error, depth = reader.noise(noise, flux)
    if is_other and not reader.without_unit:
        raise u.UnitsError(
            f"The unit of {image.label} is {image.unit}, but unit is {unit}. Leave unit out, or "
            "correct the map's own."
        )
    is_level = noise is not None and not is_map(noise)

    gain, is_new = known.gain, primary_beam is not None or image.gain is not None
    if is_new and gain is not None:
        raise ValueError("This SkyMap has its primary beam already. Leave primary_beam out.")
    if is_new:
        gain, was_corrected = reader.gain(primary_beam)
        flux = np.where(np.isnan(gain), np.nan, flux if was_corrected else flux / gain)
        error, depth = (
            corrected_noise(each, gain, was_corrected, is_level) for each in (error, depth)
        )
    elif gain is not None and is_level:
        error = error / gain
    if depth is None:
        depth = 1 / gain if is_new and gain is not None else known.depth
    for rms in (error, depth if error is None else None):
        if rms is not None:
            flux = np.where(np.isnan(rms), np.nan, flux)
    if not is_anywhere(np.isfinite(flux)):
        raise ValueError("No pixel has a finite value and a positive error, and is unmasked.")

    if not isinstance(image.values, Lazy):  # What is in memory stays there.
        flux, error, depth, gain = load([flux, error, depth, gain])
    return new_map(
        flux,
        error,
        replace(known, depth=depth, gain=gain, notes=tuple(notes)),
        unit=reader.unit,
        meta=_meta(image),
        beam=chosen,
        spectral=spectral,
        name=_default_name(spectral, image) if name is None else name,
    )


def _check_is_sky(image: Image, hdu: Extension | None) -> None:
    if hdu is None and image.role not in (None, Role.SKY):
        warn_the_caller(
            f"By its name or unit, {image.label} is {image.role.value} and not an image of the "
            "sky. Give the image, or confirm this one with hdu."
        )
    if hdu is None and (stokes := stokes_in(image.header)):
        warn_the_caller(
            f"The header of {image.label} says Stokes {stokes}, and counts are of total flux. "
            "Give the Stokes I image, or confirm this one with hdu."
        )


def _header_findings(image: Image, grid: Grid, notes: list[str]) -> Findings:
    if synthesis := interferometer_evidence(image.header):
        notes.append(f"It is an interferometer's image, as {synthesis}.")
    if matched := filter_evidence(image.header, image.file_name):
        notes.append(f"It has been through a matched filter, as {matched}.")
    return Findings(grid, is_interferometric=bool(synthesis), is_filtered=bool(matched))


def _choose_unit(image: Image, given: UnitLike | None) -> tuple[UnitLike, bool]:
    """The image's unit, and whether `given` is another. It may add what a bare Jy or K omits."""
    if not (has_unit(given) and is_brightness(image.unit)):
        return unit_of_image(image, given), False
    own, stated = parse_unit(image.unit), parse_unit(given)
    if own.unit not in (stated.unit * per for per in (u.one, u.beam, u.pix, u.beam**-1)):
        return image.unit, True
    if own.temperature is None:
        return given, False
    return image.unit, stated.temperature not in (None, own.temperature)


def _meta(image: Image) -> "Header":
    """The header, without what the conversion and the WCS have replaced."""
    meta = image.header.copy()
    for key in set(meta):
        if re.fullmatch(_STALE, key) or OF_A_WCS.fullmatch(key):
            meta.remove(key, remove_all=True)
    return meta


def _default_name(spectral: u.Quantity | None, image: Image) -> str:
    if spectral is not None:
        return f"{float(f'{spectral.value:.3g}'):g}{spectral.unit}"
    return re.sub(r"(?i)(\.(fits?|fts|gz|fz|bz2))+$", "", image.file_name) or "map"
