"""A library of spectra as a prior on the indices (eq. M17 of docs/method.rst)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, running_sum

from ._mixture import GaussianMixture, condensed, tree_order

_REACH = 6.0  # in units of the scatter
_FARTHEST_INDEX = 30.0


class LibraryFactor:
    """Templates ``centres[template, index]``, each blurred by one normal distribution.

    Draws come from the templates themselves. The density is that of a few terms fitted to them.
    """

    is_smooth = False

    def __init__(self, centres: Array, weight: Array, blur: Array) -> None:
        self._blur, self._root = blur, np.linalg.cholesky(blur)
        # Neighbours in the list are alike, so that even steps along it sample the library evenly.
        order = tree_order(np.linalg.solve(self._root, centres.T).T)
        self._centres, self._weight = centres[order], weight[order] / weight.sum()
        self.mean = self._weight @ self._centres
        excess = self._centres - self.mean
        self.covariance = (excess.T * self._weight) @ excess + blur
        self.bulk = np.transpose([self.span(axis) for axis in np.eye(len(blur))])
        self.limits = self.bulk + np.array([[-_FARTHEST_INDEX], [_FARTHEST_INDEX]])

    @cached_property
    def terms(self) -> GaussianMixture:
        return condensed(self._centres, self._weight, self._blur)

    def span(self, lever: Array) -> tuple[float, float]:
        """The range of ``lever . alpha``."""
        values, reach = self._centres @ lever, _REACH * np.sqrt(lever @ self._blur @ lever)
        return values.min() - reach, values.max() + reach

    def log_density(self, alpha: Sequence[Array], log_flux: Array) -> Array:
        return self.terms.log_density(alpha)

    def draw(self, uniform: Array, log_flux: Array) -> Array:
        from scipy.special import ndtri

        # The first number picks a template, and what is left of it is uniform again.
        below = running_sum(self._weight)
        chosen = np.searchsorted(below[1:-1], uniform[0], side="right")
        rest = np.clip((uniform[0] - below[chosen]) / self._weight[chosen], 1e-9, 1 - 1e-9)
        return self._centres[chosen].T + self._root @ ndtri(np.vstack([rest, uniform[1:]]))

    def averaged(self) -> "LibraryFactor":
        return self

    def mirrored(self) -> "LibraryFactor":
        return LibraryFactor(self._centres[:, ::-1], self._weight, self._blur[::-1, ::-1])
