"""Mock sources have the sizes that were asked for."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from numpy.testing import assert_allclose
from surveys import one_band, radio

import astro_deboost as adb

SPARSE = adb.PowerLawCounts(
    10 / u.mJy / u.deg**2, 100 * u.mJy, 2, s_min=50 * u.mJy, s_max=200 * u.mJy
)
HOW = {"area": 0.1 * u.deg**2, "pixel_scale": 4 * u.arcsec, "mean_subtracted": False, "rng": 0}
FALLOFF = 4 * np.log(2)


def test_a_map_is_the_sum_of_broadened_gaussians():
    beam = adb.Beam.gaussian(30 * u.arcsec, 20 * u.arcsec)
    sizes = adb.LogNormalSizes(12 * u.arcsec, 0.8)
    tile = adb.simulate(one_band(1e-6, beam), SPARSE, sizes=sizes, **HOW)[0]
    side, expected = tile.maps["2mm"].shape[0], 0.0
    for row in tile.truth:
        x, y = (4 * ((np.arange(side) - row[k] + side / 2) % side - side / 2) for k in "xy")
        major, minor = np.hypot([30, 20], row["size"].to_value(u.arcsec))
        shape = np.exp(-FALLOFF * ((x / minor) ** 2 + (y[:, None] / major) ** 2))
        expected += row["flux"].value * 600 / (major * minor) * shape
    assert_allclose(tile.maps["2mm"].value, expected, atol=0.001 * expected.max())
    log_size = np.log(tile.truth["size"].value / 12)
    assert (log_size.mean(), log_size.std()) == pytest.approx((0, 0.8), abs=0.15)


def test_sources_too_faint_to_draw_are_broadened_too():
    band, faint = one_band(1e-9, 20 * u.arcsec), radio(s_min=1e-4 * u.mJy, s_max=2e-4 * u.mJy)
    faint = faint.scaled(float(3e3 / (faint.cumulative(1e-4 * u.mJy) * (20 * u.arcsec) ** 2)))
    points, spread = (
        adb.simulate(band, faint, sizes=sizes, **HOW | {"area": 1 * u.deg**2})[0].maps["2mm"]
        for sizes in (None, adb.LogNormalSizes(15 * u.arcsec, 0.7))
    )
    size = 15 * np.exp(0.7 * np.random.default_rng(0).standard_normal(10**5))
    assert float(spread.var() / points.var()) == pytest.approx(
        np.mean(400 / (400 + size**2)), rel=0.03
    )
    assert spread.mean().value == pytest.approx(points.mean().value, rel=1e-3)


def test_a_follow_up_reads_the_broadened_peak():
    band = adb.Band("a", None, beam=16 * u.arcsec, noise=1e-6 * u.mJy, measured_at="source")
    sizes = adb.LogNormalSizes(12 * u.arcsec, 0.3)
    tile = adb.simulate(band, SPARSE.scaled(0.2), sizes=sizes, **HOW)[0]
    found = tile.match(QTable({"x": tile.truth["x"], "y": tile.truth["y"]}))
    ratio = found["flux_a"] / found["true_flux"] * (1 + (found["true_size"].value / 16) ** 2)
    assert np.median(np.abs(ratio - 1)) < 1e-3
