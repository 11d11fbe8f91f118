"""The posterior of a batch of sources: a mixture of the populations and an empty element."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import IMPOSSIBLE, Array, log_sum_exp
from astro_deboost._support._parallel import batches

from ._density import Density, along
from ._grid import GridSolution, solve_on_grid
from ._marginal import Marginal
from ._model import Model, Observations
from ._other_bands import OtherBands
from ._sampler import SampledSolution, points_for, solve_by_sampling
from ._shared_size import solve_with_size

Solution = GridSolution | SampledSolution

MOST_EFFORT = 4
# Smaller batches leave the threads queueing for the interpreter; larger ones cost memory.
_POINTS_AT_ONCE = 2**22
_SINGLE_PRECISION_HOLDS = 300.0  # S/N


@dataclass(frozen=True)
class Posterior:
    """Sources that share a detection band. Indices and populations assume there is a source."""

    solutions: list[Solution]
    share: Array  # [source, solution]
    empty: Array
    log_evidence: Array  # ln of the detections per square arcsecond and per mJy in each band
    converged: Array
    variants: int = 1  # the solutions are each population's under each variant of the model in turn

    @classmethod
    def solve(cls, model: Model, sources: Observations, effort: float) -> "Posterior":
        if model.variants:
            parts = [cls.solve(m, m.observe_again(sources), effort) for _, m in model.variants]
            return cls._averaged(parts, np.array([weight for weight, _ in model.variants]))
        detection, pivot = int(sources.detection[0]), int(sources.pivot[0])
        kind = float if _needs_double(sources)[0] else np.float32
        others = OtherBands.of(model, sources, detection, kind) if len(model.bands) > 1 else None
        solutions: list[Solution] = [
            _solve(Density(model, component, sources, detection, pivot, others), effort)
            for component in model.bands[detection].components
        ]
        evidence = np.stack([solution.log_evidence for solution in solutions], axis=1)
        occupied = log_sum_exp(evidence)
        share = np.exp(evidence - occupied[:, None])
        share /= share.sum(axis=1, keepdims=True)
        # Where no source could have been measured so, an empty element is no answer either.
        log_empty = np.where(occupied > IMPOSSIBLE, solutions[0].density.log_empty(), occupied)
        log_evidence = np.logaddexp(occupied, log_empty)
        converged = np.stack([solution.converged for solution in solutions], axis=1)
        converged = (share * ~converged).sum(axis=1) < 0.01
        return cls(solutions, share, np.exp(log_empty - log_evidence), log_evidence, converged)

    @classmethod
    def _averaged(cls, parts: list["Posterior"], weights: Array) -> "Posterior":
        """Eq. M44. The weights do not heed the evidence, unless a variant cannot make a source."""
        evidence = np.column_stack([part.log_evidence for part in parts])
        weight = (weights + 1e-12) * np.where(evidence > IMPOSSIBLE, 1.0, 1e-100)
        weight /= weight.sum(axis=1, keepdims=True)
        empty = np.column_stack([part.empty for part in parts])
        occupied = weight * np.maximum(1 - empty, 1e-100)
        share = np.hstack([occupied[:, [k]] * part.share for k, part in enumerate(parts)])
        return cls(
            [solution for part in parts for solution in part.solutions],
            share / share.sum(axis=1, keepdims=True),
            np.vecdot(weight, empty),
            log_sum_exp(evidence + np.log(weight)),
            np.vecdot(weight, np.column_stack([~part.converged for part in parts])) < 0.01,
            len(parts),
        )

    @property
    def population_share(self) -> Array:
        return self.share.reshape(len(self.share), self.variants, -1).sum(axis=1)

    @property
    def rank_error(self) -> Array:
        """Roughly the rms error of a chance p, over the root of p (1 - p)."""
        return np.vecdot(self.share, np.column_stack([s.rank_error for s in self.solutions]))

    @property
    def detection(self) -> int:
        return self.solutions[0].density.detection

    def flux_marginal(self, band: int) -> Marginal:
        """The distribution of ln S_max."""
        parts = [solution.flux_marginal(band) for solution in self.solutions]
        return Marginal.mixture(parts, self.share, self.variants).with_empty(self.empty)

    def index_marginal(self, index: int) -> Marginal:
        parts = [solution.index_marginal(index) for solution in self.solutions]
        return Marginal.mixture(parts, self.share, self.variants)

    def draw(self, uniform: Array) -> tuple[Array, Array, Array]:
        """Fluxes ``[source, band, draw]``, indices likewise, and populations.

        ``uniform`` is ``[4, source, draw]``.
        """
        model = self.solutions[0].density.model
        rows, draws = uniform.shape[1:]
        population = (np.cumsum(self.share, axis=1)[:, :-1, None] < uniform[2][:, None]).sum(axis=1)
        flux = np.zeros((rows, len(model.bands), draws))
        indices = np.zeros((rows, model.indices, draws))
        occupied = uniform[3] >= self.empty[:, None]
        for number, solution in enumerate(self.solutions):
            log_flux, alpha = solution.draw(uniform)
            chosen = population == number
            for band in range(len(model.bands)):
                in_band = np.exp(along(log_flux, solution.density.lever(band), alpha))
                np.copyto(flux[:, band], in_band, where=chosen & occupied)
            for index in range(model.indices):
                values = alpha[solution.density.component.variable(index)]
                np.copyto(indices[:, index], values, where=chosen)
        return flux, indices, population % (len(self.solutions) // self.variants)


def _needs_double(sources: Observations) -> Array:
    """Single precision is twice as fast, and rounds the others' densities by under 0.001."""
    return (np.abs(sources.stated) > _SINGLE_PRECISION_HOLDS * sources.stated_noise).any(axis=1)


def _solve(density: Density, effort: float) -> Solution:
    if density.component.index.size + density.model.shares_size < 2:
        return solve_on_grid(density, math.ceil(effort))
    # A sampler follows a diagonal ridge as well as any other, and so needs no pivot.
    solver = solve_with_size if density.model.shares_size else solve_by_sampling
    return solver(replace(density, pivot=density.detection), effort)


def posteriors(
    model: Model, sources: Observations, effort: float = 1, at_most: int | None = None
) -> Iterator[tuple[Array, Posterior]]:
    """Solve the sources in batches that share a detection band.

    Those that do not converge come again, solved with more effort unless that was the most.
    """
    unconverged = [np.empty(0, np.intp)]
    for rows, posterior in solved_once(model, sources, effort, at_most):
        yield rows, posterior
        unconverged.append(rows[~posterior.converged])
    again = np.concatenate(unconverged[: 1 if effort >= MOST_EFFORT else None])
    more = 2 if effort == 1 else MOST_EFFORT
    for rows, posterior in solved_once(model, sources.take(again), more, at_most):
        yield again[rows], posterior


def solved_once(
    model: Model, sources: Observations, effort: float, at_most: int | None = None
) -> Iterator[tuple[Array, Posterior]]:
    if model.variables > 1:
        # Each point is kept with its variables, and the proposal's terms grow with the effort.
        points = model.variables * max(effort, 1) * points_for(model.variables, effort)
        points *= 1 + model.has_library
    else:
        points = 700 * effort**2 if model.indices else 600 * effort
    points *= len(model.variants) or 1  # Their solutions are all held at once.
    size = max(min(int(_POINTS_AT_ONCE / points), at_most or _POINTS_AT_ONCE), 1)
    sizes = (each.index.size for band in model.bands for each in band.components)
    if min(sizes) + model.shares_size > 1:  # Only a grid has a pivot.
        sources = replace(sources, pivot=sources.detection)
    kind = sources.detection * len(model.bands) + sources.pivot
    if len(model.bands) > 1:
        kind = 2 * kind + _needs_double(sources)
    for value in np.unique(kind):
        group = np.flatnonzero(kind == value)
        for rows in (group[part] for part in batches(len(group), size)):
            yield rows, Posterior.solve(model, sources.take(rows), effort)
