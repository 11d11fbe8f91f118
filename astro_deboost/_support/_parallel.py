"""Runs pieces of work on this machine's cores, or on a Dask client."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ._arrays import Array
from ._memory import available_memory
from ._threads import limited_to, thread_count

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

_THREAD_BYTES = 2**27  # of address space: a stack, a heap of its own, and BLAS's buffer
_LARGE_BLOCK = 31 * 2**20
_QUIET_SECONDS = 3.0
# Larger arrays leave the processor's cache; with smaller ones, threads queue for the interpreter.
_VALUES_IN_CACHE = 2**18


class Task:
    """A function that Dask sends to each worker once and does not look inside."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def itself(self) -> "Task":
        return self


def run(
    function: Callable[..., Result],
    pieces: Iterable[tuple[Any, ...]],
    client: "Client | None" = None,
    *,
    piece_bytes: float = 0,
) -> Iterator[Result]:
    """Yield ``function(*piece)`` for each piece in order, with only a few results waiting.

    If each piece takes ``piece_bytes`` at its peak, no more run at once than fit in memory.
    """
    # Freeing one large block makes glibc keep NumPy's temporaries, not map each afresh.
    np.empty(_LARGE_BLOCK, np.uint8)
    if client is not None:
        if not hasattr(client, "nthreads"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
        # As a task's result, not scattered data, it outlives the loss of a worker.
        task = client.submit(Task(function).itself, pure=False)
        ahead = 4 * max(sum(client.nthreads().values()), 1)
        futures = (client.submit(Task.__call__, task, *piece, pure=False) for piece in pieces)
        yield from _in_order(futures, ahead)
        return
    threads = thread_count()
    if piece_bytes:
        threads = min(threads, int(available_memory()[0] // (piece_bytes + _THREAD_BYTES)))
    limited = partial(_limited, function, thread_count())  # A new thread knows of no limit.
    rest = iter(pieces)
    first = list(islice(rest, 2))
    if len(first) < 2 or threads < 2:
        yield from (limited(*piece) for piece in chain(first, rest))
        return
    with ThreadPoolExecutor(threads) as pool:
        futures = (pool.submit(limited, *piece) for piece in chain(first, rest))
        yield from _in_order(futures, 2 * threads)


def _limited(function: Callable[..., Result], workers: int, *arguments: Any) -> Result:
    with limited_to(workers):
        return function(*arguments)


def batches(size: int, step: int) -> list[slice]:
    """Slices of ``step`` rows. No rows make one empty slice, so that results have a shape."""
    return [slice(start, start + step) for start in range(0, max(size, 1), step)]


def cached_batches(size: int, values: int) -> list[slice]:
    """Slices whose rows, of so many values each, stay in the processor's cache."""
    return batches(size, _VALUES_IN_CACHE // max(values, 1) + 1)


def run_on_rows(
    function: Callable[..., Result],
    arrays: Sequence[Array],
    step: int,
    client: "Client | None" = None,
    *,
    piece_bytes: float = 0,
) -> Iterator[tuple[slice, Result]]:
    """Yield each batch of rows, and ``function`` of those rows of the arrays."""
    parts = batches(len(arrays[0]), step)
    pieces = (tuple(array[part] for array in arrays) for part in parts)
    return zip(parts, run(function, pieces, client, piece_bytes=piece_bytes), strict=True)


def _in_order(futures: Iterable[Any], ahead: int) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    try:
        for future in futures:
            waiting.append(future)
            if len(waiting) >= ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


@contextmanager
def announced(label: str) -> Iterator[None]:
    """Say on standard error what is being done, once it has proved long."""
    timer = threading.Timer(_QUIET_SECONDS, print, [f"{label} ..."], {"file": sys.stderr})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def with_progress(
    items: Iterable[Result], total: int | None, label: str, show: bool
) -> Iterator[Result]:
    """Report to standard error once the work has proved long: in place, or a line a tenth.

    With no ``total``, each step gets a line.
    """
    start, reported = time.monotonic(), -1
    for done, item in enumerate(items, 1):
        elapsed, in_place = time.monotonic() - start, total and sys.stderr.isatty()
        stage = 10 * done // total if total and not in_place else done
        if show and elapsed > _QUIET_SECONDS and stage > reported:
            reported = stage
            state = f"step {done}"
            if total:
                state = f"{done} of {total}, {elapsed * (total - done) / done:.0f} s left  "
            print(
                f"{label}: {state}",
                end="\r" if in_place and done != total else "\n",
                file=sys.stderr,
            )
        yield item
