"""From an image in any unit to fluxes per beam, and from any form of noise to an rms."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from astro_deboost._support._types import UnitLike
from astro_deboost._support._units import has_unit, parse_unit, plain_flux_unit
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._lazy import Pixels
from astro_deboost.io.images._roles import NOISE_POWER, Role, is_brightness, split_power
from astro_deboost.io.images._wcs import plain_step

from ._brightness import mjy_per_unit
from ._grid import Grid


@dataclass(frozen=True)
class FluxScale:
    """What turns a map's unit into the flux of a point source. ``frequency`` is in GHz."""

    beam: ResolvedBeam | None
    frequency: float | None
    temperature: str | None

    def factor(self, unit: UnitLike, grid: Grid, what: str, to: u.UnitBase = u.mJy) -> Pixels:
        """The flux for one `unit`: one number, or each pixel's where their areas count."""
        parsed = parse_unit(unit).unit
        if parsed.is_equivalent((u.Jy, u.Jy / u.beam)):
            return np.asarray(plain_flux_unit(unit).to(to))
        if not is_brightness(unit):
            raise u.UnitsError(
                f"The unit of {what} is '{unit}', which is not a flux density. Calibrate it to Jy "
                "(also per beam, pixel or solid angle) or K, with any prefix."
            )
        if self.beam is None:
            raise ValueError(
                f"The unit of {what} is {unit}, so a source's flux depends on the beam, which "
                "the header does not state. Give beam: a FWHM, or an image of the beam."
            )
        factor = u.mJy.to(to) * mjy_per_unit(
            unit,
            what,
            beam=self.beam,
            pixel_scale=grid.pixel or self.beam.map_pixel,
            frequency=self.frequency,
            temperature=self.temperature,
        )
        if grid.pixel and is_per_pixel(unit):
            return factor * grid.pixel**2 / grid.pixel_areas()
        return np.asarray(factor)


def is_per_pixel(unit: UnitLike) -> bool:
    return bool(parse_unit(unit).unit.is_equivalent(u.Jy / u.pix))


def grid_of(image: Image, pixel_scale: u.Quantity | None = None) -> Grid:
    if pixel_scale is None and image.wcs is None and (step := plain_step(image.header)):
        pixel_scale = step * u.arcsec
    return Grid.of(image.values.shape, image.wcs, pixel_scale)


def unit_of_image(image: Image, spare: UnitLike | None) -> UnitLike:
    """The image's own unit, or `spare` if it has none that is known."""
    if has_unit(image.unit):
        try:
            parse_unit(image.unit)
        except u.UnitsError:
            if not has_unit(spare):
                raise
        else:
            return image.unit
    if not has_unit(spare):
        raise u.UnitsError(
            f"There is no unit on {image.label}. Give the unit, multiply the array by it, as in "
            "image * u.Jy / u.beam, or set BUNIT in the header."
        )
    return spare


def is_relative(noise: Image) -> bool:
    return noise.role in (Role.WEIGHT, Role.EXPOSURE)


def as_rms(noise: Image) -> Image:
    """A noise image as an rms, NaN where it is not positive. A relative one has no scale."""
    power = NOISE_POWER[noise.role or Role.RMS]
    values = np.where(noise.values > 0, noise.values, np.nan)
    if power != 1:
        values = np.power(values, 1 / power)
    return replace(noise, values=values, unit=split_power(noise.unit)[0])
