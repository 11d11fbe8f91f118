"""Which pixels of a map can be used, and their scatter in spite of sources and gaps."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller

from ._sky_map import ResolvedMap

_CLIP_SIGMA = 5


def usable_flux(sky: ResolvedMap, mask: Array | bool = False) -> tuple[Array, Array]:
    """The map with NaN wherever a pixel cannot be used, and those that only pad it."""
    flux = np.where(np.isfinite(sky.flux) & np.logical_not(mask), sky.flux, np.nan)
    padding = _padding_of(flux) if sky.error is None else np.zeros(flux.shape, bool)
    flux[padding if sky.error is None else ~(np.isfinite(sky.error) & (sky.error > 0))] = np.nan
    return flux, padding


def _padding_of(data: Array) -> Array:
    """Find blocks of exact zeros in a noisy map, or of a code such as -999 far below its noise."""
    from scipy.ndimage import binary_opening

    lowest = np.fmin.reduce(data, axis=None)
    found, is_lowest = (data == 0) & (lowest < 0), data == lowest
    if is_lowest.sum() >= 9 and (others := data[data > lowest]).size:
        low, middle = np.percentile(others, [0, 50])
        found |= is_lowest & (low - lowest > middle - low)
    return binary_opening(found, np.ones((3, 3))) if found.any() else found


def warn_of_padding(pixels: int) -> None:
    if pixels:
        warn_the_caller(
            f"{pixels} pixels lie in blocks of exact zeros or of one low value, and are taken as "
            "having no data. Mask them or set them to NaN to confirm it, or give the map's errors."
        )


def fill_gaps(values: Array) -> Array:
    """Each NaN takes the mean of the values around it, or far from any, their median."""
    from scipy.ndimage import uniform_filter

    known = np.isfinite(values)
    if known.all():
        return values
    total, share = (uniform_filter(each, 3) for each in (np.where(known, values, 0), known * 1.0))
    near = np.divide(
        total, share, out=np.full(values.shape, np.median(values[known])), where=share > 0.05
    )
    return np.where(known, values, near)


def thinned(values: Array, most: int = 60_000) -> Array:
    """Enough of a map for a statistic of the whole."""
    stride = max(int(np.sqrt(np.count_nonzero(np.isfinite(values)) / most)), 1)
    return values[::stride, ::stride]


def clipped_rms(values: Array) -> float:
    """Return the rms about the mean, leaving out values beyond 5 times that rms."""
    centre = np.median(values)
    # Starting from the quartiles keeps a few very bright sources from setting the first cut.
    rms = 1.4826 * np.median(np.abs(values - centre))
    n_kept = 0
    for _ in range(100):
        kept = values[np.abs(values - centre) <= _CLIP_SIGMA * rms]
        if kept.size == n_kept:
            break
        centre, rms, n_kept = kept.mean(), kept.std(), kept.size
    return float(rms)


def rms_of(image: Array, most: int = 60_000) -> float:
    """The `clipped_rms` of a map with gaps, from some of its pixels."""
    sample = thinned(image, most)
    return clipped_rms(sample[np.isfinite(sample)])
