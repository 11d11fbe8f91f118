"""The flux of a point source fitted at every pixel of a map, on plain arrays."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.instrument.beams._shapes import SIGMA_PER_FWHM

# Sums of weights below this fraction of the largest are lost in the FFT's round-off.
_ROUND_OFF = 1e-12
_LEAST_DETECTION = 3  # sigma


def fit_every_pixel(
    data: Array, weight: Array, rms: Array, template: Array, kernel: Array, removed: Array | None
) -> tuple[Array, Array]:
    """Return the flux of a source centred on each pixel, and its rms from the pixels' own.

    The source is ``template``, and the filter ``kernel`` less ``removed``; all have one shape, with
    odd sides. Pixels of zero weight are fitted from their neighbours; both results are NaN where
    too little weight lies near.
    """
    weighted, spread = np.where(weight > 0, data, 0.0) * weight, (weight * rms) ** 2
    signal = _correlate(weighted, kernel)
    response, variance = _correlate(weight, kernel * template), _correlate(spread, kernel**2)
    floor = _ROUND_OFF * response.max()
    usable = response > floor

    with np.errstate(divide="ignore", invalid="ignore"):
        if removed is not None:
            # The filter is kernel - share * removed. The share is 1 where the weights are even,
            # and elsewhere whatever makes the filter blind to a constant.
            share = _correlate(weight, kernel) / _correlate(weight, removed)
            cross = share * _correlate(weight, template * removed)
            signal = signal - share * _correlate(weighted, removed)
            # A few lone pixels cannot tell a source from a constant.
            usable &= response - cross > np.maximum(1e-6 * response, floor)
            response = response - cross
            variance += share**2 * _correlate(spread, removed**2)
            variance -= 2 * share * _correlate(spread, kernel * removed)
        flux, noise = signal / response, np.sqrt(variance) / response
    usable &= np.isfinite(noise)
    return np.where(usable, flux, np.nan), np.where(usable, noise, np.nan)


def _correlate(image: Array, kernel: Array) -> Array:
    from scipy.fft import irfft2, next_fast_len, rfft2

    (rows, columns), (half_y, half_x) = image.shape, np.array(kernel.shape) // 2
    # Padding by half the kernel is enough: what wraps round lands outside the part that is kept.
    shape = [
        next_fast_len(max(n + k // 2, k), real=True)
        for n, k in zip(image.shape, kernel.shape, strict=True)
    ]
    full = irfft2(rfft2(image, shape) * rfft2(kernel[::-1, ::-1], shape), shape)
    return full[half_y : half_y + rows, half_x : half_x + columns]


def with_smoothed(
    template: Array, kernel: Array, removed: Array | None, fwhm: float, map_shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """The three on a wider grid, with the filter smoothed by a Gaussian also ``removed``."""
    sigma = SIGMA_PER_FWHM * fwhm
    margins = [
        (min(int(5 * sigma) + 1, max(n - 1 - k // 2, 0)),) * 2
        for n, k in zip(map_shape, template.shape, strict=True)
    ]
    template, kernel = np.pad(template, margins), np.pad(kernel, margins)
    removed = 0 * kernel if removed is None else np.pad(removed, margins)
    y, x = (np.exp(-0.5 * ((np.arange(n) - n // 2) / sigma) ** 2) for n in kernel.shape)
    smooth = _correlate(kernel - removed, np.outer(y, x) / (2 * np.pi * sigma**2))
    return template, kernel, removed + smooth


def repeated_peaks(flux: Array, noise: Array, has_data: Array) -> Array:
    """Find the pixels at the rim of a gap that would detect a source a second time.

    A gap across a source's flank leaves a local maximum on its far side. The fit runs on through
    the gap, so climbing it shows which maxima belong to one source; the most significant is kept.
    """
    from scipy.ndimage import binary_erosion, maximum_filter

    snr = np.divide(flux, noise, out=np.full(flux.shape, -np.inf), where=noise > 0)
    snr = np.pad(snr, 1, constant_values=-np.inf)
    visible = np.where(has_data, flux, -np.inf)
    is_peak = (visible == maximum_filter(visible, 3)) & (snr[1:-1, 1:-1] > _LEAST_DETECTION)
    rows, columns = np.nonzero(is_peak & has_data)
    by_snr = np.argsort(-snr[rows + 1, columns + 1], kind="stable")
    rows, columns = rows[by_snr], columns[by_snr]

    width = snr.shape[1]
    # Staying put comes first, so that it wins a tie.
    moves = (np.array([0, -width, width])[:, None] + [0, -1, 1]).ravel()
    summit = (rows + 1) * width + columns + 1
    while (move := moves[snr.ravel()[summit[:, None] + moves].argmax(axis=1)]).any():
        summit += move
    _, first = np.unique(summit, return_index=True)

    repeated = np.zeros_like(has_data)
    repeated[np.delete(rows, first), np.delete(columns, first)] = True
    return repeated & ~binary_erosion(has_data, np.ones((3, 3)))
