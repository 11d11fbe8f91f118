"""Quintic splines on square grids, and Fourier transforms of arrays at any frequency."""

from functools import cached_property
from typing import Any

import numpy as np

from astro_deboost._support._arrays import Array

ORDER = 5


def spline_at(coefficients: Array, x: Array, y: Array) -> Array:
    """Evaluate a periodic B-spline series at fractional indices, which broadcast."""
    x, y = np.broadcast_arrays(x, y)
    if x.ndim == 2 and x.size and (x == x[:1]).all() and (y == y[:, :1]).all():
        # On a grid the sum separates, which is ten times as fast.
        rows = _basis(y[:, 0], coefficients.shape[0]) @ coefficients
        return (_basis(x[0], coefficients.shape[1]) @ rows.T).T

    from scipy.ndimage import map_coordinates

    points = [y.ravel(), x.ravel()]
    values = map_coordinates(coefficients, points, order=ORDER, mode="grid-wrap", prefilter=False)
    return values.reshape(x.shape)


def _basis(position: Array, period: int) -> Any:
    from scipy.interpolate import BSpline
    from scipy.sparse import csr_array

    nodes = np.floor(position).astype(int)[:, None] + np.arange(-2, 4)
    weights = BSpline.basis_element(np.arange(-3, 4))(position[:, None] - nodes)
    starts = np.arange(0, nodes.size + 1, ORDER + 1)
    return csr_array((weights.ravel(), nodes.ravel() % period, starts), (position.size, period))


class ArraySpectrum:
    """The sum of an array's values times exp(-2 pi i k.x), with x measured from its middle."""

    def __init__(self, values: Array, step: float) -> None:
        self._values, self._step = values, step

    @cached_property
    def _coefficients(self) -> Array:
        from scipy.fft import fft2, next_fast_len

        size = next_fast_len(max(256, 2 * max(self._values.shape)))
        row, column = (np.arange(n) - n // 2 for n in self._values.shape)
        # Dividing by the spline's transform first makes the interpolation all but exact.
        window = np.outer(np.sinc(row / size), np.sinc(column / size)) ** (ORDER + 1)
        padded = np.zeros((size, size))
        padded[np.ix_(row, column)] = self._values / window
        return fft2(padded)

    def __call__(self, kx: Array, ky: Array) -> Array:
        scale = self._step * len(self._coefficients)
        # The middle of an even axis lies half a step before the pixel that the FFT starts from.
        dy, dx = ((n // 2 - (n - 1) / 2) * self._step for n in self._values.shape)
        return shifted(spline_at(self._coefficients, kx * scale, ky * scale), kx, ky, dx, dy)

    def __getstate__(self) -> dict[str, object]:
        return {"_values": self._values, "_step": self._step}


def shifted(transform: Array, kx: Array, ky: Array, dx: float, dy: float) -> Array:
    """Return the transform of the same function moved by (dx, dy)."""
    return transform * np.exp(-2j * np.pi * dx * kx) * np.exp(-2j * np.pi * dy * ky)
