"""The mixture that the sampler draws from: eqs. M50 and M51 of docs/method.rst.

Each term is a Student-t distribution of ln S_max times another of the rest. The first has two
degrees of freedom, to reach the tail in which a bright source is a blend. Several points share each
ln S_max, because most of the posterior's cost depends on that alone.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import (
    Array,
    Rows,
    even_points,
    lattice_points,
    normal_quantile,
    running_sum,
    safe_log,
)
from astro_deboost._support._parallel import cached_batches
from astro_deboost.inference.sky._mixture import moments, monomials

from ._small_matrices import dot

_SCALE = 0.9  # of a term's ln S_max, over its fitted rms
_LEAST_SHARE = 1 / 32


class Draws(NamedTuple):
    log_flux: Array  # [source, 1, node]
    alpha: Array  # [source, variable, repeat, node]
    spacing: Array  # [source, 1, node]: between the values of ln S_max from the same term


class Terms(NamedTuple):
    """Each term's part of the density at the draws."""

    density: Array  # [source, term, repeat, node]
    log_unit: Array  # [source, 1, 1]: of that density

    @property
    def log_density(self) -> Array:
        return np.log(self.density.sum(axis=1).clip(1e-37, np.inf)) + self.log_unit


@dataclass(frozen=True)
class Proposal(Rows):
    """``share[source, term]``, with a mean and the Cholesky root of a covariance for each term."""

    share: Array
    mean: Array
    root: Array

    @property
    def drawn_share(self) -> Array:
        """The share of the points that each term gets. None goes without."""
        least = min(_LEAST_SHARE, 0.5 / self.share.shape[1])
        return least + (1 - self.share.shape[1] * least) * self.share

    def sample(self, repeats: int, nodes: int, kind: np.dtype) -> Draws:
        """Each term has a run of nodes, which are its quantiles in ln S_max."""
        (rows, terms, size), ends = self.mean.shape, self._ends(nodes)
        counts = np.diff(ends).astype(np.intp)

        def by_node(values: Array) -> Array:
            return np.repeat(values.ravel(), counts.ravel()).reshape(rows, 1, nodes)

        # Were the runs in step, the errors of many short ones would add up.
        phase = (even_points(terms, 1) + 0.1) % 1
        place = np.arange(nodes) + by_node(np.repeat(phase, rows, axis=0))
        before, after = place - by_node(ends[:, :-1]), by_node(ends[:, 1:]) - place
        first = (_SCALE * (before - after) / np.sqrt(2 * before * after)).astype(kind)
        standard = [first, *standard_points(size - 1, repeats, nodes).astype(kind)]
        mean, root = self.mean.astype(kind), self.root.astype(kind)
        alpha = np.empty((rows, size - 1, repeats, nodes), kind)
        for i in range(1, size):
            centre = by_node(mean[..., i]) + by_node(root[..., i, 0]) * first
            slopes = (by_node(root[..., i, j]) for j in range(1, i + 1))
            np.add(dot(slopes, standard[1:]), centre, out=alpha[:, i - 1])
        rms = by_node(root[..., 0, 0])
        spacing = _SCALE * rms * (before + after) ** 2 / (2 * before * after) ** 1.5
        return Draws(by_node(mean[..., 0]) + rms * first, alpha, spacing)

    def _ends(self, nodes: int) -> Array:
        return np.rint(nodes * running_sum(self.drawn_share))

    def with_term(self, share: float, mean: Array, covariance: Array) -> "Proposal":
        return Proposal(
            np.pad(self.share * (1 - share), ((0, 0), (0, 1)), constant_values=share),
            np.hstack([self.mean, mean[:, None]]),
            np.hstack([self.root, np.linalg.cholesky(covariance)[:, None]]),
        )

    def terms(self, draws: Draws) -> Terms:
        """Eq. M50's q, term by term."""
        (rows, terms, size), kind = self.mean.shape, draws.alpha.dtype
        whiten = np.linalg.inv(self.root)
        zero = (whiten @ self.mean[..., None]).astype(kind)
        at_node = whiten[..., :1].astype(kind) * draws.log_flux[:, None] - zero
        alpha = whiten[..., 1:, 1:].astype(kind).reshape(rows, -1, size - 1) @ draws.alpha.reshape(
            rows, size - 1, -1
        )
        alpha = alpha.reshape(rows, terms, *draws.alpha.shape[1:])
        alpha += at_node[:, :, 1:, None]

        fraction = np.diff(self._ends(nodes := draws.log_flux.shape[-1])) / nodes
        log_norm = np.log(fraction * np.einsum("nkii->nki", whiten).prod(axis=2))
        log_unit = log_norm.max(axis=1)[:, None]
        tail = 2 + np.square((at_node[:, :, :1] / _SCALE).clip(-1e5, 1e5))
        height = np.exp(log_norm - log_unit).astype(kind)[..., None, None] / (tail * np.sqrt(tail))
        power, freedom, log_height = student(size - 1)
        # In place, since these are the sampler's largest arrays.
        falling = np.einsum("nkvrq,nkvrq->nkrq", alpha, alpha)
        falling += freedom
        np.divide(freedom, falling.clip(0, 1e4, out=falling), out=falling)
        density = falling * height
        for _ in range(power - 1):
            density *= falling
        log_unit += log_height - math.log(_SCALE)
        return Terms(density, log_unit[..., None].astype(kind))

    def refitted(self, draws: Draws, terms: Terms, weight: Array) -> "Proposal":
        """Eq. M51: one step of expectation-maximisation, shrunk towards the present terms."""
        rows, count, size = self.mean.shape
        density = terms.density.reshape(rows, count, -1)
        own = (density * (weight / density.sum(axis=1))[:, None]).clip(1e-18, np.inf)
        middle = self.mean[np.arange(rows), self.share.argmax(axis=1)]
        points = np.empty((rows, size, *draws.alpha.shape[2:]))
        points[:, 0], points[:, 1:] = draws.log_flux, draws.alpha
        points -= middle[..., None, None]
        points = points.reshape(rows, size, -1)
        parts = cached_batches(rows, 4 * size * points[0].size)
        sums = np.concatenate([own[p].astype(float) @ monomials(points[p]).mT for p in parts])
        share, mean, scatter = moments(sums, size)

        effective = share**2 / np.vecdot(own, own) * (share > 1e-12)
        trust = (effective / (effective + 2 * size))[..., None, None]
        whiten = np.linalg.inv(self.root)
        move = whiten @ (mean + middle[:, None] - self.mean)[..., None]
        second = trust * (whiten @ scatter @ whiten.mT + move * move.mT)
        move *= trust
        second += 1e-5 * np.eye(size) * second  # against rounding
        covariance = (1 - trust) * np.eye(size) + second - move * move.mT
        return Proposal(
            share / share.sum(axis=1, keepdims=True),
            self.mean + (self.root @ move)[..., 0],
            self.root @ np.linalg.cholesky(covariance),
        )


def student(dimension: int) -> tuple[int, int, float]:
    """The power of its density, which is quick if whole, its degrees of freedom, and ln its top."""
    power = min(dimension + 1, (dimension + 7) // 2)
    freedom = 2 * power - dimension
    log_height = math.lgamma(power) - math.lgamma(freedom / 2)
    return power, freedom, log_height - dimension / 2 * math.log(math.pi * freedom)


@cache
def standard_points(dimension: int, repeats: int, nodes: int) -> Array:
    """Student-t points ``[dimension, repeat, node]``. Any run of nodes is evenly spread."""
    normal = normal_quantile(lattice_points(repeats * nodes, dimension))
    # Each keeps its direction, and takes the radius that is as rare. The grid is of ln radius**2.
    (power, freedom, _), grid = student(dimension), np.linspace(-30.0, 40.0, 7001)
    middle = (grid[1:] + grid[:-1]) / 2

    def log_odds(log_height: Array) -> Array:
        mass = np.exp((dimension / 2 * middle + log_height).clip(-600, np.inf))
        return safe_log(running_sum(mass)) - safe_log(running_sum(mass[::-1])[::-1])

    log_square = np.log((normal**2).sum(axis=0))
    rarity = np.interp(log_square, grid, log_odds(-np.exp(middle) / 2))
    stretch = np.interp(rarity, log_odds(-power * np.log1p(np.exp(middle) / freedom)), grid)
    stretch -= log_square
    points = normal * np.exp(stretch / 2)
    return points.reshape(dimension, nodes, repeats).swapaxes(1, 2).copy()
