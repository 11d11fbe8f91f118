"""After a star finder on an unfiltered map, the default is simulated, or there is a warning."""

import pickle
import warnings
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.stats import sigma_clipped_stats
from astropy.table import QTable
from photutils.detection import DAOStarFinder, StarFinder, find_peaks
from photutils.psf import CircularGaussianPSF, PSFPhotometry
from photutils.segmentation import SourceCatalog, detect_sources
from scipy.ndimage import gaussian_filter

import astro_deboost as adb
from astro_deboost.pipeline import _simulations

GEACH = adb.published_counts("geach2017")
BEAM = adb.Beam.gaussian(16 * u.arcsec)
MAP = {"beam": BEAM, "pixel_scale": 4 * u.arcsec, "noise": 1 * u.mJy}
DAO = DAOStarFinder(3 * u.mJy, 4)
OFFSET = np.arange(-5, 6)
FINDERS = {
    "dao": DAO,
    "star": StarFinder(2.5 * u.mJy, 0.5 ** ((OFFSET**2 + OFFSET[:, None] ** 2) / 4)),
    "psf": PSFPhotometry(CircularGaussianPSF(fwhm=4), 7, finder=DAO, aperture_radius=4),
}


@cache
def image(is_white, area=0.1):
    band = adb.Band("a", None, **MAP)
    return adb.simulate(band, GEACH, area=area * u.deg**2, white_noise=is_white, rng=0)[0].maps["a"]


@cache
def found(name, is_white):
    data = image(is_white, 0.04 if name == "psf" else 0.2).copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        error = {"error": np.ones(data.shape) * u.mJy} if name == "psf" else {}
        return FINDERS[name](data, **error)


def outcome(table, likelihood="auto", **options):
    """The result, and the warnings other than the count of flagged rows."""
    band = adb.Band("a", None, **(MAP | options))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = adb.Debooster(band, GEACH, likelihood=likelihood)(table)
    return result, [str(w.message) for w in caught if "deboost_flags" not in str(w.message)]


def notes(result):
    return " ".join(value for key, value in result.meta.items() if key.startswith("DBNOTE"))


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(_simulations, "_BEAMS", 3e4)


def test_the_default_is_right_on_other_maps(monkeypatch):
    monkeypatch.setattr(_simulations, "_BEAMS", 4e5)
    band = adb.Band("a", None, photometry=DAO, **MAP)
    how = {"area": 5 * u.deg**2, "snr_bins": [3.5, 5], "white_noise": True, "progress": False}
    auto, peak = (
        adb.validate(adb.Debooster(band, GEACH, likelihood=name), rng=0, **how)[0]
        for name in ("auto", "peak")
    )
    assert auto["detections"] > 1000
    assert auto["ks"] < 0.05 < 0.1 < peak["ks"]
    assert auto["coverage"] == pytest.approx(0.68, abs=0.04)


@pytest.mark.parametrize("name", FINDERS)
@pytest.mark.parametrize("is_white", [True, False])
def test_without_photometry_only_white_noise_draws_a_warning(name, is_white):
    table = found(name, is_white)
    if name == "psf" and "finder" not in table.meta:
        pytest.skip("this photutils does not record the finder")
    noise = {"noise": None} if name == "psf" else {}
    _, doubts = outcome(table, **noise)
    assert len(doubts) == is_white
    assert all("photometry" in doubt and "matched_filter" in doubt for doubt in doubts)
    assert not outcome(table, "peak", **noise)[1]


@pytest.mark.parametrize("column", ["max_value", "kron_flux"])
@pytest.mark.parametrize("smoothing", [0, 1.7])
@pytest.mark.parametrize("is_white", [True, False])
def test_segments_of_white_noise_draw_a_warning(is_white, smoothing, column):
    data = image(is_white, 0.2)
    smoothed = gaussian_filter(data.value, smoothing)
    catalogue = SourceCatalog(data, detect_sources(smoothed, 2.2 * smoothed.std(), 4))
    doubts = outcome(catalogue.to_table(), flux=column)[1]
    assert any("unfiltered map with white noise" in doubt for doubt in doubts) == is_white


def test_segmentation_given_as_a_function_is_simulated(monkeypatch):
    """Its faintest rows owe their pixels to noise, and it raises where it detects nothing."""

    def segments(data):
        return SourceCatalog(data, detect_sources(data, 2 * u.mJy, 5)).to_table()

    monkeypatch.setattr(_simulations, "_BEAMS", 2e5)
    band = adb.Band("a", None, **MAP)
    tile = adb.simulate(band, GEACH, area=0.3 * u.deg**2, white_noise=True, rng=1)[0]
    table = tile.match(segments(tile.maps["a"]))
    table = table[table["max_value"] < 4.5 * u.mJy]
    simulated, plain = (outcome(table, photometry=each)[0] for each in (segments, None))
    errors = [np.median(each["flux_deboosted"] - table["true_flux"]) for each in (simulated, plain)]
    assert abs(errors[0]) < 0.2 * u.mJy < -errors[1]


def test_inputs_that_were_right_draw_no_warning():
    table = found("dao", True)
    assert not outcome(table, beam=BEAM.matched())[1]
    assert not outcome(table[table["peak"] > 3 * u.mJy], noise=0.14 * u.mJy)[1]
    assert not outcome(QTable({"flux": table["peak"]}))[1]
    assert not outcome(find_peaks(image(False), 4 * u.mJy))[1]


@pytest.mark.parametrize(("is_white", "words"), [(True, "white"), (False, "correlated")])
def test_the_table_chooses_the_noise_of_the_mock_maps(small, is_white, words):
    result, doubts = outcome(found("dao", is_white), photometry=DAO)
    assert not doubts
    assert f"Their noise is {words}" in notes(result)
    assert "likelihood simulated" in result.meta["DBBAND1"]


def test_a_clipped_level_and_rms_are_simulated_too(small):
    _, level, rms = sigma_clipped_stats(image(True))
    how = {"photometry": DAO, "noise": rms, "noise_kind": "total", "background": "clipped"}
    result, doubts = outcome(DAO(image(True) - level), **how)
    assert not doubts
    assert "likelihood simulated" in result.meta["DBBAND1"]


def test_noise_that_the_table_does_not_show_is_a_doubt(small):
    def finder(data):
        return find_peaks(data, 4 * u.mJy)

    _, (doubt,) = outcome(finder(image(True)), photometry=finder)
    assert "white_noise" in doubt


def test_one_simulation_serves_similar_tables_and_is_repeatable(small, monkeypatch):
    calls, simulate = [], _simulations.Simulations._simulate
    monkeypatch.setattr(
        _simulations.Simulations, "_simulate", lambda *a: calls.append(1) or simulate(*a)
    )
    table = found("dao", True)
    table = table[table["peak"] > 4 * u.mJy]
    debooster = adb.Debooster(adb.Band("a", None, photometry=DAO, **MAP), GEACH)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adb.DeboostWarning)
        whole, part = debooster(table), debooster(table[:60])
        assert len(calls) == 1
        again = pickle.loads(pickle.dumps(debooster))(table)
    assert (whole["flux_deboosted"][:60] == part["flux_deboosted"]).all()
    assert (whole["flux_deboosted"] == again["flux_deboosted"]).all()


def test_bright_rows_need_no_simulation():
    table = found("dao", True)
    result, _ = outcome(table[table["peak"] > 4 * u.mJy], photometry=DAO, noise=0.1 * u.mJy)
    assert "likelihood peak" in result.meta["DBBAND1"]
    assert "too bright" in notes(result)


def test_a_simulation_that_cannot_be_made_is_a_warning_unless_it_was_asked_for():
    table = found("dao", True)
    result, (doubt,) = outcome(table, photometry=DAO, pixel_scale=None)
    assert "pixel_scale" in doubt
    assert "likelihood peak" in result.meta["DBBAND1"]
    with pytest.raises(ValueError, match="pixel_scale"):
        outcome(table, "simulated", photometry=DAO, pixel_scale=None)


def test_several_bands_get_a_warning():
    table = found("dao", True).copy()
    table["other"] = 0.5 * table["peak"] + np.linspace(0, 1, len(table)) * u.mJy
    bands = [
        adb.Band("a", 850 * u.um, flux="peak", photometry=DAO, **MAP),
        adb.Band("b", 1100 * u.um, flux="other", **MAP),
    ]
    prior = adb.Population("dusty", GEACH, adb.GaussianIndex(2, 0.5), reference=850 * u.um)
    assert "With several bands" in adb.Debooster(bands, prior).explain(table)
