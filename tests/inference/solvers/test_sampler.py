"""Several free indices, by importance sampling."""

import astropy.units as u
import numpy as np
import pytest
from inference.cases import (
    assert_intervals,
    chi_squared,
    pixel_bands,
)
from numpy.testing import assert_array_equal
from surveys import (
    log_prior,
    spt_like,
    weighted_interval,
)

import astro_deboost as adb


@pytest.mark.filterwarnings("ignore:.*1 with a spectrum that the prior does not describe")
@pytest.mark.parametrize("measured", [(4, 8, 15), (20, 12, 3), (30, 9, 40)])
def test_free_indices_against_brute_force(measured):
    index = adb.MultivariateGaussianIndex([0.5, 1.0], [[2, 1.5], [1.5, 2]])
    bands, noise = pixel_bands([95, 150, 220], [2, 1.4, 3.4]), np.array([2, 1.4, 3.4])
    correlation = 0.2 + 0.8 * np.eye(3)
    prior = adb.DetectionBandPrior({"150": spt_like()}, index)
    table = adb.Debooster(bands, prior, noise_correlation=correlation)([measured] * u.mJy)

    flux = np.linspace(0.02, 25, 200)[:, None, None]
    low, high = np.meshgrid(*[np.linspace(-5, 6, 151)] * 2, indexing="ij")
    fluxes = flux * (95 / 150) ** low, flux, flux * (220 / 150) ** high
    misfit = chi_squared(
        np.reshape(measured, (3, 1, 1, 1)) - np.broadcast_arrays(*fluxes),
        correlation * np.outer(noise, noise),
    )
    weights = np.exp(log_prior(spt_like(), flux) - misfit / 2) * index(low, high)
    expected = {
        "flux_deboosted_95": weighted_interval(fluxes[0][:, :, 0], weights.sum(2)),
        "flux_deboosted_150": weighted_interval(flux, weights.sum((1, 2), keepdims=True)),
        "flux_deboosted_220": weighted_interval(fluxes[2][:, 0], weights.sum(1)),
        "alpha_deboosted_95_150": weighted_interval(low, weights.sum(0)),
        "alpha_deboosted_150_220": weighted_interval(high, weights.sum(0)),
    }
    assert_intervals(table, expected, 0.05)
    assert table["p_alpha_above"][0] == pytest.approx(
        weights[:, high >= 1.5].sum() / weights.sum(), abs=0.02
    )
    assert not table["deboost_flags"][0] & adb.Flag.NOT_CONVERGED


def test_a_poorly_sampled_posterior_is_flagged():
    """Needles in each prior leave the sampler almost no point with any weight."""
    needles = adb.TabulatedIndex([-3, -2.99, -2.98, 4.98, 4.99, 5], [0, 1, 0, 0, 1, 0])
    frequencies = [95, 110, 130, 150, 170, 190, 220]
    prior = adb.DetectionBandPrior({"150": spt_like()}, [needles] * 6)
    with pytest.warns(adb.DeboostWarning):
        table = adb.Debooster(pixel_bands(frequencies, [2] * 7), prior)([[10] * 7] * u.mJy)
    assert table["deboost_flags"][0] & adb.Flag.NOT_CONVERGED


def test_the_chance_of_an_empty_element_against_brute_force():
    """It weighs the sampler's integral against a closed form, so every constant matters."""
    counts = adb.PowerLawCounts(
        10 / u.mJy / u.deg**2, 1 * u.mJy, 2.5, s_min=3 * u.mJy, s_max=1 * u.Jy
    )
    prior = adb.DetectionBandPrior({"150": counts}, [adb.GaussianIndex(0, 0.01)] * 2)
    debooster = adb.Debooster(pixel_bands([95, 150, 220], [2] * 3), prior, likelihood="gaussian")
    with pytest.warns(adb.DeboostWarning):
        table = debooster([[4.5] * 3] * u.mJy)
    flux = np.linspace(3, 20, 2000)
    source = np.trapezoid(10 / 3600 * flux**-2.5 * np.exp(-3 * (4.5 - flux) ** 2 / 8), flux)
    empty = np.exp(-3 * 4.5**2 / 8)
    assert table["p_spurious"][0] == pytest.approx(empty / (empty + source), abs=0.01)


def three_bands_by_brute_force(measured, noise, alpha, prior):
    """Given the middle flux, each outer band is a sum over its own index alone."""
    flux = np.geomspace(0.01, 15, 700)[:, None]
    outer = flux * (95 / 150) ** alpha, flux * (220 / 150) ** alpha
    low, high = (
        prior * np.exp(-(((measured[b] - f) / noise[b]) ** 2) / 2)
        for b, f in zip((0, 2), outer, strict=True)
    )
    own = flux * np.exp(log_prior(spt_like(), flux) - ((measured[1] - flux) / noise[1]) ** 2 / 2)
    low, high = low * own * high.sum(1, keepdims=True), high * own * low.sum(1, keepdims=True)
    return {
        "flux_deboosted_95": weighted_interval(outer[0], low),
        "flux_deboosted_150": weighted_interval(flux, low.sum(1, keepdims=True)),
        "flux_deboosted_220": weighted_interval(outer[1], high),
        "alpha_deboosted_95_150": weighted_interval(alpha, low.sum(0)),
        "alpha_deboosted_150_220": weighted_interval(alpha, high.sum(0)),
    }


@pytest.mark.filterwarnings("ignore:.*rows are flagged")
@pytest.mark.parametrize(
    ("index", "reach"), [(adb.UniformIndex(-3, 5), 4), (adb.GaussianIndex(1, 1.5), 8)]
)
def test_weak_sources_against_brute_force(index, reach):
    rng, noise = np.random.default_rng(0), np.array([2, 1.4, 3.4])
    measured = noise * rng.uniform([-1, 2, -1], [3, 5, 4], (12, 3))
    prior = adb.DetectionBandPrior({"150": spt_like()}, [index] * 2)
    table = adb.Debooster(pixel_bands([95, 150, 220], noise), prior)(measured * u.mJy)
    alpha = 1 + reach * (np.arange(200) - 99.5) / 100
    for row, flux in enumerate(measured):
        expected = three_bands_by_brute_force(flux, noise, alpha, index(alpha))
        assert_intervals(table[[row]], expected, 0.05)


@pytest.mark.filterwarnings("ignore:.*rows are flagged")
@pytest.mark.parametrize("index", [adb.GaussianIndex(1, 2), [adb.UniformIndex(-3, 5)] * 2])
def test_a_source_alone_is_as_it_is_among_others(index):
    beam = adb.Beam.gaussian(40 * u.arcsec)
    bands = [adb.Band(str(f), f * u.GHz, beam=beam, noise=2 * u.mJy) for f in (95, 150, 220)]
    debooster = adb.Debooster(bands, adb.DetectionBandPrior({"150": spt_like()}, index))
    flux = [[3, 8, 14], [1, 7, -2], [900, 700, 650], [20, 12, np.nan], [2, 9, 40]] * u.mJy
    together = debooster(flux)
    for row in range(len(flux)):
        alone = debooster(flux[[row]])
        for name in alone.colnames:
            assert_array_equal(alone[name], together[name][[row]], name)


@pytest.mark.filterwarnings("ignore:.*rows are flagged")
@pytest.mark.parametrize(
    "index",
    [
        [adb.GaussianIndex(1, 1.5)] * 2,
        adb.TemplateSpectra(
            [95, 150, 220] * u.GHz, [[1, 2, 5], [1, 1, 1], [2, 1, 0.6]], scatter=0.2
        ),
    ],
)
def test_no_draw_is_far_brighter_than_the_measurement_allows(index):
    rng, noise = np.random.default_rng(0), np.array([2, 1.4, 3.4])
    measured = noise * rng.uniform([-1, 2, -1], [3, 7, 4], (60, 3))
    prior = adb.DetectionBandPrior({"150": spt_like()}, index)
    debooster = adb.Debooster(pixel_bands([95, 150, 220], noise), prior)
    draws = debooster.sample(measured * u.mJy, 5000, rng=0)["S_max"].sel(band="150")
    assert ((draws.max("draw").values - measured[:, 1]) / noise[1]).max() < 7
