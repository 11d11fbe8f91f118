"""Checks on the matrices that join several bands."""

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array, read_only


def checked_covariance(matrix: ArrayLike | None, size: int, name: str) -> Array | None:
    if matrix is None:
        return None
    matrix = np.array(u.Quantity(matrix, u.one).value, float, ndmin=2)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must be a {size} x {size} matrix, a row and a column for each band, but its "
            f"shape is {matrix.shape}."
        )
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, rtol=1e-8, atol=1e-14):
        raise ValueError(f"{name} must be finite and symmetric.")
    if np.linalg.eigvalsh(matrix)[0] < -1e-12 * np.abs(matrix).max():
        raise ValueError(f"{name} has a negative eigenvalue, so no errors can have it. Check it.")
    return read_only(matrix)


def checked_correlation(given: ArrayLike | None, size: int) -> Array | None:
    matrix = checked_covariance(given, size, "noise_correlation")
    if matrix is None:
        return None
    if not np.allclose(np.diag(matrix), 1.0):
        raise ValueError("noise_correlation must have ones on its diagonal: it is no covariance.")
    if np.linalg.eigvalsh(matrix)[0] < 1e-6:
        raise ValueError("noise_correlation is singular: no correlation may be 1 or -1.")
    return matrix
