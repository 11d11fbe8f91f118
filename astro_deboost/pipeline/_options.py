"""Checks a Debooster's options, and turns its bands and prior into the numerical model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._units import to_arcsec
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.likelihoods import LIKELIHOODS
from astro_deboost.inference.solvers._model import BandModel, Model
from astro_deboost.instrument._band import Band
from astro_deboost.instrument._covariances import checked_correlation, checked_covariance
from astro_deboost.instrument._peaks import association_radius, conditions_for
from astro_deboost.instrument.beams._beam import Beam
from astro_deboost.models._resolve import Sky
from astro_deboost.simulation._likelihood import SimulatedLikelihood

_LIKELIHOODS = ("auto", "gaussian", "exact", "peak", "simulated")


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of a Debooster, checked."""

    likelihood: Any
    detection_band: str
    noise_correlation: Any
    calibration: Any
    alpha_threshold: float
    percentiles: tuple[float, ...]
    association_radius: Any
    mean_subtracted: bool

    @classmethod
    def checked(cls, bands: Sequence[Band], **given: Any) -> "Options":
        names, radius = [band.name for band in bands], given["association_radius"]
        if given["detection_band"] not in ("best", *names):
            raise ValueError(
                f"detection_band must be 'best' or one of {names}, not {given['detection_band']!r}."
            )
        if not np.isfinite(given["alpha_threshold"]):
            raise ValueError(f"alpha_threshold must be finite, not {given['alpha_threshold']}.")
        if not isinstance(given["mean_subtracted"], bool | np.bool_):
            raise TypeError("mean_subtracted must be True or False.")
        if radius is not None:
            radius = to_arcsec(radius, "association_radius") * u.arcsec
        return cls(
            _checked_likelihood(given["likelihood"], bands),
            given["detection_band"],
            checked_correlation(given["noise_correlation"], len(bands)),
            checked_covariance(given["calibration"], len(bands), "calibration"),
            float(given["alpha_threshold"]),
            _checked_percentiles(given["percentiles"]),
            radius,
            bool(given["mean_subtracted"]),
        )

    def likelihood_name(self, beam: Beam, bands: int) -> str:
        if isinstance(self.likelihood, SimulatedLikelihood):
            return "simulated"
        if self.likelihood != "auto":
            return str(self.likelihood)
        return "peak" if not beam._is_pixel else "exact" if bands == 1 else "gaussian"

    @property
    def given_radius(self) -> u.Quantity | None:
        """The association radius, unless it is left to the beam."""
        if self.association_radius is None and isinstance(self.likelihood, SimulatedLikelihood):
            return self.likelihood._radius * u.arcsec
        return self.association_radius

    def radius(self, band: Band, beam: Beam) -> float:
        """The association radius in arcsec. One given for a fixed detection band is its alone."""
        applies = self.detection_band in ("best", band.name)
        return association_radius(beam, self.given_radius if applies else None)


def build_model(bands: Sequence[Band], beams: Sequence[Beam], sky: Sky, options: Options) -> Model:
    """``beams`` are the responses of the measurements, which a PSF fit changes from the map's."""
    size = len(bands)
    rank = np.array(sky.has_own_counts, int)
    rank += 2 * np.array([band.name == options.detection_band for band in bands])
    overlap = np.eye(size)
    if sum(band.noise_kind == "instrumental" for band in bands) > 1:
        overlap = np.array([[first._overlap(second) for second in beams] for first in beams])
    norm = np.sqrt(np.diag(overlap))
    return Model(
        [_band_model(b, bands[b], beams[b], sky, options) for b in range(size)],
        sky.levers,
        rank,
        np.eye(size) if options.noise_correlation is None else options.noise_correlation,
        np.zeros((size, size)) if options.calibration is None else options.calibration,
        (overlap + overlap.T) / 2 / np.outer(norm, norm),
        options.mean_subtracted,
        bool(sky.populations),
    )


def _band_model(b: int, band: Band, beam: Beam, sky: Sky, options: Options) -> BandModel:
    response = Response(*beam._samples())
    confusion = Confusion(sky.counts[b], response)
    name, radius = options.likelihood_name(beam, len(sky.counts)), options.radius(band, beam)
    if name == "simulated":
        likelihood = options.likelihood._for_counts(
            confusion, beam, radius, options.mean_subtracted
        )
    else:
        likelihood = LIKELIHOODS[name](
            conditions_for(confusion, beam, radius, options.mean_subtracted)
        )
    return BandModel(
        sky.components[b],
        confusion,
        likelihood,
        band.noise_kind == "total",
        4 * np.log(2) / beam.fwhm.to_value(u.arcsec) ** 2,
        sky.flux_limits[b],
    )


def _checked_likelihood(likelihood: Any, bands: Sequence[Band]) -> Any:
    name = "simulated" if isinstance(likelihood, SimulatedLikelihood) else likelihood
    if not isinstance(name, str) or name not in _LIKELIHOODS:
        raise ValueError(
            f"likelihood must be one of {_LIKELIHOODS} or a SimulatedLikelihood, not {name!r}."
        )
    pixels = [band.beam._is_pixel for band in bands]
    if name == "simulated" and len(bands) > 1:
        raise ValueError("A simulated likelihood is for one band. With several, use 'peak'.")
    if name in ("peak", "simulated") and any(pixels):
        raise ValueError(
            f"A pixel has no peak to find, so {name!r} needs a real beam. Use 'exact'."
        )
    return likelihood


def _checked_percentiles(percentiles: Any) -> tuple[float, ...]:
    values = np.array(percentiles, float, ndmin=1)
    if values.ndim > 1 or not ((values >= 0.01) & (values <= 99.99)).all():
        raise ValueError(f"percentiles must lie between 0.01 and 99.99, not {percentiles}.")
    if values.size > 1 and values.max() < 1:
        raise ValueError(f"percentiles are out of 100, such as (16, 84), not {percentiles}.")
    return tuple(sorted(set(values.tolist())))
