"""`fit_counts` with an image, on maps that the package's simulator did not make."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mock_maps import Field
from photutils.detection import find_peaks

import astro_deboost as adb
from astro_deboost.analysis.fitting._histogram import _power_at_zero
from astro_deboost.analysis.fitting._parameters import Parameters
from astro_deboost.models._uncertainty import counts_draws

LIMITS = {"s_min": 0.1 * u.mJy, "s_max": 100 * u.mJy}
TRUTH = adb.SchechterCounts(7180 / u.deg**2, 2.5 * u.mJy, 1.5, **LIMITS)
START = adb.SchechterCounts(3000 / u.deg**2, 3 * u.mJy, 1.2, **LIMITS)
FIELD, BEAM, CELL = Field((400, 400), 4), 15 * u.arcsec, 400 * u.arcsec**2


def pulls(fitted):
    miss = np.log(fitted.parameters / TRUTH.parameters) * fitted.parameters
    return miss / fitted.stds.stds


def cells(seed, noise=1.0, side=150):
    """A map whose pixels are independent, so that its errors are known by other means."""
    rng, area = np.random.default_rng(seed), side**2 * CELL
    flux = TRUTH.sample(area, rng).to_value(u.mJy)
    image = np.bincount(rng.integers(0, side**2, len(flux)), flux, side**2).reshape(side, side)
    return (image + noise * rng.standard_normal(image.shape)) * u.mJy, area


def fit_cells(image, area, start=START, *, offset=0, with_image=True, **options):
    band = adb.Band("a", None, beam=adb.Beam.pixel(CELL), noise=1 * u.mJy, background="none")
    debooster = adb.Debooster(band, TRUTH, **options)
    how = {"area": area, "snr_min": 4.5, "model": start}
    shown = image + offset * u.mJy if with_image else None
    return adb.fit_counts(debooster, image[image > 4 * u.mJy], image=shown, **how)


@pytest.fixture(scope="module")
def raw():
    rng = np.random.default_rng(0)
    image = FIELD.observe(*FIELD.draw(TRUTH, rng), 15) + 3 * rng.standard_normal(FIELD.shape)
    return adb.read_map(FIELD.hdus(image - image.mean(), np.full(FIELD.shape, 3)), beam=BEAM)


@pytest.fixture(scope="module")
def found(raw):
    return adb.detect(raw, 4, TRUTH)


def fit_found(found, image, **how):
    how = {"area": found.area, "snr_min": 4, "model": START, "image": image} | how
    return adb.fit_counts(adb.Debooster(found.bands, TRUTH), found.sources, **how)


def test_a_searched_map_gives_the_true_counts(found):
    fitted = fit_found(found, found.maps)
    assert (abs(pulls(fitted)) < 2.5).all()
    flux = [2, 4, 6] * u.mJy
    misses = np.log(
        [(each(flux) / TRUTH(flux)).to_value(u.one) for each in counts_draws(fitted, 40)]
    )
    assert (abs(misses.mean(axis=0)) < 2.5 * misses.std(axis=0)).all()
    assert (misses.std(axis=0) < 0.25).all()


def test_the_histogram_fixes_the_faint_end_whatever_its_zero():
    image, area = cells(0)
    alone = fit_cells(image, area, with_image=False)
    both, moved = (fit_cells(image, area, offset=offset) for offset in (0, 50))
    assert both.slope.std < alone.slope.std / 2
    assert (abs(pulls(both)) < 2.5).all()
    np.testing.assert_allclose(moved.parameters, both.parameters, rtol=1e-2)


@pytest.mark.filterwarnings("ignore:.* rows are flagged")  # for lying near s_min
def test_no_pixel_counts_twice():
    """The sources that were drawn bound what any fit can know of an amplitude."""
    start, rng = TRUTH.copy(), np.random.default_rng(1)
    start.s_min, start.s0.fixed, start.slope.fixed = 6 * u.mJy, True, True
    area = FIELD.shape[0] ** 2 * (4 * u.arcsec) ** 2
    bright = FIELD.draw(start, rng)
    image = FIELD.observe(*bright, 15) + 0.3 * FIELD.noise(FIELD.beam_transform(15), rng)
    band = adb.Band("a", None, beam=BEAM, noise=0.3 * u.mJy, background="none")
    debooster = adb.Debooster(band, start, likelihood="gaussian")
    flux = find_peaks(image, 3)["peak_value"] * u.mJy
    fitted = adb.fit_counts(debooster, flux, area=area, snr_min=10, image=image * u.mJy)
    assert fitted.n0.std / fitted.n0.value == pytest.approx(len(flux) ** -0.5, rel=0.2)


def test_a_noise_that_is_misstated_is_measured_and_named():
    with pytest.warns(adb.DeboostWarning, match=r"noise is 1\.(1[89]|2[0-2]) times the band's"):
        fitted = fit_cells(*cells(2, noise=1.2, side=250))
    assert (abs(pulls(fitted)) < 2.5).all()


def test_a_model_of_the_wrong_shape_is_named():
    start = adb.PowerLawCounts(300 / u.mJy / u.deg**2, 3 * u.mJy, 2.5, **LIMITS)
    with pytest.warns(adb.DeboostWarning) as said:
        fit_cells(*cells(3, side=250), start)
    assert any("do not describe the map and its catalogue" in str(each.message) for each in said)


def test_clustering_adds_the_variance_of_the_field():
    start, (image, area) = TRUTH.copy(), cells(4)
    start.s0.fixed = start.slope.fixed = True
    clustering = adb.PowerLawClustering(0.02, 1 * u.arcmin, 0.2)
    plain, clustered = (
        fit_cells(image, area, start, with_image=False, clustering=each, likelihood="gaussian").n0
        for each in (None, clustering)
    )
    points = np.random.default_rng(0).random((2, 2, 10_000)) * area**0.5
    field = clustering(np.hypot(*(points[0] - points[1]))).mean()
    added = (clustered.std / clustered.value) ** 2 - (plain.std / plain.value) ** 2
    assert added == pytest.approx(float(field), rel=0.1)


def test_each_form_of_a_filtered_map_gives_one_fit(raw, tmp_path):
    filtered = adb.matched_filter(raw, BEAM)
    noise = np.nanmedian(filtered.noise)
    peaks = find_peaks(filtered.data.value, 3 * noise.value, border_width=5)["peak_value"] * u.mJy
    debooster = adb.Debooster(
        adb.Band("a", None, beam=filtered.beam, noise=noise), TRUTH, likelihood="gaussian"
    )
    FIELD.hdus(filtered.data.value).writeto(tmp_path / "filtered.fits")
    start = TRUTH.copy()
    start.s0.fixed = start.slope.fixed = True
    how = {"area": (390 * 4 * u.arcsec) ** 2, "snr_min": 4.5, "model": start}
    amplitudes = [
        adb.fit_counts(debooster, peaks, image=image, **how).n0.value
        for image in (filtered, filtered.data.to(u.Jy), tmp_path / "filtered.fits")
    ]
    np.testing.assert_allclose(amplitudes, amplitudes[0], rtol=2e-3)
    assert amplitudes[0] == pytest.approx(TRUTH.n0.value, rel=0.2)


WRONG_IMAGES = {
    "beam": lambda raw, searched: raw,
    "rms is|noise of their own": lambda raw, searched: raw.data * u.mJy,
    "noise of their own": lambda raw, searched: raw.data * np.nanstd(searched.data) / 3.2 * u.mJy,
    "rms is": lambda raw, searched: searched.data * u.Jy,
    "highest peaks": lambda raw, searched: -searched.data * u.mJy,
    "usable beams": lambda raw, searched: searched[:60, :60],
    "one for each of the bands": lambda raw, searched: [adb.read_map(raw, name=n) for n in "xy"],
}


@pytest.mark.parametrize("reason", WRONG_IMAGES)
def test_another_image_is_refused(raw, found, reason):
    with pytest.raises(ValueError, match=reason):
        fit_found(found, WRONG_IMAGES[reason](raw, found.maps[0]))


def test_an_area_that_is_not_the_images_is_refused(found):
    with pytest.raises(ValueError, match="times area"):
        fit_found(found, found.maps[0], area=found.area / 2)


@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1), st.integers(1, 2))
def test_the_variance_of_a_sum_is_read_from_one_correlated_field(seed, side):
    """Each value is a sum of side x side white ones, each of which counts so often."""
    white = np.random.default_rng(seed).standard_normal((400, 400))
    field = sum(np.roll(white, (y, x), (0, 1)) for y in range(side) for x in range(side))
    blocks = field.reshape(100, 4, 100, 4).sum(axis=(1, 3))
    assert _power_at_zero(blocks[None])[0, 0] == pytest.approx(white.size * side**4, rel=0.15)


def test_a_splines_prior_lets_it_drift_as_stated():
    spline = adb.SplineCounts([1, 10, 1e5] * u.mJy, [1e3, 10, 1e-9] / u.mJy / u.deg**2)
    spline.dnds0.fixed = True
    extra = TRUTH.copy()
    extra.n0.fixed = extra.s0.fixed = extra.slope.fixed = True
    for model in (spline, extra + spline):
        rms = np.sqrt(np.diag(np.linalg.inv(Parameters(model).precision(False, faint=5))))
        np.testing.assert_allclose(rms, np.hypot(np.log(3), [0, 2 * np.log(10)]), rtol=1e-4)
