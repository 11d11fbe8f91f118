"""Undoes what a source finder did to a map's values: its background, its rms and its fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._cache import Cache

from ._broadening import Broadening
from ._clipping import Histogram, Statistic
from ._island_fit import HEIGHTS, Field, Fits, IslandFit, mock_fits, shortfall
from ._noise import CLIP, LEAST_INSTRUMENTAL_SHARE, Confusion
from ._response import Response
from ._total_fit import USUAL_FIT, total_errors

# Steps in ln noise. The lattices are fixed, so that no source's result depends on the others.
_STEP, _FIT_STEP = 0.1, 1.0


@dataclass(frozen=True)
class Reduction:
    """How a table's numbers were made from its map. None is a step that was not taken."""

    level: Statistic | None = None  # whose level was subtracted
    rms: Statistic | None = None  # whose rms is the table's noise
    fit: IslandFit | None = None  # whose amplitude is the table's flux


@dataclass(frozen=True)
class Unfiltered:
    """The map from which a level was subtracted, where the measurement then filtered it."""

    response: Response
    noise_ratio: float  # of a pixel to a flux


class Restorer:
    """Turns a table's flux and noise into the map's maximum and its instrumental noise.

    With a clipped level, the maximum is measured from an empty sky. Otherwise the map keeps its
    zero, which is its mean if it ``is_centred``, and else an empty sky.
    """

    def __init__(
        self,
        reduction: Reduction,
        confusion: Confusion,
        response: Response,
        fwhm: float,
        *,
        is_centred: bool = False,
        noise_is_total: bool = False,
        unfiltered: Unfiltered | None = None,
        broadening: Broadening | None = None,
    ) -> None:
        self.reduction, self.confusion, self.is_centred = reduction, confusion, is_centred
        # A finder's rms is turned into the instrumental noise, so that is what the rest sees.
        self.noise_is_total = noise_is_total and reduction.rms is None
        self._response, self._fwhm, self._unfiltered = response, fwhm, unfiltered
        self._shares: Cache[int, Array] = Cache()
        self._statistics: Cache[int, Array] = Cache()
        self._broadening = broadening
        self._fits: Cache[int, tuple[Fits, Field]] = Cache()
        self._shortfalls: Cache[int, Array] = Cache()
        self._total_errors: Cache[int, Array] = Cache()

    @property
    def noise_holds_confusion(self) -> bool:
        """Whether that of the table does, as a total noise or a finder's rms."""
        return self.noise_is_total or self.reduction.rms is not None

    def noise_levels(self, noise: Array) -> tuple[Array, Array]:
        """The instrumental and the total noise, from the noise as the table has it."""
        if self.noise_is_total:
            return self.confusion.instrumental_noise(noise), noise
        if self.reduction.rms is not None:
            share = _interpolate(self._shares, self._share, noise)[0]
            noise = noise * np.sqrt(np.maximum(share, LEAST_INSTRUMENTAL_SHARE**2))
        total = self.confusion.total_noise(noise)
        # Less than this changes no result, and would need an ever finer lattice.
        return np.maximum(noise, 1e-3 * total), total

    def stated_noise(self, instrumental: Array) -> Array:
        """The noise as a table would have it: the inverse of `noise_levels`."""
        if not self.noise_holds_confusion:
            return instrumental
        total = self.confusion.total_noise(instrumental)
        if self.noise_is_total:
            return total
        return total * _interpolate(self._statistics, self._measure, instrumental)[1]

    def is_below_confusion(self, noise: Array) -> Array:
        """Whether confusion alone would give more than the noise that the table has."""
        if self.reduction.rms is not None:
            return _interpolate(self._shares, self._share, noise)[0] < 0
        if self.noise_is_total:
            return self.confusion.clipped_variance(noise) > noise**2
        return np.zeros(noise.shape, bool)

    def maximum(self, flux: Array, instrumental: Array) -> tuple[Array, Array]:
        """The map's value behind a table's flux, and its noise with a fit's scatter added."""
        level = self.level(instrumental)
        if self.reduction.fit is None:
            return flux + level, instrumental
        mean, scatter = self.shortfall(flux, instrumental)
        return flux + level + mean, np.hypot(instrumental, scatter)

    def level(self, instrumental: Array) -> Array:
        """The clipped level that was subtracted, above an empty sky."""
        if self.reduction.level is None:
            return np.zeros_like(instrumental)
        if self._unfiltered is not None:
            gain = self._response.integral(1) / self._unfiltered.response.integral(1)
            return gain * self._of_pixels.level(self._unfiltered.noise_ratio * instrumental)
        # The faint sources' mean is most of the level, and what is left varies slowly.
        total = self.confusion.total_noise(instrumental)
        excess = _interpolate(self._statistics, self._measure, instrumental)[0]
        return self._faint_mean(total) + total * excess

    def shortfall(self, flux: Array, instrumental: Array) -> Array:
        """How far a fitted amplitude is below the map's maximum, and its extra scatter."""
        in_noise = self._of_fits(self._shortfalls, self._shortfall, flux, instrumental)
        return self.confusion.total_noise(instrumental) * in_noise

    def total_errors(self, flux: Array, instrumental: Array) -> Array:
        """The bias and the width of a fit's total, by eq. M29, where a table has these peaks."""
        return self._of_fits(self._total_errors, self._total_error, flux, instrumental)

    def _of_fits(
        self,
        cache: Cache[int, Array],
        build: Callable[[int], Array],
        flux: Array,
        instrumental: Array,
    ) -> Array:
        """The two values that ``build`` gives at each of some heights, at any flux and noise."""
        total, result = self.confusion.total_noise(instrumental), np.empty((2, *flux.shape))
        below, fraction = np.divmod(np.log(instrumental) / _FIT_STEP, 1)

        def at(node: int, height: Array) -> Array:
            heights, *moments = cache.get(node, build)
            return np.array([np.interp(height, heights, values) for values in moments])

        for node in np.unique(below).astype(int).tolist():
            rows = below == node
            low, high = (at(k, flux[rows] / total[rows]) for k in (node, node + 1))
            result[:, rows] = low + fraction[rows] * (high - low)
        return result

    @cached_property
    def _histogram(self) -> Histogram:
        return Histogram(self.confusion, self._response)

    @cached_property
    def _of_pixels(self) -> "Restorer":
        assert self._unfiltered is not None
        response = self._unfiltered.response
        confusion = Confusion(self.confusion.counts, response)
        return Restorer(self.reduction, confusion, response, self._fwhm)

    def _faint_mean(self, total: Array) -> Array:
        return self.confusion.mean(np.log(CLIP * total))

    def _rms(self, noise: float) -> float:
        statistic = self.reduction.rms or self.reduction.level or Statistic()
        return self._histogram.measure(statistic, noise)[1]

    def _share(self, node: int) -> Array:
        """The instrumental variance over the rms squared; negative if no noise is small enough."""
        from scipy.optimize import brentq

        rms, least = np.exp(node * _STEP), LEAST_INSTRUMENTAL_SHARE**2

        def surplus(share: float) -> float:
            return (self._rms(rms * share**0.5) / rms) ** 2 - 1

        if (too_much := surplus(least)) > 0:
            return np.array([least - too_much])
        return np.array([brentq(surplus, least, 4.0, xtol=1e-7)])

    def _measure(self, node: int) -> Array:
        """The level above the faint sources' mean, and the rms, both over the total noise."""
        noise = np.exp(node * _STEP)
        total = self.confusion.total_noise(noise)
        level = self._histogram.measure(self.reduction.level or Statistic(), noise)[0]
        return np.array([level - self._faint_mean(total), self._rms(noise)]) / total

    def _shortfall(self, node: int) -> Array:
        """Amplitudes, and their shortfalls and scatter, all over the total noise."""
        fits, field = self._fits.get(node, self._mock_fits)
        in_rms = np.broadcast_arrays(HEIGHTS, *shortfall(fits, field))
        return np.array(in_rms) * field.rms / field.total

    def _total_error(self, node: int) -> Array:
        """Peaks over the total noise, and the bias and the width of their totals."""
        fits, field = self._fits.get(node, self._mock_fits)
        reading = fits.maximum
        if self.reduction.fit is not None:
            reading = fits.amplitude + np.interp(fits.amplitude, HEIGHTS, shortfall(fits, field)[0])
        return np.array([HEIGHTS * field.rms / field.total, *total_errors(fits, field, reading)])

    def _mock_fits(self, node: int) -> tuple[Fits, Field]:
        noise, confusion = np.exp(node * _FIT_STEP), self.confusion
        total, rms = confusion.total_noise(noise), self._rms(noise)
        zero = self.level(noise) + self.is_centred * confusion.map_mean - self._faint_mean(total)
        field = Field(
            confusion.counts, self._fwhm, noise, rms, float(zero), float(total), self._broadening
        )
        return mock_fits(self.reduction.fit or USUAL_FIT, field), field


def _interpolate(
    cache: Cache[int, Array], build: Callable[[int], Array], noise: Array
) -> list[Array]:
    """Each of the values that ``build`` gives at a node, at any noise. NaN gives NaN."""
    position = np.log(noise) / _STEP
    below = np.unique(np.floor(position[np.isfinite(position)])).astype(int)
    nodes = np.union1d(below, below + 1).tolist() or [0, 1]
    values = np.array([cache.get(node, build) for node in nodes])
    return [np.interp(position, nodes, column) for column in values.T]
