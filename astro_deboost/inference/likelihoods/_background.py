"""What neighbours and noise add to a map about a peak: eqs. M5 to M8 of docs/method.rst."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import Array, log_sum_exp
from astro_deboost.inference.confusion._clustered import Part, SkyDeflections
from astro_deboost.inference.confusion._profile import Moments

from ._interpolated import REFINE, RESIDUALS, read_log_density, refine_columns
from ._protocol import Conditions

# A neighbour outside the disc leaves a maximum in place while the source and the noise can match
# its slope. For a Gaussian beam that holds up to about this many times each one's flux.
NEIGHBOUR_RATIO, NEIGHBOUR_NOISE = 1.6, 3.0
_CONDITIONED = (-4.0, 13.0)  # the residuals over which the neighbours' part is followed
_RATIOS = np.geomspace(1, 10, 13) ** np.linspace(1, 3, 13)  # of a brighter neighbour's flux
_MID_RATIOS = np.sqrt(_RATIOS[1:] * _RATIOS[:-1])
_FINE_PIXEL = 0.1  # of the radius: smaller pixels miss no maximum
_FAINTEST_PEAK = 3.0  # in widths: the height that draws a faint source towards the centre


def neighbour_cut(log_flux: Array | float, total: Array | float) -> Array:
    return NEIGHBOUR_RATIO * np.exp(log_flux) + NEIGHBOUR_NOISE * total


def parts_about_peak(conditions: Conditions, rows: Array) -> list[Part]:
    inside, outside = conditions.confusion.response.split(conditions.radius)
    return [(inside, rows), (outside, rows + np.log(NEIGHBOUR_RATIO))]


class Frame(NamedTuple):
    """One table's noise, D at ``[row, column]``, and each row's width and added blur."""

    noise: float
    resolution: float
    deflection: Array
    width: Array
    blur: Array


class Background:
    """For each ln S_max in ``rows``. ``deflections`` is the P(D) of `parts_about_peak`."""

    def __init__(self, conditions: Conditions, rows: Array, deflections: SkyDeflections) -> None:
        self._confusion, self._rows, self._deflections = conditions.confusion, rows, deflections
        self._counts, self._clumps = conditions.confusion.counts, deflections.clumps
        self._profile, self._radius = conditions.neighbour_profile, conditions.radius
        self._area, self._pixel = np.pi * self._radius**2, conditions.pixel
        self._noise_curvature = conditions.beam.noise_curvature
        self._edge = min(3 * self._radius, self._profile.radius[-1])
        self._outside = conditions.confusion.response.split(self._radius)[1]

    def __call__(self, frame: Frame) -> tuple[Array, Moments]:
        """ln P(D) on refined columns, and the moments given D."""
        total_noise = self._confusion.total_noise(np.array(frame.noise))
        log_cut = np.log(neighbour_cut(self._rows, total_noise))
        place, log_kept = self._place(frame.width)
        brighter = self._counts.number_above(self._rows)
        log_chance, shift = self._deflections.about_source(place, self._area, brighter)
        at_nodes = self._log_pofd(frame, log_cut, shift)
        moments = [
            self._add_smooth(
                node, self._neighbours(node, own, frame.width, log_cut), frame, log_cut
            )
            for node, own in enumerate(at_nodes)
        ]
        terms = at_nodes + (log_chance + log_kept)[..., None]
        log_pofd = log_sum_exp(terms, 0)
        share = np.exp(terms - log_pofd)[..., ::REFINE]
        given = Moments(*np.einsum("nmrc,nrc->mrc", moments, share / share.sum(axis=0)))
        # Eq. M8's v: the part of the trace's variance that the height explains.
        explained = given.gradient_variance**2 / given.height_variance
        return log_pofd, given._replace(
            shear_variance=np.minimum(explained, 2 * given.shear_variance)
        )

    @cached_property
    def log_unhidden(self) -> Array:
        """Eq. M9: ln of the chance that no brighter source outside the disc takes a row's peak."""
        edges = np.append(self._radius, self._profile.hiding_distance(_MID_RATIOS, self._radius))
        rings = np.pi * np.diff(edges**2) * self._crowding((edges[1:] + edges[:-1]) / 2)
        return -self._brighter()[:, :-1] @ rings

    @cached_property
    def log_sampled(self) -> Array:
        """Eq. M11: ln of the chance that pixels show a maximum as high as a row's source."""
        if self._pixel is None or self._pixel < _FINE_PIXEL * self._radius:
            return np.zeros(len(self._rows))
        apart, chance = self._profile.lost_between_pixels(_MID_RATIOS, self._radius, self._pixel)
        rings = 2 * np.pi * apart * np.gradient(apart) * self._crowding(apart)
        return np.diff(self._brighter()) @ chance @ rings

    def _brighter(self) -> Array:
        return self._counts.number_above(self._rows[:, None] + np.log(_RATIOS))

    def _crowding(self, distance: Array) -> Array | float:
        clustering = self._counts.structure.clustering
        return 1 + clustering(distance) if clustering else 1.0

    def _place(self, width: Array) -> tuple[Array, Array]:
        """``[row, ring]``: roughly how likely the source is to be at each distance from the peak.

        Also ln of the part that is left, given that its companions steepen its flanks.
        """
        clumps, profile, flux = self._clumps, self._profile, np.exp(self._rows)
        bend = -profile.over_rings(clumps.edges, profile.trace) @ clumps.excess @ clumps.centre
        steeper = flux + self._counts.moment_below(1, self._rows) * max(bend, 0) / profile.curvature
        alone = flux * np.hypot(flux, _FAINTEST_PEAK * width)
        precision = profile.curvature / width**2 * [alone, alone + steeper**2 - flux**2]
        squares = np.minimum(clumps.edges, self._radius) ** 2
        within = -np.expm1(-precision[..., None] * squares / 2) / precision[..., None]
        return np.diff(within[1]), np.log(within[1, :, -1] / within[0, :, -1])

    def _log_pofd(self, frame: Frame, log_cut: Array, shift: Array) -> Array:
        """Eq. M5, ``[node, row, refined column]``. Outer sources count up to the cut."""
        counts, log_in_pofd = self._counts, self._rows + np.log(NEIGHBOUR_RATIO)
        seen = [self._clumps.weighted(node, self._outside) for node in range(len(shift))]
        extra_mean, extra_variance = (
            np.outer(
                [response.integral(order) for response in seen],
                counts.moment_below(order, log_cut) - counts.moment_below(order, log_in_pofd),
            )
            for order in (1, 2)
        )
        variance = frame.noise**2 + extra_variance + frame.blur**2
        coarse = self._deflections.at_nodes(
            frame.deflection, variance, frame.resolution, shift + extra_mean
        )
        return np.array(list(map(refine_columns, coarse)))

    def _neighbours(self, node: int, log_pofd: Array, width: Array, log_cut: Array) -> Moments:
        """Eq. M7: given D, a neighbour that deflects by d is P(D - d) / P(D) times as likely."""
        profile, counts = self._profile, self._counts
        density = self._clumps.density_at(node, profile.radius)
        # Within its steepest ring, where a maximum can be, a source has each gradient once.
        balanced = (
            profile.curvature * width**2 + (np.exp(self._rows) * profile.slope.min()) ** 2 / 4
        )
        given = width, balanced, density
        inside = profile.neighbours(counts, 0.0, self._radius, self._rows, *given)
        outside = profile.neighbours(counts, self._radius, self._edge, log_cut, *given)
        groups = Moments(*np.add(inside, outside))
        # Each group's typical d, in widths.
        own = abs(groups.height_variance / (abs(groups.height) + 1e-200)) / width[:, None]
        own = np.copysign(np.minimum(own, abs(profile.group_limits)), profile.group_limits)
        residual, column = np.unique(np.clip(RESIDUALS, *_CONDITIONED), return_inverse=True)
        log_without = read_log_density(log_pofd, residual - own[:, :, None])
        log_with = read_log_density(log_pofd, np.tile(residual, (len(width), 1, 1)))
        factor = np.exp(np.minimum(log_without - log_with, 60.0))
        return Moments(*np.einsum("mrg,rgc->mrc", np.array(groups), factor)[:, :, column])

    def _add_smooth(self, node: int, near: Moments, frame: Frame, log_cut: Array) -> Moments:
        """Eq. M8: the noise and the clumps' ripples make up the rest of D."""
        clumps, profile, noise = self._clumps, self._profile, frame.noise
        wings = clumps.weighted(node, self._outside.split(self._edge)[1])
        far_height = wings.integral(1) * self._counts.moment_below(1, log_cut)
        glow = self._deflections.intensity[:, None] ** 2
        slope, shear = (
            profile.over_rings(clumps.edges, values) * clumps.density[node]
            for values in (profile.slope, profile.shear)
        )
        gradient_ripple = max(slope @ clumps.ripples[0] @ slope / 2, 0.0)
        shear_ripple = max(shear @ clumps.ripples[1] @ shear / 2, 0.0)

        blur, own = self._deflections.blur[node, :, None], self._noise_curvature
        of_clumps = gradient_ripple / (clumps.variance + 1e-300)
        curvature = own + (min(of_clumps, own) - own) * blur / (blur + noise**2)
        return near._replace(
            height_variance=near.height_variance + noise**2 + glow * clumps.variance,
            trace=near.trace - curvature * (frame.deflection - near.height - far_height[:, None]),
            gradient_variance=near.gradient_variance + own * noise**2 + glow * gradient_ripple,
            shear_variance=near.shear_variance + (own * noise) ** 2 + glow * shear_ripple,
        )
