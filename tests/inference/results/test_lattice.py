"""One-band results, interpolated from the lattice, depend on their own source alone."""

import astropy.units as u
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from surveys import (
    PIXEL,
    interval,
    spt_like,
)

import astro_deboost as adb

PIXELS = adb.Debooster(adb.Band("a", None, beam=PIXEL, noise="noise"), spt_like())
ROWS = st.lists(st.tuples(st.floats(-10, 200), st.floats(1, 2)), min_size=1, max_size=12)


def table_of(flux, noise, unit=u.mJy):
    return {"flux": (np.array(flux) * u.mJy).to(unit), "noise": (np.array(noise) * u.mJy).to(unit)}


@given(ROWS, st.randoms(use_true_random=False))
def test_order_and_chunks_change_nothing(rows, random):
    flux, noise = np.array(rows).T
    whole = interval(PIXELS(table_of(flux, noise)))
    assert (np.diff(whole) > 0).all()
    order = random.sample(range(len(rows)), len(rows))
    for part in np.array_split(order, min(3, len(rows))):
        assert_array_equal(interval(PIXELS(table_of(flux[part], noise[part]))), whole[part])


@given(ROWS, st.sampled_from([u.Jy, u.uJy]))
def test_units_change_nothing(rows, unit):
    flux, noise = np.array(rows).T
    other = PIXELS(table_of(flux, noise, unit))
    assert other["flux_deboosted"].unit == unit
    assert_allclose(interval(other), interval(PIXELS(table_of(flux, noise))), rtol=2e-3)


@given(st.floats(-10, 100), st.floats(0.05, 5), st.floats(1, 2))
def test_the_median_rises_with_the_measured_flux(flux, step, noise):
    lower, higher = PIXELS(table_of([flux, flux + step], [noise] * 2))["flux_deboosted"]
    assert higher > lower
