"""The table that comes out: columns, flags, warnings, and what is refused."""

import pickle
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel
from astropy.table import QTable, Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPSF
from radio_beam import Beam as RadioBeam
from surveys import DATA, PIXEL, interval, mixture, one_band, radio, spt_like, two_bands

import astro_deboost as adb
from astro_deboost import Flag

NEW = ["flux_deboosted", "flux_deboosted_p16", "flux_deboosted_p84", "p_spurious", "deboost_flags"]
GEACH = adb.published_counts("geach2017")


def deboost(sources, **options):
    return adb.deboost(sources, spt_like(), **{"beam": PIXEL, "noise": 1.36 * u.mJy} | options)


def test_the_input_is_copied_and_the_columns_are_described():
    sources = Table({"name": ["b", "a"], "flux": [9, 6.3] * u.mJy}, meta={"nested": {"k": 1}})
    table = deboost(sources)
    assert isinstance(table, QTable)
    assert table.colnames == ["name", "flux", *NEW]
    assert all(table[name].info.description for name in NEW)
    assert table["deboost_flags"].dtype.kind == "i"
    table["flux"][0] = 0 * u.mJy
    assert (sources.colnames, sources["flux"][0], sources.meta) == (
        ["name", "flux"],
        9,
        {"nested": {"k": 1}},
    )


def test_p_spurious_is_the_chance_of_a_flux_below_the_total_noise():
    debooster = adb.Debooster(one_band(1.4, noise_kind="total"), spt_like())
    flux = [3, 6.3, 7, 20] * u.mJy
    below = (debooster.sample(flux, 50_000, rng=0).S_max < 1.4).mean(["draw", "band"])
    assert_allclose(debooster(flux)["p_spurious"], below, atol=0.006)


@pytest.mark.parametrize("sources", [None, QTable({"flux": [] * u.mJy})])
def test_no_sources_give_an_empty_table(sources):
    table = deboost(sources)
    assert len(table) == 0
    assert table.colnames[-5:] == NEW


def test_bad_rows_are_flagged_counted_and_harmless():
    sources = Table({"id": [1, 2, 3, 4, 5, 6, 1, 8]}, masked=True)
    sources["flux"] = np.ma.array([9, 9, np.nan, np.inf, 9, 9, 9, 7], mask=np.arange(8) == 1)
    sources["rms"] = [1.4, 1.4, 1.4, 1.4, 0, -1, 1.4, 1.2]
    with pytest.warns(
        adb.DeboostWarning, match="6 of 8 rows.*5 with no usable.*1 with the id"
    ) as seen:
        table = deboost(sources, noise="rms", flux_unit="mJy")
    assert len(seen) == 1
    assert list(table["deboost_flags"][1:7]) == [Flag.BAD_INPUT] * 5 + [Flag.DUPLICATE_ID]
    assert np.isnan(interval(table)[1:6]).all()
    assert_array_equal(interval(table)[6], interval(table)[0])
    good = deboost(sources[[0, 7]], noise="rms", flux_unit="mJy")
    assert_array_equal(interval(table)[[0, 7]], interval(good))


def test_flags_describe_the_posterior():
    flags = deboost([2, 6.3, 12] * u.mJy)["deboost_flags"]
    assert list(flags) == [Flag.PRIOR_DOMINATED, Flag.TWO_MODES, 0]


def test_a_flux_beyond_the_counts_is_flagged_not_clipped():
    with pytest.warns(adb.DeboostWarning, match="2 with a flux at or beyond"):
        table = deboost([990, 999, 1e5] * u.mJy)
    assert list(table["deboost_flags"]) == [0, Flag.OUT_OF_RANGE, Flag.OUT_OF_RANGE]
    assert np.isnan(table["flux_deboosted"][2])
    with pytest.warns(adb.DeboostWarning, match="1 with a flux at or beyond"):
        table = adb.Debooster(one_band(), radio(s_min=10 * u.mJy))([8, 30] * u.mJy)
    assert [bool(f & Flag.OUT_OF_RANGE) for f in table["deboost_flags"]] == [True, False]


def test_a_total_noise_below_the_confusion_is_flagged():
    with pytest.warns(adb.DeboostWarning, match="below the counts' confusion"):
        table = deboost([3] * u.mJy, noise=0.2 * u.mJy, noise_kind="total")
    assert table["deboost_flags"][0] & Flag.BELOW_CONFUSION


@pytest.mark.parametrize("unit", [u.uJy, u.Jy])
def test_swapped_units_get_a_warning(unit):
    with pytest.warns(adb.DeboostWarning, match="Check the units"):
        adb.deboost(np.linspace(5, 12, 20) * unit, GEACH, beam=20 * u.arcsec, noise=1 * unit)


def test_a_second_run_must_ask_to_overwrite():
    first = deboost([9] * u.mJy, percentiles=(5, 95))
    with pytest.raises(ValueError, match=r"already has.*overwrite=True"):
        deboost(first)
    second = deboost(first, noise=2 * u.mJy, overwrite=True)
    assert second.colnames == ["flux", *NEW]
    assert second["flux_deboosted"][0] < first["flux_deboosted"][0]


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_the_record_survives_astropys_writers(suffix, tmp_path):
    table = adb.Debooster(two_bands(), mixture(), calibration=np.eye(2) / 100)([[7, 14]] * u.mJy)
    table.write(tmp_path / f"out.{suffix}")
    assert table.meta["DBVERS"] == adb.__version__
    assert table.meta.items() <= dict(QTable.read(tmp_path / f"out.{suffix}").meta).items()


def test_a_table_of_the_first_format_opens_and_has_todays_columns():
    stored = adb.read_catalog(DATA / "version_1.ecsv")
    table = adb.Debooster(two_bands(), mixture())(stored, overwrite=True)
    assert table.colnames == [*stored.colnames, "p_fit"]
    assert_allclose(
        interval(table, "alpha_deboosted"), interval(stored, "alpha_deboosted"), atol=0.02
    )


def test_one_beam_in_every_form_gives_one_answer():
    fwhm, pixel = 18 * u.arcsec, {"pixel_scale": 3 * u.arcsec}
    kernel, radius, ell = (
        Gaussian2DKernel(6 / 2.35482, x_size=41),
        np.arange(90.0),
        np.arange(0, 2e5, 100),
    )
    transform = np.exp(-((ell * fwhm.to_value(u.rad) / 2.35482) ** 2) / 2)
    forms = [
        {"beam": RadioBeam(fwhm)},
        {"beam": kernel, **pixel},
        {"beam": kernel.array, **pixel},
        {"beam": CircularGaussianPSF(fwhm=6), **pixel},
        {"beam": adb.Beam.from_profile(radius * u.arcsec, 2 ** (-4 * (radius / 18) ** 2))},
        {"beam": adb.Beam.from_transform(ell, transform)},
        {"beam": adb.Beam.gaussian(fwhm / np.sqrt(2)).matched()},
    ]
    results = [
        interval(adb.deboost([4, 6, 20] * u.mJy, GEACH, noise=0.8 * u.mJy, **form))
        for form in [{"beam": fwhm}, *forms]
    ]
    assert_allclose(results[1:], [results[0]] * len(forms), atol=0.02)


def test_a_debooster_is_immutable_and_pickles():
    counts = spt_like()
    debooster, flux = adb.Debooster(one_band(), counts), [6.3, 9] * u.mJy
    counts.n0_0 *= 10
    debooster.prior.n0_0 *= 10
    with pytest.raises(AttributeError, match="immutable"):
        debooster.likelihood = "gaussian"
    restored = pickle.loads(pickle.dumps(debooster))
    assert_array_equal(interval(restored(flux)), interval(deboost(flux)))
    assert_array_equal(interval(debooster(flux)), interval(deboost(flux)))
    assert repr(restored) == "<Debooster bands: 2mm; prior: CountsSum; likelihood: exact>"


FLAT = adb.UniformIndex(-3, 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"likelihood": "peek"}, "likelihood must be one of"),
        ({"likelihood": "peak"}, "needs a real beam"),
        ({"likelihood": "simulated"}, "for one band"),
        ({"detection_band": "3mm"}, "detection_band must be"),
        ({"noise_correlation": [[2, 0], [0, 2]]}, "ones on its diagonal"),
        ({"noise_correlation": [[1, 1], [1, 1]]}, "singular"),
        ({"calibration": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"calibration": [0.01]}, "2 x 2 matrix"),
        ({"percentiles": (0.16, 0.84)}, "out of 100"),
        ({"percentiles": (0, 100)}, "must lie between"),
        ({"prior": spt_like()}, "DetectionBandPrior or a list"),
        ({"prior": mixture()[:1] * 2}, "name of its own"),
        ({"prior": adb.DetectionBandPrior({"150": radio()}, FLAT)}, "counts for"),
        ({"prior": adb.DetectionBandPrior({"2mm": radio()}, [FLAT] * 2)}, "2 indices"),
        ({"bands": two_bands()[:1] * 2}, "name of its own"),
        ({"bands": [one_band(), adb.Band("b", 2 * u.mm, beam=PIXEL)]}, "same frequency"),
        ({"bands": [one_band(), adb.Band("b", None, beam=PIXEL)]}, "wavelength or frequency"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        adb.Debooster(**{"bands": two_bands(), "prior": mixture()} | changes)


@pytest.mark.parametrize("beam", [PIXEL, adb.Beam.gaussian(21 * u.arcsec).sampled(3 * u.arcsec)])
def test_an_unknown_code_for_no_value_is_flagged_and_is_no_detection(beam):
    with pytest.warns(adb.DeboostWarning, match="3 with a flux .* far below zero") as seen:
        table = adb.deboost([-12, -88, -777, -1e6] * u.mJy, GEACH, beam=beam, noise=1.2 * u.mJy)
    assert seen[0].filename == __file__
    assert (interval(table)[1:, 1] <= interval(table)[0, 1] + 0.1).all()


def test_a_mean_level_set_by_rare_sources_gets_a_warning():
    limits = {"s_min": 0.1 * u.uJy, "s_max": 100 * u.mJy}
    counts = adb.PowerLawCounts(100 / u.uJy / u.deg**2, 30 * u.uJy, 1.7, **limits)
    how = {"beam": 6 * u.arcsec, "noise": 2 * u.uJy}
    with pytest.warns(adb.DeboostWarning, match="added back to every flux"):
        adb.deboost([100] * u.uJy, counts, **how)
    table = adb.deboost([100] * u.uJy, counts, mean_subtracted=False, **how)
    assert table["flux_deboosted"][0].value == pytest.approx(100, abs=1.5)


@pytest.mark.parametrize("beam", [PIXEL, adb.Beam.gaussian(21 * u.arcsec).sampled(3 * u.arcsec)])
def test_absurd_numbers_spoil_no_other_row(beam):
    flux, noise = [7, 1e300, 7, 7, 1e30, 7] * u.mJy, [1, 1e299, 1e-300, 1e-12, 1, 1e30] * u.mJy
    with pytest.warns(adb.DeboostWarning, match="2 with no usable"):
        table = adb.deboost(flux, GEACH, beam=beam, noise=noise)
    alone = adb.deboost(flux[:1], GEACH, beam=beam, noise=noise[:1])
    assert_array_equal(interval(table)[:1], interval(alone))


def test_a_comma_in_a_bands_name_does_not_claim_the_users_column():
    names = "x,ra", "z"
    bands = [replace(b, name=n, flux=b.name) for b, n in zip(two_bands(), names, strict=True)]
    debooster = adb.Debooster(bands, mixture())
    once = debooster({"2mm": [8.0] * u.mJy, "1p4mm": [20.0] * u.mJy, "ra": [1.0]})
    assert debooster(once, overwrite=True).colnames == once.colnames


@pytest.mark.parametrize("likelihood", ["exact", "peak"])
def test_a_gap_in_a_band_with_total_noise(likelihood):
    beam = PIXEL if likelihood == "exact" else 60 * u.arcsec
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, adb.UniformIndex(-3, 5))
    bands = two_bands(beam)
    with pytest.warns(adb.DeboostWarning):
        table = adb.Debooster(bands, prior, likelihood=likelihood)([[9, np.nan]] * u.mJy)
    alone = adb.Debooster(bands[0], spt_like(), likelihood=likelihood)([9] * u.mJy)
    assert u.allclose(table["flux_deboosted_2mm"], alone["flux_deboosted"], rtol=0.005)


def test_a_calibration_that_looks_like_an_rms_is_queried():
    with pytest.warns(adb.DeboostWarning, match="an error of 32%.*For 10%, give 0.01"):
        adb.Debooster(one_band(), spt_like(), calibration=0.1)
