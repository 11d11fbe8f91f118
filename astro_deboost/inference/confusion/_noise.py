"""Confusion noise: the rms of the sources below five times the total noise."""

from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, lookup
from astro_deboost.inference.sky._counts import CountsTable

from ._clumps import Clumps
from ._response import Response

CLIP = 5.0

# A total noise below the confusion leaves no instrumental noise; this share of it is kept.
LEAST_INSTRUMENTAL_SHARE = 0.1
_NOISE_STEP = 0.002  # in its logarithm
_COMMON = 0.1  # sources in a beam, above the brightest that are counted as a smooth glow


class Confusion:
    """The mean and variance that the faint sources add to a map, by Campbell's theorem."""

    def __init__(self, counts: CountsTable, response: Response) -> None:
        self.counts, self.response = counts, response
        self._first, self._second = response.integral(1), response.integral(2)

    def mean(self, log_cut: Array) -> Array:
        return self._first * self.counts.moment_below(1, log_cut)

    def shot_variance(self, log_cut: Array) -> Array:
        return self._second * self.counts.moment_below(2, log_cut)

    def variance(self, log_cut: Array) -> Array:
        return self.mean_and_variance(log_cut)[1]

    def mean_and_variance(self, log_cut: Array) -> tuple[Array, Array]:
        first, second = self.counts.moments_below(log_cut)
        variance = self._second * second
        if self.counts.structure.clustering is not None:
            variance = variance + self.clumps.variance * first**2
        return self._first * first, variance

    def companions(self, total: Array) -> Array:
        """The mean that clustering adds to the reading of a source."""
        if self.counts.structure.clustering is None:
            return np.zeros_like(total)
        seen = self.clumps.centre @ self.clumps.excess @ self.clumps.weight
        return seen * self.counts.moment_below(1, np.log(CLIP * total))

    @cached_property
    def log_common(self) -> float:
        return float(self.counts.log_flux_at(_COMMON / self._second))

    @cached_property
    def clumps(self) -> Clumps:
        return Clumps(self.counts.structure.clustering, self.response)

    @cached_property
    def map_mean(self) -> float:
        return float(self.mean(np.array(self.counts.high)))

    def clipped_variance(self, total: Array) -> Array:
        return self.variance(np.log(CLIP * total))

    def total_noise(self, instrumental: Array) -> Array:
        """The fixed point of total**2 = instrumental**2 + `clipped_variance` (total)."""
        low, confusion = self._fixed_points
        position = (np.log(np.fmax(instrumental, 1e-300)) - low) / _NOISE_STEP
        return np.sqrt(instrumental**2 + lookup(confusion, position))

    def instrumental_noise(self, total: Array) -> Array:
        floor = (LEAST_INSTRUMENTAL_SHARE * total) ** 2
        return np.sqrt(np.maximum(total**2 - self.clipped_variance(total), floor))

    @cached_property
    def _fixed_points(self) -> tuple[float, Array]:
        """The least ln of instrumental noise, and the confusion's variance at steps from it.

        It is on the branch that iteration reaches.
        """
        log_cut = self.counts.log_flux
        confusion = self.variance(log_cut)
        instrumental = (np.exp(log_cut) / CLIP) ** 2 - confusion
        lowest_above = np.minimum.accumulate(instrumental[::-1])[::-1]
        stable = instrumental <= lowest_above
        high = log_cut[-1] - np.log(CLIP)
        grid = np.arange(min(log_cut[0], high) - 8, high + _NOISE_STEP, _NOISE_STEP)
        return grid[0], np.interp(np.exp(2 * grid), instrumental[stable], confusion[stable])
