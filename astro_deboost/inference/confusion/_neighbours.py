"""What a reading's neighbours add to every band at once: eq. M13 of docs/method.rst."""

from collections.abc import Sequence

import numpy as np

from astro_deboost._support._arrays import Array, even_points

from ._clumps import ring_radii
from ._colours import Colours
from ._profile import Profile

# Neighbours are put in classes by how far they deflect another band. These are the mean numbers
# beyond each class. Those beyond the last are too rare to describe, and are left out.
_NUMBER_BEYOND = np.array([0.5, 0.04, 0.001])
CLASSES = len(_NUMBER_BEYOND)

Mixture = tuple[Array, Array, Array]

_SPECTRA = 48  # in each cell of flux
_RING_RATIO = 1.2
_NEGLIGIBLE_VARIANCE = 1e-4  # of the faintest cells, over that of the typical neighbours
_UNSEEN = 1e-9  # of a band's variance


class Neighbours:
    """Groups of sources, by their ``flux`` in the detection band and their ``distance``.

    ``moments[group, class, :]`` holds the mean number, the sum of each band's deflections, and
    the sums of their products. ``faint_mean`` is that sum for the sources below ``faint_limit``.
    Groups that deflect no band are left out, unless they must be ``movable`` by `moved`.
    """

    def __init__(
        self,
        colours: Colours,
        profiles: Sequence[Profile],
        widths: Array,
        band: int,
        disc: float,
        faint_limit: Array,
        movable: bool,
    ) -> None:
        edges = _ring_edges(widths, disc)
        distance = ring_radii(edges)
        response = np.array([profile.at(profile.response, distance) for profile in profiles])
        cells = _cells_that_matter(colours, np.pi * disc**2)
        ratio, share = (values[..., cells, :] for values in colours.sample(_SPECTRA))
        flux = (colours.flux[cells, None] * ratio)[:, :, None]  # [band, cell, ring, spectrum]
        deflection = flux * response[:, None, :, None]
        number = (colours.number[cells, None] * share)[:, None] * np.pi * np.diff(edges**2)[:, None]

        is_faint = flux < faint_limit[:, None, None, None]
        self.faint_mean = (is_faint * deflection * number).sum(axis=(1, 2, 3))
        kind = _classes(np.delete(deflection, band, 0), number)
        first, second = np.tril_indices(len(profiles))
        values = np.array([np.ones(number.shape), *deflection])
        sums = [
            np.einsum("acrs,bcrs->crab", values * (number * (kind == k)), values)
            for k in range(CLASSES)
        ]
        moments = np.stack(sums, axis=2).reshape(-1, CLASSES, len(values), len(values))
        moments = np.concatenate([moments[:, :, 0], moments[:, :, 1 + first, 1 + second]], 2)
        variance = moments[:, :, len(values) :].sum(axis=1)[:, first == second]
        kept = np.flatnonzero(movable | (variance >= _UNSEEN * variance.sum(axis=0)).any(axis=1))
        cell, ring = cells[kept // len(distance)], kept % len(distance)
        self.moments, self.flux, self.distance = moments[kept], colours.flux[cell], distance[ring]
        self._log_edges = colours.log_edges[[cell, cell + 1]]
        self._rings, self._ring_edges = distance, edges
        self._is_inside, self._bands = self.distance < disc, len(profiles)

    @property
    def deflections(self) -> Array:
        """``[group, band]``: the mean that each group adds."""
        return self.moments[:, :, 1 : 1 + self._bands].sum(axis=1)

    def allowed(self, log_flux: Array) -> Array:
        """``[flux, group]``: the part of each that leaves a source the brightest of its disc."""
        low, high = self._log_edges
        return np.where(self._is_inside, np.clip((log_flux[:, None] - low) / (high - low), 0, 1), 1)

    def moved(self, factor: Array, offset: Array) -> Array:
        """``factor[case, group]``, as seen from places that are ``offset[case, :]`` away."""
        rings, cosine = self._rings[:, None], np.cos(np.pi * even_points(offset.shape[1], 1)[0])
        offset = offset[:, None]
        distance = np.sqrt(np.abs(rings**2 + offset**2 + 2 * rings * offset * cosine))
        cell = np.searchsorted(self._ring_edges[1:-1], distance)
        cell += len(rings) * np.arange(cell[..., 0].size).reshape(*cell.shape[:2], 1)
        share = np.bincount(cell.ravel(), minlength=cell[..., 0].size * len(rings)) / len(cosine)
        share = share.reshape(len(factor), len(rings), len(rings))
        return (factor.reshape(len(factor), -1, len(rings)) @ share.mT).reshape(factor.shape)

    def matched(self, mixture: Mixture, factor: Array, bands: Array) -> Mixture:
        """The mixture, with the mean and variance that another factor gives to some bands."""
        first, second = np.tril_indices(self._bands)

        def moments(weight: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
            centre = (weight[..., None] * mean).sum(axis=-2, keepdims=True)
            # The rarest class would rule the variance.
            variance = (covariance[..., first == second] + (mean - centre) ** 2) * weight[..., None]
            return centre, variance[..., :-1, :].sum(axis=-2, keepdims=True) + 1e-100

        weight, mean, covariance = mixture
        (centre, variance), (wanted, wanted_variance) = (
            moments(*each) for each in (mixture, self.mixture(factor))
        )
        gain = np.where(bands, np.sqrt(np.minimum(wanted_variance / variance, 4.0)), 1.0)
        mean = np.where(bands, wanted + gain * (mean - centre), mean)
        return weight, mean, covariance * gain[..., first] * gain[..., second]

    def mixture(self, factor: Array) -> Mixture:
        """Eq. M13, if each group is ``factor[..., group]`` times as common as elsewhere.

        Each class has a weight, a mean above ``faint_mean``, and a covariance's lower triangle.
        """
        sums = factor.reshape(-1, len(self.flux)).astype(float) @ self.moments.reshape(
            len(self.flux), -1
        )
        sums = sums.reshape(*factor.shape[:-1], CLASSES, -1)
        number, total, products = np.split(sums, [1, 1 + self._bands], axis=-1)
        any_at_all = -np.expm1(-number) + 1e-100
        any_at_all[..., 0, :] = 1.0  # The first class is always there.
        none_higher = np.exp(np.cumsum(number, axis=-2) - number.sum(axis=-2, keepdims=True))
        own_mean = total / any_at_all
        first, second = np.tril_indices(self._bands)
        own = (
            products / any_at_all - (1 - any_at_all) * own_mean[..., first] * own_mean[..., second]
        )
        return (
            (any_at_all * none_higher)[..., 0],
            own_mean + _of_lower_classes(total) - self.faint_mean,
            own + _of_lower_classes(products),
        )


def _of_lower_classes(values: Array) -> Array:
    result = np.zeros(values.shape)
    np.cumsum(values[..., :-1, :], axis=-2, out=result[..., 1:, :])
    return result


def _ring_edges(widths: Array, disc: float) -> Array:
    """Out to four times the widest FWHM. Edges lie at the disc's, and where a pixel would end."""
    low, high = 0.15 * widths.min(), 4 * widths.max()
    rings = int(np.ceil(np.log(high / low) / np.log(_RING_RATIO)))
    edges = np.concatenate(
        [[0.0, disc], np.geomspace(low, high, rings + 1), widths / np.sqrt(np.pi)]
    )
    edges = np.sort(edges)
    return edges[np.append(True, np.diff(edges) > 1e-6 * low)]


def _cells_that_matter(colours: Colours, area: float) -> Array:
    variance = np.cumsum(colours.number * colours.flux**2)
    above = np.cumsum(colours.number[::-1])[::-1]
    typical = np.flatnonzero(above >= min(1 / area, above[0] / 2))[-1]
    is_possible = colours.number > 1e-30 * above[typical]
    return np.flatnonzero((variance >= _NEGLIGIBLE_VARIANCE * variance[typical]) & is_possible)


def _classes(deflection: Array, number: Array) -> Array:
    """By rarity: the fewest neighbours that deflect any one of the bands as much."""
    rarity = np.min([_number_beyond(np.abs(values), number) for values in deflection], axis=0)
    beyond = _number_beyond(1 / (rarity + 1e-30), number)
    return (beyond[..., None] < _NUMBER_BEYOND).sum(axis=-1)


def _number_beyond(values: Array, number: Array) -> Array:
    """The sum of the numbers whose values are as great, to 3 %, as each. Zero is never rare."""
    level = (np.log(np.clip(values, 1e-30, 1e30) * 1e30) / 0.03).astype(np.intp)
    beyond = np.cumsum(np.bincount(level.ravel(), number.ravel())[::-1])[::-1]
    return np.where(level > 0, beyond[level], np.inf)
