"""Filters a map in patches, in each of which the pixels have one shape on the sky."""

from collections.abc import Callable

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._memory import require_memory
from astro_deboost.instrument._grid import Grid
from astro_deboost.io.images._lazy import Window, widened, within

from ._design import Filter
from ._source_fit import fit_every_pixel, with_smoothed

Jacobian = Callable[[Array, Array], Array]

_SAME_SHAPE = 0.015
_LEAST_SIDE, _MOST_SIDE = 16, 2048
_BYTES_A_PIXEL = 110


def apply_filter(
    flux: Array, rms: Array, chosen: Filter, jacobian: Jacobian, high_pass: float | None = None
) -> tuple[Array, Array]:
    """The flux of a source on each pixel, and its rms if the pixels' own are independent.

    ``flux`` is NaN where there are no data. ``high_pass`` is a FWHM in pixels.
    """
    require_memory(
        _BYTES_A_PIXEL * min(flux.size, 3 * _MOST_SIDE**2) + 40 * flux.size,
        f"filtering a map of {flux.shape[0]} x {flux.shape[1]} pixels",
        "work on a part of it, such as sky[:4000, :4000]",
    )
    usable = np.isfinite(flux)
    # Where confusion dominates, a pixel with a small error is hardly better than the others.
    variance = rms**2 + chosen.sources * chosen.beam.overlap(chosen.beam)
    weight = np.divide(variance[usable].min(), variance, out=np.zeros(flux.shape), where=usable)
    rms = np.where(usable, rms, 0.0)

    def fit(rows: slice, columns: slice) -> list[Array]:
        matrix = jacobian(*(np.array((each.start + each.stop - 1) / 2) for each in (columns, rows)))
        if not (np.isfinite(matrix).all() and usable[rows, columns].any()):
            return [np.array(np.nan)] * 2
        template, kernel, removed = chosen.kernels(matrix, flux.shape)
        if high_pass is not None:
            template, kernel, removed = with_smoothed(
                template, kernel, removed, high_pass, flux.shape
            )
        wide = widened((rows, columns), [size // 2 for size in kernel.shape], flux.shape)
        fitted = fit_every_pixel(flux[wide], weight[wide], rms[wide], template, kernel, removed)
        return [each[within((rows, columns), wide)] for each in fitted]

    whole = slice(0, flux.shape[0]), slice(0, flux.shape[1])
    results = np.empty((2, *flux.shape))
    for part in _patches(whole, jacobian, chosen.beam.shape.is_round):
        results[0][part], results[1][part] = fit(*part)
    return results[0], results[1]


def unturned(grid: Grid) -> Jacobian:
    """The grid's Jacobian without its rotation, so that north is along the image's +y axis."""
    return lambda x, y: _stretch(grid.jacobian(x, y))


def _stretch(matrix: Array) -> Array:
    _, sides, axes = np.linalg.svd(np.nan_to_num(matrix))
    return np.swapaxes(axes, -1, -2) * sides[..., None, :] @ axes


def _patches(whole: Window, jacobian: Jacobian, is_round: bool) -> list[Window]:
    """Halve the patch until a source looks the same all over it."""
    y, x = (np.linspace(part.start, part.stop - 1, 3) for part in whole)
    matrices = jacobian(*np.meshgrid(x, y))
    known = np.isfinite(matrices).all()
    matrices = _stretch(matrices) if is_round else np.nan_to_num(matrices)
    size = max(np.abs(matrices[1, 1]).max(), 1e-300)
    sides = np.array([part.stop - part.start for part in whole])
    change = np.array(
        [np.ptp(matrices, axis=axis).max() / size if known else 1.0 for axis in (0, 1)]
    )
    need = np.maximum(change / _SAME_SHAPE * (sides >= 2 * _LEAST_SIDE), sides / _MOST_SIDE)
    if need.max() <= 1:
        return [whole]
    axis = int(need.argmax())
    middle = whole[axis].start + sides[axis] // 2
    halves = slice(whole[axis].start, middle), slice(middle, whole[axis].stop)
    pairs = [(half, whole[1]) if axis == 0 else (whole[0], half) for half in halves]
    return [patch for pair in pairs for patch in _patches(pair, jacobian, is_round)]
