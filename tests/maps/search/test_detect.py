"""Sources of known flux in mock FITS maps."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mock_maps import Field, brightest_near
from photutils.detection import DAOStarFinder
from scipy.special import j1

import astro_deboost as adb
from astro_deboost.maps.search import _plan, _searcher

FIELD, BEAM = Field((200, 240), 4), 16 * u.arcsec
X, Y, FLUX = np.array([50.25, 120.5, 190]), np.array([60, 140.75, 70.5]), np.array([90.0, 60, 30])
SPIRE = adb.published_counts("glenn2010_250", s_min=1 * u.mJy)


def at(field, x, y, flux):
    return *field.wcs.pixel_to_world_values(x, y), np.asarray(flux, float)


def white(field, seed=0):
    return np.random.default_rng(seed).standard_normal(field.shape)


def sky_of(image, error=None, field=FIELD, beam=BEAM, **options):
    error = None if error is None else np.broadcast_to(error, field.shape)
    return adb.read_map(field.hdus(image, error), beam=beam, **options)


def notes(found):
    return " ".join(value for key, value in found.sources.meta.items() if key.startswith("DBMAP"))


def assert_finds(found, x=X, y=Y, flux=FLUX, column="flux", noise="noise"):
    table = found.sources
    assert len(table) == len(flux)
    assert np.hypot(table["x"] - x, table["y"] - y).max() < 0.4
    assert (abs(table[column].value - flux) < 3.5 * table[noise].value + 0.005 * flux).all()


IMAGE = FIELD.observe(*at(FIELD, X, Y, FLUX), 16)


@pytest.mark.parametrize("error", [1.0, None])
def test_white_noise_is_filtered_to_the_closed_form(error):
    found = adb.detect(sky_of(IMAGE + white(FIELD) + 7, error))
    assert_finds(found)
    closed_form = 1 / np.sqrt(np.pi / (8 * np.log(2)) * 4**2)
    assert found.sources["noise"].value == pytest.approx(closed_form, rel=0.03)
    assert found.bands[0].beam.fwhm.value == pytest.approx(16 * np.sqrt(2))
    border = 6  # one FWHM of the response, in pixels
    inside = (200 - 2 * border) * (240 - 2 * border) * (4 * u.arcsec) ** 2
    assert u.isclose(found.area, inside, rtol=1e-3)
    assert (~found.maps[0].mask).sum() * 16 == pytest.approx(inside.value)
    ra, dec, _ = at(FIELD, X, Y, FLUX)
    np.testing.assert_allclose(
        [found.sources["ra"].value, found.sources["dec"].value], [ra, dec], atol=3e-4
    )


@pytest.mark.parametrize("header", [{}, {"BMAJ": 20 / 3600, "BMIN": 12 / 3600, "BPA": 30}])
def test_an_interferometers_image_is_not_filtered_again(header):
    beam = (20, 12, 30)
    noise = FIELD.noise(FIELD.beam_transform(*beam), np.random.default_rng(1))
    hdus = FIELD.hdus(FIELD.observe(*at(FIELD, X, Y, FLUX), *beam) + noise - 3, **header)
    given = None if header else adb.Beam.gaussian(20 * u.arcsec, 12 * u.arcsec, 30 * u.deg)
    found = adb.detect(adb.read_map(hdus, beam=given))
    assert_finds(found)
    assert found.bands[0].beam.fwhm.value == pytest.approx(np.sqrt(20 * 12))
    assert found.sources["noise"].value == pytest.approx(1, rel=0.05)


def test_a_restoring_beam_in_the_header_does_not_hide_white_noise():
    hdus = FIELD.hdus(IMAGE + white(FIELD), BMAJ=16 / 3600, BMIN=16 / 3600, BPA=0)
    assert "filtered for white noise" in notes(adb.detect(adb.read_map(hdus)))


def test_bright_sources_in_a_small_map_do_not_hide_white_noise():
    field, beam = Field((120, 140), 4), (24, 14, 35)
    image = field.observe(*at(field, [30, 100, 70], [40, 35, 90], FLUX), *beam) + 2 * white(field)
    sky = adb.read_map(field.hdus(image, BMAJ=24 / 3600, BMIN=14 / 3600, BPA=35))
    assert "filtered for white noise" in notes(adb.detect(sky))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(dec=st.floats(-70, 70), turn=st.floats(0, 360), is_car=st.booleans(), fwhm=st.floats(2.6, 6))
def test_a_bright_flux_is_right_anywhere_on_the_sky(dec, turn, is_car, fwhm):
    field = Field((200, 240), 60, dec, is_car, 0 if is_car else turn)
    image = field.observe(*at(field, X, Y, 100 * FLUX), 60 * fwhm) + white(field)
    found = adb.detect(sky_of(image, 1, field, 60 * fwhm * u.arcsec), 6)
    assert_finds(found, flux=100 * FLUX)


def test_noise_follows_an_uneven_depth_that_no_map_gives():
    field = Field((400, 400), 4)
    rms = np.broadcast_to(np.geomspace(1, 5, 400), field.shape)
    found = adb.detect(sky_of(rms * white(field), field=field))
    noise = found.maps[0].uncertainty.array / rms
    assert np.nanpercentile(noise, [2, 98]) == pytest.approx(1 / 3.01, rel=0.08)
    assert len(found.sources) == 0
    assert len(adb.Debooster(found.bands, adb.published_counts("geach2017"))(found.sources)) == 0


def test_errors_that_are_too_small_give_way_to_the_measured_noise():
    faint = adb.published_counts("geach2017").scaled(0.1)
    with pytest.warns(adb.DeboostWarning, match="times what its pixels"):
        found = adb.detect(sky_of(IMAGE / 30 + white(FIELD), 0.5), 7, faint)
    assert found.bands[0].noise_kind == "total"
    assert np.nanmedian(found.maps[0].uncertainty.array) == pytest.approx(1 / 3.01, rel=0.06)


@pytest.mark.filterwarnings("ignore:The counts do not describe")  # as their bright end is left out
@pytest.mark.parametrize("prior", [None, SPIRE.scaled(0.1)])
def test_rings_that_the_beam_omits_are_no_sources(prior):
    y, x = np.indices(FIELD.shape)
    phase = 2 * 1.6163 / 4 * np.hypot(x - 100.3, y - 90.1)
    image = 3000 * (2 * j1(phase) / phase) ** 2 + FIELD.observe(*at(FIELD, [150], [90], [12]), 16)
    if prior is not None:
        others = np.array(FIELD.draw(prior, np.random.default_rng(0)))
        image += FIELD.observe(*others[:, others[2] < 1], 16)
    table = adb.detect(sky_of(image + white(FIELD), 1), 5, prior).sources
    distance = np.hypot(table["x"] - 100.3, table["y"] - 90.1)
    assert (distance < 24).sum() == 1
    assert (abs(distance - 49.7) < 1).any()


def test_a_saturated_core_and_a_hot_pixel_are_flagged():
    image = np.minimum(IMAGE + FIELD.observe(*at(FIELD, [100], [40], [2000]), 16), 400)
    image[170, 40] = 200
    table = adb.detect(sky_of(image + white(FIELD), 1)).sources
    is_true = np.hypot(table["x"][:, None] - X, table["y"][:, None] - Y).min(axis=1) < 1
    assert (is_true.sum(), len(table)) >= (3, 5)
    assert (table["detect_flags"] == 2 * ~is_true).all()


def test_an_image_without_noise_takes_the_errors_that_are_given():
    found = adb.detect(sky_of(IMAGE, 1), 5, SPIRE.scaled(0.01))
    assert_finds(found)
    assert (found.sources["noise"].value > 0.3).all()


def test_a_beams_own_wings_are_no_extended_emission():
    x, y = np.meshgrid(*2 * [np.arange(-25, 26)])
    kernel = sum(
        share * 0.5 ** (4 * (x**2 + y**2) / fwhm**2) for share, fwhm in ((0.8, 4), (0.2, 12))
    )
    sources = at(FIELD, X, Y, FLUX)
    image = 0.8 * FIELD.observe(*sources, 16) + 0.2 * FIELD.observe(*sources, 48) + white(FIELD)
    found = adb.detect(sky_of(image, 1, beam=kernel))
    assert_finds(found)
    assert not found.sources["detect_flags"].any()


def test_padding_with_a_code_is_no_data():
    image = IMAGE + white(FIELD)
    image[:, :20] = -999
    with pytest.warns(adb.DeboostWarning, match="one low value"):
        assert_finds(adb.detect(sky_of(image)))


def test_many_bright_sources_are_no_red_noise():
    x, y = (each.ravel() for each in np.meshgrid(np.arange(20, 240, 40), np.arange(20, 200, 40)))
    image = FIELD.observe(*at(FIELD, x, y, np.full(30, 40)), 16) + white(FIELD)
    with pytest.warns(adb.DeboostWarning, match="counts do not describe"):
        found = adb.detect(sky_of(image), 5, SPIRE.scaled(0.01))
    assert "red noise" not in notes(found)
    assert len(found.sources) == 30


def test_a_bright_neighbours_flank_is_taken_off():
    image = FIELD.observe(*at(FIELD, [100, 111], [90, 90], [300, 40]), 16) + 0.1 * white(FIELD)
    assert_finds(adb.detect(sky_of(image, 0.1)), [100, 111], [90, 90], np.array([300, 40]))


def test_edges_holes_and_a_galaxy_do_not_spoil_the_rest():
    y, x = np.indices(FIELD.shape)
    image = IMAGE + white(FIELD) + 15 * np.exp(-(np.hypot(x - 60, y - 150) ** 2) / 300)
    image[:, :20], image[100:130, 170:200], image[141, 121] = 0, np.nan, np.nan
    with pytest.warns(adb.DeboostWarning, match="exact zeros"):
        found = adb.detect(sky_of(image))
    on_galaxy = np.hypot(found.sources["x"] - 60, found.sources["y"] - 150) < 45
    assert (found.sources["detect_flags"] & 1 == on_galaxy).all()
    assert found.sources["noise"].value == pytest.approx(1 / 3.01, rel=0.15)
    with pytest.warns(adb.DeboostWarning, match="shows to be bad"):
        table = adb.Debooster(found.bands, SPIRE.scaled(0.1))(found.sources)
    assert ((table["deboost_flags"] & adb.Flag.FINDER != 0) == on_galaxy).all()
    found.sources.remove_rows(on_galaxy)
    assert_finds(found)


def test_confusion_sharpens_the_filter_which_finds_more_and_is_calibrated():
    field, rng = Field((420, 420), 6), np.random.default_rng(2)
    sources = field.draw(SPIRE, rng)
    sky = sky_of(field.observe(*sources, 18) + 2 * white(field), 2, field, 18 * u.arcsec)
    found = adb.detect(sky, 4, SPIRE)
    assert len(found.sources) > 2 * len(adb.detect(sky, 4).sources)

    debooster = pickle.loads(pickle.dumps(adb.Debooster(found.bands, SPIRE)))
    table = debooster(found.sources)
    truth = sources[2][brightest_near(table, *sources, found.bands[0].beam.fwhm.value / np.sqrt(2))]
    low, median, high = (table[f"flux_deboosted{end}"].value for end in ("_p16", "", "_p84"))
    assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.68, abs=0.06)
    assert np.mean(truth < median) == pytest.approx(0.5, abs=0.07)
    text = debooster.explain(found.sources)
    assert "filtered for confusion" in text
    assert "as detect measured it" in text
    assert "background" not in text

    counts = adb.number_counts(debooster, table, area=found.area, bins=[20, 40] * u.mJy, snr_min=4)
    expected = np.count_nonzero((sources[2] > 20) & (sources[2] < 40)) / (420 * 6 * u.arcsec) ** 2
    assert u.isclose(counts["dnds"][0] * 20 * u.mJy, expected, rtol=0.12)


def test_two_bands_on_different_grids():
    other = Field((190, 190), 7, turn=30)
    sources = at(FIELD, X, Y, FLUX)
    second = other.observe(*sources[:2], FLUX * [0.5, 4, 0], 25) + white(other, 1)
    maps = [
        sky_of(IMAGE + white(FIELD), 1, name="a"),
        sky_of(second, 1, other, 25 * u.arcsec, name="b"),
    ]
    found, order = adb.detect(maps), [1, 0, 2]
    assert_finds(found, X[order], Y[order], FLUX[order], "flux_a", "noise_a")
    assert_finds(found, X[order], Y[order], np.array([240, 45, 0]), "flux_b", "noise_b")
    assert len(adb.detect(maps, detection_band="b").sources) == 2


@pytest.mark.parametrize("threshold", [5, 5 * u.mJy, 0.005 * u.Jy / u.beam])
def test_the_users_finder_chooses_the_positions(threshold):
    assert_finds(adb.detect(sky_of(IMAGE + white(FIELD), 1), finder=DAOStarFinder(threshold, 5.7)))


@pytest.mark.parametrize("unit", [u.MJy / u.sr, u.Jy / u.pix, u.uK])
def test_a_finders_threshold_must_be_a_flux(unit):
    with pytest.raises(u.UnitsError, match="a point source's flux"):
        adb.detect(sky_of(IMAGE + white(FIELD), 1), finder=DAOStarFinder(50 * unit, 5.7))


@pytest.mark.parametrize("is_known", [True, False])
def test_tiles_leave_no_seams(monkeypatch, is_known):
    field, rng = Field((300, 300), 4), np.random.default_rng(3)
    x, y = (
        each.ravel() + rng.integers(-4, 4, 25) / 4
        for each in np.meshgrid(*2 * [np.arange(50, 300, 50)])
    )
    image = field.observe(*at(field, x, y, rng.uniform(5, 50, 25)), 16) + white(field)
    sky = sky_of(image, 1, field, background="none") if is_known else sky_of(image, field=field)
    whole = adb.detect(sky, 6)
    monkeypatch.setattr(_plan, "_LARGEST_TILE", 100)
    monkeypatch.setattr(_searcher, "_MOST_KEPT", 0)
    tiled = adb.detect([sky], 6)
    assert tiled.area.value == pytest.approx(whole.area.value, rel=1e-4)
    assert len(tiled.sources) == len(whole.sources) == 25
    first, second = (
        found.sources[np.argsort(np.round(found.sources["x"] / 50) * 1000 + found.sources["y"])]
        for found in (whole, tiled)
    )
    np.testing.assert_allclose(
        first["flux"].value, second["flux"].value, atol=3e-4 if is_known else 0.1
    )
    np.testing.assert_allclose(first["noise"].value, second["noise"].value, rtol=0.06)
    np.testing.assert_allclose(
        tiled.maps[0][90:120, 20:250].data, whole.maps[0][90:120, 20:250].data, atol=0.1
    )
    assert tiled.bands[0].noise == "noise"


def test_a_map_without_a_wcs():
    sky = adb.read_map((IMAGE + white(FIELD)) * u.mJy, beam=BEAM, pixel_scale=4 * u.arcsec)
    found = adb.detect(sky, 8)
    assert_finds(found)
    assert "ra" not in found.sources.colnames


@pytest.mark.parametrize(
    ("maps", "options", "message"),
    [
        (IMAGE, {}, "read_map"),
        ([], {}, "read_map"),
        (sky_of(IMAGE, beam=None), {}, "does not state its beam"),
        (sky_of(IMAGE), {"threshold": 5 * u.mJy}, "in units of the noise"),
        (sky_of(IMAGE), {"threshold": 0.001}, "in units of the noise"),
        (2 * [sky_of(IMAGE)], {}, "name of its own"),
        (sky_of(IMAGE), {"detection_band": "x"}, "detection_band"),
        (sky_of(white(FIELD))[:14, :14], {}, "too small"),
        (sky_of(0 * IMAGE), {}, "no noise"),
    ],
)
def test_refusals(maps, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        adb.detect(maps, **options)
