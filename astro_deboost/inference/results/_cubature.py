"""A few weighted draws of the counts that stand for many: eqs. M42 and M43 of docs/method.rst.

Each draw that is kept costs a whole solution. So the posteriors under all the draws are first
sketched, and those are kept whose mixture is most like the mixture of all.
"""

from collections.abc import Iterator

import numpy as np

from astro_deboost._support._arrays import Array, running_sum, safe_log
from astro_deboost.inference.confusion._noise import CLIP, LEAST_INSTRUMENTAL_SHARE
from astro_deboost.inference.solvers._model import BandModel

MOST_KEPT = 6
_READINGS = np.array([2.5, 3.5, 4.25, 5.0, 7.0, 12.0])  # in total noise
_EDGES = np.append(np.geomspace(0.02, 1.0, 14)[:-1], np.arange(1.0, 17.0, 0.25))  # likewise
_TAIL = 0.02  # a chance below this counts no more than one of this size
_GOOD_ENOUGH = 0.01  # of the rms departure of one draw
_SWEEPS = 6


def sketches(band: BandModel, noise: float, log_flux: Array, log_dnds: Array) -> Array:
    """Eq. M42: ``[draw, :]``, the distribution functions of a few typical sources.

    ``log_dnds`` is ``[draw, population, flux]`` in this band, at evenly spaced ``log_flux``.
    """
    instrumental, total = band.noise_levels(np.array(noise))
    log_edges = np.log(total * _EDGES)
    flux = total * np.append(0.0, (_EDGES[1:] + _EDGES[:-1]) / 2)
    number = np.exp(np.minimum(log_dnds + log_flux, 100.0)) * (log_flux[1] - log_flux[0])

    above = _at(log_edges, log_flux, running_sum(number[..., ::-1])[..., ::-1], logarithmic=True)
    in_cell = np.maximum(-np.diff(above), 1e-250)
    log_prior = safe_log(-np.expm1(-band.area * in_cell)) - band.area * above.sum(1)[:, None, 1:]
    # All that is fainter than the first edge counts as the first population's, at zero.
    log_faint = np.full((*above.shape[:2], 1), -np.inf)
    log_faint[:, 0, 0] = -band.area * above[..., 0].sum(axis=1)
    log_prior = np.concatenate([log_faint, log_prior], axis=2)

    level, variance = _background(band, total, flux, log_flux, number.sum(axis=1))
    if band.restorer.noise_holds_confusion:
        own = instrumental**2 + variance[0, -1] - variance[:, -1:]
        variance = variance + np.maximum(own, (LEAST_INSTRUMENTAL_SHARE * total) ** 2)
    else:
        variance = variance + instrumental**2
    residual = (total * _READINGS[:, None, None] + level[0, -1]) - flux - level
    log_mass = (-(residual**2) / (2 * variance) - np.log(variance) / 2)[:, :, None] + log_prior
    mass = np.exp(log_mass - log_mass.max(axis=(2, 3), keepdims=True))
    below = np.cumsum(mass / mass.sum(axis=(2, 3), keepdims=True), axis=3)
    return np.moveaxis(below, 1, 0)[..., ::2].reshape(len(number), -1)


def _background(
    band: BandModel, total: Array, flux: Array, log_flux: Array, number: Array
) -> tuple[Array, Array]:
    """``[draw, flux]``: the mean above the map's zero, and the variance, of the fainter sources."""
    confusion = band.confusion
    log_cut = -np.log(1 / np.maximum(flux, total * _EDGES[0]) + 1 / (CLIP * total))
    log_cut = np.append(log_cut, log_flux[-1])
    first, second = (
        _at(log_cut, log_flux, running_sum(number * np.exp(order * log_flux))) for order in (1, 2)
    )
    mean, variance = confusion.response.integral(1) * first, confusion.response.integral(2) * second
    if confusion.counts.structure.clustering is not None:
        variance += confusion.clumps.variance * first**2
    if band.restorer.is_centred:
        mean = mean - mean[:, -1:]
    elif band.restorer.reduction.level is not None:
        mean = mean - mean[:, -2:-1]
    return mean[:, :-1], variance[:, :-1]


def _at(points: Array, log_flux: Array, sums: Array, logarithmic: bool = False) -> Array:
    """Running sums over the cells about ``log_flux``, read at any ln flux."""
    position = (points - log_flux[0]) / (log_flux[1] - log_flux[0]) + 0.5
    position = np.clip(position, 0, len(log_flux) - 1e-9)
    cell, fraction = position.astype(int), position % 1
    low, high = sums[..., cell], sums[..., cell + 1]
    if logarithmic:
        return (low + 1e-250) ** (1 - fraction) * (high + 1e-250) ** fraction
    return low + fraction * (high - low)


def representatives(chances: Array) -> tuple[Array, Array]:
    """Eq. M43: the rows to keep of ``chances[draw, :]``, and their weights.

    Row 0 is that of the counts themselves. It is always kept, and is no part of the mean.
    """
    mean = chances[1:].mean(axis=0)
    departure = (chances - mean) / np.sqrt(np.maximum(mean * (1 - mean), 0.0) + _TAIL)
    # With the squares, the rows kept are as far apart as all are, which the number counts need.
    variance = (departure[1:] ** 2).mean(axis=0)
    spread = (departure**2 - variance) / (4 * np.sqrt(variance) + 1e-12)
    gram = departure @ departure.T + spread @ spread.T
    scale = np.diag(gram).mean()
    if scale < 1e-16:
        return np.zeros(1, int), np.ones(1)
    gram = gram / scale + 1e-5 * np.eye(len(gram))
    return min((_improved(gram, kept) for kept in _starts(gram)), key=lambda found: found[0])[1:]


def _starts(gram: Array) -> Iterator[Array]:
    """Sets of rows that are grown one at a time, and by the draws' opposite pairs."""
    singles = np.arange(1, len(gram))[:, None]
    pairs = singles[: len(singles) // 2 * 2].reshape(-1, 2)
    for additions in (singles, pairs):
        kept, error = np.zeros(1, int), np.inf
        while len(kept) < MOST_KEPT and error > _GOOD_ENOUGH**2:
            fitting = additions if len(kept) + additions.shape[1] <= MOST_KEPT else singles
            found, rows, _ = _best(gram, kept, fitting)
            if not found < error:
                break
            error, kept = found, rows
        yield kept


def _improved(gram: Array, kept: Array) -> tuple[float, Array, Array]:
    """Exchange each row for the best other, until that gains nothing."""
    best, singles = _best(gram, kept, np.zeros((1, 0), int)), np.arange(1, len(gram))[:, None]
    for _ in range(_SWEEPS):
        before = best[0]
        for _ in kept[1:]:
            best = _best(gram, np.delete(best[1], 1), singles)
        if best[0] > 0.99 * before:
            break
    return best


def _best(gram: Array, kept: Array, additions: Array) -> tuple[float, Array, Array]:
    """The least squared error with one of ``additions[:, row]``, and its rows and weights."""
    additions = additions[~np.isin(additions, kept).any(axis=1)]
    rows = np.hstack([np.tile(kept, (len(additions), 1)), additions])
    part = gram[rows[:, :, None], rows[:, None]]
    weight = np.maximum(np.linalg.solve(part, np.ones((*rows.shape, 1)))[..., 0], 0.0)
    weight /= weight.sum(axis=1, keepdims=True)
    error = np.einsum("na,nab,nb->n", weight, part, weight)
    best = error.argmin()
    return float(error[best]), rows[best], weight[best]
