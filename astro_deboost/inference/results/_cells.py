"""The posterior's mass in the cells of a grid that the user chose, and draws from it."""

from collections.abc import Callable, Iterator

import numpy as np

from astro_deboost._support._arrays import (
    IMPOSSIBLE,
    Array,
    cell_edges,
    even_points,
    safe_log,
    split_position,
)
from astro_deboost._support._parallel import batches
from astro_deboost.inference.solvers._density import along
from astro_deboost.inference.solvers._grid import GridSolution, evaluate
from astro_deboost.inference.solvers._model import Model
from astro_deboost.inference.solvers._panels import Panels
from astro_deboost.inference.solvers._posterior import Posterior, Solution, posteriors
from astro_deboost.inference.solvers._sampler import SampledSolution

from ._smoothing import smooth_cells
from ._summary import usable_sources

VALUES_AT_ONCE = 2**19  # of the result, unless one source has more
_EFFORT, _ONE_INDEX_EFFORT = 2, 3  # A density shows steps that a percentile does not.
_MOST_LOG_SHARE = 300.0  # against overflow, where the solver's own grid missed the mode
_HISTOGRAM_DRAWS = 2**15


def for_each_source(
    model: Model,
    flux: Array,
    noise: Array,
    shape: tuple[int, ...],
    describe: Callable[[Array, Posterior], Array],
    effort: int | None = None,
) -> Array:
    """Gather ``describe(rows, posterior)``, of this shape a source, with NaN for unusable rows."""
    usable, sources, _ = usable_sources(model, flux, noise)
    result = np.full((len(flux), *shape), np.nan)
    effort = effort or (_ONE_INDEX_EFFORT if model.variables == 1 else _EFFORT)
    at_most = max(VALUES_AT_ONCE // max(int(np.prod(shape)), 1), 1)
    for rows, posterior in posteriors(model, sources, effort, at_most):
        values = describe(usable[rows], posterior)
        values[posterior.log_evidence < IMPOSSIBLE] = np.nan
        result[usable[rows]] = values
    return result


def cube(model: Model, flux: Array, noise: Array, flux_grid: Array, alpha_grid: Array) -> Array:
    """Cell averages ``[source, band, S_max, alpha]``, with no last axis if there is no index."""
    edges, index_edges = cell_edges(flux_grid), cell_edges(alpha_grid)
    log_edges, bands = safe_log(np.maximum(edges, 0.0)), len(model.bands)
    zero = _cell_of_zero(edges)

    def one_band(rows: Array, posterior: Posterior) -> Array:
        below = posterior.flux_marginal(0).below(log_edges) * (edges > 0)
        return (np.diff(below) / np.diff(edges))[:, None]

    def several_bands(rows: Array, posterior: Posterior) -> Array:
        mass = np.zeros((len(rows), bands, len(flux_grid), len(alpha_grid)))
        for band in range(bands):
            index = min(band, model.indices - 1)
            for solution, row, share in _shares(posterior):
                cells = _flux_and_index(solution, row, band, index, log_edges, index_edges)
                mass[row, band] += share * cells
            indices = np.diff(posterior.index_marginal(index).below(index_edges))
            mass[:, band] += posterior.empty[:, None, None] * zero[:, None] * indices[:, None]
        return mass / np.outer(np.diff(edges), np.diff(index_edges))

    if not model.indices:
        return for_each_source(model, flux, noise, (1, len(flux_grid)), one_band)
    shape = (bands, len(flux_grid), len(alpha_grid))
    return for_each_source(model, flux, noise, shape, several_bands)


def flux_pair(
    model: Model, flux: Array, noise: Array, pair: tuple[int, int], grids: tuple[Array, Array]
) -> Array:
    """Cell averages ``[source, first flux, second flux]``. Summing mass is eq. 18's Jacobian."""
    edges = [cell_edges(grid) for grid in grids]
    log_edges = [safe_log(np.maximum(values, 0.0)) for values in edges]
    shape = (len(grids[0]), len(grids[1]))

    def describe(rows: Array, posterior: Posterior) -> Array:
        mass = posterior.empty[:, None, None] * np.outer(*map(_cell_of_zero, edges))
        for solution, row, share in _shares(posterior):
            mass[row] += share * _two_fluxes(solution, row, pair, log_edges)
        return mass / np.outer(np.diff(edges[0]), np.diff(edges[1]))

    return for_each_source(model, flux, noise, shape, describe)


def draws(model: Model, flux: Array, noise: Array, uniform: Array) -> Array:
    """``[source, :, draw]``: each band's flux, each index, then the population's number."""

    def describe(rows: Array, posterior: Posterior) -> Array:
        fluxes, indices, population = posterior.draw(uniform[:, rows])
        return np.concatenate([fluxes, indices, population[:, None]], axis=1)

    shape = (len(model.bands) + model.indices + 1, uniform.shape[2])
    return for_each_source(
        model, flux, noise, shape, describe, 1 if model.variables > 1 else _EFFORT
    )


def _shares(posterior: Posterior) -> Iterator[tuple[Solution, int, float]]:
    """Each population and source that matter, and the chance that it is a source of that kind."""
    for row, k in np.argwhere(posterior.share > 1e-9).tolist():
        yield posterior.solutions[k], row, posterior.share[row, k] * (1 - posterior.empty[row])


def _cell_of_zero(edges: Array) -> Array:
    return ((edges[:-1] <= 0) & (edges[1:] > 0)).astype(float)


def _flux_and_index(
    solution: Solution, row: int, band: int, index: int, log_edges: Array, index_edges: Array
) -> Array:
    lever = solution.density.lever(band)
    if isinstance(solution, GridSolution):
        return _integrate(solution, row, 1, index_edges, (1.0, lever[0]), log_edges).T
    log_flux, alpha, weight = _points(solution, row)
    values = along(log_flux, lever, alpha), alpha[solution.density.component.variable(index)]
    return smooth_cells(values, weight, (log_edges, index_edges))


def _two_fluxes(solution: Solution, row: int, pair: tuple[int, int], edges: list[Array]) -> Array:
    density = solution.density
    if isinstance(solution, GridSolution) and density.pivot in pair:
        outer = pair.index(density.pivot)
        slopes = (1.0, density.lever(pair[1 - outer])[0])
        cells = _integrate(solution, row, 0, edges[outer], slopes, edges[1 - outer])
        return cells.T if outer else cells
    log_flux, alpha, weight = _points(solution, row)
    first, second = (along(log_flux, density.lever(band), alpha) for band in pair)
    return smooth_cells((first, second), weight, (edges[0], edges[1]))


def _points(solution: Solution, row: int) -> tuple[Array, list[Array], Array]:
    if isinstance(solution, SampledSolution):
        return solution.spread_out(row)
    log_flux, alpha = solution.take(row).draw(even_points(_HISTOGRAM_DRAWS, 2)[:, None])
    return log_flux[0], [alpha[0][0]], np.full(_HISTOGRAM_DRAWS, 1 / _HISTOGRAM_DRAWS)


def _integrate(
    solution: GridSolution,
    row: int,
    outer: int,
    outer_edges: Array,
    slopes: tuple[float, float],
    edges: Array,
) -> Array:
    """Mass in the cells of one axis (0 is ln S_max, 1 alpha) and of slopes . (ln S_max, alpha).

    At each node of the outer axis, the other's distribution function is read at the edges.
    """
    solution = solution.take(row)
    assert solution.index is not None
    axes = [solution.flux, solution.index]
    own, inner = axes[outer].edges[0], axes[1 - outer]
    along_outer, along_inner = slopes[outer], slopes[1 - outer]

    cuts = [own, outer_edges]
    marginal = (
        solution.flux_marginal(solution.density.pivot) if outer else solution.index_marginal(0)
    )
    low, middle, high = marginal.quantiles(np.array([0.16, 0.5, 0.84]))[0]
    if abs(along_inner) * (high - low) < 2 * abs(along_outer) * np.median(np.diff(own)):
        # A thin ridge crosses a whole cell between two nodes, so add the crossings.
        cuts.append((edges - along_inner * middle) / along_outer)
    cut = np.unique(np.clip(np.concatenate(cuts), own[0], own[-1]))

    # In parts, since the crossings make as many nodes as there are edges.
    result, total = np.zeros((len(outer_edges) - 1, len(edges) - 1)), 0.0
    nodes_a_part = VALUES_AT_ONCE // (len(edges) + 2 * inner.nodes.size)
    for part in batches(len(cut) - 1, nodes_a_part // 2 + 1):
        axes[outer] = Panels(cut[None, part.start : part.stop + 1])
        nodes = axes[outer].nodes[0]
        heights = evaluate(solution.density, [(a.nodes, a.weights) for a in axes])
        mass = heights.relative[0] * axes[0].weights.T * axes[1].weights
        mass /= max(mass.sum(), 1e-300)
        share = np.exp(min(heights.log_total[0] - solution.log_evidence[0], _MOST_LOG_SHARE))
        points = (edges - along_outer * nodes[:, None]) / along_inner
        cells = _mass_between(inner, mass.T if outer else mass, points)
        summed = np.vstack([np.zeros(cells.shape[1]), np.cumsum(cells, axis=0)])
        ends = np.searchsorted(nodes, outer_edges)
        reached = np.flatnonzero(np.diff(ends))
        result[reached] += share * (summed[ends[reached + 1]] - summed[ends[reached]])
        total += share
    result /= max(total, 1e-300)
    return result


def _mass_between(axis: Panels, mass: Array, points: Array) -> Array:
    """For each row of ``mass``, on the axis's nodes, what lies between that row's points."""
    given = Panels(np.broadcast_to(axis.edges, (len(mass), axis.edges.shape[1]))).marginal(mass)
    size = given.edges.shape[1]
    cell, fraction = split_position(np.interp(points, given.edges[0], np.arange(size)), size)
    cell += size * np.arange(len(mass))[:, None]
    below = (1 - fraction) * given.cdf.take(cell) + fraction * given.cdf.take(cell + 1)
    return np.abs(np.diff(below)) * mass.sum(axis=1, keepdims=True)
