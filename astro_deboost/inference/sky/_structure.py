"""How sources differ from points at random places. Angles are in arcsec."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre, normal_nodes, running_sum

SEPARATIONS = np.geomspace(1e-3, 180 * 3600.0, 1015)
_LOG_SEPARATIONS = np.log(SEPARATIONS)
_NEAR_CELLS, _CELL_STEPS = 4, 32  # within so many cells, w is averaged over pairs of places


@dataclass(frozen=True, eq=False)
class Clustering:
    """A lognormal density of sources, whose w(theta) is ``excess`` at the `SEPARATIONS`."""

    excess: Array

    def __call__(self, separation: Array | float) -> Array:
        log_separation = np.log(np.maximum(separation, SEPARATIONS[0]))
        return np.interp(log_separation, _LOG_SEPARATIONS, self.excess)

    def between_rings(self, edges: Array, harmonics: int = 1) -> Array:
        """``[m, ring, ring]``: the mean of w cos(m phi) over pairs of points, phi apart."""
        radius, share = _in_rings(edges)
        root, weight = gauss_legendre(14)
        angle, weight = np.pi * root**3, 3 * root**2 * weight  # crowded where w is steep
        a, b = radius[:, None, :, None, None], radius[:, None, :, None]
        apart = np.sqrt((a - b) ** 2 + 4 * a * b * np.sin(angle / 2) ** 2)
        # No quadrature follows w to zero separation, so its cusp is cut off and added back whole.
        cusp = np.diff(edges) / 4
        excess = self(np.maximum(apart, np.minimum.outer(cusp, cusp)[..., None, None, None]))
        cosines = weight * np.cos(np.outer(np.arange(harmonics), angle))
        mean = np.einsum("ijp,mp->mij", np.einsum("ijabp,a,b->ijp", excess, share, share), cosines)
        within = running_sum(np.diff(SEPARATIONS**2) * (self.excess[1:] + self.excess[:-1]) / 2)
        cut_off = np.interp(cusp**2, SEPARATIONS**2, within) - cusp**2 * self(cusp)
        return mean + np.diag(cut_off / np.diff(edges**2))

    def between_cells(self, down: Array, across: Array | float, cell: tuple[float, float]) -> Array:
        """The mean w of two cells of this height and width, so many rows and columns apart."""
        (height, width), lags = cell, np.array(np.broadcast_arrays(down, across))
        excess = self(np.hypot(height * lags[0], width * lags[1]))
        is_near = np.hypot(*lags) <= _NEAR_CELLS
        near, which = np.unique(np.abs(lags[:, is_near]), axis=1, return_inverse=True)
        within = (np.arange(-_CELL_STEPS, _CELL_STEPS) + 0.5) / _CELL_STEPS
        y, x = near[..., None] + within
        pairs = self(np.hypot(height * y[:, :, None], width * x[:, None]))
        weight = (1 - abs(within)) / _CELL_STEPS
        excess[is_near] = (pairs @ weight @ weight)[which.ravel()]
        return excess

    def power(self, frequency: Array) -> Array:
        """The transform of w at these cycles per arcsec, in square arcsec."""
        from scipy.special import j0

        root, weight = gauss_legendre(200)
        phase, wavenumber = 80 * root**2, 2 * np.pi * frequency[:, None]
        # The window, some three waves wide, makes the integral converge.
        kernel = 160 * root * weight * phase * j0(phase) * np.exp(-((phase / 20) ** 2))
        return np.maximum(2 * np.pi * (self(phase / wavenumber) / wavenumber**2) @ kernel, 0.0)

    def in_disc(self, area: float) -> float:
        """The mean w of pairs of points in a disc."""
        edges = np.sqrt(np.linspace(0, area / np.pi, 17))
        return float(self.between_rings(edges).mean())


def _in_rings(edges: Array) -> tuple[Array, Array]:
    """Radii ``[ring, point]`` and their weights, for a mean over each ring's area."""
    nodes, weights = gauss_legendre(3)
    return np.sqrt(edges[:-1, None] ** 2 + np.diff(edges**2)[:, None] * nodes), weights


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


def power_left(sizes: Sizes | None, kx: Array, ky: Array) -> Array | float:
    """The mean square of `taper`: the sources' power at these frequencies, over that of points."""
    return 1.0 if sizes is None else np.interp(np.hypot(kx, ky), *_power_table(sizes))


@lru_cache(16)
def _power_table(sizes: Sizes) -> tuple[Array, Array]:
    (deviate, share), nodes = normal_nodes(5.0, 61), np.geomspace(1e-4, 1e3, 600) / sizes.median
    return nodes, taper(sizes.at(deviate), nodes[:, None]) ** 2 @ share


def taper(fwhm: Array | float, frequency: Array) -> Array:
    """The transform of a Gaussian source of unit flux, at this many cycles per arcsec."""
    return np.exp(-np.minimum((np.pi * fwhm * frequency) ** 2 / (4 * np.log(2)), 200.0))


@dataclass(frozen=True)
class Structure:
    """It is the same for every flux, population and band."""

    clustering: Clustering | None = None
    sizes: Sizes | None = None


POINTS = Structure()
