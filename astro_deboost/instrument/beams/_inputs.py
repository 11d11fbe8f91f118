"""Checks on what users describe a beam or a filter with, and its conversion to floats."""

from collections.abc import Callable
from typing import TypeAlias

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import AnyColumn
from astro_deboost.io.text._cells import float_values

from ._filters import HIGHEST_FREQUENCY, TabulatedGain

# On a flat sky, a multipole is 2 pi times the cycles per radian.
MULTIPOLE_PER_FREQUENCY = 2 * np.pi * u.rad.to(u.arcsec)


#: A function of multipole, or the arrays (ell, values).
TransferLike: TypeAlias = Callable[[Array], ArrayLike] | tuple[ArrayLike, ArrayLike]


def in_unit(value: AnyColumn, unit: u.UnitBase, name: str) -> Array:
    """Return the values of a Quantity or a table column in an angular unit, NaN where masked."""
    given = getattr(value, "unit", None)
    if given is None or not given.is_equivalent(unit):
        found = "has no unit" if given is None else f"is in '{given}'"
        raise u.UnitsError(f"{name} must be an angle, such as 15 * u.arcsec, but it {found}.")
    return float_values(value, name) * given.to(unit)


def curve(
    x: ArrayLike, y: ArrayLike, x_name: str, y_name: str, min_points: int = 4
) -> tuple[Array, Array]:
    """Return checked copies of a tabulated function, in order of rising x."""
    x, y = float_values(x, x_name), float_values(y, y_name)
    if x.ndim != 1 or x.shape != y.shape or x.size < min_points:
        raise ValueError(
            f"{x_name} and {y_name} must be 1-D and of one length, at least {min_points}, "
            f"but their shapes are {x.shape} and {y.shape}."
        )
    for values, name in ((x, x_name), (y, y_name)):
        if not np.isfinite(values).all():
            row = np.flatnonzero(~np.isfinite(values))[0] + 1
            raise ValueError(f"Value {row} of {name} is missing or not finite: correct or drop it.")
    order = np.argsort(x)
    x, y = x[order], y[order]
    if x[0] < 0 or (np.diff(x) == 0).any():
        raise ValueError(f"The values of {x_name} must be zero or positive, and all different.")
    return x, y


def frequency_curve(
    ell: AnyColumn, values: ArrayLike, name: str, min_points: int = 4
) -> tuple[Array, Array]:
    """Return a function of multipole as one of cycles per arcsec."""
    if getattr(ell, "unit", None) not in (None, u.one):
        raise u.UnitsError(f"ell is a multipole and has no unit, but it is in '{ell.unit}'.")
    ell, values = curve(ell, values, "ell", name, min_points)
    return ell / MULTIPOLE_PER_FREQUENCY, values


def transfer_gain(transfer: TransferLike, fwhm: float) -> TabulatedGain:
    """Tabulate a transfer function, so that a beam keeps no function that cannot be pickled."""
    if callable(transfer):
        frequency = np.append(0, np.geomspace(1e-6, HIGHEST_FREQUENCY, 20_000)) / fwhm
        ell = frequency * MULTIPOLE_PER_FREQUENCY
        with np.errstate(all="ignore"):  # filters such as 1 / (1 + knee / ell) divide by zero
            gain = np.array(np.broadcast_to(transfer(ell.copy()), ell.shape))
        if not np.isfinite(gain[0]):
            gain[0] = gain[1]
        transfer = ell, gain
    try:
        multipoles, values = transfer
    except (TypeError, ValueError):
        raise TypeError(
            "transfer must be a function of multipole, or a pair of arrays (ell, values)."
        ) from None
    return TabulatedGain(*frequency_curve(multipoles, values, "transfer", min_points=2))


def warn_if_cut_short(level: float, what: str) -> None:
    """Warn when a table of the beam ends at ``level`` times its peak, before the beam does."""
    if abs(level) > 0.01:
        warn_the_caller(
            f"The beam's {what} ends at {level:.1%} of its peak, and is taken as zero beyond. "
            "Its solid angle may be wrong by as much or more: give one that extends further."
        )
