"""p_fit: how often the model itself makes data that fit it as badly as a source's do.

The other bands are simulated from the prior, given the detection band's flux, and the source's
chi-squared is ranked among theirs. So p_fit is uniform whatever the shape of prior or confusion.
"""

from functools import cache

import numpy as np

from astro_deboost._support._arrays import (
    Array,
    even_points,
    interp_rows,
    normal_quantile,
    running_sum,
)
from astro_deboost._support._parallel import cached_batches
from astro_deboost.inference.confusion._colours import Colours
from astro_deboost.inference.sky._prior import log_none_brighter
from astro_deboost.inference.solvers._density import Density
from astro_deboost.inference.solvers._small_matrices import cholesky, dot, solve, solve_lower

_NODES_FOR_TWO_BANDS, _NODES = 16, 32  # values of S_max, each of which has as many draws
_LOW, _NODES_IF_LOW = 0.02, 48  # A low chance decides a flag, and rests on few of the draws.
_PLAINLY_POOR = _LOW**4  # a chance that more draws would leave far below the flag's
_FLUX_CELLS = 24
_FAINTEST_RESPONSE = 0.02
_LEAST_SHARE = 1e-6  # of a population that is fitted
_IGNORED = 1e12  # the variance of ln flux in a missing band
_RANK_BLUR = 0.1  # of chi-squared: it makes the rank continuous


def p_fit(density: Density) -> Array:
    """For each of the density's sources, with all of the populations."""
    chance = _with_nodes(density, _NODES if len(density.model.bands) > 2 else _NODES_FOR_TWO_BANDS)
    if (is_low := (chance < _LOW) & (chance > _PLAINLY_POOR)).any():
        chance[is_low] = _with_nodes(density.take(is_low), _NODES_IF_LOW)
    return chance


def _with_nodes(density: Density, size: int) -> Array:
    nodes = _flux_given_detection(density, (np.arange(size) + 0.5) / size)
    pieces = cached_batches(len(nodes), 2 * size**2)
    return np.concatenate([_p_fit(density.take(rows), nodes[rows]) for rows in pieces])


def _p_fit(density: Density, nodes: Array) -> Array:
    others, d, kind = density.others, density.detection, density.kind
    assert others is not None
    colours, size = density.model.colours(d), nodes.shape[1]
    uniform, normal = _points(len(others.bands), size**2)
    cell, nodes = colours.cell(np.log(nodes)), nodes.clip(1e-15, np.inf).astype(kind)
    ratio = (
        colours.drawn(uniform[0])[others.bands].astype(kind).reshape(len(others.bands), -1, size)
    )
    ratio = ratio.take(cell * size + np.arange(size), axis=1).reshape(len(ratio), len(nodes), -1)
    flux = seen = np.repeat(nodes, size, axis=1)
    # These fluxes are peaks, which a source's size lowers more in one band than in another.
    if (dimming := np.array(density.model.dimming(normal[-1]))[:, None]).any():
        seen = flux * np.exp(dimming[d] - dimming[others.bands], dtype=kind)
    mock = others.simulate(nodes, flux, seen * ratio, uniform[1], normal[:-1].astype(kind))

    # The source's own fluxes go first, and the mock ones after them.
    data = np.concatenate([others.excess[1:, :, None], mock.excess], axis=2)
    data -= np.vecdot(mock.background, mock.weight)[..., None]
    log_seen = np.log(seen * mock.response.clip(_FAINTEST_RESPONSE, np.inf))
    centre = log_seen.mean(axis=2, keepdims=True)
    log_seen -= centre
    spread = np.vecdot(log_seen[:, None], log_seen)[..., None] / size**2

    noise, is_missing = _noise_given_detection(density, others.bands)
    misfit = np.full(data.shape[1:], np.inf, kind)
    for share, mean, covariance in _populations(colours, others.bands, cell):
        prior = ((centre + mean).astype(kind), (spread + covariance).astype(kind))
        found = _chi_squared(data, noise, is_missing, *prior)
        np.fmin(misfit, found + np.where(share > _LEAST_SHARE, 0, np.inf).astype(kind), out=misfit)
    chance = _chance_of_more(misfit[:, :1], misfit[:, 1:], mock.weight)
    return np.where(is_missing.all(axis=(0, 2)), 1.0, chance)


def _noise_given_detection(density: Density, bands: list[int]) -> tuple[Array, Array]:
    """C' as ``[band, band, source, 1]``, and which bands are missing."""
    covariance, d = np.moveaxis(density.sources.covariance, 0, -1)[..., None], density.detection
    noise = covariance[np.ix_(bands, bands)] - covariance[bands, d, None] * (
        covariance[d, bands] / covariance[d, d]
    )
    return noise.astype(density.kind), ~density.sources.present.T[bands, :, None]


def _flux_given_detection(density: Density, uniform: Array) -> Array:
    """S_max from the posterior of the detection band alone: eq. M1."""
    assert density.others is not None
    band = density.model.bands[density.detection]
    low, high = density.others.span
    roots = np.maximum(np.linspace(low, high, _FLUX_CELLS + 1, axis=1), 1e-30)
    readings, counts = density.sources.readings(density.detection), band.confusion.counts
    log_none = log_none_brighter(counts, band.area, 2 * np.log(roots))
    log_none[roots <= 1e-30] = -1e3  # The first cell then holds the empty elements.
    prior = -np.expm1(-np.diff(log_none))
    middle = 2 * np.log((roots[:, 1:] + roots[:, :-1]) / 2)
    log_mass = band.likelihood.of_peaks.log_density(readings, middle)
    log_mass += log_none[:, 1:] + np.log(np.maximum(prior, 1e-300))
    cumulative = running_sum(np.exp(log_mass - log_mass.max(axis=1, keepdims=True)))
    return interp_rows(uniform * cumulative[:, -1:], cumulative, roots) ** 2


def _populations(
    colours: Colours, bands: list[int], cell: Array
) -> list[tuple[Array, Array, Array]]:
    """Each one's share, and the mean and covariance of its ln flux ratios, ``[..., source, 1]``."""
    results = []
    for moments in colours.log_ratio_moments:
        sums = np.moveaxis(moments.take(cell.T, axis=0).mean(axis=0), 0, -1)[..., None]
        share, rows = sums[0, 0] + 1e-100, 1 + np.array(bands)
        mean = sums[0, rows] / share
        results.append((share, mean, sums[rows][:, rows] / share - mean[:, None] * mean))
    return results


def _chi_squared(
    data: Array, noise: Array, is_missing: Array, mean: Array, covariance: Array
) -> Array:
    """Eq. M16: the least sum of the data's misfit and a lognormal prior's, by Gauss-Newton."""
    rms = np.sqrt(np.einsum("bb...->b...", noise))
    data, mean = data / rms, mean - np.log(rms)  # In these units nothing overflows.
    noise = noise / (rms * rms[:, None])
    fixed = covariance + (np.eye(len(rms))[..., None, None] * is_missing * _IGNORED).astype(
        rms.dtype
    )

    def linearised(log_flux: Array, inverse: Array) -> tuple[list[list[Array]], list[Array]]:
        total = [
            [noise[a, b] * inverse[a] * inverse[b] + fixed[a, b] for b in range(a + 1)]
            for a in range(len(data))
        ]
        return cholesky(total), list(data * inverse + log_flux - (mean + 1))

    start = data.clip(1, np.inf)
    pull = solve(*linearised(np.log(start), 1 / start))
    log_flux = (mean + np.array([dot(row, pull) for row in covariance])).clip(-20, 40)
    whitened = solve_lower(*linearised(log_flux, np.exp(-log_flux)))
    return dot(whitened, whitened)


def _chance_of_more(value: Array, draws: Array, weight: Array) -> Array:
    """The weight of the draws above each value. Beyond the last it falls like a chi-squared's."""
    above = (draws / (_RANK_BLUR * value.clip(1e-12, 1e30)) + (0.5 - 1 / _RANK_BLUR)).clip(0, 1)
    last = draws.argmax(axis=1)[:, None]
    beyond = (value - np.take_along_axis(draws, last, 1)).astype(float)[:, 0]
    tail = np.take_along_axis(weight, last, 1)[:, 0] / 2 * np.exp(-np.maximum(beyond, 0.0) / 2)
    return np.where(beyond > 0, tail, np.minimum(np.vecdot(above, weight), 1.0))


@cache
def _points(bands: int, size: int) -> tuple[Array, Array]:
    """Fixed, evenly spread numbers: two uniform, then a normal one a band and two more."""
    rank = np.argsort(np.argsort(even_points(size, bands + 4), axis=1), axis=1)
    uniform = (rank + 0.5) / size
    return uniform[[0, bands + 1]], normal_quantile(
        uniform[[*range(1, bands + 1), bands + 2, bands + 3]]
    )
