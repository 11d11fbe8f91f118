"""A map's background and rms from photutils, in the largest boxes that describe them."""

import warnings

import numpy as np

from astro_deboost._support._arrays import Array

_FEWEST_CELLS = 100  # independent values in a box
_REAL = 3.0  # the chi squared per box above which smaller boxes have found a real variation
_SAMPLES_A_CELL = 4


def local_level(values: Array, cell: float) -> Array:
    """The clipped level, ignoring NaN. ``cell`` pixels hold one independent value."""
    return _in_best_boxes(values, cell, is_rms=False)


def local_rms(values: Array, cell: float) -> Array:
    """The clipped rms, ignoring NaN. It is a single number if it is the same everywhere."""
    return np.exp(_in_best_boxes(values, cell, is_rms=True))


def _in_best_boxes(values: Array, cell: float, is_rms: bool) -> Array:
    """Halve the boxes, and keep each size that differs from the last by more than chance."""
    stride = max(int(np.sqrt(cell / _SAMPLES_A_CELL)), 1)
    sample, cell = values[::stride, ::stride], cell / stride**2
    known = np.isfinite(sample)
    best, rms = _in_boxes(sample, (1, 1))
    best = np.log(rms) if is_rms else best
    side = np.sqrt(known.sum()) / 2
    while side**2 >= _FEWEST_CELLS * cell:
        boxes = tuple(max(round(n / side), 1) for n in sample.shape)
        level, spread = _in_boxes(sample, boxes)
        finer = np.log(spread) if is_rms else level
        # SExtractor's mode is twice as noisy as a mean, and a clipped rms 1.2 times as noisy.
        chance = (0.85 if is_rms else 2 * spread) / np.sqrt(side**2 / cell)
        excess = np.broadcast_to(((finer - best) / chance) ** 2, sample.shape)[known]
        if excess.mean() > _REAL or (excess > 30).mean() > 0.01:
            best = finer
        side /= 2
    if not best.ndim:
        return best
    return np.repeat(np.repeat(best, stride, 0), stride, 1)[: values.shape[0], : values.shape[1]]


def _in_boxes(values: Array, boxes: tuple[int, ...]) -> tuple[Array, Array]:
    """The level and the rms by the defaults of Background2D, which the deboosting undoes."""
    from astropy.stats import SigmaClip
    from photutils.background import Background2D, SExtractorBackground

    missing = np.isnan(values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the NaN that the mask covers
        if max(boxes) > 1:
            size = [-(-n // count) for n, count in zip(values.shape, boxes, strict=True)]
            try:
                found = Background2D(
                    values, size, mask=missing, exclude_percentile=70, filter_size=1
                )
                rms = found.background_rms
                return found.background, np.maximum(rms, 1e-3 * np.median(rms) + 1e-300)
            except ValueError:  # No box has enough data.
                pass
        kept = SigmaClip(3, maxiters=10)(values[~missing], masked=False)
        level = SExtractorBackground(sigma_clip=None)(kept)
    return np.array(level, float), np.array(max(kept.std(), 1e-300), float)


def pixel_noise(flux: Array) -> Array:
    """The rms of white noise, from second differences, which smooth sources hardly reach."""
    rough = np.pad(np.diff(np.diff(flux, 2, axis=0), 2, axis=1) / 6, 1, constant_values=np.nan)
    if np.isnan(rough).all():
        return np.ones(flux.shape)
    # Clipping at three sigma takes 1.5 % from a Gaussian's rms.
    return np.broadcast_to(local_rms(rough, 3.8) / 0.985, flux.shape)


def extended_emission(flux: Array, noise: Array, fwhm: float) -> Array:
    """Where the map stays high over several beams, of `fwhm` pixels, with no peak to explain it."""
    from scipy import ndimage

    side = int(np.ceil(3 * fwhm))
    padded = np.pad(flux / noise, [(0, -n % side) for n in flux.shape], constant_values=np.nan)
    blocks = padded.reshape(-1, side, padded.shape[1] // side, side).swapaxes(1, 2)
    blocks = np.sort(blocks.reshape(*blocks.shape[:2], -1), axis=-1)
    counts = np.isfinite(blocks).sum(axis=-1, keepdims=True)
    median, top = (np.take_along_axis(blocks, n, -1)[..., 0] for n in (counts // 2, counts - 1))
    is_full = counts[..., 0] > side**2 / 3
    if is_full.sum() < 25:
        return np.zeros(flux.shape, bool)
    level = np.median(median[is_full])
    median, top = (np.where(is_full, each - level, 0.0) for each in (median, top))
    scatter = 1.48 * np.median(abs(median[is_full]))
    # A point source's wings raise a block too, but only to a small part of its peak.
    is_flat = median > 0.08 * ndimage.maximum_filter(top, 3)
    core = is_flat & (median > max(6 * scatter, 1.0))
    region = ndimage.binary_propagation(core, mask=median > 2.5 * scatter)
    labels, _ = ndimage.label(region)
    region &= np.bincount(labels.ravel())[labels] >= 3  # Fewer may be a chance group of sources.
    whole = np.repeat(np.repeat(ndimage.binary_fill_holes(region), side, 0), side, 1)
    return ndimage.maximum_filter(whole, side)[: flux.shape[0], : flux.shape[1]]
