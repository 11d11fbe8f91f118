"""A spline through any counts, with its knots where a survey can measure them."""

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.analysis._sample import Sample
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.models.counts._tabulated import SplineCounts

# In units of the threshold. The gaps widen as the sources thin out.
_KNOTS = np.array([1 / 8, 1 / 4, 1 / 2, 0.8, 1.25, 2, 3.3, 6, 13, 40, 200, 2e3, 2e4])
_STEEPEST = 6.0  # slope: an exponential cut-off would forbid sources that real surveys find
_FAINT_SLOPE, _BRIGHT_SLOPE = 1.6, 2.5  # beyond the ends of the counts


def spline_through(counts: CountsTable, sample: Sample) -> SplineCounts:
    flux = sample.flux[:, sample.band]
    threshold, brightest = np.percentile(flux / sample.snr, 10) * sample.threshold, flux.max()
    low = np.clip(np.exp(counts.low), threshold / 400, threshold * _KNOTS[0])
    high = np.clip(np.exp(counts.high), 2 * max(brightest, 4 * threshold), 100 * brightest)
    inner = threshold * _KNOTS
    inner = inner[(inner > 1.5 * low) & (inner < min(1.5 * brightest, high / 1.5))]
    log_flux = np.log([low, *inner, high])
    log_dnds = _continued(counts, log_flux)
    for k in np.flatnonzero(log_flux > np.log(threshold)):
        drop = _STEEPEST * (log_flux[k] - log_flux[k - 1])
        log_dnds[k] = max(log_dnds[k], log_dnds[k - 1] - drop)
    dnds = np.exp(log_dnds) / (u.mJy * u.arcsec**2)
    return SplineCounts(np.exp(log_flux) * u.mJy, dnds.to(1 / (u.mJy * u.deg**2)))


def _continued(counts: CountsTable, log_flux: Array) -> Array:
    """ln dN/dS, across any gap and beyond the ends."""
    known = counts.values > -500
    nodes = counts.log_flux[known]
    beyond = log_flux - np.clip(log_flux, nodes[0], nodes[-1])
    slope = np.where(beyond < 0, _FAINT_SLOPE, _BRIGHT_SLOPE)
    return np.interp(log_flux, nodes, counts.values[known]) - slope * beyond
