"""Number counts from the posteriors of a catalogue."""

from collections.abc import Callable
from functools import partial

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array, even_points
from astro_deboost._support._parallel import run_on_rows
from astro_deboost._support._types import MapLike, TableLike
from astro_deboost.catalog._results import Labels
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.inference.results._cells import VALUES_AT_ONCE, for_each_source
from astro_deboost.inference.results._selection import completeness, detection_rate, noise_groups
from astro_deboost.inference.results._summary import rows_at_once
from astro_deboost.inference.sky._prior import flux_ratios
from astro_deboost.inference.solvers._model import Model
from astro_deboost.inference.solvers._posterior import Posterior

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
    of the posteriors, given the prior: `fit_counts` and `prior_sensitivity` test the prior itself.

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
    shares = partial(_group_shares, model, sample.band, by, threshold)
    complete = _mean_completeness(sample, np.log(edges), shares)
    correction = 1 / np.maximum(complete, _LEAST_COMPLETENESS)
    correction[:, complete[0] < _LEAST_COMPLETENESS] = np.nan

    count = partial(_tally, model, sample.band, edges, correction, by, len(groups), threshold)
    step = min(rows_at_once(model), 2048, VALUES_AT_ONCE // (len(groups) * len(edges)) + 1)
    parts = run_on_rows(count, (sample.flux, sample.noise), step)
    sums = sum(found for _, found in parts)
    in_bin, in_bin_squared, above, above_squared = np.asarray(sums)[..., :-1]

    def every_group(values: Array) -> Array:
        return np.tile(values, len(groups))

    square_degrees = (sample.area * u.arcsec**2).to(u.deg**2)
    per_flux = 1 / (np.diff(bins) * square_degrees)
    columns = {
        "group": np.repeat(groups, len(bins) - 1),
        "flux_low": every_group(bins[:-1]),
        "flux_high": every_group(bins[1:]),
    }
    weight = correction[:, :-1]
    differential = _interval(in_bin * weight, in_bin_squared * weight**2, weight) * per_flux
    cumulative = _interval(above, above_squared, weight) / square_degrees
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
        "completeness": complete[:, :-1].ravel(),
        "sources": in_bin.ravel(),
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


def _mean_completeness(sample: Sample, log_edges: Array, shares: Callable[[Array], Array]) -> Array:
    band, threshold = sample.job.model.bands[sample.band], sample.threshold
    if sample.depth is None:
        noise, size, _ = noise_groups(sample.noise[:, sample.band])
        share = size / np.array([detection_rate(band, level, threshold) for level in noise])
    else:
        noise, share, _ = noise_groups(sample.depth)
    each = [completeness(band, level, threshold, log_edges, shares) for level in noise]
    return np.average(each, axis=0, weights=share)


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


def _interval(total: Array, variance: Array, one_source: Array) -> Array:
    """A weighted Poisson sum and its 68 % interval, which for unit weights is Jeffreys'."""
    from scipy.special import gammaincinv

    # Half a source is added, with the typical share of those already in the bin.
    one_source = (variance + one_source**2) / (total + one_source)
    mean, variance = total + one_source / 2, variance + one_source**2 / 2
    low, high = (gammaincinv(mean**2 / variance, p) * variance / mean for p in (0.16, 0.84))
    return np.array([total, np.minimum(low, total), high])
