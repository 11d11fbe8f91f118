import dataclasses
import pickle
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
import radio_beam
from astropy.convolution import Box2DKernel, Gaussian2DKernel, Tophat2DKernel
from astropy.modeling.models import Gaussian1D, Gaussian2D
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPRF, CircularGaussianPSF, ImagePSF, MoffatPSF
from scipy.special import erf, j0, j1

from astro_deboost import Beam, DeboostWarning
from astro_deboost.instrument.beams._beam import as_beam, resolve_beam

ARCSEC = u.arcsec
FWHM = 15.0
SIGMA = FWHM / np.sqrt(8 * np.log(2))
AREA = 2 * np.pi * SIGMA**2
RADIUS = np.arange(0, 60.0)
ELL = np.arange(0, 200_000, 500.0)


def bell(x, y=0.0):
    return np.exp(-0.5 * (x**2 + y**2) / SIGMA**2)


def image(size, step, dx=0.0, dy=0.0):
    axis = (np.arange(size) - (size - 1) / 2) * step
    return bell(axis - dx, axis[:, None] - dy)


def moments(beam):
    _, response, area = resolve_beam(beam).shape.samples
    return np.array([area @ response**k for k in (1, 2, 3)])


def uneven_psf():
    x, y = np.arange(-20, 21) * 2.5, np.arange(-40, 41)[:, None] * 1.25
    return ImagePSF(bell(x, y), oversampling=(4, 2))


FORMS = {
    "angle": lambda: as_beam(0.25 * u.arcmin),
    "radio_beam": lambda: as_beam(radio_beam.Beam(FWHM * ARCSEC)),
    "kernel": lambda: as_beam(Gaussian2DKernel(SIGMA / 5), 5 * ARCSEC),
    "even off-centre array": lambda: as_beam(7 * image(22, 5, 1.3, -3.1), 5 * ARCSEC),
    "fine array": lambda: as_beam(image(301, 0.3).astype(">f4"), 0.3 * ARCSEC / u.pix),
    "PSF": lambda: as_beam(CircularGaussianPSF(fwhm=3, x_0=40, flux=9), 5 * ARCSEC),
    "model": lambda: as_beam(Gaussian2D(2, 5, -7, SIGMA, SIGMA), 1 * ARCSEC),
    "ImagePSF": lambda: as_beam(ImagePSF(image(80, 1.25), oversampling=4), 5 * ARCSEC),
    "uneven ImagePSF": lambda: as_beam(uneven_psf(), 5 * ARCSEC),
    "profile": lambda: Beam.from_profile((RADIUS * ARCSEC).to(u.deg), 3 * bell(RADIUS)),
    "binned profile": lambda: Beam.from_profile((RADIUS + 0.5) * ARCSEC, bell(RADIUS + 0.5)),
    "transform": lambda: Beam.from_transform(
        ELL, 1e-8 * np.exp(-0.5 * (ELL * SIGMA * ARCSEC.to(u.rad)) ** 2)
    ),
}


@pytest.fixture(scope="module", params=FORMS)
def beam(request):
    return FORMS[request.param]()


class TestEveryFormOfOneGaussian:
    def test_sizes(self, beam):
        assert_allclose(beam.fwhm, FWHM * ARCSEC, rtol=1e-3)
        assert_allclose(beam.solid_angle, AREA * ARCSEC**2, rtol=1e-3)
        assert_allclose(beam.resolution_element, FWHM**2 * ARCSEC**2, rtol=1e-3)

    def test_samples(self, beam):
        radius, response, area = resolve_beam(beam).shape.samples
        assert_allclose(moments(beam), AREA / np.arange(1, 4), rtol=1e-3)
        assert_allclose(response, bell(radius), atol=2e-3)
        assert radius.size <= 100_000
        # Equal areas lie between equal steps in log response.
        counts, _ = np.histogram(-np.log(np.maximum(response, 1e-9)), 5, (0, 3), weights=area)
        assert_allclose(counts, 0.6 * AREA, rtol=0.06)

    def test_profile_and_its_curvature(self, beam):
        radius, response = resolve_beam(beam).shape.profile
        assert_allclose(radius, np.arange(401) * FWHM / 100, rtol=1e-3)
        assert_allclose(response, bell(radius), atol=3e-4)
        curvature = np.diff(np.append(response[1], response), 2) / radius[1] ** 2
        expected = (bell(radius) * (radius**2 / SIGMA**2 - 1))[:-1]
        assert_allclose(curvature * SIGMA**2, expected, atol=3e-3)

    def test_transfer_and_response(self, beam):
        kx, ky = np.fft.rfftfreq(32, 3), np.fft.fftfreq(32, 3)[:, None]
        expected = AREA * np.exp(-2 * (np.pi * SIGMA) ** 2 * (kx**2 + ky**2))
        assert_allclose(resolve_beam(beam).transfer(kx, ky), expected, atol=1e-3 * AREA)
        assert_allclose(
            resolve_beam(beam).transfer(kx[3], ky[:, 0]), expected[:, 3], atol=1e-3 * AREA
        )
        x, y = np.random.default_rng(0).normal(0, 15, (2, 100))
        assert_allclose(resolve_beam(beam).evaluate(x, y), bell(x, y), atol=1e-3)
        assert resolve_beam(beam).evaluate(1e5, 0) == 0

    def test_overlap(self, beam):
        assert_allclose(
            resolve_beam(beam).overlap(resolve_beam(Beam.gaussian(2 * FWHM * ARCSEC))),
            0.8 * AREA,
            rtol=1e-3,
        )
        assert_allclose(resolve_beam(beam).overlap(resolve_beam(beam)), AREA / 2, rtol=1e-3)
        in_square = AREA * erf(10 / SIGMA / 2**0.5) ** 2
        assert_allclose(
            resolve_beam(beam).overlap(resolve_beam(Beam.pixel(400 * ARCSEC**2))),
            in_square,
            rtol=1e-3,
        )

    def test_matched_then_high_pass_is_a_difference_of_gaussians(self, beam):
        matched = beam.matched()
        assert_allclose(matched.fwhm, 2**0.5 * FWHM * ARCSEC, rtol=1e-3)
        assert_allclose(moments(matched), 2 * AREA / np.arange(1, 4), rtol=1e-3)
        result = pickle.loads(pickle.dumps(matched.filtered(high_pass=4 * FWHM * ARCSEC)))
        radius, response = resolve_beam(result).shape.profile
        expected = (bell(radius / 2**0.5) - bell(radius / 18**0.5) / 9) * 9 / 8
        assert_allclose(response, expected, atol=1e-3)
        square = (9 / 8) ** 2 * (1 - 2 * 1.8 / 9 + 9 / 81)
        assert_allclose(moments(result)[:2], [0, square * AREA], atol=1e-3 * AREA)
        assert result.solid_angle == 0


def test_gaussians_need_no_scipy():
    code = (
        "import sys, astropy.units as u; from astro_deboost.instrument.beams._beam import Beam;"
        "before = set(sys.modules); b = Beam.gaussian(9 * u.arcsec).matched();"
        "r = b._resolved; r.response, r.profile, r.transfer(0, 0), r.overlap(r);"
        "sys.exit(any(name.startswith('scipy.') for name in set(sys.modules) - before))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_pixel():
    pixel = Beam.pixel(1 * u.arcmin**2)
    _, response, area = resolve_beam(pixel).shape.samples
    assert_allclose([*response, area.sum()], [1] * len(area) + [3600])
    assert_allclose(pixel.fwhm, 1 * u.arcmin)
    assert_allclose(pixel.resolution_element, 1 * u.arcmin**2)
    assert_allclose(resolve_beam(pixel).overlap(resolve_beam(Beam.pixel(100 * ARCSEC**2))), 100)
    assert_allclose(resolve_beam(pixel).transfer([0, 1 / 60], 0), [3600, 0], atol=1e-9)
    assert_array_equal(resolve_beam(pixel).evaluate([29, 31], -29), [1, 0])
    assert resolve_beam(pixel.matched()).is_pixel


def test_ellipse_agrees_with_radio_beam_and_its_kernel():
    radio = radio_beam.Beam(24 * ARCSEC, 10 * ARCSEC, 30 * u.deg)
    kernel = radio.as_kernel(2 * ARCSEC).array
    axis = 2.0 * (np.arange(len(kernel)) - len(kernel) // 2)
    analytic, gridded = as_beam(radio), Beam.from_kernel(kernel, 2 * ARCSEC)
    assert_allclose(
        resolve_beam(analytic).evaluate(axis, axis[:, None]), kernel / kernel.max(), atol=1e-6
    )
    k = np.linspace(-0.05, 0.05, 9)
    assert_allclose(
        resolve_beam(gridded).transfer(k, k[:, None]),
        resolve_beam(analytic).transfer(k, k[:, None]),
        atol=0.1,
    )
    crossed = Beam.gaussian(24 * ARCSEC, 10 * ARCSEC, 100 * u.deg)
    assert_allclose(
        resolve_beam(gridded).overlap(resolve_beam(crossed)),
        resolve_beam(analytic).overlap(resolve_beam(crossed)),
        rtol=1e-3,
    )
    for each in (analytic, gridded):
        assert_allclose(each.fwhm, 240**0.5 * ARCSEC, rtol=1e-3)
        assert_allclose(
            resolve_beam(each).shape.profile[1], 2 ** (-4 * np.linspace(0, 4, 401) ** 2), atol=1e-3
        )
        radius, response, area = resolve_beam(each).shape.samples
        spread = (24**2 + 10**2) / (8 * np.log(2))
        assert_allclose(np.average(radius**2, weights=area * response), spread, rtol=5e-3)


def test_prf_includes_the_pixel():
    result = Beam.from_kernel(CircularGaussianPRF(fwhm=3), 5 * ARCSEC)
    share_of_central_pixel = erf(2.5 / SIGMA / 2**0.5) ** 2
    assert_allclose(result.solid_angle.value, 25 / share_of_central_pixel, rtol=1e-3)


@pytest.mark.parametrize(("kernel", "pixels"), [(Tophat2DKernel(5), 81), (Box2DKernel(3), 9)])
def test_top_hat_does_not_overshoot(kernel, pixels):
    result = Beam.from_kernel(kernel, 1 * ARCSEC)
    assert_allclose([result.solid_angle.value, moments(result)[0]], pixels, rtol=1e-3)
    assert_allclose(resolve_beam(result).evaluate(0, 0), 1)


def test_moffat_keeps_its_wings():
    radius = np.append(0, np.geomspace(0.5, 5000, 200))
    expected = np.pi * 100 / (2.5 * np.arange(1, 4) - 1)
    for result in (
        Beam.from_kernel(MoffatPSF(alpha=5, beta=2.5), 2 * ARCSEC),
        Beam.from_profile(radius * ARCSEC, (1 + radius**2 / 100) ** -2.5),
    ):
        assert_allclose(moments(result), expected, rtol=1e-3)
        assert_allclose(resolve_beam(result).transfer(0, 0), expected[0], rtol=1e-3)
        r, response = resolve_beam(result).shape.profile
        assert_allclose(2 * (1 - response[1]) / r[1] ** 2, 2 * 2.5 / 100, rtol=0.01)


def test_airy_pattern_from_its_transform():
    x = np.linspace(0, 1, 2000)
    result = Beam.from_transform(2e4 * x, np.arccos(x) - x * np.sqrt(1 - x**2))
    radius = np.linspace(1, 600, 300)
    phase = 1e4 * radius * ARCSEC.to(u.rad)
    assert_allclose(
        resolve_beam(result).evaluate(radius, 0), (2 * j1(phase) / phase) ** 2, atol=1e-4
    )
    assert_allclose(moments(result)[0], 4 * np.pi / (1e4 * ARCSEC.to(u.rad)) ** 2, rtol=1e-3)


def test_lopsided_beam_keeps_its_orientation():
    kernel = image(61, 2) + 0.2 * image(61, 2, 36, -20)
    result = Beam.from_kernel(kernel, 2 * ARCSEC)
    assert_allclose(resolve_beam(result).evaluate([36, -36], [-20, 20]), [0.2, 0], atol=1e-4)
    expected = resolve_beam(Beam.gaussian(FWHM * ARCSEC)).transfer(0.01, 0.02) * (
        1 + 0.2 * np.exp(-2j * np.pi * (0.36 - 0.4))
    )
    assert_allclose(resolve_beam(result).transfer(0.01, 0.02), expected, rtol=1e-3)
    assert_allclose(
        resolve_beam(result.matched()).evaluate([36, -36], [-20, 20]), 0.2 / 1.04, rtol=0.02
    )


class TestFilters:
    gaussian = Beam.gaussian(FWHM * ARCSEC)

    def test_kernel_is_a_convolution(self):
        chop = np.zeros((3, 9))
        chop[1, 4], chop[2, 8] = 1, -0.5
        result = pickle.loads(
            pickle.dumps(self.gaussian.filtered(kernel=chop, pixel_scale=15 * ARCSEC))
        )
        x, y = np.arange(-80, 80, 3.0), np.arange(-50, 50, 3.0)[:, None]
        assert_allclose(
            resolve_beam(result).evaluate(x, y), bell(x, y) - bell(x - 60, y - 15) / 2, atol=1e-3
        )
        assert_allclose(moments(result), AREA * np.array([0.5, 1.25 / 2, 0.875 / 3]), rtol=1e-3)

    def test_transfer_function_against_direct_integration(self):
        def gain(ell):
            return 1 / (1 + (5000 / ell) ** 3)

        ell = np.arange(5, 200_000, 10.0)
        k = ell * ARCSEC.to(u.rad)
        expected = j0(RADIUS[:, None] * k) @ (k * gain(ell) * np.exp(-0.5 * (k * SIGMA) ** 2))
        table = np.append(0, ell[:9000]), np.append(0, gain(ell[:9000]))
        for transfer in (gain, table):
            result = pickle.loads(pickle.dumps(self.gaussian.filtered(transfer=transfer)))
            assert_allclose(
                resolve_beam(result).evaluate(RADIUS, 0), expected / expected[0], atol=1e-4
            )

    @pytest.mark.parametrize("minor", [15, 10])
    def test_very_wide_high_pass_still_sums_to_zero(self, minor):
        plain = Beam.gaussian(FWHM * ARCSEC, minor * ARCSEC)
        result = plain.filtered(high_pass=2 * u.deg)
        assert_allclose(moments(result), moments(plain) * [0, 1, 1], atol=1e-3 * AREA / 3)

    def test_marks_are_kept(self):
        plain = Beam.gaussian(FWHM * ARCSEC, resolution_element=1 * u.arcmin**2)
        result = plain.matched().filtered(high_pass=1 * u.arcmin).sampled(2 * ARCSEC)
        assert (resolve_beam(result).is_filtered, resolve_beam(plain).is_filtered) == (True, False)
        assert resolve_beam(result).map_pixel == 2
        assert resolve_beam(Beam.from_kernel(image(31, 3), 3 * ARCSEC)).map_pixel is None
        assert_allclose(result.resolution_element, 1 * u.arcmin**2)
        assert "matched, high-pass 60 arcsec" in repr(result)


@given(
    major=st.floats(1e-3, 1e4),
    ratio=st.floats(0.2, 1),
    angle=st.floats(-360, 360),
)
def test_matching_doubles_any_gaussian(major, ratio, angle):
    beam = Beam.gaussian(major * ARCSEC, ratio * major * ARCSEC, angle * u.deg)
    area = np.pi * major**2 * ratio / (4 * np.log(2))
    assert_allclose(moments(beam.matched()), 2 * area / np.arange(1, 4), rtol=1e-3)
    assert_allclose(resolve_beam(beam).overlap(resolve_beam(beam.matched())), 2 * area / 3)


@given(pixels=st.floats(3, 8), dx=st.floats(-1, 1), dy=st.floats(-1, 1), size=st.integers(34, 37))
def test_sampling_and_centring_do_not_matter(pixels, dx, dy, size):
    step = FWHM / pixels
    result = Beam.from_kernel(image(size, step, dx * step, dy * step), step * ARCSEC)
    assert_allclose(result.solid_angle.value, AREA, rtol=1e-3)
    assert_allclose(resolve_beam(result).evaluate([-7.5, 7.5, 0], [0, 0, 7.5]), 0.5, atol=2e-3)


def test_neither_beam_nor_input_changes():
    kernel = 5 * image(31, 3)
    beam = Beam.from_kernel(kernel, 3 * ARCSEC)
    assert_array_equal(kernel, 5 * image(31, 3))
    kernel[:] = 0
    assert_allclose(resolve_beam(beam).transfer(0, 0), AREA, rtol=1e-3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        beam.fwhm = 3 * ARCSEC
    with pytest.raises(ValueError, match="read-only"):
        resolve_beam(beam).shape.samples[1][0] = 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: Beam.from_kernel(image(9, 3), 3 * ARCSEC),
        lambda: Beam.from_profile(RADIUS[:14] * ARCSEC, bell(RADIUS[:14])),
        lambda: Beam.from_transform(RADIUS[:14] * 1000, bell(RADIUS[:14])),
    ],
)
def test_truncated_beam_warns(make):
    with pytest.warns(DeboostWarning, match="ends at"):
        make()


GOOD = Beam.gaussian(FWHM * ARCSEC)
HOLED = np.ma.masked_greater(image(31, 3), 0.99)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Beam(15 * ARCSEC), TypeError, "Beam.gaussian"),
        (lambda: Beam.gaussian(15), u.UnitsError, "must be an angle"),
        (lambda: Beam.gaussian(-1 * ARCSEC), ValueError, "positive"),
        (lambda: Beam.gaussian([1, 2] * ARCSEC), ValueError, "one positive"),
        (lambda: Beam.gaussian(1 * ARCSEC, 2 * ARCSEC), ValueError, "major axis first"),
        (lambda: Beam.gaussian(2 * ARCSEC, 1 * ARCSEC, 30), u.UnitsError, "position_angle"),
        (lambda: Beam.pixel(1 * u.arcmin), u.UnitsError, "solid angle"),
        (lambda: as_beam(1 * u.arcmin**2), u.UnitsError, "Beam.pixel"),
        (lambda: as_beam(15.0), TypeError, "with its unit"),
        (lambda: as_beam("beam.fits"), TypeError, "Beam.read"),
        (lambda: as_beam(Gaussian2DKernel(2)), TypeError, "pixel_scale"),
        (lambda: as_beam(Gaussian1D(), 1 * ARCSEC), TypeError, "x and y"),
        (lambda: as_beam(HOLED, 1 * ARCSEC), ValueError, "masked"),
        (lambda: as_beam(HOLED.filled(np.nan), 1 * ARCSEC), ValueError, "NaN"),
        (lambda: as_beam(-image(31, 3), 1 * ARCSEC), ValueError, "no positive"),
        (lambda: as_beam(np.pad([[1.0]], 3), 1 * ARCSEC), ValueError, "Beam.pixel"),
        (lambda: Beam.from_kernel(bell(RADIUS), 1 * ARCSEC), ValueError, "from_profile"),
        (lambda: Beam.from_profile(RADIUS, bell(RADIUS)), u.UnitsError, "radius"),
        (lambda: Beam.from_profile(RADIUS * ARCSEC, -(RADIUS**2)), ValueError, "positive"),
        (lambda: Beam.from_profile(RADIUS * ARCSEC, bell(RADIUS - 9)), ValueError, "highest"),
        (lambda: Beam.from_profile(RADIUS * ARCSEC, bell(RADIUS / 99)), ValueError, "never falls"),
        (lambda: Beam.from_profile(RADIUS * ARCSEC, bell(RADIUS * 20)), ValueError, "resolve"),
        (lambda: Beam.from_profile(RADIUS * ARCSEC, [1, 0]), ValueError, "one length"),
        (lambda: Beam.from_profile((RADIUS // 2) * ARCSEC, RADIUS), ValueError, "different"),
        (lambda: Beam.from_transform(ELL, 0 * ELL), ValueError, "zero everywhere"),
        (lambda: Beam.from_transform(ELL * ARCSEC, ELL), u.UnitsError, "multipole"),
        (lambda: GOOD.filtered(), TypeError, "Give a filter"),
        (lambda: GOOD.filtered(kernel=np.ones((3, 3))), TypeError, "together"),
        (lambda: GOOD.filtered(transfer=0.5), TypeError, "function of multipole"),
        (lambda: GOOD.filtered(transfer=lambda ell: -1), ValueError, "positive"),
        (lambda: Beam.pixel(1 * u.sr).filtered(high_pass=1 * u.deg), ValueError, "cannot be"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()
