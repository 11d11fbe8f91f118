"""Populations of sources: counts at a reference frequency, and a prior on the indices.

A spectrum is ln S_band = ln S_0 + lever[band] . alpha, which is eq. 16 for any number of indices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, log_sum_exp

from ._counts import CountsTable, even_grid
from ._index import IndexPrior

# S_max is hardly ever fainter than the flux with this many brighter sources in its element.
CROWDED = 30.0
NO_SOURCE = -200.0  # ln S_max of an empty element


@dataclass(frozen=True)
class Component:
    """One population. ``lever`` is that of the frequency at which ``counts`` hold."""

    counts: CountsTable
    index: IndexPrior
    lever: Array

    def log_density(self, log_flux: Array, alpha: Sequence[Array]) -> Array:
        """ln of the sources per square arcsecond, per ln reference flux and per unit of alpha."""
        return self.counts.log_dnds(log_flux) + log_flux + self.index.log_density(alpha, log_flux)

    def flux_range(self, lever: Array, indices: Array) -> tuple[float, float]:
        """ln of the least and greatest flux in a band, for ``indices[2, :]`` at their extremes."""
        ratios = indices * (lever - self.lever)
        return self.counts.low + ratios.min(0).sum(), self.counts.high + ratios.max(0).sum()

    def counts_at(self, lever: Array) -> CountsTable:
        """The counts in another band."""
        if np.allclose(lever, self.lever, rtol=0, atol=1e-12):
            return self.counts
        low, high = self.flux_range(lever, self.index.bulk)
        grid = even_grid(low, high, 0.02)
        return CountsTable(low, high, log_sum_exp(self.spread(lever, grid)) - grid)

    def spread(self, lever: Array, log_flux: Array) -> Array:
        """ln of the sources per ln flux in a band, at each quadrature node of the indices."""
        alpha, log_weight = self.index.quadrature
        reference = log_flux[:, None] - (lever - self.lever) @ alpha
        return self.log_density(reference, list(alpha)) + log_weight


def log_none_brighter(counts: CountsTable, area: float, log_flux: Array) -> Array:
    """Eqs. 3 to 5: ln of the chance that a resolution element holds no brighter source."""
    return -area * counts.number_above(log_flux)


def flux_correlation(
    components: Sequence[Component], levers: Array, band: int, log_cut: Array
) -> Array:
    """``[cut, band, band]``: how alike the bands' fluxes are, for sources below cuts in one."""
    products = np.zeros((len(log_cut), len(levers), len(levers)))
    for component in components:
        ratio = np.exp((levers - levers[band]) @ component.index.quadrature[0])
        weight = np.exp(component.spread(levers[band], log_cut) + 2 * log_cut[:, None])
        products += np.einsum("fq,aq,bq->fab", weight, ratio, ratio, optimize=True)
    products = np.cumsum(products, axis=0)
    rms = np.sqrt(np.einsum("faa->fa", products)) + 1e-150
    return products / rms[:, :, None] / rms[:, None, :]
