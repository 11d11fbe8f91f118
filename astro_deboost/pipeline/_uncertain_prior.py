"""A prior whose counts have a covariance, as a few weighted priors that are each exact."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._units import to_ghz
from astro_deboost.inference.results._cubature import representatives, sketches
from astro_deboost.inference.sky._counts import even_grid
from astro_deboost.inference.solvers._model import Model
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.models._components import Spectrum
from astro_deboost.models._population import (
    DetectionBandPrior,
    PriorLike,
    named_counts,
    populations_of,
    with_counts,
)
from astro_deboost.models._uncertainty import Draw, UncertainCounts, allowed_draws
from astro_deboost.models.counts._curve import counts_curve

from ._model import build_model, sky_of
from ._options import Options

_DRAWS = 128
_STEP = 0.1  # in ln flux

#: For each band, the least and the greatest noise to serve.
NoiseSpans = tuple[tuple[float, float], ...]


class UncertainPrior:
    """The counts of different bands or populations are taken as independent."""

    def __init__(self, prior: PriorLike, bands: Sequence[ResolvedBand]) -> None:
        self._prior, self._bands = prior, bands
        self._models = named_counts(prior, [band.name for band in bands])
        self.counts = [UncertainCounts(model) for model in self._models.values()]
        if not any(counts.size for counts in self.counts):
            raise ValueError(
                "prior_uncertainty needs counts that have a covariance, and these have none. Fit "
                "them with fit_counts (--fit-counts), or set their cov_matrix to a published one. "
                "A covariance lapses when a parameter is changed."
            )

    def averaged(
        self, model: Model, bands: Sequence[ResolvedBand], options: Options, spans: NoiseSpans
    ) -> Model:
        """``model``, which is that of the prior as given, with its variants."""
        chances = []
        for b, (band, (low, high)) in enumerate(zip(model.bands, spans, strict=True)):
            log_flux = even_grid(band.confusion.counts.low, band.confusion.counts.high, _STEP)
            log_dnds = np.stack([self._log_dnds(k, shift, log_flux) for k, shift in self._in(b)], 1)
            for noise in np.geomspace(low, high, min(round(np.log2(high / low)) + 1, 4)):
                chances.append(sketches(band, noise, log_flux, log_dnds))
        rows, weights = representatives(np.hstack(chances))
        others = [
            (weight, build_model(bands, sky_of(self._with(row), bands, options), options))
            for row, weight in zip(rows[1:], weights[1:], strict=True)
            if weight > 0
        ]
        return replace(model, variants=((weights[0], model), *others))

    @cached_property
    def _draws(self) -> list[list[Draw]]:
        """``[counts][draw]``, after the counts themselves."""
        return [
            [Draw(np.zeros(counts.size), counts_curve(model)), *draws]
            for counts, model, draws in zip(
                self.counts, self._models.values(), allowed_draws(self.counts, _DRAWS), strict=True
            )
        ]

    def _log_dnds(self, number: int, shift: float, log_flux: Array) -> Array:
        flux = np.exp(log_flux - shift)
        return np.array([curve.log_dnds(flux) - shift for _, curve in self._draws[number]])

    def _with(self, draw: int) -> PriorLike:
        each = zip(self._models, self.counts, self._draws, strict=True)
        models = {name: counts.model(draws[draw].step) for name, counts, draws in each}
        return with_counts(self._prior, models)

    def _in(self, b: int) -> list[tuple[int, float]]:
        """Which counts make up a band's, and ln of the typical factor on each one's fluxes."""
        prior, mixed = self._prior, populations_of(self._prior)
        names, counted = [band.name for band in self._bands], list(self._models)
        if not mixed and names[b] in counted:
            return [(counted.index(names[b]), 0.0)]
        log_frequency = np.log(np.array([band.frequency for band in self._bands], float))
        if isinstance(prior, DetectionBandPrior):
            lowest = next(k for k in np.argsort(log_frequency) if names[k] in counted)
            spectrum = Spectrum.of(prior.index, log_frequency, log_frequency[0]).at_band(lowest)
            return [(counted.index(names[lowest]), spectrum.typical_log_ratio(b))]
        spectra = (Spectrum.of(p.index, log_frequency, np.log(to_ghz(p.reference))) for p in mixed)
        return [(k, spectrum.typical_log_ratio(b)) for k, spectrum in enumerate(spectra)]


def variants_of(model: Model) -> Sequence[tuple[float, Model]]:
    """The weighted models to average over. Exact counts have one."""
    return model.variants or [(1.0, model)]


def noise_spans(noise: Array) -> NoiseSpans:
    """Of ``noise[source, band]``, in whole steps so that similar tables share their priors."""
    spans = []
    for column in noise.T:
        usable = column[np.isfinite(column) & (column > 0)]
        ends = np.percentile(np.log2(usable), [5, 95]) if usable.size else np.zeros(2)
        low, high = 2 ** (np.round(2 * ends) / 2)
        spans.append((float(low), float(high)))
    return tuple(spans)
