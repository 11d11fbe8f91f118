"""The adaptive grid, over a million times in flux."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from surveys import (
    interval,
    log_prior,
    one_band,
    spt_like,
    weighted_interval,
)

import astro_deboost as adb


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_microjansky_and_jansky_counts_against_brute_force(scale):
    counts, measured = spt_like().scaled(scale), np.array([-14, -3, 4, 6, 6.5, 8, 30]) * scale
    band = one_band(1.4 * scale, noise_kind="total")
    table = adb.Debooster(band, counts, likelihood="gaussian")(measured * u.mJy)
    flux = np.geomspace(0.01, 50, 20_000) * scale
    log_weight = log_prior(counts, flux) + np.log(flux)
    for x, found in zip(measured, interval(table), strict=True):
        weights = np.exp(log_weight - 0.5 * ((x - flux) / (1.4 * scale)) ** 2)
        assert_allclose(found, weighted_interval(flux, weights), rtol=0.003, atol=0.003 * scale)
