"""Small, seeded versions of validation/coverage.py."""

import dataclasses

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from photutils.detection import DAOStarFinder, find_peaks
from scipy.stats import norm
from surveys import PIXEL, one_band, scuba, spt_like

import astro_deboost as adb

GEACH = adb.published_counts("geach2017")
QUIET = {"rng": 0, "progress": False}


def assert_calibrated(table, ks, points):
    assert table["detections"].min() > 1000
    assert table["ks"].max() <= ks
    assert_allclose(table["coverage"], 0.68, atol=points / 100)


@pytest.mark.parametrize(("noise", "area"), [(1.6, 14), (0.5, 6)])
def test_peak_is_calibrated_where_the_papers_likelihoods_are_not(noise, area):
    how = {"area": area * u.deg**2, "snr_bins": [3.5, 4, 9], **QUIET}
    peak = adb.validate(adb.Debooster(scuba(noise), GEACH), **how)
    assert_calibrated(peak, 0.06, 4)
    assert (np.abs(peak["bias"]) < 0.12).all()
    assert (peak["raw_bias"] > 0.3).all()
    how["area"] /= 3
    exact = adb.validate(adb.Debooster(scuba(noise), GEACH, likelihood="exact"), **how)
    assert exact["ks"].max() > 0.07


def test_a_high_passed_raw_map_from_end_to_end():
    """Without validate: the public steps one by one, judged by the table's own percentiles."""
    beam, pixel, rms = adb.Beam.gaussian(14.8 * u.arcsec), 3.7 * u.arcsec, 2 * u.mJy
    band = adb.Band("850", None, beam=beam, noise=rms, pixel_scale=pixel)
    inside = []
    for tile in adb.simulate(band, GEACH, area=3 * u.deg**2, white_noise=True, rng=0):
        filtered = adb.matched_filter(
            tile.maps["850"], beam, pixel_scale=pixel, error=rms, high_pass=40 * u.arcsec
        )
        peaks = find_peaks(filtered.data, 4.5 * filtered.noise, border_width=20)
        table = adb.deboost(peaks, GEACH, beam=filtered.beam, noise=filtered.noise)
        true = tile.match(peaks, radius=filtered.beam.fwhm / np.sqrt(2))["true_flux"]
        inside.extend((table["flux_deboosted_p16"] < true) & (true < table["flux_deboosted_p84"]))
    assert len(inside) > 1000
    assert np.mean(inside) == pytest.approx(0.68, abs=0.04)


def test_two_bands_with_different_beams():
    bands = [scuba(0.8), scuba(5, fwhm=9.6, name="450", microns=450)]
    prior = adb.Population("dusty", GEACH, adb.GaussianIndex(2, 0.5), reference=850 * u.um)
    table = adb.validate(adb.Debooster(bands, prior), area=4 * u.deg**2, snr_bins=[4, 9], **QUIET)
    assert list(table["quantity"]) == [
        "flux_deboosted_850",
        "flux_deboosted_450",
        "alpha_deboosted",
    ]
    assert_calibrated(table, 0.08, 5)


@pytest.mark.parametrize(
    ("frequencies", "free"), [([95, 150, 220], True), ([70, 95, 150, 220, 280], False)]
)
def test_pixels_in_three_and_five_bands(frequencies, free):
    bands = [adb.Band(str(f), f * u.GHz, beam=PIXEL, noise=f / 100 * u.mJy) for f in frequencies]
    index = adb.GaussianIndex(0.5, 1)
    if free:
        index = adb.MultivariateGaussianIndex([0.5, 1], [[1, 0.7], [0.7, 1]])
    counts = adb.PowerLawCounts(
        300 / u.mJy / u.deg**2, 1 * u.mJy, 2.3, s_min=0.3 * u.mJy, s_max=1 * u.Jy
    )
    prior = adb.Population("all", counts, index, reference=150 * u.GHz)
    debooster = adb.Debooster(bands, prior, likelihood="exact")
    table = adb.validate(debooster, area=130 * u.deg**2, snr_bins=[5.5, 100], **QUIET)
    assert_calibrated(table, 0.04, 3)


def test_completeness_and_purity_in_pixels():
    sparse = adb.PowerLawCounts(
        2 / u.mJy / u.deg**2, 1 * u.mJy, 0, s_min=0.9 * u.mJy, s_max=12 * u.mJy
    )
    debooster = adb.Debooster(one_band(1.0), sparse, mean_subtracted=False)
    table = adb.validate(debooster, area=1000 * u.deg**2, snr_bins=[3, 4, 5], **QUIET)
    total = np.hypot(1, adb.confusion_noise(sparse, PIXEL, noise=1 * u.mJy).value)
    offsets = np.linspace(0, 1, 101) * total
    assert_allclose(
        table["completeness"], [norm.cdf(offsets + k * total).mean() for k in (0, 1)], atol=0.03
    )
    spurious = 3600 * (norm.sf(3 * total) - norm.sf(4 * total))
    assert table["purity"][0] == pytest.approx(2 * total / (2 * total + spurious), abs=0.03)
    assert_allclose(table["ranks"].sum(axis=1), 1)


def test_a_wrong_prior_is_exposed():
    debooster = adb.Debooster(one_band(), spt_like().scaled(3))
    table = adb.validate(
        debooster, truth=spt_like(), area=100 * u.deg**2, snr_bins=[3, 4, 900, 901], **QUIET
    )
    assert table["ks"][0] > 0.3
    assert table["detections"][2] == 0
    assert np.isnan(table["coverage"][2])


def test_a_photutils_finder_object_and_a_noise_column():
    band = dataclasses.replace(scuba(), flux="S850", noise="e_S850")
    finder = DAOStarFinder(1.5 * u.mJy, 7.0)
    how = {"area": 1.4 * u.deg**2, "snr_bins": [5, 30], **QUIET}
    table = adb.validate(adb.Debooster(band, GEACH), finder, noise=0.8 * u.mJy, **how)
    assert table["detections"][0] > 100
    assert abs(table["bias"][0]) < 0.3
    with pytest.raises(ValueError, match="needs its noise as one value"):
        adb.validate(adb.Debooster(band, GEACH), finder, **how)


def test_bright_variable_sources_followed_up_through_a_narrow_beam():
    """At 2.5 pixels to the beam, the mock map's own interpolation would be many sigma."""
    survey = adb.Beam.gaussian(60 * u.arcsec).sampled(12 * u.arcsec)
    later = {"noise": 0.5 * u.mJy, "measured_at": "source", "epoch": "later"}
    bands = [
        adb.Band("150", 150 * u.GHz, beam=survey, noise=1.3 * u.mJy),
        adb.Band("90", 90 * u.GHz, beam=30 * u.arcsec, **later),
    ]
    limits = {"s_min": 30 * u.mJy, "s_max": 300 * u.mJy}
    counts = adb.PowerLawCounts(300 / u.mJy / u.deg**2, 1 * u.mJy, 2, **limits)
    index = adb.GaussianIndex(-0.5, 0.4)
    prior = adb.Population("radio", counts, index, reference=150 * u.GHz, variability=0.3)
    how = {"area": 22 * u.deg**2, "snr_bins": [10, 1000], "rng": 0, "progress": False}
    table = adb.validate(adb.Debooster(bands, prior), **how)
    assert table["detections"][0] > 150
    assert (table["ks"] < 1.6 / np.sqrt(table["detections"])).all()
