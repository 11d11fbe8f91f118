"""The density of a map's maxima about a source: eq. M3 of docs/method.rst."""

from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre, log_sum_exp
from astro_deboost.inference.confusion._profile import Moments, Profile

from ._determinant import log_determinant
from ._interpolated import REFINE, RESIDUALS, read_log_density, read_rows

CORE = slice(*np.searchsorted(RESIDUALS, [-7.0, 13.0]))  # the columns that eq. M3 is summed for
_OFFSETS = gauss_legendre(12)
_STEEPEST_GRADIENT = 6.5  # in rms gradients: no maximum lies on a steeper flank


class Source(NamedTuple):
    """A source of one size: its peak at each row, its profile, and B(p) across a pixel."""

    peak: Array
    profile: Profile
    kept: Array


class Surroundings(NamedTuple):
    """For each row: the width of P(D), ln P(D) on refined columns, and the moments given D."""

    width: Array
    log_pofd: Array
    given: Moments

    def take(self, rows: Array) -> "Surroundings":
        given = Moments(*(moment[rows] for moment in self.given))
        return Surroundings(self.width[rows], self.log_pofd[rows], given)


def log_maxima(source: Source, around: Surroundings, radius: float) -> Array:
    """Eq. M3: ln n(h | S) at each row and column."""
    offset, thickness = (reach(source, around, radius) * each[:, None] for each in _OFFSETS)
    in_core = log_in_rings(source, around, offset, thickness)
    # Far out in the tails, being a maximum matters as much as it does at the core's edge.
    log_fixed = around.log_pofd[:, ::REFINE]
    return log_fixed + beyond_core(in_core - log_fixed[:, CORE])


def log_in_rings(source: Source, around: Surroundings, offset: Array, thickness: Array) -> Array:
    """``[row, core column]``: eq. M3 over these rings."""
    terms = log_kac_rice(source, around, offset)
    return log_sum_exp(terms + np.log(2 * np.pi * offset * thickness), 1)


def reach(source: Source, around: Surroundings, radius: float) -> Array:
    """``[row, 1, core column]``: the distance to the disc's edge, or to too steep a flank."""
    # Off centre the background is higher, and so rougher, than at the column itself.
    higher = np.searchsorted(RESIDUALS, RESIDUALS[CORE].clip(0.0) + 2)
    rms_gradient = np.sqrt(around.given.gradient_variance[:, higher])
    too_steep = _STEEPEST_GRADIENT * rms_gradient / source.peak[:, None]
    steepest = np.maximum.accumulate(-source.profile.slope)
    flank = np.interp(too_steep, steepest, source.profile.radius, right=radius)
    return np.minimum(flank, radius)[:, None]


def log_kac_rice(
    source: Source, around: Surroundings, offset: Array, columns: Array = RESIDUALS[CORE]
) -> Array:
    """Eq. M3's integrand, ``[row, ring, column]``: height, zero gradient, determinant."""
    beam, flux, given = source.profile, source.peak[:, None, None], around.given
    # Off centre the source gives less of the height, so the background must give more.
    lost = flux * (1 - beam.at(beam.response, offset))
    residual = columns + lost / around.width[:, None, None]
    trace, gradient_variance, shear_variance = read_rows(
        [given.trace, given.gradient_variance, given.shear_variance], residual
    )
    slope = flux * offset * beam.at(beam.turn, offset)
    log_flat = -(slope**2) / (2 * gradient_variance) - np.log(2 * np.pi * gradient_variance)
    bend = -(flux * beam.at(beam.trace, offset) + trace)
    shear = np.abs(flux * beam.at(beam.shear, offset))
    log_height = read_log_density(around.log_pofd, residual)
    return log_height + log_flat + log_determinant(bend, shear, shear_variance)


def beyond_core(values: Array) -> Array:
    return np.pad(values, ((0, 0), (CORE.start, len(RESIDUALS) - CORE.stop)), "edge")
