"""The paper's Gaussian likelihood."""

import numpy as np

from astro_deboost._support._arrays import Array

from ._protocol import Likelihood, Readings


class GaussianLikelihood(Likelihood):
    """Eq. 12: the fainter sources are more Gaussian noise."""

    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        centre, width = self.bright_mode(readings.shaped(log_flux.ndim))
        residual = (centre - np.exp(log_flux)) / width
        return -0.5 * residual**2 - np.log(np.sqrt(2 * np.pi) * width)


LIKELIHOOD = GaussianLikelihood
