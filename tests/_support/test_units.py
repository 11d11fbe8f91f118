import astropy.units as u
import numpy as np
import pytest

from astro_deboost import Beam
from astro_deboost._support._units import parse_unit, plain_flux_unit
from astro_deboost.instrument._brightness import mjy_per_unit
from astro_deboost.instrument.beams._beam import resolve_beam

BEAM = resolve_beam(Beam.gaussian(60 * u.arcsec))
AREA = np.pi / (4 * np.log(2)) * 60**2  # arcsec2
STERADIANS = AREA * (np.pi / 648000) ** 2


@pytest.mark.parametrize(
    ("unit", "spellings"),
    [
        (u.Jy / u.beam, ["JY/BEAM", "Jy beam-1", "Jy.beam^-1", " jy / Beam ", "Jy per beam"]),
        (u.mJy / u.beam, ["mJy/Beam", "MJY/BEAM", "mjy/bm", "[mJy/beam]", "mJy beam^{-1}"]),
        (u.MJy / u.sr, ["MJY/SR", "MJy/sr", "mjy/sr", "Mjy/Sr", "MJy sr-1", "MJy/steradian"]),
        (u.mJy / u.sr, ["mJy/sr"]),
        (u.uJy, ["uJy", "\u00b5Jy", "\u03bcJy", "UJY", "microJy", "muJy", "microjansky"]),
        (u.Jy / u.pix, ["Jy/pix", "JY/PIXEL", "Jy/px"]),
        (u.mJy / u.arcsec**2, ["mJy/arcsec**2", "mJy/arcsec^2", "mJy/arcsec\u00b2"]),
        (u.W / u.m**2 / u.Hz, ["W / (m2 Hz)"]),
    ],
)
def test_spellings(unit, spellings):
    for spelling in spellings:
        assert parse_unit(spelling) == (unit, None), spelling
    assert parse_unit(u.Unit(spellings[0], parse_strict="silent")).unit == unit


@pytest.mark.parametrize(
    ("spelling", "unit", "scale"),
    [
        ("K_CMB", u.K, "cmb"),
        ("\u00b5K (CMB)", u.uK, "cmb"),
        ("Kcmb", u.K, "cmb"),
        ("uK_RJ", u.uK, "rayleigh-jeans"),
        ("mK", u.mK, None),
    ],
)
def test_temperature_spellings(spelling, unit, scale):
    assert parse_unit(spelling) == (unit, scale)


def test_brightness_goes_through_the_beam():
    assert mjy_per_unit("MJY/SR", "x", beam=BEAM) == pytest.approx(1e9 * STERADIANS)
    assert mjy_per_unit("Jy/pix", "x", beam=BEAM, pixel_scale=15) == pytest.approx(AREA / 0.225)
    assert mjy_per_unit("Jy/pix", "x", beam=resolve_beam(Beam.pixel(1 * u.arcmin**2))) == 1000


@pytest.mark.parametrize("ghz", [30, 150, 220])
def test_temperatures_follow_planck_s_law(ghz):
    k, h, c = 1.380649e-23, 6.62607015e-34, 299792458
    rayleigh_jeans = 2 * k * (ghz * 1e9 / c) ** 2 * 1e-6 * STERADIANS * 1e29
    x = h * ghz * 1e9 / (k * 2.7255)
    cmb = rayleigh_jeans * x**2 * np.exp(x) / np.expm1(x) ** 2
    common = {"beam": BEAM, "frequency": ghz}
    assert mjy_per_unit("uK_RJ", "x", **common) == pytest.approx(rayleigh_jeans)
    assert mjy_per_unit("uK_CMB", "x", **common) == pytest.approx(cmb)
    assert mjy_per_unit(u.uK, "x", temperature="cmb", **common) == pytest.approx(cmb)


@pytest.mark.parametrize(
    ("unit", "options", "message"),
    [
        ("K", {"frequency": 150}, "CMB .* or a Rayleigh-Jeans"),
        ("K_CMB", {}, "wavelength or frequency"),
        ("K_CMB", {"frequency": 150, "temperature": "rayleigh-jeans"}, "says 'cmb'"),
        ("Jy/pix", {}, "pixel_scale"),
        ("MJy/sr", {"beam": BEAM.matched()}, "before filtering"),
        ("mag", {}, "not a flux density"),
        ("Jy km/s", {}, "not a flux density"),
        ("Jy/bean", {}, "not known"),
        ("Mjy/beam", {}, "milli- or megajansky"),
    ],
)
def test_ambiguous_units_are_refused(unit, options, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        mjy_per_unit(unit, "x", **({"beam": BEAM} | options))


def test_results_keep_the_input_s_flux_unit():
    units = [plain_flux_unit(unit) for unit in ("uJy/beam", u.Jy, "Jy/pix", "K_CMB")]
    assert units == [u.uJy, u.Jy, u.mJy, u.mJy]
