"""Fluxes of 6 and 9 mJy with a noise of 1.2 mJy, as tables write them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from routes import BEAM, PIXEL, made, read

import astro_deboost as adb
from astro_deboost import Flag

FLUX, NOISE = np.array([6.0, 9.0]), np.array([1.2, 1.2])
LOG, LOG_ERROR = np.log10(FLUX), NOISE / FLUX / np.log(10)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"S_mJy": FLUX, "rms_uJy": 1000 * NOISE}, {"noise": "rms_uJy"}),
        ({"S_mJy": FLUX, "rms_uJy": 1000 * NOISE}, {"noise": "rms_uJy", "flux_unit": "mJy"}),
        ({"S_Jy_per_beam": FLUX / 1000, "S_err_mJy": NOISE}, {}),
        ({"S [mJy]": FLUX, "e_S (mJy)": NOISE}, {}),
        ({"S_Jy": FLUX * u.mJy, "e_S": NOISE * u.mJy}, {}),
        ({"S": FLUX * u.mJy, "e_S": 100 * NOISE / FLUX * u.percent}, {}),
        ({"S": FLUX, "err_pct": 100 * NOISE / FLUX}, {"noise": "err_pct", "flux_unit": "mJy"}),
        ({"S": FLUX, "frac_err": NOISE / FLUX}, {"noise": "frac_err", "flux_unit": "mJy"}),
        ({"S": FLUX * u.mJy, "SNR": FLUX / NOISE}, {"noise": "SNR"}),
        ({"S": LOG * u.dex(u.mJy), "e_S": NOISE * u.mJy}, {}),
        ({"S": LOG * u.dex(u.mJy), "e_S": LOG_ERROR * u.dex(u.mJy)}, {}),
        ({"S": (FLUX * u.mJy).to(u.ABmag), "e_S": 2.5 * LOG_ERROR * u.mag}, {}),
        ({"log10_S": LOG, "e_log10_S": LOG_ERROR}, {"flux_unit": "mJy"}),
        ({"ln_S": np.log(FLUX), "rms": NOISE}, {"noise": "rms", "flux_unit": "mJy"}),
        ({"S": FLUX * u.mJy, "E_S": 1.05 * NOISE * u.mJy, "e_S": NOISE * u.mJy}, {}),
        ({"S": FLUX * u.mJy, "S_err_hi": NOISE * u.mJy, "S_err_lo": NOISE * u.mJy}, {}),
        ({"flux_850": FLUX * u.mJy, "flux_err_850": NOISE * u.mJy}, {}),
        ({"peak_flux": FLUX * u.mJy, "rms": NOISE * u.mJy}, {}),
        ({"catalog_S": FLUX * u.mJy, "e_catalog_S": NOISE * u.mJy}, {}),
    ],
)
def test_every_way_of_writing_the_same_numbers(columns, options):
    found = read(columns, **{"flux": next(iter(columns)), "noise": None} | options)
    np.testing.assert_allclose(found.flux[:, 0], FLUX)
    np.testing.assert_allclose(found.noise[:, 0], NOISE)


@pytest.mark.parametrize(
    ("columns", "options", "doubt"),
    [
        ({"logS": LOG, "e_logS": LOG_ERROR}, {"flux_unit": "mJy"}, "logarithm to base 10"),
        ({"S_mJy": FLUX, "e_S_mJy": NOISE}, {"flux_unit": "Jy"}, "flux_unit is Jy"),
        ({"S": FLUX * u.mJy, "E_S": 2 * NOISE * u.mJy, "e_S": NOISE * u.mJy}, {}, "Give noise"),
    ],
)
def test_doubts_leave_the_likeliest_reading(columns, options, doubt):
    found = read(columns, doubts=True, flux=next(iter(columns)), noise=None, **options)
    np.testing.assert_allclose([found.flux[:, 0], found.noise[:, 0]], [FLUX, NOISE])
    assert doubt in found.doubts[0]


@pytest.mark.parametrize(
    ("marks", "is_limit"),
    [
        ({"l_S": ["", "<"]}, True),
        ({"f_S": np.array([b"a", b">"])}, True),
        ({"S_ul": [False, True]}, True),
        ({"upper_limit": [0, 1]}, True),
        ({"S_limit": ["no", "yes"]}, True),
        ({"S_limit": [1.0, 3.6]}, False),
        ({"S_limit": [1, 1] * u.mJy}, False),
        ({"S_flag": [0, 1]}, False),
        ({"l_other": ["", "<"]}, False),
    ],
)
def test_limits(marks, is_limit):
    found = read({"S": FLUX * u.mJy, **marks}, flux="S")
    assert found.flags.tolist() == [0, (Flag.UPPER_LIMIT | Flag.BAD_INPUT) * is_limit]
    assert np.isnan(found.flux[:, 0]).tolist() == [False, is_limit]


@pytest.mark.parametrize(
    ("flux", "noise", "missing"),
    [
        ([-99, 99, -98, -999.9], [12, 12, 12, 12], [0, 3]),
        ([-99, 5], [50, 50], []),
        ([-99, -99, 5], [50, 50, 50], [0, 1]),
        ([99, 999, 9999], [99, 20, 9999], [0, 2]),
        ([-9.99, -9.99, -10.2, -9.5, -9.7], [8] * 5, []),
    ],
)
def test_codes_for_no_value_but_not_readings_that_look_like_them(flux, noise, missing):
    found = read({"flux": np.float32(flux) * u.mJy, "err": np.float32(noise) * u.mJy}, noise=None)
    assert np.flatnonzero(found.flags == Flag.BAD_INPUT).tolist() == missing


@pytest.mark.parametrize(
    ("columns", "again"),
    [
        ({"id": [1, 2, 1, 1]}, [2]),
        ({}, []),
        ({"id": [1, 2, 3, 4], "x": [5, 5, 6, 5], "y": [5, 9, 5, 5]}, [2]),
        ({"id": [1, 1, 1, 1], "x": [5, 9, 20, 5], "y": [5, 5, 5, 5]}, []),
        ({"ra": [0, 1, 2, 359.9999], "dec": [0, 0, 0, 0]}, [3]),
    ],
)
def test_the_same_detection_listed_twice(columns, again):
    found = read({"flux": [6, 6, 6, 7] * u.mJy, **columns})
    assert np.flatnonzero(found.listed_again(0)).tolist() == again


@pytest.mark.filterwarnings("ignore:.*the id of an earlier row")
def test_counts_take_each_field_but_no_detection_twice():
    band = adb.Band("a", None, beam=21 * u.arcsec, noise=1 * u.mJy)
    debooster = adb.Debooster(band, adb.published_counts("geach2017"))
    stack = QTable({"id": [1, 2, 1, 2, 2], "flux": [12, 13, 14, 15, 15] * u.mJy})
    counts = adb.number_counts(debooster, stack, area=1 * u.deg**2, bins=[5, 30] * u.mJy, snr_min=4)
    assert counts["sources"] == pytest.approx(4, abs=0.01)


def test_the_explanation_names_each_step_and_stays_with_the_result(tmp_path):
    counts = adb.PowerLawCounts(
        1 / (u.mJy * u.deg**2), 1 * u.mJy, 2.5, s_min=1 * u.mJy, s_max=9 * u.Jy
    )
    debooster = adb.Debooster(adb.Band("a", None, beam=BEAM, pixel_scale=PIXEL), counts)
    text = debooster.explain(made("aperture"))
    for fact in (
        "'aperture_sum'",
        "aperture_photometry",
        "divided by 16.",
        "1000",
        "'aperture_sum_err'",
    ):
        assert fact in text
    adb.write_catalog(debooster(made("aperture")), tmp_path / "a.fits")
    meta = adb.read_catalog(tmp_path / "a.fits").meta
    assert [meta[f"DBNOTE{n + 1}"] for n in range(len(text.splitlines()))] == text.replace(
        "'", "`"
    ).splitlines()
