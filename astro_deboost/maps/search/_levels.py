"""A map's background and rms from photutils, in the largest boxes that describe them."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.maps._pixels import thinned

_FEWEST_CELLS = 120  # independent values in a box
_SAMPLES_A_CELL = 2
_REAL = 2.5  # the chi squared per box above which smaller boxes have found a real variation
_PLAINLY_REAL = 30.0  # the same for a single box
# In the rms, times the root of the cells in a box. SExtractor's mode is twice as noisy as a mean.
LEVEL_ERROR, _RMS_ERROR = 2.2, 0.95
CLIPPED = 0.985  # the part of a Gaussian's rms that is left after clipping at three sigma


def level_and_rms(values: Array, cell: float) -> tuple[Array, Array]:
    """The clipped level and rms, ignoring NaN. Each is one number if it is the same everywhere.

    ``cell`` pixels hold one independent value. The statistics are the defaults of Background2D,
    which the deboosting undoes.
    """
    stride = max(int(np.sqrt(cell / _SAMPLES_A_CELL) + 0.3), 1)
    sample, cell = values[::stride, ::stride], cell / stride**2
    level, rms = _in_best_boxes(sample, cell)
    if level.ndim:  # Its slope would count as noise.
        rms = _in_best_boxes(sample - _spread_out(level, sample.shape), cell)[1]
    return _spread_out(level, values.shape), np.exp(_spread_out(rms, values.shape))


def _in_best_boxes(values: Array, cell: float) -> tuple[Array, Array]:
    """Meshes of the level and of ln rms: the finest that differ from coarser ones beyond chance."""
    side = np.sqrt(_FEWEST_CELLS * max(cell, 1))
    meshes: list[Array] = []  # from fine to coarse
    while min(boxes := [int(n / side) for n in values.shape]) >= 2 or (
        max(boxes) >= 4 and min(boxes)
    ):
        # Only every other size is measured. Those between are its means, which is quicker.
        is_measured = len(meshes) % 2 == 0
        meshes.append(_in_boxes(values, boxes) if is_measured else _merged(meshes[-1], boxes))
        side *= 2
    best = list(_in_boxes(thinned(values), [1, 1])[:2, 0, 0])
    for *found, pixels in reversed(meshes):
        cells = pixels / max(cell, 1)
        errors = LEVEL_ERROR * np.exp(found[1]), _RMS_ERROR
        for k, (mesh, error) in enumerate(zip(found, errors, strict=True)):
            excess = ((mesh - _spread_out(best[k], mesh.shape)) / error) ** 2 * cells
            excess = excess[cells > 0.3 * _FEWEST_CELLS]
            if excess.size and (
                excess.mean() > _REAL + 4 / excess.size or np.mean(excess > _PLAINLY_REAL) > 0.01
            ):
                best[k] = mesh
    return np.asarray(best[0]), np.asarray(best[1])


def _in_boxes(values: Array, boxes: list[int]) -> Array:
    """``[3, row, column]``: each box's level, ln rms and number of pixels."""
    from photutils.background import Background2D

    # Whole boxes, for which a few of the rows and columns are passed over.
    size = [n // count for n, count in zip(values.shape, boxes, strict=True)]
    kept = (
        np.linspace(0, n - 1, a * b).round().astype(int)
        for n, a, b in zip(values.shape, size, boxes, strict=True)
    )
    values = values[np.ix_(*kept)]
    missing = np.isnan(values)
    pixels = (~missing).reshape(boxes[0], size[0], boxes[1], size[1]).sum(axis=(1, 3))
    least = 0.2 * pixels.max() / np.prod(size)  # A box with less takes its neighbours' values.
    found = Background2D(
        np.where(missing, 0, values),
        size,
        mask=missing,
        exclude_percentile=100 * (1 - least),
        filter_size=1,
    )
    rms = found.background_rms_mesh
    rms = np.maximum(rms, 1e-3 * np.median(rms) + 1e-300)
    return np.array([found.background_mesh, np.log(rms), pixels])


def _merged(meshes: Array, boxes: list[int]) -> Array:
    rows, columns = (
        np.eye(n)[np.arange(old) * n // old].T
        for n, old in zip(boxes, meshes.shape[1:], strict=True)
    )
    weight = meshes[2] + 1e-3
    pixels = rows @ weight @ columns.T
    return np.array([*(rows @ (meshes[:2] * weight) @ columns.T / pixels), pixels])


def _spread_out(mesh: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate between the boxes' centres, and go on in a straight line to the map's edges."""
    if not np.ndim(mesh):
        return mesh
    for axis, (boxes, size) in enumerate(zip(mesh.shape, shape, strict=True)):
        position = (np.arange(size) + 0.5) * boxes / size - 0.5
        below = np.clip(position.astype(int), 0, max(boxes - 2, 0))
        low, high = mesh.take(below, axis), mesh.take(np.minimum(below + 1, boxes - 1), axis)
        mesh = low + np.expand_dims(position - below, 1 - axis) * (high - low)
    return mesh


def pixel_noise(flux: Array) -> Array:
    """The rms of white noise, from second differences, which smooth sources hardly reach."""
    rough = np.pad(np.diff(np.diff(flux, 2, axis=0), 2, axis=1) / 6, 1, constant_values=np.nan)
    if np.isnan(rough).all():
        return np.ones(flux.shape)
    return np.broadcast_to(level_and_rms(rough, 3.8)[1] / CLIPPED, flux.shape)
