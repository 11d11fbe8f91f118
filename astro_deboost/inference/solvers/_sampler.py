"""The posterior of several free indices, by adaptive importance sampling.

The proposal is a mixture in (ln S_max, alpha), refitted to the weighted points a few times. The
points come from one fixed, evenly spread sequence.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import (
    IMPOSSIBLE,
    NOTHING,
    Array,
    lookup,
    relative_exp,
    running_sum,
    search_rows,
)
from astro_deboost._support._parallel import cached_batches
from astro_deboost.inference.sky._index import IndexPrior

from ._density import Density, along
from ._library_modes import library_modes
from ._locate import locate
from ._marginal import Marginal
from ._merged import merged_draws
from ._proposal import Draws, Proposal

FIRST_LOOK = 0.5  # the effort that has a quarter of the points, and merges the terms
_ENOUGH_POINTS = 800.0  # effective sample size
_HEAVIEST = 0.01  # of all the weight
_HEAVIEST_AT_FIRST = 6.5  # over the mean weight
_WATCH = 0.1  # the share of a term that stays as broad as the prior allows


@dataclass(frozen=True)
class SampledSolution:
    """``points[source, 1 + index, :]`` with ``weight[source, :]`` summing to 1.

    The points go several times through the same values of ln S_max, unless ``spacing`` is None.
    """

    density: Density
    points: Array
    weight: Array
    spacing: Array | None  # [source, value]: between the values of the same term
    log_evidence: Array
    converged: Array

    @property
    def rank_error(self) -> Array:
        """Roughly the rms error of a chance p, over the root of p (1 - p).

        Evenly spread points converge faster than random ones, as far as their weights are even.
        """
        size = self.weight.shape[1]
        return (size / _effective_size(self.weight)) ** 1.5 * size**-0.7

    def flux_marginal(self, band: int) -> Marginal:
        log_flux, *alpha = self.points.transpose(1, 0, 2)
        if self.spacing is None or band != self.density.pivot:
            return Marginal.from_points(
                along(log_flux, self.density.lever(band), alpha), self.weight
            )
        rank, edges = self._cells
        mass = np.empty(rank.shape)
        np.put_along_axis(mass, rank, self.weight.reshape(len(rank), -1, rank.shape[1]).sum(1), 1)
        return Marginal.from_masses(edges, mass)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The rank of each value of ln S_max, and the rising edges of the ranges about them."""
        assert self.spacing is not None
        nodes = self.points[:, 0, : self.spacing.shape[1]]
        order = np.argsort(nodes)
        nodes, spacing = (np.take_along_axis(each, order, 1) for each in (nodes, self.spacing))
        # Neighbours meet where each has the same share of its spacing.
        share = spacing[:, :-1] / (spacing[:, :-1] + spacing[:, 1:])
        inner = nodes[:, :-1] + np.diff(nodes) * share
        ends = 2 * nodes[:, [0, -1]] - inner[:, [0, -1]]
        edges = np.column_stack([ends[:, 0], inner, ends[:, 1]])
        return np.argsort(order), edges.clip(*self.density.flux_range())

    def index_marginal(self, index: int) -> Marginal:
        variable = self.density.component.variable(index)
        return Marginal.from_points(self.points[:, 1 + variable], self.weight)

    def spread_out(self, row: int) -> tuple[Array, list[Array], Array]:
        """One source's ln S_max, indices and weights, with no two points on one ln S_max."""
        log_flux, *alpha = self.points[row].astype(float)
        if self.spacing is not None:
            rank, edges = (each[row] for each in self._cells)
            repeats = len(log_flux) // len(rank)
            place = rank + (np.arange(repeats)[:, None] + 0.5) / repeats
            log_flux = lookup(edges, place.ravel())
        return np.clip(log_flux, *self.density.flux_range()), alpha, self.weight[row].astype(float)

    def draw(self, uniform: Array) -> tuple[Array, list[Array]]:
        """ln S_max in the pivot band and the indices, from ``uniform[2, source, draw]``."""
        cumulative = running_sum(self.weight)
        chosen = search_rows(cumulative, uniform[0]) % cumulative.shape[1]
        log_flux, *alpha = np.take_along_axis(self.points, chosen[:, None], 2).transpose(1, 0, 2)
        if self.spacing is not None:
            rank, edges = self._cells
            cell = np.take_along_axis(rank, chosen % rank.shape[1], 1)
            low, high = (np.take_along_axis(edges, each, 1) for each in (cell, cell + 1))
            log_flux = low + uniform[1] * (high - low)
        return log_flux.astype(float), [values.astype(float) for values in alpha]


def points_for(variables: int, effort: float) -> int:
    """How many points the last round draws for each source."""
    return int(np.prod(_shape(variables, effort)))


def _modes(effort: float) -> int:
    """How many terms follow a library's."""
    return 4 if effort == 1 else int(3 * effort**2)


def _shape(variables: int, effort: float) -> tuple[int, int]:
    """The points that share each ln S_max, and the values of that."""
    repeats = 16 if variables == 2 else 32 if variables < 5 else 48
    return int(repeats * effort), int(256 * effort)


def solve_by_sampling(density: Density, effort: float) -> SampledSolution:
    """Eq. M50 of docs/method.rst, after some rounds of eq. M51."""
    variables = density.component.index.size
    centre, covariance = locate(density)
    blur = np.einsum("nii->in", np.linalg.inv(covariance))[1:] ** -0.5
    proposal = _adapted(density, centre, covariance, blur, max(effort, 1))
    (repeats, nodes), kind = _shape(variables, effort), _kind(density)
    points = np.empty((len(proposal), 1 + variables, repeats, nodes), kind)
    weight = np.empty((len(proposal), repeats * nodes), density.kind)
    spacing, log_total = np.empty((len(proposal), nodes)), np.empty(len(proposal))
    for rows in cached_batches(len(proposal), repeats * nodes):
        own = proposal.take(rows)
        if effort == FIRST_LOOK:
            draws, log_q = merged_draws(own, density.flux_range(), repeats, nodes, kind)
        else:
            draws = own.sample(repeats, nodes, kind)
            log_q = own.terms(draws).log_density
        log_weight = _log_weight(density.take(rows), draws, log_q, blur[:, rows])
        weight[rows], log_total[rows] = _normalised(log_weight)
        points[rows, 0], spacing[rows] = draws.log_flux, draws.spacing[:, 0]
        points[rows, 1:] = np.stack(_in_order(density, draws.alpha), axis=1)
    converged = _is_converged(weight, effort) & (log_total > IMPOSSIBLE)
    points = points.reshape(len(points), 1 + variables, -1)
    log_evidence = log_total - np.log(weight.shape[1])
    return SampledSolution(density, points, weight, spacing, log_evidence, converged)


def _is_converged(weight: Array, effort: float) -> Array:
    """A heavy point hints at a region that has too few."""
    if effort == FIRST_LOOK:
        return weight.max(axis=1) * weight.shape[1] < _HEAVIEST_AT_FIRST
    return (_effective_size(weight) >= _ENOUGH_POINTS) & (weight.max(axis=1) < _HEAVIEST)


def _adapted(
    density: Density, centre: Array, covariance: Array, blur: Array, effort: float
) -> Proposal:
    variables = density.component.index.size
    proposal = _first_proposal(density, centre, covariance, effort)
    repeats, nodes = _shape(variables, effort)
    rough = replace(density, others=density.others and density.others.rough())
    for _ in range((2 if variables == 2 else 4) * min(int(effort), 2)):
        parts = cached_batches(len(proposal), repeats * nodes // 8)
        proposal = Proposal.joined(
            [_refitted(proposal.take(p), rough.take(p), blur[:, p], repeats, nodes) for p in parts]
        )
    if density.component.index.is_smooth:
        return proposal
    # If the rounds have lost one of its peaks, this term's points there have telling weights.
    order = _order(density)
    return proposal.with_term(_WATCH, centre[:, order], covariance[:, order][..., order])


def _refitted(
    proposal: Proposal, density: Density, blur: Array, repeats: int, nodes: int
) -> Proposal:
    """From an eighth of the points."""
    draws = proposal.sample(repeats // 2, nodes // 4, _kind(density))
    terms = proposal.terms(draws)
    log_weight = _log_weight(density, draws, terms.log_density, blur)
    weight = _tempered(log_weight, 30 * proposal.mean.shape[-1])
    return proposal.refitted(draws, terms, weight)


def _kind(density: Density) -> np.dtype:
    """Single precision would round a very narrow prior."""
    is_broad = np.diag(density.component.index.covariance).min() > 1e-5
    return density.kind if is_broad else np.dtype(float)


def _log_weight(density: Density, draws: Draws, log_q: Array, blur: Array) -> Array:
    """``[source, point]``: eq. M50's w."""
    # The heavy tails reach fluxes that would overflow, where the prior is zero anyway.
    reach = max(60.0, float(np.abs(density.component.index.bulk).max()))
    log_flux, alpha = (values.clip(-reach, reach, out=values) for values in draws[:2])
    variables = _in_order(density, alpha)
    window = _reflect(density.component.index, variables, blur)
    with np.errstate(over="ignore", invalid="ignore"):
        result = density.log_density(log_flux, variables)
    result = np.fmax(result, NOTHING, out=result) - (log_q - window)
    return result.reshape(len(result), -1)


def _reflect(prior: IndexPrior, alpha: list[Array], blur: Array) -> Array | float:
    """Reflect points at the prior's walls, in place, and give ln of eq. M50's window.

    A point and its image share a weight, which turns a wall into a slope as wide as ``blur``.
    """
    result: Array | float = 0.0
    for k in np.flatnonzero((prior.limits == prior.bulk).all(axis=0)):
        low, high = prior.limits[:, k].tolist()
        inside = np.minimum(alpha[k] - low, high - alpha[k])
        width = 2 * blur[k].clip(1e-12, (high - low) / 2).astype(inside.dtype)[:, None, None]
        alpha[k][...] = (2 * alpha[k].clip(low, high) - alpha[k]).clip(low, high)
        window = (inside / width + 0.5).clip(0, 1)
        result = result + np.log(window.clip(1e-30, 1)) + (window == 0) * inside.dtype.type(NOTHING)
    return result


def _in_order(density: Density, alpha: Array) -> list[Array]:
    return [alpha[:, k - 1] for k in _order(density)[1:]]


def _order(density: Density) -> Array:
    """Points are drawn in order of rising frequency, so that reversed bands get the same ones."""
    component, order = density.component, np.arange(1 + density.component.index.size)
    if density.model.levers[-1].sum() < density.model.levers[0].sum():
        order[1 : 1 + component.indices] = np.arange(component.indices, 0, -1)
    return order


def _first_proposal(density: Density, centre: Array, covariance: Array, effort: float) -> Proposal:
    """Terms around the mode near the data, at the confusion limit, and between the two."""
    prior, band = density.component.index, density.model.bands[density.detection]
    counts = band.confusion.counts
    half_of_all = float(counts.number_above(np.array(counts.low))) / 2
    typical = counts.log_flux_at(min(1 / band.area, half_of_all))
    faint = np.append(typical - density.lever(density.detection) @ prior.mean, prior.mean)
    faint_covariance = np.eye(len(faint))
    faint_covariance[1:, 1:] = prior.covariance
    faint[0] = np.clip(faint[0], *density.flux_range())

    if len(prior.terms.weight) > 1:
        share, mean, scale = library_modes(prior, centre, covariance, _modes(effort))
    else:
        share = np.full((len(centre), 2), 0.5)
        mean, scale = np.stack([centre] * 2, axis=1), np.stack([covariance] * 2, axis=1)
    order = _order(density)
    centre, mean, scale = centre[:, order], mean[..., order], scale[..., order, :][..., order]
    faint, faint_covariance = faint[order], faint_covariance[order][:, order]
    # Terms that started alike would stay alike.
    nudge = np.linalg.cholesky(scale).sum(axis=3) / np.sqrt(len(faint))
    mean += nudge * np.resize([-0.6, 0.6], share.shape[1])[:, None]
    between = np.column_stack([(centre[:, 0] + faint[0]) / 2, (centre + faint)[:, 1:] / 2])
    return Proposal(
        np.hstack([0.7 * share, np.full((len(centre), 2), 0.15)]),
        np.concatenate([mean, between[:, None], (faint + 0 * centre)[:, None]], axis=1),
        np.linalg.cholesky(np.concatenate([scale, faint_covariance + 0 * scale[:, :2]], axis=1)),
    )


def _normalised(log_values: Array) -> tuple[Array, Array]:
    """The values as shares of their sum over axis 1, made in place, and ln of that sum."""
    top = log_values.max(axis=1)
    log_values -= top[:, None]
    total = relative_exp(log_values.clip(-30, 0, out=log_values)).sum(axis=1)
    return np.divide(log_values, total[:, None], out=log_values), top + np.log(total, dtype=float)


def _effective_size(weight: Array) -> Array:
    return 1 / np.vecdot(weight, weight)


def _tempered(log_weight: Array, wanted: float) -> Array:
    """Weights, flattened where too few points would otherwise decide the next proposal."""
    weight, rows = np.empty_like(log_weight), np.arange(len(log_weight))
    for power in (1.0, 0.6, 0.3, 0.1, 0.02):
        weight[rows], _ = _normalised(power * log_weight[rows])
        rows = rows[_effective_size(weight[rows]) < wanted]
    return weight
