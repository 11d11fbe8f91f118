"""Populations of sources: counts at a reference frequency, and a prior on the indices.

A spectrum is ln S_band = ln S_0 + lever[band] . alpha, which is eq. 16 for any number of indices.
After the indices, alpha holds any further variables that a spectrum needs (eqs. M31 and M32).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from astro_deboost._support._arrays import Array, log_sum_exp

from ._counts import CountsTable, even_grid
from ._index import IndexPrior
from ._structure import Clustering

# S_max is hardly ever fainter than the flux with this many brighter sources in its element.
CROWDED = 30.0
NO_SOURCE = -200.0  # ln S_max of an empty element


@dataclass(frozen=True)
class Component:
    """One population. ``lever`` is that of the flux which ``counts`` describe."""

    counts: CountsTable
    index: IndexPrior
    lever: Array
    levers: Array  # [band, variable]
    indices: int  # how many of the variables are spectral indices

    @classmethod
    def of_one_band(cls, counts: CountsTable) -> "Component":
        return cls(counts, IndexPrior(), np.zeros(0), np.zeros((1, 0)), 0)

    def variable(self, pair: int) -> int:
        """Which variable is the index of a pair of bands. A power law has one for all."""
        return min(pair, self.indices - 1)

    def log_density(self, log_flux: Array, alpha: Sequence[Array]) -> Array:
        """ln of the sources per square arcsecond, per ln reference flux and per unit of alpha."""
        return self.counts.log_dnds(log_flux) + log_flux + self.index.log_density(alpha, log_flux)

    def flux_range(self, band: int) -> tuple[float, float]:
        """ln of the least and greatest flux in a band."""
        least, greatest = self.index.span(self.levers[band] - self.lever)
        return self.counts.low + least, self.counts.high + greatest

    def counts_at(self, band: int) -> CountsTable:
        """The counts in a band."""
        if np.allclose(self.levers[band], self.lever, rtol=0, atol=1e-12):
            return self.counts
        low, high = self.flux_range(band)
        grid = even_grid(low, high, 0.02)
        return CountsTable(low, high, log_sum_exp(self.spread(band, grid)) - grid)

    def spread(self, band: int, log_flux: Array) -> Array:
        """ln of the sources per ln flux in a band, at each quadrature node of the indices."""
        alpha, log_weight = self.index.quadrature
        reference = log_flux[:, None] - (self.levers[band] - self.lever) @ alpha
        return self.log_density(reference, list(alpha)) + log_weight


def log_none_brighter(counts: CountsTable, area: float, log_flux: Array) -> Array:
    """Eqs. 3 to 5: ln of the chance that a resolution element holds no brighter source."""
    brighter, clustering = area * counts.number_above(log_flux), counts.structure.clustering
    if clustering is None:
        return -brighter
    return -brighter * np.interp(np.log1p(brighter), *_crowding(clustering, area))


@lru_cache(32)
def _crowding(clustering: Clustering, area: float) -> tuple[Array, Array]:
    """Eq. M22 over eq. 3's exponent, against ln(1 + that): a source is likely to be in a clump."""
    variance = np.log1p(max(clustering.in_disc(area), 0.0))
    deviate, grid = np.linspace(-12, 8, 201), np.linspace(1e-4, 12, 241)
    density = np.exp(np.sqrt(variance) * deviate + variance / 2)
    brighter, log_chance = np.expm1(grid), -(deviate**2) / 2
    log_none = log_sum_exp(log_chance - brighter[:, None] * density) - log_sum_exp(log_chance)
    return grid, -log_none / brighter


def flux_ratios(components: Sequence[Component], band: int, log_flux: Array) -> tuple[Array, Array]:
    """Typical spectra ``[band, node]`` over their flux in one band, and ln of their numbers.

    The numbers are ``[flux, node]``, per square arcsecond and per ln flux in that band.
    """
    ratios = [np.exp((c.levers - c.levers[band]) @ c.index.quadrature[0]) for c in components]
    return np.hstack(ratios), np.hstack([c.spread(band, log_flux) for c in components])


def flux_correlation(components: Sequence[Component], band: int, log_cut: Array) -> Array:
    """``[cut, band, band]``: how alike the bands' fluxes are, for sources below cuts in one."""
    ratio, log_number = flux_ratios(components, band, log_cut)
    weight = np.exp(log_number + 2 * log_cut[:, None])
    products = np.einsum("fq,aq,bq->fab", weight, ratio, ratio, optimize=True)
    products = np.cumsum(products, axis=0)
    rms = np.sqrt(np.einsum("faa->fa", products)) + 1e-150
    return products / rms[:, :, None] / rms[:, None, :]
