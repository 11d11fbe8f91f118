"""Counts without units: a sum of pieces, each a formula over a range of flux.

Fluxes are in mJy and dN/dS is per mJy per arcsec^2. Pieces are immutable and picklable.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike

FAINT_CUT = 1e-9
BRIGHT_CUT = 1e9
# A limit stays inside the range after a change of unit, or a trip through log and exp.
_ROUNDING = 1e-12
# Slopes are measured, so one within this of a critical value counts as that value.
SLOPE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Piece:
    """Counts that are positive from `low` to `high`, which may be 0 and infinity.

    `formula` gives ln dN/dS in that range. It bends at `kinks` and may jump at `jumps`.
    """

    formula: Callable[[np.ndarray], np.ndarray]
    low: float = 0.0
    high: float = np.inf
    kinks: tuple[float, ...] = ()
    jumps: tuple[float, ...] = ()

    def log_dnds(self, flux: ArrayLike) -> np.ndarray:
        """ln dN/dS at any flux: -inf outside the range, and NaN for NaN."""
        flux = np.asarray(flux, dtype=np.float64)
        inside = (flux > self.low * (1 - _ROUNDING)) & (flux < self.high * (1 + _ROUNDING))
        values = self.formula(np.clip(np.where(inside, flux, 1.0), self.low, self.high))
        return np.where(inside, values, np.where(np.isnan(flux), np.nan, -np.inf))

    def closed(self) -> "Piece":
        """This piece with its open ends cut."""
        low = self.low if self.low > 0 else min(FAINT_CUT, self.high / 10)
        high = self.high if self.high < np.inf else max(BRIGHT_CUT, self.low * 10)
        return replace(self, low=low, high=high)

    def end_slopes(self) -> tuple[float, float]:
        """-dln(dN/dS)/dlnS at the faint and the bright end of a closed piece."""
        step = min(0.1, np.log(self.high) - np.log(self.low))
        flux = [self.low, self.low * np.exp(step), self.high * np.exp(-step), self.high]
        values = self.log_dnds(flux)
        return float(values[0] - values[1]) / step, float(values[2] - values[3]) / step

    def tilted(self, amplitude: float, slope: float = 0.0, pivot: float = 1.0) -> "Piece":
        """This piece times amplitude (S/pivot)^-slope."""
        return replace(self, formula=partial(_tilt, self.formula, np.log(amplitude), slope, pivot))

    def scaled(self, factor: float) -> "Piece":
        """The same sources, each `factor` times as bright."""
        return Piece(
            partial(_scale, self, factor),
            self.low * factor,
            self.high * factor,
            tuple(flux * factor for flux in self.kinks),
            tuple(flux * factor for flux in self.jumps),
        )


def within(pieces: Iterable[Piece], low: float, high: float) -> list[Piece]:
    """What is left of the pieces between two fluxes."""
    cut = (replace(p, low=max(p.low, low), high=min(p.high, high)) for p in pieces)
    return [piece for piece in cut if piece.low < piece.high]


def log_sum(pieces: Sequence[Piece], flux: ArrayLike) -> np.ndarray:
    """ln dN/dS of all the pieces together."""
    if not pieces:
        return np.where(np.isnan(flux), np.nan, -np.inf)
    with np.errstate(invalid="ignore", under="ignore"):
        return np.asarray(reduce(np.logaddexp, (piece.log_dnds(flux) for piece in pieces)))


def _tilt(
    formula: Callable[[np.ndarray], np.ndarray],
    log_amplitude: float,
    slope: float,
    pivot: float,
    flux: np.ndarray,
) -> np.ndarray:
    values = formula(flux) + log_amplitude
    return values - slope * np.log(flux / pivot) if np.any(slope) else values


def _scale(piece: Piece, factor: float, flux: np.ndarray) -> np.ndarray:
    return piece.log_dnds(flux / factor) - np.log(factor)
