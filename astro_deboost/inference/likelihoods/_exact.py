"""The paper's exact likelihood. The equations M1, M2, ... are in docs/method.rst."""

from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, log_sum_exp, running_sum
from astro_deboost.inference.confusion._clustered import Part, SkyDeflections
from astro_deboost.inference.confusion._noise import CLIP
from astro_deboost.inference.confusion._profile import Profile
from astro_deboost.inference.sky._counts import CountsTable, even_grid
from astro_deboost.inference.sky._prior import CROWDED

from ._interpolated import RESIDUALS, InterpolatedLikelihood
from ._protocol import Conditions, Readings

_FINEST_STEP, _COARSEST_STEP = 0.125, 0.3  # between rows, in ln S_max
_FALL = 0.6  # the most that ln dN/dS changes between rows, unless they are at their finest
_BRIGHTEST_ROW = np.log(1e7)


class ExactLikelihood(InterpolatedLikelihood):
    """Eq. 9: the source, the P(D) of the fainter ones, and Gaussian noise."""

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self._confusion = confusion = conditions.confusion
        counts, area = confusion.counts, self.area
        low, high = self._flux_range(float(counts.log_flux_at(CROWDED / area)))
        self._rows = _row_fluxes(counts, low, high)
        self._zero_level = confusion.map_mean if conditions.mean_subtracted else 0.0
        self._deflections = SkyDeflections(confusion, self._parts())
        self._core_variance = float(confusion.shot_variance(counts.log_flux_at(CROWDED / 3 / area)))

    def bright_mode(self, readings: Readings) -> tuple[Array, Array]:
        log_flux = np.log(np.maximum(readings.flux, readings.total))
        centre, width = self.frame(log_flux, readings.instrumental)
        return readings.flux - (centre - np.exp(log_flux)), width

    def reading_at(self, noise: Readings, log_flux: Array, dimming: Array) -> tuple[Array, Array]:
        return self.frame(log_flux, noise.instrumental, dimming)

    @property
    def rows(self) -> Array:
        """The ln S_max of its tables' rows."""
        return self._rows

    def offsets(self, noise: float, row: Array, column: slice, size: int) -> Array:
        """``[row, column, size]``: equally likely distances from source to reading, rising."""
        return np.zeros((len(self._rows[row]), len(RESIDUALS[column]), size))

    def neighbour_cut(self, log_flux: Array | float, total: Array | float) -> Array:
        """The brightest that a neighbour outside the source's element is taken to be."""
        return np.exp(log_flux)

    def without_neighbour(
        self, height: Array, width: Array, flux: Array, distance: Array
    ) -> tuple[Array, Array | float]:
        """Eq. M12: what a reading would be without a neighbour, and ln of the factor G."""
        deflection = flux * self._neighbour.at(self._neighbour.response, distance)
        return height - deflection.astype(height.dtype), 0.0

    @cached_property
    def _neighbour(self) -> Profile:
        return self.conditions.neighbour_profile

    def _flux_range(self, faintest: float) -> tuple[float, float]:
        return faintest, max(min(self._confusion.counts.high, _BRIGHTEST_ROW), faintest + 0.01)

    def _parts(self) -> list[Part]:
        return [(self._confusion.response, self._rows)]

    def frame(
        self, log_flux: Array, noise: Array, dimming: Array | float = 0.0
    ) -> tuple[Array, Array]:
        # A soft limit keeps the tables smooth while rare bright neighbours stay out of the width.
        limit = CLIP * self._confusion.total_noise(noise)
        flux = np.exp(log_flux)
        cut = 1 / (1 / flux.clip(np.exp(self._rows[0]), np.inf) + 1 / limit)
        mean, variance = self._confusion.mean_and_variance(np.log(cut))
        return flux * np.exp(-dimming) + (mean - self._zero_level), np.sqrt(noise**2 + variance)

    def _tabulate(self, noise: float) -> Array:
        """Eq. M2."""
        centre, width = self.frame(self._rows, np.array(noise))
        variance = np.full(len(width), noise**2)
        place = self._confusion.clumps.centre
        brighter = self._confusion.counts.number_above(self._rows)
        log_chance, shift = self._deflections.about_source(place, self.area, brighter)
        deflection, resolution = self._deflection(centre, width), self._resolution(noise)
        terms = self._deflections.at_nodes(deflection, variance, resolution, shift)
        return log_sum_exp(terms + log_chance[..., None], 0) + np.log(width)[:, None]

    def _deflection(self, centre: Array, width: Array) -> Array:
        """D = x + z - S at each row and column of a table."""
        return (
            (centre - np.exp(self._rows))[:, None] + width[:, None] * RESIDUALS + self._zero_level
        )

    def _resolution(self, noise: float) -> float:
        return np.sqrt(noise**2 + self._core_variance)


def _row_fluxes(counts: CountsTable, low: float, high: float) -> Array:
    """Closest where the counts are steep or end, since P(D) changes most there with S_max."""
    grid = even_grid(low, high, _FINEST_STEP)
    slope = np.abs(np.gradient(counts.log_dnds(grid), grid))
    step = np.clip(_FALL / (slope + 1e-9), _FINEST_STEP, _COARSEST_STEP)
    step = (step + 0.1 * np.abs(grid - grid[:, None])).min(axis=1)  # It changes gradually.
    rank = running_sum(np.diff(grid) / step[1:])
    return np.interp(even_grid(0.0, rank[-1], 1.0), rank, grid)


LIKELIHOOD = ExactLikelihood
