"""The other bands' skewed confusion and place of measurement, against simulated truth."""

import dataclasses

import astropy.units as u
import numpy as np
import pytest
from inference.cases import pixel_bands
from numpy.testing import assert_allclose
from photutils.detection import find_peaks
from surveys import interval, scuba, spt_like, weighted_interval

import astro_deboost as adb

GEACH = adb.published_counts("geach2017")
QUIET = {"rng": 0, "progress": False}


def dusty(mean=2.0, rms=0.5):
    return adb.Population("dusty", GEACH, adb.GaussianIndex(mean, rms), reference=850 * u.um)


def follow_up(**keywords):
    return [
        adb.Band("spt", 1.4 * u.mm, beam=60 * u.arcsec, noise=4.5 * u.mJy, noise_kind="total"),
        adb.Band("alma", 3 * u.mm, beam=5 * u.arcsec, noise=0.04 * u.mJy, **keywords),
    ]


def steep():
    counts = adb.PowerLawCounts(
        30 / u.mJy / u.deg**2, 1 * u.mJy, 3.2, s_min=0.5 * u.mJy, s_max=1 * u.Jy
    )
    return adb.Population("dusty", counts, adb.GaussianIndex(3.5, 0.6), reference=1.4 * u.mm)


@pytest.mark.parametrize(("measured", "correlation"), [((6, 7), 0), ((6, 16), 0), ((9, 9), 0.5)])
def test_confused_pixels_against_brute_force(measured, correlation):
    """Each pixel's sources are drawn one by one, and weighted by the noise that they leave."""
    rng, size, noise = np.random.default_rng(0), 400_000, np.array([0.7, 1.0])
    number = rng.poisson(3600 * 1.5 * (0.5**-1.5 - 30**-1.5) / 1.5 / 3600, size)
    flux = rng.uniform(30**-1.5, 0.5**-1.5, (size, number.max())) ** (-1 / 1.5)
    flux *= np.arange(number.max()) < number[:, None]
    fluxes = np.array([flux, flux * 2 ** rng.normal(0.3, 0.6, flux.shape)])
    residual = np.array(measured)[:, None] - fluxes.sum(axis=2)
    matrix = np.array([[1, correlation], [correlation, 1]])
    precision = np.linalg.inv(matrix * np.outer(noise, noise))
    weight = np.exp(-np.einsum("an,ab,bn->n", residual, precision, residual) / 2)
    brightest = fluxes[:, np.arange(size), flux.argmax(axis=1)]

    counts = adb.PowerLawCounts(
        5400 / u.mJy / u.deg**2, 1 * u.mJy, 2.5, s_min=0.5 * u.mJy, s_max=30 * u.mJy
    )
    table = adb.Debooster(
        pixel_bands([100, 200], noise, "instrumental"),
        adb.Population("all", counts, adb.GaussianIndex(0.3, 0.6), reference=100 * u.GHz),
        likelihood="exact",
        detection_band="100",
        noise_correlation=matrix,
        mean_subtracted=False,
    )([measured] * u.mJy)
    for name, values in zip(("100", "200"), brightest, strict=True):
        expected = weighted_interval(values, weight)
        found = interval(table, f"flux_deboosted_{name}")[0]
        assert_allclose(found, expected, atol=0.2 * np.ptp(expected) / 2)


@pytest.mark.parametrize(
    ("detection", "measured_at", "area"),
    [("850", "detection", 3.5), ("450", "detection", 0.5), ("850", "source", 3.5)],
)
def test_confused_and_filtered_beams_of_unequal_width(detection, measured_at, area):
    bands = [scuba(0.25, fwhm=20), scuba(1.0, fwhm=7.5, name="450", microns=450)]
    bands = [dataclasses.replace(b, beam=b.beam.filtered(high_pass=80 * u.arcsec)) for b in bands]
    bands[1] = dataclasses.replace(bands[1], measured_at=measured_at)
    debooster = adb.Debooster(bands, dusty(), detection_band=detection)
    area = area * u.deg**2
    table = adb.validate(debooster, area=area, snr_bins=[3.5, 50], **QUIET)
    assert table["detections"].min() > 800
    # The detection band's own error is that of the peak likelihood, which has its own tests.
    assert table["ks"][table["quantity"] != f"flux_deboosted_{detection}"].max() < 0.06
    assert_allclose(table["coverage"], 0.68, atol=0.05)


def test_total_noise_gives_what_the_same_instrumental_noise_does():
    bands = [scuba(0.4), scuba(1.5, fwhm=9.6, name="450", microns=450)]
    prior, sources = adb.DetectionBandPrior({"850": GEACH}, adb.GaussianIndex(2, 0.3)), [[5, 14]]
    first = adb.Debooster(bands, prior)(sources * u.mJy)
    confusion = adb.confusion_noise(GEACH, bands[0].beam, noise=bands[0].noise)
    bands[0] = dataclasses.replace(
        bands[0], noise=np.hypot(bands[0].noise, confusion), noise_kind="total"
    )
    second = adb.Debooster(bands, prior)(sources * u.mJy)
    for name in ("flux_deboosted_850", "flux_deboosted_450"):
        assert_allclose(interval(first, name), interval(second, name), rtol=0.003)


def test_a_total_noise_holds_however_broad_the_spectral_prior():
    bands = pixel_bands([150, 600], [1.4, 3.0])
    prior = adb.DetectionBandPrior({"150": spt_like(s_max=50 * u.mJy)}, adb.UniformIndex(-3, 5))
    debooster = adb.Debooster(bands, prior, likelihood="exact", mean_subtracted=False)
    low, _, high = interval(debooster([[30, 200]] * u.mJy), "flux_deboosted_600")[0]
    assert 0.5 * 3 < (high - low) / 2 < 1.3 * 3


@pytest.mark.filterwarnings("ignore:.*band missing")
def test_a_missing_band_changes_nothing_in_the_others():
    bands = [scuba(0.4), scuba(1.5, 9.6, "450", 450), scuba(0.3, 20, "1100", 1100)]
    three = adb.Debooster(bands, dusty(), detection_band="850")([[5, 14, np.nan]] * u.mJy)
    two = adb.Debooster(bands[:2], dusty(), detection_band="850")([[5, 14]] * u.mJy)
    for name in ("flux_deboosted_850", "flux_deboosted_450"):
        assert_allclose(interval(three, name), interval(two, name), rtol=0.02)
    assert three["p_fit"] == pytest.approx(two["p_fit"], abs=0.06)


def test_follow_up_is_not_raised_and_is_no_detection_band():
    table = adb.Debooster(follow_up(measured_at="source"), steep())([[22, 0.78]] * u.mJy)
    assert_allclose(interval(table, "flux_deboosted_alma")[0], [0.74, 0.78, 0.82], atol=0.012)
    assert table["detection_band"][0] == "spt"
    assert "measured at the source" in table.meta["DBBAND2"]


@pytest.mark.filterwarnings("ignore:.*does not describe")  # as it was measured at the source
def test_a_far_narrower_beam_asks_where_it_was_measured():
    with pytest.warns(adb.DeboostWarning, match="measured_at='source'"):
        asked = adb.Debooster(follow_up(), steep(), detection_band="spt")([[22, 0.78]] * u.mJy)
    told = adb.Debooster(follow_up(measured_at="detection"), steep(), detection_band="spt")
    assert told([[22, 0.78]] * u.mJy)["flux_deboosted_alma"] == asked["flux_deboosted_alma"]


def test_follow_up_cannot_be_the_only_detection_band():
    with pytest.raises(ValueError, match=r"No source can have been detected in \['alma'"):
        adb.Debooster(follow_up(measured_at="source"), steep(), detection_band="alma")
    with pytest.raises(ValueError, match="measured_at must be 'detection' or 'source'"):
        follow_up(measured_at="peak")


def test_a_mock_tile_measures_follow_up_on_the_source():
    narrow = adb.Band(
        "450", 450 * u.um, beam=3 * u.arcsec, noise=0.01 * u.mJy, measured_at="source"
    )
    wide = adb.Band("850", 850 * u.um, beam=15 * u.arcsec, noise=1 * u.mJy)
    how = {"area": 0.03 * u.deg**2, "pixel_scale": 1.2 * u.arcsec, "rng": 0}
    tile = adb.simulate([wide, narrow], dusty(), **how)[0]
    found = tile.match(find_peaks(tile.maps["850"], 4.5 * u.mJy))
    ratio = (found["flux_450"] / found["true_flux_450"]).value
    assert len(ratio) > 10
    assert np.median(np.abs(ratio - 1)) < 0.04
