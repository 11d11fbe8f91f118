"""Pixels that are read or worked out only for the window that is asked for."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import prod
from typing import TypeAlias, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._memory import require_memory

#: An image of more pixels than this is not held in memory unless it is asked for whole.
LARGE = 30_000_000
_SAMPLE = 2048**2  # pixels, on which rests whatever is decided from an image's values
_BANDS = 64  # of whole rows, in the sample of a larger image
_STRIP = 500_000  # pixels
_SIDE = 4000  # of a block, in pixels

Pixels: TypeAlias = "Array | Lazy"
Window: TypeAlias = tuple[slice, slice]


class Lazy(NDArrayOperatorsMixin):
    """A 2-D array whose window is ``function(*inputs)`` of the same window of each input.

    With no inputs it is ``function(rows, columns)``. Arithmetic, ufuncs and `numpy.where` give
    another, so that one formula serves an array and a `Lazy` alike. `numpy.asarray` loads it.
    """

    ndim, dtype = 2, np.dtype(float)

    def __init__(
        self, shape: tuple[int, ...], function: Callable[..., object], *inputs: object
    ) -> None:
        self.shape, self.function, self.inputs = (shape[0], shape[1]), function, inputs

    def __getitem__(self, window: Window) -> Array:
        rows, columns = (slice(*s.indices(n)) for s, n in zip(window, self.shape, strict=True))
        return cut([self], rows, columns)[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(load([self])[0], dtype)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> "Lazy":
        if method != "__call__" or options:
            return NotImplemented
        return Lazy(self.shape, ufunc, *inputs)

    def __array_function__(
        self, function: Callable[..., object], _: object, inputs: tuple[object], options: object
    ) -> "Lazy":
        return Lazy(self.shape, function, *inputs) if function is np.where else NotImplemented


def is_large(shape: tuple[int, ...]) -> bool:
    return prod(shape) > LARGE


def settled(values: Pixels) -> Pixels:
    """An array, unless it would be large."""
    return values if is_large(values.shape) else np.asarray(values)


def filled(shape: tuple[int, int], value: float) -> Pixels:
    return settled(Lazy(shape, _repeat, value))


def _repeat(value: float) -> float:
    return value


def cut(planes: Sequence["Pixels | None"], rows: slice, columns: slice) -> list[Array]:
    """One window of each plane, or None for None. What they share is read once."""
    known: dict[int, object] = {}
    return cast("list[Array]", [_window_of(each, (rows, columns), known) for each in planes])


def _window_of(values: object, window: Window, known: dict[int, object]) -> object:
    if isinstance(values, np.ndarray) and values.ndim == 2:  # It may have one row or column.
        axes = zip(window, values.shape, strict=True)
        return values[tuple(each if length > 1 else slice(None) for each, length in axes)]
    if not isinstance(values, Lazy):
        return values
    if id(values) not in known:
        inputs = [_window_of(each, window, known) for each in values.inputs]
        result = values.function(*(inputs or window))
        shape = tuple(each.stop - each.start for each in window)
        if isinstance(result, float | np.ndarray | np.generic) and np.shape(result) != shape:
            result = np.full(shape, result)
        known[id(values)] = result
    return known[id(values)]


def strips(shape: tuple[int, ...], size: int) -> Iterator[Window]:
    """Windows of whole rows, each of about `size` pixels, that cover an image in order."""
    step = max(size // shape[1], 1)
    for start in range(0, shape[0], step):
        yield slice(start, min(start + step, shape[0])), slice(0, shape[1])


def blocks(shape: tuple[int, ...]) -> list[Window]:
    """Squares that cover an image, and are cut short at its far edges."""
    down, across = ([slice(a, min(a + _SIDE, n)) for a in range(0, n, _SIDE)] for n in shape)
    return list(product(down, across))


def widened(window: Window, margins: Sequence[int], shape: tuple[int, ...]) -> Window:
    """With so many more rows and columns on each side, as far as an image has them."""
    rows, columns = (
        slice(max(part.start - margin, 0), min(part.stop + margin, size))
        for part, margin, size in zip(window, margins, shape, strict=True)
    )
    return rows, columns


def within(window: Sequence[slice], outer: Window) -> Window:
    """The same pixels, counted from the corner of `outer`."""
    rows, columns = (
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, outer, strict=True)
    )
    return rows, columns


def load(planes: Sequence["Pixels | None"], windows: Sequence[Window] = ()) -> list[Array]:
    """The whole of each plane, or None for None; by way of `windows`, if any are given."""
    wholes = cast("list[Array]", list(planes))
    lazy = {n: each for n, each in enumerate(planes) if isinstance(each, Lazy)}
    if not lazy:
        return wholes
    shape = next(iter(lazy.values())).shape
    if is_large(shape):
        require_room(shape, 8 * len(lazy) + 1)
    for number, window in enumerate(windows or strips(shape, _STRIP)):
        for n, part in zip(lazy, cut(list(lazy.values()), *window), strict=True):
            if number == 0:
                wholes[n] = part if part is None else np.empty(shape, part.dtype)
            if part is not None:
                wholes[n][window] = part
    return wholes


def require_room(shape: tuple[int, ...], bytes_per_pixel: int) -> None:
    require_memory(
        bytes_per_pixel * prod(shape),
        f"the whole of an image of {' x '.join(map(str, shape))} pixels",
        "take a part of the map, as in sky[:5000, :5000]; a file must not be zipped for that",
    )


def sample(*planes: Pixels) -> list[Array]:
    """The same evenly spread rows of each plane, or all of a small one.

    Which rows depends on the shape alone, so an image is judged alike in memory and on disc.
    """
    height, width = planes[0].shape
    rows = max(_SAMPLE // (width * _BANDS), 1)
    if rows * _BANDS >= height or height * width <= _SAMPLE:
        return load(planes)
    starts = ((np.arange(_BANDS) + 0.5) * (height - rows) / _BANDS).astype(int).tolist()
    parts = [cut(planes, slice(start, start + rows), slice(0, width)) for start in starts]
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def count_in_words(is_marked: Array, shape: tuple[int, ...]) -> str:
    """How many pixels of an image are marked, from the marks in its `sample`."""
    count = np.count_nonzero(is_marked) * prod(shape) / is_marked.size
    return f"{count:.0f}" if is_marked.shape == shape else f"About {float(f'{count:.2g}'):.0f}"


def is_anywhere(is_marked: Pixels) -> bool:
    """Whether any pixel is marked. The middle is tried first, as the edges are often blank."""
    middle = is_marked.shape[0] // 2
    windows = sorted(strips(is_marked.shape, _STRIP), key=lambda each: abs(each[0].start - middle))
    return any(is_marked[window].any() for window in windows)
