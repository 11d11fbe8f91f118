"""A round beam's derivatives, and the slope and curvature that neighbours give a map."""

from functools import partial
from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre, running_sum
from astro_deboost.inference.sky._counts import CountsTable

# Neighbours are grouped by their deflection, in units of the width of P(D).
_DEFLECTION_EDGES = np.concatenate(
    [[1e-12, 0.1, 0.3, 0.6], np.arange(1.0, 7.1, 0.6), np.geomspace(7.7, 15.0, 8)]
)
_RINGS = gauss_legendre(8)
_PHASES = 8  # places across a pixel


class Moments(NamedTuple):
    """What sources add to a map's height and derivatives: eq. M6 of docs/method.rst."""

    height: Array
    height_variance: Array
    trace: Array
    gradient_variance: Array
    shear_variance: Array


class Profile:
    """A round beam, from its response at evenly spaced radii.

    ``trace`` and ``shear`` are half the sum and half the difference of its principal curvatures,
    and ``turn`` is its slope over the radius.
    """

    def __init__(self, radius: Array, response: Array) -> None:
        self.radius, self.response = radius, response
        mirrored = np.concatenate([response[:0:-1], response])
        step, centre = radius[1], len(radius) - 1
        self.slope = np.gradient(mirrored, step)[centre:]
        bend = np.append(np.diff(mirrored, 2)[centre - 1 :] / step**2, 0.0)
        self.curvature = float(-bend[0])
        self.turn = np.append(-self.curvature, self.slope[1:] / radius[1:])
        self.trace, self.shear = (bend + self.turn) / 2, (bend - self.turn) / 2
        self._signs = np.array([1.0, -1.0] if response.min() < -1e-3 else [1.0])
        self.group_limits = np.outer(self._signs, _DEFLECTION_EDGES[1:]).ravel()

    def at(self, values: Array, radius: Array) -> Array:
        # In radius squared the core is a straight line, so tiny offsets come out right.
        return np.interp(radius**2, self.radius**2, values)

    def neighbours(
        self,
        counts: CountsTable,
        low: float,
        high: float,
        log_cut: Array,
        width: Array,
        balanced: Array,
        density: Array,
    ) -> Moments:
        """Eq. M6, ``[row, deflection group]``, for the sources between two radii below each cut.

        ``density`` is theirs at each of this profile's radii, over the sky's mean. ``balanced`` is
        the variance of the gradients that the source and the rest of the map can cancel.
        """
        edges = low + (high - low) * running_sum(_RINGS[1])
        over_rings = partial(self.over_rings, edges, density=density)
        response = self.at(self.response, low + (high - low) * _RINGS[0])
        seen = np.maximum(abs(response), 1e-9)
        flux_edges = width[:, None, None] * _DEFLECTION_EDGES[:, None] / seen  # [row, group, ring]
        log_edges = np.minimum(np.log(flux_edges), log_cut[:, None, None])
        log_edges[:, 0] = counts.low
        first, second = (
            np.maximum(np.diff(counts.moment_below(order, log_edges), axis=1), 0.0)
            for order in (1, 2)
        )
        # One steep neighbour, however bright, can only remove the maximum: its effect saturates.
        flux = np.minimum(second / (first + 1e-200), np.exp(log_edges[:, 1:]))
        slope_squared = over_rings(self.slope**2 / 2)
        tilt_squared = flux**2 * slope_squared / over_rings(np.ones_like(self.slope))
        steepness = tilt_squared / balanced[:, None, None] + 1e-12
        saturated = second * -np.expm1(-steepness) / steepness
        in_rings = [
            first * over_rings(self.response),
            second * over_rings(self.response**2),
            first * over_rings(self.trace),
            saturated * slope_squared,
            second * over_rings(self.shear**2 / 2),
        ]
        has_sign = np.where(response < 0, self._signs[-1], 1.0) == self._signs[:, None]
        by_sign = np.einsum("mfgr,sr->mfsg", in_rings, has_sign.astype(float))
        return Moments(*by_sign.reshape(len(in_rings), len(width), -1))

    def hiding_distance(self, ratio: Array, radius: float) -> Array:
        """How near a neighbour, so many times as bright as a source, leaves it no peak of its own.

        A peak that is within ``radius`` of the neighbour counts as the neighbour's.
        """
        along = np.linspace(-0.25 * radius, radius, 81)
        apart = np.linspace(radius, self.radius[-1], 200)[:, None]
        source, neighbour = (self.at(self.response, each) for each in (along, apart - along))
        rises = np.diff(source + ratio[:, None, None] * neighbour) > 0
        has_peak = (rises[..., :-1] & ~rises[..., 1:] & (apart - along[1:-1] > radius)).any(axis=-1)
        return np.where(has_peak, apart[:, 0], self.radius[-1]).min(axis=1)

    def lost_between_pixels(self, ratio: Array, radius: float, pixel: float) -> tuple[Array, Array]:
        """Distances of a neighbour, and ``[ratio, distance]``: the chance that it hides a maximum.

        The maximum is there, but no pixel near it is above the pixels on both sides.
        """
        # Towards the neighbour, the next pixel is across a side or a corner.
        step = (1 + np.sqrt(2)) / 2 * pixel / _PHASES
        along = step * np.arange(-radius // step - _PHASES, radius // step + _PHASES + 1)
        apart = np.linspace(radius, min(4 * radius, self.radius[-1]), 100)[:, None]
        source, neighbour = (self.at(self.response, abs(each)) for each in (along, apart - along))
        height = source + ratio[:, None, None] * neighbour

        def chance(stride: int) -> Array:
            middle = slice(stride, -stride)
            is_top = height[..., middle] > np.maximum(
                height[..., : -2 * stride], height[..., 2 * stride :]
            )
            is_own = (abs(along[middle]) < radius) & (apart - along[middle] > radius)
            return np.minimum((is_top & is_own).sum(axis=-1) / stride, 1.0)

        return apart[:, 0], chance(1) - chance(_PHASES)

    def over_rings(self, edges: Array, values: Array, density: Array | float = 1.0) -> Array:
        """The integral of 2 pi r ``values`` dr between each pair of edges."""
        integrand = 2 * np.pi * self.radius * density * values
        summed = running_sum((integrand[1:] + integrand[:-1]) / 2 * self.radius[1])
        return np.diff(np.interp(edges, self.radius, summed))
