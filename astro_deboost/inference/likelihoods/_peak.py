"""The likelihood of a flux read at a local maximum: eqs. M9 to M11 of docs/method.rst."""

import numpy as np

from astro_deboost._support._arrays import (
    Array,
    even_points,
    interp_rows,
    log_sum_exp,
    relative_exp,
    running_sum,
)
from astro_deboost._support._cache import Cache
from astro_deboost.inference.confusion._broadening import Broadening
from astro_deboost.inference.confusion._clustered import Part

from ._background import Background, Frame, neighbour_cut, parts_about_peak
from ._exact import ExactLikelihood
from ._flanks import Flanks
from ._interpolated import REFINE, RESIDUALS, read_log_density, refine_columns
from ._maxima import CORE, Source, Surroundings, log_kac_rice, log_maxima, reach
from ._protocol import Conditions

_SURE_OF_A_PEAK = 6.0  # in widths: the flux whose flanks are too steep for a second peak
_LOWEST_PEAK = 2.5  # in total noise: fainter neighbours merge into the background
_PIXEL_PHASES, _OFFSET_RINGS = 12, 32
_LOG_STEPS = np.log(np.gradient(RESIDUALS))
_RUNGS = 0.7 * np.expm1(0.25 * np.arange(10))  # dimmings, to sources 20 times as wide as the beam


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
            Source(np.exp(self._rows - u), own, own.at(own.response, np.sqrt(self._pixel_offsets)))
            for u, own in zip(self._rungs, profiles, strict=True)
        ]
        kept = np.array([source.kept for source in self._sources])
        self._pixel_loss, self._pixel_scatter = 1 - kept.mean(axis=1), kept.std(axis=1)
        self._backgrounds: Cache[float, Surroundings] = Cache()
        self._around = Background(conditions, self._rows, self._deflections)

    def offsets(self, noise: float, row: Array, column: slice, size: int) -> Array:
        """Quantiles of eq. M3's integrand, each joined to a place in the pixel."""
        around, point = self._backgrounds.get(noise, self._surroundings), self._sources[0]
        farthest = reach(point, around, self._radius)[..., np.searchsorted(RESIDUALS[CORE], [0.0])]
        edges = farthest * np.linspace(0, 1, _OFFSET_RINGS + 1)[:, None]
        middle = np.sqrt((edges[:, 1:] ** 2 + edges[:, :-1] ** 2) / 2)
        columns = RESIDUALS[column].clip(*RESIDUALS[CORE][[0, -1]])
        terms = log_kac_rice(point, around, middle, columns)[row].mT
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
        point_centre, peak_width, _ = self._peak_frame(noise)
        around, tables = self._backgrounds.get(noise, self._surroundings), []
        maxima = [refine_columns(log_maxima(s, around, self._radius)) for s in self._sources]
        surplus = self._log_surplus(maxima[0], peak_width)[:, None]
        if (broadening := self.conditions.broadening) is not None:
            shares = broadening.shares(self._rungs)
            flanks = Flanks(self.conditions, self._rows, self._sources, shares)
            maxima = list(map(np.logaddexp, maxima, flanks.log_maxima(noise, point_centre, around)))
        for dimming, source, log_number in zip(self._rungs, self._sources, maxima, strict=True):
            peak_centre = point_centre - (self._sources[0].peak - source.peak)
            centre, width = self.frame(self._rows, np.array(noise), dimming)
            reading = centre[:, None] + width[:, None] * RESIDUALS
            # A pixel misses a part of the peak above the background, wherever the map's zero is.
            level = (peak_centre - source.peak)[:, None, None]
            height = level + (reading[:, None] - level) / source.kept[:, None]
            residual = (height - peak_centre[:, None, None]) / peak_width[:, None, None]
            terms = read_log_density(log_number - surplus, residual) - np.log(source.kept)[:, None]
            table = log_sum_exp(terms, 1) + np.log(width / len(source.kept))[:, None]
            tables.append(table + self._log_sampled(reading, noise))
        return np.array(tables)

    def _log_sampled(self, reading: Array, noise: float) -> Array:
        """Eq. M11. It depends on the reading alone, and so changes no posterior."""
        typical = np.maximum.accumulate(self.frame(self._rows, np.array(noise))[0])
        flux = np.interp(reading, typical, np.exp(self._rows))
        least = _LOWEST_PEAK * self._confusion.total_noise(np.array(noise))
        return np.interp(np.log(flux**4 + least**4) / 4, self._rows, self._around.log_sampled)

    def _log_surplus(self, log_density: Array, width: Array) -> Array:
        """Eq. M9: a bright point has one peak unless it is hidden. Faint ones share its error."""
        is_bright = np.exp(self._rows) >= _SURE_OF_A_PEAK * width
        if not is_bright.any():
            return np.zeros(len(width))
        log_number = log_sum_exp(log_density[:, ::REFINE] + _LOG_STEPS) + np.log(width)
        surplus = log_number - self._around.log_unhidden
        return np.interp(self._rows, self._rows[is_bright], surplus[is_bright])

    def _surroundings(self, noise: float) -> Surroundings:
        centre, width, blur = self._peak_frame(noise)
        frame = Frame(noise, self._resolution(noise), self._deflection(centre, width), width, blur)
        return Surroundings(width, *self._around(frame))


def _rungs(broadening: Broadening) -> Array:
    """A point, the median size, and those of `_RUNGS` that span all but the rarest sizes."""
    first, last = np.searchsorted(_RUNGS, broadening.dimming(np.array([-4.0, 4.0])))
    spanning = _RUNGS[max(first - 1, 0) : last + 1] if broadening.sizes.scatter else _RUNGS[:0]
    return np.union1d([0.0, broadening.typical], spanning)


def _squared_pixel_offsets(pixel: float | None) -> Array:
    """Equally likely squared distances from a point to the nearest pixel centre."""
    if pixel is None:
        return np.zeros(1)
    side = (np.arange(5 * _PIXEL_PHASES) + 0.5) / (10 * _PIXEL_PHASES) * pixel
    return np.sort(np.add.outer(side**2, side**2).ravel()).reshape(_PIXEL_PHASES, -1).mean(axis=1)


LIKELIHOOD = PeakLikelihood
