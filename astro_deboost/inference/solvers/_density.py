"""The posterior density of one population, for sources that share a detection band (eq. 17).

The equations M1, M10 and M11 are in docs/method.rst.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.likelihoods._protocol import Offset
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
        return replace(self, sources=self.sources.take(rows))

    def lever(self, band: int) -> Array:
        return self.component.levers[band] - self.component.levers[self.pivot]

    @property
    def reference_lever(self) -> Array:
        return self.component.lever - self.component.levers[self.pivot]

    def flux_range(self) -> tuple[float, float]:
        """The range of ln S_max outside which the prior is zero, or as good as zero."""
        index, band = self.component.index, self.model.bands[self.detection]
        low, high = self.component.flux_range(self.pivot)
        crowded = band.confusion.counts.log_flux_at(CROWDED / band.area)
        crowded -= index.span(self.lever(self.detection))[1]
        return max(low, min(float(crowded), high - 1.0)), high

    def log_density(self, log_flux: Array, alpha: Sequence[Array]) -> Array:
        """Eq. M1: ln of the detections per square arcsecond. Arguments are ``[source, ...]``."""
        log_reference = along(log_flux, self.reference_lever, alpha)
        log_prior = self.component.log_density(log_reference, alpha)
        return self._log_measured(log_flux, alpha) + log_prior

    def log_empty(self) -> Array:
        """The same for an element that holds no source at all, where S_max is zero."""
        nothing = np.full((len(self.sources), 1), NO_SOURCE)
        log_measured = self._log_measured(nothing, [0 * nothing] * self.component.index.size)
        return log_measured[:, 0] - np.log(self.model.bands[self.detection].area)

    def _log_measured(self, log_flux: Array, alpha: Sequence[Array]) -> Array:
        """ln P(every band's flux, and nothing brighter in the element | the source)."""
        band, readings = self.model.bands[self.detection], self.sources.readings(self.detection)
        log_detected = along(log_flux, self.lever(self.detection), alpha)
        result = band.likelihood.log_density(readings, log_detected)
        result += log_none_brighter(band.confusion.counts, band.area, log_detected)
        if len(self.model.bands) == 1:
            return result
        offset = band.likelihood.offset(readings, log_detected)
        return self._log_other_bands(log_flux, alpha, offset) + result

    def _log_other_bands(
        self, log_flux: Array, alpha: Sequence[Array], offset: Offset | None
    ) -> Array:
        """Eq. M10: the departures are delta, and the scatters u."""
        sources, d, flux = self.sources, self.detection, np.exp(log_flux)
        others = [b for b in range(len(self.model.bands)) if b != d]
        regression, whiten, log_norm = _condition(sources.covariance, d, others)
        whiten *= sources.present[:, None, others]
        column = (-1,) + (1,) * (log_flux.ndim - 1)
        own_flux = np.exp(along(log_flux, self.lever(d), alpha))
        own_mean, own_rms = self._response(d, offset)
        residual = sources.excess[:, d].reshape(column) - own_mean * own_flux
        departures, scatters = [], []
        for band, k in zip(others, regression.T.reshape(len(others), *column), strict=True):
            ratio = np.exp(along(np.zeros(()), self.lever(band), alpha))  # to the pivot's flux
            mean, rms = self._response(band, offset)
            expected = sources.excess[:, band].reshape(column) - k * residual
            departures.append(expected - flux * mean * ratio)
            if offset is not None:
                scatters.append(flux * rms * ratio - k * own_rms * own_flux)
        return -0.5 * _misfit(whiten, departures, scatters) + log_norm.reshape(column)

    def _response(self, band: int, offset: Offset | None) -> tuple[Array | float, Array | float]:
        """Eq. M11: mean and rms of a beam at the reading, for a gamma-distributed r**2."""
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
    """Eq. M10's k, and the whitening matrix and ln normalisation of its C'."""
    cross = covariance[:, others, given]
    regression = cross / covariance[:, given, given, None]
    remaining = covariance[:, others][:, :, others] - regression[:, :, None] * cross[:, None, :]
    root = np.linalg.cholesky(remaining)
    log_norm = -np.log(np.sqrt(2 * np.pi) * np.einsum("nii->ni", root)).sum(axis=1)
    return regression, np.linalg.inv(root), log_norm


def _misfit(whiten: Array, departures: list[Array], scatters: list[Array]) -> Array:
    """-2 ln of eq. M10's normal density, less a constant, by the Sherman-Morrison formula."""
    delta = _whitened(whiten, departures)
    if not scatters:
        return _dot(delta, delta)
    u = _whitened(whiten, scatters)
    inflation = 1 + _dot(u, u)
    return _dot(delta, delta) + np.log(inflation) - _dot(u, delta) ** 2 / inflation


def _whitened(whiten: Array, vector: list[Array]) -> list[Array]:
    """Each source's lower triangular matrix times a vector whose entries are ``[source, ...]``."""
    matrix = np.expand_dims(whiten.transpose(1, 2, 0), tuple(range(3, 2 + vector[0].ndim)))
    return [_dot(row[: i + 1], vector[: i + 1]) for i, row in enumerate(matrix)]


def _dot(first: Iterable[Array], second: Iterable[Array]) -> Array:
    return reduce(np.add, map(np.multiply, first, second))
