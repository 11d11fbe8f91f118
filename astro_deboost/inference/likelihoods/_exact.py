"""Likelihoods tabulated over noise, S_max and the standardised residual; the exact one (eq. 9)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from astro_deboost._support._arrays import Array, split_position
from astro_deboost._support._cache import Cache
from astro_deboost._support._parallel import run
from astro_deboost.inference.confusion._noise import CLIP
from astro_deboost.inference.confusion._pofd import Deflections, Sources
from astro_deboost.inference.sky._counts import even_grid

from ._protocol import Conditions, Likelihood, Readings

# The lattice of noise levels is fixed, so that no source's result depends on the others.
_NOISE_STEP = 0.15
_STENCIL = range(-1, 3)
_FLUX_STEP = 0.125
_BRIGHTEST_ROW = np.log(1e7)

# Residuals are evenly spaced out to _LINEAR widths, and logarithmically beyond.
_LINEAR = 6.0
_COLUMN_STEP = 0.45
_COLUMNS = _COLUMN_STEP * np.arange(-21, 67)
RESIDUALS = _LINEAR * np.sinh(_COLUMNS / _LINEAR)
REFINE = 4

# S_max is hardly ever fainter than the flux with this many brighter sources in its element.
CROWDED = 30.0


def residual_position(residual: Array) -> Array:
    """The fractional index of a standardised residual in `RESIDUALS`."""
    return (_LINEAR * np.arcsinh(residual / _LINEAR) - _COLUMNS[0]) / _COLUMN_STEP


def refine_columns(values: Array) -> Array:
    """Cubic interpolation onto finer columns."""
    before = 3 * (values[:, :1] - values[:, 1:2]) + values[:, 2:3]
    after = 3 * (values[:, -1:] - values[:, -2:-1]) + values[:, -3:-2]
    padded, size = np.hstack([before, values, after]), values.shape[1] - 1
    between = _cubic(*(padded[:, k : k + size] for k in range(4)))
    fine = np.empty((len(values), size * REFINE + 1))
    fine[:, ::REFINE] = values
    for k in range(1, REFINE):
        fine[:, k::REFINE] = between(k / REFINE)
    return fine


def _cubic(before: Array, start: Array, end: Array, after: Array) -> Callable[[Any], Array]:
    """Interpolates a log density from ``start`` to ``end``, without ringing beside a cliff.

    Far in a tail, neighbours can differ by thousands, and an overshoot would be a false mode.
    """
    rise = end - start
    left, right = rise - (start - before), (after - end) - rise
    limit = 3 * np.minimum(np.abs(left), np.abs(right)) + 0.05
    left, right = (np.maximum(np.minimum(bend, limit), -limit) for bend in (left, right))
    ceiling = np.maximum(start, end) + 0.5

    def at(t: Any) -> Array:
        bend = (t * (1 - t) / 6) * ((2 - t) * left + (1 + t) * right)
        return np.minimum(start + t * rise - bend, ceiling)

    return at


def read_rows(fine: Array, residual: Array) -> Array:
    """Read each row of a column-refined table of log densities at ``residual[row, ...]``."""
    cell, fraction = split_position(REFINE * residual_position(residual), fine.shape[1])
    cell += fine.shape[1] * np.arange(len(fine)).reshape((-1,) + (1,) * (cell.ndim - 1))
    inside = (1 - fraction) * fine.take(cell) + fraction * fine.take(cell + 1)
    return inside + _beyond_table(residual)


def read_coarse_rows(tables: list[Array], residual: Array) -> list[Array]:
    """Read each row of tables over `RESIDUALS` at ``residual[row, ...]``."""
    cell, fraction = split_position(residual_position(residual), len(RESIDUALS))
    cell += len(RESIDUALS) * np.arange(len(cell)).reshape((-1,) + (1,) * (cell.ndim - 1))
    return [(1 - fraction) * t.take(cell) + fraction * t.take(cell + 1) for t in tables]


def _beyond_table(residual: Array) -> Array:
    return 0.5 * (np.clip(residual, RESIDUALS[0], RESIDUALS[-1]) ** 2 - residual**2)


def _bilinear(table: Array, cell: Array, down: Array, across: Array) -> Array:
    stride = table.shape[1]
    flat = table.ravel()
    near, far = flat.take(cell), flat[stride:].take(cell)
    near += across * (flat[1:].take(cell) - near)
    far += across * (flat[stride + 1 :].take(cell) - far)
    return near + down * (far - near)


class ExactLikelihood(Likelihood):
    """Eq. 9: the source, the P(D) of the fainter ones, and Gaussian noise.

    A subclass changes `_sources`, `frame` and `_tabulate`, and inherits the interpolation.
    """

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self._confusion = confusion = conditions.confusion
        counts, area = confusion.counts, self.area
        self._zero_level = confusion.map_mean if conditions.mean_subtracted else 0.0
        low, high = self._flux_range(float(counts.log_flux_at(CROWDED / area)))
        self._rows = even_grid(low, high, _FLUX_STEP)
        self._deflections = Deflections(counts, self._sources())
        self._core_variance = float(confusion.variance(counts.log_flux_at(CROWDED / 3 / area)))
        self._tables: Cache[int, list[Array]] = Cache()

    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        residual, width = self.standardise(readings, log_flux)
        cell, down, across = self._locate(log_flux, residual, REFINE)
        noise = readings.shaped(log_flux.ndim).instrumental
        position = np.log(noise) / _NOISE_STEP
        below = np.floor(position)
        # Sources cannot make a reading that low: only the instrumental noise can.
        result = _beyond_table(residual) * np.where(residual < 0, width / noise, 1.0) ** 2
        result -= np.log(width)
        groups = _groups(below)
        needed = {level + side for level, _ in groups for side in _STENCIL}
        list(run(self._table, [(level,) for level in sorted(needed) if level not in self._tables]))
        for level, rows in groups:
            where = cell[rows], down[rows].astype(np.float32), across[rows].astype(np.float32)
            values = (_bilinear(self._table(level + side)[0], *where) for side in _STENCIL)
            result[rows] += _cubic(*values)((position[rows] - level).astype(np.float32))
        return result

    def bright_mode(self, readings: Readings) -> tuple[Array, Array]:
        log_flux = np.log(np.maximum(readings.flux, readings.total))
        centre, width = self.frame(log_flux, readings.instrumental)
        return readings.flux - (centre - np.exp(log_flux)), width

    def _flux_range(self, faintest: float) -> tuple[float, float]:
        return faintest, max(min(self._confusion.counts.high, _BRIGHTEST_ROW), faintest + 0.01)

    def _sources(self) -> list[Sources]:
        return [Sources(lobe, self._rows) for lobe in self.conditions.beam.response.lobes()]

    def frame(self, log_flux: Array, noise: Array) -> tuple[Array, Array]:
        """The rough centre and width of the readings of a source, which standardise them."""
        # A soft limit keeps the tables smooth while rare bright neighbours stay out of the width.
        limit = CLIP * self._confusion.total_noise(noise)
        flux = np.exp(log_flux)
        log_cut = np.maximum(log_flux, self._rows[0])
        log_cut = log_cut - np.log1p(np.exp(log_cut) / limit)
        centre = flux + self._confusion.mean(log_cut) - self._zero_level
        return centre, np.sqrt(noise**2 + self._confusion.variance(log_cut))

    def _tabulate(self, noise: float) -> list[Array]:
        """ln of the density of the standardised residual at each row, then any other tables."""
        centre, width = self.frame(self._rows, np.array(noise))
        deflection = (centre - np.exp(self._rows))[:, None] + width[:, None] * RESIDUALS
        log_density = self._log_pofd(deflection, np.full(len(width), noise**2), noise)
        return [log_density + np.log(width)[:, None]]

    def _log_pofd(self, deflection: Array, variance: Array, noise: float) -> Array:
        resolution = np.sqrt(noise**2 + self._core_variance)
        return self._deflections.log_density(deflection + self._zero_level, variance, resolution)

    def _table(self, level: int) -> list[Array]:
        return self._tables.get(level, self._build)

    def _build(self, level: int) -> list[Array]:
        log_density, *others = self._tabulate(np.exp(level * _NOISE_STEP))
        return [refine_columns(refine_columns(log_density.T).T).astype(np.float32), *others]

    def standardise(self, readings: Readings, log_flux: Array) -> tuple[Array, Array]:
        readings = readings.shaped(log_flux.ndim)
        centre, width = self.frame(log_flux, readings.instrumental)
        return (readings.flux - centre) / width, width

    def _locate(self, log_flux: Array, residual: Array, refine: int) -> tuple[Array, Array, Array]:
        rows, columns = ((len(axis) - 1) * refine + 1 for axis in (self._rows, RESIDUALS))
        step = (self._rows[1] - self._rows[0]) / refine
        row, down = split_position((log_flux - self._rows[0]) / step, rows)
        column, across = split_position(refine * residual_position(residual), columns)
        return row * columns + column, down, across

    def _read_others(self, readings: Readings, log_flux: Array) -> list[Array]:
        """The subclass's further tables, which vary slowly, at each reading."""
        cell, down, across = self._locate(log_flux, self.standardise(readings, log_flux)[0], 1)
        position = np.log(readings.shaped(log_flux.ndim).instrumental) / _NOISE_STEP
        nearest = np.rint(position)
        results = [np.empty(cell.shape), np.empty(cell.shape)]
        for level, rows in _groups(nearest):
            # They depend on flux over noise, so the nearest level is read at a scaled flux.
            scaled = log_flux[rows] - (position - nearest)[rows] * _NOISE_STEP
            row, down = split_position(
                (scaled - self._rows[0]) / (self._rows[1] - self._rows[0]), len(self._rows)
            )
            where = row * len(RESIDUALS) + cell[rows] % len(RESIDUALS), down, across[rows]
            for result, table in zip(results, self._table(level)[1:], strict=True):
                result[rows] = _bilinear(table, *where)
        return results


def _groups(levels: Array) -> list[tuple[int, Array]]:
    levels = levels.ravel()
    return [(int(level), np.flatnonzero(levels == level)) for level in np.unique(levels)]


LIKELIHOOD = ExactLikelihood
