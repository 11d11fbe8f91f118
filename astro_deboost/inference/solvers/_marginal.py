"""One-dimensional posteriors, as piecewise-linear distribution functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from astro_deboost._support._arrays import Array, Rows, interp_rows, running_sum
from astro_deboost._support._parallel import cached_batches

_BINS = 256
_SCORES, _REACH = np.linspace(-2.5, 2.5, 41), 0.75  # of a smoothed marginal, and of each parabola


@dataclass(frozen=True)
class Marginal(Rows):
    """``cdf[source, :]`` rises to 1 across ``edges``. Any mass before them is at minus infinity."""

    edges: Array
    cdf: Array

    @classmethod
    def from_masses(cls, edges: Array, mass: Array) -> "Marginal":
        cdf = running_sum(mass)
        cdf /= cdf[:, -1:].copy()
        return cls(edges, cdf)

    @classmethod
    def from_points(cls, value: Array, mass: Array) -> "Marginal":
        """The histogram of weighted points ``[source, point]``, each spread over a bin's width."""
        parts = cached_batches(*mass.shape)
        return cls.joined([cls._from_points(value[rows], mass[rows]) for rows in parts])

    @classmethod
    def _from_points(cls, value: Array, mass: Array) -> "Marginal":
        low, step, position = _bin(value, mass, 0.0, _BINS)
        masses, carried = _deposit(position, mass, _BINS + 2)
        masses -= carried
        masses[:, 1:] += carried[:, :-1]
        return cls.from_masses(low + step * (np.arange(_BINS + 3) - 0.5), masses.clip(0, np.inf))

    @classmethod
    def from_cells(
        cls, centre: Array, width: Array, mass: Array, tilt: Array, bins: int
    ) -> "Marginal":
        """The sum of cells ``[source, cell]``, whose halves are uniform and hold 1 -+ ``tilt``."""
        low, step, middle = _bin(centre, mass, 0.02, bins)
        half = (width / (2 * step).astype(width.dtype)).clip(0.01, np.inf)
        start, end = (middle - half).clip(0, bins), (middle + half).clip(0, bins)
        lower = mass * (1 - tilt) / (middle - start).clip(1e-3, np.inf)
        upper = mass * (1 + tilt) / (end - middle).clip(1e-3, np.inf)
        # The density rises or falls at three places. A bin has a part of the steps within it.
        places, steps = np.hstack([start, middle, end]), np.hstack([lower, upper - lower, -upper])
        whole, missed = _deposit(places, steps, bins + 1)
        masses = (np.cumsum(whole, axis=1) - missed)[:, :-1]
        return cls.from_masses(low + step * np.arange(bins + 1), masses.clip(0, np.inf))

    @classmethod
    def mixture(cls, parts: Sequence["Marginal"], weights: Array, stride: int = 1) -> "Marginal":
        """The sum of ``parts`` with ``weights[source, part]``, at every ``stride``-th edge."""
        if len(parts) == 1:
            return parts[0]
        inner = (part.edges[:, 1 + k % stride : -1 : stride] for k, part in enumerate(parts))
        edges = np.sort(np.hstack([*inner, *(part.edges[:, [0, -1]] for part in parts)]), axis=1)
        cdf = sum(weights[:, k, None] * part.below(edges) for k, part in enumerate(parts))
        return cls(edges, np.asarray(cdf))

    def blurred(self, rms: Array) -> "Marginal":
        """The mean of this moved each way by ``rms[source, 1]``. The edges must be even."""
        rows, size = self.cdf.shape
        shift = np.fmin(rms / np.diff(self.edges[:, :2]), size)
        reach = int(shift.max(initial=0)) + 1
        padded = np.pad(self.cdf, ((0, 0), (reach, reach)), "edge")
        windows, cdf = sliding_window_view(padded, size + 1, axis=1), np.zeros((rows, size))
        for move in (-shift, shift):
            whole, part = np.divmod(move, 1)
            moved = windows[np.arange(rows), reach + whole[:, 0].astype(np.intp)]
            cdf += moved[:, :-1] * ((1 - part) / 2) + moved[:, 1:] * (part / 2)
        cdf[:, 0], cdf[:, -1] = 0.0, 1.0
        return Marginal(self.edges, cdf)

    def smoothed(self) -> "Marginal":
        """With its quantiles fitted locally by parabolas in the normal score.

        That averages away the steps which single points leave, but it also fills a narrow valley.
        """
        chances, fit = _local_parabolas()
        levels = self.cdf[:, :1] + (1 - self.cdf[:, :1]) * chances
        edges = interp_rows(levels, self.cdf, self.edges)
        edges[:, 1:-1] = (edges[:, None, 1:-1] @ fit)[:, 0]
        return Marginal(np.maximum.accumulate(edges, axis=1), levels)

    def with_empty(self, probability: Array) -> "Marginal":
        """The same, after giving ``probability`` to minus infinity: ln of a flux of zero."""
        return Marginal(self.edges, self.cdf + probability[:, None] * (1 - self.cdf))

    def below(self, points: Array) -> Array:
        return interp_rows(points, self.edges, self.cdf)

    def quantiles(self, levels: Array) -> Array:
        values = interp_rows(levels, self.cdf, self.edges)
        return np.where(levels < self.cdf[:, :1], -np.inf, values)


@cache
def _local_parabolas() -> tuple[Array, Array]:
    """0, the chance of each score, and 1; and the weights ``[score, fitted score]``."""
    chances = np.array([0.0, *(math.erfc(-score / 2**0.5) / 2 for score in _SCORES), 1.0])
    offset = (_SCORES - _SCORES[:, None]) / _REACH
    powers = offset[..., None] ** np.arange(3)
    weighted = (powers * (1 - offset**2).clip(0)[..., None]).mT
    return chances, np.linalg.solve(weighted @ powers, weighted)[:, 0].T.copy()


def _bin(value: Array, mass: Array, margin: float, bins: int) -> tuple[Array, Array, Array]:
    """Even bins over the values that carry mass: first edge, step, and each value's position."""
    top = mass.argmax(axis=1)[:, None]
    middle = np.take_along_axis(value, top, 1)
    position = value - middle
    if_live = position * (mass > 1e-5 * np.take_along_axis(mass, top, 1))
    low, high = if_live.min(axis=1)[:, None], if_live.max(axis=1)[:, None]
    span = np.maximum(high - low, 1e-11)
    low, step = low - margin * span, span * (1 + 2 * margin) / bins
    position -= low
    position /= step
    return middle.astype(float) + low, step.astype(float), position.clip(0, bins, out=position)


def _deposit(position: Array, weight: Array, size: int) -> list[Array]:
    """The sums in each bin of the weights, and of those times their fraction across the bin."""
    start = np.floor(position)
    across = position - start
    across *= weight
    cell = start.astype(np.intp)
    cell += size * np.arange(len(cell))[:, None]
    order: Literal["C", "F"] = "F" if cell.flags.f_contiguous else "C"
    return [
        np.bincount(cell.ravel(order), values.ravel(order), size * len(cell)).reshape(-1, size)
        for values in (weight, across)
    ]
