"""Turns the bands, the prior and the options into the numerical model."""

from collections.abc import Sequence

import numpy as np

from astro_deboost.inference.likelihoods import LIKELIHOODS
from astro_deboost.inference.likelihoods._protocol import Likelihood
from astro_deboost.inference.likelihoods._sized import SizedLikelihood
from astro_deboost.inference.solvers._model import BandModel, Model
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.models._population import PriorLike
from astro_deboost.models._resolve import Sky, build_sky
from astro_deboost.simulation._trained import Trained

from ._options import Options

_DUST_RISES_TO = 450.0  # GHz: above it, a distant galaxy's spectrum is turning over


def sky_of(prior: PriorLike, bands: Sequence[ResolvedBand], options: Options) -> Sky:
    names, frequencies = [band.name for band in bands], [band.frequency for band in bands]
    return build_sky(prior, names, frequencies, [band.epoch for band in bands], options.structure)


def build_model(bands: Sequence[ResolvedBand], sky: Sky, options: Options) -> Model:
    """``bands`` are as a table's measurements have them: a PSF fit, for one, changes the beam."""
    size = len(bands)
    rank = np.array(sky.has_own_counts, int)
    rank += 2 * np.array([band.name == options.detection_band for band in bands])
    rank = np.where([band.at_source for band in bands], 0, rank + 1)
    models = [_band_model(b, band, sky, options) for b, band in enumerate(bands)]
    overlaps = np.eye(size)
    instrumental = sum(not model.restorer.noise_is_total for model in models)
    if instrumental > 1 or options.noise_correlation is not None:
        overlaps = np.array([[a.beam.overlap(b.beam) for b in bands] for a in bands])
    norm = np.sqrt(np.diag(overlaps))
    return Model(
        models,
        sky.levers,
        rank,
        np.eye(size) if options.noise_correlation is None else options.noise_correlation,
        np.zeros((size, size)) if options.calibration is None else options.calibration,
        (overlaps + overlaps.T) / 2 / np.outer(norm, norm),
        bool(sky.populations),
        _class_index(bands) if sky.levers.shape[1] > 1 else 0,
    )


def _class_index(bands: Sequence[ResolvedBand]) -> int:
    """The highest pair of bands in which dust's spectrum still rises, or else the lowest pair."""
    frequency = np.array([band.frequency for band in bands], float)
    middle = np.sqrt(frequency[1:] * frequency[:-1])
    is_rising = np.maximum(frequency[1:], frequency[:-1]) <= _DUST_RISES_TO
    return int(np.argmax(middle * is_rising) if is_rising.any() else np.argmin(middle))


def _band_model(b: int, band: ResolvedBand, sky: Sky, options: Options) -> BandModel:
    restorer = band.restorer(sky.counts[b])
    conditions = band.beam.conditions(sky.counts[b], options.radius(band), restorer.is_centred)
    likelihood: Likelihood
    if isinstance(options.likelihood, Trained):
        likelihood = options.likelihood.likelihood(conditions)
    else:
        likelihood = LIKELIHOODS[options.likelihood_name(band.beam, len(sky.counts))](conditions)
    if conditions.broadening is not None:
        likelihood = SizedLikelihood(likelihood, conditions.broadening)
    return BandModel(
        sky.components[b],
        conditions.confusion,
        likelihood,
        restorer,
        band.at_source,
        sky.flux_limits[b],
    )
