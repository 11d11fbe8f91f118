"""Several bands: reference values, the paper's limits, and brute-force posteriors."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from surveys import (
    PIXEL,
    dusty_only,
    interval,
    log_prior,
    mixture,
    one_band,
    radio,
    reference,
    spt_like,
    two_bands,
    weighted_interval,
)

import astro_deboost as adb

FLAT, DUST = adb.UniformIndex(-3, 5), adb.GaussianIndex(2.7, 0.3)
RATIO = 2.0 / 1.4
COLUMNS = ("flux_deboosted_2mm", "flux_deboosted_1p4mm", "alpha_deboosted")
WIDE = spt_like(s_max=1e6 * u.mJy)


def pixel_bands(frequencies, noise, noise_kind="total"):
    return [
        adb.Band(str(f), f * u.GHz, beam=PIXEL, noise=rms * u.mJy, noise_kind=noise_kind)
        for f, rms in zip(frequencies, noise, strict=True)
    ]


def chi_squared(residuals, covariance):
    residuals = np.array(np.broadcast_arrays(*residuals))
    return np.einsum("a...,ab,b...->...", residuals, np.linalg.inv(covariance), residuals)


def assert_intervals(table, expected, tolerance=0.02):
    """Each column's percentiles, to this fraction of its error bar."""
    for name, percentiles in expected.items():
        assert_allclose(
            interval(table, name)[0], percentiles, atol=tolerance * np.ptp(percentiles) / 2
        )


@pytest.mark.parametrize("row", reference("two_band"), ids=lambda row: str(list(row)[:4]))
def test_reference_percentiles(row):
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, FLAT if row["index"] == "uniform" else DUST)
    correlation = [[1, row["correlation"]], [row["correlation"], 1]]
    debooster = adb.Debooster(two_bands(), prior, noise_correlation=correlation)
    table = debooster([[row["measured_2mm"], row["measured_1p4mm"]]] * u.mJy)
    expected = np.reshape(list(row)[4:13], (3, 3))
    for name, percentiles, scale in zip(COLUMNS, expected, (1.4, 3.4, 1), strict=True):
        assert_allclose(interval(table, name)[0], percentiles, rtol=0, atol=0.02 * scale)
    assert table["p_alpha_above"][0] == pytest.approx(row["p_alpha_above"], abs=0.005)
    assert table["spectral_class"][0] == ("dust" if row["p_alpha_above"] > 0.5 else "synchrotron")


def test_a_very_broad_index_gives_the_one_band_answer():
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, adb.UniformIndex(-40, 40))
    flux = np.array([[5.6, 30], [6.3, 40], [7.7, 35], [14, 25]]) * u.mJy
    joint = adb.Debooster(two_bands(), prior, detection_band="2mm")(flux)
    alone = adb.Debooster(one_band(1.4, noise_kind="total"), spt_like(), likelihood="gaussian")
    assert_allclose(interval(joint, COLUMNS[0]), interval(alone(flux[:, 0])), atol=0.02 * 1.4)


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


@pytest.mark.parametrize("free", [False, True])
def test_band_order_spectral_unit_and_flux_unit_change_nothing(free):
    frequencies, noise = [95, 150, 220], [2.0, 1.4, 3.4]
    flux = np.array([[3, 7, 14], [20, 12, 9], [1, 6, -2], [2, 4, 25]]) * u.mJy
    index = [adb.GaussianIndex(0, 2), FLAT] if free else FLAT
    counts = {str(f): spt_like().scaled((f / 150) ** 2) for f in frequencies}
    bands = pixel_bands(frequencies, noise, "instrumental")
    first = adb.Debooster(bands, adb.DetectionBandPrior(counts, index))(flux)
    bands = [
        adb.Band(b.name, b.spectral.to(u.mm, u.spectral()), beam=PIXEL, noise=b.noise.to(u.Jy))
        for b in bands[::-1]
    ]
    prior = adb.DetectionBandPrior(counts, index[::-1] if free else index)
    second = adb.Debooster(bands, prior)(flux[:, ::-1].to(u.Jy))
    for name in (f"flux_deboosted_{f}" for f in frequencies):
        assert_allclose(interval(first, name), interval(second, name), rtol=1e-4)
    assert_allclose(first["p_alpha_above"], second["p_alpha_above"], atol=1e-5)
    assert list(first["detection_band"]) == ["150", "95", "150", "220"]


@pytest.mark.parametrize("calibration", [0.0, 1e-4])
@pytest.mark.parametrize(("bands", "free"), [(2, False), (3, False), (3, True), (7, True)])
def test_widths_at_1000_sigma_follow_linear_propagation(bands, free, calibration):
    frequency = np.array([95, 150, 220, 280, 350, 450, 545][:bands])
    flux, noise = 2000 * (frequency / 95) ** 1.2, np.linspace(2, 6, bands)
    correlation, fractional = 0.3 + 0.7 * np.eye(bands), calibration * (1 + np.eye(bands))
    table = adb.Debooster(
        pixel_bands(frequency, noise),
        adb.DetectionBandPrior({"95": WIDE}, [FLAT] * (bands - 1) if free else FLAT),
        noise_correlation=correlation,
        calibration=fractional,
    )([flux] * u.mJy)

    steps = np.log(frequency[1:] / frequency[:-1])
    levers = np.tri(bands, bands - 1, -1) * steps if free else np.log(frequency / 95)[:, None]
    design = np.column_stack([np.ones(bands), levers])
    in_logs = correlation * np.outer(noise / flux, noise / flux) + fractional
    covariance = np.linalg.inv(design.T @ np.linalg.inv(in_logs) @ design)
    errors = [
        *flux * np.sqrt(np.diag(design @ covariance @ design.T)),
        *np.sqrt(np.diag(covariance))[1:],
    ]
    names = [name for name in table.colnames if name + "_p16" in table.colnames]
    widths = [np.ptp(interval(table, name)) / 2 / 0.99446 for name in names]
    assert_allclose(widths, errors, rtol=0.02)


@pytest.mark.parametrize("measured", [(7, 18), (3, 60), (40, 2), (6, -3)])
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


def test_confusion_between_bands_is_that_of_mock_pixels():
    """Deep bands are correlated by their faint sources, as if the noise had been given so."""
    prior, deep = mixture()[:1], two_bands(noise=(0.15, 0.3), noise_kind="instrumental")
    maps = [m.value.ravel() for m in adb.simulate(deep, prior, rng=0)[0].maps.values()]
    unclipped = maps[0] < 6 * maps[0].std()
    rms, correlation = np.std(maps, axis=1), np.corrcoef(np.array(maps)[:, unclipped])
    flux = [[2.5, 6.0]] * u.mJy
    expected = adb.Debooster(two_bands(noise=rms), prior, noise_correlation=correlation)(flux)
    found = adb.Debooster(deep, prior)(flux)
    assert correlation[0, 1] > 0.8
    assert_intervals(found, {name: interval(expected, name)[0] for name in COLUMNS}, 0.15)


@pytest.mark.parametrize("missing", [0, 1])
def test_a_missing_band_is_predicted(missing):
    flux = np.ma.masked_array([[9.0, 24.0]], [[missing == 0, missing == 1]])
    sources = {"flux_2mm": flux[:, 0], "flux_1p4mm": flux[:, 1]}
    bands = [band._replace(flux_unit="mJy") for band in two_bands()]
    population = [adb.Population("all", radio(), DUST, reference=2 * u.mm)]
    with pytest.warns(adb.DeboostWarning, match="1 with a band missing"):
        table = adb.Debooster(bands, population, detection_band="2mm")(sources)
    assert table["deboost_flags"][0] == adb.Flag.MISSING_BAND
    assert table["detection_band"][0] == bands[1 - missing].name

    grid, alpha = np.geomspace(1, 30, 1500)[:, None], np.linspace(1, 4.4, 401)
    values = (grid, grid * RATIO**alpha, alpha)
    misfit = ((9 - values[0]) / 1.4 if missing else (24 - values[1]) / 3.4) ** 2
    weights = grid**-1.05 * DUST(alpha) * np.exp(-misfit / 2)
    assert_intervals(
        table, {c: weighted_interval(v, weights) for c, v in zip(COLUMNS, values, strict=True)}
    )


def test_one_band_with_populations_sums_their_counts():
    flux = [4, 6.3, 9] * u.mJy
    mixed, summed = (adb.Debooster(one_band(), prior)(flux) for prior in (mixture(), spt_like()))
    assert_allclose(interval(mixed), interval(summed), atol=0.01)
    assert mixed["p_dusty"][0] > 0.9 > 0.01 > mixed["p_dusty"][2]


def test_a_poorly_sampled_posterior_is_flagged():
    """Needles in each prior leave the sampler almost no point with any weight."""
    needles = adb.TabulatedIndex([-3, -2.99, -2.98, 4.98, 4.99, 5], [0, 1, 0, 0, 1, 0])
    frequencies = [95, 110, 130, 150, 170, 190, 220]
    prior = adb.DetectionBandPrior({"150": spt_like()}, [needles] * 6)
    with pytest.warns(adb.DeboostWarning):
        table = adb.Debooster(pixel_bands(frequencies, [2] * 7), prior)([[10] * 7] * u.mJy)
    assert table["deboost_flags"][0] & adb.Flag.NOT_CONVERGED


def test_confusion_extrapolated_through_a_broad_prior_gets_a_warning():
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, adb.UniformIndex(-10, 10))
    with pytest.warns(adb.DeboostWarning, match="extrapolated through a broad"):
        adb.Debooster(two_bands(noise_kind="instrumental"), prior)([[9, 20]] * u.mJy)
