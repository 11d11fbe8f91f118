"""The lognormal density of a clustered mock sky, on a tile that wraps round."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._structure import Clustering


@dataclass(frozen=True)
class DensityField:
    clustering: Clustering
    shape: tuple[int, int]
    pixel: float

    def __reduce__(self) -> tuple[object, ...]:
        return DensityField, (self.clustering, self.shape, self.pixel)

    def draw(self, rng: np.random.Generator) -> Array:
        """The sources in each pixel, over the mean of the whole sky."""
        from scipy import fft

        colour, variance = self._spectrum
        field = fft.irfft2(fft.rfft2(rng.standard_normal(self.shape)) * colour, self.shape)
        return np.exp(field - variance / 2)

    def companions(self, x: Array, y: Array) -> Array:
        """1 + w about the nearest of these sources, so that each has a real one's neighbours."""
        from scipy import ndimage

        is_empty = np.ones(self.shape, bool)
        is_empty[np.rint(y).astype(int) % self.shape[0], np.rint(x).astype(int) % self.shape[1]] = 0
        return 1 + self._between_pixels(ndimage.distance_transform_edt(is_empty))

    @cached_property
    def _spectrum(self) -> tuple[Array, float]:
        """The root of the power of ln density, and its variance."""
        from scipy import fft

        down, across = (np.fft.fftfreq(side, 1 / side) for side in self.shape)
        log_covariance = np.log1p(self._between_pixels(np.hypot(down[:, None], across)))
        power = np.maximum(fft.rfft2(log_covariance).real, 0.0)
        return np.sqrt(power), float(fft.irfft2(power, self.shape)[0, 0])

    def _between_pixels(self, distance: Array) -> Array:
        """The mean w of two pixels that are so many pixels apart."""
        return self.clustering.between_cells(distance, 0.0, (self.pixel, self.pixel))
