"""The posterior density of one population, for sources that share a detection band (eq. 17)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._prior import CROWDED, NO_SOURCE, Component, log_none_brighter

from ._model import Model, Observations


@dataclass(frozen=True)
class Density:
    """Likelihood times prior, over ln S_max in the pivot band and the indices.

    The detection band has any likelihood. The other bands are Gaussian given its residual, which
    for a Gaussian detection band is exactly eqs. 19 and 20.
    """

    model: Model
    component: Component
    sources: Observations
    detection: int
    pivot: int

    def take(self, rows: Array | slice) -> "Density":
        sources = self.sources.take(rows)
        return Density(self.model, self.component, sources, self.detection, self.pivot)

    def lever(self, band: int) -> Array:
        return self.model.levers[band] - self.model.levers[self.pivot]

    @property
    def reference_lever(self) -> Array:
        return self.component.lever - self.model.levers[self.pivot]

    def flux_range(self) -> tuple[float, float]:
        """The range of ln S_max outside which the prior is zero, or as good as zero."""
        index, band = self.component.index, self.model.bands[self.detection]
        low, high = self.component.flux_range(self.model.levers[self.pivot], index.bulk)
        crowded = band.confusion.counts.log_flux_at(CROWDED / band.area)
        crowded -= (index.bulk * self.lever(self.detection)).max(axis=0).sum()
        return max(low, min(float(crowded), high - 1.0)), high

    def log_density(self, log_flux: Array, alpha: Sequence[Array]) -> Array:
        """ln of the detections per square arcsecond. The arguments are ``[source, ...]``."""
        band = self.model.bands[self.detection]
        detected = along(log_flux, self.lever(self.detection), alpha)
        result = band.likelihood.log_density(self.sources.readings(self.detection), detected)
        result += log_none_brighter(band.confusion.counts, band.area, detected)
        reference = along(log_flux, self.reference_lever, alpha)
        result = result + self.component.log_density(reference, alpha)
        if len(self.model.bands) > 1:
            result += self._log_other_bands(log_flux, alpha, detected)
        return result

    def log_empty(self) -> Array:
        """The same for an element that holds no source at all, where S_max is zero."""
        band = self.model.bands[self.detection]
        zero = np.full((len(self.sources), 1), NO_SOURCE)
        result = band.likelihood.log_density(self.sources.readings(self.detection), zero)
        result += log_none_brighter(band.confusion.counts, band.area, zero) - np.log(band.area)
        if len(self.model.bands) > 1:
            result += self._log_other_bands(zero, [0 * zero] * self.model.indices, zero)
        return result[:, 0]

    def _log_other_bands(self, log_flux: Array, alpha: Sequence[Array], detected: Array) -> Array:
        sources, d = self.sources, self.detection
        others = [b for b in range(len(self.model.bands)) if b != d]
        regression, whiten, log_norm = _condition(sources.covariance, d, others)
        whiten *= sources.present[:, None, others]

        def column(values: Array) -> Array:
            return values.reshape((-1,) + (1,) * (log_flux.ndim - 1))

        def whitened(vector: list[Array]) -> list[Array]:
            return [
                _total([column(whiten[:, i, j]) * vector[j] for j in range(i + 1)])
                for i in range(len(others))
            ]

        flux, pivot_flux = np.exp(detected), np.exp(log_flux)
        offset = self.model.bands[d].likelihood.offset(sources.readings(d), detected)
        response, scatter = self._response(d, offset)
        residual = column(sources.excess[:, d]) - flux * response
        residuals, scatters = [], []
        for j, b in enumerate(others):
            ratio = np.exp(along(np.zeros(()), self.lever(b), alpha))
            other_response, other_scatter = self._response(b, offset)
            expected = column(sources.excess[:, b]) - column(regression[:, j]) * residual
            residuals.append(expected - (pivot_flux * other_response) * ratio)
            if offset is not None:
                shared = column(regression[:, j]) * flux * scatter
                scatters.append((pivot_flux * other_scatter) * ratio - shared)

        residuals = whitened(residuals)
        chi_squared = _dot(residuals, residuals)
        if offset is not None:
            # One unknown offset dims every band: a rank-one term in the covariance.
            scatters = whitened(scatters)
            inflation = 1 + _dot(scatters, scatters)
            chi_squared += np.log(inflation) - _dot(scatters, residuals) ** 2 / inflation
        chi_squared *= -0.5
        chi_squared += column(log_norm)
        return chi_squared

    def _response(
        self, band: int, offset: tuple[Array, Array] | None
    ) -> tuple[Array | float, Array | float]:
        """Mean and rms of a beam at the reading, for a gamma-distributed squared offset."""
        if offset is None:
            return 1.0, 0.0
        mean, variance = offset
        scale, shape = self.model.bands[band].falloff * variance / mean, mean**2 / variance
        response = np.exp(-shape * np.log1p(scale))
        return response, response * np.sqrt(np.expm1(shape * np.log1p(scale**2 / (1 + 2 * scale))))


def along(log_flux: Array, lever: Array, alpha: Sequence[Array]) -> Array:
    """Eq. 16 in logs. An index with no leverage is skipped, which keeps the array small."""
    for arm, index in zip(lever, alpha, strict=True):
        if abs(arm) > 1e-12:
            log_flux = log_flux + arm * index
    return log_flux


def _condition(covariance: Array, given: int, others: list[int]) -> tuple[Array, Array, Array]:
    """Regression, whitening matrix and ln normalisation of the other bands, given one."""
    cross = covariance[:, others, given]
    regression = cross / covariance[:, given, given, None]
    remaining = covariance[:, others][:, :, others] - regression[:, :, None] * cross[:, None, :]
    root = np.linalg.cholesky(remaining)
    log_norm = -np.log(np.sqrt(2 * np.pi) * np.einsum("nii->ni", root)).sum(axis=1)
    return regression, np.linalg.inv(root), log_norm


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _dot(first: list[Array], second: list[Array]) -> Array:
    return _total([a * b for a, b in zip(first, second, strict=True)])
