"""The likelihood of a total flux, for a source of unknown size: eq. M26 of docs/method.rst."""

import numpy as np

from astro_deboost._support._arrays import (
    Array,
    gauss_legendre,
    log_sum_exp,
    normal_nodes,
    safe_log,
)
from astro_deboost._support._parallel import batches
from astro_deboost.inference.confusion._broadening import Broadening

from ._integrated import FittedReadings
from ._protocol import Likelihood, Readings

# Three panels: sizes that the reading cannot tell apart or finds too small, its core, and the rest.
_POINTS = 5, 9, 5
_NODES, _WEIGHTS = np.hstack(list(map(gauss_legendre, _POINTS)))
_PANEL = np.repeat([0, 1, 2], _POINTS)
_ALIKE, _CORE = 0.3, 2.2  # in widths
_FLUXES_AT_ONCE = 2**11  # whose nodes the processor's cache holds
_REACH = 4.5  # in sigma, of the prior or the reading: how far the integrand falls from its top
_SKEW = 3.0  # in widths: how much further neighbours can raise a reading
_TOTAL_ERROR = 1.7  # roughly, in the logarithm of a total over that of a peak
_TOTAL_REACH = 8.0  # in the same units: how far that ratio can err
_FEW, _FEW_SHARES = normal_nodes(4.0, 21)  # for what varies slowly with the size


class SizedLikelihood(Likelihood):
    """Another likelihood, averaged over the sizes."""

    def __init__(self, of_peaks: Likelihood, broadening: Broadening) -> None:
        self.conditions, self.area = of_peaks.conditions, of_peaks.area
        self.reads_peaks = of_peaks.reads_peaks
        self._inner, self._broadening = of_peaks, broadening
        self._has_scatter = broadening.sizes.scatter > 0

    @property
    def of_peaks(self) -> Likelihood:
        return self._inner

    @property
    def dimmings(self) -> tuple[Array, Array]:
        if not self._has_scatter:
            return self._broadening.classes
        return self._broadening.dimming(_FEW), _FEW_SHARES

    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        """Eq. M26, with nodes between the sizes that could have made each reading."""
        if not self._has_scatter and not isinstance(readings, FittedReadings):
            return self.log_density_at(readings, log_flux, np.array(self._broadening.typical))
        result = np.empty(
            np.broadcast_shapes(readings.shaped(log_flux.ndim).flux.shape, log_flux.shape)
        )
        log_flux = np.broadcast_to(log_flux, result.shape)
        for rows in batches(len(result), _FLUXES_AT_ONCE // max(result[:1].size, 1) + 1):
            own = readings.take(rows) if len(readings) > 1 else readings
            result[rows] = self._over_sizes(own, log_flux[rows])
        return result

    def _over_sizes(self, readings: Readings, log_flux: Array) -> Array:
        is_outlier = _is_outlier(readings.shaped(log_flux.ndim + 1))
        ends = self._window(readings, log_flux)
        start, length = ends[..., _PANEL], np.diff(ends)[..., _PANEL]
        deviate = start + length * _NODES
        dimming = self._broadening.dimming(deviate, is_outlier)
        terms = self.log_density_at(readings, log_flux[..., None], dimming)
        return log_sum_exp(terms + np.log(length * _WEIGHTS / np.sqrt(2 * np.pi)) - deviate**2 / 2)

    def log_density_at(self, readings: Readings, log_flux: Array, dimming: Array) -> Array:
        of_peak = self._inner.log_density_at(readings, log_flux, dimming)
        return of_peak + self.log_integrated(readings, log_flux, dimming)

    def log_integrated(self, readings: Readings, log_flux: Array, dimming: Array) -> Array | float:
        if not isinstance(readings, FittedReadings):
            return 0.0
        own = readings.shaped(log_flux.ndim)
        centre, width = self._inner.reading_at(own, log_flux, dimming)
        return own.log_density(
            self._broadening, np.exp(log_flux), dimming, own.flux - centre, width
        )

    def reading_at(self, noise: Readings, log_flux: Array, dimming: Array) -> tuple[Array, Array]:
        return self._inner.reading_at(noise, log_flux, dimming)

    def bright_mode(self, readings: Readings) -> tuple[Array, Array]:
        peak, width = self._inner.bright_mode(readings)
        low, middle, high = (
            np.exp(self._broadening.dimming(z, _is_outlier(readings))) for z in (-1, 0, 1)
        )
        mode, error = (
            peak * middle,
            np.hypot(width * middle, np.maximum(peak, 0) * (high - low) / 2),
        )
        if not isinstance(readings, FittedReadings):
            return mode, error
        # The mean of the two, weighted by their fractional errors.
        fractional = _TOTAL_ERROR * readings.total / np.maximum(peak, width)
        share = 1 / (1 + (fractional * np.maximum(mode, error) / error) ** 2)
        both = mode + share * (readings.integrated - mode)
        has_total = np.isfinite(both)
        return np.where(has_total, both, mode), np.where(
            has_total, both * fractional * share**0.5, error
        )

    def is_valid(self, readings: Readings) -> Array:
        return self._inner.is_valid(readings)

    def _window(self, readings: Readings, log_flux: Array) -> Array:
        """The panels' edges. Beyond them the prior or a Gaussian reading leaves nothing."""
        broadening, flux = self._broadening, np.exp(log_flux)
        shaped = readings.shaped(log_flux.ndim)
        peak, width = self._inner.bright_mode(shaped)
        is_outlier = _is_outlier(shaped)

        def deviate_at(residual: Array | float) -> Array:
            return broadening.deviate(
                -safe_log(np.maximum(peak - residual * width, 0.0) / flux), is_outlier
            )

        def residual_at(deviate: Array) -> Array:
            return (peak - flux * np.exp(-broadening.dimming(deviate, is_outlier))) / width

        # The integrand's top is at least as high as it is at either of these places.
        places = np.array([0 * flux, np.clip(deviate_at(0.0), -_REACH, 1e3)])
        misfit = places**2 + residual_at(places) ** 2
        best = np.where(misfit[1] < misfit[0], places[1], 0.0)
        reach = np.sqrt(misfit.min(axis=0) + _REACH**2)
        farthest = np.hypot(np.minimum(np.abs(places[1]), reach), _REACH)
        low = np.maximum(deviate_at(-reach), -np.minimum(farthest, _REACH + 1))
        high = np.minimum(deviate_at(reach + _SKEW), np.where(places[1] > 0, farthest, _REACH))
        low, high = np.minimum(low, best), np.maximum(high, best + 1e-9)
        if isinstance(shaped, FittedReadings) and shaped.calibration.any():
            is_set, least, most = self._set_by_total(shaped, np.maximum(peak, width))
            low, high = np.where(is_set, least, low), np.where(is_set, most, high)
        first = residual_at(low)
        start = deviate_at(np.maximum(first + _ALIKE, -_CORE)).clip(low + 1e-11, (low + high) / 2)
        end = deviate_at(first.clip(0) + _CORE).clip(start + 1e-11, (start + 3 * high) / 4)
        return np.stack([low, start, end, high], axis=-1)

    def _set_by_total(self, readings: FittedReadings, peak: Array) -> tuple[Array, Array, Array]:
        """Where calibration frees both peak and total, the deviates that their ratio allows."""
        total = np.where(np.isnan(readings.integrated), peak, readings.integrated)
        dimming = np.log(np.maximum(total / peak, 1.0))
        centre, width = self._inner.reading_at(readings, np.log(peak) + dimming, dimming)
        peak = np.maximum(peak + readings.flux - centre, width)
        without = np.sqrt(np.maximum(width**2 - readings.calibration**2, 0.0))
        margin = _TOTAL_REACH * without / peak * np.exp(-dimming / 2)
        least, most = (
            self._broadening.deviate(np.log(total / peak) + each, readings.is_outlier)
            for each in (-margin, margin)
        )
        least, most = np.maximum(least, -_REACH - 1), np.minimum(most, _REACH + 1)
        is_set = np.isfinite(readings.integrated) & (readings.calibration > 2 * without)
        return is_set & (most > least + 1e-9), least, most


def _is_outlier(readings: Readings) -> Array | bool:
    return readings.is_outlier if isinstance(readings, FittedReadings) else False
