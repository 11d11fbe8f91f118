"""What holds for every counts model and every spectral prior."""

import copy
import pickle

import asdf
import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import Model, fitting, models
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import astro_deboost as adb
from astro_deboost.models._describe import describe
from astro_deboost.models.counts._algebra import as_counts, varied
from astro_deboost.models.counts._curve import counts_curve
from astro_deboost.models.spectra._index import index_prior

DNDS = 1 / (u.mJy * u.deg**2)
FLUX = np.geomspace(0.011, 40, 31) * u.mJy
NODES = [0.05, 1, 10, 300] * u.mJy


def power_law():
    amplitude = (8 * DNDS).to(1 / (u.Jy * u.sr))
    return adb.PowerLawCounts(amplitude, 1e-3 * u.Jy, 2.05, s_min=20 * u.uJy, s_max=1 * u.Jy)


def schechter():
    return adb.SchechterCounts(7180 / u.deg**2, 2.5 * u.mJy, 1.5, s_min=0.1 * u.mJy)


def table():
    return adb.TabulatedCounts(NODES.to(u.Jy), [9e4, 900, 2, 1e-4] * DNDS)


def foreign():
    model = models.PowerLaw1D(30 * DNDS, 1 * u.mJy, 2.5)
    model.bounding_box = (0.2 * u.mJy, 0.5 * u.Jy)
    return model


COUNTS = {
    "power law": power_law,
    "Schechter": schechter,
    "open ends": lambda: adb.DoublePowerLawCounts(900 / u.deg**2, 4 * u.mJy, 0.6, 3.2),
    "table": table,
    "published": lambda: adb.published_counts("fujimoto2023"),
    "polynomial": lambda: adb.PolynomialCounts(
        [0.9, 0.5, -0.1], 1 * u.mJy, flux_range=[0.05, 10] * u.mJy, s_max=0.3 * u.Jy
    ),
    "spline": lambda: adb.SplineCounts(NODES[:3].to(u.Jy), [9e4, 900, 2] * DNDS, s_max=1 * u.Jy),
    "published polynomial": lambda: adb.published_counts("hopkins2003"),
    "sum": lambda: schechter() + power_law(),
    "sum of three": lambda: power_law() + table() + schechter(),
    "wrapped": lambda: as_counts(foreign()),
    "sum with wrapped": lambda: schechter() + as_counts(foreign()),
    "varied": lambda: varied(schechter() + table(), amplitude=2, slope=0.3, pivot=5 * u.mJy),
}
INDICES = {
    "uniform": lambda: adb.UniformIndex(-3, 5),
    "Gaussian": lambda: adb.GaussianIndex(2.7, 0.3),
    "tabulated": lambda: adb.TabulatedIndex([-2, -1, 0, 1, 3, 4], [0, 5, 0, 0, 2, 1]),
    "flux-dependent": lambda: adb.FluxDependentIndex(
        [1, 100] * u.mJy, [-1, 0, 3], [[0, 1, 4], [7, 2, 0]]
    ),
    "multivariate": lambda: adb.MultivariateGaussianIndex([1.0], [[0.25]]),
}


@pytest.fixture(params=COUNTS)
def counts(request):
    return COUNTS[request.param]()


@pytest.fixture(params=INDICES)
def index(request):
    return INDICES[request.param]()


@pytest.fixture(params=COUNTS | INDICES)
def model(request):
    return (COUNTS | INDICES)[request.param]()


def density(index, alpha):
    return index(alpha, 3 * u.mJy) if index.n_inputs == 2 else index(alpha)


def values(model):
    if hasattr(model, "cumulative"):
        return model(FLUX).to_value(DNDS)
    return density(model, np.linspace(-4, 6, 41))


def through_asdf(model, folder):
    asdf.AsdfFile({"model": model}).write_to(folder / "model.asdf")
    with asdf.open(folder / "model.asdf", memmap=True) as file:
        return file["model"]


@pytest.mark.parametrize("route", ["copy", "deepcopy", "method", "pickle", "asdf"])
def test_copies_keep_everything(model, route, tmp_path):
    model.name = "mine"
    model.meta["notes"] = {"depth": 2 * u.mJy, "fields": ["a", "b"], "weights": np.arange(3.0)}
    for name in model.param_names:
        getattr(model, name).fixed = not model.fixed[name]
        getattr(model, name).bounds = (-50, None)
    twin = {
        "copy": copy.copy,
        "deepcopy": copy.deepcopy,
        "method": Model.copy,
        "pickle": lambda model: pickle.loads(pickle.dumps(model)),
        "asdf": lambda model: through_asdf(model, tmp_path),
    }[route](model)

    assert type(twin) is type(model)
    assert repr(twin) == repr(model)
    assert_allclose(values(twin), values(model), rtol=1e-13)
    assert (twin.name, twin.fixed, twin.bounds) == ("mine", model.fixed, model.bounds)
    assert twin.meta.keys() == model.meta.keys()
    assert twin.meta["notes"]["depth"] == 2 * u.mJy
    assert_array_equal(twin.meta["notes"]["weights"], [0, 1, 2])
    if hasattr(model, "cumulative"):
        assert (twin.s_min, twin.s_max) == (model.s_min, model.s_max)
        assert u.allclose((twin + model).cumulative(FLUX), 2 * model.cumulative(FLUX))


def test_description_is_one_line_of_ascii(model):
    model.name = "850 \N{MICRO SIGN}m\nfit"
    text = describe(model)
    assert text.isascii()
    assert text.isprintable()
    assert "Counts(" in text or "Index(" in text
    assert len(text) < 450


def test_any_form_of_flux_gives_one_answer(counts):
    expected = counts(FLUX)
    for flux in (
        FLUX.to(u.Jy),
        Column(FLUX.to(u.uJy)),
        Column(FLUX.value.astype(">f8"), unit="mJy"),
    ):
        assert u.allclose(counts(flux), expected, rtol=1e-12)
        assert u.allclose(counts.cumulative(flux), counts.cumulative(FLUX), rtol=1e-10)
    assert counts(FLUX[20]).shape == counts.cumulative(FLUX[20]).shape == ()
    assert counts(FLUX[:6].reshape(2, 3)).shape == (2, 3)
    assert counts.cumulative(FLUX[:6].reshape(2, 3)).shape == (2, 3)
    assert expected.unit == counts.return_units["y"]


def test_the_value_under_a_mask_is_not_used(counts):
    mask = [False, True]
    for flux in (MaskedColumn([1, 2], unit="mJy", mask=mask), Masked([1, 2] * u.mJy, mask)):
        assert_array_equal(np.isnan(counts(flux)), mask)
        assert_array_equal(np.isnan(counts.cumulative(flux)), mask)


@pytest.mark.parametrize("flux", [3.0, 3 * u.K, 3 * u.mJy / u.beam, Column([3.0])])
def test_a_flux_needs_its_unit(counts, flux):
    with pytest.raises(u.UnitsError):
        counts(flux)
    with pytest.raises(u.UnitsError, match="flux density"):
        counts.cumulative(flux)


def test_zero_outside_the_limits(counts):
    outside = u.Quantity([-1 * u.mJy, 0 * u.mJy, counts.s_min * 0.999, counts.s_max * 1.001])
    assert_array_equal(counts(outside).value, 0)
    assert counts.cumulative(counts.s_max * 1.001).value == 0
    assert u.allclose(counts.cumulative(outside[:3]), counts.cumulative(counts.s_min))


def test_cumulative_is_the_integral(counts):
    curve = counts_curve(counts)
    edges = np.unique([0.03, 7, curve.s_min, *curve.breaks, *NODES.value, curve.s_max])
    steps = np.linspace(np.log(edges[:-1]) + 1e-10, np.log(edges[1:]) - 1e-10, 4001)
    parts = integrate.simpson(
        counts(np.exp(steps) * u.mJy).to_value(DNDS) * np.exp(steps), x=steps, axis=0
    )
    found = counts.cumulative(edges[:-1] * u.mJy).to_value(u.deg**-2)
    assert_allclose(found, np.cumsum(parts[::-1])[::-1], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", COUNTS)
@given(factor=st.floats(1e-3, 1e3))
def test_scaling_moves_sources_and_keeps_their_number(name, factor):
    counts = COUNTS[name]()
    scaled = counts.scaled(factor)
    assert u.allclose(scaled(FLUX * factor) * factor, counts(FLUX), rtol=1e-10)
    assert u.allclose([scaled.s_min, scaled.s_max], [counts.s_min * factor, counts.s_max * factor])


def test_samples_follow_the_counts(counts):
    total = counts.cumulative(0 * u.mJy)
    flux = counts.sample(20000 / total, rng=1)
    assert abs(flux.size - 20000) < 4 * np.sqrt(20000)
    assert counts.s_min <= flux.min() < flux.max() <= counts.s_max
    rank = (counts.cumulative(flux) / total).to_value(u.one)
    assert stats.kstest(rank, "uniform").pvalue > 1e-3
    assert stats.kstest(rank[:2000], "uniform").pvalue > 1e-3
    assert_array_equal(counts.sample(20000 / total, np.random.default_rng(1)), flux)
    assert counts.sample(0 * u.sr).size == 0


def test_curve_is_the_model_in_internal_units(counts):
    curve = pickle.loads(pickle.dumps(counts_curve(counts)))
    expected = counts(FLUX).to_value(1 / (u.mJy * u.arcsec**2))
    assert_allclose(np.exp(curve.log_dnds(FLUX.value)), expected, rtol=1e-12)
    ends = np.array([curve.s_min, curve.s_max])
    with np.errstate(all="raise"):
        assert np.isfinite(curve.log_dnds(np.exp(np.log(ends)))).all()
        assert_array_equal(curve.log_dnds(np.append(ends * [0.99, 1.01], [0, -1, np.inf])), -np.inf)
    assert curve.log_dnds(np.ones((2, 0, 3))).shape == (2, 0, 3)


def test_curve_is_a_snapshot(counts):
    curve = counts_curve(counts)
    before = curve.log_dnds(FLUX.value)
    counts.parameters = counts.parameters * 1.1
    assert_array_equal(curve.log_dnds(FLUX.value), before)
    assert not np.allclose(counts_curve(counts).log_dnds(FLUX.value), before)


@pytest.mark.parametrize("units", [(u.mJy, DNDS), (u.uJy, 1 / (u.Jy * u.sr))])
def test_fit_recovers_the_model(counts, units):
    flux = FLUX[counts(FLUX).value > 0].to(units[0])
    dnds = counts(flux).to(units[1])
    start = counts.copy()
    for name in start.param_names:
        if not start.fixed[name]:
            getattr(start, name).value = getattr(start, name).value * 1.1
    fitter = fitting.LevMarLSQFitter()
    fit = fitter(start, flux, dnds, weights=1 / dnds.value, maxiter=1000)
    assert type(fit) is type(counts)
    assert u.allclose(fit(FLUX), counts(FLUX), rtol=1e-5)
    assert u.allclose(fit.cumulative(FLUX), counts.cumulative(FLUX), rtol=1e-3)
    assert not u.allclose(start(FLUX), counts(FLUX), rtol=1e-2)


def test_index_is_normalised_and_sampled(index):
    alpha = np.linspace(-6, 8, 140_001)
    below = integrate.cumulative_trapezoid(density(index, alpha), alpha, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-4)
    size = np.full(20000, 3) * u.mJy if index.n_inputs == 2 else 20000
    draws = index.sample(size, 2)
    assert len(draws) == 20000
    assert stats.kstest(np.interp(draws.ravel(), alpha, below), "uniform").pvalue > 1e-3
    assert_array_equal(index.sample(size, np.random.default_rng(2)), draws)


def test_index_takes_any_form_of_alpha(index):
    expected = density(index, np.array([0.5, 2.5]))
    for alpha in ([0.5, 2.5], [0.5, 2.5] * u.one, Column([0.5, 2.5])):
        assert_allclose(density(index, alpha), expected)
    assert np.isnan(density(index, MaskedColumn([0.5], mask=[True])))
    assert np.shape(density(index, 0.5)) == ()
    with pytest.raises(u.UnitsError):
        density(index, 1 * u.mJy)


def test_what_the_numerics_take_is_the_index(index):
    alpha = np.linspace(-4, 6, 37)
    log_density = index_prior(index).log_density([alpha], np.full(37, np.log(3)))
    assert_allclose(np.exp(log_density), density(index, alpha), atol=1e-15)
