"""Grids for the cube that follow the posteriors of a table's sources."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, cell_edges, running_sum
from astro_deboost.inference.solvers._model import Model
from astro_deboost.inference.solvers._posterior import Posterior

from ._cells import for_each_source
from ._summary import usable_rows

# The levels at each half sigma of a normal distribution, out to 4.5 sigma.
_SIGMAS = np.linspace(-4.5, 4.5, 19)
_LEVELS = np.cumsum(np.exp(-0.5 * np.linspace(-6, 6, 2401) ** 2))[300:2101:100] / 501.3257
_ERROR_BAR = np.searchsorted(_SIGMAS, [-1, 1])
_LEAST_CELLS = 2.0  # in a 68 % interval that is resolved. A grid aims for four.
_FINEST = 1 / 30  # of an error bar
_FLUX_NODES, _INDEX_NODES = 200, 96  # the fewest
_MOST_VALUES, _MOST_GROWTH = 2**26, 8.0  # A grid grows to resolve its sources, to a cube of 0.5 GB.
_SOURCES, _SAMPLED_SOURCES = 512, 64  # that are solved to make a grid, besides some that are spread


@dataclass(frozen=True)
class DefaultGrids:
    """Flux nodes for each band, flux nodes for all the bands together, and index nodes."""

    each: list[Array]
    shared: Array
    index: Array
    quantiles: Array  # [source, band or index, level], of the sources that were solved

    def unresolved(self, nodes: dict[int, Array]) -> int:
        """How many of those sources are too narrow for the nodes of some of those quantities."""
        is_narrow = np.zeros(len(self.quantiles), bool)
        for quantity, own in nodes.items():
            low, high = self.quantiles[:, quantity, _ERROR_BAR].T
            first, last = np.interp([low, high], cell_edges(own), np.arange(len(own) + 1))
            is_narrow |= (last - first < _LEAST_CELLS) & (high > low)
        return int(is_narrow.sum())


def default_grids(model: Model, flux: Array, noise: Array) -> DefaultGrids:
    bands, rows = len(model.bands), usable_rows(model, flux, noise)
    flux, noise = flux[rows], noise[rows]
    found = _quantiles(model, flux, noise)
    if not len(found):
        return DefaultGrids(
            [np.array([0.0, 1.0])] * bands, np.array([0.0, 1.0]), np.array([-5.0, 5.0]), found
        )

    # A last, wide cell holds whatever a source that was not looked at has beyond the others.
    top = 2 * max(found[:, :bands].max(), np.nanmax(flux[:, :bands] + 10 * noise), np.nanmax(flux))
    plain, axes = (256, 2) if model.indices else (1024, 1)
    values = len(flux) * bands * plain * _INDEX_NODES ** (axes - 1)
    growth = np.clip((_MOST_VALUES / values) ** (1 / axes), 1.0, _MOST_GROWTH)
    each = [_flux_nodes(found[:, b], top, plain * growth / 2) for b in range(bands)]
    shared = _flux_nodes(found[:, :bands].reshape(-1, len(_LEVELS)), top, plain * growth)
    if not model.indices:
        return DefaultGrids(each, shared, np.zeros(1), found)
    limits = np.hstack(
        [c.index.limits[:, : c.indices] for band in model.bands for c in band.components]
    )
    nodes = _nodes(found[:, bands:].reshape(-1, len(_LEVELS)), _INDEX_NODES, _INDEX_NODES * growth)
    span = nodes[-1] - nodes[0]
    ends = np.clip([nodes[0] - span / 8, nodes[-1] + span / 8], limits.min(), limits.max())
    return DefaultGrids(each, shared, np.union1d(np.clip(nodes, *ends), ends), found)


def _quantiles(model: Model, flux: Array, noise: Array) -> Array:
    """Those of the brightest sources, which are the narrowest, and of some of the others."""
    bands, most = len(model.bands), _SAMPLED_SOURCES if model.variables > 1 else _SOURCES
    rows = np.argsort(-np.nanmax(flux[:, :bands] / noise, axis=1, initial=0), kind="stable")[:most]
    if len(flux) > most:
        rows = np.union1d(rows, _representatives(flux[:, :bands], noise, most // 16))

    def quantiles(_: Array, posterior: Posterior) -> Array:
        fluxes = [np.exp(posterior.flux_marginal(b).quantiles(_LEVELS)) for b in range(bands)]
        indices = [posterior.index_marginal(k).quantiles(_LEVELS) for k in range(model.indices)]
        return np.stack(fluxes + indices, axis=1)

    shape = (bands + model.indices, len(_LEVELS))
    found = for_each_source(model, flux[rows], noise[rows], shape, quantiles, effort=1)
    return found[np.isfinite(found).all(axis=(1, 2))]


def _representatives(flux: Array, noise: Array, each: int) -> Array:
    """Rows spread over each band's flux and noise and over each colour, extremes included."""
    floored, chosen = np.log(np.maximum(flux, noise)), []
    for key in (*floored.T, *np.diff(floored).T, *noise.T):
        known = np.flatnonzero(np.isfinite(key))
        if known.size:
            order = known[np.lexsort((np.nansum(flux[known], axis=1), key[known]))]
            # By value as well as by rank, or the few bright sources would be passed over.
            by_value = np.searchsorted(key[order], np.linspace(key[order[0]], key[order[-1]], each))
            by_rank = np.linspace(0, len(order) - 1, each // 2).astype(int)
            chosen.append(order[np.minimum(np.append(by_value, by_rank), len(order) - 1)])
    return np.unique(np.concatenate(chosen))


def _flux_nodes(quantiles: Array, top: float, most: float) -> Array:
    nodes = _nodes(quantiles, min(_FLUX_NODES, most), most)
    # Close guards keep the wide end cells from taking in the posterior's tails.
    guards = np.clip([2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2]], 0.0, top)
    return np.union1d(nodes, [0.0, *guards, top])


def _nodes(quantiles: Array, fewest: float, most: float) -> Array:
    """Nodes as close at each place as the quantiles of the narrowest row there, if they can be."""
    points = np.unique(quantiles)
    if len(points) < 2:
        return np.array([points[0], points[0] + 1e-6])
    bar = np.diff(quantiles[:, _ERROR_BAR]) / 2
    steps = np.maximum(np.diff(quantiles), np.maximum(_FINEST * bar, 1e-9 * np.ptp(points)))
    steps *= np.maximum(np.abs(_SIGMAS[1:] + _SIGMAS[:-1]) / 2 - 1.5, 1.0)  # A tail needs less.
    step = np.full(len(points) - 1, np.inf)
    for ends, own in zip(np.searchsorted(points, quantiles), steps, strict=True):
        part = step[ends[0] : ends[-1]]
        np.minimum(part, np.repeat(own, np.diff(ends)), out=part)
    rank = running_sum(np.diff(points) / step)
    # A part of the nodes is spread evenly, so that no gap between the sources is left bare.
    scale = max(np.percentile(np.abs(quantiles), 25), 1e-5 * np.ptp(points))
    softened = np.arcsinh(points / scale)
    # The less the grid can follow every source, the less it favours any.
    even = max(0.3, (rank[-1] / most - 1) / 2)
    size = int(np.clip(1.3 * rank[-1], fewest, most))
    rank += even * (rank[-1] + 1) * (softened - softened[0]) / np.ptp(softened)
    return scale * np.sinh(np.unique(np.interp(np.linspace(0, rank[-1], size), rank, softened)))
