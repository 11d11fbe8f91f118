"""The fraction of sources that a threshold keeps, and the fraction of detections that are real."""

from collections.abc import Sized
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._parallel import batches
from astro_deboost._support._types import MapLike
from astro_deboost.debooster import Debooster, survey_of, within_workers
from astro_deboost.inference.results._cells import for_each_source
from astro_deboost.inference.results._selection import (
    NOISE_STEP,
    detection_chance,
    noise_groups,
    same_threshold,
)
from astro_deboost.inference.solvers._model import Model
from astro_deboost.inference.solvers._posterior import Posterior
from astro_deboost.io.text._cells import float_values
from astro_deboost.pipeline._survey import Survey
from astro_deboost.pipeline._uncertain_prior import variants_of

from ._sample import checked_threshold, survey_depth

_STEP = 0.05  # between the fluxes that are computed, in noises at the threshold
_FLUXES_AT_ONCE = 2048


@within_workers
def completeness(
    debooster: Debooster,
    flux: u.Quantity,
    *,
    snr_min: float,
    depth: "MapLike | None" = None,
    band: str | None = None,
) -> Array:
    """The fraction of the sources of each true flux that are detected.

    A source is detected if it is the brightest within the association radius of a peak above the
    threshold. Times the survey's area, the result is the effective area.

    Parameters
    ----------
    debooster : `Debooster`
    flux : `~astropy.units.Quantity`
        True fluxes, of any shape. With ``sizes`` they are total fluxes.
    snr_min : float
        The threshold, in measured flux over the local total noise, confusion included.
    depth : `~astropy.units.Quantity` or map, optional
        The noise over the searched area, of the band's ``noise_kind``: a map, NaN elsewhere, or
        values for equal patches. The default is the band's noise map or level.
    band : str, optional
        The band of the fluxes and the threshold. The default is the detection band if that is
        fixed, or else the first.

    Returns
    -------
    `numpy.ndarray`
        From 0 to 1, in the shape of ``flux``. It is NaN where the flux is missing.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_deboost as adb
    >>> band = adb.Band("850", 850 * u.um, beam=21 * u.arcsec, noise=1.2 * u.mJy)
    >>> debooster = adb.Debooster(band, adb.published_counts("geach2017"))
    >>> adb.completeness(debooster, [2, 6, 20] * u.mJy, snr_min=4).round(1)
    array([0. , 0.6, 1. ])
    """
    unit = getattr(flux, "unit", None)
    if not isinstance(unit, u.UnitBase) or not unit.is_equivalent(u.mJy):
        raise u.UnitsError("flux must be a flux density, such as [3, 5, 8] * u.mJy.")
    values = float_values(flux, "flux") * unit.to(u.mJy)
    if (values < 0).any():
        raise ValueError("flux must not be negative: it is the true flux, not a measured one.")
    return Selection.of(survey_of(debooster), band, snr_min, depth).completeness(values)[()]


@dataclass(frozen=True)
class Selection:
    """A threshold in one band, over a survey that has this ``share`` of its area at each noise."""

    model: Model
    band: int
    threshold: float
    noise: Array
    share: Array

    @classmethod
    def of(
        cls,
        survey: Survey,
        band: str | None,
        snr_min: float,
        depth: "MapLike | None",
        step: float = NOISE_STEP,
    ) -> "Selection":
        """``step`` is the width in ln noise of the groups."""
        threshold = checked_threshold(snr_min)
        number = survey.band_number(band)
        if survey.bands[number].at_source:
            raise ValueError(
                f"Nothing is detected in band {survey.bands[number].name!r}, which is measured at "
                "the source. Give another as band."
            )
        known = survey_depth(survey, number, depth)
        if known is None or not (levels := known.usable()).size:
            raise ValueError(
                "The noise over the searched area is not known: the sources' own noise favours its "
                "deep parts. Give depth, as a map, one level, or values for equal patches."
            )
        noise, size, _ = noise_groups(levels, step)
        are_pixels = len(survey.bands) > 1 and survey.bands[number].beam.is_pixel
        if are_pixels and survey.options.likelihood == "auto":
            # The default for several bands would leave out the skew of this one's confusion.
            survey = survey.replace(likelihood="exact")
        typical = levels[:: len(levels) // 10_000 + 1]
        model = survey.summariser(survey.bands, _in_band(survey.bands, number, typical)).model
        return cls(model, number, threshold, noise, size / size.sum())

    @property
    def total_noise(self) -> Array:
        return self.model.bands[self.band].noise_levels(self.noise)[1]

    def completeness(self, flux: Array) -> Array:
        """Eq. M45, from a fixed lattice of fluxes, so that a long list costs little."""
        result = np.where(np.isnan(flux), np.nan, 0.0)
        is_lit, step = flux > 0, _STEP / max(self.threshold, 5.0)
        if not is_lit.any():
            return result
        position = np.log(np.minimum(flux[is_lit], 1e6 * self.total_noise.max())) / step
        below = np.unique(np.floor(position))
        nodes = np.union1d(below, below + 1)
        chance = [self._chance(step * nodes[part]) for part in batches(len(nodes), _FLUXES_AT_ONCE)]
        result[is_lit] = np.clip(np.interp(position, nodes, np.concatenate(chance)), 0.0, 1.0)
        return result

    def _chance(self, log_flux: Array) -> Array:
        own, result = self.model.bands[self.band], np.zeros(len(log_flux))
        for weight, model in variants_of(self.model):
            band = model.bands[self.band]
            for noise, share in zip(self.noise, self.share, strict=True):
                threshold = same_threshold(own, band, noise, self.threshold)
                result += weight * share * detection_chance(band, noise, threshold, log_flux)
        return result

    def purity(self, flux: Array) -> Array:
        """Of the detections with each measured flux, the part that is above its total noise.

        It is NaN for a flux that is below the threshold everywhere.
        """
        point, level = np.nonzero(flux[:, None] >= self.threshold * self.total_noise)
        log_noise = np.log(self.total_noise[level])

        def describe(rows: Array, posterior: Posterior) -> Array:
            spurious = posterior.flux_marginal(self.band).below(log_noise[rows, None])[:, 0]
            return np.column_stack([posterior.log_evidence, 1 - spurious])

        fluxes, noises = (
            _in_band(self.model.bands, self.band, a) for a in (flux[point], self.noise[level])
        )
        log_rate, real = for_each_source(self.model, fluxes, noises, (2,), describe, effort=1).T
        top = np.full(len(flux), -np.inf)
        np.fmax.at(top, point, log_rate)
        weight = np.nan_to_num(self.share[level] * np.exp(log_rate - top[point]))
        found, real = (
            np.bincount(point, values, len(flux))
            for values in (weight, weight * np.nan_to_num(real))
        )
        return np.divide(real, found, np.full(len(flux), np.nan), where=found > 0)


def _in_band(bands: Sized, number: int, values: Array) -> Array:
    """``[source, band]``, with the other bands missing."""
    return np.where(np.arange(len(bands)) == number, values[:, None], np.nan)
