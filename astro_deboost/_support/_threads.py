"""How many threads may run: as many as were asked for, or as the job was given cores."""

import ctypes
import math
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module

import numpy as np

from ._memory import cgroup_folders, read_if_there

_MOST_THREADS = 8  # beyond this they only queue for the interpreter
# Those of Slurm, PBS, Grid Engine, LSF and OpenMP. HTCondor and Dask set the last.
_CORE_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
    "OMP_THREAD_LIMIT",
    "OMP_NUM_THREADS",
)
_BLAS_CALLS = (
    "scipy_openblas_{}_num_threads64_",
    "scipy_openblas_{}_num_threads",
    "openblas_{}_num_threads64_",
    "openblas_{}_num_threads",
)

_WORKERS: ContextVar[int | None] = ContextVar("workers", default=None)


def checked_workers(workers: object) -> int | None:
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
        raise TypeError(f"workers must be a whole number of threads, or None, not {workers!r}.")
    if workers < 1:
        raise ValueError(f"workers must be 1 or more, not {workers}. Leave it out for every core.")
    return int(workers)


@contextmanager
def limited_to(workers: int | None) -> Iterator[None]:
    """Use this many threads within the block. None keeps the present limit."""
    before = _WORKERS.set(workers or _WORKERS.get())
    try:
        with _ONE_BLAS_THREAD:
            yield
    finally:
        _WORKERS.reset(before)


def change_limit(workers: int | None) -> None:
    """For the rest of the `limited_to` block that this is in."""
    _WORKERS.set(workers or _WORKERS.get())


def thread_count() -> int:
    return _WORKERS.get() or _given_cores()


def _given_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # OpenMP's may be a list, whose first is the outermost level's.
    stated = (re.match(r"\s*([1-9]\d*)", os.environ.get(name, "")) for name in _CORE_VARIABLES)
    return min(cores or 1, *(int(found[1]) for found in stated if found), *_quotas(), _MOST_THREADS)


def _quotas() -> Iterator[int]:
    """The cores' worth of time that a container or job may use, by cgroups of version 2 and 1."""
    for controller, files in (
        ("", ["cpu.max"]),
        ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    ):
        for folder in cgroup_folders(controller):
            text = " ".join(read_if_there(folder / name).strip() for name in files)
            if found := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", text):  # or else "max" or -1
                yield math.ceil(int(found[1]) / int(found[2]))


class _OneBlasThread:
    """Holds NumPy's OpenBLAS to one thread. Its own would spin beside ours, whatever the limit."""

    def __init__(self) -> None:
        self._lock, self._holders, self._before = threading.Lock(), 0, 1

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._before = _blas("get")()
                _blas("set")(1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                _blas("set")(self._before)


@cache
def _blas(verb: str) -> Callable[..., int]:
    """The call that gets or sets OpenBLAS's threads. With another library it does nothing."""
    with suppress(OSError, ImportError):
        library = ctypes.CDLL(import_module("numpy.linalg._umath_linalg").__file__)
        for name in _BLAS_CALLS:
            if hasattr(library, name.format(verb)):
                return getattr(library, name.format(verb))
    return lambda *_: 1


_ONE_BLAS_THREAD = _OneBlasThread()
