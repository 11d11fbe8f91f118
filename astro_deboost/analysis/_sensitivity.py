"""How far the results move under other priors (section 2.6 of the paper)."""

from collections.abc import Mapping

import astropy.units as u
import numpy as np
from astropy.table import Column, QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import TableLike
from astro_deboost._support._units import to_ghz
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.models._components import Spectrum
from astro_deboost.models._population import PriorLike, named_counts, populations_of, with_counts
from astro_deboost.models.counts._algebra import varied
from astro_deboost.pipeline._job import Job
from astro_deboost.pipeline._survey import Survey

_VARIATIONS = {
    "steeper": {"slope": 0.5},
    "shallower": {"slope": -0.5},
    "doubled": {"amplitude": 2.0},
    "halved": {"amplitude": 0.5},
}
_PIVOT_SNR = 5.0


@within_workers
def prior_sensitivity(
    debooster: Debooster, sources: TableLike, priors: Mapping[str, PriorLike] | None = None
) -> QTable:
    """How far each source's medians move, in error bars, under other priors.

    Parameters
    ----------
    debooster : `Debooster`
    sources : table-like
    priors : dict, optional
        Other priors by name. The default is the debooster's counts made ``steeper`` and
        ``shallower`` by 0.5 about five times the typical noise, ``doubled`` and ``halved``.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each source, in order: ``source``, ``snr``, a column for each flux or index and
        each prior, such as ``flux_deboosted_shift_steeper``, and ``max_shift``, the largest of them
        in size. An error bar is half the 68 % interval under the debooster's own prior. Every
        prior is taken as exact, whatever ``prior_uncertainty`` is.
    """
    survey = survey_of(debooster)
    if survey.options.prior_uncertainty:  # The other priors have no covariance.
        survey = survey.replace(prior_uncertainty=False)
    job = survey.job(sources)
    likelihood = survey.options_for(job.measured.bands, job.measured.noise).likelihood
    survey = survey.replace(percentiles=(16, 84), likelihood=likelihood)
    if priors is None:
        priors = {name: _vary(survey, job, **how) for name, how in _VARIATIONS.items()}
    if not isinstance(priors, Mapping) or not priors:
        raise TypeError("priors must be a dict of one or more priors, such as {'mine': counts}.")

    own = _quantiles(survey, job)
    snr = job.snr()
    table = QTable({"source": job.measured.ids}, meta=job.record)
    table["snr"] = Column(np.fmax.reduce(snr, axis=1), description="Highest S/N")
    shifts = []
    for name, prior in priors.items():
        other = _quantiles(survey.replace(prior=prior), job)
        for column in filter(other.__contains__, own):
            median, low, high = own[column].T
            # Below the counts' faint end, a whole interval can sit at zero.
            shifts.append((other[column][:, 0] - median) / np.maximum((high - low) / 2, 1e-30))
            description = "Change of the median under this prior, in error bars"
            table[f"{column}_shift_{name}"] = Column(shifts[-1], description=description)
    table["max_shift"] = Column(np.abs(shifts).max(axis=0), description="Largest shift in size")
    return table


def _quantiles(survey: Survey, job: Job) -> dict[str, Array]:
    summary, labels = survey.summarise(job.measured), survey.labels
    fluxes = {labels.flux_column(b): summary.flux[:, b] for b in range(len(labels.bands))}
    return fluxes | {labels.alpha_column(k): summary.alpha[:, k] for k in range(len(labels.pairs))}


def _vary(survey: Survey, job: Job, **how: float) -> PriorLike:
    noise = job.model.total_noise(job.measured.noise).T
    limits = [_PIVOT_SNR * (np.nanmedian(n) if np.isfinite(n).any() else np.inf) for n in noise]
    pivots = dict(zip(survey.labels.bands, limits, strict=True))
    for each in populations_of(survey.prior):
        # The faintest reference flux that some band detects.
        log_frequency = np.log(np.array([band.frequency for band in survey.bands]))
        spectrum = Spectrum.of(each.index, log_frequency, np.log(to_ghz(each.reference)))
        ratio = np.exp([spectrum.typical_log_ratio(b) for b in range(len(limits))])
        pivots[each.name] = min(limits / ratio)
    counts = {
        name: varied(model, pivot=np.nan_to_num(pivots[name], posinf=1.0) * u.mJy, **how)
        for name, model in named_counts(survey.prior, survey.labels.bands).items()
    }
    return with_counts(survey.prior, counts)
