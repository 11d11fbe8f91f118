"""Mock surveys hold what was asked for."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal
from surveys import PIXEL, dusty_only, mixture, one_band, radio, scuba, spt_like, two_bands

import astro_deboost as adb
from astro_deboost.instrument.beams._beam import resolve_beam

SPARSE = adb.PowerLawCounts(
    5 / u.mJy / u.deg**2, 100 * u.mJy, 2, s_min=50 * u.mJy, s_max=200 * u.mJy
)
NOTHING = radio(s_min=1e-3 * u.mJy, s_max=2e-3 * u.mJy).scaled(1e-3)


def test_tiles_are_seeded_and_cover_the_area():
    first, again, other = (
        adb.simulate(one_band(), spt_like(), area=30 * u.deg**2, rng=seed) for seed in (0, 0, 1)
    )
    assert len(first) == 2
    assert first.area.to_value(u.deg**2) == pytest.approx(30, rel=0.01)
    assert_array_equal(first[-1].maps["2mm"], again[1].maps["2mm"])
    assert not np.array_equal(first[0].maps["2mm"], first[1].maps["2mm"])
    assert not np.array_equal(first[0].maps["2mm"], other[0].maps["2mm"])
    assert len(adb.simulate(one_band(), spt_like())) == 1


def test_the_truth_has_the_counts_and_the_spectra():
    survey = adb.simulate(two_bands(), mixture(), area=15 * u.deg**2, rng=0)
    truth = survey[0].truth
    for population, limit in zip(mixture(), [0.3, 0.1] * u.mJy, strict=True):
        own = truth[truth["population"] == population.name]
        expected = (population.counts.cumulative(limit) * survey.area).to_value(u.one)
        assert np.sum(own["flux_2mm"] > limit) == pytest.approx(expected, abs=4 * expected**0.5)
        assert own["alpha"].mean() == pytest.approx(population.index.mean.value, abs=0.02)
        assert own["alpha"].std() == pytest.approx(population.index.stddev.value, abs=0.02)
    assert_allclose(truth["flux_1p4mm"], truth["flux_2mm"] * (2 / 1.4) ** truth["alpha"])


def test_a_map_is_the_sum_of_its_sources_beams():
    beam = adb.Beam.gaussian(30 * u.arcsec, 20 * u.arcsec)
    how = {"area": 0.02 * u.deg**2, "pixel_scale": 5 * u.arcsec, "mean_subtracted": False}
    tile = adb.simulate(one_band(1e-6, beam), SPARSE, rng=0, **how)[0]
    side = tile.maps["2mm"].shape[0]
    y, x = np.indices((side, side))
    expected = sum(
        row["flux"].value
        * resolve_beam(beam).evaluate(
            *(5 * ((d + side / 2) % side - side / 2) for d in (x - row["x"], y - row["y"]))
        )
        for row in tile.truth
    )
    assert len(tile.truth) > 5
    assert_allclose(tile.maps["2mm"].value, expected, atol=0.004 * expected.max())


def test_sources_too_faint_to_draw_still_add_their_mean_and_variance():
    counts = adb.PowerLawCounts(
        1e7 / u.mJy / u.deg**2, 1 * u.mJy, 3, s_min=0.1 * u.mJy, s_max=30 * u.mJy
    )
    tile = adb.simulate(one_band(1e-3), counts, rng=0, mean_subtracted=False)[0]
    assert tile.maps["2mm"].value.mean() == pytest.approx(1e7 / 3600 * (10 - 1 / 30), rel=1e-3)
    assert tile.maps["2mm"].value.var() == pytest.approx(1e7 / 3600 * np.log(300), rel=0.02)


@pytest.mark.parametrize("white", [False, True])
def test_noise_has_its_level_and_correlations(white):
    bands = [scuba(1.0), scuba(3.0, name="450", microns=450)]
    prior = adb.Population("none", NOTHING, adb.GaussianIndex(0, 1), reference=850 * u.um)
    correlation = [[1, 0.5], [0.5, 1]]
    tile = adb.simulate(bands, prior, white_noise=white, noise_correlation=correlation, rng=0)[0]
    first, second = (data.value for data in tile.maps.values())
    assert_allclose([first.std(), second.std()], [1, 3], rtol=0.02)
    assert np.mean(first * second) / 3 == pytest.approx(0.5, abs=0.025)
    neighbours = 0 if white else 2 ** (-4 * 3**2 / 50)
    assert np.mean(first * np.roll(first, 3, 0)) == pytest.approx(neighbours, abs=0.025)


def test_a_noise_map_sets_the_shape_and_the_depth():
    depth = np.repeat([[1.0, 4.0, np.nan]], 100, axis=1).repeat(80, axis=0)
    data = adb.simulate(one_band(depth), NOTHING, rng=0)[0].maps["2mm"].value
    assert_allclose(data.reshape(80, 3, 100).std(axis=(0, 2)), [1, 4, np.nan], rtol=0.03)


def test_total_noise_is_the_maps_rms():
    band = one_band(0.5, noise_kind="total")
    data = adb.simulate(band, dusty_only(), rng=0)[0].maps["2mm"]
    assert data.std().value == pytest.approx(0.5, rel=0.015)


@pytest.mark.parametrize("beam", [PIXEL, 60 * u.arcsec])
def test_matching_finds_the_brightest_source_in_reach(beam):
    survey = adb.simulate(one_band(1, beam), radio().scaled(30), area=0.2 * u.deg**2, rng=0)
    tile, rng = survey[0], np.random.default_rng(0)
    truth, side = tile.truth, tile.maps["2mm"].shape[0]
    x, y = rng.integers(0, side, (2, 300))
    matched = tile.match(QTable({"x_peak": x, "y_peak": y}))
    offsets = [
        (np.array(truth[k]) - v[:, None] + side / 2) % side - side / 2
        for k, v in (("x", x), ("y", y))
    ]
    reach = 0.1 if beam is PIXEL else 60 / np.sqrt(2) / survey.pixel_scale.value
    expected = np.where(np.hypot(*offsets) <= reach, truth["flux"].value, 0).max(axis=1)
    assert_array_equal(matched["true_flux"].value, expected)
    assert len(tile.match(None)) == 0


@pytest.mark.parametrize(
    ("band", "options", "error", "message"),
    [
        (adb.Band("a", None, beam=PIXEL, noise="rms"), {}, ValueError, "one value or as a map"),
        (one_band(), {"area": 3}, u.UnitsError, "solid angle"),
        (scuba(), {"pixel_scale": 12 * u.arcsec}, ValueError, "undersample"),
        (scuba(), {"pixel_scale": 0.0001 * u.arcsec}, MemoryError, "GB"),
    ],
)
def test_refusals(band, options, error, message):
    with pytest.raises(error, match=message):
        adb.simulate(band, spt_like(), **options)
