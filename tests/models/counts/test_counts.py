import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import fitting, models
from astropy.table import Column
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import astro_deboost as adb
from astro_deboost.models.counts._algebra import as_counts

DNDS = 1 / (u.mJy * u.deg**2)
N0 = 100 / u.deg**2
FLUX = np.geomspace(0.3, 30, 25) * u.mJy


def test_formulae():
    s = FLUX.value
    expected = [
        (adb.PowerLawCounts(8 * DNDS, 2 * u.mJy, 2.5), 8 * (s / 2) ** -2.5),
        (adb.SchechterCounts(N0, 2 * u.mJy, 1.5), 50 * (s / 2) ** -1.5 * np.exp(-s / 2)),
        (adb.DoublePowerLawCounts(N0, 2 * u.mJy, 1, 3), 50 / (s / 2 + (s / 2) ** 3)),
    ]
    for model, dnds in expected:
        assert_allclose(model(FLUX).to_value(DNDS), dnds, rtol=1e-12)
        assert (model.s_min, model.s_max) == (0 * u.mJy, np.inf * u.mJy)


@given(slope=st.floats(1.01, 5), log_flux=st.floats(-12, 12))
def test_power_law_cumulative_includes_the_open_tail(slope, log_flux):
    found = adb.PowerLawCounts(8 * DNDS, 1 * u.mJy, slope).cumulative(10**log_flux * u.mJy)
    assert_allclose(found.value, 8 * 10 ** (log_flux * (1 - slope)) / (slope - 1), rtol=1e-9)


@given(slope=st.floats(-1, 0.95), ratio=st.floats(0, 200))
def test_schechter_cumulative_is_the_incomplete_gamma_function(slope, ratio):
    found = adb.SchechterCounts(N0, 2 * u.mJy, slope).cumulative(2 * ratio * u.mJy)
    expected = 100 * special.gamma(1 - slope) * special.gammaincc(1 - slope, ratio)
    assert_allclose(found.value, expected, rtol=1e-7)


def test_divergent_numbers_are_infinite_and_not_sampled():
    steep, flat = (adb.PowerLawCounts(8 * DNDS, 1 * u.mJy, slope) for slope in (2.5, 1))
    flat.s_min = 1 * u.mJy
    assert np.isinf(steep.cumulative(0 * u.mJy))
    assert np.isinf(flat.cumulative(5 * u.mJy))
    with pytest.raises(ValueError, match=r"infinite number of faint.*s_min"):
        steep.sample(1 * u.deg**2)
    with pytest.raises(ValueError, match=r"infinite number of bright.*s_max"):
        flat.sample(1 * u.deg**2)


def test_a_huge_draw_is_refused_with_its_size():
    counts = adb.PowerLawCounts(1e9 * DNDS, 1 * u.mJy, 2, s_min=1 * u.mJy)
    with pytest.raises(ValueError, match=r"1e\+12 sources.*8e\+03 GB.*Raise s_min"):
        counts.sample(1000 * u.deg**2)


def test_numbers_drawn_are_poisson():
    counts = adb.PowerLawCounts(10 * DNDS, 1 * u.mJy, 3, s_min=1 * u.mJy, s_max=1 * u.Jy)
    rng = np.random.default_rng(0)
    sizes = [counts.sample(1 * u.deg**2, rng).size for _ in range(300)]
    assert np.mean(sizes) == pytest.approx(5, abs=0.5)
    assert np.var(sizes) == pytest.approx(5, abs=1.5)


def test_a_heavy_tail_is_sampled_past_the_cut():
    counts = adb.PowerLawCounts(1e3 * DNDS, 1 * u.mJy, 1.1, s_min=1 * u.mJy)
    flux = counts.sample(1 * u.deg**2, 0)
    assert np.mean(flux > 1e12 * u.mJy) == pytest.approx(1e12**-0.1, abs=0.01)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"n0": 100}, u.UnitsError, "n0 has no unit"),
        ({"n0": 100 * DNDS}, u.UnitsError, "number per solid angle"),
        ({"s0": 2 * u.K}, u.UnitsError, "s0 is in K"),
        ({"n0": -N0}, ValueError, "cannot be negative"),
        ({"n0": np.nan * N0}, ValueError, "finite"),
        ({"s0": 0 * u.mJy}, ValueError, "must be positive"),
        ({"s0": [1, 2] * u.mJy}, ValueError, "one value"),
        ({"slope": 1 * u.mJy}, u.UnitsError, "pure number"),
        ({"slope": "steep"}, TypeError, "numeric"),
        ({"s_min": 0.1}, u.UnitsError, "s_min has no unit"),
        ({"s_min": -1 * u.mJy}, ValueError, "0 <= s_min < s_max"),
        ({"s_min": 1 * u.Jy, "s_max": 5 * u.mJy}, ValueError, "0 <= s_min < s_max"),
        ({"s_max": np.nan * u.mJy}, ValueError, "0 <= s_min < s_max"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        adb.SchechterCounts(**{"n0": N0, "s0": 2 * u.mJy, "slope": 1.5} | change)


@pytest.mark.parametrize("factor", [0, -1, np.inf, [1, 2]])
def test_bad_factor(factor):
    with pytest.raises(ValueError, match="factor"):
        adb.published_counts("geach2017").scaled(factor)


def test_limits_and_units_can_be_changed():
    counts = adb.PowerLawCounts(8 * DNDS, 1 * u.mJy, 2)
    counts.s0, counts.s_max = 0.002 * u.Jy, 3 * u.mJy
    assert_allclose(counts([2, 4] * u.mJy).to_value(DNDS), [8, 0])


def test_published_figures():
    assert u.allclose(adb.published_counts("perera2008")(3 * u.mJy), 300 * DNDS)
    knee = 10**0.6 * u.mJy
    assert u.allclose(adb.published_counts("fujimoto2023")(knee), 10**2.25 / np.e * DNDS)
    geach = adb.published_counts("Geach2017", s_max=50 * u.mJy)
    assert u.allclose(geach(2.5 * u.mJy), 7180 / 2.5 / np.e * DNDS)
    assert (geach.s_min, geach.s_max) == (0.1 * u.mJy, 50 * u.mJy)
    assert (geach.wavelength, geach.citation) == (850 * u.um, "Geach et al. 2017")
    assert not hasattr(geach.scaled(0.1), "wavelength")
    assert geach.meta["wavelength"] == 850 * u.um
    with pytest.raises(ValueError, match="geach2017, perera2008, fujimoto2023"):
        adb.published_counts("geach")


def test_geach_fit_follows_the_measured_counts(public_data):
    flux, dnds = np.loadtxt(public_data / "counts/ncts850_Geach2017.data", usecols=(0, 1)).T
    ratio = adb.published_counts("geach2017")(flux * u.mJy).to_value(DNDS) / dnds
    assert np.all((ratio[:8] > 0.8) & (ratio[:8] < 1))


@pytest.mark.parametrize(
    "fitter", ["TRFLSQFitter", "LMLSQFitter", "DogBoxLSQFitter", "SimplexLSQFitter"]
)
def test_astropy_fitters(fitter):
    dnds = adb.SchechterCounts(N0, 4 * u.mJy, 1.5)(FLUX)
    start = adb.SchechterCounts(2 * N0, 0.003 * u.Jy, 1.2, s_min=0.1 * u.mJy)
    fit = getattr(fitting, fitter)()(start, FLUX, dnds, weights=1 / dnds.value, maxiter=2000)
    assert u.allclose(fit.n0.quantity, N0, rtol=1e-3)
    assert u.allclose(fit.s0.quantity, 4 * u.mJy, rtol=1e-3)


def test_bounds_follow_their_parameter_into_the_units_of_the_data():
    dnds = adb.SchechterCounts(N0, 4 * u.mJy, 1.5)(FLUX).to(1 / (u.Jy * u.sr))
    start = adb.SchechterCounts(N0 / 2, 4 * u.mJy, 1.5, bounds={"n0": (10, 80)})
    fit = fitting.TRFLSQFitter()(start, FLUX, dnds, weights=1 / dnds.value)
    assert u.allclose(fit.n0.quantity, 80 / u.deg**2, rtol=1e-3)


def test_fit_to_columns_and_to_bare_numbers():
    start = adb.TabulatedCounts([1e-4, 0.1] * u.Jy, [1e4, 1e-2] * DNDS)
    dnds = 3 * start(FLUX).to(1 / (u.Jy * u.sr))
    fit = fitting.LMLSQFitter()(start, Column(FLUX), Column(dnds))
    assert u.allclose(fit(FLUX), dnds)
    with pytest.raises(u.UnitsError, match="the flux to fit has no unit"):
        fitting.LMLSQFitter()(start, FLUX.value, dnds.value)


@pytest.mark.parametrize("ours_first", [True, False])
def test_sum_with_another_astropy_model(ours_first):
    def total(n0, amplitude):
        ours = adb.SchechterCounts(n0, 2 * u.mJy, 1.5, s_min=0.5 * u.mJy)
        other = models.PowerLaw1D(amplitude.to("1/(Jy sr)"), 1 * u.mJy, 2.5, fixed={"x_0": True})
        return ours + other if ours_first else other + ours

    dnds = total(N0, 8 * DNDS)(FLUX).to(DNDS)
    fitter = fitting.TRFLSQFitter(calc_uncertainties=True)
    fit = fitter(total(1.3 * N0, 5 * DNDS), FLUX, dnds, weights=1 / dnds.value)
    assert u.allclose(fit(FLUX), dnds, rtol=1e-5)
    assert fit.cov_matrix.cov_matrix.shape == (5, 5)
    counts = fit if ours_first else as_counts(fit)
    expected = adb.SchechterCounts(N0, 2 * u.mJy, 1.5).cumulative(1 * u.mJy) + 8 / 1.5 / u.deg**2
    assert u.allclose(counts.scaled(2).cumulative(2 * u.mJy), expected, rtol=1e-4)


def test_sum_with_a_product_is_fitted():
    def total(level):
        product = models.PowerLaw1D(8 * DNDS, 1 * u.mJy, 2.5) * models.Const1D(level)
        product.amplitude_0.fixed = product.x_0_0.fixed = True
        return adb.SchechterCounts(N0, 2 * u.mJy, 1.5) + product

    dnds = total(2)(FLUX)
    fit = fitting.TRFLSQFitter()(total(1), FLUX, dnds, weights=1 / dnds.value)
    assert u.allclose(fit(FLUX), dnds, rtol=1e-5)


def test_limits_are_never_read_in_another_terms_unit():
    total = models.PowerLaw1D(8 * DNDS, 1e-3 * u.Jy, 2.5) + adb.published_counts("geach2017")
    with pytest.raises(u.UnitsError, match="first term"):
        fitting.TRFLSQFitter()(total, FLUX, total(FLUX))


def test_builtin_sum_and_tied_parameters():
    terms = [adb.SchechterCounts(N0, s0 * u.mJy, 1.5) for s0 in (1, 5)]
    dnds = sum(terms)(FLUX)
    start = sum(terms).copy()
    start.slope_0 = 1.3
    start.slope_1.tied = lambda model: model.slope_0.value
    fit = fitting.LMLSQFitter()(start, FLUX, dnds, weights=1 / dnds.value)
    assert fit.slope_0.value == fit.slope_1.value == pytest.approx(1.5)
    with pytest.raises(TypeError):
        terms[0] + 1


def test_polynomial_is_its_formula_and_then_its_tangent():
    counts = adb.PolynomialCounts(
        [3, 0.5, -0.25], 1 * u.Jy, flux_range=[0.01, 10] * u.Jy, s_min=0, s_max=1000 * u.Jy
    )
    flux = [0.001, 0.1, 1, 10, 1000] * u.Jy
    weighted = (counts(flux) * flux**2.5).to_value(u.Jy**1.5 / u.sr)
    assert_allclose(np.log10(weighted), [-0.5, 2.25, 3, 3.25, 3.25])


def test_spline_follows_its_heights_and_models_share_no_parameters():
    counts = adb.SplineCounts([100, 1, 10] * u.mJy, [0.01, 1000, 1] * DNDS)
    assert adb.SplineCounts([1, 2] * u.mJy, [2, 1] * DNDS).param_names == ("dnds0", "dnds1")
    counts.dnds1 = 10 * DNDS
    assert_allclose(counts([2, 20, 101] * u.mJy).to_value(DNDS), [250, 1.25, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: adb.PolynomialCounts([1, 2], 1 * u.mJy), "give flux_range"),
        (lambda: adb.PolynomialCounts([], 1 * u.mJy, flux_range=[1, 2] * u.Jy), "coefficients"),
        (lambda: adb.PolynomialCounts([1], 1, flux_range=[1, 2] * u.Jy), "s0 has no unit"),
        (lambda: adb.PolynomialCounts([1], 1 * u.Jy, flux_range=[2, 1] * u.Jy), "in order"),
        (lambda: adb.SplineCounts([1] * u.mJy, [1] * DNDS), "two knots"),
        (lambda: adb.SplineCounts([1, 2] * u.mJy, [1, 0] * DNDS), "dnds1.*must be positive"),
    ],
)
def test_bad_polynomials_and_splines(make, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        make()
