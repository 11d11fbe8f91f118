"""The likelihood of a flux read at a local maximum, by the Kac-Rice formula.

The density of maxima of height x at an offset from a source is the density of that height there,
times the density of zero gradient, times the mean determinant of the Hessian where it is negative
definite. It is integrated over the offsets inside the association disc.
"""

from functools import cache

import numpy as np

from ._arrays import Array, gauss_legendre, relative_exp, split_position
from ._confusion import Confusion
from ._likelihood import Readings
from ._pofd import Sources
from ._response import Response
from ._tabulated import RESIDUALS, ExactLikelihood, read_rows, refine_columns

_OFFSETS = gauss_legendre(12)
_STEEPEST_GRADIENT = 6.5  # in rms gradients: no maximum lies on a steeper flank
_PIXEL_PHASES = 12

TUNE = dict(rel=1.6, ab=3.0)


class Profile:
    """A round beam and its first two derivatives, from evenly spaced radii."""

    def __init__(self, radius: Array, response: Array) -> None:
        self.radius, self.response = radius, response
        mirrored = np.concatenate([response[:0:-1], response])
        step, centre = radius[1], len(radius) - 1
        self.slope = np.gradient(mirrored, step)[centre:]
        self.bend = np.append(np.diff(mirrored, 2)[centre - 1 :] / step**2, 0.0)
        self.curvature = float(-self.bend[0])
        self.turn = np.append(-self.curvature, self.slope[1:] / radius[1:])

    def at(self, values: Array, radius: Array) -> Array:
        # In radius squared the core is a straight line, so tiny offsets come out right.
        return np.interp(radius**2, self.radius**2, values)

    def integral(self, values: Array, low: float, high: float) -> float:
        step = self.radius[1]
        inner, outer = (np.clip(self.radius + side * step / 2, low, high) for side in (-1, 1))
        return float((np.pi * (outer**2 - inner**2) * values).sum())


class PeakLikelihood(ExactLikelihood):
    """The exact likelihood, given that the flux was read at a maximum within ``radius``.

    With ``pixel``, the reading is the highest pixel of that size, not the maximum itself.
    """

    def __init__(
        self,
        confusion: Confusion,
        response: Response,
        profile: Profile,
        radius: float,
        pixel: float | None,
        mean_subtracted: bool,
    ) -> None:
        self._profile, self._radius = profile, radius
        self._inside, self._outside = response.split(radius)
        self._phase = _pixel_phases(pixel)
        self._kept = profile.at(profile.response, np.sqrt(self._phase))
        super().__init__(confusion, response, np.pi * radius**2, mean_subtracted)

    def offset(self, readings: Readings, log_flux: Array) -> tuple[Array, Array]:
        log_mean, log_variance = self._read_others(readings, log_flux)
        return np.exp(log_mean), np.exp(log_variance)

    def _flux_range(self, faintest: float) -> tuple[float, float]:
        low, high = super()._flux_range(faintest)
        # A row well below the counts serves for a disc with no source in it.
        return (low - 4.0 if low <= self._confusion.counts.low else low), high

    def _sources(self) -> list[Sources]:
        return [
            *(Sources(lobe, self._rows) for lobe in self._inside.lobes()),
            *(Sources(lobe, self._rows + np.log(TUNE["rel"])) for lobe in self._outside.lobes()),
        ]

    def frame(self, log_flux: Array, noise: Array) -> tuple[Array, Array]:
        centre, width = super().frame(log_flux, noise)
        if len(self._kept) == 1:
            return centre, width
        flux = np.exp(log_flux)
        return centre - flux * (1 - self._kept.mean()), np.hypot(width, flux * self._kept.std())

    def _tabulate(self, noise: float) -> list[Array]:
        log_peaks, mean, variance = self._maxima(noise)
        peak_centre, peak_width = self._peak_frame(noise)
        centre, width = self.frame(self._rows, np.array(noise))
        reading = centre[:, None] + width[:, None] * RESIDUALS
        height = reading[:, None, :] / self._kept[:, None]
        residual = (height - peak_centre[:, None, None]) / peak_width[:, None, None]
        terms = read_rows(refine_columns(log_peaks), residual) - np.log(self._kept)[:, None]
        log_total, phase_mean, phase_variance = _sum_with_moments(terms, self._phase[:, None])
        return [
            log_total + np.log(width / len(self._kept))[:, None],
            np.log(mean + phase_mean),
            np.log(variance + phase_variance + 2 * mean * phase_mean + 1e-6 * mean**2),
        ]

    def _phase_blur(self) -> Array:
        """Noise enough to join the few pixel phases into a smooth distribution."""
        return 0.25 * self._kept.std() * np.exp(self._rows)

    def _peak_frame(self, noise: float) -> tuple[Array, Array]:
        centre, width = super().frame(self._rows, np.array(noise))
        return centre, np.hypot(width, self._phase_blur())

    def _maxima(self, noise: float) -> tuple[Array, Array, Array]:
        """ln of the maxima per mJy of height, and the moments of their squared offsets."""
        profile, counts, flux = self._profile, self._confusion.counts, np.exp(self._rows)
        centre, width = self._peak_frame(noise)
        deflection = (centre - flux)[:, None] + width[:, None] * RESIDUALS

        # Neighbours outside the disc count until their flank is too steep to hold this maximum.
        tabulated = self._rows + np.log(TUNE["rel"])
        tolerated = np.log(
            np.exp(tabulated) + TUNE["ab"] * self._confusion.total_noise(np.array(noise))
        )
        extra_mean, extra_variance = (
            self._outside.integral(order)
            * (counts.moment_below(order, tolerated) - counts.moment_below(order, tabulated))
            for order in (1, 2)
        )
        blur = noise**2 + extra_variance + self._phase_blur() ** 2
        heights = refine_columns(self._log_pofd(deflection - extra_mean[:, None], blur, noise))

        def confusion(values: Array) -> Array:
            inside = profile.integral(values, 0.0, self._radius)
            outside = profile.integral(values, self._radius, np.inf)
            return inside * counts.moment_below(2, self._rows) + outside * counts.moment_below(
                2, tolerated
            )

        trace, shear = (profile.bend + profile.turn) / 2, (profile.bend - profile.turn) / 2
        height_variance = noise**2 + extra_variance + self._deflections.variance
        gradient_variance = noise**2 * profile.curvature + confusion(profile.slope**2 / 2)
        covariance = -(noise**2) * profile.curvature + confusion(profile.response * trace)
        hessian_rms = np.sqrt((noise * profile.curvature) ** 2 + confusion(shear**2 / 2))
        mean_height = (
            self._inside.integral(1) * counts.moment_below(1, self._rows)
            + self._outside.integral(1) * counts.moment_below(1, tolerated)
            - self._zero_level
        )
        mean_trace = profile.integral(trace, 0.0, self._radius) * (
            counts.moment_below(1, self._rows) - counts.moment_below(1, tolerated)
        )

        reach = self._reach(_STEEPEST_GRADIENT * np.sqrt(gradient_variance) / flux)
        offset = reach[:, None] * _OFFSETS[0]
        ring = 2 * np.pi * offset * reach[:, None] * _OFFSETS[1]
        gradient = flux[:, None] * offset * profile.at(profile.turn, offset)
        log_flat = np.log(ring / (2 * np.pi * gradient_variance[:, None]))
        log_flat -= gradient**2 / (2 * gradient_variance[:, None])

        shortfall = flux[:, None] * (1 - profile.at(profile.response, offset))
        residual = RESIDUALS + (shortfall / width[:, None])[:, :, None]
        excess = (deflection - mean_height[:, None])[:, None, :] + shortfall[:, :, None]
        bend = (flux[:, None] * profile.at(trace, offset) + mean_trace[:, None])[:, :, None]
        bend = bend + (covariance / height_variance)[:, None, None] * excess
        skew = np.abs(flux[:, None] * profile.at(shear, offset)) / hessian_rms[:, None]
        log_determinant = _log_determinant(-bend / hessian_rms[:, None, None], skew[:, :, None])

        terms = read_rows(heights, residual) + log_determinant
        terms += (log_flat + 2 * np.log(hessian_rms)[:, None])[:, :, None]
        return _sum_with_moments(terms, offset[:, :, None] ** 2)

    def _reach(self, slope: Array) -> Array:
        """The radius at which the beam first gets this steep, or the disc's."""
        steepest = np.maximum.accumulate(-self._profile.slope)
        reach = np.interp(slope, steepest, self._profile.radius, right=self._radius)
        return np.minimum(reach, self._radius)


def _sum_with_moments(log_terms: Array, values: Array) -> tuple[Array, Array, Array]:
    """ln of the sum over axis 1, and the mean and variance of ``values`` under the terms."""
    top = log_terms.max(axis=1)
    weights = relative_exp(log_terms - top[:, None])
    total = weights.sum(axis=1)
    mean = (weights * values).sum(axis=1) / total
    variance = np.maximum((weights * values**2).sum(axis=1) / total - mean**2, 0.0)
    return top + np.log(total), mean, variance


def _pixel_phases(pixel: float | None) -> Array:
    """Equally likely squared distances from a point to the nearest pixel centre."""
    if pixel is None:
        return np.zeros(1)
    side = (np.arange(5 * _PIXEL_PHASES) + 0.5) / (10 * _PIXEL_PHASES) * pixel
    return np.sort(np.add.outer(side**2, side**2).ravel()).reshape(_PIXEL_PHASES, -1).mean(axis=1)


_BEND_LOW, _BEND_HIGH, _SKEW_HIGH, _SHAPE_STEP = -6.0, 14.0, 9.0, 0.1


def _log_determinant(bend: Array, skew: Array) -> Array:
    """ln E[det H where H < 0], for mean -trace/2 and shear in units of their common rms."""
    table = _determinant_table()
    row, down = split_position((bend - _BEND_LOW) / _SHAPE_STEP, table.shape[0])
    column, across = split_position(skew / _SHAPE_STEP, table.shape[1])
    cell = row * table.shape[1] + column
    near = table.take(cell)
    near += down * (table.take(cell + table.shape[1]) - near) + across * (
        table.take(cell + 1) - near
    )
    certain = bend > skew + 5
    return np.where(certain, np.log(np.where(certain, bend**2 - skew**2 - 1, 1.0)), near)


@cache
def _determinant_table() -> Array:
    bend = np.arange(_BEND_LOW, _BEND_HIGH + _SHAPE_STEP / 2, _SHAPE_STEP)
    skew = np.arange(0.0, _SKEW_HIGH + _SHAPE_STEP / 2, _SHAPE_STEP)
    size = (np.arange(200) + 0.5) * _SHAPE_STEP
    normal = np.exp(-0.5 * (size - bend[:, None]) ** 2) / np.sqrt(2 * np.pi)
    rice = size * np.exp(-0.5 * (size**2 + skew[:, None] ** 2)) * np.i0(size * skew[:, None])
    determinant = np.maximum(np.subtract.outer(size**2, size**2), 0.0)
    return np.log(normal @ determinant @ rice.T * _SHAPE_STEP**2)
