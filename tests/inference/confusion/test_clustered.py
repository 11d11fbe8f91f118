"""A clustered sky, against closed forms and against mock maps."""

import astropy.units as u
import numpy as np
import pytest
import surveys
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.special import gamma

import astro_deboost as adb
from astro_deboost.models._structure import resolve_structure

COUNTS = adb.published_counts("geach2017")
STRONG = adb.PowerLawClustering(0.05, 1 * u.arcmin, 0.9)
QUICK = settings(max_examples=10, deadline=None, derandomize=True)
AMPLITUDES, SLOPES = st.floats(0.003, 0.1), st.floats(0.3, 1.3)


def test_mock_sources_have_the_correlation_function():
    counts = adb.PowerLawCounts(4e4 / (u.mJy * u.deg**2), 1 * u.mJy, 3, s_min=1 * u.mJy)
    band = adb.Band("a", None, beam=14 * u.arcsec, noise=1 * u.mJy, pixel_scale=2 * u.arcsec)
    survey = adb.simulate(band, counts, area=8 * u.deg**2, clustering=STRONG, rng=0)
    edges, found = np.array([4.0, 8, 16, 32, 64]), []
    for tile in survey:
        side = 2 * len(tile.maps["a"])
        tree = KDTree(2 * (np.column_stack([tile.truth[k] for k in "xy"]) + 0.5), boxsize=side)
        mean = 2e4 * (side / 3600) ** 2
        at_random = mean**2 * np.pi * np.diff(edges**2) / side**2
        # Landy and Szalay's estimator, with the sky's known mean.
        found.append(np.diff(tree.count_neighbors(tree, edges)) / at_random - 2 * tree.n / mean + 1)
    expected = 0.05 * 60**0.9 * np.diff(edges**1.1) / 1.1 / (np.diff(edges**2) / 2)
    error = np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    assert (error < 0.1 * expected).all()
    assert (abs(np.mean(found, axis=0) - expected) < 3 * error).all()


@QUICK
@given(AMPLITUDES, SLOPES, st.floats(5, 300))
def test_the_added_variance_in_a_gaussian_beam(amplitude, slope, fwhm):
    clustering = adb.PowerLawClustering(amplitude, 1 * u.arcmin, slope)
    counts = adb.PowerLawCounts(1e4 / (u.mJy * u.deg**2), 1 * u.mJy, 3, s_min=0.1 * u.mJy)
    with_it, without = (
        adb.confusion_noise(counts, fwhm * u.arcsec, s_max=10 * u.mJy, clustering=each).value
        for each in (clustering, None)
    )
    sigma = fwhm / np.sqrt(8 * np.log(2))
    glow = 1e4 * (1 / 0.1 - 1 / 10) / 3600**2 * 2 * np.pi * sigma**2
    expected = glow**2 * amplitude * (2 * sigma / 60) ** -slope * gamma(1 - slope / 2)
    assert with_it**2 - without**2 == pytest.approx(expected, rel=0.03)


@QUICK
@given(AMPLITUDES, SLOPES)
def test_the_power_of_a_power_law(amplitude, slope):
    model, k = adb.PowerLawClustering(amplitude, 1 * u.arcsec, slope), np.array([1e-3, 0.1])
    expected = np.pi ** (slope - 1) * gamma(1 - slope / 2) / gamma(slope / 2) * k ** (slope - 2)
    found = resolve_structure(model, None).clustering.power(k)
    assert found == pytest.approx(amplitude * expected, rel=0.02)


@pytest.mark.parametrize(
    "beam",
    [
        adb.Beam.pixel(400 * u.arcsec**2),
        adb.Beam.gaussian(21 * u.arcsec),
        adb.Beam.gaussian(21 * u.arcsec).filtered(high_pass=60 * u.arcsec),
    ],
)
def test_pofd_is_the_histogram_of_mock_maps(beam):
    band = adb.Band("a", None, beam=beam, noise=0.3 * u.mJy)
    area = (40 if "pixel" in str(beam) else 8) * u.deg**2
    survey = adb.simulate(band, COUNTS, area=area, clustering=STRONG, rng=1)
    values = np.concatenate([tile.maps["a"].value.ravel()[::7] for tile in survey])
    levels = np.array([0.02, 0.16, 0.5, 0.84, 0.98])
    quantiles, misfits = np.quantile(values - values.mean(), levels), []
    for clustering in (STRONG, None):
        density = adb.pofd(COUNTS, beam, noise=band.noise, clustering=clustering)
        below = density.cumulative_integrate("flux")
        assert below[-1] == pytest.approx(1, abs=2e-3)
        misfits.append(abs(np.interp(levels, below, density["flux"]) - quantiles).max())
    assert misfits[0] < 0.06 * values.std() < misfits[1] / 2


@pytest.mark.parametrize("beam", [surveys.scuba().beam, adb.Beam.pixel(400 * u.arcsec**2)])
def test_the_intervals_hold_the_truth_only_if_clustering_is_given(beam):
    band = adb.Band("850", 850 * u.um, beam=beam, noise=0.5 * u.mJy)
    debooster = adb.Debooster(band, COUNTS, clustering=STRONG)
    table = adb.validate(debooster, area=14 * u.deg**2, snr_bins=[3, 4, 100], rng=3)
    assert table["ks"].max() < 0.05
    assert list(table["coverage"]) == pytest.approx([0.68, 0.68], abs=0.04)
    fluxes = np.array([3.0, 5, 30]) * u.mJy
    ignored = adb.Debooster(band, COUNTS)(fluxes)["flux_deboosted"]
    assert (ignored - debooster(fluxes)["flux_deboosted"] > 0.15 * u.mJy).all()


def test_every_band_has_the_clustering():
    bands = [surveys.scuba(0.5), surveys.scuba(0.3, 22, "1100", 1100)]
    prior = adb.Population("dusty", COUNTS, adb.GaussianIndex(2.8, 0.5), reference=850 * u.um)
    debooster = adb.Debooster(bands, prior, detection_band="850", clustering=STRONG)
    table = adb.validate(debooster, area=5 * u.deg**2, snr_bins=[3.5, 100], rng=4)
    assert table["ks"].max() < 0.05
    assert list(table["coverage"]) == pytest.approx([0.68] * 3, abs=0.04)
