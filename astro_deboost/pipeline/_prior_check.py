"""Whether the prior can have made the data."""

from collections.abc import Sequence

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.catalog._measurements import Measurements
from astro_deboost.inference.confusion._noise import CLIP
from astro_deboost.inference.likelihoods._gaussian import GaussianLikelihood
from astro_deboost.inference.solvers._model import BandModel, Model
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.models._resolve import Sky

_BROAD_COLOUR = 0.5  # rms of ln flux ratio
_FOLLOW_UP_RATIO = 3.0  # of two FWHM
_SKY = 4 * np.pi * (180 * 3600 / np.pi) ** 2


def implausible_prior(model: Model, sky: Sky, measured: Measurements) -> str | None:
    """A warning for counts that cannot have made these data, as when Jy and mJy were swapped."""
    bands, stride = measured.bands, max(len(measured.flux) // 10_000, 1)
    for b, band in enumerate(model.bands):
        flux, noise = measured.flux[::stride, b], measured.noise[::stride, b]
        flux, noise = flux[np.isfinite(flux)], noise[np.isfinite(flux)]
        if not len(flux):
            continue
        where = f"band {bands[b].name!r}" if len(bands) > 1 else "this table"
        typical = float(np.median(noise))
        confusion = (
            float(band.confusion.clipped_variance(band.noise_levels(np.array(typical))[1])) ** 0.5
        )
        if sky.has_own_counts[b]:
            if reason := _absurdity(band, flux[flux > 4 * noise], confusion, typical):
                return f"The counts look wrong for {where}: {reason}. Check the units of both."
        elif not band.restorer.noise_is_total and confusion > typical / 2:
            (component,) = band.components
            lever = component.levers[b] - component.lever
            # The spread of a library, or between epochs, is real, and not a way of not knowing.
            lever[component.indices :] = 0.0
            spread = lever @ component.index.covariance @ lever
            if spread > _BROAD_COLOUR**2 and not component.index.is_library:
                return (
                    f"The confusion noise of {where}, {confusion:.3g} mJy, is extrapolated through "
                    "a broad spectral prior. Give counts for that band, or its total noise."
                )
        if (level := _mean_of_bright_sources(band, typical)) > 1:
            return (
                f"The counts' bright sources give the map of {where} a mean of {level:.2g} "
                "times its noise, which is added back to every flux. If the map's mean was not "
                "subtracted, as in a cleaned image, set mean_subtracted to false; otherwise "
                "check that s_max is near the map's brightest source."
            )
    return None


def doubtful_places(bands: Sequence[ResolvedBand], peaked: Sequence[ResolvedBand]) -> str | None:
    """A warning for bands so sharp that they may be follow-up, unless the user has said.

    ``peaked`` are those in which a detection is a peak, which lies off its source.
    """
    widest = max((band.beam.fwhm for band in peaked), default=0.0)
    names = [
        band.name
        for band in bands
        if band.measured_at is None and _FOLLOW_UP_RATIO * band.beam.fwhm < widest
    ]
    if not names:
        return None
    return (
        f"The bands {names} have far narrower beams than the detection band. They are taken as "
        "read at its peak, off the source, and so their fluxes are raised. If they were measured "
        "on the source itself, give them measured_at='source'; if not, measured_at='detection'."
    )


def _mean_of_bright_sources(band: BandModel, noise: float) -> float:
    """The part of the subtracted mean that is due to detectable sources, over the total noise."""
    if not band.restorer.is_centred or isinstance(band.likelihood.of_peaks, GaussianLikelihood):
        return 0.0
    total = band.noise_levels(np.array(noise))[1]
    return float((band.confusion.map_mean - band.confusion.mean(np.log(CLIP * total))) / total)


def _absurdity(band: BandModel, detected: Array, confusion: float, noise: float) -> str | None:
    if confusion > 30 * noise:
        return f"they predict a confusion noise over 30 times its noise of {noise:.3g} mJy"
    if len(detected) < 5:  # A few odd sources say nothing of the units.
        return None
    counts, median = band.confusion.counts, np.median(detected)
    if band.area * counts.number_above(np.log(median)) > 1:
        return f"they put a source above its typical {median:.3g} mJy in every beam"
    if _SKY * counts.number_above(np.log(median / 2)) < min(len(detected) / 100, 100):
        return f"the whole sky would not hold its detections, typically of {median:.3g} mJy"
    return None
