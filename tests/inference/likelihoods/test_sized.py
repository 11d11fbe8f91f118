"""The total flux of a resolved source, given its peak."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage
from surveys import PIXEL, interval, one_band, radio, weighted_interval

import astro_deboost as adb
from astro_deboost.inference.sky._structure import Sizes
from astro_deboost.instrument.beams._beam import resolve_beam

FWHM = 10 * u.arcsec
ROUND = adb.Beam.gaussian(FWHM)
SPARSE = radio(s_min=0.3 * u.mJy, s_max=1e6 * u.mJy)
SIZES = adb.LogNormalSizes(0.6 * FWHM, 0.5)
pytestmark = pytest.mark.filterwarnings("ignore::astro_deboost.DeboostWarning")


def brute_force(peak, median, scatter):
    """With unit Gaussian noise, in the true peak and the size, where the posterior has no edge."""
    true_peak = np.linspace(peak - 6, peak + 6, 601)[:, None]
    deviate = np.linspace(-6, 6, 1201)
    area = 1 + (median * np.exp(scatter * deviate)) ** 2
    flux = true_peak * area
    weight = flux**-2.05 * area * np.exp(-((true_peak - peak) ** 2 + deviate**2) / 2)
    return weighted_interval(flux, weight * (flux < 1e6))


@pytest.mark.parametrize(("median", "scatter"), [(0.2, 1.0), (0.7, 1.0), (0.4, 0.05), (3.0, 0.5)])
def test_bright_posteriors_are_those_of_brute_force(median, scatter):
    peaks, sizes = [8.0, 30.0, 300.0, 1e4], adb.LogNormalSizes(median * FWHM, scatter)
    table = adb.deboost(
        peaks * u.mJy, SPARSE, beam=FWHM, noise=1 * u.mJy, sizes=sizes, likelihood="gaussian"
    )
    expected = np.array([brute_force(peak, median, scatter) for peak in peaks])
    step = np.diff(expected)[:, [0, 0, 1]]
    assert np.abs((interval(table) - expected) / step).max() < 0.03
    assert not table["deboost_flags"].any()


@pytest.mark.parametrize("likelihood", ["gaussian", "exact", "peak"])
def test_one_size_scales_a_bright_peak_and_a_tiny_one_changes_nothing(likelihood):
    def deboost(sizes):
        how = {"beam": FWHM, "noise": 1 * u.mJy, "likelihood": likelihood}
        return interval(adb.deboost([6.0, 3000.0] * u.mJy, SPARSE, sizes=sizes, **how))

    points = deboost(None)
    assert_allclose(deboost(adb.LogNormalSizes(0.002 * FWHM, 0.3)), points, atol=0.02)
    assert_allclose(deboost(adb.LogNormalSizes(FWHM, 0.0))[1], 2 * points[1], atol=0.1)


def test_a_flat_peak_gains_as_much_from_the_noise_as_on_a_map():
    """A source as wide as the beam has half the curvature, and so twice a point's gain."""
    rng, sigma = np.random.default_rng(0), 8 / 2.355
    noise = ndimage.gaussian_filter(rng.standard_normal((1500, 1500)), sigma / 2**0.5, mode="wrap")
    patches = (noise / noise.std()).reshape(100, 15, 100, 15).swapaxes(1, 2).reshape(-1, 15, 15)
    squared = np.add.outer(*[np.arange(-7, 8) ** 2] * 2)
    peaks = (8 * np.exp(-squared / (4 * sigma**2)) + patches).max(axis=(1, 2))
    flat = adb.PowerLawCounts(
        1e-3 / u.mJy / u.deg**2, 1 * u.mJy, 0.0, s_min=1 * u.mJy, s_max=60 * u.mJy
    )
    how = {"beam": ROUND.sampled(FWHM / 8), "noise": 1 * u.mJy}
    table = adb.deboost(peaks * u.mJy, flat, sizes=adb.LogNormalSizes(FWHM, 0.0), **how)
    assert np.mean(peaks) > 8.2
    assert np.median(table["flux_deboosted"].value) / 2 == pytest.approx(8, abs=0.06)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(1, 3), st.floats(0.02, 5))
def test_a_gaussian_beam_dims_a_source_by_the_ratio_of_their_areas(elongation, size):
    beam = resolve_beam(adb.Beam.gaussian(elongation * u.arcsec, 1 * u.arcsec))
    broadening = beam.broadening(Sizes(size, 0.4))
    expected = np.log(np.hypot(1, size) * np.hypot(1, size / elongation))
    assert broadening.typical == pytest.approx(expected, rel=1e-3)
    assert broadening.deviate(broadening.dimming(1.3)) == pytest.approx(1.3, abs=1e-3)


@pytest.mark.parametrize("is_kernel", [False, True])
def test_a_beam_with_negative_lobes_dims_and_confuses_as_on_a_map(is_kernel):
    beam = ROUND.filtered(high_pass=2 * FWHM)
    axis = np.arange(-60, 61.0)
    image = resolve_beam(beam).evaluate(axis, axis[:, None] * (1.3 if is_kernel else 1))
    beam = adb.Beam.from_kernel(image, 1 * u.arcsec) if is_kernel else beam
    deviates = np.linspace(-3, 3, 25)
    seen = np.array([ndimage.gaussian_filter(image, 6 / 2.355 * np.exp(z / 2)) for z in deviates])
    dimming = resolve_beam(beam).broadening(Sizes(6.0, 0.5)).dimming(deviates)
    assert_allclose(np.exp(-dimming), seen[:, 60, 60], atol=2e-3)

    spread, points = (
        adb.confusion_noise(SPARSE, beam, s_max=5 * u.mJy, sizes=sizes) for sizes in (SIZES, None)
    )
    power = np.average((seen**2).sum(axis=(1, 2)), weights=np.exp(-(deviates**2) / 2))
    assert float(spread / points) ** 2 == pytest.approx(power / (image**2).sum(), rel=0.02)


def test_pixels_are_refused():
    with pytest.raises(ValueError, match="sizes needs a real beam"):
        adb.Debooster(one_band(beam=PIXEL), SPARSE, sizes=SIZES)
    with pytest.raises(ValueError, match="sizes needs a real beam"):
        adb.simulate(one_band(beam=PIXEL), SPARSE, sizes=SIZES)


def test_a_confused_posterior_does_not_depend_on_the_rows_of_its_table(monkeypatch):
    """Rows are unevenly spaced, and each must stand for its own share of the large neighbours."""
    limits = {"s_min": 0.1 * u.uJy, "s_max": 20 * u.mJy}
    counts = adb.DoublePowerLawCounts(1.5e4 / u.deg**2, 30 * u.uJy, 1.5, 2.5, **limits)
    how = {"beam": FWHM, "noise": 3 * u.uJy, "sizes": adb.LogNormalSizes(0.7 * FWHM, 1.0)}
    uneven = interval(adb.deboost([30.0, 40.0, 55.0] * u.uJy, counts, **how))
    for name in ("_FINEST_STEP", "_COARSEST_STEP"):
        monkeypatch.setattr(f"astro_deboost.inference.likelihoods._exact.{name}", 0.1)
    even = interval(adb.deboost([30.0, 40.0, 55.0] * u.uJy, counts, **how))
    assert np.abs((uneven - even) / np.diff(even).mean(axis=1, keepdims=True)).max() < 0.01
