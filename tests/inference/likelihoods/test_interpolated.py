"""Where a source falls on the tables does not show in its result."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from surveys import (
    PIXEL,
    interval,
    spt_like,
)

import astro_deboost as adb


@pytest.mark.parametrize("beam", [PIXEL, adb.Beam.gaussian(40 * u.arcsec)])
def test_scaling_every_flux_scales_the_result(beam):
    measured = np.array([-13.6, 0, 5, 6.3, 9, 500])
    results = [
        interval(
            adb.deboost(
                measured * k * u.mJy, spt_like().scaled(k), beam=beam, noise=1.36 * k * u.mJy
            )
        )
        / k
        for k in (1.0, 1.2, 1.44, 1.73, 1e-3, 700.0)  # each sits differently on the lattices
    ]
    assert_allclose(results[1:], [results[0]] * 5, atol=0.02)
