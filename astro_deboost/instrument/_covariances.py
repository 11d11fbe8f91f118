"""Checks on what describes a whole survey: its bands, their covariances, and its area."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array

from ._band import Band


def checked_bands(bands: Band | Sequence[Band]) -> tuple[Band, ...]:
    listed = tuple(bands) if isinstance(bands, list | tuple) else (bands,)
    checked = tuple(band for band in listed if isinstance(band, Band))
    if not checked or len(checked) < len(listed):
        raise TypeError("bands must be a Band, or a list of one or more.")
    names = [band.name for band in checked]
    if len(set(names)) < len(names):
        raise ValueError(f"Each band needs a name of its own, not {names}.")
    return checked


def to_square_arcsec(area: Any) -> float:
    if not isinstance(area, u.Quantity) or not area.unit.is_equivalent(u.sr):
        raise u.UnitsError(f"area must be a solid angle, such as 10 * u.deg**2, not {area!r}.")
    if not area.isscalar or not 0 < area.value < np.inf:
        raise ValueError(f"area must be one positive, finite value, not {area}.")
    return float(area.to_value(u.arcsec**2))


def checked_covariance(matrix: Any, size: int, name: str) -> Array | None:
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
    matrix.flags.writeable = False
    return matrix


def checked_correlation(given: Any, size: int) -> Array | None:
    matrix = checked_covariance(given, size, "noise_correlation")
    if matrix is None:
        return None
    if not np.allclose(np.diag(matrix), 1.0):
        raise ValueError("noise_correlation must have ones on its diagonal: it is no covariance.")
    if np.linalg.eigvalsh(matrix)[0] < 1e-6:
        raise ValueError("noise_correlation is singular: no correlation may be 1 or -1.")
    return matrix
