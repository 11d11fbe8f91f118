import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from images import extension, hdu_list, header, noise, saved
from numpy.testing import assert_allclose, assert_array_equal

from astro_deboost import DeboostWarning
from astro_deboost.io.images._read import read_image, read_noise_image
from astro_deboost.io.images._roles import Role, split_power

BAD = np.arange(2000).reshape(40, 50) < 120


def without_primary(*extensions):
    return fits.HDUList([fits.PrimaryHDU(header=header(BUNIT="Jy/beam")), *extensions])


@pytest.mark.parametrize(
    ("name", "cards", "role"),
    [
        ("ERROR", {}, Role.RMS),
        ("noiseMap", {}, Role.RMS),
        ("FLUX_ERR", {}, Role.RMS),
        ("X", {"BTYPE": "rms"}, Role.RMS),
        ("VARIANCE", {"BUNIT": "mJy/beam", "BTYPE": "Intensity"}, Role.VARIANCE),
        ("NOISE", {"BUNIT": "(mJy/beam)^2"}, Role.VARIANCE),
        ("X", {"BUNIT": "mJy2 beam-2"}, Role.VARIANCE),
        ("IVAR", {}, Role.INVERSE_VARIANCE),
        ("weight_I", {"BUNIT": "1/(mJy/beam)^2"}, Role.INVERSE_VARIANCE),
        ("WEIGHT", {"BUNIT": "mJy/beam"}, Role.WEIGHT),
        ("coverage", {}, Role.EXPOSURE),
    ],
)
def test_the_noise_is_known_by_its_name_or_unit(name, cards, role):
    hdus = hdu_list(extension("SIGNAL_TO_NOISE", 9.0), extension(name, 2.0, **cards))
    for found in (read_image(hdus).noise, read_noise_image(hdus)):
        assert (found.role, found.values[0, 0]) == (role, 2)
        assert u.Unit(split_power(found.unit)[0]) == u.mJy / u.beam
        assert found.wcs is not None


@pytest.mark.parametrize(
    "layout",
    [
        [("SCI", 1, 1), ("ERR", 1, 10), ("SCI", 2, 2), ("ERR", 2, 20)],
        [("SCI", 1, 1), ("SCI", 2, 2), ("ERR", 1, 10), ("ERR", 2, 20)],
        [("PSW_IMAGE", 1, 1), ("PMW_IMAGE", 1, 2), ("PMW_ERROR", 1, 20), ("PSW_ERROR", 1, 10)],
        [("IMAGE", 1, 1), ("ERROR", 1, 10), ("IMAGE", 1, 2), ("ERROR", 1, 20)],
    ],
)
def test_each_of_several_images_has_its_own_noise(layout):
    hdus = without_primary(*(extension(n, 1.0 * value, EXTVER=v) for n, v, value in layout))
    for number, (*_, value) in enumerate(layout, start=1):
        if value < 10:
            assert read_image(hdus, number).noise.values[0, 0] == 10 * value
    with pytest.warns(DeboostWarning, match="several images.*Give hdu"):
        assert read_image(hdus).values[0, 0] == 1


def test_the_image_need_not_come_first():
    hdus = without_primary(
        extension("stDev", 5.0), extension("error", 2.0), extension("image", 1.0)
    )
    image = read_image(hdus)
    assert (image.values[0, 0], image.noise.values[0, 0], image.unit) == (1, 2, "Jy/beam")


@pytest.mark.parametrize("name", ["BKG_SUBTRACTED", "PB_CORR", "Jy_per_beam", "PSW"])
def test_an_image_may_be_named_for_its_treatment(name):
    image = read_image(without_primary(extension(name, 1.0), extension("ERR", 2.0)))
    assert (image.role, image.noise.values[0, 0]) == (None, 2)


def test_an_image_is_never_its_own_noise(tmp_path):
    with pytest.raises(ValueError, match="seems to be an image of the sky"):
        read_noise_image(hdu_list())
    path = saved(hdu_list(extension("SECOND", 2.0), image=100 + noise()), tmp_path / "map.fits")
    with pytest.raises(ValueError, match=r"'PRIMARY', 'SECOND'.*map.fits\[SECOND\]"):
        read_noise_image(path)
    assert read_noise_image(f"{path}[second]").values[0, 0] == 2
    assert read_noise_image(hdu_list(image=np.where(BAD, -99.0, 2))).role is Role.RMS


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("field.weight.fits", Role.WEIGHT),
        ("field_var.fits", Role.VARIANCE),
        ("natural_weight_rms.fits", Role.RMS),
        ("field.fits", Role.RMS),
    ],
)
def test_a_lone_noise_map_is_known_by_its_file_name(tmp_path, name, role):
    path = saved(hdu_list(image=np.ones((4, 5)), BTYPE="Intensity"), tmp_path / name)
    assert read_noise_image(path).role is role


def test_masks_of_either_sense(tmp_path):
    ccd = CCDData(noise(), unit="Jy", mask=~BAD, uncertainty=VarianceUncertainty(1 + 0 * noise()))
    ccd.write(tmp_path / "ccd.fits")
    image = read_image(tmp_path / "ccd.fits")
    assert_array_equal(np.isnan(image.values), ~BAD)
    assert image.noise.role is Role.VARIANCE

    bad, good = (extension("MASK", each.astype("u1")) for each in (BAD, ~BAD))
    assert_array_equal(np.isnan(read_image(hdu_list(bad)).values), BAD)
    assert_array_equal(np.isnan(read_image(hdu_list(good, image=noise() * ~BAD)).values), BAD)
    with pytest.warns(DeboostWarning, match="taken as the good ones"):
        assert_array_equal(np.isnan(read_image(hdu_list(good)).values), BAD)


@pytest.mark.parametrize("options", [{}, {"do_not_scale_image_data": True}, {"uint": False}])
@pytest.mark.parametrize(("scale", "zero"), [(0.5, 10), (1, 32768), (1, 0)])
def test_stored_integers_are_scaled_once(tmp_path, options, scale, zero):
    stored = np.where(BAD, -32768, np.arange(2000).reshape(40, 50)).astype("i2")
    hdus = hdu_list(image=stored)
    hdus[0].header.update(BSCALE=scale, BZERO=zero, BLANK=-32768)
    path = saved(hdus, tmp_path / "map.fits")
    expected = np.where(BAD, np.nan, stored * float(scale) + zero)
    assert_allclose(read_image(path).values, expected)
    with fits.open(path, **options) as opened:
        assert_allclose(read_image(opened[0]).values, expected)


@pytest.mark.parametrize("blank", [-1.6375e30, np.finfo("f4").min, np.inf])
def test_codes_for_no_data(blank):
    assert_array_equal(np.isnan(read_image(np.where(BAD, blank, 1).astype("f4")).values), BAD)


def test_a_card_that_cannot_be_parsed_is_passed_over(tmp_path):
    path = saved(hdu_list(OBSERVER="someone"), tmp_path / "map.fits")
    path.write_bytes(path.read_bytes().replace(b"'someone '", b"some one'("))
    assert_array_equal(read_image(path).values, noise())


@pytest.mark.filterwarnings("ignore:Error validating header")
def test_damaged_files(tmp_path):
    whole = saved(hdu_list(), tmp_path / "map.fits").read_bytes()
    zipped = saved(hdu_list(), tmp_path / "map.fits.gz").read_bytes()
    for content in (b"", b"x,y\n1,2\n", whole[:1000], whole[:5000], zipped[:5000]):
        (tmp_path / "bad.fits").write_bytes(content)
        with pytest.raises(OSError, match=r"Cannot read .*bad\.fits"):
            read_image(tmp_path / "bad.fits")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (fits.PrimaryHDU(), "no image"),
        (np.zeros(768), "HEALPix.*reproject_from_healpix"),
        (without_primary(fits.BinTableHDU(header=fits.Header({"PIXTYPE": "HEALPIX"}))), "HEALPix"),
        (hdu_list(image=np.ones((4, 1, 5, 5)), CTYPE4="STOKES"), r"choose I.*data\[0, 0, :, :\]"),
        (hdu_list(image=np.ones((7, 5, 5)), CTYPE3="FREQ"), "average the channels"),
        (hdu_list(image=np.ones((7, 1, 5)), CTYPE3="FREQ"), "average the channels"),
        (hdu_list(CDELT1=0.0), "WCS of .* cannot be used"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(ValueError, match=message):
        read_image(source)
