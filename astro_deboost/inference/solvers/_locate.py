"""A first guess at the mode of the posterior that lies near the measured fluxes.

Within this file the source is the last axis, since the others are so short.
"""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import IMPOSSIBLE, Array

from ._density import Density
from ._small_matrices import dot, eliminate

_ITERATIONS = 7
_GENTLE_SLOPE = 4.0


def locate(density: Density) -> tuple[Array, Array]:
    """Mean ``[source, 1 + index]`` and covariance of (ln S_max, alpha), by Gauss-Newton steps."""
    flux, covariance = _as_gaussian(density)
    noise = np.sqrt(np.einsum("bbn->bn", covariance))
    flux[density.pivot] = np.maximum(flux, noise)[density.pivot]
    if not density.component.index.size:
        return np.log(flux.T), (noise / flux).T[:, :, None] ** 2

    fit = _Fit.of(density, flux, covariance)
    point = fit.straight_line(noise)
    for _ in range(_ITERATIONS):
        point, hessian = fit.step(np.clip(point, *fit.limits))
    spread = eliminate(hessian, np.eye(len(point))[..., None] + 0 * hessian).transpose(2, 0, 1)
    return np.clip(point, *fit.limits).T.copy(), (spread + spread.mT) / 2


def _as_gaussian(density: Density) -> tuple[Array, Array]:
    """The fluxes and their covariance, with the detection band's at its likelihood's mode."""
    sources, d = density.sources, density.detection
    flux, covariance = sources.excess.T.copy(), sources.covariance.transpose(1, 2, 0).copy()
    flux[d], width = density.model.bands[d].likelihood.bright_mode(sources.readings(d))
    covariance[d, d] = np.maximum(covariance[d, d], width**2)
    return flux, covariance


@dataclass(frozen=True)
class _Fit:
    """Least squares of the fluxes and of a normal prior. ln flux is ``design`` times the point."""

    density: Density
    design: Array  # [band, variable, 1]
    flux: Array
    precision: Array
    prior_mean: Array
    prior_precision: Array
    limits: Array  # [2, variable, 1]

    @classmethod
    def of(cls, density: Density, flux: Array, covariance: Array) -> "_Fit":
        index = density.component.index
        design = np.array([[1.0, *density.lever(band)] for band in range(len(flux))])
        present = np.eye(len(flux))[..., None] * density.sources.present.T
        prior_precision = np.diag(np.append(0.1, np.zeros(index.size)))
        prior_precision[1:, 1:] = np.linalg.inv(index.covariance)
        return cls(
            density,
            design[..., None],
            flux,
            eliminate(covariance, present),
            np.vstack([np.log(flux[density.pivot]), np.outer(index.mean, np.ones(flux.shape[1]))]),
            prior_precision[..., None],
            np.column_stack([density.flux_range(), index.limits])[..., None],
        )

    def straight_line(self, noise: Array) -> Array:
        """The fit to the logarithms of the fluxes."""
        floored = np.maximum(self.flux, noise)
        weighted = self.design * (self.density.sources.present.T * (floored / noise) ** 2)[:, None]
        pull = dot(weighted, np.log(floored) - self._log_flux(self.prior_mean))
        hessian = dot(weighted[:, :, None], self.design) + self.prior_precision
        return self.prior_mean + eliminate(hessian, pull[:, None])[:, 0]

    def step(self, point: Array) -> tuple[Array, Array]:
        """The next point, and the curvature at this one. A limit that it presses on holds it."""
        predicted = np.exp(np.clip(self._log_flux(point), -100, 100))
        jacobian = predicted[:, None] * self.design
        weighted = dot(self.precision[:, :, None], jacobian)
        force, stiffness = _steep_counts(self.density, point)
        force += dot(weighted, self.flux - predicted)
        force += dot(self.prior_precision, self.prior_mean - point)
        hessian = dot(weighted[:, :, None], jacobian) + self.prior_precision + stiffness

        (low, high), identity = self.limits, np.eye(len(point))[..., None]
        at_wall = identity * (((point <= low) & (force < 0)) | ((point >= high) & (force > 0)))
        hessian *= 1 + 1e-12 * identity
        step = eliminate(hessian * (1 + 1e9 * at_wall), force[:, None])[:, 0]
        step /= np.maximum(np.abs(self._log_flux(step)).max(axis=0), 1.0)
        return point + step, hessian + at_wall * force**2

    def _log_flux(self, point: Array) -> Array:
        return dot(self.design.swapaxes(0, 1), point)


def _steep_counts(density: Density, point: Array) -> tuple[Array, Array]:
    """Gradient and curvature of an exponential cut-off. A power law hardly moves the mode."""
    direction = np.append(1.0, density.reference_lever)[:, None]
    log_flux = dot(direction, point) + np.array([[0.01], [-0.01]])
    above, below = density.component.counts.log_dnds_held(log_flux)
    steepness = np.maximum((below - above) / 0.02 - _GENTLE_SLOPE, 0.0) * (above > IMPOSSIBLE)
    gradient = -steepness * direction
    return gradient, -gradient[:, None] * direction
