"""prior_uncertainty, against the average of many plain Deboosters."""

import pickle
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from numpy.polynomial.hermite_e import hermegauss
from surveys import PIXEL, dusty_only, interval, one_band, radio, two_bands

import astro_deboost as adb
from astro_deboost.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*flagged:astro_deboost.DeboostWarning")
GRID = np.linspace(0, 30, 1201) * u.mJy
FLUX = [5.0, 6.0, 7.5, 12.0] * u.mJy


def with_error(counts, name, error):
    for other in counts.param_names:
        getattr(counts, other).fixed = other != name
    counts.cov_matrix = [[error**2]]
    return counts


def lognormal(value, rms, size):
    nodes, weights = hermegauss(size)
    return zip(value * np.exp(rms * nodes), weights / weights.sum(), strict=True)


def percentiles(density):
    """Of cell averages ``[source, flux]``."""
    nodes = density["S_max"].values
    edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    below = np.cumsum(density.values * np.diff(edges), axis=1)
    return np.array([np.interp([0.16, 0.5, 0.84], row, edges[1:]) for row in below])


def error_bars(found, wanted):
    return np.abs((found - wanted) / (np.ptp(wanted, axis=1, keepdims=True) / 2)).max()


@pytest.mark.parametrize("mean_subtracted", [True, False])
def test_one_band_is_the_mean_of_plain_posteriors(mean_subtracted):
    """The amplitude hardly moves the prior's slope: it acts through the confusion."""
    band, options = one_band(0.8), {"mean_subtracted": mean_subtracted, "likelihood": "gaussian"}

    def counts(n0):
        return adb.SchechterCounts(n0 / u.deg**2, 1 * u.mJy, 1.5, s_min=0.01 * u.mJy)

    each = [
        weight * adb.Debooster(band, counts(n0), **options).posterior(FLUX, GRID)[:, 0]
        for n0, weight in lognormal(2000, 0.4, 15)
    ]
    wanted = percentiles(sum(each))
    uncertain = with_error(counts(2000), "n0", 0.4 * 2000)
    debooster = adb.Debooster(band, uncertain, prior_uncertainty=True, **options)
    assert error_bars(interval(debooster(FLUX)), wanted) < 0.02
    assert error_bars(percentiles(debooster.posterior(FLUX, GRID)[:, 0]), wanted) < 0.02
    draws = debooster.sample(FLUX, 100_000, rng=0)["S_max"].values[:, 0]
    assert error_bars(np.percentile(draws, [16, 50, 84], axis=1).T, wanted) < 0.04
    assert error_bars(interval(adb.Debooster(band, uncertain, **options)(FLUX)), wanted) > 0.08


def populations(amplitude, error=None):
    counts = radio()
    counts.amplitude.value = amplitude
    counts = with_error(counts, "amplitude", error) if error else counts
    return [
        adb.Population("dusty", dusty_only(), adb.GaussianIndex(2.7, 0.3), reference=2 * u.mm),
        adb.Population("radio", counts, adb.GaussianIndex(-0.7, 0.5), reference=2 * u.mm),
    ]


def by_band(amplitude, error=None):
    counts = {"2mm": dusty_only() + populations(amplitude, error)[1].counts}
    return adb.DetectionBandPrior(counts, adb.GaussianIndex(1.0, 1.5))


@pytest.mark.parametrize("prior", [populations, by_band])
def test_two_bands_are_the_mean_of_plain_posteriors(prior):
    bands = [replace(band, flux=band.name) for band in two_bands()]
    table = QTable({"2mm": [4.5, 5.5, 7.0] * u.mJy, "1p4mm": [7.0, 8.0, 4.0] * u.mJy})
    grid, alpha = GRID[::4], np.linspace(-6, 8, 57)

    def results(debooster):
        sources = debooster(table)
        return (
            debooster.posterior(table, grid, alpha).values,
            debooster.flux_posterior(table, grid[::4]).values,
            sources["p_spurious"],
            sources["p_radio" if prior is populations else "p_spurious"],
        )

    each = [(w, results(adb.Debooster(bands, prior(a)))) for a, w in lognormal(8, 1.2, 7)]
    debooster = adb.Debooster(bands, prior(8, 1.2 * 8), prior_uncertainty=True)
    for k, found in enumerate(results(debooster)):
        wanted = sum(weight * np.asarray(values[k]) for weight, values in each)
        error = np.abs(np.asarray(found) - wanted).sum()
        assert error < 0.2 * np.abs(np.asarray(each[3][1][k]) - wanted).sum()
    if prior is populations:
        drawn = debooster.sample(table, 20_000, rng=1)["population"] == "radio"
        np.testing.assert_allclose(drawn.mean("draw"), wanted, atol=0.015)


def test_it_is_the_same_every_time_and_small_errors_change_nothing():
    counts = with_error(dusty_only(), "slope", 0.3)
    options = {"likelihood": "gaussian", "prior_uncertainty": True}
    debooster = adb.Debooster(one_band(), counts, **options)
    again = pickle.loads(pickle.dumps(debooster))
    np.testing.assert_array_equal(interval(debooster(FLUX))[:2], interval(again(FLUX[:2])))
    assert counts.slope.value == 1.5

    sure = adb.Debooster(one_band(), with_error(counts, "slope", 1e-7), **options)(FLUX)
    plain = adb.Debooster(one_band(), counts, likelihood="gaussian")(FLUX)
    assert error_bars(interval(sure), interval(plain)) < 0.005
    assert sure.meta["DBUNCERT"] == "averaged over the covariance of slope"
    assert "DBUNCERT" not in plain.meta
    assert len({table.meta["DBPRIOR"] for table in (sure, plain, debooster(FLUX))}) == 3


def test_counts_without_a_covariance_are_refused():
    counts = with_error(dusty_only(), "slope", 0.3)
    counts.slope = 1.6
    with pytest.raises(ValueError, match=r"fit_counts.*cov_matrix"):
        adb.deboost(FLUX, counts, beam=PIXEL, noise=1 * u.mJy, prior_uncertainty=True)
    with pytest.raises(TypeError, match="True or False"):
        adb.Debooster(one_band(), counts, prior_uncertainty="yes")


def test_the_flag_reads_the_covariance_from_a_file(tmp_path):
    asdf = pytest.importorskip("asdf")
    counts = with_error(dusty_only(), "s0", 0.1)
    asdf.AsdfFile({"counts": counts}).write_to(tmp_path / "counts.asdf")
    QTable({"flux": FLUX}).write(tmp_path / "in.ecsv")
    flags = ["--beam=60arcsec", "--noise=1.3mJy", "--likelihood=gaussian", "--prior-uncertainty"]
    files = [tmp_path / "in.ecsv", "--counts", tmp_path / "counts.asdf", "-o", tmp_path / "o.fits"]
    assert not main(["run", *map(str, files), *flags])
    wanted = adb.deboost(
        FLUX,
        counts,
        beam=60 * u.arcsec,
        noise=1.3 * u.mJy,
        likelihood="gaussian",
        prior_uncertainty=True,
    )
    found = adb.read_catalog(tmp_path / "o.fits")
    np.testing.assert_allclose(interval(found), interval(wanted))
    assert found.meta["DBPRIOR"] == wanted.meta["DBPRIOR"]
