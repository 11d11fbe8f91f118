"""Completeness, and the number counts' intervals in clustered fields and under uncertain counts."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn
from numpy.testing import assert_allclose
from scipy.special import ndtr
from surveys import PIXEL, mixture, one_band, radio, two_bands

import astro_deboost as adb
from astro_deboost import plot

pytestmark = pytest.mark.filterwarnings("ignore:.*flagged:astro_deboost.DeboostWarning")


def rare():
    return adb.PowerLawCounts(
        1.0 / u.mJy / u.deg**2, 1 * u.mJy, 2.0, s_min=0.1 * u.mJy, s_max=1 * u.Jy
    )


@pytest.mark.parametrize("depth", [None, [1.0, 1.0, 2.0], [[1.0, np.nan], [2.0, 1.0]]])
def test_without_confusion_it_is_the_normal_distribution(depth):
    flux = np.array([[0.5, 3, 4], [5.5, 9, 1e5]])
    found = adb.completeness(
        adb.Debooster(one_band(1.0), rare()),
        (flux * u.mJy).to(u.Jy),
        snr_min=4,
        depth=None if depth is None else depth * u.mJy,
    )
    wanted = ndtr(flux - 4) if depth is None else (2 * ndtr(flux - 4) + ndtr(flux / 2 - 4)) / 3
    assert_allclose(found, wanted, atol=0.003)
    assert found.max() <= 1


def test_it_is_the_fraction_detected_among_hidden_sources():
    """Pixels by hand, so crowded that many sources above the threshold are hidden."""
    counts = adb.PowerLawCounts(
        6000 / u.mJy / u.deg**2, 1 * u.mJy, 3.0, s_min=0.5 * u.mJy, s_max=50 * u.mJy
    )
    rng, pixels = np.random.default_rng(0), 200_000
    flux = counts.sample(pixels * u.arcmin**2, rng).value
    where, brightest = rng.integers(pixels, size=len(flux)), np.zeros(pixels)
    np.maximum.at(brightest, where, flux)
    image = np.bincount(where, flux, pixels) + rng.normal(0, 0.5, pixels)
    total = np.hypot(0.5 * u.mJy, adb.confusion_noise(counts, PIXEL, noise=0.5 * u.mJy)).value
    is_found = (image - image.mean() > 0.5 * total)[where] & (flux == brightest[where])
    chance = adb.completeness(adb.Debooster(one_band(0.5), counts), flux * u.mJy, snr_min=0.5)
    edges = [0.5, 1, 1.5, 2, 3, 5, 50]
    number, ours, true = (
        np.histogram(flux, edges, weights=w)[0] for w in (None, chance, 1.0 * is_found)
    )
    assert_allclose(ours / number, true / number, atol=0.01)


def test_any_band_and_any_column():
    debooster = adb.Debooster(two_bands(), mixture())
    flux = MaskedColumn([0, 13.6, 50, 1], mask=[0, 0, 0, 1], unit="mJy")
    found = adb.completeness(debooster, flux, snr_min=4, band="1p4mm")
    assert_allclose(found, [0, 0.5, 1, np.nan], atol=0.04)
    assert adb.completeness(debooster, 13.6 * u.mJy, snr_min=4) > 0.99


def test_bad_input_names_its_remedy():
    debooster = adb.Debooster(adb.Band("a", None, beam=PIXEL, noise="rms"), rare())
    for flux, keywords, message in [
        (5 * u.mJy, {}, "Give depth"),
        (5 * u.mJy, {"depth": [np.nan] * u.mJy}, "Give depth"),
        (5.0, {"depth": 1 * u.mJy}, "flux density"),
        (-5 * u.mJy, {"depth": 1 * u.mJy}, "true flux"),
        (5 * u.mJy, {"depth": 1 * u.mJy, "snr_min": 0}, "positive"),
    ]:
        with pytest.raises((ValueError, u.UnitsError), match=message):
            adb.completeness(debooster, flux, **{"snr_min": 4} | keywords)


def test_the_plot_shows_completeness_and_purity():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    debooster = adb.Debooster(one_band(), radio())
    complete, pure = plot.completeness(debooster, snr_min=3, ax=figure.subplots()).lines
    flux, percent = complete.get_data()
    assert_allclose(percent, 100 * adb.completeness(debooster, flux * u.mJy, snr_min=3))
    flux, percent = pure.get_data()
    assert_allclose(percent / 100, 1 - debooster(flux * u.mJy)["p_spurious"], atol=0.003)
    assert percent[0] < 50 < 99 < percent[-1]


@pytest.mark.parametrize("shape", [(12, 12), (2, 72)])
def test_intervals_hold_the_variance_of_a_lognormal_field(shape):
    """Bright sources in patches of 5 arcmin, drawn from the patches' own covariance."""
    clustering, rng = adb.PowerLawClustering(0.3, 1 * u.arcmin, 0.5), np.random.default_rng(3)
    places = 5.0 * np.indices(shape).reshape(2, -1, 1) + 5 * rng.random((2, np.prod(shape), 12))
    apart = np.hypot(*(places[:, :, None, :6, None] - places[:, None, :, None, 6:]))
    values, axes = np.linalg.eigh(np.log1p(clustering(apart * u.arcmin).mean(axis=(2, 3))))
    root = axes * np.sqrt(np.maximum(values, 0))
    density = np.exp(rng.normal(size=(20_000, len(root))) @ root.T - (root**2).sum(axis=1) / 2)
    numbers = rng.poisson(100 * density.mean(axis=1))

    band = adb.Band("a", None, beam=adb.Beam.pixel(1 * u.arcsec**2), noise=1 * u.mJy)
    debooster = adb.Debooster(band, rare(), clustering=clustering, likelihood="gaussian")
    how = {"area": 1 * u.deg**2, "bins": [50, 200] * u.mJy, "snr_min": 98.99}
    if shape[0] != shape[1]:
        how["depth"] = np.pad(np.ones(shape), 3, constant_values=np.nan) * u.mJy
    found = adb.number_counts(debooster, np.full(100, 99.01) * u.mJy, **how)
    assert found["completeness"][0] > 0.2
    half = (found["dnds_p84"] - found["dnds_p16"]) / 2 / found["dnds"]
    assert half[0].value == pytest.approx(np.ptp(np.percentile(numbers, [16, 84])) / 200, rel=0.05)
    assert half[0] > 0.18


def test_counts_hold_the_spread_of_an_uncertain_prior():
    def power_law(slope):
        return adb.PowerLawCounts(
            2 / u.mJy / u.deg**2, 5 * u.mJy, slope, s_min=1 * u.mJy, s_max=1 * u.Jy
        )

    band, rng = one_band(1.4, noise_kind="total"), np.random.default_rng(0)
    flux = power_law(2.5).sample(200 * u.deg**2, rng)
    flux += rng.normal(0, 1.4, len(flux)) * u.mJy
    how = {"area": 200 * u.deg**2, "bins": [4, 6, 40] * u.mJy, "snr_min": 4.5}

    def counted(counts, **options):
        debooster = adb.Debooster(band, counts, likelihood="gaussian", **options)
        table = adb.number_counts(debooster, flux[flux > 6 * u.mJy], **how)
        return table["dnds"].value, (table["dnds_p84"] - table["dnds_p16"]).value / 2

    counts = power_law(2.5)
    counts.cov_matrix = np.diag([0, 0.4**2])
    (found, error), (_, poisson) = counted(counts, prior_uncertainty=True), counted(counts)
    low, high = (counted(power_law(slope))[0] for slope in (2.1, 2.9))
    assert_allclose(found, (low + high) / 2, rtol=0.01)
    assert_allclose(error, np.hypot(poisson, (high - low) / 2), rtol=0.1)
    assert error[0] > 1.5 * poisson[0]
