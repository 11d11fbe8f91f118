"""What a beam makes of resolved sources: eqs. M24 and M25 of docs/method.rst.

A source's dimming is ln of its total flux over its peak. It rises with the size, from 0 for a
point. Its deviate is the number of standard deviations by which its ln size is above the median.
"""

from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, lookup, normal_quantile
from astro_deboost.inference.sky._structure import Sizes, taper

from ._profile import Profile

_LOG_SIZES = np.linspace(np.log(1e-4), np.log(50.0), 1501)  # over the beam's FWHM
# The shares of the sources, from the smallest up, that count as one size each when they confuse.
_CLASSES = np.array([10, 20, 20, 10, 4])
_ANY_SCATTER = 1.5
_FADE = 4.0, 8.0  # cycles a FWHM, over which a sharp edge's ringing is taken out of a transform


def ring_frequencies(fwhm: float) -> Array:
    """Where `Broadening` needs a beam's transform, evenly spaced in the logarithm."""
    return np.geomspace(1e-4, _FADE[1], 700) / fwhm


def _even_deviates() -> Array:
    size = 16 * _CLASSES.sum()
    return normal_quantile((np.arange(size) + 0.5) / size)


class Broadening:
    """``transform`` is the beam's, averaged round each of `ring_frequencies`."""

    def __init__(self, sizes: Sizes, fwhm: float, transform: Array, profile: Profile) -> None:
        self.sizes, self._point, self._frequency = sizes, profile, ring_frequencies(fwhm)
        fade = np.cos(np.pi / 2 * np.interp(self._frequency * fwhm, _FADE, [0, 1])) ** 2
        self._rings = self._frequency**2 * fade
        self._log_sizes = np.log(fwhm) + _LOG_SIZES
        weight = transform * self._rings
        peak = taper(np.exp(self._log_sizes)[:, None], self._frequency) @ weight / weight.sum()
        dimming = np.maximum.accumulate(-np.log(np.clip(peak, 1e-12, 1.0)))
        self._log_dimming = np.log(dimming + 1e-9 * np.exp(_LOG_SIZES))

    def dimming(self, deviate: Array | float, is_outlier: Array | bool = False) -> Array:
        """A source that ``is_outlier`` has shown that the sizes do not hold for it."""
        return self._at(np.log(self.sizes.median) + self._scatter(is_outlier) * deviate)

    def _scatter(self, is_outlier: Array | bool) -> Array:
        scatter = max(self.sizes.scatter, 1e-6)
        return np.where(is_outlier, max(scatter, _ANY_SCATTER), scatter)

    def of_size(self, fwhm: Array) -> Array:
        return self._at(np.log(np.maximum(fwhm, 1e-30), dtype=float))

    def _at(self, log_size: Array) -> Array:
        """Eq. M24."""
        position = (log_size - self._log_sizes[0]) / (_LOG_SIZES[1] - _LOG_SIZES[0])
        return np.exp(lookup(self._log_dimming, position))

    def size(self, dimming: Array | float) -> Array:
        log_dimming = np.log(np.maximum(dimming, 1e-300))
        return np.exp(np.interp(log_dimming, self._log_dimming, self._log_sizes))

    def deviate(self, dimming: Array, is_outlier: Array | bool = False) -> Array:
        """The inverse of `dimming`; infinite where no size is so small or so large."""
        found = np.log(self.size(dimming) / self.sizes.median) / self._scatter(is_outlier)
        least, most = np.exp(self._log_dimming[[0, -1]])
        return np.where(dimming <= least, -np.inf, np.where(dimming >= most, np.inf, found))

    @cached_property
    def typical(self) -> float:
        """The median dimming."""
        return float(self.dimming(0.0))

    @cached_property
    def classes(self) -> tuple[Array, Array]:
        """A few dimmings and their shares, which keep the sources' mean peak."""
        if not self.sizes.scatter:
            return np.array([self.typical]), np.ones(1)
        number, peak = 16 * _CLASSES, np.exp(-self.dimming(_even_deviates()))
        mean = np.add.reduceat(peak, np.cumsum(number) - number) / number
        return -np.log(mean), number / number.sum()

    def shares(self, dimmings: Array) -> Array:
        """The part of the sources that each of these stands for, between its neighbours."""
        own = self.dimming(_even_deviates())
        return np.array([np.interp(own, dimmings, one).mean() for one in np.eye(len(dimmings))])

    def profile(self, dimming: float) -> Profile:
        """That of one source, with a peak of 1."""
        if not dimming:
            return self._point
        bessel, transform = self._round
        response = bessel @ (transform * self._rings * taper(self.size(dimming), self._frequency))
        return Profile(self._point.radius, response / response[0])

    @cached_property
    def mean_profile(self) -> Profile:
        """The mean response to a source of unit total flux."""
        each = zip(*self.classes, strict=True)
        response = sum(share * np.exp(-u) * self.profile(u).response for u, share in each)
        return Profile(self._point.radius, np.asarray(response))

    @cached_property
    def _round(self) -> tuple[Array, Array]:
        """J0 ``[radius, frequency]``, and the transform of the beam's round profile."""
        from scipy.special import j0

        radius = self._point.radius
        bessel = j0(2 * np.pi * np.outer(radius, self._frequency))
        fade = np.cos(np.pi / 2 * np.interp(radius / radius[-1], [0.75, 1], [0, 1])) ** 2
        # Euler and Maclaurin's term at the centre, without which every frequency gains a little.
        area = np.append(radius[1] / 12, radius[1:])
        return bessel, (self._point.response * area * fade) @ bessel
