"""The far tails of P(D), as the posterior sees them."""

import astropy.units as u
import numpy as np
import pytest
import surveys
from numpy.testing import assert_allclose
from surveys import (
    interval,
)

import astro_deboost as adb


@pytest.mark.parametrize("likelihood", ["exact", "peak"])
def test_far_tails_make_no_false_mode(likelihood):
    """An exponential cut-off multiplies any error in P(D) by e to the power of hundreds."""
    flux, counts = np.geomspace(60, 3000, 120), surveys.dusty_only(s_max=1e5 * u.mJy)
    beam = adb.Beam.gaussian(40 * u.arcsec)
    with pytest.warns(adb.DeboostWarning, match="whole sky"):
        table = adb.deboost(flux * u.mJy, counts, beam=beam, noise=1 * u.mJy, likelihood=likelihood)
    assert_allclose(interval(table)[:, 1], flux - 1 / 0.25, atol=1.5)


def test_an_exponential_tail_beyond_the_end_of_a_power_law():
    counts = adb.published_counts("geach2017") + surveys.radio(s_min=20 * u.mJy)
    beam = adb.Beam.gaussian(20 * u.arcsec).sampled(4 * u.arcsec)
    table = adb.deboost([400] * u.mJy, counts, beam=beam, noise=1 * u.mJy)
    assert table["flux_deboosted"][0].value == pytest.approx(400 * 1.018, rel=0.005)
