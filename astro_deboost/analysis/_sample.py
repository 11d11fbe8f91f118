"""The part of a catalogue that is above a threshold, and the depth of the survey it came from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.debooster import Debooster
from astro_deboost.instrument._covariances import to_square_arcsec
from astro_deboost.posterior import Job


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


def select(
    debooster: Debooster, sources: Any, band: str | None, area: Any, snr_min: float, depth: Any
) -> Sample:
    square_arcsec, number = to_square_arcsec(area), debooster._band_number(band)
    if not 0 < snr_min < np.inf:
        raise ValueError(f"snr_min must be positive and finite, not {snr_min}.")
    job = debooster._job(sources)
    flux, noise = job.measured.flux, job.measured.noise
    rows = np.flatnonzero(np.isfinite(flux[:, number]))
    snr = flux[rows, number] / job.model.bands[number].noise_levels(noise[rows, number])[1]
    if len(snr) >= 50 and snr.min() > snr_min + _gap(snr):
        raise ValueError(
            f"snr_min is {snr_min:g}, but the catalogue starts at {snr.min():.2f} times the total "
            "noise, confusion included. The counts would come out low: raise snr_min."
        )
    rows, snr = rows[snr >= snr_min], snr[snr >= snr_min]

    described = debooster.bands[number]
    if depth is not None:
        described = described._replace(noise=depth)
    known = [described._noise_map, described._noise_level]
    known += [] if depth is None else [described._noise_rows]
    levels = next((np.ravel(values) for values in known if values is not None), None)
    if levels is not None:
        levels = levels[np.isfinite(levels) & (levels > 0)]
    if not len(rows if levels is None else levels):
        raise ValueError(
            "No source is above snr_min to show the survey's depth, or depth has no usable value. "
            "Lower snr_min, or give depth."
        )
    return Sample(job, number, square_arcsec, snr_min, flux[rows], noise[rows], snr, levels)


def _gap(snr: Array) -> float:
    """A range of S/N that would hardly be empty, were the catalogue complete across it."""
    lowest = np.partition(snr, 30)[:31]
    return max(float(np.ptp(lowest)), 0.05)
