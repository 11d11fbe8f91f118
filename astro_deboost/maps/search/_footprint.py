"""The parts of a map that are not plain sky: its borders, and extended emission."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._structure import Sizes
from astro_deboost.instrument.beams._resolved import ResolvedBeam


def away_from_edges(data: Array, fwhm: float) -> Array:
    """All but a border of one FWHM round the map and its gaps. A few lone pixels are no gap."""
    from scipy.ndimage import maximum_filter, minimum_filter

    border, side, gaps = int(np.ceil(fwhm)), max(int(fwhm / 2), 2), np.isnan(data)
    if gaps.any():
        gaps = maximum_filter(minimum_filter(gaps, side), side + 1 + side % 2 + 2 * border)
    gaps[:border] = gaps[-border:] = gaps[:, :border] = gaps[:, -border:] = True
    return ~gaps


def extended_emission(snr: Array, beam: ResolvedBeam, pixel: float, sizes: Sizes | None) -> Array:
    """Where the map stays high over several beams, with no peak to explain it."""
    from scipy import ndimage

    side = int(np.ceil(3 * beam.fwhm / pixel))
    padded = np.pad(snr, [(0, -n % side) for n in snr.shape], constant_values=np.nan)
    blocks = padded.reshape(-1, side, padded.shape[1] // side, side).swapaxes(1, 2)
    blocks = np.sort(blocks.reshape(*blocks.shape[:2], -1), axis=-1)
    counts = np.isfinite(blocks).sum(axis=-1, keepdims=True)
    median, top = (np.take_along_axis(blocks, n, -1)[..., 0] for n in (counts // 2, counts - 1))
    is_full = counts[..., 0] > side**2 / 3
    if is_full.sum() < 25:
        return np.zeros(snr.shape, bool)
    level = np.median(median[is_full])
    median, top = (np.where(is_full, each - level, 0.0) for each in (median, top))
    scatter = 1.48 * np.median(abs(median[is_full]))
    # A point source's wings raise a block too, but only to a small part of its peak.
    wings = np.interp(1.3 * beam.fwhm, *beam.shape.profile).clip(0)
    if sizes is not None:  # Those of a rather large source, so long as something is still flat.
        large = beam.broadening(sizes).profile(float(beam.broadening(sizes).dimming(2.0)))
        wings = max(wings, np.interp(1.3 * beam.fwhm, large.radius, large.response).clip(0, 0.2))
    is_flat = median > (0.08 + 2 * wings) * ndimage.maximum_filter(top, 3)
    core = is_flat & (median > max(6 * scatter, 1.0))
    region = ndimage.binary_propagation(core, mask=median > 2.5 * scatter)
    labels, _ = ndimage.label(region)
    region &= np.bincount(labels.ravel())[labels] >= 3  # Fewer may be a chance group of sources.
    if not region.any():
        return np.zeros(snr.shape, bool)
    whole = np.repeat(np.repeat(ndimage.binary_fill_holes(region), side, 0), side, 1)
    return ndimage.maximum_filter(whole, side)[: snr.shape[0], : snr.shape[1]]
