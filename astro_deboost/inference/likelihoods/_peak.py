"""The likelihood of a flux read at a local maximum: eqs. M3 to M10 of docs/method.rst."""

from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import (
    Array,
    even_points,
    gauss_legendre,
    interp_rows,
    log_sum_exp,
    relative_exp,
    running_sum,
)
from astro_deboost._support._cache import Cache
from astro_deboost.inference.confusion._broadening import Broadening
from astro_deboost.inference.confusion._clustered import Part
from astro_deboost.inference.confusion._profile import Moments, Profile

from ._background import Background, Frame, neighbour_cut, parts_about_peak
from ._determinant import log_determinant
from ._exact import ExactLikelihood
from ._interpolated import REFINE, RESIDUALS, read_log_density, read_rows, refine_columns
from ._protocol import Conditions

_OFFSETS = gauss_legendre(12)
_STEEPEST_GRADIENT = 6.5  # in rms gradients: no maximum lies on a steeper flank
_SURE_OF_A_PEAK = 6.0  # in widths: the flux whose flanks are too steep for a second peak
_LOWEST_PEAK = 2.5  # in total noise: fainter neighbours merge into the background
_PIXEL_PHASES, _OFFSET_RINGS = 12, 32

_CORE = slice(*np.searchsorted(RESIDUALS, [-7.0, 13.0]))  # the columns that eq. M3 is summed for
_LOG_STEPS = np.log(np.gradient(RESIDUALS))
_FLANK, _FLANK_RINGS = 1.5, gauss_legendre(4)  # out to 1.5 disc radii, stretched like the source
_FLANK_HEIGHTS = np.arange(-2.0, 15.0, 0.5)  # in total noise
_RUNGS = 0.7 * np.expm1(0.25 * np.arange(10))  # dimmings, to sources 20 times as wide as the beam


class _Source(NamedTuple):
    """A source of one size: its peak at each row, its profile, and B(p) across a pixel."""

    peak: Array
    profile: Profile
    kept: Array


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
        self._pixel_offsets = _squared_pixel_offsets(conditions.pixel)
        super().__init__(conditions)
        profiles, self._typical = [profile], 0.0
        if (broadening := conditions.broadening) is not None:
            self._rungs, self._typical = _rungs(broadening), broadening.typical
            profiles = list(map(broadening.profile, self._rungs))
        self._sources = [
            _Source(np.exp(self._rows - u), own, own.at(own.response, np.sqrt(self._pixel_offsets)))
            for u, own in zip(self._rungs, profiles, strict=True)
        ]
        kept = np.array([source.kept for source in self._sources])
        self._pixel_loss, self._pixel_scatter = 1 - kept.mean(axis=1), kept.std(axis=1)
        self._backgrounds: Cache[float, tuple[Array, Moments]] = Cache()
        self._around = Background(conditions, self._rows, self._deflections)

    def offsets(self, noise: float, row: Array, column: slice, size: int) -> Array:
        """Quantiles of eq. M3's integrand, each joined to a place in the pixel."""
        centre, width, blur = self._peak_frame(noise)
        log_pofd, background = self._background(centre, width, noise, blur)
        point = self._sources[0]
        reach = self._reach(point, background)[..., np.searchsorted(RESIDUALS[_CORE], [0.0])]
        edges = reach * np.linspace(0, 1, _OFFSET_RINGS + 1)[:, None]
        middle = np.sqrt((edges[:, 1:] ** 2 + edges[:, :-1] ** 2) / 2)
        columns = RESIDUALS[column].clip(*RESIDUALS[_CORE][[0, -1]])
        terms = self._log_kac_rice(point, middle, width, log_pofd, background, columns)[row].mT
        shape, terms = terms.shape[:2], terms.reshape(-1, _OFFSET_RINGS)

        squares = np.repeat(edges[row, :, 0] ** 2, shape[1], axis=0)
        mass = relative_exp(terms - terms.max(axis=1, keepdims=True)) * np.diff(squares)
        below = running_sum(mass)
        found = interp_rows((np.arange(size) + 0.5) / size * below[:, -1:], below, squares)
        phase, angle = even_points(size, 2)
        within = self._pixel_offsets[(phase * len(self._pixel_offsets)).astype(np.intp)]
        found += within + 2 * np.sqrt(found * within) * np.cos(2 * np.pi * angle)
        return np.sqrt(np.sort(np.abs(found))).reshape(*shape, size)

    def neighbour_cut(self, log_flux: Array | float, total: Array | float) -> Array:
        return neighbour_cut(log_flux, total)

    def without_neighbour(
        self, height: Array, width: Array, flux: Array, distance: Array
    ) -> tuple[Array, Array]:
        """The rest of the map is a peak shaped like the beam, which the neighbour has moved."""
        beam, other = self._profile, self._neighbour
        rest = super().without_neighbour(height, width, flux, distance)[0]
        flatness = 1 / np.sqrt(rest.clip(0, np.inf) ** 2 + width**2)
        turn, shear = (
            flux * other.at(each, distance) / beam.curvature for each in (other.turn, other.shear)
        )
        slope, lengthwise, crosswise = (
            each.astype(rest.dtype) * flatness
            for each in (np.sqrt(beam.curvature) * turn * distance, turn + 2 * shear, turn)
        )
        moved = (slope**2).clip(0, 50)  # kappa r**2
        along, across = ((1 - each).clip(0, np.inf) for each in (moved + lengthwise, crosswise))
        is_near = moved < float(beam.curvature * self._radius**2)
        without = rest + np.maximum(rest, width) * (np.exp(moved / 2) - 1)
        return without, np.log((along * across * is_near).clip(1e-37, np.inf)) + moved / 2

    def _flux_range(self, faintest: float) -> tuple[float, float]:
        low, high = super()._flux_range(faintest)
        # A row well below the counts serves for a disc with no source in it.
        return (low - 4.0 if low <= self._confusion.counts.low else low), high

    def _parts(self) -> list[Part]:
        return parts_about_peak(self.conditions, self._rows)

    def frame(
        self, log_flux: Array, noise: Array, dimming: Array | float = 0.0
    ) -> tuple[Array, Array]:
        centre, width = super().frame(log_flux, noise, dimming)
        if len(self._pixel_offsets) == 1:
            return centre, width
        peak = np.exp(log_flux - dimming)
        loss = np.interp(dimming, self._rungs, self._pixel_loss)
        scatter = np.interp(dimming, self._rungs, self._pixel_scatter)
        return centre - peak * loss, np.sqrt(width**2 + (peak * scatter) ** 2)

    def _peak_frame(self, noise: float) -> tuple[Array, Array, Array]:
        """The centre and width of each row's maxima, and the part of the width that is blur."""
        # Noise enough to join the few places in a pixel into a smooth distribution.
        scatter = np.interp(self._typical, self._rungs, self._pixel_scatter)
        blur = 0.25 * scatter * np.exp(self._rows - self._typical)
        centre, unblurred = super().frame(self._rows, np.array(noise))
        return centre, np.hypot(unblurred, blur), blur

    def _tabulate(self, noise: float) -> Array:
        """Eq. M10: ln P(x | S) at each rung. The background is the same for all."""
        point_centre, peak_width, blur = self._peak_frame(noise)
        around, tables = self._background(point_centre, peak_width, noise, blur), []
        maxima = [refine_columns(self._log_maxima(s, peak_width, *around)) for s in self._sources]
        surplus = self._log_surplus(maxima[0], peak_width)[:, None]
        if self.conditions.broadening is not None:
            on_flanks = self._log_on_flanks(noise, point_centre, peak_width, *around)
            maxima = list(map(np.logaddexp, maxima, on_flanks))
        for dimming, source, log_maxima in zip(self._rungs, self._sources, maxima, strict=True):
            peak_centre = point_centre - (self._sources[0].peak - source.peak)
            centre, width = self.frame(self._rows, np.array(noise), dimming)
            reading = centre[:, None] + width[:, None] * RESIDUALS
            # A pixel misses a part of the peak above the background, wherever the map's zero is.
            level = (peak_centre - source.peak)[:, None, None]
            height = level + (reading[:, None] - level) / source.kept[:, None]
            residual = (height - peak_centre[:, None, None]) / peak_width[:, None, None]
            terms = read_log_density(log_maxima - surplus, residual) - np.log(source.kept)[:, None]
            table = log_sum_exp(terms, 1) + np.log(width / len(source.kept))[:, None]
            tables.append(table + self._log_sampled(reading, noise))
        return np.array(tables)

    def _log_sampled(self, reading: Array, noise: float) -> Array:
        """Eq. M11. It depends on the reading alone, and so changes no posterior."""
        typical = np.maximum.accumulate(self.frame(self._rows, np.array(noise))[0])
        flux = np.interp(reading, typical, np.exp(self._rows))
        least = _LOWEST_PEAK * self._confusion.total_noise(np.array(noise))
        return np.interp(np.log(flux**4 + least**4) / 4, self._rows, self._around.log_sampled)

    def _log_surplus(self, log_maxima: Array, width: Array) -> Array:
        """Eq. M9: a bright point has one peak unless it is hidden. Faint ones share its error."""
        is_bright = np.exp(self._rows) >= _SURE_OF_A_PEAK * width
        if not is_bright.any():
            return np.zeros(len(width))
        log_number = log_sum_exp(log_maxima[:, ::REFINE] + _LOG_STEPS) + np.log(width)
        surplus = log_number - self._around.log_unhidden
        return np.interp(self._rows, self._rows[is_bright], surplus[is_bright])

    def _log_maxima(
        self, source: _Source, width: Array, log_pofd: Array, background: Moments
    ) -> Array:
        """Eq. M3: ln n(h | S) at each row and column."""
        offset, thickness = (self._reach(source, background) * each[:, None] for each in _OFFSETS)
        terms = self._log_kac_rice(source, offset, width, log_pofd, background)
        log_maxima = log_sum_exp(terms + np.log(2 * np.pi * offset * thickness), 1)
        # Far out in the tails, being a maximum matters as much as it does at the core's edge.
        log_fixed = log_pofd[:, ::REFINE]
        return log_fixed + _beyond_core(log_maxima - log_fixed[:, _CORE])

    def _log_on_flanks(
        self, noise: float, centre: Array, width: Array, log_pofd: Array, background: Moments
    ) -> list[Array]:
        """Eq. M27, at each rung and refined column: the maxima on the flanks of large neighbours.

        Those beyond the disc may be above the cut on neighbours, and yet too flat to remove one.
        """
        counts, total = self._confusion.counts, self._confusion.total_noise(np.array(noise))
        # About them is the usual sky: a bright source's own maximum is counted already.
        usual = np.full(len(width), np.abs(self._rows - counts.log_flux_at(1 / self.area)).argmin())
        around = width[usual], log_pofd[usual], Moments(*(moment[usual] for moment in background))
        rate = self._flank_rate(total, *around)
        first = np.searchsorted(self._rows, np.log(neighbour_cut(self._rows, total)))
        log_rate = np.log(self.area * running_sum(rate[::-1].T).T[::-1][first] + 1e-300)

        level, results = centre - self._sources[0].peak, []
        above = (level - level[usual])[:, None] + width[:, None] * refine_columns(RESIDUALS[None])
        for peak, profile, _ in self._sources:
            seen = profile.over_rings(np.array([0, self._radius]), profile.response) / self.area
            heights = (above + (peak * (1 - seen))[:, None]) / total
            each = zip(heights, log_rate, strict=True)
            results.append(
                np.array([np.interp(h, _FLANK_HEIGHTS, own, -700, -700) for h, own in each])
            )
        return results

    def _flank_rate(self, total: Array, width: Array, log_pofd: Array, given: Moments) -> Array:
        """``[row, flank height]``: the maxima beyond the discs of that row's sources."""
        broadening, heights = self.conditions.broadening, total * _FLANK_HEIGHTS
        assert broadening is not None
        rate = np.zeros((len(width), len(heights)))
        for source, share in zip(self._sources, broadening.shares(self._rungs), strict=True):
            stretch = np.sqrt(self._profile.curvature / source.profile.curvature)
            span = self._radius * max(_FLANK * stretch - 1, 0.1)
            offset, thickness = self._radius + span * _FLANK_RINGS[0], span * _FLANK_RINGS[1]
            terms = self._log_kac_rice(source, offset[:, None], width, log_pofd, given)
            log_maxima = log_sum_exp(terms + np.log(2 * np.pi * offset * thickness)[:, None], 1)
            residual = (heights - source.peak[:, None]) / width[:, None]
            # A finder is to remove those beside a much higher peak.
            is_kept = source.peak[:, None] < neighbour_cut(
                np.log(heights.clip(1e-9 * total)), total
            )
            is_kept &= (residual > RESIDUALS[_CORE][0]) & (residual < RESIDUALS[_CORE][-1])
            rate += share * is_kept * np.exp(read_rows([_beyond_core(log_maxima)], residual)[0])
        edges = self._rows[:, None] + (self._rows[1] - self._rows[0]) * np.array([0.5, -0.5])
        fade = np.interp(_FLANK_HEIGHTS, _FLANK_HEIGHTS[[-10, -1]], [1, 1e-3])  # and leave no cliff
        return rate * np.diff(self._confusion.counts.number_above(edges)) * fade

    def _background(
        self, centre: Array, width: Array, noise: float, blur: Array
    ) -> tuple[Array, Moments]:
        """ln P(D), and the moments given D."""
        frame = Frame(noise, self._resolution(noise), self._deflection(centre, width), width, blur)
        return self._backgrounds.get(noise, lambda _: self._around(frame))

    def _reach(self, source: _Source, background: Moments) -> Array:
        """``[row, 1, core column]``: the distance to the disc's edge, or to too steep a flank."""
        # Off centre the background is higher, and so rougher, than at the column itself.
        higher = np.searchsorted(RESIDUALS, RESIDUALS[_CORE].clip(0.0) + 2)
        rms_gradient = np.sqrt(background.gradient_variance[:, higher])
        too_steep = _STEEPEST_GRADIENT * rms_gradient / source.peak[:, None]
        steepest = np.maximum.accumulate(-source.profile.slope)
        flank = np.interp(too_steep, steepest, source.profile.radius, right=self._radius)
        return np.minimum(flank, self._radius)[:, None]

    def _log_kac_rice(
        self,
        source: _Source,
        offset: Array,
        width: Array,
        log_pofd: Array,
        given: Moments,
        columns: Array = RESIDUALS[_CORE],
    ) -> Array:
        """Eq. M3's integrand, ``[row, ring, column]``: height, zero gradient, determinant."""
        beam, flux = source.profile, source.peak[:, None, None]
        # Off centre the source gives less of the height, so the background must give more.
        lost = flux * (1 - beam.at(beam.response, offset))
        residual = columns + lost / width[:, None, None]
        trace, gradient_variance, shear_variance = read_rows(
            [given.trace, given.gradient_variance, given.shear_variance], residual
        )
        slope = flux * offset * beam.at(beam.turn, offset)
        log_flat = -(slope**2) / (2 * gradient_variance) - np.log(2 * np.pi * gradient_variance)
        bend = -(flux * beam.at(beam.trace, offset) + trace)
        shear = np.abs(flux * beam.at(beam.shear, offset))
        log_height = read_log_density(log_pofd, residual)
        return log_height + log_flat + log_determinant(bend, shear, shear_variance)


def _rungs(broadening: Broadening) -> Array:
    """A point, the median size, and those of `_RUNGS` that span all but the rarest sizes."""
    first, last = np.searchsorted(_RUNGS, broadening.dimming(np.array([-4.0, 4.0])))
    spanning = _RUNGS[max(first - 1, 0) : last + 1] if broadening.sizes.scatter else _RUNGS[:0]
    return np.union1d([0.0, broadening.typical], spanning)


def _beyond_core(values: Array) -> Array:
    return np.pad(values, ((0, 0), (_CORE.start, len(RESIDUALS) - _CORE.stop)), "edge")


def _squared_pixel_offsets(pixel: float | None) -> Array:
    """Equally likely squared distances from a point to the nearest pixel centre."""
    if pixel is None:
        return np.zeros(1)
    side = (np.arange(5 * _PIXEL_PHASES) + 0.5) / (10 * _PIXEL_PHASES) * pixel
    return np.sort(np.add.outer(side**2, side**2).ravel()).reshape(_PIXEL_PHASES, -1).mean(axis=1)


LIKELIHOOD = PeakLikelihood
