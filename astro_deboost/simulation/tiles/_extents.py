"""Spreads mock sources to their sizes, before the beam.

A source of any size is a weighted sum of Gaussians of four neighbouring sizes from a fixed ladder,
so a tile needs one transform for each rung. Through the beam, that is right to 2e-4 of its peak.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._structure import Sizes, power_left, taper

from ._sources import MockSources, deposit, lagrange
from ._telescope import Telescope

_RUNG = 0.2  # in ln of the area of a source, as the narrowest beam shows it
_RUNGS = np.arange(4)


@dataclass(frozen=True)
class Extents:
    telescope: Telescope

    def deposit(self, sources: MockSources) -> Array:
        """The flux in each pixel, ``[band, y, x]``."""
        from scipy import fft

        shape = self.telescope.shape
        if not sources.size.any():
            return deposit(sources, shape)
        spectrum = 0.0
        for size, chosen, weight in self.ladder(sources.size):
            part = sources.take(chosen)
            sky = deposit(replace(part, flux=part.flux * weight[:, None]), shape)
            spectrum += fft.rfft2(sky) * self._taper(size)
        return fft.irfft2(spectrum, shape)

    def faint_field(self, white: Array, sizes: Sizes | None) -> Array:
        """A field ``[band, y, x]`` of very many points, if each were spread to its size."""
        from scipy import fft

        if sizes is None:
            return white
        gain = np.sqrt(power_left(sizes, *self.telescope.frequencies))
        return fft.irfft2(fft.rfft2(white) * gain, self.telescope.shape)

    def spread(self, image: Array, size: float) -> Array:
        from scipy import fft

        return fft.irfft2(fft.rfft2(image) * self._taper(size), image.shape) if size else image

    def ladder(self, size: Array) -> Iterator[tuple[float, Array, Array]]:
        """The FWHM of each rung that is needed, the sources that need it, and their weights."""
        beam = min(beam.fwhm for beam in self.telescope.beams)
        position = np.log1p((size.astype(float) / beam) ** 2) / _RUNG
        first = np.maximum(position.astype(np.intp) - 1, 0)
        weights = lagrange(position - first, _RUNGS)
        for rung in np.unique(np.flatnonzero(np.bincount(first))[:, None] + _RUNGS):
            chosen = np.flatnonzero((first <= rung) & (first > rung - len(_RUNGS)))
            weight = weights[rung - first[chosen], chosen]
            if weight.any():
                yield beam * np.sqrt(np.expm1(rung * _RUNG)), chosen, weight

    def _taper(self, size: float) -> Array:
        kx, ky = self.telescope.frequencies
        return taper(size, kx) * taper(size, ky)
