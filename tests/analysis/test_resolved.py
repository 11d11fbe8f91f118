"""Resolved sources from mock maps to posteriors and counts."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import vstack
from photutils.detection import find_peaks

import astro_deboost as adb

FWHM = 10 * u.arcsec
COUNTS = adb.PowerLawCounts(
    3e3 / u.mJy / u.deg**2, 1 * u.mJy, 2.05, s_min=0.3 * u.mJy, s_max=0.3 * u.Jy
)
SIZES = adb.LogNormalSizes(6 * u.arcsec, 0.5)
pytestmark = pytest.mark.filterwarnings("ignore::astro_deboost.DeboostWarning")


def band(**keywords):
    beam = adb.Beam.gaussian(FWHM).sampled(FWHM / 4)
    return adb.Band("L", None, beam=beam, noise=1 * u.mJy, **keywords)


def test_the_intervals_hold_the_total_flux():
    debooster = adb.Debooster(band(integrated_flux="total"), COUNTS, sizes=SIZES)
    with pytest.warns(adb.DeboostWarning, match="peaks alone are validated"):
        (row,) = adb.validate(debooster, area=1.5 * u.deg**2, snr_bins=[4, 30], rng=0)
    assert row["detections"] > 600
    assert row["raw_bias"] < -1
    assert row["ks"] < 0.05
    assert row["coverage"] == pytest.approx(0.68, abs=0.04)


def test_the_counts_have_no_resolution_bias():
    survey = adb.simulate(band(), COUNTS, area=2 * u.deg**2, sizes=SIZES, rng=1)
    tiles, edges = list(survey), [6, 30] * u.mJy
    found = [find_peaks(tile.maps["L"], 5 * u.mJy)["peak_value",] for tile in tiles]
    truth = sum(np.histogram(tile.truth["flux"], edges)[0][0] for tile in tiles)
    how = {"area": survey.area, "bins": edges, "snr_min": 5.5}
    points, resolved = (
        adb.number_counts(debooster, vstack(found, metadata_conflicts="silent"), **how)["dnds"][0]
        for debooster in (adb.Debooster(band(), COUNTS, sizes=sizes) for sizes in (None, SIZES))
    )
    expected = truth / survey.area / np.diff(edges)[0]
    assert float(resolved / expected) == pytest.approx(1, abs=0.05)
    assert points < 0.8 * expected


def test_detect_flags_only_what_the_sizes_do_not_allow():
    axis, rng = (np.arange(300) - 150) * 2.5, np.random.default_rng(0)
    image = rng.standard_normal((300, 300))
    for place, size in ((-200, 12), (200, 60)):
        squared = (axis - place) ** 2 + axis[:, None] ** 2
        image += 300 * 0.5 ** (4 * squared / (100 + size**2))
    sky = adb.read_map(image * u.mJy, beam=FWHM, pixel_scale=2.5 * u.arcsec, noise=1 * u.mJy)

    def flags(sizes):
        sources = adb.detect(sky, threshold=100, sizes=sizes).sources
        return list(sources["detect_flags"][np.argsort(sources["x"])] > 0)

    assert flags(None) == [True, True]
    assert flags(adb.LogNormalSizes(6 * u.arcsec, 0.3)) == [False, True]
