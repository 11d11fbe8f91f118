"""p_fit: a closed form, uniformity on mock skies, and spectra that the prior cannot make."""

import astropy.units as u
import numpy as np
import pytest
from inference.cases import DUST, FLAT, RATIO, pixel_bands
from numpy.testing import assert_allclose
from scipy.stats import kstest, norm
from surveys import mixture, one_band, radio, two_bands

import astro_deboost as adb


@pytest.mark.filterwarnings("ignore:.*does not describe")
def test_a_bright_source_is_ranked_in_the_prior_of_its_index():
    sigmas = np.array([0.0, 0.5, -1.0, 2.0, -2.0, 5.0])
    flux = 2000 * RATIO ** np.outer(2.7 + 0.3 * sigmas, [0, 1]) * u.mJy
    prior = adb.DetectionBandPrior({"2mm": radio(s_max=100 * u.Jy)}, DUST)
    table = adb.Debooster(two_bands(), prior)(flux)
    assert_allclose(table["p_fit"], 2 * norm.sf(np.abs(sigmas)), atol=0.02)
    assert list(table["deboost_flags"]) == [0] * 5 + [adb.Flag.POOR_FIT]


@pytest.mark.filterwarnings("ignore:.*does not describe")
def test_a_low_chance_is_precise_enough_for_the_flag():
    sigmas = np.array([2.5, -2.5, 2.8, -2.8, 3.3, -3.3])
    flux = 2000 * RATIO ** np.outer(2.7 + 0.3 * sigmas, [0, 1]) * u.mJy
    prior = adb.DetectionBandPrior({"2mm": radio(s_max=100 * u.Jy)}, DUST)
    table = adb.Debooster(two_bands(), prior)(flux)
    assert_allclose(table["p_fit"], 2 * norm.sf(np.abs(sigmas)), atol=0.002)


@pytest.mark.parametrize("case", ["mixture", "flat", "confused"])
def test_it_is_uniform_when_the_model_is_true(case):
    bands, prior, area = pixel_bands([95, 150, 220], [2, 1.4, 3.4], "instrumental"), mixture(), 1100
    if case != "mixture":
        counts = adb.PowerLawCounts(
            300 / u.mJy / u.deg**2, 1 * u.mJy, 2.3, s_min=0.3 * u.mJy, s_max=1 * u.Jy
        )
        index = FLAT if case == "flat" else adb.GaussianIndex(1, 1)
        prior = adb.Population(
            "all", counts.scaled(1 if case == "flat" else 4), index, reference=150 * u.GHz
        )
        area = 90 if case == "flat" else 20
    sources = []
    for tile in adb.simulate(bands, prior, area=area * u.deg**2, rng=0):
        flux = np.stack([data.value.ravel() for data in tile.maps.values()], axis=1)
        sources.append(flux[(flux[:, 1] > 6.5) & (flux[:, 1] < 100)])
    debooster = adb.Debooster(bands, prior, likelihood="exact", detection_band="150")
    p_fit = debooster(np.vstack(sources)[:1500] * u.mJy)["p_fit"]
    assert len(p_fit) > 1000
    assert kstest(p_fit, "uniform").statistic < 0.06
    assert np.mean(p_fit < 0.05) == pytest.approx(0.05, abs=0.02)


def test_a_curved_spectrum_is_named_unless_the_indices_are_free():
    microns, flux = [1400, 870, 500, 350, 250], [[25, 90, 210, 200, 130]] * u.mJy
    bands = [adb.Band(str(m), m * u.um, beam=30 * u.arcsec, noise=4 * u.mJy) for m in microns]
    counts = adb.PowerLawCounts(
        30 / u.mJy / u.deg**2, 1 * u.mJy, 3.2, s_min=0.5 * u.mJy, s_max=1 * u.Jy
    )

    def deboost(index):
        prior = adb.Population("dusty", counts, index, reference=1.4 * u.mm)
        return adb.Debooster(bands, prior, detection_band="1400", mean_subtracted=False)(flux)

    with pytest.warns(adb.DeboostWarning, match="1 with a spectrum that the prior does not"):
        assert deboost(adb.GaussianIndex(1, 2))["deboost_flags"][0] & adb.Flag.POOR_FIT
    free = deboost([adb.GaussianIndex(1, 2)] * 4)
    assert free["p_fit"][0] > 0.1
    assert free["spectral_class"][0] == "dust"


def test_one_band_has_nothing_to_fit():
    assert "p_fit" not in adb.Debooster(one_band(), radio())([9] * u.mJy).colnames
    with pytest.warns(adb.DeboostWarning, match="band missing"):
        table = adb.Debooster(two_bands(), mixture())([[9, np.nan], [np.nan, np.nan]] * u.mJy)
    assert_allclose(table["p_fit"], [1, np.nan])


@pytest.mark.filterwarnings("ignore::astro_deboost.DeboostWarning")
def test_a_missing_band_is_as_if_the_survey_lacked_it():
    bands = pixel_bands([95, 150, 220], [2, 1.4, 3.4], "instrumental")
    flux = np.array([[np.nan, 30, 85], [np.nan, 30, 60], [np.nan, 30, 140]]) * u.mJy
    prior = adb.Population("dusty", radio(), DUST, reference=150 * u.GHz)
    three, two = (
        adb.Debooster(bands[first:], prior, detection_band="150")(flux[:, first:])["p_fit"]
        for first in (0, 1)
    )
    assert_allclose(three, two, atol=0.03)
    assert two[0] > 0.5 > 0.1 > two[1] > two[2]
