"""Numbers of sources in a piece of counts, and random fluxes from it."""

from dataclasses import replace

import numpy as np

from astro_deboost._support._arrays import gauss_legendre

from ._piece import SLOPE_TOLERANCE, Piece

_CELL_WIDTH = 0.02  # in ln S
_NODES, _WEIGHTS = gauss_legendre(8)
_CHUNK = 100_000
_TINY = 1e-100  # mJy: fainter than this is zero, before a power of it overflows


class Cells:
    """A piece divided into narrow cells of ln S, with a power law beyond each open end.

    The cells reach at least as far as every flux in `cover` that lies in the piece.
    """

    def __init__(self, piece: Piece, cover: np.ndarray | None = None) -> None:
        closed = piece.closed()
        if cover is not None:
            cover = cover[(cover > max(piece.low, _TINY)) & (cover < piece.high)]
            low, high = cover.min(initial=closed.low), cover.max(initial=closed.high)
            closed = replace(closed, low=low, high=high)
        self.piece = closed

        start, stop = np.log([closed.low, closed.high])
        regular = np.linspace(start, stop, max(int((stop - start) / _CELL_WIDTH), 64) + 1)
        corners = np.log([*piece.kinks, *piece.jumps])
        self.edges = np.union1d(regular, corners[(corners > start) & (corners < stop)])
        self.numbers = self._number_between(self.edges[:-1], self.edges[1:])

        # Outwards from each end, dN/dlnS falls by this many e-folds in one of flux.
        faint_slope, bright_slope = closed.end_slopes()
        self.decay = np.array([1 - faint_slope, bright_slope - 1])
        at_ends = np.exp(self._log_density(self.edges[[0, -1]]))
        self.tails = np.zeros(2)
        for end in np.flatnonzero([piece.low == 0, piece.high == np.inf]):
            converges = self.decay[end] > SLOPE_TOLERANCE
            self.tails[end] = at_ends[end] / self.decay[end] if converges else np.inf

    @property
    def total(self) -> float:
        """The number of sources per arcsec^2."""
        return float(self.numbers.sum() + self.tails.sum())

    def number_above(self, flux: np.ndarray) -> np.ndarray:
        """N(>S) per arcsec^2, at the 1-D fluxes that the cells were made to cover."""
        # Summed from the bright end, so that rare sources are not lost in round-off.
        above_edge = np.append(np.cumsum(self.numbers[::-1])[::-1], 0.0) + self.tails[1]
        number = np.where(np.isnan(flux), np.nan, 0.0)
        number[flux < self.piece.low] = self.total
        inside = np.flatnonzero((flux >= self.piece.low) & (flux <= self.piece.high))
        for start in range(0, inside.size, _CHUNK):
            rows = inside[start : start + _CHUNK]
            log_flux = np.log(flux[rows])
            edge = np.searchsorted(self.edges, log_flux).clip(max=self.edges.size - 1)
            number[rows] = above_edge[edge] + self._number_between(log_flux, self.edges[edge])
        return number

    def draw(self, out: np.ndarray, rng: np.random.Generator) -> None:
        """Fill `out` with fluxes, taking the counts as a power law within each cell."""
        widths = np.diff(self.edges)
        quartiles = self._log_density(self.edges[:-1] + np.outer([0.25, 0.75], widths))
        growth = np.nan_to_num(2 * (quartiles[1] - quartiles[0]) / widths).clip(-1e4, 1e4)
        growth[np.abs(growth) < 1e-9] = 1e-9

        # Each tail is one more cell, which runs outwards for ever from its edge.
        anchor = np.append(self.edges[:-1], self.edges[[0, -1]])
        span = np.append(np.expm1(growth * widths), [-1.0, -1.0])
        growth = np.append(growth, self.decay * [1, -1])
        below = np.cumsum(np.append(self.numbers, self.tails))

        for start in range(0, out.size, _CHUNK):
            chunk = out[start : start + _CHUNK]
            which, where = rng.random((2, chunk.size))
            cell = np.searchsorted(below, which * below[-1], side="right")
            chunk[:] = np.exp(anchor[cell] + np.log1p(where * span[cell]) / growth[cell])

    def _log_density(self, log_flux: np.ndarray) -> np.ndarray:
        """ln dN/dlnS."""
        return self.piece.log_dnds(np.exp(log_flux)) + log_flux

    def _number_between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        width = stop - start
        return (
            np.exp(self._log_density(start[:, None] + width[:, None] * _NODES)) @ _WEIGHTS * width
        )
