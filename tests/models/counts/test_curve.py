import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import custom_model, models
from numpy.testing import assert_allclose, assert_array_equal

import astro_deboost as adb
from astro_deboost.models._describe import describe
from astro_deboost.models.counts._algebra import as_counts, varied
from astro_deboost.models.counts._curve import counts_curve

DNDS = 1 / (u.mJy * u.arcsec**2)
N0 = 1 / u.arcsec**2


def power_law(slope, **limits):
    return adb.PowerLawCounts(1 * DNDS, 1 * u.mJy, slope, **limits)


@custom_model
def two_steps(flux):
    s = flux.to_value(u.mJy)
    return (((s >= 0.3) & (s <= 2)) + 3.0 * ((s >= 50) & (s <= 700))) * DNDS


@custom_model
def undefined_above_ten(flux):
    return np.sqrt(10 - flux.to_value(u.mJy)) * DNDS


def test_the_exponential_tail_does_not_underflow():
    one = adb.SchechterCounts(N0, 1 * u.mJy, 1.5)
    expected = -1.5 * np.log(1e5) - 1e5
    assert_allclose(counts_curve(one).log_dnds(1e5), expected, rtol=1e-14)
    assert_allclose(counts_curve(one + one).log_dnds(1e5), expected + np.log(2), rtol=1e-14)
    tilted = counts_curve(varied(one, amplitude=3, slope=0.5, pivot=0.01 * u.Jy))
    assert_allclose(tilted.log_dnds(1e5), expected + np.log(3 / 100), rtol=1e-14)
    assert (tilted.s_min, tilted.s_max) == (1e-9, 1e9)


def test_breaks_are_the_inner_limits():
    total = (
        power_law(2, s_min=1 * u.mJy, s_max=0.07 * u.Jy)
        + power_law(3, s_min=5 * u.mJy, s_max=70 * u.mJy)
        + power_law(3, s_min=0.2 * u.Jy, s_max=1 * u.Jy)
    )
    for model in (total, total * models.Const1D(2)):
        curve = counts_curve(model)
        assert_allclose([curve.s_min, *curve.breaks, curve.s_max], [1, 5, 70, 200, 1000])
        assert curve.log_dnds(100.0) == -np.inf


def test_a_term_without_sources_is_left_out():
    empty = adb.PowerLawCounts(0 * DNDS, 1 * u.mJy, 2)
    assert counts_curve(power_law(3, s_min=2 * u.mJy) + empty).s_min == 2


def test_another_model_is_narrowed_to_where_it_has_sources():
    curve = counts_curve(two_steps())
    assert_allclose([curve.s_min, *curve.breaks, curve.s_max], [0.3, 2, 50, 700], rtol=1e-12)
    assert_allclose(np.exp(curve.log_dnds(np.array([0.3, 2, 10, 50, 700]))), [1, 1, 0, 3, 3])
    assert_allclose(as_counts(two_steps()).cumulative(1 * u.mJy).to_value(N0), 1 + 3 * 650)


def test_another_model_ends_before_it_underflows():
    model = models.ExponentialCutoffPowerLaw1D(1 * DNDS, 1e-3 * u.Jy, 1.5, 1 * u.mJy)
    curve = counts_curve(model)
    model.alpha = 1.0
    assert curve.s_min == 1e-9
    assert 600 < curve.s_max < 745
    flux = np.array([curve.s_min, 3, curve.s_max])
    assert_allclose(curve.log_dnds(flux), -1.5 * np.log(flux) - flux)


@pytest.mark.parametrize("low", [0.0007, 0.0013, 0.0029, 0.0041, 0.0057])
def test_an_astropy_table_is_not_read_past_its_ends(low):
    points = np.array([low, 0.01, 100 * low]) * u.Jy
    curve = counts_curve(models.Tabular1D(points, [3, 2, 1] * DNDS))
    assert_allclose(np.exp(curve.log_dnds(np.array([curve.s_min, 10, curve.s_max]))), [3, 2, 1])


def test_bounding_boxes_are_limits():
    for model in (models.PowerLaw1D(1 * DNDS, 1 * u.mJy, 2), power_law(2)):
        model.bounding_box = (1e-3 * u.Jy, 20 * u.mJy)
        curve = counts_curve(as_counts(model).scaled(2))
        assert_allclose([curve.s_min, curve.s_max], [2, 40])
        assert_array_equal(np.isfinite(curve.log_dnds(np.array([1.9, 3, 41]))), [0, 1, 0])


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        ("geach2017", TypeError, "published_counts"),
        (lambda flux: flux, TypeError, "astropy model"),
        (adb.SchechterCounts, TypeError, "the class SchechterCounts"),
        (models.Gaussian2D(), TypeError, "2 inputs"),
        (models.PowerLaw1D(1, 1, 2), u.UnitsError, "per flux per solid angle"),
        (models.PowerLaw1D(1, 1 * u.mJy, 2), u.UnitsError, "has no unit"),
        (models.PowerLaw1D(N0, 1 * u.mJy, 2), u.UnitsError, "per flux per solid angle"),
        (models.PowerLaw1D(1 * DNDS, 1 * u.um, 2), u.UnitsError, "does not take a flux"),
        (adb.GaussianIndex(2, 1), u.UnitsError, "does not take a flux"),
        (models.PowerLaw1D(-1 * DNDS, 1 * u.mJy, 2), ValueError, "negative"),
        (power_law(3) - power_law(2), ValueError, "negative at 1"),
        (undefined_above_ten(), ValueError, "NaN at 10"),
        (models.PowerLaw1D(0 * DNDS, 1 * u.mJy, 2), ValueError, "zero at every flux"),
        (power_law(2, s_max=1 * u.Jy), ValueError, "faint end.*s_min"),
        (power_law(2, s_min=1 * u.mJy), ValueError, "bright end.*s_max"),
        (adb.SchechterCounts(N0, 1 * u.mJy, 2), ValueError, "faint end"),
        (adb.DoublePowerLawCounts(N0, 1 * u.mJy, 1, 1.9), ValueError, "bright end"),
        (adb.published_counts("geach2017") + power_law(2.5), ValueError, "faint end"),
        (models.PowerLaw1D(1 * DNDS, 1 * u.mJy, 2.5), ValueError, "faint end.*bounding_box"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(model, error, message):
    with pytest.raises(error, match=message):
        counts_curve(model)


def test_slopes_just_short_of_diverging_are_accepted():
    assert counts_curve(power_law(1.99, s_max=1 * u.Jy)).s_min == 1e-9
    assert counts_curve(power_law(2.01, s_min=1 * u.mJy)).s_max == 1e9


def test_a_parameter_spoilt_later_is_refused():
    model = adb.published_counts("geach2017")
    model.n0.value = -1
    with pytest.raises(ValueError, match="negative"):
        counts_curve(model)


def test_varied_takes_any_model():
    model = varied(two_steps(), amplitude=2, slope=1, pivot=10 * u.mJy)
    assert_allclose(model([1, 10, 100] * u.mJy).to_value(DNDS), [20, 0, 0.6])


def test_descriptions():
    other = models.PowerLaw1D(2 / (u.Jy * u.sr), 1 * u.uJy, 2.5)
    assert describe(adb.published_counts("geach2017") + other) == (
        "SchechterCounts(name='geach2017', n0=7180 / deg2, s0=2.5 mJy, slope=1.5, s_min=0.1 mJy, "
        "s_max=1000 Jy) + PowerLaw1D(amplitude=2 / (Jy sr), x_0=1 uJy, alpha=2.5)"
    )
    assert describe([adb.UniformIndex(-3, 5)]) == "[UniformIndex(low=-3, high=5)]"
