"""The cube, the joint density of two fluxes, and samples."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from surveys import DATA, PIXEL, interval, log_prior, mixture, one_band, radio, spt_like, two_bands

import astro_deboost as adb

FLAT = adb.UniformIndex(-3, 5)
PAPER = adb.DetectionBandPrior({"2mm": spt_like(), "1p4mm": spt_like().scaled(2)}, FLAT)
THREE = [adb.Band("3mm", 3 * u.mm, beam=PIXEL, noise=2 * u.mJy), *two_bands()]
TWO = [[7, 14.2], [6.3, -2], [4, 30], [900, 700], [500, 200]] * u.mJy
SETUPS = {
    "one band": (adb.Debooster(one_band(), spt_like()), [-3, 5.6, 6.3, 9, 900] * u.mJy),
    "one peak": (adb.Debooster(one_band(beam=1 * u.arcmin), spt_like()), [6.3, 9] * u.mJy),
    "two bands": (adb.Debooster(two_bands(), PAPER), TWO),
    "mixture": (adb.Debooster(two_bands(), mixture()), TWO[:3]),
    "sparse": (
        adb.Debooster(two_bands(), adb.DetectionBandPrior({"2mm": radio()}, FLAT)),
        [[7, 3]] * u.mJy,
    ),
    "three bands": (adb.Debooster(THREE, PAPER), [[3, 7, 14], [90, 60, 40]] * u.mJy),
    "free indices": (
        adb.Debooster(THREE, adb.DetectionBandPrior(PAPER.counts, [FLAT, FLAT])),
        [[3, 8, 14], [90, 60, 40]] * u.mJy,
    ),
}


def below(density, dim, points):
    """The distribution function of cell averages, at ``points``."""
    nodes = density[dim].values
    edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    return np.interp(points, edges, np.append(0, np.cumsum(density.values * np.diff(edges))))


def flux_name(cube, band):
    return "flux_deboosted" + (f"_{band}" if cube.sizes["band"] > 1 else "")


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_slices_integrate_to_one_and_agree_with_the_table(name):
    debooster, flux = SETUPS[name]
    table, cube = debooster(flux), debooster.posterior(flux)
    assert cube.dims == ("source", "band", "S_max", "alpha")[: 3 + (len(debooster.bands) > 1)]
    assert_allclose(cube.integrate(list(cube.dims[2:])), 1, atol=1e-3)
    for band in cube.band.values:
        for row, joint in enumerate(cube.sel(band=band)):
            marginal = joint.integrate("alpha") if "alpha" in cube.dims else joint
            expected = interval(table, flux_name(cube, band))[row]
            levels = below(marginal, "S_max", expected)
            assert_allclose(
                levels[expected > 0], np.array([0.16, 0.5, 0.84])[expected > 0], atol=0.015
            )
            if "alpha" in cube.dims:
                pair = f"_{joint.alpha_pair.item()}" if "alpha_pair" in cube.coords else ""
                expected = interval(table, f"alpha_deboosted{pair}")[row]
                found = below(joint.integrate("S_max"), "alpha", expected)
                assert_allclose(found, [0.16, 0.5, 0.84], atol=0.015)


def test_a_coarse_grid_holds_a_very_bright_source():
    debooster = SETUPS["two bands"][0]
    cube = debooster.posterior(TWO, np.linspace(0, 2, 5) * u.Jy, [-3, 0, 5])
    assert_allclose(cube.integrate(["S_max", "alpha"]), 1, atol=1e-6)
    assert (cube.units, cube.S_max.units) == ("1 / Jy", "Jy")


def test_a_grid_that_misses_the_posterior_is_not_renormalised():
    cube = SETUPS["one band"][0].posterior([30] * u.mJy, np.linspace(0, 29.878, 50) * u.mJy)
    assert cube.integrate("S_max").item() == pytest.approx(0.5, abs=0.005)


def test_densities_against_the_papers_equations():
    debooster = adb.Debooster(two_bands(), PAPER, detection_band="2mm")
    first, second, alpha = (
        np.linspace(2, 12, 101),
        np.linspace(3, 27, 121),
        np.linspace(-2, 4.5, 131),
    )

    def density(flux, other):
        misfit = ((7.5 - flux) / 1.4) ** 2 + ((15 - other) / 3.4) ** 2
        return np.exp(log_prior(spt_like(), flux) - misfit / 2)

    def assert_same_shape(found, expected):
        found, expected = found.values[1:-1, 1:-1], expected[1:-1, 1:-1]
        assert_allclose(found / found.max(), expected / expected.max(), atol=0.015)

    measured, ratio = [[7.5, 15]] * u.mJy, (2 / 1.4) ** alpha
    cube = debooster.posterior(measured, first * u.mJy, alpha)[0]
    assert_same_shape(cube[0], density(first[:, None], first[:, None] * ratio))
    cube = debooster.posterior(measured, second * u.mJy, alpha)[0]
    assert_same_shape(cube[1], density(second[:, None] / ratio, second[:, None]) / ratio)
    joint = debooster.flux_posterior(measured, (first * u.mJy, second * u.mJy))[0]
    allowed = np.log(second / first[:, None]) / np.log(2 / 1.4) < 5
    assert_same_shape(joint * allowed, density(first[:, None], second) / second * allowed)


@pytest.mark.parametrize("name", ["two bands", "mixture", "three bands", "free indices"])
@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_the_joint_density_of_two_fluxes_has_the_tables_marginals(name):
    debooster, flux = SETUPS[name]
    names = [debooster.bands[-1].name, debooster.bands[0].name]
    table, joint = debooster(flux), debooster.flux_posterior(flux, bands=names)
    assert joint.dims == ("source", *(f"S_max_{band}" for band in names))
    for band, other in (names, names[::-1]):
        for row, marginal in enumerate(joint.integrate(f"S_max_{other}")):
            found = below(marginal, f"S_max_{band}", interval(table, f"flux_deboosted_{band}")[row])
            assert_allclose(found, [0.16, 0.5, 0.84], atol=0.015)


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_samples_follow_the_table_and_the_seed(name):
    debooster, flux = SETUPS[name]
    table, draws = debooster(flux), debooster.sample(flux, 20_000, rng=0)
    for band in draws.band.values:
        expected = interval(table, flux_name(draws, band))
        found = (draws.S_max.sel(band=band).values[:, None] <= expected[:, :, None]).mean(axis=2)
        assert_allclose((found - [0.16, 0.5, 0.84])[expected > 0], 0, atol=0.02)
    if "population" in draws:
        assert_allclose((draws.population == "dusty").mean("draw"), table["p_dusty"], atol=0.015)
    assert draws.identical(debooster.sample(flux, 20_000, rng=0))
    assert not draws.identical(debooster.sample(flux, 20_000, rng=1))


def test_samples_are_joint():
    draws = SETUPS["two bands"][0].sample(TWO, 5000, rng=0)
    assert_allclose(draws.S_max[:, 1], draws.S_max[:, 0] * (2 / 1.4) ** draws.alpha)
    assert_allclose(
        (draws.alpha >= 1.5).mean("draw"), SETUPS["two bands"][0](TWO)["p_alpha_above"], atol=0.02
    )


@pytest.mark.parametrize("name", ["one band", "mixture", "free indices"])
def test_netcdf_round_trip(name, tmp_path):
    debooster, flux = SETUPS[name]
    sources = {
        f"flux_{b.name}": f
        for b, f in zip(debooster.bands, flux.reshape(len(flux), -1).T, strict=True)
    }
    sources["id"] = [f"J{row}" for row in range(len(flux))]
    debooster.posterior(sources).to_netcdf(tmp_path / "cube.nc")
    xr.testing.assert_identical(
        xr.load_dataarray(tmp_path / "cube.nc"), debooster.posterior(sources)
    )


def test_a_cube_of_the_first_format_opens():
    stored = xr.load_dataarray(DATA / "version_1.nc")
    cube = SETUPS["two bands"][0].posterior(
        TWO[:1], stored.S_max.values * u.mJy, stored.alpha.values
    )
    xr.testing.assert_allclose(cube, stored, atol=1e-4)
    assert stored.attrs.keys() <= cube.attrs.keys()


def test_a_bad_row_is_nan_and_no_rows_are_none():
    debooster = SETUPS["two bands"][0]
    with pytest.warns(adb.DeboostWarning, match="1 of 2 rows"):
        cube = debooster.posterior([[np.nan, np.nan], [7, 14]] * u.mJy)
    assert cube[0].isnull().all()
    assert_allclose(cube[1].integrate(["S_max", "alpha"]), 1, atol=1e-3)
    assert debooster.posterior(None).sizes["source"] == 0
    assert debooster.sample(None, 3).sizes["source"] == 0


def test_what_cannot_fit_in_memory_is_refused_at_once():
    debooster, many = SETUPS["two bands"][0], np.tile(TWO[:1], (100_000, 1))
    with pytest.raises(MemoryError, match=r"GB.*chunks="):
        debooster.posterior(many, np.arange(2000) * u.mJy, np.linspace(-3, 5, 1000))
    with pytest.raises(MemoryError, match="fewer draws"):
        debooster.sample(TWO, 10**12)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"flux_grid": [1, 2]}, u.UnitsError, "must be a flux"),
        ({"flux_grid": [2, 1] * u.mJy}, ValueError, "rising order"),
        ({"alpha_grid": [1, 2]}, ValueError, "no spectral index"),
        ({"chunks": 0}, ValueError, "chunks must be"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        SETUPS["one band"][0].posterior([5] * u.mJy, **arguments)


@pytest.mark.parametrize("name", ["one band", "two bands"])
def test_the_default_grid_reaches_the_few_bright_sources_of_many(name):
    debooster = SETUPS[name][0]
    flux = np.append(7 / np.random.default_rng(0).uniform(0.008, 1, 200), [400, 800, 1e5])
    sources = np.repeat(flux[:, None], len(debooster.bands), axis=1) * u.mJy
    with pytest.warns(adb.DeboostWarning, match="1 of 203 rows"):
        cube = debooster.posterior(sources, chunks=1)
    bright = np.flatnonzero((flux > 60) & (flux < 1e3))
    cube = cube[bright, 0]
    assert_allclose((cube * cube.S_max).integrate(list(cube.dims[1:])), flux[bright], rtol=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")  # Zarr's, on text
def test_odd_band_names_and_long_ids_survive_storage(tmp_path):
    bands = [
        replace(b, name=n, flux=b.name) for b, n in zip(two_bands(), ("2/1", "z "), strict=True)
    ]
    ids = [2**60 + 1, 2**60 + 2]
    table = {"id": ids, "2mm": [8, 9] * u.mJy, "1p4mm": [20, 21] * u.mJy}
    joint = adb.Debooster(bands, mixture()).flux_posterior(table, np.linspace(0, 50, 8) * u.mJy)
    assert joint.dims == ("source", "S_max_2%2F1", "S_max_z%20")
    joint.to_zarr(tmp_path / "a.zarr")
    joint.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for name, engine in (("a.zarr", "zarr"), ("a.nc", "h5netcdf")):
        back = xr.load_dataarray(tmp_path / name, engine=engine)
        xr.testing.assert_equal(back, joint)
        assert back["source"].values.tolist() == ids


@pytest.mark.parametrize("unit", ["W / (m2 Hz)", "erg / (s cm2 Hz)"])
def test_a_density_integrates_to_one_in_any_unit_of_flux(unit):
    cube = adb.Debooster(one_band(), spt_like()).posterior(([9.0] * u.mJy).to(unit))
    assert cube.integrate("S_max").item() == pytest.approx(1, abs=0.01)


def test_the_default_grid_resolves_each_source_or_says_so():
    debooster = SETUPS["two bands"][0]
    flux = np.geomspace(10, 600, 40)[:, None] * [1, 1.2] * u.mJy
    cube, table = debooster.posterior(flux, chunks=1), debooster(flux)
    for axis, name in (("S_max", "flux_deboosted_2mm"), ("alpha", "alpha_deboosted")):
        ends = interval(table, name)[:, ::2]
        assert np.diff(np.searchsorted(cube[axis].values, ends)).min() >= 3
    many = np.repeat(flux, 500, axis=0)
    with pytest.warns(adb.DeboostWarning, match="default grid is too coarse for at least"):
        debooster.posterior(many, chunks=1)
    debooster.posterior(many, cube.S_max.values * u.mJy, cube.alpha.values, chunks=1)
