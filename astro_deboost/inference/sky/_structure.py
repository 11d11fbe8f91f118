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


@dataclass(frozen=True)
class Structure:
    """It is the same for every flux, population and band."""

    clustering: Clustering | None = None
    sizes: Sizes | None = None


POINTS = Structure()
