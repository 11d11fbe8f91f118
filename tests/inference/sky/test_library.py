"""Libraries of spectra and variable sources, against sums over sources drawn one by one."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.physical_models import BlackBody
from inference.cases import assert_intervals, pixel_bands
from numpy.testing import assert_allclose
from scipy.special import ndtri
from scipy.stats import multivariate_normal, qmc
from surveys import PIXEL, interval, weighted_interval

import astro_deboost as adb
from astro_deboost.inference.sky._library import LibraryFactor

# So sparse that nothing else is in the beam: the posterior is counts times spectra times noise.
COUNTS = adb.PowerLawCounts(10 / u.mJy / u.deg**2, 1 * u.mJy, 3, s_min=1 * u.mJy, s_max=1 * u.Jy)
NODES = np.array([350.0, 600, 860, 1200])
FLUX = np.geomspace(1, 120, 200)[:, None]


def dust(size):
    rng = np.random.default_rng(size)
    cold = rng.lognormal(np.log(10), 0.3, (size, 1)) * u.K
    return BlackBody(cold)(NODES * u.GHz).value * NODES ** rng.normal(1.8, 0.2, (size, 1))


def normals(dimension):
    return ndtri(qmc.Sobol(dimension, seed=1).random(2**14))


def drawn(library, weight, scatter):
    """Spectra ``[node, draw]``, in proportion to the weights."""
    noise = normals(len(NODES))
    chosen = np.searchsorted(np.cumsum(weight) / weight.sum(), (np.arange(2**14) + 0.5) / 2**14)
    return (library[chosen] * np.exp(scatter * noise)).T


def weights(ratios, measured, noise):
    """``[flux, draw]``, for sources with `FLUX` times these ratios in each band."""
    known = [(r, m, n) for r, m, n in zip(ratios, measured, noise, strict=True) if np.isfinite(m)]
    return FLUX**-2 * np.exp(-sum(((FLUX * r - m) / n) ** 2 for r, m, n in known) / 2)


def percentiles(ratio, weight):
    """Of `FLUX` times a ratio, with each node of flux spread over its cell."""
    step = np.log(FLUX[1, 0] / FLUX[0, 0])
    jitter = (np.arange(len(ratio)) * 0.618034 % 1 - 0.5) * step
    mass, edges = np.histogram(np.log(FLUX * ratio) + jitter, 2000, weights=weight)
    return np.exp(np.interp([0.16, 0.5, 0.84], np.cumsum(mass) / mass.sum(), edges[1:]))


def deboosted(bands, prior, measured):
    debooster = adb.Debooster(bands, prior, likelihood="gaussian")
    if np.isfinite(measured).all():
        return debooster([measured] * u.mJy)
    with pytest.warns(adb.DeboostWarning):
        return debooster([measured] * u.mJy)


@pytest.mark.parametrize(
    ("templates", "used", "reference", "measured"),
    [
        (6, [1, 2, 3], 1, [25, 35, 28]),
        (2000, [1, 2, 3], 1, [25, 35, 28]),
        (2000, [3, 2, 1], 0, [np.nan, 35, 25]),
        (2000, [1, 3], 0, [35, 12]),
        (2000, [1, 3], 1, [35, 12]),
        (6, [1, 3], 1, [30, 25]),
    ],
)
def test_templates_against_brute_force(templates, used, reference, measured):
    library, weight = dust(templates), np.linspace(1, 3, templates)
    spectra = adb.TemplateSpectra(NODES * u.GHz, library, weight=weight)
    prior = adb.Population("dusty", COUNTS, spectra, reference=NODES[reference] * u.GHz)
    names, noise = NODES[used].astype(int), [5.0] * len(used)
    table = deboosted(pixel_bands(names, noise), prior, measured)

    shapes = drawn(library, weight, 0.05)
    ratios = shapes[used] / shapes[reference]
    mass = weights(ratios, measured, noise)
    expected = {
        f"flux_deboosted_{n}": percentiles(r, mass) for n, r in zip(names, ratios, strict=True)
    }
    indices = np.diff(np.log(ratios), axis=0) / np.diff(np.log(names))[:, None]
    for k, alpha in enumerate(indices):
        pair = f"_{names[k]}_{names[k + 1]}" * (len(used) > 2)
        expected[f"alpha_deboosted{pair}"] = weighted_interval(alpha, mass.sum(axis=0))
    assert_intervals(table, expected, 0.08)
    assert not table["deboost_flags"][0] & adb.Flag.NOT_CONVERGED


def test_one_band_sees_the_counts_through_the_templates():
    library = dust(300)
    spectra = adb.TemplateSpectra(NODES * u.GHz, library)
    prior = adb.Population("dusty", COUNTS, spectra, reference=350 * u.GHz)
    table = deboosted(pixel_bands([860], [4.0]), prior, [28])
    shapes = drawn(library, np.ones(300), 0.05)
    ratio = shapes[2] / shapes[0]
    assert_intervals(
        table, {"flux_deboosted": percentiles(ratio, weights([ratio], [28], [4]))}, 0.05
    )


def test_templates_mixed_with_a_power_law():
    library, names, noise, measured = dust(200), NODES[1:].astype(int), [5.0] * 3, [27, 27, 22]
    spectra = adb.TemplateSpectra(NODES * u.GHz, library)
    prior = [
        adb.Population("dusty", COUNTS, spectra, reference=600 * u.GHz),
        adb.Population("radio", COUNTS, adb.GaussianIndex(-0.7, 0.3), reference=600 * u.GHz),
    ]
    debooster = adb.Debooster(pixel_bands(names, noise), prior, likelihood="gaussian")
    table = debooster([measured] * u.mJy)

    shapes, alpha = drawn(library, np.ones(200), 0.05), -0.7 + 0.3 * normals(1)[:, 0]
    ratios = np.hstack([shapes[1:] / shapes[1], (NODES[1:, None] / 600) ** alpha])
    mass = weights(ratios, measured, noise)
    share = mass[:, : 2**14].sum() / mass.sum()
    assert 0.2 < share < 0.8
    assert table["p_dusty"][0] == pytest.approx(share, abs=0.01)
    index = np.log(ratios[2] / ratios[1]) / np.log(1200 / 860)
    expected = {
        "flux_deboosted_1200": percentiles(ratios[2], mass),
        "alpha_deboosted_860_1200": weighted_interval(index, mass.sum(axis=0)),
    }
    assert_intervals(table, expected, 0.06)

    draws = debooster.sample([measured] * u.mJy, 4000, rng=0).isel(source=0)
    ratio = draws["S_max"].sel(band="1200") / draws["S_max"].sel(band="860")
    assert_allclose(np.log(ratio) / np.log(1200 / 860), draws["alpha"][1], atol=1e-9)
    cube = debooster.posterior([measured] * u.mJy).isel(source=0, band=2).integrate("alpha")
    median = np.interp(0.5, cube.cumulative_integrate("S_max"), cube["S_max"])
    assert median == pytest.approx(expected["flux_deboosted_1200"][1], abs=0.3)


@pytest.mark.parametrize("index", [adb.GaussianIndex(-0.5, 0.3), adb.UniformIndex(-1, 0)])
@pytest.mark.parametrize("epochs", [("a", "b"), (None, 2011, "2011"), (1, 2, 3), (5, 5)])
def test_variable_sources_against_brute_force(index, epochs):
    size = len(epochs)
    names, noise, measured = NODES[:size].astype(int), [4.0] * size, [20, 26, 12][:size]
    bands = [
        adb.Band(str(f), f * u.GHz, beam=PIXEL, noise=4 * u.mJy, noise_kind="total", epoch=epoch)
        for f, epoch in zip(names, epochs, strict=True)
    ]
    prior = adb.Population("agn", COUNTS, index, reference=350 * u.GHz, variability=0.3)
    table = deboosted(bands, prior, measured)

    alpha = np.random.default_rng(0).permutation(np.sort(index.sample(2**20, 0))[32::64])
    which = np.unique(list(map(str, epochs)), return_inverse=True)[1]
    ratios = (names[:, None] / 350) ** alpha * np.exp(0.3 * normals(size).T[which])
    mass = weights(ratios, measured, noise)
    expected = {
        f"flux_deboosted_{n}": percentiles(r, mass) for n, r in zip(names, ratios, strict=True)
    }
    expected["alpha_deboosted"] = weighted_interval(alpha, mass.sum(axis=0))
    assert_intervals(table, expected, 0.06)


def test_both_priors_agree_where_they_say_the_same():
    spectra = adb.TemplateSpectra(NODES * u.GHz, dust(100))
    bands = [
        adb.Band(str(f), f * u.GHz, beam=PIXEL, noise=4 * u.mJy, epoch=f > 700) for f in NODES[1:]
    ]
    priors = (
        adb.Population("all", COUNTS, spectra, reference=860 * u.GHz, variability=0.2),
        adb.DetectionBandPrior({"860.0": COUNTS}, spectra, variability=0.2),
    )
    first, second = (
        adb.Debooster(bands, prior, detection_band="860.0")([[20, 30, 25]] * u.mJy)
        for prior in priors
    )
    for name in ("flux_deboosted_600.0", "alpha_deboosted_860.0_1200.0"):
        assert_allclose(interval(first, name), interval(second, name), rtol=1e-6)


def test_a_few_terms_keep_the_density_and_a_rare_template():
    rng = np.random.default_rng(0)
    along = rng.normal(size=1500)
    centres = np.column_stack([along, 0.3 * along**2 + rng.normal(0, 0.1, 1500)])
    centres[0], blur = (-2, -3), np.array([[0.04, -0.02], [-0.02, 0.04]])
    factor = LibraryFactor(centres, np.ones(1500), blur)
    points = np.vstack([centres[0], centres[1:400] + rng.multivariate_normal([0, 0], blur, 399)])
    exact = multivariate_normal([0, 0], blur).pdf(points[:, None] - centres).mean(axis=1)
    error = factor.log_density(list(points.T), np.zeros(1)) - np.log(exact)
    assert error.std() < 0.07
    assert abs(error[0]) < 0.3


def test_the_table_of_two_indices_holds_the_terms_within_and_beyond_it():
    rng = np.random.default_rng(0)
    library = LibraryFactor(rng.normal(size=(30, 2)), np.ones(30), 0.02 * (np.eye(2) * 3 - 1))
    alpha = list(rng.normal(0, 2.5, (2, 5, 400)))
    found, exact = library.log_density(alpha, alpha[0]), library.terms.log_density(alpha)
    assert np.abs(found - exact)[exact > -8].max() < 0.02
    assert np.allclose(found, exact, rtol=0.03, atol=0.02)
