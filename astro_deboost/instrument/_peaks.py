"""What a beam implies for the peaks of its map."""

from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._units import to_arcsec
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._profile import Profile
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.likelihoods._protocol import Conditions
from astro_deboost.instrument.beams._beam import Beam


def association_radius(beam: Beam, given: u.Quantity | None) -> float:
    """How near a peak its source must lie, in arcsec."""
    if given is None:
        return float(beam.fwhm.to_value(u.arcsec) / np.sqrt(2))
    return to_arcsec(given, "association_radius")


def conditions_for(confusion: Confusion, beam: Beam, radius: float, mean: bool) -> Conditions:
    from types import SimpleNamespace

    seen: Any = SimpleNamespace(
        fwhm=beam._shape.fwhm,
        response=Response(*beam._samples()),
        profile=Profile(*beam._profile()),
    )
    return Conditions(confusion, seen, beam.resolution_element.value, radius, beam._map_pixel, mean)
