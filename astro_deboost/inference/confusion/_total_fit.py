"""The error of a fitted Gaussian's total flux, given its peak: eqs. M28 and M29 of docs/method.rst.

To first order it follows from the spectrum of the noise. What an island's edge, the neighbours and
the second order add is learnt from the finder's fits to mock sources.
"""

from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import Array

from ._broadening import Broadening
from ._island_fit import HEIGHTS, Field, Fits, IslandFit, centre_and_width, weights_near

# For a table that does not show its finder.
USUAL_FIT = IslandFit(flood=3.0, seed=3.0, splits=True)


class Variances(NamedTuple):
    """The parts of a reading's variance."""

    noise: Array | float  # correlated like the beam
    confusion: Array | float
    calibration: Array | float = 0.0
    pixel: Array | float = 0.0  # from the source's place in its pixel, which a fit does not feel


def expected_total(
    broadening: Broadening, flux: Array, dimming: Array, residual: Array, variances: Variances
) -> tuple[Array, Array]:
    """Eq. M28: the mean of the total, and its rms over the fitted area, given a peak's residual."""
    raised = np.maximum(residual, 0.0) * (variances.noise + variances.confusion) / sum(variances)
    area = (flux + raised) / (flux * np.exp(-dimming) + raised + 1e-300)
    variance = covariance = variances.calibration
    dimmings, shares = broadening.classes
    for part, ratio in zip(variances[:2], (1.0, 2 / (shares @ np.exp(-dimmings))), strict=True):
        r = ratio / np.maximum(area, 1.0)
        variance = variance + part * 16 * r * (2 + r * (2 + r)) / (2 + r) ** 3
        covariance = covariance + part * 4 * (r / (1 + r)) ** 2
    slope = covariance / sum(variances)
    mean = np.maximum(flux + area * slope * residual, 0.01 * flux + 1e-300)
    return mean, np.sqrt(variance - slope * covariance)


def total_errors(fits: Fits, field: Field, reading: Array) -> Array:
    """Eq. M29: the bias and the width, at each of `HEIGHTS`, over eq. M28's rms.

    ``reading`` is the map's maximum as the table tells it.
    """
    assert field.broadening is not None
    if not len(fits):
        return np.outer([0.0, 1.0], np.ones(len(HEIGHTS)))
    excess = np.maximum(reading + field.zero / field.rms, 1.0)
    noise, total = np.array([field.noise, field.total]) / field.rms
    flux, variances = fits.peak * np.exp(fits.dimming), Variances(noise**2, total**2 - noise**2)
    mean, rms = expected_total(field.broadening, flux, fits.dimming, excess - fits.peak, variances)
    errors = np.log(fits.amplitude * fits.area / mean) * excess / rms
    weight = weights_near(fits, field, reading, spread=0.5)
    return np.array(centre_and_width(np.broadcast_to(errors, weight.shape), weight))
