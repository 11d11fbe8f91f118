"""The posterior density of one population, for sources that share a detection band (eq. 17).

The equation M1 is in docs/method.rst.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import NOTHING, Array
from astro_deboost.inference.sky._prior import CROWDED, NO_SOURCE, Component, log_none_brighter

from ._model import Model, Observations
from ._other_bands import OtherBands


@dataclass(frozen=True)
class Density:
    """Likelihood times prior, over ln S_max in the pivot band and the indices.

    The detection band has any likelihood, and ``others`` is that of the other bands given it.
    """

    model: Model
    component: Component
    sources: Observations
    detection: int
    pivot: int
    others: OtherBands | None

    def take(self, rows: Array | slice) -> "Density":
        others = self.others and self.others.take(rows)
        return replace(self, sources=self.sources.take(rows), others=others)

    @property
    def kind(self) -> np.dtype:
        """The floating-point type of `log_density`."""
        return np.dtype(float) if self.others is None else self.others.excess.dtype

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

    def log_density(
        self, log_flux: Array, alpha: Sequence[Array], dimming: Sequence[Array] = ()
    ) -> Array:
        """Eq. M1: ln of the detections per square arcsecond. Arguments are ``[source, ...]``.

        With several bands and sizes, it is for a source with this ``dimming`` in each band.
        """
        log_reference = along(log_flux, self.reference_lever, alpha)
        result = self._log_measured(
            log_flux, alpha, dimming, self.component.counts.log_dnds(log_reference) + log_reference
        )
        result += np.asarray(self.component.index.log_density(alpha, log_reference), self.kind)
        return result

    def log_empty(self) -> Array:
        """The same for an element that holds no source at all, where S_max is zero."""
        nothing = np.full((len(self.sources), 1), NO_SOURCE)
        dimming = [0 * nothing] * (len(self.model.bands) * self.model.shares_size)
        log_measured = self._log_measured(
            nothing, [0 * nothing] * self.component.index.size, dimming
        )
        return log_measured[:, 0] - np.log(self.model.bands[self.detection].area)

    def _log_measured(
        self,
        log_flux: Array,
        alpha: Sequence[Array],
        dimming: Sequence[Array] = (),
        log_factor: Array | float = 0.0,
    ) -> Array:
        """ln of a factor times P(the fluxes, and nothing brighter in the element | the source)."""
        band, readings = self.model.bands[self.detection], self.sources.readings(self.detection)
        log_detected = along(log_flux, self.lever(self.detection), alpha).astype(float, copy=False)
        if dimming:
            own = band.likelihood.log_density_at(readings, log_detected, dimming[self.detection])
        else:
            own = band.likelihood.log_density(readings, log_detected)
        own += log_none_brighter(band.confusion.counts, band.area, log_detected)
        if self.others is None:
            return own + log_factor
        for b in self.others.bands if dimming else ():
            in_band = self.sources.readings(b), along(log_flux, self.lever(b), alpha), dimming[b]
            own = own + self.model.bands[b].likelihood.log_integrated(*in_band)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            zero = np.zeros((), self.kind)
            ratios = [
                np.exp(
                    along(-dimming[b] if dimming else zero, self.lever(b), alpha), dtype=self.kind
                )
                for b in (self.detection, *self.others.bands)
            ]
            result = self.others.log_density(np.exp(log_flux.astype(self.kind)), ratios)
        result += (own + log_factor).clip(NOTHING, np.inf).astype(self.kind)
        return result


def along(log_flux: Array, lever: Array, alpha: Sequence[Array]) -> Array:
    """Eq. 16 in logs. An index with no leverage is skipped, which keeps the array small."""
    for arm, index in zip(lever, alpha, strict=True):
        if abs(arm) > 1e-12:
            log_flux = log_flux + float(arm) * index
    return log_flux
