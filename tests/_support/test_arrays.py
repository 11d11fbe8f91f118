"""Array helpers that stand in for SciPy's, against those."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtri

from astro_deboost._support._arrays import lookup, normal_quantile


@given(st.lists(st.floats(1e-14, 1 - 1e-14), min_size=1))
def test_normal_quantiles(chances):
    assert_allclose(normal_quantile(np.array(chances)), ndtri(chances), atol=1e-6, rtol=0)


@given(st.lists(st.floats(-3, 12), min_size=1))
def test_a_lookup_interpolates_each_row(positions):
    values = np.random.default_rng(0).normal(size=(2, 9))
    expected = [np.interp(positions, np.arange(9), row) for row in values]
    assert_allclose(lookup(values, np.array(positions)), expected, atol=1e-12)
