import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from images import extension, hdu_list, header, noise, saved
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from astro_deboost import read_map
from astro_deboost.maps._sky_map import resolve_map

SHAPE = (121, 121)
RADIUS = np.hypot(*(np.indices(SHAPE) - 60))
GAIN = 0.5 ** ((RADIUS / 40) ** 2)
KEPT = np.where(GAIN >= 0.2, 1, np.nan)
# Noise of rms 1 that is correlated like a beam, and a bright galaxy at the centre.
APPARENT = 7.09 * gaussian_filter(noise(SHAPE), 2, mode="wrap") + 50 * np.exp(-(RADIUS**2) / 50)


@pytest.mark.parametrize("image", [APPARENT, APPARENT / GAIN])
@pytest.mark.parametrize("rms", [1.0, np.ones(SHAPE), 1 / GAIN])
def test_the_correction_is_made_once(image, rms):
    sky = resolve_map(read_map(hdu_list(image=image), primary_beam=GAIN, noise=rms * u.mJy))
    assert_allclose(sky.flux, KEPT * APPARENT / GAIN)
    assert_allclose(sky.error, KEPT / GAIN)
    assert_allclose(sky.gain, KEPT * GAIN)


def test_a_gain_in_the_file_or_on_another_grid():
    coarse = fits.PrimaryHDU(GAIN[::2, ::2], header((61, 61), 6))
    for sky in (
        read_map(hdu_list(extension("PB", GAIN), image=APPARENT)),
        read_map(hdu_list(image=APPARENT), primary_beam=coarse),
    ):
        assert_allclose(resolve_map(sky).depth[RADIUS < 55], 1 / GAIN[RADIUS < 55], rtol=2e-3)
    with pytest.raises(ValueError, match="already"):
        read_map(sky, primary_beam=GAIN)


def test_where_the_noise_cannot_tell(tmp_path):
    hdus, shallow = hdu_list(image=APPARENT), GAIN**0.05
    with pytest.raises(ValueError, match=r"Neither the noise.*'uncorrected'"):
        read_map(hdus, primary_beam=shallow)
    assert_allclose(read_map(hdus, primary_beam=(shallow, "uncorrected")).data, APPARENT / shallow)
    path = saved(hdus, tmp_path / "field.image.pbcor.fits")
    assert_allclose(read_map(path, primary_beam=shallow).data, APPARENT)
    with pytest.raises(ValueError, match="does not rise outwards"):
        read_map(path, primary_beam=GAIN)


@pytest.mark.parametrize(
    ("gain", "message"), [(100 * GAIN, "highest value is 100"), ((GAIN, "yes"), "must be one of")]
)
def test_refusals(gain, message):
    with pytest.raises(ValueError, match=message):
        read_map(hdu_list(image=APPARENT), primary_beam=gain)
