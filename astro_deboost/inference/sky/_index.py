"""Priors on the spectral indices, as products of Gaussian, tabulated and library factors."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np

from astro_deboost._support._arrays import (
    NOTHING,
    Array,
    even_points,
    normal_quantile,
    running_sum,
    safe_log,
    split_position,
)

from ._library import LibraryFactor
from ._mixture import GaussianMixture

_GAUSSIAN_REACH = 8.0
_FARTHEST_INDEX = 30.0
_NODES, _JOINT_NODES = 256, 1024


class GaussianFactor:
    """A normal distribution of one or several indices."""

    is_smooth = True

    def __init__(self, mean: Array, covariance: Array) -> None:
        self.mean, self.covariance = mean, covariance
        self._root = np.linalg.cholesky(covariance)
        self._whiten = np.linalg.inv(self._root)
        self._log_norm = -np.log(np.sqrt(2 * np.pi) * np.diag(self._root)).sum()
        reach = _GAUSSIAN_REACH * np.sqrt(np.diag(covariance))
        self.bulk = np.array([mean - reach, mean + reach])
        self.limits = self.bulk + np.array([[-_FARTHEST_INDEX], [_FARTHEST_INDEX]])

    def log_density(self, alpha: Sequence[Array], log_flux: Array) -> Array:
        excess = [index - mean for index, mean in zip(alpha, self.mean.tolist(), strict=True)]
        result: Any = float(self._log_norm)  # Python's floats leave single precision single.
        for row in (self._whiten * 0.5**0.5).tolist():
            result = (
                result - reduce(np.add, (w * e for w, e in zip(row, excess, strict=True) if w)) ** 2
            )
        return result

    def draw(self, uniform: Array, log_flux: Array) -> Array:
        return self.mean[:, None] + self._root @ normal_quantile(uniform)

    def averaged(self) -> "GaussianFactor":
        return self

    def mirrored(self) -> "GaussianFactor":
        return GaussianFactor(self.mean[::-1], self.covariance[::-1, ::-1])


class TableFactor:
    """One index, with a density that is linear between nodes in alpha and in ln flux."""

    def __init__(self, alpha: Array, log_flux: Array, density: Array) -> None:
        self._alpha, self._log_flux, self._density = alpha, log_flux, density
        self.is_smooth = density.shape == (1, 2)
        self.bulk = self.limits = np.array([alpha[:1], alpha[-1:]])
        self._fine = np.union1d(alpha, np.linspace(alpha[0], alpha[-1], 1001))
        fine = np.array([np.interp(self._fine, alpha, row) for row in density])
        mass = (fine[:, 1:] + fine[:, :-1]) / 2 * np.diff(self._fine)
        self._cdf = running_sum(mass)
        middle, weight = (self._fine[1:] + self._fine[:-1]) / 2, mass.mean(axis=0)
        self.mean = np.array([np.average(middle, weights=weight)])
        self.covariance = np.array([[np.average((middle - self.mean) ** 2, weights=weight)]])

    def log_density(self, alpha: Sequence[Array], log_flux: Array) -> Array:
        (index,) = alpha
        nodes, density = self._alpha, self._density
        if density.shape == (1, 2) and density[0, 0] == density[0, 1]:
            inside = (index >= nodes[0]) & (index <= nodes[1])
            return ~inside * index.dtype.type(NOTHING) + float(np.log(density[0, 0]))
        if len(density) == 1:
            return safe_log(np.interp(index, nodes, density[0], left=0.0, right=0.0))
        row, down = split_position(self._row_position(log_flux), len(density))
        column, across = split_position(np.interp(index, nodes, np.arange(len(nodes))), len(nodes))
        near, far = (
            (1 - across) * density[line, column] + across * density[line, column + 1]
            for line in (row, row + 1)
        )
        inside = (index >= nodes[0]) & (index <= nodes[-1])
        return safe_log(((1 - down) * near + down * far) * inside)

    def draw(self, uniform: Array, log_flux: Array) -> Array:
        (level,) = uniform
        row = np.zeros(len(level), int)
        if len(self._density) > 1:
            # Between two flux nodes the density is a mixture, so the level first picks a node.
            row, down = split_position(self._row_position(log_flux), len(self._density))
            far = level < down
            level = np.where(far, level, level - down) / np.where(far, down, 1 - down)
            row += far
        result = np.empty(len(level))
        for line in np.unique(row):
            result[row == line] = np.interp(level[row == line], self._cdf[line], self._fine)
        return result[None]

    def averaged(self) -> "TableFactor":
        """The same prior, averaged over its flux nodes."""
        return TableFactor(self._alpha, self._log_flux[:1], self._density.mean(axis=0)[None])

    def mirrored(self) -> "TableFactor":
        return self

    def _row_position(self, log_flux: Array) -> Array:
        return np.interp(log_flux, self._log_flux, np.arange(len(self._log_flux)))


Factor: TypeAlias = GaussianFactor | TableFactor | LibraryFactor


class IndexPrior:
    """P(alpha | S) for all the indices. With no factors, there is no index.

    ``limits`` is the support and ``bulk`` holds all but a negligible part of the prior, each as
    ``[2, index]``. ``mean`` and ``covariance`` are averaged over flux. ``falling`` says that the
    indices run from high frequency to low.
    """

    def __init__(self, factors: Sequence[Factor] = (), falling: bool = False) -> None:
        self._falling = falling
        ends = np.cumsum([0, *(len(factor.mean) for factor in factors)])
        self._parts = list(zip(factors, map(slice, ends[:-1], ends[1:]), strict=True))
        self._library = next(
            ((f, part) for f, part in self._parts if isinstance(f, LibraryFactor)), None
        )
        self.is_library = self._library is not None
        self.size = int(ends[-1])
        self.factors = tuple(factors)
        self.is_smooth = all(factor.is_smooth for factor in factors)
        self.mean, self.covariance = np.zeros(self.size), np.zeros((self.size, self.size))
        self.limits, self.bulk = np.zeros((2, self.size)), np.zeros((2, self.size))
        for factor, part in self._parts:
            self.mean[part], self.covariance[part, part] = factor.mean, factor.covariance
            self.limits[:, part], self.bulk[:, part] = factor.limits, factor.bulk

    def log_density(self, alpha: Sequence[Array], log_flux: Array) -> Array | float:
        return sum(factor.log_density(alpha[part], log_flux) for factor, part in self._parts)

    def times(self, factor: Factor) -> "IndexPrior":
        """The prior with further variables, which are independent of these."""
        return IndexPrior([*(own for own, _ in self._parts), factor], self._falling)

    def span(self, lever: Array) -> tuple[float, float]:
        """The range of ``lever . alpha`` over the bulk of the prior."""
        ends = np.sort(self.bulk * lever, axis=0).sum(axis=1)
        if self._library:  # whose indices are never all at their extremes together
            factor, part = self._library
            ends += factor.span(lever[part]) - np.sort(factor.bulk * lever[part], 0).sum(axis=1)
        return float(ends[0]), float(ends[1])

    @cached_property
    def terms(self) -> GaussianMixture:
        """A likeness that shows where the prior lies: a library's terms, or else one."""
        if not self._library:
            return GaussianMixture(np.ones(1), self.mean[None], self.covariance[None])
        factor, part = self._library
        size = len(factor.terms.weight)
        mean, covariance = np.tile(self.mean, (size, 1)), np.tile(self.covariance, (size, 1, 1))
        mean[:, part], covariance[:, part, part] = factor.terms.mean, factor.terms.covariance
        return GaussianMixture(factor.terms.weight, mean, covariance)

    def draw(self, uniform: Array, log_flux: Array) -> Array:
        """Indices ``[index, n]`` for sources of these fluxes, from as many uniform numbers."""
        alpha = np.empty(uniform.shape)
        for factor, part in self._parts:
            alpha[part] = factor.draw(uniform[part], log_flux)
        return alpha

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Nodes ``[index, node]``, and ln weights that integrate P(alpha | S) times a function."""
        if self.size == 0:
            return np.empty((0, 1)), np.zeros(1)
        if self.size == 1 and not self._library:
            low, high = self.bulk[:, 0]
            nodes = low + (high - low) * (np.arange(_NODES) + 0.5) / _NODES
            return nodes[None], np.full(_NODES, np.log((high - low) / _NODES))
        if self._falling:  # The same nodes serve the same bands listed in reverse.
            mirror = IndexPrior([factor.mirrored() for factor, _ in self._parts[::-1]])
            return mirror.quadrature[0][::-1], mirror.quadrature[1]
        uniform, flux = even_points(_JOINT_NODES, self.size), np.zeros(_JOINT_NODES)
        alpha, log_weight = np.empty(uniform.shape), np.full(len(flux), -np.log(len(flux)))
        for factor, part in self._parts:
            typical = factor.averaged()
            alpha[part] = typical.draw(uniform[part], flux)
            log_weight -= typical.log_density(list(alpha[part]), flux)
        return alpha, log_weight
