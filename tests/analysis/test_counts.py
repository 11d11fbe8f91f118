"""Number counts, fitted counts and prior sensitivity, against the sky that was simulated."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, vstack
from numpy.testing import assert_allclose
from surveys import PIXEL, interval, mixture, one_band, radio, two_bands

import astro_deboost as adb

LIMITS = {"s_min": 0.1 * u.mJy, "s_max": 1 * u.Jy}
TRUE = adb.SchechterCounts(7180 / u.deg**2, 2.5 * u.mJy, 1.5, **LIMITS)
SMALL = adb.Beam.pixel(200 * u.arcsec**2)
BINS = [4, 5.5, 8, 14] * u.mJy
BY_COLUMN = adb.Band("map", None, beam=SMALL, noise="noise")


def catalogues(noise, area, rng, threshold=3.0):
    """Each tile's pixels above a threshold, and the area of a tile."""
    survey = adb.simulate(adb.Band("map", None, beam=SMALL, noise=noise), TRUE, area=area, rng=rng)

    def bright(tile):
        data, rms = np.broadcast_arrays(tile.maps["map"], noise, subok=True)
        return QTable({"flux": data[data > threshold * rms], "noise": rms[data > threshold * rms]})

    return list(survey.map(bright, progress=False)), survey.area / len(survey)


def binned(counts, bins):
    return -np.diff(counts.cumulative(bins)) / np.diff(bins)


def test_counts_over_100_surveys_are_unbiased_with_true_intervals():
    tables, area = catalogues(np.full((128, 128), 1.3) * u.mJy, 25 * u.deg**2, 0)
    debooster = adb.Debooster(BY_COLUMN, TRUE)
    results = [adb.number_counts(debooster, t, area=area, bins=BINS, snr_min=3.5) for t in tables]
    assert len(results) >= 99
    for name, true in (("dnds", binned(TRUE, BINS)), ("cumulative", TRUE.cumulative(BINS[:-1]))):
        middle, low, high = (
            u.Quantity([r[name + s] for r in results]) for s in ("", "_p16", "_p84")
        )
        assert_allclose((middle.mean(axis=0) / true).to_value(u.one), 1, atol=0.05)
        assert np.mean((low < true) & (true < high)) == pytest.approx(0.68, abs=0.08)
    raw = u.Quantity([r["dnds_raw"] for r in results]).mean(axis=0)
    assert raw[1] > 1.4 * binned(TRUE, BINS)[1]


@pytest.mark.parametrize("known", [True, False], ids=["depth given", "depth inferred"])
def test_uneven_depth(known):
    depth = np.broadcast_to(np.geomspace(0.8, 2.4, 256), (256, 256)) * u.mJy
    tables, area = catalogues(depth, 20 * u.deg**2, 1)
    how = {"area": area * len(tables), "snr_min": 4, "depth": depth if known else None}
    debooster = adb.Debooster(BY_COLUMN, TRUE)
    result = adb.number_counts(debooster, vstack(tables), bins=BINS, **how)
    assert_allclose((result["dnds"] / binned(TRUE, BINS)).to_value(u.one), 1, atol=0.06)
    assert 0.1 < result["completeness"][0] < 0.5


def test_counts_of_each_population_and_class():
    rich = [
        adb.Population(p.name, p.counts.scaled(k), p.index, reference=p.reference)
        for p, k in zip(mixture(), (4, 20), strict=True)
    ]
    bands = two_bands(noise=(1.0, 2.0), noise_kind="instrumental")
    survey = adb.simulate(bands, rich, area=50 * u.deg**2, rng=0)
    flux = np.vstack([np.column_stack([m.ravel() for m in t.maps.values()]) for t in survey])
    debooster, bins = (
        adb.Debooster(bands, rich, likelihood="exact", detection_band="2mm"),
        [6, 9] * u.mJy,
    )
    for by in ("population", "spectral_class"):
        sources = flux[(flux[:, 0] > 5 * u.mJy) & (flux[:, 0] < 30 * u.mJy)]
        result = adb.number_counts(
            debooster, sources, area=survey.area, bins=bins, snr_min=3.5, by=by
        )
        expected = [binned(p.counts, bins)[0] for p in (rich if by == "population" else rich[::-1])]
        errors = (result["dnds_p84"] - result["dnds_p16"])[1:] / 2
        assert (np.abs(result["dnds"][1:] - u.Quantity(expected)) < 3 * errors).all()
        assert u.allclose(result["dnds"][1:].sum(), result["dnds"][0])
    assert list(result["group"]) == ["total", "synchrotron", "dust"]


def test_bright_complete_bins_are_plain_poisson_counts():
    debooster = adb.Debooster(one_band(), radio())
    bins = [0.1, 0.2, 50, 200, 500] * u.mJy
    result = adb.number_counts(
        debooster, [100, 110, 120, 130, 800] * u.mJy, area=2 * u.deg**2, bins=bins, snr_min=5
    )
    assert np.isnan(result["dnds"][0])
    found = [
        (result[name][2] * 300 * u.mJy * u.deg**2).value
        for name in ("dnds_p16", "dnds", "dnds_p84")
    ]
    assert_allclose(found, [2.473, 4, 6.532], rtol=0.01)  # Jeffreys' interval for 4 counts
    assert result["dnds"][3] == 0 < result["dnds_p84"][3]
    assert result["cumulative"][3].value == pytest.approx(0.5, rel=0.01)


def test_a_catalogue_cut_above_the_stated_threshold_is_refused():
    tables, area = catalogues(1.3 * u.mJy, 1 * u.deg**2, 0, threshold=5)
    with pytest.raises(ValueError, match="catalogue starts at"):
        adb.number_counts(
            adb.Debooster(BY_COLUMN, TRUE), tables[0], area=area, bins=BINS, snr_min=3.5
        )


def test_the_fit_recovers_the_counts_from_a_poor_start():
    tables, area = catalogues(1.3 * u.mJy, 150 * u.deg**2, 2)
    sources, start = (
        vstack(tables),
        adb.SchechterCounts(3 * 7180 / u.deg**2, 2.5 * u.mJy, 2.0, **LIMITS),
    )
    how = {"area": area * len(tables), "snr_min": 3.0, "progress": False}
    fitted = adb.fit_counts(adb.Debooster(BY_COLUMN, start), sources, **how)
    assert isinstance(fitted, adb.SchechterCounts)
    assert start.slope == 2.0
    miss = fitted.parameters - TRUE.parameters
    assert (np.abs(miss) < 3 * np.sqrt(np.diag(fitted.cov_matrix.cov_matrix))).all()
    assert fitted.slope.std < 0.25
    detected = sources[sources["flux"] > 4 * sources["noise"]]
    ours, true = (interval(adb.Debooster(BY_COLUMN, c)(detected)) for c in (fitted, TRUE))
    assert np.abs(ours - true)[:, 1].max() < 0.1 * 1.3


def test_the_error_of_a_fitted_amplitude_is_poissons():
    counts = radio()
    counts.slope.fixed = True
    flux = radio(s_min=30 * u.mJy).sample(2000 * u.deg**2, 0)
    band = adb.Band("a", None, beam=PIXEL, noise=1 * u.mJy, noise_kind="total")
    fitted = adb.fit_counts(
        adb.Debooster(band, counts.scaled(2)),
        flux[flux < 990 * u.mJy],
        area=2000 * u.deg**2,
        snr_min=35,
    )
    number = np.sum((flux > 35 * u.mJy) & (flux < 990 * u.mJy))
    assert fitted.slope == 2.05
    assert fitted.cov_matrix.param_names == ["amplitude"]
    assert (fitted.cumulative(35 * u.mJy) * 2000 * u.deg**2).value == pytest.approx(
        number, rel=0.01
    )
    assert fitted.amplitude.std / fitted.amplitude.value == pytest.approx(number**-0.5, rel=0.03)


def test_sensitivity_to_the_slope_is_one_over_the_snr():
    debooster = adb.Debooster(one_band(1.0, noise_kind="total"), radio(), likelihood="gaussian")
    table = adb.prior_sensitivity(debooster, [4, 10, 50] * u.mJy)
    assert_allclose(table["flux_deboosted_shift_steeper"][1:], [-0.05, -0.01], atol=0.004)
    assert_allclose(table["flux_deboosted_shift_doubled"][1:], 0, atol=0.003)
    assert table["max_shift"][0] > 0.1
    own = adb.prior_sensitivity(debooster, [4] * u.mJy, {"same": radio()})
    assert own["flux_deboosted_shift_same"][0] == 0


@pytest.mark.parametrize(
    "prior", [mixture(), adb.DetectionBandPrior({"2mm": radio()}, adb.UniformIndex(-3, 5))]
)
def test_sensitivity_in_several_bands(prior):
    table = adb.prior_sensitivity(adb.Debooster(two_bands(), prior), [[7, 8], [100, 80]] * u.mJy)
    assert table["flux_deboosted_2mm_shift_steeper"][0] < -0.03
    assert "alpha_deboosted_shift_halved" in table.colnames
    assert table["max_shift"][1] < 0.02
