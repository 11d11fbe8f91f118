import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import fitting
from numpy.testing import assert_allclose
from scipy import stats

import astro_deboost as adb
from astro_deboost.models.spectra._index import index_prior

FLUX = [1, 100] * u.mJy
COVARIANCE = [[0.25, 0.1], [0.1, 0.09]]


def test_tabulated_is_linear_between_sorted_nodes():
    prior = adb.TabulatedIndex([2, 0, 1], [0, 4, 4])
    assert_allclose(prior([-0.1, 0, 1.5, 2.1]), [0, 2 / 3, 1 / 3, 0])


def test_flux_dependent_is_linear_in_log_flux_and_constant_beyond():
    prior = adb.FluxDependentIndex(FLUX[::-1].to(u.Jy), [1, 0], [[0, 5], [3, 0]])
    flux = [-1, 0.01, 1, 10, 100, 1e5] * u.mJy
    assert_allclose(prior(0.75, flux), [1.5, 1.5, 1.5, 1, 0.5, 0.5])
    assert prior(np.zeros((3, 1)), flux).shape == (3, 6)
    log_density = index_prior(prior).log_density([np.full(4, 0.75)], np.log([1, 10, 100, 1e5]))
    assert_allclose(np.exp(log_density), [1.5, 1, 0.5, 0.5])
    draws = prior.sample(np.tile(flux, (5000, 1)), 0)
    assert_allclose(draws.mean(axis=0), np.array([4, 4, 4, 3, 2, 2]) / 6, atol=0.015)
    assert prior.sample(3 * u.mJy, 0).shape == ()
    with pytest.raises(u.UnitsError):
        prior(0.5, 3)


def test_a_function_is_tabulated_once_so_the_model_pickles():
    alpha = np.linspace(-4, 6, 501)
    prior = adb.FluxDependentIndex(
        FLUX, alpha, lambda alpha, flux: 7 * stats.norm.pdf(alpha, np.log10(flux / u.mJy), 0.5)
    )
    found = pickle.loads(pickle.dumps(prior))(alpha, 0.1 * u.Jy)
    assert_allclose(found, stats.norm.pdf(alpha, 2, 0.5), rtol=1e-6)


def test_multivariate_density_and_draws():
    prior = adb.MultivariateGaussianIndex([-0.7, 2], COVARIANCE)
    draws = prior.sample(20000, 0)
    assert_allclose(draws.mean(axis=0), [-0.7, 2], atol=0.015)
    assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.01)
    assert_allclose(prior(*draws.T), stats.multivariate_normal([-0.7, 2], COVARIANCE).pdf(draws))
    assert prior(np.zeros((3, 1)), np.zeros(4)).shape == (3, 4)


def test_gaussian_is_fittable():
    alpha = np.linspace(1, 4, 30)
    fit = fitting.TRFLSQFitter()(
        adb.GaussianIndex(2.4, 0.5), alpha, stats.norm.pdf(alpha, 2.7, 0.3)
    )
    assert_allclose(fit.parameters, [2.7, 0.3], rtol=1e-5)


@pytest.mark.parametrize(
    ("cls", "arguments", "message"),
    [
        (adb.UniformIndex, (5, -3), "low < high"),
        (adb.UniformIndex, (-np.inf, 3), "finite"),
        (adb.GaussianIndex, (2, 0), "positive"),
        (adb.GaussianIndex, ([1, 2], 1), "one number"),
        (adb.GaussianIndex, (2 * u.mJy, 1), "pure number"),
        (adb.TabulatedIndex, ([1], [1]), "2 or more"),
        (adb.TabulatedIndex, ([1, 1], [1, 1]), "twice"),
        (adb.TabulatedIndex, ([1, 2], [1, -1]), "negative"),
        (adb.TabulatedIndex, ([1, 2], [0, 0]), "zero at every alpha"),
        (adb.FluxDependentIndex, ([1, 2], [0, 1], np.ones((2, 2))), "no unit"),
        (adb.FluxDependentIndex, (-FLUX, [0, 1], np.ones((2, 2))), "positive"),
        (adb.FluxDependentIndex, (FLUX, [0, 1, 2], np.ones((3, 2))), r"needs \(2, 3\)"),
        (adb.FluxDependentIndex, (FLUX, [0, 1], [[1, 1], [0, 0]]), "zero at every alpha"),
        (adb.MultivariateGaussianIndex, ([1, 2], [1, 1]), "shape"),
        (adb.MultivariateGaussianIndex, ([1, 2], [[1, 0.5], [0, 1]]), "symmetric"),
        (adb.MultivariateGaussianIndex, ([1, 2], [[1, 1], [1, 1]]), "positive definite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(cls, arguments, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        cls(*arguments)
