"""A map's beam, from the user or from its header, with its axes to the west and north."""

import os

import astropy.units as u
import numpy as np

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import PathLike
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument.beams._beam import Beam, BeamLike, as_beam, is_kernel
from astro_deboost.instrument.beams._files import north_up
from astro_deboost.instrument.beams._kernels import kernel_image
from astro_deboost.io.images._header import beam_in
from astro_deboost.io.images._image import Image

# In pixels. A width in arcsec that was written for one in degrees is 3600 times too large.
_WIDEST = 1000


def beam_on_grid(beam: "BeamLike | PathLike", grid: Grid) -> Beam:
    """Any beam. A kernel or a PSF model is in the map's pixels, however those lie on the sky."""
    if isinstance(beam, str | os.PathLike):
        return Beam.read(beam)
    if grid.wcs is None or not is_kernel(beam):
        return as_beam(beam, None if grid.pixel is None else grid.pixel * u.arcsec)
    kernel, step = kernel_image(beam)
    kernel, side = north_up(kernel, step * grid.jacobian(*grid.centre))
    return Beam.from_kernel(kernel, side * u.arcsec)


def choose_beam(
    given: "BeamLike | PathLike | None", image: Image, grid: Grid, notes: list[str]
) -> Beam | None:
    stated = beam_in(image.header)
    if given is not None:
        beam = beam_on_grid(given, grid)
        own = f", not the header's {np.sqrt(stated.major * stated.minor):.4g}" if stated else ""
        notes.append(f"The beam is the one given, with a FWHM of {beam.fwhm:.4g}{own}.")
        return beam
    if stated is None:
        return None
    if grid.pixel and not 0.1 < stated.major / grid.pixel < _WIDEST:
        raise ValueError(
            f"The beam in the header of {image.label} is {stated.major:.4g} arcsec, or "
            f"{stated.major / grid.pixel:.3g} pixels, so it may not be in degrees. Give beam."
        )
    if stated.angle is None and stated.minor < 0.99 * stated.major:
        warn_the_caller(
            f"The beam of {image.label} is elliptical and has no BPA, so its major axis is taken "
            "to point north. Give beam to settle it."
        )
    angle = stated.angle or 0.0
    notes.append(
        f"The beam is a Gaussian of {stated.major:.4g} by {stated.minor:.4g} arcsec at "
        f"{angle:.4g} deg east of north, from {stated.evidence}."
    )
    return Beam.gaussian(stated.major * u.arcsec, stated.minor * u.arcsec, angle * u.deg)
