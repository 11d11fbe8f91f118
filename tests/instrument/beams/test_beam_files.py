import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from numpy.testing import assert_allclose

from astro_deboost import Beam
from astro_deboost.instrument.beams._beam import resolve_beam

RADIUS = np.arange(0, 40.0)
RESPONSE = 2 ** (-4 * (RADIUS / 15) ** 2)
KERNEL = 2 ** (-4 * np.sum((np.indices((31, 31)) - 15) ** 2, axis=0) / 25)
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}


def write_kernel(folder, cards):
    path = folder / "beam.fits"
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(KERNEL[None], fits.Header(cards))]).writeto(path)
    return path


@pytest.mark.parametrize(
    "cards",
    [
        SKY | {"CDELT1": -3 / 3600, "CDELT2": 3 / 3600},
        SKY | {"CD1_1": 1.8 / 3600, "CD1_2": 2.4 / 3600, "CD2_1": -2.4 / 3600, "CD2_2": 1.8 / 3600},
        {"CDELT1": 3, "CDELT2": 3, "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
    ],
)
def test_kernel_takes_its_scale_from_the_header(tmp_path, cards):
    assert_allclose(Beam.read(write_kernel(tmp_path, cards)).fwhm, 15 * u.arcsec, rtol=1e-3)


@pytest.mark.parametrize("cards", [{}, SKY, {"CDELT1": 3, "CDELT2": 3}])
def test_kernel_scale_is_never_guessed(tmp_path, cards):
    path = write_kernel(tmp_path, cards)
    with pytest.raises(ValueError, match="give pixel_scale"):
        Beam.read(path)
    assert_allclose(Beam.read(path, pixel_scale=1 * u.arcsec).fwhm, 5 * u.arcsec, rtol=1e-3)


def test_bad_kernel_files(tmp_path):
    path = write_kernel(tmp_path, SKY | {"CDELT1": 1e-3, "CDELT2": 2e-3})
    with pytest.raises(ValueError, match="no extension 'PSF'"):
        Beam.read(path, hdu="PSF")
    with pytest.raises(ValueError, match="no image"):
        Beam.read(path, hdu=0)


def test_profile_needs_its_kind_and_unit(tmp_path):
    path = tmp_path / "beam.txt"
    np.savetxt(path, np.column_stack([RADIUS, RESPONSE]))
    assert_allclose(Beam.read(path, "profile", radius_unit="arcmin").fwhm, 15 * u.arcmin, rtol=1e-3)
    with pytest.raises(OSError, match="kind='profile'"):
        Beam.read(path)
    with pytest.raises(u.UnitsError, match="radius_unit"):
        Beam.read(path, "profile")


def test_profile_among_other_columns(tmp_path):
    path = tmp_path / "beam.ecsv"
    QTable({"error": 0 * RADIUS, "r": RADIUS * u.arcsec, "B": RESPONSE}).write(path)
    assert_allclose(Beam.read(path, "profile", columns=(1, "b")).fwhm, 15 * u.arcsec, rtol=1e-3)
    with pytest.raises(ValueError, match="say which two"):
        Beam.read(path, "profile")
    with pytest.raises(ValueError, match="no column 3"):
        Beam.read(path, "profile", columns=(1, 3))
    with pytest.raises(u.UnitsError, match="radii in arcsec"):
        Beam.read(path, "profile", columns=(1, 2), radius_unit="deg")


def test_swapped_columns_are_not_misread(tmp_path):
    path = tmp_path / "beam.txt"
    np.savetxt(path, np.column_stack([RESPONSE, RADIUS]))
    with pytest.raises(ValueError, match="does not rise"):
        Beam.read(path, "profile", radius_unit="arcsec")
    beam = Beam.read(path, "profile", radius_unit="arcsec", columns=(1, 0))
    assert_allclose(beam.fwhm, 15 * u.arcsec, rtol=1e-3)


def test_missing_value_is_named(tmp_path):
    path = tmp_path / "beam.csv"
    path.write_text("r,b\n0,1\n1,0.8\n2,\n3,0.1\n4,0\n")
    with pytest.raises(ValueError, match="Value 3 of response"):
        Beam.read(path, "profile", radius_unit="arcsec")


def test_spire_kernel(public_data):
    path = public_data / "spire" / "SPIRE_250_Small.fits.gz"
    beam, kernel = Beam.read(path), fits.getdata(path)
    _, response, area = resolve_beam(beam).shape.samples
    for power in (1, 2, 3):
        assert_allclose(area @ response**power, np.sum((kernel / kernel.max()) ** power), rtol=0.01)
    assert_allclose(beam.fwhm, 18.1 * u.arcsec, rtol=0.01)
    # The kernel's top is noisy, yet its curvature is within a tenth of a Gaussian's.
    radius, profile = resolve_beam(beam).shape.profile
    assert_allclose(2 * (1 - profile[1]) / radius[1] ** 2, 8 * np.log(2) / 18.1**2, rtol=0.1)
    assert_allclose(beam.matched().solid_angle.value, kernel.sum() ** 2 / np.sum(kernel**2), 1e-3)


def test_act_profile_and_transform(public_data):
    path = public_data / "beams" / "profile_AR1_2009_pixwin_130224.txt"
    profile = Beam.read(path, "profile", radius_unit=u.deg)
    radius, response = np.loadtxt(path).T
    area = np.trapezoid(2 * np.pi * radius * response, radius) * u.deg**2
    assert_allclose(profile.solid_angle, area, rtol=1e-3)

    path = public_data / "beams" / "coadd_pa5_f150_night_beam_tform_jitter_mono.txt"
    transform = Beam.read(path, "transform")
    assert_allclose(transform.solid_angle, 215.75e-9 * u.sr, rtol=2e-3)  # from the file's header


@pytest.mark.parametrize(
    "matrix", [[[2, 0], [0, 2]], [[0, 2], [2, 0]], [[-1.6, 1.2], [1.2, 1.6]], [[-1.5, 0], [0, 2]]]
)
def test_a_kernel_is_turned_to_have_north_up(tmp_path, matrix):
    truth = resolve_beam(Beam.gaussian(20 * u.arcsec, 10 * u.arcsec, 30 * u.deg))
    east, north = np.tensordot(matrix, np.indices((61, 71))[::-1] - 30, 1)
    cards = {f"CD{i + 1}_{j + 1}": value / 3600 for (i, j), value in np.ndenumerate(matrix)}
    fits.writeto(tmp_path / "psf.fits", truth.evaluate(-east, north), fits.Header(SKY | cards))
    beam = resolve_beam(Beam.read(tmp_path / "psf.fits"))
    assert_allclose(beam.evaluate(east, north), truth.evaluate(east, north), atol=2e-3)


def test_an_image_of_the_sky_is_no_kernel(tmp_path):
    cards = SKY | {"CDELT1": -3 / 3600, "CDELT2": 3 / 3600, "BUNIT": "Jy/beam"}
    beam = {"BMAJ": 8 / 3600, "BMIN": 8 / 3600}
    for name, values, more in [
        ("psf", KERNEL, beam),
        ("galaxy", 0.02 * KERNEL, beam),
        ("field", 0.02 * np.tile(KERNEL, (2, 2)), {}),
    ]:
        fits.writeto(tmp_path / name, values, fits.Header(cards | more))
    assert_allclose(Beam.read(tmp_path / "psf").fwhm, 15 * u.arcsec, rtol=1e-3)
    assert_allclose(Beam.read(tmp_path / "galaxy").fwhm, 8 * u.arcsec)
    assert_allclose(Beam.read(tmp_path / "galaxy", "kernel").fwhm, 15 * u.arcsec, rtol=1e-3)
    with pytest.raises(ValueError, match="image of the sky"):
        Beam.read(tmp_path / "field")
