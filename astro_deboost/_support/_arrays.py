"""Row-wise array operations. No row's result depends on the rows beside it."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import count, islice
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Stands for log(0). Being finite, it survives interpolation and subtraction without NaN.
NOTHING = -1e30
IMPOSSIBLE = -1e20  # whatever is below this came from NOTHING
_CANDIDATES, _LONGEST_RUN = 128, 4096


class Rows:
    """For a dataclass of arrays that all have a row for each source."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Array | slice) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, columns))


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def positive_median(values: Array) -> float | None:
    """The median of the positive, finite values, if there are any."""
    good = values[np.isfinite(values) & (values > 0)]
    return float(np.median(good)) if good.size else None


def safe_log(values: Array) -> Array:
    """The logarithm, with `NOTHING` for zero."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values), NOTHING)


def log_sum_exp(values: Array, axis: int = -1, *, in_place: bool = False) -> Array:
    """The logarithm of a sum of exponentials, without the cost of importing scipy."""
    top = values.max(axis=axis, keepdims=True)
    ratios = relative_exp(np.subtract(values, top, out=values if in_place else None))
    return np.log(ratios.sum(axis=axis)) + top.squeeze(axis)


def relative_exp(log_ratio: Array) -> Array:
    """Exponentiate in place, stopping short of the denormal numbers, which are slow."""
    floor = -80.0 if log_ratio.dtype == np.float32 else -200.0
    return np.exp(log_ratio.clip(floor, np.inf, out=log_ratio), out=log_ratio)


def running_sum(values: Array) -> Array:
    """The cumulative sum along the last axis, starting from zero."""
    result = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=result[..., 1:])
    return result


def cell_edges(nodes: Array) -> Array:
    """Edges midway between the nodes. The widths are the trapezoid rule's weights."""
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])


def hypot(first: Array, second: Array) -> Array:
    """Ten times as fast as NumPy's, for values whose squares are within range."""
    return np.sqrt(first * first + second * second)


def arcsinh(values: Array) -> Array:
    """Several times as fast as NumPy's, and as good but for its relative error near zero."""
    size = np.abs(values).clip(0, 1e15)
    return np.copysign(np.log(size + np.sqrt(size * size + 1)), values)


def split_position(position: Array, size: int) -> tuple[Array, Array]:
    """The cell and the fraction across it, for positions on a grid of ``size`` nodes."""
    position = np.clip(position, 0.0, size - 1.0)
    start = np.floor(position).clip(0, size - 2)
    position -= start
    return start.astype(np.intp), position


def lookup(values: Array, position: Array) -> Array:
    """Interpolate linearly at fractional indices of the last axis, holding its end values."""
    fraction = np.clip(position, 0.0, values.shape[-1] - 1.0)
    start = np.floor(fraction)
    fraction -= start
    cell = start.astype(np.intp)
    low = values.take(cell, -1, mode="clip")
    cell += 1
    rise = values.take(cell, -1, mode="clip")
    rise -= low
    rise *= fraction
    rise += low
    return rise


def search_rows(nodes: Array, points: Array) -> Array:
    """The flat index of the cell of each row of ``nodes`` that holds each of its ``points``."""
    rows, size = nodes.shape
    flat = nodes.ravel()
    cell = np.broadcast_to(size * np.arange(rows)[:, None], (rows, points.shape[-1])).copy()
    remaining = size - 1
    while remaining > 1:
        half = remaining // 2
        cell += half * (flat[half:].take(cell) <= points)
        remaining -= half
    return cell


def interp_rows(points: Array, nodes: Array, values: Array) -> Array:
    """`numpy.interp` for each row."""
    cell = search_rows(nodes, points)
    left, start = nodes.take(cell), values.take(cell)
    width = nodes.take(cell + 1) - left
    fraction = np.clip(points - left, 0.0, width) / np.maximum(width, 1e-300)
    return start + fraction * (values.take(cell + 1) - start)


def gauss_legendre(size: int) -> tuple[Array, Array]:
    """Nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def normal_nodes(reach: float, size: int) -> tuple[Array, Array]:
    """Evenly spaced normal deviates, and the share that each stands for."""
    deviate = np.linspace(-reach, reach, size)
    weight = np.exp(-(deviate**2) / 2)
    return deviate, weight / weight.sum()


def normal_quantile(chance: Array) -> Array:
    """Good to 1e-6, and held at 8 sigma. SciPy's takes as long to import as a small table does."""
    return np.interp(safe_log(chance) - safe_log(1 - chance), *_normal_log_odds())


@cache
def _normal_log_odds() -> tuple[Array, Array]:
    deviate = np.linspace(-8.0, 8.0, 4001)
    log_tail = np.log([math.erfc(value) for value in (deviate / 2**0.5).tolist()])
    return log_tail[::-1] - log_tail, deviate


def even_points(size: int, dimension: int) -> Array:
    """Richtmyer's sequence, ``[dimension, size]``: any run of it fills the unit cube evenly.

    It is fixed, so a source's result depends on nothing but that source. SciPy's Sobol sequence
    would do too, but takes a second to import.
    """
    primes = (n for n in count(2) if all(n % k for k in range(2, n)))
    steps = np.sqrt(list(islice(primes, dimension)))
    return np.clip(np.outer(steps, np.arange(1, size + 1)) % 1, 1e-12, 1 - 1e-12)


@cache
def lattice_points(size: int, dimension: int) -> Array:
    """Like `even_points`, but more even still in runs, if a point's place in its run is a variable.

    Each step is chosen in turn for the least diaphony of the whole and of its shorter runs.
    """
    lag = np.arange(1, min(size, _LONGEST_RUN))
    runs = (len(lag) + 1) / 2.0 ** np.arange(4)[:, None]
    product, steps = np.maximum(runs - lag, 0) / runs**0.75 * _kernel(lag / runs), []
    for candidates in even_points(_CANDIDATES * dimension, 1).reshape(dimension, -1) ** 1.1:
        kernels = _kernel(np.outer(candidates, lag))
        best = np.argmin(np.vecdot(kernels, product.sum(axis=0)))
        product = product * kernels[best]
        steps.append(candidates[best])
    return read_only(np.clip(np.outer(steps, np.arange(size) + 0.5) % 1, 1e-12, 1 - 1e-12))


def _kernel(distance: Array) -> Array:
    distance = distance - np.floor(distance)
    return 1 + 6 * (distance * (distance - 1) + 1 / 6)
