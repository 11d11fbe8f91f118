"""What a beam implies for the peaks of its map."""

import astropy.units as u
import numpy as np

from astro_deboost._support._units import to_arcsec
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.likelihoods._peak import PeakLikelihood
from astro_deboost.inference.likelihoods._profile import Profile
from astro_deboost.instrument.beams._beam import Beam


def association_radius(beam: Beam, given: u.Quantity | None) -> float:
    """How near a peak its source must lie, in arcsec."""
    if given is None:
        return float(beam.fwhm.to_value(u.arcsec) / np.sqrt(2))
    return to_arcsec(given, "association_radius")


def peak_likelihood(
    confusion: Confusion, beam: Beam, radius: float, mean_subtracted: bool
) -> PeakLikelihood:
    fwhm = beam.fwhm.to_value(u.arcsec)
    if not 0.4 * fwhm <= radius <= 2 * fwhm:
        raise ValueError(
            f"association_radius is {radius:.3g} arcsec, but the peak likelihood needs 0.4 to 2 "
            f"times the response's FWHM of {fwhm:.3g} arcsec."
        )
    response, profile = Response(*beam._samples()), Profile(*beam._profile())
    return PeakLikelihood(confusion, response, profile, radius, beam._map_pixel, mean_subtracted)
