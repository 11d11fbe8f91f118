"""The memory that is available, and the estimates against the peaks that are measured."""

import sys
import threading
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from surveys import PIXEL, mixture, one_band, radio, scuba, spt_like, two_bands

import astro_deboost as adb
from astro_deboost._support import _memory, _parallel
from astro_deboost._support._memory import available_memory, require_memory

ONE = adb.Debooster(one_band(), spt_like(), likelihood="gaussian")
TWO = adb.Debooster(two_bands(), mixture())
PAIR = [[8.0, 20.0]] * u.mJy


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the files in which Linux describes a machine with 8 GB free."""

    def describe(files):
        meminfo = "MemTotal: 16000000 kB\nMemAvailable:  7812500 kB\nSwapFree: 0 kB\n"
        for name, text in ({"proc/meminfo": meminfo} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(_memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path / "cgroup")
    return describe


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cgroup/memory.max": "max\n"}, 8 * 10**9),
        ({"cgroup/memory.max": "900\n", "cgroup/memory.stat": "anon 100\nfile 700\n"}, 800),
        (
            {
                "proc/self/cgroup": "0::/slurm/job/step\n",
                "cgroup/slurm/job/step/memory.max": "max\n",
                "cgroup/slurm/job/memory.max": "500\n",
                "cgroup/slurm/other/memory.max": "5\n",
            },
            500,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/\n4:memory:/job\n",
                "cgroup/memory/job/memory.limit_in_bytes": "700\n",
                "cgroup/memory/job/memory.stat": "total_cache 300\ntotal_rss 100\n",
            },
            600,
        ),
    ],
)
def test_the_tightest_limit_counts_less_what_is_in_use(machine, files, expected):
    machine(files)
    assert available_memory()[0] == expected


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
@pytest.mark.parametrize(("kind", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_ulimit(machine, monkeypatch, kind, flag):
    import resource

    limits = {getattr(resource, kind): 3 * 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY), 0))
    machine({"proc/self/status": "VmSize:\t 976562 kB\nVmData:\t 976562 kB\n"})
    require_memory(1.9e9, "the cube", "use fewer sources")
    with pytest.raises(
        MemoryError, match=f"The cube .* 2.10 GB, and 2.00 GB .* ulimit {flag}. Use"
    ):
        require_memory(2.1e9, "the cube", "use fewer sources")


def test_pieces_that_do_not_fit_side_by_side_run_in_turn(machine):
    machine({})
    threads = set(_parallel.run(threading.get_ident, [()] * 8, piece_bytes=5e9))
    assert threads == {threading.get_ident()}


def fluxes(size):
    return np.linspace(5, 30, size) * u.mJy


WORK = {
    "cube": lambda: ONE.posterior(fluxes(2000), fluxes(3000)),
    "long grid": lambda: ONE.posterior(fluxes(1), fluxes(800_000)),
    "cube of two bands": lambda: TWO.posterior(PAIR, fluxes(1500), np.linspace(-3, 5, 800)),
    "long index grid": lambda: TWO.posterior(PAIR, fluxes(2), np.linspace(-3, 5, 10_000)),
    "flux_posterior": lambda: TWO.flux_posterior(PAIR, fluxes(1400)),
    "sample": lambda: ONE.sample(fluxes(1000), 4000),
    "many draws": lambda: TWO.sample(PAIR, 500_000),
    "pofd": lambda: adb.pofd(spt_like(), PIXEL, fluxes(150_000), noise=1 * u.mJy),
    "tile": lambda: adb.simulate(scuba(), adb.published_counts("geach2017"))[0],
    "tile of pixels": lambda: adb.simulate(two_bands(), mixture())[0],
    "sparse tile": lambda: adb.simulate(one_band(np.ones((1000, 1000))), radio())[0],
}


@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
def test_work_is_refused_below_its_true_peak_and_done_not_far_above(work, machine, monkeypatch):
    monkeypatch.setattr(_parallel, "thread_count", lambda: 1)
    work()  # for the imports, and what is tabulated once
    tracemalloc.start()
    try:
        work()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    machine({"cgroup/memory.max": str(int(0.95 * peak))})
    with pytest.raises(MemoryError, match="would take"):
        work()
    machine({"cgroup/memory.max": str(int(2.1 * peak))})
    work()


def test_an_endless_area_is_refused_at_once_but_gives_single_tiles():
    for area in (1e9, 1e200) * u.deg**2:
        with pytest.raises(MemoryError, match="smaller area"):
            adb.validate(ONE, area=area)
    survey = adb.simulate(one_band(), radio(), area=1e9 * u.deg**2)
    assert survey[10**6].maps["2mm"].shape == (256, 256)
    with pytest.raises(MemoryError, match="whole sky"):
        survey.map(repr)


def test_validate_stops_at_its_first_tile_if_the_detections_cannot_be_kept(machine):
    machine({"cgroup/memory.max": str(10**8)})
    with pytest.raises(MemoryError, match=r"detections in 1e\+07 deg2"):
        adb.validate(ONE, area=1e7 * u.deg**2, snr_bins=(1, 9))


def test_too_many_rows_and_an_endless_training_are_refused(machine):
    machine({"cgroup/memory.max": str(10**8)})
    with pytest.raises(MemoryError, match="2,000,000 rows"):
        ONE(fluxes(2_000_000))
    machine({"cgroup/memory.max": "max"})
    with pytest.raises(MemoryError, match="smaller area"):
        adb.SimulatedLikelihood.from_finder(scuba(), spt_like(), area=1e9 * u.deg**2)
