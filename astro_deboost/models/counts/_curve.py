"""Counts as the numerics take them: plain floats, in logs, over a finite range."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from astro_deboost._support._types import CountsLike

from ._decompose import flux_range, pieces_of
from ._piece import SLOPE_TOLERANCE, Piece, log_sum


@dataclass(frozen=True)
class CountsCurve:
    """A picklable snapshot of a counts model.

    Attributes
    ----------
    log_dnds : callable
        From flux in mJy, of any shape, to ln of dN/dS per mJy per arcsec^2; -inf where it is 0.
    s_min, s_max : float
        The range in mJy: finite and positive, with `log_dnds` finite at both ends.
    breaks : tuple of float
        The fluxes inside the range at which dN/dS jumps, in increasing order.
    """

    log_dnds: Callable[[np.ndarray], np.ndarray]
    s_min: float
    s_max: float
    breaks: tuple[float, ...]


def counts_curve(model: CountsLike) -> CountsCurve:
    """Check that a model can serve as a prior, and take a snapshot of it.

    Open ends are cut at 1e-9 and 1e9 mJy.
    """
    pieces = tuple(_closed_if_finite(piece) for piece in pieces_of(model))
    s_min, s_max = flux_range(list(pieces))
    breaks = [s_min]
    for flux in sorted(flux for p in pieces for flux in (p.low, p.high, *p.jumps)):
        # One limit given in two units is one break.
        if breaks[-1] * (1 + 1e-12) < flux < s_max * (1 - 1e-12):
            breaks.append(float(flux))
    return CountsCurve(partial(log_sum, pieces), float(s_min), float(s_max), tuple(breaks[1:]))


def _closed_if_finite(piece: Piece) -> Piece:
    """Cut the open ends, unless the flux beyond one of them is infinite."""
    closed = piece.closed()
    if piece.low > 0 and piece.high < np.inf:
        return closed
    faint, bright = closed.end_slopes()
    if piece.low == 0 and faint > 2 - SLOPE_TOLERANCE:
        raise ValueError(
            f"the total flux of the counts diverges at the faint end, where their slope is "
            f"{faint:.3g} (2 or more): set s_min, or the bounding_box of another astropy model"
        )
    if piece.high == np.inf and bright < 2 + SLOPE_TOLERANCE:
        raise ValueError(
            f"the total flux of the counts diverges at the bright end, where their slope is "
            f"{bright:.3g} (2 or less): set s_max, or the bounding_box of another astropy model"
        )
    return closed
