"""A first guess at the mode of the posterior that lies near the measured fluxes."""

import numpy as np

from astro_deboost._support._arrays import IMPOSSIBLE, Array

from ._density import Density

_ITERATIONS = 7
_GENTLE_SLOPE = 4.0


def locate(density: Density) -> tuple[Array, Array]:
    """Mean ``[source, 1 + index]`` and covariance of (ln S_max, alpha), by Gauss-Newton steps."""
    sources, index = density.sources, density.component.index
    bands = range(len(density.model.bands))
    design = np.array([[1.0, *density.lever(band)] for band in bands])
    flux, covariance = sources.excess.copy(), sources.covariance.copy()

    d, readings = density.detection, sources.readings(density.detection)
    flux[:, d], width = density.model.bands[d].likelihood.bright_mode(readings)
    covariance[:, d, d] = np.maximum(covariance[:, d, d], width**2)
    noise = np.sqrt(np.einsum("nbb->nb", covariance))
    flux[:, density.pivot] = np.maximum(flux, noise)[:, density.pivot]
    if not index.size:
        return np.log(flux), (noise / flux)[:, :, None] ** 2

    precision = np.linalg.inv(covariance) * sources.present[:, None, :]
    prior_precision = np.diag(np.append(0.1, np.zeros(index.size)))
    prior_precision[1:, 1:] = np.linalg.inv(index.covariance)
    prior_mean = np.tile(np.append(0.0, index.mean), (len(sources), 1))
    prior_mean[:, 0] = np.log(flux[:, density.pivot])
    low, high = np.column_stack([density.flux_range(), index.limits])

    # The start is a straight-line fit to the logarithms of the fluxes.
    floored = np.maximum(flux, noise)
    weighted = design.T * (sources.present * (floored / noise) ** 2)[:, None, :]
    pull = _times(weighted, np.log(floored) - _times(design, prior_mean))
    point = prior_mean + _solve(weighted @ design + prior_precision, pull)

    diagonal = np.arange(len(low))
    for _ in range(_ITERATIONS):
        point = np.clip(point, low, high)
        predicted = np.exp(np.clip(_times(design, point), -100, 100))
        jacobian = predicted[:, :, None] * design
        weighted = jacobian.mT @ precision
        force, stiffness = _steep_counts(density, point)
        hessian = weighted @ jacobian + prior_precision + stiffness
        force += _times(weighted, flux - predicted) + _times(prior_precision, prior_mean - point)
        at_wall = ((point <= low) & (force < 0)) | ((point >= high) & (force > 0))
        hessian[:, diagonal, diagonal] *= 1 + 1e-12
        pinned = hessian.copy()
        pinned[:, diagonal, diagonal] *= np.where(at_wall, 1e9, 1.0)
        step = _solve(pinned, force)
        point = point + step / np.maximum(np.abs(_times(design, step)).max(axis=1), 1.0)[:, None]
    hessian[:, diagonal, diagonal] += at_wall * force**2
    covariance = np.linalg.inv(hessian)
    return np.clip(point, low, high), (covariance + covariance.mT) / 2


def _steep_counts(density: Density, point: Array) -> tuple[Array, Array]:
    """Gradient and curvature of an exponential cut-off. A power law hardly moves the mode."""
    counts, direction = density.component.counts, np.append(1.0, density.reference_lever)
    log_flux = (point * direction).sum(axis=1)
    above, below = counts.log_dnds_held(log_flux + 0.01), counts.log_dnds_held(log_flux - 0.01)
    steepness = np.maximum((below - above) / 0.02 - _GENTLE_SLOPE, 0.0) * (above > IMPOSSIBLE)
    gradient = -steepness[:, None] * direction
    return gradient, -gradient[:, :, None] * direction


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[:, None, :]).sum(axis=-1)


def _solve(matrix: Array, vector: Array) -> Array:
    return np.linalg.solve(matrix, vector[:, :, None])[:, :, 0]
