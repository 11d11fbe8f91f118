"""What a survey's own script does: plain NumPy, one source at a time, on a dense grid."""

import numpy as np

LEVELS = [0.16, 0.5, 0.84]


def log_prior(flux):
    """Eq. 5 for the benchmark's counts, in mJy and a pixel of one square arcminute."""
    dnds = 7180 / 0.25 * (flux / 0.25) ** -1.5 * np.exp(-flux / 0.25) + 8 * flux**-2.05
    brighter = np.cumsum((dnds * np.gradient(flux))[::-1])[::-1]
    return np.log(dnds) - brighter / 3600


def percentiles(grid, density):
    cdf = np.cumsum(density)
    return np.interp(LEVELS, cdf / cdf[-1], grid)


def one_band(flux, noise):
    grid = np.linspace(0.01, flux[0] + 8 * noise[0], 4000)
    log_density = log_prior(grid) - 0.5 * ((flux[0] - grid) / noise[0]) ** 2
    return percentiles(grid, np.exp(log_density - log_density.max()))


def two_bands(flux, noise):
    first, second = (
        np.linspace(0.01, max(f, 0) + 8 * n, 800) for f, n in zip(flux, noise, strict=True)
    )
    alpha = np.log(second / first[:, None]) / np.log(220 / 150)
    log_density = log_prior(first)[:, None] - np.log(second)
    log_density -= 0.5 * ((flux[0] - first[:, None]) / noise[0]) ** 2
    log_density -= 0.5 * ((flux[1] - second) / noise[1]) ** 2
    density = np.exp(log_density - log_density.max()) * ((alpha > -3) & (alpha < 5))
    index, edges = np.histogram(alpha, 800, (-3, 5), weights=density)
    return (
        percentiles(first, density.sum(axis=1)),
        percentiles(second, density.sum(axis=0)),
        percentiles(edges[1:], index),
    )
