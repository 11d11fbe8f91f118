"""A covariance is attached, follows the model, and is drawn from."""

import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Const1D, PowerLaw1D
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from surveys import dusty_only, one_band, radio

import astro_deboost as adb
from astro_deboost.models._claims import set_covariance
from astro_deboost.models._uncertainty import counts_draws

from .test_contract import DNDS, through_asdf

FLUX = np.geomspace(0.1, 3, 5) * u.mJy


def uncertain(fraction=0.2, slope=0.1, correlation=0.5):
    counts, rms = radio(), np.array([8 * fraction, slope])
    counts.cov_matrix = np.outer(rms, rms) * [[1, correlation], [correlation, 1]]
    return counts


def curves(model, flux=FLUX, size=8):
    return np.array([draw(flux).to_value(DNDS) for draw in counts_draws(model, size)])


def record(counts):
    debooster = adb.Debooster(one_band(), counts, likelihood="gaussian", prior_uncertainty=True)
    return debooster([20.0] * u.mJy).meta["DBPRIOR"].split()[-1]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.01, 1), st.floats(0.01, 0.3), st.floats(-1, 1))
def test_a_power_law_scatters_as_its_errors_say(fraction, slope, correlation):
    counts, x = uncertain(fraction, slope, correlation), np.log(FLUX.value)
    log_ratio = np.log(curves(counts) / counts(FLUX).to_value(DNDS))
    variance = fraction**2 - 2 * correlation * fraction * slope * x + (slope * x) ** 2
    assert_allclose(log_ratio.mean(axis=0), 0, atol=1e-9)
    assert_allclose(log_ratio.var(axis=0), variance, atol=1e-9)


def test_it_follows_copies_scaling_sums_and_products(tmp_path):
    counts, exact = uncertain(), dusty_only()
    wanted, added = curves(counts), exact(FLUX).to_value(DNDS)
    for made, flux, drawn in [
        (counts, FLUX, wanted),
        (counts.scaled(3), 3 * FLUX, wanted / 3),
        (exact + counts, FLUX, wanted + added),
        (counts * Const1D(2), FLUX, 2 * wanted),
        ((exact + counts * Const1D(2)).scaled(3), 3 * FLUX, (2 * wanted + added) / 3),
    ]:
        twins = pickle.loads(pickle.dumps(copy.deepcopy(made))), through_asdf(made, tmp_path)
        for twin in twins:
            assert_allclose(curves(twin, flux), drawn, rtol=0.05)
    assert (exact + counts).cov_matrix.param_names == ["amplitude_1", "slope_1"]
    assert (exact + counts).stds["slope_1"] == pytest.approx(0.1)


def test_a_joint_covariance_with_one_of_astropys_models_is_scaled_too():
    other = PowerLaw1D(5 * DNDS, 1 * u.mJy, 2.5)
    other.bounding_box = (0.01 * u.mJy, 100 * u.mJy)
    total = radio() + other
    set_covariance(total, np.array([[1, -0.5], [-0.5, 1]]), ["amplitude_0", "amplitude_1"])
    assert_allclose(curves(total.scaled(2), 2 * FLUX, 8), curves(total, size=8) / 2, rtol=0.01)


def test_draws_keep_to_bounds_ties_and_finite_counts():
    counts = adb.SchechterCounts(7180 / u.deg**2, 2.5 * u.mJy, 1.8)
    counts.s0.tied = lambda model: (model.slope.value + 0.7) * u.mJy
    counts.n0.max = 8000
    counts.cov_matrix = np.diag([2000, 0.3]) ** 2
    n0, s0, slope = np.array([draw.parameters for draw in counts_draws(counts, 64)]).T
    assert 7500 < n0.max() <= 8000
    assert 1.9 < slope.max() < 2
    assert_allclose(s0, slope + 0.7)


def test_draws_follow_the_curved_ridge_of_a_schechter_fit():
    """Points near one flux fix the counts there, however loose they leave each parameter."""
    counts, x = adb.published_counts("geach2017"), np.geomspace(5, 12, 6) / 2.5
    slopes = np.array([np.ones(6), 0.5 + x, -np.log(x)]) / 0.15  # by ln n0, ln s0 and slope
    scale = np.array([7180, 2.5, 1])
    counts.cov_matrix = np.linalg.inv(slopes @ slopes.T) * np.outer(scale, scale)
    assert counts.s0.std / 2.5 > 0.5
    flux = 2.5 * x * u.mJy
    log_ratio = np.log(curves(counts, flux, 64) / counts(flux).to_value(DNDS))
    assert np.sqrt(np.mean(log_ratio**2)) < 0.2


def test_the_checksum_is_of_the_covariance_in_any_units():
    in_jansky = adb.PowerLawCounts(
        8000 / u.Jy / u.deg**2, 1e-3 * u.Jy, 2.05, s_min=1e-5 * u.Jy, s_max=1 * u.Jy
    )
    in_jansky.cov_matrix = uncertain().cov_matrix.cov_matrix * np.outer([1e3, 1], [1e3, 1])
    assert record(in_jansky) == record(uncertain()) != record(uncertain(correlation=0.4))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([0.1, 0.2], r"each of \['amplitude', 'slope'\].*np.diag"),
        ([[1, 0], [0, np.nan]], "finite"),
        ([[1, 0], [0, -1]], "negative"),
        ([[1, 2], [2, 1]], "eigenvalue"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        (np.eye(2) * u.mJy**2, "plain numbers"),
        ("wide", "plain numbers"),
    ],
)
def test_what_is_no_covariance_is_refused(matrix, message):
    counts = uncertain()
    with pytest.raises((TypeError, ValueError), match=message):
        counts.cov_matrix = matrix
    assert counts.slope.std == pytest.approx(0.1)
    counts.cov_matrix = None
    assert counts.stds is counts.slope.std is None
