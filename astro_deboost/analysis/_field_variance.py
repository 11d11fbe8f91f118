"""How much the density of a clustered field differs from the sky's: eq. M46 of docs/method.rst."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._structure import Clustering

_MOST_CELLS, _SQUARE_CELLS = 384, 64  # on a side


def field_variance(
    clustering: Clustering,
    area: float,
    noise_map: Array | None,
    noise: Array,
    share: Array,
    completeness: Array,
) -> Array:
    """The fractional variance of each bin's detections, beyond Poisson's.

    The field has a ``share`` of its area at each rising ``noise``, where a bin has
    ``completeness[noise, bin]``. A map gives its shape, and ``area`` its scale.
    """
    from scipy import fft

    if noise_map is None:
        cells, aspect = _square(noise, share), 1.0
    else:
        cells, aspect = _thinned(noise_map)
    is_searched = cells > 0
    width = np.sqrt(area / is_searched.sum() / aspect)
    padded = 2 * cells.shape[0], 2 * cells.shape[1]
    down, across = (np.fft.fftfreq(side, 1 / side) for side in padded)
    excess = clustering.between_cells(down[:, None], across, (aspect * width, width))
    variance = []
    for in_bin in completeness.T:
        weight = is_searched * (np.interp(cells, noise, in_bin) + 1e-30)
        pairs = fft.irfft2(np.abs(fft.rfft2(weight / weight.sum(), padded)) ** 2, padded)
        variance.append((pairs * excess).sum())
    return np.maximum(variance, 0.0)


def _square(noise: Array, share: Array) -> Array:
    """A field of unknown shape is taken as a square that is deepest in the middle."""
    offset = np.abs(np.arange(_SQUARE_CELLS) + 0.5 - _SQUARE_CELLS / 2) / (_SQUARE_CELLS / 2)
    within = np.maximum.outer(offset, offset) ** 2
    return noise[np.searchsorted(np.cumsum(share / share.sum()), within)]


def _thinned(noise_map: Array) -> tuple[Array, float]:
    """Some of a map's rows and columns, zero where unusable, and a cell's height over its width."""
    is_usable = np.isfinite(noise_map) & (noise_map > 0)
    kept = []
    for axis in (1, 0):
        first, last = np.flatnonzero(is_usable.any(axis=axis))[[0, -1]]
        step = (last - first) // _MOST_CELLS + 1
        # One usable pixel is sure to be among them.
        anchor = np.unravel_index(is_usable.argmax(), is_usable.shape)[1 - axis]
        kept.append(slice(first + (anchor - first) % step, last + 1, step))
    down, across = kept
    return np.where(is_usable[down, across], noise_map[down, across], 0.0), down.step / across.step
