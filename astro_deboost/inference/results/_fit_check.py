"""p_fit: how often the model itself makes data that fit it as badly as a source's do.

The other bands are simulated from the prior, given the detection band's flux, and the source's
chi-squared is ranked among theirs. So p_fit is uniform whatever the shape of prior or confusion.
"""

from functools import cache

import numpy as np

from astro_deboost._support._arrays import Array, even_points, interp_rows, running_sum
from astro_deboost._support._parallel import batches
from astro_deboost.inference.confusion._colours import Colours
from astro_deboost.inference.sky._prior import log_none_brighter
from astro_deboost.inference.solvers._density import Density
from astro_deboost.inference.solvers._small_matrices import cholesky, dot, solve, solve_lower

_DRAWS_FOR_TWO_BANDS, _DRAWS, _FLUX_CELLS = 256, 1024, 48
_SOURCES_AT_ONCE = 48
_FAINTEST_RESPONSE = 0.02
_LEAST_SHARE = 1e-6  # of a population that is fitted
_IGNORED = 1e15  # the noise of a missing band, over its own


def p_fit(density: Density) -> Array:
    """For each of the density's sources, with all of the populations."""
    pieces = batches(len(density.sources), _SOURCES_AT_ONCE)
    return np.concatenate([_p_fit(density.take(rows)) for rows in pieces])


def _p_fit(density: Density) -> Array:
    sources, others, d = density.sources, density.others, density.detection
    assert others is not None
    colours, (uniform, normal) = density.model.colours(d), _points(len(others.bands))
    flux = _flux_given_detection(density, uniform[0])
    cell = colours.cell(np.log(flux))
    ratio = colours.ratio[others.bands][:, colours.spectrum(cell, uniform[1])]
    # These fluxes are peaks, which a source's size lowers more in one band than in another.
    dimming = np.array(density.model.dimming(normal[-1]))[:, None]
    seen = flux * np.exp(dimming[d] - dimming[others.bands]) if dimming.any() else flux
    mock = others.simulate(flux, list(seen * ratio), uniform[2], normal[:-1])

    # The source's own fluxes go first, and the mock ones after them.
    level = np.vecdot(mock.background, mock.weight)[..., None]
    data = np.concatenate([others.excess[1:, :, None], mock.excess], axis=2) - level
    given = sources.covariance[:, :, d] / np.sqrt(sources.covariance[:, d, d, None])
    noise = sources.covariance - given[:, :, None] * given[:, None]
    noise = noise[:, others.bands][:, :, others.bands].transpose(1, 2, 0)[..., None]
    is_missing = ~sources.present.T[others.bands, :, None]
    noise += np.eye(len(noise))[..., None, None] * is_missing * _IGNORED**2

    log_seen = np.log(seen * np.maximum(mock.response, _FAINTEST_RESPONSE))
    centre = log_seen.mean(axis=2, keepdims=True)
    spread = np.vecdot((log_seen - centre)[:, None], log_seen - centre)[..., None] / flux.shape[1]
    misfit = np.full(data.shape[1:], np.inf)
    for share, mean, covariance in _populations(colours, others.bands, cell):
        found = _chi_squared(data, noise, centre + mean, spread + covariance)
        np.minimum(misfit, found, out=misfit, where=share > _LEAST_SHARE)
    chance = _chance_of_more(misfit[:, :1], misfit[:, 1:], mock.weight)
    return np.where(is_missing.all(axis=(0, 2)), 1.0, chance)


def _flux_given_detection(density: Density, uniform: Array) -> Array:
    """S_max from the posterior of the detection band alone: eq. M1."""
    assert density.others is not None
    band = density.model.bands[density.detection]
    low, high = density.others.span
    roots = np.maximum(np.linspace(low, high, _FLUX_CELLS + 1, axis=1), 1e-30)
    readings, counts = density.sources.readings(density.detection), band.confusion.counts
    log_none = log_none_brighter(counts, band.area, 2 * np.log(roots))
    log_none[roots <= 1e-30] = -1e3  # The first cell then holds the empty elements.
    prior = np.exp(log_none[:, 1:]) * -np.expm1(-np.diff(log_none))
    middle = 2 * np.log((roots[:, 1:] + roots[:, :-1]) / 2)
    log_mass = band.likelihood.of_peaks.log_density(readings, middle)
    log_mass += np.log(np.maximum(prior, 1e-300))
    cumulative = running_sum(np.exp(log_mass - log_mass.max(axis=1, keepdims=True)))
    return interp_rows(uniform * cumulative[:, -1:], cumulative, roots) ** 2


def _populations(
    colours: Colours, bands: list[int], cell: Array
) -> list[tuple[Array, Array, Array]]:
    """Each one's share, and the mean and covariance of its ln flux ratios, ``[..., source, 1]``."""
    cells, results = len(colours.flux), []
    flat = (cell + cells * np.arange(len(cell))[:, None]).ravel()
    drawn = np.bincount(flat, minlength=cells * len(cell)).reshape(-1, cells) / cell.shape[1]
    for moments in colours.log_ratio_moments:
        sums = np.einsum("nc,cab->abn", drawn, moments)[..., None]
        share, rows = sums[0, 0] + 1e-100, 1 + np.array(bands)
        mean = sums[0, rows] / share
        results.append((share, mean, sums[rows][:, rows] / share - mean[:, None] * mean))
    return results


def _chi_squared(data: Array, noise: Array, mean: Array, covariance: Array) -> Array:
    """Eq. M21: the least sum of the data's misfit and a lognormal prior's, by Gauss-Newton."""
    rms = np.sqrt(np.einsum("bb...->b...", noise))

    def linearised(flux: Array) -> tuple[list[list[Array]], list[Array]]:
        total = [
            [noise[a, b] / (flux[a] * flux[b]) + covariance[a, b] for b in range(a + 1)]
            for a in range(len(flux))
        ]
        return cholesky(total), list(data / flux - 1 + np.log(flux) - mean)

    pull = solve(*linearised(np.maximum(data, rms)))
    log_flux = mean + np.array([dot(row, pull) for row in covariance])
    whitened = solve_lower(*linearised(np.exp(np.clip(log_flux, -60.0, 60.0))))
    return dot(whitened, whitened)


def _chance_of_more(value: Array, draws: Array, weight: Array) -> Array:
    """The weight of the draws above each value. Beyond the last it falls like a chi-squared's."""
    order = np.argsort(draws, axis=1)
    draws, weight = (np.take_along_axis(a, order, 1) for a in (draws, weight))
    above = np.cumsum(weight[:, ::-1], axis=1)[:, ::-1] - weight / 2
    nodes = np.pad(draws, ((0, 0), (1, 0)))
    within = interp_rows(value, nodes, np.pad(above, ((0, 0), (1, 0)), constant_values=1.0))
    return (within * np.exp(-np.maximum(value - draws[:, -1:], 0.0) / 2))[:, 0]


@cache
def _points(bands: int) -> tuple[Array, Array]:
    """Fixed, evenly spread numbers: three uniform, then a normal one a band and two more."""
    from scipy.special import ndtri

    size = _DRAWS if bands > 1 else _DRAWS_FOR_TWO_BANDS
    rank = np.argsort(np.argsort(even_points(size, bands + 5), axis=1), axis=1)
    uniform = (rank + 0.5) / size
    normal = ndtri(uniform[[*range(1, bands + 1), bands + 3, bands + 4]])
    return uniform[[bands + 1, 0, bands + 2]], normal
