"""Several bands see one size, each through its own beam."""

import astropy.units as u
import numpy as np
import pytest
from surveys import interval, radio, weighted_interval

import astro_deboost as adb

COUNTS = radio(s_min=0.3 * u.mJy, s_max=1e6 * u.mJy)
PRIOR = [adb.Population("all", COUNTS, adb.GaussianIndex(-0.7, 0.2), reference=1 * u.GHz)]
SIZES = adb.LogNormalSizes(3 * u.arcsec, 0.6)


def bands(frequencies, **keywords):
    return [
        adb.Band(f"b{ghz}", ghz * u.GHz, beam=10 / ghz * u.arcsec, noise=1 * u.mJy, **keywords)
        for ghz in frequencies
    ]


@pytest.mark.parametrize("peak", [30.0, 1e4])
def test_two_bands_match_brute_force(peak):
    debooster = adb.Debooster(bands([1, 2]), PRIOR, sizes=SIZES, likelihood="gaussian")
    table = debooster({"flux_b1": [peak] * u.mJy, "flux_b2": [0.45 * peak] * u.mJy})
    rng = np.random.default_rng(0)
    size, noise = 3 * np.exp(0.6 * rng.standard_normal(10**6)), rng.standard_normal((2, 10**6))
    first, second = (peak * np.array([[1], [0.45]]) + noise) * (1 + (size / [[10], [5]]) ** 2)
    alpha = np.log2(second / first)
    weight = first**-1.05 * np.exp(-((alpha + 0.7) ** 2) / 0.08)
    weight /= (peak + noise[0]) * (0.45 * peak + noise[1])
    for name, values in (("flux_deboosted_b2", second), ("alpha_deboosted", alpha)):
        expected = weighted_interval(values, weight)
        assert interval(table, name)[0] == pytest.approx(expected, abs=0.04 * np.ptp(expected))
    assert not table["deboost_flags"][0]


def test_three_peaks_of_a_bright_power_law_measure_its_size():
    ghz, size = np.array([1, 2, 4]), 1.5
    flux = 2e4 * ghz**-0.6
    peaks = flux / (1 + (size * ghz / 10) ** 2)
    debooster = adb.Debooster(bands(ghz, measured_at="detection"), PRIOR, sizes=SIZES)
    table = debooster({f"flux_b{k}": [peak] * u.mJy for k, peak in zip(ghz, peaks, strict=True)})
    low, _, high = interval(table, "flux_deboosted_b4")[0]
    assert low < flux[2] < high < 1.02 * low
    assert not table["deboost_flags"][0]


def test_one_bands_total_flux_sets_the_size_in_the_other():
    first, second = bands([1], integrated_flux="total")[0], bands([2])[0]
    sources = {"flux_b1": [1000, 1000], "total": [1640, np.nan], "flux_b2": [280, 280]}
    debooster = adb.Debooster([first, second], PRIOR, sizes=SIZES)
    both, alone = interval(
        debooster({k: v * u.mJy for k, v in sources.items()}), "flux_deboosted_b2"
    )
    assert both == pytest.approx(280 * (1 + 64 / 25), rel=0.015)
    assert np.ptp(alone) > 10 * np.ptp(both)
