"""Small seeded runs of the scripts behind docs/paper.rst, on analytic counts."""

import importlib
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from scipy import stats
from surveys import mixture, spt_like

import astro_deboost as adb

SNR_EDGES = (4.5, 5, 6, 9)


def script(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent.parent / "validation")
        return importlib.import_module(name)


@pytest.fixture(scope="module")
def figure_1():
    return script("paper_figure_1")


@pytest.fixture(scope="module")
def pixels(figure_1):
    full, half = figure_1.observe_pixels(spt_like(), 1000 * u.deg**2, np.random.default_rng(1))
    return {"full": (figure_1.FULL_NOISE, full), "half": (figure_1.HALF_NOISE, half)}


@pytest.fixture(scope="module")
def numbers(figure_1, pixels):
    return {
        noise: figure_1.compare(setup, spt_like(), found)
        for noise, (setup, found) in pixels.items()
    }


def chance(figure_1, by_flux, method):
    """Of so large a chi-square, summed over the three measured fluxes."""
    value, dof = np.sum([figure_1.chi_square(each, method) for each in by_flux.values()], axis=0)
    assert dof >= 10
    return stats.chi2.sf(value, dof)


@pytest.mark.parametrize("noise", ["full", "half"])
def test_exact_agrees_with_the_truth_within_poisson_errors(figure_1, numbers, noise):
    assert chance(figure_1, numbers[noise], "exact") > 0.005


@pytest.mark.parametrize("method", ["gaussian", "standard"])
def test_the_approximations_fail_at_half_the_noise(figure_1, numbers, method):
    assert chance(figure_1, numbers["half"], method) < 1e-6


def test_the_chi_square_notices_a_wrong_prior(figure_1, pixels):
    setup, found = pixels["half"]
    wrong = figure_1.compare(setup, spt_like().scaled(1.3), found)
    assert chance(figure_1, wrong, "exact") < 1e-6


@pytest.fixture(scope="module")
def classes():
    figure_3, rng = script("paper_figure_3"), np.random.default_rng(3)
    found = figure_3.observe(mixture(), 1200 * u.deg**2, rng, SNR_EDGES)
    probabilities = figure_3.dust_probabilities(mixture(), found, rng)
    table = figure_3.misclassified(found, probabilities, SNR_EDGES)
    assert table["sources"].min() > 150
    return table


def test_the_joint_method_is_seldom_confidently_wrong(classes):
    assert classes["joint_confident"].max() < 3
    # A method that never commits itself would pass that too.
    assert classes["joint_all"][-1] < 5


def test_independent_bands_are_often_confidently_wrong(classes):
    faintest = classes[0]
    assert 8 < faintest["independent_confident"] < 30


def test_counts_moved_to_the_second_band_match_the_closed_form():
    # For counts that go as S^-2.5, a Gaussian index multiplies them by a lognormal's moment.
    counts = adb.PowerLawCounts(
        10 / u.mJy / u.deg**2, 1 * u.mJy, slope=2.5, s_min=0.01 * u.mJy, s_max=1000 * u.mJy
    )
    population = adb.Population("dusty", counts, adb.GaussianIndex(2.7, 0.3), reference=2 * u.mm)
    moved = script("paper_setup").band_counts([population])["1p4mm"]
    lever, flux = 1.5 * np.log(2 / 1.4), [1, 30] * u.mJy
    assert u.allclose(moved(flux), counts(flux) * np.exp(2.7 * lever + (0.3 * lever) ** 2 / 2))
