"""Draws the sources of one tile, and lays their fluxes on its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, Rows
from astro_deboost.inference.sky._counts import even_grid
from astro_deboost.inference.sky._prior import Component

# Sources in each resolution element that are drawn one by one; fainter ones are a Gaussian field.
_DRAWN_PER_ELEMENT = 12.0
# Only this many, the brightest, are placed between pixel centres, which costs 36 times more.
_OFF_CENTRE_PER_ELEMENT = 0.5
_STENCIL = np.arange(-2, 4)


@dataclass(frozen=True)
class MockSources(Rows):
    x: Array
    y: Array
    flux: Array  # [source, band]
    alpha: Array  # [source, index]
    population: Array
    size: Array  # the intrinsic FWHM in arcsec


class SourceDrawer:
    """The populations of a sky whose resolution element is ``element`` square arcseconds."""

    def __init__(self, components: Sequence[Component], levers: Array, element: float) -> None:
        self._components, self._indices, self._element = components, levers.shape[1], element
        # Campbell's moments for each square arcsecond: of the undrawn sources, and of all.
        self.faint_mean, self.mean = np.zeros(len(levers)), np.zeros(len(levers))
        self.faint_covariance = np.zeros((len(levers), len(levers)))
        self.densities = []  # of the sources of each population that are drawn
        for component in components:
            counts = component.counts
            number = float(counts.number_above(np.array(counts.low)))
            self.densities.append(min(number, _DRAWN_PER_ELEMENT / element))
            floor = float(counts.log_flux_at(_DRAWN_PER_ELEMENT / element))
            mean, covariance = self._moments(component, counts.low, floor)
            self.faint_mean += mean
            self.faint_covariance += covariance
            self.mean += mean + self._moments(component, floor, counts.high)[0]

    def draw(
        self,
        shape: tuple[int, int],
        pixel: float,
        off_centre: bool,
        rng: np.random.Generator,
        crowding: Array | None = None,
    ) -> MockSources:
        """``crowding`` is each pixel's density of sources over the mean, if they are clustered."""
        area, parts = (shape[0] * shape[1] if crowding is None else crowding.sum()) * pixel**2, []
        for number, component in enumerate(self._components):
            counts, density = component.counts, self.densities[number]
            size = rng.poisson(density * area)
            # Sorted uniform numbers, brightest first, from their exponential spacings.
            rank = np.cumsum(rng.standard_exponential(size + 1))
            above = rank[:-1] * (density / rank[-1])
            log_flux = counts.log_flux_at(above)
            uniform = np.maximum(rng.random((component.index.size, size)), 1e-16)
            alpha = component.index.draw(uniform, log_flux)
            flux = np.exp(log_flux + (component.levers - component.lever) @ alpha)
            x, y = (axis.astype(float) for axis in _pixels(shape, size, crowding, rng))
            bright = np.searchsorted(above, off_centre * _OFF_CENTRE_PER_ELEMENT / self._element)
            x[:bright] += rng.random(bright) - 0.5
            y[:bright] += rng.random(bright) - 0.5
            alpha = alpha[[component.variable(pair) for pair in range(self._indices)]]
            population, fwhm = np.full(size, number, np.int16), np.zeros(size, np.float32)
            parts.append(MockSources(x, y, flux.T, alpha.T, population, fwhm))
        return MockSources.joined(parts)

    def _moments(self, component: Component, low: float, high: float) -> tuple[Array, Array]:
        edges = even_grid(low, high, 0.05)
        alpha, log_weight = component.index.quadrature
        middle = (edges[1:] + edges[:-1])[:, None] / 2
        weight = np.exp(component.index.log_density(list(alpha), middle) + log_weight + 0 * middle)
        weight /= weight.sum(axis=1, keepdims=True)
        ratio = np.exp((component.levers - component.lever) @ alpha)
        first, second = (np.diff(component.counts.moment_below(k, edges)) @ weight for k in (1, 2))
        return ratio @ first, (ratio * second) @ ratio.T


def _pixels(
    shape: tuple[int, int], size: int, crowding: Array | None, rng: np.random.Generator
) -> list[Array]:
    """A column and a row for each source."""
    if crowding is None:
        return [rng.integers(0, side, size) for side in shape[::-1]]
    # Sorted numbers are found much faster.
    below = np.cumsum(crowding)
    chosen = rng.permutation(np.searchsorted(below, np.sort(rng.random(size)) * below[-1]))
    return [chosen % shape[1], chosen // shape[1]]


def deposit(sources: MockSources, shape: tuple[int, int]) -> Array:
    """The flux in each pixel, ``[band, y, x]``, before the beam.

    A source between pixel centres is spread with Lagrange weights, which shift a smooth beam.
    """
    column, row = np.floor(sources.x), np.floor(sources.y)
    between = np.flatnonzero((column != sources.x) | (row != sources.y))
    pixel = (row * shape[1] + column).astype(np.intp)
    pixel[between] = shape[0] * shape[1]  # set aside, in a bin past the end

    across, down = lagrange(sources.x[between] % 1), lagrange(sources.y[between] % 1)
    columns = (column[between].astype(np.intp) + _STENCIL[:, None]) % shape[1]
    rows = (row[between].astype(np.intp) + _STENCIL[:, None]) % shape[0]
    spread = (rows[:, None] * shape[1] + columns).ravel()
    sky = np.empty((sources.flux.shape[1], shape[0] * shape[1]))
    for band, flux in enumerate(sources.flux.T):
        sky[band] = np.bincount(pixel, flux, sky.shape[1] + 1)[:-1]
        np.add.at(sky[band], spread, (down[:, None] * across * flux[between]).ravel())
    return sky.reshape(-1, *shape)


def response_at_nearest_pixel(kernel: Array, place: Array) -> Array:
    """What a map shows of unit sources at ``place[2, source]``, as `deposit` lays them."""
    across, down = map(lagrange, place % 1)
    x, y = (np.rint(place) - np.floor(place)).astype(np.intp)[:, None] - _STENCIL[:, None]
    shown = kernel[y[:, None] % kernel.shape[0], x % kernel.shape[1]]
    return (down[:, None] * across * shown).sum(axis=(0, 1))


def lagrange(fraction: Array, nodes: Array = _STENCIL) -> Array:
    weights = np.ones((len(nodes), len(fraction)))
    for weight, node in zip(weights, nodes, strict=True):
        for other in nodes[node != nodes]:
            weight *= (fraction - other) / (node - other)
    return weights
