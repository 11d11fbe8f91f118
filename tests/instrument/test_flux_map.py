import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.utils.masked import Masked
from astropy.wcs import WCS

from astro_deboost import DeboostWarning
from astro_deboost.instrument._flux_map import read_map

FWHM = 12 * u.arcsec
PIXELS = np.pi / (4 * np.log(2)) * 4**2
VALUES = np.arange(12.0).reshape(3, 4)
MASK = VALUES == 5
HOLED = np.where(MASK, np.nan, VALUES)


def header(width=3, **cards):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-width / 3600, 3 / 3600]
    return fits.Header({**wcs.to_header(), **cards})


def saved(folder):
    hdus = [fits.PrimaryHDU(header=fits.Header({"BUNIT": "JY/BEAM"})), fits.ImageHDU(HOLED)]
    fits.HDUList(hdus).writeto(folder / "map.fits.gz")
    return folder / "map.fits.gz"


@pytest.mark.parametrize(
    "make",
    [
        lambda _: HOLED * u.Jy,
        lambda _: Masked(VALUES * u.Jy / u.beam, mask=MASK),
        lambda _: np.ma.array(VALUES * u.Jy, mask=MASK),
        lambda _: NDData(VALUES.astype(int), mask=MASK, unit="Jy"),
        lambda _: NDData(HOLED, meta={"BUNIT": "Jy/Beam"}),
        lambda _: CCDData(VALUES / PIXELS, mask=MASK, unit="Jy/pix", wcs=WCS(header())),
        lambda _: fits.PrimaryHDU(HOLED.astype(">f4")[None, None], header(BUNIT="JY/BEAM")),
        lambda _: fits.ImageHDU(HOLED / PIXELS, header(SIGUNIT="Jy/pix")),
        saved,
        lambda folder: str(saved(folder)),
    ],
)
def test_every_container_gives_the_same_map(make, tmp_path):
    data = read_map(make(tmp_path), beam=FWHM).data
    assert type(data) is u.Quantity
    assert data.dtype == np.float64
    np.testing.assert_allclose(data.to_value(u.Jy), HOLED)


@pytest.mark.parametrize(
    ("kind", "value", "unit"),
    [
        (StdDevUncertainty, 2000, "mJy"),
        (VarianceUncertainty, 4, None),
        (InverseVariance, 0.25, None),
    ],
)
def test_uncertainties_become_an_rms(kind, value, unit):
    uncertainty = kind(np.full((3, 4), value), unit=unit)
    sky = read_map(CCDData(VALUES, unit="Jy", mask=MASK, uncertainty=uncertainty), beam=FWHM)
    np.testing.assert_allclose(sky.error.to_value(u.Jy), np.where(MASK, np.nan, 2))


def test_the_map_is_a_copy():
    image = VALUES * u.mJy
    assert not np.shares_memory(read_map(image, beam=FWHM).data, image)


def test_the_real_spire_map(public_data):
    path = public_data / "spire/NGC5584_SPIRE_250.fits.gz"
    sky = read_map(path, beam=24 * u.arcsec)
    assert u.isclose(sky.pixel_scale, 6 * u.arcsec)
    np.testing.assert_allclose(sky.data.to_value(u.Jy), fits.getdata(path) * PIXELS)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (VALUES, "no unit"),
        (np.ones((2, 3, 4)) * u.Jy, "one 2-D image"),
        (fits.PrimaryHDU(), "no image"),
        (fits.PrimaryHDU(VALUES, header(width=4, BUNIT="Jy")), "square"),
    ],
)
def test_refusals(image, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        read_map(image, beam=FWHM)


def test_a_pixel_scale_that_contradicts_the_wcs():
    with pytest.warns(DeboostWarning, match="WCS says 3"):
        read_map(fits.PrimaryHDU(VALUES, header()), beam=FWHM, unit="Jy", pixel_scale=FWHM / 2)
