"""The covariance of a fit, and how well it describes the data."""

import numpy as np

from astro_deboost._support._arrays import Array

from ._joint import FREE_NOISE, NUISANCE_UNIT, Joint
from ._maximise import Point

_LEAST_SCATTER = 0.02  # of the information: a measured covariance may fall below zero by chance
_MODEL_ERROR = 0.03  # of a bin's mean: a misfit smaller than this does no harm
_MERGED = 5  # of the catalogue's bins, to judge the fit


class Errors:
    """``information`` is the mean slope of the data's score, and ``scatter`` its covariance."""

    def __init__(self, joint: Joint, point: Point) -> None:
        self._joint, self._point, self._mu = joint, point, np.exp(point.log_mu)
        self._bins = bins = joint.catalogue.observed.shape[1]
        slopes, weighted = point.slopes, joint.weight * self._mu
        self.information = self.scatter = np.einsum("pgc,qgc,gc->pq", slopes, slopes, weighted)
        if joint.histogram is not None:
            parts = slopes[..., :bins], slopes[..., bins:]
            self.scatter = joint.histogram.scatter(*parts, self._mu[:, :bins])
        # Where the depth was inferred from the sources, so was the effective area.
        with_area = np.einsum("pgc,gc->p", slopes[..., :bins], self._mu[:, :bins])
        area_variance = joint.catalogue.area_variance(joint.log_rate(point.theta))
        self.scatter = self.scatter + np.outer(with_area, with_area) * area_variance

    def covariance(self, precision: Array) -> Array:
        """Eq. M36, with a prior of this precision."""
        unmix = np.linalg.inv(np.linalg.cholesky(self.information + precision))
        values, axes = np.linalg.eigh(unmix @ (self.scatter + precision) @ unmix.T)
        root = unmix.T @ axes * np.sqrt(np.maximum(values, _LEAST_SCATTER))
        return root @ root.T

    def of_field(self, area: float) -> Array:
        """Eq. M39: what a clustered field's own mean density adds, for the counts' parameters."""
        joint, theta = self._joint, self._point.theta[: self._joint.size]
        counts = joint.trial(theta).confusion.counts
        if counts.structure.clustering is None:
            return np.zeros((len(theta), len(theta)))
        log_flux = np.log(joint.depths.total.min()) + np.linspace(-2, 2, 41)
        slopes = [
            joint.trial(theta + 1e-4 * step).confusion.counts.log_dnds_held(log_flux)
            - counts.log_dnds_held(log_flux)
            for step in np.eye(len(theta))
        ]
        brighter = np.linalg.lstsq(np.transpose(slopes) / 1e-4, np.ones(len(log_flux)), 1e-3)[0]
        return np.outer(brighter, brighter) * counts.structure.clustering.in_disc(area)

    def free_noise(self) -> tuple[float, float]:
        """ln of the noise over the stated one, and its error, were the map alone to say."""
        joint, point = self._joint, self._point
        precision, change = joint.prior(FREE_NOISE), point.theta - joint.start
        step = np.linalg.solve(self.information + precision, (joint.precision - precision) @ change)
        share, pixels = np.zeros(len(change)), joint.observed[:, self._bins :].sum(axis=1)
        share[joint.size : joint.size + len(pixels)] = NUISANCE_UNIT * pixels / pixels.sum()
        variance = float(share @ self.covariance(precision) @ share)
        return float(share @ (change + step)), variance**0.5

    def chance(self) -> float:
        """That of a misfit as large in either the catalogue or the histogram, over all depths."""
        joint, size = self._joint, self._joint.size
        summed = (joint.weight * np.array([joint.observed, self._mu])).sum(axis=1)
        merged = np.add.reduceat(summed[:, : self._bins], np.arange(0, self._bins, _MERGED), axis=1)
        chance = _chance(merged, size)
        if joint.histogram is None:
            return chance
        return min(2 * chance, 2 * _chance(summed[:, self._bins :], 3), 1.0)


def _chance(numbers: Array, fitted: int) -> float:
    """From the deviance of the numbers found and expected, after so many parameters were fitted."""
    from scipy.special import chdtrc, xlogy

    found, mu = numbers
    deviance = 2 * (xlogy(found, found / mu) + mu - found) / (1 + _MODEL_ERROR**2 * mu)
    # A bin that is nearly always empty adds less than a degree of freedom.
    freedom = np.minimum(2 * np.sqrt(mu), 1.1).sum()
    return float(chdtrc(max(freedom - fitted / 2, freedom / 2), deviance.sum()))
