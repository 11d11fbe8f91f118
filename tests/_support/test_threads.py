"""The number of threads: asked for, or given to the job."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal
from surveys import mixture, one_band, spt_like, two_bands

import astro_deboost as adb
from astro_deboost._support import _memory, _parallel, _threads
from astro_deboost.cli import main


@pytest.fixture
def six_cores(monkeypatch, tmp_path):
    """A machine with no limit but its cores. The result is the root of its cgroups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    for name in _threads._CORE_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("3:cpu,cpuacct:/job\n0::/job/step\n")
    monkeypatch.setattr(_memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path / "cgroup")
    return tmp_path / "cgroup"


@pytest.fixture
def pools(monkeypatch, six_cores):
    """The size of each pool of threads that is started."""
    sizes = []
    monkeypatch.setattr(
        _parallel, "ThreadPoolExecutor", lambda size: sizes.append(size) or ThreadPoolExecutor(size)
    )
    return sizes


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("SLURM_CPUS_PER_TASK", "3", 3),
        ("SLURM_CPUS_PER_TASK", "64", 6),
        ("OMP_NUM_THREADS", "2,1", 2),
        ("OMP_NUM_THREADS", "0", 6),
        ("NSLOTS", "many", 6),
    ],
)
def test_the_default_follows_the_batch_system(six_cores, monkeypatch, name, value, expected):
    monkeypatch.setenv(name, value)
    assert _threads.thread_count() == expected
    with _threads.limited_to(5):
        assert _threads.thread_count() == 5


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ({"cpu/job/cpu.cfs_quota_us": "50000", "cpu/job/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 6),
    ],
)
def test_the_default_follows_a_quota(six_cores, files, expected):
    for name, text in files.items():
        (six_cores / name).parent.mkdir(parents=True, exist_ok=True)
        (six_cores / name).write_text(text + "\n")
    assert _threads.thread_count() == expected


def test_a_limit_reaches_the_threads_and_leaves_blas_as_it_was(six_cores):
    def look():
        return _threads.thread_count(), _threads._blas("get")(), threading.current_thread().name

    before = look()
    with _threads.limited_to(3):
        seen = list(_parallel.run(look, [()] * 4))
    assert {each[:2] for each in seen} == {(3, 1)}
    assert before[2] not in {each[2] for each in seen}
    assert look() == before


@pytest.mark.filterwarnings("ignore:.*with a spectrum that the prior does not describe")
def test_workers_change_no_result(pools):
    rng = np.random.default_rng(0)
    flux = 6 * rng.random((4200, 1)) ** -0.4 * rng.uniform(0.8, 2, (4200, 2)) * u.mJy
    alone = adb.Debooster(two_bands(), mixture(), workers=1)(flux)
    assert not pools
    shared = adb.Debooster(two_bands(), mixture(), workers=3)(flux)
    assert set(pools) == {3}
    for name in alone.colnames:
        assert_array_equal(alone[name], shared[name])
    assert alone.meta == shared.meta


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2", True])
def test_workers_must_be_a_count(workers):
    with pytest.raises((TypeError, ValueError), match="workers must be"):
        adb.Debooster(one_band(), spt_like(), workers=workers)


@pytest.mark.parametrize(
    ("key", "flag", "sizes"),
    [
        ("", ["--workers", "1"], set()),
        ("workers=1", [], set()),
        ("workers=1", ["--workers=2"], {2}),
    ],
)
def test_the_command_line_holds_its_search_to_the_limit(pools, tmp_path, key, flag, sizes):
    header = fits.Header({"BUNIT": "mJy/beam"})
    fits.writeto(tmp_path / "map.fits", np.random.default_rng(0).normal(size=(1300, 150)), header)
    band = 'map="map.fits"\nbeam="12arcsec"\npixel_scale="4arcsec"\ncounts="geach2017"'
    (tmp_path / "survey.toml").write_text(f"{key}\nthreshold=3.5\n[[band]]\n{band}\n")
    assert main(["run", "--config", str(tmp_path / "survey.toml"), *flag]) == 0
    assert set(pools) == sizes
    assert _threads.thread_count() == 6


def test_a_long_table_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", -1)
    debooster, flux = adb.Debooster(one_band(), spt_like()), np.full(140_000, 20.0) * u.mJy
    debooster(flux, progress=False)
    assert not capsys.readouterr().err
    debooster(flux)
    assert "Deboosting 140,000 sources, part: 2 of 2" in capsys.readouterr().err
