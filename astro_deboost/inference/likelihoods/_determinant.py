"""The mean determinant of a random Hessian, counted only where it makes a maximum."""

from functools import cache

import numpy as np

from astro_deboost._support._arrays import Array, split_position

_BEND_LOW, _BEND_HIGH, _SKEW_HIGH, _SHAPE_STEP = -6.0, 14.0, 9.0, 0.1


def log_determinant(bend: Array, skew: Array) -> Array:
    """ln E[det H where H < 0], for mean -trace/2 and shear in units of their common rms."""
    table = _determinant_table()
    row, down = split_position((bend - _BEND_LOW) / _SHAPE_STEP, table.shape[0])
    column, across = split_position(skew / _SHAPE_STEP, table.shape[1])
    cell = row * table.shape[1] + column
    near = table.take(cell)
    near += down * (table.take(cell + table.shape[1]) - near) + across * (
        table.take(cell + 1) - near
    )
    certain = bend > skew + 5
    return np.where(certain, np.log(np.where(certain, bend**2 - skew**2 - 1, 1.0)), near)


@cache
def _determinant_table() -> Array:
    bend = np.arange(_BEND_LOW, _BEND_HIGH + _SHAPE_STEP / 2, _SHAPE_STEP)
    skew = np.arange(0.0, _SKEW_HIGH + _SHAPE_STEP / 2, _SHAPE_STEP)
    size = (np.arange(200) + 0.5) * _SHAPE_STEP
    normal = np.exp(-0.5 * (size - bend[:, None]) ** 2) / np.sqrt(2 * np.pi)
    rice = size * np.exp(-0.5 * (size**2 + skew[:, None] ** 2)) * np.i0(size * skew[:, None])
    determinant = np.maximum(np.subtract.outer(size**2, size**2), 0.0)
    given_bend = np.vecdot(determinant, rice[:, None])
    return np.log(np.vecdot(normal[:, None], given_bend) * _SHAPE_STEP**2)
