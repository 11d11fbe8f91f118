"""A flux read at a maximum, against its limits at high S/N."""

import astropy.units as u
import numpy as np
from inference.cases import (
    WIDE,
)
from numpy.testing import assert_allclose
from surveys import (
    interval,
)

import astro_deboost as adb


def test_a_bright_peak_is_boosted_by_the_noise_squared_over_its_flux():
    flux, noise = np.array([20.0, 50, 1000, 1e5]) * 30, 30.0
    beam = adb.Beam.gaussian(10 * u.arcsec)
    peak, fixed = (
        interval(adb.deboost(flux * u.mJy, WIDE, beam=beam, noise=noise * u.mJy, likelihood=kind))
        for kind in ("peak", "exact")
    )
    assert_allclose((fixed - peak)[:, 1], noise**2 / flux, atol=0.003 * noise)


def test_a_pixel_loses_what_its_offset_from_the_source_costs():
    beam = adb.Beam.gaussian(20 * u.arcsec).sampled(5 * u.arcsec)
    table = adb.deboost([1e5] * u.mJy, WIDE, beam=beam, noise=1 * u.mJy)
    offsets = np.random.default_rng(0).uniform(-2.5, 2.5, (2, 100_000))
    true = 1e5 * 2 ** (4 * (offsets**2).sum(axis=0) / 20**2)
    assert_allclose(interval(table)[0], np.percentile(true, [16, 50, 84]), atol=0.1 * true.std())
