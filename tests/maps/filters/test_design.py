"""The filter for confusion and red noise, against what it does to mock maps."""

import astropy.units as u
import numpy as np
import pytest
from mock_maps import Field

import astro_deboost as adb
from astro_deboost.instrument.beams._beam import resolve_beam

FIELD, BEAM, RNG = Field((384, 384), 6), 24 * u.arcsec, np.random.default_rng(0)
COUNTS = adb.published_counts("glenn2010_250", s_min=1 * u.mJy)
KNEE, ELL = 15_000, np.geomspace(750, 2e5, 30)
WHITE, RED = 3 * RNG.standard_normal(FIELD.shape), 3 * FIELD.red_noise(KNEE, 3, RNG)
POWER = (3 * u.mJy * 6 * u.arcsec) ** 2 * (ELL / KNEE) ** -3.0
SOURCE = FIELD.observe(*FIELD.wcs.pixel_to_world_values([190], [180]), np.array([100.0]), 24)
INSIDE = np.s_[40:-40, 40:-40]


def filtered(image, **options):
    return adb.matched_filter(FIELD.hdus(image), BEAM, **{"error": 3 * u.mJy} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"confusion": COUNTS},
        {"noise_power": (ELL, POWER)},
        {"confusion": COUNTS, "noise_power": (ELL, POWER)},
        {"confusion": COUNTS, "high_pass": 100 * u.arcsec},
    ],
)
def test_the_beam_and_the_noise_are_those_of_the_map(options):
    result = filtered(SOURCE, **options)
    offsets = np.arange(-15, 16)
    expected = 100 * resolve_beam(result.beam).evaluate(6 * offsets, 0)
    np.testing.assert_allclose(result.data.value[180, 190 + offsets], expected, atol=0.5)
    noise = filtered(WHITE + RED * ("noise_power" in options), **options)
    assert (noise.data / noise.noise).value[INSIDE].std() == pytest.approx(1, rel=0.03)


def test_the_noise_has_the_curvature_that_the_likelihood_is_given():
    result = filtered(WHITE, confusion=COUNTS)
    values, beam = result.data.value[INSIDE], resolve_beam(result.beam)
    neighbours = np.mean(values[:, 1:] * values[:, :-1]) / values.var()
    assert neighbours == pytest.approx(
        beam.noise_shape.evaluate(np.array(6.0), np.array(0.0)), abs=0.01
    )
    assert beam.noise_curvature > 1.3 * beam.profile.curvature


def test_no_other_filter_has_less_total_noise():
    sky = FIELD.observe(*FIELD.draw(COUNTS, np.random.default_rng(1)), 24)
    best = filtered(WHITE, confusion=COUNTS)

    def total(result):
        noise = np.nanmedian(result.noise)
        return np.hypot(noise, adb.confusion_noise(COUNTS, result.beam, noise=noise))

    for factor in (0.5, 2):
        assert total(best) < total(filtered(WHITE, confusion=COUNTS.scaled(factor)))
    spreads = [
        filtered(sky + WHITE, **options).data[INSIDE].std()
        for options in ({"confusion": COUNTS}, {})
    ]
    assert spreads[0] < 0.8 * spreads[1]


@pytest.mark.parametrize("noise_power", ["map", (ELL, ELL**-3.0)])
@pytest.mark.parametrize("error", [3 * u.mJy, None])
def test_a_spectrum_from_the_map_is_as_good_as_the_true_one(noise_power, error):
    image = WHITE + RED + 30 * SOURCE
    true, found = (
        filtered(image, noise_power=(ELL, POWER)),
        filtered(image, noise_power=noise_power, error=error),
    )
    assert u.isclose(np.nanmedian(found.noise), np.nanmedian(true.noise), rtol=0.05)
    assert found.data[180, 190].value == pytest.approx(3000, abs=8)
    assert filtered(WHITE + RED).data[INSIDE].std() > 2 * np.nanmedian(found.noise)


def test_a_power_in_kelvin():
    options = {"spectral": 150 * u.GHz, "temperature": "cmb"}
    per_kelvin = (
        adb.read_map(FIELD.shape[0] * [np.ones(9)] * u.uK, beam=BEAM, **options).data[0, 0] * u.mJy
    )
    in_kelvin = (POWER / per_kelvin**2).to_value(u.sr) * u.uK**2
    first, second = (
        filtered(SOURCE, noise_power=(ELL, each), **options) for each in (POWER, in_kelvin)
    )
    assert u.allclose(first.noise, second.noise, rtol=1e-6, equal_nan=True)


@pytest.mark.parametrize(
    ("noise_power", "message"),
    [
        ("red", "pair of arrays"),
        ((ELL, -POWER), "negative"),
        ((ELL, ELL * u.m), "unit of noise_power"),
    ],
)
def test_refusals(noise_power, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        filtered(SOURCE, noise_power=noise_power)
