"""Undoes what a source finder did to a map's values: its background, its rms and its fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._cache import Cache

from ._clipping import Histogram, Statistic
from ._island_fit import HEIGHTS, Field, IslandFit, shortfall
from ._noise import CLIP, Confusion
from ._response import Response

# Steps in ln noise. The lattices are fixed, so that no source's result depends on the others.
_STEP, _FIT_STEP = 0.1, 1.0
_LEAST_SHARE = 0.1  # of an rms that is left to the instrument, however much confusion there is


@dataclass(frozen=True)
class Reduction:
    """How a table's numbers were made from its map. None is a step that was not taken."""

    level: Statistic | None = None  # whose level was subtracted
    rms: Statistic | None = None  # whose rms is the table's noise
    fit: IslandFit | None = None  # whose amplitude is the table's flux


class Restorer:
    """Turns a table's flux and noise into the map's maximum and its instrumental noise.

    Without a clipped level, the map's zero is ``zero`` above an empty sky, and stays there. With
    one, the maximum is measured from an empty sky.
    """

    def __init__(
        self,
        reduction: Reduction,
        confusion: Confusion,
        response: Response,
        fwhm: float,
        zero: float,
    ) -> None:
        self.reduction, self._confusion, self._fwhm, self._zero = reduction, confusion, fwhm, zero
        self._histogram = Histogram(confusion, response)
        self._shares: Cache[int, Array] = Cache()
        self._levels: Cache[int, Array] = Cache()
        self._shortfalls: Cache[int, Array] = Cache()

    def instrumental(self, rms: Array) -> Array:
        """The instrumental noise of a map in which the finder measures this rms."""
        share = _interpolate(self._shares, self._share, rms, _STEP)
        return rms * np.sqrt(np.maximum(share, _LEAST_SHARE**2))

    def is_below_confusion(self, rms: Array) -> Array:
        """Whether confusion alone would give more than this rms."""
        return _interpolate(self._shares, self._share, rms, _STEP) < 0

    def level(self, instrumental: Array) -> Array:
        """The clipped level that was subtracted, above an empty sky."""
        if self.reduction.level is None:
            return np.zeros_like(instrumental)
        # The faint sources' mean is most of the level, and what is left varies slowly.
        total = self._confusion.total_noise(instrumental)
        excess = _interpolate(self._levels, self._excess_level, instrumental, _STEP)
        return self._faint_mean(total) + total * excess

    def shortfall(self, flux: Array, instrumental: Array) -> Array:
        """The map's maximum less a fitted amplitude."""
        if self.reduction.fit is None:
            return np.zeros_like(flux)
        total = self._confusion.total_noise(instrumental)
        below, fraction, nodes = _cells(instrumental, _FIT_STEP)
        at_nodes = {
            node: self._shortfalls.get(node, self._shortfall) for node in {*nodes, *(nodes + 1)}
        }
        result = np.empty(flux.shape)
        for node in nodes:
            rows = below == node
            low, high = (np.interp(flux[rows] / total[rows], *at_nodes[node + k]) for k in (0, 1))
            result[rows] = low + fraction[rows] * (high - low)
        return total * result

    def _faint_mean(self, total: Array) -> Array:
        return self._confusion.mean(np.log(CLIP * total))

    def _share(self, node: int) -> Array:
        """The instrumental variance over the rms squared; negative if no noise is small enough."""
        from scipy.optimize import brentq

        rms, statistic = np.exp(node * _STEP), self.reduction.rms or Statistic()

        def surplus(share: float) -> float:
            return (self._histogram.measure(statistic, rms * share**0.5)[1] / rms) ** 2 - 1

        least = _LEAST_SHARE**2
        if (too_much := surplus(least)) > 0:
            return np.array(least - too_much)
        return np.array(brentq(surplus, least, 4.0, xtol=1e-7))

    def _excess_level(self, node: int) -> Array:
        noise = np.exp(node * _STEP)
        total = self._confusion.total_noise(noise)
        level = self._histogram.measure(self.reduction.level or Statistic(), noise)[0]
        return (level - self._faint_mean(total)) / total

    def _shortfall(self, node: int) -> Array:
        """Amplitudes and their shortfalls, both over the total noise."""
        reduction, noise, counts = self.reduction, np.exp(node * _FIT_STEP), self._confusion.counts
        assert reduction.fit is not None
        total = self._confusion.total_noise(noise)
        rms = self._histogram.measure(reduction.rms or reduction.level or Statistic(), noise)[1]
        zero = self._zero if reduction.level is None else float(self.level(np.array(noise)))
        zero -= float(self._faint_mean(total))
        field = Field(counts, self._fwhm, noise, rms, zero, float(total))
        return np.array([HEIGHTS, shortfall(reduction.fit, field)]) * rms / total


def _cells(noise: Array, step: float) -> tuple[Array, Array, Array]:
    """The node below each noise, the way from there to the next, and those nodes once each."""
    position = np.log(noise) / step
    below = np.floor(position).astype(int)
    return below, position - below, np.unique(below)


def _interpolate(
    cache: Cache[int, Array], build: Callable[[int], Array], noise: Array, step: float
) -> Array:
    below = _cells(noise, step)[2]
    nodes = np.union1d(below, below + 1)
    if not nodes.size:
        return np.zeros_like(noise)
    return np.interp(np.log(noise) / step, nodes, [cache.get(node, build) for node in nodes])
