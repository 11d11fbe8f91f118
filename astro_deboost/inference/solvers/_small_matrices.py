"""Linear algebra on a few bands, whose every entry is a large array. LAPACK is slow at that."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from astro_deboost._support._arrays import Array

Lower = Sequence[Sequence[Array] | Array]  # rows, each at least to the diagonal


def dot(first: Iterable[Array], second: Iterable[Array]) -> Array:
    """The sum of products, as far as the shorter goes."""
    return reduce(add_into, map(np.multiply, first, second))


def add_into(scratch: Array, other: Array) -> Array:
    """The sum, which takes the place of the first if it fits there. That is twice as quick."""
    fits = scratch.dtype == other.dtype and np.broadcast(scratch, other).shape == scratch.shape
    return np.add(scratch, other, out=scratch if fits and scratch.ndim else None)


def rows_of(triangle: Array, size: int) -> list[Array]:
    return [triangle[i * (i + 1) // 2 :][: i + 1] for i in range(size)]


def cholesky(matrix: Lower) -> list[list[Array]]:
    root: list[list[Array]] = []
    for i, entries in enumerate(matrix):
        row = solve_lower(root, list(entries[:i]))
        left = entries[i] - dot(row, row) if row else entries[i]
        root.append([*row, np.sqrt(np.maximum(left, 10 * np.finfo(left.dtype).eps * entries[i]))])
    return root


def solve_lower(matrix: Lower, vector: Sequence[Array]) -> list[Array]:
    result: list[Array] = []
    for i, (row, value) in enumerate(zip(matrix, vector, strict=True)):
        result.append((value - dot(row, result) if i else value) / row[i])
    return result


def solve(root: Lower, vector: Sequence[Array]) -> list[Array]:
    """The inverse of the matrix that has this Cholesky root, times a vector."""
    falling = range(len(root))[::-1]
    transposed = [[root[j][i] for j in falling if j >= i] for i in falling]
    return solve_lower(transposed, solve_lower(root, vector)[::-1])[::-1]


def eliminate(matrix: Array, right: Array) -> Array:
    """The inverse of a positive definite ``matrix[row, column, ...]`` times another."""
    both, size = np.concatenate([matrix, right], axis=1), len(matrix)
    for k in range(size):
        row = both[k] / np.maximum(both[k, k], 1e-14 * matrix[k, k])
        both -= both[:, k, None] * row
        both[k] = row
    return both[:, size:]
