"""What a threshold in S/N keeps of the sky, in one band."""

from collections.abc import Callable

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre
from astro_deboost.inference.likelihoods._protocol import Readings
from astro_deboost.inference.sky._prior import CROWDED, NO_SOURCE, log_none_brighter
from astro_deboost.inference.solvers._model import BandModel

NOISE_STEP = 0.1


def detection_chance(band: BandModel, noise: float, threshold: float, log_flux: Array) -> Array:
    """Eq. M45: the chance that a source is detected, as the brightest of its element."""
    nodes, weights = gauss_legendre(40)
    instrumental, total = band.noise_levels(np.array(noise))

    def readings(flux: Array) -> Readings:
        return Readings(flux, np.full(len(flux), instrumental), np.full(len(flux), total))

    likelihood, (dimming, shares) = band.likelihood, band.likelihood.dimmings
    log_total, dimming = (each.ravel() for each in np.meshgrid(log_flux, dimming))
    centre, width = likelihood.reading_at(readings(log_total), log_total, dimming)
    faintest = band.restorer.maximum(np.array([threshold * total]), np.array([instrumental]))[0]
    low = np.maximum(centre - 7 * width, faintest)
    span = np.maximum(centre, low) + 9 * width - low
    measured = readings((low[:, None] + span[:, None] * nodes).ravel())
    density = np.exp(
        likelihood.log_density_at(measured, *np.repeat([log_total, dimming], len(nodes), 1))
    )
    chance = density.reshape(len(span), -1) @ weights * span
    unhidden = np.exp(log_none_brighter(band.confusion.counts, band.area, log_flux))
    # One source makes one peak at most, whatever the likelihood's own errors.
    return shares @ np.minimum(chance, 1.0).reshape(len(shares), -1) * unhidden


def same_threshold(stated: BandModel, band: BandModel, noise: float, threshold: float) -> float:
    """The S/N in ``band`` of the flux that has this S/N in ``stated``, under other counts."""
    before, after = (each.noise_levels(np.array(noise))[1] for each in (stated, band))
    return float(threshold * (before / after))


def completeness(
    band: BandModel,
    noise: float,
    threshold: float,
    log_edges: Array,
    shares: Callable[[Array], Array],
) -> Array:
    """``[group, bin]``: `detection_chance`, averaged over each bin with a group's counts.

    ``shares`` gives each group's part of the sources, ``[group, flux]``, at each ln flux.
    """
    counts = band.confusion.counts
    log_edges = np.clip(log_edges, counts.low, counts.high)
    # Steep counts put the weight at a bin's faint end, and so the nodes crowd there.
    nodes, weights = gauss_legendre(24)
    log_flux = log_edges[:-1, None] + np.diff(log_edges)[:, None] * nodes**2
    log_weight = counts.log_dnds_held(log_flux) + log_flux
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True)) * weights * nodes
    chance = detection_chance(band, noise, threshold, log_flux.ravel()).reshape(log_flux.shape)
    weight = weight * (shares(log_flux.ravel()).reshape(-1, *log_flux.shape) + 1e-12)
    return (chance * weight).sum(axis=-1) / weight.sum(axis=-1)


def detection_rate(band: BandModel, noise: float, threshold: float) -> float:
    """The detections in each square arcsecond, spurious ones included."""
    counts = band.confusion.counts
    edges = np.linspace(counts.log_flux_at(CROWDED / band.area), counts.high, 301)
    middle = (edges[1:] + edges[:-1]) / 2
    sources = np.append(1 / band.area, -np.diff(counts.number_above(edges)))
    return float(detection_chance(band, noise, threshold, np.append(NO_SOURCE, middle)) @ sources)


def noise_groups(noise: Array, step: float = NOISE_STEP) -> tuple[Array, Array, Array]:
    """Narrow groups of noise: each one's typical noise and size, and each value's group."""
    _, group, size = np.unique(
        np.rint(np.log(noise) / step), return_inverse=True, return_counts=True
    )
    return np.exp(np.bincount(group, np.log(noise)) / size), size, group
