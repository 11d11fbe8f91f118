"""The posterior of several free indices, by adaptive importance sampling.

The proposal is a mixture of Student-t distributions in (ln S_max, alpha), refitted to the
weighted points a few times. The points come from one fixed, evenly spread sequence.
"""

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
        return Marginal.from_points(self.points[:, 1 + index], self.weight)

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
    indices = density.model.indices
    proposal = _first_proposal(density)
    size = points_for(indices, effort)
    for _ in range((2 if indices == 2 else 4) * effort):
        points, log_weight, membership = _weigh(density, proposal, min(size // 4, 2048 * effort**2))
        proposal = proposal.refitted(points, _tempered(log_weight, 30 * (indices + 1)), membership)
    points, log_weight, _ = _weigh(density, proposal, size)
    top = log_weight.max(axis=1)
    weight = relative_exp(log_weight - top[:, None])
    total = weight.sum(axis=1)
    weight /= total[:, None]
    converged = (1 / (weight**2).sum(axis=1) >= _ENOUGH_POINTS) & (top > IMPOSSIBLE)
    return SampledSolution(
        density, _in_band_order(density, points), weight, top + np.log(total / size), converged
    )


@dataclass(frozen=True)
class _Proposal:
    """A mixture: ``share[source, term]``, with a mean and a scale matrix for each term."""

    share: Array
    mean: Array
    scale: Array

    def sample(self, size: int) -> tuple[Array, Array, Array]:
        """Points, ln of the density there (less a constant), and each term's part of it."""
        rows, terms, dimension = self.mean.shape
        spare = (np.arange(_BLOCKS - terms) + 0.5) / (_BLOCKS - terms)
        chosen = (np.cumsum(self.share, axis=1)[:, None, :-1] < spare[:, None]).sum(axis=2)
        term = np.hstack([np.tile(np.arange(terms), (rows, 1)), chosen])
        term.sort(axis=1)
        blocks = (term[:, :, None] == np.arange(terms)).sum(axis=1)

        root, row = np.linalg.cholesky(self.scale), np.arange(rows)[:, None]
        drawn = root[row, term] @ _standard_points(dimension, size)
        drawn += self.mean[row, term][..., None]
        points = drawn.transpose(0, 2, 1, 3).reshape(rows, dimension, size)

        whiten = np.linalg.inv(root)
        distance = np.empty((rows, terms, size))
        for k in range(terms):
            whitened = whiten[:, k] @ (points - self.mean[:, k, :, None])
            distance[:, k] = np.einsum("nip,nip->np", whitened, whitened)
        log_norm = np.log(blocks / _BLOCKS) - np.log(np.einsum("nkii->nki", root)).sum(axis=2)
        distance += _FREEDOM
        density = np.log(distance, out=distance)
        density *= -(_FREEDOM + dimension) / 2
        density += log_norm[:, :, None]
        top = density.max(axis=1)
        density -= top[:, None]
        total = relative_exp(density).sum(axis=1)
        density /= total[:, None]
        return points, top + np.log(total), density

    def refitted(self, points: Array, weight: Array, membership: Array) -> "_Proposal":
        """One step of expectation-maximisation, shrunk towards the present terms."""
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


def _weigh(density: Density, proposal: _Proposal, size: int) -> tuple[Array, Array, Array]:
    points, log_proposal, membership = proposal.sample(size)
    # The heavy tails reach fluxes that would overflow, where the prior is zero anyway.
    np.clip(points, -60.0, 60.0, out=points)
    log_flux, *alpha = _in_band_order(density, points).transpose(1, 0, 2)
    with np.errstate(over="ignore", invalid="ignore"):
        log_target = np.fmax(density.log_density(log_flux, alpha), NOTHING)
    return points, log_target - log_proposal, membership


def _in_band_order(density: Density, points: Array) -> Array:
    """Points are drawn in order of rising frequency, so that reversed bands get the same ones."""
    return points[:, _order(density)]


def _order(density: Density) -> Array:
    indices = np.arange(1, density.model.indices + 1)
    is_rising = density.model.levers[-1].sum() > density.model.levers[0].sum()
    return np.append(0, indices if is_rising else indices[::-1])


def _first_proposal(density: Density) -> _Proposal:
    """Terms around the mode near the data, at the confusion limit, and between the two."""
    centre, covariance = locate(density)
    prior, band = density.component.index, density.model.bands[density.detection]
    typical = band.confusion.counts.log_flux_at(min(1.0, _half_the_sources(density)) / band.area)
    faint = np.append(typical - density.lever(density.detection) @ prior.mean, prior.mean)
    faint_covariance = np.eye(len(faint))
    faint_covariance[1:, 1:] = prior.covariance
    faint[0] = np.clip(faint[0], *density.flux_range())

    order = _order(density)
    centre, covariance = centre[:, order], covariance[:, order][:, :, order]
    faint, faint_covariance = faint[order], faint_covariance[order][:, order]
    nudge = np.linalg.cholesky(covariance).sum(axis=2) / np.sqrt(len(faint))
    between = np.column_stack([(centre[:, 0] + faint[0]) / 2, (centre + faint)[:, 1:] / 2])
    mean = [centre - 0.6 * nudge, centre + 0.6 * nudge, between, faint + 0 * centre]
    scale = [covariance, covariance, *[faint_covariance + 0 * covariance] * 2]
    share = np.tile([0.35, 0.35, 0.15, 0.15], (len(centre), 1))
    return _Proposal(share, np.stack(mean, axis=1), np.stack(scale, axis=1))


def _half_the_sources(density: Density) -> float:
    band = density.model.bands[density.detection]
    counts = band.confusion.counts
    return float(band.area * counts.number_above(np.array(counts.low)) / 2)


def _tempered(log_weight: Array, wanted: float) -> Array:
    """Weights, flattened where too few points would otherwise decide the next proposal."""
    relative = log_weight - log_weight.max(axis=1, keepdims=True)
    weight, rows = np.empty(relative.shape), np.arange(len(relative))
    for power in (1.0, 0.6, 0.3, 0.1, 0.02):
        flattened = relative_exp(power * relative[rows])
        weight[rows] = flattened / flattened.sum(axis=1, keepdims=True)
        rows = rows[1 / (weight[rows] ** 2).sum(axis=1) < wanted]
    return weight


@cache
def _standard_points(dimension: int, size: int) -> Array:
    """Student-t points ``[block, dimension, point]``; any run of blocks is evenly spread."""
    from scipy.special import chdtri, ndtri

    uniform = even_points(size, dimension + 1)
    points = ndtri(uniform[:-1]) * np.sqrt(_FREEDOM / chdtri(_FREEDOM, uniform[-1]))
    return points.reshape(dimension, _BLOCKS, -1).transpose(1, 0, 2).copy()
