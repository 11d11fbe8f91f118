"""Number counts on a logarithmic grid, with their moments."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from astro_deboost._support._arrays import NOTHING, Array, log_sum_exp, lookup, running_sum

from ._structure import POINTS, Structure

_STEP = 0.002
_SCATTER_REACH, _SCATTER_NODES = 6.0, 481


class CountsTable:
    """ln dN/dS, per mJy per square arcsecond, at even steps of ln S from ``low`` to ``high``.

    ``breaks`` holds ln S where the counts jump. A `Sky`'s counts have its ``structure``.
    """

    structure: Structure = POINTS

    def __init__(
        self, low: float, high: float, values: Array, breaks: Sequence[float] = ()
    ) -> None:
        self.low, self.high = low, high
        self.values = np.maximum(values, NOTHING)
        self.breaks = tuple(sorted({edge for edge in breaks if low < edge < high}))
        self.log_flux = np.linspace(low, high, len(values))
        self.step = (high - low) / (len(values) - 1)

    @classmethod
    def from_function(
        cls,
        log_dnds: Callable[[Array], Array],
        s_min: float,
        s_max: float,
        breaks: Sequence[float] = (),
    ) -> "CountsTable":
        low, high = np.log(s_min), np.log(s_max)
        flux = np.clip(np.exp(even_grid(low, high, _STEP)), s_min, s_max)
        return cls(low, high, log_dnds(flux), [np.log(edge) for edge in breaks])

    @classmethod
    def total(cls, parts: Sequence["CountsTable"]) -> "CountsTable":
        """The sum of several populations' counts."""
        if len(parts) == 1:
            return parts[0]
        low, high = min(part.low for part in parts), max(part.high for part in parts)
        grid = even_grid(low, high, _STEP)
        return cls(low, high, log_sum_exp(np.array([part.log_dnds(grid) for part in parts]), 0))

    def with_structure(self, structure: Structure) -> "CountsTable":
        table = copy.copy(self)
        table.structure = structure
        return table

    def shifted(self, log_factor: float) -> "CountsTable":
        """The counts after every flux is multiplied by a factor."""
        low, high, *breaks = np.add([self.low, self.high, *self.breaks], log_factor)
        return CountsTable(low, high, self.values - log_factor, breaks)

    def scattered(self, rms: float) -> "CountsTable":
        """The counts after each ln S is moved by a normal deviate."""
        if not rms:
            return self
        offset = np.linspace(-_SCATTER_REACH, _SCATTER_REACH, _SCATTER_NODES)
        log_weight = -(offset**2) / 2 - log_sum_exp(-(offset**2) / 2)
        low, high = self.low - _SCATTER_REACH * rms, self.high + _SCATTER_REACH * rms
        grid = even_grid(low, high, np.clip(rms / 10, _STEP, 0.02))
        before = grid[:, None] - rms * offset
        return CountsTable(
            low, high, log_sum_exp(self.log_dnds(before) + before + log_weight) - grid
        )

    def log_dnds(self, log_flux: Array) -> Array:
        inside = (log_flux >= self.low - 1e-12) & (log_flux <= self.high + 1e-12)
        return np.where(inside, self.log_dnds_held(log_flux), NOTHING)

    def log_dnds_held(self, log_flux: Array) -> Array:
        """`log_dnds`, with the end values held beyond the ends."""
        return lookup(self.values, self._position(log_flux))

    def number_above(self, log_flux: Array) -> Array:
        return lookup(self._number_above, self._position(log_flux))

    def moment_below(self, order: int, log_flux: Array) -> Array:
        """The integral of S**order dN/dS up to each flux, for order 1 or 2."""
        return lookup(self._moments[order - 1], self._position(log_flux))

    def moments_below(self, log_flux: Array) -> Array:
        """Those of both orders."""
        return lookup(self._moments, self._position(log_flux))

    def log_flux_at(self, number_above: Array | float) -> Array:
        """The inverse of `number_above`; the faint end where there are too few sources."""
        return np.interp(-np.asarray(number_above), -self._number_above, self.log_flux)

    def _position(self, log_flux: Array) -> Array:
        return (log_flux - self.low) / self.step

    def _cell_moments(self, order: int) -> Array:
        integrand = np.exp(self.values + (order + 1) * self.log_flux)
        return (integrand[1:] + integrand[:-1]) * (self.step / 2)

    @cached_property
    def _number_above(self) -> Array:
        return running_sum(self._cell_moments(0)[::-1])[::-1].copy()

    @cached_property
    def _moments(self) -> Array:
        return running_sum(np.array([self._cell_moments(order) for order in (1, 2)]))


def even_grid(low: float, high: float, step: float) -> Array:
    """Evenly spaced nodes from ``low`` to ``high``, at most ``step`` apart."""
    return np.linspace(low, high, max(int(np.ceil((high - low) / step - 1e-6)), 8) + 1)
