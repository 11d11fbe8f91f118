"""The mean determinant of a random Hessian, counted only where it makes a maximum."""

from functools import cache

import numpy as np

from astro_deboost._support._arrays import Array, split_position

_BEND_LOW, _BEND_HIGH, _SHEAR_HIGH, _STEP = -6.0, 14.0, 9.0, 0.1


def log_determinant(bend: Array, shear: Array, variance: Array) -> Array:
    """Eq. M4: ln of v F(b, q), for the means of -trace/2 and the shear, and their variance v."""
    table, rms = _log_table(), np.sqrt(variance)
    b, q = bend / rms, shear / rms
    row, down = split_position((b - _BEND_LOW) / _STEP, table.shape[0])
    column, across = split_position(q / _STEP, table.shape[1])
    cell = row * table.shape[1] + column
    corner, below, beside = (table.take(cell + side) for side in (0, table.shape[1], 1))
    tabulated = corner + down * (below - corner) + across * (beside - corner)
    certain = b > q + 5  # to be a maximum, so that F is the plain mean
    log_mean = np.log(np.where(certain, b**2 - q**2 - 1, 1.0))
    return np.log(variance) + np.where(certain, log_mean, tabulated)


@cache
def _log_table() -> Array:
    """ln F ``[b, q]``: max(beta**2 - rho**2, 0), over a normal beta > 0 and a Rice rho."""
    b = np.arange(_BEND_LOW, _BEND_HIGH + _STEP / 2, _STEP)[:, None]
    q = np.arange(0.0, _SHEAR_HIGH + _STEP / 2, _STEP)[:, None]
    beta = rho = (np.arange(200) + 0.5) * _STEP
    normal = np.exp(-0.5 * (beta - b) ** 2) / np.sqrt(2 * np.pi)
    rice = rho * np.exp(-0.5 * (rho**2 + q**2)) * np.i0(rho * q)
    given_beta = np.vecdot(np.maximum(np.subtract.outer(beta**2, rho**2), 0.0), rice[:, None])
    return np.log(np.vecdot(normal[:, None], given_beta) * _STEP**2)
