"""The prior's sources in narrow cells of one band's flux, each with a sample of their spectra."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, log_sum_exp, running_sum, search_rows
from astro_deboost._support._cache import Cache
from astro_deboost.inference.sky._counts import CountsTable, even_grid
from astro_deboost.inference.sky._prior import Component, flux_ratios

_STEP = 0.2
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Colours:
    """``ratio[band, spectrum]`` is a band's flux over that in the band of the cells."""

    log_edges: Array
    flux: Array  # the mean in each cell
    number: Array  # in each cell and square arcsecond
    ratio: Array
    log_share: Array  # [cell, spectrum], adding up to 1 in each cell
    population: Array  # of each spectrum
    _drawn: Cache[bytes, Array] = field(default_factory=Cache, repr=False)

    @classmethod
    def of(cls, components: Sequence[Component], band: int, counts: CountsTable) -> "Colours":
        edges = even_grid(counts.low, counts.high, _STEP)
        number = np.maximum(-np.diff(counts.number_above(edges)), 1e-300)
        flux = np.diff(counts.moment_below(1, edges)) / number
        flux = np.clip(flux, np.exp(edges[:-1] + 1e-6), np.exp(edges[1:] - 1e-6))
        ratio, log_number = flux_ratios(components, band, np.log(flux))
        log_number -= log_number.max(axis=1, keepdims=True)
        sizes = [len(component.index.quadrature[1]) for component in components]
        population = np.repeat(np.arange(len(sizes)), sizes)
        log_share = log_number - log_sum_exp(log_number)[:, None]
        return cls(edges, flux, number, ratio, log_share, population)

    def cell(self, log_flux: Array) -> Array:
        position = (log_flux - self.log_edges[0]) / (self.log_edges[1] - self.log_edges[0])
        return np.clip(position, 0, len(self.flux) - 1).astype(np.intp)

    def drawn(self, uniform: Array) -> Array:
        """``[band, cell, draw]``: the ratios that these uniform numbers fall on, in each cell."""

        def draw(_: bytes) -> Array:
            return self.ratio[:, choose(np.exp(self.log_share), uniform)].copy()

        return self._drawn.get(uniform.tobytes(), draw)

    @cached_property
    def log_ratio_moments(self) -> Array:
        """``[population, cell, :, :]``: the shares, times the products of (1, ln ratio)."""
        values = np.vstack([np.ones(len(self.population)), np.log(self.ratio)])
        products = (values[:, None] * values).reshape(len(values) ** 2, -1)
        members = self.population == np.unique(self.population)[:, None]
        sums = [np.exp(self.log_share[:, own]) @ products[:, own].T for own in members]
        return np.reshape(sums, (len(members), -1, len(values), len(values)))

    def sample(self, size: int) -> tuple[Array, Array]:
        """Ratios ``[band, cell, size]`` and their shares, with extreme spectra well sampled."""
        share = np.exp(self.log_share)
        squares = self.ratio**2
        favour = np.einsum("cb,bs->cs", 1 / np.einsum("cs,bs->cb", share, squares), squares)
        phase = np.arange(len(share))[:, None] * _GOLDEN % 1
        chosen = choose(share * favour, (np.arange(size) + phase) / size)
        weight = 1 / np.take_along_axis(favour, chosen, 1)
        return self.ratio[:, chosen], weight / weight.sum(axis=1, keepdims=True)


def choose(weight: Array, uniform: Array) -> Array:
    """For each row of weights, the entries that these uniform numbers fall in."""
    cumulative = running_sum(weight)
    return search_rows(cumulative, uniform * cumulative[:, -1:]) % cumulative.shape[1]
