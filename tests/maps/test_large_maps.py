"""A large map is read window by window. Here a small one is made to count as large."""

import os
import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from images import extension, hdu_list, header, plate_carree, saved
from numpy.testing import assert_allclose, assert_array_equal

from astro_deboost import DeboostWarning, read_map
from astro_deboost._support import _memory
from astro_deboost.io.images import _lazy
from astro_deboost.io.images._write import Plane, write_images
from astro_deboost.maps import _overview
from astro_deboost.maps._sky_map import findings_of, lazy_map, planes_of, resolve_map, windows_of

SHAPE = (150, 170)
Y, X = np.indices(SHAPE)
GAIN = np.exp(-((X - 85) ** 2 + (Y - 75) ** 2) / 6000)
RMS = 1 + X / 200 + Y / 300
IMAGE = np.where((X - 40) ** 2 + (Y - 50) ** 2 < 60, np.nan, RMS)
IMAGE *= np.random.default_rng(1).normal(size=SHAPE)
WINDOWS = [np.s_[:, :], np.s_[:1, -1:], np.s_[31:97, 20:111], np.s_[100:, :13]]


def primary(values, pixel=4, **cards):
    return fits.PrimaryHDU(
        values, header(values.shape[-2:], pixel, **{"BUNIT": "mJy/beam"} | cards)
    )


def layers(**planes):
    extensions = [fits.ImageHDU(values, name=name) for name, values in planes.items()]
    return fits.HDUList([primary(IMAGE.astype("f4")), *extensions])


def integers(kind):
    hdu = kind(np.nan_to_num(1000 * IMAGE, nan=-32768).astype("i2"), primary(IMAGE).header)
    hdu.header.update(BSCALE=0.001, BZERO=0.5, BLANK=-32768)
    return fits.HDUList([hdu] if kind is fits.PrimaryHDU else [fits.PrimaryHDU(), hdu])


def tiled():
    hdu = fits.CompImageHDU(IMAGE[None], primary(IMAGE).header, tile_shape=(1, 16, 40))
    return fits.HDUList([fits.PrimaryHDU(), hdu])


def turned(level):
    values = np.where(np.eye(60, 70) > 0, np.nan, level + np.arange(70) / 200)
    return primary(values, 10, CROTA2=30.0)


PER_PIXEL = {"BUNIT": "Jy/pixel", "BMAJ": 2.0}
CASES = {
    "plain": lambda: (primary(IMAGE[None, None].astype("f4")), {}),
    "integers": lambda: (integers(fits.PrimaryHDU), {"background": 0.5 * u.mJy}),
    "tiles": lambda: (tiled(), {"noise": 1 * u.mJy}),
    "extensions": lambda: (layers(VARIANCE=RMS**2 * (X != 30), MASK=(Y == 40).astype("u1")), {}),
    "weight": lambda: (layers(WEIGHT=RMS**-2), {}),
    "gain": lambda: (layers(ERROR=RMS, PB=GAIN), {}),
    "files": lambda: (primary(IMAGE), {"noise": primary(RMS), "primary_beam": primary(GAIN)}),
    "other grids": lambda: (primary(IMAGE), {"noise": turned(1), "background": turned(0)}),
    "per pixel": lambda: (primary(IMAGE, 900, **PER_PIXEL), {"noise": 1 * u.Jy / u.pix}),
    "whole sky": lambda: (
        primary(IMAGE, 7200, CTYPE1="RA---AIT", CTYPE2="DEC--AIT", **PER_PIXEL),
        {},
    ),
}


@pytest.fixture
def large(monkeypatch):
    def read(*args, **options):
        monkeypatch.setattr(_lazy, "LARGE", 1000)
        return read_map(*args, **options)

    monkeypatch.setattr(_lazy, "_SAMPLE", 12_000)
    monkeypatch.setattr(_lazy, "_STRIP", 5000)
    return read


def assert_same(found, expected):
    assert_array_equal(found.mask, expected.mask)
    found, expected = resolve_map(found), resolve_map(expected)
    for name in ("flux", "error", "depth", "gain", "notes", "background"):
        assert_array_equal(getattr(found, name), getattr(expected, name), name)


@pytest.mark.parametrize("case", CASES)
def test_a_window_is_that_part_of_the_whole(tmp_path, large, case):
    hdus, options = CASES[case]()
    for key, value in options.items():
        if isinstance(value, fits.PrimaryHDU):
            options[key] = saved(value, tmp_path / f"{key}.fits")
    path = saved(hdus, tmp_path / "map.fits")
    whole, sky = read_map(path, **options), large(path, **options)
    assert repr(sky) == repr(whole)
    with ThreadPoolExecutor(4) as pool:
        for window, part in zip(WINDOWS, pool.map(sky.__getitem__, WINDOWS), strict=True):
            assert_same(part, whole[window])
    for each in (sky, read_map(sky)):
        stored = pickle.dumps(each)
        assert len(stored) < IMAGE.nbytes / 3
        assert_allclose(pickle.loads(stored)[30:90, 50:].data, whole.data[30:90, 50:], atol=1e-9)
    assert_same(sky, whole)


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.CompImageHDU])
def test_integers_are_scaled_and_blanked(tmp_path, large, kind):
    sky = large(saved(integers(kind), tmp_path / "map.fits"))
    assert_allclose(sky[20:80, 30:].data, IMAGE[20:80, 30:] + 0.5, atol=1e-3)


def test_little_is_held_until_the_whole_is_asked_for(tmp_path, large, monkeypatch):
    values = np.ones((2000, 2000), "f4")
    path = saved(hdu_list(extension("ERR", values), image=values), tmp_path / "map.fits")
    large(path)  # for its imports
    tracemalloc.start()
    sky = large(path, background=0.25 * u.mJy)
    assert sky[700:800, 900:].data.mean() == 0.75
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes
    monkeypatch.setattr(_memory, "available_memory", lambda: (10**7, "here"))
    for name in ("data", "mask", "uncertainty"):
        with pytest.raises(MemoryError, match=r"2000 x 2000.*Take a part"):
            getattr(sky, name)


def test_a_mask_has_one_sense_and_one_warning(tmp_path, large):
    with pytest.warns(DeboostWarning, match="taken as the good ones") as caught:
        sky = large(saved(layers(MASK=(X > 30).astype("u1")), tmp_path / "map.fits"))
    assert len(caught) == 1
    assert any(note.startswith("About 4600 pixels") for note in findings_of(sky).notes)
    with warnings.catch_warnings(action="error"):
        assert sky[:40, :31].mask.all()
        assert not sky[:40, 31:].mask.any()


def test_an_edit_is_kept(tmp_path, large):
    sky = large(saved(layers(ERR=RMS), tmp_path / "map.fits"))
    sky.mask = X < 5
    sky.data[0, 7] = 99
    assert_array_equal(resolve_map(sky[:1, 4:8]).flux[0, [0, 3]], [np.nan, 99])
    assert sky.uncertainty.parent_nddata is sky


def test_a_file_that_has_changed_is_not_read(tmp_path, large):
    path = saved(layers(), tmp_path / "map.fits")
    sky = large(path)
    os.utime(path, (0, 0))
    with pytest.raises(OSError, match=r"has changed.*read_map again"):
        sky[:5, :5]


@pytest.mark.parametrize("error", [RMS, None])
def test_a_map_from_a_function(error):
    calls = []

    def window(rows, columns):
        calls.append((rows, columns))
        return IMAGE[rows, columns], None if error is None else error[rows, columns]

    whole = read_map(primary(IMAGE), noise=None if error is None else error * u.mJy)
    sky = lazy_map(
        window, findings_of(whole), unit=u.mJy, meta={}, beam=None, spectral=None, name="a"
    )
    assert_same(sky[5:60, -140:], whole[5:60, 30:])
    assert calls == [np.s_[5:60, 30:170]]
    assert_same(sky, whole)


@pytest.fixture
def in_tiles():
    """A map in plate carrée that is worked out in uneven tiles, and the windows asked of it."""

    def window(rows, columns):
        calls.append((rows, columns))
        return IMAGE[rows, columns], RMS[rows, columns]

    calls, tiles = [], tuple(product(np.s_[0:71, 71:150], np.s_[0:3, 3:100, 100:170]))
    known = findings_of(read_map(fits.PrimaryHDU(IMAGE, plate_carree(SHAPE, 0, 1800)), unit="Jy"))
    labels = {"meta": {}, "beam": None, "spectral": None, "name": "a"}
    yield lazy_map(window, replace(known, tiles=tiles), unit=u.Jy, **labels)
    assert calls == list(tiles)


@pytest.mark.parametrize(("name", "before"), [("a.fits", 0), ("a.fits.gz", 1)])
def test_a_map_is_written_in_one_pass(tmp_path, in_tiles, name, before):
    small = Plane("PSF", GAIN[:5, :7], None, 1.0)
    planes = [
        Plane(key, values, in_tiles.wcs, 1.0, windows=windows_of(in_tiles))
        for key, values in zip(("SCI", "ERR"), planes_of(in_tiles), strict=True)
    ]
    write_images([[small]] * before + [[*planes, small]], tmp_path / name, overwrite=False)
    assert list(tmp_path.iterdir()) == [tmp_path / name]
    with fits.open(tmp_path / name) as hdus:
        hdus.verify("exception")
        for key, values in {"SCI": IMAGE, "ERR": RMS, "PSF": small.values}.items():
            assert_array_equal(hdus[key, 1 + before].data, values.astype("f4"))


def test_an_overview_takes_one_pass(in_tiles, monkeypatch):
    monkeypatch.setattr(_overview, "_MOST_PIXELS", 25)
    view = _overview.Overview.of(in_tiles)
    assert_array_equal([view.flux, view.noise], [1000 * IMAGE[::7, ::7], 1000 * RMS[::7, ::7]])
    areas = 0.25 * np.cos(np.radians((Y - 74.5) / 2))
    assert view.area.to_value(u.deg**2) == pytest.approx(areas[np.isfinite(IMAGE)].sum(), rel=1e-4)
