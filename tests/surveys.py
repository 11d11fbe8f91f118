"""Counts, bands and reference values that many tests share."""

from pathlib import Path

import astropy.units as u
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
    return Table.read(DATA / f"{name}.csv")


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
