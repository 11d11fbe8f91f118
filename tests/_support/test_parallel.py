"""Dask: a real cluster of two worker processes on the loopback address."""

import time
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from surveys import mixture, one_band, scuba, spt_like, two_bands

import astro_deboost as adb
from astro_deboost._support import _parallel

MEMORY_LIMIT = 600e6
pytestmark = [
    pytest.mark.filterwarnings("ignore:Consolidated metadata:UserWarning"),
    pytest.mark.filterwarnings("ignore:The data type .* Zarr V3 specification"),
]


@pytest.fixture(scope="module")
def cluster():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            memory_limit=MEMORY_LIMIT,
        ) as workers,
    ):
        yield workers


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


def catalogue(size):
    rng = np.random.default_rng(0)
    flux = 5 * rng.random(size) ** -0.4
    return np.column_stack([flux, flux * rng.uniform(0.7, 2.5, size)]) * u.mJy


def assert_same(first, second):
    assert first.colnames == second.colnames
    for name in first.colnames:
        assert_array_equal(first[name], second[name])


def test_chunks_change_nothing():
    debooster, flux = adb.Debooster(two_bands(), mixture()), catalogue(7)
    for method in (debooster.posterior, debooster.flux_posterior):
        for chunks in (1, 3, "auto"):
            lazy = method(flux, chunks=chunks)
            assert lazy.chunks is not None
            xr.testing.assert_identical(lazy.compute(scheduler="threads"), method(flux))


@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_tables_mocks_and_validation_are_the_same_on_a_cluster(client):
    debooster, flux = adb.Debooster(two_bands(), mixture()), catalogue(2500)
    assert_same(debooster(flux, client=client), debooster(flux))

    geach = adb.published_counts("geach2017")
    survey = adb.simulate(scuba(), geach, area=1 * u.deg**2, rng=0)
    there = list(survey.map(lambda tile: tile.maps["850"], client=client, progress=False))
    assert_array_equal(there, [tile.maps["850"] for tile in survey])

    how = {"area": 1 * u.deg**2, "rng": 0, "progress": False}
    debooster = adb.Debooster(scuba(), geach)
    assert_same(adb.validate(debooster, client=client, **how), adb.validate(debooster, **how))


def test_a_lazy_cube_streams_to_netcdf(client, tmp_path):
    debooster, flux = adb.Debooster(two_bands(), mixture()), catalogue(6)
    debooster.posterior(flux, chunks=2).to_netcdf(tmp_path / "cube.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "cube.nc"), debooster.posterior(flux))


def test_a_cube_larger_than_the_workers_survives_the_loss_of_one(client, tmp_path):
    debooster, flux = adb.Debooster(one_band(), spt_like()), catalogue(16_000)[:, 0]
    grid = np.linspace(0, 1000, 10_000) * u.mJy
    cube = debooster.posterior(flux, grid, chunks=100)
    assert cube.nbytes > 2 * MEMORY_LIMIT

    writing = client.compute(cube.to_zarr(tmp_path / "cube.zarr", compute=False))
    blocks = tmp_path / "cube.zarr" / "posterior" / "c"
    while not writing.done() and not (blocks.exists() and len(list(blocks.iterdir())) > 20):
        time.sleep(0.05)
    assert not writing.done()
    client.restart_workers(list(client.nthreads())[:1])
    writing.result()

    stored = xr.open_dataarray(tmp_path / "cube.zarr", engine="zarr", chunks={})
    assert_allclose(stored.integrate("S_max"), 1, atol=1e-6)
    assert_array_equal(stored[::997], debooster.posterior(flux[::997], grid))


@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_a_table_survives_the_loss_of_a_worker(client):
    debooster, flux = adb.Debooster(two_bands(), mixture()), catalogue(12_000)
    with ThreadPoolExecutor(1) as pool:
        table = pool.submit(debooster, flux, client=client)
        while not table.done() and sum(map(len, client.processing().values())) < 4:
            time.sleep(0.02)
        assert not table.done()
        client.restart_workers(list(client.nthreads())[:1])
        assert_same(table.result()[::50], debooster(flux[::50]))


def test_a_client_must_be_one():
    with pytest.raises(TypeError, match="must be a dask"):
        adb.Debooster(one_band(), spt_like())([5] * u.mJy, client="127.0.0.1:8786")


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", -1)
    survey = adb.simulate(one_band(), spt_like(), area=30 * u.deg**2)
    list(survey.map(repr, progress=False))
    assert not capsys.readouterr().err
    list(survey.map(repr))
    assert "Mock tiles: 2 of 2" in capsys.readouterr().err


def test_a_map_is_searched_on_a_cluster_as_it_is_here(client):
    rng = np.random.default_rng(0)
    maps = [
        adb.read_map(
            rng.standard_normal((1300, 150)) * u.mJy,
            beam=12 * u.arcsec,
            pixel_scale=4 * u.arcsec,
            name=name,
        )
        for name in "ab"
    ]
    there, here = adb.detect(maps, 3.5, client=client).sources, adb.detect(maps, 3.5).sources
    assert len(here) > 10
    assert (there == here).all()
