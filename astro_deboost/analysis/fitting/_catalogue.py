"""The detections in narrow bins of noise and measured flux, so their number costs nothing."""

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre, log_sum_exp, safe_log
from astro_deboost.analysis._sample import Sample
from astro_deboost.inference.results._ranks import log_rate
from astro_deboost.inference.sky._counts import even_grid
from astro_deboost.inference.sky._prior import log_none_brighter

from ._trial import Depths, Trial

_HIGHEST_SNR = 1e6
_LEAST = -300.0  # ln of a rate that is as good as none
_ROUGH_NODES, _FAINTEST = (np.arange(40) + 0.5) / 40, 0.1  # the second in total noise


def snr_edges(low: float, high: float, step: float) -> Array:
    """Four steps apart near zero, and a step apart in the logarithm far from it."""
    return 4 * np.sinh(even_grid(np.arcsinh(low / 4), np.arcsinh(high / 4), step))


class BinnedCatalogue:
    """``observed`` is ``[depth, bin]``, between the ``edges`` in S/N."""

    def __init__(self, sample: Sample, depths: Depths, start: Trial) -> None:
        b = sample.band
        self._sample, self._depths, self._band = sample, depths, sample.job.model.bands[b]
        brightest = start.sky.flux_limits[0][1]
        top = min(brightest / depths.total.max() - 3, _HIGHEST_SNR)
        if top <= sample.threshold or (sample.flux[:, b] > brightest).any():
            raise ValueError(f"The model ends at {brightest:.4g} mJy, too low: raise its s_max.")
        self.edges = snr_edges(sample.threshold, top, 0.05)
        self._flux_edges = np.outer(depths.total, self.edges)
        # A finder's fit is undone once, under the debooster's own prior: that takes a simulation.
        if self._band.restorer.reduction.fit is not None:
            levels = np.broadcast_to(depths.instrumental[:, None], self._flux_edges.shape)
            self._flux_edges += self._band.restorer.shortfall(self._flux_edges, levels)[0]
        bins = np.arange(len(depths) + 1), self.edges
        self.observed = np.histogram2d(depths.group(sample.noise[:, b]), sample.snr, bins)[0]
        self._dimming = float(np.dot(*self._band.likelihood.dimmings))
        self._curvature = self._band.likelihood.reads_peaks and (
            sample.job.measured.bands[b].beam.profile.curvature
        )

    def log_rate(self, trial: Trial, noise: Array, zero: Array, rows: Array) -> Array:
        """ln of the detections in each square arcsecond at some depths, by the likelihood."""
        nodes, weights = gauss_legendre(2)
        edges, noise = (self._flux_edges + zero[:, None])[rows], noise[rows]
        widths = np.diff(edges)
        flux = edges[:, :-1, None] + widths[..., None] * nodes
        rate = log_rate(trial.model, flux.reshape(-1, 1), np.repeat(noise, flux[0].size)[:, None])
        rate = np.nan_to_num(rate, nan=_LEAST).reshape(flux.shape)
        return np.logaddexp(log_sum_exp(rate + np.log(weights)) + np.log(widths), _LEAST)

    def rough_log_rate(self, trial: Trial, noise: Array, zero: Array) -> Array:
        """Eq. M38: the same with Gaussian confusion and no tables, to steer the search."""
        confusion, counts, area = trial.confusion, trial.confusion.counts, self._band.area
        total, log_cut, noise, zero = (
            each[:, None, None] for each in (self._depths.total, self._depths.log_cut, noise, zero)
        )
        middle = (self._flux_edges[:, 1:, None] + self._flux_edges[:, :-1, None]) / 2
        level = self.subtracted(trial) - confusion.companions(self._depths.total)
        height = middle + zero + level[:, None, None]
        excess = np.maximum(height - confusion.mean(log_cut), total)

        faintest = np.maximum(np.log(_FAINTEST * total), counts.low - self._dimming)
        low = np.maximum(safe_log(np.maximum(excess - 7 * total, 0.0)), faintest)
        highest = counts.high - self._dimming
        span = np.maximum(np.minimum(np.log(excess + 5 * total), highest) - low, 1e-6)
        log_flux = low + span * _ROUGH_NODES
        log_total = log_flux + self._dimming
        log_number = counts.log_dnds_held(log_total) + log_total + np.log(span / len(_ROUGH_NODES))
        log_number += log_none_brighter(counts, area, log_total)
        # The last node is an element with no source that matters.
        empty = log_none_brighter(counts, area, faintest + self._dimming) - np.log(area)
        log_number = np.concatenate([log_number, empty + 0 * low], axis=-1)
        log_flux = np.concatenate([log_flux, np.log(_FAINTEST * total) + 0 * low], axis=-1)

        flux, fainter = np.exp(log_flux), np.minimum(log_flux, log_cut)
        variance = noise**2 + confusion.variance(fainter)
        terms = log_number - (height - flux - confusion.mean(fainter)) ** 2 / (2 * variance)
        terms -= np.log(2 * np.pi * variance) / 2
        if self._curvature:
            terms -= np.log(
                flux / excess + 2 * np.pi * variance / (self._curvature * area * excess**2)
            )
        return np.logaddexp(log_sum_exp(terms) + np.log(np.diff(self._flux_edges)), _LEAST)

    def subtracted(self, trial: Trial) -> Array:
        """Roughly the level above an empty sky from which each depth's fluxes are measured."""
        restorer, confusion = self._band.restorer, trial.confusion
        if restorer.reduction.level is not None:
            return confusion.mean(self._depths.log_cut)
        return np.full(len(self._depths), confusion.map_mean * restorer.is_centred)

    def log_expected(self, log_rate: Array) -> Array:
        share = self._depths.share
        if share is None:
            share = self._inferred_share(log_rate)
        return log_rate + np.log(self._sample.area * share)[:, None]

    def area_variance(self, log_rate: Array) -> float:
        """The fractional variance, beyond Poisson's, of weighting each source by its depth."""
        if self._depths.share is not None:
            return 0.0
        found, share = self.observed.sum(axis=1), self._inferred_share(log_rate)
        return float((share**2 / np.maximum(found, 1)).sum() - 1 / found.sum())

    def _inferred_share(self, log_rate: Array) -> Array:
        """Each depth's part of the area: the sources found there, over the rate of finding them."""
        area = self.observed.sum(axis=1) / np.exp(log_rate).sum(axis=1)
        return np.maximum(area / area.sum(), 1e-100)
