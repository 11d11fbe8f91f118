"""Grids for the cube that follow the posteriors of a table's sources."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.solvers._model import Model
from astro_deboost.inference.solvers._posterior import Posterior

from ._cells import for_each_source
from ._summary import usable_rows

# The levels at each half sigma of a normal distribution, out to 4.5 sigma.
_LEVELS = np.cumsum(np.exp(-0.5 * np.linspace(-6, 6, 2401) ** 2))[300:2101:100] / 501.3257
_NODES_PER_SOURCE = 60


def default_grids(model: Model, flux: Array, noise: Array) -> tuple[list[Array], Array, Array]:
    """Flux nodes for each band, flux nodes for all the bands together, and index nodes."""
    bands = len(model.bands)
    rows = usable_rows(model, flux, noise)
    flux, noise = flux[rows], noise[rows]
    rows = _representatives(flux[:, :bands], noise, 4 if model.variables > 1 else 32)

    def quantiles(_: Array, posterior: Posterior) -> Array:
        fluxes = [np.exp(posterior.flux_marginal(b).quantiles(_LEVELS)) for b in range(bands)]
        indices = [posterior.index_marginal(k).quantiles(_LEVELS) for k in range(model.indices)]
        return np.stack(fluxes + indices, axis=1)

    shape = (bands + model.indices, len(_LEVELS))
    found = for_each_source(model, flux[rows], noise[rows], shape, quantiles, effort=1)
    found = found[np.isfinite(found).all(axis=(1, 2))]
    if not len(found):
        return [np.array([0.0, 1.0])] * bands, np.array([0.0, 1.0]), np.array([-5.0, 5.0])

    # A last, wide cell holds whatever a source that was not looked at has beyond the others.
    top = 2 * max(found[:, :bands].max(), np.nanmax(flux[:, :bands] + 10 * noise), np.nanmax(flux))
    most = 256 if model.indices else 1024
    each = [_flux_nodes(found[:, b], top, most // 2) for b in range(bands)]
    shared = _flux_nodes(found[:, :bands].reshape(-1, len(_LEVELS)), top, most)
    if not model.indices:
        return each, shared, np.zeros(1)
    limits = np.hstack(
        [c.index.limits[:, : c.indices] for band in model.bands for c in band.components]
    )
    nodes = _nodes(found[:, bands:].reshape(-1, len(_LEVELS)), 96)
    span = nodes[-1] - nodes[0]
    ends = np.clip([nodes[0] - span / 8, nodes[-1] + span / 8], limits.min(), limits.max())
    return each, shared, np.union1d(np.clip(nodes, *ends), ends)


def _representatives(flux: Array, noise: Array, each: int) -> Array:
    """Rows spread over each band's flux and noise and over each colour, extremes included."""
    if len(flux) <= 4 * each:
        return np.arange(len(flux))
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


def _flux_nodes(quantiles: Array, top: float, most: int) -> Array:
    nodes = _nodes(quantiles, most)
    # Close guards keep the wide end cells from taking in the posterior's tails.
    guards = np.clip([2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2]], 0.0, top)
    return np.union1d(nodes, [0.0, *guards, top])


def _nodes(quantiles: Array, most: int) -> Array:
    """Nodes shared out equally among the rows, each row's evenly between its quantiles."""
    points = np.unique(quantiles)
    if len(points) < 2:
        return np.array([points[0], points[0] + 1e-6])
    rank = sum(np.interp(points, row, np.linspace(0, 1, len(row))) for row in quantiles)
    # A part of the nodes is spread evenly, so that no gap between the sources is left bare.
    scale = max(np.percentile(np.abs(quantiles), 25), 1e-5 * np.ptp(points))
    softened = np.arcsinh(points / scale)
    # The more sources share the grid, the less it can follow any one of them.
    even = max(0.3, 4 * len(quantiles) / most)
    rank = rank + even * len(quantiles) * (softened - softened[0]) / np.ptp(softened)
    size = min(most, max(200, _NODES_PER_SOURCE * len(quantiles)))
    return scale * np.sinh(
        np.unique(np.interp(np.linspace(rank[0], rank[-1], size), rank, softened))
    )
