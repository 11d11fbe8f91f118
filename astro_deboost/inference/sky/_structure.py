"""How sources differ from points at random places. Angles are in arcsec."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array

SEPARATIONS = np.geomspace(1e-3, 180 * 3600.0, 1015)


@dataclass(frozen=True, eq=False)
class Clustering:
    """A lognormal density of sources, whose w(theta) is ``excess`` at the `SEPARATIONS`."""

    excess: Array

    def __call__(self, separation: Array | float) -> Array:
        log_separation = np.log(np.maximum(separation, SEPARATIONS[0]))
        return np.interp(log_separation, np.log(SEPARATIONS), self.excess)


@dataclass(frozen=True)
class Sizes:
    """Round Gaussian sources, with this median FWHM and this rms of its logarithm."""

    median: float
    scatter: float

    def at(self, deviate: Array) -> Array:
        """The FWHM that is this many standard deviations above the median."""
        return self.median * np.exp(self.scatter * deviate)

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        return self.at(rng.standard_normal(number))

    def mean_taper(self, frequency: Array, power: int = 1) -> Array:
        """The mean over the sizes of a power of `taper`."""
        deviate = np.linspace(-5.0, 5.0, 61)
        weight = np.exp(-(deviate**2) / 2)
        return taper(self.at(deviate), frequency[..., None]) ** power @ (weight / weight.sum())


def taper(fwhm: Array | float, frequency: Array) -> Array:
    """The transform of a Gaussian source of unit flux, at this many cycles per arcsec."""
    return np.exp(-np.minimum((np.pi * fwhm * frequency) ** 2 / (4 * np.log(2)), 200.0))


@dataclass(frozen=True)
class Structure:
    """It is the same for every flux, population and band."""

    clustering: Clustering | None = None
    sizes: Sizes | None = None


POINTS = Structure()
