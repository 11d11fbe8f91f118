import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.detection import find_peaks
from scipy.ndimage import gaussian_filter

from astro_deboost import Beam, DeboostWarning, matched_filter
from astro_deboost.instrument.beams._beam import resolve_beam

BEAM = Beam.gaussian(8 * u.arcsec)
SCALE = 2 * u.arcsec
SIGMA = 4 / np.sqrt(8 * np.log(2))  # in pixels
NOISE_GAIN = 1 / np.sqrt(np.pi * SIGMA**2)
HIGH_PASS = [None, 24 * u.arcsec]


def source(x, y, shape=(61, 71)):
    rows, columns = np.indices(shape)
    return np.exp(-0.5 * ((columns - x) ** 2 + (rows - y) ** 2) / SIGMA**2)


def run(values, beam=BEAM, **options):
    options = {"error": 1 * u.mJy, "pixel_scale": SCALE} | options
    return matched_filter(values * u.mJy, beam, **options)


def ragged_error(shape, seed=0):
    error = np.random.default_rng(seed).uniform(0.5, 3, shape)
    error[4:8, 5:9], error[10, 2], error[2, 11], error[9, 9] = np.nan, 0, np.inf, -1
    return error


def wcs(east=-1):
    result = WCS(naxis=2)
    result.wcs.ctype = "RA---TAN", "DEC--TAN"
    result.wcs.cdelt = east * 2 / 3600, 2 / 3600
    return result


def test_find_peaks_reads_the_flux_and_the_noise_is_the_closed_form():
    filtered = run(7 * source(30, 25))
    (found,) = find_peaks(filtered.data, 3.5 * filtered.noise)
    assert (found["x_peak"], found["y_peak"]) == (30, 25)
    assert_allclose(found["peak_value"], 7 * u.mJy)
    assert_allclose(filtered.noise[25, 30], NOISE_GAIN * u.mJy)
    assert filtered.noise[0, 0] > filtered.noise[0, 30] > filtered.noise[25, 30]
    assert filtered.noise_kind == resolve_beam(filtered.beam).noise_kind == "instrumental"
    assert resolve_beam(filtered.beam).map_pixel == 2
    assert resolve_beam(BEAM).noise_kind is None
    assert "61 x 71" in repr(pickle.loads(pickle.dumps(filtered)))


def test_weighted_fit_against_a_direct_sum():
    data, error = np.random.default_rng(1).normal(size=(15, 18)), ragged_error((15, 18))
    filtered = run(data, error=error * u.mJy)
    good = np.isfinite(error) & (error > 0)
    assert_array_equal(np.isfinite(filtered.data), good)
    assert_array_equal(np.isfinite(filtered.noise), good)
    for y, x in np.argwhere(good):
        model = source(x, y, data.shape)[good] / error[good]
        flux = model @ (data[good] / error[good]) / (model @ model)
        assert_allclose(filtered.data[y, x].value, flux, atol=1e-8)
        assert_allclose(filtered.noise[y, x].value, (model @ model) ** -0.5)


def test_noise_after_a_high_pass_is_the_scatter_at_every_pixel():
    tile = ragged_error((12, 13))
    good = np.isfinite(tile) & (tile > 0)
    error = np.tile(tile, (70, 70))
    noise = np.random.default_rng(2).normal(size=error.shape) * error
    filtered = run(noise, error=error * u.mJy, high_pass=12 * u.arcsec)
    scores = (filtered.data / filtered.noise).value.reshape(70, 12, 70, 13)
    scores = scores.transpose(1, 3, 0, 2)[good]
    assert np.isnan(scores).mean() < 1e-4  # second peaks at the rims of gaps
    rms = np.sqrt(np.nanmean(scores**2, axis=(1, 2)))
    assert_allclose(rms, 1, atol=0.05)
    assert_allclose(rms.mean(), 1, atol=0.01)


def test_high_pass_is_the_map_minus_its_smoothed_self():
    data = np.random.default_rng(3).normal(size=(101, 101))
    first = data - gaussian_filter(data, 3 * SIGMA, truncate=6)
    expected = run(first).data[45:56, 45:56] / (1 - 2 / 11)  # the source's peak is restored
    assert_allclose(run(data, high_pass=24 * u.arcsec).data[45:56, 45:56], expected, atol=1e-4)


@pytest.mark.parametrize("high_pass", [*HIGH_PASS, 1 * u.deg])
@pytest.mark.parametrize("position", [(0, 0), (9, 6), (70, 30), (3, 10)])
def test_no_bias_beside_holes_and_edges(position, high_pass):
    x, y = position
    filtered = run(5 * source(x, y), error=ragged_error((61, 71)) * u.mJy, high_pass=high_pass)
    assert_allclose(filtered.data[y, x], 5 * u.mJy)


@pytest.mark.parametrize("high_pass", HIGH_PASS)
@pytest.mark.parametrize("lopsided", [False, True])
def test_returned_beam_is_the_response_in_the_map(lopsided, high_pass):
    data = source(70, 70, (141, 141)) + 0.3 * lopsided * source(80, 64, (141, 141))
    filtered = run(data, data[40:101, 40:101] if lopsided else BEAM, high_pass=high_pass)
    axis = 2.0 * np.arange(-25, 26)
    expected = resolve_beam(filtered.beam).evaluate(axis, axis[:, None])
    assert_allclose(filtered.data.value[45:96, 45:96], expected, atol=1e-3)


def test_mean_level_is_kept_unless_high_passed():
    level = np.full((61, 71), 3.0)
    assert_allclose(run(level).data[30, 30], 6 * u.mJy)
    filtered = run(level, error=ragged_error(level.shape) * u.mJy, high_pass=24 * u.arcsec)
    assert np.nanmax(np.abs(filtered.data.value)) < 1e-9


@pytest.mark.parametrize("high_pass", HIGH_PASS)
def test_noise_measured_from_the_map_ignores_bright_sources(high_pass):
    data = np.random.default_rng(4).normal(0, 2, (400, 400))
    data += 5000 * source(100, 100, data.shape) + 40 * source(300, 80, data.shape)
    data[200:230, 150:300] = np.nan
    measured = run(data, error=None, high_pass=high_pass)
    assert measured.noise_kind == resolve_beam(measured.beam).noise_kind == "total"
    assert_allclose(
        measured.noise, run(data, error=2 * u.mJy, high_pass=high_pass).noise, rtol=0.03
    )


def test_zero_padding_does_not_lower_the_measured_noise():
    data = np.pad(np.random.default_rng(5).normal(size=(200, 200)), 100)
    with pytest.warns(DeboostWarning, match="exact zeros"):
        filtered = run(data, error=None)
    assert_allclose(filtered.noise[200, 200].value, NOISE_GAIN, rtol=0.05)
    assert_array_equal(filtered.data, run(data, error=None, mask=data == 0).data)


@pytest.mark.parametrize("high_pass", HIGH_PASS)
def test_no_false_peaks_at_holes_or_noisy_edges(high_pass):
    rng = np.random.default_rng(6)
    error = np.ones((200, 200)) * np.geomspace(1, 1000, 200)
    data = rng.normal(size=error.shape) * error + 30 * source(20, 100, error.shape)
    mask = rng.random(error.shape) < 0.1
    mask[100, 20], mask[40:80, 40:80] = False, True
    data[mask], data[150:, :30] = 1e30, np.nan
    before = data.copy()
    filtered = run(data, error=error * u.mJy, mask=mask, high_pass=high_pass)
    (found,) = find_peaks(filtered.data, 5 * filtered.noise)
    assert (found["x_peak"], found["y_peak"]) == (20, 100)
    assert_array_equal(data, before)


@pytest.mark.parametrize("gap", [np.s_[:, 32], np.s_[:, 29:32], np.s_[23:28, 28:33]])
def test_a_gap_does_not_split_a_source(gap):
    data = 100 * source(30, 25) + 20 * source(34, 45) + 20 * source(26, 50)
    data[gap] = np.nan
    filtered = run(data)
    found = find_peaks(filtered.data, 3.5 * filtered.noise)
    assert_allclose(found["y_peak"], [25, 45, 50], atol=3)


def test_errors_beyond_the_arithmetic_are_reported():
    error = np.ones((61, 71))
    error[:, 40:] = 1e9
    with pytest.warns(DeboostWarning, match="million times"):
        filtered = run(source(20, 20), error=error * u.mJy)
    assert_allclose(filtered.data[20, 20], 1 * u.mJy)
    assert np.isnan(filtered.data[20, 70])


def test_containers_and_units_agree():
    data = 7 * source(30, 25)
    expected = run(data, error=2 * u.mJy)
    variance = VarianceUncertainty(np.full(data.shape, 4e-6))
    per_sr = u.mJy / BEAM.solid_angle
    pixels = 2 * np.pi * SIGMA**2
    for filtered in (
        matched_filter(CCDData(data / 1e3, unit="Jy/beam", uncertainty=variance, wcs=wcs()), BEAM),
        matched_filter(data / pixels, BEAM, pixel_scale=SCALE, unit="mJy/pixel", error=2 / pixels),
        matched_filter((data * per_sr).to("MJy/sr"), BEAM, pixel_scale=SCALE, error=2 * per_sr),
        run(data, Gaussian2DKernel(SIGMA, x_size=25, y_size=25), error=0.002 * u.Jy),
        run(data, 8 * u.arcsec, error=np.full(data.shape, 2) * u.mJy / u.beam),
    ):
        assert_allclose(filtered.data.to_value(u.mJy), expected.data.value, atol=1e-3)
        assert_allclose(filtered.noise.to_value(u.mJy), expected.noise.value, rtol=1e-3)


@given(flux=st.floats(1e-6, 1e6), x=st.integers(0, 70), y=st.integers(12, 60))
def test_any_flux_anywhere_reads_true(flux, x, y):
    error = flux * ragged_error((61, 71), seed=x) * u.mJy
    assert_allclose(run(flux * source(x, y), error=error).data[y, x], flux * u.mJy)


@pytest.mark.parametrize(
    ("beam", "message"),
    [
        (BEAM.matched(), "already matched"),
        (3 * u.arcsec, "pixels wide"),
        (Beam.gaussian(9 * u.arcsec, 6 * u.arcsec, 30 * u.deg), "north up"),
    ],
)
def test_doubtful_beams_warn(beam, message):
    with pytest.warns(DeboostWarning, match=message):
        matched_filter(CCDData(source(9, 9), unit="mJy", wcs=wcs(east=1)), beam, error=1 * u.mJy)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pixel_scale": None}, TypeError, "pixel_scale"),
        ({"pixel_scale": 2 * u.deg}, ValueError, "Check the units"),
        ({"beam": Beam.pixel(4 * u.arcsec**2)}, ValueError, "nothing to filter"),
        ({"error": 1.0}, u.UnitsError, "noise="),
        ({"error": 0 * u.mJy}, ValueError, "No pixel"),
        ({"error": np.ones(71) * u.mJy}, ValueError, "one value or a map"),
        ({"error": np.ones((71, 61)) * u.mJy}, ValueError, "noise has the shape"),
        ({"mask": np.zeros(71, bool)}, ValueError, "mask has the shape"),
        ({"mask": source(9, 9) < 1, "high_pass": 1 * u.arcmin}, ValueError, "too few"),
        ({"high_pass": 1 * u.arcsec}, ValueError, "two pixels"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        run(source(9, 9), **options)
