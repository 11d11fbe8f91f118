"""One band: reference values, closed forms, and the whole range of S/N."""

import astropy.units as u
import numpy as np
import pytest
import surveys
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from surveys import PIXEL, interval, log_prior, one_band, reference, spt_like, weighted_interval

import astro_deboost as adb

WIDE = spt_like(s_max=1e7 * u.mJy)
PIXELS = adb.Debooster(adb.Band("a", None, beam=PIXEL, noise="noise"), spt_like())


def table_of(flux, noise, unit=u.mJy):
    return {"flux": (np.array(flux) * u.mJy).to(unit), "noise": (np.array(noise) * u.mJy).to(unit)}


@pytest.mark.parametrize("row", reference("single_band"), ids=lambda row: str(list(row)[:5]))
def test_reference_percentiles(row):
    table = adb.deboost(
        row["measured"] * u.mJy,
        getattr(surveys, row["counts"])(),
        beam=PIXEL,
        noise=row["noise"] * u.mJy,
        noise_kind=row["noise_kind"],
        likelihood=row["likelihood"],
        percentiles=(2.5, 16, 84, 97.5),
    )
    found = [table[f"flux_deboosted{s}"][0].value for s in ("_p2p5", "_p16", "", "_p84", "_p97p5")]
    assert_allclose(found, list(row)[5:], rtol=0, atol=0.02 * row["noise"])


@pytest.mark.parametrize("likelihood", ["gaussian", "exact"])
def test_bright_sources_keep_their_flux_and_noise(likelihood):
    flux = np.geomspace(100, 1e5, 40) * 10
    table = adb.deboost(flux * u.mJy, WIDE, beam=PIXEL, noise=10 * u.mJy, likelihood=likelihood)
    shifted = flux - 2.05 * 100 / flux
    assert_allclose(interval(table) - shifted[:, None], [[-9.945, 0, 9.945]] * 40, atol=0.1)
    assert not table["deboost_flags"].any()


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


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_microjansky_and_jansky_counts_against_brute_force(scale):
    counts, measured = spt_like().scaled(scale), np.array([-14, -3, 4, 6, 6.5, 8, 30]) * scale
    band = one_band(1.4 * scale, noise_kind="total")
    table = adb.Debooster(band, counts, likelihood="gaussian")(measured * u.mJy)
    flux = np.geomspace(0.01, 50, 20_000) * scale
    log_weight = log_prior(counts, flux) + np.log(flux)
    for x, found in zip(measured, interval(table), strict=True):
        weights = np.exp(log_weight - 0.5 * ((x - flux) / (1.4 * scale)) ** 2)
        assert_allclose(found, weighted_interval(flux, weights), rtol=0.003, atol=0.003 * scale)


@pytest.mark.parametrize("beam", [PIXEL, adb.Beam.gaussian(40 * u.arcsec)])
def test_scaling_every_flux_scales_the_result(beam):
    measured = np.array([-13.6, 0, 5, 6.3, 9, 500])
    results = [
        interval(
            adb.deboost(
                measured * k * u.mJy, spt_like().scaled(k), beam=beam, noise=1.36 * k * u.mJy
            )
        )
        / k
        for k in (1.0, 1.2, 1.44, 1.73, 1e-3, 700.0)  # each sits differently on the lattices
    ]
    assert_allclose(results[1:], [results[0]] * 5, atol=0.02)


@pytest.mark.parametrize("likelihood", ["exact", "peak"])
def test_far_tails_make_no_false_mode(likelihood):
    """An exponential cut-off multiplies any error in P(D) by e to the power of hundreds."""
    flux, counts = np.geomspace(60, 3000, 120), surveys.dusty_only(s_max=1e5 * u.mJy)
    beam = adb.Beam.gaussian(40 * u.arcsec)
    with pytest.warns(adb.DeboostWarning, match="whole sky"):
        table = adb.deboost(flux * u.mJy, counts, beam=beam, noise=1 * u.mJy, likelihood=likelihood)
    assert_allclose(interval(table)[:, 1], flux - 1 / 0.25, atol=1.5)


def test_an_exponential_tail_beyond_the_end_of_a_power_law():
    counts = adb.published_counts("geach2017") + surveys.radio(s_min=20 * u.mJy)
    beam = adb.Beam.gaussian(20 * u.arcsec).sampled(4 * u.arcsec)
    table = adb.deboost([400] * u.mJy, counts, beam=beam, noise=1 * u.mJy)
    assert table["flux_deboosted"][0].value == pytest.approx(400 * 1.018, rel=0.005)


def test_the_posterior_is_a_ratio_of_two_pofds():
    """P(S_max < s | x) = exp(-mu(s)) p_s(x) / p(x), with an empty pixel counted at zero."""
    counts, noise = surveys.radio(s_min=0.3 * u.mJy).scaled(20), 8 * u.mJy
    x, cuts = [25.0] * u.mJy, [3, 7, 12, 20, 30] * u.mJy
    how = {"noise": noise, "mean_subtracted": False}
    expected = [
        np.exp(-(counts.cumulative(s) * u.arcmin**2).to_value(u.one))
        * (adb.pofd(counts, PIXEL, x, s_max=s, **how) / adb.pofd(counts, PIXEL, x, **how)).item()
        for s in cuts
    ]
    grid = np.arange(0.0, 80.0, 0.2) + 0.1
    band = adb.Band("a", None, beam=PIXEL, noise=noise)
    debooster = adb.Debooster(band, counts, mean_subtracted=False)
    density = debooster.posterior(x, np.append(-0.1, grid) * u.mJy)[0, 0].values[1:]
    empty = 1 - 0.2 * density.sum()
    found = [empty + 0.2 * density[grid < s.value].sum() for s in cuts]
    assert expected[0] > 0.3
    assert_allclose(found, expected, atol=0.003)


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


ROWS = st.lists(st.tuples(st.floats(-10, 200), st.floats(1, 2)), min_size=1, max_size=12)


@given(ROWS, st.randoms(use_true_random=False))
def test_order_and_chunks_change_nothing(rows, random):
    flux, noise = np.array(rows).T
    whole = interval(PIXELS(table_of(flux, noise)))
    assert (np.diff(whole) > 0).all()
    order = random.sample(range(len(rows)), len(rows))
    for part in np.array_split(order, min(3, len(rows))):
        assert_array_equal(interval(PIXELS(table_of(flux[part], noise[part]))), whole[part])


@given(ROWS, st.sampled_from([u.Jy, u.uJy]))
def test_units_change_nothing(rows, unit):
    flux, noise = np.array(rows).T
    other = PIXELS(table_of(flux, noise, unit))
    assert other["flux_deboosted"].unit == unit
    assert_allclose(interval(other), interval(PIXELS(table_of(flux, noise))), rtol=2e-3)


@given(st.floats(-10, 100), st.floats(0.05, 5), st.floats(1, 2))
def test_the_median_rises_with_the_measured_flux(flux, step, noise):
    lower, higher = PIXELS(table_of([flux, flux + step], [noise] * 2))["flux_deboosted"]
    assert higher > lower
