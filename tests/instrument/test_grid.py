import astropy.units as u
import numpy as np
import pytest
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from images import header, plate_carree
from numpy.testing import assert_allclose

from astro_deboost import DeboostWarning
from astro_deboost.instrument._grid import Grid

SHAPE = (40, 50)


@given(
    dec=st.floats(-90, 90),
    turn=st.floats(0, 360),
    width=st.sampled_from([-5, -3, 3]),
    projection=st.sampled_from(["TAN", "SIN", "ZEA"]),
)
def test_the_jacobian_is_the_offset_on_the_sky(dec, turn, width, projection):
    cards = header(projection=projection, CRVAL2=0.999 * dec, CROTA2=turn, CDELT1=width / 3600)
    grid = Grid.of(SHAPE, WCS(cards))
    east, north = grid.to_sky(7, 31).spherical_offsets_to(grid.to_sky(9, 30))
    assert_allclose(grid.jacobian(7, 31) @ [2, -1], [-east.arcsec, north.arcsec], atol=1e-3)
    assert grid.pixel == pytest.approx(np.sqrt(3 * abs(width)))
    assert_allclose(grid.to_pixels(grid.to_sky(7, 31)), (7, 31), atol=1e-3)


def test_ecliptic_angles_are_not_taken_for_equatorial_ones():
    cards = header(CTYPE1="ELON-TAN", CTYPE2="ELAT-TAN", CRVAL1=90.0, CRVAL2=0.0)
    grid = Grid.of(SHAPE, WCS(cards))
    solstice = grid.to_sky(*grid.centre).icrs
    assert_allclose([solstice.ra.deg, solstice.dec.deg], [90, 23.4393], atol=1e-3)
    assert_allclose(grid.to_pixels(solstice), grid.centre, atol=1e-4)


def test_without_a_wcs():
    grid = Grid.of(SHAPE, None, 2 * u.arcsec)
    assert_allclose(grid.jacobian([1, 2, 3], 0), [2 * np.eye(2)] * 3)
    assert grid.pixel_areas() == 4
    with pytest.raises(ValueError, match="no WCS"):
        grid.to_sky(0, 0)


def test_plate_carree_narrows_with_the_cosine():
    grid = Grid.of(SHAPE, WCS(plate_carree(SHAPE, -50, pixel=600)), 600 * u.arcsec)
    cosine = np.cos(grid.to_sky(0, np.arange(40)).dec.rad)
    assert_allclose(grid.pixel_areas(), 600**2 * cosine[:, None], rtol=1e-5)
    assert grid.pixel == pytest.approx(600 * np.cos(np.radians(50)) ** 0.5)


def test_areas_in_wide_projections():
    grid = Grid.of(SHAPE, WCS(header(pixel=3600)))
    radius = grid.to_sky(*np.indices(SHAPE)[::-1]).separation(grid.to_sky(*grid.centre))
    assert_allclose(grid.pixel_areas(), 3600**2 * np.cos(radius).value ** 3, rtol=1e-3)
    whole = Grid.of((90, 180), WCS(header((90, 180), 7200, "AIT", CRVAL2=0.0)))
    assert np.nansum(whole.pixel_areas()) / 3600**2 == pytest.approx(41253, rel=0.03)


def test_a_pixel_scale_that_contradicts_the_wcs():
    with pytest.warns(DeboostWarning, match="WCS says 3"):
        grid = Grid.of(SHAPE, WCS(header()), 6 * u.arcsec)
    part = grid.cut(slice(5, 20), slice(0, 9))
    assert_allclose([grid.pixel, part.pixel, part.pixel_areas()], [6, 6, 36], rtol=1e-6)


def test_resampling_through_the_wcs():
    def slope(grid):
        sky = grid.to_sky(*np.indices(grid.shape)[::-1]).icrs
        return 100 * (sky.dec.deg - 30) + 50 * (sky.ra.deg - 150)

    grid = Grid.of(SHAPE, WCS(header()))
    middle = grid.to_sky(*grid.centre).galactic
    cards = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CRVAL1": middle.l.deg}
    other = Grid.of((30, 30), WCS(header((30, 30), 10, CRVAL2=middle.b.deg, **cards)))
    assert_allclose(grid.resample(slope(other), other, "noise"), slope(grid), atol=1e-4)

    shifted = Grid.of(SHAPE, WCS(header(CRPIX1=15.5)))
    values = grid.resample(slope(shifted), shifted, "noise")
    assert np.isnan(values[:, :10]).all()
    assert_allclose(values[:, 10:], slope(grid)[:, 10:], atol=1e-6)
    with pytest.raises(ValueError, match="does not overlap"):
        grid.resample(values, Grid.of(SHAPE, WCS(header(CRVAL1=10.0))), "noise")
