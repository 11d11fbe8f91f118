"""A smooth density of two variables, from weighted points.

Each variable's own distribution is a monotonic curve through its quantiles. Only the way in which
they go together is blurred, so no wall, valley or error bar is widened.
"""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, normal_quantile, running_sum, split_position

_KNOTS, _BINS = 40, 192
_BANDWIDTH = 0.15  # of the points' own scatter, in each direction
_MARGIN = 0.08
_LEAST_CHANCE = 1e-6
_TAIL = 0.004  # is added to each end of the ranks, where single points would otherwise show


def smooth_cells(values: tuple[Array, Array], weight: Array, edges: tuple[Array, Array]) -> Array:
    """The mass between the edges of each variable."""
    weight = weight / weight.sum(dtype=float)
    axes = [_Axis.of(each, weight) for each in values]
    below = _blurred(np.array([axis.place for axis in axes]), weight)
    margins = below[:, -1], below[-1]
    for axis, own, margin in zip(axes, edges, margins, strict=True):
        position = np.interp(axis.chance_below(own), margin, np.arange(len(margin)))
        cell, fraction = split_position(position, len(margin))
        below = (below[cell] + fraction[:, None] * (below[cell + 1] - below[cell])).T
    return np.maximum(np.diff(np.diff(below), axis=0), 0.0)


@dataclass(frozen=True)
class _Axis:
    place: Array  # of each point, from 0 to 1: half by its rank, and half by its value
    knots: Array
    scores: Array  # the normal deviates of the knots' ranks

    @classmethod
    def of(cls, value: Array, weight: Array) -> "_Axis":
        order = np.argsort(value, kind="stable")
        rank = np.cumsum(weight[order]) - weight[order] / 2
        ends = np.interp([_LEAST_CHANCE, 0.001, 0.999, 1 - _LEAST_CHANCE], rank, value[order])
        rising = np.clip(value[order].astype(float), ends[0], ends[-1])
        score = normal_quantile(_TAIL + (1 - 2 * _TAIL) * np.clip(rank, 0, 1))
        scaled = (rising - ends[1:3].mean()) / (ends[2] - ends[1] + 1e-300)
        blend = score + 6 * np.clip(scaled, -1, 1)
        blend = (blend - blend[0]) / (blend[-1] - blend[0])
        place, at = np.empty(len(value)), np.linspace(0, 1, _KNOTS)
        place[order] = blend
        knots, first = np.unique(np.interp(at, blend, rising), return_index=True)
        return cls(place, knots, np.interp(at, blend, score)[first])

    def chance_below(self, points: Array) -> Array:
        from scipy.interpolate import PchipInterpolator
        from scipy.special import ndtr

        if len(self.knots) < 2:
            return (points > self.knots[0]).astype(float)
        inside = np.clip(points, self.knots[0], self.knots[-1])
        low, high = ndtr(self.scores[[0, -1]])
        return (ndtr(PchipInterpolator(self.knots, self.scores)(inside)) - low) / (high - low)


def _blurred(place: Array, weight: Array) -> Array:
    """The distribution function of points ``[2, point]``, blurred in their own proportions."""
    position = _BINS * (_MARGIN + (1 - 2 * _MARGIN) * place)
    cell = position.astype(np.intp)
    mass = np.bincount(cell[0] * _BINS + cell[1], weight, _BINS**2).reshape(_BINS, _BINS)
    (xx, xy), (_, yy) = np.cov(position, aweights=weight, ddof=0) * _BANDWIDTH**2
    x, y = 2 * np.pi * np.fft.fftfreq(_BINS)[:, None], 2 * np.pi * np.fft.rfftfreq(_BINS)
    transfer = np.exp(-(xx * x**2 + 2 * xy * x * y + yy * y**2) / 2)
    mass = np.maximum(np.fft.irfft2(np.fft.rfft2(mass) * transfer), 1e-20)
    return running_sum(running_sum(mass / mass.sum()).T).T
