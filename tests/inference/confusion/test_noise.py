"""The confusion's mean and variance, in one band and between bands."""

import astropy.units as u
import numpy as np
import pytest
from inference.cases import (
    COLUMNS,
    assert_intervals,
)
from numpy.testing import assert_allclose
from surveys import (
    PIXEL,
    interval,
    mixture,
    one_band,
    spt_like,
    two_bands,
)

import astro_deboost as adb


def test_an_unsubtracted_mean_moves_the_measurement():
    counts, flux = spt_like(), np.geomspace(0.01, 1000, 100_000) * u.mJy
    mean = np.trapezoid(counts(flux) * flux * u.arcmin**2, flux).to(u.mJy)
    measured = [4, 7, 20] * u.mJy
    kept = adb.Debooster(one_band(), counts, mean_subtracted=False)(measured + mean)
    assert_allclose(
        interval(kept), interval(adb.Debooster(one_band(), counts)(measured)), atol=0.01
    )


def test_total_noise_is_instrumental_noise_and_confusion():
    noise, measured = 0.7 * u.mJy, [3.4, 4.1, 9] * u.mJy
    total = np.hypot(noise, adb.confusion_noise(spt_like(), PIXEL, noise=noise))
    for likelihood in ("exact", "gaussian"):
        how = {"beam": PIXEL, "likelihood": likelihood}
        first = adb.deboost(measured, spt_like(), noise=noise, **how)
        second = adb.deboost(measured, spt_like(), noise=total, noise_kind="total", **how)
        assert_allclose(interval(first), interval(second), atol=0.005)


def test_confusion_between_bands_is_that_of_mock_pixels():
    """Deep bands are correlated by their faint sources, as if the noise had been given so."""
    prior, deep = mixture()[:1], two_bands(noise=(0.15, 0.3), noise_kind="instrumental")
    maps = [m.value.ravel() for m in adb.simulate(deep, prior, rng=0)[0].maps.values()]
    unclipped = maps[0] < 6 * maps[0].std()
    rms, correlation = np.std(maps, axis=1), np.corrcoef(np.array(maps)[:, unclipped])
    flux = [[2.5, 6.0]] * u.mJy
    expected = adb.Debooster(two_bands(noise=rms), prior, noise_correlation=correlation)(flux)
    found = adb.Debooster(deep, prior)(flux)
    assert correlation[0, 1] > 0.8
    assert_intervals(found, {name: interval(expected, name)[0] for name in COLUMNS}, 0.15)


def test_confusion_extrapolated_through_a_broad_prior_gets_a_warning():
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, adb.UniformIndex(-10, 10))
    with pytest.warns(adb.DeboostWarning, match="extrapolated through a broad"):
        adb.Debooster(two_bands(noise_kind="instrumental"), prior)([[9, 20]] * u.mJy)
