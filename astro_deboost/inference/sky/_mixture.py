"""Sums of normal distributions, and how a few of them stand for a large library."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import (
    Array,
    even_points,
    log_sum_exp,
    normal_quantile,
    relative_exp,
)
from astro_deboost._support._parallel import batches

MOST_TERMS = 40
_FIT_POINTS, _FIT_ROUNDS = 2**14, 20
_FIT_WORK = 2**21  # points times rounds, which only a library of over 50,000 reaches
_POINTS_AT_ONCE = 4096  # so that all their terms stay in the processor's cache
_SINGLE_PRECISION_HOLDS = 2e4  # coefficients below this are rounded by less than 0.002


@dataclass(frozen=True)
class GaussianMixture:
    """``weight[term]``, ``mean[term, :]`` and ``covariance[term, :, :]``."""

    weight: Array
    mean: Array
    covariance: Array

    def log_density(self, values: Sequence[Array]) -> Array:
        """The density at points with an array for each dimension."""
        points = np.stack(np.broadcast_arrays(*values), axis=-1)
        shape = points.shape[:-1]
        size = math.prod(shape[1:] or shape)
        rows = points.reshape(shape[0] if len(shape) > 1 else 1, size, len(values)).mT
        result = np.empty((len(rows), rows.shape[2]))
        for part in batches(len(rows), max(_POINTS_AT_ONCE // rows.shape[2], 1)):
            result[part] = log_sum_exp(self.log_terms(rows[part]), axis=1)
        return result.reshape(shape)

    def log_terms(self, points: Array) -> Array:
        """``[..., term, point]``, from ``points[..., dimension, point]``."""
        centre, coefficients = self._polynomial
        excess = (points - centre[:, None]).astype(coefficients.dtype, order="C")
        return coefficients @ monomials(excess)

    @cached_property
    def _polynomial(self) -> tuple[Array, Array]:
        """Each term's logarithm as a quadratic, so that one matrix product gives them all."""
        centre = self.weight @ self.mean
        precision, mean = np.linalg.inv(self.covariance), self.mean - centre
        linear = np.einsum("kij,kj->ki", precision, mean)
        log_volume = np.linalg.slogdet(2 * np.pi * self.covariance)[1]
        constant = np.log(self.weight) - (log_volume + (linear * mean).sum(axis=1)) / 2
        i, j = np.triu_indices(len(centre))
        coefficients = np.column_stack([constant, linear, -precision[:, i, j] / (1 + (i == j))])
        largest = np.einsum("ki,kij,kj->k", abs(mean), abs(precision), abs(mean)).max()
        return centre, coefficients.astype("f4" if largest < _SINGLE_PRECISION_HOLDS else "f8")


def condensed(centres: Array, weight: Array, blur: Array) -> GaussianMixture:
    """Normal distributions of one covariance, as at most `MOST_TERMS` with their own.

    The terms start as groups of neighbours, and are fitted by expectation-maximisation.
    """
    if len(centres) <= MOST_TERMS:
        return GaussianMixture(weight, centres, np.tile(blur, (len(centres), 1, 1)))
    root, middle = np.linalg.cholesky(blur), weight @ centres
    centres = np.linalg.solve(root, (centres - middle).T).T  # in which the blur is round
    sums = np.array([monomials(centres[g].T) @ weight[g] for g in _groups(centres, weight)])
    fit = _from_moments(sums, len(blur), added=1.0)
    points, mass = _blurred(centres, weight)
    for _ in range(np.clip(_FIT_WORK // len(mass), 4, _FIT_ROUNDS)):
        sums = np.zeros((len(fit.weight), sums.shape[1]))
        for part in batches(len(mass), _POINTS_AT_ONCE):
            terms = fit.log_terms(points[:, part])
            terms = relative_exp(terms - terms.max(axis=0))
            sums += (terms * (mass[part] / terms.sum(axis=0))) @ monomials(points[:, part]).T
        fit = _from_moments(sums, len(blur), added=0.0)
    return GaussianMixture(fit.weight, middle + fit.mean @ root.T, root @ fit.covariance @ root.T)


def tree_order(points: Array, depth: int = 10) -> Array:
    """An order of ``points[point, :]`` in which neighbours are mostly close."""
    position = _along_widest(points)
    order = np.argsort(position, kind="stable")
    if len(points) <= 4 or not depth:
        return order
    first, second = (half[tree_order(points[half], depth - 1)] for half in np.array_split(order, 2))
    # Each half is turned so that it meets the other.
    first = first[:: 1 if position[first[0]] <= position[first[-1]] else -1]
    second = second[:: 1 if position[second[0]] <= position[second[-1]] else -1]
    return np.concatenate([first, second])


def _groups(centres: Array, weight: Array) -> list[Array]:
    """Halve the widest group, time after time. Weight counts little, so rare spectra get terms."""

    def width(group: Array) -> float:
        return float(np.ptp(_along_widest(centres[group])) * weight[group].sum() ** 0.2)

    groups, widths = [np.arange(len(centres))], [width(np.arange(len(centres)))]
    while len(groups) < MOST_TERMS and max(widths) > 1e-6:
        k = int(np.argmax(widths))
        position = _along_widest(centres[groups[k]])
        is_low = position < (position.min() + position.max()) / 2
        halves = groups[k][is_low], groups[k][~is_low]
        groups[k : k + 1], widths[k : k + 1] = halves, map(width, halves)
    return sorted(groups, key=np.median)


def _along_widest(points: Array) -> Array:
    excess = points - points.mean(axis=0)
    direction = np.linalg.eigh(excess.T @ excess)[1][:, -1]
    return excess @ direction * np.sign(direction[np.argmax(abs(direction))])


def _blurred(centres: Array, weight: Array) -> tuple[Array, Array]:
    """Weighted points ``[dimension, point]``, in opposite pairs about each centre."""
    pairs = max(_FIT_POINTS // (2 * len(centres)), 1)
    middle = np.repeat(centres, pairs, axis=0).T
    offset = normal_quantile(even_points(middle.shape[1], len(middle)))
    mass = np.repeat(weight, pairs) / (2 * pairs)
    return np.hstack([middle + offset, middle - offset]), np.tile(mass, 2)


def monomials(points: Array) -> Array:
    """1, each coordinate and each product of two, along the last axis but one."""
    *outer, size, number = points.shape
    result = np.empty((*outer, (size + 1) * (size + 2) // 2, number), points.dtype)
    result[..., 0, :], result[..., 1 : size + 1, :] = 1, points
    for k, (i, j) in enumerate(zip(*np.triu_indices(size), strict=True), size + 1):
        np.multiply(points[..., i, :], points[..., j, :], out=result[..., k, :])
    return result


def moments(sums: Array, size: int) -> tuple[Array, Array, Array]:
    """The weight, mean and covariance, from weighted sums of `monomials` along the last axis."""
    means, (i, j) = sums[..., 1:] / sums[..., :1], np.triu_indices(size)
    mean, second = means[..., :size], np.empty((*sums.shape[:-1], size, size))
    second[..., i, j] = second[..., j, i] = means[..., size:]
    return sums[..., 0], mean, second - mean[..., None] * mean[..., None, :]


def _from_moments(sums: Array, size: int, added: float) -> GaussianMixture:
    """Terms from their weighted sums of `monomials`, none narrower than the round blur."""
    weight, mean, scatter = moments(sums[sums[:, 0] > 0], size)
    variances, axes = np.linalg.eigh(scatter)
    covariance = (axes * np.maximum(variances + added, 1.0)[:, None]) @ axes.mT
    return GaussianMixture(weight / weight.sum(), mean, covariance)
