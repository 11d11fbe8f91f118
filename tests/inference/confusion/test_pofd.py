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
from astro_deboost.inference.confusion._pofd import Deflections, Sources
from astro_deboost.instrument.beams._beam import resolve_beam
from astro_deboost.models._resolve import counts_table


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


def test_a_cut_just_below_the_faintest_source_leaves_only_noise():
    counts = counts_table(adb.published_counts("glenn2010_500"))
    wings = resolve_beam(30 * u.arcsec, None).response.split(21)[1]
    cuts = counts.low - np.linspace(0.001, 0.3, 60)
    deflections = Deflections(counts, [Sources(lobe, cuts) for lobe in wings.lobes()])
    values = np.tile(np.linspace(-2, 2, 9), (len(cuts), 1))
    found = deflections.log_density(values, np.full(len(cuts), 0.3**2), 0.3)
    assert found == pytest.approx(-((values / 0.3) ** 2 + np.log(2 * np.pi * 0.09)) / 2, abs=0.05)
