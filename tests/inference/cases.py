"""Priors, bands and comparisons that the tests of the inference share."""

import astropy.units as u
import numpy as np
from numpy.testing import assert_allclose
from surveys import (
    PIXEL,
    interval,
    spt_like,
)

import astro_deboost as adb

FLAT, DUST = adb.UniformIndex(-3, 5), adb.GaussianIndex(2.7, 0.3)
RATIO = 2.0 / 1.4
COLUMNS = ("flux_deboosted_2mm", "flux_deboosted_1p4mm", "alpha_deboosted")
WIDE = spt_like(s_max=1e7 * u.mJy)


def pixel_bands(frequencies, noise, noise_kind="total"):
    return [
        adb.Band(str(f), f * u.GHz, beam=PIXEL, noise=rms * u.mJy, noise_kind=noise_kind)
        for f, rms in zip(frequencies, noise, strict=True)
    ]


def chi_squared(residuals, covariance):
    residuals = np.array(np.broadcast_arrays(*residuals))
    return np.einsum("a...,ab,b...->...", residuals, np.linalg.inv(covariance), residuals)


def assert_intervals(table, expected, tolerance=0.02):
    """Each column's percentiles, to this fraction of its error bar."""
    for name, percentiles in expected.items():
        assert_allclose(
            interval(table, name)[0], percentiles, atol=tolerance * np.ptp(percentiles) / 2
        )
