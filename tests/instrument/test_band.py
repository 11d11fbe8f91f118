import dataclasses
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty

from astro_deboost import Band, Beam, matched_filter

FWHM = 12 * u.arcsec
IMAGE = CCDData(np.ones((3, 4)), unit="Jy", uncertainty=StdDevUncertainty(np.full((3, 4), 0.002)))


def band(**options):
    return Band(**({"name": "a", "spectral": 2 * u.mm, "beam": FWHM} | options))


def test_is_frozen_and_picklable():
    noise = [1.0, 2.0] * u.Jy
    original = band(noise=noise, flux="S")
    noise[0] = 5 * u.Jy
    copy = pickle.loads(pickle.dumps(original))
    assert copy._resolved.noise.values.tolist() == [1000, 2000]
    assert copy._resolved.frequency == pytest.approx(149.896229)
    assert repr(copy) == repr(original)
    with pytest.raises(AttributeError):
        original.flux = "other"
    with pytest.raises(ValueError, match="read-only"):
        original.noise[0] = 5 * u.Jy


def test_noise_in_each_shape():
    assert band(noise=2 * u.uJy / u.beam)._resolved.noise.values == pytest.approx(0.002)
    assert band(noise=2, flux_unit="JY/BEAM")._resolved.noise.values == 2000
    np.testing.assert_allclose(
        band(noise=IMAGE.uncertainty)._resolved.noise.values, np.full((3, 4), 2)
    )
    assert band(noise="err")._resolved.noise == "err"


def test_replacing_keeps_the_rest():
    original = band(noise=20, flux_unit="uK_CMB", noise_kind="total")
    changed = dataclasses.replace(original, flux="S")
    assert (changed.flux, changed.noise_kind) == ("S", "total")
    assert changed._resolved.noise.values == pytest.approx(original._resolved.noise.values)


def test_the_noise_kind_follows_the_matched_filter():
    image = np.random.default_rng(0).normal(size=(64, 64)) * u.mJy
    filtered = matched_filter(image, Beam.gaussian(FWHM), pixel_scale=3 * u.arcsec)
    common = {"beam": filtered.beam, "noise": filtered.noise}
    assert band(**common).noise_kind == filtered.noise_kind == "total"
    assert band(**common, noise_kind="instrumental").noise_kind == "instrumental"
    assert band(beam=filtered.beam, noise="err").noise_kind == "instrumental"
    with pytest.raises(ValueError, match="pixels of 3 arcsec"):
        band(**common, pixel_scale=2 * u.arcsec)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": 150}, "name must be text"),
        ({"spectral": 150}, "wavelength or a frequency"),
        ({"spectral": -1 * u.GHz}, "positive"),
        ({"flux": [1] * u.mJy}, "column's name"),
        ({"noise": 1.0}, "flux_unit"),
        ({"noise": 0 * u.mJy}, "positive and finite"),
        ({"noise": np.nan * u.mJy}, "positive and finite"),
        ({"noise": 1 * u.m}, "not a flux density"),
        ({"noise": np.linspace(-1, 1, 100).reshape(10, 10) * u.mJy}, "image of the sky"),
        ({"noise_kind": "white"}, "'instrumental' or 'total'"),
        ({"pixel_scale": 2}, "must be an angle"),
        ({"flux_unit": "furlongs a week"}, "not known"),
        ({"temperature": "hot"}, "'cmb' or 'rayleigh-jeans'"),
        ({"aperture_radius": -1}, "positive"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=message):
        band(**options)
