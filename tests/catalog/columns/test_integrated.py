"""A finder's total flux, beside its peak."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from numpy.testing import assert_allclose
from scipy import ndimage
from surveys import interval, radio

import astro_deboost as adb
from astro_deboost.cli import main
from astro_deboost.inference.confusion._total_fit import Variances, expected_total
from astro_deboost.inference.sky._structure import Sizes
from astro_deboost.instrument.beams._beam import resolve_beam

FWHM = 10 * u.arcsec
COUNTS = radio(s_min=0.3 * u.mJy, s_max=1e6 * u.mJy)
SIZES = adb.LogNormalSizes(4 * u.arcsec, 0.4)
HOW = {"beam": FWHM, "noise": 1 * u.mJy, "flux": "peak"}
pytestmark = pytest.mark.filterwarnings("ignore::astro_deboost.DeboostWarning")


def table_of(peak, total):
    return QTable({"peak": peak * u.mJy, "total": (total * u.mJy).to(u.Jy)})


@pytest.fixture(scope="module")
def debooster():
    return adb.Debooster(adb.Band("L", None, integrated_flux="total", **HOW), COUNTS, sizes=SIZES)


@pytest.mark.parametrize("area", [1.0, 2.5])
def test_the_error_of_a_total_is_that_of_least_squares(area):
    sigma, rng = 4 / 2.355, np.random.default_rng(0)
    noise = ndimage.gaussian_filter(rng.standard_normal((1750, 1750)), sigma / 2**0.5, mode="wrap")
    patches = (noise / noise.std()).reshape(70, 25, 70, 25).swapaxes(1, 2).reshape(-1, 625)
    q = np.add.outer(*[np.arange(-12, 13) ** 2] * 2).ravel() / (2 * sigma**2 * area)
    height, widening = np.linalg.lstsq((np.exp(-q) * [1 + 0 * q, q]).T, patches.T)[0]
    total, at_centre = area * (height + widening), patches[:, 312]
    slope = np.polyfit(at_centre, total, 1)[0]

    broadening = resolve_beam(FWHM).broadening(Sizes(4.0, 0.4))
    mean, rms = expected_total(broadening, 1e6, np.log(area), np.ones(1), Variances(1.0, 0.0))
    assert mean - 1e6 == pytest.approx(slope, abs=0.1)
    assert area * rms == pytest.approx(np.std(total - slope * at_centre), rel=0.04)


def test_a_bright_source_comes_out_at_its_total_and_a_huge_one_is_flagged(debooster):
    sources = table_of([1e4, 1e4, 200, 200, 30, 30], [1.3e4, 1.01e4, 260, 4000, 40, 600])
    table = debooster(sources)
    low, median, high = interval(table).T
    assert (np.abs(median - sources["total"].to_value(u.mJy)) < 0.6 * (high - low)).all()
    assert (high - low < 5 * (sources["total"] / sources["peak"])).all()
    # The second is 3.5 sigma too compact.
    assert list(table["deboost_flags"]) == [0, adb.Flag.POOR_FIT] * 3
    assert "'total' is taken for the total of a Gaussian fit" in str(debooster.explain(sources))


@pytest.mark.parametrize("scatter", [0, 0.1])
def test_a_point_among_large_sources_keeps_its_flux_and_is_flagged(scatter):
    sources, sizes = table_of([300, 3000], [303, 3003]), adb.LogNormalSizes(FWHM, scatter)
    table = adb.deboost(sources, COUNTS, integrated_flux="total", sizes=sizes, **HOW)
    assert_allclose(interval(table)[:, 1], [303, 3003], atol=3)
    assert (table["deboost_flags"] == adb.Flag.POOR_FIT).all()


def test_a_missing_or_absurd_total_leaves_the_peak(debooster):
    sources = table_of([20.0] * 9, [np.nan, -3, 0, 8, 1e30, 22, 23, 24, 25])
    table = debooster(sources)
    alone = adb.deboost(sources, COUNTS, sizes=SIZES, **HOW)
    assert_allclose(interval(table)[:5], interval(alone)[:5])
    assert (np.diff(interval(table)[5:, 1]) > 0.2).all()
    assert list(np.flatnonzero(table["deboost_flags"])) == [3, 4]
    assert "In 5 rows it is missing" in str(debooster.explain(sources))


def test_a_calibration_error_moves_the_peak_and_the_total_together(debooster):
    band, sources = debooster.bands[0], table_of([1000.0] * 2, [1100.0, 1600.0])
    table = adb.Debooster(band, COUNTS, sizes=SIZES, calibration=[[0.05**2]])(sources)
    assert_allclose(interval(table), np.outer([1100, 1600], [0.95, 1, 1.05]), rtol=0.012)
    assert not table["deboost_flags"].any()


def test_cubes_and_draws_use_the_total(debooster):
    sources = table_of([100.0], [180.0])
    median = interval(debooster(sources))[0, 1]
    cube = debooster.posterior(sources, chunks=1).compute().squeeze()
    assert float((cube * cube["S_max"]).integrate("S_max")) == pytest.approx(median, abs=0.5)
    assert np.median(debooster.sample(sources, 500, rng=0)["S_max"]) == pytest.approx(median, abs=1)


def test_an_integrated_flux_brings_its_finders_peak():
    columns = {"Peak_flux": [50.0], "Total_flux": [70.0], "E_Total_flux": [3.0], "Isl_rms": [1.0]}
    sources = QTable({name: values * u.mJy for name, values in columns.items()})
    how = {"flux": "Total_flux", "flux_kind": "integrated", "noise": "E_Total_flux"}
    debooster = adb.Debooster(adb.Band("L", None, beam=FWHM, **how), COUNTS, sizes=SIZES)
    low, median, high = interval(debooster(sources))[0]
    assert median == pytest.approx(68.5, abs=1.5)
    assert 3 < high - low < 5
    assert "so 'Peak_flux' is read with it" in str(debooster.explain(sources))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": None}, "integrated_flux needs sizes"),
        ({"integrated_flux": "peak"}, "another column"),
        ({"integrated_flux": "wrong"}, "Check the units"),
        ({"flux_kind": "sum"}, "With sizes, give a peak"),
        ({"flux_kind": "integrated"}, "flux must be the peak"),
        ({"beam": adb.Beam.gaussian(FWHM).filtered(high_pass=2 * FWHM)}, "Gaussian beam"),
    ],
)
def test_what_cannot_be_right_is_refused(changes, message):
    sources = table_of([20.0] * 5, [25.0] * 5)
    sources["wrong"] = 1000 * sources["total"]
    with pytest.raises(ValueError, match=message):
        adb.deboost(sources, COUNTS, **HOW | {"integrated_flux": "total", "sizes": SIZES} | changes)


def test_the_command_line_takes_a_total(tmp_path):
    table_of([100.0], [150.0]).write(tmp_path / "in.ecsv")
    words = "--counts hopkins2003 --beam 10arcsec --noise 1mJy --flux peak --integrated-flux total"
    sizes = ["--sizes", '{median="4arcsec", scatter=0.4}']
    assert not main(
        ["run", str(tmp_path / "in.ecsv"), *words.split(), *sizes, "-o", str(tmp_path / "out.ecsv")]
    )
    assert interval(QTable.read(tmp_path / "out.ecsv"))[0, 1] == pytest.approx(149, abs=2)


def test_a_second_run_keeps_nothing_of_the_first_ones_record():
    counts, table = COUNTS.copy(), table_of(np.array([9.0]), np.array([11.0]))
    counts.cov_matrix = np.diag([0.0] * (sum(not v for v in counts.fixed.values()) - 1) + [1e-4])
    options = {"clustering": adb.PowerLawClustering(0.01, 1 * u.arcmin, 0.8), "sizes": SIZES}
    first = adb.deboost(
        table, counts, integrated_flux="total", prior_uncertainty=True, **options, **HOW
    )
    assert {"DBTOTAL1", "DBUNCERT", "DBCLUST", "DBSIZES"} <= set(first.meta)
    again = adb.deboost(first, COUNTS, overwrite=True, **HOW)
    assert set(again.meta) == set(adb.deboost(table, COUNTS, **HOW).meta)
