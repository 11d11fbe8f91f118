"""The scale of a sum in an aperture, which is rebuilt from the table's metadata."""

import re
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from astro_deboost.catalog._notes import Notes
from astro_deboost.catalog.columns._flux import FluxColumn
from astro_deboost.catalog.columns._origins import origins, unaffixed
from astro_deboost.catalog.finders._entry import Kind, Origin
from astro_deboost.instrument._photometry import Photometry, placed_aperture
from astro_deboost.instrument._resolved import ResolvedBand

from ._probe import Probe, Scale

if TYPE_CHECKING:
    from photutils.aperture import Aperture

_ZERO = np.zeros(1)


def aperture_scale(
    column: FluxColumn, band: ResolvedBand, given: "Aperture | None", notes: Notes
) -> Scale:
    probe, origin = Probe.of(band, column.name), column.origin
    whole = probe.area(column.name)
    arguments = str(origin.index.meta.get("aperture_photometry_args"))
    if "method='center'" in arguments or re.search(r"'subpixel', subpixels=1\b", arguments):
        raise ValueError(
            f"The column {column.name!r} sums whole pixels, so its area differs from source to "
            "source. Measure it with method='exact'."
        )
    areas = origin.values("sum_aper_area", "area") if column.flux.errors else np.full(1, np.nan)
    aperture = _agreed(column, band, given, probe.pixel)
    value = probe.value(Photometry((aperture,)), "aperture_sum")
    if value < 0.1 * min(whole, aperture.area):
        raise ValueError(
            f"The column {column.name!r} is a sum in a {type(aperture).__name__} that holds only "
            f"{value / whole:.1%} of the beam. Choose another as flux."
        )
    how = f"the beam's sum in a {type(aperture).__name__} of {aperture.area:.4g} pixels"
    bad = abs(areas / aperture.area - 1) > 0.01
    if bad.any():
        notes.say(f"In {bad.sum()} rows the area that was summed is not the aperture's.")
    return Scale(value, how, bad if bad.any() else None)


def _agreed(
    column: FluxColumn, band: ResolvedBand, given: "Aperture | None", pixel: float
) -> "Aperture":
    """The aperture in pixels: the user's, unless the table's own record contradicts it."""
    from photutils.aperture import CircularAperture

    keyword, radius = "photometry", band.aperture_radius
    if given is None and radius is not None:
        pixels = radius.to_value(u.arcsec) / pixel if isinstance(radius, u.Quantity) else radius
        keyword, given = "aperture_radius", CircularAperture((0, 0), pixels)
    stated, own = (
        None if each is None else placed_aperture(each, _ZERO, _ZERO, pixel)
        for each in (given, _recorded(column.origin))
    )
    if stated is None and own is None:
        raise ValueError(
            f"The column {column.name!r} is a sum in an aperture, but the table omits which. "
            "Give aperture_radius, in pixels or as an angle, or the aperture itself as photometry."
        )
    if stated is not None and own is not None:
        ours, theirs = (np.sqrt(each.area / np.pi) for each in (stated, own))
        if abs(ours / theirs - 1) > 0.01:
            raise ValueError(
                f"{keyword} gives a radius of {ours:.4g} pixels, but the table says {theirs:.4g}. "
                f"Check pixel_scale, or leave {keyword} out."
            )
    return own if stated is None or (own is not None and keyword != "photometry") else stated


def _recorded(origin: Origin) -> "Aperture | None":
    from astropy.coordinates import SkyCoord
    from photutils import aperture

    index, meta = origin.index, origin.index.meta
    key = f"aperture{origin.suffix[1:]}"
    if not origin.suffix or key not in meta:
        key = "aperture"
        # Of the metadata of tables that were joined, only the last one's are left.
        found = (first for name in index.table.colnames for first in origins(index, name)[:1])
        sums = [o for o in found if o.key in o.finder.fluxes and not unaffixed(o)]
        if sum(o.finder.fluxes[o.key].kind is Kind.APERTURE for o in sums) > 1:
            return None
    shape = str(meta.get(key, "CircularAperture"))
    sizes = {name[len(key) + 1 :]: meta[name] for name in meta if name.startswith(f"{key}_")}
    sizes = {n: v for n, v in sizes.items() if re.fullmatch(r"[rabwh](_in|_out)?|theta", n)}
    if not re.fullmatch(r"\w+(Aperture|Annulus)", shape):
        return None
    try:
        centre = SkyCoord(0 * u.deg, 0 * u.deg) if shape.startswith("Sky") else (0, 0)
        return getattr(aperture, shape)(centre, **sizes)
    except (AttributeError, TypeError, ValueError):  # A file has dropped a size, or its unit.
        return None
