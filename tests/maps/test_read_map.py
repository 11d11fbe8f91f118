import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    Cutout2D,
    InverseVariance,
    NDData,
    NDDataRef,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from images import BEAM_AREA, FWHM, PIXEL, extension, hdu_list, header, noise, plate_carree, saved
from numpy.testing import assert_allclose, assert_array_equal
from photutils.background import Background2D

from astro_deboost import Beam, DeboostWarning, SkyMap, read_map
from astro_deboost.maps._sky_map import resolve_map

BEAM = FWHM * u.arcsec
VALUES = np.arange(12.0).reshape(3, 4)
MASK = VALUES == 5
HOLED = np.where(MASK, np.nan, VALUES)
# The mJy per beam in one of each unit; for kelvin, 2 k / wavelength**2 at 100 GHz.
UNITS = {
    "JY/BEAM": 1000,
    "uJy beam-1": 1e-3,
    "mJy/pixel": BEAM_AREA / PIXEL**2,
    "mJy/arcsec**2": BEAM_AREA,
    "MJy/sr": 1e9 * BEAM_AREA / 206264.806**2,
    "mK_RJ": 2 * 1.380649e-23 / 2.99792458e-3**2 * 1e26 * BEAM_AREA / 206264.806**2,
}
FORMS = {"ERROR": 1, "RMS": 1, "VARIANCE": 2, "IVAR": -2, "WEIGHT": -2}


def resolved(source, **options):
    return resolve_map(read_map(source, **options))


def cards_for(order):
    sky = header()
    axes = {
        "x": {key: sky[f"{key}1"] for key in ("CTYPE", "CRVAL", "CRPIX", "CDELT")},
        "y": {key: sky[f"{key}2"] for key in ("CTYPE", "CRVAL", "CRPIX", "CDELT")},
        "f": {"CTYPE": "FREQ", "CRVAL": 1e11, "CRPIX": 1.0, "CDELT": 0.0},
        "s": {"CTYPE": "STOKES", "CRVAL": 1.0, "CRPIX": 1.0, "CDELT": 1.0},
    }
    cards = {f"{k}{n}": v for n, axis in enumerate(order, 1) for k, v in axes[axis].items()}
    return fits.Header(cards | {"BMAJ": FWHM / 3600, "BMIN": FWHM / 3600})


@settings(max_examples=80)
@given(
    unit=st.sampled_from(list(UNITS)),
    form=st.sampled_from(list(FORMS)),
    order=st.permutations("xyfs"),
    container=st.sampled_from(["hdus", "file", "zipped", "tiles", "apart", "hdu", "nddata"]),
    is_in_primary=st.booleans(),
)
def test_one_sky_however_it_is_stored(
    tmp_path_factory, unit, form, order, container, is_in_primary
):
    rms = 1 + np.arange(2000).reshape(40, 50) / 1000
    flux = rms * noise()
    flux[3, 7] = np.nan

    def stored(values):
        return values[None, None].transpose(["sfyx".index(axis) for axis in order[::-1]]).copy()

    power, cards = FORMS[form], cards_for(order)
    data, spread = stored(flux / UNITS[unit]), stored((rms / UNITS[unit]) ** power)
    kind = fits.PrimaryHDU if is_in_primary else fits.ImageHDU
    if container == "tiles":
        kind = lambda *args: fits.CompImageHDU(*args, compression_type="GZIP_1", quantize_level=0)  # noqa: E731
    image, error = kind(data, cards), fits.ImageHDU(spread, cards, form)
    image.header["BUNIT"], error.header["BUNIT"] = (
        unit,
        unit if power == 1 else f"({unit})**{power}",
    )
    first = [] if isinstance(image, fits.PrimaryHDU) else [fits.PrimaryHDU()]
    source, options, folder = fits.HDUList([*first, image, error]), {}, tmp_path_factory.mktemp("m")
    if container in ("file", "zipped", "tiles"):
        source = saved(source, folder / ("map.fits.gz" if container == "zipped" else "map.fits"))
    elif container == "apart":
        source = str(saved(fits.HDUList([*first, image]), folder / "map.fits"))
        options["noise"] = saved(fits.HDUList([fits.PrimaryHDU(), error]), folder / "other.fits")
    elif container == "hdu":
        source, options["noise"] = image, error
    elif container == "nddata":
        kind = {1: StdDevUncertainty, 2: VarianceUncertainty, -2: InverseVariance}[power]
        source = NDData(data, kind(spread), meta=image.header)

    sky = resolved(source, **options)
    places = WCS(header()).pixel_to_world(*np.indices(flux.shape)[::-1])
    x, y = (np.rint(each).astype(int) for each in sky.grid.to_pixels(places))
    assert_allclose(sky.flux[y, x], flux, rtol=1e-6)
    assert_allclose(sky.error[y, x][np.isfinite(flux)], rms[np.isfinite(flux)], rtol=1e-6)
    assert (sky.name, sky.spectral) == ("100GHz", 100 * u.GHz)
    assert_allclose([sky.beam.fwhm, sky.grid.pixel], [FWHM, PIXEL])


class Plane(u.Quantity):
    """As in spectral-cube, whose masks are True at the good pixels."""

    header, mask = header((3, 4)), ~MASK


@pytest.mark.parametrize(
    "source",
    [
        HOLED * u.Jy,
        Masked(VALUES * u.Jy / u.beam, mask=MASK),
        np.ma.array(VALUES * u.Jy, mask=MASK),
        NDData(VALUES.astype(int), mask=MASK, unit="Jy"),
        NDData(HOLED, meta={"bunit": "Jy/Beam", "a long key": [1]}),
        CCDData(VALUES, mask=MASK, unit="Jy", wcs=WCS(header()))[:3],
        NDDataRef(HOLED[None], unit="Jy", wcs=WCS(header(CTYPE3="FREQ", CRVAL3=1e9)))[0],
        Cutout2D(np.pad(HOLED, 2) * u.Jy, (3.5, 3), (3, 4), wcs=WCS(header())),
        Plane(HOLED, u.Jy),
        fits.ImageHDU(HOLED.astype(">f4"), header(SIGUNIT="Jy/beam     / Unit of the map")),
    ],
)
def test_every_container_gives_the_same_map(source):
    has_wcs = getattr(source, "wcs", None) is not None or hasattr(source, "header")
    sky = read_map(source)
    assert (sky.unit, sky.data.dtype) == (u.Jy, np.float64)
    assert_array_equal(sky.data, HOLED)
    assert_array_equal(sky.mask, MASK)
    assert u.isclose(sky[1:, 1:].pixel_scale, PIXEL * u.arcsec) if has_wcs else sky.wcs is None


def test_the_input_is_left_as_it_was():
    hdus = hdu_list(extension("ERR", np.where(noise() > 2, 0, 1.0)))
    before = hdus[0].header.copy()
    sky = read_map(hdus, background=1 * u.mJy)
    assert_array_equal(hdus[0].data, noise())
    assert hdus[0].header == before
    assert not np.shares_memory(sky.uncertainty.array, hdus[1].data)
    assert_array_equal(sky.mask, noise() > 2)


def test_a_value_per_pixel_uses_that_pixels_area():
    cards = plate_carree((40, 50), 60, pixel=900, BUNIT="mJy/pixel")
    area = 900**2 * np.cos(WCS(cards).pixel_to_world(*np.indices((40, 50))[::-1]).dec.rad)
    sky = resolved(fits.PrimaryHDU(area, cards), beam=BEAM)
    assert_allclose(sky.flux, BEAM_AREA, rtol=1e-5)


def test_noise_in_each_form(tmp_path):
    hdus = hdu_list(extension("WHT", 0.25), extension("EXTRA", 2.0))
    relative = resolved(hdus)
    assert relative.error is None
    assert_allclose(relative.depth, 2)
    coarse = fits.PrimaryHDU(np.full((9, 9), 0.002), header((9, 9), 30, BUNIT="Jy/beam"))
    for given_noise in ("extra", 2000 * u.uJy, coarse, np.full((40, 50), 2) * u.mJy):
        assert_allclose(resolved(hdus, noise=given_noise).error, 2)
    for bare in (0.002, fits.PrimaryHDU(np.full((40, 50), 0.002))):
        assert_allclose(resolved(hdus, noise=bare, unit="Jy").error, 2)
    assert_allclose(resolved(hdus, noise=InverseVariance(np.full((40, 50), 0.25))).error, 2)


def test_a_noise_far_from_the_maps_scatter_is_doubted(tmp_path):
    path = saved(hdu_list(extension("ERROR", 1e-6), image=1e-3 * noise()), tmp_path / "map.fits")
    with pytest.warns(DeboostWarning, match="scatter is .* times the noise"):
        read_map(path)
    read_map(path, noise=VarianceUncertainty(np.full((40, 50), 1e-6), unit="mJy2"))


def test_backgrounds():
    image = noise() - noise().mean()
    hdus = hdu_list(extension("BKG", 5.0), image=image + 5)
    assert resolved(hdus).background is None
    kept = resolved(hdus, background="none")
    assert (kept.background, kept.flux[0, 0]) == ("none", image[0, 0] + 5)
    for level, word in [
        (0.005 * u.Jy, "mean"),
        ((5 * u.mJy, "none"), "none"),
        ("BKG", "clipped"),
        (hdus, "clipped"),
        (Background2D(image + 5, (40, 50), filter_size=1), "clipped"),
    ]:
        sky = resolved(hdus, background=level)
        assert sky.background == word
        assert_allclose(sky.flux, image, atol=0.1)
    assert resolved(hdus, background=3 * u.mJy).background is None


def test_a_slice_keeps_all_that_is_known():
    gain = np.linspace(0.5, 1, 50) * np.ones((40, 1))
    options = {"noise": 1 * u.mJy, "primary_beam": (gain, "uncorrected"), "background": "mean"}
    sky = read_map(hdu_list(TELESCOP="VLA"), beam=BEAM, spectral=3 * u.GHz, name="S", **options)
    whole, part = resolve_map(sky), sky[-30:, 5:20]
    for each in (part, pickle.loads(pickle.dumps(part)), copy.deepcopy(part), read_map(part)):
        cut = resolve_map(each)
        for name in ("flux", "error", "depth", "gain"):
            assert_array_equal(getattr(cut, name), getattr(whole, name)[10:, 5:20])
        assert cut.grid.to_sky(0, 0).separation(whole.grid.to_sky(5, 10)).arcsec < 1e-6
        assert (cut.name, cut.spectral, cut.beam.fwhm) == ("S", 3 * u.GHz, FWHM)
        assert (cut.background, cut.is_interferometric) == ("mean", True)
    for item in (3, np.s_[::2], np.s_[5:5], np.s_[:, :, :]):
        with pytest.raises(IndexError, match=r"sky\.data"):
            sky[item]


def test_a_sky_map_made_or_edited_by_hand():
    sky = SkyMap(VALUES, VarianceUncertainty(4 + 0 * VALUES), unit="Jy", beam=BEAM)
    sky.mask = MASK
    assert isinstance(sky.beam, Beam)
    assert_allclose(resolve_map(sky).flux, 1000 * HOLED)
    assert_allclose(resolve_map(sky).error[~MASK], 2000)
    with pytest.raises(ValueError, match="Use read_map"):
        SkyMap(VALUES, unit="MJy/sr")


@pytest.mark.parametrize("cards", [{"CDELT1": 3 / 3600}, {"CROTA2": 35.0}, {"CDELT1": -2 / 3600}])
def test_a_kernel_is_in_the_maps_pixels(cards):
    y, x = np.mgrid[-20:21, -20:21]
    kernel = np.exp(-(x**2 + y**2 + x * y) / 16)
    sky = resolved(hdu_list(**cards), beam=kernel)
    offsets = np.tensordot(sky.grid.jacobian(*sky.grid.centre), [x, y], 1)
    assert_allclose(sky.beam.evaluate(*offsets), kernel, atol=2e-3)


def test_a_unit_may_say_more_than_the_maps_own():
    sky = resolved(hdu_list(extension("VAR", 4.0), BUNIT="mJy"), unit="mJy/pixel", beam=BEAM)
    assert_allclose(sky.flux, noise() * UNITS["mJy/pixel"])
    assert_allclose(sky.error, 2 * UNITS["mJy/pixel"])


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"BTYPE": "rms"}, "an rms and not an image of the sky"),
        ({"CTYPE3": "STOKES", "CRVAL3": 4.0}, "Stokes V"),
        ({"BMAJ": 0.004, "BMIN": 0.003}, "no BPA"),
    ],
)
def test_doubts(cards, message):
    with pytest.warns(DeboostWarning, match=message):
        read_map(hdu_list(**cards))
    read_map(hdu_list(**cards), hdu=0, beam=BEAM)


@pytest.mark.parametrize(
    ("cards", "options", "message"),
    [
        ({"BUNIT": ""}, {}, "no unit"),
        ({}, {"noise": extension("ERR", 2.0, BUNIT="%")}, "not a flux density"),
        ({"BUNIT": "pW"}, {}, "not a flux density"),
        ({"BUNIT": "MJy/sr"}, {}, "Give beam"),
        ({"BUNIT": "K"}, {"beam": BEAM}, "temperature="),
        ({"BMAJ": 12.0}, {}, "may not be in degrees"),
        ({}, {"unit": "Jy/beam"}, "Leave unit out"),
        ({}, {"hdu": "SCI"}, "no extension 'SCI'"),
        ({}, {"noise": "ERR"}, "neither a file nor an extension"),
        ({}, {"noise": 2.0}, "no unit on noise="),
        ({}, {"noise": -2 * u.mJy}, "No pixel"),
        ({}, {"noise": np.ones((4, 5)) * u.mJy}, "noise has the shape"),
        ({}, {"background": "median"}, "nor one of"),
        ({}, {"background": hdu_list()}, "the image itself"),
        ({}, {"name": " "}, "must be text"),
    ],
)
def test_refusals(cards, options, message):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=message):
        read_map(hdu_list(**cards), **options)


def test_real_interferometer_images(public_data):
    folder = public_data / "maps"
    layers = {key: folder / f"askap_{key}.fits" for key in ("noise", "background")}
    askap, alma = (
        resolved(folder / "askap_image.fits", **layers),
        resolved(folder / "alma_image.fits"),
    )
    assert (askap.name, alma.name) == ("888MHz", "297GHz")
    assert askap.is_interferometric
    assert alma.is_interferometric
    assert_allclose([askap.beam.fwhm, alma.beam.fwhm], [np.sqrt(150), 0.5132], rtol=1e-3)
    assert np.nanmedian(np.abs(askap.flux / askap.error)) == pytest.approx(0.6745, rel=0.25)


def test_real_single_dish_maps(public_data):
    path = public_data / "maps/scuba2_UAnt_850.fits"
    scuba2 = resolved(path, beam=BEAM)
    assert_allclose(scuba2.error, BEAM_AREA * fits.getdata(path, "VARIANCE")[0] ** 0.5)
    path = public_data / "spire/NGC5584_SPIRE_250.fits.gz"
    spire = resolved(path, beam=BEAM)
    assert_allclose(spire.flux, 1000 * fits.getdata(path) * BEAM_AREA / 36, rtol=3e-3)
    assert (scuba2.name, spire.name) == ("850um", "250um")
    assert not any(each.is_interferometric or each.is_filtered for each in (scuba2, spire))
