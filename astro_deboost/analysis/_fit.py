"""Fits a counts model to the measured fluxes of a catalogue, and to the pixels of its map."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import CountsLike, MapLike, TableLike
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.models._claims import note_fit, set_covariance
from astro_deboost.models._population import named_counts
from astro_deboost.models.counts._tabulated import SplineCounts
from astro_deboost.pipeline._survey import Survey

from ._sample import Sample, select
from .fitting._errors import Errors
from .fitting._image import ImageLike
from .fitting._joint import FREE_NOISE, Joint
from .fitting._maximise import descend, maximise
from .fitting._parameters import Parameters

POOR_FIT = 1e-3  # the chance below which a model is said not to describe the data
_WRONG_NOISE = 0.025  # in the logarithm


@dataclass(frozen=True)
class Fit:
    """``chance`` is that of a worse fit. ``doubts`` are the warnings that are due."""

    counts: CountsLike
    chance: float
    doubts: list[str]
    joint: Joint
    theta: Array
    is_settled: bool  # it converged, and the data fix every parameter

    def histogram(self, of_start: bool = False) -> tuple[Array, Array, Array]:
        """The edges in S/N, and the pixels found and expected between them, over all depths."""
        joint, theta, histogram = self.joint, self.theta.copy(), self.joint.histogram
        assert histogram is not None
        if of_start:
            theta[: joint.size] = joint.parameters.start
            log_mu = histogram.log_pofd(*joint.conditions(theta)[:3])
        else:
            log_mu = joint.log_expected(theta)[:, -histogram.observed.shape[1] :]
        return histogram.edges, histogram.observed.sum(axis=0), np.exp(log_mu).sum(axis=0)


@within_workers
def fit_counts(
    debooster: Debooster,
    sources: TableLike,
    *,
    area: u.Quantity,
    snr_min: float,
    model: "CountsLike | None" = None,
    band: str | None = None,
    depth: "MapLike | None" = None,
    image: "ImageLike | None" = None,
    progress: bool = True,
) -> CountsLike:
    """Find the counts that best explain a catalogue, and its map, to use as its prior.

    The detections are a Poisson process, whose rate is the counts seen through the debooster's
    likelihood and cut at the threshold. Confusion is recomputed for each trial model.

    Parameters
    ----------
    debooster : `Debooster`
    sources, area, snr_min, band, depth
        As in `number_counts`.
    model : counts model, optional
        The form to fit and the starting point. Its ``fixed``, ``tied`` and ``bounds`` are
        honoured. The default is the debooster's counts in that band. What the data do not fix
        stays near the start, by a weak prior that :doc:`/own_prior` states.
    image : map, optional
        The map in which the fluxes were measured, after any filter: the ``maps`` from `detect`
        or one of them, a `FilteredMap`, or anything that `read_map` takes. The histogram of its
        pixels below the threshold is fitted too, which fixes the faint end. Its zero level need
        not be known.
    progress : bool
        Whether a fit that takes more than a few seconds reports to standard error.

    Returns
    -------
    counts model
        A fitted copy. As from astropy's fitters, ``cov_matrix`` and ``stds`` describe its free
        parameters, each in its own unit.

    Raises
    ------
    ValueError
        If the image's beam, noise or peaks are not those of the catalogue.

    Warns
    -----
    DeboostWarning
        If the fit did not converge, or the data leave a parameter unconstrained. With an image,
        also if the model does not describe the data, or the map's noise is not the band's.
    """
    survey = survey_of(debooster)
    sample = select(survey, sources, band, area, snr_min, depth)
    start = starting_model(survey, sample.band) if model is None else model
    fit = fit_sample(survey, sample, start, image, progress)
    for doubt in fit.doubts:
        warn_the_caller(doubt)
    return fit.counts


def fit_sample(
    survey: Survey, sample: Sample, start: CountsLike, image: "ImageLike | None", progress: bool
) -> Fit:
    parameters = Parameters(start)
    joint, size, doubts = Joint(survey, sample, parameters, image), len(parameters.names), []
    if joint.catalogue.observed.sum() <= size:
        raise ValueError("Too few sources are above snr_min to fit. Lower it, or fix parameters.")
    point, has_converged = maximise(joint, joint.start, progress)
    errors = Errors(joint, point)
    if image is not None and not joint.depths.is_measured:
        log_factor, error = errors.free_noise()
        if abs(log_factor) > max(3 * error, _WRONG_NOISE):
            joint.precision = joint.prior(FREE_NOISE)
            point, has_converged = maximise(joint, point.theta, progress)
            errors = Errors(joint, point)
            doubts.append(
                f"The map's instrumental noise is {np.exp(errors.free_noise()[0]):.2f} times the "
                "band's. The fit allows for that, but the deboosting will not: correct the "
                "band's noise, or give it the total noise."
            )

    theta, chance = point.theta[:size], errors.chance()
    covariance = errors.covariance(joint.precision)[:size, :size] + errors.of_field(sample.area)
    if not has_converged:
        doubts.append(
            "The fit did not converge. Start nearer, fix parameters, or try another model."
        )
    if loose := parameters.loose(covariance):
        data = "catalogue" if image is None else "map"
        doubts.append(f"The {data} hardly constrains {loose}. Fix them, or fit a simpler model.")
    if image is not None and chance < POOR_FIT:
        remedy = "Check" if isinstance(start, SplineCounts) else "Fit a SplineCounts; or check"
        doubts.append(
            f"The fitted counts do not describe the map and its catalogue (p = {chance:.1g}), so "
            f"their errors are too small. {remedy} the beam, mask extended emission, and give the "
            "clustering and sizes."
        )
    fitted = parameters.model_at(theta)
    set_covariance(fitted, parameters.covariance_at(theta, covariance), parameters.names)
    note_fit(fitted, survey.bands[sample.band].spectral)
    return Fit(fitted, chance, doubts, joint, point.theta, has_converged and not loose)


def rough_fit(
    survey: Survey, sample: Sample, start: CountsLike, image: "ImageLike | None"
) -> CountsLike:
    """Counts that are near enough to choose a map's filter and predict its noise."""
    joint = Joint(survey, sample, Parameters(start), image)
    return joint.parameters.model_at(descend(joint, joint.start).theta[: joint.size])


def starting_model(survey: Survey, band: int) -> CountsLike:
    name = survey.bands[band].name
    if survey.sky.populations or name not in (counts := named_counts(survey.prior, [name])):
        raise ValueError("The prior has no single counts model for this band. Give one as model.")
    return counts[name]
