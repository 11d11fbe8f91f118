"""Priors on the index and mixtures of populations: limits and brute force."""

import astropy.units as u
import numpy as np
import pytest
from inference.cases import (
    COLUMNS,
    DUST,
    RATIO,
    assert_intervals,
    chi_squared,
)
from numpy.testing import assert_allclose
from surveys import (
    dusty_only,
    interval,
    log_prior,
    mixture,
    one_band,
    radio,
    spt_like,
    two_bands,
    weighted_interval,
)

import astro_deboost as adb


def test_a_very_broad_index_gives_the_one_band_answer():
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, adb.UniformIndex(-40, 40))
    flux = np.array([[5.6, 30], [6.3, 40], [7.7, 35], [14, 25]]) * u.mJy
    joint = adb.Debooster(two_bands(), prior, detection_band="2mm")(flux)
    alone = adb.Debooster(one_band(1.4, noise_kind="total"), spt_like(), likelihood="gaussian")
    assert_allclose(interval(joint, COLUMNS[0]), interval(alone(flux[:, 0])), atol=0.02 * 1.4)


@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_with_consistent_priors_the_detection_band_does_not_matter():
    """Scatter keeps a power law's slope, and at a fixed second flux it shifts the mean index."""
    shifted = adb.GaussianIndex(2.7 + 1.05 * np.log(RATIO) * 0.3**2, 0.3)
    by_band = [
        adb.DetectionBandPrior({b: radio()}, i) for b, i in (("2mm", DUST), ("1p4mm", shifted))
    ]
    flux, correlation = [[8, 19], [9, 25], [8.5, 12], [30, 70]] * u.mJy, [[1, 0.3], [0.3, 1]]
    for priors in (by_band, [mixture()] * 2):
        first, second = (
            adb.Debooster(two_bands(), prior, detection_band=band, noise_correlation=correlation)
            for prior, band in zip(priors, ("2mm", "1p4mm"), strict=True)
        )
        for name, scale in zip(COLUMNS, (1.4, 3.4, 1), strict=True):
            assert_allclose(
                interval(first(flux), name), interval(second(flux), name), atol=0.02 * scale
            )


@pytest.mark.parametrize("measured", [(7, 18), (3, 60), (40, 2), (6, -3)])
@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_a_mixture_against_brute_force(measured):
    """The dusty counts are given at another wavelength, and the detection band is fixed."""
    dusty = dusty_only().scaled(25)
    populations = [adb.Population("dusty", dusty, DUST, reference=850 * u.um), mixture()[1]]
    table = adb.Debooster(two_bands(), populations, detection_band="2mm")([measured] * u.mJy)

    flux, alpha = np.geomspace(0.005, 60, 1500)[:, None], np.linspace(-4, 6, 801)
    gain = (2 / 0.85) ** alpha
    densities = [
        (dusty(flux * gain * u.mJy) * gain * DUST(alpha) * u.arcmin**2).to_value(1 / u.mJy),
        (radio()(flux * u.mJy) * mixture()[1].index(alpha) * u.arcmin**2).to_value(1 / u.mJy),
    ]
    number = np.array(densities) * flux * np.log(flux[1] / flux[0]) * (alpha[1] - alpha[0])
    brighter = np.cumsum(number.sum(axis=(0, 2))[::-1])[::-1][:, None]
    values = (flux, flux * RATIO**alpha, alpha)
    misfit = chi_squared(
        [measured[0] - values[0], measured[1] - values[1]], np.diag([1.4, 3.4]) ** 2
    )
    weights = number * np.exp(-brighter - misfit / 2)
    expected = {
        c: weighted_interval(v, weights.sum(0)) for c, v in zip(COLUMNS, values, strict=True)
    }
    assert_intervals(table, expected, 0.03)
    assert table["p_dusty"][0] == pytest.approx(weights[0].sum() / weights.sum(), abs=0.005)
    assert table["p_dusty"][0] + table["p_radio"][0] == pytest.approx(1)
    assert table["population"][0] == ("dusty" if table["p_dusty"][0] > 0.5 else "radio")


@pytest.mark.parametrize(
    "index",
    [
        adb.TabulatedIndex([-2, -0.7, 0.5, 2, 2.7, 3.4], [0, 1, 0.05, 0.05, 2, 0]),
        adb.FluxDependentIndex([1, 10] * u.mJy, [-2, 1, 4], [[0, 0.2, 1], [1, 0.2, 0]]),
    ],
)
def test_tabulated_indices_against_brute_force(index):
    table = adb.Debooster(two_bands(), adb.DetectionBandPrior({"2mm": spt_like()}, index))(
        [[7, 11]] * u.mJy
    )
    flux, alpha = np.geomspace(0.01, 20, 1500)[:, None], np.linspace(-2, 4, 601)
    grid = np.broadcast_arrays(alpha, flux)
    density = index(alpha) if index.n_inputs == 1 else index(grid[0], grid[1] * u.mJy)
    values = (flux, flux * RATIO**alpha, alpha)
    misfit = chi_squared([7 - values[0], 11 - values[1]], np.diag([1.4, 3.4]) ** 2)
    weights = np.exp(log_prior(spt_like(), flux) - misfit / 2) * flux * density
    assert_intervals(
        table, {c: weighted_interval(v, weights) for c, v in zip(COLUMNS, values, strict=True)}
    )


def test_one_band_with_populations_sums_their_counts():
    flux = [4, 6.3, 9] * u.mJy
    mixed, summed = (adb.Debooster(one_band(), prior)(flux) for prior in (mixture(), spt_like()))
    assert_allclose(interval(mixed), interval(summed), atol=0.01)
    assert mixed["p_dusty"][0] > 0.9 > 0.01 > mixed["p_dusty"][2]
