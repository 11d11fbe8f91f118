"""One-dimensional posteriors, as piecewise-linear distribution functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, interp_rows, running_sum

_BINS = 256


@dataclass(frozen=True)
class Marginal:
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
        """The histogram of weighted points ``[source, point]``."""
        low, step, position = _bin(value, mass, 0.0, 2 * _BINS)
        cell = np.minimum(position.astype(np.intp), 2 * _BINS - 1)
        counts = _add_up(cell, mass, 2 * _BINS)
        return cls.from_masses(low + step * np.arange(2 * _BINS + 1), counts)

    @classmethod
    def from_cells(cls, centre: Array, width: Array, mass: Array) -> "Marginal":
        """The sum of uniform distributions ``[source, cell]``."""
        low, step, position = _bin(centre, mass, 0.02, _BINS)
        half = np.maximum(width / (2 * step), 0.01)
        # Each cell's distribution function is the difference of two ramps: sum their kinks.
        kinks = np.zeros((len(mass), _BINS + 2))
        start = np.maximum(position - half, 0.0)
        end = np.minimum(position + half, _BINS)
        slope = mass / (end - start)
        for sign, kink in ((1, start), (-1, end)):
            cell = kink.astype(np.intp)
            kink -= cell
            kink *= slope
            carried = _add_up(cell, kink, _BINS + 2)
            kinks += sign * (_add_up(cell, slope, _BINS + 2) - carried)
            kinks[:, 1:] += sign * carried[:, :-1]
        bins = np.maximum(np.cumsum(kinks[:, :_BINS], axis=1), 0.0)
        return cls.from_masses(low + step * np.arange(_BINS + 1), bins)

    @classmethod
    def mixture(cls, parts: Sequence["Marginal"], weights: Array, stride: int = 1) -> "Marginal":
        """The sum of ``parts`` with ``weights[source, part]``, at every ``stride``-th edge."""
        if len(parts) == 1:
            return parts[0]
        edges = np.sort(np.hstack([part.edges for part in parts]), axis=1)
        edges = edges[:, np.append(np.arange(0, edges.shape[1] - 1, stride), -1)]
        cdf = sum(weights[:, k, None] * part.below(edges) for k, part in enumerate(parts))
        return cls(edges, np.asarray(cdf))

    def with_empty(self, probability: Array) -> "Marginal":
        """The same, after giving ``probability`` to minus infinity: ln of a flux of zero."""
        return Marginal(self.edges, self.cdf + probability[:, None] * (1 - self.cdf))

    def below(self, points: Array) -> Array:
        return interp_rows(points, self.edges, self.cdf)

    def quantiles(self, levels: Array) -> Array:
        values = interp_rows(levels, self.cdf, self.edges)
        return np.where(levels < self.cdf[:, :1], -np.inf, values)


def _bin(value: Array, mass: Array, margin: float, bins: int) -> tuple[Array, Array, Array]:
    """Even bins over the values that carry mass: first edge, step, and each value's position."""
    top = mass.argmax(axis=1)[:, None]
    live = mass > 1e-5 * np.take_along_axis(mass, top, 1)
    value_if_live = np.where(live, value, np.take_along_axis(value, top, 1))
    low, high = value_if_live.min(axis=1)[:, None], value_if_live.max(axis=1)[:, None]
    span = np.maximum(high - low, 1e-11)
    low, step = low - margin * span, span * (1 + 2 * margin) / bins
    position = value - low
    position /= step
    return low, step, np.clip(position, 0.0, bins, out=position)


def _add_up(cell: Array, weights: Array, size: int) -> Array:
    flat = cell + size * np.arange(len(cell))[:, None]
    return np.bincount(flat.ravel(), weights.ravel(), size * len(cell)).reshape(-1, size)
