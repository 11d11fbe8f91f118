"""What a source of unit flux adds up to in a sum over a map's pixels."""

import astropy.units as u
import numpy as np

from astro_deboost._support._types import Metadata
from astro_deboost.instrument._resolved import ResolvedBand

from ._columns import FluxColumn

_PHASES = np.array([-1, 0, 1]) / 3


def beam_pixels(band: ResolvedBand, column: str) -> float:
    """The sum of the whole beam over the map's pixels."""
    beam = band.beam
    start = f"The column {column!r} is a sum over pixels"
    if beam.is_pixel:
        raise ValueError(f"{start}, which needs the beam's shape, and Beam.pixel has none.")
    if band.pixel is None:
        raise ValueError(f"{start}. Give the map's pixel_scale, such as pixel_scale=2 * u.arcsec.")
    solid_angle = beam.solid_angle
    # A beam without negative lobes sums to more than its square does.
    if solid_angle < 0.5 * beam.overlap(beam):
        raise ValueError(
            f"{start}, but the beam's negative lobes cancel its peak, so a sum says little of "
            "the flux. Use the peak instead, such as peak_value from find_peaks."
        )
    return float(solid_angle / band.pixel**2)


def aperture_pixels(band: ResolvedBand, radius: float) -> float:
    """The sum of the beam in a circle of `radius` pixels, for a source anywhere in its pixel."""
    from photutils.aperture import CircularAperture

    sums = []
    for x in _PHASES:
        for y in _PHASES:
            mask = CircularAperture((x, y), radius).to_mask(method="exact")
            box = mask.bbox
            rows, columns = np.mgrid[box.iymin : box.iymax, box.ixmin : box.ixmax]
            response = band.beam.evaluate((columns - x) * band.pixel, (rows - y) * band.pixel)
            sums.append(np.sum(mask.data * response))
    return float(np.mean(sums))


def aperture_radius(band: ResolvedBand, column: FluxColumn, meta: Metadata) -> float:
    """The radius in pixels of the aperture that `column` sums."""
    key = f"aperture{column.aperture}"
    shape = str(meta.get(key, "CircularAperture"))
    if shape.removeprefix("Sky") != "CircularAperture":
        raise ValueError(
            f"The column {column.name!r} is a sum in a {shape}, and only circles can be corrected "
            "to a flux. Use a CircularAperture."
        )
    if "method='center'" in str(meta.get("aperture_photometry_args")):
        raise ValueError(
            f"The column {column.name!r} sums whole pixels, so its area differs from source to "
            "source. Measure it with method='exact'."
        )
    own = meta.get(f"{key}_r")
    if shape.startswith("Sky") and not isinstance(own, u.Quantity):
        own = None  # a file has dropped its unit
    radii = [_in_pixels(r, band) for r in (own, band.aperture_radius) if r is not None]
    if not radii:
        raise ValueError(
            f"The column {column.name!r} is a sum in an aperture, and the table does not say its "
            "radius. Give aperture_radius, in pixels or as an angle."
        )
    if abs(radii[-1] / radii[0] - 1) > 0.01:
        raise ValueError(
            f"aperture_radius is {radii[1]:.4g} pixels, but the table says {radii[0]:.4g}. Check "
            "pixel_scale, or leave aperture_radius out."
        )
    return radii[0]


def _in_pixels(radius: u.Quantity | float, band: ResolvedBand) -> float:
    if isinstance(radius, u.Quantity) and radius.unit != u.pix:
        return float(radius.to_value(u.arcsec) / band.pixel)
    return float(getattr(radius, "value", radius))
