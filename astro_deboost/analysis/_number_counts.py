"""Number counts from the posteriors of a catalogue."""

from functools import partial
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array, even_points
from astro_deboost._support._parallel import run_on_rows
from astro_deboost._support._types import MapLike, TableLike
from astro_deboost.catalog._results import Labels
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.inference.likelihoods._protocol import background
from astro_deboost.inference.results._cells import VALUES_AT_ONCE, for_each_source
from astro_deboost.inference.results._selection import (
    completeness,
    detection_rate,
    noise_groups,
    same_threshold,
)
from astro_deboost.inference.results._summary import rows_at_once
from astro_deboost.inference.sky._prior import flux_ratios
from astro_deboost.inference.solvers._model import BandModel, Model
from astro_deboost.inference.solvers._posterior import Posterior
from astro_deboost.pipeline._uncertain_prior import variants_of

from ._field_variance import field_variance
from ._sample import Sample, select

_DRAWS = 1024
_LEAST_COMPLETENESS = 0.02
_DESCRIPTIONS = {
    "group": "total, or the class or population",
    "flux_low": "Lower edge of the bin",
    "flux_high": "Upper edge of the bin",
    "dnds": "Differential counts, averaged over the bin",
    "dnds_p16": "Percentile 16 of dnds",
    "dnds_p84": "Percentile 84 of dnds",
    "cumulative": "Counts above flux_low, the sources beyond the last bin included",
    "cumulative_p16": "Percentile 16 of cumulative",
    "cumulative_p84": "Percentile 84 of cumulative",
    "dnds_raw": "Differential counts of the measured fluxes, uncorrected, for all groups",
    "completeness": "Fraction of the bin's sources that are detected",
    "sources": "Detections in the bin, each weighted by its probability of being there",
}


@within_workers
def number_counts(
    debooster: Debooster,
    sources: TableLike,
    *,
    area: u.Quantity,
    bins: u.Quantity,
    snr_min: float,
    band: str | None = None,
    by: str | None = None,
    depth: "MapLike | None" = None,
) -> QTable:
    """Source counts, corrected for boosting, spurious detections and completeness.

    Each posterior is resampled into the bins. The intervals hold Poisson noise and the spread
    of the posteriors. With the debooster's ``clustering`` they hold the variance from field to
    field too, and with its ``prior_uncertainty`` that of the prior.

    Parameters
    ----------
    debooster : `Debooster`
    sources : table-like
        Every detection above ``snr_min``. Fainter ones are ignored.
    area : `~astropy.units.Quantity` ['solid angle']
        The area that was searched.
    bins : `~astropy.units.Quantity`
        The edges of the flux bins.
    snr_min : float
        The threshold, in measured flux over total noise, confusion included.
    band : str, optional
        The band that is counted and in which the threshold holds. The default is the detection
        band if that is fixed, or else the first.
    by : {"spectral_class", "population"}, optional
        Add rows for each class or population after those of the total.
    depth : `~astropy.units.Quantity` or map, optional
        The noise over the searched area: a map, NaN elsewhere, or values for equal patches. The
        default is the band's noise map or level, or else is inferred from the sources' own noise.

    Returns
    -------
    `~astropy.table.QTable`
        ``group``, ``flux_low``, ``flux_high``, ``dnds`` and ``cumulative`` each with ``_p16`` and
        ``_p84``, ``dnds_raw``, ``completeness`` and ``sources``. A bin that is less than 2 %
        complete has NaN counts.
    """
    survey = survey_of(debooster)
    edges, groups = _checked_bins(bins), _groups(survey.labels, by)
    sample = select(survey, sources, band, area, snr_min, depth)
    edges = np.append(edges, np.inf)
    model, threshold = sample.job.model, survey.options.alpha_threshold
    weights, models = zip(*variants_of(model), strict=True)
    each = [_count(sample, one, edges, by, len(groups), threshold) for one in models]
    mean = _Counted(*(np.average(values, 0, weights) for values in zip(*each, strict=True)))
    # A change of the prior moves all the sources together, so their number does not lessen it.
    of_prior = np.average([(one.total - mean.total) ** 2 for one in each], 0, weights)
    intervals = _interval(mean, of_prior)
    is_lost = mean.completeness[0] < _LEAST_COMPLETENESS
    intervals[:, 0, :, is_lost[:-1]] = np.nan
    intervals[:, 1, :, np.logical_or.accumulate(is_lost[::-1])[::-1][:-1]] = np.nan

    def every_group(values: Array) -> Array:
        return np.tile(values, len(groups))

    square_degrees = (sample.area * u.arcsec**2).to(u.deg**2)
    per_flux = 1 / (np.diff(bins) * square_degrees)
    columns = {
        "group": np.repeat(groups, len(bins) - 1),
        "flux_low": every_group(bins[:-1]),
        "flux_high": every_group(bins[1:]),
    }
    differential, cumulative = intervals[:, 0] * per_flux, intervals[:, 1] / square_degrees
    for name, values in (("dnds", differential), ("cumulative", cumulative)):
        # Each group has its own completeness, but they are to add up to the total.
        summed = values[0, 1:].sum(axis=0)
        values[:, 1:] *= np.divide(
            values[0, 0].value, summed.value, np.ones(summed.shape), where=summed > 0
        )
        names = name, f"{name}_p16", f"{name}_p84"
        columns |= dict(zip(names, values.reshape(3, -1), strict=True))
    raw = np.histogram(sample.flux[:, sample.band], edges[:-1])[0]
    columns |= {
        "dnds_raw": every_group(raw * per_flux),
        "completeness": mean.completeness[:, :-1].ravel(),
        "sources": mean.sources.ravel(),
    }
    meta = sample.job.record | {"DBAREA": f"{square_degrees:.6g}", "DBSNRMIN": float(snr_min)}
    meta["DBCOUNT"] = sample.band + 1
    return QTable(columns, descriptions=_DESCRIPTIONS, meta=meta)


def _checked_bins(bins: u.Quantity) -> Array:
    if not isinstance(bins, u.Quantity) or not bins.unit.is_equivalent(u.Jy):
        raise u.UnitsError("bins must be fluxes, such as [4, 6, 9, 15] * u.mJy.")
    edges = np.asarray(bins.to_value(u.mJy), float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff([0, *edges, np.inf]) > 0).all():
        raise ValueError("bins must be two or more positive, finite edges in rising order.")
    return edges


def _groups(labels: Labels, by: str | None) -> list[str]:
    available: dict[str | None, list[str]] = {None: []}
    if labels.pairs:
        available["spectral_class"] = ["synchrotron", "dust"]
    if labels.populations:
        available["population"] = list(labels.populations)
    if by not in available:
        raise ValueError(
            f"by must be one of {list(available)}, not {by!r}: a class needs several bands, and a "
            "population needs a prior made of them."
        )
    return ["total", *available[by]]


def _group_shares(
    model: Model, band: int, by: str | None, alpha_threshold: float, log_flux: Array
) -> Array:
    """``[group, flux]``: the part of the prior's sources that is in each group, the total first."""
    if by is None:
        return np.ones((1, len(log_flux)))
    components, groups = model.bands[band].components, []
    for number, component in enumerate(components):
        alpha = component.index.quadrature[0]
        if by == "population":
            groups.append(np.full(alpha.shape[1], number))
        else:
            groups.append(alpha[component.variable(model.class_index)] >= alpha_threshold)
    members = (
        np.concatenate(groups) == np.arange(len(components) if by == "population" else 2)[:, None]
    )
    log_number = flux_ratios(components, band, log_flux)[1]
    weight = np.exp(log_number - log_number.max(axis=1, keepdims=True))
    return np.vstack([np.ones(len(log_flux)), members @ weight.T / weight.sum(axis=1)])


class _Counted(NamedTuple):
    """``[2, group, bin]`` unless it says otherwise: the sources in each bin, then those above."""

    total: Array
    variance: Array  # Poisson's
    of_field: Array  # the fractional variance that clustering adds
    correction: Array  # [group, bin]
    sources: Array  # [group, bin]
    completeness: Array  # [group, bin], with one more bin for all beyond the last


def _count(
    sample: Sample, model: Model, edges: Array, by: str | None, groups: int, alpha_threshold: float
) -> _Counted:
    """The counts under one exact prior."""
    band, stated = model.bands[sample.band], sample.job.model.bands[sample.band]
    levels = sample.noise[:, sample.band] if sample.depth is None else sample.depth
    noise, share, _ = noise_groups(levels)
    limits = [(level, same_threshold(stated, band, level, sample.threshold)) for level in noise]
    if sample.depth is None:
        share = share / np.array([detection_rate(band, *limit) for limit in limits])
    shares = partial(_group_shares, model, sample.band, by, alpha_threshold)
    by_noise = np.array([completeness(band, *limit, np.log(edges), shares) for limit in limits])
    complete = np.average(by_noise, axis=0, weights=share)
    correction = 1 / np.maximum(complete, _LEAST_COMPLETENESS)

    count = partial(_tally, model, sample.band, edges, correction, by, groups, alpha_threshold)
    step = min(rows_at_once(model), 2048, VALUES_AT_ONCE // (groups * len(edges)) + 1)
    sums = sum(found for _, found in run_on_rows(count, (sample.flux, sample.noise), step))
    in_bin, in_bin_squared, above, above_squared = np.asarray(sums)[..., :-1]
    weight = correction[:, :-1]
    total = np.array([in_bin * weight, above])
    variance = np.array([in_bin_squared * weight**2, above_squared])

    of_field = np.zeros(total.shape)
    if (clustering := band.confusion.counts.structure.clustering) is not None:
        in_bins = by_noise[:, 0, :-1]
        of_field += field_variance(clustering, sample.area, sample.noise_map, noise, share, in_bins)
        typical = np.exp(np.average(np.log(noise), weights=share))
        of_field *= _response_to_density(band, typical, edges[:-1])[:, None] ** 2
    return _Counted(total, variance, of_field, weight, in_bin, complete)


def _response_to_density(band: BandModel, noise: float, edges: Array) -> Array:
    """Eq. M46's b, ``[2, bin]``: where no level was subtracted, a dense field is brighter too."""
    counts, restorer = band.confusion.counts, band.restorer
    is_level = restorer.is_centred or restorer.reduction.level is not None
    level = background(band.confusion, band.noise_levels(np.array(noise))[1], is_level)
    dnds, above = np.exp(counts.log_dnds(np.log(edges))), counts.number_above(np.log(edges))
    gained, number = np.array([[-np.diff(dnds), dnds[:-1]], [-np.diff(above), above[:-1]]])
    return 1 + level * np.divide(gained, number, np.zeros(number.shape), where=number > 1e-100)


def _tally(
    model: Model,
    band: int,
    edges: Array,
    correction: Array,
    by: str | None,
    groups: int,
    alpha_threshold: float,
    flux: Array,
    noise: Array,
) -> Array:
    """``[4, group, bin]``: sums of each source's share and its square, in and above the bins."""
    uniform, bins = even_points(_DRAWS, 4), len(edges) - 1

    def shares(rows: Array, posterior: Posterior) -> Array:
        fluxes, alpha, group = posterior.draw(np.repeat(uniform[:, None], len(rows), axis=1))
        if by == "spectral_class":
            group = alpha[:, model.class_index] >= alpha_threshold
        position = np.searchsorted(edges, fluxes[:, band], "right")
        position += (bins + 1) * np.arange(len(rows))[:, None]
        members = [position, *(position[group == k] for k in range(groups - 1))]
        found = [np.bincount(m.ravel(), minlength=len(rows) * (bins + 1)) for m in members]
        return np.stack([n.reshape(len(rows), -1)[:, 1:] for n in found], axis=1) / _DRAWS

    share = np.nan_to_num(for_each_source(model, flux, noise, (groups, bins), shares, effort=1))
    above = np.cumsum((share * correction)[..., ::-1], axis=-1)[..., ::-1]
    return np.array([values.sum(axis=0) for values in (share, share**2, above, above**2)])


def _interval(counted: _Counted, of_prior: Array) -> Array:
    """A weighted Poisson sum and its 68 % interval, which for unit weights is Jeffreys'."""
    from scipy.special import gammaincinv

    total, variance, of_field, one_source, *_ = counted
    # Half a source is added, with the typical share of those already in the bin.
    one_source = (variance + one_source**2) / (total + one_source)
    mean, variance = total + one_source / 2, variance + one_source**2 / 2
    variance += of_field * mean**2 + of_prior
    low, high = (gammaincinv(mean**2 / variance, p) * variance / mean for p in (0.16, 0.84))
    return np.array([total, np.minimum(low, total), high])
