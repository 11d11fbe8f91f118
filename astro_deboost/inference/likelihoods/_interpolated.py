"""Likelihoods read from tables ``[row, column]`` over ln S_max and the standardised residual."""

import abc
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import Array, arcsinh, lookup, split_position
from astro_deboost._support._cache import Cache
from astro_deboost._support._parallel import run
from astro_deboost.inference.sky._counts import even_grid

from ._protocol import Conditions, Likelihood, Readings

# The lattice of noise levels is fixed, so that no source's result depends on the others.
NOISE_STEP = 0.15
_STEEP = 20.0  # a slope of ln dN/dS in ln S, which puts a posterior far out in the tables' tails
_PLACE_STEP = 0.02  # in ln S_max: looking a row up is quicker than searching for it
_STENCIL = np.arange(-1, 3)

# Residuals are evenly spaced out to _LINEAR widths, and logarithmically beyond.
_LINEAR = 6.0
_COLUMN_STEP = 0.45
_COLUMNS = _COLUMN_STEP * np.arange(-21, 67)
RESIDUALS = _LINEAR * np.sinh(_COLUMNS / _LINEAR)
REFINE = 4


class LevelTables:
    """A table for each level of noise that has been asked for, all in one array."""

    def __init__(self) -> None:
        self._built: Cache[int, Array] = Cache()
        self._stack = np.empty(0), np.empty(0)  # the levels and their tables

    def __reduce__(self) -> tuple[object, ...]:
        return LevelTables, ()

    def get(self, levels: Array, build: Callable[[int], Array]) -> tuple[Array, Array]:
        """The array, and each level's place in it. Missing ones are built on every core."""
        known, tables = self._stack
        slots = np.searchsorted(known, levels)
        if (np.append(known, np.nan)[slots] == levels).all():
            return tables, slots
        known = np.union1d(known, levels)
        tables = np.array(list(run(self._built.get, [(int(level), build) for level in known])))
        self._stack = known, tables
        return tables, np.searchsorted(known, levels)


class InterpolatedLikelihood(Likelihood):
    """Makes tables at the noise levels that readings need, and interpolates between them."""

    _rows: Array  # ln S_max, in steps that change gradually, which a subclass sets
    _rungs = np.zeros(1)  # the dimmings that have a table each

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self._tables = LevelTables()

    @abc.abstractmethod
    def frame(
        self, log_flux: Array, noise: Array, dimming: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The rough centre and width of the readings of a source, which standardise them."""

    @abc.abstractmethod
    def _tabulate(self, noise: float) -> Array:
        """ln of the density of the standardised residual, with any rungs on a first axis."""

    def standardise(
        self, readings: Readings, log_flux: Array, dimming: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """(reading - centre) / width, and the width."""
        readings = readings.shaped(log_flux.ndim)
        centre, width = self.frame(log_flux, readings.instrumental, dimming)
        return (readings.flux - centre) / width, width

    def log_density(self, readings: Readings, log_flux: Array) -> Array:
        return self.log_density_at(readings, log_flux, np.zeros(()))

    def log_density_at(self, readings: Readings, log_flux: Array, dimming: Array) -> Array:
        """Linear within the refined tables of a noise level, and cubic across four levels."""
        residual, width = self.standardise(readings, log_flux, dimming)
        cell, *fractions = self._locate(log_flux, residual, dimming)
        readings = readings.shaped(log_flux.ndim)
        # But for those tails, every other level of noise is enough.
        noise, stride = readings.instrumental, 1 + (readings.flux < self._steep_from)
        position = np.log(noise) / (NOISE_STEP * stride)
        # Sources cannot make a reading that low: only the instrumental noise can.
        result = _beyond_table(residual) * np.maximum((residual < 0) * (width / noise), 1) ** 2
        result -= np.log(width)
        if not result.size:
            return result
        level = np.floor(position)
        tables, slots = self._tables.get(
            stride * (level + _STENCIL.reshape(-1, *[1] * level.ndim)), self._build
        )
        fractions = [fraction.astype(np.float32) for fraction in fractions]
        values = (_linear(tables, cell + slot * tables[0].size, *fractions) for slot in slots)
        return result + _cubic(*values)((position - level).astype(np.float32))

    def at_level(self, level: int, log_flux: Array, residual: Array) -> Array:
        """ln of the density of a point source's standardised residual, at one level of noise."""
        tables, slot = self._tables.get(np.array(level), self._build)
        cell, *fractions = self._locate(log_flux, residual, np.zeros(()))
        return _linear(tables[slot], cell, *fractions)

    def _build(self, level: int) -> Array:
        tables = self._tabulate(np.exp(level * NOISE_STEP))
        tables = tables.reshape(-1, *tables.shape[-2:])
        return np.array([refine_columns(refine_columns(each.T).T) for each in tables], np.float32)

    @cached_property
    def _steep_from(self) -> float:
        """The least flux at which the counts fall very steeply."""
        counts = self.conditions.confusion.counts
        slope = -np.diff(counts.log_dnds_held(self._rows)) / np.diff(self._rows)
        return float(np.exp(self._rows[:-1][slope > _STEEP]).min(initial=np.inf))

    @cached_property
    def _row_places(self) -> tuple[int, float, Array]:
        """How many refined rows there are; an even step in ln S_max, and the place at each."""
        fine = refine_columns(self._rows[None])[0]
        grid = even_grid(fine[0], fine[-1], _PLACE_STEP)
        return len(fine), grid[1] - grid[0], np.interp(grid, fine, np.arange(len(fine)))

    def _locate(self, log_flux: Array, residual: Array, dimming: Array) -> tuple[Array, ...]:
        """The flat index of a cell, and the fractions down it, across it and to any next rung."""
        (rows, step, places), columns = self._row_places, (len(RESIDUALS) - 1) * REFINE + 1
        row, down = split_position(lookup(places, (log_flux - self._rows[0]) / step), rows)
        column, across = split_position(REFINE * column_position(residual), columns)
        if len(self._rungs) == 1 or not dimming.any():
            return row * columns + column, down, across
        position = np.interp(dimming, self._rungs, np.arange(len(self._rungs)))
        rung, up = split_position(position, len(self._rungs))
        return (
            (rung * rows + row) * columns + column,
            down,
            across,
            np.broadcast_to(up, column.shape),
        )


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


def _cubic(
    before: Array, start: Array, end: Array, after: Array
) -> Callable[[Array | float], Array]:
    """Interpolates a log density from ``start`` to ``end``, without ringing beside a cliff.

    Far in a tail, neighbours can differ by thousands, and an overshoot would be a false mode.
    """
    rise = end - start
    left, right = rise - (start - before), (after - end) - rise
    limit = 3 * np.minimum(np.abs(left), np.abs(right)) + 0.05
    left, right = (np.maximum(np.minimum(bend, limit), -limit) for bend in (left, right))
    ceiling = np.maximum(start, end) + 0.5

    def at(t: Array | float) -> Array:
        bend = (t * (1 - t) / 6) * ((2 - t) * left + (1 + t) * right)
        return np.minimum(start + t * rise - bend, ceiling)

    return at


def read_rows(tables: Sequence[Array], residual: Array, refine: int = 1) -> list[Array]:
    """Each row of each table at ``residual[row, ...]``, linearly."""
    rows, columns = tables[0].shape
    cell, fraction = split_position(refine * column_position(residual), columns)
    cell += columns * np.arange(rows).reshape((-1,) + (1,) * (cell.ndim - 1))
    far = fraction.astype(float)
    near, flat = 1 - far, [table.ravel() for table in tables]
    return [near * t.take(cell, mode="clip") + far * t[1:].take(cell, mode="clip") for t in flat]


def read_log_density(refined: Array, residual: Array) -> Array:
    """`read_rows` for a result of `refine_columns`, with Gaussian tails beyond its ends."""
    return read_rows([refined], residual, REFINE)[0] + _beyond_table(residual)


def column_position(residual: Array) -> Array:
    angle = arcsinh((residual.clip(-1e6, 1e6) / _LINEAR).astype(np.float32))
    return angle * (_LINEAR / _COLUMN_STEP) - float(_COLUMNS[0] / _COLUMN_STEP)


def _beyond_table(residual: Array) -> Array:
    return 0.5 * (np.clip(residual, RESIDUALS[0], RESIDUALS[-1]) ** 2 - residual**2)


def _linear(
    table: Array, cell: Array, down: Array, across: Array, up: Array | None = None
) -> Array:
    if up is not None:
        rung = table.shape[-2] * table.shape[-1]
        lower, upper = (_linear(table, each, down, across) for each in (cell, cell + rung))
        return lower + up * (upper - lower)
    stride = table.shape[-1]
    flat = table.ravel()
    near, far = flat.take(cell, mode="clip"), flat[stride:].take(cell, mode="clip")
    near += across * (flat[1:].take(cell, mode="clip") - near)
    far += across * (flat[stride + 1 :].take(cell, mode="clip") - far)
    return near + down * (far - near)
