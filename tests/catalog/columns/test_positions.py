import dataclasses
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS
from images import extension, hdu_list, header, plate_carree
from numpy.testing import assert_allclose

from astro_deboost import Band, Flag
from astro_deboost.catalog._band_reading import read_band
from astro_deboost.catalog._index import TableIndex
from astro_deboost.instrument._band import resolve_bands

RMS = 1 + np.arange(2000.0).reshape(40, 50)
CARDS = header(BUNIT="mJy/beam", CRVAL2=-0.5)
X, Y = np.array([3, 44, 70]), np.array([30, 2, 5])  # the last is off the map
SKY = WCS(CARDS).pixel_to_world(X, Y)
EXPECTED = [RMS[30, 3], RMS[2, 44], np.nan]


def band(noise=None, **options):
    noise = fits.PrimaryHDU(RMS, CARDS) if noise is None else noise
    return Band("a", None, beam=12 * u.arcsec, noise=noise, **options)


def read(columns, given=None, unit=u.mJy):
    table = QTable({"flux": [7, 8, 9] * unit} | columns)
    return read_band(TableIndex(table), *resolve_bands(given or band()), True)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": X, "y": Y},
        {"RA": SKY.ra.deg, "DEC": SKY.dec.deg},
        {"place": SKY.galactic, "x": X + 9, "y": Y - 1},
        {"sky_centroid.ra": SKY.ra.deg, "sky_centroid.dec": SKY.dec.deg},
        {"GLON": SKY.galactic.l, "GLAT": SKY.galactic.b},
        {"RAJ2000": SKY.ra.to_string("hour", sep=" "), "DEJ2000": SKY.dec.to_string(sep=":")},
    ],
)
def test_positions_in_each_form(columns):
    reading = read(columns)
    assert_allclose(reading.noise, EXPECTED)
    assert reading.flags.tolist() == [0, 0, Flag.OFF_MAP]


def test_a_bad_position_spoils_only_its_row():
    reading = read({"ra": [SKY.ra.deg[0], np.nan, 150], "dec": [SKY.dec.deg[0], 0, -99]})
    assert_allclose(reading.noise, [EXPECTED[0], np.nan, np.nan])
    reading = read({"ra": [str(SKY.ra.deg[0]), "149,98", "?"], "dec": SKY.dec.deg})
    assert_allclose(reading.noise, [EXPECTED[0], np.nan, np.nan])


def test_a_copy_of_a_band_keeps_the_maps_wcs():
    for each in (dataclasses.replace(band(), flux="flux"), pickle.loads(pickle.dumps(band()))):
        assert_allclose(read({"sky": SKY}, each).noise, EXPECTED)
    assert getattr(band().noise[1:], "wcs", None) is None


def test_a_wcs_that_holds_no_source_is_doubted():
    reading = read({"x": X, "y": Y, "ra": SKY.ra.deg + 9, "dec": SKY.dec.deg})
    assert_allclose(reading.noise, EXPECTED)
    assert "holds none of the sources" in reading.notes.doubts[0]


def test_a_coarser_noise_map_does_not_set_the_images_pixels():
    columns = {"x": 3 * X, "y": 3 * Y, "sky": SKY}
    with pytest.raises(ValueError, match=r"about 1 arcsec.*Give pixel_scale"):
        read(columns, unit=u.mJy / u.pix)
    reading = read(columns, band(pixel_scale=1 * u.arcsec), u.mJy / u.pix)
    assert reading.flux[0] == pytest.approx(7 * np.pi / (4 * np.log(2)) * 12**2)
    assert_allclose(reading.noise, EXPECTED)


def test_a_bands_noise_is_the_files_own():
    assert_allclose(band(hdu_list(extension("VAR", 4.0))).noise, 2 * u.mJy)
    with pytest.raises(u.UnitsError, match="no unit to give it a scale"):
        band(hdu_list(extension("WEIGHT", 4.0)))


def test_depth_is_counted_by_area():
    cards = plate_carree((60, 50), 30, pixel=3600, BUNIT="mJy")
    rms = np.repeat([1.0, 2.0], 1500).reshape(60, 50)
    levels = resolve_bands(band(fits.PrimaryHDU(rms, cards)))[0].noise.usable()
    assert np.mean(levels == 1) == pytest.approx(0.5 / np.sin(np.radians(60)), abs=1e-3)
