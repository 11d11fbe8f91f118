"""What was subtracted from the map, by the band's word or the finder's, reaches every product."""

from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, vstack
from photutils.background import Background2D
from photutils.detection import find_peaks
from photutils.psf import CircularGaussianPSF, PSFPhotometry
from scipy import ndimage

import astro_deboost as adb

pytestmark = pytest.mark.filterwarnings("ignore:.*flag:astro_deboost.DeboostWarning")

COUNTS = adb.PowerLawCounts(
    4000 / u.mJy / u.deg**2, 1 * u.mJy, 2.2, s_min=0.1 * u.mJy, s_max=100 * u.mJy
)
FWHM, PIXEL, NOISE = 20 * u.arcsec, 5 * u.arcsec, 1 * u.mJy
BEAM = adb.Beam.gaussian(FWHM).sampled(PIXEL)
FLUX = np.array([6.0, 12.0]) * u.mJy


def band(name="S", spectral=None, **keywords):
    return adb.Band(name, spectral, **{"beam": BEAM, "noise": NOISE} | keywords)


@cache
def debooster(background=None, mean_subtracted=True):
    return adb.Debooster(band(background=background), COUNTS, mean_subtracted=mean_subtracted)


@cache
def clipped_survey():
    """Peaks in maps from which photutils has subtracted its background, with its rms."""
    tables, survey = [], adb.simulate(band(), COUNTS, area=6 * u.deg**2, rng=1)
    for tile in survey:
        data = tile.maps["S"].value
        background = Background2D(data, len(data) // 3)
        found = find_peaks((data - background.background) * u.mJy, 5 * u.mJy, border_width=2)
        found["noise"] = background.background_rms_median * u.mJy
        tables.append(tile.match(found["x_peak", "y_peak", "peak_value", "noise"]))
    return vstack(tables, metadata_conflicts="silent"), survey.area


@cache
def of_clipped_rms():
    described = band(noise="noise", noise_kind="total", background="clipped")
    return adb.Debooster(described, COUNTS)


def test_a_clipped_level_and_rms_give_intervals_that_hold_the_truth():
    table = of_clipped_rms()(clipped_survey()[0])
    truth = table["true_flux"]
    below = [np.mean(truth < table[f"flux_deboosted{p}"]) for p in ("_p16", "", "_p84")]
    assert below == pytest.approx([0.16, 0.5, 0.84], abs=0.03)
    assert table.meta["DBMEAN"] == "clipped"
    as_mean = debooster()(clipped_survey()[0])
    assert np.mean(truth < as_mean["flux_deboosted"]) > 0.57


def test_draws_and_the_cube_agree_with_the_table():
    sources = clipped_survey()[0][:3]
    median = of_clipped_rms()(sources)["flux_deboosted"].value
    draws = of_clipped_rms().sample(sources, 4000, rng=0)["S_max"].median("draw").values[:, 0]
    assert draws == pytest.approx(median, abs=0.08)
    cube = of_clipped_rms().posterior(sources)[:, 0]
    below = cube.cumulative_integrate("S_max")
    halves = [np.interp(0.5, row, cube["S_max"]) for row in below.values]
    assert halves == pytest.approx(median, abs=0.08)


def test_number_counts_from_a_clipped_map_are_the_true_ones():
    sources, area = clipped_survey()
    edges = np.array([4.0, 6.0, 10.0])
    found = adb.number_counts(of_clipped_rms(), sources, bins=edges * u.mJy, area=area, snr_min=4.5)
    true = -4000 / 1.2 * np.diff(edges**-1.2) / np.diff(edges)
    assert found["dnds"].to_value(1 / u.mJy / u.deg**2) == pytest.approx(true, rel=0.07)


def test_a_mock_map_has_the_bands_background_subtracted():
    def mock(background):
        survey = adb.simulate(band(background=background), COUNTS, area=1 * u.deg**2, rng=2)
        return survey[0].maps["S"].value

    assert Background2D(mock("clipped"), 240).background_median == pytest.approx(0, abs=0.04)
    assert mock("mean").mean() == pytest.approx(0, abs=0.04)
    mean = 4000 / 0.2 * (0.1**-0.2 - 100**-0.2) * BEAM.solid_angle.to_value(u.deg**2)
    assert mock("none").mean() == pytest.approx(mean, abs=0.04)


def test_validate_subtracts_and_restores_a_clipped_level():
    checked = adb.validate(debooster("clipped"), area=4 * u.deg**2, snr_bins=[4, 12], rng=3)
    plain = adb.validate(debooster(), area=4 * u.deg**2, snr_bins=[4, 12], rng=3)
    assert checked["ks"][0] < 0.045
    assert checked["raw_bias"][0] > plain["raw_bias"][0] + 0.2


def test_a_simulated_likelihood_does_not_count_the_level_twice():
    clipped = band(background="clipped")
    simulated = adb.SimulatedLikelihood.from_finder(clipped, COUNTS, area=10 * u.deg**2, rng=5)
    found = adb.Debooster(clipped, COUNTS, likelihood=simulated)(FLUX)["flux_deboosted"]
    expected = debooster("clipped")(FLUX)["flux_deboosted"]
    assert found.value == pytest.approx(expected.value, abs=0.12)


def test_a_psf_fit_holds_twice_the_level_of_the_unfiltered_map():
    raw = band(beam=FWHM, noise=3 * u.mJy, pixel_scale=PIXEL)
    survey = adb.simulate(
        raw, COUNTS, area=1 * u.deg**2, white_noise=True, mean_subtracted=False, rng=4
    )
    data = survey[0].maps["S"].value
    level = Background2D(data, 240).background_median
    row, column = np.unravel_index(
        ndimage.gaussian_filter(data, 2)[9:-9, 9:-9].argmax(), np.subtract(data.shape, 18)
    )
    medians = []
    for background, image in (("none", data), ("clipped", data - level)):
        fitter = PSFPhotometry(CircularGaussianPSF(fwhm=4), 11, aperture_radius=4)
        start = QTable({"x": [column + 9.0], "y": [row + 9.0]})
        table = fitter(image * u.mJy, error=np.full(data.shape, 3.0) * u.mJy, init_params=start)
        described = band(
            beam=FWHM, noise=None, pixel_scale=PIXEL, background=background, photometry=fitter
        )
        medians.append(adb.Debooster(described, COUNTS)(table)["flux_deboosted"][0].value)
    assert level > 0.5
    assert medians[1] == pytest.approx(medians[0], abs=0.1)


@pytest.mark.parametrize(("word", "mean_subtracted"), [("mean", True), ("none", False)])
def test_a_bands_word_overrides_mean_subtracted(word, mean_subtracted):
    table = debooster(word, not mean_subtracted)(FLUX)
    same, other = (debooster(None, way)(FLUX) for way in (mean_subtracted, not mean_subtracted))
    assert (table["flux_deboosted"] == same["flux_deboosted"]).all()
    assert (abs(table["flux_deboosted"] - other["flux_deboosted"]) > 0.5 * u.mJy).all()
    assert table.meta["DBMEAN"] == same.meta["DBMEAN"]


def test_each_band_has_its_own_background():
    prior = adb.DetectionBandPrior({"a": COUNTS, "b": COUNTS}, adb.UniformIndex(-3, 5))

    def deboost(flux, **second):
        bands = [band("a", 150 * u.GHz, flux="a"), band("b", 220 * u.GHz, flux="b", **second)]
        return adb.Debooster(bands, prior, detection_band="a")({"a": [30] * u.mJy, "b": flux})

    centred, kept = deboost([20] * u.mJy), deboost([20] * u.mJy, background="none")
    assert kept.meta["DBMEAN"] == "subtracted, kept"
    assert abs(kept["flux_deboosted_a"] - centred["flux_deboosted_a"]) < 0.1 * u.mJy
    assert kept["flux_deboosted_b"] < centred["flux_deboosted_b"] - 0.4 * u.mJy


def pybdsf(rms=(1.2, 1.3), level=(-0.5, -0.5), **meta):
    columns = {"Peak_flux": FLUX, "Total_flux": 1.1 * FLUX, "Isl_rms": rms * u.mJy}
    return QTable(columns | {"Isl_mean": level * u.mJy}, meta=meta)


def explained(table, mean_subtracted=True, **keywords):
    described = band(**{"noise": None} | keywords)
    return str(adb.Debooster(described, COUNTS, mean_subtracted=mean_subtracted).explain(table))


def test_pybdsfs_cut_follows_from_the_image_and_from_which_columns_vary():
    # PyBDSF cuts at sqrt(2) erfcinv(1 / 2N) for N beams: here 44127 in all, and 441 in a box.
    cards = ["NAXIS1 = 1000", "NAXIS2 = 1000", "CDELT1 = -0.001", "CDELT2 = 0.001"]
    comments = [*cards, "BMAJ = 0.005", "BMIN = 0.004"]
    text = explained(pybdsf(comments=comments))
    assert "mode of the pixels within 4.39 sigma" in text
    assert "rms of the pixels within 3.26 sigma" in text
    text = explained(pybdsf(rms=(1.2, 1.2), level=(-0.5, -0.4), comments=comments))
    assert "mode of the pixels within 3.26 sigma" in text
    assert "rms of the pixels within 4.39 sigma" in text


def test_a_finders_column_shows_whether_it_subtracted_a_level():
    assert "'Isl_mean' shows" in explained(pybdsf(), mean_subtracted=False)
    assert "subtracted nothing" in explained(pybdsf(level=(0, 0)))
    assert "mean is taken to be zero" in explained(pybdsf(), background="mean")
    assert "as background says" in explained(pybdsf(), background="clipped")
    assert "only some of the maps" in explained(pybdsf(level=(0, -0.5)))
    sep = QTable({"peak": FLUX, "cpeak": FLUX, "tnpix": [9, 9]})
    assert "usual with sep" in explained(sep, noise=NOISE)
    assert "holds a part of the confusion" in explained(sep, noise=NOISE)
    sextractor = QTable({"FLUX_MAX": FLUX})
    assert "mean is taken to be zero" in explained(sextractor, noise=NOISE)
    sextractor["BACKGROUND"] = 0.3
    assert "'BACKGROUND' shows" in explained(sextractor, noise=NOISE)
    assert "Nothing is taken" in explained(sep, mean_subtracted=False, noise=NOISE)


def test_pybdsfs_fixed_beam_draws_a_warning():
    table = pybdsf()
    table["Maj"], table["Min"] = [20, 20] * u.arcsec, [20, 20] * u.arcsec
    assert "fix_to_beam" not in explained(table)
    table["Total_flux"] = table["Peak_flux"]
    assert "without fix_to_beam" in explained(table)


def test_one_debooster_keeps_a_finders_table_apart_from_a_plain_one():
    shared = adb.Debooster(band(beam=FWHM, noise=None, noise_kind="total"), COUNTS)
    plain = QTable({"flux": FLUX, "flux_err": [1.2, 1.3] * u.mJy})
    before, found, after = (shared(t)["flux_deboosted"] for t in (plain, pybdsf(), plain))
    assert (before == after).all()
    assert (found < before - 0.05 * u.mJy).all()
