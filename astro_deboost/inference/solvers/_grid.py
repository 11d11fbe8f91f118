"""The posterior on a grid that adapts to each source, for no index or one."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import (
    IMPOSSIBLE,
    Array,
    interp_rows,
    relative_exp,
    running_sum,
    safe_log,
    search_rows,
)
from astro_deboost.inference.sky._index import IndexPrior

from ._density import Density
from ._locate import locate
from ._marginal import Marginal
from ._panels import Panels, open_ends, refine

_PASSES = 12
_NEAR_FLUX = np.linspace(-7.0, 7.0, 15)
_NEAR_INDEX = np.linspace(-6.0, 6.0, 9)
_NEAR_PEAK = np.array([-3.0, 0.0, 3.0])


@dataclass(frozen=True)
class GridSolution:
    """``mass[source, flux node, index node]``, summing to 1 for each source."""

    density: Density
    flux: Panels
    index: Panels | None
    mass: Array
    log_evidence: Array
    converged: Array

    def take(self, row: int) -> "GridSolution":
        rows = slice(row, row + 1)
        return GridSolution(
            self.density.take(rows),
            Panels(self.flux.edges[rows]),
            None if self.index is None else Panels(self.index.edges[rows]),
            self.mass[rows],
            self.log_evidence[rows],
            self.converged[rows],
        )

    def flux_marginal(self, band: int) -> Marginal:
        if self.index is None or band == self.density.pivot:
            return self.flux.marginal(self.mass.sum(axis=2))
        # Each pair of panels becomes a uniform distribution with the same mean and variance.
        (lever,), rows = self.density.lever(band), len(self.mass)
        lower, upper = self.mass[:, ::2], self.mass[:, 1::2]
        total, rising = lower + upper, upper - lower
        mass = total[:, :, ::2] + total[:, :, 1::2] + 1e-300
        flux_centre, flux_width = self.flux.moments(rising[:, :, ::2] + rising[:, :, 1::2], mass, 2)
        centre, width = self.index.moments(total[:, :, 1::2] - total[:, :, ::2], mass, 1)
        cells = flux_centre + lever * centre, np.sqrt(flux_width + lever**2 * width), mass
        return Marginal.from_cells(*(values.reshape(rows, -1) for values in cells))

    def index_marginal(self, index: int) -> Marginal:
        assert self.index is not None
        return self.index.marginal(self.mass.sum(axis=1))

    def draw(self, uniform: Array) -> tuple[Array, list[Array]]:
        """ln S_max in the pivot band and the indices, from ``uniform[2, source, draw]``."""
        log_flux = self.flux_marginal(self.density.pivot).quantiles(uniform[0])
        if self.index is None:
            return log_flux, []
        halves = self.flux.edges[:, :1] + running_sum(self.flux.weights)
        node = search_rows(halves, log_flux) - np.arange(len(halves))[:, None]
        edges = np.repeat(self.index.edges, self.mass.shape[1], axis=0)
        given = Panels(edges).marginal(self.mass.reshape(len(edges), -1))
        # The conditional distributions are laid end to end, so one search serves for all.
        rank = np.arange(self.mass.shape[1])[:, None]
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
    for attempt in range(_PASSES):
        panels = [Panels(values[rows]) for values in edges]
        found, log_total = evaluate(density.take(rows), [(p.nodes, p.weights) for p in panels])
        if attempt == 0:
            mass, log_evidence = found, log_total
        else:
            mass[rows], log_evidence[rows] = found, log_total
        checks = [axis.check(rows, p, found) for axis, p in zip(axes, panels, strict=True)]
        done = np.all([resolved for resolved, _ in checks], axis=0) | (log_total < IMPOSSIBLE)
        converged[rows] = done
        if done.all() or attempt == _PASSES - 1:
            break
        rows = rows[~done]
        for axis, values, (_, log_density) in zip(axes, edges, checks, strict=True):
            values[rows] = axis.refined_again(rows, Panels(values[rows]), log_density[~done])
    index = Panels(edges[1]) if len(edges) > 1 else None
    return GridSolution(density, Panels(edges[0]), index, mass, log_evidence, converged)


def evaluate(density: Density, rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The normalised mass on a grid of each axis's nodes and weights, and ln of the integral."""
    nodes, weights = zip(*rules, strict=True)
    mass = density.log_density(nodes[0][:, :, None], [index[:, None, :] for index in nodes[1:]])
    top = mass.max(axis=(1, 2))
    mass -= top[:, None, None]
    relative_exp(mass)
    mass *= weights[0][:, :, None]
    if len(weights) > 1:
        mass *= weights[1][:, None, :]
    total = np.maximum(mass.sum(axis=(1, 2)), 1e-300)
    mass /= total[:, None, None]
    return mass, top + np.log(total)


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

    def log_density(self, rows: Array, nodes: Array, weights: Array, mass: Array) -> Array:
        """The marginal density, per unit of `_natural`."""
        marginal = mass.sum(axis=2 if self.is_flux else 1) / np.maximum(weights, 1e-300)
        if self.is_flux:
            marginal /= 1 + np.exp(nodes) / self.scale[rows, None]
        return safe_log(marginal)

    def check(self, rows: Array, panels: Panels, mass: Array) -> tuple[Array, Array]:
        """Whether the panels resolve and contain each posterior, and its `log_density`."""
        log_density = self.log_density(rows, panels.nodes, panels.weights, mass)
        marginal = mass.sum(axis=2 if self.is_flux else 1)
        is_open = np.any(open_ends(panels.edges, log_density, self.limits), axis=0)
        return (panels.hidden(marginal) <= self.tolerance) & ~is_open, log_density

    def refined(self, rows: Array, nodes: Array, log_density: Array) -> Array:
        edges = refine(nodes, np.diff(self._natural(rows, nodes)), log_density, self.panels)
        if not self.breaks.size:
            return edges
        return np.sort(np.hstack([edges, np.clip(self.breaks, edges[:, :1], edges[:, -1:])]))

    def refined_again(self, rows: Array, panels: Panels, log_density: Array) -> Array:
        """`refined`, after moving each open end out by twice the length of the axis."""
        low, high = panels.edges[:, 0], panels.edges[:, -1]
        low_open, high_open = open_ends(panels.edges, log_density, self.limits)
        ends = np.clip(
            [low - 2 * (high - low) * low_open, high + 2 * (high - low) * high_open], *self.limits
        )
        nodes = np.column_stack([ends[0], panels.nodes, ends[1]])
        return self.refined(rows, nodes, np.pad(log_density, ((0, 0), (1, 1)), "edge"))

    def _natural(self, rows: Array, nodes: Array) -> Array:
        """A coordinate in which every mode is about one unit wide."""
        scale = self.scale[rows, None]
        return nodes + np.exp(nodes) / scale if self.is_flux else nodes / scale


def _first_edges(density: Density, axes: list[_Axis]) -> list[Array]:
    """Each axis's panels, from the posterior at the pilot nodes."""
    rules = [(axis.pilot, np.gradient(axis.pilot, axis=1)) for axis in axes]
    mass, rows = evaluate(density, rules)[0], np.arange(len(density.sources))
    return [
        axis.refined(rows, axis.pilot, axis.log_density(rows, *rule, mass))
        for axis, rule in zip(axes, rules, strict=True)
    ]


def _flux_axis(density: Density, centre: Array, spread: Array, effort: int) -> _Axis:
    """Pilot nodes in ln S_max: from the faint end up, across the mode, and two beyond it."""
    low, high = density.flux_range()
    faint_nodes, panels = (10, 26) if density.component.index.size else (20, 44)
    flux, width = np.exp(np.clip(centre, low, high)), np.exp(centre) * np.minimum(spread, 1.0)
    floor = flux * np.exp(np.minimum(_NEAR_FLUX, 0) / 3)
    near = np.log(np.maximum(flux + width * _NEAR_FLUX, floor))
    faint = np.linspace(low, np.clip(near[:, 0], low, high), faint_nodes * effort, axis=1)
    beyond = near[:, -1:] + np.log1p(width / flux * [3.0, 30.0])
    pilot = np.sort(np.clip(np.hstack([faint, near, beyond]), low, high))
    breaks = np.array(() if density.reference_lever.any() else density.component.counts.breaks)
    return _Axis(True, (low, high), width[:, 0], panels * effort, 0.015, pilot, breaks)


def _index_axis(prior: IndexPrior, centre: Array, spread: Array, effort: int) -> _Axis:
    """Pilot nodes in alpha: across the prior, and across the mode."""
    detail, limits = effort * (1 if prior.is_smooth else 4), tuple(prior.limits[:, 0])
    far = np.tile(np.linspace(prior.bulk[0, 0], prior.bulk[1, 0], 9 * detail), (len(centre), 1))
    if prior.is_library:  # A library's narrow peaks could lie between those nodes.
        peaks = prior.terms.mean + np.sqrt(prior.terms.covariance[:, 0]) * _NEAR_PEAK
        far = np.hstack([far, np.tile(peaks.ravel(), (len(centre), 1))])
    pilot = np.sort(np.clip(np.hstack([far, centre + spread * _NEAR_INDEX]), *limits))
    return _Axis(False, limits, spread[:, 0], 15 * detail, 0.03, pilot, np.empty(0))
