"""A survey as plain arrays, and the noise covariance and detection band of each source."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from astro_deboost._support._arrays import Array, Rows, hypot, split_position
from astro_deboost._support._cache import Cache
from astro_deboost.inference.confusion._colours import Colours
from astro_deboost.inference.confusion._noise import CLIP, Confusion
from astro_deboost.inference.confusion._reduction import Restorer
from astro_deboost.inference.likelihoods._exact import ExactLikelihood
from astro_deboost.inference.likelihoods._integrated import FittedReadings
from astro_deboost.inference.likelihoods._joint import JointConfusion
from astro_deboost.inference.likelihoods._protocol import Likelihood, Readings, background
from astro_deboost.inference.sky._counts import even_grid
from astro_deboost.inference.sky._prior import Component, flux_correlation

POOR_FIT_CHANCE = 0.0027  # the chance of 3 sigma
_TOO_COMPACT = 3e-4  # the chance of a total as small, below which the sizes do not hold
_FAINTEST_FIT = 3.0  # in total noise: a fit of free size to a lower peak says nothing


@dataclass(frozen=True)
class BandModel:
    """One band. ``components`` is the prior when this is the detection band."""

    components: Sequence[Component]
    confusion: Confusion
    likelihood: Likelihood
    restorer: Restorer
    at_source: bool  # it is measured at the source itself, and not where that was detected
    flux_limits: tuple[float, float]  # of the counts; for a spread of spectra, the typical one's

    @property
    def area(self) -> float:
        """The solid angle of which S_max is the brightest source."""
        return self.likelihood.area

    def noise_levels(self, noise: Array) -> tuple[Array, Array]:
        """The instrumental and the total noise."""
        return self.restorer.noise_levels(noise)

    def restored(self, stated: Array, noise: Array, present: Array) -> tuple[Array, ...]:
        """The flux, excess, instrumental and total of `Observations`, and the correlated noise."""
        instrumental, total = self.noise_levels(noise)
        flux, instrumental = stated.copy(), instrumental.copy()
        flux[present], instrumental[present] = self.restorer.maximum(
            stated[present], instrumental[present]
        )
        excess = flux - background(self.confusion, total, self.restorer.is_centred)
        return (
            flux,
            excess,
            instrumental,
            total,
            noise if self.restorer.reduction.rms is None else instrumental,
        )


@dataclass(frozen=True)
class Observations(Rows):
    """Sources ``[source, band]``. A missing band has a flux of 0 and a noise of 1."""

    stated: Array  # the flux as the table has it
    stated_noise: Array
    flux: Array  # the map's value, with a finder's level and fit undone
    excess: Array  # the flux above the faint sources' mean
    present: Array
    instrumental: Array
    total: Array
    calibration: Array
    covariance: Array
    detection: Array
    pivot: Array  # the band whose flux is the integration variable
    integrated: Array  # [source, band or none, :]: a fit's total flux or NaN, its bias and width
    is_outlier: Array  # its total flux shows it to be plainly larger or smaller than sizes allow

    @property
    def has_total(self) -> Array:
        return np.isfinite(self.integrated[..., 0]).any(axis=1)

    def readings(self, band: int) -> Readings:
        calibration = self.calibration[:, band]
        peak = Readings(
            self.flux[:, band],
            hypot(self.instrumental[:, band], calibration),
            hypot(self.total[:, band], calibration),
        )
        if not self.integrated.shape[1] or np.isnan(self.integrated[:, band, 0]).all():
            return peak
        total, bias, scale = self.integrated[:, band].T
        fitted = total, self.excess[:, band], calibration, bias, scale, self.is_outlier
        return FittedReadings(peak.flux, peak.instrumental, peak.total, *fitted)


@dataclass(frozen=True)
class Model:
    """Everything that the posterior needs besides the measurements."""

    bands: Sequence[BandModel]
    levers: Array  # [band, index]
    detection_rank: Array  # of the bands present, those of highest rank compete on S/N
    noise_correlation: Array
    calibration: Array
    beam_correlation: Array
    is_mixture: bool  # the same populations, and so their limits, hold in every band
    class_index: int  # the index that classifies a source
    # With uncertain counts, the weighted models to average over. The first is this one's own.
    variants: Sequence[tuple[float, "Model"]] = ()
    _correlations: Cache[int, tuple[Array, Array]] = field(default_factory=Cache, repr=False)
    _colours: Cache[int, Colours] = field(default_factory=Cache, repr=False)
    _joint: Cache[int, JointConfusion | None] = field(default_factory=Cache, repr=False)

    @property
    def indices(self) -> int:
        return self.levers.shape[1]

    @property
    def variables(self) -> int:
        """The most that any population has besides its flux. More than one are sampled."""
        return max(each.index.size for each in self.bands[0].components) + self.shares_size

    @property
    def has_library(self) -> bool:
        return any(each.index.is_library for each in self.bands[0].components)

    @property
    def shares_size(self) -> bool:
        """Whether the source's size is a variable. One band's likelihood averages over it."""
        return len(self.bands) > 1 and self.bands[0].likelihood.conditions.broadening is not None

    def dimming(self, deviate: Array, is_outlier: Array | bool = False) -> list[Array]:
        """Each band's ln of total flux over peak, for sources of these sizes."""
        each = (band.likelihood.conditions.broadening for band in self.bands)
        return [0 * deviate if own is None else own.dimming(deviate, is_outlier) for own in each]

    def face_values(self, sources: Observations) -> tuple[Array, Array]:
        """``[source, band]``: the total flux that each band suggests, and its error."""
        flux, error = sources.excess.copy(), hypot(sources.total, sources.calibration)
        for b, band in enumerate(self.bands):
            if band.likelihood is not band.likelihood.of_peaks:
                flux[:, b], error[:, b] = band.likelihood.bright_mode(sources.readings(b))
        return flux, error

    def total_noise(self, noise: Array) -> Array:
        """``[source, band]``: the noise with confusion, and NaN where the band is missing."""
        present = np.isfinite(noise)
        noise = np.where(present, noise, 1.0)
        total = [band.noise_levels(noise[:, b])[1] for b, band in enumerate(self.bands)]
        return np.where(present, np.column_stack(total), np.nan)

    def observe(self, flux: Array, noise: Array) -> Observations:
        """Prepare sources that have at least one band which is not NaN.

        ``flux`` has a column for each band, and may have as many again for the fits' totals.
        """
        flux, totals = np.split(flux, [len(self.bands)], axis=1)
        present = np.isfinite(flux)
        stated, noise = np.where(present, flux, 0.0), np.where(present, noise, 1.0)
        stated_noise, each = noise, zip(self.bands, stated.T, noise.T, present.T, strict=True)
        flux, excess, instrumental, total, noise = (
            np.column_stack(columns)
            for columns in zip(*(b.restored(*own) for b, *own in each), strict=True)
        )
        rank = np.where(present, self.detection_rank, -1)
        competing = rank == rank.max(axis=1, keepdims=True)
        detection = np.where(competing, excess / total, -np.inf).argmax(axis=1)
        covariance = self._covariance(stated, noise, total, detection)
        covariance = np.where(_outer(present), covariance, np.eye(len(self.bands)))
        pivot = _pivot(np.where(present, excess, -np.inf), covariance, detection)
        calibration = np.abs(stated) * np.sqrt(np.diag(self.calibration))
        sources = Observations(
            stated,
            stated_noise,
            flux,
            excess,
            present,
            instrumental,
            total,
            calibration,
            covariance,
            detection,
            pivot,
            np.empty((len(flux), 0, 3)),
            np.zeros(len(flux), bool),
        )
        return self._with_totals(sources, totals) if totals.size else sources

    def _covariance(self, stated: Array, noise: Array, total: Array, detection: Array) -> Array:
        """``[source, band, band]``: of the noise, the calibration and the clipped confusion."""
        correlation = np.eye(len(self.bands))
        if sum(not band.restorer.noise_is_total for band in self.bands) > 1:
            cut = CLIP * total[np.arange(len(total)), detection]
            correlation = self._confusion_correlation(detection, cut)
        confusion = np.sqrt(np.maximum(total**2 - noise**2, 0.0))
        covariance = _outer(noise) * self.noise_correlation + _outer(stated) * self.calibration
        return covariance + _outer(confusion) * correlation

    def _with_totals(self, sources: Observations, totals: Array) -> Observations:
        is_used = np.isfinite(totals) & (sources.excess > _FAINTEST_FIT * sources.total)
        integrated = np.stack([np.where(is_used, totals, np.nan), *np.ones((2, *totals.shape))], 2)
        sources = replace(sources, integrated=integrated, is_outlier=np.zeros(len(totals), bool))
        for b, (band, rows) in enumerate(zip(self.bands, is_used.T, strict=True)):
            noise = band.noise_levels(sources.stated_noise[rows, b])[0]
            integrated[rows, b, 1:] = band.restorer.total_errors(sources.stated[rows, b], noise).T
            readings, broadening = sources.readings(b), band.likelihood.conditions.broadening
            if isinstance(readings, FittedReadings) and broadening is not None:
                larger = readings.chance_of_larger(broadening)
                sources.is_outlier[:] |= (larger < POOR_FIT_CHANCE) | (larger > 1 - _TOO_COMPACT)
        return sources

    def observe_again(self, sources: Observations) -> Observations:
        """Sources that another model has observed. They keep their detection band and pivot."""
        flux = np.where(sources.present, sources.stated, np.nan), sources.integrated[..., 0]
        own = self.observe(np.hstack(flux), sources.stated_noise)
        return replace(own, detection=sources.detection, pivot=sources.pivot)

    def colours(self, detection: int) -> Colours:
        band = self.bands[detection]
        return self._colours.get(
            detection, lambda d: Colours.of(band.components, d, band.confusion.counts)
        )

    def joint_confusion(self, detection: int) -> JointConfusion | None:
        """The skewed confusion of every band, unless the detection band's is Gaussian."""
        return self._joint.get(detection, self._build_joint)

    def instrumental_covariance(self, sources: Observations, detection: int) -> Array:
        """``[source, band, band]``: the errors that are not confusion, calibration included."""
        noise, correlation = sources.instrumental, self.noise_correlation
        is_total = np.array([band.restorer.noise_is_total for band in self.bands])
        of_totals = np.outer(is_total, is_total) & (np.abs(correlation - np.eye(len(is_total))) > 0)
        if of_totals.any():
            # Confusion is a part of the correlation that was given for two total noises.
            confusion = np.sqrt(np.maximum(sources.total**2 - noise**2, 0.0))
            cut = CLIP * sources.total[:, detection]
            shared = _outer(confusion) * self._confusion_correlation(sources.detection, cut)
            left = (correlation * _outer(sources.total) - shared) / _outer(noise)
            correlation = np.where(of_totals, np.clip(left, -1, 1), correlation)
            values, axes = np.linalg.eigh(correlation)
            correlation = (axes * np.maximum(values, 1e-6)[:, None]) @ axes.mT
            correlation /= _outer(np.sqrt(np.einsum("nbb->nb", correlation)))
        return _outer(noise) * correlation + _outer(sources.stated) * self.calibration

    def _build_joint(self, detection: int) -> JointConfusion | None:
        found = self.bands[detection]
        if not isinstance(likelihood := found.likelihood.of_peaks, ExactLikelihood):
            return None
        beams = [band.likelihood.conditions.beam for band in self.bands]
        confusion = [
            band.confusion
            if band.components[0] is found.components[0]
            else Confusion(
                found.components[0].counts_at(b).with_structure(band.confusion.counts.structure),
                band.confusion.response,
            )
            for b, band in enumerate(self.bands)
        ]
        at_source = np.array([band.at_source for band in self.bands])
        colours = self.colours(detection)
        return JointConfusion(likelihood, detection, colours, confusion, beams, at_source)

    def _confusion_correlation(self, detection: Array, cut: Array) -> Array:
        size = len(self.bands)
        result = np.tile(np.eye(size), (len(cut), 1, 1))
        for band in np.unique(detection):
            log_cut, table = self._correlations.get(int(band), self._tabulate_correlation)
            rows = detection == band
            position = (np.log(cut[rows]) - log_cut[0]) / (log_cut[1] - log_cut[0])
            cell, fraction = split_position(position, len(log_cut))
            result[rows] = table[cell] + fraction[:, None, None] * (table[cell + 1] - table[cell])
        return result

    def _tabulate_correlation(self, band: int) -> tuple[Array, Array]:
        counts = self.bands[band].confusion.counts
        log_cut = even_grid(counts.low, counts.high, 0.1)
        table = flux_correlation(self.bands[band].components, band, log_cut)
        table *= self.beam_correlation
        diagonal = np.arange(len(self.bands))
        table[:, diagonal, diagonal] = 1.0
        return log_cut, table


def _pivot(excess: Array, covariance: Array, detection: Array) -> Array:
    """Integrating along the best-measured flux keeps the posterior off a thin diagonal ridge."""
    if excess.shape[1] == 1:
        return detection
    snr = excess / np.sqrt(np.einsum("nbb->nb", covariance))
    is_weak = np.maximum(snr[np.arange(len(snr)), detection], 2.0) < 0.75 * snr.max(axis=1)
    return np.where(is_weak, snr.argmax(axis=1), detection)


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]
