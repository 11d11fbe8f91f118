"""What a finder's total flux adds to its peak: eq. M29 of docs/method.rst."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, normal_nodes
from astro_deboost.inference.confusion._broadening import Broadening
from astro_deboost.inference.confusion._total_fit import Variances, expected_total

from ._protocol import Readings

_LOGISTIC = 1.702  # times a normal deviate, it is the logistic one of nearly the same rank
_DEVIATES, _SHARES = normal_nodes(5.0, 101)


@dataclass(frozen=True)
class FittedReadings(Readings):
    """With the total flux of a fit of free size, which is NaN where there is none."""

    integrated: Array
    excess: Array  # the peak, above the faint sources' mean
    calibration: Array
    bias: Array
    scale: Array
    is_outlier: Array  # larger or smaller than the sizes allow

    def log_density(
        self, broadening: Broadening, flux: Array, dimming: Array, residual: Array, width: Array
    ) -> Array:
        """Per unit of ln total, given the peak's ``residual`` and its rms. With no total, 0."""
        score, rms = self._score(broadening, flux, dimming, residual, width)
        log_density = -np.abs(score) - 2 * np.log1p(np.exp(-np.abs(score))) - np.log(rms)
        return np.where(np.isnan(self.integrated), 0.0, log_density)

    def log_density_of_size(self, broadening: Broadening, dimming: Array) -> Array:
        """`log_density`, for sources whose peaks are just as measured."""
        flux = np.abs(self.excess) * np.exp(dimming)
        return self.log_density(broadening, flux, dimming, 0 * flux, self.total)

    def chance_of_larger(self, broadening: Broadening) -> Array:
        """That a source with this peak has a fit as large as this one. With no total, NaN."""
        own, dimming = self.shaped(2), broadening.dimming(_DEVIATES)
        flux = np.abs(own.excess) * np.exp(dimming)
        score = own._score(broadening, flux, dimming, 0 * flux, own.total)[0]
        return np.vecdot(1 - np.tanh(score / 2), _SHARES / 2)

    def _score(
        self, broadening: Broadening, flux: Array, dimming: Array, residual: Array, width: Array
    ) -> tuple[Array, Array]:
        """The total's logistic deviate, and the step in ln total that is one unit of it."""
        variances = Variances(
            np.maximum(self.instrumental**2 - self.calibration**2, 1e-12 * self.total**2),
            np.maximum(self.total**2 - self.instrumental**2, 0.0),
            self.calibration**2,
            np.maximum(width**2 - self.total**2, 0.0),
        )
        mean, rms = expected_total(broadening, flux, dimming, residual, variances)
        rms = rms / np.maximum(self.excess, self.total)
        step = rms * self.scale / _LOGISTIC
        return (np.log(self.integrated / mean) - self.bias * rms) / step, step
