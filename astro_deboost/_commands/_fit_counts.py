"""``--fit-counts``: from the counts that were given to the survey's own."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import astropy.units as u
import numpy as np

from astro_deboost._support._flags import DeboostWarning, warn_the_caller
from astro_deboost._support._parallel import announced
from astro_deboost._support._types import CountsLike
from astro_deboost.analysis._fit import Fit, fit_sample, rough_fit, starting_model
from astro_deboost.analysis._sample import Sample, select
from astro_deboost.analysis.fitting._image import UnusableImageError
from astro_deboost.analysis.fitting._spline import spline_through
from astro_deboost.debooster import Debooster, survey_of
from astro_deboost.maps._sky_map import SkyMap, findings_of
from astro_deboost.maps.search._peaks import EXTENDED
from astro_deboost.models._population import with_counts
from astro_deboost.models._resolve import counts_table

from ._counts_file import FORMS
from .setup._setup import Setup

LEAST_COUNTED_SNR = 4.5  # of a catalogue, whose finder may miss fainter ones
_LOWEST_SNR = 3.5  # of a map's peaks: below it, the histogram serves better
_FEWEST_SOURCES = 10
_PLAUSIBLE = 0.02  # the least chance at which the counts keep their own form
# What is wrong with counts that are about to be replaced is no news.
_quietly = partial(warnings.catch_warnings, action="ignore", category=DeboostWarning)


@dataclass(frozen=True)
class BandFit:
    name: str
    start: CountsLike
    sample: Sample
    fit: Fit

    def __str__(self) -> str:
        counts, sample = self.fit.counts, self.sample
        pixels = " and the map's histogram" * (self.fit.joint.histogram is not None)
        return (
            f"a {type(counts).__name__} of {len(counts.cov_matrix.param_names)} parameters, to "
            f"{len(sample.snr)} sources above S/N {sample.threshold:.3g}{pixels}"
        )


def fit_own_counts(
    setup: Setup, area: u.Quantity | None, threshold: float | None
) -> tuple[Setup, list[BandFit]]:
    """The set-up with the fitted counts and their uncertainty, and each searched band's fit."""
    survey = survey_of(setup.debooster)
    if survey.sky.populations:
        raise ValueError(
            "--fit-counts fits the counts of each band, and cannot share them among populations. "
            "Give each [[band]] its counts."
        )
    starts = {survey.bands[b].name: starting_model(survey, b) for b in survey.searched}
    if setup.search is not None:
        # The filter and the noise depend on the counts, so the maps are searched again.
        with _quietly():
            with announced("Fitting the counts roughly"):
                rough = {name: _roughly(setup, name, start) for name, start in starts.items()}
            setup = setup.searched_again(with_counts(survey.prior, rough))
    fits = [_fit_band(setup, name, start, area, threshold) for name, start in starts.items()]
    prior = with_counts(survey.prior, {each.name: each.fit.counts for each in fits})
    options = survey.options.keywords(prior_uncertainty=True)
    return replace(setup, debooster=Debooster(setup.debooster.bands, prior, **options)), fits


def _roughly(setup: Setup, name: str, start: CountsLike) -> CountsLike:
    try:
        sample, image = _sample(setup, name, None, None)
        spline = spline_through(counts_table(start), sample)
        return rough_fit(survey_of(setup.debooster), sample, spline, image)
    except ValueError:  # The fit proper says why.
        return start


def _fit_band(
    setup: Setup, name: str, start: CountsLike, area: u.Quantity | None, threshold: float | None
) -> BandFit:
    with _quietly():
        sample, image = _sample(setup, name, area, threshold)
        try:
            fit = _best_form(setup, sample, start, image)
        except UnusableImageError as error:
            fit = _best_form(setup, sample, start, None)
            fit.doubts.append(f"Only the catalogue is fitted. {error}")
    for doubt in fit.doubts:
        warn_the_caller(f"Band {name}: {doubt}" if len(setup.debooster.bands) > 1 else doubt)
    return BandFit(name, start, sample, fit)


def _best_form(setup: Setup, sample: Sample, start: CountsLike, image: SkyMap | None) -> Fit:
    """The start's own form if that describes the survey, and otherwise a spline."""
    survey = survey_of(setup.debooster)
    if type(start) in FORMS:
        try:
            fit = fit_sample(survey, sample, start, image, progress=True)
            if fit.chance > _PLAUSIBLE and fit.is_settled:
                return fit
        except UnusableImageError:
            raise
        except ValueError:  # It ends below the brightest source, or has nothing free.
            pass
    spline = spline_through(counts_table(start), sample)
    return fit_sample(survey, sample, spline, image, progress=True)


def _sample(
    setup: Setup, name: str, area: u.Quantity | None, threshold: float | None
) -> tuple[Sample, SkyMap | None]:
    survey, sources, image = survey_of(setup.debooster), setup.sources, None
    assert sources is not None
    if setup.search is not None:
        image = setup.search.found.maps[survey.band_number(name)]
        area = findings_of(image).plain_area * u.arcsec**2
        sources = sources[sources["detect_flags"] & EXTENDED == 0]
        threshold = max(setup.search.threshold, _LOWEST_SNR)
    snr = survey.read(sources).snr()[:, survey.band_number(name)] if len(sources) else np.empty(0)
    if threshold is None:
        threshold = max(LEAST_COUNTED_SNR, np.nanmin(snr, initial=np.inf))
    if (number := np.sum(snr >= threshold)) < _FEWEST_SOURCES:
        raise ValueError(
            f"--fit-counts needs {_FEWEST_SOURCES} sources in band {name!r}, and {number} are "
            f"above S/N {threshold:.3g}. Lower --threshold, or use the counts as they are."
        )
    return select(survey, sources, name, area, float(threshold), None), image
