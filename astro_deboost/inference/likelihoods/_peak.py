"""The likelihood of a flux read at a local maximum, by the Kac-Rice formula.

The density of maxima of height x at an offset from a source is the density of that height there,
times the density of zero gradient, times the mean determinant of the Hessian where it is negative
definite. It is integrated over the offsets inside the association disc.
"""

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre, relative_exp
from astro_deboost.inference.confusion._pofd import Sources
from astro_deboost.inference.confusion._profile import DEFLECTION_EDGES

from ._determinant import log_determinant
from ._exact import REFINE, RESIDUALS, ExactLikelihood, read_coarse_rows, read_rows, refine_columns
from ._protocol import Conditions, Readings

_OFFSETS = gauss_legendre(12)
_STEEPEST_GRADIENT = 6.5  # in rms gradients: no maximum lies on a steeper flank
_PIXEL_PHASES = 12

# A neighbour outside the disc leaves a maximum in place while the source and the noise can match
# its slope. For a Gaussian beam that holds up to about this many times each one's flux.
_NEIGHBOUR_RATIO, _NEIGHBOUR_NOISE = 1.6, 3.0
_CORE = slice(*np.searchsorted(RESIDUALS, [-7.0, 13.0]))
_CONDITIONED = (-4.0, 8.0)  # the residuals over which the neighbours' part is followed


class PeakLikelihood(ExactLikelihood):
    """The exact likelihood, given that the flux was read at a maximum near the source."""

    reads_peaks = True

    def __init__(self, conditions: Conditions) -> None:
        radius, fwhm, profile = conditions.radius, conditions.beam.fwhm, conditions.beam.profile
        if not 0.4 * fwhm <= radius <= 2 * fwhm:
            raise ValueError(
                f"association_radius is {radius:.3g} arcsec, but the peak likelihood needs 0.4 to "
                f"2 times the response's FWHM of {fwhm:.3g} arcsec."
            )
        self._profile, self._radius = profile, radius
        self._edge = min(3 * radius, profile.radius[-1])
        self._inside, self._outside = conditions.beam.response.split(radius)
        self._phase = _pixel_phases(conditions.pixel)
        self._kept = profile.at(profile.response, np.sqrt(self._phase))
        super().__init__(conditions)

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
            *(
                Sources(lobe, self._rows + np.log(_NEIGHBOUR_RATIO))
                for lobe in self._outside.lobes()
            ),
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
        tabulated = self._rows + np.log(_NEIGHBOUR_RATIO)
        tolerated = np.log(
            np.exp(tabulated) + _NEIGHBOUR_NOISE * self._confusion.total_noise(np.array(noise))
        )
        extra_mean, extra_variance = (
            self._outside.integral(order)
            * (counts.moment_below(order, tolerated) - counts.moment_below(order, tabulated))
            for order in (1, 2)
        )
        blur = noise**2 + extra_variance + self._phase_blur() ** 2
        heights = refine_columns(self._log_pofd(deflection - extra_mean[:, None], blur, noise))
        height, trace, gradient, shear = self._given_height(heights, width, tolerated)
        # The noise makes up the rest of the height, and is curved like the beam.
        remainder = deflection + self._zero_level - height - self._far_mean(tolerated)[:, None]
        trace -= profile.curvature * remainder
        gradient += noise**2 * profile.curvature
        shear += (noise * profile.curvature) ** 2

        typical = gradient[:, np.searchsorted(RESIDUALS, 2.0)]
        reach = self._reach(_STEEPEST_GRADIENT * np.sqrt(typical) / flux)[:, None]
        offset = (reach * _OFFSETS[0])[:, :, None]
        ring = 2 * np.pi * offset * (reach * _OFFSETS[1])[:, :, None]
        flux = flux[:, None, None]
        residual = (
            RESIDUALS[_CORE]
            + flux * (1 - profile.at(profile.response, offset)) / width[:, None, None]
        )
        trace, gradient, shear = read_coarse_rows([trace, gradient, shear], residual)

        rms = np.sqrt(shear)
        terms = read_rows(heights, residual) + np.log(ring * shear / (2 * np.pi * gradient))
        terms -= (flux * offset * profile.at(profile.turn, offset)) ** 2 / (2 * gradient)
        terms += log_determinant(
            -(flux * profile.at(profile.trace, offset) + trace) / rms,
            np.abs(flux * profile.at(profile.shear, offset)) / rms,
        )
        log_peaks, mean, variance = _sum_with_moments(terms, offset**2)

        # Far out in the tails, being a maximum matters as much as it does at the core's edge.
        fixed = heights[:, ::REFINE]
        pad = ((0, 0), (_CORE.start, len(RESIDUALS) - _CORE.stop))
        gain, mean, variance = (
            np.pad(v, pad, "edge") for v in (log_peaks - fixed[:, _CORE], mean, variance)
        )
        return fixed + gain, mean, variance

    def _given_height(self, heights: Array, width: Array, log_outside_cut: Array) -> Array:
        """`Profile.neighbours`, summed, at each row and residual.

        By Mecke's formula, a height r makes a neighbour that deflects by d more likely by a
        factor P(r - d) / P(r).
        """
        profile, counts = self._profile, self._confusion.counts
        added = profile.neighbours(counts, 0.0, self._radius, self._rows, width)
        added += profile.neighbours(counts, self._radius, self._edge, log_outside_cut, width)
        residual = np.clip(RESIDUALS, *_CONDITIONED)
        nodes, column = np.unique(residual, return_inverse=True)
        typical = np.abs(added[0] / (np.abs(added[1]) + 1e-200)) / width[:, None]
        typical = np.minimum(typical, DEFLECTION_EDGES[1:])
        log_density = read_rows(heights, nodes - np.pad(typical, ((0, 0), (1, 0)))[:, :, None])
        factor = np.exp(np.minimum(log_density[:, 1:] - log_density[:, :1], 60.0))
        return np.einsum("qrd,rdv->qrv", added[1:], factor)[:, :, column]

    def _far_mean(self, log_cut: Array) -> Array:
        """The mean height from the beam's wings, which are too flat to bend the map."""
        wings = self._outside.split(self._edge)[1]
        return wings.integral(1) * self._confusion.counts.moment_below(1, log_cut)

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


LIKELIHOOD = PeakLikelihood
