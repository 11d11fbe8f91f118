"""Counts, bands and reference values that many tests share."""

from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

import astro_deboost as adb

PIXEL = adb.Beam.pixel(1 * u.arcmin**2)
LIMITS = {"s_min": 0.01 * u.mJy, "s_max": 1000 * u.mJy}
DATA = Path(__file__).parent / "data"


def dusty_only(**limits):
    return adb.SchechterCounts(7180 / u.deg**2, 0.25 * u.mJy, slope=1.5, **LIMITS | limits)


def radio(**limits):
    return adb.PowerLawCounts(8 / u.mJy / u.deg**2, 1 * u.mJy, slope=2.05, **LIMITS | limits)


def spt_like(**limits):
    return dusty_only(**limits) + radio(**limits)


def reference(name):
    """Percentiles from an independent, slow calculation: see data/README.md."""
    return list(Table.read(DATA / f"{name}.csv"))


def two_bands(beam=PIXEL, noise=(1.4, 3.4), noise_kind="total"):
    return [
        adb.Band(name, mm * u.mm, beam=beam, noise=rms * u.mJy, noise_kind=noise_kind)
        for name, mm, rms in zip(("2mm", "1p4mm"), (2.0, 1.4), noise, strict=True)
    ]


def mixture():
    return [
        adb.Population("dusty", dusty_only(), adb.GaussianIndex(2.7, 0.3), reference=2 * u.mm),
        adb.Population("radio", radio(), adb.GaussianIndex(-0.7, 0.5), reference=2 * u.mm),
    ]


def one_band(noise=1.36, beam=PIXEL, **keywords):
    return adb.Band("2mm", 2 * u.mm, beam=beam, noise=noise * u.mJy, **keywords)


def scuba(noise=1.0, fwhm=14.8, name="850", microns=850):
    """A matched-filtered map with five pixels across the unfiltered 850 micron beam."""
    beam = adb.Beam.gaussian(fwhm * u.arcsec).matched().sampled(2.96 * u.arcsec)
    return adb.Band(name, microns * u.um, beam=beam, noise=noise * u.mJy)


def interval(table, name="flux_deboosted"):
    """Percentiles 16, 50 and 84 as plain numbers, [row, 3], with fluxes in mJy."""
    columns = [u.Quantity(table[name + suffix]) for suffix in ("_p16", "", "_p84")]
    return np.column_stack([c.to_value(u.one if c.unit == u.one else u.mJy) for c in columns])


def weighted_interval(values, weights):
    """Percentiles 16, 50 and 84 of weighted points, for brute-force posteriors."""
    values, weights = (a.ravel() for a in np.broadcast_arrays(values, weights))
    unique, which = np.unique(values, return_inverse=True)
    mass = np.bincount(which, weights)
    return np.interp([0.16, 0.5, 0.84], (np.cumsum(mass) - mass / 2) / mass.sum(), unique)


def log_prior(counts, flux, area=1 * u.arcmin**2):
    """Eq. 5 of the paper, straight from a model, for fluxes in mJy."""
    dnds = (counts(flux * u.mJy) * area).to_value(1 / u.mJy)
    return np.log(dnds + 1e-300) - (counts.cumulative(flux * u.mJy) * area).to_value(u.one)
