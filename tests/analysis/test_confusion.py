"""P(D) and the confusion noise, against Campbell's theorem and mock maps."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from surveys import PIXEL, dusty_only, one_band, spt_like

import astro_deboost as adb

GAUSSIAN = adb.Beam.gaussian(60 * u.arcsec)
AREA = np.pi * 60**2 / (4 * np.log(2))


def high_passed(order):
    """The integral of B**order, for a Gaussian less itself smoothed by a wider one."""
    radius = np.linspace(0, 1000, 100_001)
    share = 60**2 / (60**2 + 120**2)
    beam = 2 ** (-4 * radius**2 / 60**2) - share * 2 ** (-4 * share * radius**2 / 60**2)
    return np.trapezoid(2 * np.pi * radius * (beam / beam[0]) ** order, radius)


BEAMS = {
    "pixel": (PIXEL, lambda order: 3600.0),
    "gaussian": (GAUSSIAN, lambda order: AREA / order),
    "negative lobes": (GAUSSIAN.filtered(high_pass=120 * u.arcsec), high_passed),
}


def campbell(counts, integral, order, s_max=1000.0):
    flux = np.geomspace(0.01, s_max, 50_000)
    dnds = counts(flux * u.mJy).to_value(1 / u.mJy / u.arcsec**2)
    return integral(order) * np.trapezoid(dnds * flux**order, flux)


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("counts", [dusty_only(), spt_like()], ids=["dusty", "with radio"])
@pytest.mark.parametrize("name", BEAMS)
def test_cumulants(name, counts, noise):
    beam, integral = BEAMS[name]
    density = adb.pofd(counts, beam, noise=noise * u.mJy, mean_subtracted=False)

    def average(values):
        return (density * values).integrate("flux").item()

    mean = average(density.flux)
    variance, third = (average((density.flux - mean) ** order) for order in (2, 3))
    assert average(1) == pytest.approx(1, abs=1e-3)
    # A high-passed map has no mean, so it is held to 0.5 % of the dusty sources' rms.
    assert mean == pytest.approx(campbell(counts, integral, 1), rel=0.005, abs=0.001)
    assert variance == pytest.approx(campbell(counts, integral, 2) + noise**2, rel=0.005)
    assert third == pytest.approx(campbell(counts, integral, 3), rel=0.005)


@pytest.mark.parametrize("name", BEAMS)
def test_the_histogram_of_a_mock_map(name):
    beam, counts = BEAMS[name][0], spt_like(s_max=20 * u.mJy)
    survey = adb.simulate(one_band(0.1, beam), counts, area=20 * u.deg**2, rng=0)
    values = np.concatenate([tile.maps["2mm"].value.ravel() for tile in survey])
    density = adb.pofd(counts, beam, noise=0.1 * u.mJy)
    cdf = density.cumulative_integrate("flux")
    levels = np.array([0.003, 0.02, 0.16, 0.5, 0.84, 0.98, 0.997])
    found = [np.mean(values < np.interp(level, cdf, density.flux)) for level in levels]
    assert_allclose((found - levels) / np.sqrt(levels * (1 - levels) / 72_000), 0, atol=4)


def test_a_grid_in_another_unit():
    grid = np.linspace(-3, 5, 9) * u.mJy
    first, second = (adb.pofd(spt_like(), PIXEL, g, noise=1 * u.mJy) for g in (grid, grid.to(u.Jy)))
    assert_allclose(second, 1000 * first.values, rtol=1e-4)
    assert (second.units, second.flux.units) == ("1 / Jy", "Jy")


@pytest.mark.parametrize("noise", [0.0, 0.3, 5.0])
@pytest.mark.parametrize("name", BEAMS)
def test_confusion_noise_is_the_fixed_point_of_clipping(name, noise):
    beam, integral = BEAMS[name]
    variance = 100.0
    for _ in range(25):
        variance = campbell(spt_like(), integral, 2, 5 * np.sqrt(variance + noise**2))
    found = adb.confusion_noise(spt_like(), beam, noise=noise * u.mJy)
    assert found.to_value(u.mJy) == pytest.approx(np.sqrt(variance), rel=0.002)


def test_confusion_noise_below_a_stated_flux():
    found = adb.confusion_noise(spt_like(), 60 * u.arcsec, s_max=0.05 * u.Jy)
    expected = campbell(spt_like(), BEAMS["gaussian"][1], 2, 50.0)
    assert found.to_value(u.mJy) ** 2 == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: adb.confusion_noise(spt_like(), PIXEL, noise=1.0), u.UnitsError, "must be a flux"),
        (lambda: adb.confusion_noise(spt_like(), 0.01 * u.arcsec), ValueError, "too few faint"),
        (lambda: adb.pofd(spt_like(), PIXEL, noise=-1 * u.mJy), ValueError, "negative"),
        (lambda: adb.pofd(spt_like(), PIXEL, [1, 2]), u.UnitsError, "flux_grid"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
