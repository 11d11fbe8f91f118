"""The part of a catalogue that is above a threshold, and the depth of the survey it came from."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import MapLike, TableLike
from astro_deboost._support._units import to_square_arcsec
from astro_deboost.instrument._resolved import Noise
from astro_deboost.pipeline._job import Job
from astro_deboost.pipeline._survey import Survey


@dataclass(frozen=True)
class Sample:
    """``depth`` holds the noise of equal patches of the survey, if that is known."""

    job: Job
    band: int
    area: float
    threshold: float
    flux: Array
    noise: Array
    snr: Array
    depth: Array | None
    noise_of_area: Noise | None

    @property
    def noise_map(self) -> Array | None:
        known = self.noise_of_area
        return known.values if known is not None and known.is_map else None


def select(
    survey: Survey,
    sources: TableLike,
    band: str | None,
    area: u.Quantity,
    snr_min: float,
    depth: "MapLike | None",
) -> Sample:
    square_arcsec, number = to_square_arcsec(area), survey.band_number(band)
    snr_min = checked_threshold(snr_min)
    job = survey.job(sources)
    flux, noise = job.measured.with_totals, job.measured.noise
    rows = np.flatnonzero(np.isfinite(flux[:, number]) & ~job.measured.listed_again(number))
    snr = flux[rows, number] / job.model.bands[number].noise_levels(noise[rows, number])[1]
    if len(snr) >= 50 and snr.min() > snr_min + _gap(snr):
        raise ValueError(
            f"snr_min is {snr_min:g}, but the catalogue starts at {snr.min():.2f} times the total "
            "noise, confusion included. The counts would come out low: raise snr_min."
        )
    rows, snr = rows[snr >= snr_min], snr[snr >= snr_min]

    known = survey_depth(survey, number, depth)
    levels = None if known is None else known.usable()
    if not len(rows if levels is None else levels):
        raise ValueError(
            "No source is above snr_min to show the survey's depth, or depth has no usable value. "
            "Lower snr_min, or give depth."
        )
    return Sample(job, number, square_arcsec, snr_min, flux[rows], noise[rows], snr, levels, known)


def checked_threshold(snr_min: float) -> float:
    snr_min = float(snr_min)  # It may be a ratio of two quantities.
    if not 0 < snr_min < np.inf:
        raise ValueError(f"snr_min must be positive and finite, not {snr_min}.")
    return snr_min


def survey_depth(survey: Survey, band: int, depth: "MapLike | None") -> Noise | None:
    """The noise over the searched area, from ``depth`` or else the band, if either has it."""
    own = survey.bands[band]
    known = own.noise if depth is None else own.with_noise(depth).noise
    # The noise of each row is that of the sources, which favour the deep parts.
    is_of_area = isinstance(known, Noise) and (depth is not None or known.values.ndim != 1)
    return known if isinstance(known, Noise) and is_of_area else None


def _gap(snr: Array) -> float:
    """A range of S/N that would hardly be empty, were the catalogue complete across it."""
    lowest = np.partition(snr, 30)[:31]
    return max(float(np.ptp(lowest)), 0.05)
