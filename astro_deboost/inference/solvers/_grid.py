"""The posterior on a grid that adapts to each source, for no index or one."""

from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import (
    IMPOSSIBLE,
    Array,
    Rows,
    interp_rows,
    relative_exp,
    running_sum,
    search_rows,
)
from astro_deboost._support._parallel import cached_batches
from astro_deboost.inference.sky._index import IndexPrior

from ._density import Density
from ._locate import locate
from ._marginal import Marginal
from ._panels import Panels, open_ends, refine, sum_of_axes

_PASSES = 12
_RANK_ERROR = 0.0015
_NEAR_FLUX = np.linspace(-7.0, 7.0, 11)
_NEAR_INDEX = np.linspace(-6.0, 6.0, 7)
_NEAR_PEAK = np.array([-3.0, 0.0, 3.0])


@dataclass(frozen=True)
class Heights(Rows):
    """A density ``relative[source, flux node, index node]`` to its greatest, and its integrals."""

    relative: Array
    log_total: Array
    of_flux: Array  # the normalised density at each node
    of_index: Array


@dataclass(frozen=True)
class GridSolution:
    density: Density
    flux: Panels
    index: Panels | None
    heights: Heights
    converged: Array

    @property
    def log_evidence(self) -> Array:
        return self.heights.log_total

    @property
    def rank_error(self) -> Array:
        """As a sampler's. It matters only to a quantile in the valley between two modes."""
        return np.full(len(self.converged), _RANK_ERROR)

    def take(self, row: int) -> "GridSolution":
        rows = slice(row, row + 1)
        return GridSolution(
            self.density.take(rows),
            self.flux.take(rows),
            self.index and self.index.take(rows),
            self.heights.take(rows),
            self.converged[rows],
        )

    def flux_marginal(self, band: int) -> Marginal:
        if self.index is None or band == self.density.pivot:
            return self.flux.marginal(self.heights.of_flux * self.flux.weights)
        (lever,) = self.density.lever(band)
        return sum_of_axes(self.flux, self.index, lever, self.heights.relative)

    def index_marginal(self, index: int) -> Marginal:
        assert self.index is not None
        return self.index.marginal(self.heights.of_index * self.index.weights)

    def draw(self, uniform: Array) -> tuple[Array, list[Array]]:
        """ln S_max in the pivot band and the indices, from ``uniform[2, source, draw]``."""
        log_flux = self.flux_marginal(self.density.pivot).quantiles(uniform[0])
        if self.index is None:
            return log_flux, []
        halves = self.flux.edges[:, :1] + running_sum(self.flux.weights)
        node = search_rows(halves, log_flux) - np.arange(len(halves))[:, None]
        mass = self.heights.relative * self.index.weights[:, None]
        edges = np.repeat(self.index.edges, mass.shape[1], axis=0)
        given = Panels(edges).marginal(mass.reshape(len(edges), -1))
        # The conditional distributions are laid end to end, so one search serves for all.
        rank = np.arange(mass.shape[1])[:, None]
        levels = (given.cdf.reshape(len(halves), len(rank), -1) + rank).reshape(len(halves), -1)
        target = node % len(rank) + uniform[1]
        return log_flux, [interp_rows(target, levels, given.edges.reshape(levels.shape))]


def solve_on_grid(density: Density, effort: int) -> GridSolution:
    """Integrate, refining each source's axes until they resolve its posterior."""
    centre, covariance = locate(density)
    spread = np.sqrt(np.einsum("nii->ni", covariance))
    axes = [_flux_axis(density, centre[:, :1], spread[:, :1], effort)]
    if density.component.index.size:
        axes.append(_index_axis(density.component.index, centre[:, 1:], spread[:, 1:], effort))
    edges = _first_edges(density, axes)
    rows, converged = np.arange(len(centre)), np.zeros(len(centre), bool)
    before = np.full(len(centre), np.inf)
    panels = whole = [Panels(values) for values in edges]
    found = heights = evaluate(density, [(p.nodes, p.weights) for p in panels])
    for attempt in range(_PASSES):
        checks = [axis.check(rows, p, found) for axis, p in zip(axes, panels, strict=True)]
        excess = np.max([own for own, _ in checks], axis=0)
        converged[rows] = (excess <= 1) | (found.log_total < IMPOSSIBLE)
        # Where moving the panels has stopped helping, only more of them will.
        done = converged[rows] | ((excess < 2) & (excess > 0.9 * before))
        before = excess[~done]
        if done.all() or attempt == _PASSES - 1:
            break
        rows = rows[~done]
        for axis, values, (_, marginal) in zip(axes, edges, checks, strict=True):
            values[rows] = axis.refined_again(rows, Panels(values[rows]), marginal[~done])
        panels, whole = ([Panels(values[which]) for values in edges] for which in (rows, ...))
        found = evaluate(density.take(rows), [(p.nodes, p.weights) for p in panels])
        for name, values in vars(found).items():
            getattr(heights, name)[rows] = values
    return GridSolution(density, whole[0], whole[1] if len(axes) > 1 else None, heights, converged)


def evaluate(density: Density, rules: list[tuple[Array, Array]]) -> Heights:
    """The density on a grid of each axis's nodes and weights."""
    nodes, (flux_weights, *weights) = zip(*rules, strict=True)
    relative = density.log_density(nodes[0][:, :, None], [index[:, None] for index in nodes[1:]])
    top = relative.max(axis=2).max(axis=1)  # quicker than both at once
    for rows in cached_batches(len(top), relative[0].size):
        relative[rows] -= top[rows, None, None]
        relative_exp(relative[rows])
    of_flux, of_index = relative[:, :, 0], np.ones((len(top), 1))
    if weights:
        of_flux = (relative @ weights[0].astype(relative.dtype)[:, :, None])[:, :, 0]
        of_index = (flux_weights.astype(relative.dtype)[:, None] @ relative)[:, 0]
    total = np.maximum(np.vecdot(of_flux, flux_weights), 1e-200)[:, None]
    return Heights(relative, top + np.log(total[:, 0]), of_flux / total, of_index / total)


@dataclass(frozen=True)
class _Axis:
    """How one variable is gridded. ``scale[source]`` is the width of the mode near the data."""

    is_flux: bool
    limits: tuple[float, float]
    scale: Array
    panels: int
    tolerance: float
    pilot: Array
    breaks: Array

    def marginal(self, rows: Array, nodes: Array, heights: Heights) -> Array:
        """The marginal density, per unit of `_natural`."""
        if not self.is_flux:
            return heights.of_index + 1e-200
        return heights.of_flux / (1 + np.exp(nodes) / self.scale[rows, None]) + 1e-200

    def check(self, rows: Array, panels: Panels, heights: Heights) -> tuple[Array, Array]:
        """The mass that the panels could hide, over that allowed, and the `marginal`."""
        marginal = self.marginal(rows, panels.nodes, heights)
        is_open = np.any(open_ends(panels.edges, marginal, self.limits), axis=0)
        hidden = panels.hidden(heights.of_flux if self.is_flux else heights.of_index)
        return np.where(is_open, np.inf, hidden / self.tolerance), marginal

    def refined(self, rows: Array, nodes: Array, marginal: Array) -> Array:
        edges = refine(nodes, np.diff(self._natural(rows, nodes)), marginal, self.panels)
        if not self.breaks.size:
            return edges
        return np.sort(np.hstack([edges, np.clip(self.breaks, edges[:, :1], edges[:, -1:])]))

    def refined_again(self, rows: Array, panels: Panels, marginal: Array) -> Array:
        """`refined`, after moving each open end out by twice the length of the axis."""
        low, high = panels.edges[:, 0], panels.edges[:, -1]
        low_open, high_open = open_ends(panels.edges, marginal, self.limits)
        ends = np.clip(
            [low - 2 * (high - low) * low_open, high + 2 * (high - low) * high_open], *self.limits
        )
        nodes = np.column_stack([ends[0], panels.nodes, ends[1]])
        return self.refined(rows, nodes, np.pad(marginal, ((0, 0), (1, 1)), "edge"))

    def _natural(self, rows: Array, nodes: Array) -> Array:
        """A coordinate in which every mode is about one unit wide."""
        scale = self.scale[rows, None]
        return nodes + np.exp(nodes) / scale if self.is_flux else nodes / scale


def _first_edges(density: Density, axes: list[_Axis]) -> list[Array]:
    """Each axis's panels, from the posterior at the pilot nodes."""
    rough = replace(density, others=density.others and density.others.rough())
    heights = evaluate(rough, [(axis.pilot, np.gradient(axis.pilot, axis=1)) for axis in axes])
    rows = np.arange(len(density.sources))
    return [
        axis.refined(rows, axis.pilot, axis.marginal(rows, axis.pilot, heights)) for axis in axes
    ]


def _flux_axis(density: Density, centre: Array, spread: Array, effort: int) -> _Axis:
    """Pilot nodes in ln S_max: from the faint end up, across the mode, and two beyond it."""
    low, high = density.flux_range()
    faint_nodes, panels, tolerance = (
        (7, 17, 0.04) if density.component.index.size else (20, 44, 0.015)
    )
    flux, width = np.exp(np.clip(centre, low, high)), np.exp(centre) * np.minimum(spread, 1.0)
    floor = flux * np.exp(np.minimum(_NEAR_FLUX, 0) / 3)
    near = np.log(np.maximum(flux + width * _NEAR_FLUX, floor))
    faint = np.linspace(low, np.clip(near[:, 0], low, high), faint_nodes * effort, axis=1)
    beyond = near[:, -1:] + np.log1p(width / flux * [3.0, 30.0])
    pilot = np.sort(np.clip(np.hstack([faint, near, beyond]), low, high))
    breaks = np.array(() if density.reference_lever.any() else density.component.counts.breaks)
    return _Axis(True, (low, high), width[:, 0], panels * effort, tolerance, pilot, breaks)


def _index_axis(prior: IndexPrior, centre: Array, spread: Array, effort: int) -> _Axis:
    """Pilot nodes in alpha: across the prior, and across the mode."""
    (nodes, panels), limits = (6, 9) if prior.is_smooth else (36, 60), tuple(prior.limits[:, 0])
    far = np.tile(np.linspace(prior.bulk[0, 0], prior.bulk[1, 0], nodes * effort), (len(centre), 1))
    if prior.is_library:  # A library's narrow peaks could lie between those nodes.
        peaks = prior.terms.mean + np.sqrt(prior.terms.covariance[:, 0]) * _NEAR_PEAK
        far = np.hstack([far, np.tile(peaks.ravel(), (len(centre), 1))])
    pilot = np.sort(np.clip(np.hstack([far, centre + spread * _NEAR_INDEX]), *limits))
    return _Axis(False, limits, spread[:, 0], panels * effort, 0.08, pilot, np.empty(0))
