"""A library of spectra as a prior on the indices (eq. M31 of docs/method.rst)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, normal_quantile, running_sum, split_position

from ._mixture import GaussianMixture, condensed, tree_order

_REACH = 6.0  # in units of the scatter
_FARTHEST_INDEX = 30.0
_TABLE_STEP, _LARGEST_TABLE = 0.125, 2**20  # the step is in units of the scatter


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
        """From a table where there is one, and from the terms beyond its edges."""
        if self._table is None or np.ndim(alpha[0]) < 2 or alpha[0].shape != alpha[1].shape:
            return self.terms.log_density(alpha)
        (rows, columns), flat = self._table.shape, self._table.ravel()
        places = [
            (values - low) * float((size - 1) / (high - low))
            for values, (low, high), size in zip(
                alpha, self.bulk.T.tolist(), self._table.shape, strict=True
            )
        ]
        (row, down), (column, across) = map(split_position, places, (rows, columns))
        cell = row * columns + column
        near, far = (
            flat[k:].take(cell) * (1 - across) + flat[k + 1 :].take(cell) * across
            for k in (0, columns)
        )
        result = near + down * (far - near)
        is_beyond = (np.minimum(*places) < 0) | (places[0] > rows - 1) | (places[1] > columns - 1)
        # A row for each point, so that its rounding does not depend on the others.
        result[is_beyond] = self.terms.log_density([each[is_beyond, None] for each in alpha])[:, 0]
        return result

    @cached_property
    def _table(self) -> Array | None:
        """ln of the density over the bulk of two indices, which is far quicker than many terms."""
        narrowest = np.diag(np.linalg.inv(self._blur)) ** -0.5
        shape = np.ceil(np.ptp(self.bulk, axis=0) / (_TABLE_STEP * narrowest)).astype(int)
        if len(shape) != 2 or shape.prod() > _LARGEST_TABLE:
            return None
        first, second = map(np.linspace, *self.bulk, shape)
        return self.terms.log_density([first[:, None], second]).astype(np.float32)

    def draw(self, uniform: Array, log_flux: Array) -> Array:
        # The first number picks a template, and what is left of it is uniform again.
        below = running_sum(self._weight)
        chosen = np.searchsorted(below[1:-1], uniform[0], side="right")
        rest = np.clip((uniform[0] - below[chosen]) / self._weight[chosen], 1e-9, 1 - 1e-9)
        return self._centres[chosen].T + self._root @ normal_quantile(
            np.vstack([rest, uniform[1:]])
        )

    def averaged(self) -> "LibraryFactor":
        return self

    def mirrored(self) -> "LibraryFactor":
        return LibraryFactor(self._centres[:, ::-1], self._weight, self._blur[::-1, ::-1])
