"""The posterior of several free indices, by adaptive importance sampling.

The proposal is a mixture of Student-t distributions in (ln S_max, alpha), refitted to the
weighted points a few times. The points come from one fixed, evenly spread sequence.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from astro_deboost._support._arrays import (
    IMPOSSIBLE,
    NOTHING,
    Array,
    even_points,
    relative_exp,
    running_sum,
    search_rows,
)

from ._density import Density, along
from ._library_modes import library_modes
from ._locate import locate
from ._marginal import Marginal

_FREEDOM = 7.0
_BLOCKS = 16  # each block of points is drawn from one term of the mixture
_ENOUGH_POINTS = 800.0  # effective sample size


@dataclass(frozen=True)
class SampledSolution:
    """``points[source, 1 + index, :]`` with ``weight[source, :]`` summing to 1."""

    density: Density
    points: Array
    weight: Array
    log_evidence: Array
    converged: Array

    def flux_marginal(self, band: int) -> Marginal:
        log_flux, *alpha = self.points.transpose(1, 0, 2)
        return Marginal.from_points(along(log_flux, self.density.lever(band), alpha), self.weight)

    def index_marginal(self, index: int) -> Marginal:
        variable = self.density.component.variable(index)
        return Marginal.from_points(self.points[:, 1 + variable], self.weight)

    def draw(self, uniform: Array) -> tuple[Array, list[Array]]:
        """ln S_max in the pivot band and the indices, from ``uniform[2, source, draw]``."""
        cumulative = running_sum(self.weight)
        chosen = search_rows(cumulative, uniform[0]) % cumulative.shape[1]
        log_flux, *alpha = np.take_along_axis(self.points, chosen[:, None], 2).transpose(1, 0, 2)
        return log_flux, alpha


def points_for(indices: int, effort: int) -> int:
    """How many points the last round draws for each source."""
    return (4096 if indices == 2 else 8192 if indices < 5 else 12288) * effort**2


def solve_by_sampling(density: Density, effort: int) -> SampledSolution:
    """Eq. M15 of docs/method.rst, after some rounds of eq. M16."""
    indices = density.component.index.size
    proposal = _first_proposal(density, effort)
    size = points_for(indices, effort)
    for _ in range((2 if indices == 2 else 4) * effort):
        points, log_weight, membership = _weigh(density, proposal, min(size // 4, 2048 * effort**2))
        proposal = proposal.refitted(points, _tempered(log_weight, 30 * (indices + 1)), membership)
    points, log_weight, _ = _weigh(density, proposal, size)
    weight, log_total = _normalised(log_weight)
    converged = (_effective_size(weight) >= _ENOUGH_POINTS) & (log_total > IMPOSSIBLE)
    log_evidence = log_total - np.log(size)
    return SampledSolution(density, points[:, _order(density)], weight, log_evidence, converged)


@dataclass(frozen=True)
class _Proposal:
    """A mixture: ``share[source, term]``, with a mean and a scale matrix for each term."""

    share: Array
    mean: Array
    scale: Array

    def sample(self, size: int) -> tuple[Array, Array]:
        """Points ``[source, dimension, point]``, and the fraction of them drawn from each term."""
        rows, terms, dimension = self.mean.shape
        # Each term has one block, and the spare blocks go by share.
        spare = (np.arange(_BLOCKS - terms) + 0.5) / (_BLOCKS - terms)
        chosen = (np.cumsum(self.share, axis=1)[:, None, :-1] < spare[:, None]).sum(axis=2)
        term = np.sort(np.hstack([np.tile(np.arange(terms), (rows, 1)), chosen]))
        row = np.arange(rows)[:, None]
        blocks = np.linalg.cholesky(self.scale)[row, term] @ _standard_points(dimension, size)
        blocks += self.mean[row, term][..., None]
        points = blocks.transpose(0, 2, 1, 3).reshape(rows, dimension, size)
        return points, (term[:, :, None] == np.arange(terms)).mean(axis=1)

    def log_terms(self, points: Array, fraction: Array) -> Array:
        """``[source, term, point]``: ln of each term of eq. M15's q."""
        root = np.linalg.cholesky(self.scale)
        log_norm = np.log(fraction) - np.log(np.einsum("nkii->nki", root)).sum(axis=2)
        log_norm += _log_student_norm(points.shape[1])
        distance = np.empty((*fraction.shape, points.shape[2]))  # squared, in each term's scale
        for k, whiten in enumerate(np.linalg.inv(root).swapaxes(0, 1)):
            whitened = whiten @ (points - self.mean[:, k, :, None])
            distance[:, k] = np.einsum("nip,nip->np", whitened, whitened)
        result = np.log(np.add(distance, _FREEDOM, out=distance), out=distance)
        result *= -(_FREEDOM + points.shape[1]) / 2
        return np.add(result, log_norm[:, :, None], out=result)

    def refitted(self, points: Array, weight: Array, membership: Array) -> "_Proposal":
        """Eq. M16: one step of expectation-maximisation, shrunk towards the present terms."""
        membership *= weight[:, None]
        share = membership.sum(axis=2) + 1e-100
        mean, scale = self.mean.copy(), self.scale.copy()
        for k in range(share.shape[1]):
            own = membership[:, k] / share[:, k, None]
            effective = own.sum(axis=1) ** 2 / ((own**2).sum(axis=1) + 1e-100)
            trust = effective / (effective + 2 * points.shape[1])
            offset = points - self.mean[:, k, :, None]
            weighted = offset * own[:, None]
            move = trust[:, None] * weighted.sum(axis=2)
            second = trust[:, None, None] * (weighted @ offset.mT)
            mean[:, k] += move
            scale[:, k] *= 1 - trust[:, None, None]
            scale[:, k] += 0.9 * (second - move[:, :, None] * move[:, None, :])
        return _Proposal(share / share.sum(axis=1, keepdims=True), mean, scale)


def _log_student_norm(dimension: int) -> float:
    """ln of the factor that normalises (freedom + distance**2) ** -((freedom + dimension) / 2)."""
    gammas = math.lgamma((_FREEDOM + dimension) / 2) - math.lgamma(_FREEDOM / 2)
    return gammas + (_FREEDOM * math.log(_FREEDOM) - dimension * math.log(math.pi)) / 2


def _weigh(density: Density, proposal: _Proposal, size: int) -> tuple[Array, Array, Array]:
    """Points, their ln weights, and each term's part of the proposal's density at them."""
    points, fraction = proposal.sample(size)
    membership, log_proposal = _normalised(proposal.log_terms(points, fraction))
    # The heavy tails reach fluxes that would overflow, where the prior is zero anyway.
    reach = max(60.0, np.abs(density.component.index.bulk).max())
    np.clip(points, -reach, reach, out=points)
    log_flux, *alpha = points[:, _order(density)].transpose(1, 0, 2)
    with np.errstate(over="ignore", invalid="ignore"):
        log_target = np.fmax(density.log_density(log_flux, alpha), NOTHING)
    return points, log_target - log_proposal, membership


def _order(density: Density) -> Array:
    """Points are drawn in order of rising frequency, so that reversed bands get the same ones."""
    component, order = density.component, np.arange(1 + density.component.index.size)
    if density.model.levers[-1].sum() < density.model.levers[0].sum():
        order[1 : 1 + component.indices] = np.arange(component.indices, 0, -1)
    return order


def _first_proposal(density: Density, effort: int) -> _Proposal:
    """Terms around the mode near the data, at the confusion limit, and between the two."""
    centre, covariance = locate(density)
    prior, band = density.component.index, density.model.bands[density.detection]
    counts = band.confusion.counts
    half_of_all = float(counts.number_above(np.array(counts.low))) / 2
    typical = counts.log_flux_at(min(1 / band.area, half_of_all))
    faint = np.append(typical - density.lever(density.detection) @ prior.mean, prior.mean)
    faint_covariance = np.eye(len(faint))
    faint_covariance[1:, 1:] = prior.covariance
    faint[0] = np.clip(faint[0], *density.flux_range())

    if len(prior.terms.weight) > 1:
        share, mean, scale = library_modes(prior, centre, covariance, 4 if effort == 1 else 10)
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
    return _Proposal(
        np.hstack([0.7 * share, np.full((len(centre), 2), 0.15)]),
        np.concatenate([mean, between[:, None], (faint + 0 * centre)[:, None]], axis=1),
        np.concatenate([scale, faint_covariance + 0 * scale[:, :2]], axis=1),
    )


def _normalised(log_values: Array) -> tuple[Array, Array]:
    """The values as shares of their sum over axis 1, made in place, and ln of that sum."""
    top = log_values.max(axis=1)
    log_values -= top[:, None]
    total = relative_exp(log_values).sum(axis=1)
    return np.divide(log_values, total[:, None], out=log_values), top + np.log(total)


def _effective_size(weight: Array) -> Array:
    return 1 / (weight**2).sum(axis=1)


def _tempered(log_weight: Array, wanted: float) -> Array:
    """Weights, flattened where too few points would otherwise decide the next proposal."""
    weight, rows = np.empty(log_weight.shape), np.arange(len(log_weight))
    for power in (1.0, 0.6, 0.3, 0.1, 0.02):
        weight[rows], _ = _normalised(power * log_weight[rows])
        rows = rows[_effective_size(weight[rows]) < wanted]
    return weight


@cache
def _standard_points(dimension: int, size: int) -> Array:
    """Student-t points ``[block, dimension, point]``; any run of blocks is evenly spread."""
    from scipy.special import chdtri, ndtri

    uniform = even_points(size, dimension + 1)
    points = ndtri(uniform[:-1]) * np.sqrt(_FREEDOM / chdtri(_FREEDOM, uniform[-1]))
    return points.reshape(dimension, _BLOCKS, -1).transpose(1, 0, 2).copy()
